"""The scenario's trees on the faces of a cell, and what flows in through them.

A face lies between a cell's centre and another point: the next centre, or a point of the boundary.
"""

import abc
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from rdsim.discretisation.lowering import HELD, Lowering
from rdsim.discretisation.movement.shifting import (
    difference,
    greatest,
    mean,
    shifted,
    size,
    substituted,
)
from rdsim.discretisation.terms.reaction import floored
from rdsim.model.expressions.derivatives import derivative
from rdsim.model.expressions.operators import DERIVATIVES, NONLOCAL, all_leaves
from rdsim.model.scenario.terms import Flux
from rdsim_kernels.optimiser import optimise
from rdsim_kernels.terms import Term, apply, term, total
from rdsim_kernels.trees import Tree, leaves, rewrite

_DENSITY = term(("density",))  # that of the species which a flux carries
_FOREIGN = ("species", "coordinate", "file", "delay", *NONLOCAL)


class Inflow(NamedTuple):
    value: Term
    speed: Term  # at which it carries the species, either way


def template(lowering: Lowering, tree: Tree) -> Term:
    """The tree as a term, but with its derivatives held back: each place has its own for them."""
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
    """Whether the flux moves the species along something other than its own gradient."""
    own, expand = ("species", species), lowering.scenario.expand
    if own not in leaves(expand(flux.coefficient)):
        return False
    return flux.potential is None or any(
        leaf[0] in _FOREIGN for leaf in all_leaves(expand(flux.potential)) - {own}
    )


class Face(abc.ABC):
    """On the side ``step`` of each cell, along an axis."""

    def __init__(self, lowering: Lowering, axis: int, step: int, nearness: Term) -> None:
        self.lowering, self.axis, self.step = lowering, axis, step
        self.nearness = nearness  # one over the distance to the other point

    @abc.abstractmethod
    def beyond(self, tree: Tree) -> Term:
        """A tree's value at the other point."""

    @abc.abstractmethod
    def leaf_on(self, leaf: Term) -> Term:
        """The value on the face of a cell's leaf, or of a held derivative."""

    def conductivity(self, tree: Tree) -> Term:
        """The coefficient of a flux that spreads a species."""
        return self.on(tree)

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
        """What some fluxes bring in, with no regard to the way that they go.

        With leaves ``given``, even none, the coefficients are those on the face itself.
        """

        def inflow(flux: Flux) -> Term:
            if flux.potential is None:
                return self.on(flux.coefficient, given) * self.step
            tree = flux.coefficient
            factor = self.conductivity(tree) if given is None else self.on(tree, given)
            return factor * self.outward_slope(flux.potential)

        return total(inflow(flux) for flux in fluxes if flux.axis in (None, self.axis))

    def inflow(self, fluxes: Sequence[Flux], species: int, near: Term, far: Term) -> Inflow:
        """``near`` and ``far`` are the species' densities on the two sides of the face.

        What is carried is taken from upstream, by Rusanov's flux where it is not linear in the
        density. That never takes from a side on which there is nothing.
        """
        carrying = [flux for flux in fluxes if carries(self.lowering, flux, species)]
        spread = self.central([flux for flux in fluxes if flux not in carrying])
        carried = self.central(carrying, {self.lowering.state[species]: _DENSITY})
        velocity = derivative(carried, _DENSITY)

        def at(value: Term, density: Term) -> Term:
            return substituted(value, {_DENSITY: density}.get)

        if _DENSITY not in leaves(velocity):
            upstream = apply("where", apply("lt", 0, velocity), far, near)
            return Inflow(spread + at(carried, upstream), size(velocity))
        speed = greatest(*(size(at(velocity, u)) for u in (near, mean(near, far), far)))
        both = mean(at(carried, near), at(carried, far))
        return Inflow(spread + both + speed * difference(far, near) * 0.5, speed)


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

    def conductivity(self, tree: Tree) -> Term:
        """A map that is a factor of it has its harmonic mean, so that a barrier holds."""
        harmonic: dict[Tree, Term] = {}
        for leaf in _factors(template(self.lowering, tree)):
            if leaf[:2] == ("cell", "maps"):
                here, there = term(leaf), self.moved(leaf, 1)
                product, middle = here * there, mean(here, there)
                opposed = apply("where", product, middle, 0)
                harmonic[leaf] = apply("where", apply("lt", 0, product), product / middle, opposed)
        return self.on(tree, harmonic)


def _factors(tree: Tree) -> list[Tree]:
    if tree[0] in ("mul", "neg"):
        return [factor for operand in tree[1:] for factor in _factors(operand)]
    return _factors(tree[1]) if tree[0] == "div" else [tree]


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
    ) -> None:
        super().__init__(lowering, axis, step, nearness)
        self.values, self.fixed = values, fixed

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
        dimensions, inside = len(self.lowering.grid.cells), self.lowering.inside
        rise = leaf - shifted(leaf, dimensions, self.axis, -self.step)
        if inside is None:
            return leaf + rise * 0.5
        way = self.lowering.inverse_spacing[self.axis] / self.nearness
        is_known = shifted(inside, dimensions, self.axis, -self.step)
        return leaf + apply("where", is_known, rise * way, 0)

    def conductivity(self, tree: Tree) -> Term:
        """Half way there, so that a population which spreads by crowding leaves by a lethal edge.

        Maps are read in the cell, since one that is extrapolated might change its sign.
        """
        given = {
            leaf: mean(term(leaf), self.values[leaf[2]]) if leaf[1] == "state" else term(leaf)
            for leaf in leaves(template(self.lowering, tree))
            if leaf[0] == "cell"
        }
        return self.on(tree, given)
