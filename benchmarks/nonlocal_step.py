"""The time of a step with a kernel, against the same step without one, and for a wider kernel."""

import contextlib
import functools
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import rdsim
from harness import THREADS, interleaved, spread

_GRIDS = ([4096], [128, 128], [512, 512], [64, 64, 64])
_SPACING, _DT, _ROUNDS = 0.1, 0.01, 7
_CELL_STEPS = 1e7  # in each timing
_RADII = {"local": None, "narrow": 0.5, "wide": 50.0}


def _scenario(cells: list[int], radius: float | None) -> dict[str, Any]:
    """Fisher's equation, with competition on the spot or over a top hat."""
    u = {
        "equation": f"0.01*laplacian(u) + u*(1 - {'near(u)' if radius else 'u'})",
        "initial": "1 + 0.1*noise",
    }
    return {
        "species": {"u": u},
        **({"kernels": {"near": f"r < {radius}"}} if radius else {}),
        "domain": {"size": [_SPACING * n for n in cells], "cells": cells},
        "time": {"end": 1},
        "solver": {"method": "spectral", "dt": _DT, "threads": THREADS},
    }


def _milliseconds(simulation: rdsim.Simulation, steps: int) -> float:
    start = time.perf_counter()
    simulation.advance_to(simulation.time + steps * _DT)
    return 1e3 * (time.perf_counter() - start) / steps


def _rows() -> Iterator[dict[str, Any]]:
    for cells in _GRIDS:
        with contextlib.ExitStack() as stack:
            timers = {}
            for name, radius in _RADII.items():
                simulation = stack.enter_context(rdsim.Simulation(_scenario(cells, radius)))
                steps = min(500, round(_CELL_STEPS / simulation.state["u"].size))
                timers[name] = functools.partial(_milliseconds, simulation, steps)
                timers[name]()
            times = interleaved(timers, _ROUNDS)
        ratios = {name: times[name]["median"] / times["local"]["median"] for name in _RADII}
        yield {"cells": cells, "milliseconds": times, "over_local": ratios}


def run(folder: Path) -> list[dict[str, Any]]:
    rows = []
    for row in _rows():
        ratios = row["over_local"]
        print(
            f"{row['cells']}: a local spectral step takes "
            f"{spread(row['milliseconds']['local'], 'ms')}; a nonlocal one {ratios['narrow']:.2f} "
            f"times that, and {ratios['wide']:.2f} times with a kernel a hundred times as wide"
        )
        rows.append(row)
    return rows
