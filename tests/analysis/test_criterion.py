"""The onset functions that continuation follows vanish where the dispersion relation says."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from scipy.optimize import brentq

from rdsim import Dispersion
from rdsim.theory.analysis.turing import characteristic, stationary_minimum, wave_peak

# An oscillating pair, and a third species that holds it in check until it diffuses away.
WAVES = np.array([[1.0, -2, -3], [2, -0.5, 0], [3, 0, -3]])


@pytest.mark.parametrize("count", [1, 2, 3, 5])
def test_the_polynomial_is_the_determinant(count):
    jacobian, diffusion = np.random.default_rng(count).normal(size=(2, count, count))
    k2 = np.array([0, 0.3, 2])
    assert_allclose(
        np.polynomial.polynomial.polyval(k2, characteristic(jacobian, diffusion)),
        np.linalg.det(k2[:, None, None] * diffusion - jacobian),
        rtol=1e-12,
        atol=0,
    )


def test_the_stationary_onset_of_the_allee_model(theory):
    jacobian = theory("allee").reference.jacobian
    onset = brentq(lambda d: stationary_minimum(jacobian, np.diag([0.015, d]))[2], 0.5, 1)
    assert onset == approx(0.703462516, abs=1e-9)
    assert stationary_minimum(jacobian, np.diag([0.015, onset]))[0] == approx(2.4609948, abs=1e-7)


def test_a_conserved_total_is_divided_out():
    jacobian = np.array([[-1.0, 0, 2], [1, -3, 0], [0, 3, -2]])
    diffusion = np.diag([1.0, 2, 3])
    _, c, b, a = characteristic(jacobian, diffusion)
    expected = (-b / (2 * a), c - b * b / (4 * a))
    assert stationary_minimum(jacobian, diffusion, laws=1)[:2] == approx(expected)


def test_waves_set_in_where_their_peak_reaches_zero():
    def diffusion(d):
        return np.diag([1.0, 1, d])

    onset = brentq(lambda d: wave_peak(WAVES, diffusion(d))[1], 100, 1000)
    before, after = (Dispersion(WAVES, diffusion(onset * f)) for f in (0.999, 1.001))
    assert (before.instability, after.instability) == ("none", "wave")
    k2, _, frequency = wave_peak(WAVES, diffusion(onset))
    assert after.band[0] < k2 < after.band[1]
    assert after.eigenvalues(k2)[0].imag == approx(frequency, rel=1e-3)


def test_two_species_have_no_onset_of_waves():
    assert np.isnan(wave_peak(WAVES[:2, :2], np.diag([1.0, 10]))).all()
