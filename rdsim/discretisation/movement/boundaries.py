"""The densities on walls and shores, where species move by more than linear diffusion.

A value is given, and an outflow has the cell's own density. For the others the whole inward flux
must be that of the condition, which is one equation for each. They are solved together, by
Newton's method from the cell's densities. One step is enough for second order.
"""

import functools
from collections.abc import Sequence

import numpy as np

from rdsim.discretisation.lowering import Lowering
from rdsim.discretisation.movement.faces import BoundaryFace
from rdsim.discretisation.movement.shifting import difference, mean, size, substituted
from rdsim.discretisation.movement.symbols import symbol
from rdsim.discretisation.terms import shore
from rdsim.discretisation.terms.sides import CLOSED, Wall
from rdsim.model.expressions.derivatives import derivative
from rdsim.model.expressions.operators import DERIVATIVES, derivative_order, rewrite_within
from rdsim.model.scenario.model import SHORE, SIDES, Scenario
from rdsim.model.scenario.terms import Flux
from rdsim_kernels.terms import ZERO, Term, apply, term
from rdsim_kernels.trees import Tree, leaves

_LEAST_PIVOT = 1e-30


def is_of_high_order(scenario: Scenario, species: int) -> bool:
    """Such a species has no gradient at a boundary, unless it has a value there."""
    return derivative_order(scenario.expand(scenario.species[species].rate)) > 2


def side_of(lowering: Lowering, axis: int, step: int) -> "Side":
    if ("side", axis, step) not in lowering.shared:
        lowering.shared["side", axis, step] = Side(lowering, axis, step)
    found: Side = lowering.shared["side", axis, step]
    return found


class Side:
    """One of the box. Its terms have a meaning in the cells along it."""

    def __init__(self, lowering: Lowering, axis: int, step: int) -> None:
        self._lowering, self._axis, self._step = lowering, axis, step
        self._wall, self.name = Wall(lowering, axis, int(step > 0)), SIDES[axis][step > 0]
        self.conditions = [s.boundary.get(self.name, CLOSED) for s in lowering.scenario.species]
        self.fixed = frozenset(i for i, c in enumerate(self.conditions) if c.transfer is None)
        self._weights: dict[int, Term] = {}

    def weight(self, species: int) -> Term:
        """What a cell gains for each unit of inflow."""
        if species not in self._weights:
            key = self._key(species) if self.conditions[species] != CLOSED else None
            exposure = self._wall.exposure(species, key) / self._lowering.grid.spacing[self._axis]
            self._weights[species] = self._lowering.add_map(self._wall.spread(exposure))
        return self._weights[species]

    def supply(self, species: int, density: Term) -> Term:
        """The inward flux that a condition asks for, given the density on the side."""
        value, flux, transfer = self.data[species]
        return flux + transfer * (value - density)

    def all_fluxes(self, species: int) -> list[Flux]:
        own = self._lowering.scenario.species[species]
        linear = [Flux(d, ("species", j)) for j, d in own.diffusion.items() if d != ZERO]
        return [*linear, *own.fluxes]

    def has_flux_in_source(self, species: int) -> bool:
        return bool(self._fluxes_in_source(species))

    def inflow_in_source(self, face: BoundaryFace, species: int) -> Term:
        """A source such as D(x) Δu has no flux, but a condition acts as if it had."""
        return face.central(self._fluxes_in_source(species), {})

    def _fluxes_in_source(self, species: int) -> list[Flux]:
        scenario = self._lowering.scenario
        source = scenario.expand(scenario.species[species].source)

        def without_derivatives(node: Tree) -> Tree | None:
            return ZERO if node[0] in DERIVATIVES else None

        return [
            Flux(
                self._wall.restrict(rewrite_within(coefficient, without_derivatives)),
                ("species", j),
            )
            for (j, orders), coefficient in symbol(source, len(self._lowering.grid.cells)).items()
            if orders[self._axis] == sum(orders) == 2
        ]

    @functools.cached_property
    def data(self) -> list[tuple[Term, Term, Term]]:
        """Each species' value, flux and transfer."""

        def lowered(tree: Tree, species: int, least: float = -np.inf) -> Term:
            self._wall.sample(tree, self._key(species), least)
            return self._lowering.lower(self._wall.restrict(tree))

        return [
            (lowered(c.value, i), lowered(c.flux, i), lowered(c.transfer or ZERO, i, 0))
            for i, c in enumerate(self.conditions)
        ]

    @functools.cached_property
    def given(self) -> BoundaryFace:
        """With the values that are given, and the cell's own densities for the rest."""
        state = self._lowering.state
        return self._face([self.data[i][0] if i in self.fixed else u for i, u in enumerate(state)])

    @functools.cached_property
    def solved(self) -> BoundaryFace:
        lowering, start = self._lowering, self.given.values
        free = [
            i
            for i, condition in enumerate(self.conditions)
            if not (i in self.fixed or condition.outflow or is_of_high_order(lowering.scenario, i))
        ]
        unknowns = {i: term(("unknown", i)) for i in free}
        if all(self._excess(self.given, i) == ZERO for i in free):
            return self.given
        trial = self._face([unknowns.get(i, value) for i, value in enumerate(start)])
        excesses = [self._excess(trial, i) for i in free]
        slopes = [[derivative(e, w) for w in unknowns.values()] for e in excesses]

        def at(values: Sequence[Term], points: Sequence[Term]) -> list[Term]:
            places = dict(zip(unknowns.values(), points, strict=True))
            return [substituted(value, places.get) for value in values]

        def improved(guess: list[Term], slopes_at: list[Term]) -> list[Term]:
            steps = _solved([at(row, slopes_at) for row in slopes], at(excesses, guess))
            return [w - step for w, step in zip(guess, steps, strict=True)]

        guess = [start[i] for i in free]
        exchanging = [i for i in free if self.data[i][2] != ZERO]
        if exchanging and any(leaves(s) & {*unknowns.values()} for row in slopes for s in row):
            # Spreading by crowding has no slope in an empty cell, and would let nothing in.
            between = [
                mean(start[i], self.data[i][0]) if i in exchanging else start[i] for i in free
            ]
            guess = improved(guess, between)
        found = dict(zip(free, improved(guess, guess), strict=True))
        return self._face([found.get(i, value) for i, value in enumerate(start)])

    def _excess(self, face: BoundaryFace, species: int) -> Term:
        fluxes = self.all_fluxes(species)
        density = face.values[species]
        inflow = face.inflow(fluxes, species, self._lowering.state[species], density).value
        return difference(
            inflow + self.inflow_in_source(face, species), self.supply(species, density)
        )

    def _face(self, values: Sequence[Term]) -> BoundaryFace:
        nearness = self._lowering.inverse_spacing[self._axis] * 2
        return BoundaryFace(self._lowering, self._axis, self._step, nearness, values, self.fixed)

    def _key(self, species: int) -> str:
        return f"species.{self._lowering.scenario.species_names[species]}.boundary.{self.name}"


