"""Kinetics that conserve totals, and lines of disease-free states."""

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import solve_ivp

import rdsim
from dynamics.reading import kinds, only, values
from dynamics.toy_models import epidemic, model, with_species

START = {"S": "N - 0.01", "I": 0.01}


def mentions(result, text):
    return any(text in note for note in result.notes)


@pytest.mark.parametrize("kind", ["SIS", "ISS", "SIRS", "SEIRS"])
def test_an_endemic_state_branches_off_at_the_threshold(kind):
    diagram = rdsim.bifurcate(epidemic(kind, **START), {"b": (0, 1)}, cycles=False)
    assert kinds(diagram) == ["transcritical"]
    assert values(diagram, "transcritical") == approx([0.5 / 2], abs=1e-12)
    (endemic,) = [branch for branch in diagram.branches if branch.states["I"].any()]
    assert endemic.states["S"] == approx(0.5 / endemic.parameters["b"], rel=1e-9)
    assert sum(endemic.states.values()) == approx(2, rel=1e-9)
    assert endemic.values["stable"].all()
    assert mentions(diagram, "at fixed totals")


@pytest.mark.slow
def test_a_total_follows_the_parameter_that_sets_it():
    scenario = epidemic("SIRS", **START)
    assert values(rdsim.bifurcate(scenario, {"N": (0.1, 3)}), "transcritical") == approx([0.5])
    curve = only(
        rdsim.bifurcate(scenario, {"N": (0.1, 3), "b": (0.1, 2)}).branches, "transcritical"
    )
    assert curve.parameters["N"] * curve.parameters["b"] == approx(0.5, rel=1e-9)


def test_a_weight_follows_the_parameter_that_sets_it():
    culture = model({"Y": 1}, signed=False, s="(0.5 - s)*c/Y", c="(s - 0.5)*c")
    diagram = rdsim.bifurcate(with_species(culture, "initial", s=0.2, c=0.3), {"Y": (0.2, 3)})
    assert values(diagram, "transcritical") == approx([0.3 / (0.5 - 0.2)], rel=1e-9)


@pytest.mark.parametrize("kind", ["SIR", "SEIR"])
def test_an_outbreak_has_a_threshold_but_no_endemic_state(kind):
    diagram = rdsim.bifurcate(epidemic(kind, **START), {"b": (0, 1)}, cycles=False)
    assert diagram.points == []
    assert mentions(diagram, "No isolated state, such as an endemic one")
    assert mentions(diagram, f"threshold is at b = {0.5 / 1.99:.7g}")
    line = only(diagram.branches, "continuum")
    assert line.parameters["b"][line.values["repels"]].min() == approx(0.5 / 1.99, rel=1e-9)


@pytest.mark.parametrize(
    ("scenario", "reason"),
    [
        (epidemic("SIS"), "Give every species an initial value"),
        (model({"b": 2}, signed=False, S="-b*S*I", I="b*S*I - I"), "an initial value near it"),
        (epidemic("SIS", S="exp(b)", I=0.01), "not a simple function"),
    ],
)
def test_what_cannot_be_found_is_explained(scenario, reason):
    diagram = rdsim.bifurcate(scenario, {"b": (0, 1)})
    assert diagram.points == []
    assert mentions(diagram, reason)


def test_an_endemic_state_leaves_a_line_without_any_total():
    scenario = model({"a": 2}, signed=False, S="I*(a - S)", I="I*(S - 1 - I)")
    assert values(rdsim.bifurcate(scenario, {"a": (0, 3)}), "transcritical") == approx([1])


def test_with_a_conserved_total_the_longest_waves_grow_first():
    binding = "(v*(0.067 + u^2/(1 + u^2)) - u)"
    protein = model({"T": 2}, signed=False, u=binding, v=f"-{binding}")
    protein = with_species(with_species(protein, "diffusion", u=0.1, v=10), "initial", u=0, v="T")
    diagram = rdsim.bifurcate(protein, {"T": (1, 4)})
    assert kinds(diagram) == ["turing", "turing"]
    for point in diagram.points:
        u, v = point.state.values()
        by_u, by_v = 2 * u * v / (1 + u**2) ** 2 - 1, 0.067 + u**2 / (1 + u**2)
        assert 10 * by_u == approx(0.1 * by_v, rel=1e-7)
        assert (point.details["k2"], point.confirmed) == (0, True)


def plankton():
    grazing = "p*z/(0.3 + p)"
    kinetics = model(
        {"T": 2},
        signed=False,
        n=f"0.1*p + 0.2*z + 0.5*{grazing} - n*p",
        p=f"n*p - 0.1*p - {grazing}",
        z=f"0.5*{grazing} - 0.2*z",
    )
    return with_species(kinetics, "initial", n="T", p=0, z=0)


@pytest.mark.slow
def test_cycles_on_a_level_set():
    def rates(_, state):
        p, z = state[:2]
        growth, grazing = 2 - p - z - 0.1, p / (0.3 + p)
        trace = growth - p - 0.3 * z / (0.3 + p) ** 2 + 0.5 * grazing - 0.2
        return [p * growth - grazing * z, z * (0.5 * grazing - 0.2), trace]

    (cycle,) = rdsim.phase(plankton(), [(1, 0.5, 0.5)], until=1).cycles
    start = cycle.states[1:, 0]
    *end, divergence = solve_ivp(rates, (0, cycle.period), [*start, 0], rtol=1e-11, atol=1e-13).y[
        :, -1
    ]
    assert end == approx(start, rel=1e-6)
    assert cycle.multipliers == approx([np.exp(divergence)], rel=1e-5)
    diagram = rdsim.bifurcate(plankton(), {"T": (0.05, 2)})
    assert [p.parameters["T"] for p in diagram.points] == approx([0.1, 0.3, 1.05], rel=1e-9)
    assert only(diagram.branches, "cycle").values["period"][-1] == approx(cycle.period, rel=1e-6)


@pytest.mark.slow
def test_waves_of_proteins_that_switch_between_forms():
    attach, capture = "(0.1 + 0.006/pi*(d + de))*DT", "0.372/pi*d*E"
    proteins = model(
        {"k": 0.7},
        signed=False,
        DD="k*de - DD",
        DT=f"DD - {attach}",
        E=f"k*de - {capture}",
        d=f"{attach} - {capture}",
        de=f"{capture} - k*de",
    )
    proteins = with_species(proteins, "diffusion", DD=2.5, DT=2.5, E=2.5)
    proteins = with_species(proteins, "initial", DD=0, DT=1000, E=350, d=0, de=0)
    (onset,) = rdsim.bifurcate(proteins, {"k": (0.1, 3)}).points
    assert (onset.kind, onset.confirmed) == ("wave", True)
    for factor, grows in ((0.999, True), (1.001, False)):
        state = rdsim.analyze(rdsim.load(proteins, k=factor * onset.parameters["k"])).reference
        assert (state.dispersion.growth(onset.details["k2"]) > 0) == grows
