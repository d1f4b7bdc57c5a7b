"""Split right-hand sides into linear diffusion, other fluxes, and sources.

The split depends on their form alone, never on a parameter's value.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from rdsim.model.expressions.linear import ONE, ZERO, multiples, plus, times
from rdsim.model.expressions.operators import (
    DERIVATIVES,
    all_leaves,
    derivative_order,
    operators_in,
)
from rdsim.model.scenario.terms import Flux
from rdsim_kernels.trees import Tree, leaves

Kinds = Callable[[Tree], set[str]]  # what a tree depends on, besides numbers


class Parts(NamedTuple):
    source: Tree
    diffusion: dict[int, Tree]
    fluxes: tuple[Flux, ...]


def fluxes_and_source(
    equation: Tree, axes: int, is_radial: bool, kinds: Kinds
) -> tuple[list[Flux], Tree]:
    """A derivative is in divergence form if its factor is the same everywhere.

    A plain derivative along a radius is not, since the shells differ in area.
    """
    sought = ("divergence",) if is_radial else DERIVATIVES
    found, source = multiples(
        equation, lambda leaf: leaf[0] in sought, lambda factor: kinds(factor) <= {"time"}
    )
    fluxes = [
        Flux(times(factor, flux.coefficient), flux.potential, flux.axis)
        for factor, operator in found
        for flux in fluxes_of(operator)
    ]
    return [part for flux in _joined(fluxes, axes) for part in _by_species(flux, kinds)], source


def with_diffusion_apart(rows: Sequence[tuple[list[Flux], Tree]], kinds: Kinds) -> list[Parts]:
    """``diffusion`` gets only what is well-posed or not by itself, and what its kernels can do.

    So a species' own diffusion stays a flux beside another that spreads it, such as a term of
    fourth order, and cross-diffusion stays one unless the whole model is a constant matrix.
    """

    def is_linear(flux: Flux, may_use: set[str]) -> bool:
        is_of_species = flux.potential is not None and flux.potential[0] == "species"
        return is_of_species and flux.axis is None and kinds(flux.coefficient) <= may_use

    is_matrix = all(
        all(is_linear(flux, set()) for flux in fluxes) and not operators_in(source, DERIVATIVES)
        for fluxes, source in rows
    )
    split = []
    for i, (fluxes, source) in enumerate(rows):
        own = ("species", i)
        linear = [f for f in fluxes if f.potential == own and is_linear(f, {"coordinate", "file"})]
        others = [source, *(flux.tree for flux in fluxes if flux not in linear)]
        if is_matrix:
            linear = fluxes
        elif any(_spreads(own, tree) for tree in others):
            linear = []
        diffusion: dict[int, Tree] = {}
        for flux in linear:
            assert flux.potential is not None
            column = flux.potential[1]
            diffusion[column] = plus(diffusion.get(column, ZERO), flux.coefficient)
        split.append(Parts(source, diffusion, tuple(f for f in fluxes if f not in linear)))
    return split


def _spreads(species: Tree, tree: Tree) -> bool:
    """Return whether the species is differentiated twice or more."""
    for operator in operators_in(tree, DERIVATIVES):
        pairs = operator[1] if operator[0] == "divergence" else ((operator[2], ZERO),)
        for outer, twice in pairs:
            inner = [twice, *operators_in(outer, DERIVATIVES)]
            if derivative_order(operator) > 1 and any(species in all_leaves(e) for e in inner):
                return True
    return False


def fluxes_of(operator: Tree) -> list[Flux]:
    """Return the fluxes whose terms add up to a slope or a divergence."""
    if operator[0] == "divergence":
        return [Flux(coefficient, potential) for coefficient, potential in operator[1]]
    _, axis, inner = operator

    def is_along(leaf: Tree) -> bool:
        return leaf[:2] == ("slope", axis)

    found, carried = multiples(inner, is_along, lambda f: not any(map(is_along, leaves(f))))
    fluxes = [Flux(factor, slope[2], axis) for factor, slope in found]
    return fluxes + ([Flux(carried, None, axis)] if carried != ZERO else [])


def _joined(fluxes: list[Flux], axes: int) -> Iterator[Flux]:
    """u_xx + u_yy is the Laplacian of a plane, and u_xx that of a line."""
    waiting = list(fluxes)
    while waiting:
        flux = waiting[0]
        alike = [Flux(flux.coefficient, flux.potential, axis) for axis in range(axes)]
        if flux.potential is None or flux not in alike or any(f not in waiting for f in alike):
            yield waiting.pop(0)
            continue
        for part in alike:
            waiting.remove(part)
        yield Flux(flux.coefficient, flux.potential)


def _by_species(flux: Flux, kinds: Kinds) -> list[Flux]:
    """Δ(a u + b v) is a Δu + b Δv."""
    found, rest = multiples(
        flux.potential or ZERO, lambda leaf: leaf[0] == "species", lambda f: not kinds(f)
    )
    if not found or kinds(rest):
        return [flux]
    return [Flux(times(flux.coefficient, factor), of, flux.axis) for factor, of in found]


def whole_rate(reaction: Tree, fluxes: Sequence[Flux], kinds: Kinds) -> Tree:
    """Return the rate as a paper prints it, with constant diffusivities before their Laplacians."""
    terms = [
        flux.tree
        if kinds(flux.coefficient)
        else times(flux.coefficient, Flux(ONE, flux.potential).tree)
        for flux in fluxes
    ]
    return functools.reduce(plus, terms, reaction)
