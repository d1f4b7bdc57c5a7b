"""Cylindrical and spherical symmetry: orders, totals, and the theory that follows them."""

import numpy as np
import pytest
import sympy
from scipy.optimize import brentq
from scipy.special import jn_zeros, jvp, yvp

import rdsim
from moving import X, mover, moving, narrow, run
from rdsim.theory.analysis.modes import RadialModes
from support import centres, fitted_order, population, quiet

POWERS = {"cylindrical": 1, "spherical": 2}
COUNTS = [21, 43, 87]
LETHAL = {"right": {"value": 0}}
# In the geometry's own words, and as the flux and the rest that those stand for.
TERMS = {
    "diffusion": ("laplacian(u)", "-ddx(u)", "0"),
    "varying": ("div((1 + x^2)*grad(u))", "-(1 + x**2)*ddx(u)", "0"),
    "crowding and drift": ("div(u*grad(u) - u*grad(x^2))", "2*x*u - u*ddx(u)", "0"),
    "slopes": ("laplacian(u) - x*ddx(u) + ddx(u)^2/9", "-ddx(u)", "ddx(u)**2/9 - x*ddx(u)"),
    "a current by hand": ("laplacian(u) - ddx(x^m*x*u)/x^m", "x*u - ddx(u)", "0"),
    "all by hand": ("ddx(x^m*ddx(u))/x^m", "-ddx(u)", "0"),
}


def order_of(name, geometry, origin, is_declared=True):
    (equation, *parts), power, x = TERMS[name], POWERS[geometry], X[0]
    exact = 2 + sympy.cos(2 * x)
    names = {"u": exact, "ddx": lambda e: sympy.diff(e, x)}
    flux, rest = (sympy.sympify(part, names) for part in parts)
    forcing = rest - sympy.diff(x**power * flux, x) / x**power
    sides = {"right": {"flux": str(-flux), "transfer": 1, "value": str(exact)}}
    sides |= {"left": {"flux": str(flux)}} if origin else {}
    species = mover(f"{equation} - ({forcing})", str(exact), sides)
    domain = {"origin": origin} | ({"geometry": geometry} if is_declared else {})
    errors = []
    for n in COUNTS:
        source = narrow(
            species, (2,), (n,), 1, "rosenbrock", domain=domain, parameters={"m": power}
        )
        gaps = run(source)[1][0] - 2 - np.cos(2 * (origin + centres([2], [n])[0]))
        errors.append(np.sqrt(np.mean(gaps**2)))
    return -fitted_order(COUNTS, errors)


@pytest.mark.parametrize("name", TERMS)
@pytest.mark.parametrize(("geometry", "origin"), [("spherical", 0), ("cylindrical", 0.5)])
@pytest.mark.slow
def test_second_order(name, geometry, origin):
    assert order_of(name, geometry, origin) > 1.85


@pytest.mark.parametrize("geometry", POWERS)
def test_second_order_when_written_out_with_x(geometry):
    assert order_of("all by hand", geometry, 0, is_declared=False) > 1.85


@pytest.mark.parametrize(
    ("equation", "geometry"),
    [
        ("D*laplacian(u)", "spherical"),
        ("D/x^2*ddx(x^2*ddx(u))", "cartesian"),
        ("D/x*ddx(ddx(x*u))", "cartesian"),
    ],
)
def test_a_sphere_that_is_charged_at_a_constant_rate(equation, geometry):
    """The values are those of the exact series."""
    species = mover(equation, "0.4952*51410", {"right": {"flux": "1.656/(1.1167*96485.33)"}})
    settings = {"parameters": {"D": 1e-14}, "domain": {"geometry": geometry}}
    result = quiet(moving(species, (8.5e-6,), end=3600, **settings))
    last = result.fields["u"].values[-1]
    assert (last[0], 1.5 * last[-1] - 0.5 * last[-2]) == pytest.approx((41067.67, 47599.44), abs=5)
    assert not result.summary["warnings"]
    if geometry == "spherical":
        mean, total = (result.series[f"u_{name}"].values[-1] for name in ("mean", "total"))
        assert mean == pytest.approx(44986.7, abs=0.1)
        assert total == pytest.approx(mean * 4 / 3 * np.pi * 8.5e-6**3, rel=1e-12)
        assert result.summary["pattern"]["mean"] == pytest.approx(mean, rel=1e-6)


