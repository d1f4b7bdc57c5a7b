"""The dispersion relation: how fast a small wave grows on a uniform state, as a function of k²."""

import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rdsim.base.errors import InputError
from rdsim.theory.analysis.family import Family
from rdsim.theory.analysis.stability import SPLIT
from rdsim.theory.analysis.wave_matrix import Term, WaveMatrix, wave_matrix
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
Band = tuple[float, float]

_NEGLIGIBLE = 1e-14  # a real part, over the size of the terms
_BEYOND_SCALES = 1e7  # the factor beyond the model's scales up to which k² is sampled
_SAMPLES_PER_DECADE = 12
_MOST_RIPPLES = 8 * RIPPLES
_SHOWN_RIPPLES = 24  # samples
_REFINED = 12  # summits below zero, and as many troughs above it
_DIGITS = 6  # of a direction, which a flat summit fixes no better
_ASYMPTOTE = 100  # a maximum within this factor of the last sample is one at infinity
_UNBOUNDED = 10  # times the growth rate of waves a hundred times as long
_PEAKS = 4  # that are refined
_SHIFT = -1.2345  # times a typical k²: negative and no round number, so hardly a pencil's root
_EDGE_STEP = 1e-6  # relative, for a secant step at a band's edge
_MARGIN = 1.6  # the k² of interest, over the end of the last band
_OPEN_MARGIN = 6  # the same, over the start of a band that has no end
_PEAK_MARGIN = 3  # the same, over a typical k² where there is no band
_HALVINGS = 52  # of the interval round a band's edge, which reach round-off
_HALVINGS_AT_ONCE = 4  # in one vectorised evaluation, where edges are few
_FEW_EDGES = 4  # up to which that is quicker


