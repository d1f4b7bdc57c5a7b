"""The geometry of cells that a shore cuts: open faces, capacities, and the way to the shore.

A cell's balance is  capacity du/dt = Σ aperture D (u_neighbour - u)/h²,  with u at the cell's
centre even where that lies outside. This is of second order (Ng, Chen, Min and Gibou, 2009). A
sliver's capacity, its volume, would force tiny steps, so it borrows some from its neighbours.
Moving capacity by one cell along a shore costs no order, and conserves mass exactly.

In a cylinder or a sphere the same balance holds, with the areas and volumes of the shells.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.discretisation.sampling import Sampler, snapped
from rdsim.model.expressions.intervals import Interval, bounds
from rdsim.model.expressions.numeric import compute

Array = NDArray[np.float64]

STIFFEST_CUT = 1.5  # a cut cell's rate of exchange, over that of a whole one
REACH = 6  # cells over which one cell's geometry depends on others
_WIDE = 0.75  # an aperture. Where it is less, it is the shore itself that stands in the way
_NUDGE = 0.49  # of a cell
_PIECES = 16  # into which a line is divided in each round of the search for the shore
_ROUNDS = 5  # which place the shore to a millionth of the line
_MOST_PIECES = 16  # of one line, in doubt at once


@dataclass(frozen=True, eq=False)
class Faces:
    """For each axis, the conductances of every cell's lower and upper face, in units of D/h².

    At a wall they are those that a condition there would act through.
    """

    lower: Sequence[Array]
    upper: Sequence[Array]
    inverse_capacity: Array  # zero outside the habitat


def beside(values: NDArray[Any], axis: int, step: int) -> NDArray[Any]:
    """The value in the cell so many steps along. It wraps round, at a wall too."""
    return np.roll(values, -step, -1 - axis)


class Habitat:
    def __init__(self, sampler: Sampler) -> None:
        self.sampler, self.grid = sampler, sampler.grid
        self.axes = range(len(self.grid.cells))
        self.sides = [(axis, step) for axis in self.axes for step in (-1, 1)]
        assert sampler.scenario.domain is not None
        self._domain = sampler.scenario.domain
        self.is_radial = self._domain.radial_power > 0
        self.has_weights = self.is_radial or sampler.cuts_cells  # cells and faces differ in size

    def _shell_areas(self, low: float, high: float) -> Array:
        """The mean area of the shells between two offsets from each centre, given in cells."""
        centres, h = self.sampler.coordinates(0), self.grid.spacing[0]
        return np.asarray(self._domain.mean_area(centres + low * h, centres + high * h))

    def at_wall(self, axis: int, step: int) -> NDArray[np.bool_]:
        edge = self.sampler.indices(axis) == (self.grid.cells[axis] - 1) * (step > 0)
        return np.broadcast_to(edge & (not self.grid.periodic[axis]), self.sampler.shape)

    def exchange(self, conductances: dict[tuple[int, int], Array]) -> Array:
        """Σ conductance/h² over a cell's faces, over that of a whole cell."""
        spacing = self.grid.spacing
        whole = sum(2 / h**2 for h in spacing)
        return np.asarray(sum(c / spacing[a] ** 2 for (a, _), c in conductances.items()) / whole)

    @functools.cached_property
    def apertures(self) -> dict[tuple[int, int], Array]:
        """The open part of each face of each cell, by axis and direction."""
        sampler, inside, found = self.sampler, self.sampler.volumes > 0, {}
        for axis in self.axes:
            parts: Any = self._open_parts(axis) if sampler.cuts_cells else (1.0, 1.0)
            for step, part in zip((-1, 1), parts, strict=True):
                leads_on = self.at_wall(axis, step) | beside(inside, axis, step)
                found[axis, step] = np.where(inside & leads_on, part, 0.0)
            if sampler.cuts_cells:
                is_open = ~self._is_fenced(axis, found[axis, -1])
                found[axis, -1] *= is_open
                found[axis, 1] *= beside(is_open, axis, 1)
        return found

    def _is_fenced(self, axis: int, apertures: Array) -> NDArray[np.bool_]:
        """The lower faces that are wide open, though a barrier stands between the two cells."""
        is_cut = self.sampler.volumes < 1
        near = (is_cut | beside(is_cut, axis, -1)) & (apertures > _WIDE) & ~self.at_wall(axis, -1)
        starts = self.centres(near) + self._nudges[:, near]
        vectors = beside(self._nudges, axis, -1)[:, near] - self._nudges[:, near]
        vectors[axis] -= self.grid.spacing[axis]
        fenced = np.zeros_like(near)
        fenced[near] = ~np.isnan(way_to_shore(self.sampler, starts, vectors, rough=True))
        return fenced

    @functools.cached_property
    def _nudges(self) -> Array:
        """From each centre to a point of its cell in the habitat, indexed [axis, z, y, x]."""
        sampler = self.sampler
        nudges, lost = (
            np.zeros((len(self.axes), *sampler.shape)),
            (sampler.volumes > 0) & ~sampler.centre_inside,
        )
        centres, found = self.centres(lost), np.zeros((len(self.axes), lost.sum()))
        for axis, step in self.sides:
            nudge = _NUDGE * step * self.grid.spacing[axis] * (np.array(self.axes) == axis)[:, None]
            found = np.where(is_inside(sampler, centres + nudge), nudge, found)
        nudges[:, lost] = found
        return nudges

    def _open_parts(self, axis: int) -> tuple[Array, Array]:
        sampler, grid = self.sampler, self.grid
        assert sampler.mask is not None
        lower, h, count = sampler.indices(axis).ravel(), grid.spacing[axis], grid.cells[axis]
        faces, place = np.unique([0, count, *lower, *lower + 1], return_inverse=True)
        # A habitat that ends exactly at a wall touches it.
        positions = np.clip(faces, 1e-9, count - 1e-9) * h
        centres = [sampler.coordinates(a) for a in self.axes]
        halves = [spacing / 2 for spacing in grid.spacing]
        centres[axis], halves[axis] = grid.along(axis, positions), 0.0
        parts = sampler.means(sampler.mask, None, centres, halves).values
        parts = np.moveaxis(snapped(parts), -1 - axis, 0)
        if grid.periodic[axis]:
            parts[[0, -1]] = parts[[0, -1]].min(axis=0)
        low, high = (np.moveaxis(parts[p], 0, -1 - axis) for p in np.split(place[2:], 2))
        return low, high

    @functools.cached_property
    def capacities(self) -> Array:
        """The volumes, after slivers have borrowed. They weigh the cells in a conserved total."""
        if self.is_radial:
            return self._shell_areas(-0.5, 0.5)
        volumes = self.sampler.volumes
        if not self.sampler.cuts_cells:
            return volumes
        spare = volumes - self.exchange(self.apertures) / STIFFEST_CUT
        offers = {
            side: self.apertures[side] * ~self.at_wall(*side) * beside(spare.clip(0), *side)
            for side in self.sides
        }
        offered = sum(offers.values())
        wanted = (-spare).clip(0) / np.where(offered, offered, 1)
        asked = sum(beside(offers[a, step] * wanted, a, -step) for a, step in self.sides)
        granted = np.minimum(1, spare.clip(0) / np.where(asked, asked, 1))
        borrowed = sum(offers[side] * wanted * beside(granted, *side) for side in self.sides)
        return np.asarray(volumes + borrowed - asked * granted)

    @functools.cached_property
    def faces(self) -> Faces:
        """Of a species that the shore holds in."""
        if self.is_radial:
            lower, upper = (self._shell_areas(face, face) for face in (-0.5, 0.5))
            return Faces([lower], [upper], 1 / self.capacities)
        capacities, apertures = self.capacities, dict(self.apertures)
        # Where no neighbour could lend, as in a ditch along a face, the widest faces are narrowed.
        for widest in (2 * STIFFEST_CUT, STIFFEST_CUT):
            is_stiff = self.exchange(apertures) > STIFFEST_CUT * capacities * (1 + 1e-9)
            limit = np.where(is_stiff, widest * capacities, 1.0)
            for side in self.sides:
                across = np.where(self.at_wall(*side), 1.0, beside(limit, *side))
                apertures[side] = np.minimum(apertures[side], np.minimum(limit, across))
        return self.as_faces(apertures, capacities)

    def as_faces(self, conductances: dict[tuple[int, int], Array], capacities: Array) -> Faces:
        inside = self.sampler.volumes > 0
        lower, upper = ([conductances[axis, step] for axis in self.axes] for step in (-1, 1))
        return Faces(lower, upper, inside / np.where(inside, capacities, 1))

    def centres(self, cells: NDArray[np.bool_]) -> Array:
        """Of some cells, indexed [axis, cell]."""
        shape = self.sampler.shape
        return np.array(
            [np.broadcast_to(self.sampler.coordinates(a), shape)[cells] for a in self.axes]
        )


