"""When diffusion destabilises a stable state: the criterion, the conditions and the threshold.

A wave of wavenumber k grows with the eigenvalues of J − k² D. A stationary one is neutral where

    P(k²) = det(k² D − J) = 0,

so a Turing instability sets in where a local minimum of P passes through zero. With three species
or more, a complex pair may cross first, which is the onset of waves.
"""

import functools
import itertools
import math
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import NDArray

from rdsim.theory.analysis.dispersion import Dispersion
from rdsim.theory.analysis.stability import spectrum
from rdsim.theory.analysis.wavenumbers import summits

Array = NDArray[np.float64]

_NONE = (np.nan, np.nan, np.nan)
_REACH = 1e4  # beyond the scales of k², where a peak would be one of round-off
_NEIGHBOURS = np.array([0.99, 1.01])

_STRIDE = 1.5  # the factor between diffusivities that are tried
_STRIDES = 50  # each way: nine decades
_BRACKET = 1e-13  # relative width at which bisection ends


def characteristic(jacobian: Array, diffusion: Array) -> Array:
    """Return the coefficients of P, the constant first. For two species: det J, Θ and det D.

    The determinant is expanded row by row, which cancels nothing needlessly but takes 2ⁿ terms.
    """
    from_diffusion = _row_choices(len(jacobian))
    with np.errstate(all="ignore"):
        terms = np.linalg.det(np.where(from_diffusion[:, :, None], diffusion, -jacobian))
    return np.bincount(from_diffusion.sum(axis=1), terms).astype(float)


def stationary_minimum(
    jacobian: Array, diffusion: Array, laws: int = 0
) -> tuple[float, float, float]:
    """Return k² at the deepest local minimum of P, P there, and P over the size of its terms.

    A minimum at a negative k² is taken only if there is no other; NaN if there is none.
    Each of the conservation ``laws`` gives P a factor k², which is divided out.
    """
    coefficients = characteristic(jacobian, diffusion)[laws:]
    if not np.isfinite(coefficients).all() or not coefficients[2:].any():
        return _NONE
    slope = np.trim_zeros(coefficients[1:] * np.arange(1, len(coefficients)), "b")
    roots = polynomial.polyroots(slope)
    k2 = roots.real[roots.imag == 0]
    k2 = k2[polynomial.polyval(k2, slope[1:] * np.arange(1, len(slope))) > 0]
    if not k2.size:
        return _NONE
    values = polynomial.polyval(k2, coefficients)
    best = int(np.where(k2 > 0, values, np.inf).argmin() if k2.max() > 0 else k2.argmax())
    size = polynomial.polyval(abs(k2[best]), np.abs(coefficients))
    return float(k2[best]), float(values[best]), float(values[best] / (size or 1.0))


def wave_peak(jacobian: Array, diffusion: Array) -> tuple[float, float, float]:
    """k², growth rate and frequency at the highest local maximum, over k² > 0, of the real part
    of a complex pair; NaN if there is none. Waves set in where that growth rate passes zero.
    """
    if not (np.isfinite(jacobian).all() and np.isfinite(diffusion).all()):
        return _NONE
    dispersion = Dispersion(jacobian, diffusion)

    def growth(k2: Array) -> Array:
        values = dispersion.eigenvalues(k2)
        return np.where(values.imag > 0, values.real, -np.inf).max(axis=-1)

    least, greatest = dispersion.scales
    k2 = dispersion.samples
    k2 = k2[(k2 > least / _REACH) & (k2 < greatest * _REACH)]
    rates = growth(k2)
    peaks = []
    for i in np.flatnonzero((rates[1:-1] > rates[:-2]) & (rates[1:-1] >= rates[2:])):
        (place,), (rate,) = summits(growth, k2[[i]], k2[[i + 2]])
        # Where the pair turns real, its real part ends without a maximum.
        if np.isfinite(growth(place * _NEIGHBOURS)).all():
            values = dispersion.eigenvalues(place)
            peaks.append((place, rate, float(values[values.imag > 0][0].imag)))
    return max(peaks, key=lambda peak: peak[1], default=_NONE)


