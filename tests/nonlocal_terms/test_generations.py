"""Integrodifference models: kernels in events, and the speeds at which they spread."""

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import rdsim
from support import quiet, values

GAUSSIAN, LAPLACE = "exp(-r^2/2)", "exp(-r)"
BEVERTON_HOLT = "jump(3*u/(1 + 2*u))"


def generations(change, kernel=GAUSSIAN, size=(200,), end=40, every=1, **own):
    return {
        "species": {"u": {"reaction": "0", "initial": "x < 2"} | own},
        "kernels": {"jump": kernel},
        "events": [{"every": every, "set": {"u": change}}],
        "domain": {"size": size},
        "time": {"end": end},
    }


def only_invasion(source):
    (invasion,) = rdsim.analyze(source).invasions
    return invasion


@pytest.mark.parametrize("size", [(200,), (200, 50)])
def test_the_speed_with_a_gaussian_kernel(size):
    invasion = only_invasion(generations(BEVERTON_HOLT, size=size, every=2))
    assert invasion.growth == pytest.approx(np.log(3) / 2)
    assert invasion.speed == pytest.approx(np.sqrt(2 * np.log(3)) / 2)


def test_the_speed_counts_those_who_stay_and_the_time_between_events():
    source = generations("0.4*u + jump(3*u*exp(-u))", LAPLACE, reaction="-0.2*u", diffusion=0.5)
    exact = minimize_scalar(
        lambda s: (np.log(0.4 + 3 / (1 - s * s)) - 0.2 + 0.5 * s * s) / s, bounds=(0.01, 0.99)
    )
    assert only_invasion(source).speed == pytest.approx(exact.fun, rel=1e-7)


def test_a_current_between_events_adds_its_own_speed():
    source = generations(BEVERTON_HOLT)
    source["species"]["u"] = {"equation": "-0.5*ddx(u)", "initial": "x < 2"}
    invasion, still = only_invasion(source), np.sqrt(2 * np.log(3))
    assert (invasion.speed, invasion.upstream_speed) == pytest.approx((still + 0.5, still - 0.5))


def test_an_invader_meets_the_resident_that_whole_generations_leave():
    source = generations("jump(3*u/(1 + u + v/2))")
    source["species"]["v"] = {"reaction": "0", "initial": 5}
    source["events"].append({"at": 0.5, "every": 1, "set": {"v": "2*v/(1 + v + u)"}})
    found = {
        (i.invader, round(sum(i.resident.values()), 6)): i for i in rdsim.analyze(source).invasions
    }
    assert found.keys() == {("u", 0), ("v", 0), ("u", 1), ("v", 2)}
    assert found["u", 1].speed == pytest.approx(np.sqrt(2 * np.log(2)))
    assert found["v", 2].growth == pytest.approx(np.log(2 / 3))


def test_no_speed_with_a_fat_tail_or_a_strong_allee_effect():
    fat = only_invasion(generations(BEVERTON_HOLT, "1/(1 + r^2)"))
    assert fat.speed is None and "accelerates" in fat.note
    allee = only_invasion("allee-integrodifference")
    assert allee.speed is None and allee.growth == pytest.approx(np.log(0.4))


def test_events_of_two_periods_are_named_as_the_obstacle():
    source = generations(BEVERTON_HOLT)
    source["events"].append({"every": 3, "set": {"u": "u/2"}})
    theory = rdsim.analyze(source)
    assert not theory.invasions and any("one period" in note for note in theory.notes)


def test_linear_generations_are_exact_at_the_defaults():
    result = quiet(generations("jump(1.5*u)", size=(60,), end=9, initial="exp(-(x - 30)^2/2)"))
    last = result.fields["u"][-1]
    exact = 1.5**9 * np.exp(-((last.x - 30) ** 2) / 20) / np.sqrt(10)
    assert np.abs(last - exact).max() < 1e-3 * exact.max() and not result.summary["warnings"]


def test_without_a_domain_the_generations_are_the_plain_map():
    source = generations("jump(2*u)", end=3, initial=0.1)
    del source["domain"]
    assert quiet(source).fields["u"][-1] == pytest.approx(0.8)


def test_a_pulled_front_runs_at_the_linear_speed():
    result = quiet(generations(BEVERTON_HOLT, end=100))
    assert result.summary["pattern"]["front_speed"] == pytest.approx(1.4823, rel=0.01)
    assert result.summary["verdict"]["outcome"] == "pulled" and values(result).min() >= 0


@pytest.mark.slow
def test_a_threshold_pushes_a_front_at_its_exact_speed():
    """Each generation the front moves to where the kernel's tail, exp(−c)/2, is the threshold."""
    result = quiet(generations("jump(u > 0.2)", LAPLACE, size=(60,)))
    assert result.summary["pattern"]["front_speed"] == pytest.approx(np.log(2.5), rel=3e-3)


@pytest.mark.slow
def test_the_critical_patch_of_the_laplace_kernel():
    """With the growth factor R it is 2 arctan(1/√(R − 1))/√(R − 1), which is π/2 for R = 2."""
    lethal = {"left": {"value": 0}, "right": {"value": 0}}
    source = generations("jump(2*u/(1 + u))", LAPLACE, ("L",), initial=0.5, boundary=lethal)
    found = rdsim.threshold(source | {"parameters": {"L": 2}}, {"L": (1, 3)})
    assert found.threshold == pytest.approx(np.pi / 2, rel=3e-3)
