import json
import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import rdsim
from rdsim import threshold
from rdsim.base.errors import InputError
from rdsim.studies.threshold.fates import find_fate
from support import model

STEPS = {"scheme": "rock4", "tolerance": 1e-5}  # with these and the cells, no trial is planned
LETHAL = {"left": {"value": 0}, "right": {"value": 0}}


def release(size=(40,), cells=None, end=50):
    """u(1 − u)(u − 1/4), from u = 1 within the distance a of the middle."""
    distance = " + ".join(f"({x} - {n / 2})^2" for x, n in zip("xy", size, strict=False))
    u = {"reaction": "u*(1 - u)*(u - m)", "diffusion": 1, "initial": f"{distance} < a^2"}
    parameters = {"a": 1, "m": 0.25}
    return model(species={"u": u}, size=size, cells=cells, end=end, parameters=parameters)


def reserve(reaction="u*(1 - u)", initial=0.5, end=20, frames=1, cells=None):
    u = {"reaction": reaction, "diffusion": 1, "initial": initial, "boundary": LETHAL}
    return model(
        species={"u": u}, size=["L"], cells=cells, end=end, frames=frames, parameters={"L": 4}
    )


def well_mixed(parameters, end=50, **species):
    entries = {name: {"reaction": f, "initial": start} for name, (f, start) in species.items()}
    return model(species=entries, size=[1], cells=8, end=end, parameters=parameters, **STEPS)


def check(result, exact, rel=0.005):
    low, high = result.bracket
    assert result.threshold == pytest.approx(exact, rel=rel)
    assert low <= result.threshold <= high and high - low < 0.005 * exact


def test_the_critical_release_on_a_line():
    result = threshold(release(), {"a": (0.5, 8)})
    check(result, 1.156)
    assert (result.below, result.above) == ("dies", "persists")
    assert result.trials[1].time < 50  # a large release is seen to succeed early


@pytest.mark.slow
def test_the_critical_release_in_the_plane():
    check(threshold(release((40, 40)), {"a": (0.5, 8)}), 3.373)


@pytest.mark.parametrize(
    ("initial", "end"), [(0.5, 20), pytest.param(1e-4, 0.5, marks=pytest.mark.slow)]
)
def test_the_critical_length_whatever_the_start_and_the_end(initial, end):
    result = threshold(reserve(initial=initial, end=end), {"L": (1, 10)})
    check(result, math.pi)
    assert result.bracket[0] < math.pi < result.bracket[1]
    assert result.trials[0].growth_when_rare == pytest.approx(1 - math.pi**2, rel=0.02)


@pytest.mark.slow
def test_the_critical_island():
    check(threshold("critical-island", {"R": (1, 5)}), 2.404826)


@pytest.mark.slow
def test_under_a_weak_allee_effect_the_growth_when_rare_does_not_decide():
    """The least length that holds a steady state, from the time map of u'' + f(u) = 0."""

    def length(peak):
        primitive = np.polynomial.Polynomial([0, 1, 3, -4]).integ()
        angle = (np.arange(2000) + 0.5) * np.pi / 4000
        slope = np.sqrt(2 * (primitive(peak) - primitive(peak * np.sin(angle))))
        return np.pi * np.mean(peak * np.cos(angle) / slope)

    exact = min(map(length, np.linspace(0.1, 0.9, 200)))
    assert exact < 0.85 * math.pi
    check(threshold(reserve("u*(1 - u)*(1 + 4*u)", 1), {"L": (1, 10)}), exact)


@pytest.mark.slow
def test_seasons_average_out():
    scenario = reserve("u*(1 + 2*sin(t) - u)", end=60, frames=60, cells=32)
    check(threshold(scenario, {"L": (2, 5)}), math.pi)


@pytest.mark.slow
def test_a_predator_needs_enough_prey_even_if_the_pair_cycles():
    scenario = well_mixed(
        {"K": 1}, u=("u*(1 - u/K) - u*v/(1 + u)", 0.5), v=("v*(2*u/(1 + u) - 1)", 0.2)
    )
    result = threshold(scenario, {"K": (0.3, 4)}, species="v")
    check(result, 1)
    assert "fluctuates" in result.trials[1].reason


@pytest.mark.slow
def test_life_stages_are_rare_together():
    """The young mature with the chance 1/2, so an adult must have two in its life."""
    scenario = well_mixed(
        {"b": 1}, adults=("young - adults - adults^2", 0), young=("b*adults - 2*young", 1)
    )
    check(threshold(scenario, {"b": (0.5, 7)}), 2)


@pytest.mark.slow
def test_a_crowd_that_thins_out_is_not_dying():
    """From far above its capacity it falls as logistic growth would, but stops at the capacity."""
    scenario = well_mixed({"m": 0}, end=1, u=("u*(1 - u - m/(u + 0.2))", 1000))
    check(threshold(scenario, {"m": (0.25, 0.5)}), 0.36)  # the fold, at (1 + 0.2)²/4


@pytest.mark.slow
def test_prey_that_swings_low_is_not_dying():
    """Predators that die slowly eat their Allee prey past its threshold, and both are lost."""

    def survives(m):
        def rates(_, y):
            return y[0] * ((1 - y[0]) * (y[0] - 0.2) - y[1]), y[1] * (y[0] - m)

        return solve_ivp(rates, (0, 3000), (1, 0.01), rtol=1e-9, atol=1e-12).y[0, -1] > 1e-6

    scenario = well_mixed(
        {"m": 0.5}, 200, u=("u*(1 - u)*(u - 0.2) - u*v", 1), v=("v*(u - m)", 0.01)
    )
    found = threshold(scenario, {"m": (0.3, 0.8)}).threshold
    assert survives(1.002 * found) and not survives(0.998 * found)


