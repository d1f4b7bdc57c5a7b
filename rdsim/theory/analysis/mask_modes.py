"""The Laplacian's modes on a masked habitat with zero flux, from finite volumes on the mask.

The mask is sampled several times in each cell. A cell's volume and its faces' openings are the
parts inside, and a cell that a thin wall divides is two unknowns. The modes solve K φ = k² M φ.
By Sylvester's law of inertia, as many lie below k² as K − k² M has negative pivots.
"""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.theory.analysis.habitat import Habitat, cell_centres

Array = NDArray[np.float64]

# By the number of dimensions. A factorisation in 3D fills in far more than one in 2D.
_FEWEST_CELLS = {1: 1000, 2: 1500, 3: 1200}
_MOST_CELLS = {1: 12_000, 2: 12_000, 3: 4000}
_WANTED_KH = 0.4  # k h, at which k² is off by about (k h)²/48, by the wave's direction
_LARGEST_KH = 0.8  # beyond which the modes are not worth computing
_SURVEY_SAMPLES = 2**18
_MOST_SAMPLES = 2**20
_SAMPLES_ACROSS_CELL = 4
_BELOW_ZERO = 1e-6  # β times the shift that finds the lowest modes; K itself is singular
_EIGENVALUE_TOLERANCE = 1e-5
_NEIGHBOURS = 8  # modes found around a given k²


def unit_ball(dimension: int) -> float:
    """Return the volume of the unit ball."""
    return float(math.pi ** (dimension / 2) / math.gamma(dimension / 2 + 1))


class MaskModes:
    """Counts are exact for the discrete habitat, or come from Weyl's law if that is too large."""

    def __init__(self, habitat: Habitat) -> None:
        assert habitat.domain is not None
        self._habitat, self._dimension = habitat, habitat.dimension
        self._size, self._periodic = np.array(habitat.domain.size), habitat.domain.periodic
        self._operators: dict[tuple[int, ...], _Laplacian] = {}

    @property
    def is_empty(self) -> bool:
        return not self._survey.any()

    @property
    def pieces(self) -> int:
        """How many separate parts the habitat has."""
        laplacian = self._laplacian(0.0)
        return laplacian.pieces if laplacian else 1

    def is_estimate(self, k2: float) -> bool:
        return self._cells(k2) is None

    def count(self, low: float, high: float, uniform: bool) -> int:
        """Count the modes with low ≤ k² < high. Each piece has a uniform one, at k² = 0."""
        laplacian = self._laplacian(high)
        if laplacian is None:
            return round(self._weyl(high) - self._weyl(low))
        below = laplacian.count_below(low) if low else 0 if uniform else laplacian.pieces
        return laplacian.count_below(high) - below

    def around(self, k2: float) -> Array:
        """Return the k² of the modes nearest to a value, the uniform ones aside."""
        laplacian = self._laplacian(k2)
        return np.array([k2]) if laplacian is None else laplacian.around(k2)

    @functools.cached_property
    def _survey(self) -> NDArray[np.bool_]:
        """The mask over the whole box, indexed [x, y, z]."""
        spacing = (self._size.prod() / _SURVEY_SAMPLES) ** (1 / self._dimension)
        cells = np.clip(np.round(self._size / spacing), 1, _SURVEY_SAMPLES).astype(int)
        return self._habitat.contains(cell_centres(tuple(cells)))

    @functools.cached_property
    def _bounds(self) -> Array:
        """The corners of the habitat's bounding box, as parts of the domain's sides."""
        bounds = []
        for axis, count in enumerate(self._survey.shape):
            met = np.flatnonzero(np.moveaxis(self._survey, axis, 0).reshape(count, -1).any(axis=1))
            bounds.append([max(met[0] - 1, 0) / count, min(met[-1] + 2, count) / count])
        return np.array(bounds).T

    def _cells(self, k2: float) -> tuple[int, ...] | None:
        """Return the cells of the bounding box for waves up to k²; None if they need too many."""
        volume, k = self._survey.mean() * self._size.prod(), math.sqrt(k2)
        widest, finest = (
            (volume / cells[self._dimension]) ** (1 / self._dimension)
            for cells in (_FEWEST_CELLS, _MOST_CELLS)
        )
        spacing = widest if k * widest <= _WANTED_KH else max(_WANTED_KH / k, finest)
        extent = (self._bounds[1] - self._bounds[0]) * self._size
        spacing = max(spacing, (extent.prod() / _MOST_SAMPLES) ** (1 / self._dimension))
        return None if k * spacing > _LARGEST_KH else tuple(map(math.ceil, extent / spacing))

    def _laplacian(self, k2: float) -> "_Laplacian | None":
        cells = self._cells(k2)
        if cells and cells not in self._operators:
            affordable = int((_MOST_SAMPLES / math.prod(cells)) ** (1 / self._dimension))
            across = min(max(affordable, 1), _SAMPLES_ACROSS_CELL)
            low, high = self._bounds
            points = cell_centres(tuple(across * n for n in cells))
            inside = self._habitat.contains((low + (high - low) * points.T).T)
            wraps = np.array(self._periodic) & (high - low == 1)
            spacing = (high - low) * self._size / cells
            self._operators[cells] = _assemble(inside, across, spacing, wraps)
        return self._operators[cells] if cells else None

    def _weyl(self, k2: float) -> float:
        """N = ω_d V (k/2π)^d + ω_(d−1) S (k/2π)^(d−1)/4, with ω_d the volume of the unit ball."""
        d, waves = self._dimension, math.sqrt(k2) / math.tau
        ball, section = unit_ball(d), unit_ball(d - 1)
        volume = self._survey.mean() * self._size.prod()
        shore = section * self._shore * waves ** (d - 1) / 4
        return float(ball * volume * waves**d + shore) if k2 else 0.0

    @functools.cached_property
    def _shore(self) -> float:
        """The shore's length or area: the integral of |∇mask|, blurred to even out the stairs."""
        blurred = self._survey.astype(float)
        for axis, periodic in enumerate(self._periodic):
            margin = [(0, 0) if a != axis or periodic else (3, 3) for a in range(self._dimension)]
            blurred = np.pad(blurred, margin)
            blurred = (np.roll(blurred, 1, axis) + blurred + np.roll(blurred, -1, axis)) / 3
        spacing = self._size / self._survey.shape
        slopes = (
            (np.roll(blurred, 1, axis) - np.roll(blurred, -1, axis)) / (2 * h)
            for axis, h in enumerate(spacing)
        )
        return float(np.sqrt(sum(slope**2 for slope in slopes)).sum() * spacing.prod())


