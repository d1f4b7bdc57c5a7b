"""Stack members that must each give a whole run, with its frames, its trace and its own error.

Members with the same box and method and like scales share the plan of those that strain it most.
The stack is run again with half the steps and on coarser grids, and each member is compared with
itself there. One that then fails a check which a single run must pass is not returned.
"""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from rdsim.base.errors import RdsimError
from rdsim.model.frames import Checkpoint, Frames
from rdsim.model.scenario.model import Scenario
from rdsim.simulation.budget import COST_PER_SECOND
from rdsim.simulation.communicator import Communicator
from rdsim.simulation.comparison import UNLIKE, agree_throughout
from rdsim.simulation.estimation import Errors, Estimate
from rdsim.simulation.planning import Plan, make_plan
from rdsim.simulation.problem import Choice, Problem, simulated_parts
from rdsim.simulation.transfer import rms
from rdsim.simulation.trials import Solution, TimeSpan, Trials, checkpoint_frames, snapshot
from rdsim.stepping.state import Breakdown
from rdsim.studies.ensembles.members import Array, Discretised, Group, Indices, Members
from rdsim.studies.ensembles.planning import Planner
from rdsim.studies.ensembles.running import LEAST_GAIN, TIGHTER
from rdsim.studies.ensembles.stacking import LEAST_STACK, can_stack, stack_stepper
from rdsim.studies.runs import summary
from rdsim.studies.runs.driver import missed_cycle, new_frames
from rdsim.studies.runs.errors import estimate_entries
from rdsim.studies.runs.run import Run

_SMALL = 2**12  # values in a member's state
_LIKE_SCALES = 4  # the ratio of the cells that the members of a stack may ask for
_SLIGHT = 0.02  # seconds of stepping: a dearer run gains too little from a stack
_MOST_COST = 0.1 * COST_PER_SECOND  # for each member, at which a stack is given up
_STEP_COST = 5e-5 * COST_PER_SECOND  # of reading a stack's state in Python
_MOST_KEPT = 2**24  # values in the frames of a stack
_MOST_UNSAMPLED = 2**21  # values in the states that wait to be turned into rows of the traces
_CLEARLY = 10  # times the error of the steps: a change that cannot be their doing
_PLANS = 3  # for one group: each is for the members that those before did not serve


class _TooDear(Exception):
    """The common steps cost more than single runs would."""


def extent(scenario: Scenario) -> Any:
    """Return what members must have in common to share a grid and its frames."""
    domain, time = simulated_parts(scenario)
    return domain.size, domain.origin, domain.cells, time


def may_stack(plan: Plan) -> bool:
    """Noise is left out, since a stack would change a seed's numbers or hide a local error."""
    problem, choice = plan.problem, plan.choice
    solver, kind = problem.scenario.solver, problem.scenario.kind
    if not (choice.order or solver.method or solver.scheme or problem.cells):
        choice = choice.but(order=2, scheme="rock4")  # modes cannot be stacked, but cells can
    return (
        can_stack(problem.scenario, choice)
        and bool(choice.tolerance)
        and _values(problem, choice) <= _SMALL
        and not (kind.has_noise or kind.starts_from_noise or problem.time.stop_when_stationary)
        and solver.device == "cpu"
        and "float32" not in (solver.precision, solver.storage)
    )


def _values(problem: Problem, choice: Choice) -> int:
    return math.prod(choice.cells) * len(problem.scenario.species)


def whole_runs(members: Members) -> Iterator[tuple[int, Run]]:
    """Yield the index and the run of each member that a stack serves. The rest is left undone."""
    plans: dict[int, Plan] = {}
    for member in range(len(members)):
        with contextlib.suppress(RdsimError):  # its own run will give the cause, or the warning
            plan = make_plan(members.loaded(member), measured=False)
            plans |= {member: plan} if may_stack(plan) and not plan.warnings else {}
    for group in _alike(plans):
        before: Choice | None = None
        worst = group[-1]
        for _ in range(_PLANS):
            choice, covered = _shared(members, plans, group, worst)
            if choice is None or choice == before:
                break
            misses = {member: math.inf for member in group if member not in covered}
            for stack in _stacks(members, {member: plans[member] for member in covered}, choice):
                for place, member in enumerate(stack.plans):
                    run, error = stack.judged(place)
                    if run:
                        yield int(members.indices[member]), run
                    elif error:
                        misses[member] = error
            group = [member for member in group if member in misses]
            if len(group) < LEAST_STACK:
                break
            before, worst = choice, max(misses, key=misses.__getitem__)


def _alike(plans: dict[int, Plan]) -> list[list[int]]:
    """Return groups that could share a plan, each in the order of the cells asked for."""
    groups: dict[Any, list[list[int]]] = {}
    for member in sorted(plans, key=lambda member: plans[member].grid.count):
        plan = plans[member]
        key = extent(plan.problem.given), plan.problem.cells, plan.choice.but(cells=())
        own = groups.setdefault(key, [])
        if not own or plan.grid.count > _LIKE_SCALES * plans[own[-1][0]].grid.count:
            own.append([])
        own[-1].append(member)
    return [group for own in groups.values() for group in own if len(group) >= LEAST_STACK]


