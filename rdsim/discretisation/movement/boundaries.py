"""The densities on walls and shores, where species move by more than linear diffusion.

A value is given, and an outflow has the cell's own density. For the others the whole inward flux
must be that of the condition, which is one equation for each. They are solved together, by
Newton's method from the cell's densities. One step is enough for second order; a second one
keeps a steep condition, such as an uptake that saturates, within its bounds on a coarse grid.
"""

import functools
from collections.abc import Sequence

import numpy as np

from rdsim.discretisation.lowering import Lowering
from rdsim.discretisation.movement.divergences import Divergence, movement_of
from rdsim.discretisation.movement.faces import BoundaryFace, species_in, template
from rdsim.discretisation.movement.shifting import difference, mean, size, substituted, weighted
from rdsim.discretisation.movement.symbols import symbol
from rdsim.discretisation.terms import shore
from rdsim.discretisation.terms.sides import CLOSED, Wall
from rdsim.model.expressions.derivatives import derivative
from rdsim.model.expressions.linear import ONE, plus, times
from rdsim.model.expressions.operators import DERIVATIVES, derivative_order, rewrite_within
from rdsim.model.scenario.model import SHORE, SIDES, Scenario
from rdsim.model.scenario.terms import Flux
from rdsim_kernels.terms import ZERO, Term, apply, finite, term, total
from rdsim_kernels.trees import Tree, leaves, rewrite

