"""Each scheme's weak and strong order, from many independent cells at once."""

import numpy as np
import pytest

from noise_models import assert_mean, cells_apart, history
from rdsim.stepping.euler import FEWEST_IN_A_BATCH
from rdsim_kernels import chance
from support import fitted_order, model

SIGMA = 0.9


@pytest.fixture(autouse=True)
def shortest_batches(monkeypatch):
    """Heun's draws depend on where the batches end, which ``increments`` must know."""
    monkeypatch.setattr("rdsim.stepping.euler._BATCH_SPAN", 0)


def increments(scheme, steps, count, stream=0):
    """Of the Brownian path of so many steps to t = 1, and the times of their ends."""
    numbers, ends = 2 * np.arange(steps) + 1, np.arange(1, steps + 1) / steps
    if scheme == "heun":  # a batch opens and closes with the noise of half a step
        firsts = np.arange(0, steps, FEWEST_IN_A_BATCH)
        numbers = np.sort(np.append(numbers, 2 * firsts))
        ends = np.sort(np.append(ends - 0.5 / steps, (firsts + FEWEST_IN_A_BATCH) / steps))
    normals = [
        chance.drawn("normal", stream, scalars, (1, 1, count)).ravel()
        for scalars in chance.drawing_scalars(0, numbers, 0, 1)
    ]
    return normals * np.sqrt(np.diff(ends, prepend=0))[:, None], ends


def geometric(scheme, steps, count, rate=-0.7):
    """The end of du = r u dt + σ u dW, and the exact one on the same path."""
    scenario = cells_apart(f"{rate}*u", f"{SIGMA}*u", 1, count, scheme=scheme, dt=1 / steps)
    path = increments(scheme, steps, count)[0].sum(axis=0)
    return history(scenario)[-1, 0], np.exp(rate - SIGMA**2 / 2 + SIGMA * path)


@pytest.mark.parametrize(("scheme", "order"), [("maruyama", 0.5), ("heun", 1)])
def test_strong_order_with_multiplicative_noise(scheme, order):
    counts = np.array([16, 32, 64, 128])
    errors = [np.abs(np.subtract(*geometric(scheme, n, 4000))).mean() for n in counts]
    assert fitted_order(1 / counts, errors) == pytest.approx(order, abs=0.08)


@pytest.mark.parametrize("scheme", ["maruyama", "heun"])
def test_strong_order_with_additive_noise_is_one(scheme):
    counts, errors = np.array([8, 16, 32, 64]), []
    for steps in counts:
        scenario = cells_apart("-u", 1, 1, 4000, signed=True, scheme=scheme, dt=1 / steps)
        gains, ends = increments(scheme, steps, 4000)
        lengths, (early, late) = np.diff(ends, prepend=0), (np.append(0, ends[:-1]) - 1, ends - 1)
        # The exact solution given the increments, and its variance between them.
        weights = (np.exp(late) - np.exp(early)) / lengths
        unseen = (1 - np.exp(-2)) / 2 - np.sum(weights**2 * lengths)
        gaps = history(scenario)[-1, 0] - np.exp(-1) - weights @ gains
        errors.append(np.sqrt(np.mean(gaps**2) + unseen))
    assert fitted_order(1 / counts, errors) == pytest.approx(1, abs=0.08)


# At other rates the leading errors of the drift and the noise can cancel.
@pytest.mark.parametrize(("scheme", "rate", "order"), [("maruyama", -0.7, 1), ("heun", -1.3, 2)])
def test_weak_order_with_multiplicative_noise(scheme, rate, order):
    counts = np.array([8, 16, 32])
    # The exact solution on the same path takes away most of the scatter.
    pairs = [geometric(scheme, n, 200_000, rate) for n in counts]
    errors = [abs(np.mean(found**2 - exact**2)) for found, exact in pairs]
    assert fitted_order(1 / counts, errors) == pytest.approx(order, abs=0.25)


def feller_moment(scheme, rate, steps):
    """Samples of the third central moment of du = r u dt + √u dW from u = 1, over the exact one."""
    mean, scale = np.exp(rate), np.expm1(rate) / (2 * rate) if rate else 0.5
    scenario = cells_apart(f"{rate}*u", "sqrt(u)", 1, 2**21, scheme=scheme, dt=1 / steps)
    return (history(scenario)[-1] - mean) ** 3 / (6 * mean * scale**2)


@pytest.mark.slow
@pytest.mark.parametrize(("scheme", "rate", "order"), [("maruyama", 0, 1), ("heun", -2, 2)])
def test_weak_order_with_demographic_noise(scheme, rate, order):
    counts = np.array([4, 6, 10])
    errors = [abs(feller_moment(scheme, rate, n).mean() - 1) for n in counts]
    assert fitted_order(1 / counts, errors) == pytest.approx(order, abs=0.3)


@pytest.mark.slow
def test_heuns_demographic_kicks_have_fellers_skew():
    assert_mean(feller_moment("heun", 0, 8), 1)


@pytest.mark.slow
def test_weak_order_two_where_each_species_sets_the_others_noise():
    """For du = v dW and dv = u dB, E[u²] and E[v²] are cosh t and sinh t."""
    counts, errors = np.array([2, 4, 8]), []
    for steps in counts:
        species = {
            "u": {"reaction": 0, "noise": "v", "initial": 1, "signed": True},
            "v": {"reaction": 0, "noise": "u", "initial": 0, "signed": True},
        }
        sizes = {"size": [2**21], "cells": [2**21], "end": 2, "dt": 2 / steps, "threads": 1}
        u, v = history(model(species=species, **sizes))[-1]
        errors.append(abs(np.mean(u**2 + v**2) - np.exp(2)))
    assert fitted_order(1 / counts, errors) > 1.7
