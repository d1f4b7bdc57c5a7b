"""The habitat's own modes, and regions that agree with the dispersion relation."""

import json

import numpy as np
import pytest
from pytest import approx
from scipy.special import jn_zeros

import rdsim
from analysis.printed_models import hutchinson, keller_segel, klausmeier, model, nonlocal_fisher
from dynamics.papers import holling_tanner, late_competition, memory, shared_food
from dynamics.reading import only
from rdsim.base.presenting import to_json

PLANE = {"r": (0.02, 0.6), "d1": (0.005, 0.5)}


def first(diagram, kind):
    return [p for p in diagram.points if p.kind == kind and p.details["stable"]]


def assert_regions_hold(source, diagram, count=6):
    """Beside their borders, where an error would show first."""
    regions = diagram.regions
    stable = np.char.startswith(regions.names, "stable")
    border = np.argwhere((stable != np.roll(stable, 1, 0)) | (stable != np.roll(stable, -1, 0)))
    assert len(border) > count
    for j, i in np.random.default_rng(0).permutation(border)[:count]:
        (x, across), (y, up) = regions.parameters.items()
        state = rdsim.analyze(rdsim.load(source, **{x: across[i], y: up[j]})).reference
        grows = state.unstable_modes if regions.domain == "habitat" else state.bands
        assert stable[j, i] == (not grows)


def test_a_small_box_has_its_own_turing_hopf_point():
    diagram = rdsim.bifurcate(holling_tanner(), PLANE, modes=2)
    (point,) = first(diagram, "turing-hopf")
    assert point.parameters == approx({"r": 0.2, "d1": 2 / 15}, abs=1e-10)
    assert (point.details["mode"], point.details["domain"]) == ([[1], [0]], "habitat")
    (curve,) = [branch for branch in diagram.branches if branch.mode == [1]]
    r, d1 = curve.parameters.values()
    assert (d1 - 0.2) * (1 + r) + 0.4 * r == approx(0, abs=1e-10)
    assert (curve.values["stable"] == (r > 0.2 - 1e-9))[:-1].mean() > 0.9
    assert diagram.regions.at(r=0.3, d1=0.125) == "stable"
    assert_regions_hold(holling_tanner(), diagram)
    assert json.loads(to_json(diagram.to_dict()))["regions"]["domain"] == "habitat"


@pytest.mark.slow
def test_onsets_of_an_endless_domain_are_said_to_be(tmp_path):
    diagram = rdsim.bifurcate(holling_tanner(), PLANE)
    (point,) = diagram.points
    assert point.parameters["d1"] == approx(3 - 8**0.5)
    assert point.details["domain"] == only(diagram.branches, "turing").domain == "endless"
    assert "endless domain" in repr(diagram) and "--modes" in repr(diagram)
    assert diagram.regions.at(r=0.25, d1=0.13) == "turing"
    assert_regions_hold(holling_tanner(), diagram)
    diagram.save(tmp_path, "png")
    assert len((tmp_path / "bifurcation-r-d1-regions.csv").read_text().splitlines()) == 1601


def test_competition_through_a_mean_has_a_curve_of_waves():
    diagram = rdsim.bifurcate(shared_food(), {"lam": (0.2, 2.9), "d2": (0.05, 2)})
    (curve,) = [b for b in diagram.branches if (b.kind, b.mode) == ("hopf", [1])]
    lam, d2 = curve.parameters.values()
    assert (1 - lam / 3) * lam / (1 + lam) == approx((0.1 + d2) / 4, abs=1e-9)
    assert diagram.regions.at(lam=1.5, d2=0.5) == "wave"
    assert_regions_hold(shared_food(), diagram)


def test_the_double_hopf_point_of_diffusion_with_a_memory():
    diagram = rdsim.bifurcate(memory(), {"d21": (3, 5), "tau": (2, 6)}, modes=2)
    (point,) = diagram.points
    assert (point.kind, point.confirmed, point.details["mode"]) == ("double-hopf", True, [[1], [2]])
    assert point.parameters == approx({"d21": 4.135426, "tau": 4.027629}, abs=6e-7)
    assert point.details["frequencies"] == approx([0.377782, 0.518430], abs=6e-7)


def critical_taxis(k2, a=0.1):
    return 2 * (1 + k2) * (a + k2) / k2


