"""Manufactured solutions show each kind of term's order, on odd grids that are not square."""

import numpy as np
import pytest

from moving import NORMALS, PERIODIC, manufactured, mover, narrow, observed_order
from support import fitted_order, quiet, values

SIZE, GRIDS = (2, 1.5), [(21, 13), (41, 27), (83, 53)]
WAVES = {"u": "2 + sin(pi*x)*cos(4*pi*y/3)", "v": "2 + cos(pi*x + 1) + sin(4*pi*y/3)/2"}
COSINES = {"u": "2 + cos(pi*x/2)*cos(2*pi*y/3)", "v": "2 + cos(pi*x) + cos(2*pi*y/3)/2"}
SKEW = {"u": "2 + sin(x + y/2)", "v": "2 + cos(x*y) + x/2"}
DIFFUSING = "laplacian(v)/4 - v"
EVEN = {
    "crowding": {"u": "div(u*grad(u))/4"},
    "porous": {"u": "laplacian(u**3)/20"},
    "taxis": {"u": "laplacian(u)/4 - div(u/(1 + u**2)*grad(v))", "v": DIFFUSING},
    "cross-diffusion": {"u": "laplacian((1 + v)*u)/9", "v": DIFFUSING},
    "steep slopes": {"u": "div((1 + ddx(u)**2 + ddy(u)**2)*grad(u))/30"},
    "no divergence": {"u": "u*laplacian(u)/4 + ddx(u)**2"},
    "fourth order": {"u": "laplacian(u**2/9 - laplacian(u)/200)"},
}
ODD = {
    "current": {"u": "-ddx(u) + ddy(u)/2 - u"},
    "burgers": {"u": "-ddx(u**2)/4 - u"},
    "slope as a factor": {"u": "-u*ddx(u)/2 + ddy(u) - u"},
    "mixed": {"u": "(laplacian(u) + ddx(ddy(u)))/4"},
    "third order": {"u": "ddx(ddx(ddx(u)))/200 - u"},
}


def solutions(equations, table):
    return {name: table[name] for name in equations}


@pytest.mark.parametrize("name", EVEN)
def test_second_order_between_closed_walls(name):
    species = manufactured(EVEN[name], solutions(EVEN[name], COSINES), 2)
    assert observed_order(species, SIZE, GRIDS, 0.05, np.inf, scheme="rkc")[0] > 1.85


@pytest.mark.parametrize("name", ODD)
def test_odd_derivatives_on_a_torus(name):
    species = manufactured(ODD[name], solutions(ODD[name], WAVES), 2)
    order, _ = observed_order(species, SIZE, GRIDS, 0.1, np.inf, domain=PERIODIC)
    assert order > (2.8 if name == "current" else 1.85)


