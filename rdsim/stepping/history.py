"""The past states that a delay reads, in pieces between which the solution is not smooth.

A jump in the derivative of order k comes back one delay later in that of order k + 1. That order is
a piece's ``level``. No polynomial is laid across the start of a piece.
"""

import bisect
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

from rdsim.model.occasions import SAME_TIME
from rdsim_kernels.fields import Field

NODES = 6  # of a polynomial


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
        """The index of the last knot that is no later, or else 0."""
        return max(bisect.bisect_right(self.knots, time, key=lambda knot: knot.time) - 1, 0)

    def gaps(self, count: int) -> list[float]:
        """Between the latest knots: so many, or as many as there are."""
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
        """Of the pieces' starts as a delay brings them back: the level of any at this time, and
        the time of the next. Each is infinite if there is none.
        """
        first, end = (self._begun_by(now * (1 + side * SAME_TIME) - tau) for side in (-1, 1))
        level = min((piece.level + 1 for piece in self.pieces[first:end]), default=math.inf)
        return level, self.pieces[end].start + tau if end < len(self.pieces) else math.inf

    def forget_before(self, time: float) -> None:
        """But for the knots that a polynomial at that time rests on."""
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
