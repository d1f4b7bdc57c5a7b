"""Functions of an equilibrium that vanish where it bifurcates."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rdsim.theory.dynamics.vector_field import Array, VectorField

_ROUND_OFF = 1e-11  # relative to the largest eigenvalue, or to the terms of a sum
_OSCILLATES = 1e-7  # a frequency, relative to the largest eigenvalue
_REAL = 1e-2  # of the largest eigenvalue: a smaller pair may be a double zero, split
_AT_HOPF = 1e-4  # a pair sum, relative to the typical rate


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


def is_stable(field: VectorField, z: Array, margin: float = _ROUND_OFF) -> bool:
    """Whether every real part is negative, by ``margin`` times the largest eigenvalue there."""
    jacobian = field.jacobian(z)
    if not np.isfinite(jacobian).all():
        return False
    values = np.linalg.eigvals(jacobian)
    return bool(values.real.max() < -margin * np.abs(values).max())


def oscillates(field: VectorField, z: Array) -> bool:
    """Return whether a zero of the Hopf test is a pair ±iω, and not a neutral saddle."""
    jacobian = field.jacobian(z)
    largest = np.abs(np.linalg.eigvals(jacobian)).max()
    return bool(squared_frequency(jacobian) > (_OSCILLATES * largest) ** 2)


def crosses_axis(matrices: Sequence[Array], oscillating: bool) -> bool:
    """Return whether the real part of an eigenvalue, or of a pair, takes both signs among them."""
    finite = [matrix for matrix in matrices if np.isfinite(matrix).all()]
    if not finite:
        return False
    spectra = np.linalg.eigvals(finite).astype(complex)
    if not oscillating and (np.abs(spectra).min(axis=1) > _REAL * np.abs(spectra).max()).all():
        # The real part of a pair may pass zero too. At a corner, a real eigenvalue jumps across.
        spectra = np.where(spectra.imag == 0, spectra, -np.inf)
    parts = np.where(spectra.imag > 0, spectra.real, -np.inf) if oscillating else spectra.real
    parts = np.sort(parts)
    lowest, highest = parts.min(axis=0), parts.max(axis=0)
    return bool(((lowest <= 0) & (highest >= 0) & np.isfinite(lowest)).any())


@dataclass(frozen=True)
class HopfMode:
    """The critical mode at a Hopf point, with J q = i ω q and |q| = 1 in scaled states."""

    frequency: float
    mode: np.ndarray
    lyapunov: float  # the first Lyapunov coefficient; zero if it is lost in round-off

    @property
    def criticality(self) -> str:
        if abs(self.lyapunov) > 0:
            return "supercritical" if self.lyapunov < 0 else "subcritical"
        return "degenerate"


def hopf_mode(field: VectorField, z: Array) -> HopfMode:
    """Return the critical mode. With B and C the second and third derivatives, pᵀJ = iω pᵀ, pᵀq =
    1,

    l1 = Re pᵀ[C(q, q, q̄) − 2 B(q, J⁻¹B(q, q̄)) + B(q̄, (2iω − J)⁻¹B(q, q))] / (2ω).
    """
    present = np.flatnonzero(~field.absent(z))
    if len(present) < 2 or np.abs(pair_sums(field.jacobian(z)[np.ix_(present, present)])).min() > (
        _AT_HOPF * field.typical_rate
    ):
        present = np.arange(field.n)
    jacobian = field.jacobian(z)[np.ix_(present, present)]
    second = field.derivative(2, z)[np.ix_(*[present] * 3)]
    third = field.derivative(3, z)[np.ix_(*[present] * 4)]
    values, vectors = np.linalg.eig(jacobian)
    index = int(np.where(values.imag > 0, np.abs(values.real), np.inf).argmin())
    frequency, q = float(values[index].imag), vectors[:, index]
    mode = np.zeros(field.n, dtype=complex)
    mode[present] = q
    try:
        p = np.linalg.inv(vectors)[index]
        mean = np.linalg.solve(jacobian, second @ q @ q.conj())
        double = np.linalg.solve(2j * frequency * np.eye(len(q)) - jacobian, second @ q @ q)
    except np.linalg.LinAlgError:
        return HopfMode(frequency, mode, np.nan)
    terms = np.array([third @ q @ q @ q.conj(), -2 * second @ q @ mean, second @ q.conj() @ double])
    total = float((terms @ p).sum().real)
    if not frequency or abs(total) <= _ROUND_OFF * np.abs(terms @ p).sum():
        return HopfMode(frequency, mode, 0.0)
    return HopfMode(frequency, mode, total / (2 * frequency))
