"""The leading edge of a front or a pulse in one frame, and where a field crosses a level."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rdsim.measurement.change import extremes, is_flat
from rdsim.measurement.history import Array, Cells, History, Mask, spread_sample
from rdsim.measurement.shapes import label

Reader = Callable[[Cells], Array]  # a field's values at cells [..., axis]

# A crossing between the cells 0 and 1 is a root of the polynomial through these eight.
_NODES = np.arange(-3, 5)
_TO_POWERS = np.linalg.inv(np.vander(_NODES, increasing=True).astype(float)).T
_NEWTON_STEPS = 3
_OFFSETS = np.array([0, -2, -1, 1, 2])  # of a cell, and of the four that its derivative reads
_DERIVATIVE = np.array([1, -8, 8, -1]) / 12  # f' = (f(-2) - 8 f(-1) + 8 f(1) - f(2)) / 12h

_MARKERS = 16  # points of the edge that are followed
_SAMPLE = 256  # cells that stand for a region
_MARGIN = 0.1  # how far beyond the level a crossed cell has been, over the field's range
_AWAY = 0.2  # the least distance of the ground ahead from the level, likewise
_LEVEL_GROUND = 0.02  # the most that this ground varies, likewise
_LEVEL_SHARE = 0.04  # the least share of the whole field that is level ground
_LEVEL_SHARE_AHEAD = 0.1  # the least share of the ground ahead that is level
_MOVING = 0.3  # of the greatest change at the edge; the rest of it is held by a boundary
_PASSED = 0.3  # of the range: the least change somewhere, since half the time, if it moves
_SQUARELY = 0.9  # of the gradient's largest component
# The distances, in widths, that must be free of walls and other fronts.
_FREE_WAY = np.arange(2, 13) / 4
_SHORT_WAY = 2.0  # widths, within which an obstacle is close. A wall acts as a mirror image


@dataclass(frozen=True)
class Crossings:
    """Each lies between ``cell`` and ``cell + step``, at ``fraction`` of the way.

    The field is above the level in ``cell``, and ``step`` is a unit vector along an axis.
    """

    cell: Cells
    step: Cells
    fraction: Array

    def __len__(self) -> int:
        return len(self.fraction)

    def __getitem__(self, chosen: Mask | Cells | tuple[object, ...]) -> "Crossings":
        return Crossings(self.cell[chosen], self.step[chosen], self.fraction[chosen])  # type: ignore[index]

    @classmethod
    def stacked(cls, parts: list["Crossings"]) -> "Crossings":
        cell, step, fraction = zip(*((p.cell, p.step, p.fraction) for p in parts), strict=True)
        return cls(np.array(cell), np.array(step), np.array(fraction))

    @functools.cached_property
    def position(self) -> Array:
        """The position in cells."""
        return self.cell + self.fraction[..., None] * self.step

    @property
    def ends(self) -> Cells:
        """The two cells of each crossing, indexed [..., end, axis], the high one first."""
        return np.stack([self.cell, self.cell + self.step], axis=-2)


def crossings(field: Array, level: float, history: History) -> Crossings:
    """Find the crossings of a level by linear interpolation."""
    high, firsts, seconds = field > level, [], []
    for axis, (n, wraps) in enumerate(zip(field.shape, history.periodic, strict=True)):
        stride = high.strides[axis]
        rows = high.reshape(-1, n, stride)
        differs = np.empty_like(rows)
        np.not_equal(rows[:, :-1], rows[:, 1:], out=differs[:, :-1])
        differs[:, -1] = (rows[:, -1] != rows[:, 0]) & wraps
        firsts.append(np.flatnonzero(differs))
        seconds.append(firsts[-1] + np.where(firsts[-1] // stride % n < n - 1, 1, 1 - n) * stride)
    first, second = np.concatenate(firsts), np.concatenate(seconds)
    unit = np.repeat(np.eye(field.ndim, dtype=int), list(map(len, firsts)), axis=0)
    start, end = field.take(first), field.take(second)
    falls, fraction = start > level, (start - level) / (start - end)
    cell = np.transpose(np.unravel_index(np.where(falls, first, second), field.shape))
    found = Crossings(
        cell, np.where(falls[:, None], unit, -unit), np.where(falls, fraction, 1 - fraction)
    )
    return found[np.isfinite(fraction)] if np.isnan(fraction).any() else found


def gradients(read: Reader, points: Crossings, spacing: Array) -> Array:
    """Return gradients indexed [..., axis], to fourth order. Beyond a shore a cell sees its own
    value.
    """
    arms = np.eye(len(spacing), dtype=int)[:, None] * _OFFSETS[:, None]
    around = read(points.ends[..., None, None, :] + arms)
    rises = around[..., 1:] - around[..., :1]
    at_ends = np.where(np.isnan(rises), 0.0, rises) @ _DERIVATIVE / spacing
    first, second = at_ends[..., 0, :], at_ends[..., 1, :]
    return np.asarray(first + points.fraction[..., None] * (second - first))


def sharpened(read: Reader, level: float, points: Crossings) -> Crossings:
    """Locate the crossings to eighth order, except next to a shore."""
    line = points.cell[..., None, :] + _NODES[:, None] * points.step[..., None, :]
    polynomial = (read(line) - level) @ _TO_POWERS
    degrees = np.arange(len(_NODES))
    derivative, root = polynomial[..., 1:] * degrees[1:], points.fraction
    with np.errstate(all="ignore"):
        for _ in range(_NEWTON_STEPS):
            powers = root[..., None] ** degrees
            root = root - (polynomial * powers).sum(-1) / (derivative * powers[..., :-1]).sum(-1)
    between = (root >= 0) & (root <= 1)
    return Crossings(points.cell, points.step, np.where(between, root, points.fraction))


@dataclass(frozen=True)
class Edge:
    """Markers on the contour that runs into the ground ``ahead``."""

    index: int
    level: float
    sense: int  # 1 if the high side advances, -1 if the low side does
    markers: Crossings
    heading: Array  # unit normals, the way that it moves
    width: float  # the range of the field over its slope at the level
    ahead: Mask
    # The parts of the edge before which no wall and no other front stands: at all, or closely.
    free_share: float
    roomy_share: float
    pace: float = 0.0  # a guess at the speed, where it may have gone round between frames


def leading_edge(history: History, index: int, may_stand: bool = False) -> Edge | None:
    """Return the contour that moves into uniform ground which earlier frames do not
    show crossed.
    """
    field = history.field(index)
    low, high = extremes(field)
    level, span = (low + high) / 2, high - low
    earlier = [history.field(index // 2)]
    if is_flat(np.array([low, high])):
        return None
    if not (may_stand or extremes(np.abs(field - earlier[0]))[1] > _PASSED * span):
        return None
    sample = field.take(spread_sample(field.size, 4 * _SAMPLE))
    away = sample[np.abs(sample - level) > _AWAY * span]
    if not _has_level_ground(away, span, _LEVEL_SHARE * np.isfinite(sample).sum()):
        return None
    earlier.append(history.field(3 * index // 4))
    points = crossings(field, level, history)
    if not len(points) or 2 * span < np.ptp(extremes(earlier[1])):
        return None
    ends = history.flat_index(points.ends).T
    above, below = earlier[0].take(ends)
    rise = level - (above + points.fraction * (below - above))
    best: tuple[float, int, Array, Mask] | None = None
    for sense in (1, -1):
        if np.maximum(sense * rise, 0).sum() <= (best[0] if best else -1):
            continue
        signed = field if sense > 0 else -field
        labels, count = label(signed < sense * level, history.periodic)
        untouched = np.arange(count + 1) > 0
        for before in earlier:
            beyond = level + sense * _MARGIN * span
            untouched[labels[before > beyond if sense > 0 else before < beyond]] = False
        advance = np.where(untouched[labels.take(ends[int(sense > 0)])], sense * rise, -span)
        total = float(np.maximum(advance, 0).sum())
        if advance.max() >= 0 and (best is None or total > best[0]):
            best = total, sense, advance, untouched.take(labels)
    if best is None:
        return None
    _, sense, advance, ahead = best
    ground = field[ahead]
    ground = ground.take(spread_sample(len(ground), _SAMPLE))
    if not _has_level_ground(ground, span, _LEVEL_SHARE_AHEAD * len(ground)):
        return None
    return _marked(history, index, sense, points[advance >= _MOVING * advance.max()], ahead)


def circling_edge(history: History, rate: float) -> Edge | None:
    """Return the last frame's edge of a pulse that runs into its own wake, across a periodic side.

    It leads where the other species are nearest to rest. ``rate`` is the r.m.s. of ∂u/∂t, which
    for a wave of the speed c is c times that of |∇u|.
    """
    field = history.field(-1)
    level, rest = float(np.mean(extremes(field))), np.nanmedian(field)
    points, sense = crossings(field, level, history), 1 if rest < level else -1
    unrest = np.zeros(len(points))
    for species in range(1, len(history.names)):
        other = history.field(-1, species)
        departure = np.abs(history.at(other, points.cell) - np.nanmedian(other))
        unrest += departure / (np.ptp(extremes(other)) or 1.0)
    if not len(points) or np.ptp(unrest) < _MARGIN:
        return None
    leading = points[unrest < np.mean(extremes(unrest))]
    edge = _marked(history, history.last, sense, leading, sense * field < sense * level)
    steps = (np.diff(field, axis=axis) / h for axis, h in enumerate(history.spacing))
    slope = np.sqrt(sum(np.nanmean(step**2) for step in steps if step.size))
    return edge and dataclasses.replace(edge, pace=rate / slope)


def _marked(
    history: History, index: int, sense: int, points: Crossings, ahead: Mask
) -> Edge | None:
    field = history.field(index)
    low, high = extremes(field)
    level, points = (low + high) / 2, points[spread_sample(len(points), 4 * _MARKERS)]
    gradient = gradients(functools.partial(history.at, field), points, history.spacing)
    # A crossing is best located along the axis nearest to its normal.
    squarely = -(gradient * points.step).sum(-1) >= _SQUARELY * np.abs(gradient).max(-1)
    chosen = np.flatnonzero(squarely & gradient.any(-1))
    if not len(chosen):
        return None
    chosen = chosen[spread_sample(len(chosen), _MARKERS)]
    slope = np.linalg.norm(gradient[chosen], axis=-1)
    markers, heading = points[chosen], -sense * gradient[chosen] / slope[:, None]
    width = (high - low) / float(slope.mean())
    way = ray(markers.position, heading / history.spacing, width * _FREE_WAY)
    seen = sense * (history.at(field, way) - level)
    close = seen[:, _FREE_WAY <= _SHORT_WAY]
    free, roomy, before_shore = ~(seen > 0).any(-1), ~(close > 0).any(-1), np.isnan(close).any(-1)
    if before_shore.any():
        # A channel may bend: then what counts is that some of the ground ahead is still far off.
        cells = np.argwhere(ahead)
        squares = history.squared_distances(cells[spread_sample(len(cells), _SAMPLE)], points.cell)
        room = np.sqrt(squares.min(1).max()) / width
        free &= ~before_shore | (room > _SHORT_WAY)
        roomy &= ~before_shore | (room > _SHORT_WAY / 2)
    # Where a front meets a wall aslant, it is bent.
    clearance = np.minimum(markers.position, field.shape - markers.position) * history.spacing
    in_the_open = ((clearance > width) | history.periodic).all(-1) & ~before_shore
    best = np.asarray(next(c for c in (free & in_the_open, free, roomy, ~roomy) if c.any()))
    shares = float(free.mean()), float(roomy.mean())
    return Edge(index, level, sense, markers[best], heading[best], width, ahead, *shares)


def ray(start: Array, cells_per_length: Array, distances: Array) -> Cells:
    """Return the cells [..., distance, axis] at so far along straight lines."""
    offsets = distances[:, None] * cells_per_length[..., None, :]
    return np.rint(start[..., None, :] + offsets).astype(np.int64)


def _has_level_ground(values: Array, span: float, least_count: float) -> bool:
    ordered, run = np.sort(values), max(1, round(least_count))
    return bool((ordered[run:] - ordered[:-run] <= _LEVEL_GROUND * span).any())
