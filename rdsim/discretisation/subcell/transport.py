"""The errors that come of averaging diffusivities, currents, potentials and the habitat."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from rdsim.discretisation.boxes import COARSELY
from rdsim.discretisation.mixtures import Mixture, ground_of, mixture_of
from rdsim.discretisation.subcell.course import MOST_PIXELS, Course, unseen_share
from rdsim.model.expressions.linear import ONE, ZERO
from rdsim.model.expressions.operators import differentiated
from rdsim.model.scenario.model import SHORE
from rdsim_kernels.trees import Tree, leaves

Array = NDArray[np.float64]


def conductor_errors(course: Course) -> Iterator[float]:
    """Yield the errors that come of the diffusivities and the factors of fluxes."""
    own = course.own
    trees = [*own.diffusion.values(), *(f.coefficient for f in own.fluxes if f.potential)]
    conductors = [g for tree in trees for g in ground_of(course.local(tree))]
    of_reaction = ground_of(course.local(own.reaction))
    factors = (g for g in ground_of(course.sampler.expanded(own.source)) if g not in of_reaction)
    for tree in dict.fromkeys([*conductors, *factors]):
        if ground := course.ground(tree):
            is_layered = tree in conductors and _is_layered(tree)
            yield _of_conductor(course, ground.mixture, ground.unseen, is_layered, ground.every)


def habitat_errors(course: Course) -> Iterator[float]:
    """Yield the errors that come of the mask and of barriers."""
    sampler = course.sampler
    if sampler.cuts_cells:
        parts = sampler.volumes
        cells = np.flatnonzero((parts > 0) & (parts < 1))
        unseen = np.zeros(sampler.shape)
        variances = parts.flat[cells] * (1 - parts.flat[cells])
        unseen.flat[cells] = unseen_share(sampler, parts, cells, variances, beyond_walls=0)
        if unseen.any():
            rule = sampler.in_whole_cells(sampler.shore.tree, COARSELY)
            every = math.ceil(rule.pixel_count / MOST_PIXELS) | 1
            found = mixture_of(rule, every=every)
            is_layered = _is_layered(sampler.shore.tree)
            yield _of_conductor(course, found, unseen.flat[found.cells], is_layered, every)
        if SHORE in course.own.boundary:
            yield _of_shore(course, unseen)
    if np.any(sampler.region.is_severed):
        yield course.rms(
            sampler.region.is_severed * np.abs(course.states[-1][course.species]).max()
        )


def _of_shore(course: Course, unseen: Array) -> float:
    """Return the error of a shore's condition, which is read at points of closed faces only.

    So it misses a hole within a cell, and a short stretch with other values.
    """
    sampler, condition = course.sampler, course.own.boundary[SHORE]
    state, time, h = course.states[-1], course.times[-1], min(sampler.grid.spacing)
    strongest = 2 * course.diffusivity / h
    transfer = course.field(condition.transfer, state, time) if condition.transfer else strongest
    gap = course.field(condition.value, state, time) - state[course.species]
    inflow = course.field(condition.flux, state, time) + np.minimum(transfer, strongest) * gap
    faces = [face for axis in range(gap.ndim) for face in sampler.region.apertures(axis)]
    missed = np.abs(inflow) * unseen * (np.min(faces, axis=0) > 0)
    for data, factor in [
        (condition.flux, 1.0),
        (condition.value, np.minimum(transfer, strongest)),
        (condition.transfer or ZERO, np.abs(gap)),
    ]:
        tree = course.local(data, time)
        if ground := course.ground(tree):
            given = {leaf: ground.at(v) for leaf, v in course.leaf_values(state, time).items()}
            variance = ground.mixture.variance_of(ground.in_kinds(ground.named(tree), given))
            missed = missed + factor * ground.spread(np.sqrt(variance)) * sampler.region.is_cut
    return course.rms(course.blocked(missed)) * course.memory / h


def _of_conductor(
    course: Course, mixture: Mixture, unseen: Array, is_layered: bool, every: int
) -> float:
    sampler, cells, u = course.sampler, mixture.cells, course.states[-1][course.species]
    contrast = (mixture.variances[0] / mixture.means[0] ** 2).clip(max=1)
    squares = sampler.volumes * sum(slope**2 for slope in course.slopes)
    affected = np.nan_to_num(unseen * contrast) * squares.flat[cells]
    # The density ripples within the cell, as it rises faster through slow ground.
    ripples = (affected * mixture.squared_length).sum()
    errors = [math.sqrt(every * ripples / sampler.volumes.sum())]
    if u.ndim > 1 and not is_layered:
        # Only for layers is the conductivity of a mixture known from its means.
        share = affected.sum() / squares.sum()
        errors.append(every * share / 2 * course.rms(u - np.average(u, weights=sampler.volumes)))
    # A thin barrier acts at a face, so the ground between them has the wrong side's density.
    slowest = np.where(mixture.shares > 0, mixture.values[0], np.inf).argmin(axis=0)
    misplaced = np.zeros(sampler.shape)
    for axis, (rises, h) in enumerate(zip(course.rises, sampler.grid.spacing, strict=True)):
        place = mixture.places[axis, slowest, np.arange(len(cells))] / h
        behind, ahead = (rise.flat[cells] for rise in rises)
        way = 0.5 - np.where(np.abs(ahead) > np.abs(behind), place, -place)
        misplaced.flat[cells] += np.nan_to_num(unseen * (ahead - behind) * way)
    errors.append(course.rms(course.blocked(misplaced)) * math.sqrt(every))
    return math.hypot(*np.nan_to_num(errors))


def potential_errors(course: Course) -> Iterator[float]:
    """Yield the errors of what a density follows the slope of, and so takes the shape of."""
    state, time = course.states[-1], course.times[-1]
    pairs: list[tuple[Tree | None, Tree]]
    pairs = [(f.coefficient, f.potential) for f in course.own.fluxes if f.potential]
    pairs += [(None, tree) for tree in differentiated(course.own.source)]
    currents = [flux.coefficient for flux in course.own.fluxes if not flux.potential]
    pairs += [(ONE, current) for current in currents]
    for coefficient, tree in pairs:
        potential = course.local(tree, time)
        if ground := course.ground(potential):
            given = {leaf: ground.at(v) for leaf, v in course.leaf_values(state, time).items()}
            values = ground.in_kinds(ground.named(potential), given)
            spread, size = np.sqrt(ground.mixture.variance_of(values)), np.abs(given[course.u])
            if tree in currents:  # its potential is its integral over the feature
                spread = spread * np.sqrt(ground.mixture.squared_length)
            if coefficient is None:
                excess = size * spread / np.abs(ground.mixture.mean_of(values))
            else:
                pull = course.field(coefficient, state, time) / course.diffusivity
                excess = spread * np.abs(ground.at(pull))
            yield course.rms(ground.spread(np.fmin(excess, size))) * math.sqrt(ground.every)


def _is_layered(tree: Tree) -> bool:
    return [leaf[0] for leaf in leaves(tree) if leaf[0] != "parameter"] == ["coordinate"]
