"""Finite volumes of second order along one axis: a species' balance, and its derivatives."""

import functools
from collections.abc import Iterator, Sequence

import numpy as np

from rdsim.discretisation.habitat import Faces
from rdsim.discretisation.lowering import HELD, Lowering
from rdsim.discretisation.movement import limiter
from rdsim.discretisation.movement.boundaries import (
    fixed_on_shore,
    is_of_high_order,
    shore_face,
    side_of,
)
from rdsim.discretisation.movement.divergences import Divergence
from rdsim.discretisation.movement.faces import BoundaryFace, Inflow, UpperFace, template
from rdsim.discretisation.movement.shifting import difference, greatest, weighted
from rdsim.discretisation.terms.shore import faces_of
from rdsim.discretisation.terms.sides import CLOSED
from rdsim.model.scenario.model import SHORE
from rdsim.model.scenario.terms import Flux
from rdsim_kernels.terms import ZERO, Term, apply, term, total
from rdsim_kernels.trees import Tree, leaves

STEPS = (-1, 1)
_FEWEST_LIMITED = 3  # cells along an axis, for the limiter's reach


def volumes_of(lowering: Lowering, species: int, axis: int, is_flat: bool) -> "Volumes":
    key = ("volumes", species, axis, is_flat)
    if key not in lowering.shared:
        lowering.shared[key] = Volumes(lowering, species, axis, is_flat)
    found: Volumes = lowering.shared[key]
    return found


