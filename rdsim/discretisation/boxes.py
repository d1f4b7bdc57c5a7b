"""Divide boxes until formulas are simple within each part, however small their features.

Interval bounds tell which boxes a jump crosses, and in which a peak or a short wave may lie between
sample points. Those boxes are divided until the jump is nearly flat in each part that it crosses,
and that part is then shared between the jump's two sides. What becomes of a box depends on that box
alone, and so not on how a grid is divided among processes.
"""

import abc
import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from rdsim.model.expressions.derivatives import derivative
from rdsim.model.expressions.intervals import Interval, bounds
from rdsim.model.expressions.numeric import compute
from rdsim.model.expressions.switches import Switch, switches
from rdsim.model.scenario.model import DataFile
from rdsim_kernels.trees import Tree, is_leaf, leaves, number, subtrees

Array = NDArray[np.float64]
Indices = NDArray[np.int64]
Function = TypeVar("Function", bound=Callable[..., Any])
Values = Mapping[Tree, Any]  # for each leaf a number, an array with an entry for each box, or a Map

GAUSS = 1 / math.sqrt(3)  # the nodes of the two-point rule, in half widths from the centre
COARSELY = 64  # parts across a box, where Gauss's nodes give an edge's share of it to about 1e-3

_MOST_CACHED = 4096  # results of one function of trees
_DIVISIONS = (1, 16, 4, 2)  # along each axis in one round, by the number of axes
_MOST_PARTS = 8192  # of one box in one round
_MOST_AT_ONCE = 2**18  # parts of all boxes in one round, which bounds the memory
_FEW_BOXES = 2**13  # in a grid; a larger one is first looked at in blocks
_BLOCK = 8  # boxes along each side of such a block
_TOUCH = 1e-9  # of a part: a jump so near its edge lies on it
_LEAST_RISE = 1e-4  # of a plane along one axis, over its whole rise
_FLAT = 6e-3  # a jump's bend within a part, over the part's width
_MOST_PHASE = math.pi / 2  # of a wave across a part; Gauss's rule is then within 1e-3
_BENT_BOX = 0.1  # of a formula's range: a box whose mean is further from its centre's value
_BENT_PART = 0.004  # likewise for a part of a box
_STEEP_PER_BENT = 8  # what varies by this many times the bend allowed is divided too
_LEAST_PEAK = 0.01  # of a formula's range: a lower peak is not looked for
_GENTLE = 0.2  # of a formula's range: a plane that rises less across a box hides nothing
_SHRUNK = 0.6  # bounds that shrink so much with a division were only too wide, and hid nothing
_HIDDEN = 4  # bounds this many times wider than the samples' spread may hide a peak


def cached_by_tree(function: Function) -> Function:
    """Cache a function of trees, but for those that would keep a user's array alive."""
    found: dict[Any, Any] = {}

    def holds_array(part: Any) -> bool:
        if isinstance(part, tuple):
            return any(map(holds_array, part))
        return isinstance(part, DataFile) and part.array is not None

    @functools.wraps(function)
    def cached(*arguments: Any) -> Any:
        if (result := found.get(arguments, found)) is found:
            result = function(*arguments)
            if len(found) >= _MOST_CACHED:
                found.clear()
            if not holds_array(arguments):
                found[arguments] = result
        return result

    return cast(Function, cached)


class Map(abc.ABC):
    """Data that have a value at every point of the domain. Coordinates come x first."""

    @abc.abstractmethod
    def at(self, points: Sequence[Array]) -> Array: ...

    @abc.abstractmethod
    def over(self, ranges: Sequence[Interval]) -> Interval: ...

    def range(self, domain: Sequence[Interval]) -> Interval:
        return self.over(domain)


def at_points(values: Values, points: Sequence[Any]) -> dict[Tree, Any]:
    """Return the value of each leaf, the coordinates included, at some points."""
    found = {leaf: v.at(points) if isinstance(v, Map) else v for leaf, v in values.items()}
    return found | {("coordinate", axis): along for axis, along in enumerate(points)}


