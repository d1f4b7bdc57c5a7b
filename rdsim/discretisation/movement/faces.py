"""The scenario's trees on the faces of a cell, and what flows in through them.

A face lies between a cell's centre and another point: the next centre, or a point of the boundary.
"""

import abc
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from rdsim.discretisation.lowering import HELD, Lowering
from rdsim.discretisation.movement import fitting, ground
from rdsim.discretisation.movement.shifting import (
    difference,
    greatest,
    mean,
    shifted,
    size,
    substituted,
)
from rdsim.discretisation.terms.reaction import floored
from rdsim.discretisation.terms.sides import Wall
from rdsim.model.expressions.derivatives import derivative
from rdsim.model.expressions.linear import ONE
from rdsim.model.expressions.operators import DERIVATIVES, NONLOCAL, all_leaves, derivative_order
from rdsim.model.expressions.switches import switches
from rdsim.model.scenario.terms import Flux
from rdsim_kernels.optimiser import optimise
from rdsim_kernels.terms import ZERO, Term, apply, term, total
from rdsim_kernels.trees import Tree, leaves, rewrite

_DENSITY = term(("density",))  # that of the species which a flux carries
_FOREIGN = ("species", "coordinate", "file", "cell", "delay", *NONLOCAL)
_LEAST_CONDUCTANCE = 1e-30


class Inflow(NamedTuple):
    value: Term
    speed: Term  # at which it carries the species, either way


def template(lowering: Lowering, tree: Tree) -> Term:
    """Return the tree as a term, but with its derivatives held back: each place has its own for
    them.
    """
    if ("template", tree) not in lowering.shared:
        whole = floored(lowering, lowering.scenario.expand(tree))
        lowered = lowering.lower(
            rewrite(whole, lambda n: (HELD, n) if n[0] in DERIVATIVES else None)
        )
        precision = lowering.scenario.solver.precision
        lowering.shared["template", tree] = optimise([lowered], lowering.is_constant, precision)[0]
    found: Term = lowering.shared["template", tree]
    return found


def at_centre(lowering: Lowering, tree: Tree) -> Term:
    return substituted(
        template(lowering, tree), lambda leaf: lowering.lower(leaf[1]) if leaf[0] == HELD else None
    )


def species_in(tree: Tree) -> list[int]:
    return sorted(leaf[1] for leaf in all_leaves(tree) if leaf[0] == "species")


def carries(lowering: Lowering, flux: Flux, species: int) -> bool:
    """Say whether the flux moves the species along something other than its own gradient."""
    own, expand = ("species", species), lowering.scenario.expand
    if own not in leaves(expand(flux.coefficient)):
        return False
    return flux.potential is None or any(
        leaf[0] in _FOREIGN for leaf in all_leaves(expand(flux.potential)) - {own}
    )


def _can_step(lowering: Lowering, flux: Flux) -> bool:
    """Say whether the flux follows a potential that no diffusion keeps smooth."""
    scenario = lowering.scenario
    return flux.potential is not None and any(
        leaf[0] in ("coordinate", "file", "cell")
        or (leaf[0] == "species" and derivative_order(scenario.species[leaf[1]].rate) < 2)
        for leaf in leaves(scenario.expand(flux.potential))
    )


