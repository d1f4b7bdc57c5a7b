"""Observables, the trace, the regime, and frames and pictures that show the true cycle."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import rdsim
from rdsim import InputError
from rdsim.measurement.oscillation import pictured, regime_of
from rdsim.model.trace import Trace, thinned
from rdsim.pictures.panels import read_contents
from rdsim.studies.runs import driver, summary

pytestmark = pytest.mark.filterwarnings("ignore::rdsim.RdsimWarning")


def scenario(reaction, initial, end, diffusion=1, domain=None, **tables):
    u = {"reaction": reaction, "diffusion": diffusion, "initial": initial, "signed": True}
    tables |= {"domain": domain or {"size": [10], "cells": 8}}
    return {
        "species": {"u": u},
        "time": {"end": end},
        "solver": {"tolerance": 1e-5, "order": 2},
    } | tables


@pytest.fixture(autouse=True)
def no_estimate(monkeypatch, request):
    """The runs that check the error cost more than those under test."""
    if "estimate" not in request.node.name:
        monkeypatch.setattr(driver, "error_entries", lambda *_: ({}, []))


def seasonal(end=100, **changes):
    return rdsim.load(scenario("(1 + 3*sin(2*pi*t))*u - u^2", 0.5, end), **changes)


def test_a_yearly_cycle_is_in_the_trace_the_frames_the_summary_and_the_picture(tmp_path):
    run = rdsim.simulate(seasonal())
    times = np.linspace(19, 20, 2001)
    exact = solve_ivp(
        lambda t, u: (1 + 3 * np.sin(2 * np.pi * t)) * u - u**2, (0, 20), [0.5], t_eval=times,
        rtol=1e-10, atol=1e-12,
    ).y[0]  # fmt: skip
    late = run.trace.sel(time=slice(99, 100))
    assert np.allclose(late.u_mean, np.interp(late.time - 80, times, exact), atol=1e-3)
    pattern = run.summary["pattern"]
    assert (pattern["regime"], pattern["stationary"]) == ("periodic", False)
    assert pattern["period"] == pytest.approx(1, rel=1e-4)
    assert pattern["ranges"]["u"] == pytest.approx([exact.min(), exact.max()], rel=0.01)
    assert np.allclose(np.diff(run.fields.time), 1 / 8)
    assert np.array_equal(rdsim.simulate(run.scenario).fields.u, run.fields.u)
    image = read_contents(run, 0).images[0]
    rows, (first, last) = image.values[:, 0], image.times
    peaks = np.sum((rows[1:-1] > rows[:-2]) & (rows[1:-1] > rows[2:]))
    assert last == 100 and abs(peaks - (last - first)) < 1


def test_beyond_the_bound_on_storage_a_late_stretch_is_dense(monkeypatch):
    monkeypatch.setattr(driver, "_MOST_FURTHER_BYTES", 1)
    run = rdsim.simulate(seasonal())
    times = run.fields.time.values
    assert 101 < len(times) <= 125 and set(range(101)) <= set(times)
    assert np.allclose(np.diff(times[pictured(run.frames, 400)]), 1 / 8)
    assert np.array_equal(rdsim.simulate(run.scenario).fields.u, run.fields.u)


def test_even_frames_at_the_end_of_a_list_go_on_when_a_run_is_extended(tmp_path):
    rdsim.simulate(seasonal(3, **{"time.frames": [2, 2.5, 3]}), tmp_path)
    assert rdsim.resume(tmp_path, 9).series.time.values.tolist()[3:] == [3, 7.5, 8, 8.5, 9]


@pytest.mark.slow
def test_studies_in_a_box_of_their_own_leave_the_points_behind():
    changes = {"domain.size": [400], "observables.trap": {"of": "u", "at": 399}}
    assert rdsim.verify(rdsim.load("swift-hohenberg", **changes, **{"domain.cells": 1024})).passed


def test_given_frames_are_obeyed_and_a_note_says_that_they_miss_the_cycle():
    run = rdsim.simulate(seasonal(20, **{"time.frames": 20}))
    assert len(run.series.time) == 21 and run.summary["pattern"]["period"] == pytest.approx(1, 1e-3)
    assert any("false cycle" in note for note in run.summary["notes"])


@pytest.mark.parametrize("stop", [1.5, 6])
def test_an_interrupted_run_resumes_to_the_same_frames_and_trace(stop, tmp_path):
    source, calls = seasonal(25, **{"observables.square": "integral(u^2)"}), []

    def interrupt(time, _):
        if time > stop and not calls:
            calls.append(time)
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        rdsim.simulate(source, tmp_path, progress=interrupt)
    resumed, whole = rdsim.resume(tmp_path), rdsim.simulate(source)
    assert len(whole.series.time) == 201
    assert resumed.trace.equals(whole.trace) and resumed.fields.equals(whole.fields)
    written = np.genfromtxt(tmp_path / "trace.csv", delimiter=",", names=True)
    assert np.array_equal(written["square"], whole.trace["square"])
    assert rdsim.open_run(tmp_path).series.equals(whole.series)


@pytest.mark.parametrize(
    "changes",
    [{"solver.scheme": "euler"}, pytest.param({"species.u.noise": 1e-4}, marks=pytest.mark.slow)],
)
def test_fixed_steps_in_batches_show_a_forcing_that_is_faster_than_the_kinetics(changes):
    source = scenario("cos(2*pi*t) - 0.01*u", 0, 100, solver={"dt": 0.02})
    run = rdsim.simulate(rdsim.load(source, **changes))
    assert len(run.series.time) == 801
    assert run.summary["pattern"]["period"] == pytest.approx(1, rel=2e-3)


@pytest.mark.slow
def test_noise_alone_is_no_cycle():
    source = scenario("1 - u", 1, 1000, solver={"dt": 0.01})
    run = rdsim.simulate(rdsim.load(source, **{"species.u.noise": 0.1}))
    assert len(run.series.time) == 101 and run.summary["pattern"]["regime"] == "irregular"


@pytest.mark.slow
def test_the_trace_is_the_same_for_any_threads():
    source = scenario("u - u^3", "noise", 1, domain={"size": [90, 70], "cells": [301, 203]})
    one, two = (rdsim.simulate(rdsim.load(source, **{"solver.threads": n})).trace for n in (1, 2))
    assert one.equals(two)


def test_a_standing_wave_has_its_whole_period_though_its_totals_have_half():
    source = scenario("sin(t)*cos(pi*x/10) - u", 0, 100)
    pattern = rdsim.simulate(source).summary["pattern"]
    assert pattern["period"] == pytest.approx(2 * np.pi, rel=1e-3)


def test_a_travelling_wave_is_periodic_though_its_totals_are_constant():
    u = {"equation": "-2*ddx(u)", "initial": "2 + sin(2*pi*x/10)"}
    domain = {"size": [10], "cells": 32, "boundary": "periodic"}
    source = {"species": {"u": u}, "domain": domain, "time": {"end": 40}}
    assert rdsim.simulate(source).summary["pattern"]["period"] == pytest.approx(5, rel=2e-3)


def regime(signal, end=200):
    times = np.cumsum(np.random.default_rng(1).uniform(0.05, 0.25, 10 * end))
    times = times[times < end]
    trace = Trace(["u"])
    trace.append(np.column_stack([times, *[signal(times)] * 6]))
    return regime_of(trace)


@pytest.mark.parametrize(
    ("signal", "kind", "period"),
    [
        (lambda t: 2 + np.sin(t), "periodic", 2 * np.pi),
        (lambda t: np.sin(2 * t) + 0.2 * np.sin(t), "periodic", 2 * np.pi),
        (lambda t: np.exp(6 * np.sin(t / 3)), "periodic", 6 * np.pi),
        (lambda t: np.sin(t / 8), "periodic", 16 * np.pi),
        (lambda t: np.sin(t) * (1 + np.exp(-t / 10)), "periodic", 2 * np.pi),
        (lambda t: 2 + np.sin(t) * np.exp(-t / 300), "transient", None),
        (lambda t: 2 + np.sin(t) * np.exp(-t / 60), "transient", None),
        (lambda t: np.sin(t) * np.exp(t / 100), "transient", None),
        (lambda t: t / 20 + np.sin(t), "transient", None),
        (lambda t: np.tanh(t / 300), "transient", None),
        (lambda t: np.sin(t) + np.sin(1.618 * t) + np.sin(0.37 * t), "irregular", None),
    ],
)
def test_regimes_of_known_signals(signal, kind, period):
    found = regime(signal)
    assert (found.kind, found.period) == (kind, period and pytest.approx(period, rel=1e-3))


@pytest.mark.slow
@pytest.mark.parametrize(("rho", "kind"), [(28, "irregular"), (160, "periodic"), (5, "steady")])
def test_the_regimes_of_lorenz(rho, kind):
    rates = {"a": "10*(b - a)", "b": f"a*({rho} - c) - b", "c": "a*b - 8/3*c"}
    species = {name: {"reaction": f, "initial": 1, "signed": True} for name, f in rates.items()}
    run = rdsim.simulate({"species": species, "time": {"end": 60}, "solver": {"tolerance": 1e-6}})
    assert run.summary["pattern"]["regime"] == kind


@pytest.mark.parametrize(("end", "stationary"), [(300, False), (1e5, True)])
def test_a_slow_drift_is_not_stationary(end, stationary):
    source = scenario("0", "1 + cos(pi*x/10) + cos(pi*x/5)", end, diffusion=0.003)
    assert rdsim.simulate(source).summary["pattern"]["stationary"] is stationary


def test_events_have_a_row_before_and_after():
    source = scenario("1", 0, 10, events=[{"every": 1, "set": {"u": "u/2"}}])
    run = rdsim.simulate(rdsim.load(source, **{"time.frames": 1, "time.end": 30}))
    assert run.trace.u_mean.values[-2:] == pytest.approx([2, 1])
    assert run.summary["pattern"]["period"] == pytest.approx(1, rel=1e-3)


def test_thinning_keeps_every_swing():
    times = np.linspace(0, 300 * 2 * np.pi, 200_000)
    rows = thinned(np.column_stack([times, np.sin(times)]), 4000)
    values = rows[:, 1]
    peaks = values[1:-1][(values[1:-1] > values[:-2]) & (values[1:-1] > values[2:])]
    assert len(rows) <= 4000 and rows[-1, 0] == times[-1]
    assert len(peaks) == 300 and peaks.min() > 0.9999


@pytest.mark.parametrize("solver", [{"method": "spectral"}, {"method": "fd", "order": 2}])
def test_observables_have_their_exact_values(solver):
    observables = {
        "area": "integral(u > 2)",
        "variance": "mean((u - mean(u))^2)",
        "centre": "integral(x*u)/integral(u) + t",
        "trap": {"of": "u", "at": [0.3, 2.2]},
        "beside": {"of": "a*u", "at": [0.35, 2.2]},
        "corner": {"of": "u", "at": [-3, 1]},
    }
    domain = {"size": [6, 2], "origin": [-3, 1], "cells": [46, 27]}
    source = scenario("0", "2 + sin(pi*x/6)*cos(pi*y)", 0.5, 0.1, domain, observables=observables)
    source |= {"parameters": {"a": 3}, "solver": solver | {"tolerance": 1e-7}}
    run = rdsim.simulate(rdsim.load(source, **{"time.frames": 2}))
    u, decay = run.fields.u, np.exp(-0.1 * np.pi**2 * 37 / 36 * run.trace.time)
    assert np.allclose(run.series.area, (u > 2).sum(["x", "y"]) * 12 / (46 * 27))
    assert np.allclose(run.series.variance, u.var(["x", "y"]))
    assert np.allclose(run.series.centre, (u * u.x).sum(["x", "y"]) / u.sum(["x", "y"]) + u.time)
    for name, factor, x, y in [
        ("trap", 1, 0.3, 2.2),
        ("beside", 3, 0.35, 2.2),
        ("corner", 1, -3, 1),
    ]:
        exact = factor * (2 + np.sin(np.pi * x / 6) * np.cos(np.pi * y) * decay)
        assert np.allclose(run.trace[name], exact, atol=2e-3 if "order" in solver else 1e-6)


def test_a_point_beside_a_shore_reads_only_the_habitat():
    domain = {"size": [4, 4], "cells": 21, "mask": "x < 2"}
    traps = {"shore": {"of": "u", "at": [1.99, 1]}, "inland": {"of": "u", "at": [1, 1]}}
    run = rdsim.simulate(scenario("0", "3 + y^2", 1, 0, domain, observables=traps))
    assert run.series.inland.values == pytest.approx(4)
    assert run.series.shore.values == pytest.approx(4, abs=0.02)
    traps["shore"]["at"] = [3, 1]
    with pytest.raises(InputError, match=r"observables\.shore\.at: this place is outside"):
        rdsim.simulate(scenario("0", 1, 1, 0, domain, observables=traps))


@pytest.mark.slow
def test_a_well_mixed_run_has_observables_and_a_picture(tmp_path):
    source = scenario("-u", 1, 1, observables={"twice": "2*u"})
    run = rdsim.simulate(rdsim.load(source, domain=None), tmp_path)
    assert np.allclose(run.trace.twice, 2 * np.exp(-run.trace.time), rtol=1e-4)
    assert [path.name for path in run.render()] == ["pattern.png", "report.html"]


@pytest.mark.slow
def test_a_well_mixed_sweep_over_seeds_keeps_the_observables(tmp_path):
    source = scenario("1 - u", 1, 2, observables={"twice": "2*u"}, solver={"dt": 0.01})
    noisy = rdsim.load(source, domain=None, **{"species.u.noise": 0.3})
    with ThreadPoolExecutor(1) as executor:
        rdsim.sweep(noisy, {}, seeds=3, out=tmp_path, executor=executor)
    table = np.genfromtxt(tmp_path / "sweep.csv", delimiter=",", names=True, usecols=(-3, -1))
    assert np.allclose(table["twice_last"], 2 * table["u_total"]) and np.ptp(table["u_total"]) > 0


@pytest.mark.parametrize(
    ("observables", "message"),
    [
        ({"a": "u"}, "observables.a: this varies in space"),
        ({"u_max": "mean(u)"}, "cannot name a column"),
        ({"a": {"of": "u"}}, "both what and where"),
        ({"a": {"of": "u", "at": [11]}}, "x = 11 is outside the domain"),
        ({"a": {"of": "u", "at": [1, 1]}}, "got 2 coordinates"),
        ({"a": "integral(u > mean(u))"}, "Work this one out from run.fields"),
    ],
)
def test_bad_observables_are_refused(observables, message):
    with pytest.raises(InputError, match=message):
        rdsim.load(scenario("0", 1, 1, observables=observables))


def test_the_summary_and_the_estimate_wait_until_they_are_read(monkeypatch):
    calls = []
    for module, name in ((driver, "error_entries"), (summary, "measurements")):
        function = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *a, f=function: calls.append(f.__name__) or f(*a))
    run = rdsim.simulate(scenario("-u", "cos(pi*x/10)", 1))
    assert run.fields.u.shape == (101, 8) and calls == []
    assert 0 < run.error_estimate < 1e-2 and calls == ["error_entries"]
    assert run.summary["verdict"] and run.summary["error_estimate"] == run.error_estimate
    assert calls == ["error_entries", "measurements"]
