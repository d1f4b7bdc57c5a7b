"""Runs whose values were right, and whose summary was not."""

import pytest

import rdsim
from analysis.printed_models import model

HELD = {"left": {"value": 0}, "right": {"value": 0}}


@pytest.mark.slow
@pytest.mark.parametrize(("source", "has_state"), [("0", False), ("20*u*(1 - u)", True)])
def test_open_sides_leave_no_predicted_mean(source, has_state):
    start = {"u": {"initial": "sin(pi*x)", "boundary": HELD}}
    tables = {"domain": {"size": [1], "cells": [512]}, "time": {"end": 1}}
    run = rdsim.simulate(
        model({"u": f"ddx((0.1 + u^2)*ddx(u)) + {source}"}, species=start, **tables)
    )
    assert (run.summary["prediction"] is not None) == has_state
    (row,) = [line.split() for line in repr(run).splitlines() if line.split()[:1] == ["mean"]]
    assert row == ["mean", f"{run.summary['pattern']['mean']:.4g}"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("force", "stays"),
    [("(sin(pi*t) + sin(t))*x*(pi - x)*exp(x)", True), ("50*sin(4*x - 9*t)", False)],
)
def test_a_forced_hump_that_stays_in_place_is_no_wave(force, stays):
    equation = f"w_xx + cos(2*pi*t)/(exp(x + 1) + exp(1))*delay(w, 1) + {force}"
    start = {"w": {"initial": "(t^2 - 0.2)*(1 - cos(2*x))", "boundary": HELD}}
    source = model({"w": equation}, {}, True, start, domain={"size": ["pi"]}, time={"end": 5})
    assert (rdsim.simulate(source).summary["pattern"]["kind"] == "profile") == stays


@pytest.mark.slow
def test_a_herd_is_never_negative_and_has_not_settled():
    equations = {
        "u": "0.05*laplacian(u) + u*(1 - u)*(u - 0.05) - sqrt(u)*v",
        "v": "2*laplacian(v) + 0.5*sqrt(u)*v - 2.23*v^2",
    }
    starts = {name: {"initial": f"{name}_eq + 0.001*noise"} for name in equations}
    run = rdsim.simulate(
        model(equations, species=starts, domain={"size": [60, 60]}, time={"end": 1000})
    )
    assert (run.summary["minimum"]["u"], run.summary["warnings"]) == (0, [])
    assert not run.summary["pattern"]["stationary"]
