"""How often the 95% intervals of `rdsim.fit` hold the truth, over seeded synthetic data sets.

    python tests/interval_coverage.py [SETS]

The data come from closed forms, and so owe nothing to rdsim's solver.
"""

import sys

import numpy as np
from scipy import special

import rdsim
from fitting_models import TRUTH, growth, logistic

PLUME = {"D": 0.8, "r": 0.15, "n": 30.0}


def growth_curve(random):
    """Logistic growth at 100 times, with normal errors."""
    times = np.linspace(0.2, 20, 100)
    data = {"time": times, "u": logistic(times, **TRUTH) + random.normal(0, 4, len(times))}
    return rdsim.fit(growth(), data, list(TRUTH)), TRUTH


def spreading_counts(random):
    """A population that spreads and grows from a strip, with Poisson counts in 90 traps."""
    t, x = (values.ravel() for values in np.meshgrid([2.0, 5, 9], np.linspace(0.2, 12, 30)))
    width = np.sqrt(4 * PLUME["D"] * t)
    share = (special.erf((2 - x) / width) + special.erf((2 + x) / width)) / 2
    data = {"time": t, "x": x, "u": random.poisson(PLUME["n"] * np.exp(PLUME["r"] * t) * share)}
    model = {
        "parameters": {"D": 2, "r": 0.1, "n": 10},
        "species": {"u": {"reaction": "r*u", "diffusion": "D", "initial": "n*(x < 2)"}},
        "domain": {"size": [24]},
    }
    return rdsim.fit(model, data, list(PLUME), errors="poisson"), PLUME


def coverage(experiment, sets):
    """Return the intervals that held the truth by parameter, and the fits with a warning."""
    held, warned = {}, 0
    for seed in range(sets):
        fit, truth = experiment(np.random.default_rng(seed))
        warned += bool(fit.warnings)
        for name, estimate in fit.estimates.items():
            low, high = estimate.interval
            held[name] = held.get(name, 0) + (estimate.identifiable and low < truth[name] < high)
    return held, warned


if __name__ == "__main__":
    sets = int(sys.argv[1]) if sys.argv[1:] else 200
    for experiment in (growth_curve, spreading_counts):
        held, warned = coverage(experiment, sets)
        shares = ", ".join(f"{name} {100 * count / sets:g}%" for name, count in held.items())
        print(f"{experiment.__name__}: {shares}; {warned} of {sets} fits gave a warning")