def over_ranges(values: Values, ranges: Sequence[Interval]) -> dict[Tree, Any]:
    """Return bounds on each leaf, the coordinates included, over some boxes."""
    found = {leaf: v.over(ranges) if isinstance(v, Map) else v for leaf, v in values.items()}
    return found | {("coordinate", axis): along for axis, along in enumerate(ranges)}


def picked(values: Values, index: Any, shape: tuple[int, ...] | None = None) -> dict[Tree, Any]:
    """Return the values for some of the boxes, which form an array of this shape."""
    return {
        leaf: (np.broadcast_to(v, shape) if shape else v)[index] if np.ndim(v) else v
        for leaf, v in values.items()
    }


def is_polygons(leaf: Tree) -> bool:
    return leaf[0] == "file" and leaf[1].kind == "polygons"


def is_formula(tree: Tree) -> bool:
    """Say whether its value follows from the place and the time, without a raster or the state."""
    known = ("coordinate", "parameter", "equilibrium", "time")
    return all(leaf[0] in known or is_polygons(leaf) for leaf in leaves(tree))


@cached_by_tree
def shapes_in(tree: Tree) -> tuple[Tree, ...]:
    """Return the largest parts of a tree that are formulas of the place, or that jump with it."""
    if not any(leaf[0] == "coordinate" or is_polygons(leaf) for leaf in leaves(tree)):
        return ()
    if is_formula(tree):
        return (tree,)
    own = ("lt", *tree[1:]) if tree[0] in ("min", "max") else tree  # a kink is found like a jump
    found = (own,) * any(switch.node == own for switch in switches(own, "coordinate"))
    return tuple(dict.fromkeys(found + sum(map(shapes_in, tree[1:]), ())))


class _Features(NamedTuple):
    """What may hide within a box."""

    jumps: tuple[tuple[Switch, ...], ...]  # x < 1 and x >= 1 are one jump; inner ones come first
    peaks: tuple[Tree, ...]
    phases: tuple[Tree, ...]  # of waves
    polygons: tuple[Tree, ...]
    is_stepped: bool  # whether the formulas are constant between their jumps


@cached_by_tree
def _features(shapes: tuple[Tree, ...]) -> _Features:
    jumps: dict[frozenset[Tree], list[Switch]] = {}
    for switch in dict.fromkeys(s for shape in shapes for s in switches(shape, "coordinate")):
        jumps.setdefault(frozenset(switch[1:]), []).append(switch)
    nodes = list(dict.fromkeys(node for shape in shapes for node in subtrees(shape)))
    phases = [node[1] for node in nodes if node[0] in ("sin", "cos") and shapes_in(node[1])]
    return _Features(
        tuple(map(tuple, jumps.values())),
        tuple(dict.fromkeys(peak for shape in shapes for peak in _peaks_in(shape))),
        tuple(phase for phase in phases if not switches(phase, "coordinate")),
        tuple(filter(is_polygons, nodes)),
        all(map(is_stepped, shapes)),
    )


def _peaks_in(tree: Tree) -> list[Tree]:
    """Return the parts of a formula that may be narrow peaks or ramps, outside its switches.

    Sums and products of waves and polynomials vary all over, or nowhere. Each part is judged by
    its own range, since a bound on a product can be far too wide.
    """
    if is_stepped(tree) or is_leaf(tree):
        return []
    is_plain = (
        tree[0] in ("add", "sub", "mul", "neg", "sin", "cos", "where")
        or (tree[0] == "pow" and tree[2] in map(number, (2, 3, 4)))
        or (tree[0] == "div" and is_stepped(tree[2]))
    )
    inner = [peak for operand in tree[1:] for peak in _peaks_in(operand)]
    return inner + [tree] * (not is_plain and is_formula(tree))


@cached_by_tree
def is_stepped(tree: Tree) -> bool:
    """Say whether it is constant in space between its jumps."""
    if is_leaf(tree):
        return tree[0] != "coordinate"
    return tree[0] in ("lt", "le", "heaviside") or all(map(is_stepped, tree[1:]))


