"""Members that are run together must give what each gives on its own."""

import numpy as np
import pytest

import rdsim
from rdsim.model.inputs.reading import Inputs
from rdsim.simulation.planning import make_plan
from rdsim.studies.ensembles import members as discretising
from rdsim.studies.ensembles import running
from rdsim.studies.ensembles.draws import design_of
from support import population, quiet

DRAWS = {"r": (0.5, 1.5), "D": "lognormal(0.3, 0.4)", "a": (0.2, 0.9)}
LINE = population(
    "r*u*(1 - u/K)",
    "a*exp(-x^2)",
    "D",
    size=[9],
    cells=[45],
    end=2,
    frames=4,
    parameters={"r": 1, "D": 1, "a": 0.5, "K": "2*a"},
) | {"observables": {"above": "a*integral(u > 0.37*a) + t", "trap": {"of": "r*u", "at": [1.3]}}}
PLANE = {"domain.size": [5, 3], "domain.cells": [15, 11], "observables.trap.at": [1, 1]}
# The changes to the scenario, and whether a few members' numbers give all the others'.
KINDS = {
    "plain": ({}, True),
    "sharp start": ({"species.u.initial": "a*(x < 2.1)"}, True),
    "drawn release": ({"species.u.initial": "x < 4*a"}, True),
    "noisy start": ({"species.u.initial": "0.3 + 0.1*noise"}, True),
    "switch": ({"species.u.reaction": "r*u*(1 - u) - u*(t > a)"}, True),
    "season": ({"species.u.reaction": "r*(1 + a*sin(6*t))*u*(1 - u)"}, True),
    "scaled map": ({"species.u.reaction": "r*(1 + sin(x))*u*(1 - u)"}, True),
    "drawn map": ({"species.u.reaction": "r*u*(exp(-a*x) - u)"}, False),
    "sides": ({"species.u.boundary": {"left": {"value": "a"}, "right": {"transfer": "r"}}}, False),
    "drift": ({"species.u.equation": "D*laplacian(u) - a*ddx(u) + r*u*(1 - u)"}, True),
    "sphere": ({"domain.geometry": "spherical"}, True),
    "periodic plane": (PLANE | {"domain.boundary": ["neumann", "periodic"]}, True),
    "pond": (PLANE | {"domain.mask": "(x - 1.5)^2 + (y - 1.4)^2 < 1.9"}, True),
    "drawn pond": (PLANE | {"domain.mask": "(x - 1.5)^2 + (y - 1.4)^2 < 1.2 + a"}, False),
    "well mixed": ({"domain": None, "observables": None, "species.u.initial": "a/9"}, True),
}


def members_of(changes, runs=19):
    tight = {"solver.method": "fd", "solver.tolerance": 1e-7}
    return design_of(rdsim.load(LINE, **tight | changes), DRAWS, None, runs, False).members


def stack(members, **levels):
    choice = make_plan(members.loaded(0)).choice
    return choice, running.run_batch(members, running.Method(choice, levels, True))


def assert_as_alone(members, choice, finished, member):
    keys = {f"solver.{key}": value for key, value in choice.solver_keys.items()}
    run = quiet(members.loaded(int(finished.indices[member]), **keys))
    for name, column in zip(run.series, finished.series[..., member].T, strict=True):
        scale = np.abs(run.series[name].values).max()
        np.testing.assert_allclose(column, run.series[name], atol=2e-5 * scale + 1e-7, err_msg=name)


@pytest.mark.parametrize(
    "kind", ["plain", *(pytest.param(kind, marks=pytest.mark.slow) for kind in list(KINDS)[1:])]
)
def test_a_stack_gives_what_single_runs_give(kind, monkeypatch):
    changes, is_proportional = KINDS[kind]
    members = members_of(changes)
    monkeypatch.setattr(running, "_alone", None)
    choice, outcomes = stack(members)
    assert sum(len(finished.indices) for finished in outcomes) == len(members)
    for member in (0, 7, -1):
        assert_as_alone(members, choice, outcomes[0], member)

    found = []
    by_proportion = discretising._by_proportion
    monkeypatch.setattr(discretising, "_by_proportion", lambda *a: found.append(by_proportion(*a)))
    (each, *_), _ = discretising.grouped(members, choice, Inputs())
    assert any(found) == is_proportional
    for key, values in found[0].numbers.items() if is_proportional else ():
        own = values[..., each.members.indices % values.shape[-1]]
        np.testing.assert_allclose(*np.broadcast_arrays(own, each.numbers[key]), rtol=1e-11)


def test_a_member_that_fails_spoils_no_other():
    blowing_up = {"species": {"u": {"reaction": "r*u^2", "diffusion": "D", "initial": 1}}}
    scenario = blowing_up | {"parameters": {"r": 0.5, "D": 1}, "time": {"end": 1, "frames": 1}}
    rates = np.linspace(0.1, 0.8, 40)
    rates[[3, 22]] = 1.5, 4
    table = {"r": rates, "D": np.where(np.arange(40) == 30, -1, 1)}
    with pytest.warns(rdsim.RdsimWarning, match="3 of 40 runs failed"):
        result = rdsim.ensemble(scenario, draws_from=table)
    assert list(result.failures) == [3, 22, 30] and result.to_dict()["solver"]["stacked"]
    assert "blew up by t = 0.25" in result.failures[22] and "negative" in result.failures[30]
    exact = np.where(np.isin(np.arange(40), [3, 22, 30]), np.nan, 1 / (1 - rates))
    np.testing.assert_allclose(result.series["u_mean"][:, -1], exact, rtol=1e-3)
    assert result.outputs["u_mean"]["mean"] == pytest.approx(np.nanmean(exact), rel=1e-3)


def test_a_small_fast_member_is_not_lost_among_large_slow_ones():
    rates, starts = np.full(32, 0.01), np.linspace(1, 2, 32)
    rates[5], starts[5] = 200, 1e-120
    growth = {"u": {"reaction": "r*u", "initial": "a"}}
    scenario = {"species": growth, "parameters": {"r": 1, "a": 1}, "time": {"end": 1, "frames": 1}}
    members = design_of(rdsim.load(scenario), None, {"r": rates, "a": starts}, None, False).members
    choice = make_plan(members.loaded(5)).choice
    outcomes = running.run_batch(members, running.Method(choice, {}, True))
    assert [len(finished.indices) for finished in outcomes] == [31, 1]
    assert outcomes[1].series[-1, 0, 0] == pytest.approx(1e-120 * np.exp(200), rel=2e-3, abs=0)
