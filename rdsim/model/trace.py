"""The trace of a run: a few numbers for each species, at times taken from the steps."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

QUANTITIES = ("total", "mean", "min", "max")
# Totals and extremes miss a wave that travels, and halve the period of one that stands. The trace
# therefore also keeps each species' value at one place, and its first moment. Users see neither.
SIGNALS = ("probe", "moment")

MOST_ROWS = 2**17  # of a whole run, but for those of its last interval between frames


def columns_of(species: Sequence[str], observables: Sequence[str] = ()) -> list[str]:
    """Return the names of the columns that users see."""
    return ["time", *(f"{name}_{each}" for name in species for each in QUANTITIES), *observables]


class Trace:
    """A row has the ``columns``, followed by each species' ``SIGNALS``.

    Times are on the scenario's clock. An event has a row for the state before it, and one with the
    same time for the state after it. Every frame has a row.
    """

    def __init__(self, species: Sequence[str], observables: Sequence[str] = ()) -> None:
        self.species, self.observables = tuple(species), tuple(observables)
        self.columns = columns_of(species, observables)
        self.width = len(self.columns) + len(SIGNALS) * len(species)
        self._buffer, self._length = np.empty((0, self.width)), 0

    def __len__(self) -> int:
        return self._length

    def append(self, rows: Array) -> None:
        end = self._length + len(rows)
        if end > len(self._buffer):
            self._buffer = np.pad(self.rows, ((0, len(rows) + self._length // 2), (0, 0)))
        self._buffer[self._length : end], self._length = rows, end

    @property
    def rows(self) -> Array:
        return self._buffer[: self._length]

    @property
    def times(self) -> Array:
        return self.rows[:, 0]

    def of(self, quantity: str, rows: Array | None = None) -> Array:
        """Return one of the ``QUANTITIES`` or ``SIGNALS`` in these rows or all, indexed [row,
        species].
        """
        rows = self.rows if rows is None else rows
        if quantity in SIGNALS:
            return rows[:, len(self.columns) + SIGNALS.index(quantity) :: len(SIGNALS)]
        first, end = 1 + QUANTITIES.index(quantity), 1 + len(QUANTITIES) * len(self.species)
        return rows[:, first : end : len(QUANTITIES)]

    def rows_at(self, frame_times: Sequence[float]) -> NDArray[np.intp]:
        """Return the index of each frame's row."""
        return np.searchsorted(self.times, frame_times, side="right") - 1

    def table(self, frame_times: Sequence[float] | None = None) -> dict[str, Array]:
        """Return a copy of the columns by name: of every row, or of those of the frames."""
        rows = self.rows.copy() if frame_times is None else self.rows[self.rows_at(frame_times)]
        return dict(zip(self.columns, rows.T, strict=False))


def thinned(rows: Array, most: float) -> Array:
    """Keep at most so many rows, or the few that hold each column's extremes.

    The rows are parted into runs of equal length, as short as the limit allows. Each run keeps the
    rows in which some column is least or greatest, so that no swing is lost.
    """
    kept, length = np.arange(len(rows)), 2
    while len(kept) > most and length < len(rows):
        length *= 2
        runs = np.pad(rows, ((0, -len(rows) % length), (0, 0)), "edge")
        runs = runs.reshape(-1, length, rows.shape[1])
        starts = length * np.arange(len(runs))[:, None]
        extremes = np.append(starts + runs.argmin(axis=1), starts + runs.argmax(axis=1))
        kept = np.union1d(extremes, [len(rows) - 1])
    return rows[kept]
