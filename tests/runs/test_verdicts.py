import pytest

import rdsim
from rdsim.model.scenario.loading import builtin_names
from support import model, quiet, small_allee

PRESETS = {
    "allee-holes": "holes",
    "allee-stripes": "stripes",
    "allee-spots": "spots",
    "allee-strong": "spots-stripes",
    "allee-none": "uniform",
}


@pytest.mark.slow
@pytest.mark.parametrize("method", ["spectral", "fd"])
@pytest.mark.parametrize("name", PRESETS)
def test_each_preset_ends_in_its_pattern(name, method):
    summary = quiet(rdsim.load(name, **{"solver.method": method, "time.frames": 10})).summary
    assert summary["pattern"]["kind"] == PRESETS[name] and summary["verdict"]["agrees"]
    assert summary["pattern"]["in_band"] is (None if name == "allee-none" else True)
    assert not summary["warnings"]


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(set(builtin_names()) - {"allee", *PRESETS}))
def test_every_builtin_runs_as_it_stands(name):
    summary = quiet(name).summary
    assert summary["status"] == "completed" and not summary["warnings"]
    assert summary["verdict"]["agrees"] is not False and summary["pattern"]["amplitude"] > 0


LONG = {"time.end": 2000, "time.frames": 20}
TINY = {"domain.size": [0.5, 0.5], "domain.cells": 16}
HOPF = {"q": 0.45, "d2": 0.015}


def start(u, v="v_eq"):
    return {"species.u.initial": u, "species.v.initial": v}


def line(length, cells):
    return {"domain.size": [length], "domain.cells": cells}


def island(radius):
    mask = f"(x - 1.5)^2 + (y - 1.5)^2 < {radius}^2"
    return {"domain.size": [3, 3], "domain.cells": 24, "domain.mask": mask}


def verdict_of(source):
    verdict = quiet(source).summary["verdict"]
    return verdict["outcome"], verdict["agrees"]


SECOND_ORDER = {"solver.order": 2, **start("u_eq + 1e-6*noise")}
ALLEE = {
    "noise grows": (LONG, "in-band", True),
    "noise grows, with no frame between": (LONG | {"time.frames": 1}, "in-band", True),
    "a sparse prey dies": (
        LONG | {"q": 0.51, "c": 0.3} | start("0.005 + 0.001*noise"),
        "extinct",
        None,
    ),
    "no predator": (LONG | {"species.v.initial": 0}, "other-state", None),
    "no predator, briefly": (start(0.3, 0) | {"time.end": 2}, "transient", None),
    "no mode fits": (LONG | TINY, "stable", True),
    "no mode fits the island": (island(0.5) | {"time.end": 600}, "stable", True),
    "a mode fits the island": (LONG | island(1.2), "in-band", True),
    "faint noise": (start("u_eq + 1e-9*noise"), "too-early", None),
    "a wave in the band, no time": (
        start("u_eq + 0.01*cos(1.5*x)") | {"time.end": 1e-6},
        "too-early",
        None,
    ),
    "a stable state, no time": (
        TINY | start("u_eq + 1e-5*noise") | {"time.end": 1e-6},
        "too-early",
        None,
    ),
    "a uniform start": (LONG | start("u_eq") | {"solver.scheme": "euler"}, "undisturbed", None),
    "a stable state, untouched": (TINY | start("u_eq"), "undisturbed", None),
    "a wave outside the band": (start("u_eq + 1e-5*cos(12*pi*x/13)"), "undisturbed", None),
    "a large wave in the band": (
        LONG | line(13, 64) | start("u_eq*(1 + 0.9*cos(6*pi*x/13))"),
        "finite-amplitude",
        None,
    ),
    "a cycle": (
        LONG | line(0.5, 8) | HOPF | {"solver.scheme": "rkc", "solver.tolerance": 1e-3},
        "oscillating",
        True,
    ),
    "a cycle, no time": (TINY | HOPF | start("1.05*u_eq") | {"time.end": 1}, "too-early", None),
    "cycles out of step": (HOPF | line(100, 512) | {"time.end": 600}, "no-band", None),
    "a grid without the band": (
        LONG | {"domain.cells": 3, "solver.method": "spectral"},
        "no-growth",
        False,
    ),
    # The second difference takes a short wave for a longer one, which lies in the band.
    "a grid that moves the band": (
        LONG | line(4.2, 4) | SECOND_ORDER | start("u_eq + 1e-7*cos(3*pi*x/4.2)"),
        "out-of-band",
        False,
    ),
    "a grid that makes a mode fit": (
        line(1.5, 2) | SECOND_ORDER | {"time.end": 20_000},
        "unexpected-pattern",
        False,
    ),
    "a lethal side": ({"species.u.boundary.left": {"value": 0}}, "no-theory", None),
}


