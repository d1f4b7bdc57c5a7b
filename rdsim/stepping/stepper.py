"""What every time-stepping scheme declares and offers."""

import abc
import contextlib
import functools
import math
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import ClassVar, NamedTuple

from rdsim.discretisation.equation import Equation
from rdsim.discretisation.events import Changes, Unfit
from rdsim.discretisation.spaces import Space
from rdsim.discretisation.switching import Span
from rdsim.model.occasions import occasions
from rdsim.model.scenario.terms import Event
from rdsim.stepping.breakdown import Breakdown as Breakdown
from rdsim.stepping.breakdown import Refusal as Refusal
from rdsim.stepping.memory import Memory
from rdsim.stepping.past import Past
from rdsim_kernels.device import Device

MOST_STEPS = 1e12
STEP_OVERHEAD = 6e4  # the cost of a return to Python
_EVENT_COST = 20  # for each value


class Steps(NamedTuple):
    """With neither a tolerance nor a fixed dt, a scheme takes steps that are stable."""

    tolerance: float | None
    dt: float | None
    interval: float  # between frames: the scale of time, where the rates give none


class Stepper(abc.ABC):
    """``cost`` counts the work so far, in updates of one value by a narrow stencil. Choices rest
    on that count and never on a clock, so that they are the same on every run.
    """

    order: ClassVar[int]  # of accuracy in time
    citation: ClassVar[str]  # to follow "integrated in time by"
    is_local: ClassVar[bool] = True  # it needs only neighbouring cells, so runs on GPUs and ranks
    space: Space
    reaction_radius = 0.0  # the fastest rate of the reactions, when last seen
    # It is given the stepper and the time reached, which it returns unless it ends the run.
    watch: Callable[["Stepper", float], float] | None = None
    is_held_back = False  # whether stability, not accuracy, set the last step

    def __init__(self, equation: Equation, steps: Steps, device: Device) -> None:
        self.equation, self.steps, self.precision = equation, steps, equation.formulas.precision
        self.memory, self.cost = Memory(), 0.0
        self.values = equation.grid.count * equation.formulas.count
        self._changes = Changes(equation, device)

    @staticmethod
    @abc.abstractmethod
    def copies(species: int) -> int:
        """The memory that it needs, in copies of the state."""

    def check_start(self) -> None:  # noqa: B027
        """Refuse a loaded state, or a fixed step from it, that the scheme cannot take."""

    def finish(self) -> None:  # noqa: B027
        """Make the state ready to be read between two steps. ``advance`` ends with this."""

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

    def set_out(self) -> None:
        """Take the loaded state as the initial one, and let the events of t = 0 happen.

        Without this call, a delay finds the first state at all earlier times.
        """
        if self.past:
            self.past.begin(0.0, follows_initial=True)
        for time, events in occasions(self.equation.scenario.events, -1.0, 0.0):
            self._happen(events, time)

    def advance(self, start: float, duration: float) -> Iterator[float]:
        """Step to exactly ``start + duration``, yielding the time reached every so often.

        The events at the end happen, and those at the start are taken to have happened.
        """
        end = start + duration
        for time, events in occasions(self.equation.scenario.events, start, end):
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
        self.cost += len(events) * (STEP_OVERHEAD + _EVENT_COST * self.values)

    def _flow(self, start: float, duration: float) -> Iterator[float]:
        for span in self.equation.timetable.spans(start, duration):
            times = self.past.across(span) if self.past else self.cross(span)
            yield from map(functools.partial(self.watch, self), times) if self.watch else times

    @abc.abstractmethod
    def cross(self, span: Span) -> Iterator[float]:
        """The same, for a time in which the equations do not switch."""


def steps_within(duration: float, longest: float) -> int:
    """The fewest equal steps, none longer than ``longest`` but for round-off."""
    return max(1, math.ceil(duration / longest * (1 - 1e-12)))
