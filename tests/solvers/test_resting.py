"""Runs that leave out the tiles at rest, against runs that compute every cell."""

import math
import sys
from typing import NamedTuple

import numpy as np
import pytest

import rdsim
from rdsim.base.errors import collected_warnings
from rdsim.stepping import resting
from rdsim_kernels.numpy_device import NumpyDevice
from support import model, population, quiet, shell, state_of, tool, values

TOLERANCE = 1e-4
SETTLED = 0.05 * TOLERANCE  # the most by which leaving out settled cells may change a field


class Outcome(NamedTuple):
    first: np.ndarray
    last: np.ndarray
    cost: float


def outcome(scenario, monkeypatch, least_cells):
    monkeypatch.setattr(resting, "LEAST_CELLS", least_cells)
    with collected_warnings(), rdsim.Simulation(scenario) as simulation:
        first = state_of(simulation)
        simulation.advance_to(simulation.scenario.time.end)
        control = simulation._stepper.control
        return Outcome(first, state_of(simulation), control.cost - control.overhead)


@pytest.fixture
def compared(monkeypatch):
    """Asserts that skipping changes little, and returns its outcome and its share of the work."""

    def compare(scenario, allowed=SETTLED):
        some, every = (outcome(scenario, monkeypatch, least) for least in (1, math.inf))
        for found, expected in zip(some.last, every.last, strict=True):
            scale = np.nanmax(np.abs(expected))
            np.testing.assert_allclose(found, expected, rtol=0, atol=allowed * scale)
        return some, some.cost / every.cost

    return compare


def strip(reaction, initial="x < 3", length=600, end=100, **rest):
    """A long, thin country, with cells of one unit."""
    solver = {"scheme": "rock4", "order": 2, "tolerance": TOLERANCE}
    shape = {"size": [length, 5], "cells": [length, 5], "end": end, "frames": 2}
    return population(reaction, initial, **solver | shape | rest)


def release(**rest):
    given = {"size": [331, 297], "cells": [331, 297], "end": 12, "frames": 3}
    return strip("u*(1 - u)", "(x - 40)^2 + (y - 250)^2 < 9", **given | rest)


@pytest.mark.parametrize(
    "scheme",
    ["rock4", "rkc", *(pytest.param(s, marks=pytest.mark.slow) for s in ("ssprk", "imex"))],
)
def test_a_release_costs_a_part_of_the_work(compared, scheme):
    assert compared(release(scheme=scheme))[1] < 0.45


@pytest.mark.slow
def test_a_release_crosses_a_periodic_edge(compared):
    some, share = compared(release(order=6, end=25, domain={"boundary": "periodic"}))
    assert some.last[0, 250, -1] > 0.1 and share < 0.8


@pytest.mark.slow
def test_a_release_in_three_dimensions(compared):
    box = {"size": [131, 99, 97], "cells": [131, 99, 97], "end": 3}
    assert compared(strip("u*(1 - u)*(u - 0.1)", "x^2 + y^2 + (z - 90)^2 < 64", **box))[1] < 0.5


@pytest.mark.parametrize("end", [150, 1000])
def test_a_pulled_front_keeps_its_speed_over_many_e_foldings(compared, end):
    some, share = compared(strip("u*(1 - u)", length=3 * end + 600, end=end))
    assert 1.8 * end < some.last[0, 0].sum() < 2.2 * end and share < 0.5


def test_a_front_keeps_its_speed_when_the_run_is_taken_further(monkeypatch):
    def far(least_cells):
        monkeypatch.setattr(resting, "LEAST_CELLS", least_cells)
        with rdsim.Simulation(strip("u*(1 - u)", length=1200, end=40)) as simulation:
            for time in range(40, 401, 40):
                simulation.advance_to(time)
            return state_of(simulation)

    np.testing.assert_allclose(far(1), far(math.inf), rtol=0, atol=SETTLED)


def test_a_shallow_tail_in_the_start_still_leads_its_front(compared):
    some, _ = compared(strip("u*(1 - u)", "exp(-x/4)", length=1500))
    assert some.last[0, 0].sum() > 400


def test_a_faint_level_that_is_unstable_wakes_up(compared):
    some, _ = compared(strip("u*(1 - u)", "(x < 3) + 1e-40"), allowed=10 * TOLERANCE)
    assert some.last.min() > 0.99


def test_a_faint_tail_seeds_good_ground_beyond_a_desert(compared):
    reaction = "u*(2*(x < 10) + 2*(x > 150) - 1 - u)"
    some, _ = compared(strip(reaction, end=230, length=900, scheme="rk4", tolerance=1e-6))
    assert some.last[0, 0, 100] < 1e-20 and some.last[0, 0, 170] > 0.9


def test_a_front_invades_a_level_that_is_not_zero(compared):
    some, share = compared(strip("(u - 1)*(2 - u)", "1 + (x < 3)", end=10))
    assert some.last[0, 0, 10] > 1.5 and share < 0.6


def test_a_disturbance_passes_settled_ground_to_reach_an_unstable_level(compared):
    reaction = "(u - 1)*(1.2*(x > 220) - 1 - (u - 1))"
    given = {"diffusion": 100, "end": 150, "scheme": "rk4", "boundary": {"left": {"value": 2}}}
    scenario = strip(reaction, "1", **given)
    assert compared(scenario, 1e-3)[0].last[0, 0, 300] > 1.1


