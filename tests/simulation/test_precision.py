"""Single precision, where rdsim chooses it. Here it may do so on small grids too."""

import numpy as np
import pytest

import rdsim
from rdsim.simulation import precision
from support import centres, model, population, quiet, relative_error, values


@pytest.fixture(autouse=True)
def on_any_grid(monkeypatch):
    monkeypatch.setattr(precision, "LEAST_VALUES", 0)


def pushed(**solver):
    """A front of known shape, which moves at 0.4 √2."""
    start = "1/(1 + exp((x - 20)/sqrt(2)))"
    return population("u*(1 - u)*(u - 0.1)", start, size=[200], end=100, frames=4, **solver)


def chosen(scenario):
    return quiet(scenario).scenario.solver.precision


def test_a_pushed_front_takes_it_and_is_handed_over_in_double():
    run = quiet(pushed())
    fields, (x,) = values(run)[0], centres([200], run.scenario.domain.cells)
    assert run.summary["solver"]["precision"] == "float32" and fields.dtype == np.float64
    np.testing.assert_allclose(fields[0], 1 / (1 + np.exp((x - 20) / np.sqrt(2))), rtol=1e-13)
    np.testing.assert_array_equal(fields[-1], fields[-1].astype("float32"))
    error = relative_error(fields[-1], 1 / (1 + np.exp((x - 20) / np.sqrt(2) - 40)))
    assert error / 3 < run.error_estimate < 1e-3


def test_its_folder_repeats_and_resumes_it_exactly(tmp_path):
    run = quiet(pushed(), tmp_path / "whole")
    complete = rdsim.load(tmp_path / "whole" / "scenario.toml")
    quiet(rdsim.load(complete, **{"time.end": 50, "time.frames": 2}), tmp_path / "half")
    resumed = rdsim.resume(tmp_path / "half", 100)
    assert resumed.scenario.solver.precision == "float32"
    np.testing.assert_array_equal(values(resumed), values(run), strict=True)
    assert resumed.error_estimate == pytest.approx(run.error_estimate, rel=1e-9)


@pytest.mark.parametrize(
    "solver", [{"precision": "float64"}, {"tolerance": 1e-7}, {"accuracy": 1e-6}, {"dt": 0.5}]
)
def test_what_the_user_sets_keeps_double(solver):
    assert chosen(pushed(**solver)) == "float64"


BUMP = "exp(-(x - 30)^2/9)"
AT_RISK = {
    "a pulled front": population("u*(1 - u)", "x < 5", size=[100], end=30),
    "a conserved total": population("0", f"1 + {BUMP}", size=[60], end=5),
    "a population that fades": population("-u", f"1 + {BUMP}", size=[60], end=30),
    "a near extinction": population("u*(t - 16)", f"1 + {BUMP}", size=[60], end=32),
    "a faint seed": model("u - 1", 1, "1 + 1e-9*cos(pi*x/60)", size=[60], end=20),
    "a seed that is yet to show": model(
        "(u - 1)*(2 - u)", 1, f"1 + {BUMP} + 1e-12*cos(x/9)", size=[150], end=8
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", AT_RISK)
def test_what_single_precision_would_lose_keeps_double(name):
    assert chosen(AT_RISK[name]) == "float64"


@pytest.mark.slow
@pytest.mark.parametrize(("amplitude", "expected"), [(0.01, "float32"), (1e-7, "float64")])
def test_a_large_start_from_noise_takes_it_unless_that_is_faint(amplitude, expected, monkeypatch):
    monkeypatch.undo()
    starts = {f"species.{name}.initial": f"{name}_eq + {amplitude}*noise" for name in "uv"}
    assert chosen(rdsim.load("allee-stripes", l=48, **starts, **{"time.frames": 2})) == expected


@pytest.mark.slow
def test_the_estimate_shows_what_a_given_single_precision_has_lost():
    given = {"solver.precision": "float32", "solver.storage": "float64", "domain.cells": 64}
    run = quiet(rdsim.load(AT_RISK["a near extinction"], **given, **{"solver.tolerance": 1e-4}))
    assert run.error_estimate > 0.1 and 'precision = "float64"' in run.summary["warnings"][-1]
