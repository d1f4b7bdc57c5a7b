"""The error that a run reports, against its true error."""

import os
from pathlib import Path

import numpy as np
import pytest

import rdsim
import solved_problems as solved
import solved_terms
from support import centres, model, population, quiet, relative_error, values

ACCURACY = 1e-3
BENCHMARKS = Path(__file__).parents[2] / "benchmarks"


def slow(*arguments):
    return pytest.param(*arguments, marks=pytest.mark.slow)


def run_and_error(problem, **changes):
    scenario, exact = problem()
    run = quiet(rdsim.load(scenario, **changes))
    expected = exact(*centres(scenario["domain"]["size"], run.summary["cells"]))
    return run, max(map(relative_error, values(run)[:, -1], expected))


def check_estimate(run, error, accuracy=ACCURACY):
    summary = run.summary
    estimate = summary["error_estimate"]
    print(f"true {error:.2e}, estimate {estimate}, {summary['cells']}, {summary['solver']}")
    if error > accuracy / 5:
        assert error / 3 < estimate < 3 * error
    else:
        assert estimate < accuracy
    assert any("exceeds solver.accuracy" in w for w in summary["warnings"]) == (estimate > accuracy)


@pytest.mark.parametrize(
    "problem",
    [
        solved.fisher_front,
        solved.allee_front,
        solved.melting_block,
        solved.tidal_bank,
        solved.leaky_pond,
        solved.cross_diffusing_modes,
        solved.wave_train,
        solved.rabies,
        solved.moving_habitat,
        solved.layered_soil,
        slow(solved.predator_and_prey_rings),
        slow(solved.seasonal_puff),
        slow(solved.cooling_ball),
    ],
)
def test_a_default_run_is_accurate_and_knows_its_error(problem):
    run, error = run_and_error(problem)
    check_estimate(run, error)
    assert error < 2 * ACCURACY


@pytest.mark.parametrize("problem", [solved.fisher_front, solved.wave_train, solved.tidal_bank])
def test_a_finer_accuracy_is_reached(problem):
    run, error = run_and_error(problem, **{"solver.accuracy": 1e-5})
    check_estimate(run, error, 1e-5)
    assert error < 2e-5


@pytest.mark.parametrize(
    ("problem", "cells", "solver"),
    [
        (solved.fisher_front, 64, {}),
        (solved.fisher_front, 200, {"order": 2}),
        (solved.fisher_front, 400, {"scheme": "euler"}),
        (solved.fisher_front, 400, {"tolerance": 0.01}),
        (solved.allee_front, 40, {}),
        (solved.allee_front, 300, {"scheme": "rkc", "dt": 1}),
        (solved.tidal_bank, 30, {}),
        (solved.leaky_pond, 12, {}),
        (solved.melting_block, 14, {}),
        (solved.rabies, 50, {}),
        (solved.moving_habitat, 30, {}),
    ],
)
def test_settings_that_are_too_coarse_are_obeyed_and_reported(problem, cells, solver):
    changes = {f"solver.{key}": value for key, value in solver.items()}
    run, error = run_and_error(problem, **changes, **{"domain.cells": cells})
    assert run.summary["cells"][0] == cells and solver.items() <= run.summary["solver"].items()
    check_estimate(run, error)
    assert error > ACCURACY / 5


@pytest.mark.slow
@pytest.mark.parametrize("problem", solved_terms.ALL)
def test_transport_kernels_delays_and_events_are_accurate_and_know_their_error(problem):
    run, error = run_and_error(problem)
    check_estimate(run, error)
    assert error < 2 * ACCURACY
    fewer = [cells // 3 for cells in run.summary["cells"]]
    check_estimate(*run_and_error(problem, **{"domain.cells": fewer}))


@pytest.mark.parametrize("cells", [128, 160])
def test_a_jump_that_reacts_before_it_is_mixed_is_not_trusted_to_a_high_order(cells):
    """The last frame is smooth on these grids, and the error was made at the start."""
    species = {"u": {"reaction": "0.585*u*(1 - u)", "diffusion": 0.0157, "initial": "x < 3"}}
    scenario = {"species": species, "domain": {"size": [30]}, "time": {"end": 8, "frames": 1}}
    run, fine = (quiet(rdsim.load(scenario, **{"domain.cells": n * cells})) for n in (1, 9))
    check_estimate(run, relative_error(values(run)[0, -1], values(fine)[0, -1, 4::9]))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["release", "invasion", "island"])
def test_the_round_problems_of_the_suite(name, monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(BENCHMARKS)
    if "RDSIM_REFERENCES" not in os.environ:
        monkeypatch.setenv("RDSIM_REFERENCES", str(tmp_path))
    import reference

    run = quiet(BENCHMARKS / "suite" / f"{name}.toml")
    error = reference.error(name, values(run)[0, -1])
    check_estimate(run, error)
    assert error < 2 * ACCURACY


@pytest.mark.slow
def test_where_round_off_decides_a_part_the_rest_is_accurate():
    file = BENCHMARKS / "suite" / "stiff.toml"
    run = quiet(file)
    summary, parts = run.summary, run.summary["error_parts"]
    assert summary["error_estimate"] is None and "Round-off decides" in summary["error_note"]
    assert 0.5 < parts["share"] < 0.7 and np.hypot(parts["space"], parts["time"]) < ACCURACY
    better = {"domain.cells": 3 * summary["cells"][0], "solver.scheme": "rosenbrock"}
    with rdsim.Simulation(rdsim.load(file, **better, **{"solver.tolerance": 3e-6})) as finer:
        finer.advance_to(2)
        exact, found = finer.state["a"].values[1::3], values(run)[0, -1]
    right = run.fields.x.values > 4.5
    assert relative_error(found[right], exact[right]) < ACCURACY
    assert relative_error(found[~right], exact[~right]) > 0.3


def test_a_kink_that_has_healed_is_not_taken_for_spectral_accuracy():
    """The short wave sets the gaps between the first rungs, and hides the kink's slower error."""
    start = "0.5 + 0.03*x + 0.4*cos(20*pi*x/10)"
    exact = solved.on_a_line(
        lambda x, t, u: [3 * u * (1 - u) * (u - 0.5)],
        [0.01],
        lambda x: [0.5 + 0.03 * x + 0.4 * np.cos(2 * np.pi * x)],
        10,
        2,
        cells=1500,
    )
    scenario = population("3*u*(1 - u)*(u - 0.5)", start, 0.01, size=[10], end=2, accuracy=1e-5)
    run, error = run_and_error(lambda: (scenario, exact))
    check_estimate(run, error, 1e-5)
    assert error < 2e-5


def test_a_smooth_run_knows_that_it_is_far_better_than_the_rung_below():
    def run(cells):
        start, steps = "exp(-(x - 35)^2/50)", {"method": "spectral", "tolerance": 1e-7}
        return quiet(
            model("u*(1 - u)*(u - 0.2)", 1, start, size=[70], cells=[cells], end=30, **steps)
        )

    found, exact = run(40), values(run(200))[0, -1, 2::5]
    error = relative_error(values(found)[0, -1], exact)
    assert error / 3 < found.summary["error_estimate"] < 3 * error < 3e-3
