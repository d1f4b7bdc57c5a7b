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

import numpy as np
from numpy.typing import NDArray

from rdsim.discretisation.regions import beside
from rdsim.discretisation.sampling import Sampler

Array = NDArray[np.float64]

__all__ = ["REACH", "STIFFEST_CUT", "Faces", "Habitat", "beside"]

STIFFEST_CUT = 1.5  # a cut cell's rate of exchange, over that of a whole one
REACH = 6  # cells over which one cell's geometry depends on others


@dataclass(frozen=True, eq=False)
class Faces:
    """For each axis, the conductances of every cell's lower and upper face, in units of D/h².

    At a wall they are those that a condition there would act through.
    """

    lower: Sequence[Array]
    upper: Sequence[Array]
    inverse_capacity: Array  # zero outside the habitat


class Habitat:
    def __init__(self, sampler: Sampler) -> None:
        self.sampler, self.grid = sampler, sampler.grid
        self.at_wall = sampler.at_wall
        self.axes = range(len(self.grid.cells))
        self.sides = [(axis, step) for axis in self.axes for step in (-1, 1)]
        assert sampler.scenario.domain is not None
        self._domain = sampler.scenario.domain
        self.is_radial = self._domain.radial_power > 0
        self.has_weights = self.is_radial or sampler.cuts_cells  # cells and faces differ in size

    def _shell_areas(self, low: float, high: float) -> Array:
        """Return the mean area of the shells between two offsets from each centre,
        given in cells.
        """
        centres, h = self.sampler.coordinates(0), self.grid.spacing[0]
        return np.asarray(self._domain.mean_area(centres + low * h, centres + high * h))

    def exchange(self, conductances: dict[tuple[int, int], Array]) -> Array:
        """Σ conductance/h² over a cell's faces, over that of a whole cell."""
        spacing = self.grid.spacing
        whole = sum(2 / h**2 for h in spacing)
        return np.asarray(sum(c / spacing[a] ** 2 for (a, _), c in conductances.items()) / whole)

    @functools.cached_property
    def apertures(self) -> dict[tuple[int, int], Array]:
        """The open part of each face of each cell, by axis and direction."""
        region = self.sampler.region
        return {(axis, step): region.apertures(axis)[step > 0] for axis, step in self.sides}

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
            if not is_stiff.any():
                break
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
        """Return the centres of some cells, indexed [axis, cell]."""
        shape = self.sampler.shape
        return np.array(
            [np.broadcast_to(self.sampler.coordinates(a), shape)[cells] for a in self.axes]
        )
