"""Equations as printed, kernels, delays, noise and events, through a session with no server."""

import contextlib
import pickle

import numpy as np
import pytest

import rdsim
from rdsim.explorer import analyses, editing
from rdsim.explorer.live import Live
from rdsim.explorer.messages import Board
from rdsim.explorer.moment import first_moment
from rdsim.explorer.session import Session
from support import ends, model, state_of

U = {"diffusion": 0.1, "initial": "1 + cos(x + t)/2"}
EVENTS = [
    {"at": [0, 0.2, 1.7], "set": {"u": "u + 0.1*t + 0.2"}},
    {"every": "2*tau/3", "set": {"u": "0.9*u"}},
]
STEPS = {"scheme": "rock4", "order": 2, "tolerance": 1e-6}


def scenario(u, events=EVENTS, kernels=None, **solver):
    given = {"size": (6,), "cells": (24,), "end": 3, "frames": 3, "parameters": {"tau": 1}}
    table = model(species={"u": u}, **given, **solver or STEPS)
    return rdsim.load(table | {"events": events, "kernels": kernels or {}})


@pytest.fixture
def live(stack):
    return lambda source: stack.enter_context(contextlib.closing(Live(first_moment(source))))


@pytest.mark.parametrize("scheme", ["rock4", "etdrk4"])
def test_a_restart_keeps_the_history_and_the_times_of_events(live, scheme):
    u = U | {"reaction": "2*u*(1 - delay(u, tau))", "diffusion": 0}
    source = scenario(u, scheme=scheme, tolerance=1e-6)
    (first, last), shown = ends(source), live(source)
    np.testing.assert_array_equal(shown.moment.fields, first)
    for duration in (0.2, 0.5, 0.8):
        shown.advance(duration)
        shown.restart(shown.moment.but(is_painted=True))
    shown.advance(1.5)
    np.testing.assert_allclose(shown.moment.fields, last, rtol=1e-6)
    assert not shown.warnings


def test_a_stroke_does_not_rewrite_the_past(live):
    source = scenario(U | {"reaction": "-delay(u, tau)/4", "diffusion": 0}, [], scheme="etdrk4")
    shown = live(source)
    shown.advance(1.3)
    shown.set_fields(shown.moment.fields + 1, by_brush=True)
    shown.advance(0.9)
    with rdsim.Simulation(shown.moment.model) as unpainted:
        unpainted.advance_to(2.2)
        np.testing.assert_allclose(shown.moment.fields, state_of(unpainted) + 1, rtol=1e-5)


def test_a_slider_lengthens_a_delay_and_the_page_says_when_the_past_runs_out(live):
    shown = live(scenario(U | {"reaction": "u*(1 - delay(u, tau))"}, []))
    shown.advance(6)
    shown.set_parameters({"tau": 1.9})
    assert not shown.warnings
    shown.set_parameters({"tau": 5})
    assert "reaches back beyond" in shown.warnings[0]
    shown.change_model(scenario(U | {"reaction": "u*(1 - u)"}, []))
    shown.change_model(scenario(U | {"reaction": "u*(1 - delay(u, tau))"}, []))
    assert "t = 6 stands for all earlier times" in shown.warnings[0]


def test_noise_goes_on_after_a_restart_and_a_saved_scenario_draws_other_numbers(live):
    u = {"reaction": "0", "noise": "1", "initial": "0", "signed": True}
    source = scenario(u, [], scheme="maruyama", dt=0.25)
    shown = live(source)
    shown.advance(1)
    moment = shown.moment
    shown.restart(moment)
    shown.advance(2)
    np.testing.assert_array_equal(shown.moment.fields, ends(source)[1])
    saved = rdsim.load(moment.continuation(), **{"time.end": 2})
    assert abs(np.corrcoef(np.diff(ends(saved), axis=0).ravel(), moment.fields[0])[0, 1]) < 0.7


@pytest.mark.parametrize("time", [0, 2 / 3, 1.8])
def test_a_saved_scenario_has_the_events_that_are_yet_to_come(live, time):
    source = scenario(U | {"reaction": "u*(1 - u)"})
    shown = live(source)
    shown.advance(time)
    saved = rdsim.load(shown.moment.continuation(), **{"time.end": 3})
    np.testing.assert_allclose(ends(saved)[1], ends(source)[1], rtol=1e-6)


def test_every_new_formula_can_be_edited():
    u = {"equation": "laplacian(u) + u*(1 - near(u))", "noise": "u/9", "noise_length": 1}
    source = scenario(u | {"initial": 1}, kernels={"near": "r < 1"}, seed=1)
    changes = {
        "species.u.equation": "laplacian(u) - ddx(u)",
        "species.u.noise": "u/8",
        "species.u.noise_length": "2",
        "kernels.near": "exp(-r)",
        "events.1.every": "2",
        "events.0.set.u": "2*u",
    }
    assert changes.items() <= editing.formulas(editing.with_formulas(source, changes)).items()


def test_the_dispersion_panel_has_a_delays_roots(live):
    shown = live(scenario(U | {"reaction": "2*u*(1 - delay(u, tau))"}, []))
    shown.advance(0.5)
    moment = pickle.loads(pickle.dumps(shown.moment))
    view = analyses.theory_view(-1, moment, True, [0], np.array([[0.0], [2.0]]), np.ones(1))
    assert view["dispersion"]["growth"][0] == pytest.approx(0.172816, abs=1e-6)  # W(-2)
    assert [state["stable"] for state in view["plane"]["equilibria"]] == [False, False]


def test_saving_says_that_a_history_is_left_behind(stack, tmp_path):
    source = scenario(U | {"reaction": "u*(1 - delay(u, tau))"})
    session = stack.enter_context(contextlib.closing(Session(source, tmp_path, Board())))
    stack.callback(session.panels.close)
    assert "holds no history" in session.obey({"type": "save"})
    assert len(rdsim.load(tmp_path / "saved-1" / "scenario.toml").events) == 3


def test_noise_that_a_parameter_turns_on_is_taken_or_refused(live):
    u = {"reaction": "0", "noise": "1 - tau", "initial": "0", "signed": True}
    shown = live(scenario(u, [], seed=1))
    shown.set_parameters({"tau": 0})
    shown.advance(1)
    assert shown.moment.fields.std() > 1
    with (
        rdsim.Simulation(scenario(u, [])) as simulation,
        pytest.raises(rdsim.InputError, match=r"tau: this turns noise on.*heun"),
    ):
        simulation.set_parameters(tau=0)
    with rdsim.Simulation(scenario(u, [], scheme="heun")) as simulation:
        simulation.set_parameters(tau=0)
        simulation.advance_to(1)
        assert state_of(simulation).std() > 1
