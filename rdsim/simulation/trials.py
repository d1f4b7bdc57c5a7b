"""Trial runs, which are made to be compared, and can be paused to see what they cost."""

import contextlib
import functools
import math
from collections.abc import Callable, Generator, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.base.errors import InputError, collected_warnings
from rdsim.model.frames import Frames
from rdsim.model.scenario.model import Time
from rdsim.simulation.assembly import new_stepper, release, state_bytes, trial_device, within_memory
from rdsim.simulation.problem import Choice, Problem
from rdsim.simulation.transfer import carried, rms
from rdsim.stepping.state import Breakdown
from rdsim.stepping.stepper import Stepper

State = Sequence[NDArray[Any]]  # each species' field, with NaN outside the habitat
_CHECKPOINTS = 5  # at most, before the end
_CHECKPOINT_BYTES = 2**26  # of one trial


@dataclass(frozen=True)
class TimeSpan:
    """Where a trial starts and stops. Without a ``state`` it starts from the scenario's own."""

    end: float
    start: float = 0.0
    state: Callable[[Choice], NDArray[Any]] | None = field(default=None, compare=False)
    origin: Hashable = None  # what tells that state from others
    stride: int = 1  # it stops at every so many frames
    first_dt: float = 0.0  # if the scheme is not to find its own
    peaks: Any = field(default=0.0, compare=False)  # each species' greatest size before the start


class Solution:
    """What is kept of a run or a trial: its ``last`` state, and some earlier ones by their times.

    ``peaks`` are each species' greatest r.m.s. size on the way, and ``lows`` and ``highs`` its
    extremes in the frames.
    """

    _read_last: Callable[[], State]
    failure: Breakdown | InputError | None = None
    is_over = False

    def __init__(self, problem: Problem, choice: Choice, span: TimeSpan) -> None:
        self.problem, self.choice, self.span = problem, choice, span
        self.grid, self.time, self.steps, self.dt = problem.grid(choice.cells), span.start, 0, 0.0
        self.checkpoints: Mapping[float, Callable[[], State]] = {}
        self.peaks = self.lows = self.highs = np.zeros(len(problem.scenario.species))
        self.measures: dict[Hashable, float] = {}  # of the last state, once they are worked out

    @classmethod
    def of_run(cls, problem: Problem, choice: Choice, frames: Frames) -> "Solution":
        def state(index: int) -> State:
            return [frames.read(index, i) for i in range(len(frames.names))]

        times, checkpoint = frames.elapsed, frames.checkpoint
        is_whole = math.isclose(times[-1], problem.time.duration, rel_tol=1e-12)
        run = cls(problem, choice, TimeSpan(problem.time.duration if is_whole else times[-1]))
        run._read_last = functools.partial(state, -1)
        run.time, run.is_over = run.span.end, True
        run.steps, run.dt = checkpoint.memory["steps"], checkpoint.memory["dt"]
        run.lows, run.highs = np.minimum(checkpoint.low, 0), np.maximum(checkpoint.high, 0)
        run.peaks = np.array(checkpoint.memory["peaks"] or run.highs)
        wanted = map(problem.time.of_frame, checkpoint_frames(problem.time, run.time))
        nearest = {time: int(np.abs(np.subtract(times, time)).argmin()) for time in wanted}
        run.checkpoints = {time: functools.partial(state, i) for time, i in nearest.items()}
        return run

    @functools.cached_property
    def last(self) -> State:
        return self._read_last()

    @property
    def is_complete(self) -> bool:
        return self.is_over and self.failure is None

    def continuation(self, duration: float, time: float | None = None) -> TimeSpan:
        """Return the span that goes on from the last state, or a checkpoint's, on any grid."""
        state = self.last if time is None else self.checkpoints[time]()
        start = self.time if time is None else time
        on_grid = functools.partial(carried, self.problem, state, self.choice)
        return TimeSpan(
            start + duration, start, on_grid, (self.choice, self.span), 1, self.dt / 2, self.peaks
        )


