"""The stationary covariance of a stable linear equation under white noise in time."""

import math

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Matrices = NDArray[np.number]

_PER_WIDTH = 3  # frequencies across the half width of the sharpest resonance
_SPAN = 12.0  # of the frequencies, in units of the delayed terms' own rate
_MOST_FREQUENCIES = 2**15


def without_delay(matrices: Matrices, strengths: Array) -> NDArray[np.complex128]:
    """C with A C + C Aᴴ + diag(B) = 0, for a stack of A and of B."""
    count, identity = matrices.shape[-1], np.eye(matrices.shape[-1])
    left = np.einsum("...ik,jl->...ijkl", matrices, identity)
    right = np.einsum("ik,...jl->...ijkl", identity, matrices.conj())
    operator = (left + right).reshape(-1, count**2, count**2)
    forcing = (strengths[..., None] * identity).reshape(-1, count**2, 1)
    return np.linalg.solve(operator, -forcing).reshape(matrices.shape).astype(complex)


def with_delays(
    matrices: Matrices, delays: Array, strengths: Array, decay: float
) -> NDArray[np.complex128]:
    """∫ H B Hᴴ dω/2π with H = (iω - A0 - Σ Aj exp(-iωτj))⁻¹, whose slowest root has that decay.

    An equation without delay, whose integral is known, has the same slow tail and is subtracted.
    The rest is smooth and is tapered off, so the trapezoidal rule converges fast.
    """
    present, past, identity = matrices[0], matrices[1:], np.eye(matrices.shape[-1])
    rates = np.linalg.eigvals(present)
    own = max(np.abs(np.linalg.eigvals(np.abs(past).sum(axis=0))).max(), 1 / delays.min(), decay)
    shift = max(rates.real.max() + own, 0.0)
    span = _SPAN * (own + shift + np.abs(rates.imag).max() + min(abs(rates).max(), _SPAN * own))
    step = min(decay, 1 / delays.max()) / _PER_WIDTH
    count = min(math.ceil(2 * span / step), _MOST_FREQUENCIES)
    frequencies = np.linspace(-2 * span, 2 * span, 2 * count + 1)
    undelayed = 1j * frequencies[:, None, None] * identity - present
    delayed = np.tensordot(np.exp(-1j * np.outer(frequencies, delays)), past, 1)

    def power(inverse: Matrices) -> Matrices:
        response = np.linalg.inv(inverse)
        return np.asarray((response * strengths) @ response.conj().swapaxes(-1, -2))

    # What a taper cuts off falls as the cube of its width, which two of them extrapolate away.
    wide, narrow = (np.exp(-((frequencies / (width * span)) ** 8)) for width in (1.3, 0.65))
    weights = (8 * wide - narrow) / 7 * 2 * span / count / math.tau
    rest = np.tensordot(
        weights, power(undelayed - delayed) - power(undelayed + shift * identity), 1
    )
    return np.asarray(without_delay(present - shift * identity, strengths) + rest)