class Face(abc.ABC):
    """On the side ``step`` of each cell, along an axis."""

    def __init__(self, lowering: Lowering, axis: int, step: int, nearness: Term) -> None:
        self.lowering, self.axis, self.step = lowering, axis, step
        self.nearness = nearness  # one over the distance to the other point

    @abc.abstractmethod
    def beyond(self, tree: Tree) -> Term:
        """Return a tree's value at the other point."""

    @abc.abstractmethod
    def leaf_on(self, leaf: Term) -> Term:
        """Return the value on the face of a cell's leaf, or of a held derivative."""

    def conductivity(self, tree: Tree, given: Mapping[Tree, Term]) -> Term:
        """Return the coefficient of a flux that spreads a species, with some leaves ``given``."""
        fixed, rest = ground.split_given(self.lowering.scenario.expand(tree))
        if fixed == ONE:
            return self.on(tree, given)
        harmonic = ground.conductivity(self.lowering, fixed, self.axis, self.step)
        return harmonic * self.on(rest, given)

    def is_step(self, potential: Tree) -> Term:
        """Return a term that is not zero where a potential jumps across the face."""
        return term(0)

    def transmission(self, potential: Tree) -> Term | None:
        """Return the factor on a fitted flux up this potential, which is 1 unless it
        steps there.
        """
        return None

    def outward_slope(self, tree: Tree) -> Term:
        return difference(self.beyond(tree), at_centre(self.lowering, tree)) * self.nearness

    def on(self, tree: Tree, given: Mapping[Tree, Term] | None = None) -> Term:
        def rule(leaf: Term) -> Term | None:
            if given and leaf in given:
                return given[leaf]
            if leaf[0] == HELD and leaf[1][:2] == ("slope", self.axis):
                return self.outward_slope(leaf[1][2]) * self.step
            return self.leaf_on(leaf) if leaf[0] in ("cell", HELD) else None

        return substituted(template(self.lowering, tree), rule)

    def central(self, fluxes: Sequence[Flux], given: Mapping[Tree, Term] | None = None) -> Term:
        """Return what some fluxes bring in, with no regard to the way that they go.

        With leaves ``given``, even none, the coefficients are those on the face itself.
        """
        if given is None:
            return self._driven(fluxes, lambda tree: self.conductivity(tree, {}))
        return self._driven(fluxes, lambda tree: self.on(tree, given), given)

    def inflow(
        self,
        fluxes: Sequence[Flux],
        species: int,
        near: Term,
        far: Term,
        linear: Sequence[Flux] = (),
    ) -> Inflow:
        """``near`` and ``far`` are the species' densities on the two sides of the face.

        What is carried is taken from upstream, by Rusanov's flux where it is not linear in the
        density. That never takes from a side on which there is nothing. A drift up a potential
        that can step is fitted to the diffusion, of which the ``linear`` part is added elsewhere.
        """
        lowering, own = self.lowering, ("species", species)
        fluxes = [flux for flux in fluxes if flux.axis in (None, self.axis)]
        carrying = [flux for flux in fluxes if carries(lowering, flux, species)]
        spread = self.central([flux for flux in fluxes if flux not in carrying])
        diffusing = [f for f in (*fluxes, *linear) if f.potential == own]
        stepping = [f.potential for f in carrying if f.potential and _can_step(lowering, f)]
        if not (diffusing and stepping):
            found = _upwind(self.central(carrying, {lowering.state[species]: _DENSITY}), near, far)
            return Inflow(spread + found.value, found.speed)
        found = self._fitted(carrying, diffusing, stepping[0], species, near, far)
        return Inflow(spread + found.value, found.speed)

    def _fitted(
        self,
        carrying: Sequence[Flux],
        diffusing: Sequence[Flux],
        potential: Tree,
        species: int,
        near: Term,
        far: Term,
    ) -> Inflow:
        """Return what is carried, such that with the diffusion it makes up a fitted flux."""
        expand, here = self.lowering.scenario.expand, self.lowering.state[species]
        there = self.beyond(("species", species))
        density: dict[Tree, Term] = {here: _DENSITY}
        grounds = {ground.split_given(expand(flux.coefficient))[0] for flux in diffusing} - {ONE}

        def coefficient(tree: Tree) -> Term:
            """A map that scales both the drift and the diffusion must have one mean in both."""
            is_shared = ground.split_given(expand(tree))[0] in grounds
            return self.conductivity(tree, density) if is_shared else self.on(tree, density)

        def conductance_with(given: Mapping[Tree, Term]) -> Term:
            return total(self.conductivity(f.coefficient, given) for f in diffusing) * self.nearness

        carried, rise = self._driven(carrying, coefficient, density), there - here
        limited, velocity = _upwind(carried, near, far), derivative(carried, _DENSITY)
        conductance, varying = conductance_with({}), conductance_with(density)
        diffusive = conductance * rise
        if _DENSITY in leaves(velocity) | leaves(varying):
            ratio = carried / (_DENSITY * apply("max", varying, _LEAST_CONDUCTANCE))
            equivalent = fitting.equivalent_ratio(lambda u: _at(ratio, u), here, there)
            fitted = fitting.fitted_flux(equivalent * conductance, conductance, here, there)
            fits = self.is_step(potential) * apply("lt", _LEAST_CONDUCTANCE, conductance)
            value = apply("where", fits, fitted - diffusive, limited.value)
            return Inflow(limited.value if fits == ZERO else value, limited.speed)
        fitted = fitting.fitted_flux(velocity, conductance, here, there)
        whole, transmission = fitted, self.transmission(potential)
        if (near, far) != (here, there):
            taken = velocity * fitting.upstream(velocity, here, there)
            whole = fitting.sharpened(fitted, limited.value + diffusive, taken, rise)
        if transmission is not None:
            whole = apply("where", apply("eq", transmission, 1), whole, fitted * transmission)
        return Inflow(whole - diffusive, limited.speed)

    def _driven(
        self,
        fluxes: Sequence[Flux],
        coefficient: Callable[[Tree], Term],
        given: Mapping[Tree, Term] | None = None,
    ) -> Term:
        """Return the inflow, with a rule for the coefficient of each flux that has a potential."""
        return total(
            self.on(flux.coefficient, given) * self.step
            if flux.potential is None
            else coefficient(flux.coefficient) * self.outward_slope(flux.potential)
            for flux in fluxes
            if flux.axis in (None, self.axis)
        )


