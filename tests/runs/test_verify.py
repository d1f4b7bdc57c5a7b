import numpy as np
import pytest

import rdsim
from rdsim.studies.verification import compare
from rdsim.theory.analysis.theory import Theory
from support import model

OTHERS = ["allee-holes", "allee-spots", "allee-strong", "allee-none", "schnakenberg", "brusselator"]


@pytest.mark.parametrize(
    "name", ["allee-stripes", *(pytest.param(name, marks=pytest.mark.slow) for name in OTHERS)]
)
def test_spectral_growth_rates_match_theory(name):
    result, reference = rdsim.verify(name), rdsim.analyze(name).reference
    assert result.passed and len(result.modes) > 30
    assert max(abs(mode.measured - mode.predicted) for mode in result.modes) <= 1e-4 * abs(
        reference.growth_max
    )
    assert result.band_measured == (
        pytest.approx(reference.band, rel=0.005) if reference.band else None
    )


@pytest.mark.parametrize("method", ["spectral", pytest.param("fd", marks=pytest.mark.slow)])
@pytest.mark.parametrize("wrong", [{"d1": 0.015 * 1.05}, {"d2": 0.95}])
def test_verify_fails_for_a_diffusivity_five_percent_off(method, wrong):
    scenario = rdsim.load("allee", l=10, **{"solver.method": method})
    assert not compare(Theory(scenario), rdsim.load(scenario, **wrong)).passed


@pytest.mark.slow
def test_a_mismatch_exits_with_1(cli, tmp_path, monkeypatch):
    monkeypatch.setattr("rdsim.discretisation.stencils.Stencil.parts", lambda self, u: [])
    outcome = cli("verify", "allee", "--set", "solver.method=fd", "--json")
    assert outcome.status == 1 and not outcome.json["passed"]
    assert (tmp_path / "outputs" / "allee" / "verify.png").exists()


@pytest.mark.parametrize("scheme", ["euler", pytest.param("rkc", marks=pytest.mark.slow)])
def test_the_grids_own_error_is_kept_apart(scheme):
    result = rdsim.verify(
        rdsim.load("allee", **{"solver.scheme": scheme, "solver.order": 2, "domain.cells": 96})
    )
    assert result.passed and result.grid_error > 100 * result.error
    assert result.band_measured == pytest.approx(result.band_on_grid, rel=1e-3)
    assert result.band_measured[1] > 1.1 * result.band_predicted[1]


def test_frequencies_are_measured_without_a_domain():
    species = {
        "u": {"reaction": "0.1*u - v - u^3", "diffusion": 1, "signed": True},
        "v": {"reaction": "u", "diffusion": 0.5, "signed": True},
    }
    result = rdsim.verify({"species": species, "equilibrium": {"u": 0}})
    assert result.passed and result.modes[0].measured_frequency == pytest.approx(
        np.sqrt(1 - 0.05**2), rel=1e-6
    )


def test_there_is_nothing_to_verify_on_varying_ground(cli):
    outcome = cli("verify", "allee", "--set", "s=2+x/60")
    assert outcome.status == 2 and "varies in space" in outcome.err


def test_conserved_totals_choose_the_state_that_is_verified():
    species = {
        "u": {"reaction": "u^2*v - u", "diffusion": 0.1, "initial": "5*(x < 5)"},
        "v": {"reaction": "u - u^2*v", "diffusion": 10, "initial": 0},
    }
    scenario = model(species=species, size=[10], cells=128)
    result = rdsim.verify(scenario)
    assert result.theory.reference.state == pytest.approx({"u": 2, "v": 0.5}, rel=1e-6)
    # det(J - k² D) = k² (k² + 0.4 - 10) there.
    assert result.passed and result.band_predicted == pytest.approx((0, 9.6), rel=1e-5)


def lone(equation, size=(10,), **tables):
    table = {"species": {"u": {"equation": equation}}, "domain": {"size": list(size)}}
    return rdsim.load(table | {"equilibrium": {"u": 1}} | tables)


def test_a_current_is_measured_with_the_sign_of_its_drift():
    scenario = rdsim.load("klausmeier", **{"domain.size": [120]})
    result = rdsim.verify(scenario)
    fastest = max(result.modes, key=lambda mode: mode.measured)
    assert result.passed and fastest.measured_frequency * fastest.vector[0] > 0
    assert fastest.measured == pytest.approx(0.104557, rel=0.005)
    assert result.band_measured == pytest.approx(result.band_predicted, rel=0.005)
    assert not compare(Theory(scenario), rdsim.load(scenario, V=-50)).passed


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "wrong"),
    [
        ("keller-segel", {"c": 3.9}),
        ("skt", {"d12": 2.9}),
        ("swift-hohenberg", {"r": 0.29}),
        ("nonlocal-fisher", {"w": 1.02}),
        ("hutchinson", {"tau": 1.02}),
        ("delayed-predator-prey", {"tau": 2.1}),
    ],
)
def test_each_kind_of_term_is_verified_and_a_slight_error_shows(name, wrong):
    assert rdsim.verify(name).passed
    assert not compare(Theory(rdsim.load(name)), rdsim.load(name, **wrong)).passed


@pytest.mark.slow
@pytest.mark.parametrize(
    "scenario",
    [
        lone("Δu + u*(1 - integral(u)/12) - u*u_y", size=(3, 4)),
        lone("Δu - 2*u_x + u_y + u*(1 - u)", size=(3, 4)),
        lone("Δu - u_x + u*(1 - u)", solver={"scheme": "euler"}),
    ],
    ids=["integral", "oblique current", "finite volumes"],
)
def test_other_equations_are_verified(scenario):
    assert rdsim.verify(scenario).passed


@pytest.mark.slow
@pytest.mark.parametrize(
    ("equation", "geometry"),
    [
        ("div((1 + u)*grad(u)) + u*(1 - u)", "cylindrical"),
        ("0.01*Δu + u*(1 - near(u))", "spherical"),
        ("Δu + u*(1 - integral(u)/(100*pi))", "cylindrical"),
    ],
)
def test_a_radius_is_verified_on_plane_waves(equation, geometry):
    kernels = {"near": "r < 1"} if "near" in equation else {}
    scenario = lone(equation, domain={"size": [10], "geometry": geometry}, kernels=kernels)
    assert rdsim.verify(scenario).passed


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {"solver.isotropic": True, "domain.cells": 64},
        {"solver.order": 8, "domain.boundary": "periodic"},
        {"domain.size": [9, 7, 5], "domain.mask": "x + y > 2"},
    ],
)
def test_each_stencil_is_verified_along_each_axis(changes):
    result = rdsim.verify(rdsim.load("allee", l=10, **changes))
    assert result.passed and np.any([mode.vector for mode in result.modes], axis=0).all()


def test_noise_and_events_are_left_out_with_a_note():
    events = [{"every": 0.01, "set": {"u": "u/2"}}]
    result = rdsim.verify(rdsim.load("allee-noise", l=10, events=events))
    assert result.passed and "noise" in result.notes[0] and "events" in result.notes[1]
