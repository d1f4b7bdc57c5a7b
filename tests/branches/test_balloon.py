import json
import math
from pathlib import Path

import numpy as np
import pytest

import rdsim
from rdsim.studies.balloon.ring import Uniform
from rdsim.studies.balloon.rows import Row
from rdsim.studies.steady.setting import Axis
from steady_models import SNAKING, allee_line, klausmeier, one_species


def stretch_of(scenario, shortest, longest):
    uniform = Uniform.of(scenario)
    row = Row(scenario, uniform, Axis("wavelength", shortest, longest, True), uniform.state)
    row.search_band()
    (stretch,) = row.stretches
    return stretch.ends


def eckhaus_ratio(scenario, wavelengths):
    band = np.sqrt(rdsim.analyze(scenario).band)
    return np.ptp(2 * math.pi / np.array(wavelengths)) / np.ptp(band)


def test_the_middle_of_the_band_is_stable_near_onset():
    scenario = rdsim.load("allee", s=3, d2=0.6086775 * 1.001)
    ends = stretch_of(scenario, 1, 20)
    assert [end.kind for end in ends] == ["eckhaus"] * 2
    ratio = eckhaus_ratio(scenario, [end.wavelength for end in ends])
    assert ratio == pytest.approx(3**-0.5, rel=0.005)


def test_a_faint_pattern_is_not_lost_for_the_uniform_state():
    def row(excess):
        scenario = rdsim.load("allee", s=3, d2=0.6086775 * (1 + excess))
        uniform = Uniform.of(scenario)
        return scenario, Row(scenario, uniform, Axis("wavelength", 1, 25, True), uniform.state)

    for excess in (1e-5, 1.5e-5, 2e-5):
        (_, neighbour), (scenario, own) = row(1.5 * excess), row(excess)
        neighbour.search_band()
        assert own.search_from(*neighbour.stretches)
        ends = own.stretches[0].ends
        assert [end.kind for end in ends] == ["eckhaus"] * 2
        shortest, longest = 2 * math.pi / np.sqrt(rdsim.analyze(scenario).band[::-1])
        assert shortest < ends[0].wavelength < ends[1].wavelength < longest


@pytest.mark.slow
def test_a_hopf_edge_is_the_hopf_point_of_one_period():
    short, _ = stretch_of(rdsim.load("allee", q=0.52), 1.5, 6)
    assert (short.kind, short.phase) == ("hopf", 0)
    result = rdsim.branches(allee_line(short.wavelength / 2), {"q": (0.3, 0.55)}, max_branches=1)
    last = [point for point in result.points if point.changes_stability][-1]
    assert last.kind == "hopf" and last.value == pytest.approx(0.52, abs=2e-4)


@pytest.mark.slow
def test_a_period_doubling_edge_is_a_branch_point_of_two_periods():
    _, long = stretch_of(rdsim.load("allee", q=0.43), 1.5, 12)
    assert (long.kind, long.phase) == ("period doubling", math.pi)
    changes = {"species.u.initial": f"0.02 + 0.65*cos(pi*x/{long.wavelength})^4"}
    changes |= {"species.v.initial": 0.8, "domain.boundary": "periodic", "q": 0.46}
    ring = allee_line(2 * long.wavelength, **changes)
    result = rdsim.branches(ring, {"q": (0.4, 0.46)}, start="initial", depth=0)
    assert result.branches[0].stable_ranges == [pytest.approx((0.43, 0.46), abs=1e-4)]


@pytest.mark.slow
def test_bands_on_a_slope_travel_at_the_computed_speed():
    scenario = rdsim.load(klausmeier(slope=182.5, spreading=0), a=2.5)
    short, _ = stretch_of(scenario, 5, 25)
    changes = {"domain.size": [short.wavelength], "domain.boundary": "periodic", "time.end": 300}
    changes |= {"species.n.initial": f"n_eq*(1 + 0.5*cos(2*pi*x/{short.wavelength}))"}
    changes |= {"species.w.initial": "w_eq", "domain.cells": 64, "solver.threads": 1}
    with rdsim.Simulation(rdsim.load(scenario, **changes)) as run:
        waves = []
        for time in (150, 151):
            run.advance_to(time)
            waves.append(np.fft.fft(run.state["n"].values)[1])
    speed = -np.angle(waves[1] / waves[0]) * short.wavelength / (2 * math.pi)
    assert short.speed == pytest.approx(speed, rel=0.01)


@pytest.mark.slow
def test_the_command_finds_the_balloon_and_places_a_run_in_it(cli):
    changes = {"s": 3, "d2": 0.615, "time.frames": 4, "time.end": 30000, "solver.threads": 1}
    rdsim.simulate(allee_line(l=10, **changes), "run")
    outcome = cli("balloon", "run", "--vary", "d2=0.6:0.62", "--out", "out", "--json")
    result = outcome.json
    assert result == json.loads(Path("out/balloon.json").read_text("utf-8"))
    assert [curve["kind"] for curve in result["curves"]] == ["eckhaus"] * 2
    assert [run["inside"] for run in result["runs"]] == [True]
    edges = [
        [(p["parameters"]["d2"], p["wavelength"]) for p in c["points"]] for c in result["curves"]
    ]
    assert edges[0][0][0] == pytest.approx(0.6086775, abs=3e-5)
    for d2 in (0.609, 0.61, 0.612):
        wavelengths = [np.interp(d2, *np.transpose(edge)) for edge in edges]
        ratio = eckhaus_ratio(rdsim.load("allee", s=3, d2=d2), wavelengths)
        assert ratio == pytest.approx(3**-0.5, rel=0.02)
    assert Path("out/balloon.png").stat().st_size and Path("out/balloon.csv").stat().st_size


@pytest.mark.slow
def test_stable_patterns_are_carried_to_where_the_uniform_state_is_stable():
    def stop_soon(done, _):
        if done == 4:
            raise KeyboardInterrupt

    result = rdsim.balloon(SNAKING, {"lam": (3.15, 3.6)}, progress=stop_soon)
    assert result.interrupted and "Interrupted" in result.notes[-1]
    assert max(row["parameters"]["lam"] for part in result.band for row in part) < 3.21
    assert result.regions[0][-1]["parameters"]["lam"] > 3.15


def test_without_a_turing_point_there_is_no_balloon():
    result = rdsim.balloon(one_species("a*u*(1 - u)", [5], {"a": 1}), {"a": (1, 2)})
    assert result.curves == [] and "no pattern to start from" in result.notes[0]
    assert result.plot().axes


def test_varying_ground_and_bad_wavelengths_are_refused():
    with pytest.raises(rdsim.InputError, match="varies in space"):
        rdsim.balloon(one_species("a*u*(x - u)", [5], {"a": 1}), {"a": (1, 2)})
    with pytest.raises(rdsim.InputError, match="above zero"):
        rdsim.balloon("allee", {"s": (1, 2)}, wavelengths=(0, 3))
