"""One grid and one method for all members, checked on those that strain them most.

A central member is planned as any run is. The members with the least and the greatest value of each
parameter are run on its grid, and a trend through their roughness tells which of all should be
roughest. Those are planned in turn, and the finest settings serve all. Afterwards the errors of the
members that did prove roughest are estimated, and if one is too large all are run again.
"""

import contextlib
import dataclasses
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from rdsim.base.errors import InputError, RdsimError, collected_warnings
from rdsim.simulation.budget import COST_PER_SECOND
from rdsim.simulation.estimation import estimate, local_allowance
from rdsim.simulation.planning import Plan, make_plan
from rdsim.simulation.problem import Choice, Problem
from rdsim.simulation.trials import TimeSpan, Trials
from rdsim.studies.ensembles.members import Array, Indices, Members
from rdsim.studies.ensembles.running import Failed, Finished, Method, outcomes
from rdsim.studies.ensembles.stacking import can_stack
from rdsim.studies.runs.errors import bias_allowance, bias_entries
from rdsim.studies.runs.invasion import occupied_level

_MOST_TRIED = 8  # members, in search of one that can be run
_SETTING_UP = 0.008 * COST_PER_SECOND  # the cost in Python of a member that is run alone
_STACK_WORK = 2.5  # times a member's own work: a stack takes its worst member's steps, and a check
_STACK_VALUES = {"cpu": 2**15, "gpu": 2**20}  # which stay in a core's cache, or fill a GPU
_LEAST_STACK = 64  # members, among which the few that are checked again count for little
_MOST_STACK = 2048  # members, so that there is progress to show
_BATCH_COST = 0.25 * COST_PER_SECOND  # of the members that a worker takes at once, if not stacked
_BATCH_CELLS = 2**16  # in those members, since their maps are handed back together
_SMOOTH = 1e-12  # a roughness that is round-off
_CHECKED = 3  # members, since the roughest need not have the largest error
SLACK = 2.0  # times the error allowed: a lesser excess in one member is only reported


@dataclass(frozen=True)
class EnsemblePlan:
    """``seconds`` is the forecast for one member on one core.

    ``cost_trend`` tells how the logarithm of a member's cost grows with its rank in each parameter.
    """

    method: Method
    seconds: float
    warnings: list[str]
    cost_trend: list[float]

    def batches(self, members: Members) -> list[Indices]:
        """Return the members of each. Those of like cost go together, since they share steps."""
        order = np.argsort(np.dot(self.cost_trend, _ranks(members)), kind="stable")
        return np.split(order, range(self.method.batch, len(members), self.method.batch))

    @classmethod
    def from_dict(cls, entries: dict[str, Any]) -> "EnsemblePlan":
        choice = Choice(**entries["method"]["choice"])
        method = Method(**entries["method"] | {"choice": choice.but(cells=tuple(choice.cells))})
        return dataclasses.replace(cls(**entries), method=method)


