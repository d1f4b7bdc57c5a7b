"""Choose step sizes from a scheme's error estimate, and land exactly on the next frame.

A species' error is measured against its variation over space plus its change in the step, not
against its size. A perturbation of 1e-6 is thus followed as closely as a grown pattern.
"""

import abc
import functools
import math
from collections.abc import Iterator
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rdsim.discretisation.statistics import Statistics
from rdsim.discretisation.switching import Span
from rdsim.stepping.stepper import STEP_OVERHEAD, Breakdown, Stepper, steps_within

_SAFETY = 0.8
_LEAST_FACTOR, _GREATEST_FACTOR = 0.2, 5.0
_WORTH_SHORTENING = _SAFETY**0.75
USUAL_TOLERANCE = 1e-4
_FIRST, _LONGEST_FORCED, _FREE = 0.05, 0.1, 1e-12  # steps, as parts of the time between frames
# A delay's cycles are often uniform, and their size is the change in so many steps. Against that
# in one, a scheme of fourth order is a thousand times more accurate than it was asked to be.
_SWAY = 8.0
_STEPS_PER_PROBE = 10  # twice as many where error control guards the steps in between
_REMNANT = 1e-2  # of its greatest size, below which a population under a root is not followed
# A species that varies and changes by less than this part of its size holds only round-off.
_AT_REST = {"float64": 1e-11, "float32": 1e-5}
_SHORTEST = 1e-14  # of the time between frames
_STALL_STEPS, _STALL_PROGRESS = 5000, 1e-4  # too little of that time to cover in so many steps


class Norms(NamedTuple):
    """Root-mean-square sizes for one species after a trial step."""

    error: float
    variation: float
    change: float
    size: float
    speed: float = 0.0  # a lower bound, should the change not tell


