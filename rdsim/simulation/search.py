"""Climb the ladder of grids, and shorten the steps, until the measured error is small enough."""

import math

import numpy as np

from rdsim.base.errors import InputError
from rdsim.simulation import resolution
from rdsim.simulation.budget import CHEAP, PILOT, TRIAL, Budget
from rdsim.simulation.collapse import Collapse
from rdsim.simulation.comparison import UNLIKE, Result, frames_agree, last_tail
from rdsim.simulation.estimation import Estimator, local_allowance
from rdsim.simulation.ladder import ENOUGH, GAIN, SPACE_SHARE, TIME_SHARE
from rdsim.simulation.methods import narrow, rounded
from rdsim.simulation.problem import Choice
from rdsim.simulation.rivals import fastest
from rdsim.simulation.trials import Course, Trial, Trials
from rdsim.stepping.state import Refusal
from rdsim.stepping.stepper import USUAL_TOLERANCE

_MOST_PILOT_CELLS, _FEW_CELLS = 2**18, 2**12
_LEAST_TOLERANCE = {"float64": 1e-12, "float32": 1e-7}
_MARGIN = 1.5  # by which a tolerance is tightened beyond need, and an error must fall to count
_UNRESOLVED = 0.02  # of the variation, in the shortest waves
_ABOVE_FIRST_ORDER = 1.3
_ORDER_FROM_JUMPS = 3  # over many rungs, whatever the last two show
_SPARE = 1.25  # by which a forecast aims below the error allowed
_BEYOND_ROCK4 = 600  # dt ρ
_BEFORE_COLLAPSE = 0.7  # of its time
_TAKEN_FOR_RIPPLES = 2  # blow-ups on the first rungs, before one is looked into
_SAME_TIME = 0.05  # two blow-ups this near each other are one


