"""Whole processes: start-up, the cost of storing and drawing, the analyses, and memory."""

import functools
import shutil
import sys
import tempfile
from pathlib import Path
from typing import Any

from harness import interleaved, process, spread

PYTHON, RDSIM = [sys.executable, "-W", "ignore", "-c"], [sys.executable, "-m", "rdsim"]

_FIRST_STEP = """
import os, rdsim
scenario = rdsim.load("allee-stripes", **{{"solver.scheme": {!r}}})
rdsim.simulate(scenario, progress=lambda *_: os._exit(0))
"""
_PY_PDE_FIRST_STEP = """
import os, pde
grid = pde.CartesianGrid([[0, 62.8]] * 2, 256)
fields = [pde.ScalarField.random_uniform(grid, low, low + 0.02) for low in (0.27, 1.45)]
state = pde.FieldCollection(fields)
equation = pde.PDE({
    "u": "u*(1 - 0.3*u - 0.35/(u + 0.5)) - 0.6*u*v/(0.6*v + 1) + 0.015*laplace(u)",
    "v": "v*(-0.3 + 2*u/(0.6*v + 1)) + laplace(v)",
})
equation.solve(state, t_range=0.01, dt=0.01, solver="euler", adaptive=False, tracker=None)
os._exit(0)
"""
_SOLVE_ONLY = """
import gc, os, time
gc.set_threshold(50_000)
import rdsim.cli
from rdsim.simulation.assembly import open_stepper
from rdsim.simulation.planning import make_plan
plan = make_plan(rdsim.load("allee-stripes"), measured=False)
with open_stepper(plan.problem, plan.choice) as stepper:
    stepper.space.load([(slice(None), stepper.equation.sampler.initial_state())])
    start = time.perf_counter()
    for frame in range(plan.time.frames):
        for _ in stepper.advance(plan.time.of_frame(frame), plan.time.interval):
            pass
    print(time.perf_counter() - start)
gc.freeze()
"""
IMPORTS = (
    "import numpy, scipy.linalg, sympy, matplotlib.figure, matplotlib.backends.backend_agg, typer"
)
_PEAK = """
import sys, time, harness, rdsim
cells, frames, steps = map(int, sys.argv[2:])
changes = {"domain.cells": cells, "l": cells / 12, "time.frames": frames, "time.end": steps * 0.01}
scenario = rdsim.load("allee", **changes, **{"solver.scheme": "euler", "solver.dt": 0.01})
start = time.perf_counter()
rdsim.simulate(scenario, sys.argv[1], overwrite=True)
print(harness.peak_bytes(), time.perf_counter() - start)
"""


def _seconds(*command: Any, **env: str) -> float:
    return process(command, **env)[0]


def compare(title: str, timers: dict[str, Any], rounds: int) -> dict[str, Any]:
    times = interleaved(timers, rounds)
    first = next(iter(times.values()))["median"]
    print(f"\n{title}")
    for name, entry in times.items():
        print(f"  {name:36}{spread(entry):30} x{entry['median'] / first:.3g}")
    return times


def run(_: Path) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)

        def cold(code: str) -> float:
            shutil.rmtree(scratch / "cache", ignore_errors=True)
            return _seconds(*PYTHON, code, RDSIM_CACHE=str(scratch / "cache"))

        starts = {"py-pde": functools.partial(_seconds, *PYTHON, _PY_PDE_FIRST_STEP)}
        for scheme in ("etdrk4", "euler"):
            code = _FIRST_STEP.format(scheme)
            starts[f"{scheme}, cold"] = functools.partial(cold, code)
            starts[f"{scheme}, warm"] = functools.partial(
                _seconds, *PYTHON, code, RDSIM_CACHE=str(scratch / "cache")
            )

        def command(*words: str) -> Any:
            return functools.partial(_seconds, *RDSIM, *words, "--out", scratch / "out")

        whole = {
            "a process that only solves": functools.partial(_seconds, *PYTHON, _SOLVE_ONLY),
            "of which the time steps": lambda: float(process([*PYTHON, _SOLVE_ONLY])[1]),
            "rdsim run": command("run", "allee-stripes", "--overwrite"),
        }
        whole["rdsim run"]()
        analyses = {
            "importing the libraries": functools.partial(_seconds, *PYTHON, IMPORTS),
            "analyze allee": command("analyze", "allee"),
            "analyze leslie-gower-allee": command("analyze", "leslie-gower-allee"),
            "phase allee-holling": command("phase", "allee-holling"),
            "phase leslie-gower-allee": command("phase", "leslie-gower-allee"),
            "bifurcate allee in q": command("bifurcate", "allee", "--vary", "q=0.2:0.6"),
        }
        return {
            "start": compare("process start to first step", starts, 3),
            "run": compare("allee-stripes", whole, 7),
            "analyses": compare("analyses", analyses, 5),
            "memory": _memory(scratch / "memory"),
        }


def _memory(out: Path) -> dict[str, float]:
    def measure(cells: int, frames: int, steps: int) -> list[float]:
        command = [*PYTHON, _PEAK, out, cells, frames, steps]
        return list(map(float, process(command, PYTHONPATH=str(Path(__file__).parent))[1].split()))

    measure(16, 1, 2)
    idle, _ = measure(16, 1, 2)
    usual, many_cells, many_frames = (
        measure(1024, 20, 2000),
        measure(3238, 20, 2000),
        measure(1024, 200, 20000),
    )
    results = {
        "copies of the state at 4096²": (measure(4096, 2, 64)[0] - idle) / (2 * 8 * 4096**2),
        "memory above idle, ten times the cells": (many_cells[0] - idle) / (usual[0] - idle),
        "time, ten times the cells": many_cells[1] / usual[1],
        "memory above idle, ten times the frames": (many_frames[0] - idle) / (usual[0] - idle),
        "time, ten times the frames and steps": many_frames[1] / usual[1],
    }
    print("\nmemory", *(f"  {key}: {value:.3g}" for key, value in results.items()), sep="\n")
    return results
