"""A delay's history: in a run's folder, in memory, and in a simulation that is changed."""

import json
import random
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import xarray

import rdsim
from delay_solutions import by_steps, linear, predators
from rdsim.simulation import assembly
from rdsim.studies.runs import driver, summary
from support import RDSIM, model, population, quiet, shell, state_of, tool, values


@pytest.fixture
def unmeasured(monkeypatch):
    """Runs end without the theory and the error estimate, which cost more than they do."""
    monkeypatch.setattr(summary, "assessed", lambda entries, *_: entries)
    monkeypatch.setattr(driver, "error_entries", lambda *_: ({}, []))


def history_files(out):
    return sorted((out / "fields.zarr" / "time" / "history").iterdir())


@pytest.mark.parametrize(
    "scheme",
    ["rock4", *(pytest.param(s, marks=pytest.mark.slow) for s in ("etdrk4", "euler", "heun"))],
)
def test_a_run_that_is_extended_again_and_again_has_the_bits_of_an_unbroken_one(
    tmp_path, scheme, unmeasured
):
    whole = quiet(predators(scheme))
    quiet(predators(scheme, 0.5, 1), tmp_path)
    for end in (1.5, 2.5, 6):
        resumed = rdsim.resume(tmp_path, end)
    np.testing.assert_array_equal(values(resumed), values(whole))
    assert resumed.summary["steps"] == whole.summary["steps"]
    assert len(history_files(tmp_path)) <= 5  # a delay of 1.3, and frames 0.5 apart
    assert set(xarray.open_zarr(tmp_path / "fields.zarr", consolidated=False)) == {"u", "v"}


@pytest.mark.slow
def test_a_run_at_the_defaults_is_the_same_in_memory_in_a_folder_and_in_hand(tmp_path):
    scenario = population("2*u*(1 - delay(u, 1))", "1 + cos(x)/2", size=(np.pi,), end=3, frames=3)
    run = quiet(scenario, tmp_path)
    np.testing.assert_array_equal(values(run), values(quiet(scenario)))
    with rdsim.Simulation(scenario) as simulation:
        simulation.advance_to(4)
        np.testing.assert_array_equal(
            values(rdsim.resume(tmp_path, 4))[:, -1], state_of(simulation)
        )


@pytest.mark.slow
def test_ranks_repeat_one_process_and_take_up_each_others_history(tmp_path, unmeasured):
    tall = {"domain.size": [7, 20], "domain.cells": [21, 67]}
    whole = quiet(rdsim.load(predators("rock4", 3, 6), **tall))
    (tmp_path / "m.toml").write_text(rdsim.load(predators("rock4", 1, 2), **tall).to_toml())
    for ranks, call in ((3, "simulate('m.toml', 'run'"), (2, "resume('run', 2")):
        script = f"import rdsim; from mpi4py import MPI; rdsim.{call}, comm=MPI.COMM_WORLD)"
        result = shell(tool("mpiexec"), "-n", ranks, sys.executable, "-c", script, cwd=tmp_path)
        assert result.returncode == 0, result.stderr
    np.testing.assert_array_equal(values(rdsim.resume(tmp_path / "run", 3)), values(whole))


@pytest.mark.slow
@pytest.mark.parametrize(("scheme", "delay"), [("rock4", True), ("etdrk4", False)])
def test_real_kills_at_random_moments_lose_nothing(tmp_path, scheme, delay, unmeasured):
    scenario = predators(scheme, 20, 200, delay)
    (tmp_path / "m.toml").write_text(scenario.to_toml())
    whole, out, chance = quiet(scenario), tmp_path / "run", random.Random(scheme)
    command, stored = ["run", tmp_path / "m.toml", "--out", out], 0
    for kind in (signal.SIGKILL, signal.SIGTERM, signal.SIGKILL):
        process = subprocess.Popen([*RDSIM, *command, "--json"], stdout=subprocess.DEVNULL)
        awaited = out / "fields.zarr" / "u" / f"c.{stored + chance.randint(3, 25)}.0.0"
        while process.poll() is None and not awaited.exists():
            time.sleep(0.001)
        time.sleep(chance.uniform(0, 0.003))
        process.send_signal(kind)
        process.wait()
        count = len(xarray.open_zarr(out / "fields.zarr").time)
        assert stored < count < 201
        stored, command = count, ["resume", out]
    np.testing.assert_array_equal(values(rdsim.resume(out)), values(whole))