def _at(value: Term, density: Term) -> Term:
    return substituted(value, {_DENSITY: density}.get)


def _upwind(carried: Term, near: Term, far: Term) -> Inflow:
    velocity = derivative(carried, _DENSITY)
    if _DENSITY not in leaves(velocity):
        return Inflow(_at(carried, fitting.upstream(velocity, near, far)), size(velocity))
    speed = greatest(*(size(_at(velocity, u)) for u in (near, mean(near, far), far)))
    both = mean(_at(carried, near), _at(carried, far))
    return Inflow(both + speed * difference(far, near) * 0.5, speed)


class UpperFace(Face):
    """Between a cell and the next. The cell's lower face is the upper one of the cell before."""

    def __init__(self, lowering: Lowering, axis: int) -> None:
        super().__init__(lowering, axis, 1, lowering.inverse_spacing[axis])

    def moved(self, value: Tree, step: int) -> Term:
        return shifted(value, len(self.lowering.grid.cells), self.axis, step)

    def beyond(self, tree: Tree) -> Term:
        return self.moved(at_centre(self.lowering, tree), 1)

    def leaf_on(self, leaf: Term) -> Term:
        here = self.lowering.lower(leaf[1]) if leaf[0] == HELD else leaf
        return mean(here, self.moved(here, 1))

    def is_step(self, potential: Tree) -> Term:
        expanded = self.lowering.scenario.expand(potential)
        kinds = {leaf[0] for leaf in leaves(expanded)}
        if not (kinds & {"file", "cell", "species"} or switches(expanded, "coordinate")):
            return term(0)
        rise = size(self.outward_slope(potential))
        nearby = greatest(self.moved(rise, -2), self.moved(rise, 2))
        return apply("lt", nearby * ground.STEP_RATIO, rise)

    def transmission(self, potential: Tree) -> Term | None:
        return ground.transmission(self.lowering, potential, self.axis)


class BoundaryFace(Face):
    """A wall or a shore, on which the species have some ``values``.

    The Laplacian of species that are ``fixed`` there is zero: the second condition that an
    equation of fourth order needs.
    """

    def __init__(
        self,
        lowering: Lowering,
        axis: int,
        step: int,
        nearness: Term,
        values: Sequence[Term],
        fixed: frozenset[int],
        wall: Wall | None = None,
    ) -> None:
        super().__init__(lowering, axis, step, nearness)
        self.values, self.fixed, self._wall = values, fixed, wall

    def beyond(self, tree: Tree) -> Term:
        return substituted(
            template(self.lowering, tree),
            lambda leaf: self.leaf_on(leaf) if leaf[0] in ("cell", HELD) else None,
        )

    def leaf_on(self, leaf: Term) -> Term:
        if leaf[0] == HELD:
            operator, within = leaf[1], set(species_in(leaf[1]))
            is_second = operator[0] == "divergence" or operator[2][0] == "slope"
            is_zero = is_second and within and within <= self.fixed
            return term(0) if is_zero else self.lowering.lower(operator)
        if leaf[1] == "state":
            return self.values[leaf[2]]
        if self._wall and (formula := ground.formula_of(self.lowering, leaf)):
            return self.lowering.lower(self._wall.restrict_from_within(formula))
        dimensions, inside = len(self.lowering.grid.cells), self.lowering.inside
        rise = leaf - shifted(leaf, dimensions, self.axis, -self.step)
        if inside is None:
            return leaf + rise * 0.5
        way = self.lowering.inverse_spacing[self.axis] / self.nearness
        is_known = shifted(inside, dimensions, self.axis, -self.step)
        return leaf + apply("where", is_known, rise * way, 0)

    def conductivity(self, tree: Tree, given: Mapping[Tree, Term]) -> Term:
        """Half way there, so that a population which spreads by crowding leaves by a lethal edge.

        Maps are read in the cell, since one that is extrapolated might change its sign.
        """
        expanded = self.lowering.scenario.expand(tree)
        read = ground.split_given(expanded)[1] if self._wall else tree
        halfway = {
            leaf: mean(term(leaf), self.values[leaf[2]]) if leaf[1] == "state" else term(leaf)
            for leaf in leaves(template(self.lowering, read))
            if leaf[0] == "cell"
        }
        return (super().conductivity if self._wall else self.on)(tree, halfway | dict(given))
