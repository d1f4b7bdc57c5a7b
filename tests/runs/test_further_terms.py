"""Verdicts and thresholds with currents, taxis, kernels, delays, noise and events."""

import math

import pytest

import rdsim
from rdsim.studies.runs.summary import measurements
from rdsim.theory.analysis.theory import Theory
from support import quiet

SLOPE = {"domain.size": [120], "time.end": 100}
LONG_RIVER = {"l": 300, "time.end": 60, "species.N.initial": "exp(-(x - 80)^2)"}
LETHAL = {side: {"value": 0} for side in ("left", "right")}


def lone(entry, size=10, end=20, **tables):
    table = {"species": {"u": entry}, "domain": {"size": [size]}, "time": {"end": end}}
    return rdsim.load(table | tables)


def test_bands_on_a_slope_drift_as_predicted_and_not_as_for_another_current():
    scenario = rdsim.load("klausmeier", **SLOPE)
    run = quiet(scenario)
    verdict = run.summary["verdict"]
    assert verdict["agrees"] and "towards +x" in verdict["text"]
    assert run.summary["pattern"]["kind"] == "waves"
    other = measurements(run.frames, Theory(rdsim.load(scenario, V=-50)), "completed")["verdict"]
    assert (other["outcome"], other["agrees"]) == ("wrong-drift", False)


@pytest.mark.parametrize(
    ("changes", "speed"),
    [({}, 1.0), pytest.param(LONG_RIVER, 3.0, marks=pytest.mark.slow)],
    ids=["upstream", "downstream"],
)
def test_a_front_in_a_current_has_the_speed_of_its_own_direction(changes, speed):
    summary = quiet(rdsim.load("drift-paradox", **changes)).summary
    assert (summary["verdict"]["outcome"], summary["verdict"]["agrees"]) == ("pulled", True)
    assert summary["pattern"]["front_speed"] == pytest.approx(speed, rel=0.005)


def test_a_sharp_front_has_its_exact_speed():
    summary = quiet("porous-fisher").summary
    assert summary["verdict"]["agrees"]
    assert summary["pattern"]["front_speed"] == pytest.approx(math.sqrt(0.5), rel=0.005)


@pytest.mark.slow
@pytest.mark.parametrize(("r", "outcome"), [(1.3, "stable"), (1.8, "oscillating")])
def test_a_delay_decides_whether_the_population_settles(r, outcome):
    start = {"species.N.initial": "1.01 + 0.01*cos(x)", "time.end": 100}
    verdict = quiet(rdsim.load("hutchinson", r=r, l="pi", **start)).summary["verdict"]
    assert (verdict["outcome"], verdict["agrees"]) == (outcome, True)


@pytest.mark.parametrize(("d", "outcome"), [(0.002, "in-band"), (0.004, "stable")])
def test_a_kernel_decides_whether_clumps_form(d, outcome):
    verdict = quiet(rdsim.load("nonlocal-fisher", d=d)).summary["verdict"]
    assert (verdict["outcome"], verdict["agrees"]) == (outcome, True)


@pytest.mark.parametrize(
    ("equation", "tables", "reason"),
    [
        ("u_xx + u*(1 - u)", {"events": [{"every": 1, "set": {"u": "0.9*u"}}]}, "events"),
        ("u_xx - 0.2*u_x + u*(1 - u)", {}, "x"),
    ],
    ids=["events", "a current against a wall"],
)
def test_no_verdict_rests_on_a_theory_that_leaves_a_term_out(equation, tables, reason):
    scenario = lone({"equation": equation, "initial": "1 + 0.01*cos(pi*x/10)"}, **tables)
    verdict = quiet(scenario).summary["verdict"]
    assert (verdict["outcome"], verdict["agrees"]) == ("no-theory", None)
    assert reason in verdict["text"].partition("because")[2]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("c", "sides", "length"),
    [(1, LETHAL, 3.627599), (1.5, LETHAL, 4.749642), (1, None, 1.2092), (1.5, None, 2.564299)],
)
def test_critical_lengths_in_a_current(c, sides, length):
    changes = {"species.N.boundary": sides} if sides else {}
    result = rdsim.threshold(rdsim.load("drift-paradox", c=c, **changes), {"l": (0.5, 8)})
    assert result.threshold == pytest.approx(length, rel=0.005)


@pytest.mark.slow
def test_the_greatest_harvest_that_a_population_survives():
    harvest = {"events": [{"every": 1, "set": {"u": "(1 - h)*u"}}], "parameters": {"h": 0.5}}
    scenario = lone({"reaction": "u*(1 - u)", "diffusion": 1, "initial": 1}, **harvest)
    result = rdsim.threshold(scenario, {"h": (0.3, 0.9)})
    assert result.threshold == pytest.approx(1 - math.exp(-1), rel=0.005)


@pytest.mark.slow
def test_the_smallest_reserve_for_a_population_that_matures_late():
    entry = {"reaction": "2*delay(u*exp(-u), 1) - u", "diffusion": 1, "initial": 0.5}
    scenario = lone(entry | {"boundary": LETHAL}, size="L", parameters={"L": 4})
    assert rdsim.threshold(scenario, {"L": (2, 5)}).threshold == pytest.approx(math.pi, rel=0.005)


def test_a_threshold_refuses_noise_and_names_the_sweep():
    with pytest.raises(rdsim.InputError, match=r"has noise. Sweep over solver.seed"):
        rdsim.threshold("allee-noise", {"sigma": (0, 1)})
