from pathlib import Path

import pytest
from pytest import approx

ENTRY = {"state", "type", "stable", "eigenvalues", "instability", "band", "k2_max", "growth_max"}


def test_json_and_the_plot(cli):
    outcome = cli("analyze", "allee", "--set", "s=3", "--json")
    assert outcome.status == 0
    entries = outcome.json["equilibria"]
    assert [entry["type"] for entry in entries] == ["saddle", "stable focus", "saddle"]
    assert all(entry.keys() >= ENTRY for entry in entries)
    assert entries[1]["band"] == approx([0.959160, 4.374855], abs=1e-6)
    assert entries[1]["unstable_modes"] == 1096
    assert outcome.json["allee_effects"]["u"] == {"kind": "weak", "threshold": None}
    assert Path("outputs/allee/dispersion.png").read_bytes().startswith(b"\x89PNG")


def test_the_failing_condition_is_named(theory):
    lines = repr(theory("allee", d2=0.5)).splitlines()
    assert [line.split()[0] for line in lines if "fails" in line] == ["(d)"]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"l": 0.4}, "too small to hold an unstable mode. Its sides are shorter"),
        ({"l": 0.8, "s": 1.67}, "too small to hold an unstable mode. No growing wave fits"),
        ({"domain.mask": "x + y < 1"}, "too small to hold an unstable mode. Its first mode"),
        ({"domain.mask": "x < 0"}, "does not apply: the mask holds no habitat"),
        ({"species.v.boundary.top": {"value": 1}}, "does not apply: the top side"),
        ({"s": "2 + x/60"}, "Linear theory does not apply: the reaction of v varies in space"),
        ({"s": "2 + sin(t)"}, "Linear theory does not apply: the reaction of v varies in time"),
        ({"d2": "1 + x"}, "Linear theory does not apply: the diffusivity of v varies in space"),
    ],
)
def test_limits_are_stated(theory, changes, words):
    result = theory("allee", **changes)
    assert words in repr(result)
    assert not any(entry["unstable_modes"] for entry in result.to_dict()["equilibria"][1:2])


def test_the_conclusion_comes_first(cli):
    first = cli("analyze", "allee").out.partition("\n")[0]
    assert "3 equilibria, of which 1 is stable" in first and "wavelength is 4.358" in first


def test_a_scenario_without_a_linear_theory_is_no_error(cli):
    outcome = cli("analyze", "allee", "--set", "s=2 + x/60", "--json")
    assert (outcome.status, outcome.json["equilibria"]) == (0, [])
    assert not list(Path("outputs").glob("*/dispersion.*"))


def test_the_choice_among_several_states_is_stated(typed):
    result = typed("-(u - 1)*(u - 2)*(u - 3)")
    assert "Of 2 stable coexistence states, the reference is u = 3" in result.reference_note


def test_the_plot_shades_the_band(theory):
    result = theory("allee")
    (shading,) = result.plot().axes[0].patches
    assert (shading.get_x(), shading.get_x() + shading.get_width()) == approx(result.band)