@pytest.mark.parametrize("case", ALLEE)
def test_the_verdict_says_what_happened(case):
    changes, *expected = ALLEE[case]
    assert verdict_of(small_allee(**{"solver.accuracy": 0.05} | changes)) == tuple(expected)


def switch(frames=50, end=300, **parameters):
    """A switch with far-reaching inhibition. For g = 2 it also has a stable state at u = 1.8."""
    u = {"reaction": "u + g*u^2 - u^3 - v", "diffusion": 1, "initial": "0.001*noise"}
    v = {"reaction": "2*u - 1.5*v", "diffusion": "d", "initial": 0}
    species = {"u": u | {"signed": True}, "v": v | {"signed": True}}
    return model(
        species=species, size=[100], cells=256, end=end, frames=frames, parameters=parameters
    )


def test_a_pattern_that_coarsens_out_of_the_band_is_no_disagreement():
    summary = quiet(switch(g=2, d=4.7)).summary
    assert (summary["verdict"]["outcome"], summary["verdict"]["agrees"]) == ("coarsened", True)
    assert summary["pattern"]["in_band"] is False


def test_coarsening_between_two_frames_is_no_disagreement():
    assert verdict_of(switch(frames=1, g=2, d=4.7)) == ("growth-unseen", None)


def test_the_verdict_is_about_the_state_that_the_run_starts_beside():
    verdict = quiet(switch(end=2000, frames=100, g=2.5, d=4.7)).summary["verdict"]
    assert (verdict["outcome"], verdict["agrees"]) == ("other-state", None)
    assert "u = 0, v = 0 is linearly unstable" in verdict["text"] and "pattern" in verdict["text"]


def test_a_pattern_in_a_later_species_counts():
    scenario = switch(g=0, d=10, end=100)
    scenario["species"] = {"w": {"reaction": "1 - w", "initial": 1}} | scenario["species"]
    assert verdict_of(scenario) == ("in-band", True)


@pytest.mark.slow
def test_a_standing_wave_with_conserved_totals_is_judged_on_its_level_set():
    """The Min proteins of a bacterium, which swing from pole to pole."""
    binding = "(0.1 + 0.0015/(pi*0.25)*(d + de))*DT"
    capture = "0.093/(pi*0.25)*d*E"
    species = {
        "DD": {"reaction": "0.7*de - DD", "diffusion": 2.5, "initial": 0},
        "DT": {"reaction": f"DD - {binding}", "diffusion": 2.5, "initial": "1000 + 10*noise"},
        "E": {"reaction": f"0.7*de - {capture}", "diffusion": 2.5, "initial": 350},
        "d": {"reaction": f"{binding} - {capture}", "initial": 0},
        "de": {"reaction": f"{capture} - 0.7*de", "initial": 0},
    }
    summary = quiet(model(species=species, size=[4], cells=64, end=400, frames=200)).summary
    assert summary["prediction"]["state"]["de"] == pytest.approx(340.67, rel=1e-4)
    assert summary["verdict"]["agrees"] and summary["prediction"]["instability"] == "wave"


def test_a_pattern_may_move_to_shorter_waves():
    # A follower that responds to the square of a wave ends with half its length.
    scenario = switch(g=0, d=5)
    follower = {"reaction": "0.05*u + u^2 - w", "initial": 0, "signed": True}
    scenario["species"] = {"w": follower} | scenario["species"]
    assert verdict_of(scenario) == ("left-band", True)


def test_a_centre_is_not_called_stable():
    changes = line(5, 16) | {"species.F.initial": "1.1*F_eq", "species.S.initial": "S_eq"}
    assert verdict_of(rdsim.load("lotka-volterra", **changes)) == ("neutral", None)


def test_an_interrupted_run_has_no_verdict(tmp_path):
    def interrupt(time, end):
        if time > end / 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        quiet(small_allee(), tmp_path / "run", progress=interrupt)
    assert rdsim.open_run(tmp_path / "run").summary["verdict"]["outcome"] == "unfinished"


def test_a_run_can_stop_once_it_is_stationary():
    changes = {
        "s": 3,
        "time.end": 20_000,
        "time.frames": 200,
        "species.u.initial": "u_eq + 1e-7*noise",
        "species.v.initial": "v_eq",
    }
    summary = quiet(small_allee(**changes, **{"time.stop_when_stationary": True})).summary
    assert summary["status"] == "completed" and 800 < summary["time"] < 10_000
    assert summary["pattern"]["stationary"] and summary["pattern"]["amplitude"] > 0.1