class Search:
    """``choice`` is the best so far, and ``trial`` a run of it if there has been one."""

    def __init__(self, trials: Trials, choice: Choice, ranks: int) -> None:
        self.choice, self.notes = choice, list[str]()
        self.trial: Trial | None = None
        self.errors: Estimator | None = None  # of some trial, with what it has worked out
        self._trials, self._problem, self._ranks = trials, trials.problem, ranks
        self._solver, self._accuracy = self._problem.scenario.solver, self._problem.accuracy
        self._course = Course(self._problem.time.duration)
        self._may_tighten = bool(choice.tolerance and not self._solver.tolerance)
        self._local_error, self._steps_checked, self._failures = math.inf, False, 0
        self._unlike_rungs, self._was_alike = 0, False  # the former in a row
        self._last_finished: Choice | None = None

    def run(self) -> None:
        problem, given = self._problem, self._problem.cells
        if given and not self._may_tighten and (self._solver.scheme or self._solver.dt):
            return
        if given and math.prod(given) > _MOST_PILOT_CELLS:
            self._scheme_from_few_cells(given)
            return
        from_noise = problem.scenario.kind.starts_from_noise
        trial = self._try(self.choice, PILOT, goes_on=from_noise and not given)
        if not trial.is_over:
            if given or from_noise:
                return
            self._course = Course(trial.time / 4)
            trial = self._try(self.choice, PILOT)
        while trial.is_over and (better := self._improved(trial)):
            trial = self._try(better, TRIAL)

    def _scheme_from_few_cells(self, given: tuple[int, ...]) -> None:
        """Stiff kinetics show on any grid."""
        few = self._problem.grid(given).coarsened(_FEW_CELLS).cells
        found = self._try(self.choice.but(cells=resolution.scaled(few, 1)), CHEAP).choice
        is_too_large = found.scheme == "rosenbrock" and len(given) > 1
        self._settle(found.but(cells=given, scheme="imex" if is_too_large else found.scheme))

    def _settle(self, choice: Choice) -> None:
        self.choice, self.trial = choice, None

    def _try(self, choice: Choice, limit: float, goes_on: bool = False) -> Trial:
        """One that ``goes_on`` is not judged by its beginning, if its end is in sight."""
        self.trial = trial = fastest(self._trials, choice, self._course, limit, self._ranks)
        if goes_on and trial.cost * self._course.end < TRIAL / 4 * trial.time:
            trial.go_on(TRIAL / 2)
        if trial.choice.scheme != choice.scheme:
            self._steps_checked = False
            self.notes.append(
                "The problem is stiff, and the scheme is the one that proved cheapest."
            )
        self.choice, self._budget = trial.choice, Budget(self._problem, trial)
        self._trials.keep_frames_of(trial)
        return trial

    def _improved(self, trial: Trial) -> Choice | None:
        """The next to try, or None if the search is over."""
        if trial.failure:
            return self._after_failure(trial)
        self._last_finished = trial.choice
        is_open, better = not self._problem.cells, resolution.finer(self.choice)
        if is_open and self._is_unresolved(trial) and self._budget.allows(better, PILOT):
            return better
        self.errors = errors = Estimator(self._trials, Result.of(trial))
        if self._problem.scenario.kind.starts_from_noise:
            return self._for_local_error(errors) if is_open else None
        asks = trial.cost > CHEAP or not is_open
        self._unlike_rungs = (self._unlike_rungs + 1) * (errors.gap > UNLIKE)
        self._was_alike |= errors.gap < UNLIKE
        if (asks or self._was_alike or self._unlike_rungs > 2) and errors.why_local:
            if not errors.determined:
                return self._for_local_error(errors) if is_open else None
            errors = errors.determined
        is_alike, allowed = errors.gap < UNLIKE, SPACE_SHARE * self._accuracy
        # A third rung could not save this one, and the next is cheap and likely to do.
        is_short = is_alike and 1 < errors.gap / (errors.most_gain - 1) / allowed < GAIN
        if is_open and is_short and self._may_tighten and self._budget.allows(better, CHEAP):
            return better
        excess = (errors.space if is_alike else math.inf) / allowed
        if 1 < excess < 1 / SPACE_SHARE and errors.just_does:
            excess = 1
        if self._may_tighten and (tighter := self._tighter(errors, is_open and excess > 1)):
            return tighter
        if not is_open:
            return None
        # No grid makes up for steps that the user has set.
        if is_alike and excess > 1 and (self._solver.tolerance or self._solver.dt):
            excess *= errors.space > errors.time / GAIN
        if (
            excess <= 1
            and errors.companion
            and (errors.region or frames_agree(self._problem, trial, errors.companion))
        ):
            return None
        return self._refined(trial, errors, excess)

    def _is_unresolved(self, trial: Trial) -> bool:
        """So plainly that no comparison is needed."""
        kind, count = self._problem.scenario.kind, len(trial.start_sizes)
        if (
            trial.choice.order == 2
            or kind.starts_from_noise
            or any(map(kind.keeps_jumps, range(count)))
        ):
            return False
        tail = last_tail(self._problem, Result.of(trial), trial)
        return tail > max(_UNRESOLVED, self._accuracy / _UNRESOLVED**0.5)

    def _tighter(self, errors: Estimator, is_early: bool) -> Choice | None:
        """The steps are checked on the last rung, and roughly once before the rungs get dear."""
        if is_early:
            is_cheap = self._budget.allows(resolution.finer(self.choice), CHEAP)
            if self._steps_checked or is_cheap or errors.gap >= UNLIKE:
                return None
            self._steps_checked = True
            if errors.rough_time < self._accuracy:
                return None
        tolerance, least = self.choice.tolerance or 0.0, _LEAST_TOLERANCE[self._solver.precision]
        excess = errors.time / (TIME_SHARE * self._accuracy)
        is_enough = (
            errors.gap < UNLIKE and math.hypot(errors.space, errors.time) <= ENOUGH * self._accuracy
        )
        # On a grid that is given, steps need only be much better than it is.
        is_moot = self._problem.cells and errors.time < errors.space / GAIN
        if excess <= 1 or is_enough or tolerance <= least or is_moot or errors.gap > 1:
            return None
        return self.choice.but(
            tolerance=rounded(max(tolerance / min(_MARGIN * excess, 100), least))
        )

    def _for_local_error(self, errors: Estimator) -> Choice | None:
        """Refine only while it helps: noise that has not been smoothed is never resolved."""
        before, self._local_error = self._local_error, errors.local
        if errors.local <= local_allowance(self._problem) or not errors.local < before / _MARGIN:
            return None
        better = resolution.finer(self.choice)
        if self._may_tighten and better.tolerance and errors.local > before / GAIN:
            better = better.but(tolerance=rounded(better.tolerance / 2))
        return (
            better
            if self._budget.allows(better, TRIAL if self._budget.is_strict else TRIAL / 4)
            else None
        )

    def _refined(self, trial: Trial, errors: Estimator, excess: float) -> Choice | None:
        """The next rung; or, once the rate of convergence shows, the grid that it calls for."""
        better, budget = resolution.finer(self.choice), self._budget
        gain = errors.gain if 1 < excess < math.inf else None
        is_second_order = self.choice.order == 2 and (gain or 0) > GAIN - 1
        if not gain or not (trial.cost > CHEAP or is_second_order):
            return better if budget.allows(better, TRIAL) else None
        ratio = max(better.cells) / max(self.choice.cells)
        order = min(math.log(max(gain, _MARGIN)) / math.log(ratio), self.choice.order or math.inf)
        is_erratic = self._problem.starts_with_jumps and self.choice.order != 2
        order = max(order, _ORDER_FROM_JUMPS) if is_erratic and budget.is_strict else order
        is_slow = order < _ORDER_FROM_JUMPS
        factors = (min((_SPARE * excess) ** (1 / p), 1e4) for p in (order, max(order, 2)))
        target, hopeful = (
            self.choice.but(cells=resolution.scaled(self.choice.cells, f)) for f in factors
        )
        # A trial can be followed by another, so there second order may be hoped for.
        target = hopeful if order > _ABOVE_FIRST_ORDER and budget.allows(hopeful, TRIAL) else target
        if not budget.allows(target):
            # A rate that is not yet the method's own may still rise.
            if budget.allows(better, PILOT * 2) and not (budget.is_strict and is_second_order):
                return better
            if budget.is_strict:
                raise budget.refusal(target)
            return None
        # At high order the error may fall much faster than it has so far.
        if self.choice.order != 2 and budget.allows(better, TRIAL / 8 if is_slow else TRIAL):
            return better
        if self.choice.order == 2 and self._outgrows_rock4(trial, target):
            self._steps_checked = False
            return self.choice.but(scheme="rkc")
        target = self._loosened(target, errors)
        if budget.allows(target, TRIAL):
            return target
        self._settle(target)
        return None

    def _outgrows_rock4(self, trial: Trial, target: Choice) -> bool:
        """Whether steps as long as these would need many times its most stages on that grid."""
        if self.choice.scheme != "rock4" or self._solver.scheme or len(target.cells) == 1:
            return False
        radius = np.abs(self._problem.equation(self.choice).stiffest_diffusion).max()
        growth = (max(target.cells) / max(self.choice.cells)) ** 2
        return bool(self._course.end / trial.steps * radius * growth > _BEYOND_ROCK4)

    def _loosened(self, choice: Choice, errors: Estimator) -> Choice:
        """A grid that is far finer is worth the longest steps that will do."""
        if not (self._may_tighten and choice.tolerance) or choice.tolerance >= USUAL_TOLERANCE:
            return choice
        slack = TIME_SHARE * self._accuracy / 2 / max(errors.time, 1e-300)
        tolerance = min(choice.tolerance * slack, USUAL_TOLERANCE)
        return choice.but(tolerance=rounded(tolerance)) if slack > GAIN else choice

    def _after_failure(self, trial: Trial) -> Choice | None:
        """The narrow stencil makes no ripples, so a blow-up that it shares is the model's own."""
        solver, safe, better = self._solver, narrow(self.choice), resolution.finer(self.choice)
        if isinstance(trial.failure, Collapse) and trial.time > 1.5 * self._problem.time.interval:
            # The frames before it are to be right all the same.
            self._course = Course(_BEFORE_COLLAPSE * trial.time)
            return self.choice
        if solver.dt and self._last_finished:  # that step is unstable on this grid
            self._settle(self._last_finished)
            return None
        if isinstance(trial.failure, InputError | Refusal) or safe == self.choice:
            return None
        self._failures += 1
        is_small = trial.grid.count < _MOST_PILOT_CELLS // 4
        may_refine = not self._problem.cells and is_small and self._budget.allows(better, PILOT)
        if may_refine and self._failures <= _TAKEN_FOR_RIPPLES:
            return better
        check = self._trials.of(safe, self._course).go_on(PILOT)
        if check.failure and check.time <= (1 + _SAME_TIME) * trial.time:
            return None
        if may_refine:
            return better
        if solver.scheme or solver.dt or solver.order or solver.method == "spectral":
            return None
        self.notes.append("The narrow stencil is used, because a high order broke down.")
        return safe
