"""Run a batch of members, stacked or one by one, and keep only what the statistics need."""

import contextlib
import dataclasses
import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.base.errors import RdsimError, collected_warnings
from rdsim.discretisation.lowering import TIME
from rdsim.measurement.arrival import Arrivals
from rdsim.model.expressions.numeric import compute
from rdsim.model.frames import Checkpoint, MemoryFrames
from rdsim.model.inputs.reading import Inputs
from rdsim.model.scenario.model import Time
from rdsim.simulation.assembly import new_stepper, open_device, release, within_memory
from rdsim.simulation.communicator import Communicator
from rdsim.simulation.estimation import TIME_SHARE
from rdsim.simulation.failures import explanation
from rdsim.simulation.planning import Plan
from rdsim.simulation.problem import Choice, Problem
from rdsim.simulation.response import Response
from rdsim.simulation.trials import Trials
from rdsim.stepping.state import Breakdown, Memory, Refusal
from rdsim.stepping.stepper import Stepper
from rdsim.studies.ensembles.members import START, Array, Discretised, Group, Members, grouped
from rdsim.studies.ensembles.stacking import LEAST_STACK, begin, stack_stepper
from rdsim.studies.runs.findings import RARE, Findings
from rdsim.studies.sweeps.statistics import has_died_out
from rdsim.theory.analysis.theory import Theory
from rdsim_kernels.cells import cells, scalar

_LEAST_STOPS = 64  # at which the state is read, so that arrival times do not depend on the frames
_CHECKPOINTS = 4  # at which a member's roughness and the error of its steps are measured
TIGHTER = 16  # the factor on the tolerance that halves the steps of a fourth-order scheme
LEAST_GAIN = 4  # by which half the steps cut the error, at second order
_FADED = 1e-5  # of a species' greatest size: the least against which an error is measured
_MOST_MAPPED = 2**23  # values in the maps of one species' presence over time


@dataclass(frozen=True)
class Method:
    """How all members are run. ``levels`` has the density from which a species is present."""

    choice: Choice
    levels: Mapping[str, float] = dataclasses.field(default_factory=dict)
    is_stacked: bool = False
    batch: int = 1  # the members that a worker takes at once


@dataclass
class Finished:
    """Members that reached the end. Every array has them along its last axis."""

    indices: NDArray[np.int64]
    series: Array  # [frame, column]
    extinct: NDArray[np.bool_]  # [species]
    roughness: Array  # in space or, if it is well mixed, in time
    step_error: Array  # of a stack's common steps, over the member's size, where it was measured
    peaks: Array  # [species, z, y, x]: each cell's greatest value
    habitat: NDArray[np.bool_]  # [z, y, x]
    presence: NDArray[np.bool_]  # [species with a level, mapped frame, z, y, x]
    arrival: Array  # [species with a level, z, y, x]
    costs: Array  # [of the cells, of the calls]

    def __getitem__(self, part: NDArray[np.bool_]) -> "Finished":
        return Finished(**{name: values[..., part] for name, values in vars(self).items()})


@dataclass(frozen=True)
class Failed:
    index: int
    cause: str
    broke_down: bool  # on the way, so that the grid may be to blame


