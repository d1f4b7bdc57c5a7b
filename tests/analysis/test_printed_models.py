"""`analyze` and `bifurcate` on published models with transport, kernels and delays."""

import itertools
import json

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import brentq, minimize_scalar
from scipy.special import j1

import rdsim
from analysis.printed_models import (
    cahn_hilliard,
    delayed_predation,
    fourth_order,
    hutchinson,
    keller_segel,
    klausmeier,
    krause,
    model,
    nonlocal_fisher,
)
from rdsim.base.presenting import to_json

PLANE = {"size": [100, 50], "boundary": "periodic"}
SKT = {
    "u": "laplacian((0.005 + d*v)*u) + u*(5 - 3*u - v)",
    "v": "laplacian(0.005*v) + v*(2 - u - 3*v)",
}
SHARED_FOOD = {
    "u": "0.1*laplacian(u) + u*(1 - mean(u)/3) - m*u*v/(1 + u)",
    "v": "0.2*laplacian(v) - 0.3*v + m*u*v/(1 + u)",
}


def at(source):
    return rdsim.analyze(source).reference


def onsets(source, **vary):
    points = rdsim.bifurcate(source, vary, cycles=False).points
    assert all(point.confirmed for point in points)
    return [(p.kind, *p.parameters.values(), p.details) for p in points]


@pytest.mark.parametrize(
    ("make", "name", "span", "kind", "value", "digits", "k"),
    [
        (keller_segel, "c", (1, 6), "turing", 3.464911, 6, 0.1**0.25),
        (krause, "c", (1, 4), "turing", (1 + 0.2**0.5) ** 2, 8, 0.2**0.25),
        (klausmeier, "V", (0, 60), "wave", 38.265447, 6, 0.457773),
        (fourth_order, "D", (0, 3), "turing", 2**0.5, 8, 0.5**0.25),
        (nonlocal_fisher, "D", (0.001, 0.01), "turing", 0.002969124, 9, 8.156300),
    ],
)
def test_published_onsets(make, name, span, kind, value, digits, k):
    ((found, place, details),) = onsets(make(), **{name: span})
    assert (found, place) == (kind, approx(value, abs=0.6 * 10**-digits))
    assert details["k2"] ** 0.5 == approx(k, abs=6e-7)
    sides = [at(make(place * (1 + side))) for side in (-1e-7, 1e-7)]
    assert {state.instability for state in sides} == {"none", kind}
    assert [state.k2_max**0.5 for state in sides] == approx([k, k], abs=2e-6)


@pytest.mark.parametrize("domain", [{"size": [100]}, PLANE, {"size": [9, 8, 7]}])
def test_klausmeiers_bands_climb_the_slope(domain):
    wave = json.loads(to_json(at(klausmeier(domain=domain)).to_dict()))["fastest_wave"]
    found = wave["wavenumber"], wave["growth"], wave["frequency"]
    assert found == approx((0.425203, 0.104557, 0.427558), abs=6e-7)
    assert wave["drift_speed"] == approx(0.427558 / 0.425203, abs=3e-6)
    assert wave["direction"] == [1, 0, 0][: len(domain["size"])]


@pytest.mark.parametrize("direction", [(-1, 0), (0.6, -0.8), (2 / 7, -3 / 7, 6 / 7)])
def test_the_fastest_wave_turns_with_the_current(direction):
    current = " + ".join(f"V*({c})*dd{a}(w)" for c, a in zip(direction, "xyz", strict=False))
    wave = at(klausmeier(current=current, domain={"size": [9] * len(direction)})).fastest_wave
    assert (wave.wavenumber, wave.growth) == approx((0.425203, 0.104557), abs=1e-6)
    assert wave.direction == approx(direction, abs=3e-6)


def test_modes_with_a_current_are_counted_by_wave_vector():
    state = at(klausmeier(domain=PLANE))
    rates = []
    for j, n in itertools.product(range(-15, 16), repeat=2):
        kx, ky = 2 * np.pi * j / 100, 2 * np.pi * n / 50
        matrix = state.jacobian - (kx**2 + ky**2) * np.eye(2) + np.diag([50j * kx, 0])
        rates.append(np.linalg.eigvals(matrix).real.max())
    assert state.unstable_modes == sum(rate > 0 for rate in rates) > 0
    assert state.habitat_growth == approx(max(rates))


