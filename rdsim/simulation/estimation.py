"""Estimate a run's error by running it again on another grid, and with other steps.

If a rung of the ladder divides the error by g, two neighbours differ by (g - 1) times the finer
one's error. g is measured on a third rung, and trusted up to 4. Where that gives an error near
the accuracy asked for, a finer run measures it directly, if one can be afforded. The estimate
depends on the run alone, and not on how it was planned or whether it was resumed.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.simulation.comparison import UNLIKE, Result, distance
from rdsim.simulation.problem import Choice, Problem
from rdsim.simulation.resolution import coarser, doubles, finer
from rdsim.simulation.transfer import carried
from rdsim.simulation.trials import Course, Trial, Trials
from rdsim.stepping.registry import scheme_named

GAIN, LEAST_GAIN = 4.0, 2.0
SPACE_SHARE, TIME_SHARE = 0.6, 0.5  # of the accuracy
# What the local error may be, times the accuracy. A start from noise is one of many anyway, but a
# chaotic run is to be right for as long as it can be.
_LOCAL_FROM_NOISE, _LOCAL_IN_CHAOS = 5.0, 0.3

_AFFORDABLE = 4e9  # the cost of a finer run that is made only to check
_CHEAP = 2e8  # beside a dearer companion, it is that which is disturbed
_STEPS_ALLOWED = 8
_MOST_REFINED = 2**20  # cells
_STAGNANT = 1.5  # the gain assumed where none shows
_ORDER_FROM_JUMPS = 3.5
_ORDERS_SOUGHT = (-10, 50)
_NEGLIGIBLE = 0.2  # of the accuracy: an error that need not be known closely
_DISTURBANCE, _SENSITIVE = 1e-6, 1e-2
_STRETCH_STEPS, _STRETCH = 30, 0.1  # the local error's span: in steps, and as a part of the run


@dataclass(frozen=True)
class Estimate:
    """``space`` and ``time`` are those of the last frame. If ``why_local`` is given they are
    meaningless, and ``local`` is the error that builds up over a time ``stretch``.
    """

    space: float = math.inf
    time: float = 0.0
    why_local: str | None = None
    local: float = math.inf
    stretch: float = 0.0

    @property
    def total(self) -> float:
        return math.hypot(self.space, self.time)


def observed_order(counts: Sequence[float], shrinkage: float) -> float:
    """The p for which errors C n^-p at three counts n have differences in this ratio."""
    orders = np.linspace(*_ORDERS_SOUGHT, 1000)
    with np.errstate(all="ignore"):
        return float(np.interp(np.log(shrinkage), np.log(_shrinkage(counts, orders)), orders))


def _shrinkage(counts: Sequence[float], order: Any) -> Any:
    first, second, third = ((counts[1] / count) ** order for count in counts)
    return (first - second) / (second - third)


def local_allowance(problem: Problem) -> float:
    from_noise = problem.scenario.kind.starts_from_noise
    return problem.accuracy * (_LOCAL_FROM_NOISE if from_noise else _LOCAL_IN_CHAOS)


class Estimator:
    def __init__(self, trials: Trials, result: Result) -> None:
        self._trials, self._problem, self.result = trials, trials.problem, result
        self._grid = trials.problem.grid(result.choice.cells)
        self._count = len(self._problem.scenario.species)
        self._accuracy = self._problem.accuracy
        self._most_steps = (
            _STEPS_ALLOWED * result.steps + 1000
        )  # after which a trial counts as failed
        self.distance = functools.partial(distance, self._problem)

    def estimate(self) -> Estimate:
        why = self.why_local
        if why:
            return Estimate(why_local=why, local=self.local, stretch=self.stretch)
        space, choice = self.space, self.result.choice
        # Where a jump falls in its cell differs from grid to grid, so near ones can agree by luck.
        is_erratic = self._problem.scenario.kind.starts_with_jumps and not doubles(choice)
        checks = [finer(finer(choice))] * is_erratic + [finer(choice)]
        check = next(filter(self._affords, checks), None)
        if (
            check
            and space > SPACE_SHARE * self._accuracy
            and (above := self._run(check)).is_complete
        ):
            gap = self.distance(self.result, above)
            gain = max(LEAST_GAIN, self.gap / gap if gap and self.gap < math.inf else GAIN)
            gain = max(gain, GAIN * (check != checks[-1]))
            space = gap * gain / (gain - 1)
        return Estimate(space, self.time)

    @functools.cached_property
    def companion(self) -> Trial | None:
        """The same run on the rung below."""
        below = coarser(self.result.choice)
        return self._run(below) if below else None

    @functools.cached_property
    def gap(self) -> float:
        return self.distance(self.result, self.companion)

    @functools.cached_property
    def _history(self) -> tuple[list[int], float] | None:
        """The cells along the last three rungs, and the gap between the lower two."""
        if self.companion is None or not self.companion.is_complete:
            return None
        below = Estimator(self._trials, Result.of(self.companion))
        if below.companion is None or below.gap == math.inf:
            return None
        runs = (below.companion, self.companion, self.result)
        return [max(run.choice.cells) for run in runs], below.gap

    @functools.cached_property
    def gain(self) -> float | None:
        """By which this rung divided the error, if that can be seen."""
        if not self.gap or self._history is None:
            return None
        counts, earlier = self._history
        return float(
            (counts[2] / counts[1])
            ** min(observed_order(counts, earlier / self.gap), self._best_order)
        )

    @property
    def _best_order(self) -> float:
        """That the errors can be believed to show. At first they may beat the true one a little."""
        order = self.result.choice.order
        if self._problem.scenario.kind.starts_with_jumps:
            return _ORDER_FROM_JUMPS
        return math.inf if order is None or order > 2 else order + 1

    @property
    def space(self) -> float:
        gap, best = self.gap, self._best_order
        if best < math.inf and gap and self._history:  # a gap that shrank by more than that is luck
            counts, earlier = self._history
            gap = max(gap, earlier / float(_shrinkage(counts, best)))
        if gap <= _NEGLIGIBLE * self._accuracy:
            return gap / (GAIN - 1)
        return gap / (min(max(self.gain or LEAST_GAIN, _STAGNANT), GAIN) - 1)

    @functools.cached_property
    def time(self) -> float:
        """From longer steps on the rung below, or from shorter ones if those leave it in doubt."""
        choice, below = self.result.choice, self.companion
        base = Result.of(below) if below and below.is_complete and self.gap < 1 else self.result
        # Euler's own steps shrink with the cells.
        scale = 1.0 if choice.tolerance or choice.dt else min(self.result.dt / base.dt, 1)
        longer, gain = self._with_steps(base, 1)
        error = scale * self.distance(base, self._run(longer, stride=2)) / (gain - 1)
        shorter, gain = self._with_steps(base, -1)
        if error > TIME_SHARE * self._accuracy and self._affords(shorter):
            return scale * self.distance(base, self._run(shorter)) / (1 - gain)
        return error

    def _with_steps(self, result: Result, direction: int) -> tuple[Choice, float]:
        """With longer (1) or shorter (-1) steps, and the factor by which that changes the error."""
        choice = result.choice
        if choice.tolerance:
            return choice.but(tolerance=choice.tolerance * GAIN**direction), GAIN**direction
        order = scheme_named(choice.scheme).order
        return choice.but(dt=result.dt * 2.0**direction), 2.0 ** (order * direction)

    @functools.cached_property
    def why_local(self) -> str | None:
        if self._problem.scenario.kind.starts_from_noise:
            return "the run starts from noise, which differs from grid to grid"
        # Only a field that is resolved, and yet does not settle from rung to rung, is suspect.
        is_stuck = UNLIKE < self.gap < math.inf and (self.gain or GAIN) < GAIN - 1
        is_stuck = is_stuck or (self.gap < self._accuracy and UNLIKE < self.time < math.inf)
        if is_stuck and self.local < UNLIKE and self._is_sensitive():
            return (
                f"the dynamics are chaotic or unstable: disturbing the start by {_DISTURBANCE:g} "
                f"changes the last frame by over {_SENSITIVE:g}"
            )
        return None

    def _is_sensitive(self) -> bool:
        assert self.companion is not None
        base = self.result if self.companion.cost < _CHEAP else Result.of(self.companion)
        sampler = self._problem.equation(base.choice).sampler

        def disturbed() -> NDArray[Any]:
            state = sampler.initial_state()
            return state * (1 + _DISTURBANCE * np.random.default_rng(0).normal(size=state.shape))

        trial = self._trials.of(base.choice, Course(base.end, 0.0, disturbed, "disturbed")).go_on(
            steps=self._most_steps
        )
        return _SENSITIVE < self.distance(base, trial) < math.inf

    @property
    def stretch(self) -> float:
        steps = _STRETCH_STEPS if self.result.choice.tolerance else 10 * _STRETCH_STEPS
        return min(_STRETCH * self.result.end, steps * self.result.dt)

    @functools.cached_property
    def local(self) -> float:
        """How far the run, taken on for a stretch, parts from a better one that starts there."""
        result, choice = self.result, self.result.choice
        fields = [result.field(i) for i in range(self._count)]
        other, gain = finer(self._with_steps(result, -1)[0]), 1 / GAIN
        if not choice.tolerance:  # a fixed step must stay stable on the finer grid
            other = other.but(dt=result.dt / GAIN)
        if self._grid.count > _MOST_REFINED and (below := coarser(self._with_steps(result, 1)[0])):
            other, gain = below, GAIN

        def taken_on(by: Choice) -> Trial:
            state = functools.partial(carried, self._problem, fields, choice, by)
            return self._trials.of(
                by, Course(result.end + self.stretch, result.end, state, choice)
            ).go_on(steps=self._most_steps)

        own = taken_on(choice)
        if not own.is_complete:
            return math.inf
        later = dataclasses.replace(Result.of(own), peaks=result.peaks)
        return self.distance(later, taken_on(other)) / abs(gain - 1)

    def _run(self, choice: Choice, stride: int = 1) -> Trial:
        return self._trials.of(choice, Course(self.result.end, stride=stride)).go_on(
            steps=self._most_steps
        )

    def _affords(self, choice: Choice) -> bool:
        """Judged by the companion, whose cost is known."""
        below, cells = self.companion, math.prod(choice.cells)
        if below is None or not below.is_complete:
            steps = self.result.steps
            return cells <= _MOST_REFINED and 10 * steps * cells * self._count <= _AFFORDABLE
        growth = (cells / below.grid.count) ** (1 + 1 / len(choice.cells))
        return cells <= _MOST_REFINED and below.cost + below.work * growth <= _AFFORDABLE
