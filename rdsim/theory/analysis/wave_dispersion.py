"""The dispersion relation of any linearisation: with currents, kernels, delays or higher orders."""

import functools
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rdsim.theory.analysis.dispersion import Band, Dispersion
from rdsim.theory.analysis.stability import SPLIT
from rdsim.theory.analysis.wave_matrix import WaveMatrix
from rdsim.theory.analysis.wavenumbers import (
    RIPPLES,
    best_vectors,
    k2_ripples,
    k2_scales,
    k2_sweep,
    peaks,
    summits,
)

Array = NDArray[np.float64]
Complex = NDArray[np.complex128]

_BELOW_SCALES = 1e-7  # the least k² that is sampled, over the model's least scale
_ABOVE_SCALES = 1e7  # the greatest, over its greatest scale
_PER_DECADE = 12  # samples of k²
_MOST_RIPPLES = 8 * RIPPLES
_REFINED = 12  # summits below zero, and as many troughs above it
_NEGLIGIBLE = 2e-14  # a real part, over the size of the terms
_SHOWN_RIPPLES = 24  # samples

_DIGITS = 6  # of a direction, which a flat summit fixes no better


def dispersion_of(matrix: WaveMatrix, jacobian: Array) -> Dispersion:
    """Return the dispersion relation. Taxis and crowding linearise to the simpler J − k² D."""
    diffusion = matrix.diffusion
    return WaveDispersion(matrix) if diffusion is None else Dispersion(jacobian, diffusion)


