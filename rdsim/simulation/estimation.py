"""The error of a run, from coarser runs of the same problem; or what is meaningful in its place.

The error in space comes from the two grids below the run's, and that in time from longer steps on
the coarser of those that resolves the solution. All that is a function of the run's settings and
its last frame, so the estimate does not depend on how the run was planned, or whether it was
resumed.
"""

import dataclasses
import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.base.refinement import Refinement
from rdsim.simulation import grids
from rdsim.simulation.budget import COST_PER_SECOND
from rdsim.simulation.comparison import (
    UNLIKE,
    Region,
    distance,
    hidden_error,
    roughness,
    roughness_of,
    undisturbed_part,
)
from rdsim.simulation.problem import Choice, Problem
from rdsim.simulation.scales import Scales
from rdsim.simulation.trials import Solution, TimeSpan, Trials
from rdsim.stepping.schemes import scheme_named

TIME_SHARE = 0.75  # of the accuracy, for the steps. Their error and the grid's add in squares
NEGLIGIBLE = 0.2  # of the accuracy: an error that need not be known closely
_TELLING = 0.1  # of the gap between two grids: a lesser error within the cells does not explain it
TOLERANCE_RATIO = 4  # between the tolerances that are compared
LOCAL_FROM_NOISE = 5.0  # the local error allowed, times the accuracy: the start is one of many
LOCAL_IN_CHAOS = 0.3  # the same, for a run that is to be right for as long as it can be
SENSITIVE = 1e-2  # the change in the last frame, by a disturbed start, that counts as chaos
DISTURBANCE = 1e-6
_ROUND_OFF = 4  # times the machine's precision: the disturbance that stands for it
_UNRESOLVED = 0.04  # of the variation, in the shortest waves
_UNRESOLVED_AT_ORDER_2 = 0.1  # the same, as second differences measure it
_WELL = 0.1  # of that roughness: a grid whose error should be small, unless the dynamics amplify it
_SAFE_GAIN = 4.0  # by which a finer grid is trusted to cut the error, whatever the method
_LEAST_GAIN = 1.5  # assumed where none shows
_MOST_GAIN = 32.0
_QUICKENING = 2.0  # of the gain from grid to grid, where the error falls faster than a power
_SHOWN = 0.75  # of a wide stencil's order, on grids that are only just fine enough
_ORDER_FROM_JUMPS = 3.5  # where a jump enters by plain cell means
_ORDER_FROM_EVENTS = 2.0  # the same at an event, after which the means' smoothing is not taken back
_ORDER_FROM_SPLINES = 5.0  # where it enters by means that keep its centre and spread too
_MOST_DAMKOHLER = 2.5  # rate times h²/D, up to which a jump shows that order
_MIXED_ORDER = 5.0  # the most that a wide stencil shows where it has edges
_BEYOND_EDGES = 3.0  # an observed order that shows that the edges do not yet set the error
_FAINT = 0.01  # of the accuracy: a start's roughness that cannot matter
_STEPS_ALLOWED = 8  # times the run's, before a trial counts as failed
_STEPS_ON_THIRD_GRID = 1.25  # the same: more show ripples that are too wild to tell of an order
_SECONDS_TO_CHECK = 2.0  # that a finer run may take, which is made only to check
_INSTANT = 0.002  # the same, if the accuracy is met all the same
_NEAR = 0.8  # of the accuracy: an error that is worth that
_MOST_TO_CHECK = 2**21  # values in such a run
_COST_PER_STEP = 20  # for each value, about
_LOCAL_STEPS = 30  # over which the local error builds up
_LOCAL_PART = 0.1  # of the run, if that is shorter


@dataclass(frozen=True)
class Estimate:
    """``space`` and ``time`` are the errors of the last frame, on a ``share`` of the habitat.

    Round-off decides the rest. If ``why_local`` is given, they build up over a time ``span`` only.
    """

    space: float
    time: float
    share: float = 1.0
    why_local: str | None = None
    span: float = 0.0

    @property
    def total(self) -> float:
        return math.hypot(self.space, self.time)


def local_allowance(problem: Problem) -> float:
    from_noise = problem.scenario.kind.starts_from_noise
    return problem.accuracy * (LOCAL_FROM_NOISE if from_noise else LOCAL_IN_CHAOS)


