import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray

import rdsim
from rdsim.model.scenario.model import toml_text
from steady_models import BRATU, POLARITY, allee_line, one_species

LINE = ("allee", "--set", "domain.size=[2.2]", "--vary", "s=1.5:3")


def test_the_command_writes_its_results_and_any_state_starts_a_run(cli):
    outcome = cli("branches", *LINE, "--out", "out", "--json")
    assert outcome.status == 0, outcome.err
    result = outcome.json
    assert result == json.loads(Path("out/branches.json").read_text("utf-8"))
    first = result["points"][0]
    assert (first["kind"], first["branch"]) == ("branch", 0)
    assert first["parameters"] == {"s": pytest.approx(1.6652, abs=1e-3)}
    with open("out/branches.csv", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    with xarray.open_dataset("out/branches.nc") as fields:
        assert fields["u"].dims == ("state", "x") and fields.sizes["state"] == len(rows)
        last = fields["u"].isel(state=-1).load()
    assert (rows[-1]["stable"], float(rows[-1]["s"]), float(last["s"])) == ("True", 3, 3)
    assert float(last.mean()) == pytest.approx(float(rows[-1]["u_mean"]))
    assert Path("out/branches.png").stat().st_size and "http" not in Path(
        "out/branches.html"
    ).read_text("utf-8").replace("http-equiv", "").replace("http://www.w3.org", "")

    start = rdsim.load(f"out/branch-starts/{len(rows) - 1}.toml", **{"time.frames": 1})
    run = rdsim.simulate(rdsim.load(start, **{"solver.threads": 1, "time.end": 200}), "run")
    assert run.fields["u"].values[-1] == pytest.approx(last.values, abs=1e-4)
    again = cli("branches", "run", "--vary", "s=1.5:3.5", "--depth", 0, "--out", "2", "--json").json
    assert again["start"] == "run"
    assert again["points"][0]["parameters"]["s"] == pytest.approx(first["parameters"]["s"], 1e-4)


def test_a_run_keeps_its_own_total():
    changes = {"species.u.initial": "0.6 + 0.4*cos(pi*x)", "m": 2.0, "time.end": 300}
    run = rdsim.simulate(rdsim.load(POLARITY, **changes, **{"time.frames": 1, "solver.threads": 1}))
    result = rdsim.branches(POLARITY, {"m": (1.9, 2.05)}, start=run, depth=0)
    totals = np.add(result.table["u_mean"], result.table["v_mean"])
    assert totals == pytest.approx(np.add(result.table["m"], 0.4), rel=1e-4)
    assert min(result.table["u_std"]) > 0.1


def test_an_interrupted_study_keeps_what_it_has_found(cli, monkeypatch):
    from rdsim.studies.branches.growing import Growth

    def stop(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(Growth, "_departures", stop)
    outcome = cli("branches", *LINE, "--out", "out")
    assert outcome.status == 1 and "Interrupted" in outcome.err
    kept = json.loads(Path("out/branches.json").read_text("utf-8"))
    assert kept["interrupted"] and len(kept["points"]) == len(kept["branches"]) == 1


def test_limits_are_reported():
    result = rdsim.branches(allee_line(l=2), {"s": (1.5, 3)}, max_branches=1, max_steps=18)
    assert len(result.branches) == 2 and result.branches[1].ends == ["steps"]
    assert result.limits.items() >= {"branches": 1, "steps": 18}.items()
    assert "limit of 1 branches" in result.notes[0] and "limit of 18 steps" in result.notes[1]


def test_a_fixed_grid_is_kept_and_its_error_given():
    result = rdsim.branches(rdsim.load(BRATU, **{"domain.cells": 16}), {"lam": (3, 4)})
    (fold,) = result.points
    assert {state.cells for state in result.states} == {(16,)} and "own grid" in result.notes[0]
    assert fold.error == pytest.approx(abs(fold.value - 3.513831), rel=0.05)


def test_a_lone_uniform_state_is_followed_by_the_branch_of_the_initial_state():
    """A patch with a strong Allee effect: the empty state is always stable, and says nothing."""
    sides = {"left": {"value": 0}, "right": {"value": 0}}
    patch = one_species("u*(u - 0.2)*(1 - u)", ["L"], {"L": 20}, boundary=sides, initial=1)
    result = rdsim.branches(patch, {"L": (5, 20)})
    (fold,) = result.points
    assert [branch.depth for branch in result.branches] == [0, 0]
    assert (fold.kind, fold.branch, fold.changes_stability) == ("fold", 1, True)


@pytest.mark.parametrize("command", ["branches", "balloon"])
@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"species": {"u": {"equation": "a*u*(1 - delay(u, 1)) + laplacian(u)"}}}, "delay"),
        ({"species": {"u": {"equation": "a*u*(1 - mean(u)) + laplacian(u)"}}}, "nonlocal"),
        ({"species": {"u": {"reaction": "a*u*(1 - u)", "noise": "u"}}}, "noise"),
        ({"species": {"u": {"reaction": "a*u*(sin(t) - u)"}}}, "time"),
        ({"events": [{"every": 1, "set": {"u": "u/2"}}]}, "events"),
        ({"parameters": {"a": "x"}}, "one number"),
    ],
)
def test_what_has_no_steady_states_is_refused(cli, command, changes, words):
    scenario = one_species("a*u*(1 - u)", [5], {"a": 1}) | changes
    Path("model.toml").write_text(toml_text(scenario), "utf-8")
    outcome = cli(command, "model.toml", "--vary", "a=1:2")
    assert outcome.status == 2 and words in outcome.err and not Path("outputs").exists()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("allee",), "--vary"),
        (("allee", "--vary", "ss=1:2"), "Did you mean 's'"),
        (("allee", "--vary", "s=1.5:4"), "modes are unstable"),
        (("allee", "--vary", "s=1:2", "--set", "domain.size=[2,2,2]"), "1D and 2D"),
        ((*LINE, "--depth", -1), "depth"),
        ((*LINE, "--max-steps", 0), "max_steps"),
        ((*LINE, "--start", "nowhere"), "is not a run"),
        (("critical-island", "--vary", "R=2:3", "--set", "domain.size=[7,7]"), "moves the shore"),
    ],
)
def test_bad_input_gets_one_clear_error(cli, arguments, words):
    outcome = cli("branches", *arguments)
    assert outcome.status == 2 and words in outcome.err