@pytest.mark.slow
def test_a_run_that_dies_at_any_write_or_removal_has_its_whole_history(
    tmp_path, monkeypatch, unmeasured
):
    class Death(BaseException):
        pass

    given = {"size": (3,), "cells": (4,), "scheme": "euler", "dt": 0.1}
    scenario, deaths = model("-delay(u, 0.3)", 1, "x", end=3, frames=3, **given), 0
    whole = values(quiet(scenario))
    for allowed in range(200):
        acts, out = iter(range(allowed)), tmp_path / str(allowed)

        def mortal(real, acts=acts):
            def act(path, *arguments, **options):
                done = real(path, *arguments, **options)
                if "fields.zarr" in path.parts and next(acts, None) is None:
                    getattr(done, "close", int)()
                    raise Death
                return done

            return act

        with monkeypatch.context() as patch:
            for name in ("open", "unlink"):
                patch.setattr(Path, name, mortal(getattr(Path, name)))
            try:
                quiet(scenario, out)
                break
            except Death:
                deaths += 1
        if (out / "scenario.toml").exists():
            np.testing.assert_array_equal(values(rdsim.resume(out)), whole)
    assert 15 < deaths < 200


def test_an_interrupted_run_finds_its_history_again(tmp_path, unmeasured):
    def interrupt(time, _):
        if time > 1.9:
            raise KeyboardInterrupt

    scenario = population("2*u*(1 - delay(u, 1))", "1 + cos(x)/2", size=(np.pi,), end=3, frames=6)
    with pytest.raises(KeyboardInterrupt):
        quiet(scenario, tmp_path, progress=interrupt)
    np.testing.assert_array_equal(values(rdsim.resume(tmp_path)), values(quiet(scenario)))


def test_a_population_has_not_died_out_between_two_generations():
    def kind(end):
        given = {"size": (3,), "cells": (8,), "scheme": "rk4", "tolerance": 1e-2}
        reaction = "-9*u + 12*delay(u, 4)*(t < 6)"
        return quiet(population(reaction, "t >= 0", end=end, **given)).summary["pattern"]["kind"]

    assert (kind(3.9), kind(12)) == ("uniform", "extinct")


@pytest.mark.slow
def test_a_sweep_varies_a_delay_and_an_event():
    given = {"size": (3,), "cells": (8,), "scheme": "rk4", "tolerance": 1e-5, "end": 2}
    scenario = model("-delay(u, tau)", parameters={"tau": 1, "h": 1}, **given)
    scenario["events"] = [{"at": 2, "set": {"u": "h*u"}}]
    with ThreadPoolExecutor(1) as executor:
        rows = rdsim.sweep(scenario, {"tau": [0, 0.7], "h": [1, 3]}, executor=executor).to_dict()[
            "runs"
        ]
    assert len(rows) == 4
    for row in rows:
        tau, h = row["parameters"].values()
        assert row["pattern"]["mean"] == pytest.approx(h * linear(2, -1, tau), rel=1e-4)


def test_a_lost_history_is_named_and_the_frames_still_open(tmp_path, cli, unmeasured):
    scenario = model("-delay(u, 1)", size=(3,), cells=(4,), frames=2, scheme="euler")
    quiet(scenario, tmp_path / "run")
    file = history_files(tmp_path / "run")[-1]
    file.write_bytes(file.read_bytes()[:-8])
    for _ in range(2):
        outcome = cli("resume", tmp_path / "run")
        assert outcome.status == 2 and "history is missing or cut short" in outcome.err
        shutil.rmtree(file.parent, ignore_errors=True)
    assert xarray.open_zarr(tmp_path / "run" / "fields.zarr").time.size == 3


def test_a_run_without_a_delay_is_stored_as_before(tmp_path, unmeasured):
    quiet(predators("euler", 1, 2, delay=False), tmp_path)
    attributes = json.loads((tmp_path / "fields.zarr" / "zarr.json").read_text())["attributes"]
    memory = json.loads(attributes["rdsim"])["checkpoint"]["memory"]
    assert set(memory) == {
        "steps",
        "rejected",
        "dt",
        "next_dt",
        "speeds",
        "peaks",
        "jacobian",
        "next_survey",
    }


