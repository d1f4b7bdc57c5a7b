import functools
import hashlib
import itertools
import pickle
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import devito
import numpy as np
import sympy

import problems
from contestants import CACHE, explicit, second_difference
from problems import Problem

devito.configuration["log-level"] = "ERROR"


def prepare(
    problem: Problem,
    cells: int,
    steps: int,
    order: int = 2,
    scheme: str = "euler",
    grading: float = 1,
    threads: int = 2,
    precision: str = "float64",
    dimensions: int | None = None,
    keep_state: bool = False,
    options: dict[str, Any] | None = None,
    **blocks: int,
) -> Callable[[], np.ndarray]:
    """``scheme`` is euler, midpoint, rk4 or rkc. Extra ``dimensions`` repeat the start."""
    dimensions = dimensions or problem.dimensions
    schedule = explicit.schedule(problem, cells, steps, order, scheme, grading)
    table = _stage_table(schedule) if scheme == "rkc" else None
    turns = steps if table is None else len(table)
    operator, state = _operator(
        problem, cells, dimensions, order, scheme, precision, threads > 1, options, table
    )
    initial = explicit.start(problem, cells)
    halo, width = state[0].halo[-1][0], state[0].shape[-1]
    padding = [(0, 0), *[(halo, halo)] * (problem.dimensions - 1), (halo, halo + width - cells)]
    mode = "wrap" if problem.periodic else "constant" if problem.has_shore else "symmetric"
    initial = np.pad(initial, padding, mode).astype(precision)
    arguments = {"time_m": 0, "time_M": turns - 1, **blocks}
    arguments |= {"dt": problem.end / steps} if table is None else {}
    arguments |= {"nthreads": threads} if threads > 1 else {}
    # `apply` checks its arguments at each call, which takes longer than a small problem does.
    checked = operator.arguments(**arguments)
    run = functools.partial(operator.cfunction, *(checked[p.name] for p in operator.parameters))
    arrays = [np.asarray(w.data_with_halo) for w in state]
    result = np.asarray(state[0].data)[turns % len(arrays[0]), ..., :cells]

    def load() -> None:
        for array, values in zip(arrays, initial, strict=True):
            array[0] = values

    def solve() -> np.ndarray:
        if not keep_state:
            load()
        run()
        return result

    load()
    solve.owners = (operator, state, checked)  # of the memory that `run` points to
    return solve


def _stage_table(schedule: Sequence[tuple[float, list[explicit.Stage]]]) -> np.ndarray:
    """For each stage of the run: j, the weights of Y_0, Y_1 and Y_(j-2), and that of the rate."""
    return np.array(
        [
            [j, w.get(0, 0), w.get(1, 0), w.get(j - 2, 0) if j > 3 else 0, dt * length]
            for dt, stages in schedule
            for j, (w, length) in enumerate(stages, 1)
        ]
    )


def _operator(problem: Problem, *settings: Any) -> tuple[Any, list[Any]]:
    """Devito keeps what it compiles, but not the seconds of symbolic work before that."""
    if settings[0] ** settings[1] > 10**6 or problem.scale:  # the arrays would be stored too
        return _build(problem, *settings)
    sources = [Path(file).read_text() for file in (__file__, explicit.__file__, problems.__file__)]
    table = settings[-1] if settings[-1] is None else settings[-1].tolist()
    key = repr((devito.__version__, sources, problem.scenario, problem.side, settings[:-1], table))
    path = CACHE / f"devito-{hashlib.sha256(key.encode()).hexdigest()[:24]}.pickle"
    if path.exists():
        return pickle.loads(path.read_bytes())
    built = _build(problem, *settings)
    CACHE.mkdir(parents=True, exist_ok=True)
    path.write_bytes(pickle.dumps(built))
    return built