def _shared(
    members: Members, plans: dict[int, Plan], group: list[int], worst: int
) -> tuple[Choice | None, list[int]]:
    """Return a choice, if a stack can take it and gains, and the members whose scales it covers.

    It is the finest that the extreme members ask for, except those that would waste the work of a
    central one.
    """
    central = group[len(group) // 2]
    planner = Planner(members, {} if plans[central].choice.order else {"solver.method": "fd"})
    for member in (central, worst, group[-1], min(group), max(group)):
        with contextlib.suppress(RdsimError):
            planner.plan(member)
        if planner.seconds.get(central, math.inf) > _SLIGHT:
            return None, []
    most = _LIKE_SCALES * math.prod(planner.choices[central].cells)
    planner.choices = {m: c for m, c in planner.choices.items() if math.prod(c.cells) <= most}
    choice, finest = planner.finest([]), max(plans[m].grid.count for m in planner.choices)
    covered = [member for member in group if plans[member].grid.count <= finest]
    is_fit = may_stack(dataclasses.replace(plans[central], choice=choice))
    return choice if is_fit else None, covered


def _stacks(members: Members, plans: dict[int, Plan], choice: Choice) -> Iterator["_Stack"]:
    """Yield finished stacks. One that breaks down is halved, which sheds the members to blame."""
    forms: dict[Any, dict[int, Discretised]] = {}
    for member, plan in plans.items():
        with contextlib.suppress(RdsimError):
            one = Discretised(plan.problem, choice)
            if not one.equation.warnings:
                forms.setdefault(one.form, {})[member] = one
    for form in forms.values():
        problem, waiting = next(iter(form.values())).problem, [list(form)]
        while waiting:
            part = waiting.pop()
            if len(part) < LEAST_STACK:
                continue
            stack = None
            if len(part) * _values(problem, choice) * problem.time.frames <= _MOST_KEPT:
                try:
                    own = {member: plans[member] for member in part}
                    stack = _Stack(members[part], own, [form[member] for member in part])
                except _TooDear:
                    continue
                except (Breakdown, RdsimError):
                    pass
            if stack:
                yield stack
            else:
                waiting += [part[: len(part) // 2], part[len(part) // 2 :]]


class _Stack:
    """Members that have been run side by side, and the further runs that check them."""

    def __init__(self, members: Members, plans: dict[int, Plan], each: list[Discretised]) -> None:
        self._members, self._each, self._choice = members, each, each[0].choice
        self.plans = {i: dataclasses.replace(p, choice=self._choice) for i, p in plans.items()}
        self._group, self._time = Group.of(members, each), each[0].problem.time
        self._frames = [
            new_frames(plan.scenario, plan.grid, None, Communicator())
            for plan in self.plans.values()
        ]
        self._steps = self._record()
        tighter = self._choice.but(tolerance=(self._choice.tolerance or 0) / TIGHTER)
        self._halved = self._solved(self._group, tighter, 2 * self._steps)
        self._checks: dict[Choice, list[Solution]] = {}

    def _states(
        self, group: Group, choice: Choice, least_steps: Any = None, every_step: bool = False
    ) -> Iterator[tuple[float, int | None, Array]]:
        """Yield the time, the frame if one is due, and the state [species, z, y, x, member]."""
        time, taken = self._time, 0
        with stack_stepper(group, choice) as stepper:
            yield 0.0, 0, snapshot(stepper)
            control, forced = stepper.control, stepper.control.longest_forced
            stepper.steps_per_yield = 1 if every_step else 100
            for frame in range(1, time.frames + 1):
                gap, end = time.between(frame - 1, frame), time.of_frame(frame)
                if least_steps is not None:
                    control.longest_forced = min(forced, gap / least_steps[frame - 1])
                for reached in stepper.advance(time.of_frame(frame - 1), gap):
                    reading = every_step * _STEP_COST * stepper.memory.steps
                    if control.cost + reading > _MOST_COST * len(group.members):
                        raise _TooDear
                    if every_step and stepper.memory.steps > taken and control.remaining:
                        taken = stepper.memory.steps
                        yield reached, None, snapshot(stepper)
                taken = stepper.memory.steps
                yield end, frame, snapshot(stepper)

    def _record(self) -> Indices:
        """Make the run itself, with a row of the trace at each step. Return each frame's steps."""
        times, waiting, ends, latest = [], [], [], list[Array]()
        peaks: Any = 0.0
        for time, frame, state in self._states(self._group, self._choice, every_step=True):
            times.append(time)
            waiting.append(state)
            latest = [*latest[-1:], state]
            if frame is not None:
                ends.append(len(times) - 1)
                peaks = np.maximum(peaks, _rms(state))
                for place, frames in enumerate(self._frames):
                    frames.write(state[..., place], 0)
                    frames.times.append(self._time.clock_of_frame(frame))
            if frame == self._time.frames or len(waiting) * state.size > _MOST_UNSAMPLED:
                states = np.moveaxis(np.nan_to_num(waiting), (-1, 0), (0, 2))
                for one, frames, own in zip(self._each, self._frames, states, strict=True):
                    samples = one.observer.samples(own, np.array(times[-len(waiting) :]))
                    frames.trace.append(one.observer.rows(samples))
                waiting = []
        dt = times[-1] - times[-2]
        speeds = _rms(latest[1] - latest[0]) / dt
        for place, frames in enumerate(self._frames):
            frames.trace.times[ends] = frames.times  # against round-off
            rows, own = frames.trace.rows[ends], {"speeds": speeds, "peaks": peaks}
            frames.checkpoint = Checkpoint(
                {"steps": ends[-1], "dt": dt} | {k: x[:, place].tolist() for k, x in own.items()},
                frames.trace.of("min", rows).min(axis=0).tolist(),
                frames.trace.of("max", rows).max(axis=0).tolist(),
            )
        return np.diff(ends)

    def _solved(self, group: Group, choice: Choice, least_steps: Any = None) -> list[Solution]:
        """Return what a trial would keep of each member."""
        time, kept = self._time, {}
        wanted = {0, 1, *checkpoint_frames(time, time.duration), time.frames}
        for reached, frame, state in self._states(group, choice, least_steps):
            if frame in wanted:
                kept[reached] = state
        states, found = np.array(list(kept.values())), self._unsolved(choice)
        peaks = np.max(list(map(_rms, states)), axis=0)
        axes = (0, *range(2, states.ndim - 1))
        lows, highs = np.nanmin(states, axes, initial=0), np.nanmax(states, axes, initial=0)
        for place, run in enumerate(found):
            run.checkpoints = {t: functools.partial(list, x[..., place]) for t, x in kept.items()}
            run.last, run.time, run.failure = list(states[-1, ..., place]), time.duration, None
            run.peaks, run.lows, run.highs = peaks[:, place], lows[:, place], highs[:, place]
        return found

    def _unsolved(self, choice: Choice) -> list[Solution]:
        found = [Solution(one.problem, choice, TimeSpan(self._time.duration)) for one in self._each]
        for run in found:
            run.is_over, run.failure = True, Breakdown(0.0, 0)
        return found

    def check(self, choice: Choice) -> list[Solution]:
        """Return the members on another grid. If the stack fails there, it fails for all."""
        if choice not in self._checks:
            self._checks[choice] = self._unsolved(choice)
            with contextlib.suppress(Breakdown, RdsimError, _TooDear):
                each = [Discretised(one.problem, choice) for one in self._each]
                if all(one.form == each[0].form for one in each):
                    self._checks[choice] = self._solved(Group.of(self._members, each), choice)
        return self._checks[choice]

    def judged(self, place: int) -> tuple[Run | None, float]:
        """Return a member's run if it will do, or else its error if a finer plan may mend that."""
        plan, frames = list(self.plans.values())[place], self._frames[place]
        problem, scenario = plan.problem, plan.scenario
        needs_frames = "frames" not in scenario.table["time"] and missed_cycle(
            frames, scenario, self._time
        )
        if needs_frames or summary.density_warnings(frames, scenario):
            return None, 0.0
        run = Solution.of_run(problem, self._choice, frames)
        errors = Errors(_Checks(problem, self, place), run)
        # Error control sees only the whole stack, so the tolerance says little of one member.
        errors.time = errors.distance(run, self._halved[place]) * LEAST_GAIN / (LEAST_GAIN - 1)
        if not errors.time < UNLIKE:  # as in chaos
            return None, 0.0
        found = Estimate(errors.checked_space(), errors.time)
        is_alike = errors.space == 0 or (
            errors.gap < UNLIKE and agree_throughout(run, errors.coarse)
        )
        if not (is_alike and max(errors.total, found.total) <= problem.accuracy):
            return None, max(found.total, problem.accuracy)
        problem.theory.scenario = scenario
        note = f"It was solved side by side with {len(self._each) - 1} other runs."
        entries = summary.outline(frames, scenario, "completed", [*plan.notes, note])
        entries = summary.with_errors(entries, *estimate_entries(plan, found))
        whole = Run(frames, problem.theory, entries, None)
        is_clear = whole.summary["pattern"]["stationary"] or _moves(frames, self._halved[place])
        return whole if is_clear else None, 0.0


def _moves(frames: Frames, halved: Solution) -> bool:
    """Say whether the last change is the solution's own.

    Common steps make a state at rest waver.
    """
    return all(
        rms(last - frames.read(-2, i)) >= _CLEARLY * rms(last - other)
        for i, other in enumerate(halved.last)
        for last in [frames.read(-1, i)]
    )


class _Checks(Trials):
    """One member's trials over the whole time, each of which is made for all at once."""

    def __init__(self, problem: Problem, stack: _Stack, place: int) -> None:
        super().__init__(problem)
        self._stack, self._place = stack, place

    def solution(self, choice: Choice, span: TimeSpan, most_steps: float = math.inf) -> Solution:
        return self._stack.check(choice)[self._place]


def _rms(state: Array) -> Array:
    """Return each species' size in each member, within the habitat."""
    return np.asarray(np.sqrt(np.nanmean(np.square(state), tuple(range(1, state.ndim - 1)))))
