"""Fit a scenario to observations: search, refine, profile and judge."""

import contextlib
import dataclasses
import hashlib
import math
import numbers
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from rdsim.base.errors import InputError, RdsimError, collected_warnings
from rdsim.base.files import PathLike
from rdsim.base.version import VERSION
from rdsim.model.scenario.loading import Source, load
from rdsim.model.scenario.model import Scenario
from rdsim.simulation.problem import Choice
from rdsim.studies.fitting import diagnostics, profiles
from rdsim.studies.fitting.forward import (
    Forward,
    NoSolution,
    first_discretisation,
    refined,
)
from rdsim.studies.fitting.likelihoods import Normal, Sigma, error_model
from rdsim.studies.fitting.objective import Journal, Linearised, Objective
from rdsim.studies.fitting.observations import (
    Experiment,
    Observations,
    check_within,
    experiments,
    read_observations,
)
from rdsim.studies.fitting.profiles import Z_95, BetterOptimum, Profile
from rdsim.studies.fitting.result import Estimate, Fit, Linearisation, check_folder
from rdsim.studies.fitting.search import Optimum, descend, free_of, optima, shortfall
from rdsim.studies.fitting.unknowns import Estimated, Unknowns, with_values

Array = NDArray[np.float64]

DRAWS = 1000
GRID_SHIFT = 1 / 20  # of a standard error, by which a finer discretisation may move an estimate
_MOST_STARTS = 1000
_MOST_REFINEMENTS = 6
_DEAREST_RUN = 4e9  # a cost of some 2 s, beyond which no finer grid is tried
_CHEAP_RUN = 4e7  # some 20 ms
_ALIKE = 0.1  # the relative difference in slopes up to which a coarse search is corrected
_MOST_RESTARTS = 5  # from better optima that the profiles find
_NUDGE = 1e-6  # of the start, to see whether the dynamics amplify it
_CHAOTIC = 1e4  # the factor by which they then do
_UNSETTLED = 0.05  # a fall in the deviance that a search has left undone
_LATE = 10.0  # times the span of the data: a start that is so long before them may be a mistake
_POOR_COVERAGE = 0.93
_WIDE = 100.0  # the ratio of an interval's ends, beyond which it gives only a magnitude
_NO_VARIANCE = 1e150  # the spread that is given to a coordinate without effect
_SHARES = (0, 40, 55, 100)  # per cent of the work before the search, refining, profiles and the end


