"""No theory drops a term in silence."""

import pytest

import rdsim
from analysis.printed_models import delayed_predation, hutchinson, keller_segel, klausmeier, model

HARVEST = [{"every": 1, "set": {"I": "I/2"}}]


def epidemic(infection="S*I", back="I", moves="", **tables):
    equations = {
        "S": f"laplacian(S) - 2*{infection} + {back}",
        "I": f"laplacian(I) {moves} + 2*{infection} - I",
    }
    starts = {"S": {"initial": 1}, "I": {"initial": 0.01}}
    return model(
        equations, species=starts, kernels={"near": "r < 1"}, domain={"size": [5]}, **tables
    )


@pytest.mark.parametrize(
    ("source", "is_conserved"),
    [
        (epidemic(moves="- div(I*grad(S)) - ddx(I) + near(I) - I"), True),
        (epidemic(infection="S*near(delay(I, 1))"), True),
        (epidemic(back="mean(I)"), True),
        (epidemic(back="delay(I, 1)"), False),
        (epidemic(moves="+ S*near(I) - S*I"), False),
        (epidemic(moves="+ S*ddx(I)"), False),
        (epidemic(events=HARVEST), False),
    ],
)
def test_totals_are_conserved_only_if_every_term_keeps_them(source, is_conserved):
    theory = rdsim.analyze(source)
    assert theory.conservation.formulas == ["S + I"] * is_conserved
    assert is_conserved or "conserve a total" in repr(theory)


def test_a_total_with_a_delay_is_stable_at_fixed_totals():
    state = rdsim.analyze(epidemic(infection="S*delay(I, 1)")).equilibria[0]
    assert state.state == pytest.approx({"S": 0.5, "I": 0.51})
    assert state.stability == "stable at fixed totals"


@pytest.mark.parametrize(
    ("source", "has_conditions"),
    [(keller_segel(), True), (klausmeier(), False), (delayed_predation(), False)],
)
def test_classical_theory_is_left_out_with_its_reason(source, has_conditions):
    result = rdsim.analyze(source).to_dict()
    assert result["reference"]["amplitude_equations"] is None
    assert result["reference"]["critical_diffusivity"] is None
    assert bool(result["reference"]["turing_conditions"]) == has_conditions
    (note,) = (note for note in result["notes"] if "amplitude equations do not apply" in note)
    assert ("Turing conditions" not in note) == has_conditions


def test_every_command_mentions_noise_and_events():
    source = model(
        {"I": "laplacian(I) + r*I*(1 - I)"}, {"r": 1}, species={"I": {"noise": "I"}}, events=HARVEST
    )
    for result in (
        rdsim.analyze(source),
        rdsim.phase(source),
        rdsim.bifurcate(source, {"r": (1, 2)}),
    ):
        assert "noise of I is left out" in repr(result) and "events are left out" in repr(result)


def test_what_needs_orbits_refuses_a_delay():
    with pytest.raises(rdsim.InputError, match=r"no phase portrait.*has a delay"):
        rdsim.phase(hutchinson())
    with pytest.raises(rdsim.InputError, match="has a delay"):
        rdsim.analyze(hutchinson(1)).reference.lyapunov()
    with pytest.raises(rdsim.InputError, match="a delay is -1 at tau = -1"):
        rdsim.bifurcate(hutchinson(), {"tau": (-1, 1)})


def test_the_kinetics_of_a_model_with_taxis_say_what_they_leave_out():
    assert "movement" in rdsim.analyze(keller_segel()).reference.lyapunov().note
    one = model({"u": "laplacian(u^2) + u*(1 - u)"})
    assert any("uniform states" in note for note in rdsim.phase(one).notes)


def test_a_current_that_varies_leaves_no_uniform_state():
    source = model({"u": "laplacian(u) - ddx(x*u) + r*u*(1 - u)"}, {"r": 1}, domain={"size": [3]})
    assert "carries u varies in space" in rdsim.analyze(source).notes[0]
    for study in (rdsim.phase, lambda source: rdsim.bifurcate(source, {"r": (1, 2)})):
        with pytest.raises(rdsim.InputError, match="carries u varies"):
            study(source)


def test_a_delay_counts_where_diffusion_varies():
    equation = "(1 + x)*laplacian(u) + 2*u*(1 - delay(u, 1))"
    state = rdsim.analyze(model({"u": equation}, domain={"size": [3]})).reference
    assert (state.dispersion, state.type) == (None, "unstable focus")