_LEAST_PIVOT = 1e-30
_LEAST_SHARE = 1e-12  # of a cell's density, on its side: at zero itself a root has no slope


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
        self._spacing = lowering.grid.spacing[axis]
        self.conditions = [s.boundary.get(self.name, CLOSED) for s in lowering.scenario.species]
        self.fixed = frozenset(i for i, c in enumerate(self.conditions) if c.transfer is None)
        self._weights: dict[tuple[int, bool], Term] = {}

    def weight(self, species: int, is_flat: bool = False) -> Term:
        """Return what a cell gains for each unit of inflow."""
        if (species, is_flat) not in self._weights:
            key = self._key(species) if self.conditions[species] != CLOSED else None
            exposure = self._wall.exposure(species, key)
            exposure = (exposure > 0 if is_flat else exposure) / self._spacing
            self._weights[species, is_flat] = self._lowering.add_map(self._wall.spread(exposure))
        return self._weights[species, is_flat]

    def supplied(self, species: int) -> Term:
        """Return what the cell gains where a condition sets the whole flux, be it only to zero.

        The main divergence takes in whatever the species' other terms leave of that flux.
        """
        main, *others = movement_of(self._lowering, species).divergences
        supply = self._supply(species) * self._over_scale(species)
        supply -= self._inflow_in_source(None, species)
        gains = []
        for divergence in others:
            inflow = self._inflow(self.solved, species, divergence)
            supply -= self._factor(self.solved, divergence) * inflow
            weight = self.weight(species, divergence.is_flat)
            gains.append(weighted(weight, divergence.in_cell * inflow))
        if supply != ZERO:
            gains.append(weighted(self.weight(species), main.in_cell * supply))
        return total(gains)

    @functools.cached_property
    def given(self) -> BoundaryFace:
        """With the values that are given, and the cell's own densities for the rest."""
        state = self._lowering.state
        return self._face([self._value(i) if i in self.fixed else u for i, u in enumerate(state)])

    @functools.cached_property
    def solved(self) -> BoundaryFace:
        """With the densities at which all the conditions hold."""
        last = self._iterates[-1]
        return self.given if last is self.given.values else self._face(last)

    @functools.cached_property
    def _iterates(self) -> list[Sequence[Term]]:
        """The densities of all species, from the cell's own through each step of Newton's."""
        lowering, start = self._lowering, self.given.values
        free = [
            i
            for i, condition in enumerate(self.conditions)
            if not (i in self.fixed or condition.outflow or is_of_high_order(lowering.scenario, i))
        ]
        unknowns = {i: term(("unknown", i)) for i in free}
        if all(self._excess(self.given, i) == ZERO for i in free):
            return [start, start]
        trial = self._face([unknowns.get(i, value) for i, value in enumerate(start)])
        excesses = [self._excess(trial, i) for i in free]
        slopes = [[derivative(e, w) for w in unknowns.values()] for e in excesses]

        def at(values: Sequence[Term], densities: Sequence[Term]) -> list[Term]:
            places = {unknown: densities[i] for i, unknown in unknowns.items()}
            return [substituted(value, places.get) for value in values]

        def improved(guess: Sequence[Term], slopes_at: Sequence[Term]) -> list[Term]:
            steps = _solved([at(row, slopes_at) for row in slopes], at(excesses, guess))
            changes = dict(zip(free, steps, strict=True))
            return [w - changes.get(i, 0) for i, w in enumerate(guess)]

        guess = start
        exchanging = [i for i in free if leaves(self._asked[i]) & {*lowering.state}]
        if exchanging and any(leaves(s) & {*unknowns.values()} for row in slopes for s in row):
            # Spreading by crowding has no slope in an empty cell, and would let nothing in.
            between = [
                mean(u, self._value(i)) if i in free and self.conditions[i].transfer != ZERO else u
                for i, u in enumerate(start)
            ]
            guess = [
                apply("max", w, start[i] * _LEAST_SHARE)
                if i in free and not lowering.scenario.species[i].signed
                else w
                for i, w in enumerate(improved(guess, between))
            ]
        return [guess, improved(guess, guess)]

    @functools.cached_property
    def _asked(self) -> list[Term]:
        """The inward flux that each condition asks for, in terms of the cell's densities."""
        found = []
        for i, condition in enumerate(self.conditions):
            transfer = condition.transfer or ZERO
            gain = self._lowered(plus(condition.flux, times(transfer, condition.value)), i)
            found.append(gain - self._lowered(transfer, i, 0) * self._lowering.state[i])
        return found

    def _supply(self, species: int) -> Term:
        """Return the asked flux, linearised as in the last step of Newton's method.

        It then equals the flux that reaches the side, and an exchange still conserves its total.
        """
        asked, state = self._asked[species], self._lowering.state
        if not leaves(asked) & {*state}:
            return asked
        before, after = self._iterates
        return _linearised(asked, state, before, after)

    def _excess(self, face: BoundaryFace, species: int) -> Term:
        inflow = total(
            self._factor(face, divergence) * self._inflow(face, species, divergence)
            for divergence in movement_of(self._lowering, species).divergences
        )
        on_side = dict(zip(self._lowering.state, face.values, strict=True))
        supply = substituted(self._asked[species], on_side.get) * self._over_scale(species)
        return difference(inflow + self._inflow_in_source(face, species), supply)

    def _inflow(self, face: BoundaryFace, species: int, divergence: Divergence) -> Term:
        densities = self._lowering.state[species], face.values[species]
        return face.inflow((*divergence.linear, *divergence.fluxes), species, *densities).value

    def _factor(self, face: BoundaryFace, divergence: Divergence) -> Term:
        """Return that of a divergence on the side.

        Where it has a pole, as 1/x² does, nothing passes.
        """
        return finite(face.on(self._wall.restrict_from_within(divergence.factor)))

    def _over_scale(self, species: int) -> Term:
        """Return one over the scale on the side; or in the cell, if it vanishes on the side."""
        movement = movement_of(self._lowering, species)
        if movement.scale == ONE:
            return term(1)
        scale = self._lowering.lower(self._wall.restrict_from_within(movement.scale))
        return term(1) / apply("where", scale, scale, movement.divergences[0].in_cell)

    def _inflow_in_source(self, face: BoundaryFace | None, species: int) -> Term:
        """A source such as max(Δu, 0) has no flux, but a condition acts as if it had.

        Without a ``face``, it is taken on the solved one.
        """
        source = movement_of(self._lowering, species).source

        def without_derivatives(node: Tree) -> Tree | None:
            return ZERO if node[0] in DERIVATIVES else None

        fluxes = [
            Flux(self._wall.restrict(rewrite_within(factor, without_derivatives)), ("species", j))
            for (j, orders), factor in symbol(source, len(self._lowering.grid.cells)).items()
            if orders[self._axis] == sum(orders) == 2
        ]
        if not fluxes:
            return term(0)
        return (face or self.solved).central(fluxes, {}) * self._over_scale(species)

    def _value(self, species: int) -> Term:
        return self._lowered(self.conditions[species].value, species)

    def _lowered(self, tree: Tree, species: int, least: float = -np.inf) -> Term:
        """Return one of a condition's formulas, checked unless it depends on the species."""
        restricted = self._wall.restrict(tree)
        if not species_in(restricted):
            self._wall.sample(tree, self._key(species), least)
        return template(self._lowering, restricted)

    def _face(self, values: Sequence[Term]) -> BoundaryFace:
        nearness = self._lowering.inverse_spacing[self._axis] * 2
        return BoundaryFace(
            self._lowering, self._axis, self._step, nearness, values, self.fixed, self._wall
        )

    def _key(self, species: int) -> str:
        return f"species.{self._lowering.scenario.species_names[species]}.boundary.{self.name}"


