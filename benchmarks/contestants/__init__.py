"""Each module has ``prepare(problem, cells=..., ...)``, which compiles and sets up a solver.

It returns the function that is timed: from the initial arrays to u at the end, indexed [y, x].
With ``keep_state`` that function only takes its steps, from wherever the last call left off.
"""

import math


def second_difference(order: int) -> dict[int, float]:
    """The weights of h² u'' by distance from the centre."""
    g = order // 2
    side = {
        m: 2 * (-1) ** (m + 1) * math.comb(2 * g, g - m) / (m * m * math.comb(2 * g, g))
        for m in range(1, g + 1)
    }
    return {0: -2 * sum(side.values()), **side}
