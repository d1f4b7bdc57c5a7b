"""Delayed terms: their order, their extremes, and what they combine with."""

import functools

import numpy as np
import pytest
from scipy.special import lambertw

import rdsim
from delay_solutions import by_steps, laplacian, linear
from rdsim.model.scenario.solver import SCHEMES
from rdsim.stepping.schemes import scheme_named
from support import ALL_SCHEMES, centres, final, fitted_order, model, population, quiet, values

EVERY_SCHEME = list(SCHEMES)
X = centres((6,), (8,))[0]


def line(reaction, initial, scheme, diffusion=0.3, **rest):
    rest = {"size": (6,), "cells": (8,), "order": None if scheme == "etdrk4" else 2} | rest
    return model(reaction, diffusion, initial, scheme=scheme, **rest)


def last_frame(scenario):
    """And the stepper's memory."""
    with rdsim.Simulation(scenario) as simulation:
        simulation.advance_to(simulation.scenario.time.end)
        return simulation.state["u"].values, simulation._stepper.memory


@functools.cache
def two_delays(spectral):
    spread = 0.3 * laplacian(8, 6, spectral)
    return by_steps(
        lambda t, u, past: spread @ u + 1.5 * u * (1 - past(0.9)) - 0.3 * np.sin(past(0.6)),
        lambda t: 0.5 + 0.3 * np.cos(X + 2 * t),
        0.3,
        5.4,
        {6: lambda u: 0.6 * u},
    )


@pytest.mark.parametrize("scheme", EVERY_SCHEME)
def test_each_scheme_keeps_its_order_with_two_delays_and_an_event(scheme):
    steps, errors = [0.3 / n for n in (5, 10, 20)], []
    for dt in steps:
        reaction = "1.5*u*(1 - delay(u, 0.9)) - 0.3*sin(delay(u, 0.6))"
        scenario = line(reaction, "0.5 + 0.3*cos(x + 2*t)", scheme, end=5.4, frames=2, dt=dt)
        last = final(scenario | {"events": [{"at": 1.8, "set": {"u": "0.6*u"}}]})[0]
        errors.append(np.abs(last - two_delays(scheme == "etdrk4")).max())
    assert fitted_order(steps, errors) == pytest.approx(scheme_named(scheme).order, abs=0.25)


@pytest.mark.parametrize("scheme", ALL_SCHEMES)
def test_each_scheme_keeps_its_order_with_a_delay_shorter_than_its_steps(scheme):
    steps = [0.08, 0.04, 0.02]
    runs = (line("-delay(u, 1e-4)", "1", scheme, end=12, dt=dt) for dt in steps)
    lasts, memories = zip(*map(last_frame, runs), strict=True)
    root = lambertw(-1e-4).real / 1e-4
    exact = -np.exp(12 * root) / root / (1 + 1e-4 * root)  # the other modes are long gone
    errors = [abs(last.mean() / exact - 1) for last in lasts]
    assert fitted_order(steps, errors) == pytest.approx(scheme_named(scheme).order, abs=0.25)
    assert memories[0].steps < 12 / steps[0] + 40


@pytest.mark.parametrize("tau", [0, 1e-300, 1e-11, 1e-5, 0.02, 0.13, 1, 7, 1e9])
def test_any_length_of_delay_is_right_at_the_defaults(tau):
    last, memory = last_frame(model(f"-delay(u, {tau})", 1, "1", size=(3,), end=5, frames=3))
    assert last == pytest.approx(linear(5, -1, tau), rel=1e-4)
    assert memory.steps < 250


def test_a_delay_of_zero_gives_the_run_without_one():
    def run(term):
        return final(line(f"u*(1 - {term})", "1 + cos(x)/2", "rock4", dt=0.05, end=3))

    np.testing.assert_allclose(run("delay(u, 0)"), run("u"), rtol=1e-14)


