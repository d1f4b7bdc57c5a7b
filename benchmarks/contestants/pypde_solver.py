from collections.abc import Callable

import numpy as np
import pde
import sympy

from problems import Problem


def prepare(
    problem: Problem, cells: int, steps: int, threads: int = 2, keep_state: bool = False
) -> Callable[[], np.ndarray]:
    """Euler steps on the five-point stencil, the only one that py-pde has for these grids."""
    pde.config["backend.numba.multithreading"] = "always" if threads > 1 else "never"
    pde.config["backend.numba.multithreading_threshold"] = 1
    grid = pde.CartesianGrid([[0, problem.side]] * 2, cells, periodic=problem.periodic)
    initial = problem.initial(cells)
    state = pde.FieldCollection([pde.ScalarField(grid, values) for values in initial])
    rates = zip("uv", problem.reactions(*sympy.symbols("u v")), problem.diffusion, strict=True)
    equation = pde.PDE({name: f"{f} + {d}*laplace({name})" for name, f, d in rates})
    solver = pde.solvers.EulerSolver(equation, backend="numba", adaptive=False)
    stepper = solver.make_stepper(state, problem.end / steps)

    def solve() -> np.ndarray:
        if not keep_state:
            state.data[:] = initial
        stepper(state, 0, problem.end)
        return state.data[0]

    return solve
