"""What trial runs may cost, in a stepper's units: two cores do some 1e9 of them a second."""

import math

from rdsim.base.errors import InputError
from rdsim.model.scenario.solver import DEFAULT_ACCURACY
from rdsim.simulation.assembly import gigabytes, state_bytes, working_bytes
from rdsim.simulation.machine import memory_limit
from rdsim.simulation.problem import Choice, Problem
from rdsim.simulation.trials import Trial

CHEAP = 3e8  # below this, one more rung costs less than thinking about it
PILOT = 2e9  # of the first trial. A longer run is judged by its beginning
TRIAL = 4e10  # of any trial, and of a run at the default accuracy
_ENDLESS = 1e14
_LITTLE = 2**25  # bytes: less than Python itself has taken
# Bytes at the default accuracy, since a huge grid seems cheap if it takes few steps.
_MOST_WORKING, _MOST_IN_FRAMES = 2**30, 2**32


class Budget:
    """Forecasts from a trial that has been run."""

    def __init__(self, problem: Problem, trial: Trial) -> None:
        self._problem, self._trial = problem, trial
        self.is_strict = problem.accuracy < DEFAULT_ACCURACY

    def forecast(self, choice: Choice) -> float:
        """Steps, or the stages in each, grow in number as 1/h; Euler's as 1/h²."""
        growth = math.prod(choice.cells) / self._trial.grid.count
        power = (2 if choice.scheme == "euler" else 1) / len(choice.cells)
        return float(self._trial.cost + self._trial.work * growth ** (1 + power))

    def allows(self, choice: Choice, limit: float | None = None) -> bool:
        """By default, as much as a run may cost."""
        limit = limit or (_ENDLESS if self.is_strict else TRIAL)
        problem, working = self._problem, working_bytes(self._problem, choice)
        frames = (problem.time.frames + 1) * state_bytes(problem, problem.grid(choice.cells))
        is_modest = self.is_strict or (working < _MOST_WORKING and frames < _MOST_IN_FRAMES)
        fits = 2 * working < _LITTLE or 2 * working < memory_limit()
        return is_modest and fits and self.forecast(choice) <= limit

    def refusal(self, choice: Choice) -> InputError:
        return InputError(
            f"solver.accuracy: {self._problem.accuracy:g} would take about {list(choice.cells)} "
            f"cells, with {gigabytes(working_bytes(self._problem, choice))} of memory and "
            f"{self.forecast(choice):.0e} cell updates, which is more than this machine has. Ask "
            "for less, or give domain.cells."
        )