def test_no_steady_state_is_an_error_with_a_fix():
    with pytest.raises(rdsim.RdsimError, match="start from a run"):
        rdsim.branches(BRATU, {"lam": (4, 5)})


def test_names_that_the_results_use_too_stay_apart(tmp_path):
    species = {"state": {"reaction": "state*(growth - state)", "diffusion": 1}}
    scenario = {"species": species, "parameters": {"growth": 1}, "domain": {"size": [1]}}
    scenario["description"] = "</script><b>"
    result = rdsim.branches(scenario, {"growth": (1, 2)})
    assert result.fields["state"].mean("x").values == pytest.approx(result.table["growth"])
    assert result.table["growth_"] == pytest.approx(np.negative(result.table["growth"]))
    assert "<b>" not in result.save(tmp_path)[1].read_text("utf-8")


@pytest.mark.slow
def test_a_click_on_the_page_shows_the_state(tmp_path):
    from playwright.sync_api import sync_playwright

    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if chromium is None:
        pytest.skip("needs Chromium")
    result = rdsim.branches(BRATU, {"lam": (1, 4)})
    errors = []
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=chromium).new_page()
        page.on("pageerror", errors.append)
        page.goto(result.save(tmp_path)[1].as_uri())
        fold = result.points[0].state
        x, y = page.evaluate(f"pixel(states[{fold}])")
        page.click("#diagram", position={"x": x, "y": y})
        shown = int(page.inner_text("#caption").split()[1])
        assert abs(shown - fold) <= 1  # a neighbour may share its pixel
        for _ in range(3):
            page.keyboard.press("ArrowRight")
        assert "unstable, with 1 growing mode" in page.inner_text("#caption")
        assert page.inner_text("#command") == f"rdsim run branch-starts/{shown + 3}.toml"
        assert f"{result.states[shown + 3].measures['u_max']:.4g}" in page.inner_text("#fields")
    assert errors == []
