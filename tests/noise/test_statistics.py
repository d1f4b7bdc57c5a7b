"""Runs with noise against exact statistics, each within its sampling error."""

import numpy as np
import pytest
import scipy.fft
import scipy.linalg

import rdsim
from noise_models import assert_mean, cells_apart, history, single
from rdsim.discretisation.habitat import Habitat
from rdsim.simulation.planning import make_plan
from support import model, quiet

JACOBIAN, DIFFUSION, SIGMAS = np.array([[0.5, -1.0], [2.0, -2.0]]), (0.3, 2.0), (0.3, 0.1)
PAIR = {
    name: {
        "reaction": f"{a}*u + {b}*v",
        "diffusion": d,
        "noise": sigma,
        "initial": 0,
        "signed": True,
    }
    for name, (a, b), d, sigma in zip("uv", JACOBIAN, DIFFUSION, SIGMAS, strict=True)
}


@pytest.mark.slow
@pytest.mark.parametrize("cells", [96, 150])
def test_the_modes_covariance_solves_the_lyapunov_equation(cells):
    scenario = model(species=PAIR, size=[24], cells=[cells], end=4000, frames=500, threads=1)
    modes = scipy.fft.dct(history(scenario)[3:], norm="ortho") * np.sqrt(24 / cells)
    whitened = []
    for m in range(14):
        matrix = JACOBIAN - (m * np.pi / 24) ** 2 * np.diag(DIFFUSION)
        exact = scipy.linalg.solve_continuous_lyapunov(matrix, -(np.diag(SIGMAS) ** 2))
        whitened.append(np.linalg.solve(np.linalg.cholesky(exact), modes[..., m].T))
        for part in whitened[-1]:
            assert_mean(part**2, 1)
    first, second = np.concatenate(whitened, axis=1)
    for product, expected in ((first**2, 1), (second**2, 1), (first * second, 0)):
        assert_mean(product, expected)


