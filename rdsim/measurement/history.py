"""The frames of a run as measurements read them: thinned alike, and each only once."""

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.model.frames import Frames

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]
Cells = NDArray[np.int64]  # [..., axis]

_GOLDEN = (5**0.5 - 1) / 2


class History:
    """Fields are indexed [z, y, x], and ``spacing`` and ``periodic`` are in that order too.

    ``times`` count from the first frame.
    """

    def __init__(self, frames: Frames, most_cells: int) -> None:
        self._frames, self._most_cells = frames, most_cells
        self._fields: dict[tuple[int, int], Array] = {}
        self.times, self.names = frames.elapsed, frames.names
        self.last = len(self.times) - 1
        self.spacing = np.array(frames.grid.spacing[::-1]) * frames.stride(most_cells)
        self.periodic = frames.grid.periodic[::-1]
        self.shape = self.field(-1).shape

    def field(self, index: int, species: int = 0) -> Array:
        key = (index % len(self.times), species)
        if key not in self._fields:
            self._fields[key] = np.ascontiguousarray(self._frames.thinned(*key, self._most_cells))
        return self._fields[key]

    def flat_index(self, cells: Cells) -> Cells:
        """Return indices for ``take``. Beyond the sides, cells wrap round or are mirrored."""
        index = self._folds[0].take(cells[..., 0], mode="wrap")
        for axis in range(1, len(self.shape)):
            index += self._folds[axis].take(cells[..., axis], mode="wrap")
        return index

    def at(self, field: NDArray[Any], cells: Cells) -> NDArray[Any]:
        return field.take(self.flat_index(cells))

    @functools.cached_property
    def _folds(self) -> list[Cells]:
        folds = []
        for axis, (n, wraps) in enumerate(zip(self.shape, self.periodic, strict=True)):
            offsets = np.arange(n) * int(np.prod(self.shape[axis + 1 :]))
            folds.append(offsets if wraps else np.concatenate([offsets, offsets[::-1]]))
        return folds

    def separation(self, a: Array | Cells, b: Array | Cells) -> Array:
        """Return a - b, from cells to lengths, the short way round."""
        gaps = a - b
        if any(self.periodic):
            gaps = gaps - np.rint(gaps / self.shape) * np.multiply(self.shape, self.periodic)
        return np.asarray(gaps * self.spacing)

    def squared_distances(self, a: Array | Cells, b: Array | Cells) -> Array:
        """Return squared distances, indexed [point of a, point of b], the short way round."""
        squares = np.zeros((len(a), len(b)))
        for axis, (n, wraps) in enumerate(zip(self.shape, self.periodic, strict=True)):
            gaps = np.subtract.outer(a[:, axis], b[:, axis], dtype=float)
            if wraps:
                gaps -= n * np.rint(gaps / n)
            gaps *= self.spacing[axis]
            squares += np.square(gaps, out=gaps)
        return squares


@functools.lru_cache(maxsize=8)
def spread_sample(size: int, count: int) -> Cells:
    """Return indices into so many cells. The golden ratio keeps them out of step with the rows."""
    if size <= count:
        return np.arange(size)
    return np.sort((np.arange(count) * _GOLDEN % 1 * size).astype(np.int64))
