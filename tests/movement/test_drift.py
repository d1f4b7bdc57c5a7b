"""Drift and partition keep their exact equilibria, however steep or stepped the ground is."""

import numpy as np
import pytest
from scipy.special import erfc, expit

from moving import PERIODIC, mover, moving, narrow, run
from support import centres, fitted_order, quiet, values

DRIFT = "laplacian(u) - div(u*grad(q))"
CELLS = 23
X = centres([2], [CELLS])[0]
SHARE = np.clip((X - 0.9) * CELLS / 2 + 0.5, 0, 1)  # of each cell that lies beyond x = 0.9


def settled(species, q, end=40, **rest):
    source = narrow(species, (2,), (CELLS,), end, "rosenbrock", parameters={"q": q}, **rest)
    return run(source)[1][0]


@pytest.mark.parametrize(
    "equation",
    [DRIFT, "ddx(ddx(u) - u*ddx(q))", "div((1 + 9*(x > 1.3))*(grad(u) - u*grad(q)))"],
)
@pytest.mark.parametrize(
    ("q", "shape"),
    [("30*x", np.exp(30 * X)), ("2*(x > 0.9)", 1 + np.expm1(2) * SHARE)],
    ids=["steep", "stepped within a cell"],
)
def test_drift_comes_to_its_exact_rest_on_a_coarse_grid(equation, q, shape):
    last = settled(mover(equation, 1), q)
    np.testing.assert_allclose(last, shape / shape.mean(), rtol=1e-5, atol=1e-12)


@pytest.mark.slow
def test_a_value_on_a_side_sets_the_level_of_that_rest():
    last = settled(mover(DRIFT, 1, {"right": {"value": 3}}), "30*x")
    np.testing.assert_allclose(last, 3 * np.exp(30 * (X - 2)), rtol=1e-5, atol=1e-12)


@pytest.mark.slow
def test_a_species_that_does_not_move_can_be_the_step():
    species = {"u": mover("laplacian(u) - div(u*grad(v))", 1), "v": mover("0", "2*(x > 1)")}
    last = run(narrow(species, (2,), (8,), 40, "rosenbrock"))[1][0]
    np.testing.assert_allclose(last[[0, -1]], 2 * expit([-2, 2]), rtol=1e-6)


@pytest.mark.slow
def test_a_drift_that_depends_on_the_density_has_its_true_jump():
    """At rest, log(u/(1 − u)) − q is the same on both sides."""
    species = mover("laplacian(u) - div(u*(1 - u)*grad(q))", 0.5)
    last = run(narrow(species, (2,), (16,), 40, "rosenbrock", parameters={"q": "2*(x > 1)"}))[1][0]
    np.testing.assert_allclose(last[[0, -1]], expit([-1, 1]), rtol=1e-3)


@pytest.mark.parametrize(
    "equation",
    ["laplacian(u) - div(u*grad(log(K)))", "div(K*grad(u/K))"],
    ids=["drift", "partition"],
)
@pytest.mark.slow
def test_a_steady_flow_across_a_jump_is_exact(equation):
    """u/K falls linearly in the resistance, which is the integral of 1/K."""
    species = mover(equation, 0, {"left": {"value": 1}, "right": {"value": 0}})
    source = narrow(species, (2,), (CELLS,), 40, "rosenbrock", parameters={"K": "1 + 6*(x > 0.9)"})
    exact = np.where(X < 0.9, 1 - X / (0.9 + 1.1 / 7), (2 - X) / (0.9 + 1.1 / 7))
    whole = SHARE % 1 == 0
    np.testing.assert_allclose(run(source)[1][0][whole], exact[whole], rtol=1e-6)


@pytest.mark.slow
def test_a_drift_that_outruns_diffusion_keeps_its_high_order():
    species, errors, counts = (
        mover("1e-5*laplacian(u) - div(u*grad(x))", "exp(-(x - 4)^2)"),
        [],
        [101, 201],
    )
    for n in counts:
        last = run(narrow(species, (14,), (n,), 5, "ssprk", tolerance=1e-6))[1][0]
        errors.append(np.abs(last - np.exp(-((centres([14], [n])[0] - 9) ** 2))).mean())
    assert -fitted_order(counts, errors) > 2.5


