"""Solutions of delay equations that owe nothing to rdsim, and a scenario with every feature."""

import bisect
import math

import numpy as np
from scipy.integrate import solve_ivp

import rdsim
from support import model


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


def predators(scheme, end=6, frames=12, delay=True, events=True, **solver):
    """Three delays of two species, a history that varies, a harvest and a release."""
    u, v = ("delay(u, 0.7)", "delay(v, 0.01)*delay(u, 1.3)") if delay else ("u", "u*v")
    species = {
        "u": {"reaction": f"2*u*(1 - {u}) - u*v", "initial": "1 + cos(x + t)*cos(y)/2"},
        "v": {"reaction": f"{v} - 0.4*v", "initial": "0.3 + 0.1*noise"},
    }
    # A diffusivity that varies spares these tests the search for characteristic roots.
    diffusion = 0.05 if scheme == "etdrk4" else "0.05 + x/200"
    species = {name: entry | {"diffusion": diffusion} for name, entry in species.items()}
    if scheme == "heun":
        species["v"]["noise"] = "0.02*v"
    solver = {"scheme": scheme, "tolerance": None if scheme == "euler" else 1e-3} | solver
    scenario = model(species=species, size=(7, 5), cells=(21, 18), end=end, frames=frames, **solver)
    changes = [
        {"every": 2.5, "set": {"v": "0.6*v"}},
        {"at": 0, "every": 1.9, "set": {"u": "u + 0.1*mean(u)*exp(-(x - 3)^2)"}},
    ]
    return rdsim.load(scenario | ({"events": changes} if events else {}))