def mapped_frames(time: Time, count: int) -> range:
    """Return the frames at which presence is mapped on so many cells. They end with the last."""
    stride = math.ceil((time.frames + 1) / max(_MOST_MAPPED // count, 1))
    return range(time.frames % stride, time.frames + 1, stride)


def run_batch(members: Members, method: Method) -> list[Finished | Failed]:
    return list(outcomes(members, method))


def outcomes(members: Members, method: Method) -> Iterator[Finished | Failed]:
    inputs, alone = Inputs(), [members]
    if method.is_stacked and len(members) >= LEAST_STACK:
        with collected_warnings():  # the plan has those that concern the grid
            groups, invalid = grouped(members, method.choice, inputs)
        alone = [invalid]
        for group in groups:
            yield from _together(group, method, alone)
    for part in alone:
        for member in range(len(part)):
            yield _alone(part[[member]], method, inputs)


def _alone(member: Members, method: Method, inputs: Inputs) -> Finished | Failed:
    index = int(member.indices[0])
    try:
        with collected_warnings(), contextlib.ExitStack() as stack:
            one = Discretised(Problem(member.loaded(0), inputs), method.choice)
            problem, choice, group = one.problem, one.choice, Group.of(member, [one])
            start = group.numbers[START][..., 0]
            if problem.scenario.kind.has_transport:
                Response(one.equation.sampler, start).check()
            stack.enter_context(within_memory(problem, choice))
            device, _ = open_device(problem, choice, Communicator(), 1)
            stack.callback(device.close)
            stepper = new_stepper(problem, choice, device)
            stack.callback(release, stepper)
            begin(stepper, start)
            return _observed(group, stepper, method.levels, _states(stepper, group))[0]
    except Refusal as refusal:
        return Failed(index, refusal.cause, False)
    except Breakdown as stop:
        cause = explanation(Plan(Trials(problem), choice, (), ()), stop, "", False)
        return Failed(index, " ".join(cause.split()), True)
    except RdsimError as error:
        return Failed(index, str(error), False)


def _together(group: Group, method: Method, alone: list[Members]) -> Iterator[Finished]:
    """Run a stack, and add to ``alone`` the members that must be run on their own.

    A stack that breaks down is halved until the members that are to blame are found.
    """
    count = len(group.members)
    if count < LEAST_STACK:
        alone.append(group.members)
        return
    try:
        finished, is_accurate = _run_stack(group, method)
    except (Breakdown, RdsimError):
        for half in (slice(count // 2), slice(count // 2, None)):
            yield from _together(group[half], method, alone)
    else:
        alone.append(group.members[~is_accurate])
        yield finished if is_accurate.all() else finished[is_accurate]


def _run_stack(group: Group, method: Method) -> tuple[Finished, NDArray[np.bool_]]:
    """Return the members' results, and whether the shared steps were short enough for each.

    Error control sees only the whole stack, in which a small or unusual member counts for little.
    So those are run again with half the steps, and each is compared with itself. If any differs,
    the same is done for all.
    """
    choice, problem = method.choice, group.template.problem
    with _stack_states(group, choice) as (stepper, states):
        finished, kept, steps = _observed(group, stepper, method.levels, states)
    is_accurate = np.ones(len(group.members), bool)
    if not choice.tolerance or problem.scenario.kind.has_noise:  # the fastest member set the steps
        return finished, is_accurate
    least = _FADED * np.abs(finished.peaks).max(axis=_space(finished.peaks))
    tighter = choice.but(tolerance=choice.tolerance / TIGHTER)

    allowed = TIME_SHARE * problem.accuracy

    def gaps(fine: list[Array], part: Any) -> Array:
        sizes = np.maximum(list(map(_rms, fine)), least[:, part] + np.finfo(float).tiny)
        found = [_rms(a[..., part] - b) for a, b in zip(kept, fine, strict=True)]
        return np.asarray((found / sizes).max(axis=(0, 1)))

    unusual, checked = _unusual(group, finished, kept), _checkpoints(_stops(group))
    with _stack_states(group[unusual], tighter, 2 * steps) as (stepper, states):
        fine = [np.array(stepper.space.read()) for stop, _ in enumerate(states) if stop in checked]
    finished.step_error[unusual] = gaps(fine, unusual)
    if (finished.step_error <= allowed).all():
        return finished, is_accurate
    with _stack_states(group, tighter, 2 * steps) as (stepper, states):
        finished, fine, _ = _observed(group, stepper, method.levels, states)
    finished.step_error = gaps(fine, slice(None)) / (LEAST_GAIN - 1)
    return finished, finished.step_error <= allowed


def _unusual(group: Group, finished: Finished, kept: list[Array]) -> NDArray[np.int64]:
    """Return the members that are extreme in a parameter, in size, in growth or in roughness."""
    sizes = np.log([_rms(state) + np.finfo(float).tiny for state in kept])
    marks = np.vstack([*group.members.values.values(), *sizes, *np.diff(sizes, axis=0)])
    return np.unique([*marks.argmin(axis=1), *marks.argmax(axis=1), finished.roughness.argmax()])


@contextlib.contextmanager
def _stack_states(
    group: Group, choice: Choice, least_steps: NDArray[np.int64] | None = None
) -> Iterator[tuple[Stepper, Iterator[None]]]:
    with stack_stepper(group, choice) as stepper:
        yield stepper, _states(stepper, group, least_steps)


def _stops(group: Group) -> list[tuple[float, float, int | None]]:
    """Return when the state is read, the time since it last was, and the frame that is due."""
    time, stops = group.template.problem.time, list[tuple[float, float, int | None]]()
    for frame in range(1, time.frames + 1):
        gap, start = time.between(frame - 1, frame), time.of_frame(frame - 1)
        parts = 1 if group.template.choice.dt else math.ceil(_LEAST_STOPS * gap / time.duration)
        stops += [(start + part * gap / parts, gap / parts, None) for part in range(1, parts)]
        stops.append((time.of_frame(frame), gap / parts, frame))
    return [(0.0, 0.0, 0), *stops]


def _checkpoints(stops: list[tuple[float, float, int | None]]) -> set[int]:
    return {math.ceil((len(stops) - 1) * (k + 1) / _CHECKPOINTS) for k in range(_CHECKPOINTS)}


def _states(
    stepper: Stepper, group: Group, least_steps: NDArray[np.int64] | None = None
) -> Iterator[None]:
    """Take the stepper from the start to each stop in turn."""
    yield
    forced = stepper.control.longest_forced
    for i, ((before, _, _), (_, gap, _)) in enumerate(itertools.pairwise(_stops(group))):
        if least_steps is not None:
            stepper.control.longest_forced = min(forced, gap / max(least_steps[i], 2))
        for _ in stepper.advance(before, gap):
            pass
        yield


def _space(state: Array) -> tuple[int, ...]:
    return tuple(range(1, state.ndim - 1))


def _rms(state: Array) -> Array:
    return np.asarray(np.sqrt(np.mean(np.square(state), axis=_space(state))))


def _observed(
    group: Group, stepper: Stepper, levels: Mapping[str, float], states: Iterator[None]
) -> tuple[Finished, list[Array], NDArray[np.int64]]:
    """Follow a run to its end. Return what it showed, its states at the checkpoints, and the
    steps that it took to each stop.
    """
    problem, stops, rows = group.template.problem, _stops(group), _Rows(group)
    names, time = problem.scenario.species_names, problem.time
    shape = (len(names), *group.template.equation.grid.shape, len(group.members))
    mapped, checked = mapped_frames(time, math.prod(shape[1:-1])), _checkpoints(stops)
    followed = [(names.index(name), level, Arrivals(level)) for name, level in levels.items()]
    presence = np.empty((len(levels), len(mapped), *shape[1:]), bool)
    series, kept, latest, peaks = [], [], list[Array](), np.full(shape, -np.inf)
    steps, course = [], list[Array]()
    for stop, (_, (elapsed, _, frame)) in enumerate(zip(states, stops, strict=True)):
        state = np.array(stepper.space.read(), float).reshape(shape)
        if rows.outside is not None:
            np.copyto(state, 0.0, where=rows.outside)
        latest = [*latest[-1:], state]
        np.maximum(peaks, state, out=peaks)
        for place, (species, level, arrivals) in enumerate(followed):
            arrivals.add(time.clock(elapsed), state[species])
            if frame is not None and frame in mapped:
                presence[place, mapped.index(frame)] = state[species] >= level
        series += [] if frame is None else [rows.of(state, elapsed)]
        steps.append(stepper.memory.steps)
        course += [state] * problem.is_well_mixed
        kept += [state] if stop in checked else []
    if not np.isfinite(state).all():
        raise Breakdown(time.duration, int(np.argwhere(~np.isfinite(state))[0, 0]))
    highs, control = peaks.max(axis=_space(peaks)), stepper.control
    rough = [np.concatenate(course, axis=1)] if problem.is_well_mixed else kept
    finished = Finished(
        group.members.indices,
        np.array(series),
        _extinct(group, latest, stops[-1][1], highs, stepper.memory),
        np.max([_roughness(state, highs, rows.outside) for state in rough], axis=0),
        np.zeros(shape[-1]),
        peaks,
        np.broadcast_to(rows.inside, shape[1:]),
        presence,
        np.reshape([arrivals.times() for *_, arrivals in followed], (len(levels), *shape[1:])),
        np.outer([control.cost - control.overhead, control.overhead], np.ones(shape[-1])),
    )
    return finished, kept, np.diff(steps)


class _Rows:
    """Works out each member's row of the series, as ``Observer`` does for a single run."""

    def __init__(self, group: Group) -> None:
        self._observer, self._count = group.template.observer, len(group.members)
        marks, *maps = group.all_of("observer's map")
        self.outside = None if marks.all() else marks == 0
        self._volume = group.numbers["volume", 0]
        weights = 1.0 if group.template.equation.weights is None else maps[0]
        weights = np.broadcast_to((marks > 0) * weights, (*marks.shape[:-1], self._count))
        self._weights = weights.reshape(-1, self._count).copy()
        self._area, self.inside = self._weights.sum(axis=0), marks > 0
        scalars = group.all_of("observer's scalar")
        self._given: dict[Any, Any] = {scalar(slot): values for slot, values in enumerate(scalars)}
        self._given |= dict(zip(cells("maps", 1 + len(maps)), [marks, *maps], strict=True))
        scenario = group.template.problem.scenario
        at_rest = {("equilibrium", i): u for i, u in enumerate(group.all_of("equilibrium"))}
        columns = {**group.members.parameters, **at_rest}
        self._parameters = {leaf: column[:, None] for leaf, column in columns.items()}
        self._state = cells("state", len(scenario.species))
        self._has_observables = bool(scenario.observables)

    def of(self, state: Array, elapsed: float) -> Array:
        """Return the columns after the time, indexed [column, member]."""
        flat = state.reshape(len(state), -1, self._count)
        amount = np.einsum("scm,cm->sm", flat, self._weights)
        counted = True if self.outside is None else self.inside.reshape(flat.shape[1], -1)
        low = flat.min(axis=1, initial=np.inf, where=counted)
        high = flat.max(axis=1, initial=-np.inf, where=counted)
        rows = np.stack([amount * self._volume, amount / self._area, low, high], axis=1)
        further = self._observables(state, elapsed) if self._has_observables else []
        return np.concatenate([*rows, *further])

    def _observables(self, state: Array, elapsed: float) -> list[Array]:
        given = self._given | dict(zip(self._state, state, strict=True)) | {scalar(TIME): elapsed}
        sums = np.empty((self._count, len(self._observer.summands)))
        for column, tree in enumerate(self._observer.summands):
            values = np.broadcast_to(compute(tree, given), state.shape[1:])
            sums[:, column] = values.sum(axis=tuple(range(state.ndim - 2)), where=self.inside)
        times = np.full((self._count, 1), elapsed)
        return [column.T for column in self._observer.observables(times, sums, self._parameters)]


def _roughness(state: Array, highs: Array, outside: NDArray[np.bool_] | None) -> Array:
    """Return each member's second differences over its variation, in its roughest species."""
    state = state if outside is None else np.where(outside, np.nan, state)
    axes, squares = _space(state), np.zeros(highs.shape)
    for axis in axes:
        squares += np.nansum(np.diff(state, 2, axis) ** 2, axis=axes)
    spread = np.nansum((state - np.nanmean(state, axes, keepdims=True)) ** 2, axis=axes)
    least = (RARE * highs) ** 2 * math.prod(state.shape[1:-1]) + np.finfo(float).tiny
    return np.asarray(np.sqrt(squares / np.maximum(spread, least)).max(axis=0))


def _extinct(
    group: Group, latest: list[Array], gap: float, highs: Array, memory: Memory
) -> NDArray[np.bool_]:
    """Judge the members in which a population is rare, by the rule that a single run has."""
    problem, last = group.template.problem, latest[-1]
    extinct = last.max(axis=_space(last)) <= RARE * highs
    for member in np.flatnonzero(extinct.any(axis=0)).tolist():
        grid, scenario = group.template.equation.grid, problem.given
        frames = MemoryFrames(scenario.species_names, grid, scenario.solver.precision, 2)
        for time, state in zip((0.0, gap), latest, strict=True):
            frames.write(state[..., member], 0)
            frames.times.append(time)
        sizes = highs[:, member].tolist()
        frames.checkpoint = Checkpoint(memory.to_dict(), [0.0] * len(sizes), sizes)
        findings = Findings(frames, Theory(group.members.unchecked(member, scenario)))
        for species in np.flatnonzero(extinct[:, member]).tolist():
            greatest = last[species, ..., member].max()
            extinct[species, member] = has_died_out(findings, species, greatest)
    return np.asarray(extinct)
