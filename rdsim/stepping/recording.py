"""Write a stepper's states into its history: as many as accuracy needs, and no more."""

import functools
import math
from typing import TYPE_CHECKING

import numpy as np

from rdsim.discretisation.spaces import ModeSpace
from rdsim.model.occasions import SAME_TIME
from rdsim.stepping.history import NODES, History, Knot, Piece
from rdsim.stepping.spacing import Gauge

if TYPE_CHECKING:
    from rdsim.stepping.stepper import Stepper

_PER_TOLERANCE = 0.2  # the error allowed between knots
_WITH_FIXED_STEPS = 1e-10  # the same: far below that of the steps, whose order must show
_KNOTS_PER_DELAY, _PER_SHORTEST_DELAY = 64, 4  # steps that are fewer are all kept
_FIRST_GAP = 0.1  # times the fastest rate
# By which gaps may grow: unmeasured, where a delay reads beyond the last knot, and else.
_BLIND_GROWTH, _CAREFUL_GROWTH, _GROWTH = 1.25, 1.5, 2.0
_SLIVER = 0.25  # of the gap before; knots so near each other would amplify errors
_NEGLIGIBLE = 0.01  # of a step: a straight line will do for so short a piece
_NO_DELAY = 1e-14  # of the time between frames
_KNOT_COST = 4  # for each value


class Recorder:
    def __init__(self, stepper: "Stepper") -> None:
        self._stepper, lags = stepper, stepper.equation.lags
        self.species = sorted({lag.species for lag in lags})
        # Any others keep their first weights, and so read the present state.
        none = _NO_DELAY * stepper.steps.interval
        self.lags = {i: lag for i, lag in enumerate(lags) if lag.tau > none}
        taus = [lag.tau for lag in self.lags.values()] or [0.0]
        self._shortest, self.longest_delay = min(taus), max(taus)
        self._sparsest = min(max(taus) / _KNOTS_PER_DELAY, min(taus) / _PER_SHORTEST_DELAY)
        self.is_rough = stepper.equation.scenario.kind.has_noise
        self._is_adaptive = bool(stepper.steps.tolerance) and not self.is_rough
        self.kept = self.longest_delay  # how far back the history reaches
        self._piece_end = math.inf  # as far as it is known

    @property
    def _history(self) -> History:
        assert self._stepper.memory.history is not None
        return self._stepper.memory.history

    def knot(self, time: float) -> Knot:
        """The present state."""
        space, speeds = self._stepper.space, self._stepper.memory.speeds
        state = space.device.field(space.state.layout, len(self.species))
        for k, i in enumerate(self.species):
            state.array[:, :, k] = space.state.array[:, :, i]
        self._stepper.cost += _KNOT_COST * len(self.species) * space.equation.grid.count
        return Knot(time, state, tuple(speeds))

    def open(self, time: float, level: int) -> None:
        """Begin a piece. One that has begun at this very time gives way to it."""
        history = self._history
        last = history.pieces[-1]
        if last.start >= time * (1 - SAME_TIME):
            level = min(level, history.pieces.pop().level)
        else:
            self.close(time)
        history.pieces.append(Piece(time, level, [self.knot(time)], is_open=True))
        history.stride, history.steps = 1, self._stepper.memory.steps
        history.spacing *= self._is_adaptive and level > 1

    def close(self, time: float) -> None:
        """End the open piece, if there is one, with the present state."""
        piece = self._history.pieces[-1]
        gap = time - piece.knots[-1].time
        if piece.is_open and gap > time * SAME_TIME:
            if gap < _SLIVER * sum(piece.gaps(1)):
                piece.knots.pop()
            piece.knots.append(self.knot(time))
        piece.is_open = False

    def expect(self, time: float, stop: float, piece_end: float) -> None:
        """Steps from ``time`` to ``stop``. The piece goes on to ``piece_end`` at most.

        A change by hand may end it at any stop, so a new one gets its knots before the first.
        """
        is_new = self._history.pieces[-1].start >= time * (1 - SAME_TIME)
        is_long = stop - time > _NEGLIGIBLE * self._stepper.memory.dt
        self._piece_end = stop if self._is_adaptive and is_new and is_long else piece_end

    def longest_step(self) -> float:
        piece, stepper = self._history.pieces[-1], self._stepper
        if self._is_adaptive:
            spacing = self._history.spacing or _FIRST_GAP / max(self._fastest_rate, 1e-300)
            return min(spacing, (self._piece_end - piece.start) / (NODES - 1))
        # A polynomial must not be followed far beyond its knots.
        reach = max(self._shortest, _CAREFUL_GROWTH * max(piece.gaps(2), default=0.0))
        reach = reach if piece.gaps(1) or self._shortest > SAME_TIME * piece.start else math.inf
        return min(reach, (self._piece_end - piece.start) / max(stepper.order - 1, 1))

    def due(self) -> float:
        """The time by which there must be another knot."""
        history = self._history
        piece = history.pieces[-1]
        gap = min(history.spacing, self._sparsest, (self._piece_end - piece.start) / (NODES - 1))
        return piece.knots[-1].time + gap * (1 + 1e-6) * (not self.is_rough)

    def record(self, time: float, has_landed: bool) -> None:
        """After a step. One that ``has_landed`` on a given time may have been ever so short."""
        history, memory = self._history, self._stepper.memory
        piece = history.pieces[-1]
        gap, stride = time - piece.knots[-1].time, memory.steps - history.steps
        # Steps that shorten herald something quick.
        if time + memory.dt <= self.due() and stride <= 2 * history.stride:
            return
        before = sum(piece.gaps(1)) or history.spacing or self._stepper.steps.dt or 0.0
        if not gap > 0 or (has_landed and gap < _SLIVER * before and not self.is_rough):
            return
        self._stepper.finish()
        history.spacing = self._spacing(piece, time, gap)
        history.stride, history.steps = stride, memory.steps
        piece.knots.append(self.knot(time))
        history.forget_before(time * (1 - 2 * SAME_TIME) - self.kept)

    def _spacing(self, piece: Piece, time: float, gap: float) -> float:
        widest, tolerance = max(gap, *piece.gaps(1), 0.0), self._stepper.steps.tolerance or 0.0
        if len(piece.knots) < NODES:
            return _BLIND_GROWTH * widest
        if not self._is_adaptive and (
            self.is_rough or 2 * self._stepper.memory.dt > self._sparsest
        ):
            return gap  # every step is kept anyway
        allowed = _PER_TOLERANCE * tolerance if self._is_adaptive else _WITH_FIXED_STEPS
        growth = _CAREFUL_GROWTH if _GROWTH * widest > self._shortest else _GROWTH
        return min(max(self._gauge.spacing(piece, time, allowed), gap / 2), growth * widest)

    @functools.cached_property
    def _gauge(self) -> Gauge:
        return Gauge(self._stepper.space, self.species)

    @property
    def _fastest_rate(self) -> float:
        """Other schemes than the exponential one see to fast diffusion themselves."""
        space, rate = self._stepper.space, self._stepper.reaction_radius
        if isinstance(space, ModeSpace):
            rate += space.largest_k2 * float(np.abs(space.equation.diffusion).max())
        return rate
