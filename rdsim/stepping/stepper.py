"""What every time-stepping scheme declares and offers."""

import abc
import contextlib
import functools
import math
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import ClassVar, NamedTuple

import numpy as np

from rdsim.discretisation.events import Changes, Unfit
from rdsim.discretisation.lowering import TIME
from rdsim.discretisation.spaces import CellSpace, Space
from rdsim.discretisation.statistics import Probe, Statistics
from rdsim.discretisation.switching import Span
from rdsim.model.event_times import event_times
from rdsim.model.scenario.terms import Event
from rdsim.stepping import controller_records as records
from rdsim.stepping.controller import PYTHON_COST, Array, Controller, Task, clock
from rdsim.stepping.delays.past import Past
from rdsim.stepping.state import Memory, Refusal
from rdsim_kernels.cells import Call, CellKernel
from rdsim_kernels.device import Program, Step
from rdsim_kernels.fields import Field

MOST_STEPS = 1e12
USUAL_TOLERANCE = 1e-4
INITIAL_DT_FRACTION = 0.05  # of the time between frames
FORCED_DT_FRACTION = 0.1  # of the same, since forcing that is idle now may grow at any moment
STEPS_PER_PROBE = 10  # twice as many where error control guards the steps in between
STEPS_PER_WATCH = 16
# A delay's cycles are often uniform, and their size is the change in so many steps. Against that
# in one, a scheme of fourth order is a thousand times more accurate than it was asked to be.
_STEPS_PER_SWING = 8.0
_REMNANT = 1e-2  # of its greatest size, below which a population under a root is not followed
# A species that varies and changes by less than this part of its size holds only round-off.
_AT_REST = {"float64": 1e-11, "float32": 1e-5}
_EVENT_COST = 20  # for each value


class Steps(NamedTuple):
    """With neither a tolerance nor a fixed dt, a scheme takes steps that are stable."""

    tolerance: float | None
    dt: float | None
    interval: float  # between frames: the scale of time, where the rates give none


class Observation(NamedTuple):
    """A kernel of reductions, with the scalars and the further fields that it reads."""

    kernel: CellKernel
    fields: dict[str, Field]
    scalars: Array

    def call(self, state: Field) -> Call:
        return Call(self.kernel, {"state": state, **self.fields})


