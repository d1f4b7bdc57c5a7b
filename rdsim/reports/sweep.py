"""The atlas and the report of a sweep."""

import dataclasses
import math
from pathlib import Path

from rdsim.base.files import write_result
from rdsim.base.presenting import to_html
from rdsim.model.scenario.solver import Solver
from rdsim.pictures.figures import png_bytes
from rdsim.pictures.sweeps import atlas_figure, atlas_subject, statistics_figure
from rdsim.reports.description import product, scenario_facts
from rdsim.reports.page import picture, report, section
from rdsim.studies.runs.wording import method_in_words
from rdsim.studies.sweeps import folder, wording
from rdsim.studies.sweeps.sweeping import Sweep

_MOST_ROWS = 500  # of a table
_ATLAS = (
    "Each picture shows {}. The colour round it is what linear theory predicts for the uniform "
    "equilibrium: a Turing instability makes a still pattern, a Hopf instability an oscillation, "
    "and a wave instability moving waves."
)


def render(sweep: Sweep, target: Path) -> None:
    design, runs, varied = sweep.design, sweep.runs, wording.varied(sweep.design)
    atlas = png_bytes(atlas_figure(design, sweep.outcomes))
    write_result(target / folder.ATLAS, atlas)
    over_seeds = to_html(wording.over_seeds(design, sweep.statistics, _MOST_ROWS))
    page = report(
        f"Sweep of {design.scenario.name}",
        design.scenario,
        ran=[wording.ran(design)],
        facts=scenario_facts(design.scenario, varied) | _settings(sweep),
        found=wording.found(design, runs),
        trust=wording.trust(design, runs),
        tone=wording.judgement(design, runs)[0],
        sections=[
            section("Atlas", picture(atlas, _ATLAS.format(atlas_subject(design)))),
            section("Over the seeds", _statistics(sweep), over_seeds),
            section("Runs", to_html(wording.table(design, runs, _MOST_ROWS))),
        ],
        varied={name: f"varied: {words}" for name, words in varied.items()},
    )
    write_result(target / folder.REPORT, page.encode())


def _settings(sweep: Sweep) -> dict[str, str]:
    """Return the grids and the methods that the runs took."""
    scenario, runs = sweep.design.scenario, [run for run in sweep.runs if "cells" in run]
    if not runs:
        return {}
    keys = ("method", "scheme", "order", "dt")
    solvers = {tuple(map(run["solver"].get, keys)) for run in runs}
    methods = sorted(
        {
            method_in_words(dataclasses.replace(scenario, solver=solver))
            for values in solvers
            for solver in [Solver(**dict(zip(keys, values, strict=True)))]
        }
    )
    grids = sorted({tuple(run["cells"]) for run in runs}, key=math.prod)
    cells = " to ".join(map(product, dict.fromkeys([grids[0], grids[-1]])))
    return {"Method": "; ".join(methods)} | ({"Grid": f"{cells} cells"} if scenario.domain else {})


def _statistics(sweep: Sweep) -> str:
    if len(sweep.design.seeds) < 2 or not any(point["runs"] for point in sweep.statistics):
        return ""
    figure = png_bytes(statistics_figure(sweep.design, sweep.runs, sweep.statistics))
    return picture(figure, "How often each population dies out, and its total at the end.")
