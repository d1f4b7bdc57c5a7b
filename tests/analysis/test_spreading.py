"""Invasions with currents, kernels and delays, and within the sides of a box."""

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import brentq, minimize_scalar
from scipy.special import lambertw

import rdsim
from analysis.printed_models import keller_segel, model, river
from rdsim.theory.fronts import travelling_front

LETHAL = {"value": 0}


def invasion(equation, **tables):
    return rdsim.analyze(model({"u": equation}, **tables)).invasions[0]


def least_speed(growth):
    return minimize_scalar(lambda s: growth(s) / s, bounds=(0.01, 5), options={"xatol": 1e-9}).fun


def test_a_current_adds_to_the_speed_downstream_and_takes_from_it_upstream():
    theory = rdsim.analyze(model({"u": "laplacian(u) - 3*ddx(u) + 4*ddy(u) + u*(1 - u)"}))
    (found,) = theory.invasions
    assert (found.speed, found.upstream_speed, *found.direction) == approx((7, -3, 0.6, -0.8))
    assert theory.equilibria[0].spreading_speed("u", [-2, 0]) == approx(-1)
    assert "washes a release away" in repr(theory)
    with pytest.raises(rdsim.InputError, match="direction"):
        theory.equilibria[0].spreading_speed("u", [0, 0])


@pytest.mark.parametrize(
    ("kernel", "size", "moment"),
    [
        ("exp(-r^2/2)", [9], lambda s: np.exp(s**2 / 2)),
        ("exp(-r^2/2)", [9, 9], lambda s: np.exp(s**2 / 2)),
        ("r < 1", [9], lambda s: np.sinh(s) / s),
        ("exp(-6*r)", [9], lambda s: 1 / (1 - s**2 / 36)),
    ],
)
def test_dispersal_by_a_kernel(kernel, size, moment):
    found = invasion("near(u) - u + u*(1 - u)", kernels={"near": kernel}, domain={"size": size})
    assert (found.growth, found.speed) == approx((1, least_speed(moment)))


def test_a_maturation_delay_slows_the_front():
    def growth(s):
        return (s**2 - 1 + lambertw(3 * np.exp(1 - s**2))).real

    found = invasion("laplacian(u) - u + 3*delay(u, 1)*exp(-delay(u, 1))")
    assert (found.growth, found.speed) == approx((growth(0), least_speed(growth)))


def test_a_front_that_leaves_stripes_behind():
    found = invasion("-0.9*u - 2*laplacian(u) - laplacian(laplacian(u)) - u^3", signed=True)
    root = np.sqrt(1 + 6 * 0.1)
    assert (found.growth, found.speed) == approx(
        (0.1, 4 / 27**0.5 * (2 + root) * (root - 1) ** 0.5)
    )


def test_taxis_does_not_move_a_rare_population():
    assert rdsim.analyze(keller_segel()).invasions[0].speed == approx(2)


@pytest.mark.parametrize(
    ("equation", "kernel", "reason"),
    [
        ("laplacian(u^2)", "r < 1", "diffusion vanishes"),
        ("div(u*grad(u)) - ddx(u)", "r < 1", "diffusion vanishes"),
        ("near(u) - u", "1/(1 + r^2)^2", "accelerates"),
        ("laplacian(u) + mean(u) - u", "r < 1", "everywhere at once"),
    ],
)
def test_no_linear_speed(equation, kernel, reason):
    found = invasion(f"{equation} + u*(1 - u)", kernels={"near": kernel})
    assert found.growth == approx(1) and found.speed is None and reason in found.note


def test_fronts_by_shooting_honour_crowding_and_currents():
    def front(equation, direction=None):
        return travelling_front(rdsim.load(model({"u": equation})), 0, 1, direction)

    assert front("div(u*grad(u)) + u*(1 - u)").speed == approx(0.5**0.5, rel=2e-4)
    bistable = "laplacian(u) - ddx(u) + u*(1 - u)*(u - 0.25)"
    assert front(bistable, [-1]).speed == approx(0.5**1.5 - 1, abs=1e-4)
    assert front(bistable) is None
    assert front("laplacian(u) + u*(1 - delay(u, 1))") is None
    assert front("laplacian(u) - ddx(u^2) + u*(1 - u)", [1]) is None


@pytest.mark.parametrize(
    ("c", "sides", "length"),
    [
        (1, (LETHAL, LETHAL), 3.627599),
        (1.5, (LETHAL, LETHAL), 4.749642),
        (1, (), 1.209200),
        (1.5, (), 2.564299),
        (-1.5, ({"outflow": True}, {"flux": 0}), 2.564299),
        (0, (LETHAL, LETHAL), np.pi),
    ],
)
def test_critical_lengths_of_a_river(c, sides, length):
    (found,) = rdsim.analyze(river(c, *sides, size=[length])).to_dict()["persistence"]
    assert found["critical_size"] == {"x": approx(length, abs=6e-7)}
    assert found["growth"] == approx(0, abs=1e-6)


def test_no_river_is_long_enough_against_a_fast_current():
    (found,) = rdsim.analyze(river(30, LETHAL, LETHAL, size=[100])).persistence
    assert found.growth == approx(1 - 225 - (np.pi / 100) ** 2, abs=1e-6)
    assert found.critical_size == {"x": np.inf}


def test_banks_and_a_delay_add_to_the_loss():
    growth = "3*delay(u, 1)*exp(-u) - u"
    source = river(1, LETHAL, LETHAL, (5, 4), growth, top={"transfer": 2, "value": 0})
    across = brentq(lambda k: k * np.tan(4 * k) - 2, 0, np.pi / 8 - 1e-9)
    a = -1 - 1 / 4 - (np.pi / 5) ** 2 - across**2
    (found,) = rdsim.analyze(source).persistence
    assert found.growth == approx((a + lambertw(3 * np.exp(-a))).real)


@pytest.mark.parametrize("crawling", [0, 0.3])
def test_stages_that_drift_and_settle(crawling):
    equations = {
        "d": "laplacian(d) - ddx(d) - 2*d + b",
        "b": f"{crawling}*(laplacian(b) - ddx(b)) + 0.5*b*(1 - b) + 2*d - b",
    }
    ends = {"boundary": {"left": LETHAL, "right": LETHAL}}
    source = model(equations, species={"d": ends, "b": ends}, domain={"size": [5]})
    loss = (1 / 4 + (np.pi / 5) ** 2) * np.diag([1, crawling])
    exact = np.linalg.eigvals(np.array([[-2, 1], [2, -0.5]]) - loss).max()
    assert [found.growth for found in rdsim.analyze(source).persistence] == approx([exact] * 2)


def test_what_the_theory_of_a_box_does_not_cover_is_said():
    theory = rdsim.analyze(river(1, {"value": 0.5}))
    assert not theory.persistence and any("lets it in" in note for note in theory.notes)