@pytest.mark.parametrize(
    ("solver", "key"), [({"dt": 1e-3}, "solver.dt"), ({"tolerance": 1e-4}, "domain.cells")]
)
def test_a_history_that_cannot_fit_is_refused_beforehand(tmp_path, monkeypatch, solver, key):
    monkeypatch.setattr(assembly, "memory_limit", lambda: 2e9)
    reaction = "-u + cos(t) + 0.1*delay(u, 1e4)"
    scenario = model(reaction, 1e-9, cells=(512, 512), end=3e4, scheme="rk4", **solver)
    with pytest.raises(rdsim.InputError, match=f"{key}: the history of a delay of 10000 needs"):
        rdsim.simulate(scenario, tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_a_history_that_outgrows_the_memory_after_all_stops_the_run_with_the_reason(monkeypatch):
    monkeypatch.setattr(assembly, "memory_limit", lambda: 6e5)
    scenario = model("cos(9*t)*(t > 9) - delay(u, 2)/9", size=(3,), cells=(8,), end=20, frames=10)
    scenario["solver"] |= {"scheme": "etdrk4", "tolerance": 1e-5}
    with pytest.raises(rdsim.RunFailed, match=r"history of a delay of 2 holds.*are kept"):
        quiet(scenario)


def in_hand(reaction, initial="1", **parameters):
    given = {"size": (3,), "cells": (8,), "scheme": "etdrk4", "tolerance": 1e-6, "end": 2}
    return rdsim.Simulation(model(reaction, 1, initial, parameters=parameters, **given))


def test_advancing_by_any_steps_keeps_the_accuracy():
    chance = np.random.default_rng(3)
    with in_hand("-1.3*delay(u, 1)") as simulation:
        for stop in sorted([*chance.uniform(0, 5, 60), 1e-9, 1 - 1e-9, 1 + 1e-9, 2, 2 + 1e-11, 5]):
            simulation.advance_to(stop)
        np.testing.assert_allclose(state_of(simulation), linear(5, -1.3, 1), rtol=1e-7)


def test_a_new_state_and_new_parameters_leave_the_past_as_it_was():
    def rates(t, u, past):
        return -(1 if t < 2.5 else 2) * past(1.5 if t < 0.5 else 2 if t < 3.5 else 0.5)

    exact = by_steps(rates, lambda t: np.array([np.exp(t)]), 0.5, 6, {3: lambda u: u * 0 + 3})
    with in_hand("-b*delay(u, tau)", "exp(t)", b=1, tau=1.5) as simulation:
        for stop, change in ((0.5, {"tau": 2}), (1.5, {}), (2.5, {"b": 2}), (3.5, {"tau": 0.5})):
            simulation.advance_to(stop)
            simulation.set_parameters(**change) if change else simulation.set_state(u=3)
        simulation.advance_to(6)
        np.testing.assert_allclose(state_of(simulation), exact[0], rtol=1e-7)


@pytest.mark.parametrize("tau", [0, 0.5])
def test_a_delay_that_grows_beyond_the_history_is_refused_and_changes_nothing(tau):
    with in_hand("-delay(u, tau)/3", tau=tau) as simulation:
        simulation.advance_to(4)
        with pytest.raises(rdsim.InputError, match="would reach back beyond"):
            simulation.set_parameters(tau=3)
        simulation.advance_to(5)
        exact = linear(5, -1 / 3, tau)
        np.testing.assert_allclose(state_of(simulation), exact, rtol=1e-4)


@pytest.mark.slow
def test_a_run_is_not_stationary_while_its_past_is_yet_to_come_back():
    def last_time(gain):
        reaction = f"-20*(u - 1) + {gain}*(delay(u, 9.5) - 1)"
        scenario = population(reaction, "1 + (t >= 0)", size=(3,), cells=(8,), end=60, frames=20)
        scenario["time"]["stop_when_stationary"] = True
        scenario["solver"] |= {"scheme": "rk4", "tolerance": 1e-3}
        return quiet(scenario).summary["time"]

    assert last_time(19) == 60
    assert 9.5 < last_time(0.001) < 60


@pytest.mark.slow
def test_the_error_estimate_and_converge_see_the_true_error():
    start = "1 + 0.8*cos(x)^5"
    scenario = population("2*u*(1 - delay(u, 1))", start, 0.05, size=(np.pi,), end=6, frames=2)
    scenario = rdsim.load(scenario | {"events": [{"every": 2.2, "set": {"u": "u/(1 + u)"}}]})
    exact = rdsim.load(scenario, **{"domain.cells": [120], "solver.tolerance": 1e-6})
    exact = values(quiet(exact))[0, -1, 1::3]
    coarse = rdsim.load(scenario, **{"domain.cells": [40], "solver.order": 2})
    run = quiet(coarse)
    error = np.sqrt(np.mean((values(run)[0, -1] - exact) ** 2)) / exact.std()
    assert run.summary["error_estimate"] == pytest.approx(error, rel=0.3)
    rung = next(r for r in rdsim.converge(coarse).to_dict()["space"] if r["cells"] == (20,))
    assert (rung["order"], rung["error"]) == pytest.approx((2, 4 * error), rel=0.05)
