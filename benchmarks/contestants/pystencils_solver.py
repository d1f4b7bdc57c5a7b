import collections
import ctypes
import functools
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import pystencils as ps
import sympy

from contestants import explicit, second_difference
from problems import Problem


def prepare(
    problem: Problem,
    cells: int,
    steps: int,
    order: int = 2,
    scheme: str = "euler",
    grading: float = 1,
    threads: int = 2,
    precision: str = "float64",
    vectorize: bool = False,
    keep_state: bool = False,
    any_size: bool = False,
) -> Callable[[], np.ndarray]:
    """``scheme`` is euler, midpoint, rk4 or rkc.

    With ``any_size`` one slower kernel serves every grid and stage, which suits a search.
    """
    reach, dimensions = order // 2, problem.dimensions
    lanes, width = explicit.vectors(cells, precision)
    counts = problem.shape(cells)
    inner = (..., *(slice(reach, reach + n) for n in counts))

    def allocate(count: int = len(problem.diffusion)) -> tuple[np.ndarray, np.ndarray]:
        """Storage whose rows of cells are aligned, and the view of it that the kernels take."""
        shape = (count, *(n + order for n in counts[:-1]), width + 2 * lanes)
        flat = np.zeros(np.prod(shape) + lanes, precision)
        offset = -flat.ctypes.data % explicit.VECTOR_BYTES // flat.itemsize
        whole = flat[offset : offset - lanes].reshape(shape)
        return whole, whole[..., lanes - reach : lanes + width + reach]

    buffers: dict[int, tuple[np.ndarray, np.ndarray]] = collections.defaultdict(allocate)
    constants = {"per_length": cells / problem.side} if any_size else {}
    if problem.has_shore:
        weights = explicit.shore_weights(problem, cells)
        shore = allocate(len(weights))[1]
        shore[inner] = weights
        constants = {f"shore{i}": array for i, array in enumerate(shore)}
    sample = buffers[0][1][0]
    layout = None if any_size else (cells, sample.shape, sample.strides)

    def ghosts(buffer: int) -> list[Callable[[], None]]:
        whole = np.expand_dims(buffers[buffer][0], tuple(range(1, 4 - dimensions)))
        fill = functools.partial(_fill_ghosts, whole, cells, reach, lanes, problem.periodic)
        return [] if problem.has_shore else [fill]

    def calls(dt: float, stages: list[explicit.Stage], parity: int) -> list[Callable[[], None]]:
        # Y_0 and the result change places at each step, Y_1 is kept, and later stages take turns.
        later = (2 if j == 1 else 3 + j % 3 for j in range(1, len(stages)))
        places, result = [parity, *later, 1 - parity], []
        for j, stage in enumerate(stages, 1):
            terms = list(stage.weights.items())
            if any_size or scheme == "rkc":
                terms += [(0, 0.0)] * (3 - len(terms))
            arguments = constants | {"length": dt * stage.length}
            arguments |= {f"weight{k}": weight for k, (_, weight) in enumerate(terms)}
            roles = {"source": j - 1, "target": j}
            roles |= {f"earlier{k}_": i for k, (i, _) in enumerate(terms)}
            for role, i in roles.items():
                arguments |= {f"{role}{s}": a for s, a in enumerate(buffers[places[i]][1])}
            kernel = _kernel(problem, order, len(terms), precision, vectorize, layout)
            result += [functools.partial(kernel, **arguments), *ghosts(places[j])]
        return result

    known: dict[tuple[float, int], list[Callable[[], None]]] = {}
    program = []
    for k, (dt, stages) in enumerate(
        explicit.schedule(problem, cells, steps, order, scheme, grading)
    ):
        if (dt, k % 2) not in known:
            known[dt, k % 2] = calls(dt, stages, k % 2)
        program += known[dt, k % 2]
    initial, first_ghosts = explicit.start(problem, cells), ghosts(0)
    ctypes.CDLL("libgomp.so.1").omp_set_num_threads(threads)

    def load() -> None:
        buffers[0][1][inner] = initial
        for fill in first_ghosts:
            fill()

    def solve() -> np.ndarray:
        if not keep_state:
            load()
        for call in program:
            call()
        return buffers[steps % 2][1][inner][0]

    load()
    return solve