class WaveDispersion(Dispersion):
    """Where directions differ, each k² stands for its wave that grows fastest.

    Attributes:
        waves: The linearisation.
        jacobian: The sum of its matrices at k = 0.
        diffusion: The part of it that is a plain Laplacian.
    """

    def __init__(self, waves: WaveMatrix) -> None:
        self.waves = waves
        jacobian = waves.matrix(np.zeros(waves.dimension)).real
        plain = (t.matrix for t in waves.terms if t.is_local and t.order == 2 and t.laplacians)
        super().__init__(jacobian, sum(plain, 0 * jacobian))

    def vectors(self, k2: ArrayLike) -> Array:
        """Return the fastest wave vector of each k², in shape `(*k2.shape, dimension)`."""
        k = np.sqrt(np.maximum(np.asarray(k2, dtype=float), 0.0))
        return best_vectors(self.waves, k, lambda vectors: self.waves.leading(vectors).real)

    def matrices(self, k2: ArrayLike) -> Array:
        """Return the matrices of those wave vectors. Complex with a current; with delays, the sum
        over them.
        """
        return self.waves.matrix(self.vectors(k2))  # type: ignore[return-value]

    def eigenvalues(self, k2: ArrayLike) -> Complex:
        """Return the eigenvalues, the leading one first. With delays, the rightmost roots, and at
        least two.
        """
        return self.waves.roots(self.vectors(k2))

    def peak(self, low: float, high: float) -> tuple[float, float]:
        """Return the fastest wave's k² and growth rate, for k² from `low` to `high`."""
        k2, rate = super().peak(low, high)
        # Beside a mean, the longest waves may be faster than the uniform mode.
        return (0.0 if k2 < self.samples[1] else k2), rate

    @functools.cached_property
    def bands(self) -> list[Band]:
        """Every interval of k² in which waves grow. The last may reach infinity."""
        found = self._intervals(self._grows)
        # With a mean, the uniform mode is cut off from the longest waves.
        tiny = float(self.samples[0]) if self.waves.has_mean else 0.0
        return [(low * (low > tiny), high * (high > tiny)) for low, high in found]

    @functools.cached_property
    def scales(self) -> tuple[float, float]:
        """The least and the greatest k² at which two of the terms are of one size."""
        return k2_scales(self.waves)

    @property
    def k2_of_interest(self) -> float:
        """A k² beyond which nothing new happens, or only more of the same."""
        ripples = k2_ripples(self.waves, _SHOWN_RIPPLES)
        if ripples.size and self.untold_from < math.inf:
            return float(4 * ripples.max())
        return max(super().k2_of_interest, 0.0 if self.bands else ripples.max(initial=0.0) / 4)

    @property
    def untold_from(self) -> float:
        """The k² from which a kernel's bands are too many to tell apart, and count as one."""
        return self._survey[1]

    @functools.cached_property
    def samples(self) -> Array:
        """Values of k². Each summit or trough that may hide a narrow band or gap is among them."""
        k2 = self._survey[0]
        rates, found = self._margin(k2), [k2]
        for sign in (1, -1):
            hidden = peaks(np.where(sign * rates > 0, np.nan, sign * rates), _REFINED)
            signed = lambda k2, sign=sign: sign * self.growth(k2)  # noqa: E731
            found.append(summits(signed, k2[hidden - 1], k2[hidden + 1])[0])
        return np.unique(np.concatenate(found))

    @property
    def _k2_of_fastest(self) -> float:
        k2, rate = self.fastest
        is_limit = k2 == 0 and self.waves.has_mean and rate > self._uniform[0].real
        return float(self.samples[0] ** 2 / self.scales[0]) if is_limit else super()._k2_of_fastest

    @property
    def _uniform(self) -> Complex:
        return self.waves.uniform

    @functools.cached_property
    def _survey(self) -> tuple[Array, float]:
        """The lobes of a transform are followed for as long as they may make bands."""
        sweep = k2_sweep(self.waves, _BELOW_SCALES, _ABOVE_SCALES, _PER_DECADE)
        count, untold = RIPPLES, math.inf
        ripples = k2_ripples(self.waves, count)
        if ripples.size:
            last_edge = sweep[1:][np.diff(self._margin(sweep) > 0)].max(initial=0.0)
        while ripples.size:
            crosses = np.diff(self._margin(ripples[:, count // 2 :]) > 0).any(axis=1)
            if count == _MOST_RIPPLES:
                untold = float(ripples[crosses, -1].min(initial=math.inf))
            if count == _MOST_RIPPLES or not (crosses.any() or last_edge > ripples.max()):
                break
            count *= 2
            ripples = k2_ripples(self.waves, count)
        return np.unique([*sweep, *ripples.flat]), untold

    def _margin(self, k2: Array) -> Array:
        """Return the growth rate, less what may be round-off."""
        vectors = self.vectors(k2)
        size = np.abs(np.linalg.eigvals(self.waves.sizes(vectors))).max(axis=-1)
        return np.asarray(self.waves.leading(vectors).real - _NEGLIGIBLE * size)

    def _grows(self, k2: Array) -> NDArray[np.bool_]:
        return (self._margin(k2) > 0) | (k2 > self.untold_from)

    @functools.cached_property
    def _stationary_bands(self) -> list[Band]:
        """Where an odd number of real roots is positive. A current leaves none real."""
        return super()._stationary_bands if self.waves.is_real else []


@dataclass(frozen=True)
class Wave:
    """A plane wave.

    Attributes:
        k2: The square of its wavenumber.
        wavenumber: |k|.
        growth: Its growth rate.
        frequency: Its angular frequency, which is not negative.
        drift_speed: That of its crests, frequency/|k|; zero for the uniform mode.
        direction: A unit vector across the crests, x first. With a current it is the way they
            move; without one, they may move either way. None if all directions are alike.
    """

    k2: float
    wavenumber: float
    growth: float
    frequency: float
    drift_speed: float
    direction: list[float] | None


def fastest_wave(dispersion: Dispersion) -> Wave | None:
    """Return the wave that grows fastest, or None if shorter is always faster."""
    k2, growth = dispersion.fastest
    if k2 == math.inf:
        return None
    root = complex(growth, dispersion.eigenvalues(dispersion._k2_of_fastest)[0].imag)
    if isinstance(dispersion, WaveDispersion):
        return described(dispersion.waves, dispersion.vectors(k2), root)
    return described(None, np.sqrt([k2]), root)


def described(matrix: WaveMatrix | None, vector: np.ndarray, root: complex) -> Wave:
    """Return the wave exp(i k·x + λt) of a wave vector and its root."""
    k = float(np.linalg.norm(vector))
    frequency = abs(root.imag) if abs(root.imag) > SPLIT * abs(root) else 0.0
    direction = None
    if matrix and matrix.axes and k:
        backwards = frequency and root.imag > 0 and not matrix.is_real
        direction = (np.round(vector / (-k if backwards else k), _DIGITS) + 0.0).tolist()
    return Wave(k * k, k, root.real, frequency, frequency / k if k else 0.0, direction)
