"""The cell-centred grid and the Laplacian's modes on it."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

_WIDEST_VECTOR = 16  # numbers
_QUICK_PRIMES = (2, 3, 5, 7)


@dataclass(frozen=True)
class Grid:
    """x_i = (i + 1/2) h. Tuples are in the order x, y, z; arrays are indexed [z, y, x]."""

    size: tuple[float, ...]
    cells: tuple[int, ...]
    periodic: tuple[bool, ...]

    @classmethod
    def of_cells(
        cls, cells: tuple[int, ...], spacing: Iterable[float], periodic: tuple[bool, ...]
    ) -> "Grid":
        return cls(tuple(n * h for n, h in zip(cells, spacing, strict=True)), cells, periodic)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.cells[::-1]

    @property
    def count(self) -> int:
        return math.prod(self.cells)

    @property
    def spacing(self) -> tuple[float, ...]:
        return tuple(length / n for length, n in zip(self.size, self.cells, strict=True))

    def coarsened(self, most_cells: int) -> "Grid":
        """Return the same box in about so many cells, or in as many as it has if that is fewer."""
        grid = self
        while grid.count > 1.1 * most_cells:
            factor = (most_cells / grid.count) ** (1 / sum(n > 1 for n in grid.cells))
            cells = tuple(max(1, int(n * factor)) for n in grid.cells)
            grid = Grid(self.size, cells, self.periodic)
        return grid

    def centres(self, axis: int) -> NDArray[np.float64]:
        return (np.arange(self.cells[axis]) + 0.5) * self.spacing[axis]

    def wavenumbers(self, axis: int) -> NDArray[np.float64]:
        """Return |k| of each entry of the type-2 cosine transform or, if periodic, of the FFT."""
        index = np.arange(self.cells[axis])
        if self.periodic[axis]:
            index = np.minimum(index, self.cells[axis] - index)
        return index.astype(float) * fundamental(self.size[axis], self.periodic[axis])

    def along(self, axis: int, values: NDArray[Any]) -> NDArray[Any]:
        """Return values along one axis, shaped to broadcast against a field."""
        return values.reshape((-1,) + (1,) * axis)

    def k2(self) -> NDArray[np.float64]:
        """Return k² of every mode, in the shape of a field."""
        squares = (self.along(axis, self.wavenumbers(axis) ** 2) for axis in range(len(self.cells)))
        return sum(squares, np.zeros(self.shape))


def fundamental(length: float, periodic: bool) -> float:
    """Return the least wavenumber above zero that fits along an axis."""
    return (2 if periodic else 1) * math.pi / length


def quick_size(least: float) -> int:
    """Return the next count of cells that fills whole vectors, and that transforms quickly."""
    step = _WIDEST_VECTOR if least > _WIDEST_VECTOR else _WIDEST_VECTOR // 2
    size = step * max(1, math.ceil(least / step - 1e-9))
    while not _has_small_factors(size):
        size += step
    return size


def _has_small_factors(count: int) -> bool:
    for prime in _QUICK_PRIMES:
        while count % prime == 0:
            count //= prime
    return count == 1
