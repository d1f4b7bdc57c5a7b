from collections.abc import Callable
from typing import Any

import devito
import numpy as np

from problems import Problem

devito.configuration["log-level"] = "ERROR"


def prepare(
    problem: Problem,
    cells: int,
    steps: int,
    order: int = 2,
    scheme: str = "euler",
    threads: int = 2,
    precision: str = "float64",
    dimensions: int = 2,
    keep_state: bool = False,
    options: dict[str, Any] | None = None,
    **blocks: int,
) -> Callable[[], np.ndarray]:
    """``scheme`` is euler or, of second order in time, midpoint."""
    h, reach = problem.side / cells, order // 2
    extent = (h * (cells - 1),) * dimensions
    grid = devito.Grid((cells,) * dimensions, extent, dtype=np.dtype(precision).type)
    state = [devito.TimeFunction(name=name, grid=grid, space_order=order) for name in "uv"]
    halfway = [devito.Function(name=name, grid=grid, space_order=order) for name in "pq"]
    dt, t = grid.stepping_dim.spacing, grid.stepping_dim

    def stage(targets: list[Any], sources: list[Any], length: Any, *time: Any) -> list[Any]:
        rates = zip(problem.reactions(*sources), problem.diffusion, sources, strict=True)
        changes = [length * (f + d * w.laplace) for f, d, w in rates]
        updates = zip(targets, state, changes, strict=True)
        equations = [devito.Eq(target, w + change) for target, w, change in updates]
        for axis in range(dimensions):
            for w in targets:
                for ghost, source in _images(cells, reach, problem.periodic):
                    to, of = (
                        [*grid.dimensions[:axis], i, *grid.dimensions[axis + 1 :]]
                        for i in (ghost, source)
                    )
                    equations.append(devito.Eq(w.function[(*time, *to)], w.function[(*time, *of)]))
        return equations

    ahead = [w.forward for w in state]
    if scheme == "euler":
        equations = stage(ahead, state, dt, t + 1)
    else:
        first = [
            e.func(*e.args, implicit_dims=grid.time_dim) for e in stage(halfway, state, dt / 2)
        ]
        equations = first + stage(ahead, halfway, dt, t + 1)
    operator = devito.Operator(
        equations,
        subs=grid.spacing_map,
        language="openmp" if threads > 1 else "C",
        opt=("advanced", options or {}),
    )
    padding = [(0, 0), (order, order), (order, order)]
    initial = np.pad(problem.initial(cells), padding, "wrap" if problem.periodic else "symmetric")
    arguments = {"dt": problem.end / steps, "time_M": steps - 1, **blocks}
    arguments |= {"nthreads": threads} if threads > 1 else {}

    def load() -> None:
        for w, values in zip(state, initial, strict=True):
            w.data_with_halo[0] = np.broadcast_to(values, w.data_with_halo[0].shape)

    def solve() -> np.ndarray:
        if not keep_state:
            load()
        operator.apply(**arguments)
        return np.asarray(state[0].data[steps % 2])

    load()
    return solve


def _images(cells: int, reach: int, periodic: bool) -> list[tuple[int, int]]:
    inner = [(i, cells - 1 - i) for i in range(reach)]
    return [
        pair
        for low, high in inner
        for pair in (
            (-1 - low, high if periodic else low),
            (cells + low, low if periodic else high),
        )
    ]
