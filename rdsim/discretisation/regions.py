"""The part of each cell and face that a region takes up, such as the habitat.

Whatever a barrier cuts apart stays apart on any grid. A cell that holds ground on both sides of a
barrier belongs to one side, and a face is open only if a path within the region leads through it
from one cell's own ground to the other's.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.discretisation.averages import Nodes, Pieces, Quadrature, Raster
from rdsim.discretisation.boxes import Values, at_points, over_ranges
from rdsim.model.expressions.intervals import Interval, bounds
from rdsim.model.expressions.numeric import compute
from rdsim.model.grid import Grid
from rdsim_kernels.trees import COMPARISONS, Tree, number

Array = NDArray[np.float64]
Indices = NDArray[np.int64]
Flags = NDArray[np.bool_]

_SLIVER = 1e-4  # a cell with less than this part in the region is left out
_ALL_BUT = 1e-6  # of a cell: a corner's smallest part may fall short of the whole by so much
_PARTS = 64  # of a cell, in which a shape is bounded
_PIECES = 16  # into which a line is divided in each round of the search for the shore
_ROUNDS = 5  # which place the shore to a millionth of the line
_MOST_PIECES = 16  # of one line, in doubt at once


def conditions_of(tree: Tree) -> list[Tree]:
    """Return trees of 0 or 1 that all hold where this one is above zero."""
    if tree[0] == "where" and tree[3] == number(0):
        test = tree[1] if _is_condition(tree[1]) else ("abs", tree[1])
        return conditions_of(test) + conditions_of(tree[2])
    if tree[0] == "min" or (tree[0] == "mul" and any(map(_is_condition, tree[1:]))):
        return conditions_of(tree[1]) + conditions_of(tree[2])
    return [tree if tree[0] in COMPARISONS else ("lt", number(0), tree)]


def _is_condition(tree: Tree) -> bool:
    return tree[0] in COMPARISONS or (tree[0] == "mul" and all(map(_is_condition, tree[1:])))


def beside(values: NDArray[Any], axis: int, step: int) -> NDArray[Any]:
    """Return the value in the cell so many steps along. It wraps round, at a wall too."""
    return np.roll(values, -step, -1 - axis)


def _snapped(parts: NDArray[Any]) -> Array:
    return np.where(parts > 1 - _ALL_BUT, 1.0, parts)


class Shape:
    """Where a tree of 0 or 1 holds. Points and vectors are indexed [axis, ...]."""

    def __init__(self, tree: Tree, values: Values, grid: Grid) -> None:
        self.tree, self.values, self.grid = tree, values, grid

    def contains(self, points: Array) -> Flags:
        values = at_points(self.values, list(self._wrapped(points)))
        return np.broadcast_to(compute(self.tree, values) > 0, points.shape[1:])

    def way_out(self, starts: Array, vectors: Array, rough: bool = False) -> Array:
        """Return the part of each vector at which it first leaves, however thin the barrier.

        It is NaN if the vector stays inside, or starts outside. If ``rough``, any point outside
        will do.
        """
        count = starts.shape[1]
        first, lines = np.full(count, np.inf), np.flatnonzero(self.contains(starts))
        low, length = np.zeros(len(lines)), 1.0
        for remaining in reversed(range(_ROUNDS)):
            if not len(lines):
                break
            length /= _PIECES
            parts = low[:, None] + length * np.arange(_PIECES + 1)
            points = starts[:, lines, None] + parts * vectors[:, lines, None]
            np.minimum.at(first, lines, np.where(self.contains(points), np.inf, parts).min(axis=1))
            if not remaining:
                break
            points = self._wrapped(points)
            ends = (f(points[..., :-1], points[..., 1:]) for f in (np.minimum, np.maximum))
            least = bounds(self.tree, over_ranges(self.values, list(map(Interval, *ends)))).low
            before = np.where(rough & (first < np.inf), 0, first)[lines, None]
            doubtful = (least == 0) & (parts[:, :-1] < before)
            is_few = np.bincount(lines, doubtful.sum(axis=1), count) <= _MOST_PIECES
            doubtful &= is_few[lines, None]
            lines, low = lines[doubtful.nonzero()[0]], parts[:, :-1][doubtful]
        return np.where(first < np.inf, first - length / 2, np.nan)

    def fills(self, centres: Array) -> Flags:
        """Return which cells surely lie inside. Bounds on small parts of them are the tighter."""
        count, spacing = round(_PARTS ** (1 / len(centres))), np.array(self.grid.spacing)[:, None]
        corners = np.indices([count] * len(centres)).reshape(len(centres), -1) / count - 0.5
        lows = centres[:, :, None] + (spacing * corners)[:, None]
        ranges = list(map(Interval, lows, lows + spacing[:, :, None] / count))
        least = bounds(self.tree, over_ranges(self.values, ranges)).low
        return np.asarray(np.broadcast_to(least > 0, lows.shape[1:]).all(axis=1))

    def is_clear(self, starts: Array, ends: Array) -> Flags:
        return np.isnan(self.way_out(starts, ends - starts, rough=True))

    def _wrapped(self, points: Array) -> Array:
        if not any(self.grid.periodic):
            return points
        sides = zip(points, self.grid.size, self.grid.periodic, strict=True)
        return np.array([along % size if wraps else along for along, size, wraps in sides])


class FormulaRegion:
    """A shape given by formulas or polygons, in the cells with these indices along each axis.

    A cell's own ground is what can be seen from its anchor: its centre, or another point inside.
    """

    def __init__(self, shape: Shape, indices: Sequence[Indices]) -> None:
        self._shape, self._grid, self._indices = shape, shape.grid, indices
        self._centres = [self._grid.centres(axis)[i] for axis, i in enumerate(indices)]
        self._halves = [h / 2 for h in self._grid.spacing]
        rule = self._rule(self._centres, self._halves)
        volumes = rule.plain_means(shape.tree)
        self._moved, self._moved_anchors = np.empty(0, int), np.empty((len(indices), 0))
        self._centres_of = rule.centres_of
        found = [(self._moved, self._moved_anchors)]
        self.is_cut = np.zeros(volumes.shape, bool)  # a barrier may be too thin to take up room
        for nodes in rule.in_parts():
            inside = nodes.of(shape.tree)
            volumes.flat[nodes.boxes] = nodes.mean(inside)
            self.is_cut.flat[nodes.boxes] = True
            found.append(self._anchors_off_centre(nodes, inside))
        self._moved, self._moved_anchors = (np.hstack(part) for part in zip(*found, strict=True))
        self.volumes: Array = np.where(volumes < _SLIVER, 0.0, _snapped(volumes))

    def _rule(self, centres: Sequence[Array], halves: Sequence[float]) -> Quadrature:
        tree, values = self._shape.tree, self._shape.values
        return Quadrature([tree], centres, halves, values, self._grid.size, roughly=True)

    def _anchors_off_centre(self, nodes: Nodes, inside: Array) -> tuple[Indices, Array]:
        """For cells whose centre is outside, return the inner node nearest to the centroid."""
        is_lost = ~self._shape.contains(self._centres_of(nodes.boxes))
        centroids = np.array([nodes.mean(along, inside) for along in nodes.points])
        wanted = is_lost[nodes.owners] & (inside > 0)
        owners, points = nodes.owners[wanted], np.array(nodes.points)[:, wanted]
        is_inside = self._shape.contains(points)  # a node of a thin part may lie just beyond it
        owners, points = owners[is_inside], points[:, is_inside]
        order = np.lexsort((((points - centroids[:, owners]) ** 2).sum(axis=0), owners))
        nearest = order[np.diff(owners[order], prepend=-1) > 0]
        return nodes.boxes[owners[nearest]], points[:, nearest]

    def _anchors(self, cells: Indices) -> Array:
        anchors, is_moved = self._centres_of(cells), np.isin(cells, self._moved)
        anchors[:, is_moved] = self._moved_anchors[:, np.searchsorted(self._moved, cells[is_moved])]
        return anchors

    def holds(self, nodes: Nodes) -> Any:
        """Return whether each node of some cells is on its cell's own side of every barrier."""
        if nodes.are_pixels:
            return True
        owners = nodes.owners[0]  # the nodes of one part, indexed [node, part], go together
        is_cut = self.is_cut.flat[nodes.boxes][owners]
        found, anchors = np.ones(len(owners), bool), self._anchors(nodes.boxes)[:, owners[is_cut]]
        points = np.mean(nodes.points, axis=1)[:, is_cut]
        found[is_cut] = self._shape.is_clear(anchors, points)
        return found

    def apertures(self, axis: int) -> tuple[Array, Array]:
        """Return the open part of each cell's lower and upper face."""
        grid, count, own = self._grid, self._grid.cells[axis], self._indices[axis].ravel()
        faces, place = np.unique(np.concatenate([[0, count], own, own + 1]), return_inverse=True)
        centres, halves = list(self._centres), list(self._halves)
        # A region that ends exactly at a wall touches it.
        positions = np.clip(faces, 1e-9, count - 1e-9) * grid.spacing[axis]
        centres[axis], halves[axis] = grid.along(axis, positions), 0.0
        parts = np.moveaxis(_snapped(self._rule(centres, halves).means()[0]), -1 - axis, 0)
        if grid.periodic[axis]:
            parts[[0, -1]] = parts[[0, -1]].min(axis=0)
        lower, upper = (np.moveaxis(parts[p], 0, -1 - axis) for p in np.split(place[2:], 2))
        is_open = ~self._is_fenced(axis, lower)
        return lower * is_open, upper * beside(is_open, axis, 1)

    def _is_fenced(self, axis: int, apertures: Array) -> Flags:
        """Return which lower faces lead nowhere, though a part of them is in the region."""
        here, before = self.volumes, beside(self.volumes, axis, -1)
        is_inner = (self._indices[axis] > 0) | self._grid.periodic[axis]
        is_near = (here > 0) & (before > 0) & (self.is_cut | beside(self.is_cut, axis, -1))
        cells = np.flatnonzero(is_near & (apertures > 0) & is_inner)
        others = beside(np.arange(here.size).reshape(here.shape), axis, -1).flat[cells]
        step = self._grid.spacing[axis] * np.eye(here.ndim)[axis][:, None]
        centres, starts = self._centres_of(cells), self._anchors(cells)
        ends = centres - step + self._anchors(others) - self._centres_of(others)
        blocked = np.flatnonzero(~self._shape.is_clear(starts, ends))
        fenced = np.zeros(here.shape, bool)
        halves = [half * (a != axis) for a, half in enumerate(self._halves)]
        # A way round a bend in the shore leads through some point of the face.
        faces = self._rule(list((centres - step / 2)[:, blocked]), halves)
        for nodes in faces.in_parts(np.arange(len(blocked))):
            owners, points = nodes.owners.ravel(), np.reshape(nodes.points, (here.ndim, -1))
            lines = blocked[nodes.boxes[owners]]
            both = np.hstack([starts[:, lines], ends[:, lines]])
            leads = self._shape.is_clear(both, np.tile(points, 2)).reshape(2, -1).all(axis=0)
            fenced.flat[cells[blocked[nodes.boxes]]] = np.bincount(owners, leads) == 0
        return fenced