class Trial(Solution):
    """A run that stores no frames. ``work`` is the part of its cost that grows with the
    grid, and ``first`` the state at its start.
    """

    first: State
    cost = work = reaction_radius = 0.0
    stiffness = 0.0  # the last step times the spectral radius
    is_held_back = False  # by stability, and not by the tolerance

    def __init__(
        self, problem: Problem, choice: Choice, span: TimeSpan, heartbeat: Callable[[], None]
    ) -> None:
        super().__init__(problem, choice, span)
        self._heartbeat, self._progress, self._most_steps = heartbeat, self._run(), math.inf

    @property
    def forecast(self) -> float:
        """The cost of the whole trial, from that of its beginning."""
        covered = self.time - self.span.start
        return self.cost * (self.span.end - self.span.start) / covered if covered else math.inf

    def go_on(self, cost: float = math.inf, steps: float = math.inf) -> "Trial":
        """Step until the trial is over, or has reached this cost or number of steps."""
        self._most_steps = steps
        while not self.is_over and self.cost < cost and self.steps < steps:
            try:
                next(self._progress)
            except StopIteration:
                self.is_over = True
            except (Breakdown, InputError) as failure:
                self.failure, self.is_over = failure.with_traceback(None), True
                self.time = getattr(failure, "time", self.time)
            self._heartbeat()
        return self

    def present(self) -> NDArray[Any]:
        """Return the state, while the trial is paused."""
        self._stepper.finish()
        return np.array(self._stepper.space.read())

    def abandon(self) -> None:
        self._progress.close()

    def _run(self) -> Generator[None, None, None]:
        problem, span, choice = self.problem, self.span, self.choice
        with contextlib.ExitStack() as stack:
            stack.enter_context(within_memory(problem, choice))
            device = stack.enter_context(contextlib.closing(trial_device(problem, choice)))
            with collected_warnings():  # the real run will give those that concern its grid
                self._stepper = stepper = new_stepper(problem, choice, device)
                stack.callback(release, stepper)
                state = span.state(choice) if span.state else problem.initial_state(choice)
            stepper.space.load([(slice(None), state)])
            del state
            if not span.start:
                stepper.initialise()
            stepper.check_start()
            stepper.memory.next_dt = span.first_dt
            self.first = self.last = snapshot(stepper)
            self.peaks = self._first_sizes = np.maximum(list(map(rms, self.first)), span.peaks)
            yield from self._cross(stepper)

    def _cross(self, stepper: Stepper) -> Generator[None, None, None]:
        time, span = self.problem.time, self.span
        whole, before = 0 if span.start else time.latest_frame(span.end), 0
        room = _CHECKPOINT_BYTES // state_bytes(self.problem, self.grid) * (span.stride == 1)
        kept = checkpoint_frames(time, span.end)[:room] if whole else []
        checkpoints = self.checkpoints = dict[float, Callable[[], State]]()
        for index in range(whole % span.stride or span.stride, whole + 1, span.stride):
            yield from self._advance(stepper, time.of_frame(before), time.between(before, index))
            self.time, before = time.of_frame(index), index
            if index in kept or index == 1:
                self._record(stepper)
            if index in kept:
                checkpoints[self.time] = functools.partial(list, self.last)
        if self.time < span.end * (1 - 1e-12):
            yield from self._advance(stepper, self.time, span.end - self.time)
        self._record(stepper)

    def _advance(
        self, stepper: Stepper, start: float, duration: float
    ) -> Generator[None, None, None]:
        memory, control = stepper.memory, stepper.control
        stepper.steps_per_yield = self._most_steps - self.steps
        for self.time in stepper.advance(start, duration):
            self.cost, self.work = control.cost, control.cost - control.overhead
            self.steps, self.dt, self.stiffness = (
                memory.steps,
                memory.dt,
                memory.dt * control.radius,
            )
            self.reaction_radius, self.is_held_back = stepper.reaction_radius, stepper.is_held_back
            yield
            stepper.steps_per_yield = self._most_steps - self.steps

    def _record(self, stepper: Stepper) -> None:
        self.last = state = snapshot(stepper)
        values = np.reshape(state, (len(state), -1))
        self.lows = np.fmin(self.lows, np.fmin.reduce(values, axis=1))
        self.highs = np.fmax(self.highs, np.fmax.reduce(values, axis=1))
        self.peaks = np.maximum(self._first_sizes, stepper.memory.peaks or 0.0)


class Trials:
    """The trials of one problem, none of which is made twice, and the runs that stand in for one.

    ``heartbeat`` is called every so often while they step.
    """

    def __init__(self, problem: Problem, heartbeat: Callable[[], None] | None = None) -> None:
        self.problem, self.heartbeat = problem, heartbeat
        self._made: dict[tuple[Choice, TimeSpan], Trial] = {}
        self._runs: dict[tuple[Choice, TimeSpan], Solution] = {}
        self._in_other_precision: Trials | None = None
        self.is_sensitive = False  # whether one has shown that the dynamics amplify every error
        self.measures: dict[Hashable, float] = {}  # such as the distances between pairs of them

    def of(self, choice: Choice, span: TimeSpan) -> Trial:
        """Return a trial as far as it has gone."""
        if (choice, span) not in self._made:
            self._made[choice, span] = Trial(self.problem, choice, span, self._beat)
        return self._made[choice, span]

    def solution(self, choice: Choice, span: TimeSpan, most_steps: float = math.inf) -> Solution:
        """Return a run that has been added, or else a trial that has gone to the end."""
        return self._runs.get((choice, span)) or self.of(choice, span).go_on(steps=most_steps)

    def add(self, run: Solution) -> None:
        self._runs[run.choice, run.span] = run

    def latest_run(self, choice: Choice) -> Solution | None:
        """Return the run of this choice that has been added, however early it ended."""
        return next((run for run in self._runs.values() if run.choice == choice), None)

    def forget_runs(self) -> None:
        """Keep only the last state of each, since their frames are about to be replaced."""
        for run in self._runs.values():
            if run.is_complete:
                run.checkpoints, run.last = {}, [np.array(field) for field in run.last]

    @functools.cached_property
    def without_noise(self) -> "Trials":
        return Trials(self.problem.without_noise, self._beat)

    def in_precision(self, precision: str) -> "Trials":
        if precision == self.problem.scenario.solver.precision:
            return self
        if self._in_other_precision is None:
            self._in_other_precision = Trials(self.problem.in_precision(precision), self._beat)
        return self._in_other_precision

    def abandon_unfinished(self) -> None:
        """Give back their threads and memory."""
        if self._in_other_precision:
            self._in_other_precision.abandon_unfinished()
        for key, trial in list(self._made.items()):
            if not trial.is_over:
                trial.abandon()
                del self._made[key]

    def _beat(self) -> None:
        if self.heartbeat is not None:
            self.heartbeat()


def snapshot(stepper: Stepper) -> Any:
    """Return a copy of the state, with NaN outside the habitat."""
    state, inside = stepper.space.read(), stepper.equation.sampler.inside
    return np.array(state) if inside is None else np.where(inside, state, np.nan)


def checkpoint_frames(time: Time, end: float) -> list[int]:
    """Return the indices of some evenly spaced frames before the end, the middle one first."""
    last = time.latest_frame(end)
    found = {round(last * k / (_CHECKPOINTS + 1)) for k in range(1, _CHECKPOINTS + 1)} - {0, last}
    return sorted(found, key=lambda index: (abs(2 * index - last), index))
