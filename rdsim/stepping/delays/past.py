"""What a delay asks of a scheme: where to land, how far to step, and what to read meanwhile."""

import bisect
import functools
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from rdsim.base.errors import InputError
from rdsim.discretisation.earlier import EarlierStates, varies_before_start
from rdsim.discretisation.sampling import Sampler
from rdsim.discretisation.spaces import CellSpace, Space
from rdsim.discretisation.switching import Span, Timetable
from rdsim.discretisation.terms.delays import Lag, states_read
from rdsim.model.event_times import SAME_TIME, next_event_time
from rdsim.stepping.delays.history import History, Knot, Piece, Shelf, read
from rdsim.stepping.delays.recording import Recorder
from rdsim.stepping.state import Refusal
from rdsim_kernels.trees import Tree, number, rewrite

if TYPE_CHECKING:
    from rdsim.stepping.stepper import Stepper

_SMOOTH = 4  # a jump in this derivative is landed on, but harms no polynomial or later step
_INTERVALS_PER_STEP = 3  # of the past, that one polynomial serves
_NEAR_A_SWITCH = 1e-5  # of the time
_ROUND_OFF = 1e-12  # of the delay


class Past:
    """That of a stepper whose equation has delays. ``room`` is the most knots that fit in memory.

    ``Stepper.cross`` keeps each step within ``longest_step`` and calls ``prepare`` before it, or
    asks ``batch``, and it yields after each.
    """

    room = math.inf

    def __init__(self, stepper: "Stepper") -> None:
        self._stepper, self._space, self.recorder = stepper, stepper.space, Recorder(stepper)
        self._lags, species = self.recorder.lags, self.recorder.species
        self._shelves = {
            i: Shelf(self._space.maps["maps"], lag.components, species.index(lag.species))
            for i, lag in self._lags.items()
        }
        self._sources: dict[int, Piece | None] = {}  # None where ``initial`` tells the past
        self.look_back_to(stepper.equation.sampler)

    def look_back_to(self, origin: Sampler, kept_delays: float = 1.0) -> None:
        """``origin`` has the ``initial`` of the run's start, whatever has been changed since."""
        self.origin, self.recorder.kept = origin, kept_delays * self.recorder.longest_delay
        self._prehistories = {
            i: Prehistory(self._space, lag, origin)
            for i, lag in self._lags.items()
            if varies_before_start(origin.scenario, lag.species)
        }

    @property
    def _history(self) -> History:
        assert self._stepper.memory.history is not None
        return self._stepper.memory.history

    def begin(self, time: float, follows_initial: bool) -> None:
        """Take the present state as that of all earlier times, unless ``initial`` tells them."""
        before = Piece(-math.inf, 0, [self.recorder.knot(time)])
        self._stepper.memory.history = History([before], follows_initial)
        self.recorder.open(time, 0 if follows_initial and self._prehistories else 1)

    def take_over(self, space: Space, time: float) -> float:
        """Go on with a history from other parameters' space, and say from when on it is known."""
        history = self._stepper.memory.history
        if history is None:
            return time
        if space.state.layout != self._space.state.layout:
            for piece in history.pieces:
                states = (self._space.holding(space.values_of(k.state)) for k in piece.knots)
                piece.knots = [
                    k._replace(state=s) for k, s in zip(piece.knots, states, strict=True)
                ]
        self.recorder.open(time, 1)
        earliest = history.earliest
        if earliest > time - self.recorder.longest_delay:
            history.extend_back()
        return earliest

    def across(self, span: Span) -> Iterator[float]:
        """``cross``, but landing on each time at which a delay brings back a discontinuity."""
        stepper, time, end = self._stepper, span.start, span.start + span.duration
        if not self._lags:
            stepper.memory.history = None
            yield from stepper.cross(span)
            return
        if stepper.memory.history is None:
            self.begin(time, False)
        level = 1 if self._switches_at(time) else math.inf
        last = end if self._switches_at(end) else math.inf
        last = min(last, next_event_time(stepper.equation.scenario.events, time))
        while time < end:
            level = min(level, self._echoes(time)[0])
            if level < (1 if self.recorder.is_rough else _SMOOTH):
                self.recorder.open(time, int(level))
            echo = self._echoes(time)[1]
            stop = echo if echo < end * (1 - SAME_TIME) else end
            self.recorder.expect(time, stop, max(min(echo, last), stop))
            self._look_back(time, stop)
            duration = span.duration if (time, stop) == (span.start, end) else stop - time
            for reached in stepper.cross(span._replace(start=time, duration=duration)):
                self.recorder.record(reached, reached == time + duration)
                self._check_room(reached)
                yield reached
            time, level = stop, math.inf

    def longest_step(self, time: float) -> float:
        return min(self.recorder.longest_step(), self._reach(time)) if self._lags else math.inf

    def prepare(self, time: float, duration: float) -> None:
        """Prepare for rates at the times from this one on."""
        for i, lag in self._lags.items():
            piece, shelf, rough = self._sources[i], self._shelves[i], self.recorder.is_rough
            if piece is None:
                try:
                    piece = self._prehistories[i].around(time, time + duration, len(shelf))
                except InputError as error:
                    raise Refusal(time, str(error)) from None
            weigher = read(shelf, piece, lag.tau, time, time + duration, rough)
            self._space.weighers[i] = weigher

    def batch(self, time: float, dt: float, most: int, reads_end: bool = False) -> int:
        """Prepare for up to so many equal steps, and say for how many.

        The rates are read at each step's start, and perhaps at its end too.
        """
        if not self._lags:
            return most
        steps = min(self.recorder.due() - time, self._reach(time)) / dt
        steps = 1 if None in self._sources.values() else max(1, int(min(steps, most)))
        steps = 1 << steps.bit_length() - 1  # since each count needs a program
        self.prepare(time, dt * (steps - 1 + reads_end))
        return steps

    def radius(self, time: float) -> float:
        """Return the reactions' fastest rate if they had no delay, which hides from their Jacobian.

        It is for schemes on cells that choose their steps by that rate.
        """
        space = self._space
        assert isinstance(space, CellSpace)
        weighers, present = dict(space.weighers), np.eye(1, states_read(space.equation.scenario))
        space.weighers.update(dict.fromkeys(weighers, lambda _: present))
        radius = space.statistics(time).radius
        space.weighers.update(weighers)
        return radius

    def _look_back(self, time: float, stop: float) -> None:
        """Between two landings, each delay reads one piece."""
        history = self._history
        for i, lag in self._lags.items():
            piece = history.piece_at((time + stop) / 2 - lag.tau)
            is_given = history.follows_initial and piece is history.pieces[0]
            self._sources[i] = None if is_given and i in self._prehistories else piece
        self.prepare(time, 0.0)

    def _reach(self, time: float) -> float:
        """A step must not pass over more of the past than one polynomial can tell."""
        reach = math.inf
        for i, piece in self._sources.items():
            then = time - self._lags[i].tau
            if piece and (index := piece.interval_at(then) + _INTERVALS_PER_STEP) < len(
                piece.knots
            ):
                reach = min(reach, piece.knots[index].time - then)
        return reach

    def _echoes(self, time: float) -> tuple[float, float]:
        found = [self._history.echoes(time, lag.tau) for lag in self._lags.values()]
        for prehistory in self._prehistories.values() if self._history.follows_initial else ():
            jumps = [*prehistory.jumps, math.inf]
            first, end = (bisect.bisect(jumps, time * (1 + side * SAME_TIME)) for side in (-1, 1))
            found.append((1 if first < end else math.inf, jumps[end]))
        levels, times = zip(*found, strict=True)
        return min(levels), min(times)

    def _switches_at(self, time: float) -> bool:
        near, timetable = _NEAR_A_SWITCH * time, self._stepper.equation.timetable
        return bool(near) and len(list(timetable.spans(time - near, 2 * near))) > 1

    def _check_room(self, time: float) -> None:
        if len(self._history) > self.room:
            raise Refusal(
                time,
                f"domain.cells: by t = {self._stepper.clock(time):g}, the history of a delay of "
                f"{self.recorder.longest_delay:g} holds {len(self._history)} states, and no more "
                "fit in memory. Use fewer cells, a shorter delay, or a lower solver.accuracy.",
            )


