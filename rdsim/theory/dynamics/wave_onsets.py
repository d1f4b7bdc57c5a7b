"""The onset of patterns for any linearisation: with currents, kernels, delays or higher orders.

A stationary wave is neutral where det M(k) = 0, whatever the delays are. An oscillating one is
neutral where a root's real part is zero. Each sets in at a summit over the wave vectors.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from rdsim.base.errors import InputError
from rdsim.theory.analysis.dispersion import described
from rdsim.theory.analysis.linear_terms import linear_terms
from rdsim.theory.analysis.stability import SPLIT
from rdsim.theory.analysis.wave_matrix import WaveMatrix
from rdsim.theory.analysis.wavenumbers import (
    best_vectors,
    k2_ripples,
    k2_scales,
    k2_sweep,
    peaks,
    summits,
)
from rdsim.theory.dynamics.onsets import Onsets
from rdsim.theory.dynamics.vector_field import Array, VectorField

Merit = Callable[[WaveMatrix, Array], Array]

_REACH = 1e3  # factor beyond the model's scales, up to which k² is sampled
_PER_DECADE = 8  # samples of k²
_PEAKS = 3  # the highest maxima among the samples, which are refined
_LONG = 2e-6  # of the least scale of k²: from there and twice that, the limit at zero is found
_EXTRAPOLATED = 10 * _LONG  # of the value there: a smaller limit is zero
_PROMINENT = 1e-11  # a summit that is no higher above its neighbours is round-off
_NEIGHBOURS = np.array([0.99, 1.01])
_NEARBY = 1e-4  # scaled: so close to the last search, a curve's summit is the same one


class _Summit(NamedTuple):
    """The best of all waves. k² is 0 or inf if that is at an end, and NaN if it is no summit."""

    k2: float
    height: float
    vector: Array | None = None


_NO_SUMMIT = _Summit(np.nan, -1.0)


class WaveOnsets(Onsets):
    """With a current no root stays real, so every onset is sought as that of a wave."""

    def __init__(self, field: VectorField) -> None:
        super().__init__(field)
        self._terms = linear_terms(self.field.kinetics)
        possible = not self.obstacle and self._terms.is_spatial
        self.has_turing = possible and not self._terms.has_current
        delayed = self.field.kinetics.scenario.kind.has_delay
        self.has_waves = possible and (field.n > 1 or delayed or self._terms.has_current)
        self._summits: dict[tuple[bytes, str], _Summit] = {}
        self._searched: dict[str, tuple[Array, _Summit]] = {}
        self._long_k2: float | None = None

    def linearisation(self, z: Array, still: bool = False) -> WaveMatrix | None:
        """Linearise in the model's own units, and ``still`` without derivatives. None if it has no
        value.
        """
        sizes = self.field.scale[: self.field.n]
        jacobian = self.field.jacobian(z) * sizes[:, None] / sizes
        try:
            matrix = self._terms.at(self.field.unscaled(z), jacobian)
        except InputError:  # as at a kernel's width of zero
            return None
        matrix = matrix.still if still else matrix
        return matrix if matrix.is_finite else None

    def turing_test(self, z: Array) -> float:
        summit = self._summit(z, "turing") if self.has_turing else _NO_SUMMIT
        return -summit.height if self._is_pattern(z, summit) else 1.0

    def turing_k2(self, z: Array) -> float:
        return self._summit(z, "turing").k2

    def turing_condition(self, seed: Array) -> Callable[[Array], float]:
        return lambda z: -self._summit(z, "turing", on_curve=True).height

    def wave_condition(self) -> Callable[[Array], float]:
        return lambda z: self._summit(z, "wave", on_curve=True).height

    def validity(self, kind: str, z: Array, seed: Array) -> float:
        if kind not in ("turing", "wave"):
            return np.inf
        summit = self._summit(z, kind)
        return np.inf if self._is_pattern(z, summit) and summit.k2 < np.inf else -1.0

    def peak(self, z: Array) -> tuple[float, float, float]:
        summit = self._summit(z, "wave") if self.has_waves else _NO_SUMMIT
        if not self._is_pattern(z, summit):
            return np.nan, np.nan, np.nan
        root = self._root(z, summit)
        return summit.k2, root.real, abs(root.imag)

    def wave_growth(self, z: Array) -> float:
        summit = self._summit(z, "wave") if self.has_waves else _NO_SUMMIT
        return summit.height if self._is_pattern(z, summit) else np.nan

    def wave_test(self, z: Array) -> float:
        return self._summit(z, "wave").height

    def kind_of(self, kind: str, z: Array) -> str:
        """Name an onset. A wave across a current does not drift."""
        is_still = kind == "wave" and not self.details("wave", z)["frequency"]
        return "turing" if is_still else kind

    def details(self, kind: str, z: Array) -> dict[str, Any]:
        summit = self._summit(z, kind)
        assert summit.vector is not None
        root = self._root(z, summit) if kind == "wave" else 0j
        wave = dataclasses.asdict(described(self.linearisation(z), summit.vector, root))
        if summit.k2 in (0, np.inf):
            wave |= {"k2": summit.k2, "wavenumber": summit.k2}
            wave["drift_speed"] = wave["drift_speed"] if self._terms.has_current else None
        keys = ["k2", "wavenumber", "direction"] + (
            ["frequency", "drift_speed"] if kind == "wave" else []
        )
        period = {"period": math.tau / wave["frequency"]} if wave["frequency"] else {}
        return {key: wave[key] for key in keys if wave[key] is not None} | period

    def wave_crosses(self, kind: str, z: Array, neighbours: Sequence[Array]) -> bool:
        vector, count = self._summit(z, kind).vector, self.field.n + 2
        matrices = [matrix for y in neighbours if (matrix := self.linearisation(y))]
        if vector is None or not matrices:
            return False
        if self._summit(z, kind).k2 == 0:  # the limit, which no one wave vector shows
            heights = [self._summit(y, kind).height for y in neighbours]
            return bool(min(heights) <= 0 <= max(heights))
        roots = [matrix.roots(vector, count).real for matrix in matrices]
        parts = np.array([row[: min(map(len, roots))] for row in roots])
        return bool(((parts.min(axis=0) <= 0) & (parts.max(axis=0) >= 0)).any())

    def _is_pattern(self, z: Array, summit: _Summit) -> bool:
        """Return whether the onset is a pattern's. At k = 0 that needs a mean or a total."""
        return summit.k2 > 0 or (summit.k2 == 0 and bool(self._conserved or self._terms.has_mean))

    def _root(self, z: Array, summit: _Summit) -> complex:
        matrix = self.linearisation(z)
        assert matrix is not None and summit.vector is not None
        return complex(self._oscillating(matrix, summit.vector))

    def _oscillating(self, matrix: WaveMatrix, vectors: Array) -> np.ndarray:
        roots = matrix.roots(vectors, matrix.species + 2)
        if not self._terms.has_current:
            roots = np.where(roots.imag > SPLIT * np.abs(roots), roots, -np.inf)
        return np.take_along_axis(roots, roots.real.argmax(axis=-1)[..., None], -1)[..., 0]

    def _merit(self, kind: str, matrix: WaveMatrix, vectors: Array) -> Array:
        """Return a number of order one that is positive where the wave grows."""
        rate, fading = self.field.typical_rate, np.ones(vectors.shape[:-1])
        if self._conserved and not matrix.has_mean:
            # A conserved total's root falls like k², which is divided out.
            self._long_k2 = self._long_k2 or k2_scales(matrix)[1]
            k2 = (vectors**2).sum(axis=-1)
            fading = k2 / (k2 + self._long_k2)
        if kind == "wave":
            return np.asarray(self._oscillating(matrix, vectors).real / rate / fading)
        rows = rate + np.diagonal(matrix.sizes(vectors), axis1=-2, axis2=-1)
        depth = np.linalg.det(-matrix.matrix(vectors).real / rows[..., None])
        return np.asarray(-depth / fading**self._conserved)

    def _summit(self, z: Array, kind: str, on_curve: bool = False) -> _Summit:
        key = (z.tobytes(), kind)
        if key not in self._summits:
            last, summit = self._searched.get(kind, (np.inf, _NO_SUMMIT))
            near = on_curve and np.abs(z - last).max() < _NEARBY and 0 < summit.k2 < np.inf
            matrix = self.linearisation(z)
            found = (
                self._search(kind, matrix, summit.k2 if near else None) if matrix else _NO_SUMMIT
            )
            self._summits[key] = found
            if not near:
                self._searched[kind] = (z, found)
        return self._summits[key]

    def _search(self, kind: str, matrix: WaveMatrix, beside: float | None) -> _Summit:
        def vectors(k2: Array) -> Array:
            return best_vectors(matrix, np.sqrt(k2), lambda k: self._merit(kind, matrix, k))

        def merit(k2: Array) -> Array:
            return self._merit(kind, matrix, vectors(k2))

        def summit(k2: float, height: float, at: float) -> _Summit:
            return _Summit(k2, float(np.tanh(height)), vectors(np.array(at)))

        if beside:
            low, high = beside * _NEIGHBOURS[:, None]
            (place,), (height,) = summits(merit, low, high, zooms=0)
            return summit(float(place), height, place)
        long = _LONG * k2_scales(matrix)[0]
        sweep = k2_sweep(matrix, 1 / _REACH, _REACH, _PER_DECADE)
        k2 = np.unique([long, 2 * long, *sweep, *k2_ripples(matrix).flat])
        values = merit(k2)
        with np.errstate(invalid="ignore"):
            tops = peaks(values, len(values))
            tops = tops[2 * values[tops] - values[tops - 1] - values[tops + 1] > _PROMINENT][
                :_PEAKS
            ]
            limit = np.nan_to_num(2 * values[0] - values[1], nan=-np.inf, neginf=-np.inf)
        if self._terms.has_mean and abs(limit) < _EXTRAPOLATED * abs(values[0]):
            limit = 0.0  # as for a species that only a mean holds back
        places, heights = summits(merit, k2[tops - 1], k2[tops + 1])
        # Where a pair turns real, its real part ends without a maximum.
        whole = np.isfinite(merit(np.outer(places, _NEIGHBOURS))).all(axis=1)
        found = [(k, h, k) for k, h in zip(places[whole].tolist(), heights[whole], strict=True)]
        # The determinant at k = 0 changes sign at a fold, and must not hide a summit.
        if kind == "wave" or self._conserved or self._terms.has_mean:
            found.append((0.0, limit, long))
        if values[-1] > values[-2] + _PROMINENT:
            found.append((np.inf, values[-1], k2[-1]))
        best = max(found, key=lambda entry: entry[1], default=None)
        return summit(*best) if best and np.isfinite(best[1]) else _NO_SUMMIT
