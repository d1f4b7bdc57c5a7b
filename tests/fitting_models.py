"""Small models with known solutions, and synthetic observations of them."""

import numpy as np
import pandas

import rdsim

TIMES = np.linspace(0.5, 20, 40)
TRUTH = {"r": 0.5, "K": 100.0, "u0": 5.0}


def growth(reaction="r*u*(1 - u/K)", **parameters):
    """Its first values are far from the truth."""
    return {
        "parameters": {"r": 0.3, "K": 50, "u0": 2} | parameters,
        "species": {"u": {"reaction": reaction, "initial": "u0"}},
    }


def logistic(t, r, K, u0):
    return K / (1 + (K / u0 - 1) * np.exp(-r * t))


CURVE = logistic(TIMES, **TRUTH)


def counts(values=None, **columns):
    noisy = CURVE + np.random.default_rng(0).normal(0, 3, len(TIMES))
    return pandas.DataFrame({"time": TIMES, "u": noisy if values is None else values, **columns})


def survey(source, times, noise=0.0, sites=None, **changes):
    """Return every species at some cells' centres, from an ordinary simulation."""
    random, parts = np.random.default_rng(0), []
    with rdsim.Simulation(rdsim.load(source, **changes)) as simulation:
        for time in times:
            simulation.advance_to(time)
            fields = [field.to_dataframe(name)[name] for name, field in simulation.state.items()]
            rows = pandas.concat(fields, axis=1).dropna()
            rows = rows.sample(sites, random_state=random) if sites else rows
            parts.append(
                (rows + random.normal(0, noise, rows.shape)).reset_index().assign(time=time)
            )
    return pandas.concat(parts, ignore_index=True)


def errors_in_standard_errors(fit, truth):
    return max(abs(e.value - truth[n]) / e.standard_error for n, e in fit.estimates.items())
