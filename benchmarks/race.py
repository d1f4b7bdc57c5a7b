"""Time to a right answer. Compilation and set-up are left out, for every contestant."""

import functools
import json
from pathlib import Path
from typing import Any

import numpy as np

import reference
from harness import contest, spread
from problems import PROBLEMS

SETTINGS = Path(__file__).with_name("settings.json")
DEFAULTS_RACE = "allee 4e-5"  # about the error of the default settings
RACES = {
    "allee 1e-3": ("allee", 1e-3),
    "allee 1e-5": ("allee", 1e-5),
    "gray-scott 1e-3": ("gray-scott", 1e-3),
    "garvie 1e-3": ("garvie", 1e-3),
    DEFAULTS_RACE: ("allee", 4e-5),
}
# py-pde has second-order stencils only, and would need minutes to hours to reach these errors.
# It is run on the finest grid that takes seconds, and shown with the error that it has there.
_PY_PDE = {"allee 1e-3": (256, 21000), "gray-scott 1e-3": (256, 2000), "garvie 1e-3": (96, 60000)}


def _check(name: str, target: float, entrant: str, field: np.ndarray) -> float:
    error = reference.error(name, field)
    if error > (1 if entrant == "py-pde" else target):
        raise AssertionError(f"{entrant} misses {target:g} on {name} with {error:.2g}: run tune.py")
    return error


def run(folder: Path) -> dict[str, Any]:
    tuned, results = json.loads(SETTINGS.read_text()), {}
    for race, (name, target) in RACES.items():
        entries = {who: (entry["solver"], entry["settings"]) for who, entry in tuned[race].items()}
        if race in _PY_PDE:
            entries["py-pde"] = ("pypde", dict(zip(("cells", "steps"), _PY_PDE[race], strict=True)))
        if race == DEFAULTS_RACE:
            entries["rdsim, defaults"] = ("rdsim", {})
            entries["rdsim, defaults, all of simulate()"] = ("rdsim", {"whole": True})
        results[race] = found = contest(
            PROBLEMS[name], entries, functools.partial(_check, name, target), 9
        )
        print(f"\n{race}")
        for who, entry in found.items():
            ratio = entry["median"] / found["rdsim"]["median"]
            print(
                f"  {who:36}{spread(entry):32} x{ratio:<7.3g} error {entry['error']:.1e}  "
                f"{entry['settings']}"
            )
    _draw(results, folder / "races.png")
    return results


def _draw(results: dict[str, Any], path: Path) -> None:
    from rdsim.pictures.figures import PALETTE, legend_below, new_figure, save

    figure = new_figure(11, 3.9)
    panels = figure.subplots(1, len(PROBLEMS), sharey=True)
    entrants = [*results["allee 1e-3"]]
    for axes, name in zip(panels, PROBLEMS, strict=True):
        for who, colour, marker in zip(entrants, PALETTE, "osD^vP", strict=True):
            found = [
                results[race][who]
                for race in RACES
                if RACES[race][0] == name and who in results[race]
            ]
            error, median, least, greatest = np.transpose(
                sorted([e[key] for key in ("error", "median", "least", "greatest")] for e in found)
            )
            axes.errorbar(
                median,
                error,
                xerr=(median - least, greatest - median),
                color=colour,
                marker=marker,
                label=who,
            )
        axes.set(xscale="log", yscale="log", xlabel="seconds", title=name)
        axes.grid(alpha=0.3)
    panels[0].set_ylabel("error")
    legend_below(figure, panels[0], columns=6)
    save(figure, path)