def bandwidth(tree: Tree, values: Values, size: tuple[float, ...]) -> Array:
    """Return the greatest wavenumber along each axis in sums and products of waves and polynomials.

    It is infinite for any other formula of the place.
    """
    whole = over_ranges(values, [Interval(0.0, length) for length in size])

    def of(node: Tree) -> Array:
        if is_leaf(node):
            return np.zeros(len(size))
        parts = [of(operand) for operand in node[1:]]
        if node[0] in ("add", "sub", "neg"):
            return np.maximum(parts[0], parts[-1])
        if node[0] == "mul" or (node[0] == "div" and not shapes_in(node[2])):
            return parts[0] + parts[1]
        if node[0] == "pow" and node[2] in map(number, (2, 3, 4)):
            return parts[0] * float(node[2][1])
        if node[0] in ("sin", "cos") and not parts[0].any():
            slopes = (derivative(node[1], ("coordinate", axis)) for axis in range(len(size)))
            return np.array([np.abs(bounds(slope, whole)).max() for slope in slopes])
        return np.full(len(size), math.inf if shapes_in(node) else 0.0)

    return of(tree)


class Parts(NamedTuple):
    """Small boxes, each with its ``weight`` in the box that owns it. Arrays end in [part].

    A part may be cut by a flat jump, with a ``share`` of it on the smaller side. ``sides`` has
    2 j + 1 if that side is above the jump j, 2 j if it is below, and -1 for a whole part.
    """

    owners: Indices
    weights: Array
    centres: Array  # [axis, part]
    halves: Array  # [axis, part]
    sides: Indices
    shares: Array
    normals: Array  # [axis, part], into the smaller side, in the part's own units

    def uncut(self, overlaid: bool) -> tuple[Indices, Array, Array, Array, Indices]:
        """Return the first five arrays, with each side of a jump as a box about its centroid.

        With ``overlaid``, the larger side's value lies all over a part, and the smaller side's is
        laid on it by a positive and a negative weight. That keeps the higher moments exact.
        """
        is_cut = self.sides >= 0
        cut = np.flatnonzero(is_cut)
        share, normals, sides = self.shares[cut], self.normals[:, cut], self.sides[cut]
        larger = np.where(is_cut, self.sides ^ 1, -1)
        rest = np.ones(len(larger)) if overlaid else 1 - self.shares
        groups = [(np.arange(len(rest)), rest, -self.normals, larger), (cut, share, normals, sides)]
        groups += [(cut, -share, normals, sides ^ 1)] * overlaid
        index, shares, normals, sides = map(np.hstack, zip(*groups, strict=True))
        halves = self.halves[:, index]
        shifts = halves * normals * (1 - np.abs(shares))
        box = self.centres[:, index] + shifts, halves - np.abs(shifts)
        return self.owners[index], self.weights[index] * shares, *box, sides


class TooManyParts(Exception):
    """The boxes must be divided in smaller batches."""