@pytest.mark.parametrize("cells", [None, [210, 190], [70, 90]])
def test_a_population_grows_at_r_in_the_mean_and_more_slowly_in_its_logarithm(cells):
    own = {"noise_length": 1}
    scenario = single("0.3*u", "0.8*u", 1, own=own, size=[280, 240], cells=cells, end=1.5)
    last = history(scenario)[-1, 0]
    apart = last[:: -(-4 * last.shape[0] // 240), :: -(-4 * last.shape[1] // 280)]
    assert_mean(apart, np.exp(0.3 * 1.5))
    assert_mean(np.log(apart), (0.3 - 0.8**2 / 2) * 1.5)
    assert_mean((np.log(apart) + 0.03) ** 2, 0.8**2 * 1.5)


@pytest.mark.parametrize(
    "place",
    [
        {"size": [3], "cells": [11]},
        {"size": [3, 2], "cells": [11, 7], "domain": {"boundary": "periodic"}},
        {"size": [3, 2, 2], "cells": [5, 7, 3]},
        {"size": [3, 2], "cells": [7, 5], "domain": {"mask": "(x - 1.4)^2 + (y - 1)^2 < 0.9"}},
        {"size": [3, 2], "cells": [16, 11], "domain": {"mask": "(x - 1.4)^2 + (y - 1)^2 < 0.9"}},
    ],
)
def test_a_total_gains_the_variance_of_its_area_on_any_grid(place):
    scenario = single(0, 0.5, 0, 0.1, signed=True, end=10, frames=1000, dt=0.01, **place)
    area = 0.9 * np.pi if "mask" in place.get("domain", {}) else np.prod(place["size"])
    sampler = make_plan(rdsim.load(scenario)).problem.sampler(tuple(place["cells"]))
    weights = Habitat(sampler).capacities * np.prod(sampler.grid.spacing)  # as in a run's totals
    gains = np.diff(np.nan_to_num(history(scenario)).reshape(1001, -1) @ weights.ravel())
    assert_mean(gains**2, 0.25 * area * 0.01)


def feller(rate, mass, time):
    """The probability that du = r u dt + √u dW has died out."""
    return np.exp(-2 * mass / (-np.expm1(-rate * time) / rate if rate else time))


@pytest.mark.parametrize("rate", [-1, 0, 0.5])
@pytest.mark.parametrize(
    ("noise", "solver"),
    [
        ("sqrt(u)", {}),
        ("2*(u/4)^0.5", {"precision": "float32"}),
        ("sqrt(abs(u))", {"scheme": "euler", "dt": 0.002}),
    ],
)
def test_demographic_noise_kills_as_often_as_feller_says_and_adds_no_mass(rate, noise, solver):
    ends = history(cells_apart(f"{rate}*u", noise, 1, 20_000, end=2, frames=2, **solver))
    assert ends.min() == 0
    for time in (1, 2):
        assert_mean(ends[time] == 0, feller(rate, 1, time), bias=0.007)
        assert_mean(ends[time], np.exp(rate * time))


@pytest.mark.slow
@pytest.mark.parametrize("cells", [6, 16])
def test_a_spreading_population_dies_out_as_its_total_does(cells):
    """Rows that are cut off from each other are habitats of their own, each of area 1."""
    species = {"u": {"equation": "ddx(ddx(u))/4 + u/2", "noise": "sqrt(u)", "initial": "2*x"}}
    ends = history(model(species=species, size=[1, 3000], cells=[cells, 3000], end=2, threads=1))
    assert ends.min() >= 0
    assert_mean(ends[-1, 0].max(axis=1) == 0, feller(0.5, 1, 2), bias=0.007)
    assert_mean(ends[-1, 0].mean(axis=1), np.e)


@pytest.mark.slow
def test_correlated_demographic_noise_kills_whole_patches():
    scenario = single(0, "sqrt(u)", 1, own={"noise_length": 1}, size=[9000], cells=[18_000], end=2)
    last = history(scenario)[-1, 0]
    assert_mean(last[::8] == 0, feller(0, 1, 2), bias=0.007)
    assert_mean(last[::8], 1)
    assert np.corrcoef(last[1:] == 0, last[:-1] == 0)[0, 1] > 0.5


def test_strong_multiplicative_noise_keeps_a_population_positive():
    scenario = single("u*(1 - u)", "2*u", 1, 1, size=[8, 8], cells=[24, 24], end=1, frames=20)
    assert history(scenario).min() > 0


@pytest.mark.slow
def test_the_default_run_is_as_accurate_as_it_says():
    """The variance of u_t = u_xx - u + white noise on a ring is coth(L/2)/4."""
    ring = {"size": [400], "domain": {"boundary": "periodic"}, "end": 150, "frames": 50}
    run = quiet(single("-u", 1, 0, 1, signed=True, **ring))
    estimate = run.summary["error_estimate"]
    assert 0 < estimate < 1e-2 and not run.summary["warnings"]
    assert_mean(run.fields.u[2:].var("x") + run.fields.u[2:].mean("x") ** 2, 0.25, estimate / 2)


@pytest.mark.parametrize(("scheme", "dt"), [("maruyama", 0.12), ("heun", 0.25)])
def test_the_error_estimate_is_the_bias_that_sampling_finds(scheme, dt):
    steps = {"scheme": scheme, "dt": dt, "end": 120, "frames": 20}
    run = quiet(single("-u", 1, 0, 1, signed=True, size=[20_000], cells=[20_000], **steps))
    on_grid = 1 / (2 * np.sqrt(5))  # for exact steps and h = 1
    parts, variance = run.summary["error_parts"], float(run.fields.u[1:].var())
    assert parts["space"] == pytest.approx(1 - np.sqrt(on_grid / 0.25), rel=0.05)
    assert parts["time"] == pytest.approx(np.sqrt(variance / on_grid) - 1, rel=0.1)
    assert "biased" in run.summary["warnings"][0]


def test_a_stricter_accuracy_takes_more_cells_and_shorter_steps_whatever_the_seed():
    def chosen(accuracy, seed):
        scenario = single(
            "-u", 1, 0, 1, signed=True, size=[30], end=5, accuracy=accuracy, seed=seed
        )
        with rdsim.Simulation(scenario) as held:
            return held.scenario.domain.cells[0], held.scenario.solver.tolerance

    loose, strict = chosen(1e-2, 0), chosen(3e-4, 0)
    assert strict[0] > 2 * loose[0] and strict[1] < loose[1] / 10
    assert chosen(3e-4, 5) == strict


@pytest.mark.slow
def test_faint_noise_leaves_a_front_where_it_is_without_noise():
    def total(noise):
        scenario = single("u*(1 - u)", noise, "x < 5", 1, size=[60], end=15)
        return quiet(scenario).series_table["u_total"][-1]

    assert total("1e-9*u") == pytest.approx(total(0), rel=1e-3)
