"""The other built-ins against independently computed values and closed-form conditions."""

import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pytest import approx

import rdsim
from rdsim.model.scenario.loading import builtin_names
from rdsim.theory.analysis.kinetics import Kinetics

SINK = "stable node"

randoms = st.integers(0, 10**6).map(np.random.default_rng)


@pytest.mark.parametrize("name", builtin_names())
def test_every_builtin_is_complete(theory, name):
    result = theory(name)
    scenario = result.scenario
    assert scenario.description and scenario.domain and scenario.time and result.reference
    assert scenario.meanings.keys() == {
        *scenario.species_names,
        *scenario.definitions,
        *scenario.kernels,
    }
    assert all(species.initial for species in scenario.species)


def test_analysis_imports_no_heavy_library_but_sympy():
    script = (
        "import sys, rdsim; rdsim.analyze('leslie-gower-allee').reference.to_dict();"
        "print([m for m in ('matplotlib', 'numba', 'scipy.linalg') if m in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"


@pytest.mark.parametrize(
    ("a", "b", "m", "origin", "saddles", "state", "kind"),
    [
        (0.7, 0.4, 0.23, "saddle", [0.8099020], (0.2333333, 0.3766082), "unstable focus"),
        (0.7, 0.4, 0.22, "saddle", [0.8196152], (0.2333333, 0.3913450), "stable focus"),
        (0.5, 0.7, 0.71, SINK, [0.0381966, 0.2618034], (0.1666667, 0.0094017), "stable focus"),
        (0.5, 0.6, 0.61, SINK, [0.0267949, 0.3732051], (0.1666667, 0.0251208), "unstable focus"),
    ],
)
def test_allee_holling(theory, a, b, m, origin, saddles, state, kind):
    result = theory("allee-holling", a=a, b=b, m=m)
    first, *prey_only = (e for e in result.equilibria if e.state["P"] == 0)
    assert first.type == origin
    assert [e.state["N"] for e in prey_only] == approx(saddles, abs=1e-7)
    assert {e.type for e in prey_only} == {"saddle"}
    assert tuple(result.reference.state.values()) == approx(state, abs=1e-7)
    assert result.reference.type == kind
    assert result.allee_effects["N"].kind == ("weak" if m < b else "strong")


@settings(max_examples=25)
@given(randoms)
def test_allee_holling_is_stable_by_its_closed_form_and_never_turing(theory, random):
    a, b, r, K = random.uniform(0.4, 1.5, 4)
    q, m, d1 = random.uniform(0.05, 0.2), random.uniform(0, 0.08), 10 ** random.uniform(-4, 2)
    K += 0.5
    e = theory("allee-holling", a=a, b=b, r=r, K=K, q=q, m=m, d1=d1).reference
    assert e.state["N"] == approx(a * q / (1 - q))
    bound = r * (K * q - K + a * q + a) * (a * q + b - b * q) ** 2
    assert e.stable == (K * m * (1 - q) ** 3 * (a - b) < bound)
    assert e.jacobian[1, 1] == 0
    assert e.instability != "turing"


@pytest.mark.parametrize(
    ("C", "M", "E", "v", "kind"),
    [
        (0.15, 0.01, 0.1, 0.6856667, "stable node"),
        (0.5, 0.05, 0.001, 0.226, "unstable focus"),
        (0.5, 0, 0.001, 0.251, "stable focus"),
        (0.39, 0, 0.2, 0.5507205, "stable focus"),
    ],
)
def test_gause_immigration(theory, C, M, E, v, kind):
    e = theory("gause-immigration", C=C, M=M, E=E).reference
    assert (e.state, e.type) == (approx({"u": C, "v": v}, abs=1e-7), kind)
    assert e.eigenvalues.sum() == approx(((1 + M) * C**2 - 2 * C**3 - E) / C)


@settings(max_examples=25)
@given(randoms)
def test_gause_immigration_is_stable_by_its_closed_form(theory, random):
    C, M, E = random.uniform([0.2, 0, 0.001], [1.3, 0.2, 0.06])
    result = theory("gause-immigration", C=C, M=M, E=E)
    (full,) = (e for e in result.equilibria if e.state == {"u": 1, "v": 0})
    assert full.type == ("saddle" if C < 1 else "stable node")
    coexisting = [e.stable for e in result.equilibria if e.state["v"] > 0]
    assert coexisting == ([(1 + M) * C**2 - 2 * C**3 < E] if C < 1 else [])


def test_leslie_gower(theory):
    result = theory("leslie-gower-allee")
    lower, upper = 0.4258962, 0.5022449
    states = [(0, 0), (0, 0.1), (0.1, 0), (lower, lower + 0.1), (upper, upper + 0.1), (1, 0)]
    assert_allclose([tuple(e.state.values()) for e in result.equilibria], states, rtol=0, atol=1e-7)
    kinds = ["saddle", "stable node", "non-smooth", "saddle", "stable focus", "non-smooth"]
    assert [e.type for e in result.equilibria] == kinds
    assert result.equilibria[0].eigenvalues == approx([0.052 * 0.1, -0.1 * 0.1])
    assert result.allee_effects["u"].threshold == approx(0.1)


@pytest.mark.parametrize(("step", "count"), [(-2e-9, 2), (2e-9, 0)])
def test_leslie_gower_states_are_told_apart_up_to_the_fold(theory, step, count):
    result = theory("leslie-gower-allee", Q=0.259792843 + step)
    assert sum(all(e.state.values()) for e in result.equilibria) == count


@pytest.mark.parametrize(("p", "count"), [(0.5999, 1), (0.6001, 2), (0.832928, 2), (0.832930, 0)])
def test_prey_only_states_of_the_harvested_model_of_auto(typed, p, count):
    result = typed(f"3*u*(1 - u) - u*v - {p}*(1 - exp(-5*u))", "-v + 3*u*v")
    prey_only = [e for e in result.equilibria if e.state["u"] > 0 == e.state["v"]]
    assert len(prey_only) == count


@settings(max_examples=5)
@given(randoms)
def test_the_dimensional_gause_model_scales_to_the_other(random):
    names = ("r", "K", "m", "alpha", "q", "p", "c")
    r, K, m, alpha, q, p, c = values = random.uniform(0.2, 3, 7)
    full = rdsim.load("gause-immigration-dimensional", **dict(zip(names, values, strict=True)))
    scaled = rdsim.load("gause-immigration", M=m / K, B=p / r, C=c / (p * K), E=alpha / (r * K**2))
    units, points = np.array([[K], [r * K / q]]), random.uniform(0, 2, (2, 20))
    rates = Kinetics(full).rate(units * points) / units
    assert_allclose(rates, r * K * Kinetics(scaled).rate(points), rtol=1e-10)


@settings(max_examples=5)
@given(randoms)
def test_the_dimensional_leslie_gower_model_has_the_orbits_of_the_other(random):
    names = ("r", "K", "m", "q", "beta", "s", "n", "c")
    r, K, m, q, beta, s, n, c = values = random.uniform(0.2, 0.9, 8)
    full = rdsim.load("leslie-gower-allee-dimensional", **dict(zip(names, values, strict=True)))
    C, Q = c / (n * K), q * (n * K) ** beta / (r * K)
    scaled = rdsim.load("leslie-gower-allee", M=m / K, C=C, S=s / (r * K), Q=Q, beta=beta)
    units, points = np.array([[K], [n * K]]), random.uniform(0, 2, (2, 20))
    rates = Kinetics(full).rate(units * points) / units
    assert_allclose(rates, r * K / (points[0] + C) * Kinetics(scaled).rate(points), rtol=1e-10)


@pytest.mark.parametrize(
    ("name", "units"), [("gause-immigration", (100, 40)), ("leslie-gower-allee", (100, 25))]
)
def test_the_dimensional_defaults_are_the_scaled_ones(theory, name, units):
    scaled, full = (theory(n).equilibria for n in (name, f"{name}-dimensional"))
    assert [e.type for e in scaled] == [e.type for e in full]
    for one, other in zip(scaled, full, strict=True):
        assert_allclose(np.multiply(units, list(one.state.values())), list(other.state.values()))


def test_lotka_volterra_has_a_center(theory):
    e = theory("lotka-volterra", a=0.7, c=0.3, k=0.9, **{"lambda": 0.7}).reference
    assert (e.state, e.type) == (approx({"F": 0.9 / 0.7, "S": 0.7 / 0.3}), "center")
    assert e.eigenvalues == approx(np.sqrt(0.7 * 0.9) * np.array([1j, -1j]))
    assert (e.stable, e.instability) == (False, "none")


def test_the_states_of_garvie_and_pearson(theory):
    e = theory("rosenzweig-macarthur").reference
    assert (e.state, e.instability) == (approx({"u": 6 / 35, "v": 116 / 245}), "hopf")
    pearson = theory("gray-scott")
    assert [(e.state, e.type) for e in pearson.equilibria] == [
        ({"u": 0.5, "v": 0.2}, "non-hyperbolic"),
        ({"u": 1, "v": 0}, "stable node"),
    ]
    assert pearson.reference.state == {"u": 1, "v": 0}


@pytest.mark.parametrize(
    ("name", "changes", "reference", "kind", "threshold"),
    [
        ("malthus", {}, 0, "absent", None),
        ("logistic", {"K": 1e6}, 1e6, "absent", None),
        ("allee-multiplicative", {"m": 1e-6}, 1, "strong", 1e-6),
        ("allee-multiplicative", {"m": -0.2}, 1, "weak", None),
        ("allee-multiplicative", {"m": 0}, 1, "weak", None),
        ("allee-additive", {}, 0.4 + 0.06**0.5, "strong", 0.4 - 0.06**0.5),
        ("allee-additive", {"m": 0.11}, 0.9, "weak", None),
        ("allee-additive", {"m": 0.5}, 0, "strong", None),
    ],
)
def test_single_species(theory, name, changes, reference, kind, threshold):
    result = theory(name, **changes)
    assert result.reference.state["N"] == approx(reference)
    effect = result.allee_effects["N"]
    assert (effect.kind, effect.threshold) == (kind, approx(threshold))


def test_a_growth_rate_that_jumps_has_a_threshold_too(typed):
    effect = typed("u*where(u > 0.2, 1 - u, -1)").allee_effects["u"]
    assert (effect.kind, effect.threshold) == ("strong", approx(0.2))