@pytest.mark.parametrize(
    ("source", "reason"),
    [
        (klausmeier(domain={"size": [100]}), "meets a wall"),
        (nonlocal_fisher(1e-4, domain={"size": [4, 4], "mask": "x + y < 6"}), "a kernel mixes"),
    ],
)
def test_no_count_where_cosines_are_no_modes(source, reason):
    state = at(source)
    assert state.band and state.unstable_modes is None and reason in repr(state)


def test_hutchinson():
    first, second = onsets(hutchinson(), a=(0.5, 4))
    assert first[:2] == ("hopf", approx(np.pi / 2, abs=1e-9)) and first[2]["mode"] == [0]
    assert second[:2] == ("hopf", approx(2.261826, abs=6e-7)) and second[2]["mode"] == [1]
    assert (second[2]["frequency"], second[2]["k2"]) == approx((2.028758, 1), abs=6e-7)
    counts = [at(hutchinson(a)).unstable_modes for a in (1.570796, 1.570797, 2.261826, 2.261827)]
    assert counts == [0, 1, 1, 2]
    state = at(hutchinson(2.26182633))
    assert (state.type, state.stable, state.instability) == ("unstable focus", False, "hopf")
    assert state.dispersion.eigenvalues(1.0)[0] == approx(2.028758j, abs=6e-7)
    assert at(hutchinson(1.5)).type == "stable focus"


def test_hopf_points_in_the_delay():
    frequency = brentq(lambda w: w**4 + w**2 / 4 - 1 / 4, 0, 1)
    first = np.arctan2(1 / 2, frequency) / frequency
    found = onsets(delayed_predation(), tau=(0, 12))
    assert [place for _, place, _ in found] == approx([first, first + 2 * np.pi / frequency])
    assert [details["frequency"] for *_, details in found] == approx([frequency] * 2)


def test_a_modes_hopf_point_in_the_size_of_the_box():
    source = hutchinson(2.26182633, domain={"size": ["L"]})
    source["parameters"]["L"] = 3
    ((kind, length, details),) = onsets(source, L=(2, 4))
    assert (kind, length, details["mode"]) == ("hopf", approx(np.pi), [1])


@pytest.mark.slow
def test_a_delay_and_a_kernel_make_waves():
    equation = "0.01*laplacian(u) + u*(1 + 2*near(delay(u, tau)) - 3*delay(u, tau))"
    source = model({"u": equation}, {"tau": 0.1}, kernels={"near": "r < 1"})
    ((kind, tau, details),) = onsets(source, tau=(0.1, 1))

    def critical_delay(k):
        a, b = 0.01 * k**2, 3 - 2 * np.sin(k) / k
        return np.arccos(-a / b) / np.sqrt(b**2 - a**2)

    best = minimize_scalar(critical_delay, bounds=(2, 6), options={"xatol": 1e-9})
    assert (kind, tau, details["wavenumber"]) == ("wave", approx(best.fun), approx(best.x))


def test_bands_of_a_top_hat():
    state = at(nonlocal_fisher(1e-5, domain={"size": [3]}))

    def growth(k):
        return -1e-5 * k**2 - np.sin(k / 2) / (k / 2)

    assert len(state.bands) == 4 and state.band == state.bands[0]
    assert growth(np.sqrt(state.bands)) == approx(0, abs=1e-10)
    assert state.unstable_modes == (growth(np.arange(1, 200) * np.pi / 3) > 0).sum()


def test_endless_bands_are_said_to_be():
    theory = rdsim.analyze(nonlocal_fisher(0, domain={"size": [3]}))
    assert theory.reference.bands[-1][1] == np.inf and theory.reference.unstable_modes is None
    assert any("too many" in note for note in theory.notes)


def test_kernels_in_the_plane():
    plane = {"size": [5, 4]}
    best = minimize_scalar(lambda k: 4 * j1(k / 2) / k**3, bounds=(8, 14), options={"xatol": 1e-9})
    ((_, diffusivity, details),) = onsets(nonlocal_fisher(domain=plane), D=(1e-4, 1e-2))
    assert (diffusivity, details["wavenumber"]) == approx((-best.fun, best.x))
    gaussian = at(nonlocal_fisher(1e-6, kernel="exp(-r^2/2)", domain=plane))
    assert gaussian.instability == "none"
    assert gaussian.dispersion.growth(3.0) == approx(-3e-6 - np.exp(-1.5))


