"""Measure a run's error by running it again on coarser grids, and with other steps.

If a rung of the ladder divides the error by g, two neighbours differ by (g - 1) times the finer
one's error. g is measured on a third rung, and trusted beyond 4 only as far as the fields' spectra
agree.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from rdsim.simulation.comparison import UNLIKE, Region, Result, distance, first_tail, last_tail
from rdsim.simulation.problem import Choice
from rdsim.simulation.resolution import coarser, finer
from rdsim.simulation.trials import Course, Trial, Trials
from rdsim.stepping.schemes import scheme_named

GAIN, LEAST_GAIN = 4.0, 2.0
SPACE_SHARE, TIME_SHARE, ENOUGH = 0.8, 0.5, 0.9  # of the accuracy; the last for both together

_AFFORDABLE = 4e9  # the cost of a finer run that is made only to check
_STEPS_ALLOWED = 8
MOST_REFINED = 2**20  # cells
_MOST_GAIN, _QUICKENING = 32.0, 2.0  # the latter over the gain that three rungs show
_SHOWN = 0.75  # of a wide stencil's order, on grids that are only just fine enough
_FAINT = 0.01  # of the accuracy: a start's tail that cannot matter
_CLOSE = 0.01  # a run so near the next has much the same error from its steps
_STAGNANT = 1.5  # the gain assumed where none shows
_ORDER_FROM_JUMPS = 3.5
_ORDERS_SOUGHT = (-10, 50)
NEGLIGIBLE = 0.2  # of the accuracy: an error that need not be known closely


def observed_order(counts: Sequence[float], shrinkage: float) -> float:
    """The p for which errors C n^-p at three counts n have differences in this ratio."""
    orders = np.linspace(*_ORDERS_SOUGHT, 1000)
    with np.errstate(all="ignore"):
        return float(np.interp(np.log(shrinkage), np.log(_shrinkage(counts, orders)), orders))


def _shrinkage(counts: Sequence[float], order: Any) -> Any:
    first, second, third = ((counts[1] / count) ** order for count in counts)
    return (first - second) / (second - third)


class Ladder:
    """A run and the rungs below it, compared over the whole habitat or a ``region``."""

    def __init__(self, trials: Trials, result: Result, region: Region | None = None) -> None:
        self._trials, self._problem, self.result = trials, trials.problem, result
        self._grid, self.region = trials.problem.grid(result.choice.cells), region
        self._count = len(self._problem.scenario.species)
        self._accuracy = self._problem.accuracy
        self._most_steps = _STEPS_ALLOWED * result.steps + 1000  # then a trial counts as failed
        self.distance = functools.partial(distance, self._problem, region=region)

    @property
    def just_does(self) -> bool:
        """Whether it is within the accuracy, though with no margin, and a finer run is dear."""
        is_dear = not self._affords(finer(self.result.choice))
        return is_dear and math.hypot(self.space, self.time) <= self._accuracy

    @functools.cached_property
    def companion(self) -> Trial | None:
        """The same run on the rung below."""
        below = coarser(self.result.choice)
        return self._run(below) if below else None

    @functools.cached_property
    def gap(self) -> float:
        return self.distance(self.result, self.companion)

    @functools.cached_property
    def _below(self) -> "Ladder | None":
        """That of the companion, if it has one of its own."""
        if self.companion is None or not self.companion.is_complete:
            return None
        below = Ladder(self._trials, Result.of(self.companion), self.region)
        return below if below.gap < math.inf else None

    @property
    def _counts(self) -> list[int]:
        """The cells along the last three rungs."""
        assert self._below and self._below.companion and self.companion
        return [
            max(run.choice.cells) for run in (self._below.companion, self.companion, self.result)
        ]

    @functools.cached_property
    def gain(self) -> float | None:
        """By which this rung divided the error, if that can be seen."""
        if not self.gap or self._below is None:
            return None
        counts, best = self._counts, self._best_order
        best = min(best, _ORDER_FROM_JUMPS) if self._problem.starts_with_jumps else best
        order = min(observed_order(counts, self._below.gap / self.gap), best)
        return float((counts[2] / counts[1]) ** order)

    @property
    def _best_order(self) -> float:
        """That the errors can be believed to show. At first they may beat the true one a little."""
        order = self.result.choice.order
        if self._problem.starts_with_jumps:
            is_raw = self._problem.has_raw_jumps(self.result.choice)
            return _ORDER_FROM_JUMPS if is_raw or not order else order
        return math.inf if order is None or order > 2 else order + 1

    @functools.cached_property
    def most_gain(self) -> float:
        """That can be trusted: more than second order's only if the spectra bear it out.

        A stencil's error goes as the tail, and that of aliasing as its square. A kink or a jump
        shows as a tail that hardly falls, in the last frame or, if it has healed, in the first.
        """
        problem, below, choice = self._problem, self.companion, self.result.choice
        if problem.starts_with_jumps or not (below and below.is_complete):
            return GAIN
        if choice.order == 2:
            # A current's flux is of third order, but errors of second order beside it gain weight
            # from rung to rung.
            shown = self.gain if choice.scheme == "ssprk" else None
            return math.sqrt(GAIN * max(GAIN, shown or GAIN))
        own, coarse = (last_tail(problem, run, below) for run in (self.result, Result.of(below)))
        falls = [coarse / max(own, 1e-300), _MOST_GAIN]
        if (start := first_tail(problem, below.first, choice)) > _FAINT * self._accuracy:
            state = problem.sampler(choice.cells, choice.sampling).initial_state()
            falls.append(start / max(first_tail(problem, state, choice), 1e-300))
        if choice.order:
            falls.append((max(choice.cells) / max(below.grid.cells)) ** (_SHOWN * choice.order))
        power = 1 if choice.order or problem.dealiases(choice) else 2
        return float(max(GAIN, min(min(falls) ** power, _MOST_GAIN)))

    @functools.cached_property
    def space(self) -> float:
        gap, best = self.gap, self._best_order
        if best < math.inf and gap and self._below:  # a gap that shrank by more than that is luck
            gap = max(gap, self._below.gap / float(_shrinkage(self._counts, best)))
        if gap <= NEGLIGIBLE * self._accuracy:
            return gap / (GAIN - 1)
        gain = max(self.gain or LEAST_GAIN, _STAGNANT)
        # Where the error falls faster than any power, the rungs below show too little of that.
        return gap / ((min(_QUICKENING * gain, self.most_gain) if gain > GAIN else gain) - 1)

    @functools.cached_property
    def _with_longer_steps(self) -> tuple[Result, float]:
        """The coarsest rung that will serve for it, and the steps' error as it shows there."""
        below = self.companion
        if not (below and below.is_complete and self.gap < 1):
            return self.result, self._change(self.result, 1)
        if self.gap > NEGLIGIBLE * self._accuracy and (lower := self._below):
            assert lower.companion is not None
            base = Result.of(lower.companion)
            error = self._change(base, 1) if lower.gap < UNLIKE else math.inf
            if error <= TIME_SHARE * self._accuracy or (lower.gap < _CLOSE and error < math.inf):
                return base, error
        return Result.of(below), self._change(Result.of(below), 1)

    @property
    def rough_time(self) -> float:
        return self._with_longer_steps[1]

    @functools.cached_property
    def time(self) -> float:
        """From longer steps on a rung below, or from shorter ones if those leave it in doubt."""
        base, error = self._with_longer_steps
        is_small = error <= TIME_SHARE * self._accuracy
        if is_small or math.hypot(self.space, error) <= ENOUGH * self._accuracy:
            return error
        return self._change(base, -1) if self._affords(self._with_steps(base, -1)[0]) else error

    def _change(self, base: Result, direction: int) -> float:
        """The steps' error, by a run with longer (1) or shorter (-1) ones."""
        other, gain = self._with_steps(base, direction)
        # Euler's own steps shrink with the cells.
        is_own = not (base.choice.tolerance or base.choice.dt)
        scale = min(self.result.dt / base.dt, 1) if is_own else 1.0
        trial = self._run(other, stride=2 if direction > 0 else 1)
        return scale * self.distance(base, trial) / abs(gain - 1)

    def _with_steps(self, result: Result, direction: int) -> tuple[Choice, float]:
        """With longer (1) or shorter (-1) steps, and the factor by which that changes the error."""
        choice = result.choice
        if choice.tolerance:
            return choice.but(tolerance=choice.tolerance * GAIN**direction), GAIN**direction
        order = scheme_named(choice.scheme).order
        return choice.but(dt=result.dt * 2.0**direction), 2.0 ** (order * direction)

    def _run(self, choice: Choice, stride: int = 1) -> Trial:
        return self._trials.of(choice, Course(self.result.end, stride=stride)).go_on(
            steps=self._most_steps
        )

    def _affords(self, choice: Choice) -> bool:
        """Judged by the companion, whose cost is known."""
        below, cells = self.companion, math.prod(choice.cells)
        if below is None or not below.is_complete:
            steps = self.result.steps
            return cells <= MOST_REFINED and 10 * steps * cells * self._count <= _AFFORDABLE
        growth = (cells / below.grid.count) ** (1 + 1 / len(choice.cells))
        return cells <= MOST_REFINED and below.cost + below.work * growth <= _AFFORDABLE