@functools.cache
def _kernel(
    problem: Problem, order: int, terms: int, precision: str, vectorize: bool, layout: Any
) -> Callable[..., None]:
    """A stage with so many earlier stages in it. ``layout`` is cells, shape and strides."""
    dimensions, weights = problem.dimensions, second_difference(order)

    def fields(name: str, count: int = len(problem.diffusion)) -> list[Any]:
        if layout is None:
            return [
                ps.Field.create_generic(f"{name}{i}", dimensions, precision) for i in range(count)
            ]
        like = np.lib.stride_tricks.as_strided(np.empty(1, precision), *layout[1:])
        return [ps.Field.create_from_numpy_array(f"{name}{i}", like) for i in range(count)]

    source, target = fields("source"), fields("target")
    earlier = {sympy.Symbol(f"weight{k}"): fields(f"earlier{k}_") for k in range(terms)}
    per_length = layout[0] / problem.side if layout else sympy.Symbol("per_length")
    per_area = per_length**2
    assignments = []
    laplacians = [
        dimensions * weights[0] * w.center
        + sum(
            explicit.times(weights[m], sum(w[step] for step in explicit.neighbours(dimensions, m)))
            for m in range(1, order // 2 + 1)
        )
        for w in source
    ]
    for i, w in enumerate(source):
        if problem.has_shore:
            shore = [f.__getitem__ for f in fields("shore", explicit.shore_fields(problem))]
            rate = explicit.shore_rate(problem, shore, w.__getitem__)
        else:
            rate = problem.reactions(*(w.center for w in source))[i]
            if problem.diffusion[i]:
                rate += explicit.times(problem.diffusion[i] * per_area, laplacians[i])
        if problem.has_movement:
            signal = explicit.times(per_area, laplacians[1])
            rate += explicit.movement(
                problem, i, lambda species, step: source[species][step], signal, order, per_length
            )
        change = sum(weight * (other[i].center - w.center) for weight, other in earlier.items())
        change += sympy.Symbol("length") * rate
        assignments.append(ps.Assignment(target[i].center, w.center + change))
    config = ps.CreateKernelConfig(
        target=ps.Target.CurrentCPU if vectorize else ps.Target.CPU,
        default_dtype=precision,
        ghost_layers=order // 2,
    )
    config.cpu.openmp.enable = dimensions > 1
    config.cpu.vectorize.enable = vectorize
    config.cpu.vectorize.assume_inner_stride_one = True
    collection = ps.simp.sympy_cse(ps.AssignmentCollection(assignments))
    return ps.create_kernel(collection, config).compile()


@numba.njit(cache=True)
def _fill_ghosts(state: np.ndarray, cells: int, reach: int, first: int, periodic: bool) -> None:
    """pystencils' own boundaries have one layer. ``first`` is the column of a row's first cell."""
    _, layers, rows, columns = state.shape
    deep, tall = layers - 2 * reach, rows - 2 * reach
    for w in state:
        for m in range(reach):
            low, high = (cells - 1 - m, m) if periodic else (m, cells - 1 - m)
            south, north = (tall - 1 - m, m) if periodic else (m, tall - 1 - m)
            bottom, top = (deep - 1 - m, m) if periodic else (m, deep - 1 - m)
            for z in range(reach, reach + deep) if layers > 1 else range(1):
                for y in range(reach, reach + tall) if rows > 1 else range(1):
                    w[z, y, first - 1 - m] = w[z, y, first + low]
                    w[z, y, first + cells + m] = w[z, y, first + high]
                for x in range(columns if rows > 1 else 0):
                    w[z, reach - 1 - m, x] = w[z, reach + south, x]
                    w[z, reach + tall + m, x] = w[z, reach + north, x]
            for y in range(rows if layers > 1 else 0):
                for x in range(columns):
                    w[reach - 1 - m, y, x] = w[reach + bottom, y, x]
                    w[reach + deep + m, y, x] = w[reach + top, y, x]
