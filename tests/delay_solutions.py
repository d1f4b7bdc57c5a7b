"""Solutions of delay equations that owe nothing to rdsim."""

import bisect
import math

import numpy as np
from scipy.integrate import solve_ivp


def linear(time, rate, tau):
    """u' = rate u(t - tau), from u = 1."""
    count = min(int(time / tau) + 2, 80) if tau else 80
    return sum((rate * (time - (k - 1) * tau)) ** k / math.factorial(k) for k in range(count))


def by_steps(rates, history, piece, end, jumps=None):
    """The method of steps. ``rates(t, y, past)`` may call ``past`` a ``piece`` back or more.

    Every discontinuity must lie on a multiple of ``piece``. ``jumps`` maps the number of such a
    multiple to a function of the state.
    """
    starts, solutions, state = [], [], np.array(history(0.0), float)
    for n in range(round(end / piece)):
        low, high = n * piece, (n + 1) * piece

        def inside(time, y, low=low, high=high):
            time = min(max(time, low + 1e-12), high - 1e-12)

            def past(tau):
                then = time - tau
                return (
                    history(then) if then < 0 else solutions[bisect.bisect(starts, then) - 1](then)
                )

            return rates(time, y, past)

        found = solve_ivp(
            inside, (low, high), state, "DOP853", rtol=1e-12, atol=1e-14, dense_output=True
        )
        starts.append(low)
        solutions.append(found.sol)
        state = (jumps or {}).get(n + 1, lambda y: y)(found.y[:, -1])
    return state


def laplacian(cells, length, spectral=False):
    """The matrix on a line between walls."""
    k = np.arange(cells) * np.pi / length
    waves = np.cos(np.outer((np.arange(cells) + 0.5) * length / cells, k))
    decay = k**2 if spectral else (2 * np.sin(k * length / cells / 2) * cells / length) ** 2
    return -waves * decay @ np.linalg.inv(waves)
