"""At default settings, detail that every coarse grid misses gives the right answer all the same."""

import numpy as np
import pytest
import scipy.optimize

import deceptive
import rdsim
from support import population, quiet

QUICK = (2, 17, 18)


def stripes(size, **rest):
    ground = {"a": 1, "r": "where(cos(2*pi*x) > 0, a, -2)"}
    return population("r*u - u^2", 0.1, 0.002, size=[size], end=20, parameters=ground, **rest)


def critical_growth(diffusivity=0.002, most=0.07):
    """Where a cosine on the good stripes joins a hyperbolic cosine on the bad ones."""

    def mismatch(a):
        k, q = np.sqrt(a / diffusivity), np.sqrt(2 / diffusivity)
        return k * np.tan(k / 4) - q * np.tanh(q / 4)

    return scipy.optimize.brentq(mismatch, 0.01, most)


@pytest.mark.parametrize("size", [128, pytest.param(640, marks=pytest.mark.slow)])
def test_a_population_lives_on_stripes_whose_mean_is_hostile(size):
    run = quiet(stripes(size))
    assert run.series.u_mean[-1] == pytest.approx(0.4524, abs=1e-3)  # SciPy's BDF on one period
    assert run.error_estimate < 1e-3


def test_a_given_grid_that_averages_the_stripes_away_says_so():
    run = quiet(stripes(128, cells=[128]))
    assert run.error_estimate > 1 and "accuracy" in " ".join(run.summary["warnings"])
    assert rdsim.converge(stripes(128, cells=[32]), levels=3).space[-1].error > 1


@pytest.mark.slow
def test_the_threshold_on_stripes():
    found = rdsim.threshold(stripes(128), {"a": (0.01, 3)})
    assert found.threshold == pytest.approx(critical_growth(), rel=3e-3)


@pytest.mark.slow
def test_a_run_with_noise_resolves_the_stripes():
    source = stripes(64)
    source["species"]["u"]["noise"] = "0.01*u"
    with rdsim.Simulation(source) as simulation:
        assert simulation.scenario.domain.cells[0] > 128


def test_a_stocking_far_smaller_than_a_cell():
    event = {"at": 5, "set": {"u": "max(u, 5*(abs(x - 41.3) < 0.05))"}}
    run = quiet(population("0", 1, size=[100], end=10) | {"events": [event]})
    x = run.fields.x.values
    exact = 1 + 0.4 * np.exp(-((x - 41.3) ** 2) / 20) / np.sqrt(20 * np.pi)
    assert deceptive.relative_error(run.fields.u.values[-1], exact) < 1e-3


@pytest.mark.parametrize(
    "number", [n if n in QUICK else pytest.param(n, marks=pytest.mark.slow) for n in range(20)]
)
def test_a_deceptive_problem_is_solved_without_a_warning(number):
    error, _, _, has_warned = deceptive.outcome(number)
    assert error < 3 * deceptive.ACCURACY and not has_warned


@pytest.mark.parametrize("by", ["mask", "diffusivity"])
def test_a_jump_across_a_fence_is_no_error(by):
    land = "(abs(x - 4.13) > 0.001)"
    ground = {"domain": {"mask": land}} if by == "mask" else {"diffusion": f"1*{land}"}
    run = quiet(population("u*(1 - u)", "0.5*(x < 4.13)", size=[10], end=2, **ground))
    exact = (run.fields.x.values < 4.13) / (1 + np.exp(-2))
    np.testing.assert_allclose(run.fields.u.values[-1], exact, atol=1e-4)
    assert run.error_estimate < 1e-3 and run.fields.x.size <= 256


@pytest.mark.slow
def test_branches_find_the_onset_on_stripes():
    ground = {"a": 1, "r": "where(cos(2*pi*x) > 0, a, -2)"}
    source = population("r*u - u^2", 0.1, 0.05, size=[16], end=20, parameters=ground)
    points = rdsim.branches(source, {"a": (0.2, 1.5)}, depth=0).points
    (onset,) = (p.parameters["a"] for p in points if p.changes_stability and p.error is not None)
    assert onset == pytest.approx(critical_growth(0.05, 1.5), rel=1e-3)
