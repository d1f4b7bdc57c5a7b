"""The search for settings: what it costs, what it says, and what it finds in a wide domain."""

import math

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import rdsim
import solved_problems as solved
from rdsim.base.refinement import Refinement, observed_order
from rdsim.simulation import budget, grids, trials
from rdsim.simulation.problem import Choice
from support import final, model, population, quiet, relative_error, values


@pytest.fixture
def made(monkeypatch):
    """The trials that a test makes."""
    found, begin = [], trials.Trial.__init__

    def noting(self, *arguments):
        begin(self, *arguments)
        found.append(self)

    monkeypatch.setattr(trials.Trial, "__init__", noting)
    return found


@pytest.mark.parametrize("order", [0.5, 2, 7.3])
@pytest.mark.parametrize("counts", [(10, 20, 40), (48, 64, 96)])
def test_the_refinement_engine_finds_the_order_the_error_and_the_limit(order, counts):
    found = Refinement(lambda a, b: abs(a - b))
    for n in (counts[1], counts[2], counts[0]):
        found.add(n, 3 + (counts[0] / n) ** order)
    assert found.observed_order == pytest.approx(order, abs=1e-3)
    assert found.error(order) == pytest.approx((counts[0] / counts[2]) ** order)
    assert found.error_at(500, order) == pytest.approx((counts[0] / 500) ** order)
    assert found.extrapolated(order) == pytest.approx(3)


def test_a_gap_that_shrinks_faster_than_the_method_can_is_not_believed():
    found = Refinement(lambda a, b: abs(a - b)).add(1, 1.0).add(2, 0.25).add(4, 0.2499)
    assert observed_order([1, 2, 4], 7500) > 12
    assert found.error(2, best_order=2) == pytest.approx(0.75 / 4 / 3)


@pytest.mark.parametrize("order", [None, 2, 8])
@pytest.mark.parametrize("dimensions", [1, 2])
def test_the_grid_below_the_next_is_the_grid_itself(order, dimensions):
    for count in range(8, 300):
        choice = grids.scaled(Choice((count,) * dimensions, "rock4", order, 1, None, "means"), 1)
        for _ in range(3):
            assert grids.coarser(grids.finer(choice)) == choice
            choice = grids.finer(choice)


def test_the_run_is_made_once_and_no_trial_is_as_fine(made):
    run = quiet(solved.allee_front()[0])
    assert run.summary["error_estimate"] < 1e-3
    assert 2 <= len(made) <= 6 and all(t.grid.count < run.summary["cells"][0] for t in made)


def test_a_long_invasion_is_not_judged_on_cells_that_blow_up(made):
    run = quiet(population("u*(1 - u)", "abs(x - 5000) < 2", size=[12000], end=150, frames=3))
    assert not run.summary["warnings"] and len(made) <= 8
    fine = {"cells": [1600], "order": 12, "tolerance": 1e-8, "scheme": "rock4"}
    half = final(population("u*(1 - u)", "x < 2", size=[400], end=150, **fine))[0]
    profile = CubicSpline((np.arange(1600) + 0.5) / 4, half)
    exact = profile(np.minimum(np.abs(run.fields.x.values - 5000), 399))
    assert relative_error(values(run)[0, -1], exact) < 1e-3


@pytest.mark.slow
def test_chaos_in_a_wide_domain_is_found_in_a_window(made):
    species = {
        "u": {"reaction": "u*(1 - u) - u*v/(u + 0.3)", "diffusion": 1, "initial": 1},
        "v": {"reaction": "2*u*v/(u + 0.3) - 0.7*v", "diffusion": 1},
    }
    species["v"]["initial"] = "0.2*exp(-(x - 9000)^2/50)"
    summary = quiet(model(species=species, size=[20000], end=2000, frames=4)).summary
    assert "chaotic" in summary["error_note"] and not summary["warnings"]
    whole = [t for t in made if t.grid.size == (20000,) and not t.span.start]
    assert whole and all(t.span.end < 2000 for t in whole)


def test_an_accuracy_out_of_reach_is_announced_with_one_in_reach(monkeypatch):
    monkeypatch.setattr(budget, "COST_PER_SECOND", 2e4)
    pond = solved.leaky_pond()[0]
    monkeypatch.setattr("rdsim.simulation.problem.DEFAULT_ACCURACY", 1e-5)
    first, *_ = quiet(pond).summary["warnings"]
    assert "An accuracy of 1e-05 would take" in first and "can reach about" in first


def test_no_grid_is_advised_that_does_not_fit(monkeypatch):
    monkeypatch.setattr(budget, "memory_limit", lambda: 1e4)
    monkeypatch.setattr(budget, "_LITTLE", 0)
    changes = {"domain.cells": 200, "solver.order": 2}
    (warning,) = quiet(rdsim.load(solved.fisher_front()[0], **changes)).summary["warnings"]
    assert "No grid that fits" in warning and "domain.cells" not in warning


def test_the_forecast_is_announced_before_the_run():
    said = []
    run = quiet(solved.allee_front()[0], announce=said.append)
    assert said[-1].startswith(f"{run.summary['cells'][0]} cells, about ")


def test_a_simulation_refuses_a_state_that_has_outgrown_its_grid():
    front = population("r*u*(1 - u)*(u - 0.2)", "1/(1 + exp(x - 15))", size=[60], end=20, frames=10)
    front["parameters"] = {"r": 1}
    with rdsim.Simulation(front) as simulation:
        simulation.advance_to(4)
        simulation.set_parameters(r=1.2)
        simulation.advance_to(12)
        simulation.set_parameters(r=40)
        with pytest.raises(rdsim.InputError, match=r"needs a finer grid.*domain.cells = \[\d+\]"):
            simulation.advance_to(20)
        assert simulation.time == 12 and math.isfinite(simulation.state["u"].sum())


@pytest.mark.parametrize("scheme", ["rock4", "rkc", "etdrk4", "rosenbrock", "imex", "euler"])
def test_python_is_entered_for_frames_and_not_for_steps(scheme, monkeypatch):
    from rdsim_kernels.cpu.device import CpuDevice

    entries, lead = [], CpuDevice.lead
    monkeypatch.setattr(CpuDevice, "lead", lambda *a: entries.append(1) or lead(*a))
    steps = {"dt": 1e-3} if scheme == "euler" else {"tolerance": 1e-10}
    source = model("-u^3", 0.1, "cos(x)", size=[np.pi], cells=[16], end=20, scheme=scheme, **steps)
    taken = quiet(source).frames.checkpoint.memory["steps"]
    assert taken > 500 and len(entries) < taken / 8


def test_a_wave_is_not_lost_on_cells_that_all_fail_to_spread_it():
    species = {
        "u": {
            "reaction": "u - u^3/3 - v",
            "diffusion": 1,
            "initial": "3*exp(-(x - 700)^2/90) - 1.2",
        },
        "v": {"reaction": "0.05*(u + 0.7 - 0.8*v)", "initial": -0.62},
    }
    species = {name: entry | {"signed": True} for name, entry in species.items()}
    run = quiet(model(species=species, size=[1500], end=150))
    excited = run.fields.x.values[values(run)[0, -1] > 0]
    assert excited.min() < 620 and excited.max() > 780 and not run.summary["warnings"]
