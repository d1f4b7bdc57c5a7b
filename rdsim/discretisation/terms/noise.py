"""Itô noise: its factor, and the variance that a unit of time gives it in each cell.

A cell's mean of white noise has the variance 1/volume, so the strength is the same on any grid.
Noise with a correlation length has the variance 1 everywhere.
"""

import math
from typing import NamedTuple

import numpy as np

from rdsim.discretisation.lowering import Lowering
from rdsim.discretisation.terms.shore import faces_of
from rdsim.model.expressions.numeric import compute
from rdsim.model.scenario.model import Scenario
from rdsim_kernels.terms import Term, term
from rdsim_kernels.trees import Tree, is_leaf, leaves, number

_LEAST_CAPACITY = 0.25  # of a cell, for multiplicative noise: a sliver's would force tiny steps
_TRIED = 256  # states and places at which a factor is examined
_SMALL, _SMALLER = 1e-8, 1e-14


class Forcing(NamedTuple):
    """A species gains  factor × spread × √dt × a standard normal number.

    Demographic noise gives as ``factor`` its square over the density, which often needs no root.
    """

    species: int
    factor: Term
    spread: Term
    is_white: bool
    is_demographic: bool


def forcings(lowering: Lowering) -> tuple[Forcing, ...]:
    scenario, found = lowering.scenario, []
    for i, species in enumerate(scenario.species):
        if species.noise is None:
            continue
        tree, length = _floored(scenario, species.noise.factor), species.noise.length
        demographic = is_demographic(scenario, i)
        if not scenario.depends_on(tree) & {"species", "time"}:
            lowering.sampler.checked(lowering.sampler.sample(tree), f"species.{species.name}.noise")
        factor = lowering.lower(_per_head(_squared(tree), i) if demographic else tree)
        multiplies = ("species", i) in leaves(tree) and not demographic
        spread = term(1) if length else _white_spread(lowering, i, multiplies)
        found.append(Forcing(i, factor, spread, length is None, demographic))
        moves = species.fluxes or any(scenario.constant(d) != 0 for d in species.diffusion.values())
        if length and moves and max(lowering.grid.spacing) > 2 * length:
            cells = [math.ceil(size / length) for size in lowering.grid.size]
            lowering.warnings.append(
                f"species.{species.name}.noise_length = {length:g} is under half a cell, which "
                f"makes the noise too strong. Use domain.cells = {cells}, or white noise."
            )
    return tuple(found)


def is_demographic(scenario: Scenario, species: int) -> bool:
    """Say whether a population's noise vanishes with it, but more slowly: so that it
    can die out.
    """
    own = scenario.species[species]
    if own.noise is None or own.signed:
        return False
    tree, chance = _floored(scenario, own.noise.factor), np.random.default_rng(0)
    values: dict[Tree, object] = {}
    for leaf in sorted(leaves(tree), key=repr):
        if leaf[0] == "coordinate" and scenario.domain:
            values[leaf] = chance.uniform(0, scenario.domain.size[leaf[1]], _TRIED)
        elif leaf[0] == "time" and scenario.time:
            values[leaf] = chance.uniform(0, scenario.time.duration, _TRIED)
        else:
            values[leaf] = scenario.parameter_leaves.get(leaf, 10 ** chance.uniform(-3, 3, _TRIED))
    empty, small, smaller = (
        np.abs(compute(tree, values | {("species", species): u})) for u in (0, _SMALL, _SMALLER)
    )
    return bool(not np.any(empty > 0) and np.any(smaller / _SMALLER > 1.5 * small / _SMALL))


def _white_spread(lowering: Lowering, species: int, multiplies: bool) -> Term:
    volume = math.prod(lowering.grid.spacing)
    if not lowering.habitat.has_weights:
        return lowering.add_scalar(volume**-0.5)
    inverse = faces_of(lowering, species).inverse_capacity
    if multiplies and lowering.sampler.cuts_cells:
        inverse = inverse.clip(max=1 / _LEAST_CAPACITY)
    return lowering.add_map(np.sqrt(inverse / volume))


def _floored(scenario: Scenario, factor: Tree) -> Tree:
    """Expanded, and such that what is negative under a root counts as zero."""

    def floored(node: Tree) -> Tree:
        if is_leaf(node):
            return node
        first, *rest = map(floored, node[1:])
        exponent = scenario.constant(node[2]) if node[0] == "pow" else 0
        is_root = node[0] == "sqrt" or exponent is None or exponent % 1 != 0
        return (node[0], ("max", number(0), first) if is_root else first, *rest)

    return floored(scenario.expand(factor))


def _per_head(tree: Tree, species: int) -> Tree:
    """Divide the term over a density that is above zero, and without dividing where
    that cancels.
    """
    density = ("species", species)

    def cancelled(node: Tree) -> Tree | None:
        if node == density or is_leaf(node):
            return number(1) if node == density else None
        first, last = cancelled(node[1]), cancelled(node[-1])
        if node[0] in ("mul", "div") and first:
            return (node[0], first, node[2])
        if last and (node[0] == "mul" or node[:2] == ("max", number(0))):
            return (node[0], node[1], last)
        return (node[0], first, last) if node[0] in ("add", "sub") and first and last else None

    return cancelled(tree) or ("div", tree, density)


def _squared(tree: Tree) -> Tree:
    if tree[0] == "sqrt" or (tree[0] == "pow" and tree[2] == number(0.5)):
        return tree[1]
    if tree[0] in ("mul", "div"):
        return (tree[0], _squared(tree[1]), _squared(tree[2]))
    return ("mul", tree, tree)
