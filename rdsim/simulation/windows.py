"""A window on a wide domain, in which a state can be followed for long at little cost."""

import numpy as np

from rdsim.model.scenario.loading import load
from rdsim.simulation.problem import Problem
from rdsim.simulation.trials import Solution, TimeSpan

_WINDOW = (1024, 96, 32)  # cells along each axis, by the number of dimensions
_LEAST_SAVING = 8  # the cells of the whole grid, over those of a window


def is_wide(problem: Problem, cells: tuple[int, ...]) -> bool:
    """Say whether a window would be a small part of a grid, and could do without the rest.

    Files, nonlocal terms and conditions on the sides need the whole domain.
    """
    kind, scenario = problem.scenario.kind, problem.scenario
    has_sides = any(species.boundary.keys() - {"shore"} for species in scenario.species)
    if problem.inputs.loaded or has_sides or kind.has_nonlocal or kind.has_kernel_events:
        return False
    return np.prod(cells, dtype=float) >= _LEAST_SAVING * np.prod(_cells_in_window(cells))


def window_on(run: Solution) -> Solution:
    """Return the last state of a run as that of a small box, round the middle of its change."""
    problem, grid = run.problem, run.grid
    first = problem.initial_state(run.choice)
    changes = (np.nan_to_num(np.abs(now - then)) for now, then in zip(run.last, first, strict=True))
    activity = np.sum([change / (change.max() or 1.0) for change in changes], axis=0) + 1e-300
    cells, corner = _cells_in_window(grid.cells), []
    for axis, (count, whole) in enumerate(zip(cells, grid.cells, strict=True)):
        profile = np.moveaxis(activity, -1 - axis, 0).reshape(whole, -1).sum(axis=1)
        middle = int(np.searchsorted(profile.cumsum(), profile.sum() / 2))
        corner.append(min(max(middle - count // 2, 0), whole - count))
    lows = zip(problem.domain.origin, corner, grid.spacing, strict=False)
    box = {
        "domain.origin": [low + index * h for low, index, h in lows],
        "domain.size": [count * h for count, h in zip(cells, grid.spacing, strict=True)],
        "domain.cells": None,
    }
    small = Problem(load(problem.scenario, **box), under_way=True)
    window = Solution(small, run.choice.but(cells=cells), TimeSpan(run.time))
    part = tuple(slice(low, low + count) for low, count in zip(corner, cells, strict=True))[::-1]
    window.last, window.time, window.dt = [field[part] for field in run.last], run.time, run.dt
    return window


def _cells_in_window(cells: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(min(n, _WINDOW[len(cells) - 1]) for n in cells)