class ControlledStepper(Stepper):
    """A scheme of adaptive or fixed steps, whose error estimate is of third order in the step."""

    hysteresis: float  # how many times longer a step must be able to get before it is changed
    allowance: ClassVar[float]  # the error estimate that the usual tolerance allows
    statistics: Statistics

    @abc.abstractmethod
    def begin(self, time: float) -> None:
        """Start from the stored frame, and set ``statistics``."""

    @abc.abstractmethod
    def probe(self, time: float) -> None:
        """Bring ``statistics`` up to date."""

    @abc.abstractmethod
    def attempt(self, time: float, dt: float) -> list[Norms]: ...

    @abc.abstractmethod
    def conclude(self, accepted: bool) -> None: ...

    @abc.abstractmethod
    def first_step(self) -> float: ...

    def repeat(self, dt: float, most: int, unwatched: float) -> int:
        """Take some more steps like the last, with no return to Python, and say how many.

        So many as ``unwatched`` would have gone without a probe anyway.
        """
        return 0

    def is_stiff(self, dt: float) -> bool:
        """Whether most of such a step's work goes into staying stable."""
        return False

    def longest_step(self) -> float:
        return math.inf

    def round_off_gain(self, dt: float) -> float:
        """How many times the state's round-off shows in the error estimate."""
        return 4.0

    def cross(self, span: Span) -> Iterator[float]:
        memory, fixed, start, duration = self.memory, self.steps.dt, span.start, span.duration
        self._span, past = span, self.past
        self.begin(max(start, span.earliest))
        self._note_statistics()
        memory.peaks = memory.peaks or [0.0] * self.equation.formulas.count
        memory.next_dt = (
            fixed or memory.next_dt or min(self.first_step(), _FIRST * self.steps.interval)
        )
        # Forcing that is idle now may grow at any moment.
        is_forced = self.equation.formulas.varies_in_time and not fixed
        cap = _LONGEST_FORCED * self.steps.interval if is_forced else duration
        remaining, count, dt, trials, watched = duration, 0, 0.0, 0, duration
        between_probes = _STEPS_PER_PROBE * (1 if fixed or self.equation.formulas.pace else 2)
        moved = 0.0  # since the last probe, in units of the size of the species that moves most
        while remaining:
            time = start + (duration - remaining)
            trials += 1
            if trials % between_probes == 0 or moved > 1:
                moved = 0.0
                self._look(time)
            longest = self.longest_step()
            self.is_held_back = longest < min(memory.next_dt, cap) or self.is_stiff(memory.dt)
            if past:
                longest = min(longest, past.longest_step(time))
            needed = steps_within(remaining, min(memory.next_dt, longest, cap))
            if needed != count:
                count, dt = needed, remaining / needed
            if past:
                past.prepare(time, dt)
            norms = self.attempt(time, dt)
            ratios = self._ratios(norms, dt, duration)
            worst = max(ratios)
            accepted = worst < math.inf if fixed else worst <= 1
            self.conclude(accepted)
            self.cost += STEP_OVERHEAD
            if accepted:
                count -= 1
                remaining = count * dt
                memory.steps, memory.dt = memory.steps + 1, dt
                moved += (move := self._remember(norms, dt))
                if fixed and not past:
                    unwatched = min(_STEPS_PER_PROBE, (1 - moved) / (move or 1e-9))
                    if taken := self.repeat(dt, count - 1, unwatched):
                        count, memory.steps, moved = count - taken, memory.steps + taken, math.inf
                        remaining = count * dt
                yield start + (duration - remaining)
            elif fixed or dt < _SHORTEST * duration:
                raise Breakdown(time, _culprit(norms, ratios, memory.speeds))
            else:
                memory.rejected += 1
                self._look(time)
            if not fixed:
                self._adapt(dt, worst)
            if trials % _STALL_STEPS == 0 and not fixed:
                if watched - remaining < _STALL_PROGRESS * duration:
                    raise Breakdown(time, _culprit(norms, ratios, memory.speeds), stalled=True)
                watched = remaining
        self.finish()

    def stage_times(
        self, time: float, dt: float, parts: NDArray[np.float64]
    ) -> NDArray[np.float64]:
        """When to read the rates: at these parts of the step, but never beyond a switch."""
        times, span = time + dt * parts, self._span
        if span.latest == math.inf or span.earliest <= time <= span.latest - 2 * dt:
            return times
        return times.clip(span.earliest, span.latest)

    def _look(self, time: float) -> None:
        self.probe(max(time, self._span.earliest))
        self._note_statistics()

    def _note_statistics(self) -> None:
        """As plain numbers, since each step reads them."""
        statistics, self.reaction_radius = self.statistics, self.statistics.radius
        decays = statistics.jacobian.diagonal().tolist()
        self._turnovers = list(zip(statistics.turnover.tolist(), decays, strict=True))

    def _remember(self, norms: list[Norms], dt: float) -> float:
        """Note an accepted step, and return the greatest change as a part of the species' size."""
        memory, speeds, peaks, moved = self.memory, [], [], 0.0
        for (_, _, change, size, speed), peak in zip(norms, memory.peaks, strict=True):
            speeds.append(speed if speed * dt > change else change / dt)
            peaks.append(size if size > peak else peak)
            if change > moved * (size or 1.0):
                moved = change / (size or 1.0)
        memory.speeds, memory.peaks = speeds, peaks
        return moved

    def _adapt(self, dt: float, ratio: float) -> None:
        factor = min(max(_SAFETY / max(ratio, 1e-9) ** (1 / 3), _LEAST_FACTOR), _GREATEST_FACTOR)
        if factor < _WORTH_SHORTENING or dt * factor > self.memory.next_dt * self.hysteresis:
            self.memory.next_dt = dt * factor

    def _ratios(self, norms: list[Norms], dt: float, duration: float) -> list[float]:
        """Each species' error estimate over what is allowed."""
        allowed, eps, tiny, rest = self._limits
        gain, mortal = self.round_off_gain(dt), self.equation.non_lipschitz
        # Across a jump in the rates the relative error never shrinks, so the tiniest steps go free.
        floor = gain * eps + min(1.0, _FREE * duration / dt) ** 2
        least = eps * max([species.size for species in norms])
        ratios, sway = [], _SWAY if self.past and self.order > 3 else 1.0
        for i, (error, variation, change, size, speed) in enumerate(norms):
            turnover, decay = self._turnovers[i]
            noise = floor * (size + least) + tiny + eps * turnover * dt / (1 + abs(decay) * dt)
            scale = variation + sway * change
            if i in mortal:  # what is left once it has died out is only error
                scale += _REMNANT * self.memory.peaks[i]
            if variation <= rest * size >= change:
                noise += rest * gain * size
            is_finite = error + scale + size + speed < math.inf
            ratios.append(error / (allowed * scale + noise) if is_finite else math.inf)
        return ratios

    @functools.cached_property
    def _limits(self) -> tuple[float, float, float, float]:
        """The relative error allowed, round-off, the least size whose errors can still be squared
        and told from zero, and the relative variation of a species at rest.
        """
        relative = (self.steps.tolerance or USUAL_TOLERANCE) / USUAL_TOLERANCE
        # The power makes the error of the whole run proportional to the tolerance.
        allowed, limits = self.allowance * relative ** (3 / self.order), np.finfo(self.precision)
        tiny = max(float(limits.tiny / limits.eps), 1e-150)
        return allowed, float(limits.eps), tiny, _AT_REST[self.precision]


def _culprit(norms: list[Norms], ratios: list[float], speeds: list[float]) -> int:
    return max(range(len(norms)), key=lambda i: (ratios[i], speeds[i] if speeds else 0.0))
