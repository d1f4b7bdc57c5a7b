"""Write a stepper's states into its history: as many as accuracy needs, and no more.

How far apart the knots may be follows from how well the latest ones predicted a new state.
The miss is D ω(t), where D is the sixth divided difference and ω the product of the distances to
the knots. Between knots that are H apart, the polynomial then errs by at most 17 D H⁶. A scheme's
own estimate cannot stand in for this: an exponential one takes long, exact steps through a decay.
"""

import functools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from rdsim.discretisation.formulas import Formulas
from rdsim.discretisation.spaces import ModeSpace, Space
from rdsim.model.event_times import SAME_TIME
from rdsim.stepping.delays.history import NODES, History, Knot, Piece, Shelf, lagrange
from rdsim_kernels.cells import CellKernel, Reduction, cell, kernel, scalar
from rdsim_kernels.device import Program
from rdsim_kernels.fields import Field
from rdsim_kernels.terms import Term, term, total

if TYPE_CHECKING:
    from rdsim.stepping.stepper import Stepper

_PER_TOLERANCE = 0.2  # the error allowed between knots
_WITH_FIXED_STEPS = 1e-10  # the same: far below that of the steps, whose order must show
_KNOTS_PER_DELAY = 64  # steps that are fewer are all kept
_PER_SHORTEST_DELAY = 4  # the same, within the shortest of several delays
_FIRST_GAP = 0.1  # times the fastest rate
_GROWTH = 2.0  # of one gap over the last
_CAREFUL_GROWTH = 1.5  # the same, where a delay reads beyond the last knot
_BLIND_GROWTH = 1.25  # the same, before the error can be measured
_SLIVER = 0.25  # of the gap before; knots so near each other would amplify errors
_NEGLIGIBLE = 0.01  # of a step: a straight line will do for so short a piece
_NO_DELAY = 1e-14  # of the time between frames
_KNOT_COST = 4  # for each value
_ERROR_CONSTANT = 17.0
_ROUND_OFF = 2.0  # of each knot, times the machine's precision
_LEVEL = {"float64": 1e-11, "float32": 1e-6}  # of a species' size
_SUMS = 5  # for each species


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
        """Return the present state."""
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
        """Return the time by which there must be another knot."""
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
    def _gauge(self) -> "Gauge":
        return Gauge(self._stepper.space, self.species)

    @property
    def _fastest_rate(self) -> float:
        """Other schemes than the exponential one see to fast diffusion themselves."""
        space, rate = self._stepper.space, self._stepper.reaction_radius
        if isinstance(space, ModeSpace):
            rate += space.largest_k2 * float(np.abs(space.equation.diffusion).max())
        return rate


@functools.lru_cache(maxsize=64)
def _kernel(formulas: Formulas, species: tuple[int, ...]) -> CellKernel:
    """Its scalars weigh the shelves' places: to foretell, to pick the last, and for their mean."""
    sums: list[tuple[Reduction, Term]] = [("sum", formulas.within(term(1)))]
    for k, i in enumerate(species):
        u = formulas.state[i]
        gaps = [u - cell("recent", NODES * k + place) for place in range(NODES)]
        for row in range(3):
            mixed = total(scalar(NODES * row + place) * gap for place, gap in enumerate(gaps))
            sums.append(("squares", formulas.within(mixed)))
        sums += [("squares", formulas.within(u)), ("sum", formulas.within(u))]
    return kernel(sums)


class Gauge:
    def __init__(self, space: Space, species: Sequence[int]) -> None:
        self._space, self._kernel = space, _kernel(space.formulas, tuple(species))
        self._recent = space.device.field(space.state.layout, NODES * len(species))
        self._shelves = [
            Shelf(self._recent, range(NODES * k, NODES * (k + 1)), k) for k in range(len(species))
        ]
        self._programs: dict[Field, Program] = {}

    def spacing(self, piece: Piece, time: float, allowed: float) -> float:
        """Return the spacing of the knots for an error of this part of each species' variation and
        change.

        The state is that of ``time``, and the piece has enough knots before it.
        """
        knots, precision = piece.knots[-NODES:], self._space.formulas.precision
        for shelf in self._shelves:
            places = shelf.stock(knots, piece.dropped + len(piece.knots) - NODES)
        unit = time - knots[0].time
        nodes = np.array([(knot.time - time) / unit for knot in knots])
        weights = np.zeros((3, NODES))
        weights[0, places] = lagrange(nodes, np.zeros(1))[0]
        weights[1, places[-1]], weights[2] = 1, 1 / NODES
        program = self._program()
        program.scalars[0] = weights.ravel()
        cells, *sums = program.run()
        round_off = _ROUND_OFF * float(np.finfo(precision).eps * np.abs(weights[0]).sum())
        excess = 0.0
        for first in range(0, len(sums), _SUMS):
            *squares, amount = (found / cells for found in sums[first : first + _SUMS])
            miss, change, drift, size = map(math.sqrt, squares)
            variation = math.sqrt(abs(size * size - amount * amount))
            harmless = allowed * (variation + change + drift / 3) + _LEVEL[precision] * size
            if 0 < harmless < math.inf:
                excess = max(excess, (miss - round_off * size) / harmless)
        if not excess:
            return math.inf
        return unit * float(abs(nodes.prod()) / (_ERROR_CONSTANT * excess)) ** (1 / NODES)

    def _program(self) -> Program:
        space, state = self._space, self._space.state
        if state not in self._programs:
            call = space.call(self._kernel, state=state, recent=self._recent)
            self._programs[state] = space.device.program([[call]], np.zeros(3 * NODES))
        return self._programs[state]