def _build(
    problem: Problem,
    cells: int,
    dimensions: int,
    order: int,
    scheme: str,
    precision: str,
    parallel: bool,
    options: dict[str, Any] | None,
    table: np.ndarray | None,
) -> tuple[Any, list[Any]]:
    lanes, width = explicit.vectors(cells, precision)
    counts = problem.shape(cells) if dimensions == problem.dimensions else (cells,) * dimensions
    shape = (*counts[:-1], width)
    extent = tuple(problem.side / cells * (n - 1) for n in shape)
    grid = devito.Grid(shape, extent, dtype=np.dtype(precision).type)
    time, t = grid.time_dim, grid.stepping_dim
    halo = lanes if dimensions < 3 else order // 2  # aligns the rows, where that costs little

    def fields(name: str, count: int = len(problem.diffusion), **time_order: int) -> list[Any]:
        kind = devito.TimeFunction if time_order else devito.Function
        return [
            kind(name=f"{name}{i}", grid=grid, space_order=(order, halo, halo), **time_order)
            for i in range(count)
        ]

    shore = fields("shore", explicit.shore_fields(problem))
    for function, values in zip(
        shore, shore and explicit.shore_weights(problem, cells), strict=True
    ):
        function.data[:, :cells] = values

    def stage(targets: list[Any], sources: list[Any], earlier: list[Any], length: Any) -> list[Any]:
        """``earlier`` pairs a weight with the fields of an earlier stage."""
        equations, h = [], problem.side / cells
        for i, w in enumerate(sources):
            if problem.has_shore:
                *weights, at = (functools.partial(_shifted, field) for field in (*shore, w))
                rate = explicit.shore_rate(problem, weights, at)
            else:
                rate = problem.reactions(*sources)[i] + _diffusion(
                    w, problem.diffusion[i], order, h
                )
            if problem.has_movement:
                rate += explicit.movement(
                    problem,
                    i,
                    lambda species, offset: _shifted(sources[species], offset),
                    _diffusion(sources[1], 1, order, h),
                    order,
                    1 / h,
                )
            change = length * rate + sum(weight * (other[i] - w) for weight, other in earlier)
            equations.append(devito.Eq(targets[i], w + change, implicit_dims=time))
        moving = [w for w, d in zip(targets, problem.diffusion, strict=True) if d]
        ghosts = [] if problem.has_shore else _ghosts(moving, counts, order // 2, problem.periodic)
        return equations + ghosts

    if table is None:
        state, stages = fields("u", time_order=1), explicit.FIXED_SCHEMES[scheme]
        between = [fields(f"stage{j}_") for j in range(1, len(stages))]
        ys, equations = [state, *between, [w.forward for w in state]], []
        for j, (weights, length) in enumerate(stages, 1):
            earlier = [(weight, ys[i]) for i, weight in weights.items()]
            equations += stage(ys[j], ys[j - 1], earlier, length * t.spacing)
    else:
        # RKC has too many stages to write out, so Devito's time counts stages, not steps.
        state, kept, columns = fields("u", time_order=2), [fields("y0_"), fields("y1_")], []
        for k, values in enumerate(table.T):
            dtype = grid.dtype if k else np.int32
            columns.append(
                devito.Function(name=f"c{k}", dimensions=(time,), shape=values.shape, dtype=dtype)
            )
            columns[k].data[:] = values
        equations = []
        for j, copies in enumerate(kept, 1):
            when = devito.ConditionalDimension(f"at{j}", time, condition=sympy.Eq(columns[0], j))
            pairs = zip(copies, state, strict=True)
            equations += [devito.Eq(copy, w, implicit_dims=when) for copy, w in pairs]
        earlier = list(zip(columns[1:4], [*kept, [w.backward for w in state]], strict=True))
        equations += stage([w.forward for w in state], state, earlier, columns[4])
    operator = devito.Operator(
        equations,
        subs=grid.spacing_map,
        language="openmp" if parallel else "C",
        opt=("advanced", options or {}),
    )
    return operator, state


def _diffusion(w: Any, diffusivity: float, order: int, h: float) -> Any:
    """Devito's own wide stencils have nine digits, so that a uniform state would drift."""
    if order == 2 or w.dtype == np.float32:
        return diffusivity * w.laplace
    weights, dimensions, total = second_difference(order), w.grid.dim, 0
    for m in range(1, order // 2 + 1):
        ring = sum(_shifted(w, offset) for offset in explicit.neighbours(dimensions, m))
        total += sympy.Float(diffusivity * weights[m] / h**2, 17) * (ring - 2 * dimensions * w)
    return total


def _shifted(w: Any, offset: tuple[int, ...]) -> Any:
    return w.subs({d: d + m * d.spacing for d, m in zip(w.grid.dimensions, offset, strict=True)})


def _ghosts(targets: list[Any], counts: Sequence[int], reach: int, periodic: bool) -> list[Any]:
    grid, axes, equations = targets[0].grid, targets[0].grid.dimensions, []
    for axis, w in itertools.product(range(grid.dim), targets):
        cells, now = counts[axis], [grid.stepping_dim + 1] if w.is_TimeFunction else []
        # A loop over the layers is far quicker to compile, but in 3D Devito cannot order it.
        loop = devito.CustomDimension(f"layer{axis}", 0, reach - 1, reach)
        for low in [loop] if reach > 1 and grid.dim < 3 else range(reach):
            high = cells - 1 - low
            images = (high, low) if periodic else (low, high)
            for pair in zip((-1 - low, cells + low), images, strict=True):
                to, of = (w.function[(*now, *axes[:axis], i, *axes[axis + 1 :])] for i in pair)
                equations.append(devito.Eq(to, of, implicit_dims=grid.time_dim))
    return equations