class Prehistory:
    """One lag's states before the start, where the species' ``initial`` uses t.

    They are worked out afresh for each step, so they take no memory.
    """

    def __init__(self, space: Space, lag: Lag, origin: Sampler) -> None:
        self._space, self._lag, self._origin = space, lag, origin

    @functools.cached_property
    def jumps(self) -> list[float]:
        """The times after the start at which the delay brings back a jump or a pulse."""

        def delayed(node: Tree) -> Tree | None:
            if node[0] == "time":
                return ("sub", node, number(self._lag.tau))
            return number(0.5) if node[0] == "noise" else None

        tree = self._origin.scenario.species[self._lag.species].initial or ()
        timetable = Timetable(
            self._origin, (rewrite(self._origin.scenario.expand(tree), delayed),), ()
        )
        return [span.start for span in timetable.spans(0.0, self._lag.tau)][1:]

    def around(self, start: float, end: float, count: int) -> Piece:
        """Return so many knots for the rates between these times. It may raise ``InputError``."""
        tau, space = self._lag.tau, self._space
        margin = 4 * SAME_TIME * end + _ROUND_OFF * tau  # from a jump, which steps land on
        parts = (1 - np.cos(np.arange(count) * (np.pi / (count - 1)))) / 2  # Chebyshev's points
        times = start + margin + parts * max(end - start - 2 * margin, 0) - tau
        times, failure = np.unique(np.minimum(times, -_ROUND_OFF * tau)), None
        try:
            states = self._states.at(times)
        except InputError as error:
            failure = error
        if space.device.largest(float(failure is not None)):
            name = self._origin.scenario.species_names[self._lag.species]
            raise failure or InputError(f"species.{name}.initial must be finite before t = 0 too.")
        fields = (space.holding(state[np.newaxis]) for state in states)
        return Piece(-np.inf, 0, list(map(Knot, times.tolist(), fields)))

    @functools.cached_property
    def _states(self) -> EarlierStates:
        return EarlierStates(self._origin, self._lag.species)
