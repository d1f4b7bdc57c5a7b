"""Scenarios with transport, and solutions that are made to fit them."""

import numpy as np
import sympy

import rdsim
from rdsim.base.errors import collected_warnings
from rdsim.simulation.problem import Problem
from support import centres, fitted_order, model

X = sympy.symbols("x y z")
PERIODIC = {"boundary": "periodic"}
NORMALS = {"left": (0, -1), "right": (0, 1), "bottom": (1, -1), "top": (1, 1)}


def mover(equation, initial, boundary=None, **rest):
    return {"equation": equation, "initial": initial, "boundary": boundary or {}, **rest}


def moving(species, size, cells=None, end=1, **rest):
    """``species`` is a table of them, or the entry of a single one, u."""
    table = {"u": species} if "equation" in species else species
    return model(species=table, size=size, cells=cells, end=end, threads=1, **rest)


def narrow(species, size, cells, end=1, scheme="rock4", **rest):
    """With nothing left to choose, and so no trial runs."""
    settings = {"order": 2, "tolerance": None if scheme == "euler" else 1e-4} | rest
    return moving(species, size, cells, end, scheme=scheme, **settings)


def run(source):
    """The first and last state, the cells' weights in a total, and the number of steps."""
    with collected_warnings(), rdsim.Simulation(source) as simulation:
        stepper = simulation._stepper
        first = np.array([field.values for field in simulation.state.values()])
        simulation.advance_to(simulation.scenario.time.end)
        last = np.array([field.values for field in simulation.state.values()])
        weights = stepper.equation.weights
        return first, last, 1 if weights is None else weights, stepper.memory.steps


def symbolic(text, fields, dimensions):
    axes = X[:dimensions]
    names = {
        "grad": lambda e: sympy.Matrix([sympy.diff(e, a) for a in axes]),
        "div": lambda v: sum(sympy.diff(e, a) for e, a in zip(v, axes, strict=True)),
        "laplacian": lambda e: sum(sympy.diff(e, a, 2) for a in axes),
        **{f"dd{a}": lambda e, a=a: sympy.diff(e, a) for a in X},
    }
    return sympy.sympify(text, names | fields)


def manufactured(equations, solutions, dimensions, boundaries=None):
    """Species whose sources make these solutions steady.

    A side's entry is "value", "outflow", or the text of the flux along its axis with a transfer.
    """
    fields = {name: sympy.sympify(text) for name, text in solutions.items()}
    species = {}
    for name, equation in equations.items():
        exact, boundary = solutions[name], {}
        for side, kind in (boundaries or {}).get(name, {}).items():
            if kind in ("value", "outflow"):
                boundary[side] = {kind: exact if kind == "value" else True}
            else:
                inward = -NORMALS[side][1] * symbolic(kind[0], fields, dimensions)
                boundary[side] = {"flux": str(inward)}
                boundary[side] |= {"transfer": kind[1], "value": exact} if kind[1] else {}
        forcing = symbolic(equation, fields, dimensions)
        species[name] = mover(f"{equation} - ({forcing})", exact, boundary)
    return species


def observed_order(species, size, grids, end, norm=2, **rest):
    """Of the drift from a steady solution, in the species that drifts most."""
    errors = []
    for cells in grids:
        source = narrow(species, size, cells, end, **{"tolerance": 1e-5} | rest)
        last, points = run(source)[1], centres(size, cells)
        exact = [
            sympy.lambdify(X[: len(size)], sympy.sympify(s["initial"]))(*points)
            for s in species.values()
        ]
        # A cell whose centre is outside the habitat may hold the shore's value.
        inside = Problem(rdsim.load(source)).centre_inside(cells)
        gaps = [np.abs(field - e)[inside] for field, e in zip(last, exact, strict=True)]
        errors.append(
            max(gap.max() if norm == np.inf else np.sqrt(np.mean(gap**2)) for gap in gaps)
        )
    return -fitted_order([cells[0] for cells in grids], errors), errors[-1]


BLOB = "0.1 + (x - 1.5)^2/9 + ((x - 2)^2 + (y - 1.4)^2 < 0.7)"
SIGNAL = mover("laplacian(v)/2 + u - v", "1 + sin(x + 2*y)/2")
POND = {"mask": "(x - 2)^2 + (y - 1.4)^2 < 1.7"}
_TAXIS = "laplacian(u)/9 - div(chi*u/(1 + u)*grad(v))"
_RIVER = "laplacian(u)/50 - ddx(chi*(1 + y)*u) + ddy(sin(x + t)*u)"
_SIDES = {
    "left": {"value": "1 + t*y"},
    "right": {"outflow": True},
    "bottom": {"flux": 0.1},
    "top": {"transfer": 2, "value": 1},
}
_SPINODAL = "laplacian(chi*(u^3 - u) - laplacian(u)/20)"
# The species and the domain, on 4 by 3, for each kind of movement. The first seven conserve u.
MOVEMENTS = {
    "taxis": ({"u": mover(_TAXIS, BLOB), "v": SIGNAL}, {}),
    "taxis within a shore": ({"u": mover(_TAXIS, BLOB), "v": SIGNAL}, POND),
    "a current against walls": ({"u": mover(_RIVER, BLOB)}, {}),
    "a current in a ring": ({"u": mover(_RIVER, BLOB)}, POND | PERIODIC),
    "crowding": ({"u": mover("laplacian((chi + v + u)*u)/9", BLOB), "v": SIGNAL}, POND),
    "a barrier": ({"u": mover("div(chi*(1 + t)*(x + y)*u^1.5*grad(u))/9", BLOB)}, {}),
    "fourth order": ({"u": mover(_SPINODAL, BLOB, signed=True)}, POND),
    "sides": ({"u": mover(f"{_RIVER} + div(u*grad(u))/9", BLOB, _SIDES)}, {}),
    "shores": (
        {
            "u": mover(_RIVER, BLOB, {"shore": {"outflow": True}}),
            "v": mover("div(v*grad(v))/9 - ddy(v)", 1, {"shore": {"value": "x"}}),
        },
        POND,
    ),
    "slopes": ({"u": mover("u*laplacian(u)/9 - chi*u*ddx(u) + ddy(u)^2/9", BLOB, _SIDES)}, {}),
}
CONSERVING = list(MOVEMENTS)[:7]


def movement(name, scheme="rock4", cells=(15, 9), end=0.2, chi=1.5, **rest):
    species, domain = MOVEMENTS[name]
    parameters = {"chi": chi}
    return narrow(species, (4, 3), cells, end, scheme, domain=domain, parameters=parameters, **rest)