def plan_ensemble(
    members: Members, levels: Mapping[str, float], may_stack: bool, also: Iterable[int] = ()
) -> EnsemblePlan:
    """Return the plan that serves all, and ``also`` some members that an earlier one did not."""
    ranks = _ranks(members)
    ends = dict.fromkeys([*ranks.argmin(axis=1).tolist(), *ranks.argmax(axis=1).tolist()])
    has_one_domain = _has_one_domain(members, ends)
    if levels and not (has_one_domain and members.scenario.domain):
        raise InputError("level: there are no maps without one domain for all runs. Leave it out.")
    # The members that are planned may be those whose draws switch the noise off.
    is_noisy = members.scenario.kind.has_noise and not members.scenario.solver.scheme
    planner = Planner(members, {"solver.scheme": "heun"} if is_noisy else {})
    centre, central = planner.first_to_finish(np.argsort((ranks**2).sum(axis=0), kind="stable"))
    scenario, choice = members.scenario, planner.choices[centre]
    in_cells = choice.but(order=2, scheme="rock4")
    is_small = may_stack and _is_small(members, central)
    is_free = not (scenario.solver.method or scenario.solver.scheme)
    if is_small and is_free and not choice.order and can_stack(scenario, in_cells):
        planner = Planner(members, {"solver.method": "fd"})  # modes cannot be stacked
        centre, central = planner.first_to_finish([centre, *ends])
    pilots = [central, *planner.pilots([i for i in ends if i != centre], planner.choices[centre])]
    choice = planner.finest([*_roughest(ranks, pilots), *also])
    if has_one_domain and scenario.domain:
        pairs = zip(scenario.species, central.peaks, strict=True)
        usual = {s.name: occupied_level(u) for s, u in pairs if not s.signed and u.max() > 0}
        levels = levels or usual
    cells, growth = math.prod(choice.cells), math.prod(choice.cells) / central.peaks[0].size
    work, calls = growth * np.mean([pilot.costs[:, 0] for pilot in pilots], axis=0)
    is_stacked = is_small and has_one_domain and can_stack(scenario, choice)
    if is_stacked:
        cost = _STACK_WORK * work
        fitting = _STACK_VALUES[scenario.solver.device] // (cells * len(scenario.species))
        batch = _LEAST_STACK * max(min(fitting, _MOST_STACK) // _LEAST_STACK, 1)
    else:
        cost = work + calls + _SETTING_UP
        batch = max(min(int(_BATCH_COST / cost), _BATCH_CELLS // cells), 1)
    method = Method(choice, dict(levels), is_stacked, batch)
    warnings, seconds = list(dict.fromkeys(planner.warnings)), float(cost / COST_PER_SECOND)
    trend = _trend(ranks, pilots, [pilot.costs.sum() for pilot in pilots])
    return EnsemblePlan(method, seconds, warnings, trend.tolist())


def _ranks(members: Members) -> Array:
    """Return each member's rank in each parameter from -1/2 to 1/2, indexed [parameter, member]."""
    values = np.reshape(list(members.values.values()), (-1, len(members)))
    return (values.argsort(axis=1, kind="stable").argsort(axis=1) + 0.5) / len(members) - 0.5


def _has_one_domain(members: Members, ends: Iterable[int]) -> bool:
    """Refuse members whose times differ, since their series could not be compared."""
    scenarios = []
    for member in [*ends, *range(min(len(members), _MOST_TRIED))]:
        with contextlib.suppress(InputError):
            scenarios.append(members.loaded(member))
    if len({scenario.time for scenario in scenarios}) > 1:
        raise InputError(
            "draw: a drawn parameter sets the start, the end or the frames, and all runs must have "
            "the same. Give [time] fixed values, or use 'rdsim sweep'."
        )
    domains = (scenario.domain for scenario in scenarios)
    return len({(d.size, d.origin, d.cells) for d in domains if d}) < 2


def _is_small(members: Members, central: Finished) -> bool:
    """Say whether a member costs less in a stack than alone."""
    (work, calls), device = central.costs[:, 0], members.scenario.solver.device
    is_slight = device == "gpu" or _STACK_WORK * work < work + calls + _SETTING_UP
    return bool(is_slight and central.peaks.size * _LEAST_STACK <= 8 * _STACK_VALUES[device])


def _trend(ranks: Array, pilots: list[Finished], values: list[float]) -> Array:
    """Return the slopes of a positive measure's logarithm against the ranks, by least squares."""
    terms = [[*ranks[:, pilot.indices[0]], 1.0] for pilot in pilots]
    return np.asarray(np.linalg.lstsq(terms, np.log(np.maximum(values, _SMOOTH)))[0][:-1])


def _roughest(ranks: Array, pilots: list[Finished]) -> list[int]:
    """Return the roughest pilot, the dearest, and the member that should be roughest of all."""
    roughness = [pilot.roughness[0] for pilot in pilots]
    chosen = pilots[np.argmax(roughness)], max(pilots, key=lambda pilot: pilot.costs.sum())
    foreseen = (_trend(ranks, pilots, roughness) @ ranks).argmax()
    return [int(foreseen), *(int(pilot.indices[0]) for pilot in chosen)]


class Planner:
    """Plans single members, with some ``changes`` to their scenarios."""

    def __init__(self, members: Members, changes: Mapping[str, Any] | None = None) -> None:
        self._members, self._changes = members, changes or {}
        self.choices: dict[int, Choice] = {}
        self.warnings: list[str] = []
        self.seconds: dict[int, float] = {}  # as forecast for each

    def plan(self, member: int) -> Choice:
        if member not in self.choices:
            plan = make_plan(self._members.loaded(member, **self._changes))
            self.choices[member], self.seconds[member] = plan.choice, plan.seconds
            self.warnings += plan.warnings
        return self.choices[member]

    def first_to_finish(self, order: Iterable[int]) -> tuple[int, Finished]:
        """Return the most central member that can be run, and its results."""
        order, errors = list(order), list[RdsimError]()
        for member in dict.fromkeys(order[:: math.ceil(len(order) / _MOST_TRIED)] + order[-1:]):
            try:
                (outcome,) = outcomes(self._members[[member]], Method(self.plan(int(member))))
            except RdsimError as error:
                errors.append(error)
                continue
            if isinstance(outcome, Finished):
                return int(member), outcome
            del self.choices[member]
            errors.append((RdsimError if outcome.broke_down else InputError)(outcome.cause))
        raise type(errors[0])(f"{errors[0]} None of the {len(errors)} runs tried first finished.")

    def pilots(self, chosen: list[int], choice: Choice) -> list[Finished]:
        found = outcomes(self._members[chosen], Method(choice))
        return [outcome for outcome in found if not isinstance(outcome, Failed)]

    def finest(self, chosen: Iterable[int]) -> Choice:
        """Return the most cells and the least tolerance that any asks for, by the safest method."""
        for member in chosen:
            with contextlib.suppress(RdsimError):  # its run will give the cause
                self.plan(member)
        choices = list(self.choices.values())
        safest = min(choices, key=lambda c: (c.order or math.inf, -math.prod(c.cells)))
        if any(c.order != safest.order for c in choices) and "solver.order" not in self._changes:
            changes = {**self._changes, "solver.method": "fd", "solver.order": safest.order}
            others = [member for member, c in self.choices.items() if c.order != safest.order]
            again = Planner(self._members, changes)
            again.choices = {m: c for m, c in self.choices.items() if c.order == safest.order}
            return again.finest(others)
        tolerances = [choice.tolerance for choice in choices if choice.tolerance]
        return safest.but(
            cells=tuple(map(max, zip(*(choice.cells for choice in choices), strict=True))),
            tolerance=safest.tolerance and min(tolerances),
        )


def largest_error(members: Members, roughness: Array, choice: Choice) -> dict[str, Any] | None:
    """Return the largest estimated error among the roughest members.

    An error that ``is_local`` builds up over a short time only, as for a start from noise. With
    noise in the equations it is a bias, and its ``note`` says whether it ``is_only_a_guide``.
    """
    roughest = np.argsort(-roughness, kind="stable")[:_CHECKED]
    errors = (_error(members, i, choice) for i in roughest.tolist() if roughness[i] >= 0)
    return max(filter(None, errors), key=lambda e: e["estimate"] / e["allowed"], default=None)


def _error(members: Members, member: int, choice: Choice) -> dict[str, Any] | None:
    with collected_warnings():
        problem = Problem(members.loaded(member))
        trials, choice = Trials(problem), choice.but(cells=problem.cells or choice.cells)
        run = trials.solution(choice, TimeSpan(problem.time.duration))
        if run.is_complete and problem.scenario.kind.has_noise:
            return _bias(Plan(trials, choice, (), ()), member, run.time / run.steps)
        found = estimate(trials, run) if run.is_complete else None
        trials.abandon_unfinished()
    if found is None:
        return None
    allowed = max(problem.accuracy, local_allowance(problem) if found.why_local else 0.0)
    is_local = bool(found.why_local)
    return {"run": member, "estimate": found.total, "allowed": allowed, "is_local": is_local}


def _bias(plan: Plan, member: int, dt: float) -> dict[str, Any] | None:
    entries, _ = bias_entries(plan, dt)
    return entries["error_parts"] and {
        "run": member,
        "estimate": math.hypot(*entries["error_parts"].values()),
        "allowed": bias_allowance(plan),
        "is_local": False,
        "is_only_a_guide": entries["error_estimate"] is None,
        "note": entries["error_note"],
    }


def unserved(
    members: Members, choice: Choice, error: dict[str, Any] | None, broken: list[int]
) -> list[int]:
    """Return the members that show a grid to be too coarse: by their error, or by breaking down."""
    found = [error["run"]] if error and not error["estimate"] <= SLACK * error["allowed"] else []
    for member in broken[:1]:
        with contextlib.suppress(RdsimError):
            own = make_plan(members.loaded(member)).choice
            if own != choice:
                (outcome,) = outcomes(members[[member]], Method(own))
                found += [member] if isinstance(outcome, Finished) else []
    return found
