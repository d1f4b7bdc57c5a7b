"""The report of a sweep."""

from collections import Counter
from pathlib import Path

from rdsim.base.files import write_result
from rdsim.base.presenting import html_of
from rdsim.pictures.figures import png_bytes
from rdsim.pictures.sweeps import atlas_figure, statistics_figure
from rdsim.reports.page import model_section, notice, page, picture
from rdsim.studies.sweeps import folder
from rdsim.studies.sweeps.sweeping import Sweep


def render(sweep: Sweep, target: Path) -> None:
    atlas = png_bytes(atlas_figure(sweep.design, sweep.outcomes))
    write_result(target / folder.ATLAS, atlas)
    write_result(target / folder.REPORT, _sweep_page(sweep, atlas).encode())


def _statistics(sweep: Sweep) -> list[str]:
    if len(sweep.design.seeds) < 2 or not any(point["runs"] for point in sweep.statistics):
        return []
    figure = png_bytes(statistics_figure(sweep.design, sweep.runs, sweep.statistics))
    return [picture(figure, "The probability of extinction, and the totals at the end")]


def _sweep_page(sweep: Sweep, atlas: bytes) -> str:
    scenario, runs = sweep.design.scenario, sweep.runs
    finished = [run for run in runs if run["status"] == "completed"]
    votes = Counter(run["verdict"]["agrees"] for run in finished)
    verdict = (
        f"Of {len(runs)} runs, {votes[True]} agree with linear theory, {votes[False]} disagree, "
        f"{votes[None]} end in a way on which it makes no claim, and {len(runs) - len(finished)} "
        "failed."
    )
    agrees = False if votes[False] or len(finished) < len(runs) else True if votes[True] else None
    sections = [
        notice(verdict, agrees),
        *_statistics(sweep),
        picture(atlas, "The patterns over the regions that linear theory predicts"),
        model_section(scenario),
        f"<h2>Runs</h2>\n{html_of(sweep)}",
    ]
    return page(f"Sweep of {scenario.name}", scenario.description, sections)