@functools.cache
def _row_choices(count: int) -> NDArray[np.bool_]:
    return np.array(list(itertools.product([False, True], repeat=count)))


@dataclass(frozen=True)
class TuringCondition:
    """One of the four conditions for a Turing instability of two species.

    Attributes:
        quantity: What is tested, such as `tr J`.
        needed: `< 0` or `> 0`.
        value: The quantity's value.
    """

    quantity: str
    needed: str
    value: float

    @property
    def holds(self) -> bool:
        """Whether the value has the sign needed."""
        return self.value < 0 if self.needed == "< 0" else self.value > 0


@dataclass(frozen=True, eq=False)
class Onset:
    """Where the uniform state turns unstable as one species' diffusivity is varied."""

    species: int
    diffusivity: float
    k2: float
    oscillates: bool
    distance: float  # of the actual diffusivity, relative to the critical; > 0 if unstable
    dispersion: Dispersion


def turing_conditions(dispersion: Dispersion) -> list[TuringCondition]:
    """Return the conditions for two species, where det(J − k² D) = det D k⁴ + Θ k² + det J."""
    if len(dispersion.jacobian) != 2:
        return []
    _, theta, leading = characteristic(dispersion.jacobian, dispersion.diffusion)
    # From the eigenvalues, so that round-off gives no sign to a trace or determinant of zero.
    values = spectrum(dispersion.jacobian)
    trace, determinant = values.sum().real, values.prod().real
    discriminant = theta**2 - 4 * leading * determinant
    return [
        TuringCondition("tr J", "< 0", float(trace)),
        TuringCondition("det J", "> 0", float(determinant)),
        TuringCondition("Θ", "< 0", float(theta)),
        TuringCondition("Θ² − 4 det D det J", "> 0", float(discriminant)),
    ]


def find_onset(dispersion: Dispersion) -> Onset | None:
    """Return the nearest threshold in the diffusivity of the most mobile species that has one."""
    if spectrum(dispersion.jacobian)[0].real >= 0:
        return None
    own = np.diag(dispersion.diffusion)
    by_mobility = [int(i) for i in np.argsort(own, kind="stable")[::-1] if own[i] > 0]
    # Trying each of very many species would cost minutes; these are the likely ones.
    candidates = dict.fromkeys(by_mobility[:2] + by_mobility[-1:])
    return next(filter(None, (_onset_in(dispersion, species) for species in candidates)), None)


def _onset_in(dispersion: Dispersion, species: int) -> Onset | None:
    actual = float(dispersion.diffusion[species, species])

    def varied(diffusivity: float) -> Dispersion:
        matrix = dispersion.diffusion.copy()
        matrix[species, species] = diffusivity
        return Dispersion(dispersion.jacobian, matrix)

    def bracket() -> tuple[float, float] | None:
        for n in range(_STRIDES):
            for stride in (_STRIDE, 1 / _STRIDE):
                trial = varied(actual * stride ** (n + 1))
                well_posed = spectrum(trial.diffusion)[-1].real >= 0
                if well_posed and trial.is_unstable != dispersion.is_unstable:
                    return actual * stride**n, actual * stride ** (n + 1)
        return None

    ends = bracket()
    if ends is None:
        return None
    unstable, stable = ends if dispersion.is_unstable else ends[::-1]
    while abs(unstable - stable) > _BRACKET * stable:
        middle = (unstable + stable) / 2
        unstable, stable = (middle, stable) if varied(middle).is_unstable else (unstable, middle)
    critical = varied(unstable)
    k2 = critical.fastest[0]
    if not 0 < k2 < math.inf:
        return None
    distance = abs(actual / unstable - 1) * (1 if dispersion.is_unstable else -1)
    return Onset(species, unstable, k2, critical.instability == "wave", distance, critical)
