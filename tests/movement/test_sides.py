"""A side's condition holds for the whole flux, whatever multiplies it or whatever it depends on."""

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import i0, i1

import rdsim
from moving import manufactured, mover, moving, narrow, observed_order, run
from support import centres, fitted_order, quiet, values

LINE = [(21,), (43,), (87,)]
EXACT = {"u": "2 + sin(2*x)"}
# An equation, and its whole flux along x.
FACTORS = {
    "a section": ("ddx(ddx(u) - 3*u)/(1 + x**2)", "(3*u - ddx(u))/(1 + x**2)"),
    "a shared factor": ("(laplacian(u) - 3*ddx(u))*(2 - x/2)", "(3*u - ddx(u))*(2 - x/2)"),
    "two factors": ("laplacian(u) - ddx((2 + x)*u)/(1 + x)", "(2 + x)*u/(1 + x) - ddx(u)"),
    "a capacity": (
        "ddx(u*ddx(u) - u**2/4)/((1 + u)*(1 + x))",
        "(u**2/4 - u*ddx(u))/((1 + u)*(1 + x))",
    ),
}


@pytest.mark.parametrize("name", FACTORS)
@pytest.mark.slow
def test_second_order_where_a_divergence_has_a_factor(name):
    equation, flux = FACTORS[name]
    sides = {"u": {"left": (flux, 0), "right": (flux, 2)}}
    species = manufactured({"u": equation}, EXACT, 1, sides)
    assert observed_order(species, (2,), LINE, 1, np.inf, scheme="rosenbrock")[0] > 1.85


def test_an_estuary_holds_no_more_than_its_river_brings():
    """The values are from SciPy's solve_bvp."""
    sides = {"left": {"flux": "180/4000"}, "right": {"outflow": True}}
    species = mover("ddx(2e5*ddx(u) - 180*u)/A - 10/(365*24*3600)*u", 0, sides)
    section = {"A": "4000 + 72000*x^5/(x^5 + 50000^5)"}
    result = quiet(moving(species, (1e5,), end=6e7, parameters=section))
    last = values(result)[0, -1]
    ends = 1.5 * last[0] - 0.5 * last[1], np.median(last), 1.5 * last[-1] - 0.5 * last[-2]
    assert ends == pytest.approx((0.99229, 0.33574, 0.0022585), rel=5e-3)
    assert not result.summary["warnings"]


def test_closed_walls_keep_the_total_over_a_varying_section():
    species = mover("ddx(ddx(u)/9 - u)/(1 + 4*(x > 0.7))", "1 + x")
    first, last, *_ = run(narrow(species, (2,), (20,)))
    section = 1 + 4 * (centres([2], [20])[0] > 0.7)
    assert np.abs(last - first).max() > 0.1
    assert (section * last).sum() == pytest.approx((section * first).sum(), rel=1e-12)


def test_a_plate_between_two_radiating_walls():
    """The values are from SciPy's BDF."""
    sides = {
        side: {"flux": f"5.67e-8*({outside}^4 - u^4)/3e6"}
        for side, outside in (("left", 300), ("right", 310))
    }
    result = quiet(moving(mover("20/3e6*laplacian(u)", 300, sides), (1,), end=1e5))
    last = values(result)[0, -1]
    ends = 1.5 * last[0] - 0.5 * last[1], 1.5 * last[-1] - 0.5 * last[-2]
    assert ends == pytest.approx((301.1675, 302.5591), abs=2e-3)


@pytest.mark.parametrize(("most", "half"), [(3, 1), (1e3, 1e-3), (0.5, 1e-6)])
@pytest.mark.parametrize("scheme", ["rock4", "rosenbrock"])
@pytest.mark.slow
def test_an_uptake_that_saturates_is_right_on_a_coarse_grid(most, half, scheme):
    sides = {"left": {"value": 1}, "right": {"flux": "-V*u/(K + u)"}}
    source = narrow(
        mover("laplacian(u)", 1, sides), (1,), (9,), 9, scheme, parameters={"V": most, "K": half}
    )
    wall = brentq(lambda w: 1 - w - most * w / (half + w), 0, 1, xtol=1e-15)
    exact = 1 - (1 - wall) * centres([1], [9])[0]
    np.testing.assert_allclose(run(source)[1][0], exact, atol=1e-4)


