"""A part of a grid, made of whole tiles, to which calls can be confined."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim_kernels.fields import Layout

TILE_COLUMNS = 16  # the widest vector
TILE_LINES = 8  # rows, and slabs


class Region:
    """Its tiles may be changed between two runs of a program. At first it has none.

    Tiles are those of the whole grid, and indexed [slab, row, column], so that they do not depend
    on how the grid is divided. ``slabs`` has the index in the whole grid of each slab of the
    layout, and ``count`` is the number of slabs in the whole grid.

    For compiled code, ``lines`` has the address of the runs of each row of each slab. The runs are
    their number, followed by the first and end column of each.
    """

    def __init__(self, layout: Layout, slabs: NDArray[np.int64], count: int) -> None:
        columns, rows, _ = layout.extent
        self._columns = columns
        self._places = (
            slabs // TILE_LINES,
            np.arange(rows) // TILE_LINES,
            np.arange(columns) // TILE_COLUMNS,
        )
        shape = (-(-count // TILE_LINES), *(int(place[-1]) + 1 for place in self._places[1:]))
        self.tiles = np.zeros(shape, bool)
        self._runs = np.zeros((shape[0] * shape[1], shape[2] + 2), np.int64)
        lines = self._places[0][:, None] * shape[1] + self._places[1]
        # A kernel compares each line with the one before it.
        self.lines = np.append(0, self._runs.ctypes.data + self._runs.strides[0] * lines)[1:]

    def set(self, tiles: NDArray[np.bool_]) -> None:
        self.tiles = tiles
        changes = np.diff(tiles.reshape(len(self._runs), -1), prepend=False, append=False)
        lines, columns = np.nonzero(changes)
        places = np.arange(len(lines)) - np.searchsorted(lines, lines)
        self._runs[:, 0] = np.count_nonzero(changes, axis=1) // 2
        self._runs[lines, 1 + places] = np.minimum(columns * TILE_COLUMNS, self._columns)

    @property
    def cells(self) -> NDArray[np.bool_]:
        """Whether each cell of the layout is in it, indexed [slab, row, column]."""
        return self.tiles[np.ix_(*self._places)]

    def greatest(self, values: NDArray[Any], own: slice) -> NDArray[np.float64]:
        """Return each of its tiles' greatest value in some slabs, and zero for all other tiles.

        The values are indexed [slab, row, column].
        """
        found, places, values = np.zeros(self.tiles.shape), self._places[0][own], values[own]
        rows, columns = (np.flatnonzero(np.diff(place, prepend=-1)) for place in self._places[1:])
        for place in np.intersect1d(places, np.flatnonzero(self.tiles.any(axis=(1, 2)))):
            slab = values[slice(*np.searchsorted(places, [place, place + 1]))].max(axis=0)
            found[place] = np.maximum.reduceat(np.maximum.reduceat(slab, columns, 1), rows)
        return np.where(self.tiles, found, 0.0)