@pytest.mark.parametrize(("mode", "a"), [(0, 1.8), (1, 2.1), (1, 2.261826)])
def test_hutchinsons_modes_grow_and_turn_as_their_roots_say(mode, a):
    start = f"1 + 1e-6*cos({mode}*x)"
    run = quiet(population(f"{a}*u*(1 - delay(u, 1))", start, size=(np.pi,), end=20, frames=40))
    sizes = ((values(run)[0] - 1) @ np.cos(mode * run.fields.x.values))[-20:]
    # Prony's method: a damped wave obeys a recurrence of two terms.
    factors = np.linalg.lstsq(np.c_[sizes[1:-1], sizes[:-2]], sizes[2:])[0]
    found = np.log(max(np.roots([1, *-factors]), key=np.imag)) / 0.5
    exact = lambertw(-a * np.exp(mode**2)) - mode**2
    assert found.real == pytest.approx(exact.real, rel=1e-3, abs=1e-5)
    assert found.imag == pytest.approx(exact.imag, rel=1e-4)


def test_a_state_at_rest_stays_there_though_it_is_unstable():
    assert (final(line("3*u*(1 - delay(u, 1))", "1", "rock4", end=80, tolerance=1e-4)) == 1).all()


@pytest.mark.parametrize("scheme", ["etdrk4", "rock4"])
def test_jumps_in_the_history_and_in_the_forcing_are_landed_on(scheme):
    exact = by_steps(
        lambda t, u, past: -u * past(1.0) + 2 * (t > 0.6) + 3 * (t > 2),
        lambda t: np.array([3.0 * (-0.4 < t < -0.2) + (t >= 0)]),
        0.2,
        4,
    )
    initial, reaction = "3*(t > -0.4)*(t < -0.2) + (t >= 0)", "-u*delay(u, 1) + 2*(t>0.6) + 3*(t>2)"
    last = final(line(reaction, initial, scheme, end=4, frames=2, tolerance=1e-6))
    np.testing.assert_allclose(last, exact[0], rtol=1e-7)


@pytest.mark.parametrize(
    ("initial", "amount"),
    [("(abs(x - 2) < 0.1)*exp(t)", 0.2 * (2 - 1 / np.e)), ("abs(x - 2 - t) < 0.1", 0.4)],
)
def test_a_history_smaller_than_a_cell_has_its_cell_means(initial, amount):
    last = final(line("delay(u, 1)", initial, "rk4", end=1, dt=0.1))
    assert last.mean() * 6 == pytest.approx(amount, rel=1e-5)


def test_a_history_without_a_value_is_named():
    with pytest.raises(rdsim.InputError, match=r"species.u.initial at t = -2: the value at"):
        final(line("delay(u, 2)", "sqrt(t + 1)", "rk4", dt=0.1))


def test_exact_steps_through_a_decay_do_not_outrun_the_history():
    species = {
        "u": {"reaction": "delay(v, 1)", "initial": "0", "diffusion": 1},
        "v": {"reaction": "-20*v", "initial": "t >= 0", "diffusion": 1},
    }
    given = {"size": (99,), "cells": (8,), "scheme": "etdrk4", "tolerance": 1e-4}
    last = final(model(species=species, end=2, **given))
    np.testing.assert_allclose(last[0], 1 / 20, rtol=2e-5)


@pytest.mark.parametrize("scheme", ["etdrk4", "rkc", "rosenbrock"])
def test_a_grid_a_thousand_times_stiffer_takes_under_twice_the_steps(scheme):
    def steps(cells):
        start = "1 + cos(pi*x/6)/2"
        scenario = line("2*u*(1 - delay(u, 1))", start, scheme, 1, cells=(cells,), end=5)
        return last_frame(rdsim.load(scenario, **{"solver.tolerance": 1e-3}))[1].steps

    assert steps(1024) < 2 * steps(32)


@pytest.mark.parametrize("scheme", ["euler", "rk4"])
def test_short_steps_do_not_fill_the_memory(scheme):
    def run(**steps):
        start = "1 + cos(pi*x/6)/2"
        return last_frame(line("u*(1 - delay(u, 1))", start, cells=(256,), end=3, **steps))

    last, memory = run(scheme=scheme, **{} if scheme == "euler" else {"tolerance": 1e-4})
    assert memory.steps > 1000 and len(memory.history) < 130
    exact = run(scheme="rosenbrock", tolerance=1e-6)[0]
    np.testing.assert_allclose(last, exact, atol=3e-4 if scheme == "euler" else 1e-6)


