"""Close in on the value at which the fate turns, first in the parameter and then in the grid."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from rdsim.base.errors import RdsimError
from rdsim.base.refinement import Refinement
from rdsim.model.scenario.loading import load
from rdsim.model.scenario.model import Scenario
from rdsim.simulation.problem import Choice
from rdsim.studies.threshold.fates import DIES, PERSISTS, UNDECIDED, find_fate

Progress = Callable[[float, float], None]

_WIDE = 4  # the ratio of a bracket's ends from which it is halved on a logarithmic scale
_NARROW = 0.25  # the relative width within which one grid serves, and the growth rate is straight
_BESIDE_ROOT = 0.4  # of the final width: a trial at the root itself would take for ever
_NEAR_ZERO = 1e-3  # of a range that holds zero: the size against which a smaller value is judged
_STRIDE = 3  # by which the search widens when a finer grid has moved the threshold
_ORDER = 2  # the least of the solver's orders in space and time
_MOST_REFINEMENTS = 6
_MOST_CELLS = 2**19
_ROUGH = 0.01  # solver.accuracy of the trials that only find the neighbourhood
_TRIALS_PER_GRID = 4  # expected, for the progress bar


@dataclass(frozen=True)
class Trial:
    """One run of a threshold search.

    Attributes:
        value: Of the varied parameter.
        fate: "dies", "persists" or "undecided".
        reason: What made the fate certain.
        time: When it did; 0 if the growth rate when rare was enough.
        growth_when_rare: The asymptotic growth rate of the rare population, or None.
        cells: The grid, in the order x, y, z.
    """

    value: float
    fate: str
    reason: str
    time: float
    growth_when_rare: float | None
    cells: tuple[int, ...]


Bracket = tuple[Trial, Trial]  # the lower value first


class Search:
    def __init__(
        self,
        scenario: Scenario,
        parameter: str,
        ends: tuple[float, float],
        species: str,
        accuracy: float,
        progress: Progress | None,
    ) -> None:
        self._scenario, self._parameter, self._ends = scenario, parameter, ends
        self._species, self._accuracy, self._progress = species, accuracy, progress
        self._planned: dict[Trial, Scenario] = {}
        self._settings: dict[str, Any] = {}  # laid over the scenario in each trial
        self.trials: list[Trial] = []
        self.notes: list[str] = []

    def _run(self, value: float, still_to_come: float = _TRIALS_PER_GRID) -> Trial:
        if self._progress is not None:
            self._progress(len(self.trials), len(self.trials) + math.ceil(max(still_to_come, 1)))
        try:
            changes = self._settings | {self._parameter: value}
            fate = find_fate(load(self._scenario, **changes), self._species)
        except RdsimError as error:
            error.args = (f"At {self._parameter} = {value:.6g}: {error}",)
            raise
        cells = Choice.of(fate.scenario).cells
        trial = Trial(value, fate.outcome, fate.reason, fate.time, fate.growth_when_rare, cells)
        self.trials.append(trial)
        self._planned[trial] = fate.scenario
        return trial

    def ends(self) -> Bracket:
        """Return the trials at the ends of the range. Only a careful pair may deny a threshold."""
        if self._scenario.domain is not None and self._scenario.domain.cells is None:
            self._settings = {"solver.accuracy": _ROUGH}
            lower, upper = map(self._run, self._ends)
            if {lower.fate, upper.fate} == {DIES, PERSISTS}:
                return lower, upper
            self._settings, self.trials = {}, []
        lower, upper = map(self._run, self._ends)
        return lower, upper

    def close_in(self, bracket: Bracket) -> tuple[Bracket | None, float | None]:
        """Return the last bracket, unless it was lost, and the error that its grid leaves, if
        known.
        """
        if self._scenario.domain is None:
            return self._narrowed(bracket, self._accuracy), None
        if self._scenario.domain.cells is not None:
            self.notes.append(
                "This is the threshold on the scenario's own grid. Leave domain.cells out to have "
                "the grid refined until it no longer matters."
            )
            self._settings = self._settings_of(max(bracket, key=self._strictness), 0)
            return self._narrowed(bracket, self._accuracy), None
        bracket = self._narrowed(bracket, _NARROW)
        # Beside the threshold a run magnifies every error, and would call for an endless grid.
        # The threshold itself does not, so it is the threshold that judges the grid from here on.
        first = max(bracket, key=lambda trial: math.prod(trial.cells))
        error, refinement = None, Refinement(_shift)
        for level in range(_MOST_REFINEMENTS + 1):
            self._settings = self._settings_of(first, level)
            found = self._found_again(bracket, error)
            if found is None and level:
                self.notes.append("A finer grid shows no threshold here. Widen the range.")
                return None, None
            if found is not None:
                bracket = self._narrowed(found, self._accuracy)
                if refinement.add(2**level, bracket).gaps:
                    error = refinement.error(_ORDER)
            if error is not None and error <= self._accuracy * self._size(bracket):
                return bracket, error
            if (
                level
                and math.prod(first.cells) * 2 ** ((level + 1) * len(first.cells)) > _MOST_CELLS
            ):
                break
        self.notes.append(
            "The threshold still moved with the last refinement of the grid. Shrink the domain, "
            "or set domain.cells to go finer."
        )
        return bracket, error

    def _settings_of(self, trial: Trial, refinements: int) -> dict[str, Any]:
        """Return a trial's grid and method, with the cells halved so many times, and steps to
        match.
        """
        planned = self._planned[trial]
        settings = {f"solver.{key}": value for key, value in planned.table["solver"].items()}
        if planned.solver.tolerance and not self._scenario.solver.tolerance:
            tolerance = min(planned.solver.tolerance, self._accuracy)
            settings["solver.tolerance"] = tolerance / 2 ** (_ORDER * refinements)
        return settings | {"domain.cells": [n * 2**refinements for n in trial.cells]}

    def _strictness(self, trial: Trial) -> float:
        return -(self._planned[trial].solver.tolerance or 0.0)

    def _size(self, bracket: Bracket) -> float:
        low, high = self._ends
        floor = _NEAR_ZERO * (high - low) if low <= 0 <= high else 0.0
        return max(min(abs(trial.value) for trial in bracket), floor)

    def _narrowed(self, bracket: Bracket, relative_width: float) -> Bracket:
        widths = [math.inf] * 2
        while (width := bracket[1].value - bracket[0].value) > relative_width * self._size(bracket):
            low, high = (trial.value for trial in bracket)
            aim = self._accuracy * self._size(bracket)
            value = math.sqrt(low * high) if 0 < _WIDE * low < high else (low + high) / 2
            root = _root(bracket)
            if root is not None and width <= min(_NARROW * self._size(bracket), widths[-2] / 2):
                value = root + math.copysign(_BESIDE_ROOT * aim, value - root)
            widths.append(width)
            trial = self._run(value, math.log2(width / aim) + _TRIALS_PER_GRID)
            if trial.fate == UNDECIDED:  # perhaps it is the very threshold
                trial = self._run((value + (low if value - low > high - value else high)) / 2)
            if trial.fate == UNDECIDED:
                self.notes.append(
                    f"The threshold could not be narrowed further: at {self._parameter} = "
                    f"{trial.value:.6g} the outcome was still undecided at t = {trial.time:.6g}. "
                    "A later time.end allows longer runs."
                )
                break
            bracket = (trial, bracket[1]) if trial.fate == bracket[0].fate else (bracket[0], trial)
        return bracket

    def _found_again(self, bracket: Bracket, error: float | None) -> Bracket | None:
        """Return a bracket under the present settings, sought outwards from that under the last."""
        lowest, highest = self._ends
        stride = max(bracket[1].value - bracket[0].value, self._accuracy * self._size(bracket))
        stride = max(stride, error or 0.0) * 0.999
        last = self._run(min(max(crossing(bracket) - stride / 2, lowest), highest))
        direction = 1 if last.fate == bracket[0].fate else -1
        while last.fate != UNDECIDED and last.value != (highest if direction > 0 else lowest):
            trial = self._run(min(max(last.value + direction * stride, lowest), highest))
            if trial.fate not in (last.fate, UNDECIDED):
                return (last, trial) if direction > 0 else (trial, last)
            last, stride = trial, _STRIDE * stride
        return None


def crossing(bracket: Bracket) -> float:
    """Return the best value within a bracket."""
    root = _root(bracket)
    return (bracket[0].value + bracket[1].value) / 2 if root is None else root


def _shift(fine: Bracket, coarse: Bracket) -> float:
    """Return how far a finer grid has moved the threshold, with what the bracket leaves open."""
    unseen = 0.0 if _root(fine) else (fine[1].value - fine[0].value) / 2
    return abs(crossing(fine) - crossing(coarse)) + unseen


def _root(bracket: Sequence[Trial]) -> float | None:
    """Return where the growth rate when rare passes through zero, if it does so within
    the bracket.
    """
    (a, rate_a), (b, rate_b) = ((trial.value, trial.growth_when_rare) for trial in bracket)
    if rate_a is None or rate_b is None or rate_a * rate_b >= 0:
        return None
    return a + (b - a) * rate_a / (rate_a - rate_b)
