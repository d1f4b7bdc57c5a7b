"""Quadrature over cells and faces, for formulas, polygons and rasters alike.

An expression is always evaluated at the nodes and averaged afterwards, so a cell holds the mean of
1/K and never one over the mean of K. Plain boxes take Gauss's two-point rule. Those with a jump or
a small feature take it in each of their parts, and a raster has a node in each of its pixels.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.discretisation.boxes import (
    COARSELY,
    GAUSS,
    Map,
    Parts,
    Search,
    TooManyParts,
    Values,
    at_points,
    gauss_points,
    gauss_signs,
    is_stepped,
    picked,
    shapes_in,
)
from rdsim.model.expressions.intervals import Interval
from rdsim.model.expressions.numeric import compute
from rdsim.model.inputs.pixels import Pixels
from rdsim.model.inputs.polygons import Polygons
from rdsim_kernels.trees import Tree, leaves, number

Array = NDArray[np.float64]
Indices = NDArray[np.int64]

_FINELY = 2**24  # parts across a box, so that the smallest release keeps its mass
_LINE = 2**12  # parts along a line, beyond which an edge's place no longer matters
_BOXES_AT_ONCE = 4096  # fewer are taken if they have too many parts
_PIECES_AT_ONCE = 2**18  # of pixels
_MOST_KEPT = 2**17  # parts of boxes, which are kept for the next expression with the same shapes
_SLIVER = 1e-4  # of the smaller of a pixel and a box: nearer edges differ by a header's rounding


@dataclass(frozen=True)
class Raster(Map):
    """Pixels, laid on a domain of this size."""

    pixels: Pixels
    size: tuple[float, ...]

    def at(self, points: Sequence[Array]) -> Array:
        # The nudge puts a line along an edge of pixels on one side of it throughout.
        return self.pixels.at([p / s + 1e-12 for p, s in zip(points, self.size, strict=True)])

    def over(self, ranges: Sequence[Interval]) -> Interval:
        """These bounds hold within two pixels only. Wider boxes are cut into pieces instead."""
        ends = [self.at(corner) for corner in zip(*ranges, strict=True)]
        return Interval(np.fmin(*ends), np.fmax(*ends))

    def range(self, domain: Sequence[Interval]) -> Interval:
        strips = (self.pixels[strip] for strip in self.pixels.strips())
        ends = [f.reduce(strip, axis=None) for strip in strips for f in (np.fmin, np.fmax)]
        spans = zip(self.pixels.spans, self.pixels.shape, strict=True)
        ends += [self.pixels.outside] * any(low < 0 or high > n for (low, high), n in spans)
        return Interval(np.fmin.reduce(ends), np.fmax.reduce(ends))

    def edges(self, axis: int) -> Array:
        low, high = self.pixels.spans[-1 - axis]
        width = self.size[axis] / (high - low)
        return (np.arange(self.pixels.shape[-1 - axis] + 1) - low) * width

    def splits(self, cells: tuple[int, ...]) -> bool:
        """Say whether some cell of a grid holds more than one pixel."""
        for axis, count in enumerate(cells):
            half = self.size[axis] / count / 2
            centres = np.linspace(half, self.size[axis] - half, count)
            if len(Pieces([self], axis, centres, half).owners) > count:
                return True
        return False


@dataclass(frozen=True)
class Outlines(Map):
    """Polygons, with their exact edges."""

    polygons: Polygons

    def at(self, points: Sequence[Array]) -> Array:
        return np.asarray(self.polygons.at(*points))

    def over(self, ranges: Sequence[Interval]) -> Interval:
        return Interval(*self.polygons.bounds(*ranges[0], *ranges[1]))


class Pieces:
    """Intervals along one axis, cut at every edge of some rasters' pixels.

    The pieces of interval i are those from ``starts[i]`` up to ``starts[i + 1]``.
    """

    def __init__(self, rasters: Sequence[Raster], axis: int, centres: Array, half: float) -> None:
        edges = np.sort(np.concatenate([raster.edges(axis) for raster in rasters]))
        slack = _SLIVER * min(2 * half, *(np.diff(r.edges(axis)[:2])[0] for r in rasters))
        edges = edges[np.diff(edges, prepend=-np.inf) > slack]
        first = np.searchsorted(edges, centres - half + slack, "right")
        last = np.searchsorted(edges, centres + half - slack, "left").clip(min=first)
        self.starts = np.concatenate([[0], np.cumsum(last - first + 1)])
        self.owners = owners = np.arange(len(centres)).repeat(last - first + 1)
        index = np.arange(len(owners)) - self.starts[owners] + first[owners]
        padded = np.concatenate([[-np.inf], edges, [np.inf]])
        self.lows = np.where(index == first[owners], centres[owners] - half, padded[index])
        highs = np.where(index == last[owners], centres[owners] + half, padded[index + 1])
        self.centres = (self.lows + highs) / 2
        self.weights = (highs - self.lows) / (2 * half) if half else np.ones(len(owners))


def tiles(pieces: Sequence[Pieces]) -> Iterator[tuple[slice, ...]]:
    """Yield ranges of intervals along each axis, which hold few enough pieces together."""
    room, ranges = float(_PIECES_AT_ONCE), []
    for axis, along in enumerate(pieces):
        count = len(along.starts) - 1
        each = len(along.owners) / count
        step = min(count, max(1, int(room ** (1 / (len(pieces) - axis)) / each)))
        ranges.append([slice(i, min(i + step, count)) for i in range(0, count, step)])
        room /= step * each
    return itertools.product(*ranges)


@dataclass(frozen=True)
class Nodes:
    """Weighted points in some ``boxes``, given by flat index. The other arrays broadcast together.

    ``owners`` count within ``boxes``, and the ``weights`` of each box add up to 1.
    """

    boxes: Indices
    owners: Indices
    weights: Array
    points: Sequence[Array]
    values: Values  # of the leaves
    switches: dict[Tree, Any] = field(default_factory=dict)  # held to the side of their jumps
    are_pixels: bool = False

    def of(self, tree: Tree) -> Array:
        values = compute(tree, self.values, dict(self.switches))
        if self.switches and np.isnan(values).any():  # a branch may end at its jump
            values = np.where(np.isnan(values), compute(tree, self.values), values)
        return np.asarray(values)

    def total(self, values: Any) -> Array:
        owners, values = np.broadcast_arrays(self.owners, values)
        return np.asarray(np.bincount(owners.ravel(), values.ravel(), len(self.boxes)), float)

    def mean(self, values: Array, weights: Any = 1.0) -> Array:
        """Return each box's mean over the nodes that have a value, or NaN if none has."""
        return _weighted(values, self.weights * weights, self.total)


