"""A sweep's small runs are stacked, and each must still give all that its own run would."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import rdsim
from rdsim.simulation.comparison import distance
from rdsim.simulation.problem import Choice, Problem
from rdsim.simulation.trials import Solution, TimeSpan, Trials
from rdsim.studies.ensembles.members import Members
from rdsim.studies.ensembles.whole_runs import whole_runs
from support import quiet

FRONT = {
    "parameters": {"r": 1, "D": 1, "L": 30},
    "species": {"u": {"reaction": "r*u*(1 - u)", "diffusion": "D", "initial": "x < 5"}},
    "observables": {"trap": {"of": "r*u", "at": [7.3]}, "above": "integral(u^2) + t"},
    "domain": {"size": ["L"]},
    "time": {"end": 6, "frames": 20},
}
CYCLE = {
    "parameters": {"r": 1},
    "species": {
        "u": {"reaction": "r*(1 - 4*u + u^2*v)", "initial": 1.2},
        "v": {"reaction": "r*(3*u - u^2*v)", "initial": 3},
    },
    "time": {"end": 60},
}
RATES = np.linspace(0.5, 1.5, 8)
PLANE = {"domain.size": [12, 9], "observables.trap.at": [3, 3], "time.end": 2}
KINDS = {
    "decline": {"species.u.reaction": "-3*r*u"},
    "season": {"species.u.reaction": "r*(1 + sin(6*t))*u*(1 - u)", "time.start": 3},
    "switch": {"species.u.reaction": "u*(1 - u) - u*(t > 3*r)"},
    "Allee": {"species.u.reaction": "4*u*(1 - u)*(u - r/2.1)"},
    "side": {"species.u.boundary": {"left": {"value": "r"}}, "species.u.initial": "r*exp(-x^2)"},
    "plane": PLANE | {"species.u.initial": "exp(-(x^2 + y^2)/9)"},
    "pond": PLANE
    | {
        "domain.mask": "x^2 + y^2 < 64",
        "species.u.initial": "exp(-x^2/30)",
        "solver.accuracy": 0.01,
    },
}


def swept(scenario, vary, **options):
    with ThreadPoolExecutor(1) as executor:
        return rdsim.sweep(scenario, vary, executor=executor, **options)


def is_stacked(summary):
    return any("side by side" in note for note in summary.get("notes", ()))


def stacked_runs(scenario, rates):
    places = np.arange(len(rates))
    return dict(whole_runs(Members(scenario, {"r": np.array(rates)}, 0 * places, places)))


def true_error(run):
    """Against a single run with thrice the cells and far shorter steps."""
    problem, choice = Problem(run.scenario), Choice.of(run.scenario)
    cells = choice.cells if problem.is_well_mixed else tuple(3 * n for n in choice.cells)
    span = TimeSpan(problem.time.duration)
    exact = Trials(problem).solution(choice.but(cells=cells, tolerance=1e-9), span)
    return distance(Solution.of_run(problem, choice, run.frames), exact)


def assert_like_its_own_run(summary, scenario):
    own = quiet(scenario).summary
    assert summary.keys() - {"final"} == own.keys() and summary["prediction"] == own["prediction"]
    assert summary["verdict"]["outcome"] == own["verdict"]["outcome"]
    for key in ("kind", "regime", "stationary"):
        assert summary["pattern"][key] == own["pattern"][key]
    for key in ("mean", "period"):
        assert (summary["pattern"][key] or 0) == pytest.approx(own["pattern"][key] or 0, rel=0.01)
    assert summary["observables"] == pytest.approx(own["observables"], rel=0.01)


@pytest.mark.parametrize(
    "changes",
    [{}, *(pytest.param(kind, marks=pytest.mark.slow) for kind in KINDS.values())],
    ids=["front", *KINDS],
)
def test_a_stacked_run_has_its_own_findings_and_a_true_error(changes):
    scenario = rdsim.load(FRONT, **changes)
    runs = stacked_runs(scenario, RATES)
    assert len(runs) >= 6
    for index in (min(runs), max(runs)):
        run = runs[index]
        assert_like_its_own_run(run.summary, rdsim.load(scenario, r=RATES[index]))
        assert true_error(run) < max(2 * run.error_estimate, 1e-6)
        assert run.error_estimate <= changes.get("solver.accuracy", 1e-3)
        assert run.series_table["u_mean"][-1] == pytest.approx(run.summary["pattern"]["mean"], 0.05)


@pytest.mark.slow
def test_cycles_keep_their_periods_and_fast_ones_get_their_own_frames():
    scenario, rates = rdsim.load(CYCLE), [*np.linspace(0.6, 1, 8), 4]
    runs = stacked_runs(scenario, rates)
    assert len(runs) >= 6 and 8 not in runs
    for index, run in runs.items():
        assert_like_its_own_run(run.summary, rdsim.load(scenario, r=rates[index]))
        assert true_error(run) < 2 * run.error_estimate


def test_each_box_has_its_own_stack_and_the_sweep_goes_on(tmp_path):
    vary = {"r": RATES, "L": [30, 200]}
    first = swept(FRONT, vary, out=tmp_path)
    assert all(map(is_stacked, first.runs))
    assert [run["parameters"]["r"] for run in first.runs[::2]] == list(RATES)
    assert first.runs[0]["cells"] < first.runs[1]["cells"]
    assert all(len(outcome.thumbnail) == 21 for outcome in first.outcomes)
    (tmp_path / "runs.rdsim" / "3.npz").unlink()
    again = swept(FRONT, vary, out=tmp_path).runs
    assert [i for i, run in enumerate(again) if not is_stacked(run)] == [3]
    assert again[3]["final"]["u"] == pytest.approx(first.runs[3]["final"]["u"], rel=1e-3)


@pytest.mark.slow
def test_a_run_with_other_scales_or_a_failure_leaves_the_stack():
    runs = swept(FRONT, {"D": [-1, 0.001, *RATES]}).runs
    assert [run["status"] for run in runs] == ["failed"] + ["completed"] * 9
    assert list(map(is_stacked, runs)) == [False] * 2 + [True] * 8
    assert runs[1]["cells"][0] > 4 * runs[2]["cells"][0]

    scenario = rdsim.load(FRONT, **{"species.u.reaction": "r*u^2"})
    runs = swept(scenario, {"r": [*np.linspace(0.01, 0.1, 19), 0.6]}).runs
    assert [run["status"] for run in runs] == ["completed"] * 19 + ["failed"]
    assert sum(map(is_stacked, runs)) >= 10


def test_runs_that_have_come_to_rest_are_steady():
    changes = {"species.u.initial": "0.5 + 0.2*cos(x)", "time.end": 40, "time.frames": 100}
    runs = stacked_runs(rdsim.load(FRONT, D=0.1, L=9, **changes), np.linspace(0.75, 3, 10))
    assert [run.summary["pattern"]["regime"] for run in runs.values()] == ["steady"] * 10


@pytest.mark.slow
def test_a_run_at_rest_is_steady_beside_runs_that_form_patterns():
    u = {"reaction": "1 - (b + 1)*u + u^2*v", "diffusion": 1, "initial": "1 + 0.1*exp(-(x - 3)^2)"}
    v = {"reaction": "b*u - u^2*v", "diffusion": 8, "initial": "b"}
    scenario = {"parameters": {"b": 2}, "species": {"u": u, "v": v}}
    scenario |= {"domain": {"size": [30]}, "time": {"end": 150}}
    runs = swept(scenario, {"b": np.linspace(1.2, 3, 16)}).runs
    assert [run["pattern"]["regime"] for run in runs[:3]] == ["steady"] * 3
    assert sum(map(is_stacked, runs)) >= 8
