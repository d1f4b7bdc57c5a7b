"""An Allee effect is judged on the state that the species invades."""

import pytest
from pytest import approx

import rdsim
from analysis.printed_models import model


def test_a_predator_that_needs_mates_has_a_threshold_among_its_prey(typed):
    theory = typed("u*(1 - u) - u*v", "u*v*v/(v + 0.1) - 0.3*v")
    effect = theory.allee_effects["v"]
    assert (effect.kind, effect.resident) == ("strong", {"u": 1})
    assert effect.threshold == approx((0.7 - 0.37**0.5) / 2)
    assert theory.allee_effects["u"].kind == "absent" and "Among u = 1" in repr(theory)


def test_mussels_that_invade_their_algae_have_no_strong_effect():
    equations = {
        "m": "m*(1.1*delay(a, 7) - 1/(1 + delay(m, 7)))",
        "a": "(0.654*(1 - a) - m*a)/4",
    }
    theory = rdsim.analyze(model(equations))
    assert theory.invasions[0].growth == approx(0.1)
    assert (theory.allee_effects["m"].kind, theory.allee_effects["m"].resident) == (
        "weak",
        {"a": 1},
    )


@pytest.mark.parametrize("reaction", ["u*(1 - u)/(1 + u^2)", "0.5*u*(1 - u/10) - u^2/(1 + u^2)"])
def test_a_rise_at_high_density_is_no_allee_effect(typed, reaction):
    assert typed(reaction).allee_effects["u"].kind == "absent"


def test_strong_competitors_have_none(typed):
    effects = typed("u*(1 - u - 2*v)", "v*(1 - v - 2*u)").allee_effects
    assert [effect.kind for effect in effects.values()] == ["absent", "absent"]