class Dispersion:
    """How a small wave of wavenumber k grows under u_t = J u + D Δu, for any number of species.

    That of an equilibrium may also hold currents, kernels, delays and higher orders. Where
    directions differ, each k² stands for its wave that grows fastest.

    Args:
        jacobian: J, in shape (species, species).
        diffusion_matrix: D in the same shape, or its diagonal.

    Attributes:
        waves: The whole linearisation.
    """

    def __init__(self, jacobian: ArrayLike, diffusion_matrix: ArrayLike) -> None:
        reaction = np.atleast_2d(np.array(jacobian, dtype=float))
        diffusion = np.atleast_1d(np.array(diffusion_matrix, dtype=float))
        diffusion = np.diag(diffusion) if diffusion.ndim == 1 else diffusion
        square = (len(reaction),) * 2
        for key, matrix in (("jacobian", reaction), ("diffusion_matrix", diffusion)):
            if matrix.shape != square or not np.isfinite(matrix).all():
                raise InputError(
                    f"{key}: got shape {matrix.shape}. Give finite numbers in shape {square}."
                )
        self.waves = wave_matrix([Term(reaction), Term(diffusion, laplacians=1)], dimension=1)

    @classmethod
    def of(cls, waves: WaveMatrix) -> "Dispersion":
        """Return the dispersion relation of any linearisation, `waves`."""
        dispersion = cls.__new__(cls)
        dispersion.waves = waves
        return dispersion

    @property
    def is_plain(self) -> bool:
        """Whether J − k² D is all there is, as it is with taxis and crowding too."""
        return self.waves.diffusion is not None

    @functools.cached_property
    def jacobian(self) -> Array:
        """J: the sum of all terms at k = 0."""
        return np.asarray(self.waves.matrix(np.zeros(self.waves.dimension)).real, dtype=float)

    @functools.cached_property
    def diffusion(self) -> Array:
        """D: the part that is a plain Laplacian, as a square array."""
        plain = (t.matrix for t in self.waves.terms if t.is_local and t.order == 2 and t.laplacians)
        return sum(plain, 0 * self.jacobian)

    def vectors(self, k2: ArrayLike) -> Array:
        """Return each `k2`'s fastest wave vector, in shape `(*k2.shape, dimension)`."""
        k = np.sqrt(np.maximum(np.asarray(k2, dtype=float), 0.0))
        return best_vectors(self.waves, k, lambda _, vectors: self.waves.leading(vectors).real)

    def matrices(self, k2: ArrayLike) -> Array:
        """Return the matrix of each `k2`, as J − k² D. It is complex with a current, and with
        delays the sum over them.
        """
        return self.waves.matrix(self.vectors(k2))  # type: ignore[return-value]

    def eigenvalues(self, k2: ArrayLike) -> NDArray[np.complex128]:
        """Return those of each `k2`, in shape `(*k2.shape, species)`, the leading one first. With
        delays, the rightmost roots, and at least two.
        """
        return self.waves.roots(self.vectors(k2))

    def growth(self, k2: ArrayLike) -> Array:
        """Return the largest real part of an eigenvalue, in the shape of `k2`."""
        return self.eigenvalues(k2)[..., 0].real

    @functools.cached_property
    def bands(self) -> list[Band]:
        """Every interval of k² in which waves grow. The last may reach infinity."""
        found = self._intervals(self._grows)
        # With a mean, the uniform mode is cut off from the longest waves.
        tiny = float(self.samples[0]) if self.waves.has_mean else 0.0
        found = [(low * (low > tiny), high * (high > tiny)) for low, high in found]
        return [(self._zero_near(low, high), self._zero_near(high, low)) for low, high in found]

    @functools.cached_property
    def fastest(self) -> tuple[float, float]:
        """The k² with the largest growth rate, and that rate; inf if shorter is always faster."""
        return self.peak(0.0, math.inf)

    @functools.cached_property
    def instability(self) -> str:
        """Its kind: none, turing, wave, hopf, turing-hopf or uniform."""
        unstable = [value for value in self.waves.uniform if value.real > 0]
        if any(value.imag == 0 for value in unstable):
            return "uniform"
        if unstable:
            return "turing-hopf" if self._stationary_bands else "hopf"
        if not self.bands:
            return "none"
        leading = self.eigenvalues(self._k2_of_fastest)[0]
        return "wave" if abs(leading.imag) > SPLIT * abs(leading) else "turing"

    @functools.cached_property
    def band(self) -> Band | None:
        """The band that diffusion makes unstable; of several, the one that grows fastest."""
        if self.instability in ("none", "hopf", "uniform"):
            return None
        bands = self._stationary_bands if self.instability == "turing-hopf" else self.bands
        if len(bands) > 1 and self.instability != "turing-hopf":
            bands = [band for band in bands if band[0] <= self.fastest[0] <= band[1]] or bands
        return bands[0] if len(bands) == 1 else max(bands, key=lambda band: self.peak(*band)[1])

    def peak(self, low: float, high: float) -> tuple[float, float]:
        """Return the fastest wave's k² and growth rate, for k² from `low` to `high`."""
        inside = self.samples[(self.samples > low) & (self.samples < high)]
        k2 = np.concatenate([[low], inside, [high] if high < math.inf else []])
        rates = self.growth(k2)
        if low == 0:
            rates[0] = self.waves.uniform[0].real  # a zero is then free of round-off
        padded = np.pad(rates, 1, constant_values=-np.inf)
        tops = peaks(padded, _PEAKS) - 1
        is_limit = (high == math.inf) & (k2[tops] > self.samples[-1] / _ASYMPTOTE)
        ends = (k2[np.clip(tops[~is_limit] + side, 0, len(k2) - 1)] for side in (-1, 1))
        found = [*zip(*(part.tolist() for part in summits(self.growth, *ends)), strict=True)]
        found += [(math.inf, self._limit(rate)) for rate in rates[tops[is_limit]].tolist()]
        place, rate = max(found, key=lambda peak: peak[1])
        if rate - rates[0] <= self._round_off(self.vectors(low)):
            return low, float(rates[0])
        # Beside a mean, the longest waves may be faster than the uniform mode.
        return (0.0 if place < self.samples[1] else place), rate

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
        edges = [edge for band in self.bands for edge in band if 0 < edge < math.inf]
        if edges:
            return max(edges) * (_OPEN_MARGIN if self.bands[-1][1] == math.inf else _MARGIN)
        fastest = self.fastest[0]
        typical = fastest if 0 < fastest < math.inf else math.sqrt(math.prod(self.scales))
        return max(_PEAK_MARGIN * typical, ripples.max(initial=0.0) / 4)

    @property
    def untold_from(self) -> float:
        """The k² from which a kernel's bands are too many to tell apart, and count as one."""
        return self._survey[1]

    @property
    def _k2_of_fastest(self) -> float:
        """Where to look at that wave, if its own k² is a limit."""
        k2, rate = self.fastest
        if k2 == 0 and self.waves.has_mean and rate > self.waves.uniform[0].real:
            return float(self.samples[0] ** 2 / self.scales[0])
        return float(min(k2, self.samples[-1]))

    def _limit(self, rate: float) -> float:
        """Return the growth rate of the shortest waves, which is infinite if it still rises
        steeply.
        """
        earlier = abs(float(self.growth(self.samples[-1] / _ASYMPTOTE**2)))
        return math.inf if rate > _UNBOUNDED * earlier and self.bands else rate

    def _round_off(self, vectors: Array) -> Array:
        """Return the growth rate that may be round-off, whatever the species' units are."""
        sizes = self.waves.sizes(vectors)
        return np.asarray(_NEGLIGIBLE * np.sqrt(np.einsum("...ij,...ji->...", sizes, sizes)))

    def _margin(self, k2: Array) -> Array:
        vectors = self.vectors(k2)
        return np.asarray(self.waves.leading(vectors).real - self._round_off(vectors))

    def _grows(self, k2: Array) -> NDArray[np.bool_]:
        return (self._margin(k2) > 0) | (k2 > self.untold_from)

    @functools.cached_property
    def _stationary_bands(self) -> list[Band]:
        """Where an odd number of real roots is positive. A current leaves none real."""
        if not self.waves.is_real:
            return []
        return self._intervals(lambda k2: np.linalg.slogdet(-self.matrices(k2))[0] < 0)

    @functools.cached_property
    def samples(self) -> Array:
        """Values of k² with at least one in every band and every gap, however narrow."""
        k2 = self._survey[0]
        if self.is_plain:
            ends = np.unique(np.clip([0.0, *self._crossings(), math.inf], k2[0], k2[-1]))
            return np.union1d(k2, (ends[1:] + ends[:-1]) / 2)
        rates, found = self._margin(k2), [k2]
        for sign in (1, -1):
            hidden = peaks(np.where(sign * rates > 0, np.nan, sign * rates), _REFINED)
            signed = lambda k2, sign=sign: sign * self.growth(k2)  # noqa: E731
            found.append(summits(signed, k2[hidden - 1], k2[hidden + 1])[0])
        return np.unique(np.concatenate(found))

    def _crossings(self) -> list[float]:
        """Return every k² at which an eigenvalue of J − k² D, or the sum of two, is zero.

        They are the roots of two matrix pencils: of (J, D) and of their bialternate sums.
        """
        shift = _SHIFT * math.sqrt(math.prod(self.scales))
        pair, found = (self.jacobian, self.diffusion), []
        for a, b in (pair, map(_bialternate_sum, pair)):
            try:
                inverses = np.linalg.eigvals(np.linalg.solve(a - shift * b, b))
            except np.linalg.LinAlgError:  # singular for every k², so nothing crosses
                continue
            found += list(shift + (1 / inverses[np.abs(inverses) > np.finfo(float).tiny]).real)
        return found

    @functools.cached_property
    def _survey(self) -> tuple[Array, float]:
        """The lobes of a transform are followed for as long as they may make bands."""
        sweep = k2_sweep(self.waves, 1 / _BEYOND_SCALES, _BEYOND_SCALES, _SAMPLES_PER_DECADE)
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

    def _intervals(self, holds: Callable[[Array], NDArray[np.bool_]]) -> list[Band]:
        k2 = np.concatenate([[0.0], self.samples])
        inside = holds(k2)
        if (self.waves.uniform.real == 0).any():  # the sign at k = 0 is only round-off
            inside[0] = inside[1]
        at = np.flatnonzero(inside[1:] != inside[:-1])
        low, high, rows = k2[at], k2[at + 1], np.arange(len(at))
        # Halving takes fewer points in all, and zooming fewer calls.
        halvings = 1 if len(at) > _FEW_EDGES else _HALVINGS_AT_ONCE
        for _ in range(_HALVINGS // halvings if len(at) else 0):
            trial = np.linspace(low, high, 2**halvings + 1, axis=1)
            changed = holds(trial[:, 1:-1]) != inside[at, None]
            change = np.column_stack([changed, np.ones(len(at), bool)]).argmax(axis=1)
            low, high = trial[rows, change], trial[rows, change + 1]
        edges = ([0.0] if inside[0] else []) + low.tolist()
        return list(zip(edges[::2], [*edges[1::2], math.inf], strict=False))

    def _zero_near(self, edge: float, towards: float) -> float:
        """Return an edge without the margin that ``_grows`` leaves for round-off."""
        if not 0 < edge < math.inf:
            return edge
        step = float(np.clip((towards - edge) / 100, -_EDGE_STEP * edge, _EDGE_STEP * edge))
        here, inside = map(float, self.growth([edge, edge + step]))
        return edge - step * here / (inside - here) if inside > 2 * abs(here) else edge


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
    return described(dispersion.waves, dispersion.vectors(k2), root)


def described(matrix: WaveMatrix | Family, vector: np.ndarray, root: complex) -> Wave:
    """Return the wave exp(i k·x + λt) of a wave vector and its root."""
    k = float(np.linalg.norm(vector))
    frequency = abs(root.imag) if abs(root.imag) > SPLIT * abs(root) else 0.0
    direction = None
    if matrix.axes and k:
        backwards = frequency and root.imag > 0 and not matrix.is_real
        direction = (np.round(vector / (-k if backwards else k), _DIGITS) + 0.0).tolist()
    return Wave(k * k, k, root.real, frequency, frequency / k if k else 0.0, direction)


def _bialternate_sum(matrix: Array) -> Array:
    """Return the matrix whose eigenvalues are the sums of two different eigenvalues of this one."""
    pairs = np.array(list(itertools.combinations(range(len(matrix)), 2)), dtype=int).reshape(-1, 2)
    (p, q), (r, s) = pairs.T[:, :, None], pairs.T[:, None, :]
    return (
        matrix[p, r] * (q == s)
        + matrix[q, s] * (p == r)
        - matrix[p, s] * (q == r)
        - matrix[q, r] * (p == s)
    )
