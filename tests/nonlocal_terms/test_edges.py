"""What becomes of a kernel's weight at an edge, against integrals that are known exactly."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import erf
from scipy.stats import ncx2

import rdsim
from moving import mover, moving, narrow, run
from rdsim.discretisation.terms.nonlocal_terms import weighted_mean
from rdsim.model.scenario.kernel_edges import kernel_users
from rdsim.simulation.problem import Problem
from rdsim_kernels.numpy_device import NumpyDevice
from support import centres, fitted_order, quiet

LETHAL = {"value": 0}
GAUSSIAN = "exp(-r^2/2)"


def jumping(kernel, size, cells, boundary=None, initial=1, **rest):
    species = mover("jump(u) - u", initial, boundary)
    return narrow(species, size, cells, **rest) | {"kernels": {"jump": kernel}}


def mean_of(field, source):
    scenario = rdsim.load(source)
    sampler, (use,) = Problem(scenario).sampler(scenario.domain.cells), kernel_users(scenario)
    return weighted_mean(sampler, use, NumpyDevice())(np.broadcast_to(field, sampler.shape))


def within(x, low, high):
    """The part of a unit Gaussian about x that lies between two points."""
    return (erf((high - x) / np.sqrt(2)) - erf((low - x) / np.sqrt(2))) / 2


def test_a_neural_field_on_an_interval():
    source = moving(mover("-u + 2*w(min(u, 1))", "abs(x - 10) < 1"), (20,), end=200)
    result = quiet(source | {"kernels": {"w": {"weight": "exp(-r)", "edge": "absorb"}}})
    last = result.fields["u"][-1]
    np.testing.assert_allclose(last, 2 - np.exp(-last.x) - np.exp(last.x - 20), atol=2e-3)
    assert "the kernel w absorbs at every edge" in result.summary["boundaries"]
    assert not result.summary["warnings"]


@pytest.mark.parametrize(
    ("sides", "span", "words"),
    [
        ({}, (-99, 99), "reflects at every edge"),
        ({"left": LETHAL}, (0, 6), "absorbs at the left and reflects elsewhere"),
        ({"right": LETHAL}, (-3, 3), "absorbs at the right and reflects elsewhere"),
        ({"left": LETHAL, "right": LETHAL}, (0, 3), "absorbs at every edge"),
    ],
)
def test_a_kernel_absorbs_where_the_species_is_held_at_zero(sides, span, words):
    source = jumping(GAUSSIAN, (3,), (101,), sides)
    np.testing.assert_allclose(mean_of(1, source), within(centres([3], [101])[0], *span), atol=2e-5)
    assert words in quiet(source).summary["boundaries"]


def test_each_axis_has_its_own_rule():
    sides = {"left": LETHAL, "right": LETHAL, "top": LETHAL}
    x, y = centres((4, 3), (45, 31))
    found = mean_of(1, jumping(GAUSSIAN, (4, 3), (45, 31), sides))
    np.testing.assert_allclose(found, within(x, 0, 4) * within(y, -3, 3), atol=3e-4)


@pytest.mark.parametrize("width", [0.3, 50])
@pytest.mark.slow
def test_a_fat_or_wide_tail_does_not_come_back(width):
    kernel, x = {"weight": f"1/(1 + (r/{width})^2)", "edge": "absorb"}, centres([3], [301])[0]
    exact = (np.arctan(x / width) + np.arctan((3 - x) / width)) / np.pi
    np.testing.assert_allclose(mean_of(1, jumping(kernel, (3,), (301,))), exact, rtol=1e-4)


def test_a_lethal_shore_absorbs_and_the_walls_behind_it_do_not_reflect():
    domain, (x, y) = {"mask": "(x - 2.1)^2 + (y - 2.1)^2 < 4"}, centres((4.2, 4.2), (61, 59))
    found = mean_of(1, jumping(GAUSSIAN, (4.2, 4.2), (61, 59), {"shore": LETHAL}, domain=domain))
    squared = (x - 2.1) ** 2 + (y - 2.1) ** 2
    assert np.abs(found - ncx2.cdf(4, 2, squared))[squared < 4].max() < 5e-4


@pytest.mark.parametrize(("geometry", "dimension"), [("cylindrical", 2), ("spherical", 3)])
@pytest.mark.parametrize("inner", [0, 1])
def test_a_kernel_along_a_radius_is_of_second_order(geometry, dimension, inner):
    errors, counts, domain = [], [11, 23, 47], {"geometry": geometry, "origin": inner}
    for n in counts:
        source = jumping({"weight": GAUSSIAN, "edge": "absorb"}, (2,), (n,), domain=domain)
        squared = (inner + centres([2], [n])[0]) ** 2
        exact = np.diff(ncx2.cdf([[inner**2], [(inner + 2) ** 2]], dimension, squared), axis=0)
        errors.append(np.abs(mean_of(1, source) - exact).max())
    assert -fitted_order(counts, errors) > 1.8 and errors[-1] < 2e-4


def test_a_reflecting_ball_keeps_its_total_and_its_empty_ground():
    domain = {"geometry": "spherical", "origin": 0.5}
    source = jumping("r < 0.2", (4,), (41,), initial="x < 1", domain=domain)
    first, last, weights, _ = run(source)
    assert (weights * last).sum() == pytest.approx((weights * first).sum(), rel=1e-12)
    once = mean_of(first[0], source)
    assert once.min() == 0 and once[6] > 0 and not once[9:].any()
    np.testing.assert_allclose(mean_of(1, source), 1, rtol=1e-12)


def test_jumps_lose_what_lands_outside():
    """At first the total falls by the integral of the weight beyond both ends."""
    source = jumping(GAUSSIAN, (3,), (101,), {"left": LETHAL, "right": LETHAL}, end=1e-3)
    lost = quad(lambda x: 1 - within(x, 0, 3), 0, 3)[0]
    assert (1 - run(source)[1].mean()) * 3 / 1e-3 == pytest.approx(lost, rel=2e-3)


def test_the_edge_can_be_set_on_a_kernel_that_is_a_formula():
    scenario = rdsim.load(jumping(GAUSSIAN, (3,), (9,)), **{"kernels.jump.edge": "absorb"})
    assert scenario.table["kernels"]["jump"] == {"weight": GAUSSIAN, "edge": "absorb"}
    assert "loses weight" in scenario.kind.why_no_spectral


@pytest.mark.parametrize(
    ("kernel", "condition"),
    [
        (GAUSSIAN, {"value": 1}),
        (GAUSSIAN, {"transfer": 1}),
        ({"weight": GAUSSIAN, "edge": "reflect"}, LETHAL),
    ],
)
def test_a_condition_that_a_kernel_cannot_honour_is_refused(kernel, condition):
    with pytest.raises(rdsim.InputError, match=r"boundary\.left: u moves by a kernel alone"):
        quiet(jumping(kernel, (3,), (9,), {"left": condition}))


def test_a_condition_on_a_species_that_does_not_move_is_not_passed_over():
    def source(condition):
        return narrow(mover("-u", 1, {"left": condition}), (3,), (9,))

    assert "boundary.left has no effect" in quiet(source(LETHAL)).summary["warnings"][0]
    with pytest.raises(rdsim.InputError, match="no diffusion or current"):
        quiet(source({"flux": "-u"}))


@pytest.mark.parametrize(
    ("size", "cells"), [((9000,), (4501,)), ((4000, 3000), (201, 151))], ids=["line", "plane"]
)
def test_a_fat_tail_is_kept_far_below_round_off(size, cells):
    """Its faintest jumps are those that lead a front which speeds up for ever."""
    field = np.zeros(cells[::-1])
    field.flat[0] = 1 / np.prod(np.divide(size, cells))
    found = mean_of(field, jumping({"weight": "exp(-sqrt(r))", "edge": "absorb"}, size, cells))
    distance = np.sqrt(sum((x - x.flat[0]) ** 2 for x in centres(size, cells)))
    exact = np.exp(-np.sqrt(distance)) / (4 if len(size) == 1 else 24 * np.pi)
    assert exact.min() < 1e-30
    np.testing.assert_allclose(found[distance > 500], exact[distance > 500], rtol=0.02)
