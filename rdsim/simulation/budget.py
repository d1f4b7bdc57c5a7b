"""What a run will cost, and what to do if that is more than a user would wait or the machine has.

Costs are counted and never timed, so the choices are the same on every run. The seconds here are
those counts at the usual speed of two cores.
"""

import math

from rdsim.base.errors import InputError, warn
from rdsim.simulation import grids
from rdsim.simulation.assembly import gigabytes, gpu_share, state_bytes, working_bytes
from rdsim.simulation.machine import memory_limit
from rdsim.simulation.problem import Choice, Problem
from rdsim.simulation.trials import Trial

COST_PER_SECOND = 2e9
PATIENCE = 300.0  # seconds: a longer run is announced, and at the default accuracy not made
BLIND_PATIENCE = 10.0  # seconds, for a run that is not forecast to reach the accuracy
_ENDLESS = 1e5  # seconds, beyond which even an accuracy that the user has set is refused
_MEMORY_SHARE = 0.5  # of the machine's, that a run and its checks may take
_LITTLE = 2**25  # bytes: less than Python itself has taken
_UNKNOWN_COST = 2000  # for each cell, before any trial: about a hundred steps
# The power of 1/h as which the steps, or the stages in each, grow in number. It is 1 for the rest.
_STEP_GROWTH = {"etdrk4": 0.3, "rosenbrock": 0.3, "adi": 0.3, "euler": 2, "heun": 2, "maruyama": 2}


def needed_bytes(problem: Problem, choice: Choice) -> int:
    """Return the memory of a run that keeps its frames."""
    frames = (problem.time.frames + 1) * state_bytes(problem, problem.grid(choice.cells))
    return working_bytes(problem, choice) + frames


def fits_in_memory(problem: Problem, choice: Choice) -> bool:
    needed = needed_bytes(problem, choice)
    if needed < _LITTLE:
        return True
    return max(needed / memory_limit(), gpu_share(problem, choice)) < _MEMORY_SHARE


class Budget:
    """Forecasts from the latest ``trial``, which may be on another grid or of a part of the run."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.trial: Trial | None = None
        self.patience = _ENDLESS if problem.is_strict else PATIENCE

    def seconds(self, choice: Choice) -> float:
        trial, cells = self.trial, math.prod(choice.cells)
        if trial is None or trial.time <= trial.span.start:
            return _UNKNOWN_COST * cells / COST_PER_SECOND
        growth = cells / trial.grid.count
        more_steps = max(growth, 1) ** (_STEP_GROWTH.get(choice.scheme, 1) / len(choice.cells))
        cost = (trial.cost - trial.work + trial.work * growth) * more_steps
        spans = self._problem.time.duration / (trial.time - trial.span.start)
        return float(cost * spans / COST_PER_SECOND)

    def affords(self, choice: Choice, seconds: float | None = None) -> bool:
        """Say whether a run fits in memory, and takes no longer than this or than the patience."""
        is_quick = self.seconds(choice) <= (seconds or self.patience)
        return is_quick and fits_in_memory(self._problem, choice)

    def finest(self, least: Choice, most: Choice, seconds: float | None = None) -> Choice:
        """Return the finest grid between two that is affordable, or else the coarser."""
        choice, factor = most, 1.0
        while not self.affords(choice, seconds) and max(choice.cells) > max(least.cells):
            choice = grids.scaled(most, factor := factor * 0.9)
            choice = least if max(most.cells) * factor < max(least.cells) else choice
        return choice

    def instead_of(
        self, wanted: Choice, least: Choice, may_refuse: bool, error: float = 0, order: float = 2
    ) -> Choice:
        """Say that a grid is out of reach, and return the one to take in its place.

        ``error`` is that of the ``least`` grid, if it is known, and falls at this order.
        """

        def error_on(choice: Choice) -> float:
            return float(error * (max(least.cells) / max(choice.cells)) ** order)

        problem, choice = self._problem, self.finest(least, wanted, PATIENCE)
        cost = (
            f"{problem.accuracy:g} would take about {list(wanted.cells)} cells, "
            f"{spelled(self.seconds(wanted))} and {gigabytes(needed_bytes(problem, wanted))} of "
            "memory with its frames"
        )
        reach = f"with the memory that it has, this machine can reach about {error_on(choice):.1e}"
        offer = f" In five minutes, and {reach}." if error else ""
        if problem.is_strict and may_refuse:
            raise InputError(f"solver.accuracy: {cost}.{offer} Ask for less, or give domain.cells.")
        if error:  # minutes would only bring another miss, which the user may not want
            choice = self.finest(least, wanted, BLIND_PATIENCE)
            choice = choice if error_on(choice) < error / 2 else least
        warn(
            f"An accuracy of {cost}.{offer} This run takes {list(choice.cells)} cells; to choose "
            "otherwise, set solver.accuracy or domain.cells."
        )
        return choice


def spelled(seconds: float) -> str:
    """Return a duration in words, to two digits."""
    units = (("days", 86400), ("hours", 3600), ("minutes", 60))
    name, length = next((unit for unit in units if seconds >= 2 * unit[1]), ("seconds", 1))
    return f"{float(f'{seconds / length:.2g}'):g} {name}"
