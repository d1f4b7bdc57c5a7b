"""Listed frames, the clock's start, the origin, well-mixed runs and going back to the start."""

import numpy as np
import pytest

import rdsim
from rdsim import InputError


def logistic(**tables):
    species = {"u": {"reaction": "r*u*(1 - u)", "diffusion": 1, "initial": 0.1}}
    return {"parameters": {"r": 1}, "species": species, "time": {"end": 5}} | tables


def sigmoid(time):
    return 1 / (1 + 9 * np.exp(-np.asarray(time)))


LINE = {"size": [4], "cells": 8}


@pytest.mark.parametrize(
    ("time", "stored"),
    [
        ({"frames": [1, 2, 5]}, [0, 1, 2, 5]),
        ({"frames": [2, 0, 0.3, 2], "end": 4}, [0, 0.3, 2, 4]),
        ({"frames": np.array([1990.1, 1993]), "start": 1990}, [1990, 1990.1, 1993]),
        ({"frames": 2, "start": -3, "end": 1}, [-3, -1, 1]),
    ],
)
def test_frames_are_stored_at_exactly_their_times(time, stored):
    run = rdsim.simulate(logistic(domain=LINE, time=time))
    assert run.fields.time.values.tolist() == run.series.time.values.tolist() == stored
    assert run.summary["time"] == stored[-1]
    assert np.allclose(run.series["u_mean"], sigmoid(np.subtract(stored, stored[0])), atol=1e-3)


def shifted(start, low):
    return {
        "parameters": {"season": f"1 + 0.5*sin(t - {start})"},
        "species": {
            "u": {
                "reaction": f"season*u*(1 - delay(u, 0.5)) - 0.3*u*(t > {start + 1.25})",
                "diffusion": 0.1,
                "initial": f"(0.2 + 0.1*(t - {start}))*exp(-(x - {low + 2})^2)",
                "boundary": {"left": {"value": f"0.01*(t - {start} + x - {low})"}},
            }
        },
        "events": [
            {"at": start + 0.7, "set": {"u": f"u*(x - {low})/4"}},
            {"every": 1, "set": {"u": "0.9*u"}},
        ],
        "domain": {"size": [4], "cells": 24, "origin": [low]},
        "time": {"start": start, "frames": [start + 0.7, start + 2]},
        "solver": {"scheme": "rk4", "order": 2, "dt": 0.02, "accuracy": 0.01},
    }


def test_start_and_origin_only_relabel_a_run(tmp_path):
    plain = rdsim.simulate(shifted(0, 0)).fields
    rdsim.simulate(shifted(1990, -5), tmp_path)
    moved = rdsim.open_run(tmp_path).fields
    assert np.allclose(moved.u.values, plain.u.values, rtol=0, atol=1e-10)
    assert np.allclose(moved.x, plain.x.values - 5)
    extended = rdsim.resume(tmp_path, 1993)
    assert extended.fields.time.values.tolist() == [1990, 1990.7, 1992, 1993]
    whole = rdsim.simulate(extended.scenario)
    assert np.array_equal(extended.fields.u, whole.fields.u)


def test_repeated_events_fall_on_multiples_on_the_clock():
    events = [{"every": 2, "set": {"u": "t"}}]
    scenario = logistic(events=events, time={"start": 1.5, "frames": [1.9, 3.9, 4]})
    run = rdsim.simulate(rdsim.load(scenario, r=0))
    assert run.fields.u.values == pytest.approx([0.1, 0.1, 2, 4])


def test_formulas_are_shown_as_they_were_written():
    moved = shifted(1990, -5)
    scenario = rdsim.load(moved | {"parameters": {"season": 1}})
    assert "<mn>1990</mn>" not in scenario._repr_html_()
    assert "at t = 1990.7" in repr(scenario)


def test_a_run_with_no_domain_is_the_kinetics(tmp_path):
    run = rdsim.simulate(logistic(), tmp_path)
    assert run.fields.u.dims == ("time",)
    assert np.allclose(run.fields.u, sigmoid(run.fields.time), atol=1e-3)
    assert run.scenario.domain is None
    longer = rdsim.resume(tmp_path, 10)
    assert longer.summary["verdict"]["outcome"] == "stable"
    assert float(longer.fields.u[-1]) == pytest.approx(sigmoid(10), abs=1e-3)


def test_a_well_mixed_run_keeps_its_delay():
    species = {"u": {"equation": "laplacian(u) - mean(delay(u, 1))", "initial": 1, "signed": True}}
    run = rdsim.simulate({"species": species, "time": {"frames": [1, 2]}})
    assert run.fields.u.values == pytest.approx([1, 0, -0.5], abs=1e-3)


def test_a_well_mixed_threshold():
    species = {"u": {"reaction": "u*(1 - u)*(u - 0.3)", "initial": "r"}}
    found = rdsim.threshold(
        logistic(species=species, time={"start": 7, "end": 57}), {"r": (0.1, 0.9)}
    )
    assert found.threshold == pytest.approx(0.3, rel=2e-3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"time.frames": [1, 7]}, "time.frames: 7 is after time.end"),
        ({"time.frames": [-1, 2]}, "time.frames: -1 is before the start"),
        ({"time.frames": []}, "time.frames: the list has no time"),
        ({"time.start": 1990}, "time.end: got 5. Give a number above time.start"),
        ({"time.start": "t"}, "time.start: .*cannot vary in time"),
        ({"time.start": 2, "events": [{"at": 1, "set": {"u": 0}}]}, "events.0.at: got 1, before"),
        ({"domain.size": [1], "domain.origin": [0, 1]}, "domain.origin: got 2 entries"),
        ({"species.u.initial": "x"}, "species.u.initial varies in space"),
        ({"species.u.boundary.left.value": 0}, "species.u.boundary sets a condition"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(InputError, match=message):
        rdsim.simulate(rdsim.load(logistic(), **changes))


def test_reset_repeats_the_run_with_the_present_parameters():
    scenario = shifted(1990, -5)
    scenario["parameters"]["a"] = 1
    scenario["species"]["u"]["initial"] += "*a"
    with rdsim.Simulation(scenario) as simulation:
        for a in (1, 1, 2):
            expected = rdsim.simulate(rdsim.load(simulation.scenario, a=a)).fields.u[-1]
            if a != 1:
                simulation.set_parameters(a=a)
            simulation.reset()
            assert simulation.time == 1990
            simulation.advance_to(1992)
            assert np.array_equal(simulation.state["u"], expected)
            assert np.array_equal(simulation.state["u"].x, expected.x)
