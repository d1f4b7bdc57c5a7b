"""The dispersion relation: the eigenvalues of J − k² D as functions of k²."""

import functools
import itertools
import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rdsim.base.errors import InputError
from rdsim.theory.analysis.stability import SPLIT, leading_first, spectrum

Array = NDArray[np.float64]
Band = tuple[float, float]

_NEGLIGIBLE = 1e-14  # a real part, over the largest eigenvalue
_BELOW_SCALES = 1e-6  # the least k² that is sampled, over the model's least scale
_ABOVE_SCALES = 1e7  # the greatest, over its greatest scale
_SAMPLES_PER_DECADE = 12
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
_ZOOM = 17  # points across an interval that is being narrowed
_SUMMIT_ZOOMS = 9  # each by a factor of 8: a maximum is flat, so half the digits are all there are


class Dispersion:
    """How a small wave of wavenumber k grows under u_t = J u + D Δu, for any number of species.

    Args:
        jacobian: J, in shape (species, species).
        diffusion_matrix: D in the same shape, or its diagonal.

    Attributes:
        jacobian: J as an array.
        diffusion: D as a square array.
    """

    def __init__(self, jacobian: ArrayLike, diffusion_matrix: ArrayLike) -> None:
        self.jacobian = np.atleast_2d(np.array(jacobian, dtype=float))
        diffusion = np.atleast_1d(np.array(diffusion_matrix, dtype=float))
        self.diffusion = np.diag(diffusion) if diffusion.ndim == 1 else diffusion
        square = (len(self.jacobian),) * 2
        for key, matrix in (("jacobian", self.jacobian), ("diffusion_matrix", self.diffusion)):
            if matrix.shape != square or not np.isfinite(matrix).all():
                raise InputError(
                    f"{key}: got shape {matrix.shape}. Give finite numbers in shape {square}."
                )

    def matrices(self, k2: ArrayLike) -> Array:
        """Return J − k² D for `k2` of any shape, in shape `(*k2.shape, species, species)`."""
        return self.jacobian - np.asarray(k2, dtype=float)[..., None, None] * self.diffusion

    def eigenvalues(self, k2: ArrayLike) -> NDArray[np.complex128]:
        """Return those of each `k2`, in shape `(*k2.shape, species)`, the leading one first."""
        return leading_first(np.linalg.eigvals(self.matrices(k2)).astype(complex))

    def growth(self, k2: ArrayLike) -> Array:
        """Return the largest real part of an eigenvalue, in the shape of `k2`."""
        return self.eigenvalues(k2)[..., 0].real

    @functools.cached_property
    def is_unstable(self) -> bool:
        """Whether any wave grows. Quicker than finding the bands."""
        return bool(self._grows(self.samples).any())

    @functools.cached_property
    def bands(self) -> list[Band]:
        """Every interval of k² in which waves grow. The last may reach infinity."""
        found = self._intervals(self._grows)
        return [(self._zero_near(low, high), self._zero_near(high, low)) for low, high in found]

    @functools.cached_property
    def fastest(self) -> tuple[float, float]:
        """The k² with the largest growth rate, and that rate; inf if shorter is always faster."""
        return self.peak(0.0, math.inf)

    @functools.cached_property
    def instability(self) -> str:
        """Its kind: none, turing, wave, hopf, turing-hopf or uniform."""
        unstable = [value for value in self._uniform if value.real > 0]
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
            rates[0] = self._uniform[0].real  # a zero is then free of round-off
        padded = np.pad(rates, 1, constant_values=-np.inf)
        summits = np.flatnonzero((rates > padded[:-2]) & (rates >= padded[2:]))
        peaks = [
            (math.inf, self._limit(float(rates[i])))
            if high == math.inf and k2[i] > self.samples[-1] / _ASYMPTOTE
            else summit(self.growth, k2[max(i - 1, 0)], k2[min(i + 1, len(k2) - 1)])
            for i in summits[np.argsort(-rates[summits])[:_PEAKS]]
        ]
        best = max(peaks, key=lambda peak: peak[1])
        flat = best[1] - rates[0] <= _NEGLIGIBLE * np.abs(self.eigenvalues(low)).max()
        return (low, float(rates[0])) if flat else best

    @functools.cached_property
    def scales(self) -> tuple[float, float]:
        """The least and the greatest k² at which diffusion and reaction are of one size."""
        rates = np.abs([*spectrum(self.jacobian), *np.diag(self.jacobian)])
        spreads = np.abs(spectrum(self.diffusion))
        rates, spreads = (x[x > 0] if x.any() else np.ones(1) for x in (rates, spreads))
        return float(rates.min() / spreads.max()), float(rates.max() / spreads.min())

    @property
    def k2_of_interest(self) -> float:
        """A k² beyond which nothing new happens."""
        edges = [edge for band in self.bands for edge in band if 0 < edge < math.inf]
        if edges:
            return max(edges) * (_OPEN_MARGIN if self.bands[-1][1] == math.inf else _MARGIN)
        fastest = self.fastest[0]
        typical = fastest if 0 < fastest < math.inf else math.sqrt(math.prod(self.scales))
        return _PEAK_MARGIN * typical

    @property
    def _k2_of_fastest(self) -> float:
        """Where to look at that wave, if its own k² is a limit."""
        return float(min(self.fastest[0], self.samples[-1]))

    def _limit(self, rate: float) -> float:
        """The growth rate of the shortest waves, which is infinite if it still rises steeply."""
        earlier = abs(float(self.growth(self.samples[-1] / _ASYMPTOTE**2)))
        return math.inf if rate > _UNBOUNDED * earlier and self.bands else rate

    @property
    def _uniform(self) -> NDArray[np.complex128]:
        return spectrum(self.jacobian)

    def _grows(self, k2: Array) -> NDArray[np.bool_]:
        values = self.eigenvalues(k2)
        return values[..., 0].real > _NEGLIGIBLE * np.abs(values).max(axis=-1)

    @functools.cached_property
    def _stationary_bands(self) -> list[Band]:
        """Where an odd number of real eigenvalues is positive."""
        return self._intervals(lambda k2: np.linalg.slogdet(-self.matrices(k2))[0] < 0)

    @functools.cached_property
    def samples(self) -> Array:
        """Values of k² with at least one in every band and every gap, however narrow.

        Growth changes sign only where an eigenvalue or the sum of two is zero. Both are roots of
        a matrix pencil: of (J, D) and of their bialternate sums.
        """
        low, high = self.scales[0] * _BELOW_SCALES, self.scales[1] * _ABOVE_SCALES
        shift = _SHIFT * math.sqrt(self.scales[0] * self.scales[1])
        crossings = [low, high]
        pair = (self.jacobian, self.diffusion)
        for a, b in (pair, map(_bialternate_sum, pair)):
            try:
                inverses = np.linalg.eigvals(np.linalg.solve(a - shift * b, b))
            except np.linalg.LinAlgError:  # singular for every k², so nothing crosses
                continue
            roots = shift + (1 / inverses[np.abs(inverses) > np.finfo(float).tiny]).real
            crossings += list(roots[(roots > low) & (roots < high)])
        ends = np.unique(crossings)
        sweep = np.geomspace(low, high, int(_SAMPLES_PER_DECADE * math.log10(high / low)))
        return np.unique([*sweep, *((ends[1:] + ends[:-1]) / 2)])

    def _intervals(self, holds: Callable[[Array], NDArray[np.bool_]]) -> list[Band]:
        k2 = np.concatenate([[0.0], self.samples])
        inside = holds(k2)
        if (self._uniform.real == 0).any():  # the sign at k = 0 is only round-off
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


def summit(function: Callable[[Array], Array], low: float, high: float) -> tuple[float, float]:
    """Return where a function with one maximum between two ends has it, and its value there."""
    for _ in range(_SUMMIT_ZOOMS):
        x = np.linspace(low, high, _ZOOM)
        values = function(x)
        best = int(values.argmax())
        low, high = x[max(best - 1, 0)], x[min(best + 1, _ZOOM - 1)]
    return float(x[best]), float(values[best])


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
