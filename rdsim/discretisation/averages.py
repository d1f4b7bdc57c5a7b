"""The mean of an expression over each cell, with its jumps and small features.

Interval bounds tell which cells a jump crosses, and in which a peak may lie between the sample
points. Those cells are divided until the jump is nearly flat in each box that it crosses, which is
then shared between the values on its two sides. Other boxes take Gauss's two-point rule. A cell's
mean depends on that cell alone, and so not on how a grid is divided among processes.
"""

import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rdsim.discretisation.boxes import Boxes, Cut, part_centres
from rdsim.discretisation.moments import POWERS, moments_across, moments_of
from rdsim_kernels.trees import Tree

Array = NDArray[np.float64]

_FINEST = 2**24  # a box is no smaller than a cell over this
_MOST_BOXES = 8192  # of one cell at one depth
_CELLS_AT_ONCE = 256
# Along each axis, by their number. Fewer rounds take less time, unless they make very many boxes.
_PARTS = (4, 16, 4, 2)
# As parts of the expression's range:
_BENT_CELL, _BENT_BOX = 0.1, 0.004  # what has its mean further from its centre's value is divided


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
