"""How far round-off reaches into the stiff problem, and how many digits would keep it out.

    python benchmarks/sensitivity.py

Stripes spread leftwards from the jump at x = 5 into ground that is Turing unstable. They meet
stripes that have grown there from whatever disturbed it. Each line gives the size of a disturbance
of the start, and the place to the right of which the last frame hardly feels it.
"""

from pathlib import Path
from typing import Any

import numpy as np

import rdsim
from problems import PROBLEMS

_CELLS, _FELT = 2048, 0.3
_DISTURBANCES = (1e-6, 1e-9, 1e-12, 1e-15)


def _last_frame(disturbance: float) -> np.ndarray:
    settings = {"domain.cells": _CELLS, "solver.scheme": "rkc", "solver.tolerance": 1e-4}
    with rdsim.Simulation(rdsim.load(PROBLEMS["stiff"].scenario_file, **settings)) as simulation:
        noise = np.random.default_rng(0).normal(size=_CELLS)
        simulation.set_state(a=simulation.state["a"].values * (1 + disturbance * noise))
        simulation.advance_to(PROBLEMS["stiff"].end)
        return simulation.state["a"].values


def run(_folder: Path | None = None) -> dict[str, Any]:
    x, plain, borders = PROBLEMS["stiff"].centres(_CELLS), _last_frame(0), []
    for disturbance in _DISTURBANCES:
        change = _last_frame(disturbance) - plain
        borders.append(float(x[np.abs(change) > _FELT].max(initial=0)))
        share = np.sqrt(np.mean(change**2)) / plain.std()
        print(f"  {disturbance:.0e} changes the end by {share:.2f}, up to x = {borders[-1]:.2f}")
    slope, at_one = np.polyfit(np.log10(_DISTURBANCES), borders, 1)
    print(f"  At that rate the whole line needs {at_one / slope:.0f} digits.")
    return {"disturbances": _DISTURBANCES, "borders": borders, "digits": at_one / slope}


if __name__ == "__main__":
    run()
