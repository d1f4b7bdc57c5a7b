"""The errors that come of averaging diffusivities, currents, potentials and the habitat."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.discretisation.habitat import Habitat
from rdsim.discretisation.mixtures import ground_of, mixture_of
from rdsim.discretisation.sampling import Sampler
from rdsim.discretisation.subcell.course import Course, range_around, tiles_to_skip, unseen_share
from rdsim.model.expressions.linear import ONE, ZERO
from rdsim.model.expressions.operators import differentiated
from rdsim.model.scenario.model import SHORE
from rdsim_kernels.trees import Tree, leaves

Array = NDArray[np.float64]


def conductor_errors(course: Course) -> Iterator[float]:
    """Yield the errors that come of the diffusivities and the factors of fluxes."""
    own, sampler = course.own, course.whole
    trees = [*own.diffusion.values(), *(f.coefficient for f in own.fluxes if f.potential)]
    conductors = [g for tree in trees for g in ground_of(course.local(tree))]
    of_reaction = ground_of(course.local(own.reaction))
    factors = (g for g in ground_of(course.sampler.expanded(own.source)) if g not in of_reaction)
    for tree in dict.fromkeys([*conductors, *factors]):
        if sampler.is_uneven(tree):
            means = np.where(sampler.volumes > 0, sampler.in_cells(tree, roughly=True), np.nan)
            yield _of_mixture(course, tree, means, tree in conductors and _is_layered(tree))
            yield _of_barriers(course, tree, means)


def habitat_errors(course: Course) -> Iterator[float]:
    """Yield the errors that come of the mask, and of paths that the grid severs."""
    sampler = course.whole
    if sampler.cuts_cells:
        parts, mask = sampler.volumes, sampler.shore.tree
        cells = np.flatnonzero((parts > 0) & (parts < 1))
        unseen = np.zeros(sampler.shape)
        variances = parts.flat[cells] * (1 - parts.flat[cells])
        unseen.flat[cells] = unseen_share(sampler, parts, cells, variances, beyond_walls=0)
        if unseen.any():
            yield _of_mixture(course, mask, parts, _is_layered(mask), beyond_walls=0)
        is_pierced = _pierced(sampler)
        if unseen.any() or is_pierced.any():
            yield _of_barriers(course, mask, parts)
        if SHORE in course.own.boundary:
            yield _of_shore(course, np.maximum(unseen, is_pierced))
    if np.any(is_severed := course.sampler.region.is_severed):
        yield course.rms(is_severed * np.abs(course.states[-1][course.species]).max())


def _pierced(sampler: Sampler) -> NDArray[np.bool_]:
    """Return the whole cells that may hold a hole or a barrier, and do not just graze the shore."""
    found = sampler.region.is_cut & (sampler.volumes == 1)
    found[found] = range_around(sampler, sampler.volumes, np.flatnonzero(found))[0] == 1
    if found.any():
        found[found] = ~sampler.shore.fills(Habitat(sampler).centres(found))
    return np.asarray(found)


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
        (condition.flux, np.ones_like(gap)),
        (condition.value, np.minimum(transfer, strongest)),
        (condition.transfer or ZERO, np.abs(gap)),
    ]:
        tree = course.local(data, time)
        if ground := course.ground(tree):
            given = {leaf: ground.at(v) for leaf, v in course.leaf_values(state, time).items()}
            variance = ground.mixture.variance_of(ground.in_kinds(ground.named(tree), given))
            missed = missed + factor * ground.spread(np.sqrt(variance)) * sampler.region.is_cut
    return course.rms(course.blocked(missed)) * course.memory / h


def _of_mixture(
    course: Course, tree: Tree, means: Array, is_layered: bool, beyond_walls: float = math.nan
) -> float:
    """Return the error that comes of giving a mixture of fast and slow ground one conductivity."""
    sampler, u = course.whole, course.states[-1][course.species]

    def unseen_in(cells: Any, variances: Array) -> Array:
        return unseen_share(sampler, means, cells, variances[0], beyond_walls)

    rule = sampler.in_whole_cells(tree, roughly=True)
    every = tiles_to_skip(rule)
    mixture = mixture_of(rule, every=every, wanted=lambda *cells: unseen_in(*cells) > 0)
    contrast = (mixture.variances[0] / mixture.means[0] ** 2).clip(max=1)
    contrast = every * np.nan_to_num(contrast * unseen_in(mixture.cells, mixture.variances))
    squares = sampler.volumes * sum(slope**2 for slope in course.slopes)
    affected = contrast * squares.flat[mixture.cells]
    # The density ripples within the cell, as it rises faster through slow ground.
    ripples = math.sqrt((affected * mixture.squared_length).sum() / sampler.volumes.sum())
    if u.ndim == 1 or is_layered or not squares.any():
        return ripples  # only for layers is the conductivity of a mixture known from its means
    variation = course.rms(u - np.average(u, weights=sampler.volumes))
    return math.hypot(ripples, affected.sum() / squares.sum() / 2 * variation)


def _of_barriers(course: Course, tree: Tree, means: Array) -> float:
    """Return the error that comes of a thin barrier acting at the nearest face.

    The solution moves with it, and what has only spread out is diluted by the room that it has.
    """
    sampler, u, errors = course.whole, course.states[-1][course.species], []
    slopes = np.sqrt(course.blocked(sum(slope**2 for slope in course.slopes)))
    rates = map(
        course.field, [course.own.reaction] * len(course.times), course.states, course.times
    )
    grown = max(map(course.rms, rates)) * course.duration
    spread = max(course.rms(u - course.states[0][course.species]) - grown, 0)
    for axis, h in enumerate(sampler.grid.spacing):
        rule, shifts = sampler.in_whole_cells(tree, along=axis), np.zeros(sampler.shape)
        every = tiles_to_skip(rule)
        mixture = mixture_of(rule, every=every)
        slowest = np.where(mixture.shares > 0, mixture.values[0], np.inf).argmin(axis=0)
        place = mixture.places[axis, slowest, np.arange(len(slowest))]
        on_lines = np.array(means)
        on_lines.flat[mixture.cells] = mixture.means[0]
        unseen = unseen_share(sampler, on_lines, mixture.cells, mixture.variances[0])
        shifts.flat[mixture.cells] = unseen * (np.copysign(h / 2, place) - place)
        shift = course.blocked(shifts) * course.block[axis] * math.sqrt(every)
        errors += [
            course.rms(shift * slopes),
            spread * np.abs(shift).mean() / course.block[axis] / h,
        ]
    return math.hypot(*errors)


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
