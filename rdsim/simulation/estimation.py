"""Estimate a run's error by running it again on another grid, and with other steps.

If a rung of the ladder divides the error by g, two neighbours differ by (g - 1) times the finer
one's error. g is measured on a third rung, and trusted beyond 4 only as far as the fields' spectra
agree. Where that gives an error near the accuracy asked for, a finer run measures it directly, if
one can be afforded. The estimate
depends on the run alone, and not on how it was planned or whether it was resumed.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rdsim.simulation.comparison import UNLIKE, Region, Result, distance, first_tail, last_tail
from rdsim.simulation.problem import Choice, Problem
from rdsim.simulation.resolution import coarser, doubles, finer
from rdsim.simulation.sensitivity import ROUND_OFF, twin, undisturbed_part
from rdsim.simulation.transfer import carried
from rdsim.simulation.trials import Course, Trial, Trials
from rdsim.stepping.registry import scheme_named

GAIN, LEAST_GAIN = 4.0, 2.0
SPACE_SHARE, TIME_SHARE, ENOUGH = 0.8, 0.5, 0.9  # of the accuracy; the last for both together
# What the local error may be, times the accuracy. A start from noise is one of many anyway, but a
# chaotic run is to be right for as long as it can be.
LOCAL_FROM_NOISE, _LOCAL_IN_CHAOS = 5.0, 0.3

_AFFORDABLE = 4e9  # the cost of a finer run that is made only to check
_CHEAP = 2e8  # beside a dearer companion, it is that which is disturbed
_STEPS_ALLOWED = 8
_MOST_REFINED = 2**20  # cells
_MOST_GAIN, _QUICKENING = 32.0, 2.0  # the latter over the gain that three rungs show
_FAINT = 0.01  # of the accuracy: a start's tail that cannot matter
_CLOSE = 0.01  # a run so near the next has much the same error from its steps
_STAGNANT = 1.5  # the gain assumed where none shows
_ORDER_FROM_JUMPS = 3.5
_ORDERS_SOUGHT = (-10, 50)
_NEGLIGIBLE = 0.2  # of the accuracy: an error that need not be known closely
_DISTURBANCE, _SENSITIVE = 1e-6, 1e-2
_STRETCH_STEPS, _STRETCH = 30, 0.1  # the local error's span: in steps, and as a part of the run


@dataclass(frozen=True)
class Estimate:
    """``space`` and ``time`` are those of the last frame. If ``why_local`` is given they are
    meaningless, and ``local`` is the error that builds up over a time ``stretch``. They hold for a
    ``share`` of the habitat, and round-off decides the rest.
    """

    space: float = math.inf
    time: float = 0.0
    why_local: str | None = None
    local: float = math.inf
    stretch: float = 0.0
    share: float = 1.0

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
    return problem.accuracy * (LOCAL_FROM_NOISE if from_noise else _LOCAL_IN_CHAOS)


class Estimator:
    """Of the whole habitat, or of a ``region``."""

    def __init__(self, trials: Trials, result: Result, region: Region | None = None) -> None:
        self._trials, self._problem, self.result = trials, trials.problem, result
        self._grid, self.region = trials.problem.grid(result.choice.cells), region
        self._count = len(self._problem.scenario.species)
        self._accuracy = self._problem.accuracy
        self._most_steps = _STEPS_ALLOWED * result.steps + 1000  # then a trial counts as failed
        self.distance = functools.partial(distance, self._problem, region=region)

    def estimate(self) -> Estimate:
        if part := self.determined:
            assert part.region is not None
            return dataclasses.replace(part.estimate(), share=part.region.share)
        if why := self.why_local:
            return Estimate(why_local=why, local=self.local, stretch=self.stretch)
        space, choice = self.space, self.result.choice
        # Where a jump falls in its cell differs from grid to grid, so near ones can agree by luck.
        is_erratic = self._problem.has_raw_jumps(choice) and not doubles(choice)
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
    def _below(self) -> "Estimator | None":
        """That of the companion, if it has one of its own."""
        if self.companion is None or not self.companion.is_complete:
            return None
        below = Estimator(self._trials, Result.of(self.companion), self.region)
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
        if choice.order == 2 or problem.starts_with_jumps or not (below and below.is_complete):
            return GAIN
        own, coarse = (last_tail(problem, run, below) for run in (self.result, Result.of(below)))
        falls = [coarse / max(own, 1e-300), _MOST_GAIN]
        if (start := first_tail(problem, below.first, choice)) > _FAINT * self._accuracy:
            state = problem.sampler(choice.cells, choice.sampling).initial_state()
            falls.append(start / max(first_tail(problem, state, choice), 1e-300))
        if choice.order:
            falls.append((max(choice.cells) / max(below.grid.cells)) ** choice.order)
        power = 1 if choice.order or problem.dealiases(choice) else 2
        return float(max(GAIN, min(min(falls) ** power, _MOST_GAIN)))

    @functools.cached_property
    def space(self) -> float:
        gap, best = self.gap, self._best_order
        if best < math.inf and gap and self._below:  # a gap that shrank by more than that is luck
            gap = max(gap, self._below.gap / float(_shrinkage(self._counts, best)))
        if gap <= _NEGLIGIBLE * self._accuracy:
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
        if self.gap > _NEGLIGIBLE * self._accuracy and (lower := self._below):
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

    @functools.cached_property
    def why_local(self) -> str | None:
        if self._problem.scenario.kind.starts_from_noise:
            return "the run starts from noise, which differs from grid to grid"
        if self._is_suspect and (
            self._moves(self._round_off_twin) or self._moves(self._twin(_DISTURBANCE))
        ):
            return (
                f"the dynamics are chaotic or unstable: disturbing the start by {_DISTURBANCE:g} "
                f"changes the last frame by over {_SENSITIVE:g}"
            )
        return None

    @functools.cached_property
    def determined(self) -> "Estimator | None":
        """That of the rest of the habitat, if round-off decides a part and the rest converges."""
        if self._problem.scenario.kind.starts_from_noise or not self._is_suspect:
            return None
        if not self._moves(self._round_off_twin):
            return None
        allowed = _NEGLIGIBLE * self._accuracy
        region = undisturbed_part(self._disturbed, self._round_off_twin, allowed)
        part = region and Estimator(self._trials, self.result, region)
        return part if part and not part._is_stuck else None

    @property
    def _is_stuck(self) -> bool:
        if UNLIKE < self.gap < math.inf:
            return (self.gain or GAIN) < GAIN - 1
        return self.gap < self._accuracy and UNLIKE < self.time < math.inf

    @property
    def _is_suspect(self) -> bool:
        """Only a field that is resolved, and yet does not settle from rung to rung, is."""
        return self.region is None and self._is_stuck and self.local < UNLIKE

    @functools.cached_property
    def _disturbed(self) -> Result:
        assert self.companion is not None
        return self.result if self.companion.cost < _CHEAP else Result.of(self.companion)

    def _twin(self, disturbance: float) -> Trial:
        return twin(self._trials, self._disturbed, disturbance, self._most_steps)

    @property
    def _round_off_twin(self) -> Trial:
        return self._twin(ROUND_OFF * float(np.finfo(self._problem.scenario.solver.precision).eps))

    def _moves(self, trial: Trial) -> bool:
        return _SENSITIVE < self.distance(self._disturbed, trial) < math.inf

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
