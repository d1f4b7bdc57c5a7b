"""Harvests, releases and resets at given times."""

import itertools

import numpy as np
import pytest

import rdsim
from rdsim.model.event_times import event_times
from rdsim.model.scenario.terms import Event
from support import ALL_SCHEMES, centres, final, model, population, quiet, state_of, values


def with_events(scenario, *events):
    return scenario | {"events": list(events)}


def still(*events, initial="1", end=1, frames=1, **rest):
    """Nothing but the events changes u."""
    rest = {"size": (3, 2), "cells": (9, 7), "scheme": "rkc", "tolerance": 1e-4} | rest
    return with_events(population("0", initial, 0, end=end, frames=frames, **rest), *events)


@pytest.mark.parametrize("scheme", ALL_SCHEMES)
def test_harvests_come_at_their_exact_times(scheme):
    def logistic(u, time):
        return u / (u + (1 - u) * np.exp(-time))

    steps = {"dt": 1e-5} if scheme == "euler" else {"tolerance": 1e-7}
    scenario = population(
        "u*(1 - u)", "0.2", size=(30,), cells=(9,), end=2, frames=3, scheme=scheme, **steps
    )
    events = {"every": 0.7, "set": {"u": "0.5*u"}}, {"at": 0.123, "set": {"u": "u + t"}}
    exact = logistic(logistic(0.2, 0.123) + 0.123, 0.577) / 2
    exact = logistic(logistic(exact, 0.7) / 2, 0.6)
    np.testing.assert_allclose(final(with_events(scenario, *events)), exact, rtol=3e-6)


def test_a_frame_shows_the_events_of_its_time_and_a_resumed_run_does_not_repeat_them(tmp_path):
    events = {"every": 0.1, "set": {"u": "u + 1"}}, {"at": [0, 0.3], "set": {"u": "u + 100"}}
    whole = quiet(still(*events, end=0.9, frames=3))
    np.testing.assert_allclose(whole.series["u_mean"], [101, 204, 207, 210], rtol=1e-14)
    quiet(still(*events, end=0.3), tmp_path)
    np.testing.assert_array_equal(values(rdsim.resume(tmp_path, 0.9)), values(whole))


def test_no_occasion_is_lost_or_doubled_however_the_time_is_cut():
    events, chance = [Event(None, 0.1, {}), Event(0.3, 0.7, {})], np.random.default_rng(1)
    cuts = np.unique([*chance.uniform(0, 50, 200), *np.arange(151) / 3, *np.arange(501) / 10])
    found = [
        len(group)
        for after, until in itertools.pairwise(cuts)
        for _, group in event_times(events, after, until)
    ]
    assert (found.count(1), found.count(2)) == (428, 72)


def test_one_set_reads_the_old_state_and_events_at_one_time_follow_each_other():
    species = {name: {"reaction": "0", "initial": start} for name, start in (("u", 1), ("v", 2))}
    scenario = model(species=species, cells=(5, 4), scheme="rkc", tolerance=1e-4)
    swap, double = {"at": 0.5, "set": {"u": "v", "v": "u"}}, {"at": 0.5, "set": {"u": "10*u"}}
    assert final(with_events(scenario, swap, double))[:, 0, 0].tolist() == [20, 1]


@pytest.mark.parametrize(
    ("formula", "added"),
    [
        ("u + 7*((x - 1.31)^2 + (y - 0.6)^2 < 0.02^2)", 7 * np.pi * 0.02**2),
        ("where((x - 2*t)^2 + (y - 0.6)^2 < 0.02^2, 8, u)", 7 * np.pi * 0.02**2),
        ("u + u*exp(-((x - 1.31)^2 + (y - 0.6)^2)/0.02^2)", np.pi * 0.02**2),
        ("u + 5*(x < 0.01)/integral(x < 0.01)", 5),
    ],
)
def test_a_release_smaller_than_a_cell_adds_its_amount(formula, added):
    last = final(still({"at": 0.5, "set": {"u": formula}}))
    assert (last.mean() - 1) * 6 == pytest.approx(added, rel=2e-3)