class Stepper(abc.ABC):
    """A scheme for one equation on one device. It tells the ``Controller`` what a step is.

    ``cost`` counts the work so far, in updates of one value by a narrow stencil. Choices rest on
    that count and never on a clock, so that they are the same on every run.
    """

    order: ClassVar[int]  # of accuracy in time
    citation: ClassVar[str]  # to follow "integrated in time by"
    allowance: ClassVar[float] = 0.0  # the error estimate that the usual tolerance allows
    variants: ClassVar[int] = 1  # of its step, which are numbered from zero
    # It is given the stepper and the time reached, every few steps, and may end the run.
    watch: Callable[["Stepper", float], None] | None = None
    steps_per_yield = math.inf  # at most, in ``advance``
    _watch_due = 0

    def __init__(self, space: Space, steps: Steps, probe: Probe, further_probed: int = 0) -> None:
        self.space, self.equation, self.steps, self.probe = space, space.equation, steps, probe
        formulas, self.memory = space.formulas, Memory()
        self.precision, self.values = formulas.precision, self.equation.grid.count * formulas.count
        self._changes = Changes(self.equation, space.device)
        probed = len(probe.kernel.reductions) + further_probed
        self.controller = Controller(space.device, formulas.count, self.variants, probed)
        self.control = c = self.controller.control
        c.fixed_dt, c.is_adaptive = steps.dt or 0.0, bool(self.allowance and not steps.dt)
        # The power makes the error of the whole run proportional to the tolerance.
        relative = (steps.tolerance or USUAL_TOLERANCE) / USUAL_TOLERANCE
        c.allowed, limits = self.allowance * relative ** (3 / self.order), np.finfo(self.precision)
        c.epsilon, c.tiny = float(limits.eps), max(float(limits.tiny / limits.eps), 1e-150)
        c.at_rest, c.has_history = _AT_REST[self.precision], bool(self.equation.lags)
        c.change_weight = _STEPS_PER_SWING if c.has_history and self.order > 3 else 1.0
        c.longest_first, c.paced = INITIAL_DT_FRACTION * steps.interval, len(formulas.pace)
        c.steps_per_probe = STEPS_PER_PROBE * (1 if steps.dt or formulas.pace else 2)
        if formulas.varies_in_time and c.is_adaptive:
            c.longest_forced = FORCED_DT_FRACTION * steps.interval
        for i in self.equation.non_lipschitz:  # what is left once it has died out is only error
            self.controller.species[i].remnant = _REMNANT
        self.observer: Observation | None = None

    @staticmethod
    @abc.abstractmethod
    def copies(species: int) -> int:
        """Return the memory that the scheme needs, in copies of the state."""

    @abc.abstractmethod
    def task(self, kind: int, variant: int, turn: int) -> Task:
        """Build a task other than OBSERVE, for a state that is in the field of this turn."""

    @abc.abstractmethod
    def reading(self, turn: int, calls: Callable[[Field], list[Call]]) -> list[Step]:
        """Return the steps that make some calls on the state in space, between two time steps."""

    def review(self, statistics: Statistics, time: float) -> None:  # noqa: B027
        """Suit the limits of the steps to the state, and set the bounds for the next review."""

    def survey(self) -> None:  # noqa: B027
        """Choose the tiles that the next steps compute, and set the time of the next survey."""

    def check_start(self) -> None:  # noqa: B027
        """Refuse a loaded state, or a fixed step from it, that the scheme cannot take."""

    def finish(self) -> None:  # noqa: B027
        """Make the state ready to be read between two steps. ``advance`` ends with this."""

    @property
    def cost(self) -> float:
        return self.control.cost

    @cost.setter
    def cost(self, cost: float) -> None:
        self.control.cost = cost

    @property
    def present_time(self) -> float:
        """The time at which to read the rates, which is never beyond a switch."""
        return min(max(self.control.time, self.control.earliest), self.control.latest)

    @property
    def statistics(self) -> Statistics:
        """Those of the last probe."""
        return self.probe.statistics(self.controller.probed)

    @property
    def reaction_radius(self) -> float:
        """The fastest rate of the reactions, at the last probe."""
        return self.control.reaction_radius

    @property
    def is_held_back(self) -> bool:
        """Whether stability, not accuracy, set the last step."""
        return bool(self.control.is_held_back)

    def clock(self, elapsed: float) -> float:
        """Return the time as the user counts it, for a message."""
        time = self.equation.scenario.time
        return time.clock(elapsed) if time else elapsed

    def observe(self, kernel: CellKernel, maps: Array, scalars: Array) -> None:
        """Have a kernel of reductions sample the state as the steps go, and after each event.

        It has ``maps`` and ``scalars`` of its own, the first of which is the time. It changes no
        step.
        """
        fields = {"maps": self.space.holding(maps)} if len(maps) else {}
        self.observer = Observation(kernel, fields, np.array(scalars, float))
        self.controller.sample(len(kernel.reductions))

    def sample_state(self, time: float) -> None:
        """Add a sample of the state as it has been loaded, if there is an observer."""
        if observer := self.observer:
            program = self.space.device.program(
                [[observer.call(self.space.state)]], observer.scalars
            )
            program.scalars[:, TIME] = time
            self.controller.sampled.append(np.array([[time, *program.run()]]))

    def take_samples(self) -> Array:
        """Return a row of the time and the reductions for each sample since the last call."""
        return self.controller.take_samples()

    @functools.cached_property
    def past(self) -> Past | None:
        """Where the equation has delays. It says what a scheme must then do."""
        return Past(self) if self.equation.lags else None

    @contextlib.contextmanager
    def jump(self, time: float, species: Collection[int]) -> Iterator[None]:
        """Round the loading of a state in which these species have changed at a stroke."""
        recorder = self.past.recorder if self.past and self.memory.history else None
        if recorder:
            recorder.close(time)
        yield
        if recorder:
            recorder.open(time, 0 if set(species) & set(recorder.species) else 1)
        self.memory.next_dt = 0.0  # the steps so far say nothing of this state

    def initialise(self) -> None:
        """Take the loaded state as the initial one, and let the events of t = 0 happen.

        Without this call, a delay finds the first state at all earlier times.
        """
        if self.past:
            self.past.begin(0.0, follows_initial=True)
        self.sample_state(0.0)
        for time, events in event_times(self.equation.scenario.events, -1.0, 0.0):
            self._happen(events, time)

    def advance(self, start: float, duration: float) -> Iterator[float]:
        """Step to exactly ``start + duration``, yielding the time reached every so often.

        The events at the end happen, and those at the start are taken to have happened.
        """
        end = start + duration
        for time, events in event_times(self.equation.scenario.events, start, end):
            yield from self._flow(start, duration if time == end else time - start)
            self._happen(events, time)
            start, duration = time, end - time
        if duration:
            yield from self._flow(start, duration)

    def _happen(self, events: Sequence[Event], time: float) -> None:
        state = self.space.read()
        try:
            for event in events:
                state = self._changes.after(event, state, time)
        except Unfit as unfit:
            raise Refusal(time, str(unfit)) from None
        with self.jump(time, [i for event in events for i in event.changes]):
            self.space.load([(slice(None), state)])
        self.sample_state(time)
        self.cost += len(events) * (PYTHON_COST + _EVENT_COST * self.values)

    def _flow(self, start: float, duration: float) -> Iterator[float]:
        for span in self.equation.timetable.spans(start, duration):
            for time in self.past.across(span) if self.past else self.cross(span):
                if self.watch and self.memory.steps >= self._watch_due:
                    self._watch_due = self.memory.steps + STEPS_PER_WATCH
                    self.watch(self, time)
                yield time

    def cross(self, span: Span) -> Iterator[float]:
        """Do as ``advance`` does, for a time in which the equations do not switch."""
        c, past = self.control, self.past
        requests = self.controller.cross(span, self.memory, self._task, self._steps_per_pause)
        for request in requests:
            if request == records.REVIEW:
                self.review(self.statistics, self.present_time)
            elif request == records.SURVEY:
                self.survey()
            elif request == records.PAUSE:
                yield c.time
            if not past:
                continue
            if c.layout == records.IN_BATCHES and request == records.RECALL:
                c.variant = c.batch = past.batch(c.time, c.dt, c.batch, self.order > 1)
            elif request == records.RECALL:
                past.prepare(c.time, c.dt)
            elif c.layout != records.IN_BATCHES and c.remaining:
                c.longest_for_history = past.longest_step(c.time)
        self.finish()

    def _steps_per_pause(self) -> float:
        most = 1 if self.past else STEPS_PER_WATCH if self.watch else math.inf
        return min(most, self.steps_per_yield)

    def _task(self, kind: int, variant: int, turn: int) -> Task:
        if kind == records.OBSERVE:
            observer = self.observer
            assert observer is not None
            steps = self.reading(turn, lambda state: [observer.call(state)])
            return at_present(self.space.device.program([s for s in steps if s], observer.scalars))
        return self.task(kind, variant, turn)