@pytest.mark.slow
def test_onset_in_a_kernels_width():
    ((kind, width, _),) = onsets(nonlocal_fisher(), w=(0, 2))
    assert (kind, width) == ("turing", approx((0.002 / 0.002969124) ** 0.5, abs=1e-7))


def test_crowding_makes_a_pattern_of_competitors():
    u, v = 13 / 8, 1 / 8
    jacobian = np.array([[-3 * u, -u], [-v, -3 * v]])

    def discriminant(d):
        (a, b), e = (0.005 + d * v, d * u), 0.005
        theta = -(a * jacobian[1, 1] + e * jacobian[0, 0]) + b * jacobian[1, 0]
        return theta + 2 * np.sqrt(a * e * np.linalg.det(jacobian))

    ((kind, place, _),) = onsets(model(SKT, {"d": 3}), d=(0, 4))
    assert (kind, place) == ("turing", approx(brentq(discriminant, 0, 4)))
    assert all(condition.holds for condition in at(model(SKT, {"d": 3})).turing_conditions)


def test_cahn_hilliard_has_no_reaction():
    state = at(cahn_hilliard())
    assert (state.instability, state.band) == ("turing", approx((0, 1.76)))
    assert (state.k2_max, state.growth_max, state.unstable_modes) == approx((0.88, 0.3872, 16))
    found = onsets(cahn_hilliard(), m=(-1, 1))
    assert [(place, d["k2"]) for _, place, d in found] == [(approx(s / 3**0.5), 0) for s in (-1, 1)]


@pytest.mark.slow
def test_a_mean_acts_on_the_uniform_mode_alone():
    source = model(SHARED_FOOD, {"m": 0.5}, domain={"size": [8]})
    state = at(source)
    assert (state.stable, state.instability, state.band) == (True, "wave", approx((0, 1)))
    assert (state.growth_max, state.unstable_modes) == approx((0.15, 2))
    assert state.fastest_wave.frequency == approx((0.06 - 0.15**2) ** 0.5)
    hopf = [(m, d) for kind, m, d in onsets(source, m=(0.42, 0.7)) if kind == "hopf"]
    # The trace of mode 2 is (1 − u/3) u/(1 + u) − 0.3 k², with u = 0.3/(m − 0.3).
    u = 0.3 / (hopf[0][0] - 0.3)
    assert (1 - u / 3) * u / (1 + u) == approx(0.3 * (np.pi / 4) ** 2)
    assert (hopf[0][1]["mode"], hopf[1][0], "criticality" in hopf[1][1]) == ([2], approx(0.6), True)


def test_backward_diffusion_at_a_state_is_called_ill_posed():
    theory = rdsim.analyze(model({"u": "div((1 - 2*u)*grad(u)) + u*(1 - u)"}))
    assert theory.reference.growth_max == np.inf and "ill-posed" in repr(theory)
    assert theory.plot().axes


@pytest.mark.parametrize(
    ("source", "panels"), [(klausmeier(domain=PLANE), 4), (hutchinson(), 2), (fourth_order(), 1)]
)
def test_the_picture_adds_frequency_and_direction(source, panels):
    assert len(rdsim.analyze(source).plot().axes) == panels


@pytest.mark.slow
@pytest.mark.parametrize(
    ("source", "vary", "kind", "residual"),
    [
        (hutchinson(), {"a": (1, 3), "tau": (0.7, 1.5)}, "hopf", lambda a, t: a * t - np.pi / 2),
        (
            keller_segel(),
            {"c": (1, 6), "a": (0.05, 1)},
            "turing",
            lambda c, a: c / 2 - (1 + a**0.5) ** 2,
        ),
    ],
)
def test_curves_in_two_parameters(source, vary, kind, residual, tmp_path):
    diagram = rdsim.bifurcate(source, vary)
    (curve,) = diagram.branches
    assert curve.kind == kind and len(curve.states["u"]) > 10
    assert residual(*curve.parameters.values()) == approx(0, abs=1e-7)
    assert all(path.exists() for path in diagram.save(tmp_path, "png"))
