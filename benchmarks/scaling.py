"""Ten times the cells, in a domain ten times as large: the memory and the time of ``simulate``."""

import json
import sys
from pathlib import Path
from typing import Any

from harness import process

_MEASURE = """
import json, sys, time, harness, rdsim
cells, method = json.loads(sys.argv[1]), sys.argv[2]
changes = {"domain.cells": cells, "domain.size": [0.4 * n for n in cells], "solver.method": method}
scenario = rdsim.load("allee", **changes, **{"time.end": 30, "time.frames": 1})
start = time.perf_counter()
rdsim.simulate(scenario)
print(harness.peak_bytes(), time.perf_counter() - start)
"""
_GRIDS = {
    "1D": ([64], [2**14], [10 * 2**14]),
    "2D": ([32, 32], [320, 256], [1024, 800]),
    "3D": ([16, 16, 16], [48, 48, 32], [96, 96, 80]),
}


def _measure(cells: list[int], method: str) -> list[float]:
    """The second of two runs, since the first may compile."""
    command = [sys.executable, "-W", "ignore", "-c", _MEASURE, json.dumps(cells), method]
    path = ":".join([str(Path(__file__).parent), *sys.path])
    return [list(map(float, process(command, PYTHONPATH=path)[1].split())) for _ in range(2)][1]


def run(_folder: Path) -> dict[str, Any]:
    results = {}
    for name, grids in _GRIDS.items():
        for method in ("spectral", "fd"):
            (idle, _), small, large = (_measure(cells, method) for cells in grids)
            results[f"{name}, {method}"] = found = {
                "peak memory": large[0] / small[0],
                "memory above idle": (large[0] - idle) / (small[0] - idle),
                "time": large[1] / small[1],
            }
            print(f"  {name}, {method:10}", *(f"{key} x{by:.3g} " for key, by in found.items()))
    return results
