"""Each module has ``prepare(problem, cells=..., ...)``, which compiles and sets up a solver.

It returns the function that is timed: from the initial arrays to the first species at the end,
indexed [z, y, x]. With ``keep_state`` that function only takes its steps, from wherever the last
call left off.
"""

import math
import os
from pathlib import Path

import numpy as np

from problems import Problem

# For the peers' compiled kernels.
CACHE = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")) / "rdsim-benchmarks"


def second_difference(order: int) -> dict[int, float]:
    """The weights of h² u'' by distance from the centre."""
    g = order // 2
    side = {
        m: 2 * (-1) ** (m + 1) * math.comb(2 * g, g - m) / (m * m * math.comb(2 * g, g))
        for m in range(1, g + 1)
    }
    return {0: -2 * sum(side.values()), **side}


def first_difference(order: int) -> dict[int, float]:
    """The weights of h u' by distance ahead of the centre. Those behind have the other sign."""
    return {m: m * weight / 2 for m, weight in second_difference(order).items() if m}


def periodic_start(problem: Problem, cells: int) -> np.ndarray:
    """For a periodic solver, to which zero flux is the domain with its mirror images.

    A start that is its own mirror image needs none.
    """
    state, axes = problem.initial(cells), range(1, 1 + problem.dimensions)
    symmetric = all(np.allclose(state, np.flip(state, axis), rtol=0, atol=1e-12) for axis in axes)
    if problem.periodic or symmetric:
        return state
    return np.pad(state, [(0, 0), *((0, n) for n in state.shape[1:])], "symmetric")