RIVER = "laplacian(u)/4 - ddx((1 + x*y/3)*u) + ddy(u)/2"
RIVER_FLUXES = ("(1 + x*y/3)*u - ddx(u)/4", "-u/2 - ddy(u)/4")
SIDED = {
    "current": ({"u": RIVER}, RIVER_FLUXES),
    "crowding": ({"u": "div((1 + x)*u*grad(u))/9"}, ("-(1 + x)*u*ddx(u)/9", "-(1 + x)*u*ddy(u)/9")),
    "taxis": (
        {"u": "laplacian(u)/4 - div(u*grad(v))", "v": DIFFUSING},
        ("u*ddx(v) - ddx(u)/4", "u*ddy(v) - ddy(u)/4"),
    ),
    "no divergence": (
        {"u": "(1 + x)*laplacian(u)/4 - y*ddx(u)"},
        ("-(1 + x)*ddx(u)/4", "-(1 + x)*ddy(u)/4"),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SIDED)
def test_second_order_with_every_kind_of_side(name):
    equations, (along_x, along_y) = SIDED[name]
    sides = {
        "u": {"left": (along_x, 2), "right": "value", "bottom": (along_y, 0), "top": (along_y, 1)},
        "v": {"left": "value", "right": ("-ddx(v)/4", 3), "bottom": "value", "top": "value"},
    }
    species = manufactured(equations, solutions(equations, SKEW), 2, sides)
    assert observed_order(species, SIZE, [(83, 53), (165, 107)], 0.05)[0] > 1.85


@pytest.mark.parametrize("inlet", ["value", ("(1 + x)*u", 0)])
def test_second_order_in_a_river_without_diffusion(inlet):
    sides = {"u": {"left": inlet, "right": "outflow"}}
    species = manufactured({"u": "-ddx((1 + x)*u)"}, {"u": "2 + sin(2*x)"}, 1, sides)
    assert observed_order(species, (2,), [(41,), (83,), (165,)], 2, np.inf)[0] > 1.85


@pytest.mark.slow
def test_fourth_order_term_with_values():
    exact = {"u": "1 + sin(pi*x/2)*sin(2*pi*y/3)"}
    sides = {"u": dict.fromkeys(NORMALS, "value")}
    species = manufactured({"u": "-laplacian(laplacian(u))/200 - laplacian(u)/50"}, exact, 2, sides)
    assert observed_order(species, SIZE, GRIDS, 0.2, np.inf, scheme="rkc")[0] > 1.85


DISC = {"mask": "(x - 1)^2 + (y - 0.74)^2 < 0.45"}
BUMP = "cos(pi*((x - 1)**2 + (y - 0.74)**2)/0.45)"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("equations", "exact", "shore"),
    [
        ({"u": "div(u*grad(u))/9"}, {"u": f"2 + {BUMP}"}, None),
        (
            EVEN["taxis"],
            {"u": "2 + x*(0.45 - (x - 1)**2 - (y - 0.74)**2)**2", "v": f"2 + {BUMP}/9"},
            None,
        ),
        ({"u": "div(u*grad(u))/9 - ddx(u)"}, {"u": SKEW["u"]}, "value"),
    ],
    ids=["crowding", "taxis", "value"],
)
def test_second_order_within_a_shore(equations, exact, shore):
    species = manufactured(equations, exact, 2, shore and {"u": {"shore": shore}})
    grids = [(41, 27), (83, 53), (165, 107)]
    assert observed_order(species, SIZE, grids, 0.05, domain=DISC)[0] > 1.75


@pytest.mark.slow
def test_second_order_in_three_dimensions():
    exact = {name: f"{text} + cos(pi*z)/2" for name, text in COSINES.items()}
    species = manufactured(EVEN["taxis"], exact, 3)
    assert observed_order(species, (2, 1.5, 1), [(15, 11, 9), (31, 23, 19)], 0.05)[0] > 1.85


@pytest.mark.parametrize(
    ("name", "order"), [("taxis", 6), ("cross-diffusion", 4), ("fourth order", 4), ("burgers", 8)]
)
def test_high_order_in_a_plain_box(name, order):
    equations, is_even = (EVEN | ODD)[name], name in EVEN
    species = manufactured(equations, solutions(equations, COSINES if is_even else WAVES), 2)
    settings = {"order": order, "tolerance": 1e-9, "domain": {} if is_even else PERIODIC}
    assert observed_order(species, SIZE, GRIDS[:2], 0.01, **settings)[0] > order - 0.3


@pytest.mark.slow
def test_fourth_order_term_within_a_shore():
    """With u = Δu = 0 on a circle, the slowest mode is that of the Laplacian."""
    species = mover("-laplacian(laplacian(u))", "1", {"shore": {"value": 0}}, signed=True)
    errors, grids = [], [(21, 15), (41, 29)]
    for cells in grids:
        source = narrow(
            species, SIZE, cells, 0.01, "rosenbrock", frames=2, domain=DISC, tolerance=1e-6
        )
        _, early, late = np.nanmax(values(quiet(source))[0], axis=(1, 2))
        errors.append(abs(np.log(early / late) / 0.005 - 2.404826**4 / 0.45**2))
    assert -fitted_order([21, 41], errors) > 1.8
