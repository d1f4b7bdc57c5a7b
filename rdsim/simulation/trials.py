"""Runs that are made to be compared, and that can be paused to see what they cost."""

import contextlib
import functools
import math
from collections.abc import Callable, Generator, Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.base.errors import InputError, collected_warnings
from rdsim.simulation.assembly import cpu_device, new_stepper, release, state_bytes
from rdsim.simulation.problem import Choice, Problem
from rdsim.simulation.transfer import rms
from rdsim.stepping.delays.history import History
from rdsim.stepping.state import Breakdown
from rdsim.stepping.stepper import Stepper

_KEPT_BYTES = 2**27  # of frames, for one trial
_COMPARED_FRAMES = 12


@dataclass(frozen=True)
class Frame:
    state: NDArray[Any]  # [species, z, y, x], with NaN outside the habitat
    memory: dict[str, Any]
    history: History | None = None  # of a delay, with the run's last frame only


@dataclass(frozen=True)
class Course:
    """Where a trial starts and stops. Without a state it starts from the scenario's own."""

    end: float
    start: float = 0.0
    state: Callable[[], NDArray[Any]] | None = field(default=None, compare=False)
    origin: Hashable = None  # what tells that state from others
    stride: int = 1  # it stops at every so many frames
    first_dt: float = 0.0  # if the scheme is not to find its own


def snapshot(stepper: Stepper) -> NDArray[Any]:
    """A copy of the state, with NaN outside the habitat."""
    state, inside = stepper.space.read(), stepper.equation.sampler.inside
    return np.array(state) if inside is None else np.where(inside, state, np.nan)


class Trial:
    """On the CPU, and with the steps of a real run: so its ``frames`` can serve as that run's.

    ``compared`` has some evenly spaced states by their frame's index, ``first`` is the
    state at its start, and ``last`` the latest frame.
    """

    def __init__(
        self, problem: Problem, choice: Choice, course: Course, heartbeat: Callable[[], None]
    ) -> None:
        self.choice, self.course, self.grid = choice, course, problem.grid(choice.cells)
        self.time, self.cost, self.steps, self.radius = course.start, 0.0, 0, 0.0
        self.dt = 0.0
        self.is_held_back = False  # by stability, and not by the tolerance
        self.frames: list[Frame] = []
        self.compared: dict[int, NDArray[Any]] = {}
        self.last: Frame | None = None
        self.failure: Breakdown | InputError | None = None
        self.lows = self.highs = np.zeros(len(problem.scenario.species))  # over its frames
        self.is_over = False
        self._problem, self._heartbeat, self._progress = problem, heartbeat, self._run()

    @property
    def is_complete(self) -> bool:
        return self.is_over and self.failure is None

    @property
    def work(self) -> float:
        """The part of the cost that grows with the grid."""
        return max(self.cost - 3000 * self.steps, 0.0) if self.choice.tolerance else self.cost

    def go_on(self, cost: float = math.inf, steps: float = math.inf) -> "Trial":
        """Until it is over, or has reached this cost or number of steps."""
        while not self.is_over and self.cost < cost and self.steps < steps:
            self._steps_wanted = min(steps - self.steps, 1e18)
            if hasattr(self, "_stepper"):
                self._stepper.steps_per_yield = self._steps_wanted
            try:
                next(self._progress)
            except StopIteration:
                self.is_over = True
            except (Breakdown, InputError) as failure:
                self.failure, self.is_over = failure.with_traceback(None), True
            self._heartbeat()
        return self

    def present(self) -> NDArray[Any]:
        """The state, while it is paused."""
        self._stepper.finish()
        return np.array(self._stepper.space.read())

    def abandon(self) -> None:
        self._progress.close()

    def _run(self) -> Generator[None, None, None]:
        problem, course = self._problem, self.course
        with contextlib.ExitStack() as stack:
            device = stack.enter_context(contextlib.closing(cpu_device(problem, self.grid.count)))
            with collected_warnings():  # the real run will give those that concern its grid
                stepper = new_stepper(problem, self.choice, device)
                stack.callback(release, stepper)
                state = course.state() if course.state else stepper.equation.sampler.initial_state()
            stepper.space.load([(slice(None), state)])
            if not course.start:
                stepper.initialise()
            stepper.check_start()
            self._stepper, stepper.memory.next_dt = stepper, course.first_dt
            stepper.steps_per_yield = self._steps_wanted
            yield from self._cross(stepper)

    def _cross(self, stepper: Stepper) -> Generator[None, None, None]:
        time, course = self._problem.time, self.course
        whole = 0 if course.start else time.latest_frame(course.end)
        room = _KEPT_BYTES // state_bytes(self._problem, self.grid)
        keeps = course.state is None and course.stride == 1
        spacing = 2 * math.ceil(whole / _COMPARED_FRAMES / 2) or 1
        self.last = self._record(stepper)
        self.first, self.start_sizes = self.last.state, list(map(rms, self.last.state))
        self.frames, before = [self.last] * keeps, 0
        for index in range(whole % course.stride or course.stride, whole + 1, course.stride):
            yield from self._advance(stepper, time.of_frame(before), time.between(before, index))
            self.time, before = time.of_frame(index), index
            if keeps and index < room:
                history = stepper.memory.history if index == time.frames else None
                self.frames.append(Frame(self.last.state, self.last.memory, history))
            if (whole - index) % spacing == 0 and index < whole and room > _COMPARED_FRAMES:
                self.compared[index] = self.last.state
        if self.time < course.end * (1 - 1e-12):
            yield from self._advance(stepper, self.time, course.end - self.time)

    def _advance(
        self, stepper: Stepper, start: float, duration: float
    ) -> Generator[None, None, None]:
        for self.time in stepper.advance(start, duration):
            self.cost, self.steps, self.dt = stepper.cost, stepper.memory.steps, stepper.memory.dt
            self.radius, self.is_held_back = stepper.reaction_radius, stepper.is_held_back
            yield
        self._record(stepper)

    def _record(self, stepper: Stepper) -> Frame:
        self.last = Frame(snapshot(stepper), stepper.memory.to_dict())
        values = self.last.state.reshape(len(self.last.state), -1)
        self.lows = np.fmin(self.lows, np.fmin.reduce(values, axis=1))
        self.highs = np.fmax(self.highs, np.fmax.reduce(values, axis=1))
        return self.last


class Trials:
    """Those of one problem. None is made twice."""

    def __init__(self, problem: Problem, heartbeat: Callable[[], None] | None = None) -> None:
        self.problem, self.heartbeat = problem, heartbeat
        self._made: dict[tuple[Choice, Course], Trial] = {}

    def of(self, choice: Choice, course: Course) -> Trial:
        if (choice, course) not in self._made:
            self._made[choice, course] = Trial(self.problem, choice, course, self._beat)
        return self._made[choice, course]

    @functools.cached_property
    def without_noise(self) -> "Trials":
        return Trials(self.problem.without_noise, self._beat)

    def _beat(self) -> None:
        if self.heartbeat is not None:
            self.heartbeat()

    def keep_frames_of(self, kept: Trial | None) -> None:
        """Give back the memory of the other trials' frames, and of all that are unfinished."""
        for key, trial in list(self._made.items()):
            trial.frames = trial.frames if trial is kept else []
            if not trial.is_over:
                trial.abandon()
                del self._made[key]
