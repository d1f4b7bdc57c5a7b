"""The figure and the report of an ensemble."""

from pathlib import Path

from rdsim.base.files import write_result
from rdsim.base.presenting import to_html
from rdsim.pictures import ensembles
from rdsim.pictures.figures import png_bytes
from rdsim.reports.description import scenario_facts
from rdsim.reports.page import picture, report, section
from rdsim.studies.ensembles.result import FIGURE, REPORT, Ensemble

_MOST_MAPPED = 4  # species


def render(result: Ensemble, target: Path) -> None:
    write_result(target / FIGURE, png_bytes(ensembles.ensemble_figure(result)))
    scenario, varied = result.scenario, result.design.words
    tone, judgement = result.judgement()
    table, *indices = result.tables()
    sections = [
        *(
            section(f"Where and when {name} is present", _row(ensembles.map_panels(result, name)))
            for name in list(result.levels)[:_MOST_MAPPED]
        ),
        section("Over time", _row(ensembles.band_panels(result)), to_html([table])),
        section("Which parameters matter", _row(ensembles.sobol_panels(result)), to_html(indices)),
    ]
    page = report(
        f"Ensemble of {scenario.name}",
        scenario,
        ran=[result.ran()],
        facts=scenario_facts(scenario, varied),
        found=result.found(),
        trust=[judgement, *result.warnings, *result.trust()],
        tone=tone,
        sections=sections,
        varied=varied,
    )
    write_result(target / REPORT, page.encode())


def _row(panels: list[ensembles.Panel]) -> str:
    """Each panel is a picture of its own, so that a narrow screen shows one under another."""
    parts = [picture(png_bytes(ensembles.figure_of([panel])), panel[1]) for panel in panels]
    pairs = ("".join(parts[first : first + 2]) for first in range(0, len(parts), 2))
    return "".join(f'<div class="columns">{pair}</div>' for pair in pairs)
