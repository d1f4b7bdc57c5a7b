"""Special points that others have published, or that have a formula. All at default settings."""

import math
import re

import numpy as np
import pytest

import rdsim
from steady_models import (
    BRATU,
    CAHN_HILLIARD,
    POLARITY,
    SNAKING,
    SWIFT_HOHENBERG,
    TAXIS,
    TUBE,
    allee_line,
    one_species,
    values,
)
from support import model

LETHAL = {"left": {"value": 0}, "right": {"value": 0}}


def test_bratu_folds_where_it_should():
    result = rdsim.branches(BRATU, {"lam": (0, 4)})
    (fold,) = result.points
    assert (fold.kind, fold.changes_stability) == ("fold", True)
    assert fold.value == pytest.approx(3.513831, abs=1e-5)
    assert result.states[fold.state].measures["u_max"] == pytest.approx(1.18684, abs=1e-3)
    assert all(s.unstable == (s.measures["u_max"] > 1.187) for s in result.states if not s.kind)
    assert result.notes == []


def test_the_tube_has_its_hopf_points():
    result = rdsim.branches(TUBE, {"l": (0.1, 2)})
    assert [p.kind for p in result.points] == ["hopf"] * 3
    assert values(result, "hopf") == pytest.approx([0.513020 * n for n in (1, 2, 3)], abs=1e-5)
    diffusion = np.diag([0.008, 0.004]) * (math.pi / 0.513020) ** 2
    frequency = np.linalg.det([[4.45, 4], [-5.45, -4]] - diffusion) ** 0.5
    assert [p.frequency for p in result.points] == pytest.approx([frequency] * 3, rel=1e-4)


def test_neighbouring_branch_points_are_not_stepped_over():
    result = rdsim.branches(SNAKING, {"lam": (3.17, 3.6)}, depth=0)
    assert values(result, "branch") == pytest.approx([3.196893, 3.197365, 3.208484], abs=1e-5)


def test_crossings_that_cancel_are_both_found():
    """One mode turns unstable just before another turns stable, and a third is so only briefly."""
    rates = {"u": "(a - 0.501)*u", "v": "(0.502 - a)*v", "w": "(1e-5 - (a - 0.8)^2)*w"}
    species = {name: {"reaction": rate, "diffusion": 1} for name, rate in rates.items()}
    scenario = {"species": species, "parameters": {"a": 0}, "domain": {"size": [1]}}
    expected = [0.501, 0.502, 0.8 - 1e-5**0.5, 0.8 + 1e-5**0.5]
    result = rdsim.branches(scenario, {"a": (0, 1)}, depth=0)
    assert values(result, "branch") == pytest.approx(expected, abs=1e-6)


def test_the_base_branch_ends_where_the_predator_does():
    result = rdsim.branches(allee_line(l=4), {"q": (0.3, 1.2)}, depth=0)
    assert result.states[-1].value == pytest.approx(0.62075, abs=1e-6)
    assert "negative" in result.branches[0].ends
    assert values(result, "hopf")[0] == pytest.approx(0.414650130, abs=1e-6)
    for point in (p for p in result.points[:-1] if p.kind == "branch"):
        state = next(
            e for e in rdsim.analyze(rdsim.load("allee", q=point.value)).equilibria if e.state["v"]
        )
        k2 = (np.arange(1, 20) / 4) ** 2
        assert np.abs(state.dispersion.eigenvalues(k2)).min() < 1e-5


def test_the_size_of_the_domain_can_be_varied():
    patch = one_species("u*(1 - u)", ["L"], {"L": 2}, boundary=LETHAL, initial=0.5)
    result = rdsim.branches(patch, {"L": (2, 7)})
    assert values(result, "branch") == pytest.approx([math.pi, 2 * math.pi], rel=1e-5)
    (_, living) = result.branches  # those with a negative population are left out
    assert living.stable_ranges == [pytest.approx((math.pi, 7), rel=1e-5)]
    assert result.fields["size_x"].values == pytest.approx(result.table["L"], rel=1e-3)


def test_a_side_s_value_can_be_varied():
    """The steady states of a bistable species on a long line keep u'²/2 + F(u), and F(2/3) = 0."""
    sides = {"left": {"value": "a"}}
    scenario = one_species("u*(u - 0.4)*(1 - u)", [30], {"a": 0.1}, boundary=sides, initial=0)
    result = rdsim.branches(scenario, {"a": (0.05, 0.8)}, depth=0)
    assert result.points[0].value == pytest.approx(2 / 3, abs=5e-5)


@pytest.mark.parametrize(
    ("growth", "ends", "critical"),
    [
        ("a - (x - 5)^2/4", (0, 2), 0.5),
        pytest.param("where(x < a, 1, -1)", (0.3, 2), math.pi / 4, marks=pytest.mark.slow),
    ],
)
def test_varying_ground_starts_from_the_initial_state(growth, ends, critical):
    scenario = one_species(f"u*({growth} - u)", [10], {"a": 2}, initial=1)
    result = rdsim.branches(scenario, {"a": ends}, depth=0)
    assert result.start == "initial"
    assert values(result, "branch") == pytest.approx([critical], abs=1e-4)