def is_inside(sampler: Sampler, points: Array) -> NDArray[np.bool_]:
    """The points are indexed [axis, ...]."""
    assert sampler.mask is not None
    values = _leaves(sampler, list(_wrapped(sampler, points)))
    return np.broadcast_to(compute(sampler.mask, values) > 0, points.shape[1:])


def way_to_shore(sampler: Sampler, starts: Array, vectors: Array, rough: bool = False) -> Array:
    """The part of each vector at which it first leaves the habitat; NaN if it does not, or starts
    outside. Both are indexed [axis, line]. If ``rough``, any point outside will do.
    """
    assert sampler.mask is not None
    count = starts.shape[1]
    first = np.full(count, np.inf)
    lines = np.flatnonzero(is_inside(sampler, starts))
    low, length = np.zeros(len(lines)), 1.0
    for _ in range(_ROUNDS):
        if not len(lines):
            break
        length /= _PIECES
        parts = low[:, None] + length * np.arange(_PIECES + 1)
        points = starts[:, lines, None] + parts * vectors[:, lines, None]
        np.minimum.at(first, lines, np.where(is_inside(sampler, points), np.inf, parts).min(axis=1))
        points = _wrapped(sampler, points)
        ends = (
            np.minimum(points[..., :-1], points[..., 1:]),
            np.maximum(points[..., :-1], points[..., 1:]),
        )
        least = bounds(sampler.mask, _leaves(sampler, list(map(Interval, *ends)))).low
        before = np.where(rough & (first < np.inf), 0, first)[lines, None]
        doubtful = (least == 0) & (parts[:, :-1] < before)
        doubtful &= (np.bincount(lines, doubtful.sum(axis=1), count) <= _MOST_PIECES)[lines, None]
        lines, low = lines[doubtful.nonzero()[0]], parts[:, :-1][doubtful]
    return np.where(first < np.inf, first - length / 2, np.nan)


def _wrapped(sampler: Sampler, points: Array) -> Array:
    sides = zip(points, sampler.grid.size, sampler.grid.periodic, strict=True)
    return np.array([along % size if wraps else along for along, size, wraps in sides])


def _leaves(sampler: Sampler, coordinates: list[Any]) -> dict[Any, Any]:
    return sampler.scenario.parameter_leaves | {
        ("coordinate", a): c for a, c in enumerate(coordinates)
    }