def test_an_uptake_by_a_root_empties_the_side_without_chatter():
    source = narrow(mover("laplacian(u)", 1, {"left": {"flux": "-300*sqrt(u)"}}), (1,), (41,))
    _, last, _, steps = run(source)
    lethal = 4 / np.pi * np.exp(-(np.pi**2) / 4) * np.sin(np.pi / 2 * centres([1], [41])[0])
    assert steps < 500 and np.abs(last - lethal).max() < 2e-4


@pytest.mark.parametrize("edge", ["right", "shore"])
@pytest.mark.slow
def test_an_exchange_at_a_wall_conserves_the_sum_and_reaches_its_balance(edge):
    species = {
        "u": mover("laplacian(u)", 2, {edge: {"flux": "50*(v - u^2)"}}),
        "v": mover("3*laplacian(v)", 0, {edge: {"flux": "50*(u^2 - v)"}}),
    }
    domain = {"mask": "(x - 0.5)^2 + (y - 0.4)^2 < 0.13"} if edge == "shore" else {}
    first, last, weights, _ = run(narrow(species, (1, 0.8), (13, 11), 9, domain=domain))
    assert np.nansum(weights * last) == pytest.approx(np.nansum(weights * first), rel=1e-11)
    assert np.nanmax(np.abs(last - 1)) < 1e-3


@pytest.mark.slow
def test_emigration_from_an_island_that_grows_with_the_density_is_of_second_order():
    """Δu = 4u − 4 in a disc of radius 1 has the solution 1 − a I₀(2r)."""
    a = brentq(lambda a: 2 * a * i1(2) - 3 * (1 - a * i0(2)) ** 2, 0, 1 / i0(2))
    species = mover("laplacian(u) + 4 - 4*u", 1, {"shore": {"flux": "-3*u^2"}})
    errors, counts = [], [15, 31, 63]
    for n in counts:
        domain = {"mask": "(x - 1.1)^2 + (y - 1.07)^2 < 1"}
        last = run(narrow(species, (2.2, 2.2), (n, n), 3, domain=domain))[1][0]
        x, y = centres((2.2, 2.2), (n, n))
        radius = np.hypot(x - 1.1, y - 1.07)
        errors.append(np.sqrt(np.mean((last - 1 + a * i0(2 * radius))[radius < 1] ** 2)))
    assert -fitted_order(counts, errors) > 1.75 and errors[-1] < 5e-4


def test_a_transfer_may_depend_on_the_species_and_the_time():
    left, right = {"transfer": "(1 + t)*u", "value": 3}, {"flux": "(1 + t)*u*(3 - u)"}
    last = run(narrow(mover("laplacian(u)", 1, {"left": left, "right": right}), (1,), (9,)))[1][0]
    assert last.min() > 2.5
    np.testing.assert_allclose(last, last[::-1], rtol=1e-12)


def test_persistence_counts_the_emigration_of_the_rare():
    def growth(condition):
        species = mover("laplacian(u) + u*(1 - u)", 0.1, {"right": condition})
        return rdsim.analyze(moving(species, (2,))).persistence[0].growth

    k = brentq(lambda k: k * np.tan(2 * k) - 3, 0, np.pi / 4 - 1e-9)
    assert growth({"flux": "-3*u/(1 + u)"}) == pytest.approx(1 - k**2)


def test_a_value_that_depends_on_the_species_is_refused_with_the_way_to_write_it():
    with pytest.raises(rdsim.InputError, match=r"boundary.left.value: .* add a transfer"):
        rdsim.load(moving(mover("laplacian(u)", 1, {"left": {"value": "u/2"}}), (1,)))


def test_a_third_derivative_between_closed_walls_is_refused():
    with pytest.raises(rdsim.InputError, match=r"domain.boundary: .* third.*periodic"):
        quiet(moving(mover("-ddx(ddx(ddx(u)))", "exp(-(x - 5)^2)", signed=True), (10,)))
