"""Conserved totals, the states on their level set, and the state that a run starts near."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pytest import approx

import rdsim
from rdsim.theory.analysis.conservation import invariants

MIN_PROTEINS = {
    "DD": ("-DD + 0.7*de", 2.5, 0),
    "DT": ("DD - (0.1 + 0.006/pi*(d + de))*DT", 2.5, "1000*(1 + 0.01*noise)"),
    "E": ("0.7*de - 0.372/pi*d*E", 2.5, 350),
    "d": ("(0.1 + 0.006/pi*(d + de))*DT - 0.372/pi*d*E", 0, 0),
    "de": ("0.372/pi*d*E - 0.7*de", 0, 0),
}
SWITCH = "v*(0.067 + u^2/(1 + u^2)) - u"
PINNING = {"u": (SWITCH, 0.1, "0.2683 + 2*(x < 1)"), "v": (f"-({SWITCH})", 10, 2)}
SIR = {"S": ("-2*S*I", 1, 1), "I": ("2*S*I - I", 1, "0.1*(x < 3)"), "R": ("I", 1, 0)}


@pytest.mark.parametrize(
    ("reactions", "formulas"),
    [
        (["-u*v", "u*v - v", "v"], ["u + v + w"]),
        (["-2*u^2 + 2*v", "u^2 - v"], ["u + 2*v"]),
        (["-u*v + 0.5*w", "-u*v + 1.5*w", "u*v - 1.5*w", "w"], ["u + w + p", "v + w"]),
        (["-u*v", "-u*v"], ["u - v"]),
        (["1e-9*(v - exp(u))", "1e6*(exp(u) - v)"], ["u + 1e-15*v"]),
        (["(v - u)/3", "pi*(u - v)"], ["u + 0.1061033*v"]),
        (["0", "v*(1 - v)"], ["u"]),
        (["v - u", "u - v - 1e-10*v"], []),
        (["v - u", "u - v + max(0, v - 1e5)"], []),
        (["(1 - u)*exp(v) - u", "7*(1 - u)*exp(v) - 2*v"], []),
    ],
)
def test_laws_are_found_from_the_equations(typed, reactions, formulas):
    assert typed(*reactions).conservation.formulas == formulas


def test_a_law_must_hold_for_every_value_of_a_free_parameter(typed):
    scenario = typed("v - u", "u - v - leak*v", parameters={"leak": 0}).scenario
    assert (len(invariants(scenario)), len(invariants(scenario, ["leak"]))) == (1, 0)


def test_the_min_proteins_are_analysed_at_their_own_totals(started):
    theory = started(MIN_PROTEINS, size=[4])
    state = theory.reference
    assert theory.equilibria == [state]
    assert_allclose(theory.conservation.totals, [1000, 350], rtol=1e-12, atol=0)
    assert list(state.state.values()) == approx([238.47, 205.09, 9.333, 215.77, 340.67], abs=5e-3)
    assert state.dispersion.eigenvalues((np.pi / 4) ** 2)[0] == approx(0.0565 + 0.102j, abs=5e-4)
    assert (state.instability, state.unstable_modes) == ("wave", 1)
    assert state.habitat_growth == approx(0.0565, abs=5e-5)


def test_a_zero_eigenvalue_is_not_called_plainly_stable(started):
    theory = started(PINNING, size=[1])
    entry = theory.to_dict()["reference"]
    assert (entry["stable"], entry["type"]) == (False, "non-hyperbolic")
    assert entry["stability"] == "stable at fixed totals"
    text = " ".join(repr(theory).split())
    assert "of which 1 is stable at fixed totals" in text
    assert text.count(" stable") - 1 == text.count(" stable node at fixed totals") > 0


def test_a_neutral_uniform_mode_is_not_counted(started):
    state = started(PINNING, size=[10]).reference
    assert state.band[0] == 0
    assert state.unstable_modes == int(10 * math.sqrt(state.band[1]) / math.pi) == 3


@pytest.mark.parametrize(
    ("initial", "size", "mask", "mean", "error"),
    [
        ("x < 1.2345", [100], None, 0.012345, 1e-7),
        ("(x < 1.2345)*(1 + noise)", [100, 30, 7], None, 0.012345, 1e-7),
        ("(x - 77)^2 + (y - 41)^2 < 4", [200, 200], None, 4 * np.pi / 200**2, 2e-4),
        ("(x < 3.3)*(y < 2.1)", [10, 10], None, 0.0693, 3e-4),
        ("(x - 5)^2 + (y - 5)^2 + (z - 5)^2 < 9", [10, 10, 10], None, 0.036 * np.pi, 1e-3),
        ("exp(-(x - 50)^2)", [100], None, np.sqrt(np.pi) / 100, 1e-9),
        ("abs(noise)", [10, 10], None, 0.5, 1e-7),
        ("noise > 0.9", [10], None, 0.05, 1e-7),
        ("(x - 3)^2 + (y - 3)^2", [10, 10], "(x - 3)^2 + (y - 3)^2 < 4", 2, 2e-4),
    ],
)
def test_totals_are_means_over_the_habitat(started, initial, size, mask, mean, error):
    theory = started({"u": ("0", 1, initial)}, size, mask)
    assert theory.reference.state["u"] == approx(mean, rel=error)


def test_totals_of_a_table(started, tmp_path):
    table = np.random.default_rng(0).uniform(size=(12, 20))
    np.save(tmp_path / "u.npy", table)
    theory = started({"u": ("0", 1, {"file": str(tmp_path / "u.npy")})}, [20, 12], "x < 5")
    assert theory.conservation.totals == approx([table[:, :5].mean()], rel=1e-11)


def test_a_side_that_lets_a_species_cross_breaks_its_laws_alone(started):
    leaking = MIN_PROTEINS | {"DT": (*MIN_PROTEINS["DT"], {"left": {"value": 0}})}
    theory = started(leaking, size=[4])
    assert theory.conservation.formulas == ["E + de"]


def test_an_epidemic_starts_beside_its_own_disease_free_state(started):
    theory = started(SIR)
    assert theory.reference.state == approx({"S": 1, "I": 0, "R": 0.006})
    assert (theory.starts_beside, theory.reference.stability) == (True, "unstable")
    assert theory.background.state == {"S": 1, "I": 0, "R": 0}
    assert [continuum.description for continuum in theory.continua] == ["every state with I = 0"]


@pytest.mark.parametrize("force", ["2*I", "2*(1 - exp(-I))"])
@pytest.mark.parametrize(
    ("susceptible", "expected"), [("1", (1, 0, 0.006)), ("1 - 0.3*(x < 3)", (0.988, 0, 0))]
)
def test_the_susceptible_are_kept_as_far_as_the_total_allows(started, force, susceptible, expected):
    species = {"S": (f"-S*{force}", 1, susceptible), "I": (f"S*{force} - I", *SIR["I"][1:])}
    (state,) = started(SIR | species).equilibria
    assert tuple(state.state.values()) == approx(expected)


def test_separate_parts_of_a_habitat_are_pointed_out(started):
    assert "2 separate parts" in repr(started(SIR, mask="abs(x - 25) > 1"))


def test_an_epidemic_below_threshold_is_neutral(started):
    state = started(SIR | {"S": ("-2*S*I", 1, 0.3)}).reference
    assert (state.stable, state.stability, state.unstable_modes) == (False, "neutral", 0)


def test_an_endemic_state_has_the_run_s_population(started):
    theory = started({"S": ("I - 2*S*I", 1, 2), "I": ("2*S*I - I", 1, 1)})
    assert [e.state for e in theory.equilibria] == [{"S": 0.5, "I": 2.5}, {"S": 3, "I": 0}]
    assert theory.reference.state == {"S": 0.5, "I": 2.5}


def test_a_named_state_keeps_its_own_totals(started):
    theory = started(PINNING, equilibrium={"u": 1})
    assert theory.reference.state == approx({"u": 1, "v": 1 / 0.567})
    assert theory.conservation.totals == approx([1 + 1 / 0.567])
    assert "The run has other totals" in repr(theory)


def test_the_reference_is_the_state_that_the_run_starts_beside(started):
    species = {
        "u": ("u - v - 0.02*u^3", 1, "0.0866*noise"),
        "v": ("1.75*v*(v + 2)*(v - 5) + 18*u - 0.02*v^3", 30, "0.0866*noise"),
    }
    theory = started(species, signed=True)
    assert (theory.reference.state, theory.reference.instability) == ({"u": 0, "v": 0}, "turing")
    assert "starts near" in theory.reference_note
    named = started(species, signed=True, equilibrium={"u": 2.5})
    assert (named.reference.state["u"], named.starts_beside) == (approx(2.535083), False)


@pytest.mark.parametrize(
    ("initial", "reference", "beside", "background"),
    [
        ("0.25 + 0.01*noise", 0.25, True, 0.25),
        ("1 - (x < 5)", 1, True, 1),
        ("0.01", 0, True, 0),
        ("x < 5", 1, False, 0),
        ("x < 25", 1, False, None),
        ("0.6", 1, False, None),
        ("0.25*u_eq", 1, False, 0.25),
    ],
)
def test_starts_of_a_bistable_population(started, initial, reference, beside, background):
    theory = started({"u": ("u*(1 - u)*(u - 0.25)", 1, initial)})
    assert (theory.reference.state, theory.starts_beside) == ({"u": reference}, beside)
    assert (theory.background and theory.background.state["u"]) == background


def test_a_missing_data_file_does_not_stop_the_analysis(tmp_path):
    species = {"u": {"reaction": "u*(1 - u)", "initial": {"file": str(tmp_path / "none.npy")}}}
    assert rdsim.analyze({"species": species, "domain": {"size": [1]}}).reference.state == {"u": 1}