class RasterRegion:
    """A shape given by rasters, on a whole grid whose cells hold several pixels.

    Pixels that share an edge are connected, as on the map's own grid. A cell's own ground is its
    largest connected patch, with any patch that is joined to it through a neighbouring cell.

    Attributes:
        volumes: The part of each cell that is in the region.
        is_severed: The cells that are cut off on the grid from what they can reach on the map.
    """

    def __init__(self, shape: Shape) -> None:
        self._grid = grid = shape.grid
        self._axes = range(len(grid.cells))
        centres = [grid.along(axis, grid.centres(axis)) for axis in self._axes]
        halves = [h / 2 for h in grid.spacing]
        rasters = [value for value in shape.values.values() if isinstance(value, Raster)]
        self._pieces = [Pieces(rasters, a, centres[a].ravel(), halves[a]) for a in self._axes]
        rule = Quadrature([shape.tree], centres, halves, shape.values, grid.size)
        labels, areas, cells = self._patches(rule, shape.tree)
        volumes = np.bincount(cells[1:], areas[1:], grid.count).reshape(grid.shape)
        self.volumes: Array = _snapped(volumes)
        is_own, self.is_severed = self._own_patches(labels, areas, cells)
        self._is_own = np.empty(labels.shape, bool)
        for start in range(0, len(labels), 256):  # an index is converted to 8 bytes a pixel
            self._is_own[start : start + 256] = is_own[labels[start : start + 256]]

    def _patches(self, rule: Quadrature, tree: Tree) -> tuple[NDArray[np.int32], Array, Indices]:
        """Label the patches within each cell from 1 up, and return each one's area and cell."""
        from scipy.ndimage import label

        labels = np.zeros([len(along.owners) for along in self._pieces[::-1]], np.int32)
        areas: list[NDArray[Any]] = [np.zeros(1)]
        cells, count = [np.zeros(1, int)], 0
        for nodes in rule.in_pixels():
            index = self._index_of(nodes)
            # A blank line between two cells keeps their patches apart.
            spaced = [i + p.owners[i] for i, p in zip(index, self._pieces[::-1], strict=True)]
            spaced = [i - i.min() for i in spaced]
            image = np.zeros([i.max() + 1 for i in spaced], bool)
            image[tuple(spaced)] = nodes.of(tree) > 0
            found, new = label(image)
            found = found[tuple(spaced)]
            areas.append(np.bincount(found.ravel(), nodes.weights.ravel(), new + 1)[1:])
            owners = np.zeros(new + 1, int)
            owners[found] = nodes.owners
            cells.append(nodes.boxes[owners[1:]])
            labels[tuple(slice(i.min(), i.max() + 1) for i in index)] = found + count * (found > 0)
            count += new
        return labels, np.concatenate(areas), np.concatenate(cells)

    def _own_patches(
        self, labels: NDArray[np.int32], areas: Array, cells: Indices
    ) -> tuple[Flags, Flags]:
        from scipy.sparse import csr_array
        from scipy.sparse.csgraph import connected_components

        def graph(links: NDArray[Any]) -> Any:
            return csr_array((np.ones(links.shape[1], bool), tuple(links)), (len(areas),) * 2)

        def largest(groups: Indices, sizes: Array) -> Indices:
            """Return for each entry the index of the largest in its group."""
            order = np.lexsort((-sizes, groups))
            return order[np.searchsorted(groups[order], groups)]

        main = np.concatenate([[0], 1 + largest(cells[1:], areas[1:])])
        is_own, is_severed = main == np.arange(len(main)), np.zeros(self._grid.shape, bool)
        if not is_own.all():
            links = np.hstack([self._links(labels, axis) for axis in self._axes])
            touching = graph(np.hstack([links, links[::-1]]))
            minor = np.flatnonzero(~is_own)
            is_own[minor] = (touching[minor] * touching[main[minor]]).sum(axis=1) > 0
            on_map = connected_components(touching, directed=False)[1]
            kept = graph(main[links[:, is_own[links].all(axis=0)]])
            on_grid = connected_components(kept, directed=False)[1][main]
            sizes = np.bincount(on_grid, areas * is_own)[on_grid] * is_own
            is_severed.flat[cells[is_own & (on_grid != on_grid[largest(on_map, sizes)])]] = True
        is_own[0] = False
        return is_own, is_severed

    def _links(self, labels: NDArray[np.int32], axis: int) -> NDArray[np.int32]:
        """Return the pairs of patches that touch across a face, indexed [2, pair]."""
        first, last = self._layers(labels, axis)
        pairs = np.array([first, beside(last, axis, -1)])
        if not self._grid.periodic[axis]:
            pairs = np.delete(pairs, 0, -1 - axis)
        pairs = pairs.reshape(2, -1)
        is_new = (np.diff(pairs, prepend=0) != 0).any(axis=0)
        return pairs[:, is_new & pairs.all(axis=0)]

    def _layers(self, values: NDArray[Any], axis: int) -> tuple[NDArray[Any], NDArray[Any]]:
        """Return the first and the last layer of pixels in each cell."""
        starts = self._pieces[axis].starts
        return values.take(starts[:-1], -1 - axis), values.take(starts[1:] - 1, -1 - axis)

    def _index_of(self, nodes: Nodes) -> tuple[Indices, ...]:
        pairs = zip(self._pieces, nodes.points, strict=True)
        return tuple(np.searchsorted(p.lows[1:], along, "right") for p, along in pairs)[::-1]

    def holds(self, nodes: Nodes) -> Any:
        """Return whether each node of some cells is on its cell's own side of every barrier."""
        return self._is_own[self._index_of(nodes)]

    def apertures(self, axis: int) -> tuple[Array, Array]:
        """Return the open part of each cell's lower and upper face."""
        first, last = self._layers(self._is_own, axis)
        index = self._grid.along(axis, np.arange(self._grid.cells[axis]))
        is_wall = (index == 0) & (not self._grid.periodic[axis])
        found = []
        for layer in (
            first & (is_wall | beside(last, axis, -1)),
            last & beside(is_wall | first, axis, 1),
        ):
            for other in set(self._axes) - {axis}:
                along = self._pieces[other]
                weights = self._grid.along(other, along.weights)
                layer = np.add.reduceat(layer * weights, along.starts[:-1], -1 - other)
            found.append(_snapped(layer))
        return found[0], found[1]