@np.errstate(all="ignore")
def _weighted(values: Array, weights: Array, total: Callable[[Array], Array]) -> Array:
    weights = np.where(np.isnan(values), 0.0, weights)
    return total(np.where(weights, weights * values, 0.0)) / total(weights)


class Quadrature:
    """A rule for some trees, in boxes with these half widths about a grid of centres.

    A half width may be zero. The centres and the leaves' ``values`` broadcast to the grid. Means
    are weighted by the tree ``weight``, such as a mask, whose jumps are followed only in the boxes
    that the trees need divided, as are those of ``barriers``. ``kept`` is where the parts of these
    same boxes may be cached. ``roughly`` is for trees of moderate size, such as masks, in which a
    feature matters only by its area.
    """

    def __init__(
        self,
        trees: Sequence[Tree],
        centres: Sequence[Array],
        halves: Sequence[float],
        values: Values,
        size: tuple[float, ...],
        weight: Tree | None = None,
        barriers: Sequence[Tree] = (),
        kept: dict[Any, Any] | None = None,
        roughly: bool = False,
    ) -> None:
        finest = _FINELY if not roughly else COARSELY if np.count_nonzero(halves) > 1 else _LINE
        self.trees, self._weight, self._values = trees, weight, values
        self._centres = [c.reshape((1,) * (centres[-1].ndim - c.ndim) + c.shape) for c in centres]
        self.halves = halves
        self.shape = np.broadcast_shapes(*(along.shape for along in centres))

        def search(trees: Sequence[Tree]) -> Search:
            shapes = tuple(dict.fromkeys(shape for tree in trees for shape in shapes_in(tree)))
            used = {leaf for shape in shapes for leaf in leaves(shape)}
            return Search(shapes, {k: v for k, v in values.items() if k in used}, size, finest)

        self._own = search(trees)
        self._search = search([*trees, weight or number(1), *barriers])
        if self._search.shapes != self._own.shapes and self._own.shapes:
            self._search = replace(self._search, leader=self._own)
        is_fixed = all(leaf[0] in ("parameter", "file") for leaf in self._search.values)
        self._kept = kept if kept is not None and is_fixed else {}

    @functools.cached_property
    def _screened(self) -> tuple[Indices, bool]:
        key = ("screened", self._own.shapes)
        if key not in self._kept:
            self._kept[key] = self._own.screen(self._centres, self.halves)
        screened: tuple[Indices, bool] = self._kept[key]
        return screened

    @property
    def has_jumps(self) -> bool:
        return bool(self._screened[1])

    @property
    def is_plain(self) -> bool:
        """Whether no box needs dividing."""
        return not len(self._screened[0])

    @functools.cached_property
    def _pieces(self) -> list[Pieces]:
        """Those of the rasters along each axis; or none, if the trees have one pixel to a box."""

        def cut_by(used: set[Tree]) -> list[Pieces]:
            rasters = [v for k, v in self._values.items() if k in used and isinstance(v, Raster)]
            axes = enumerate(zip(self._centres, self.halves, strict=True))
            return [Pieces(rasters, axis, c.ravel(), half) for axis, (c, half) in axes if rasters]

        own = cut_by({leaf for tree in self.trees for leaf in leaves(tree)})
        return cut_by(set(self._values)) if any(p.weights.min() < 1 - _SLIVER for p in own) else []

    @property
    def pixel_count(self) -> int:
        return math.prod(len(along.owners) for along in self._pieces) if self._pieces else 0

    def in_pixels(self, every: int = 1) -> Iterator[Nodes]:
        """Yield a node for each piece of a pixel, tile by tile, or in ``every`` nth tile."""
        flat = np.arange(math.prod(self.shape)).reshape(self.shape)
        for tile in itertools.islice(tiles(self._pieces) if self._pieces else (), 0, None, every):
            owners: Any = 0
            weights: Any = 1.0
            points, index, stride = [], [], 1
            for axis, (along, part) in enumerate(zip(self._pieces, tile, strict=True)):
                own, shape = slice(*along.starts[[part.start, part.stop]]), (-1,) + (1,) * axis
                points.append(along.centres[own].reshape(shape))
                index.append(along.owners[own].reshape(shape))
                owners = owners + stride * (index[-1] - part.start)
                weights = weights * along.weights[own].reshape(shape)
                stride *= part.stop - part.start
            values = at_points(picked(self._values, tuple(index[::-1]), self.shape), points)
            yield Nodes(flat[tile[::-1]].ravel(), owners, weights, points, values, are_pixels=True)

    def in_parts(self, boxes: Indices | None = None, for_moments: bool = False) -> Iterator[Nodes]:
        """Yield the nodes of the boxes that a formula needs divided, or else of these ``boxes``."""
        has_maps = any(isinstance(value, Map) for value in self._values.values())
        needs_one = self._search.features.is_stepped and not (has_maps or for_moments)
        signs = gauss_signs([0.0] * len(self.halves) if needs_one else self.halves)
        for some, parts in self._divided(boxes):
            owners, weights, centres, halves, sides = parts.uncut(overlaid=for_moments)
            points = list(centres[:, None] + GAUSS * signs[:, :, None] * halves[:, None])
            index = np.unravel_index(some[owners], self.shape)
            values = at_points(picked(self._values, index, self.shape), points)
            owners, switches = (
                np.broadcast_to(owners, points[0].shape),
                self._search.forced(sides, values),
            )
            yield Nodes(some, owners, weights / len(owners), points, values, switches)

    def _divided(self, boxes: Indices | None) -> Iterator[tuple[Indices, Parts]]:
        key = ("parts", self._own.shapes, self._search.shapes, self._own.finest)
        if boxes is None and key in self._kept:
            yield self._kept[key]
            return
        left, step = self._screened[0] if boxes is None else boxes, _BOXES_AT_ONCE
        while len(left):
            centres, index = self.centres_of(left[:step]), np.unravel_index(left[:step], self.shape)
            values = picked(self._search.values, index, self.shape)
            try:
                parts = self._search.divide(centres, self.halves, values)
            except TooManyParts:
                step = max(1, min(step, len(left)) // 8)
                continue
            is_all = boxes is None and step >= len(self._screened[0])
            if is_all and len(parts.owners) <= _MOST_KEPT:
                self._kept[key] = left, parts
            yield left[:step], parts
            left = left[step:]

    def centres_of(self, boxes: Indices) -> Array:
        """Return those of some boxes, indexed [axis, box]."""
        index = np.unravel_index(boxes, self.shape)
        return np.array([np.broadcast_to(along, self.shape)[index] for along in self._centres])

    def plain_samples(self, tree: Tree) -> Array:
        """Return the values at Gauss's nodes in the undivided boxes, indexed [node, box...].

        One node will do for a tree that is level between its jumps.
        """
        has_raster = any(isinstance(value, Raster) for value in self._values.values())
        is_level = is_stepped(tree) and not has_raster
        points = gauss_points(self._centres, [half * (not is_level) for half in self.halves])
        used = {leaf: self._values[leaf] for leaf in leaves(tree) & self._values.keys()}
        samples = compute(tree, at_points(used, points))
        return np.broadcast_to(samples, (len(points[0]), *self.shape))

    def plain_means(self, tree: Tree) -> Array:
        samples = self.plain_samples(tree)
        if self._weight is None:
            with np.errstate(all="ignore"):
                return np.asarray(samples.mean(axis=0))
        samples, weights = np.broadcast_arrays(samples, self.plain_samples(self._weight))
        return _weighted(samples, weights, lambda values: values.sum(axis=0))

    def weights_at(self, nodes: Nodes) -> Array:
        return nodes.of(self._weight or number(1))

    def means(self, counts: Callable[[Nodes], Any] = lambda nodes: 1.0) -> list[Array]:
        """Return each tree's mean in every box, over the nodes that ``counts`` picks out."""
        found = [np.empty(self.shape) if self._pieces else self.plain_means(t) for t in self.trees]
        for nodes in itertools.chain(self.in_pixels(), self.in_parts()):
            weights = self.weights_at(nodes) * counts(nodes)
            for tree, means in zip(self.trees, found, strict=True):
                means.flat[nodes.boxes] = nodes.mean(nodes.of(tree), weights)
        return found

    def extremes(self) -> tuple[float, float]:
        """Return the least and the greatest sample of the first tree."""
        tree = self.trees[0]
        samples = itertools.chain([self.plain_samples(tree)], (n.of(tree) for n in self.in_parts()))
        ends = np.array([[f.reduce(s, axis=None) for f in (np.fmin, np.fmax)] for s in samples])
        return float(np.fmin.reduce(ends[:, 0])), float(np.fmax.reduce(ends[:, 1]))

    def spline_means(self, periodic: Sequence[bool]) -> Array:
        """Return the first tree's means over the cells, weighted by quadratic B-splines.

        A plain mean forgets where in the cell a jump lies, which is an error of second order that
        no stencil mends. These keep the mass, the centre and the spread of whatever lies between
        the points, but for a known variance of h²/4 along each axis. Walls reflect.
        """
        tree, dimensions = self.trees[0], len(self.shape)
        samples = self.plain_samples(tree)
        means = samples.reshape(*[min(len(samples), 2)] * dimensions, *self.shape)
        for axis, wraps in enumerate(periodic):
            lower, upper = (np.moveaxis(means[node], -1 - axis, 0) for node in (0, -1))
            mean, odd = (lower + upper) / 2, (upper - lower) * (GAUSS / 8)
            up, down = mean / 6 + odd, mean / 6 - odd  # what each cell gives to its neighbours
            gains = np.roll(up, 1, 0) - down, np.roll(down, -1, 0) - up
            if not wraps:
                gains[0][0] = gains[1][-1] = 0
            # In this form level ground keeps its value to the last bit.
            means = np.moveaxis(mean + (gains[0] + gains[1]), 0, -1 - axis)
        batches = [self._spline_gains(nodes, samples) for nodes in self.in_parts(for_moments=True)]
        if batches:
            index, gains_at = np.unravel_index(self._screened[0], self.shape), np.hstack(batches)
            for gain, steps in zip(gains_at, np.ndindex(*[3] * dimensions), strict=True):
                moved = zip(index, steps[::-1], self.shape, periodic[::-1], strict=True)
                to = [(i + s - 1) % n if p else (i + s - 1).clip(0, n - 1) for i, s, n, p in moved]
                np.add.at(means, tuple(to), gain)
        return means

    def _spline_gains(self, nodes: Nodes, samples: Array) -> Array:
        """Return what divided cells give to the 3^d cells around them, beyond what Gauss's nodes
        gave.
        """
        index, centres = np.unravel_index(nodes.boxes, self.shape), self.centres_of(nodes.boxes)

        def spread(amounts: Array, places: Sequence[Array]) -> list[Array]:
            shares = [amounts]
            for place in places:  # in half widths from the centre
                down, up = (1 - place) ** 2 / 8, (1 + place) ** 2 / 8
                shares = [share * part for share in shares for part in (down, 1 - down - up, up)]
            return shares

        places = [
            (along - middles[nodes.owners]) / half
            for along, middles, half in zip(nodes.points, centres, self.halves, strict=True)
        ]
        exact = spread(nodes.weights * nodes.of(self.trees[0]), places)
        signs = gauss_signs(self.halves)[:, :, None]
        plain = spread(np.moveaxis(samples, 0, -1)[index].T / len(signs[0]), list(GAUSS * signs))
        return np.array([nodes.total(a) - b.sum(axis=0) for a, b in zip(exact, plain, strict=True)])


class Means:
    """A field's means over a whole grid, and the least and greatest of its samples.

    Each is worked out when it is first read.
    """

    def __init__(
        self, values: Callable[[], Array], extremes: Callable[[], tuple[float, float]]
    ) -> None:
        self._values, self._extremes = functools.cache(values), functools.cache(extremes)

    @classmethod
    def given(cls, values: Array) -> "Means":
        return cls(lambda: values, lambda: (values.min(), values.max()))

    @property
    def values(self) -> Array:
        return self._values()

    @property
    def least(self) -> float:
        return self._extremes()[0]

    @property
    def greatest(self) -> float:
        return self._extremes()[1]