def fit(
    source: Source,
    data: Any,
    estimate: Estimated,
    *,
    errors: str = "normal",
    sigma: Sigma = None,
    columns: Mapping[str, str] | None = None,
    group: str | None = None,
    starts: int | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    out: PathLike | None = None,
    progress: Callable[[float, float], None] | None = None,
) -> Fit:
    """Estimate parameters from observations, with 95% intervals by profile likelihood.

    After Ctrl-C, the same call goes on from where it stopped.

    Args:
        source: A built-in name, a path, a dict laid out like a scenario file, or a `Scenario`.
        data: The path of a table, or a DataFrame. It has the column `time`, any of `x`, `y` and
            `z`, and columns named like species or observables. An empty cell is not observed.
        estimate: The parameters by name, each with its bounds or None, as in
            `{"D": (100, 5000), "r": None}`. The scenario's values are the first guess.
        errors: "normal", "lognormal", "poisson", "negative-binomial" or "binomial".
        sigma: The spread of the errors, or one for each observed column. It is else estimated.
        columns: New names for columns of the table, as in `{"t_h": "time"}`.
        group: The column that tells experiments apart. Each takes its own rows of every table.
        starts: The number of searches. By default they go on while they find new optima.
        decimal: The table's decimal mark, "." or ",", if its numbers leave that open.
        sheet: The sheet of a workbook.
        out: A folder for the results, which also keeps the work of an interrupted fit.
        progress: Called as `progress(done, 100)`.

    Returns:
        The estimates, with all that qualifies them and the fitted scenario.

    Raises:
        InputError: For bad data, and for noise or chaos, which cannot be fitted point by point.
    """
    folder, renamed = None if out is None else Path(out), dict(columns or {})
    if folder:
        check_folder(folder)
    is_count = isinstance(starts, numbers.Integral) and 1 <= starts <= _MOST_STARTS
    if not (starts is None or is_count):
        raise InputError(f"starts: got {starts!r}. Give a whole number, 1 to {_MOST_STARTS}.")
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal: got {decimal!r}. Give "." or ",".')
    with collected_warnings() as warnings, contextlib.ExitStack() as stack:
        scenario = load(source)
        _refuse_noise(scenario)
        unknowns = Unknowns.of(scenario, estimate)
        options = {"decimal": decimal, "sheet": sheet}
        found, unused = read_observations(data, scenario, renamed, group, options)
        aliases = {group, *(n for pair in renamed.items() if group in pair for n in pair)} - {None}
        for name in aliases & set(unknowns.names):
            raise InputError(f"group: the column sets {name}, so it cannot be estimated too.")
        scenario = _covering(scenario, found)
        check_within(scenario, found, not unknowns.move_frame)
        parts, kept = experiments(scenario, found, sorted(map(str, aliases)))
        study = _Study(parts, unknowns, error_model(errors, kept, sigma), stack, progress)
        study.notes += [f"These columns are not used: {', '.join(unused)}."] * bool(unused)
        if len(kept) < len(found):
            study.notes.append(
                f"The start was read from {len(found) - len(kept)} of the values, so they do not "
                "count as observations, and their errors are not in the intervals."
            )
        result = study.run(starts, folder, repr([errors, sigma]))
    return dataclasses.replace(
        result, group=group, warnings=tuple(dict.fromkeys([*result.warnings, *warnings]))
    )


def _refuse_noise(scenario: Scenario) -> None:
    for species in scenario.species:
        is_start = species.initial and "noise" in scenario.depends_on(species.initial)
        if species.noise or is_start:
            key, what = ("noise", "equation has") if species.noise else ("initial", "start is")
            raise InputError(
                f"species.{species.name}.{key}: the {what} noise, so each run differs by chance "
                "and none can be fitted to data point by point. "
                + ("Leave it out." if species.noise else "Start from a formula or from a survey.")
            )


def _covering(scenario: Scenario, found: Observations) -> Scenario:
    """Return the scenario with an end that is not before the last observation."""
    last, time = float(found.times.max()), scenario.time
    if last <= scenario.clock(0.0):
        raise InputError(
            f"data: no observation is after the start, which is at {scenario.clock(0.0):g}. Give "
            "an earlier time.start, or later rows."
        )
    return scenario if time and time.end >= last else load(scenario, **{"time.end": last})


