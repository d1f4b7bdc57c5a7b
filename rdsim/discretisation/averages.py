"""The mean of an expression over each cell, with its jumps and small features.

Interval bounds tell which cells a jump crosses, and in which a peak may lie between the sample
points. Those cells are divided until the jump is nearly flat in each box that it crosses, which is
then shared between the values on its two sides. Other boxes take Gauss's two-point rule. A cell's
mean depends on that cell alone, and so not on how a grid is divided among processes.

A plain cell mean forgets where in the cell a jump lies, which is an error of second order that no
stencil mends. Means weighted by quadratic B-splines keep the mass, the centre and the spread of
whatever lies between the points, but for a known variance of h²/4 along each axis. They come from
the moments within each cell: the means of u ξ^p η^q ζ^r, with powers up to 2 and with ξ, η and ζ
from -1/2 to 1/2 across the cell.
"""

import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rdsim.discretisation.boxes import GAUSS, Boxes, Cut, part_centres
from rdsim_kernels.trees import Tree, is_leaf, leaves, number

Array = NDArray[np.float64]

_FINEST = 2**24  # a box is no smaller than a cell over this
_MOST_BOXES = 8192  # of one cell at one depth
_CELLS_AT_ONCE = 256
# Along each axis, by their number. Fewer rounds take less time, unless they make very many boxes.
_PARTS = (4, 16, 4, 2)
# As parts of the expression's range:
_BENT_CELL, _BENT_BOX = 0.1, 0.004  # what has its mean further from its centre's value is divided
_UNRESOLVED = 0.05  # by which a cell's mean differs from what the centres foretell
_SEEN = 0.25  # what the centres must see of it
POWERS = 3  # of each coordinate in the moments, from 0 up


class Means:
    """Whether a jump crosses a cell is known at once, and the rest is worked out on demand."""

    def __init__(self, jumps: bool, work: Callable[[], tuple[Array, float, float]]) -> None:
        self.jumps, self._found = jumps, functools.cache(work)

    @classmethod
    def given(cls, values: Array) -> "Means":
        return cls(False, lambda: (values, values.min(), values.max()))

    def without_values(self) -> "Means":
        return Means(self.jumps, lambda: (np.empty(0), self.least, self.greatest))

    @property
    def values(self) -> Array:
        return self._found()[0]

    @property
    def least(self) -> float:
        """Of all the samples taken."""
        return self._found()[1]

    @property
    def greatest(self) -> float:
        return self._found()[2]


class _Round(NamedTuple):
    """The boxes of one size. Those that ``are_final`` are divided no further."""

    boxes: Boxes
    centres: Sequence[Array]
    owners: NDArray[np.int64]
    width: float  # as a part of a cell's
    are_final: NDArray[np.bool_]
    means: Array
    cuts: list[Cut]


def cell_means(
    tree: Tree,
    centres: Sequence[Array],
    halves: Sequence[float],
    values: Mapping[Tree, Any],
    scale: float,
    with_moments: bool = False,
) -> Means:
    """Over boxes with these half widths, any of which may be zero, about a grid of points.

    The centres broadcast to the grid, and so do the other leaves' ``values``. ``scale`` is the
    range of the expression over the domain; if it is infinite, only jumps are looked into.
    ``with_moments``, the values have first an index for the power of x, then of y and of z.
    """
    whole = Boxes(tree, centres, halves, values)
    work = functools.partial(_worked_out, whole, tree, centres, halves, values, scale, with_moments)
    return Means(bool(np.any(whole.crossings)), work)


@np.errstate(all="ignore")
def _worked_out(
    whole: Boxes,
    tree: Tree,
    centres: Sequence[Array],
    halves: Sequence[float],
    values: Mapping[Tree, Any],
    scale: float,
    with_moments: bool,
) -> tuple[Array, float, float]:
    shape, origin = np.broadcast_shapes(*(axis.shape for axis in centres)), [0.0] * len(centres)
    first = moments_of(whole.samples, origin, [1.0] * len(origin)) if with_moments else whole.gauss
    means = np.array(np.broadcast_to(first, (POWERS,) * len(origin) * with_moments + shape))
    jumps = np.broadcast_to(whole.crossings > 0, shape)
    doubtful = np.flatnonzero(jumps | whole.is_doubtful(scale, _BENT_CELL, 0.0))
    extremes = list(whole.extremes)
    for start in range(0, len(doubtful), _CELLS_AT_ONCE):
        picks = np.unravel_index(doubtful[start : start + _CELLS_AT_ONCE], shape)

        def pick(array: Any, picks: Any = picks) -> Any:
            return np.broadcast_to(array, shape)[picks] if np.ndim(array) else array

        given, middles = {k: pick(v) for k, v in values.items()}, list(map(pick, centres))
        count, totals = len(picks[0]), np.zeros(())
        for found in _rounds(tree, middles, halves, given, scale, pick(whole.width)):
            parts = _moments(found, middles, halves) if with_moments else found.means
            rows = np.where(found.are_final, parts, 0.0).reshape(-1, len(found.owners))
            sums = np.array([np.bincount(found.owners, row, count) for row in rows])
            totals = totals + found.width ** np.count_nonzero(halves) * sums
            extremes += found.boxes.extremes
        picked: tuple[Any, ...] = (..., *picks)
        means[picked] = totals.reshape(*means.shape[: -len(shape)], count)
    return means, np.fmin.reduce(extremes), np.fmax.reduce(extremes)