@dataclass(frozen=True)
class Search:
    """A search for the features of some formulas in a domain of this size.

    A part is no narrower than its box over ``finest``. If a search for some of the shapes is given
    as the ``leader``, the others are followed only down to ``COARSELY`` parts across a box.
    """

    shapes: tuple[Tree, ...]
    values: Values
    size: tuple[float, ...]
    finest: int
    leader: "Search | None" = None

    @functools.cached_property
    def features(self) -> _Features:
        return _features(self.shapes)

    @functools.cached_property
    def ranges(self) -> dict[Tree, float]:
        """The range over the domain of each formula that may have a narrow peak."""
        if not self.features.peaks:
            return {}
        whole = over_ranges(self.values, [Interval(0.0, length) for length in self.size])
        found = {peak: bounds(peak, whole) for peak in self.features.peaks}
        return {
            peak: float(np.max(high) - np.min(low))
            for peak, (low, high) in found.items()
            if -math.inf < np.min(low) < np.max(high) < math.inf
        }

    def forced(self, sides: Indices, values: Values) -> dict[Tree, Any]:
        """Return each switch's value at some points, held to the side of their parts."""
        known: dict[Tree, Any] = {}
        for index, same in enumerate(self.features.jumps):
            for switch in same:
                is_on = (sides % 2 == 1) == (switch.above == same[0].above)
                free = compute(switch.node, values, known)
                known[switch.node] = np.where(sides // 2 == index, is_on, free)
        return known

    @np.errstate(all="ignore")
    def screen(self, centres: Sequence[Array], halves: Sequence[float]) -> tuple[Indices, bool]:
        """Return which boxes of a grid need dividing, and whether a jump crosses any."""
        shape = np.broadcast_shapes(*(along.shape for along in centres))
        index = self._near_features(centres, halves, shape) if self.shapes else np.empty(0, int)
        if index is not None and not len(index):
            return index, False
        if index is not None:
            places = np.unravel_index(index, shape)
            centres = [np.broadcast_to(along, shape)[places] for along in centres]
        boxes = _Boxes(self, centres, halves, self.values)
        is_crossed = (boxes.crossings > 0) | boxes.has_polygon_edge
        found = is_crossed | boxes.has_short_wave | boxes.has_peak(_BENT_BOX, {})
        if index is None:
            return np.flatnonzero(np.broadcast_to(found, shape)), bool(is_crossed.any())
        return index[np.broadcast_to(found, index.shape)], bool(is_crossed.any())

    def _near_features(
        self, centres: Sequence[Array], halves: Sequence[float], shape: tuple[int, ...]
    ) -> Indices | None:
        """Return the boxes in those blocks that may hold a feature, or None to look at them all."""
        if math.prod(shape) < _FEW_BOXES or any(np.ndim(value) for value in self.values.values()):
            return None
        middles, reaches, blocks = [], [], []
        for axis, (along, half) in enumerate(zip(centres, halves, strict=True)):
            starts = np.arange(0, along.size, _BLOCK)
            low, high = (f.reduceat(along, starts, -1 - axis) for f in (np.minimum, np.maximum))
            middles.append((low + high) / 2)
            reaches.append((high - low) / 2 * (1 + _TOUCH) + half)
            blocks.append(len(starts))
        found = np.broadcast_to(_Boxes(self, middles, reaches, self.values).may_vary, blocks[::-1])
        if found.mean() > 1 / 2:
            return None
        for axis in range(len(shape)):
            found = found.repeat(_BLOCK, axis)
        return np.flatnonzero(found[tuple(map(slice, shape))])

    @np.errstate(all="ignore")
    def divide(self, centres: Array, halves: Sequence[float], values: Values) -> Parts:
        """Divide the boxes about these centres, which are indexed [axis, box]."""
        count, axes = centres.shape[1], int(np.count_nonzero(halves))
        owners, divisions, found = np.arange(count), _DIVISIONS[axes], list[Parts]()
        widths = {
            peak: _Boxes(self, list(centres), halves, values).width(peak) * np.ones(count)
            for peak in self.ranges
        }
        for depth in itertools.count(1):
            halves, fineness = [half / divisions for half in halves], divisions**depth
            offsets = _part_centres(tuple(halves), divisions)
            each = offsets.shape[1]
            if len(owners) * each > _MOST_AT_ONCE and count > 1:
                raise TooManyParts
            centres = (centres[:, :, None] + offsets[:, None]).reshape(len(centres), -1)
            owners = owners.repeat(each)
            boxes = _Boxes(self, list(centres), halves, picked(values, owners), 1 - _TOUCH)
            parents = {peak: width.repeat(each) for peak, width in widths.items()}
            again = boxes.is_intricate(parents, fineness) & (axes > 0) & (fineness < self.finest)
            if self.leader and fineness >= COARSELY and again.any():
                own = _Boxes(self.leader, list(centres), halves, picked(values, owners), 1 - _TOUCH)
                again = again & own.is_intricate(parents, fineness)
            again = again & (np.bincount(owners, again, count) * each <= _MOST_PARTS)[owners]
            found.append(boxes.parts(np.flatnonzero(~again), owners, 1 / fineness**axes))
            if not again.any():
                break
            centres, owners = centres[:, again], owners[again]
            widths = {peak: boxes.width(peak)[again] for peak in widths}
        return Parts(*(np.concatenate(arrays, axis=-1) for arrays in zip(*found, strict=True)))


@functools.lru_cache(maxsize=256)
def _part_centres(halves: tuple[float, ...], divisions: int) -> Array:
    """Return the centres of so many parts along each axis, with these half widths: [axis, part]."""
    along = (h * np.arange(1 - divisions, divisions, 2) if h else (0.0,) for h in halves)
    return np.array(list(itertools.product(*along))).T


def gauss_signs(halves: Sequence[float]) -> Array:
    """Return on which side of a box's centre each of Gauss's nodes lies: [axis, node]."""
    return _part_centres(tuple(float(half > 0) for half in halves), 2)


def gauss_points(centres: Sequence[Array], halves: Sequence[float]) -> list[Array]:
    """Return each coordinate of Gauss's nodes in some boxes, indexed [node, box...]."""
    signs = gauss_signs(halves).reshape(len(halves), -1, *[1] * centres[0].ndim)
    return [c + s * (GAUSS * h) for c, s, h in zip(centres, signs, halves, strict=True)]


class _Boxes:
    """The bounds and samples of a search's formulas in boxes of one size."""

    def __init__(
        self,
        search: Search,
        centres: Sequence[Array],
        halves: Sequence[Any],
        values: Values,
        reach: float = 1.0,
    ) -> None:
        self._search, self._features = search, search.features
        self._centres, self._halves, self._values = centres, halves, values
        ranges = [
            Interval(c - reach * h, c + reach * h) for c, h in zip(centres, halves, strict=True)
        ]
        self._over, self._known = over_ranges(values, ranges), dict[Tree, Interval]()

    def width(self, tree: Tree) -> Any:
        low, high = bounds(tree, self._over, self._known)
        return high - low

    @functools.cached_property
    def _at_centres(self) -> Values:
        return at_points(self._values, self._centres)

    @functools.cached_property
    def _at_nodes(self) -> Values:
        return at_points(self._values, gauss_points(self._centres, self._halves))

    @functools.cached_property
    def _varies(self) -> Any:
        """False where a jump or a wave has no effect, as on a branch that is not taken."""
        return functools.reduce(np.logical_or, (self.width(s) != 0 for s in self._search.shapes))

    @functools.cached_property
    def _crossed(self) -> list[Any]:
        """For each jump, the boxes in which it is the innermost one that crosses."""
        jumps, found = self._features.jumps, []
        for same in jumps:
            crossed = (self.width(same[0].node) != 0) & self._varies
            for inner in _inner_switches(same[0].margin):
                crossed = crossed & (self.width(inner) == 0)
            found.append(crossed)
        return found

    @functools.cached_property
    def crossings(self) -> Any:
        return sum(self._crossed, np.zeros((), int))

    @property
    def may_vary(self) -> Any:
        """False only where no box within these has a feature."""
        features = self._features
        found = [self.width(same[0].node) != 0 for same in features.jumps]
        found += [self.width(peak) > _LEAST_PEAK * r for peak, r in self._search.ranges.items()]
        return functools.reduce(np.logical_or, found, self.has_short_wave | self.has_polygon_edge)

    @property
    def has_short_wave(self) -> Any:
        found = [self.width(phase) > _MOST_PHASE for phase in self._features.phases]
        return functools.reduce(np.logical_or, found) & self._varies if found else False

    @property
    def has_polygon_edge(self) -> Any:
        found = [self.width(leaf) > 0 for leaf in self._features.polygons]
        return functools.reduce(np.logical_or, found) & self._varies if found else False

    def has_peak(self, bent: float, parents_widths: Mapping[Tree, Array]) -> Any:
        """Say whether a formula bends too much for Gauss's rule, or may peak between its nodes."""
        found: Any = False
        for peak, scale in self._search.ranges.items():
            samples, width = compute(peak, self._at_nodes), self.width(peak)
            bend = np.abs(samples.mean(axis=0) - compute(peak, self._at_centres))
            spread = np.ptp(samples, axis=0)
            least = np.maximum(_HIDDEN * spread, _SHRUNK * parents_widths.get(peak, 0.0))
            unexplained = np.abs(width - np.where(width < _GENTLE * scale, spread / GAUSS, 0))
            found = found | (width > np.maximum(least, _LEAST_PEAK * scale))
            found = found | (bend > bent * scale) | (unexplained > _STEEP_PER_BENT * bent * scale)
        return found

    def is_intricate(self, parents_widths: Mapping[Tree, Array], fineness: int) -> Any:
        """Say whether a part needs dividing again."""
        is_bent = (self.crossings > 1) | self._is_steep_beside_jump()
        for same, crossed in zip(self._features.jumps, self._crossed, strict=True):
            if crossed.any():
                low, high = bounds(same[0].margin, self._over, self._known)
                bend = np.abs(compute(same[0].margin, self._at_centres) - (low + high) / 2)
                is_bent = is_bent | (crossed & ~(bend <= _FLAT * (high - low)))
        found = np.where(self.crossings > 0, is_bent, self.has_peak(_BENT_PART, parents_widths))
        found = found | self.has_short_wave
        if fineness < COARSELY:
            found = found | self.has_polygon_edge
        return np.broadcast_to(found, self._centres[0].shape)

    def _is_steep_beside_jump(self) -> Any:
        found: Any = False
        for side in (0, 1) if self._search.ranges and self.crossings.any() else ():
            held = {}
            for same, crossed in zip(self._features.jumps, self._crossed, strict=True):
                for switch in same:
                    is_on = side == (switch.above == same[0].above)
                    ends = bounds(switch.node, self._over, self._known)
                    held[switch.node] = Interval(*(np.where(crossed, is_on, end) for end in ends))
            for peak, scale in self._search.ranges.items():
                low, high = bounds(peak, self._over, held)
                found = found | (high - low > _STEEP_PER_BENT * _BENT_PART * scale)
        return found

    def parts(self, final: Indices, owners: Indices, weight: float) -> Parts:
        """Return some of the boxes, each cut by the jump that crosses it alone."""
        centres = np.array(self._centres)[:, final]
        sides, shares, normals = np.full(len(final), -1), np.zeros(len(final)), 0 * centres
        for index, crossed in enumerate(self._crossed):
            which = np.flatnonzero((crossed & (self.crossings == 1))[final])
            if len(which):
                share, normal = self._share_above(
                    self._features.jumps[index][0].margin, final[which]
                )
                is_above, is_cut = share < 1 / 2, np.isfinite(share)
                sides[which] = np.where(is_cut, 2 * index + is_above, -1)
                shares[which] = np.where(is_cut, np.minimum(share, 1 - share), 0.0)
                normals[:, which] = np.where(is_above, normal, -normal)
        halves = np.array(self._halves)[:, None].repeat(len(final), axis=1)
        return Parts(
            owners[final], np.full(len(final), weight), centres, halves, sides, shares, normals
        )

    def _share_above(self, margin: Tree, which: Indices) -> tuple[Array, Array]:
        """Return the share of some boxes in which the plane through the margin's values at the
        nodes is above zero, and that plane's normal in a box's own units.

        With w the plane's rise along each of d axes, that is Σ ± max(0, corner)^d / (d! Π w).
        """
        points = gauss_points([along[which] for along in self._centres], self._halves)
        values = compute(margin, at_points(picked(self._values, which), points))
        signs = gauss_signs(self._halves)[:, :, None]
        slopes = (signs * values).mean(axis=1) * (2 / GAUSS)
        length = np.sqrt((slopes**2).sum(axis=0))
        axes = np.flatnonzero(self._halves)
        signs, rises = signs[axes], np.abs(slopes[axes])
        whole = rises.sum(axis=0)
        rises = np.maximum(rises / whole, _LEAST_RISE)
        level = (values.mean(axis=0) / whole).clip(-1, 1)
        corners = level + (signs * rises[:, None]).sum(axis=0) / 2
        volume = (signs.prod(axis=0) * corners.clip(min=0) ** len(axes)).sum(axis=0)
        share = volume / (math.factorial(len(axes)) * rises.prod(axis=0))
        share = np.where(level >= rises.sum(axis=0) / 2, 1.0, share.clip(0, 1))
        return share, np.where(length > 0, slopes / length, 0.0)


@cached_by_tree
def _inner_switches(margin: Tree) -> list[Tree]:
    inner = [switch.node for switch in switches(margin, "coordinate")]
    return inner + list(filter(is_polygons, leaves(margin)))
