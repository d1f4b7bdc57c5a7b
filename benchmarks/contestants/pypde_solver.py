from collections.abc import Callable

import numpy as np
import pde
import sympy

from problems import Problem

_SOLVERS = {"euler": pde.solvers.EulerSolver, "rk4": pde.solvers.RungeKuttaSolver}


def prepare(
    problem: Problem,
    cells: int,
    steps: int,
    scheme: str = "euler",
    threads: int = 2,
    keep_state: bool = False,
) -> Callable[[], np.ndarray]:
    """Euler or rk4 steps on the second-order stencil, the only order that py-pde has."""
    pde.config["backend.numba.multithreading"] = "always" if threads > 1 else "never"
    pde.config["backend.numba.multithreading_threshold"] = 1
    bounds = [[0, problem.side]] * problem.dimensions
    grid = pde.CartesianGrid(bounds, cells, periodic=problem.periodic)
    initial = problem.initial(cells)
    state = pde.FieldCollection([pde.ScalarField(grid, values) for values in initial])
    names = "uv"[: len(initial)]
    rates = zip(names, problem.reactions(*map(sympy.Symbol, names)), problem.diffusion, strict=True)
    texts = {name: f"{f} + {d}*laplace({name})" if d else str(f) for name, f, d in rates}
    for name, speed in zip(names, problem.current, strict=False):
        texts[name] += f" + {speed}*d_dy({name})" if speed else ""  # its y is our last axis, x
    if problem.taxis:
        mobility, slope = problem.taxis(sympy.Symbol("u"))
        texts["u"] += f" - ({slope})*dot(gradient(u), gradient(v)) - ({mobility})*laplace(v)"
    equation = pde.PDE(texts)
    solver = _SOLVERS[scheme](equation, backend="numba", adaptive=False)
    stepper = solver.make_stepper(state, problem.end / steps)

    def solve() -> np.ndarray:
        if not keep_state:
            state.data[:] = initial
        stepper(state, 0, problem.end)
        return state.data[0]

    return solve