def _solved(matrix: list[list[Term]], right: list[Term]) -> list[Term]:
    """Gauss-Jordan. An unknown on which nothing depends stays as it is."""
    rows = [[*row, value] for row, value in zip(matrix, right, strict=True)]
    for k in range(len(rows)):
        entry = rows[k][k]
        scale = apply("where", apply("lt", _LEAST_PIVOT, size(entry)), apply("div", 1, entry), 0)
        pivot = [value * (scale if entry != ZERO else 0) for value in rows[k]]
        rows = [
            pivot if i == k else [a - row[k] * b for a, b in zip(row, pivot, strict=True)]
            for i, row in enumerate(rows)
        ]
    return [row[-1] for row in rows]


def fixed_on_shore(scenario: Scenario) -> frozenset[int]:
    conditions = (species.boundary.get(SHORE, CLOSED) for species in scenario.species)
    return frozenset(i for i, condition in enumerate(conditions) if condition.transfer is None)


def shore_face(lowering: Lowering, species: int, axis: int, step: int) -> tuple[BoundaryFace, Term]:
    """Where an axis meets a shore on which the species has a value, and that face's weight."""
    if ("shore", species, axis, step) not in lowering.shared:
        fixed, h = fixed_on_shore(lowering.scenario), lowering.grid.spacing[axis]
        values = [
            shore.value_of(lowering, i) if i in fixed else u for i, u in enumerate(lowering.state)
        ]
        nearness = shore.nearness_of(lowering, species)[axis, step]
        is_met, faces = nearness > 0, shore.faces_of(lowering, species)
        lowered = lowering.add_map(np.where(is_met, nearness, 1) / h)
        lowering.shared["shore", species, axis, step] = (
            BoundaryFace(lowering, axis, step, lowered, values, fixed),
            lowering.add_map(is_met * faces.inverse_capacity / h),
        )
    found: tuple[BoundaryFace, Term] = lowering.shared["shore", species, axis, step]
    return found