def test_taxis_and_fourth_order_terms():
    k2 = (np.array([2, 3]) / 2) ** 2
    taxis = rdsim.branches(TAXIS, {"chi": (3, 5)}, depth=0)
    assert values(taxis, "branch") == pytest.approx((1 + k2) ** 2 / k2, rel=1e-5)
    k2 = (np.array([4, 3, 5]) / 4) ** 2
    stripes = rdsim.branches(SWIFT_HOHENBERG, {"r": (-0.1, 0.4)}, depth=0)
    assert values(stripes, "branch") == pytest.approx((1 - k2) ** 2, abs=1e-5)


def test_a_total_that_transport_conserves():
    result = rdsim.branches(CAHN_HILLIARD, {"m": (0.5, 0.9)})
    assert values(result, "branch") == pytest.approx([((1 - 0.01 * math.pi**2) / 3) ** 0.5])
    assert result.table["u_mean"] == pytest.approx(result.table["m"], abs=1e-5)
    assert result.branches[1].stable_ranges == [pytest.approx((0.5, *values(result, "fold")))]


def test_a_total_that_the_kinetics_conserve():
    result = rdsim.branches(POLARITY, {"m": (1, 4)})
    totals = np.add(result.table["u_mean"], result.table["v_mean"])
    assert totals == pytest.approx(result.table["m"], rel=1e-5)
    # The one branch joins both branch points, and is not followed again from the second.
    assert [branch.ends for branch in result.branches[1:]] == [["joins"]]
    assert sorted(p.kind for p in result.points) == ["branch", "branch", "fold", "fold"]
    assert result.branches[1].stable_ranges == [pytest.approx(tuple(values(result, "fold")))]


@pytest.mark.slow
def test_a_ring_has_the_branch_of_half_its_length():
    ring = rdsim.branches(allee_line(4.4, **{"domain.boundary": "periodic"}), {"s": (1.5, 6)})
    half = rdsim.branches(allee_line(2.2), {"s": (1.5, 6)})
    assert [p.multiplicity for p in ring.points if p.kind == "branch"] == [2, 2]
    assert sorted(p.value for p in ring.points) == pytest.approx(
        sorted(p.value for p in half.points), rel=1e-5
    )
    assert len(ring.branches) == 2
    assert ring.branches[1].stable_ranges == [pytest.approx(half.branches[1].stable_ranges[0])]


@pytest.mark.slow
def test_an_island_s_critical_radius():
    result = rdsim.branches("critical-island", {"R": (2, 2.6)})
    assert values(result, "branch") == pytest.approx([2.404826], abs=1e-4)
    assert all(state.stable for state in result.branches[1].states[1:])
    assert np.isnan(result.fields["N"].values[-1, 0, 0])


@pytest.mark.slow
def test_a_snake_leaves_the_first_branch():
    result = rdsim.branches(SNAKING, {"lam": (3.2, 3.6)}, depth=2, max_branches=1)
    _, first, snake = result.branches
    assert first.states[1].value > first.states[0].value and not first.states[1].stable
    assert snake.states[0].value == pytest.approx(3.214, abs=5e-4)
    folds = [p for p in result.points if p.branch == 2 and p.kind == "fold"]
    assert len(folds) >= 14 and all(p.error < 1e-4 for p in folds)
    # Each turn adds a peak, between the same two values, and every other rung is stable.
    assert np.ptp([p.value for p in folds[2:10:2]]) < 1e-4
    assert np.ptp([p.value for p in folds[1:9:2]]) < 1e-4
    assert len(snake.stable_ranges) == 7 and snake.ends == ["joins"]


@pytest.mark.slow
def test_stripes_and_spots_leave_the_double_point_of_a_square():
    result = rdsim.branches(rdsim.load("allee", l=0.7), {"s": (1.5, 4)})
    (line,) = rdsim.branches(allee_line(l=0.7), {"s": (1.5, 2)}, depth=0).points
    double = result.points[0]
    assert double.multiplicity == 2 and double.value == pytest.approx(line.value, rel=1e-5)
    middles = [b.states[len(b.states) // 2].fields["u"] for b in result.branches[1:]]
    stripes, spots, _ = middles
    assert min(np.ptp(stripes, axis=axis).max() for axis in (0, 1)) < 1e-6
    assert np.allclose(np.sort(spots.mean(axis=0)), np.sort(spots.mean(axis=1)))
    assert [b.origin == double.state for b in result.branches[1:]] == [True, True, False]
    assert result.branches[3].ends == ["joins"]


def test_a_point_at_zero_is_printed_without_its_round_off():
    u = {"equation": "u_xx + a*u - u^3", "initial": 0, "signed": True}
    source = model(species={"u": u}, size=[2], cells=None, parameters={"a": -0.5})
    assert re.search(r"branch point +0 +\S+ +0 ", str(rdsim.branches(source, {"a": (-0.5, 0.7)})))