@pytest.mark.slow
def test_turing_turing_points_and_modes_beyond_those_followed():
    source = keller_segel(domain={"size": [30]})
    diagram = rdsim.bifurcate(source, {"c": (1, 8), "a": (0.01, 0.5)}, modes=5)
    points = first(diagram, "turing-turing")
    assert [p.details["mode"] for p in points] == [[[3], [4]], [[4], [5]]]
    for point in points:
        c, a = point.parameters.values()
        k2 = (np.ravel(point.details["mode"]) * np.pi / 30) ** 2
        assert critical_taxis(k2, a) == approx([c, c])
    assert any("Shorter modes" in note and "Give --modes" in note for note in diagram.notes)
    assert_regions_hold(source, diagram)


@pytest.mark.parametrize(
    ("domain", "k", "error"),
    [
        ({"size": [10, 7]}, np.pi * np.hypot([0.1, 0, 0.1], [0, 1 / 7, 1 / 7]), 1e-9),
        ({"size": [20], "boundary": "periodic"}, np.pi / 10 * np.arange(1, 4), 1e-9),
        ({"size": [10], "geometry": "cylindrical"}, jn_zeros(1, 3) / 10, 1e-9),
        ({"size": [12, 3], "mask": "x < 9"}, np.pi / 9 * np.arange(1, 4), 0.01),
    ],
)
def test_the_modes_of_any_habitat_in_one_parameter(domain, k, error):
    diagram = rdsim.bifurcate(keller_segel(domain=domain), {"c": (1, 9)}, cycles=False, modes=3)
    found = sorted((p.details["wavenumber"], p.parameters["c"]) for p in diagram.points)
    assert np.array(found) == approx(np.column_stack([k, critical_taxis(k**2)]), rel=error)
    assert [p.details["stable"] for p in diagram.points] == [True, False, False]
    (branch,) = [branch for branch in diagram.branches if not branch.absent]
    onset = diagram.points[0].parameters["c"]
    assert (branch.values["turing"] == (branch.parameters["c"] >= onset)).all()


@pytest.mark.parametrize(
    ("source", "vary", "modes", "reason"),
    [
        (keller_segel(), {"c": (1, 6)}, 2, "has no domain"),
        (klausmeier(domain={"size": [9]}), {"V": (0, 9)}, 2, "meets a wall"),
        (hutchinson(species={"u": {"boundary": {"left": {"value": 0}}}}), {"a": (1, 2)}, 2, "left"),
        *((hutchinson(), {"a": (1, 2)}, bad, "whole number") for bad in (0, 1.5, True, "6", 1000)),
    ],
)
def test_modes_that_cannot_be_followed_are_refused(source, vary, modes, reason):
    with pytest.raises(rdsim.InputError, match=f"modes: .*{reason}"):
        rdsim.bifurcate(source, vary, modes=modes)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("source", "vary", "modes"),
    [
        (late_competition(domain={"size": [4]}), {"tau": (0, 1), "c": (0, 3)}, None),
        (late_competition(domain={"size": [4]}), {"tau": (0, 1), "c": (0, 3)}, 2),
        (nonlocal_fisher(), {"D": (0.0005, 0.01), "w": (0, 2)}, None),
        (nonlocal_fisher(kernel="exp(-r^w)"), {"D": (1e-5, 1e-3), "w": (2, 6)}, None),
        (klausmeier(), {"V": (0, 80), "a": (1.2, 3)}, None),
    ],
)
def test_a_stable_region_is_stable_to_every_wave(source, vary, modes):
    assert_regions_hold(source, rdsim.bifurcate(source, vary, modes=modes))


@pytest.mark.slow
def test_curves_and_regions_of_boundary_states_are_told_apart():
    equations = {"u": "u*(1 - delay(u, tau) - v)", "v": "v*(u - m - v)"}
    diagram = rdsim.bifurcate(
        model(equations, {"tau": 1, "m": 0.5}), {"tau": (0, 3), "m": (0.2, 2)}
    )
    assert {b.absent for b in diagram.branches if b.kind == "hopf"} == {(), ("v",)}
    assert diagram.regions.at(tau=1, m=1.5) == "stable without v"
    assert diagram.regions.at(tau=2, m=1.5) == "hopf without v"
    assert diagram.regions.at(tau=1, m=0.5) == "stable"


@pytest.mark.slow
def test_a_curve_between_the_lines_is_found_from_the_regions():
    growth = "(0.01 - (a - 0.52)^2 - (b - 0.52)^2 - x^2 - y^2)"
    island = model({"x": f"x*{growth} - y", "y": f"y*{growth} + x"}, {"a": 0, "b": 0}, signed=True)
    a, b = only(
        rdsim.bifurcate(island, {"a": (0, 1), "b": (0, 1)}).branches, "hopf"
    ).parameters.values()
    assert np.hypot(a - 0.52, b - 0.52) == approx(0.1)