def resolves(run: Solution, share: float = 1.0) -> bool:
    """Say whether a run's grid holds its solution roughly, so that it shows the true dynamics.

    With a ``share`` below one, only so much of the usual roughness is allowed.
    """
    limit = _UNRESOLVED_AT_ORDER_2 * share**0.5 if run.choice.order == 2 else _UNRESOLVED * share
    is_smooth = run.is_complete and roughness(run) < max(
        limit, run.problem.accuracy * share / limit**0.5
    )
    return is_smooth and hidden_error(run) < max(UNLIKE, run.problem.accuracy)


def estimate(trials: Trials, run: Solution) -> Estimate:
    """Estimate the error of a run or a trial that has reached its end."""
    why = "the run starts from noise, which differs from grid to grid"
    if not trials.problem.scenario.kind.starts_from_noise:
        errors = Errors(trials, run)
        found = (
            None
            if trials.is_sensitive
            else errors.on_determined_part()
            if errors.is_sensitive
            else errors
        )
        if found:
            return Estimate(
                found.checked_space(), found.time, found.region.share if found.region else 1.0
            )
        why = (
            f"the dynamics are chaotic or unstable: disturbing the start by {DISTURBANCE:g} "
            f"changes the last frame by over {SENSITIVE:g}"
        )
    local = local_errors(trials, run, run.choice)
    return Estimate(local.checked_space(), local.time, 1.0, why, local.run.time - run.time)


def local_errors(
    trials: Trials, run: Solution, choice: Choice, time: float | None = None
) -> "Errors":
    """Return the errors of a short run, on any grid, from a run's last state or a checkpoint's."""
    steps = _LOCAL_STEPS if run.choice.tolerance else 10 * _LOCAL_STEPS
    span = run.continuation(min(_LOCAL_PART * run.time, steps * run.dt), time)
    short = trials.solution(choice, span, _STEPS_ALLOWED * max(run.steps, 1000))
    return Errors(trials, short, accuracy=local_allowance(trials.problem))


class _Comparison:
    """Further runs that are set against one ``run``, on the whole habitat or a ``region``."""

    def __init__(self, trials: Trials, run: Solution, region: Region | None = None) -> None:
        self._trials, self._problem, self.run, self.region = trials, trials.problem, run, region

    def distance(self, run: Solution, other: Solution) -> float:
        key = (run, other, self.region)
        if key not in self._trials.measures or not other.is_over:
            self._trials.measures[key] = distance(run, other, self.region)
        return self._trials.measures[key]

    def _solution(self, choice: Choice, span: TimeSpan | None = None) -> Solution:
        most_steps = _STEPS_ALLOWED * self.run.steps + 1000
        return self._trials.solution(choice, span or self.run.span, most_steps)

    def _is_cheap(self, choice: Choice, seconds: float = _SECONDS_TO_CHECK) -> bool:
        """Judge by the steps of the run, which are known however it was made."""
        values, run = math.prod(choice.cells) * len(self._problem.scenario.species), self.run
        cost = _COST_PER_STEP * values * run.steps * max(choice.cells) / max(run.choice.cells)
        return values <= _MOST_TO_CHECK and cost <= seconds * COST_PER_SECOND


