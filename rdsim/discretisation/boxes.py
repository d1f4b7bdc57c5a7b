"""What an expression does within boxes: its samples, its bounds, and the jumps that cross them."""

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rdsim.model.expressions.intervals import Interval, bounds
from rdsim.model.expressions.numeric import compute
from rdsim.model.expressions.switches import Switch, switches
from rdsim_kernels.trees import Tree, subtrees

Array = NDArray[np.float64]

GAUSS = 1 / math.sqrt(3)  # the nodes, in half widths from the centre
_TOUCH = 1e-9  # of a box: a jump so near its edge lies on it
_LEAST_RISE = 1e-4  # of a plane along one axis, over its whole rise
_FLAT = 6e-3  # a jump's bend within a box, over the box's width
_STEEP_PER_BENT = 8  # what varies by this many times the bend allowed is in doubt too
_LEAST_PEAK, _GENTLE = 0.01, 0.2  # of the expression's range
_SHRUNK = 0.6  # bounds that shrink so much with a division were only too wide, and hid nothing
_HIDDEN = 4  # bounds this many times wider than the samples' spread may hide a peak


class Cut(NamedTuple):
    """A jump through the boxes marked ``here``. The value is ``on`` in a ``part`` of each, and
    else ``off``. The ``normals``, by [axis, box] in a box's own units, point into that part.
    """

    here: Any
    on: Array
    off: Array
    part: Array
    normals: Array


@functools.lru_cache(maxsize=256)
def part_centres(halves: tuple[float, ...], parts: int) -> Array:
    """The centres of so many parts along each axis, with these half widths: [axis, part]."""
    along = (h * np.arange(1 - parts, parts, 2) if h else (0.0,) for h in halves)
    return np.array(list(itertools.product(*along))).T


@functools.lru_cache(maxsize=64)
def _switches_of(tree: Tree) -> list[Switch]:
    return switches(tree, "coordinate")