def test_means_and_integrals_are_over_the_habitat():
    pond = {"mask": "(x - 1.5)^2 + (y - 1)^2 < 0.8"}
    for formula, expected in (("mean(u)", 1.5), ("integral(u)", 1.5 * 0.8 * np.pi)):
        event = {"at": 1, "set": {"u": formula}}
        last = final(still(event, initial="x", cells=(61, 41), domain=pond))
        np.testing.assert_allclose(last[~np.isnan(last)], expected, rtol=1e-3)


def test_maps_parameters_and_the_equilibrium_may_be_used():
    reserve = np.arange(63.0).reshape(7, 9)
    scenario = population(
        "2 - u", "2", 0, cells=(9, 7), parameters={"m": reserve, "k": "3*x"}, scheme="rk4"
    )
    last = final(with_events(scenario, {"at": 1, "set": {"u": "u_eq*m + k"}}))
    np.testing.assert_allclose(last[0], 2 * reserve + 3 * centres((3, 2), (9, 7))[0], rtol=1e-12)


@pytest.mark.parametrize(
    ("formula", "cause"), [("u - 2", "negative, down to -1"), ("1/(u - 1)", "infinite")]
)
def test_an_event_that_leaves_no_valid_state_is_named(tmp_path, formula, cause):
    late, message = {"at": 0.6, "set": {"u": formula}}, rf"events.0.set.u: at t = 0.6 .*{cause}"
    with pytest.raises(rdsim.RunFailed, match=message + ".*up to t = 0.5 are kept"):
        quiet(still(late, frames=4, tolerance=None), tmp_path)
    with rdsim.Simulation(still(late, frames=4)) as simulation:
        with pytest.raises(rdsim.InputError, match=message):
            simulation.advance_to(1)
        assert (simulation.time, state_of(simulation).min()) == (0.5, 1)
    with pytest.raises(rdsim.InputError, match=f"at t = 0 .*{cause}"):
        quiet(still(late | {"at": 0}, tolerance=None))


def test_ripples_below_zero_are_not_blamed_on_an_event():
    last = final(still({"at": 1, "set": {"u": "sqrt(u)"}}, initial="where(x < 1, -1e-9, 4)"))
    assert (last.min(), last.max()) == (0, 2)


def test_a_run_is_not_stationary_while_events_are_to_come():
    def run(event):
        scenario = population("50*(1 - u)", "1", size=(3,), end=20, frames=20)
        scenario["time"]["stop_when_stationary"] = True
        return quiet(with_events(scenario, event | {"set": {"u": "u/2"}})).summary

    once, again = run({"at": 10.2}), run({"at": 0.2, "every": 3})
    assert 11 <= once["time"] < 20 and once["pattern"]["stationary"]
    assert again["time"] == 20 and not again["pattern"]["stationary"]


@pytest.mark.parametrize("release", ["u + (abs(x - 50.3) < 0.05)", "u + exp(-(x - 50.3)^2/0.01)"])
def test_a_release_into_an_empty_habitat_is_planned_like_a_start(release):
    def scenario(initial, end):
        return population("u*(1 - u)", initial, size=(100,), end=end, frames=5)

    run = quiet(with_events(scenario("0", 17), {"at": 2, "set": {"u": release}}))
    fine = rdsim.load(scenario(release[3:], 15), **{"domain.cells": [3072], "solver.order": 4})
    exact = final(rdsim.load(fine, **{"solver.scheme": "rosenbrock", "solver.tolerance": 1e-5}))[0]
    x = run.fields.x.values
    error = values(run)[0, -1] - np.interp(x, centres((100,), (3072,))[0], exact)
    assert run.summary["solver"]["method"] == "fd"
    assert np.sqrt(np.mean(error**2)) / exact.std() < 1e-3


def test_smooth_events_leave_the_spectral_method_in_use():
    scenario = population("0", "2 + cos(x)", size=(np.pi,), end=1, frames=2)
    run = quiet(with_events(scenario, {"at": 0.4, "set": {"u": "u*(2 + cos(x))"}}))
    x, a = run.fields.x.values, np.exp(-0.4)
    exact = (
        4 + a / 2 + (2 + 2 * a) * np.exp(-0.6) * np.cos(x) + a / 2 * np.exp(-2.4) * np.cos(2 * x)
    )
    assert run.summary["solver"]["method"] == "spectral"
    np.testing.assert_allclose(values(run)[0, -1], exact, atol=1e-9)