class Region:
    """The ground that meets several conditions, in some slabs of a grid.

    ``staircase`` has the cells that meet those conditions which hold in whole cells or not at all.
    """

    def __init__(
        self,
        staircase: Flags,
        formulas: FormulaRegion | None,
        rasters: RasterRegion | None,
        slabs: Indices,
        walls: Mapping[tuple[int, int], Flags],
    ) -> None:
        self._walls = walls
        self._formulas, self._rasters, self._slabs = formulas, rasters, slabs
        self._apertures: dict[int, tuple[Array, Array]] = {}
        # The lesser part is right where two shores coincide, and they cross at points only.
        parts = [formulas.volumes] if formulas else []
        parts += [rasters.volumes[slabs]] if rasters else []
        self.volumes: Array = functools.reduce(np.minimum, parts, staircase.astype(float))

    @property
    def is_cut(self) -> Flags:
        """The cells that are not wholly inside, be it only for a barrier without width."""
        return (self.volumes < 1) | (self._formulas.is_cut if self._formulas else False)

    @property
    def is_severed(self) -> Any:
        return self._rasters.is_severed[self._slabs] if self._rasters else False

    def holds(self, nodes: Nodes) -> Any:
        """Return whether each node of some cells is on its cell's own ground, if that has any."""
        if not (self._formulas or self._rasters):
            return True
        found = math.prod(part.holds(nodes) for part in (self._formulas, self._rasters) if part)
        return (self.volumes.flat[nodes.boxes] == 0)[nodes.owners] | (found > 0)

    def apertures(self, axis: int) -> tuple[Array, Array]:
        """Return the open part of each cell's lower and upper face."""
        if axis not in self._apertures:
            inside = self.volumes > 0
            ends = (inside & (self._walls[axis, s] | beside(inside, axis, s)) for s in (-1, 1))
            lower, upper = (is_open.astype(float) for is_open in ends)
            pairs = [self._formulas.apertures(axis)] if self._formulas else []
            if self._rasters:
                low, high = self._rasters.apertures(axis)
                pairs.append((low[self._slabs], high[self._slabs]))
            for low, high in pairs:
                lower, upper = np.minimum(lower, low), np.minimum(upper, high)
            self._apertures[axis] = lower, upper
        return self._apertures[axis]