def pair(u, v, **rest):
    shape = {"size": [700, 5], "cells": [700, 5], "end": 60, "frames": 2}
    species = {
        name: dict(zip(("reaction", "diffusion", "initial"), given, strict=True))
        for name, given in (("u", u), ("v", v))
    }
    return model(species=species, **{"scheme": "rock4", "tolerance": TOLERANCE} | shape | rest)


@pytest.mark.slow
def test_a_predator_invades_settled_prey(compared):
    some, share = compared(pair(("u*(1 - u - v)", 1, "1"), ("v*(2*u - 1)", 1, "x < 3")))
    assert some.last[1, 0, 90] > 0.1 and share < 0.7


def test_a_total_is_conserved_to_round_off(compared):
    some, share = compared(pair(("v - 2*u", 1, "1 + 5*(x < 9)"), ("2*u - v", 0.3, "2")), 1e-12)
    assert some.last.sum() == pytest.approx(some.first.sum(), rel=1e-14) and share < 0.7


def test_a_fading_disturbance_is_followed_against_its_own_size(monkeypatch):
    scenario = strip("1 - u", "1 + (x < 3)", end=16)
    some, every = (outcome(scenario, monkeypatch, n).last - 1 for n in (1, math.inf))
    assert every.max() < 1e-7
    np.testing.assert_allclose(some, every, rtol=0, atol=TOLERANCE * every.max())


@pytest.mark.slow
def test_a_current_carries_a_cloud_into_resting_tiles(compared):
    scenario = strip("0", end=150, tolerance=1e-5)
    scenario["species"]["u"] = {
        "equation": "laplacian(u)/2 - 2*ddx(u)",
        "initial": "exp(-(x - 40)^2/30)",
    }
    some, share = compared(scenario, 1e-10)
    assert some.last[0, 0].argmax() == pytest.approx(340, abs=3) and share < 1


def test_nothing_rests_under_forcing_but_land_is_left_out(compared):
    forced = "(t > 5)*(x > 150)/10 - u"
    assert compared(strip(forced, end=10), 0)[1] == 1
    some, share = compared(strip(forced, end=10, domain={"mask": "x < 200.3"}), 0)
    assert some.last[0, 0, 190] > 0.09 and share < 0.4


def test_looking_costs_little_where_nothing_rests(compared):
    scenario = strip("u*(1 - u)/100", "1.1 + sin(x/9)", end=400, frames=200, length=100)
    assert compared(scenario, 0)[1] < 1.02


def test_the_compiled_kernels_agree_with_numpy(monkeypatch):
    scenario = strip("u*(1 - u)*(u - 0.2)", "x < 9", end=9, domain={"mask": "x < 400.5"})
    compiled = outcome(scenario, monkeypatch, 1)
    monkeypatch.setattr("rdsim.simulation.assembly.cpu_device", lambda *_: NumpyDevice())
    plain = outcome(scenario, monkeypatch, 1)
    np.testing.assert_allclose(compiled.last, plain.last, rtol=0, atol=1e-12)
    assert compiled.cost == pytest.approx(plain.cost)


def observed(**changes):
    """Large enough to be skipped by default. Its wake settles, and its shore has a condition."""
    scenario = strip("u*(1 - u)*(u - 0.1)*4", "(x - 120)^2 + (y - 150)^2 < 80^2")
    scenario["domain"] = {"size": [401, 331], "cells": [401, 331], "mask": "x + y < 600.2"}
    scenario["time"] = {"end": 12, "frames": 3}
    scenario["observables"] = {"area": "integral(u > 0.5)", "trap": {"of": "u", "at": [120, 150]}}
    return rdsim.load(scenario, **{"solver.accuracy": 0.3} | changes)


@pytest.mark.slow
def test_the_trace_counts_the_resting_tiles(monkeypatch):
    some = quiet(observed()).trace
    monkeypatch.setattr(resting, "LEAST_CELLS", math.inf)
    every = quiet(observed()).trace
    assert not some.equals(every)
    np.testing.assert_allclose(some.to_dataarray(), every.to_dataarray(), rtol=1e-7, atol=1e-12)


def test_threads_and_resuming_change_no_bit(tmp_path, monkeypatch):
    whole = quiet(observed(**{"solver.threads": 1}))
    advance = rdsim.stepping.stepper.Stepper.advance

    def interrupted(self, start, duration):
        if start > 5 and self.observer:
            raise KeyboardInterrupt
        return advance(self, start, duration)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("rdsim.stepping.stepper.Stepper.advance", interrupted)
        quiet(observed(**{"solver.threads": 3}), tmp_path / "run")
    with collected_warnings():
        resumed = rdsim.resume(tmp_path / "run")
    np.testing.assert_array_equal(values(resumed), values(whole))
    assert resumed.trace.equals(whole.trace)


@pytest.mark.slow
@pytest.mark.parametrize("boundary", ["neumann", "periodic"])
def test_ranks_change_no_bit(tmp_path, boundary):
    scenario = observed(**{"domain.boundary": boundary})
    (tmp_path / "m.toml").write_text(scenario.to_toml(without=["name"]))
    code = "import rdsim, mpi4py.MPI as m; rdsim.simulate('m.toml', 'run', comm=m.COMM_WORLD)"
    result = shell(tool("mpiexec"), "-n", 3, sys.executable, "-c", code, cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    alone, divided = quiet(scenario), rdsim.open_run(tmp_path / "run")
    np.testing.assert_array_equal(values(divided), values(alone))
    assert divided.trace.equals(alone.trace)
