"""Choose the grid and the steps: climb from the local scales, run once, and check.

The coarse runs on the way up are those that the error estimate needs anyway, so little is wasted.
``docs/methods.md`` states the rules.
"""

import functools
import math
from collections.abc import Generator, Iterator

from rdsim.base.errors import InputError
from rdsim.base.refinement import refinement_factor
from rdsim.simulation import grids
from rdsim.simulation.budget import BLIND_PATIENCE, COST_PER_SECOND, Budget
from rdsim.simulation.collapse import Collapse
from rdsim.simulation.comparison import (
    UNLIKE,
    agree_throughout,
    has_ripples,
    hidden_error,
    roughness,
    roughness_of,
)
from rdsim.simulation.estimation import (
    TIME_SHARE,
    TOLERANCE_RATIO,
    Errors,
    StepCheck,
    local_allowance,
    local_errors,
    resolves,
)
from rdsim.simulation.problem import Choice
from rdsim.simulation.scales import Scales
from rdsim.simulation.selection import narrow
from rdsim.simulation.stiffness import cheaper_scheme, cheapest_trial, nears_longest_step
from rdsim.simulation.trials import Solution, TimeSpan, Trial, Trials
from rdsim.simulation.windows import is_wide, window_on
from rdsim.stepping.state import Refusal

_FIRST_LOOK = 5.0  # seconds of a trial, after which its whole cost is forecast
_CHEAP = 0.2  # seconds: a run so short is not worth timing other schemes for
_SETTING_UP = 0.003  # seconds that a trial takes before its first step
_AIM = 0.7  # of the error allowed, since a forecast can be off
_HOPE = 4.0  # by which a run may beat its forecast
_PROGRESS = 1.5  # by which a finer grid must cut the local error, to be worth it
_ROUGHER = 3.0  # than the last frame, for an earlier one to need a local check of its own
_LEAST_TOLERANCE = {"float64": 1e-12, "float32": 1e-7}
_MOST_TIGHTENINGS = 3  # at once, each by ``TOLERANCE_RATIO``
_BEFORE_COLLAPSE = 0.7  # of its time, up to which the frames are to be right
_SAME_TIME = 0.05  # two blow-ups this near each other are one
_BEGINNING = 1 / 8  # of a run in a wide domain, which is looked at before the whole is paid for
_FRONT_MARGIN = 3.0  # on the error of the steps, as that beginning forecasts it
_CELLS_FOR_STIFFNESS = 2**12  # stiff kinetics show on any grid


class _Settled(Exception):
    """The search is over, and the run is to be made with this choice."""

    def __init__(self, choice: Choice) -> None:
        self.choice = choice


