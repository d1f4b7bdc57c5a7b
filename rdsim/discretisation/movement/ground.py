"""The means that fluxes need of what is given in space, so that a jump may lie within a cell.

Each is the mean that keeps an equilibrium exact: a capacity or a partition coefficient adds up
over a cell, and a resistance adds up along the way between two cells.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from rdsim.discretisation.habitat import beside
from rdsim.discretisation.lowering import Lowering
from rdsim.model.expressions.linear import ONE, split_product, times
from rdsim.model.scenario.terms import Flux
from rdsim_kernels.terms import Term
from rdsim_kernels.trees import Tree, leaves, number

Array = NDArray[np.float64]

STEP_RATIO = 4.0  # A potential steps where it rises this much more than it does two faces away.
_ROUND_OFF = 1e-9


def is_given(tree: Tree) -> bool:
    """Say whether an expanded tree varies in space and with nothing else."""
    kinds = {leaf[0] for leaf in leaves(tree)} - {"parameter"}
    return bool(kinds) and kinds <= {"coordinate", "file"}


def split_given(tree: Tree) -> tuple[Tree, Tree]:
    """Return an expanded product as the factors that are given in space, and the others."""
    return split_product(tree, is_given)


def reciprocal_mean(lowering: Lowering, tree: Tree) -> Term:
    """Return one over the mean of the reciprocal in each cell, or the plain mean if its sign
    changes.
    """
    sampler, lowering.shared["uneven capacities"] = lowering.sampler, True
    with np.errstate(all="ignore"):
        plain, reciprocal = sampler.in_cells(tree), sampler.in_cells(("div", ONE, tree))
        keeps_sign = plain * reciprocal >= 1 - _ROUND_OFF  # by Jensen's inequality
        found = lowering.add_map(sampler.usable(np.where(keeps_sign, 1 / reciprocal, plain)))
    lowering.shared["formula", found] = tree
    return found


def conductivity(lowering: Lowering, tree: Tree, axis: int, step: int) -> Term:
    """Return the harmonic mean on one face of each cell, so that a barrier or a thin skin holds."""
    key = ("conductivity", tree, axis, step)
    if key not in lowering.shared:
        sampler = lowering.sampler
        here = sampler.usable(sampler.in_cells(tree))
        there = np.where(lowering.habitat.at_wall(axis, step), here, beside(here, axis, step))
        with np.errstate(all="ignore"):
            product, mean = here * there, (here + there) / 2
            of_either_sign = np.where(product > 0, product / mean, mean * (product < 0))
        harmonic = sampler.conductivity(tree, axis, step)
        is_positive = (here > 0) & (there > 0)
        lowering.shared[key] = lowering.add_map(np.where(is_positive, harmonic, of_either_sign))
    found: Term = lowering.shared[key]
    return found


def formula_of(lowering: Lowering, leaf: Term) -> Tree | None:
    """Return the formula whose means one of these maps holds, unless a file has a part in it."""
    tree: Tree | None = lowering.shared.get(("formula", leaf))
    return None if tree is None or any(part[0] == "file" for part in leaves(tree)) else tree


def with_mean_potentials(
    lowering: Lowering, species: int, fluxes: Sequence[Flux], linear: Sequence[Flux]
) -> tuple[Flux, ...]:
    """Return the fluxes, with maps in place of the given parts of their potentials."""
    expand, own = lowering.scenario.expand, ("species", species)
    diffusivities = [expand(f.coefficient) for f in (*fluxes, *linear) if f.potential == own]

    def potential_of(flux: Flux) -> Tree | None:
        if flux.potential is None:
            return None
        potential = expand(flux.potential)
        given, rest = split_given(potential)
        if is_given(potential) and len(diffusivities) == 1:
            steepness = _steepness(lowering, own, expand(flux.coefficient), diffusivities[0])
            return (
                potential if steepness is None else _drift(lowering, species, potential, steepness)
            )
        if given == ONE or is_given(potential):
            return flux.potential
        return times(reciprocal_mean(lowering, given), rest)

    return tuple(Flux(flux.coefficient, potential_of(flux), flux.axis) for flux in fluxes)


def transmission(lowering: Lowering, potential: Tree | None, axis: int) -> Term | None:
    """Return the factor on the fitted flux through each upper face, where a given
    potential steps.
    """
    found: Term | None = lowering.shared.get(("transmission", potential, axis))
    return found


def _steepness(lowering: Lowering, own: Tree, coefficient: Tree, diffusivity: Tree) -> float | None:
    """β, if a drift up the potential q comes to rest where the density is a multiple of exp(βq)."""
    (ground, drift), (its_ground, spreading) = split_given(coefficient), split_given(diffusivity)
    density, per_head = split_product(drift, lambda factor: own in leaves(factor))
    speed, spread = map(lowering.scenario.constant, (per_head, spreading))
    if ground != its_ground or density != own or speed is None or spread is None:
        return None
    return -speed / spread if spread else 0.0


@np.errstate(all="ignore")
def _drift(lowering: Lowering, species: int, potential: Tree, steepness: float) -> Term:
    """Return the potential that gives each cell its true share at equilibrium: log(mean exp(βq))/β.

    A fitted flux takes the potential to be linear between two cells. Where it steps instead, the
    ratio of the true conductance to the fitted one is kept as the face's ``transmission``. The
    flux there is no stiffer than that of a partition coefficient, whatever its speed.
    """
    sampler, axes = lowering.sampler, range(len(lowering.grid.cells))
    values, ratios = sampler.in_cells(potential), [np.ones(()) for _ in axes]
    if steepness and sampler.is_uneven(potential):
        density = ("exp", ("mul", number(steepness), potential))
        shares = sampler.in_cells(density)
        values = _finite_or(np.log(shares) / steepness, values)
        for axis in axes:
            rise = steepness * (values - beside(values, axis, -1))
            nearby = np.maximum(*(np.abs(beside(rise, axis, step)) for step in (-2, 2)))
            ratio = sampler.conductivity(density, axis) * np.expm1(rise) / rise / shares
            ratios[axis] = np.where(np.abs(rise) > STEP_RATIO * nearby, _finite_or(ratio, 1.0), 1.0)
    found = lowering.add_map(sampler.usable(values))
    lowering.shared["formula", found] = potential
    is_near_step = np.zeros(sampler.shape, bool)
    for axis, ratio in enumerate(ratios):
        upper = beside(np.broadcast_to(ratio, sampler.shape), axis, 1)
        lowering.shared["transmission", found, axis] = lowering.add_map(upper)
        is_near_step = is_near_step | (upper != 1) | (ratio != 1)
    for axis in axes:
        is_near_step |= beside(is_near_step, axis, -1) | beside(is_near_step, axis, 1)
    lowering.shared["off steps", species] = lowering.add_map(~is_near_step * 1.0)
    lowering.shared["uneven capacities"] = True
    return found


def _finite_or(values: Array, otherwise: Array | float) -> Array:
    return np.where(np.isfinite(values), values, otherwise)
