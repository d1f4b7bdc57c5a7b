from collections.abc import Callable
from typing import Any

import numpy as np
import pystencils as ps
import sympy

from contestants import second_difference
from problems import Problem


def prepare(
    problem: Problem,
    cells: int,
    steps: int,
    order: int = 2,
    scheme: str = "euler",
    threads: int = 2,
    precision: str = "float64",
    vectorize: bool = False,
    keep_state: bool = False,
) -> Callable[[], np.ndarray]:
    """``scheme`` is euler or, of second order in time, midpoint."""
    g, h, dt = order // 2, problem.side / cells, problem.end / steps
    padding = [(0, 0), (g, g), (g, g)]
    initial = np.pad(problem.initial(cells), padding, "wrap" if problem.periodic else "symmetric")
    buffers = [initial.astype(precision) for _ in range(3)]
    names = ("base", "source", "target")
    base, source, target = (
        [ps.Field.create_from_numpy_array(f"{name}{i}", buffers[0][i]) for i in (0, 1)]
        for name in names
    )
    config = ps.CreateKernelConfig(
        target=ps.Target.CurrentCPU if vectorize else ps.Target.CPU,
        default_dtype=precision,
        ghost_layers=g,
    )
    config.cpu.openmp.enable = threads > 1
    config.cpu.openmp.num_threads = threads
    config.cpu.vectorize.enable = vectorize
    config.cpu.vectorize.assume_inner_stride_one = True

    def compiled(start: list[Any], length: float) -> Any:
        weights, assignments = second_difference(order), []
        reactions = problem.reactions(*(w.center for w in source))
        for i, w in enumerate(source):
            rings = (
                weights[m] * (w[m, 0] + w[-m, 0] + w[0, m] + w[0, -m]) for m in range(1, g + 1)
            )
            laplacian = sum(rings) + 2 * weights[0] * w.center
            rate = reactions[i] + sympy.Mul(problem.diffusion[i] / h**2, laplacian, evaluate=False)
            assignments.append(
                ps.Assignment(
                    target[i].center, start[i].center + sympy.Mul(length, rate, evaluate=False)
                )
            )
        return ps.create_kernel(
            ps.simp.sympy_cse(ps.AssignmentCollection(assignments)), config
        ).compile()

    def bound(kernel: Any, **arrays: np.ndarray) -> Callable[[], None]:
        arguments = {f"{name}{i}": array[i] for name, array in arrays.items() for i in (0, 1)}
        copies = []
        for view in (arrays["target"], arrays["target"].swapaxes(1, 2)):
            low, high = view[:, g : 2 * g], view[:, -2 * g : -g]
            sources = (high, low) if problem.periodic else (low[:, ::-1], high[:, ::-1])
            copies += zip((view[:, :g], view[:, -g:]), sources, strict=True)

        def call() -> None:
            kernel(**arguments)
            for ghosts, cells in copies:
                ghosts[...] = cells

        return call

    first = compiled(source, dt if scheme == "euler" else dt / 2)
    second = None if scheme == "euler" else compiled(base, dt)
    turns = []
    for now, then in (buffers[:2], buffers[1::-1]):
        if second is None:
            turns.append([bound(first, source=now, target=then)])
        else:
            turns.append(
                [
                    bound(first, source=now, target=buffers[2]),
                    bound(second, base=now, source=buffers[2], target=then),
                ]
            )

    def solve() -> np.ndarray:
        if not keep_state:
            buffers[0][:] = initial
        for step in range(steps):
            for call in turns[step % 2]:
                call()
        return buffers[steps % 2][0, g:-g, g:-g]

    return solve
