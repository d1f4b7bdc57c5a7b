"""A window on a wide domain, in which a state can be followed for long at little cost."""

import numpy as np

from rdsim.model.scenario.loading import load
from rdsim.simulation import grids
from rdsim.simulation.problem import Problem
from rdsim.simulation.trials import Solution, TimeSpan

_LEAST_WINDOW = (1024, 96, 32)  # cells along each axis, by the number of dimensions
_SAVING = 10  # the cells of the whole grid, over those of a window


def is_wide(problem: Problem, cells: tuple[int, ...]) -> bool:
    """Say whether a window would be a small part of a grid, and could do without the rest.

    Files, nonlocal terms and conditions on the sides need the whole domain.
    """
    kind, scenario = problem.scenario.kind, problem.scenario
    has_sides = any(species.boundary.keys() - {"shore"} for species in scenario.species)
    if problem.inputs.loaded or has_sides or kind.has_nonlocal or kind.has_kernel_events:
        return False
    return np.prod(cells, dtype=float) >= _SAVING * np.prod(_cells_in_window(cells))


def window_on(run: Solution) -> Solution:
    """Return the last state of a run as that of a small box, where it is most uneven."""
    problem, grid = run.problem, run.grid
    cells = _cells_in_window(grid.cells)
    axes = tuple(range(len(cells)))
    steps = [
        sum(np.nan_to_num(np.gradient(f, axis=a)) ** 2 for a in axes if f.shape[a] > 1)
        for f in run.last
    ]
    activity = np.sum([squares / (np.max(squares) or 1.0) for squares in steps], axis=0)
    for axis, count in enumerate(cells):  # sums over each place that the window could have
        sums = np.insert(activity.cumsum(-1 - axis), 0, 0, -1 - axis).swapaxes(0, -1 - axis)
        activity = (sums[count:] - sums[:-count]).swapaxes(0, -1 - axis)
    corner = list(map(int, np.unravel_index(activity.argmax(), activity.shape)))[::-1]
    lows = zip(problem.domain.origin, corner, grid.spacing, strict=False)
    box = {
        "domain.origin": [low + index * h for low, index, h in lows],
        "domain.size": [count * h for count, h in zip(cells, grid.spacing, strict=True)],
        "domain.cells": None,
        "observables": None,  # whose places may lie outside the window
    }
    small = Problem(load(problem.scenario, **box), under_way=True)
    window = Solution(small, run.choice.but(cells=cells), TimeSpan(run.time))
    part = tuple(slice(low, low + count) for low, count in zip(corner, cells, strict=True))[::-1]
    window.last, window.time, window.dt = [field[part] for field in run.last], run.time, run.dt
    return window


def _cells_in_window(cells: tuple[int, ...]) -> tuple[int, ...]:
    share = (np.prod(cells, dtype=float) / _SAVING) ** (1 / len(cells))
    return tuple(
        min(n, grids.quick(max(share * 0.8, _LEAST_WINDOW[len(cells) - 1]))) for n in cells
    )