def _rounds(
    tree: Tree,
    centres: Sequence[Array],
    halves: Sequence[float],
    values: Mapping[Tree, Any],
    scale: float,
    widths: Array,
) -> Iterator[_Round]:
    count = len(centres[0])
    owners = np.arange(count)
    parts = _PARTS[np.count_nonzero(halves)]
    deepest = round(math.log(_FINEST, parts))
    for depth in range(1, deepest + 1):
        halves = [half / parts for half in halves]
        offsets = part_centres(tuple(halves), parts)
        centres = [(c[:, None] + o).ravel() for c, o in zip(centres, offsets, strict=True)]
        owners = np.repeat(owners, offsets.shape[1])
        given = {leaf: v[owners] if np.ndim(v) else v for leaf, v in values.items()}
        boxes = Boxes(tree, centres, halves, given)
        means, bent, cuts = boxes.across_jumps()
        crossed = np.broadcast_to(boxes.crossings > 0, owners.shape)
        is_doubtful = boxes.is_doubtful(scale, _BENT_BOX, np.repeat(widths, offsets.shape[1]))
        again = np.where(crossed, bent, is_doubtful)
        crowded = np.bincount(owners, again, count) * offsets.shape[1] > _MOST_BOXES
        again &= ~crowded[owners] & (depth < deepest)
        yield _Round(boxes, centres, owners, 1 / parts**depth, ~again, means, cuts)
        if not again.any():
            break
        centres, owners, widths = [c[again] for c in centres], owners[again], boxes.width[again]


def _moments(found: _Round, middles: Sequence[Array], halves: Sequence[float]) -> Array:
    """Of each box, about the middle of its cell."""
    places = [
        (centre - middle[found.owners]) / (2 * half)
        for centre, middle, half in zip(found.centres, middles, halves, strict=True)
    ]
    moments = moments_of(found.boxes.samples, places, [found.width] * len(places))
    for cut in found.cuts:
        moments = np.where(cut.here, moments_across(cut, places, found.width), moments)
    return moments


def moments_of(samples: Array, places: Sequence[Any], widths: Sequence[Any]) -> Array:
    """Of boxes at these places in their cells, from the samples at their Gauss nodes."""
    found = samples.reshape(*[2] * len(places), *samples.shape[1:])
    for axis, (place, width) in enumerate(zip(places, widths, strict=True)):
        lower, upper = np.moveaxis(found, axis, 0)
        step = GAUSS * width / 2
        mean, tilt = (lower + upper) / 2, (upper - lower) * (step / 2)
        first = place * mean + tilt
        found = np.stack([mean, first, place * (first + tilt) + step**2 * mean], axis)
    return found


def moments_across(cut: Cut, places: Sequence[Array], width: float) -> Array:
    """The lesser side of the jump counts as a box, which is exact for a jump along an axis."""

    def uniform(values: Array, places: Sequence[Any], widths: Sequence[Any]) -> Array:
        shape = (2 ** len(places), *places[0].shape)
        return moments_of(np.broadcast_to(values, shape), places, widths)

    is_on, share = cut.part < 1 / 2, np.minimum(cut.part, 1 - cut.part)
    with np.errstate(all="ignore"):
        shifts = cut.normals * np.where(is_on, 1, -1) * (1 - share) * width / 2
        greater = np.where(is_on, cut.off, cut.on)
        excess = np.where(share, share * (np.where(is_on, cut.on, cut.off) - greater), 0.0)
        lesser = uniform(excess, list(places + shifts), list(width - 2 * np.abs(shifts)))
        return uniform(greater, places, [width] * len(places)) + lesser


def spline_means(moments: Array, periodic: Sequence[bool]) -> Array:
    """Walls reflect. Level ground keeps its value to the last bit."""
    for axis, wraps in enumerate(periodic):
        mean, first, second = (np.moveaxis(part, -1 - axis, 0) for part in moments)
        even, odd = mean / 8 + second / 2, first / 2
        up, down = even + odd, even - odd  # what each cell gives to its neighbours
        gains = np.roll(up, 1, 0) - down, np.roll(down, -1, 0) - up
        if not wraps:
            gains[0][0] = gains[1][-1] = 0
        moments = np.moveaxis(mean + (gains[0] + gains[1]), 0, -1 - axis)
    return moments


def misrepresents(points: Array, found: Means) -> bool:
    """Whether the values at the centres miss something that the means have."""
    least, greatest = (f.reduce(points, axis=None) for f in (np.fmin, np.fmax))
    spread = found.greatest - found.least
    # The mean of a resolved field is its centre's value plus h² u''/24 along each axis.
    foretold = points + sum(_second_difference(points, a) for a in range(points.ndim)) / 24
    missed = np.fmax.reduce(np.abs(found.values - foretold), axis=None)
    hidden = greatest - least < _SEEN * spread and points.size > 1
    is_flat = not spread > 1e3 * np.finfo(float).eps * abs(found.greatest)
    return not is_flat and bool(hidden or missed > _UNRESOLVED * spread)


def can_peak(node: Tree) -> bool:
    """Sums and products of waves and polynomials vary all over, or nowhere."""
    if is_leaf(node) or node[0] in ("add", "sub", "mul", "neg", "sin", "cos", "lt", "le", "where"):
        return False
    if node[0] == "pow" and node[2] in map(number, (2, 3, 4)):
        return False
    return any(leaf[0] == "coordinate" for leaf in leaves(node[2] if node[0] == "div" else node))


def _second_difference(values: Array, axis: int) -> Any:
    """At a wall, that of the next cell in."""
    if values.shape[axis] < 3:
        return 0.0
    inner = np.clip(np.arange(values.shape[axis]) - 1, 0, values.shape[axis] - 3)
    return np.diff(values, 2, axis).take(inner, axis)