class StepCheck(_Comparison):
    """What other steps, or a disturbed start, do to a run on its own grid."""

    @functools.cached_property
    def error_by_longer_steps(self) -> float:
        return self._error(1)

    def error_by_shorter_steps(self) -> float:
        """It is surer than that by longer ones, which stands in where it would be dear."""
        return self._error(-1) if self._is_cheap(self.run.choice) else self.error_by_longer_steps

    def _error(self, direction: int) -> float:
        other, resolution, order = self._with_other_steps(direction)
        found: Refinement[Solution] = Refinement(lambda *_: self.distance(self.run, other))
        return found.add(1, self.run).add(resolution, other).error_at(1, order)

    def _with_other_steps(self, direction: int) -> tuple[Solution, float, float]:
        """Return the run with longer (1) or shorter (-1) steps, its resolution over this one's,
        and the order in that.
        """
        run, choice = self.run, self.run.choice
        if choice.tolerance:  # the error is proportional to it
            other = choice.but(tolerance=choice.tolerance * TOLERANCE_RATIO**direction)
            resolution, order = choice.tolerance / (other.tolerance or 0), 1
        else:
            other, resolution = choice.but(dt=run.dt * 2.0**direction), 0.5**direction
            order = scheme_named(choice.scheme).order
        # Where the frames limit the steps, longer ones must pass over every other frame.
        passes = (
            direction > 0 and run.steps / 4 < self._problem.time.frames > 1 and not run.span.start
        )
        span = dataclasses.replace(run.span, stride=2) if passes else run.span
        return self._solution(other, span), resolution, order

    @property
    def is_suspect(self) -> bool:
        """Whether longer steps alone change the picture."""
        return (TOLERANCE_RATIO - 1) * self.error_by_longer_steps > UNLIKE

    @property
    def is_sensitive(self) -> bool:
        """Whether the dynamics amplify every error, so that no grid gives the last frame."""
        return resolves(self.run) and self._moves(DISTURBANCE)

    def on_determined_part(self) -> "StepCheck | None":
        """Return the check on the rest of the habitat, if round-off decides a part of it."""
        allowed, precision = (
            NEGLIGIBLE * self._problem.accuracy,
            self._problem.scenario.solver.precision,
        )
        if self.error_by_longer_steps == math.inf:
            return None
        round_off = _ROUND_OFF * float(np.finfo(precision).eps)
        if not (
            undisturbed_part(self.run, self._with_other_steps(1)[0], UNLIKE / 5)
            and self._moves(round_off)
        ):
            return None
        region = undisturbed_part(self.run, self._disturbed(round_off), allowed)
        above = grids.finer(self.run.choice)
        if not (region or resolves(self.run, _WELL)) and self._is_cheap(above):
            # Coarse cells pin a pattern, and so carry a disturbance further than it would go.
            finer = self._solution(above)
            return (
                StepCheck(self._trials, finer).on_determined_part() if finer.is_complete else None
            )
        part = region and StepCheck(self._trials, self.run, region)
        return part if part and not part.is_suspect else None

    def _moves(self, disturbance: float) -> bool:
        return SENSITIVE < self.distance(self.run, self._disturbed(disturbance)) < math.inf

    def _disturbed(self, disturbance: float) -> Solution:
        """Return the run from a start with relative errors of this size in every cell."""

        span = self.run.span

        def start(choice: Choice) -> NDArray[Any]:
            state = (span.state or self._problem.initial_state)(choice)
            return state * (1 + disturbance * np.random.default_rng(0).normal(size=state.shape))

        return self._solution(
            self.run.choice, dataclasses.replace(span, state=start, origin=disturbance)
        )