@dataclass(frozen=True)
class _Laplacian:
    stiffness: Any  # K, sparse
    mass: Any  # M, sparse and diagonal
    piece: NDArray[np.intp]  # of the habitat, for each unknown
    dispersion: float  # β in k² on the grid = k² (1 − β k²), averaged over directions

    @property
    def pieces(self) -> int:
        return int(self.piece.max()) + 1

    def count_below(self, k2: float) -> int:
        from scipy.sparse.linalg import splu

        # Pivots from the diagonal only, so that U's diagonal is the D of L D Lᵀ.
        options = {"SymmetricMode": True}
        factors = splu(self._shifted(k2), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
        return max(int((factors.U.diagonal() < 0).sum()), self.pieces)

    def around(self, k2: float) -> Array:
        from scipy.sparse.linalg import LinearOperator, eigsh, splu

        k2 = k2 or -_BELOW_ZERO / self.dispersion
        factors, volumes = splu(self._shifted(k2), "MMD_AT_PLUS_A"), self.mass.diagonal()

        def solve(right: Array) -> Array:
            """Solve with each piece's mean removed, since the uniform modes may be thousands."""
            x = factors.solve(right)
            means = np.bincount(self.piece, volumes * x) / np.bincount(self.piece, volumes)
            return np.asarray(x - means[self.piece])

        wanted = min(_NEIGHBOURS, len(volumes) - self.pieces)
        if not wanted:
            return np.zeros(0)
        values = eigsh(
            self.stiffness,
            wanted,
            self.mass,
            sigma=k2 * (1 - self.dispersion * k2),
            OPinv=LinearOperator(self.mass.shape, solve, dtype=float),
            v0=np.random.default_rng(0).normal(size=len(volumes)),
            tol=_EIGENVALUE_TOLERANCE,
            return_eigenvectors=False,
        )
        return np.sort(values * (1 + self.dispersion * values))

    def _shifted(self, k2: float) -> Any:
        return (self.stiffness - k2 * (1 - self.dispersion * k2) * self.mass).tocsc()


def _assemble(
    inside: NDArray[np.bool_], across: int, spacing: Array, wraps: NDArray[np.bool_]
) -> _Laplacian:
    """``inside`` has ``across`` samples along each side of each cell."""
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components, laplacian

    def graph(ends: NDArray[np.intp], weights: Array, count: int) -> Any:
        return sparse.coo_array((weights, tuple(ends)), shape=(count, count)).tocsr()

    samples = int(inside.sum())
    index = np.full(inside.shape, -1)
    index[inside] = np.arange(samples)
    within, between = [], []
    for axis, wrap in enumerate(wraps):
        here = np.moveaxis(index, axis, 0)
        pairs = np.array([here, np.roll(here, -1, 0)])[:, : None if wrap else -1]
        on_face = np.arange(pairs.shape[1]) % across == across - 1
        inner, outer = (pairs[:, chosen].reshape(2, -1) for chosen in (~on_face, on_face))
        within.append(inner[:, inner.min(axis=0) >= 0])
        between.append(outer[:, outer.min(axis=0) >= 0])
    links = np.hstack(within)
    count, unknown = connected_components(graph(links, np.ones(links.shape[1]), samples), False)
    volumes, conductances = np.bincount(unknown).astype(float), []
    for ends, places, h in zip(between, np.nonzero(inside), spacing, strict=True):
        # Opening over distance between centroids, with lengths counted in samples.
        first, second = (np.bincount(unknown, places % across) / volumes)[unknown[ends]]
        conductances.append((across / h) ** 2 / (across + second - first))
    faces = graph(unknown[np.hstack(between)], np.concatenate(conductances), count)
    dimension = len(spacing)
    return _Laplacian(
        stiffness=laplacian(faces + faces.T).tocsc(),
        mass=sparse.diags_array(volumes).tocsc(),
        piece=connected_components(faces, False)[1],
        dispersion=float(np.mean(spacing**2)) / (4 * (dimension + 2)),
    )