class Volumes:
    """The cells and faces are those of one species, since a value on a shore changes them.

    Along a radius, those that are flat leave out the areas of the shells.
    """

    def __init__(self, lowering: Lowering, species: int, axis: int, is_flat: bool) -> None:
        self._lowering, self._species, self._axis = lowering, species, axis
        self._upper, self._faces = UpperFace(lowering, axis), faces_of(lowering, species)
        self._is_flat, self._is_curved = is_flat, lowering.habitat.is_radial and not is_flat
        if is_flat:
            ones = np.ones(lowering.sampler.shape)
            self._faces = Faces([ones], [ones], ones)
        self._u, self._own = lowering.state[species], lowering.scenario.species[species]
        self._over_h, self._is_masked = lowering.inverse_spacing[axis], lowering.inside is not None
        has_walls = not lowering.grid.periodic[axis]
        self._sides = {step: side_of(lowering, axis, step) for step in STEPS if has_walls}

    def balance(self, divergence: Divergence) -> tuple[Term, Term]:
        """Return a divergence without its factor, and the speed over the spacing at which it
        carries.

        The sides whose conditions set the flux are left to ``supplied``.
        """
        fluxes = [flux for flux in divergence.fluxes if flux.axis in (None, self._axis)]
        densities = self._edge(1), self._facing(1)
        inner = self._upper.inflow(fluxes, self._species, *densities, divergence.linear)
        gain, weights = self._net(inner.value, fluxes), self._weights(fluxes)
        speeds = [
            weighted(weights[step], speed) * self._over_h
            for step, speed in zip(
                STEPS, (self._upper.moved(inner.speed, -1), inner.speed), strict=True
            )
        ]
        for weight, inflow in self._through_open_faces(fluxes, divergence.linear):
            gain += weighted(weight, inflow.value)
            speeds.append(weighted(weight, inflow.speed))
        return gain, greatest(*speeds)

    def supplied(self) -> Term:
        """Return what the species gains through the sides that have neither a value nor
        an outflow.
        """
        species = self._species
        return total(
            side.supplied(species)
            for side in self._sides.values()
            if not (species in side.fixed or side.conditions[species].outflow)
        )

    def divergence(self, fluxes: Sequence[Flux]) -> Term:
        """Return the divergence of a term that is not a flux of its own, and so passes whatever the
        boundary implies.
        """
        ends = [
            weighted(side.weight(self._species, self._is_flat), inflow)
            for side in self._sides.values()
            if (inflow := side.solved.central(fluxes)) != ZERO
        ]
        ends += [weighted(weight, face.central(fluxes)) for face, weight in self._shores()]
        return self._net(self._upper.central(fluxes), fluxes) + total(ends)

    def slope(self, tree: Tree, species: Sequence[int]) -> Term:
        """Return the mean of those on the two faces.

        Beside a boundary one serves alone, unless the values there of all the tree's ``species``
        are known.
        """
        lowering, upper = self._lowering, self._upper.outward_slope(tree)
        inner = {-1: self._upper.moved(upper, -1), 1: upper}
        if not (self._sides or self._is_masked):
            return (inner[-1] + inner[1]) * 0.5
        known = [
            step
            for step, side in self._sides.items()
            if species
            and all(i in side.fixed or is_of_high_order(lowering.scenario, i) for i in species)
        ]
        shares = {step: self._apertures(step, step in known) for step in STEPS}
        whole = shares[-1] + shares[1]
        parts = []
        for step in STEPS:
            slope = inner[step]
            if step in known:
                side = self._sides[step]
                at_wall = side.given.outward_slope(tree) * step
                slope = apply("where", side.weight(self._species), at_wall, slope)
            key = ("share", self._faces, self._axis, step, *known)
            if key not in lowering.shared:
                lowering.shared[key] = lowering.add_map(shares[step] / np.where(whole, whole, 1))
            parts.append(weighted(lowering.shared[key], slope))
        return total(parts)

    def one_sided_slopes(self) -> tuple[Term, Term]:
        """Return the species' own, limited: as a current sees it from behind, and as one from
        ahead.
        """

        def edges(step: int) -> tuple[Term, Term]:
            near, far = self._edge(step), self._facing(step)
            if self._sides or self._is_masked:
                is_open, value = self._openings[step], self._u + self._to_boundary(step) * 0.5
                near = apply("where", is_open, near, self._edge(step, True))
                far = apply("where", is_open, far, value)
            return near, far

        (near_low, far_low), (near_high, far_high) = map(edges, STEPS)
        return (near_high - far_low) * self._over_h, (far_high - near_low) * self._over_h

    def _net(self, upper: Term, fluxes: Sequence[Flux]) -> Term:
        if upper == ZERO:
            return upper
        weights, lower = self._weights(fluxes), self._upper.moved(upper, -1)
        return (weighted(weights[1], upper) - weighted(weights[-1], lower)) * self._over_h

    def _weights(self, fluxes: Sequence[Flux]) -> dict[int, Term | None]:
        """Return the weights of the faces between cells.

        A wall's mirror image stops a flux down a plain gradient.
        """

        def is_mirrored(flux: Flux) -> bool:
            trees = (
                template(self._lowering, t) for t in (flux.coefficient, flux.potential or ZERO)
            )
            is_plain = all(leaf[0] != HELD for tree in trees for leaf in leaves(tree))
            return flux.potential is not None and is_plain

        is_uneven = self._is_masked or self._is_curved
        if is_uneven or (self._sides and not all(map(is_mirrored, fluxes))):
            return dict(self._openings)
        return dict.fromkeys(STEPS)

    def _apertures(self, step: int, with_wall: bool = False) -> np.ndarray:
        apertures = (self._faces.upper if step > 0 else self._faces.lower)[self._axis]
        return (
            apertures
            if with_wall
            else apertures * ~self._lowering.habitat.at_wall(self._axis, step)
        )

    @functools.cached_property
    def _openings(self) -> dict[int, Term]:
        """The open part of each face between cells, over the cell's capacity."""
        key, lowering = ("openings", self._faces, self._axis), self._lowering
        if key not in lowering.shared:
            lowering.shared[key] = {
                step: lowering.add_map(self._apertures(step) * self._faces.inverse_capacity)
                for step in STEPS
            }
        return dict(lowering.shared[key])

    def _shores(self) -> list[tuple[BoundaryFace, Term]]:
        if self._species not in fixed_on_shore(self._lowering.scenario):
            return []
        return [shore_face(self._lowering, self._species, self._axis, step) for step in STEPS]

    def _through_open_faces(
        self, fluxes: Sequence[Flux], linear: Sequence[Flux]
    ) -> Iterator[tuple[Term, Inflow]]:
        """Yield those with a value or an outflow, by weight.

        At a shore, linear diffusion is apart.
        """
        species = self._species
        for step, side in self._sides.items():
            if species in side.fixed or side.conditions[species].outflow:
                densities = self._edge(step, True), side.solved.values[species]
                inflow = side.solved.inflow((*linear, *fluxes), species, *densities)
                yield side.weight(species, self._is_flat), inflow
        shores = self._shores() if fluxes else []
        if fluxes and self._own.boundary.get(SHORE, CLOSED).outflow:
            shores = [(self._outlet(step), self._outlet_weight(step)) for step in STEPS]
        for face, weight in shores:
            yield weight, face.inflow(fluxes, species, self._u, face.values[species])

    def _outlet(self, step: int) -> BoundaryFace:
        lowering = self._lowering
        nearness = self._over_h * 2
        return BoundaryFace(lowering, self._axis, step, nearness, lowering.state, frozenset())

    def _outlet_weight(self, step: int) -> Term:
        """Return the shore's shadow on a face: by so much the opposite face is wider open."""
        wider = self._apertures(-step, True) - self._apertures(step, True)
        h = self._lowering.grid.spacing[self._axis]
        return self._lowering.add_map(wider.clip(min=0) * self._faces.inverse_capacity / h)

    def _rise(self, step: int) -> Term:
        """Return the rise to the next cell, or zero at a boundary."""
        rise = self._upper.moved(self._u, step) - self._u
        return apply("where", self._openings[step], rise, 0) if self._is_masked else rise

    def _to_boundary(self, step: int) -> Term:
        """Return the rise over a whole cell that a condition implies, and zero where
        there is none.
        """
        side, rise = self._sides.get(step), term(0)
        if side and side.conditions[self._species] != CLOSED:
            gap = difference(side.solved.values[self._species], self._u)
            rise = apply("where", side.weight(self._species), gap * 2, 0)
        for face, weight in self._shores():
            if face.step == step:
                rise += apply("where", weight, (face.values[self._species] - self._u) * 2, 0)
        return rise

    def _edge(self, step: int, at_boundary: bool = False) -> Term:
        """Return the density on the cell's own side of a face.

        Towards a boundary it is extrapolated.
        """
        if self._lowering.grid.cells[self._axis] < _FEWEST_LIMITED:
            return self._u
        behind = -(self._rise(-step) + self._to_boundary(-step))
        ahead = behind if at_boundary else self._rise(step)
        return limiter.at_face(self._u, behind, ahead, self._room, self._own.signed)

    def _facing(self, step: int) -> Term:
        return self._upper.moved(self._edge(-step), step)

    @functools.cached_property
    def _room(self) -> Term:
        bend = self._rise(1) + self._rise(-1)
        beside = [self._upper.moved(bend, step) for step in STEPS]
        return limiter.slack(self._u, [beside[0], bend, beside[1]])