def test_a_release_at_the_centre_has_its_true_total():
    source = population("0", "x < 0.05", size=(3,), cells=(21,), domain={"geometry": "spherical"})
    totals = quiet(source).series["u_total"].values
    np.testing.assert_allclose(totals, 4 / 3 * np.pi * 0.05**3, rtol=1e-3)


@pytest.mark.slow
def test_means_and_integrals_weigh_the_shells():
    domain = {"geometry": "cylindrical", "origin": 1}
    source = population("1 - integral(u)", 0, size=(1,), cells=(9,), end=9, domain=domain)
    assert rdsim.analyze(source).equilibria[0].state["u"] == pytest.approx(1 / (3 * np.pi))
    np.testing.assert_allclose(run(source)[1], 1 / (3 * np.pi), rtol=1e-4)
    source = population("mean(u) - u", "x", 0, size=(1,), cells=(99,), end=20, domain=domain)
    np.testing.assert_allclose(run(source)[1], 14 / 9, rtol=1e-4)


@pytest.mark.parametrize(("geometry", "radius"), [("cylindrical", 2.404826), ("spherical", np.pi)])
def test_the_critical_radius_in_theory(geometry, radius):
    domain = {"geometry": geometry}
    source = population("u*(1 - u)", 0.1, boundary=LETHAL, size=(5,), domain=domain)
    (entry,) = rdsim.analyze(source).persistence
    assert entry.critical_size["x"] == pytest.approx(radius)
    assert entry.growth == pytest.approx(1 - (radius / 5) ** 2)


def modes(geometry, origin=0):
    source = population("0", 1, size=(2,), domain={"geometry": geometry, "origin": origin})
    return RadialModes(rdsim.load(source).domain)


def test_modes_are_those_of_bessel_functions():
    disc, ball, ring = modes("cylindrical"), modes("spherical"), modes("cylindrical", 1)
    np.testing.assert_allclose([disc.wavenumber(n) for n in (1, 2, 3)], jn_zeros(1, 3) / 2)
    assert ball.wavenumber(1) == pytest.approx(4.493409458 / 2)
    first = brentq(lambda k: jvp(0, k) * yvp(0, 3 * k) - jvp(0, 3 * k) * yvp(0, k), 1, 2)
    assert ring.around(0.0) == pytest.approx([first**2])
    assert [disc.count(0, k**2, False) for k in (1.9, 1.92, 5.1)] == [0, 1, 3]
    assert ball.shortest_length(2) == pytest.approx(4.493409458 / 2)


@pytest.mark.slow
def test_threshold_finds_the_critical_radius_of_a_release():
    """In a plane it is 3.373."""
    settings = {"parameters": {"a": 3}, "domain": {"geometry": "cylindrical"}}
    source = population("u*(1 - u)*(u - 0.25)", "x < a", size=(30,), end=60, **settings)
    assert rdsim.threshold(source, {"a": (2, 5)}).threshold == pytest.approx(3.373, abs=0.01)


@pytest.mark.slow
def test_branches_leave_the_uniform_state_at_the_modes_of_a_ball():
    species = {"u": mover("laplacian(u) + r*u - u^3", 0, signed=True)}
    settings = {"parameters": {"r": 1}, "domain": {"geometry": "spherical"}}
    result = rdsim.branches(moving(species, (1,), **settings), {"r": (1, 30)})
    found = [point.value for point in result.points]
    assert found[0] == pytest.approx(4.493409458**2, rel=1e-3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"domain.size": [1, 1]}, "domain.size: .* no other axis"),
        ({"domain.origin": -1}, "domain.origin: .* negative"),
        ({"domain.boundary": "periodic"}, "domain.boundary: .* periodic"),
        ({"domain.mask": "x > 0.5"}, "domain.mask: .* domain.origin"),
        ({"species.u.boundary.left": {"value": 0}}, "boundary.left: .* centre"),
    ],
)
def test_what_a_radius_cannot_have_is_refused(changes, message):
    with pytest.raises(rdsim.InputError, match=message):
        rdsim.load(population("0", 1, size=(1,), domain={"geometry": "spherical"}), **changes)
