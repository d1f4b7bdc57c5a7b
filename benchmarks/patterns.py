"""Branches and balloons: whole commands against importing the libraries, and a point of a large
branch against one factorisation of its Jacobian."""

import functools
import statistics
import tempfile
import time
from pathlib import Path
from typing import Any

import rdsim
from harness import process
from processes import IMPORTS, PYTHON, RDSIM, compare

_SNAKING = """
[species.u]
reaction = "-u + u^2*v + sigma*(u - 1/v)^2"
diffusion = 1
signed = true
[species.v]
reaction = "lam - u^2*v - sigma*(u - 1/v)^2"
diffusion = 60
[parameters]
lam = 3.5
sigma = -0.6
[domain]
size = ["20*pi/sqrt(sqrt(2) - 1)"]
"""


def run(_: Path) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as name:
        snaking = Path(name) / "snaking.toml"
        snaking.write_text(_SNAKING, "utf-8")

        def seconds(*command: Any) -> float:
            return process(command)[0]

        def command(*words: Any) -> Any:
            return functools.partial(seconds, *RDSIM, *words, "--out", Path(name) / "out")

        line = ("allee", "--set", 'domain.size=["l*pi"]', "--vary", "s=1.5:4")
        timers = {
            "importing the libraries": functools.partial(seconds, *PYTHON, IMPORTS),
            "branches, allee on a line, depth 1": command("branches", *line),
            "branches, snaking, depth 2": command(
                "branches", snaking, "--vary", "lam=2.5:3.7", "--depth", "2"
            ),
            "balloon, allee": command("balloon", "allee", "--vary", "s=1.5:4"),
        }
        return {"commands": compare("steady states", timers, 3), "point": _point()}


def _point() -> dict[str, float]:
    """A whole study over its number of states, with eigenvalues, special points and checks."""
    from scipy.sparse.linalg import splu

    from rdsim.studies.steady.setting import Axis, Setting
    from rdsim.studies.steady.starts import UNIFORM, Starter

    scenario, vary = rdsim.load("allee", l=0.7, **{"domain.cells": 128}), {"s": (1.6, 1.8)}
    start = Starter(Setting(scenario, Axis.of(scenario, vary))).find(UNIFORM, 0.9)
    matrix = start.ladder[0].jacobian(start.node.y)

    def timed(action: Any) -> float:
        began = time.perf_counter()
        action()
        return time.perf_counter() - began

    ours = statistics.median(timed(lambda: matrix.factorised(0.0)) for _ in range(5))
    usual = statistics.median(timed(lambda: splu(matrix.sparse)) for _ in range(5))
    began = time.perf_counter()
    count = len(rdsim.branches(scenario, vary, max_branches=1).states)
    each = (time.perf_counter() - began) / count
    results = {
        "seconds for a point": each,
        "in factorisations, ordered as rdsim orders them": each / ours,
        "in factorisations by splu's defaults": each / usual,
    }
    print(f"\n{count} points at 128²", *(f"  {k}: {v:.3g}" for k, v in results.items()), sep="\n")
    return results