class Search:
    """Yields the ``candidates``: choices to run, of which the last is the one to keep.

    Whoever runs one may add the run to the trials; otherwise a trial is made of it when the next
    is asked for. ``first`` has the given grid, or else the coarsest that the run may take.
    """

    def __init__(self, trials: Trials, first: Choice, scales: Scales, ranks: int) -> None:
        self._trials, self.first, self._scales, self._ranks = trials, first, scales, ranks
        self._problem = problem = trials.problem
        self._solver, self._span = problem.scenario.solver, TimeSpan(problem.time.duration)
        self._is_open = not problem.cells
        self._may_tighten = bool(first.tolerance and not self._solver.tolerance)
        self._may_switch = not (self._solver.scheme or self._solver.dt)
        self._offered: Choice | None = None
        self._last_failure: Solution | None = None
        self.budget, self.notes = Budget(problem), list[str]()

    def candidates(self) -> Iterator[Choice]:
        try:
            if not (self._is_open or self._may_tighten):
                raise _Settled(self._with_cheapest_scheme(self.first))
            if self._problem.scenario.kind.starts_from_noise:
                yield from self._locally(self._with_cheapest_scheme(self.first))
            yield from self._pointwise()
        except _Settled as settled:
            if settled.choice != self._offered:
                yield settled.choice

    def _pointwise(self) -> Iterator[Choice]:
        """Refine until the last frame is within the accuracy, unless the run proves chaotic."""
        below = grids.coarser(self.first)
        choice, forecast = (below and grids.coarser(below)) or below or self.first, math.inf
        if self._scales.has_open_ground and choice.order != 2:
            choice = self._at_local_scale(choice, 0)  # on coarser cells, ripples grow
        check: StepCheck | None = None
        has_looked_ahead = False
        while True:
            if not (check or has_looked_ahead) and is_wide(self._problem, choice.cells):
                choice, has_looked_ahead = yield from self._look_ahead(choice)
                continue
            is_due = max(choice.cells) >= max(self.first.cells)
            is_last = is_due and not self._is_open
            is_candidate = is_due and (is_last or forecast < _HOPE * self._problem.accuracy)
            run = yield from self._run(choice, is_candidate and check is not None)
            choice = run.choice
            if run.failure:
                choice = self._after_failure(run)
            elif check is None and not (resolves(run) or is_last or not self._may_go_on(run)):
                choice = self._after_too_coarse(run)
            elif check is None:
                check = StepCheck(self._trials, run)
                if check.is_suspect and check.is_sensitive:
                    if not (part := check.on_determined_part()):
                        self._trials.is_sensitive = True
                        yield from self._locally(self._resolving(run, self._trials))
                    assert part is not None
                    check, run, choice = part, part.run, part.run.choice
                if tighter := self._tightened(choice, check.error_by_longer_steps):
                    choice, check = tighter, None
                    continue
                errors = Errors(self._trials, run, check.region)
                forecast = roughness(run) / grids.ratio(choice) ** errors.expected_order
                choice = self._next_grid(choice) if self._may_go_on(run) else choice
            elif not is_due:
                choice, forecast = self._on_the_way(Errors(self._trials, run, check.region))
            else:
                errors = Errors(self._trials, run)
                if errors.is_sensitive:
                    if not (determined := errors.on_determined_part()):
                        self._trials.is_sensitive = True
                        yield from self._locally(choice, run)
                    errors = determined or errors
                choice, forecast = self._improved(errors)

    def _look_ahead(self, choice: Choice) -> Generator[Choice, None, tuple[Choice, bool]]:
        """Learn from the beginning of a wide run, and from a window that is followed to the end.

        Returns the choice to go on with, and whether that is done or needs another look.
        """
        span, end = TimeSpan(_BEGINNING * self._span.end), self._span.end
        limit = self.budget.patience * _BEGINNING * COST_PER_SECOND / 4
        early = cheapest_trial(self._trials, choice, span, limit, self._ranks)
        choice = self._switched(choice, early.choice)
        if not early.is_complete:
            return choice, True
        self.budget.trial = early
        if not resolves(early):
            return (
                (self._after_too_coarse(early), False) if self._may_go_on(early) else (choice, True)
            )
        if self._problem.scenario.kind.keeps_order:  # which rules out chaos
            return self._for_front(early), True
        window = window_on(early)
        trials = Trials(window.problem, self._trials.heartbeat)
        later = trials.of(window.choice, window.continuation(end - early.time)).go_on(limit)
        if (
            later.is_complete
            and (check := StepCheck(trials, later)).is_suspect
            and check.is_sensitive
        ):
            self._trials.is_sensitive, found = True, self._resolving(later, trials)
            factor = max(found.cells) / max(window.choice.cells)
            self.budget.trial = early
            yield from self._locally(grids.scaled(found.but(cells=choice.cells), factor))
        # A window that goes on cycling may be too small to show the chaos of the whole.
        is_at_rest = later.is_held_back or later.steps * later.dt > 2 * (end - early.time)
        return self._for_front(early) if is_at_rest else choice, True

    def _for_front(self, early: Solution) -> Choice:
        """Return the steps, and the grid below the last, that a front's beginning calls for.

        Its errors add up with the time, and that of the steps somewhat faster at first.
        """
        choice, above = early.choice, grids.finer(early.choice)
        if not self._scales.has_open_ground:
            return choice
        if self._may_tighten:
            error = _FRONT_MARGIN * StepCheck(self._trials, early).error_by_longer_steps
            choice = self._tightened(choice, error / _BEGINNING) or choice
        if not (self._is_open and self.budget.affords(above)):
            return choice
        errors = Errors(self._trials, self._trials.solution(above, early.span))
        allowed = self._problem.accuracy * math.sqrt(1 - TIME_SHARE**2)
        if not allowed < (error := errors.forecast(above) / _BEGINNING) < UNLIKE:
            return choice
        wanted = grids.scaled(choice, refinement_factor(error, allowed, errors.expected_order))
        return self.budget.finest(choice, wanted, self.budget.patience / 10)

    def _run(self, choice: Choice, is_candidate: bool) -> Generator[Choice, None, Solution]:
        """Offer a candidate; or run a trial, with the cheapest scheme, if that is affordable."""
        if is_candidate and self._span.end == self._problem.time.duration:
            self._offered = choice = self._with_scheme_for_its_cells(choice)
            yield choice
            if run := self._trials.latest_run(choice):
                return run
            trial = self._trials.of(choice, self._span).go_on()
        else:
            trial = self._pilot(choice)
        self.budget.trial = trial if trial.is_complete else self.budget.trial
        return trial

    def _pilot(self, choice: Choice) -> Trial:
        limit = _FIRST_LOOK * COST_PER_SECOND
        while True:
            trial = cheapest_trial(self._trials, choice, self._span, limit, self._ranks)
            choice, limit = self._switched(choice, trial.choice), 2 * limit
            if trial.is_over:
                return trial
            self.budget.trial, needed = trial, self._next_grid(choice)
            needed = needed.but(cells=max(needed.cells, self.first.cells))
            if trial.forecast > 4 * trial.cost and not self.budget.affords(needed):
                if self._is_open:
                    needed = self.budget.instead_of(
                        needed, grids.scaled(needed, 0), not self._offered
                    )
                raise _Settled(needed)

    def _may_go_on(self, run: Solution) -> bool:
        """Say whether to try the next grid, with no forecast that it will do.

        That is worth less where the cells are already far finer than the local scales.
        """
        cells = max(run.choice.cells)
        if cells < max(self.first.cells):
            return True
        is_hiding = run.is_complete and hidden_error(run) > self._problem.accuracy
        is_blind = cells > 2 * max(self._ample) and not is_hiding
        return self._is_open and self.budget.affords(
            grids.finer(run.choice), BLIND_PATIENCE * is_blind
        )

    @functools.cached_property
    def _ample(self) -> tuple[int, ...]:
        return grids.holding(
            self._problem.domain, self._scales.ample_wavenumber, 0, self.first.order
        )

    def _next_grid(self, choice: Choice) -> Choice:
        above = grids.finer(choice)
        is_first = max(choice.cells) < max(self.first.cells) < 1.2 * max(above.cells)
        is_given = not self._is_open and max(above.cells) > max(self.first.cells)
        return choice.but(cells=self.first.cells) if is_first or is_given else above

    def _after_too_coarse(self, run: Solution) -> Choice:
        """Return the next grid, but none that is far below the local scales."""
        above = self._next_grid(run.choice)
        nearer = self._at_local_scale(above, 2)
        return nearer if max(nearer.cells) > 1.6 * max(above.cells) else above

    def _at_local_scale(self, least: Choice, below: int) -> Choice:
        """Return the grid so many below that of the local scales, if that is finer than another."""
        wanted = grids.scaled(least.but(cells=self._ample), grids.ratio(least) ** -below)
        if not self._is_open or max(wanted.cells) < 1.2 * max(least.cells):
            return least
        return self.budget.finest(least, wanted, self.budget.patience / 10)

    def _on_the_way(self, errors: Errors) -> tuple[Choice, float]:
        """Return the next grid after a run that is too coarse to be kept, and its forecast."""
        choice = self._next_grid(errors.run.choice)
        return choice, errors.forecast(choice)

    def _improved(self, errors: Errors) -> tuple[Choice, float]:
        """Return the next choice and its forecast error; or end the search, if the run will do."""
        run, accuracy = errors.run, self._problem.accuracy
        choice, is_alike = run.choice, errors.gap < UNLIKE or errors.space == 0
        is_met = is_alike and errors.total <= accuracy
        if is_met and self._is_open:  # as the final estimate will find it
            is_met = is_alike = math.hypot(errors.checked_space(), errors.time) <= accuracy
        if is_met:
            if (
                errors.region
                or not (self._is_open and errors.below)
                or agree_throughout(run, errors.coarse)
            ):
                raise _Settled(choice)
            is_alike = False
        if self._is_open and hidden_error(run) > accuracy / 2:  # it falls at no fixed order
            is_alike = False
        # On a grid that is given, steps need only be much better than it is.
        is_worth = is_alike if self._is_open else errors.time > errors.space / TOLERANCE_RATIO
        if is_worth and (tighter := self._tightened(choice, errors.time)):
            if errors.space < accuracy or not self._is_open:
                return tighter, errors.space
            choice = tighter
        # No grid makes up for steps that the user has set.
        is_moot = not self._may_tighten and errors.space < errors.time / TOLERANCE_RATIO
        if not self._is_open or (
            is_alike and is_moot and (self._solver.tolerance or self._solver.dt)
        ):
            raise _Settled(choice)
        if not is_alike:
            if not self._may_go_on(run):
                raise _Settled(choice)
            return grids.finer(choice), errors.forecast(grids.finer(choice))
        allowed = math.sqrt(accuracy**2 - min(errors.time, TIME_SHARE * accuracy) ** 2)
        return self._grid_for(choice, errors.space, allowed, errors.falling_order)

    def _grid_for(
        self, choice: Choice, error: float, allowed: float, order: float
    ) -> tuple[Choice, float]:
        """Return the grid at which an error that falls at this order is allowed, and its forecast.

        The next grid of the sequence is taken if it will do and the runs that it shares outweigh
        its surplus cells, or if it costs little and may show a better order.
        """
        budget, above = self.budget, grids.finer(choice)
        exact = grids.scaled(choice, max(refinement_factor(error, _AIM * allowed, order), 1.1))
        forecast = error * (max(choice.cells) / max(above.cells)) ** order
        afresh = 2 * budget.seconds(exact) + 4 * _SETTING_UP
        if forecast < allowed and 1.3 * budget.seconds(above) + 2 * _SETTING_UP < afresh:
            exact = above
        is_own_order = choice.order == 2 and order > 1.7
        if not is_own_order and budget.affords(above, min(afresh / 8, BLIND_PATIENCE)):
            return above, forecast
        if not budget.affords(exact):
            raise _Settled(budget.instead_of(exact, choice, not self._offered, error, order))
        return exact, allowed

    def _tightened(self, choice: Choice, error: float, accuracy: float = 0) -> Choice | None:
        """Return a choice with shorter steps, if theirs is too large a share of the error."""
        allowed = TIME_SHARE * (accuracy or self._problem.accuracy)
        tolerance, least = choice.tolerance or 0.0, _LEAST_TOLERANCE[self._solver.precision]
        if not self._may_tighten or not allowed < error < math.inf or tolerance <= least:
            return None
        for _ in range(
            min(math.ceil(math.log(error / allowed, TOLERANCE_RATIO)), _MOST_TIGHTENINGS)
        ):
            tolerance /= TOLERANCE_RATIO
        return choice.but(tolerance=max(tolerance, least))

    def _after_failure(self, run: Solution) -> Choice:
        """A blow-up on a grid that does not resolve the problem says nothing about the model.

        It is the model's own if two grids share it, and so does the narrow stencil.
        """
        choice, solver, failure = run.choice, self._solver, run.failure
        final = choice.but(cells=max(choice.cells, self.first.cells))
        if isinstance(failure, Collapse) and run.time > 1.5 * self._problem.time.interval:
            self._span = TimeSpan(_BEFORE_COLLAPSE * run.time)
            return choice
        below = grids.coarser(choice) if solver.dt and self._is_open else None
        if below and self._trials.solution(below, self._span).is_complete:
            raise _Settled(below)  # the given step is unstable on finer cells
        if isinstance(failure, InputError | Refusal):
            raise _Settled(final)
        before, self._last_failure, safe = self._last_failure, run, narrow(choice)
        if before and abs(before.time - run.time) <= _SAME_TIME * run.time:
            span = TimeSpan((1 + _SAME_TIME) * run.time or self._span.end)
            if (
                safe == choice
                or self._trials.of(safe, span).go_on(_FIRST_LOOK * COST_PER_SECOND).failure
            ):
                raise _Settled(final)
        if self._may_go_on(run):
            return self._after_too_coarse(run)
        if not self._may_switch or solver.order or solver.method == "spectral" or safe == choice:
            raise _Settled(choice)
        self.notes.append("Second-order differences are used, because a higher order failed.")
        return safe

    def _locally(self, choice: Choice, run: Solution | None = None) -> Iterator[Choice]:
        """Run until the states are resolved locally, and then end the search."""
        while True:
            if not self._is_open:
                raise _Settled(choice.but(cells=self.first.cells))
            run = run or (yield from self._run(choice, True))
            # The estimate warns beyond the accuracy, and a run within it is not worth repeating.
            enough = max(self._problem.accuracy, local_allowance(self._problem))
            choice = (
                self._after_failure(run)
                if run.failure
                else self._resolving(run, self._trials, enough)
            )
            if choice == run.choice and run.is_complete and self._ripples(run):
                choice = grids.finer(choice)
            if choice == run.choice:
                raise _Settled(choice)
            run = None

    def _ripples(self, run: Solution) -> bool:
        """Say whether a finer grid, which is affordable, would keep the populations above zero."""
        below = grids.coarser(run.choice)
        return bool(
            below
            and has_ripples(run, lambda: self._trials.solution(below, run.span))
            and self._may_go_on(run)
        )

    def _resolving(self, run: Solution, trials: Trials, enough: float = 0) -> Choice:
        """Return the settings that resolve a run's states, by short runs on ever finer grids.

        Noise that has not been smoothed is never resolved, so it refines only while that helps.
        """
        choice = run.choice
        for time in dict.fromkeys([None, self._roughest_time(run)]):
            before = math.inf
            while (errors := local_errors(trials, run, choice, time)).run.is_complete:
                self.budget.trial, error = trials.of(choice, errors.run.span), errors.total
                if (
                    error <= max(errors.accuracy, enough * (choice == run.choice))
                    or UNLIKE > error > before / _PROGRESS
                ):
                    break
                better = errors.space < errors.time and self._tightened(
                    choice, error, errors.accuracy
                )
                if not better and self._is_open:
                    factor = refinement_factor(error, _AIM * errors.accuracy, errors.expected_order)
                    better = grids.scaled(choice, min(factor, grids.ratio(choice)))
                if not better or not self.budget.affords(
                    better, None if error < UNLIKE else BLIND_PATIENCE
                ):
                    break
                before, choice = error, better
        return choice

    def _roughest_time(self, run: Solution) -> float | None:
        """Return the time of a checkpoint that is much rougher than the last state, if any."""
        late = [time for time in run.checkpoints if time > run.time / 4]
        found = {t: roughness_of(self._problem, run.choice, run.checkpoints[t]()) for t in late}
        roughest = max(found, key=found.__getitem__, default=None)
        return roughest if roughest and found[roughest] > _ROUGHER * roughness(run) else None

    def _with_cheapest_scheme(self, choice: Choice) -> Choice:
        """Find the scheme on a few cells, where there is no sequence of grids to find it on."""
        if not (self._may_switch and self._scales.may_be_stiff):
            return choice
        cells = self._problem.grid(choice.cells).coarsened(_CELLS_FOR_STIFFNESS).cells
        few = choice if cells == choice.cells else grids.scaled(choice.but(cells=cells), 1)
        found = cheapest_trial(
            self._trials, few, self._span, _CHEAP * COST_PER_SECOND, self._ranks
        ).choice
        if found.scheme == "rosenbrock" and few != choice and len(cells) > 1:
            found = found.but(scheme="imex")
        return self._switched(choice, found.but(cells=choice.cells))

    def _with_scheme_for_its_cells(self, choice: Choice) -> Choice:
        """Diffusion stiffens as the cells shrink, so time the schemes on a candidate's own grid."""
        known = self.budget.trial
        if not (known and known.is_complete and not known.span.start and self._may_switch):
            return choice
        is_held_back = known.is_held_back and choice.scheme != "rk4"
        if choice.scheme == "rock4" and len(choice.cells) > 1:
            is_held_back &= nears_longest_step(known, max(choice.cells) / max(known.choice.cells))
        if not (is_held_back or choice.order == 2) or self.budget.seconds(choice) < _CHEAP:
            return choice
        span = known.continuation(self._span.end, next(iter(known.checkpoints), None))
        trial = self._trials.of(choice, span).go_on(steps=20)
        better = None if trial.is_over else cheaper_scheme(self._trials, trial, self._ranks)
        self._trials.abandon_unfinished()
        return self._switched(choice, better if better and better.order == choice.order else choice)

    def _switched(self, before: Choice, after: Choice) -> Choice:
        if after.scheme != before.scheme:
            self.notes.append(
                "The problem is stiff (its rates differ widely), so the cheapest time stepper was "
                "found by trial."
            )
        return after
