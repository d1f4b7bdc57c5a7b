"""The error estimate of a run, or what is meaningful in its place.

Where the ladder gives an error near the accuracy asked for, a finer run measures it directly, if
one can be afforded. The estimate depends on the run alone, and not on how it was planned or whether
it was resumed.
"""

import dataclasses
import functools
import math
from dataclasses import dataclass

import numpy as np

from rdsim.simulation.comparison import UNLIKE, Result
from rdsim.simulation.ladder import GAIN, LEAST_GAIN, MOST_REFINED, NEGLIGIBLE, SPACE_SHARE, Ladder
from rdsim.simulation.problem import Choice, Problem
from rdsim.simulation.resolution import coarser, doubles, finer
from rdsim.simulation.sensitivity import ROUND_OFF, twin, undisturbed_part
from rdsim.simulation.transfer import carried
from rdsim.simulation.trials import Course, Trial

# What the local error may be, times the accuracy. A start from noise is one of many anyway, but a
# chaotic run is to be right for as long as it can be.
LOCAL_FROM_NOISE, _LOCAL_IN_CHAOS = 5.0, 0.3
_CHEAP = 2e8  # beside a dearer companion, it is that which is disturbed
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


def local_allowance(problem: Problem) -> float:
    from_noise = problem.scenario.kind.starts_from_noise
    return problem.accuracy * (LOCAL_FROM_NOISE if from_noise else _LOCAL_IN_CHAOS)


class Estimator(Ladder):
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

    @functools.cached_property
    def why_local(self) -> str | None:
        if self._problem.scenario.kind.starts_from_noise:
            return "the run starts from noise, which differs from grid to grid"
        if not self._is_suspect:
            return None
        least = _SENSITIVE
        if 0 < self.local <= local_allowance(self._problem):
            # Growth that turns even so small an error into another picture is enough.
            least = min(least, UNLIKE * _DISTURBANCE / self.local)
        if self._moves(self._round_off_twin) or self._moves(self._twin(_DISTURBANCE), least):
            return (
                f"the dynamics are chaotic or unstable: disturbing the start by {_DISTURBANCE:g} "
                f"changes the last frame by over {least:.1g}"
            )
        return None

    @functools.cached_property
    def determined(self) -> "Estimator | None":
        """That of the rest of the habitat, if round-off decides a part and the rest converges."""
        if self._problem.scenario.kind.starts_from_noise or not self._is_suspect:
            return None
        if not self._moves(self._round_off_twin):
            return None
        allowed = NEGLIGIBLE * self._accuracy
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

    def _moves(self, trial: Trial, least: float = _SENSITIVE) -> bool:
        return least < self.distance(self._disturbed, trial) < math.inf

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
        if self._grid.count > MOST_REFINED and (below := coarser(self._with_steps(result, 1)[0])):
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
