"""This version against the last release, in turns, through the public interface alone."""

import functools
import io
import json
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path
from typing import Any

from harness import interleaved, process
from problems import PROBLEMS

RELEASE = "c078f8b"
_ROOT = Path(__file__).parent.parent
_PYTHON = [sys.executable, "-P", "-W", "ignore"]

# The time between the first call of progress that reports a step and the last: steps alone.
_STEPS = """
import json, statistics, sys, time, rdsim
scenario, samples = rdsim.load(sys.argv[1], **json.loads(sys.argv[2])), []
class Done(Exception):
    pass
def progress(reached, end):
    stamps.append(time.perf_counter())
    if reached >= end:
        raise Done
for _ in range(int(sys.argv[3])):
    stamps = []
    try:
        rdsim.simulate(scenario, progress=progress)
    except Done:
        samples.append(stamps[-1] - stamps[0])
print(statistics.median(samples))
"""
_FIRST_STEP = """
import os, rdsim
rdsim.simulate(rdsim.load("allee-stripes", **{!r}), progress=lambda *_: os._exit(0))
"""


def _euler(cells: list[int], precision: str = "float64", **changes: Any) -> dict[str, Any]:
    """At least two of Euler's batches of steps, of which the first is not timed."""
    steps = 256 * (1 + max(1, round(2**19 / cells[0] ** len(cells))))
    grid = {"domain.cells": cells, "domain.size": [n / 4 for n in cells], "time.end": steps / 200}
    solver = {"solver.scheme": "euler", "solver.dt": 1 / 200, "solver.precision": precision}
    return grid | solver | changes


def _spectral(cells: int, tolerance: float) -> dict[str, Any]:
    return {"domain.cells": cells, "solver.scheme": "etdrk4", "solver.tolerance": tolerance}


_DISC = {"domain.mask": "(x - 128)^2 + (y - 128)^2 < 128^2"}
_CASES = {
    "Allee race, to 1e-3": (_spectral(112, 1e-3), 25),
    "Allee race, to 1e-5": (_spectral(192, 1e-5), 9),
    "Allee race, rkc": ({"domain.cells": 160, "solver.scheme": "rkc", "solver.tolerance": 1e-3}, 5),
    "Euler, 256²": (_euler([256] * 2), 5),
    "Euler, 1024²": (_euler([1024] * 2), 3),
    "Euler, 4096²": (_euler([4096] * 2), 1),
    "Euler, 256², float32": (_euler([256] * 2, "float32"), 5),
    "Euler, 1024², float32": (_euler([1024] * 2, "float32"), 3),
    "Euler, 128³": (_euler([128] * 3), 1),
    "Euler, 1024², two varying diffusivities": (
        _euler([1024] * 2, d1="0.015 - x*y/1e7", d2="1 - (x + y)/2e3"),
        1,
    ),
    "Euler, 1024², a disc": (_euler([1024] * 2, **_DISC), 1),
}


def run(_: Path, rounds: int = 9) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        archive = subprocess.run(
            ["git", "archive", RELEASE], cwd=_ROOT, capture_output=True, check=True
        )
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(scratch / "release", filter="data")

        def environment(root: Path, is_cold: bool = False) -> dict[str, str]:
            kernels = {"RDSIM_CACHE": tempfile.mkdtemp(dir=scratch)} if is_cold else {}
            return {"PYTHONPATH": f"{root}:{root / 'kernels'}", **kernels}

        def steps(changes: dict[str, Any], repeats: int, root: Path) -> float:
            words = [PROBLEMS["allee"].scenario_file, json.dumps(changes), repeats]
            return float(process([*_PYTHON, "-c", _STEPS, *words], **environment(root))[1])

        def cold(changes: dict[str, Any], root: Path) -> float:
            return process(
                [*_PYTHON, "-c", _FIRST_STEP.format(changes)], **environment(root, True)
            )[0]

        def whole(root: Path) -> float:
            words = ["run", "allee-stripes", "--overwrite", "--out", scratch / "out" / root.name]
            return process([*_PYTHON, "-m", "rdsim", *words], **environment(root))[0]

        roots = {"release": scratch / "release", "now": _ROOT}
        timers = {title: functools.partial(steps, *case) for title, case in _CASES.items()}
        timers["First step, empty cache"] = functools.partial(cold, {})
        timers["First step, empty cache, Euler"] = functools.partial(
            cold, {"solver.scheme": "euler"}
        )
        timers["rdsim run allee-stripes"] = whole
        results = {}
        for root in roots.values():
            whole(root)
        for title, timer in timers.items():
            pair = {who: functools.partial(timer, root) for who, root in roots.items()}
            results[title] = found = interleaved(pair, rounds)
            before, now = (found[who]["median"] for who in roots)
            print(f"  {title:44}{before:9.3g} s{now:9.3g} s   x{now / before:.2f}", flush=True)
        return results
