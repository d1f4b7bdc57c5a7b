"""The derivatives that a fit uses, against differences of ordinary simulations."""

import numpy as np
import pandas
import pytest

import rdsim
from rdsim.model.scenario.loading import with_settings
from rdsim.studies.fitting.forward import Forward, first_discretisation
from rdsim.studies.fitting.observations import read_observations
from rdsim.studies.fitting.unknowns import Unknowns, with_values

pytestmark = pytest.mark.filterwarnings("ignore::rdsim.RdsimWarning")

TIMES = (0.4, 1.0)
BUMP = "0.2 + exp(-(x - 2)^2)"
GROWTH = "a*u*(1 - u)"


def line(size=(5,), cells=(21,), domain=None, top=None, **u):
    u = {"initial": BUMP} | ({} if "equation" in u else {"reaction": GROWTH, "diffusion": "b"}) | u
    return {
        "parameters": {"a": 0.8, "b": 0.3},
        "species": {"u": u},
        **({"domain": {"size": size, "cells": cells, **(domain or {})}} if size else {}),
        "time": {"end": 1},
        "solver": {"tolerance": 1e-8},
    } | (top or {})


PLANE = {"size": (5, 3), "cells": (13, 9)}
PAIR = {
    "u": {"reaction": "u*(1 - v)", "diffusion": {"u": 0.5, "v": "b"}, "initial": BUMP},
    "v": {"reaction": "a*v*(u - 1)", "diffusion": 0.4, "initial": "1 + cos(x)/3"},
}
SMOOTH = {
    "start": line(initial="a*exp(-(x - 2)^2/b)"),
    "sharp start": line(initial="x < 3*a"),
    "round patch": line(**PLANE, initial="(x - 2)^2 + (y - 1.4)^2 < a"),
    "derived parameter": line(
        reaction="c*u*(1 - u)", top={"parameters": {"a": 0.8, "b": 0.3, "c": "a*b^2"}}
    ),
    "equilibrium": line(reaction="u*(a - u)", initial="u_eq*(1 + cos(x)/4)"),
    "varying ground": line(reaction="(a - x/5)*u*(1 - u)", diffusion="b + (x > 2.2)"),
    "sides": line(boundary={"left": {"value": "a"}, "right": {"transfer": "b", "value": 1}}),
    "flux": line(boundary={"left": {"flux": "-a*u/(1 + u)"}}),
    "shore": line(
        **PLANE,
        domain={"mask": "(x - 2.5)^2 + 2*(y - 1.5)^2 < 4"},
        boundary={"shore": {"value": "a/4"}},
    ),
    "sphere": line(domain={"geometry": "spherical"}),
    "box": line(size=(5, 2, 3), cells=(11, 5, 7), initial=BUMP + "*(2 + cos(y + z))"),
    "season": line(reaction="(1 + a*sin(9*b*t))*u*(1 - u)"),
    "cross-diffusion": line(top={"species": PAIR}),
    "current": line(equation="0.2*laplacian(u) - a*ddx(u) - b*u"),
    "crowding": line(equation="div(b*u^a*grad(u))"),
    "fourth order": line(
        equation="-b*laplacian(laplacian(u))/10 - a*u^3", signed=True, initial="cos(pi*x/5)"
    ),
    "kernel": line(reaction="u*(1 - a*near(u))", top={"kernels": {"near": "exp(-r/b)"}}),
    "dispersal": line(reaction="a*(hop(u) - u)", top={"kernels": {"hop": "exp(-r^2/b)"}}),
    "mean": line(reaction="u*(1 - a*mean(u^2))"),
    "delay": line(reaction="a*u*(1 - delay(u, 0.3))"),
    "harvest": line(top={"events": [{"every": 0.3, "set": {"u": "u*exp(-a*u)"}}]}),
    "well mixed": line(size=None, reaction="a*u*(1 - u/b)", diffusion=0, initial="b/3"),
}
BY_DIFFERENCES = {
    "has a jump that moves": line(reaction="(u > b) - a*u"),
    "a delay is estimated": line(reaction="a*u*(1 - delay(u, b))"),
    "the times move": line(top={"events": [{"at": "a", "set": {"u": "u/2"}}]}),
    "'etdrk4'": line(top={"solver": {"method": "spectral", "tolerance": 1e-8}}),
}


def derivatives(source, step):
    """Return a fit's forward problem, what it predicts at the centres, and the same by runs."""
    scenario = rdsim.load(source)
    problem, choice = first_discretisation(scenario)
    fixed = with_settings(scenario, choice.cells, **choice.solver_keys)
    unknowns = Unknowns.of(scenario, ["a", "b"])
    point = unknowns.first + np.array([0.1, -0.1])  # not where the problem is set up

    def table(point):
        with rdsim.Simulation(with_values(fixed, unknowns.named(point))) as simulation:
            parts = []
            for time in TIMES:
                simulation.advance_to(time)
                u = simulation.state["u"]
                rows = (
                    u.to_dataframe("u").reset_index()
                    if u.ndim
                    else pandas.DataFrame({"u": [u.item()]})
                )
                parts.append(rows.dropna().assign(time=time))
        return pandas.concat(parts)

    slopes = [(table(point + h).u - table(point - h).u) / (2 * step) for h in step * np.eye(2)]
    found, _ = read_observations(table(point), scenario, {})
    forward = Forward(problem, choice, unknowns, found, unknowns.first)
    try:
        return forward, forward(point), np.array([found.values, *slopes])
    finally:
        forward.close()


def largest_error(found, expected):
    return (np.abs(found - expected).max(axis=1) / np.abs(expected).max(axis=1)).max()


def test_sensitivities_of_reaction_and_diffusion():
    forward, found, expected = derivatives(line(), 1e-4)
    assert forward.why_differences is None
    assert largest_error(found, expected) < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("name", SMOOTH)
def test_sensitivities_of_every_kind_of_term(name):
    forward, found, expected = derivatives(SMOOTH[name], 1e-4)
    assert forward.why_differences is None
    assert largest_error(found, expected) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("reason", BY_DIFFERENCES)
def test_differences_serve_where_sensitivities_cannot(reason):
    step = 2e-2 if "jump" in reason else 1e-3  # a jump has no slope, only a mean over some cells
    forward, found, expected = derivatives(BY_DIFFERENCES[reason], step)
    assert reason in forward.why_differences
    assert largest_error(found, expected) < 1e-3