class Boxes:
    """``samples`` are the values at Gauss's nodes, by [node, box], and ``gauss`` their mean."""

    def __init__(
        self,
        tree: Tree,
        centres: Sequence[Array],
        halves: Sequence[float],
        values: Mapping[Tree, Any],
    ) -> None:
        self._tree, self._halves, self._known = tree, halves, dict[Tree, Interval]()
        axes = [("coordinate", axis) for axis in range(len(centres))]
        self._at_centres = {**values, **dict(zip(axes, centres, strict=True))}
        ranges = (Interval(c - h, c + h) for c, h in zip(centres, halves, strict=True))
        self._over_boxes = {**values, **dict(zip(axes, ranges, strict=True))}
        offsets = GAUSS * part_centres(tuple(halves), 2).reshape(
            len(axes), -1, *[1] * centres[0].ndim
        )
        nodes = dict(zip(axes, map(np.add, centres, offsets), strict=True))
        self._at_nodes, self._signs = {**values, **nodes}, np.sign(offsets)
        self.samples = compute(tree, self._at_nodes)
        self.gauss = self.samples.mean(axis=0)
        self.extremes = [f.reduce(self.samples, axis=None) for f in (np.fmin, np.fmax)]
        # Where each jump is the innermost one that crosses a box. x < 1 and x >= 1 are one jump.
        self._crossed: dict[frozenset[Tree], Any] = {}
        self._switches = _switches_of(tree)
        for switch in self._switches:
            bounds(switch.node, self._over_boxes, self._known)
        for switch in self._switches:
            crossed = self._known[switch.node].low != self._known[switch.node].high
            for inner in self._switches:
                if inner.node in _parts(switch.margin):
                    crossed = crossed & (
                        self._known[inner.node].low == self._known[inner.node].high
                    )
            self._crossed.setdefault(frozenset(switch[1:]), crossed)
        self.crossings = sum(self._crossed.values(), np.zeros((), int))

    @functools.cached_property
    def width(self) -> Any:
        low, high = bounds(self._tree, self._over_boxes, self._known)
        with np.errstate(all="ignore"):
            return high - low

    def is_doubtful(self, scale: float, bent: float, parents_width: Any) -> Any:
        if scale == math.inf:
            return False
        with np.errstate(all="ignore"):
            bend = np.abs(self.gauss - compute(self._tree, self._at_centres))
            spread = np.ptp(self.samples, axis=0)
            least = np.maximum(_HIDDEN * spread, _SHRUNK * parents_width)
            # The range of a gentle plane hides nothing.
            is_gentle = self.width < _GENTLE * scale
            unexplained = np.abs(self.width - np.where(is_gentle, spread / GAUSS, 0))
            return (
                (self.width > np.maximum(least, _LEAST_PEAK * scale))
                | (bend > bent * scale)
                | (unexplained > _STEEP_PER_BENT * bent * scale)
            )

    def across_jumps(self) -> tuple[Array, Any, list[Cut]]:
        """The means, and where a jump is too bent, or too near another, for them to be exact."""
        cuts = []
        means, bent, taken = self.gauss, self.crossings > 1, np.zeros((), bool)
        for pair, crossed in self._crossed.items():
            here, taken = crossed & ~taken, taken | crossed
            if not here.any():
                continue
            same = [switch for switch in self._switches if frozenset(switch[1:]) == pair]
            low, high = bounds(same[0].margin, self._over_boxes, self._known)
            centre, middle = compute(same[0].margin, self._at_centres), (low + high) / 2
            with np.errstate(all="ignore"):
                (part, normals), touch = self._part_above(same[0].margin), _TOUCH * (high - low)
                part = np.where(low >= -touch, 1.0, np.where(high <= touch, 0.0, part))
                on = self._on_one_side(same, True, normals * (1 - part))
                off = self._on_one_side(same, False, -normals * part)
                mixed = np.where(part == 1, on, np.where(part == 0, off, off + part * (on - off)))
                cuts.append(Cut(here & np.isfinite(mixed), on, off, part, normals))
                means = np.where(cuts[-1].here, mixed, means)
                bent = bent | (here & ~(np.abs(centre - middle) <= _FLAT * (high - low)))
        return means, bent, cuts

    def _on_one_side(self, same: list[Switch], side: bool, shifts: Array) -> Any:
        """The value at about that side's centroid, so many half widths from the centre."""
        values, axes = dict(self._at_centres), np.flatnonzero(self._halves).tolist()
        for axis, shift in zip(axes, shifts, strict=True):
            values["coordinate", axis] = values["coordinate", axis] + shift * self._halves[axis]
        forced = {s.node: np.float64((s.above == same[0].above) == side) for s in same}
        return compute(self._tree, values, forced)

    def _part_above(self, margin: Tree) -> tuple[Array, Array]:
        """Of each box, where the plane through the margin's values at the nodes is above zero;
        and that plane's normal.

        With w the plane's rise along each of d axes, that is Σ ± max(0, corner)^d / (d! Π w).
        """
        values = compute(margin, self._at_nodes) * np.ones(self._signs.shape[1:])
        signs = self._signs[self._signs.reshape(len(self._signs), -1).any(axis=1)]
        signed = (signs * values).mean(axis=1) * (2 / GAUSS)
        rises, length = np.abs(signed), np.sqrt((signed**2).sum(axis=0))
        normals = np.where(length > 0, signed / length, 0.0)
        whole = rises.sum(axis=0)
        rises, level = (
            np.maximum(rises / whole, _LEAST_RISE),
            (values.mean(axis=0) / whole).clip(-1, 1),
        )
        corners = level + (signs * rises[:, None]).sum(axis=0) / 2
        volume = (signs.prod(axis=0) * corners.clip(min=0) ** len(signs)).sum(axis=0)
        part = volume / (math.factorial(len(signs)) * rises.prod(axis=0))
        return np.where(level >= rises.sum(axis=0) / 2, 1.0, part.clip(0, 1)), normals


@functools.lru_cache(maxsize=256)
def _parts(tree: Tree) -> frozenset[Tree]:
    return frozenset(subtrees(tree))
