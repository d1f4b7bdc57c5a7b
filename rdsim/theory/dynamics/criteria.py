"""Functions of an equilibrium that vanish where it bifurcates."""

import itertools
from collections.abc import Sequence

import numpy as np

from rdsim.theory.dynamics.vector_field import Array, VectorField

_REAL = 1e-2  # of the largest eigenvalue: a smaller pair may be a double zero, split


def pair_sums(jacobian: Array) -> np.ndarray:
    """Return λi + λj for i < j. One is zero at a Hopf point, but also at a neutral saddle."""
    values = np.linalg.eigvals(jacobian).astype(complex)
    return np.array([a + b for a, b in itertools.combinations(values, 2)], dtype=complex)


def squared_frequency(jacobian: Array) -> float:
    """λi λj of the pair whose sum is nearest zero: ω² at a Hopf point, negative at a saddle."""
    pairs = itertools.combinations(np.linalg.eigvals(jacobian), 2)
    return float(np.prod(min(pairs, key=lambda pair: abs(sum(pair)))).real)


def hopf_test(field: VectorField, z: Array) -> float:
    """Return the smallest pair sum with the sign of the product of all, which cannot underflow."""
    jacobian = field.jacobian(z)
    if field.n < 2 or not np.isfinite(jacobian).all():
        return np.nan
    sums = pair_sums(jacobian)
    sign = np.sign(np.cos(np.angle(sums).sum()))
    return float(sign * np.abs(sums).min() / field.typical_rate)


def growth_rates(field: VectorField, z: Array) -> Array:
    """Return the real parts of the eigenvalues, largest first; NaN without a Jacobian."""
    jacobian = field.jacobian(z)
    if not np.isfinite(jacobian).all():
        return np.full(field.n, np.nan)
    return np.sort(np.linalg.eigvals(jacobian).real)[::-1]


def crosses_axis(matrices: Sequence[Array]) -> bool:
    """Return whether a real eigenvalue takes both signs among them."""
    finite = [matrix for matrix in matrices if np.isfinite(matrix).all()]
    if not finite:
        return False
    spectra = np.linalg.eigvals(finite).astype(complex)
    if (np.abs(spectra).min(axis=1) > _REAL * np.abs(spectra).max()).all():
        # The real part of a pair may pass zero too. At a corner, a real eigenvalue jumps across.
        spectra = np.where(spectra.imag == 0, spectra, -np.inf)
    parts = np.sort(spectra.real)
    lowest, highest = parts.min(axis=0), parts.max(axis=0)
    return bool(((lowest <= 0) & (highest >= 0) & np.isfinite(lowest)).any())
