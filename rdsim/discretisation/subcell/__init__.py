"""Estimate the error that comes of averaging within cells, and that no two grids can show.

Grids that all average a feature away agree with each other. So the variation within each cell is
measured, less what a lone jump or a slope between its neighbours would explain, since a comparison
of grids does see those. Let ρ be the departure of a rate from its mean in the cell, and ℓ the
length over which it varies. The density then departs from its mean by

    δu = ρ τ,    1/τ = D/ℓ² + its own rate of relaxation,

which is an error itself, and it changes the mean rate by mean(f(u + δu) - f(u)). That change builds
up for as long as the dynamics remember it. All this is right to a small factor, and no better.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.discretisation.boxes import shapes_in
from rdsim.discretisation.sampling import Sampler
from rdsim.discretisation.subcell.course import TIME, Course
from rdsim.discretisation.subcell.rates import rate_errors
from rdsim.discretisation.subcell.transport import (
    conductor_errors,
    habitat_errors,
    potential_errors,
)
from rdsim.model.expressions.linear import ZERO
from rdsim.model.expressions.operators import operands, operators_in
from rdsim_kernels.trees import leaves

Array = NDArray[np.float64]

_FOR_EVER = 1e30  # a time


@np.errstate(all="ignore")
def subcell_errors(sampler: Sampler, times: Sequence[float], states: Sequence[Any]) -> Array:
    """Return each species' r.m.s. error in the last of a run's states at these times."""
    count = len(sampler.scenario.species)
    if not sampler.averages or times[-1] <= times[0]:
        return np.zeros(count)
    has_ground = _has_uneven_ground(sampler)
    if not (has_ground or sampler.cuts_cells):
        return np.zeros(count)

    def total(species: int) -> float:
        course = Course(sampler, species, times, states)
        kinds = [habitat_errors] + [rate_errors, conductor_errors, potential_errors] * has_ground
        return math.hypot(*np.nan_to_num([error for kind in kinds for error in kind(course)]))

    return np.array(list(map(total, range(count))))


@np.errstate(all="ignore")
def steady_subcell_errors(sampler: Sampler, state: Array) -> Array:
    """Return the errors that build up in a steady state while its reactions take their course."""
    if not (sampler.averages and (sampler.cuts_cells or _has_uneven_ground(sampler))):
        return np.zeros(len(state))
    span = max(Course(sampler, i, [1, _FOR_EVER], [state] * 2).memory for i in range(len(state)))
    return subcell_errors(sampler, [span, 2 * span], [state] * 2)


def _has_uneven_ground(sampler: Sampler) -> bool:
    """Say whether anything that is given in space may vary within the cells, the mask aside."""
    scenario = sampler.scenario
    trees = [tree for event in scenario.events for tree in event.changes.values()]
    for species in scenario.species:
        trees += [species.rate, species.initial or ZERO]
        trees += [t for c in species.boundary.values() for t in (c.value, c.flux, c.transfer) if t]
    trees = list(map(sampler.expanded, trees))
    trees += [inner for tree in trees for use in operators_in(tree) for inner in operands(use)]
    moves = any(TIME in leaves(shape) for tree in trees for shape in shapes_in(tree))
    return moves or any(map(sampler.is_uneven, trees))
