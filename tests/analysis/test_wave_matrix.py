"""The linearisation against the equations themselves, and its roots against closed forms."""

import pickle

import numpy as np
import pytest
from scipy.special import lambertw

import rdsim
from analysis.printed_models import hutchinson, klausmeier, model, nonlocal_fisher
from rdsim.theory.analysis.delay_roots import finds_all_growing, rightmost_roots
from rdsim_kernels.trees import array_operations, evaluate

SIZE, CELLS = (7.0, 5.0), (15, 9)
NESTED = {
    "u": "laplacian((1 + u*v)*u) - div(u/(1 + v^2)*grad(near(v*u))) + v*ddx(u^2) - ddy(ddx(v))"
    " - laplacian(laplacian(u*v)) + u*(2 - near(delay(u, 0.7)) - mean(v)/3)",
    "v": "ddy(u*ddy(v)) - ddy(3*v*u) + div(v*grad(delay(u, 0.2))) + u*near(near(u))"
    " - v*integral(v)/35 + sin(ddx(delay(v, 0.7)))",
}


def rates_on_grid(scenario, fields):
    """By Fourier transforms. ``fields(t)`` is indexed [species, x, y]."""
    axes = (2 * np.pi * np.fft.fftfreq(n, side / n) for n, side in zip(CELLS, SIZE, strict=True))
    k = np.meshgrid(*axes, indexing="ij")

    def times(factor, field):
        return np.fft.ifft2(factor * np.fft.fft2(field + np.zeros(CELLS))).real

    def leaf(node):
        match node:
            case ("number", number):
                return number
            case ("species", i):
                return fields(0.0)[i]
            case ("delay", i, tau):
                return fields(-value(tau))[i]
            case ("slope", axis, inner):
                return times(1j * k[axis], value(inner))
            case ("divergence", pairs):
                return sum(
                    times(1j * along, value(a) * times(1j * along, value(e)))
                    for a, e in pairs
                    for along in k
                )
            case ("near", _, inner):
                return times(np.exp(-(k[0] ** 2 + k[1] ** 2) / 4), value(inner))
        return np.mean(value(node[1])) * (np.prod(SIZE) if node[0] == "integral" else 1)

    def value(tree):
        return evaluate(tree, leaf, array_operations(np))

    return np.array([value(species.rate) for species in scenario.species])


@pytest.mark.parametrize("mode", [(0, 0), (1, 0), (2, -1), (0, 2)])
def test_a_root_and_its_vector_solve_the_equations_to_first_order(mode):
    domain = {"size": list(SIZE), "boundary": "periodic"}
    scenario = rdsim.load(model(NESTED, kernels={"near": "exp(-r^2)"}, domain=domain))
    state = rdsim.analyze(scenario).equilibria[-1]
    rest, waves = np.array(list(state.state.values())), state.waves
    k = 2 * np.pi * np.array(mode) / SIZE
    root = waves.leading(k)
    matrix = np.tensordot(np.exp(-root * np.append(0, waves.delays)), waves.matrices(k), 1)
    vector = np.linalg.svd(matrix - root * np.eye(2))[2][-1].conj()
    x = np.indices(CELLS).T * np.divide(SIZE, CELLS)
    wave = vector[:, None, None] * np.exp(1j * x @ k).T

    def rates(size):
        return rates_on_grid(
            scenario, lambda t: rest[:, None, None] + size * (wave * np.exp(root * t)).real
        )

    assert rest.all() and list(waves.delays) == [0.2, 0.7]
    np.testing.assert_allclose((rates(1e-5) - rates(-1e-5)) / 2e-5, (root * wave).real, atol=2e-6)


@pytest.mark.parametrize("tau", [1e-4, 0.3, 1, 20])
@pytest.mark.parametrize("current", [0, 1])
def test_the_rightmost_root_of_one_species_is_lamberts(tau, current):
    random = np.random.default_rng(1)
    a = random.uniform(-25, 1, 30) + (1j * random.normal(0, 20, 30) if current else 0)
    b = random.normal(0, 2, 30)
    found = rightmost_roots(np.stack([a, b], 1)[..., None, None], np.array([tau]), 2)[:, 0]
    np.testing.assert_allclose(
        found.real, (a + lambertw(b * tau * np.exp(-a * tau)) / tau).real, atol=1e-9
    )


def test_strong_damping_leaves_a_root_that_the_delay_sets():
    ((root, _),) = rightmost_roots(np.array([[[[-1e8]], [[-2.0]]]]), np.array([1.0]), 2)
    assert root == pytest.approx(np.log(2e-8) + np.pi * 1j, abs=1e-6)


def test_a_fast_oscillator_is_not_missed_behind_a_long_delay():
    matrices = np.array([[[[-0.1, 9], [-9, -0.1]], [[-0.6, 0], [0, -0.6]]]])
    tau = 8.0
    own = -0.1 + 9j
    exact = own + lambertw(-0.6 * tau * np.exp(-own * tau)) / tau
    assert finds_all_growing(matrices, np.array([tau])) and exact.real > 0
    assert rightmost_roots(matrices, np.array([tau]), 2)[0, 0] == pytest.approx(exact, abs=1e-10)


def test_a_delay_too_long_to_resolve_is_said_to_be():
    theory = rdsim.analyze(hutchinson(tau=1e6))
    assert theory.reference.stability == "unstable"
    assert any("so many oscillations" in note for note in theory.notes)


def test_a_plain_model_has_the_same_matrix():
    state = rdsim.analyze("allee").reference
    np.testing.assert_allclose(state.waves.matrix([0.6, 0.8]), state.dispersion.matrices(1.0))


@pytest.mark.parametrize("source", [klausmeier(), nonlocal_fisher(), hutchinson()])
def test_a_dispersion_relation_can_go_to_another_process(source):
    dispersion = rdsim.analyze(source).reference.dispersion
    assert b"sympy" not in (packed := pickle.dumps(dispersion))
    assert pickle.loads(packed).growth(0.3) == dispersion.growth(0.3)


def test_a_kink_in_a_gradient_has_no_linearisation():
    def at_one(term):
        return rdsim.analyze(model({"u": f"laplacian(u) + {term} + u*(1 - u)"})).reference

    kinked = at_one("abs(ddx(u))")
    assert kinked.dispersion is None and "no dispersion relation" in repr(kinked)
    assert at_one("ddx(u)*abs(ddx(u))").dispersion.growth(2.0) == pytest.approx(-3)