class CellStepper(Stepper):
    """A scheme on the cells, whose steps take the state from one of two ``fields`` to the other."""

    space: CellSpace

    def __init__(self, space: CellSpace, steps: Steps, *further_probes: CellKernel) -> None:
        probe = space.formulas.built(Probe)
        super().__init__(space, steps, probe, sum(len(k.reductions) for k in further_probes))
        self.fields, self._probes = (space.state, space.field()), (probe.kernel, *further_probes)
        self.control.diffusion_radius = float(np.abs(space.diffusion_rates).max(initial=1e-300))
        self.controller.on_return = self._follow_turn
        self.control.first_span, self.control.first_weight = 0.1, 1.0

    @abc.abstractmethod
    def step(self, kind: int, variant: int, turn: int) -> Task:
        """Build a task other than those that only read the state."""

    def task(self, kind: int, variant: int, turn: int) -> Task:
        if kind in (records.BEGIN, records.PROBE):
            calls = [self.space.call(kernel, state=self.fields[turn]) for kernel in self._probes]
            return at_present(self.space.program([calls]))
        return self.step(kind, variant, turn)

    def reading(self, turn: int, calls: Callable[[Field], list[Call]]) -> list[Step]:
        return [calls(self.fields[turn])]

    def _follow_turn(self, turn: int) -> None:
        self.space.state = self.fields[turn]


def at_present(program: Program) -> Task:
    """Return the task of a program that reads everything at the present time."""
    return Task(program, [clock([0.0] * len(program.calls))])