def _linearised(
    value: Term, state: Sequence[Term], about: Sequence[Term], at: Sequence[Term]
) -> Term:
    """Return a term of the ``state``, expanded to first order about some densities and taken at
    others.
    """
    moved = dict(zip(state, about, strict=True)).get
    return substituted(value, moved) + total(
        substituted(derivative(value, u), moved) * difference(new, old)
        for u, old, new in zip(state, about, at, strict=True)
    )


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
    """Return where an axis meets a shore on which the species has a value, and that
    face's weight.
    """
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


def gains_on_shore(lowering: Lowering) -> dict[int, Term]:
    """Return what each species gains by a flux on the shore that depends on the species.

    With the shore a distance d beyond a cell's centre, the density there is w = u + d q(w)/D, which
    one step of Newton's method solves. Where q is so steep that the grid does not resolve its
    depletion, d tends to a whole cell, which bounds the stiffness. Without linear diffusion w = u.
    """
    scenario, state = lowering.scenario, lowering.state
    trees = {
        i: tree
        for i, species in enumerate(scenario.species)
        if species_in(tree := scenario.expand(species.boundary.get(SHORE, CLOSED).flux))
    }
    if not trees:
        return {}
    lengths, distances, points = shore.shore_in_cells(lowering.habitat)
    places = {("coordinate", axis): lowering.add_map(p) for axis, p in enumerate(points)}
    fluxes = {i: template(lowering, rewrite(tree, places.get)) for i, tree in trees.items()}
    resistivities = {}
    for i in fluxes:
        diffusivity = np.asarray(lowering.diffusivities.get((i, i), 0.0))
        resistivities[i] = lowering.add_map(
            (diffusivity > 0) / np.where(diffusivity, diffusivity, 1)
        )
    steepness = total(size(derivative(q, state[i])) * resistivities[i] for i, q in fluxes.items())
    least = lowering.add_scalar(max(lowering.grid.spacing)) - term(1) / (steepness + _LEAST_PIVOT)
    way = apply("max", lowering.add_map(distances), least)
    matrix = [
        [term(i == j) - way * resistivities[i] * derivative(q, state[j]) for j in fluxes]
        for i, q in fluxes.items()
    ]
    steps = _solved(matrix, [way * resistivities[i] * q for i, q in fluxes.items()])
    changes = dict(zip(fluxes, steps, strict=True))
    on_shore = [u + changes.get(i, 0) for i, u in enumerate(state)]
    weight = lowering.add_map(lengths * lowering.habitat.faces.inverse_capacity)
    return {i: weighted(weight, _linearised(q, state, state, on_shore)) for i, q in fluxes.items()}
