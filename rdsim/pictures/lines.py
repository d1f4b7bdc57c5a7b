"""Read a line of cells for a picture, so that a thin layer stays visible."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from rdsim.measurement.change import is_flat
from rdsim.model.frames import Frames

Array = NDArray[np.float64]

_LOOKED_AT = 16  # frames, in which the layer is sought
_NOTICEABLE = 0.01  # of a frame's greatest departure from its median
_THIN = 1 / 20  # of the line: what lies within so little of it is shown enlarged
_FEWEST_SHOWN = 16  # cells
_BROAD_COLUMNS = 128  # so few that one of them, on an edge of the picture, can be seen


class Line:
    """One species along an axis, through the cell with the given indices in x, y and z.

    If all that happens is within one thin layer, only that part of the line is shown.

    Attributes:
        extent: The coordinates of the two ends of what is shown.
        label: That of the axis, which says what is left out.
    """

    def __init__(
        self, frames: Frames, species: int, axis: int = 0, through: Sequence[int] = (0,)
    ) -> None:
        self._frames, self._species, self._axis = frames, species, axis
        self._region = [slice(i, i + 1) for i in through]
        count, (low, high) = frames.grid.cells[axis], frames.extent(axis)
        first, last = 0, count
        self._region[axis] = slice(first, last)
        active = np.flatnonzero(np.any(list(map(self._stands_out, frames.picks(_LOOKED_AT))), 0))
        self._is_sparse = 0 < len(active) < _THIN * count
        if self._is_sparse and np.ptp(active) < _THIN * count:
            margin = max(np.ptp(active) // 4, _FEWEST_SHOWN // 2)
            first, last = max(active[0] - margin, 0), min(active[-1] + 1 + margin, count)
            self._region[axis], self._is_sparse = slice(int(first), int(last)), False
        self.extent = (low + (high - low) * first / count, low + (high - low) * last / count)
        remark = f" (a part of {low:.3g} to {high:.3g}; the rest is level)"
        self.label = frames.axis_label(axis) + remark * bool(last - first < count)

    def read(self, index: int, most: int) -> Array:
        """Return at most so many even values, each the most extreme of its own cells."""
        values = self._cells(index)
        most = min(most, _BROAD_COLUMNS) if self._is_sparse else most
        if len(values) <= most or np.isnan(values).all():
            return values
        starts, level = np.arange(most) * len(values) // most, np.nanmedian(values)
        low, high = (extreme.reduceat(values, starts) for extreme in (np.fmin, np.fmax))
        return np.where(high - level > level - low, high, low)

    def positions(self, count: int) -> Array:
        """Return the coordinates of so many values that were read."""
        return np.linspace(*self.extent, 2 * count + 1)[1::2]

    def _cells(self, index: int) -> Array:
        region = tuple(reversed(self._region))
        return self._frames.read(index, self._species, region).astype(float).ravel()

    def _stands_out(self, index: int) -> NDArray[np.bool_]:
        values = self._cells(index)
        known = values[np.isfinite(values)]
        if not known.size or is_flat(known):
            return np.zeros(len(values), bool)
        departures = np.abs(values - np.median(known))
        return np.asarray(departures > _NOTICEABLE * np.nanmax(departures))