class Errors(_Comparison):
    """The errors of a run in space and in time. Each is worked out when it is first read."""

    def __init__(
        self, trials: Trials, run: Solution, region: Region | None = None, accuracy: float = 0
    ) -> None:
        super().__init__(trials, run, region)
        self.accuracy, self._choice = accuracy or self._problem.accuracy, run.choice
        self._starts_with_jumps = run.span.state is None and self._problem.starts_with_jumps
        # The error then falls at a high order at first, and at order 2 once the edges set it.
        self._is_mixed = self._problem.has_mixed_order(run.choice)
        first = grids.coarser(run.choice)
        self.below = [choice for choice in (first, first and grids.coarser(first)) if choice]

    @property
    def coarse(self) -> Solution:
        """The run on the grid below."""
        return self._solution(self.below[0])

    @functools.cached_property
    def _two_grids(self) -> Refinement[Solution]:
        found = Refinement(self.distance).add(max(self._choice.cells), self.run)
        return found.add(max(self.below[0].cells), self.coarse)

    @property
    def gap(self) -> float:
        """How far the run is from that on the grid below."""
        return self._two_grids.gaps[-1] if self.below else math.inf

    @functools.cached_property
    def _three_grids(self) -> Refinement[Solution]:
        """The third is left out where two agree closely, and not by the luck of a low order."""
        if (
            len(self.below) < 2
            or self.gap == math.inf
            or (self.gap <= self.accuracy and self._best_order > 4 and not self._is_mixed)
        ):
            return self._two_grids
        most_steps = _STEPS_ON_THIRD_GRID * max(self.run.steps, self.coarse.steps) + 200
        third = self._trials.solution(self.below[1], self.run.span, most_steps)
        return self._two_grids.add(max(self.below[1].cells), third)

    def forecast(self, choice: Choice) -> float:
        """Return the error in space of a finer grid, if the method shows the order expected."""
        if not self.below:
            return math.inf
        order, fineness = self.expected_order, max(choice.cells) / max(self._choice.cells)
        trusted = self._problem.edge_order if self._is_mixed else order
        return float(self._two_grids.error(trusted) / fineness**order)

    @functools.cached_property
    def _best_order(self) -> float:
        """The most that errors can be believed to show. At first they may beat the true one."""
        order = self._choice.order
        if self._is_mixed and not self._problem.scenario.kind.has_jumps_at_events:
            return _MIXED_ORDER
        if self._has_raw_jumps:
            is_late = order != 2 and self._problem.scenario.kind.has_jumps_at_events
            return _ORDER_FROM_EVENTS if is_late else _ORDER_FROM_JUMPS
        if order and self._starts_with_jumps:
            return order
        return math.inf if order is None or order > 2 else order + 1

    @functools.cached_property
    def _has_raw_jumps(self) -> bool:
        """Whether a jump enters by plain cell means, whose error is erratic."""
        choice = self._choice
        return self._starts_with_jumps and (not choice.order or self._problem.has_raw_jumps(choice))

    @property
    def expected_order(self) -> float:
        """The most that the method can be trusted to show."""
        choice = self._choice
        if choice.order == 2:
            return 2.0
        most = min(_SHOWN * (choice.order or math.inf), math.log(_MOST_GAIN, grids.ratio(choice)))
        if self._is_mixed:
            return min(most, self._best_order)
        if self._starts_with_jumps:
            return min(most, self._best_order if self._has_raw_jumps else _ORDER_FROM_SPLINES)
        return most

    @functools.cached_property
    def order(self) -> float:
        """That at which the error in space is taken to fall."""
        observed, ratio = self._three_grids.observed_order, self._three_grids.ratio
        if self._is_mixed:  # the edges may set the error from this grid on
            gain = ratio ** min(1 if observed is None else observed, self._problem.edge_order)
        elif self.gap <= self.accuracy * (1 if self._best_order > 4 else NEGLIGIBLE):
            gain = _SAFE_GAIN
        elif self._is_first_to_show_map:
            gain = min(ratio**2, _SAFE_GAIN)
        elif observed is None:  # there is no third run, and only the spectra can tell
            gain = self._trusted_gain()
            gain = gain if gain > _SAFE_GAIN else gain / 2
        elif (gain := ratio ** min(observed, self._best_order)) > _SAFE_GAIN:
            gain = min(_QUICKENING * gain, self._trusted_gain(gain))
        return math.log(max(gain, _LEAST_GAIN), ratio)

    @property
    def falling_order(self) -> float:
        """That at which the estimate should fall on finer grids."""
        is_interior = self._is_mixed and (self._three_grids.observed_order or 0) > _BEYOND_EDGES
        return self.expected_order if is_interior else self.order

    @property
    def _is_first_to_show_map(self) -> bool:
        """Whether the coarser grids differ by a map's lost detail, and so tell of no order."""
        if not self._problem.inputs.loaded or not self.gap < UNLIKE:
            return False
        return hidden_error(self.run) < _TELLING * self.gap < hidden_error(self.coarse)

    def _trusted_gain(self, observed: float = _SAFE_GAIN) -> float:
        """Return more than second order's gain only if the spectra bear it out.

        A stencil's error goes as the shortest waves, and that of aliasing as their square. A kink
        or a jump shows in waves that hardly fade, in the last frame or, if it has healed, in the
        first.
        """
        problem, choice, coarse = self._problem, self._choice, self.coarse
        if choice.order == 2:
            # A current's flux is of third order, but errors of second order beside it gain weight.
            is_carried = choice.scheme == "ssprk" and not self._starts_with_jumps
            return math.sqrt(_SAFE_GAIN * observed) if is_carried else _SAFE_GAIN
        if self._starts_with_jumps and self._reacts_before_mixing(coarse):
            return _SAFE_GAIN
        falls = [roughness(coarse) / max(roughness(self.run), 1e-300), _MOST_GAIN]
        if self.run.span.state is None and not self._starts_with_jumps:
            first = roughness_of(problem, choice, list(problem.initial_state(coarse.choice)))
            if first > _FAINT * self.accuracy:
                own = roughness_of(problem, choice, list(problem.initial_state(choice)))
                falls.append(first / max(own, 1e-300))
        power = 1 if choice.order or problem.dealiases(choice) else 2
        most = min(self._two_grids.ratio**self.expected_order, _MOST_GAIN)
        return float(max(_SAFE_GAIN, min(min(falls) ** power, most)))

    def _reacts_before_mixing(self, run: Solution) -> bool:
        """Say whether reactions act on a jump before diffusion has spread it over a few cells.

        The error that they make then falls slowly with the cells, and shows in no later spectrum.
        """
        known = self._trials.measures
        if "front" not in known:
            known["front"] = Scales(self._problem).front_wavenumber
        return (known["front"] * max(run.grid.spacing)) ** 2 > _MOST_DAMKOHLER

    @functools.cached_property
    def space(self) -> float:
        if self._problem.is_well_mixed:
            return 0.0
        is_plain = self.gap in (0, math.inf)
        seen = self.gap if is_plain else self._three_grids.error(self.order, self._best_order)
        if self.gap < math.inf:  # the gap is blind to what lies within the coarser grid's cells
            seen = max(seen, hidden_error(self.coarse) / (_SAFE_GAIN - 1))
        return math.hypot(seen, hidden_error(self.run))

    def checked_space(self) -> float:
        """Return ``space``; or, near the accuracy, what a finer run measures if it is cheap."""
        is_met = self.total <= self.accuracy
        is_near = self.space > _NEAR * self.accuracy
        # The errors of the interior and of the edges can cancel, which only a third grid shows.
        is_unproven = self._is_mixed and self._three_grids.observed_order is None
        if is_met and not (
            is_unproven or (is_near and self._is_cheap(grids.finer(self._choice), _INSTANT))
        ):
            return self.space
        # Where a jump falls in its cell differs from grid to grid, so near ones can agree by luck.
        is_erratic = self._has_raw_jumps and grids.ratio(self._choice) < 2
        above = grids.finer(self._choice)
        check = next(filter(self._is_cheap, [grids.finer(above)] * is_erratic + [above]), None)
        gap = self.distance(self.run, self._solution(check)) if check else math.inf
        if not (check and gap < math.inf):
            return self.space
        gain = max(2.0, self.gap / gap if gap and self.gap < math.inf else _SAFE_GAIN)
        gain = gain if check == above else max(gain, _SAFE_GAIN)
        if self._is_mixed:
            fineness = max(check.cells) / max(self._choice.cells)
            gain = min(gain, fineness**self._problem.edge_order)
        return math.hypot(gap * gain / (gain - 1), hidden_error(self.run))

    @functools.cached_property
    def _steps(self) -> StepCheck:
        """That of the coarsest run below that resolves the solution, or of the run itself."""
        coarse = self._three_grids.values[:-1] if self.below else []
        # A region is for a pattern that is at the mercy of the least error.
        serving = (run for run in coarse if resolves(run, _WELL if self.region else 1))
        return StepCheck(self._trials, next(serving, self.run), self.region)

    @functools.cached_property
    def time(self) -> float:
        """From longer steps, or from shorter ones if those leave the accuracy in doubt."""
        choice, check = self._choice, self._steps
        # Euler's own steps shrink with the cells.
        share = 1.0 if choice.tolerance or choice.dt else min(self.run.dt / check.run.dt, 1)
        error = share * check.error_by_longer_steps
        if error <= self.accuracy / 2 or math.hypot(self.space, error) <= self.accuracy:
            return error
        return share * check.error_by_shorter_steps()

    @property
    def total(self) -> float:
        return math.hypot(self.space, self.time)

    @property
    def is_sensitive(self) -> bool:
        """It is looked into where a solution is resolved, yet other steps or cells change it."""
        is_stuck = self.accuracy < self.gap < math.inf and resolves(self.coarse, _WELL)
        is_stuck = is_stuck and (self.gap > UNLIKE or (self._three_grids.observed_order or 1) < 1)
        return (is_stuck or self._steps.is_suspect) and self._steps.is_sensitive

    def on_determined_part(self) -> "Errors | None":
        """Return the errors on the rest of the habitat, if round-off decides a part of it."""
        part = self._steps.on_determined_part()
        return Errors(self._trials, self.run, part.region) if part else None
