"""Where orbits end, and the separatrices and basins that follow from that."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from rdsim.theory.dynamics.orbits import ARC_STEPS, ROUGH, Arc, Flow
from rdsim.theory.dynamics.vector_field import Array

UNDECIDED = -1  # in place of a limit set's index, for an orbit that has reached none
ESCAPES = -2  # for an orbit that runs away
_PIXELS = 400
_MAX_REGIONS = 12
_DEPTHS = (2, 8)  # in pixels: the least and the most that a start keeps from a region's border
_COARSE = slice(10, None, 20)  # the pixels that are tried where a border is not known
_ORBIT_ARCS = 25  # for which an orbit is followed
_MANIFOLD_ARCS = 20  # for which a saddle's manifold is followed
_TAIL = slice(-ARC_STEPS // 2, None, 10)  # the samples that have to be near a limit set
_CAPTURE = 0.01  # the distance within which a limit set has captured an orbit, in typical sizes
_CAPTURE_SHARE = 0.1  # the same, as a share of the distance to the next limit set
_SPACING = 1e-3  # of the points that stand for a cycle
_OFF_SADDLE = 1e-5  # the start of a manifold, in typical sizes
_BESIDE = ([1e-9, 1e-12], [1e-12, 1e-9])  # two approaches to a state without a Jacobian
_SAME_LIMIT = 1e-3  # the relative difference within which two limits agree
_ROUND_OFF = 1e-11  # in a distance, in typical sizes


@dataclass(frozen=True, eq=False)
class LimitSet:
    """An equilibrium or a cycle, as scaled (species, points)."""

    name: str
    points: Array
    attracts: bool
    repels: bool
    undetermined: bool = False  # linearisation does not say


class Basins:
    """The orbits of a flow, and which of the limit ``sets`` each goes to."""

    def __init__(self, flow: Flow, time_weight: float, sets: Sequence[LimitSet]) -> None:
        self.flow, self.time_weight, self.sets = flow, time_weight, sets
        self._trees = [
            KDTree(_resampled(limit.points, _SPACING * np.ptp(limit.points, axis=1).max()).T)
            for limit in sets
        ]
        # An orbit has reached a set once it is much nearer to it than any other set is.
        self._capture_radii = [
            min(
                _CAPTURE,
                *(
                    _CAPTURE_SHARE * tree.query(other.points.T)[0].min()
                    for other in sets
                    if other is not own
                ),
                np.inf,
            )
            for own, tree in zip(sets, self._trees, strict=True)
        ]

    def limit_set_reached(self, arc: Arc, backward: bool = False) -> int:
        """Return the index of the set at which an arc ends, or UNDECIDED."""
        end = arc.states[:, _TAIL].T
        for i, (limit, tree) in enumerate(zip(self.sets, self._trees, strict=True)):
            draws = limit.repels if backward else limit.attracts
            if (
                draws
                and np.isfinite(
                    tree.query(end, distance_upper_bound=self._capture_radii[i])[0]
                ).all()
            ):
                return i
        return UNDECIDED

    def follow(self, start: Array, count: int, backward: bool = False) -> Arc:
        return self.flow.follow(
            start,
            self.time_weight,
            count,
            lambda arc: self.limit_set_reached(arc, backward) >= 0,
            backward,
            ROUGH,
        )

    def fate(self, start: Array) -> int:
        arc = self.follow(start, _ORBIT_ARCS)
        end = arc.states[:, -1]
        if self.flow.has_escaped(arc):
            return ESCAPES
        for i, limit in enumerate(self.sets):
            if limit.undetermined and np.abs(limit.points[:, 0] - end).max() < _CAPTURE:
                distances = np.abs(arc.states[:, -ARC_STEPS:] - limit.points).max(axis=0)
                if distances[-1] <= distances.min() + 100 * _ROUND_OFF:
                    return i
        return self.limit_set_reached(arc)

    def separatrices(self, saddle: Array) -> list[tuple[str, Arc]]:
        """Return the stable and unstable manifolds of an equilibrium in the plane, if it is a
        saddle.
        """
        field = self.flow.field
        jacobian = field.derivative(1, saddle)
        if not np.isfinite(jacobian).all():
            # A non-smooth state has manifolds too if the eigenvalues near it have a limit.
            nearby = [field.derivative(1, saddle + h) for h in _BESIDE]
            if not np.isfinite(nearby).all():
                return []
            first, second = np.sort(np.linalg.eigvals(nearby))
            if not np.allclose(first, second, rtol=_SAME_LIMIT, atol=0.0):
                return []
            jacobian = nearby[0]
        values, vectors = np.linalg.eig(jacobian)
        if np.iscomplexobj(values) or values.prod() > -_ROUND_OFF / 10 * np.abs(values).max() ** 2:
            return []
        vectors[np.abs(vectors) < _ROUND_OFF] = 0.0
        found = []
        for value, vector in zip(values, vectors.T, strict=True):
            for start in (saddle + _OFF_SADDLE * vector, saddle - _OFF_SADDLE * vector):
                if (start[field.nonnegative] >= 0).all():
                    kind = "stable" if value < 0 else "unstable"
                    found.append((kind, self.follow(start, _MANIFOLD_ARCS, backward=value < 0)))
        return found

    def map(self, window: Array, walls: Sequence[Array]) -> tuple[np.ndarray, bool]:
        """Return the fate of each pixel of a window, as (y, x), and whether the borders are all
        known.

        No orbit crosses the ``walls``, so a few starts speak for each region between them. Where
        those disagree, a border is not among the walls, and many starts trace it roughly.
        """
        low, pixel = window[:, :1], np.diff(window) / _PIXELS
        regions, _ = ndimage.label(~_draw([(wall - low) / pixel for wall in walls]))
        depth = ndimage.distance_transform_cdt(np.pad(regions > 0, 1))[1:-1, 1:-1]
        areas = np.bincount(regions.ravel())
        fates, known, exact = np.full(regions.shape, UNDECIDED), np.zeros_like(regions, bool), True

        def fate_at(row: int, column: int) -> int:
            return self.fate(low[:, 0] + pixel[:, 0] * (column + 0.5, row + 0.5))

        for region in 1 + np.argsort(-areas[1:])[:_MAX_REGIONS]:
            inside = regions == region
            rows, columns = np.nonzero(
                inside & (depth >= np.clip(depth[inside].max() // 3, *_DEPTHS))
            )
            if not rows.size:
                continue
            corners = {int((a * rows + b * columns).argmax()) for a in (1, -1) for b in (1, -1)}
            picks = corners | {int(depth[rows, columns].argmax())}
            votes = {fate_at(rows[i], columns[i]) for i in picks} - {UNDECIDED}
            for i, limit in enumerate(self.sets):
                column, row = ((limit.points - low) / pixel)[:, 0].astype(int)
                shown = min(row, column) >= 0 and max(row, column) < _PIXELS
                if limit.attracts and shown and inside[row, column] and depth[row, column] > 2:
                    votes.add(i)
            known |= inside
            if len(votes) < 2:
                fates[inside] = votes.pop() if votes else UNDECIDED
                continue
            exact = False
            tried = np.zeros_like(inside)
            tried[_COARSE, _COARSE] = inside[_COARSE, _COARSE]
            tried[rows[list(picks)], columns[list(picks)]] = True
            for row, column in zip(*np.nonzero(tried), strict=True):
                fates[row, column] = fate_at(row, column)
            fates[inside] = _spread(fates, tried)[inside]
        return _spread(fates, known), exact


def _spread(values: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Return every pixel with the value of the nearest known one."""
    if known.all() or not known.any():
        return values
    nearest = ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True)
    return values[tuple(nearest)]


def _resampled(line: Array, spacing: float) -> Array:
    length = np.append(0.0, np.cumsum(np.linalg.norm(np.diff(line), axis=0)))
    along = np.append(np.arange(0.0, length[-1], spacing or 1.0), length[-1])
    return np.array([np.interp(along, length, row) for row in line])


def _draw(lines: Sequence[Array]) -> np.ndarray:
    """Return the pixels that polylines, given in pixels, pass through."""
    image = np.zeros((_PIXELS, _PIXELS), dtype=bool)
    for line in lines:
        x, y = np.floor(_resampled(np.clip(line, -_PIXELS, 2 * _PIXELS), 0.5)).astype(int)
        shown = (np.minimum(x, y) >= 0) & (np.maximum(x, y) < _PIXELS)
        image[y[shown], x[shown]] = True
    return image
