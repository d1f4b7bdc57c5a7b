"""The past states that a delay reads, in pieces between which the solution is not smooth.

A jump in the derivative of order k comes back one delay later in that of order k + 1. That order is
a piece's ``level``. No polynomial is laid across the start of a piece.

A delay shorter than the step reads beyond the last knot. With P the polynomial through the latest
knots, u(t − τ) is then taken as P(t − τ) + α (u(t) − P(t)). Any α that is constant over the step
keeps the scheme's order. Ours is the weight that the step's end would have as one more knot: that
cancels the leading error, and tends to 1 with τ → 0, where the equation without delay is left.
"""

import bisect
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rdsim.discretisation.recall import Weigher
from rdsim.model.event_times import SAME_TIME
from rdsim_kernels.fields import Field

Array = NDArray[np.float64]
NODES = 6  # of a polynomial
_OWN = np.eye(NODES, dtype=bool)


class Knot(NamedTuple):
    """``state`` has the delayed species only, and is never changed."""

    time: float
    state: Field
    speeds: tuple[float, ...] = ()  # as in ``Memory``


@dataclass
class Piece:
    """The first one starts at minus infinity, and its one knot stands for all that time."""

    start: float
    level: int
    knots: list[Knot]
    dropped: int = 0  # knots that were older than the longest delay
    is_open: bool = False  # whether it reaches to the present

    def interval_at(self, time: float) -> int:
        """Return the index of the last knot that is no later, or else 0."""
        return max(bisect.bisect_right(self.knots, time, key=lambda knot: knot.time) - 1, 0)

    def gaps(self, count: int) -> list[float]:
        """Return the gaps between the latest knots: so many, or as many as there are."""
        times = [knot.time for knot in self.knots[-count - 1 :]]
        return [later - earlier for earlier, later in itertools.pairwise(times)]


@dataclass
class History:
    pieces: list[Piece]
    follows_initial: bool = False  # whether the first piece is ``initial``, as a function of time
    spacing: float = 0.0  # that the knots may have; zero where nothing is known of it yet
    stride: int = 1  # the steps between the last two knots
    steps: int = 0  # ``Memory.steps`` at the last knot

    def copy(self) -> "History":
        """It shares the states."""
        return replace(self, pieces=[replace(p, knots=list(p.knots)) for p in self.pieces])

    def __iter__(self) -> Iterator[Knot]:
        return (knot for piece in self.pieces for knot in piece.knots)

    def __len__(self) -> int:
        return sum(len(piece.knots) for piece in self.pieces)

    @property
    def earliest(self) -> float:
        """The time from which on it is known."""
        first = self.pieces[0]
        return first.knots[0].time if first.dropped else first.start

    def piece_at(self, time: float) -> Piece:
        return self.pieces[max(self._begun_by(time) - 1, 0)]

    def echoes(self, now: float, tau: float) -> tuple[float, float]:
        """Return the level of any piece's start that a delay brings back at this time, and the time
        of the next. Each is infinite if there is none.
        """
        first, end = (self._begun_by(now * (1 + side * SAME_TIME) - tau) for side in (-1, 1))
        level = min((piece.level + 1 for piece in self.pieces[first:end]), default=math.inf)
        return level, self.pieces[end].start + tau if end < len(self.pieces) else math.inf

    def forget_before(self, time: float) -> None:
        """Drop the earlier knots, but for those that a polynomial at that time rests on."""
        while len(self.pieces) > 1 and self.pieces[1].start < time:
            del self.pieces[0]
            self.follows_initial = False
        piece = self.pieces[0]
        spare = min(piece.interval_at(time) - NODES // 2, len(piece.knots) - NODES - 1)
        if spare > 0:
            del piece.knots[:spare]
            piece.dropped += spare

    def extend_back(self) -> None:
        """Let the earliest state that is known stand for all the time before it."""
        first = self.pieces[0]
        first.start, first.level = self.earliest, min(first.level, 1)
        self.pieces.insert(0, Piece(-math.inf, 0, first.knots[:1]))

    def _begun_by(self, time: float) -> int:
        return bisect.bisect_right(self.pieces, time, key=lambda piece: piece.start)


def lagrange(nodes: Array, times: Array) -> Array:
    """Return the nodes' weights, indexed [time, node]."""
    own = _OWN[: len(nodes), : len(nodes)]
    factors = (times[:, None, None] - nodes) / (nodes[:, None] - nodes + own)
    return np.asarray(np.where(own, 1.0, factors).prod(axis=2))


def hats(nodes: Array, times: Array) -> Array:
    """Return the same for straight lines, which are level beyond the nodes."""
    numbers = np.arange(len(nodes))
    return np.asarray(np.maximum(1 - abs(np.interp(times, nodes, numbers)[:, None] - numbers), 0))


class Shelf:
    """Some components of a field, which hold one species of consecutive knots.

    A knot's place follows from its number in its piece. So it is copied only once, and sums over
    the places come in the same order after a resume.
    """

    def __init__(self, field: Field, components: range, of_knot: int) -> None:
        self._field, self._components, self._of_knot = field, components, of_knot
        self._held: list[Field | None] = [None] * len(components)

    def __len__(self) -> int:
        return len(self._components)

    def stock(self, knots: Sequence[Knot], first_number: int = 0) -> list[int]:
        """Say where each is."""
        places = [(first_number + k) % len(self) for k in range(len(knots))]
        for place, knot in zip(places, knots, strict=True):
            if self._held[place] is not knot.state:
                own = self._of_knot if knot.state.components > 1 else 0
                self._field.array[:, :, self._components[place]] = knot.state.array[:, :, own]
                self._held[place] = knot.state
        return places


def read(shelf: Shelf, piece: Piece, tau: float, start: float, end: float, rough: bool) -> Weigher:
    """Stock the shelf for rates at times from ``start`` to ``end``."""
    first, last = piece.interval_at(start - tau), piece.interval_at(end - tau)
    first = max(min((first + last + 3 - len(shelf)) // 2, len(piece.knots) - len(shelf)), 0)
    knots = piece.knots[first : first + len(shelf)]
    places = shelf.stock(knots, piece.dropped + first)
    nodes, basis = np.array([knot.time for knot in knots]), hats if rough else lagrange
    alpha = 0.0
    if piece.is_open and end - tau > piece.knots[-1].time:
        alpha = math.prod(1 - tau / (end - k.time) for k in (knots[-1:] if rough else knots))

    def weigher(times: Array) -> Array:
        found = basis(nodes, times - tau)
        if alpha:
            found -= alpha * basis(nodes, times)
        weights = np.zeros((len(times), len(shelf)))
        weights[:, places] = found
        weights[:, 0] = alpha
        return weights

    return weigher
