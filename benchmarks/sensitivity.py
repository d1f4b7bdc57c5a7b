"""Round-off decides the left half of the stiff problem, though the exact problem is determined.

    python benchmarks/sensitivity.py

Stripes spread leftwards from the jump at x = 5, into level ground that is Turing unstable. There
they meet others, which have grown from whatever disturbed that ground. The first lines give the
effect of such disturbances. The last give that of finer settings, both as the problem is posed and
in its departures from the level ground, which keep their digits however small they are.
"""

from pathlib import Path
from typing import Any

import numpy as np

import rdsim
from problems import PROBLEMS

_STIFF, _CELLS, _FELT = PROBLEMS["stiff"], 2048, 0.3
_DISTURBANCES = (1e-6, 1e-9, 1e-12, 1e-15)
# With A and B on the level ground, a = A + p and b = B + q. Each term of the change in the
# exchange rate has a factor p or q, so nothing cancels.
_CHANGE = (
    "q*(k0 + g*(A + p)^2/(K^2 + (A + p)^2)) - d*p"
    " + B*g*K^2*p*(2*A + p)/((K^2 + A^2)*(K^2 + (A + p)^2))"
)
_LEVEL = "B*(k0 + g*A^2/(K^2 + A^2)) - d*A"


def _in_departures(posed: rdsim.Scenario) -> dict[str, Any]:
    p = {"reaction": _CHANGE, "diffusion": 0.1, "initial": "where(x < 5, 0, -2*0.2683312)"}
    q = {"reaction": f"-({_CHANGE})", "diffusion": 10, "initial": 0}
    species = {
        "p": p | {"signed": True},
        "q": q | {"signed": True},
        "A": {"reaction": _LEVEL, "initial": "2*0.2683312"},
        "B": {"reaction": f"-({_LEVEL})", "initial": 2},
    }
    return {**posed.table, "species": species}


def _last_frame(source: Any, tolerance: float = 1e-4, disturbance: float = 0) -> np.ndarray:
    settings = {"domain.cells": _CELLS, "solver.scheme": "rkc", "solver.tolerance": tolerance}
    with rdsim.Simulation(rdsim.load(source, **settings)) as simulation:
        if disturbance:
            noise = np.random.default_rng(0).normal(size=_CELLS)
            simulation.set_state(a=simulation.state["a"].values * (1 + disturbance * noise))
        simulation.advance_to(_STIFF.end)
        state = simulation.state
        return (state["a"] if "a" in set(state) else state["A"] + state["p"]).values


def _compared(label: str, field: np.ndarray, base: np.ndarray) -> dict[str, float]:
    change = float(np.sqrt(np.mean((field - base) ** 2)) / base.std())
    reach = float(_STIFF.centres(_CELLS)[np.abs(field - base) > _FELT].max(initial=0))
    print(
        f"  {label:44} changes the end by {change:.1e}" + f", up to x = {reach:.1f}" * (reach > 0)
    )
    return {"change": change, "reach": reach}


def run(_folder: Path | None = None) -> dict[str, Any]:
    posed = rdsim.load(_STIFF.scenario_file)
    departures, plain = _in_departures(posed), _last_frame(posed)
    pairs = {
        f"a disturbance of {d:.0e}": (_last_frame(posed, 1e-4, d), plain) for d in _DISTURBANCES
    }
    pairs["a tenth of the tolerance"] = _last_frame(posed, 1e-5), plain
    pairs["a tenth of the tolerance, in departures"] = (
        _last_frame(departures, 1e-5),
        _last_frame(departures),
    )
    return {label: _compared(label, *fields) for label, fields in pairs.items()}


if __name__ == "__main__":
    run()