class _Study:
    def __init__(
        self,
        parts: list[Experiment],
        unknowns: Unknowns,
        errors: Normal,
        stack: contextlib.ExitStack,
        progress: Callable[[float, float], None] | None,
    ) -> None:
        self._parts, self._unknowns, self._errors, self._stack = parts, unknowns, errors, stack
        self._progress, self._done = progress or (lambda done, total: None), 0.0
        self._journal = Journal("", None)
        self.notes: list[str] = []
        self.warnings: list[str] = []
        if errors.count <= len(unknowns):
            raise InputError(
                f"data: {errors.count} observations cannot determine {len(unknowns)} parameters "
                "and their errors. Estimate fewer, or give more rows."
            )
        doubled = {"solver.precision": "float64"}
        if parts[0].scenario.solver.precision != "float64":
            self.notes.append("The fit is made in float64, which its derivatives need.")
        self._problems, self._first_choices = zip(
            *(
                first_discretisation(s if s.solver.precision == "float64" else load(s, **doubled))
                for s in (part.scenario for part in parts)
            ),
            strict=True,
        )

    def run(self, starts: int | None, folder: Path | None, options: str) -> Fit:
        objective = self._objective(list(self._first_choices), self._unknowns.first)
        point, predicted = self._first_solution(objective)
        self._refuse_chaos(objective, point, predicted, "the first values of the parameters")
        if diagnostics.idle(objective.linearised(point, objective.compressed(predicted))).all():
            self._refuse_idle(objective)
        found, unknowns = self._errors.found, self._unknowns
        texts = [
            VERSION,
            options,
            repr(vars(unknowns)),
            *(p.scenario.to_toml() for p in self._parts),
        ]
        digest = hashlib.sha256(repr(texts).encode())
        for array in (predicted, found.values, found.trials, found.times):
            digest.update(array.tobytes())
        self._journal = objective.journal = Journal(digest.hexdigest(), folder)
        with self._journal.kept():
            ends = optima(objective, starts, lambda share: self._report(0, share))
            if not ends:
                raise RdsimError("No search could begin. Give more --starts, or other bounds.")
            best = ends[0].at
            for _ in range(_MOST_RESTARTS):
                objective, best, shift = self._refine(objective, best)
                try:
                    curves = self._profiles(objective, best)
                    break
                except BetterOptimum as better:
                    objective.uncorrect()
                    best = descend(objective, better.at.point) or best
            else:
                raise RdsimError(
                    "The profiles keep finding better fits, so the likelihood is too rough to "
                    "search. Give closer bounds, more --starts, or fit a shorter time."
                )
        self._report(2, 1.0)
        return self._result(objective, best, ends, curves, shift)

    def _report(self, stage: int, share: float) -> None:
        low, high = _SHARES[stage : stage + 2]
        self._done = max(self._done, round(low + share * (high - low)))
        self._progress(self._done, _SHARES[-1])

    def _objective(self, choices: list[Choice], point: Array) -> Objective:
        forwards = []
        for part, problem, choice in zip(self._parts, self._problems, choices, strict=True):
            found = self._errors.found[part.entries]
            forwards.append(Forward(problem, choice, self._unknowns, found, point))
            self._stack.callback(forwards[-1].close)
        return Objective(
            forwards, self._unknowns, self._errors, self._journal, lambda: self._report(0, 0.0)
        )

    def _first_solution(self, objective: Objective) -> tuple[Array, Array]:
        causes = []
        for point in map(self._unknowns.start, range(8)):
            try:
                return point, objective.predict(point)
            except NoSolution as failure:
                causes.append(str(failure))
        raise InputError(
            f"The model cannot be solved at the scenario's values, nor at others near them. "
            f"{causes[0]} Give first values with which 'rdsim run' succeeds."
        )

    def _refuse_idle(self, objective: Objective) -> None:
        """Refuse parameters that move no prediction at any of several starts."""
        others = filter(None, (objective(self._unknowns.start(i)) for i in range(1, 4)))
        if all(diagnostics.idle(at).all() for at in others):
            raise InputError(
                f"estimate: no prediction changes with {diagnostics.listed(self._unknowns.names)}. "
                "Estimate parameters that the equations use, from first values that make sense."
            )

    def _refuse_chaos(self, objective: Objective, point: Array, predicted: Array, at: str) -> None:
        found = self._errors.found
        if objective.forwards[0].has_jumps:
            return  # the least nudge may carry a jump across a cell
        try:
            moves = np.abs(objective.predict(point, _NUDGE)[0] - predicted[0])
        except NoSolution:
            return
        for column in dict.fromkeys(found.columns.tolist()):
            own = found.columns == column
            size = max(np.abs(predicted[0, own]).max(), np.abs(found.values[own]).max())
            if (is_lost := moves[own] > _CHAOTIC * _NUDGE * size).any():
                time = found.times[own][is_lost].min()
                raise InputError(
                    f"At {at} the dynamics are chaotic: a change of the start by one part in a "
                    f"million has grown over {_CHAOTIC:,.0f}-fold by t = {time:g}. Such a run "
                    "cannot be fitted point by point. Fit observations over a shorter time, or "
                    "give first values and bounds at which the dynamics are regular."
                )

    def _refine(
        self, objective: Objective, best: Linearised
    ) -> tuple[Objective, Linearised, float]:
        """Refine until the estimates stay put, and return how far they last moved.

        The search stays on a coarse discretisation, corrected to the finest, for as long as their
        slopes are alike. A finer one then costs a single run.
        """
        self._finest, coarse = objective, objective.predict(best.point)
        self._refuse_chaos(objective, best.point, coarse, "the best fit")
        for level in range(_MOST_REFINEMENTS):
            self._report(1, level / (level + 1))
            self._finest, fine, shift = self._compare(objective, best, False)
            if level:
                objective.uncorrect()
                coarse = objective.predict(best.point)
            weights = self._errors.scatter(fine[0]).slopes / math.sqrt(best.unit)
            unlikeness = best.spread(best.unit).T @ ((fine[1:] - coarse[1:]) * weights)
            if np.linalg.norm(unlikeness, axis=1).max() < _ALIKE:
                objective.correct(coarse, fine)
            else:
                objective = self._finest
            best = descend(objective, best.point) or best
            if shift <= GRID_SHIFT or self._finest.forwards[0].cost > _DEAREST_RUN:
                break
            # Data without noise have standard errors that no refinement can keep up with.
            if self._is_exact(fine[0]) and (
                level > 1 or self._finest.forwards[0].cost > _CHEAP_RUN
            ):
                break
        advice = "Give domain.cells for a finer grid than rdsim has tried."
        if self._is_exact(fine[0]):
            advice = "The data are as exact as the solver. To go further, lower solver.accuracy."
        pairs = [(forward.problem, forward.choice) for forward in objective.forwards]
        if any(refined(*pair, True) != refined(*pair) for pair in pairs):
            shift = max(shift, self._compare(objective, best, True)[2])
            advice = "The scenario fixes the grid or the steps. Make them finer, or leave them out."
        self._grid_advice = advice
        last = best.point + best.step(free_of(objective, best))  # a further digit or two
        polished = objective(last.clip(self._unknowns.low, self._unknowns.high))
        return objective, polished if polished and polished.cost < best.cost else best, shift

    def _compare(
        self, objective: Objective, best: Linearised, whole: bool
    ) -> tuple[Objective, Array, float]:
        """Return the next discretisation, its predictions, and the most standard errors by which
        it moves an estimate. That is told by a Gauss-Newton step.
        """
        choices = [refined(f.problem, f.choice, whole) for f in self._finest.forwards]
        finer = self._objective(choices, best.point)
        try:
            fine = finer.predict(best.point)
        except NoSolution as failure:
            raise RdsimError(
                f"The best fit cannot be trusted, since it fails on a finer grid. {failure}"
            ) from None
        free, at = free_of(objective, best), finer.linearised(best.point, finer.compressed(fine))
        spread = best.spread(self._errors.variance(best.cost, len(self._unknowns)))
        moves = np.abs(at.step(free) - best.step(free)) / np.linalg.norm(spread, axis=1)
        return finer, fine, float(moves.max())

    def _is_exact(self, predicted: Array) -> bool:
        """Say whether the data have no more error than the scenario's accuracy allows a run."""
        errors = self._errors
        size = np.linalg.norm(errors.found.values) if errors.name == "normal" else errors.count**0.5
        misfit = np.linalg.norm(errors.misfits(predicted))
        return errors.is_continuous and bool(misfit <= self._problems[0].accuracy * size)

    def _profiles(self, objective: Objective, best: Linearised) -> list[Profile]:
        found = []
        for index in range(len(self._unknowns)):
            self._report(2, index / len(self._unknowns))
            found.append(profiles.profile(objective, best, index))
        return found

    def _result(
        self,
        objective: Objective,
        best: Linearised,
        ends: list[Optimum],
        curves: list[Profile],
        shift: float,
    ) -> Fit:
        unknowns, errors, count = self._unknowns, self._errors, len(self._unknowns)
        predicted, variance = objective.predict(best.point)[0], errors.variance(best.cost, count)
        reason = objective.forwards[0].why_differences
        flat = diagnostics.flat_directions(best, bool(reason))
        is_tied = np.asarray(flat.any(axis=0))
        is_lost = is_tied | diagnostics.idle(best)
        spread = best.spread(variance, vague=_NO_VARIANCE if not is_lost.any() else 1e3)
        deviations = np.linalg.norm(spread, axis=1)
        correlations = (spread / deviations[:, None]) @ (spread / deviations[:, None]).T
        rivals = [end for end in ends[1:] if end.at.deviance < ends[0].at.deviance + Z_95**2]
        estimates = {
            name: self._estimate(best, curves[i], deviations[i], is_lost[i], rivals)
            for i, name in enumerate(unknowns.names)
        }
        self.warnings += diagnostics.confounding(best, flat, unknowns)
        self.warnings += self._open_questions(best, estimates, is_tied, rivals)
        if any(None in each.interval for each in estimates.values()):
            self.notes.append(
                "Where an interval is open, the draws reach to the bound, or else a thousand "
                "times beyond the estimate. Give bounds that you believe before you forecast."
            )
        if shift > GRID_SHIFT:
            self.warnings.append(
                f"A finer discretisation moves an estimate by {shift:.2g} of its standard error, "
                f"and the intervals leave that out. {self._grid_advice}"
            )
        if shortfall(objective, best) > _UNSETTLED and not self._is_exact(predicted):
            self.warnings.append(
                "The search stopped where the fit could still improve, at a kink or beside values "
                "for which the model has no solution. Try other first values, or bounds."
            )
        if not self._is_exact(predicted):
            self.warnings += diagnostics.contradictions(errors, predicted, count)
        self.notes += diagnostics.entanglement(correlations, unknowns.names, ~is_lost)
        self._remark(predicted, ends, rivals, reason)
        seed, named = self._parts[0].scenario.solver.seed, unknowns.named(best.point)
        log_likelihood, finest = errors.log_likelihood(predicted), self._finest.forwards
        return Fit(
            scenarios={part.label: with_values(part.scenario, named) for part in self._parts},
            estimates=estimates,
            errors=errors.name,
            sigma=errors.sigma(predicted, count),
            rss=float(np.sum(errors.misfits(predicted) ** 2)),
            log_likelihood=log_likelihood,
            aic=2 * (count + errors.estimates_spread) - 2 * log_likelihood,
            observations=errors.count,
            optima=[
                {
                    "values": unknowns.named(end.at.point),
                    "deviance": end.at.deviance - ends[0].at.deviance,
                    "starts": end.starts,
                }
                for end in ends
            ],
            gradients="differences" if reason else "sensitivities",
            discretisation={
                **finest[0].choice.solver_keys,
                "cells": None if finest[0].problem.is_well_mixed else finest[0].choice.cells,
                "shift": shift,
            },
            warnings=tuple(self.warnings),
            notes=tuple(self.notes),
            linearisation=Linearisation(
                unknowns,
                best.point,
                spread,
                errors,
                variance,
                predicted,
                {part.label: f.choice for part, f in zip(self._parts, finest, strict=True)},
                unknowns.values(profiles.draws(objective, curves, variance, DRAWS, seed)),
                [_curve(unknowns, curve) for curve in curves],
            ),
        )

    def _estimate(
        self,
        best: Linearised,
        curve: Profile,
        deviation: float,
        is_lost: bool,
        rivals: list[Optimum],
    ) -> Estimate:
        unknowns, i = self._unknowns, curve.index
        ends, side = list(curve.ends), int(unknowns.at_bounds(best.point)[i])
        for k, nodes in enumerate(curve.nodes):
            if is_lost and (unknowns.at_bounds(nodes[-1].at.point) * unknowns.is_bounded).any():
                ends[k] = None  # only the bound of a parameter that it is tied to has closed it
        low, high = (None if end is None else float(unknowns.values(end)[i]) for end in ends)  # type: ignore[arg-type]
        point = {-1: unknowns.low, 0: best.point, 1: unknowns.high}[side]
        others = (unknowns.values(rival.at.point)[i] for rival in rivals)
        return Estimate(
            value=float(f"{unknowns.values(point)[i]:.15g}"),
            standard_error=None if is_lost else float(deviation * unknowns.slopes(best.point)[i]),
            interval=(low, high),
            identifiable=not (is_lost or low is None or high is None)
            and all(low <= value <= high for value in others),
            bound={-1: "lower", 0: None, 1: "upper"}[side * bool(unknowns.is_bounded[i])],
        )

    def _open_questions(
        self,
        best: Linearised,
        estimates: Mapping[str, Estimate],
        is_tied: NDArray[np.bool_],
        rivals: list[Optimum],
    ) -> Iterator[str]:
        unknowns = self._unknowns
        for i, (name, estimate) in enumerate(estimates.items()):
            (low, high), within = (
                estimate.interval,
                " within its bounds" * bool(unknowns.is_bounded[i]),
            )
            if estimate.bound:
                yield (
                    f"The estimate of {name} is on its {estimate.bound} bound, so the data ask for "
                    "a value beyond it, and its standard error means little."
                )
            elif is_tied[i]:
                continue
            elif low is None and high is None:
                yield f"The data do not determine {name}: any value{within} fits."
            elif low is None or high is None:
                side, limit = ("at most", high) if low is None else ("at least", low)
                is_positive = (
                    low is None and not unknowns.is_bounded[i] and unknowns.is_logarithmic[i]
                )
                yield (
                    f"The data do not determine {name}{within}, only that it is {side} {limit:.4g}."
                    + " It was kept above zero; give bounds if it may be negative."
                    * bool(is_positive)
                )
            elif unknowns.is_logarithmic[i] and high > _WIDE * low:
                yield (
                    f"The data barely determine {name}: its interval spans a factor of "
                    f"{high / low:.2g}."
                )
        for rival in rivals[:3]:
            values = ", ".join(f"{n} = {v:.4g}" for n, v in unknowns.named(rival.at.point).items())
            yield f"Another optimum fits about as well, and the intervals leave it out: {values}."

    def _remark(
        self, predicted: Array, ends: list[Optimum], rivals: list[Optimum], reason: str | None
    ) -> None:
        errors, found, notes = self._errors, self._errors.found, self.notes
        starts, start = sum(end.starts for end in ends), self._parts[0].scenario.clock(0.0)
        if len(ends) > 1 + len(rivals):
            (self.warnings if ends[0].starts == 1 else notes).append(
                f"There are several optima: {starts - ends[0].starts} of {starts} searches ended "
                "at worse fits."
                + " A better one may exist, so try more --starts."
                * (ends[0].starts == 1)
            )
        if reason:
            notes.append(f"Derivatives are taken by differences, because {reason}.")
        if found.times.min() - start > _LATE * np.ptp(found.times) > 0:
            self.warnings.append(
                f"The run starts at t = {start:g}, long before the first observation at "
                f"{found.times.min():g}. If initial belongs to a later time, set time.start."
            )
        if errors.is_continuous and (errors.misfits(predicted)[found.times == start] == 0).any():
            notes.append(
                "Rows at the start time equal the initial state. If it was copied from them, "
                "delete them or estimate the start, since they test nothing."
            )
        freedom = errors.count - len(self._unknowns)
        limit = math.sqrt(freedom * math.expm1(Z_95**2 / errors.count))
        coverage = 2 * special.stdtr(freedom, limit) - 1
        if errors.estimates_spread and coverage < _POOR_COVERAGE:
            notes.append(
                f"With only {errors.count} observations, such intervals hold the true value about "
                f"{100 * coverage:.0f} times in 100, not 95."
            )


def _curve(unknowns: Unknowns, curve: Profile) -> Array:
    """Return a profile's values and its rises in the deviance, as two rows."""
    _, z, ats = curve.in_order()
    return np.array([[unknowns.values(at.point)[curve.index] for at in ats], z**2])