def test_three_layers_with_partition_need_no_warning():
    """The values are from SciPy's BDF, with faces on the interfaces."""
    layers = {
        "D": "where(x < 1, 1, where(x < 1.5, 0.1, 0.5))",
        "K": "where(x < 1, 1, where(x < 1.5, 5, 0.5))",
    }
    species = mover("div(D*K*grad(u/K))", 0, {"left": {"value": 1}, "right": {"value": 0}})
    result = quiet(moving(species, (2.7,), end=3, parameters=layers))
    last = result.fields["u"][-1]
    found = [*np.interp([0.5, 1.25, 2], last.x, last), 2.7 * float(last.mean())]
    assert found == pytest.approx([0.80398, 2.34293, 0.10071, 2.11039], rel=1e-3)
    assert not result.summary["warnings"]


def test_a_stepped_attractant_at_the_defaults():
    result = quiet(moving(mover(DRIFT, 1), (100,), end=20, parameters={"q": "2*(x > 50.13)"}))
    last = result.fields["u"][-1]
    exact = 1 + np.sign(last.x - 50.13) * np.tanh(1) * erfc(np.abs(last.x - 50.13) / np.sqrt(80))
    whole = np.abs(last.x - 50.13) > 50 / len(last)
    assert np.abs(last - exact)[whole].max() < 2e-3 and not result.summary["warnings"]


@pytest.mark.slow
def test_a_narrow_attractant_is_resolved_at_the_defaults():
    """The extremes are from SciPy's BDF on a stretched grid."""
    q = "3*exp(-((x - 50)/0.1)^2)"
    last = values(quiet(moving(mover(DRIFT, 1), (100,), end=20, parameters={"q": q})))[0, -1]
    assert last.max() == pytest.approx(17.47, rel=0.02)
    assert last.min() == pytest.approx(0.871, abs=1e-3)


@pytest.mark.slow
def test_a_current_beside_taxis_may_vary_in_time():
    """On a ring, a uniform tide only shifts the whole solution, here by four cells."""

    def last(current):
        species = {
            "u": mover(f"laplacian(u) - ddx({current}*u) - div(u*grad(v))", 1),
            "v": mover(f"laplacian(v) - ddx({current}*v) + u - v", "1 + cos(pi*x/2)/2"),
        }
        return run(narrow(species, (4,), (40,), np.pi / 6, domain=PERIODIC))[1]

    np.testing.assert_allclose(last("1.2*cos(3*t)"), np.roll(last("0"), 4, axis=1), atol=3e-4)


@pytest.mark.parametrize(
    ("equation", "resistance"),
    [("div(K*grad(u))", 11), ("div(K*grad(u)) - ddx(0*u)", 11), ("div(K*grad(u/K))", 0.011)],
)
def test_a_skin_far_thinner_than_a_cell_resists_and_partitions(equation, resistance):
    """K is also written to jump on the far wall itself, where only its inner value counts."""
    species = mover(equation, 0, {"left": {"value": 1}, "right": {"value": 0}})
    skin = {"K": "where(x < 0.009, 0.001, where(x < 2, 1, 7))"}
    last = run(narrow(species, (2,), (CELLS,), 99, "rosenbrock", parameters=skin))[1][0]
    np.testing.assert_allclose(last[1:], (2 - X[1:]) / (resistance * 10.991 / 11), rtol=1e-5)


@pytest.mark.slow
def test_a_step_in_a_plane_is_not_taken_for_a_strong_current():
    """Its speed over one cell would hold an explicit scheme to thousands of steps."""
    disc = {"q": "2*((x - 2)^2 + (y - 1.5)^2 < 1)"}
    _, last, _, steps = run(moving(mover(DRIFT, 1), (4, 3), (45, 33), 30, parameters=disc))
    outside = 12 / (12 + np.pi * np.expm1(2))
    assert (last.min(), last.max()) == pytest.approx((outside, outside * np.exp(2)), rel=1e-4)
    assert steps < 2000