def test_eulers_steps_are_those_of_a_textbook():
    spread, states = 0.3 * laplacian(8, 6), [1 + np.cos(X) / 2] * 51
    for _ in range(400):
        u = states[-1]
        states.append(u + 0.02 * (spread @ u + 2 * u * (1 - states[-51])))
    last = final(line("2*u*(1 - delay(u, 1))", "1 + cos(x)/2", "euler", end=8, frames=4, dt=0.02))
    np.testing.assert_allclose(last[0], states[-1], rtol=1e-11)


def test_a_root_of_a_delayed_population_has_a_value_where_it_is_absent():
    reaction = "2*delay(u, 2)/(1 + delay(u, 2)^9.65) - u"
    last = final(population(reaction, "x < 3", 0.01, size=(30,), cells=(150,), end=9))
    assert 0.5 < last.max() < 1.5


# Each is linear in u, and has u = exp(λt) w(x) with w as given and λ = -α - β exp(-λ).
_TOP_HAT = np.sin(0.8) / 0.8
_COMBINATIONS = {
    "kernel": ("laplacian(u) - near(delay(u, 1))", "cos(x)", 1, _TOP_HAT, {}),
    "delayed kernel": ("laplacian(u) - delay(near(u), 1)", "cos(x)", 1, _TOP_HAT, {}),
    "mean": ("-u - mean(delay(u, 1))", "1", 1, 1, {}),
    "flux": ("laplacian(u) + 0.4*laplacian(delay(u, 1))", "cos(x)", 1, 0.4, {}),
    "sides": ("laplacian(u) - delay(u, 1)", "sin(x)", 1, 1, {"left": 0, "right": 0}),
    "mask": ("laplacian(u) - delay(u, 1)", "cos(2*(x - 0.7))", 4, 1, {}),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", _COMBINATIONS)
def test_a_delay_combines_with_the_other_terms(case):
    equation, shape, alpha, beta, sides = _COMBINATIONS[case]
    root = complex(lambertw(-beta * np.exp(alpha))) - alpha
    u = {
        "equation": equation,
        "initial": f"exp({root.real}*t)*cos({root.imag}*t)*{shape}",
        "boundary": {side: {"value": value} for side, value in sides.items()},
        "signed": True,
    }
    domain = {"mask": "(x > 0.7)*(x < 0.7 + pi/2)"} if case == "mask" else {}
    scenario = model(species={"u": u}, size=(np.pi,), end=3, frames=3, domain=domain)
    run = quiet(scenario | {"kernels": {"near": "r < 0.8"}} if "near" in equation else scenario)
    wave = eval(shape, vars(np) | {"x": run.fields.x.values})
    error = values(run)[0, -1] - np.exp(3 * root).real * wave
    assert np.sqrt(np.nanmean(error**2)) < 1e-3 * abs(np.exp(3 * root))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("tau", "steps"),
    [(1, {}), (0.1, {}), (0.02, {}), (1e-7, {}), (1, {"scheme": "maruyama", "dt": 0.007})],
)
def test_noise_under_a_delay_has_its_stationary_variance(tau, steps):
    u = {"reaction": f"-delay(u, {tau})", "noise": "1", "initial": "0", "signed": True}
    box = {"size": (240, 240), "cells": (240, 240), "end": 12 if tau == 1 else 5}
    last, memory = last_frame(model(species={"u": u}, **box, **steps or {"tolerance": 1e-3}))
    exact = (1 + np.sin(tau)) / (2 * np.cos(tau))
    assert last.var() == pytest.approx(exact, rel=3 * np.sqrt(2 / last.size))
    assert memory.steps < 2000


@pytest.mark.slow
def test_single_precision_follows_double():
    def run(precision):
        start = "1 + cos(x)*cos(y)/2"
        return final(
            population(
                "1.8*u*(1 - delay(u, 1))",
                start,
                0.1,
                size=(np.pi, np.pi),
                cells=(21, 18),
                end=10,
                precision=precision,
                scheme="etdrk4",
                tolerance=1e-4,
            )
        )

    np.testing.assert_allclose(run("float32"), run("float64"), atol=2e-4)
