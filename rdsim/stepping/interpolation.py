"""Read a history between its knots, and just beyond the last.

A delay shorter than the step reads beyond the last knot. With P the polynomial through the latest
knots, u(t − τ) is then taken as P(t − τ) + α (u(t) − P(t)). Any α that is constant over the step
keeps the scheme's order. Ours is the weight that the step's end would have as one more knot: that
cancels the leading error, and tends to 1 with τ → 0, where the equation without delay is left.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from rdsim.discretisation.recall import Weigher
from rdsim.stepping.history import NODES, Knot, Piece
from rdsim_kernels.fields import Field

Array = NDArray[np.float64]

_OWN = np.eye(NODES, dtype=bool)


def lagrange(nodes: Array, times: Array) -> Array:
    """The nodes' weights, indexed [time, node]."""
    own = _OWN[: len(nodes), : len(nodes)]
    factors = (times[:, None, None] - nodes) / (nodes[:, None] - nodes + own)
    return np.asarray(np.where(own, 1.0, factors).prod(axis=2))


def hats(nodes: Array, times: Array) -> Array:
    """The same for straight lines, which are level beyond the nodes."""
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