def test_a_release_of_nothing_dies():
    result = threshold(well_mixed({"a": 1}, u=("u*(1 - u)*(u - 0.25)", "a")), {"a": (0, 0.9)})
    check(result, 0.25)


@pytest.mark.slow
def test_a_harvest_may_turn_the_fate_the_other_way():
    result = threshold(well_mixed({"h": 0}, u=("u*(1 - u) - h", 1)), {"h": (0.1, 0.6)})
    check(result, 0.25)
    assert (result.below, result.above) == ("persists", "dies")


def test_an_epidemic_that_burns_out_has_not_persisted():
    scenario = well_mixed({"b": 1}, I=("b*S*I - I", 0.01), S=("-b*S*I", 1))
    result = threshold(scenario, {"b": (0.5, 3)})
    assert (result.threshold, result.bracket, result.below, result.above) == (
        None,
        None,
        "dies",
        "dies",
    )
    assert "the same at both ends" in repr(result)


def test_the_command_writes_its_figure(cli, tmp_path):
    path = tmp_path / "release.toml"
    path.write_text(rdsim.load(release(cells=160)).to_toml())
    outcome = cli("threshold", path, "--vary", "a=0.5:8", "--set", "m=0.25", "--out", "o", "--json")
    assert outcome.status == 0 and outcome.json["threshold"] == pytest.approx(1.156, rel=0.02)
    assert outcome.json == json.loads((tmp_path / "o" / "threshold.json").read_text())
    assert "own grid" in outcome.json["notes"][0] and (tmp_path / "o" / "threshold.png").exists()


def test_the_examples_show_both_fates_and_progress_is_reported():
    calls = []
    result = threshold(
        release(cells=160), {"a": (0.5, 8)}, progress=lambda *call: calls.append(call)
    )
    dying, persisting = result.examples
    assert dying.means[-1] < 0.05 * dying.means[0] and persisting.means[-1] > persisting.means[0]
    assert [done for done, _ in calls] == list(range(len(result.trials)))
    assert all(done < total for done, total in calls)


@pytest.mark.parametrize(
    ("vary", "species", "words"),
    [
        ({"b": (1, 2)}, None, "no such parameter"),
        ({"a": (2, 1)}, None, "lower and upper end"),
        ({"a": (1, 2), "m": (0, 1)}, None, "one parameter"),
        ({"a": (1, 2)}, "w", "has no 'w'"),
    ],
)
def test_bad_input_is_refused(vary, species, words):
    with pytest.raises(InputError, match=words):
        threshold(release(), vary, species=species)


def test_a_pattern_that_travels_unchanged_has_settled():
    species = {
        "u": {"equation": "u_xx - 2*u_x + 0.1 - u + u^2*v", "initial": "1 + cos(pi*x/5)/20"},
        "v": {"equation": "20*v_xx + 0.9 - u^2*v", "initial": 0.9},
    }
    source = model(species=species, size=[20], cells=48, end=20, domain={"boundary": "periodic"})
    fate = find_fate(rdsim.load(source), "u")
    assert (fate.outcome, fate.reason) == ("persists", "has settled") and fate.time < 200


@pytest.mark.parametrize("end", [100, pytest.param(20, marks=pytest.mark.slow)])
def test_a_winters_trough_is_not_extinction(end):
    """The growth rate when rare, averaged over a period, is a."""
    u = {"reaction": "u*(a + sin(2*pi*t/50) - u)", "diffusion": 1, "initial": 0.5}
    source = model(species={"u": u}, size=[5], end=end, frames=100, parameters={"a": 0.1})
    result = threshold(source, {"a": (-0.3, 0.4)})
    assert result.threshold == pytest.approx(0, abs=1e-6)
    assert result.bracket[0] < 0 < result.bracket[1]


@pytest.mark.slow
def test_nor_is_it_among_residents():
    scenario = well_mixed(
        {"b": 1},
        I=("b*(1 + sin(2*pi*t/50))*S*I - I", 0.1),
        S=("I - b*(1 + sin(2*pi*t/50))*S*I", 0.9),
    )
    check(threshold(scenario, {"b": (0.6, 1.7)}), 1)


@pytest.mark.slow
def test_nor_under_a_weak_allee_effect():
    """It declines when rare, and falls to 1e-7 each winter, yet summer brings it back."""
    source = well_mixed({}, 500, u=("u*(sin(2*pi*t/60) - 0.02 + 4*u - 8*u^2)", 0.5))

    def rate(t, logarithm):
        u = np.exp(logarithm)
        return np.sin(2 * np.pi * t / 60) - 0.02 + 4 * u - 8 * u**2

    winters = solve_ivp(rate, (0, 3000), [math.log(0.5)], "LSODA", [2940, 3000], max_step=0.5).y[0]
    fate = find_fate(rdsim.load(source), "u")
    assert winters[1] < math.log(1e-7) and fate.growth_when_rare == pytest.approx(-0.02, rel=1e-4)
    assert winters[1] == pytest.approx(winters[0], abs=0.01) and fate.outcome == "persists"


@pytest.mark.slow
def test_a_better_island_out_of_reach_does_not_count():
    u = {
        "reaction": "u*(1 - u)",
        "diffusion": 1,
        "initial": "x < 5",
        "boundary": {"shore": {"value": 0}},
    }
    mask = {"mask": "(abs(x - 3) < L/2) + (abs(x - 11) < 4)"}
    source = model(species={"u": u}, size=[16], end=20, parameters={"L": 3}, domain=mask)
    check(threshold(source, {"L": (2, 5)}), math.pi)
