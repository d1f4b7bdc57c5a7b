"""When a level is first reached in each cell, from the frames before and after."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

_BISECTIONS = 40  # which place a time to 1e-12 of the interval between two frames


def arrival_times(times: Sequence[float], field: Callable[[int], Array], level: float) -> Array:
    """Return the time at which each cell first reaches the level, or NaN if it never does.

    ``field(index)`` is the frame at ``times[index]``. Each is read once.
    """
    arrivals = Arrivals(level)
    for index, time in enumerate(times):
        arrivals.add(time, field(index))
    return arrivals.times()


class Arrivals:
    """Takes the frames one by one, and keeps for each cell the four values round its arrival."""

    def __init__(self, level: float) -> None:
        self._level, self._times = level, list[float]()

    def add(self, time: float, field: Array) -> None:
        """The field must not be changed afterwards."""
        if not self._times:
            self._shape, self._new = field.shape, np.zeros(0, int)
            self._frame = np.full(field.size, -1)  # the first at or above the level
            self._is_waiting = np.ones(field.size, bool)
            self._values = np.full((4, field.size), np.nan)
            self._recent = [np.full(field.size, np.nan)] * 2
        window = [*self._recent, field.ravel()]
        self._values[3, self._new] = window[-1][self._new]
        self._new = np.flatnonzero(self._is_waiting & (window[-1] >= self._level))
        self._values[:3, self._new] = [frame[self._new] for frame in window]
        self._frame[self._new], self._is_waiting[self._new] = len(self._times), False
        self._recent = window[1:]
        self._times.append(time)

    def times(self) -> Array:
        found, is_later = np.where(self._frame == 0, self._times[0], np.nan), self._frame > 0
        padded = np.array([np.nan, *self._times, np.nan])
        around = padded[self._frame[is_later] + np.arange(-1, 3)[:, None]]
        found[is_later] = _crossing(around, self._values[:, is_later], self._level)
        return found.reshape(self._shape)


@np.errstate(all="ignore")
def _crossing(times: Array, values: Array, level: float) -> Array:
    """Return when each cell passes the level, between the middle two of four frames.

    A monotone cubic (Fritsch and Butland, 1984) is laid through the values or, where those are
    straighter, through their logarithms. Ahead of a front they grow exponentially.
    """
    steps = np.diff(times, axis=0)
    plain, logarithms = (np.diff(each, axis=0) / steps for each in (values, np.log(values)))

    def bend(slopes: Array) -> Array:
        return np.nansum(np.abs(np.log((slopes[::2] / slopes[1]).clip(1e-3, 1e3))), axis=0)

    by_logarithm = np.isfinite(logarithms[1]) & (bend(logarithms) < bend(plain))
    slopes = np.where(by_logarithm, logarithms, plain)
    rise = np.where(by_logarithm, np.log(level / values[1]), level - values[1])
    wanted = rise / (slopes[1] * steps[1])

    # The slopes at the two ends, over the mean slope between them.
    ratios, weights = slopes[::2] / slopes[1], (steps[::2] + 2 * steps[1]) / (steps[::2] + steps[1])
    ends = np.where(ratios > 0, 3 / (weights / ratios + 3 - weights), 0.0)
    ends = np.where(np.isnan(ratios), np.nan, ends)
    # Beside the first or the last frame, the cubic is a parabola.
    start, end = np.nan_to_num(np.where(np.isnan(ends), (2 - ends[::-1]).clip(0), ends), nan=1.0)

    low, width = np.zeros(wanted.shape), 1.0
    square, cube = 3 - 2 * start - end, start + end - 2
    for _ in range(_BISECTIONS):
        width /= 2
        s = low + width
        low += width * (s * (start + s * (square + s * cube)) < wanted)
    return np.asarray(times[1] + (low + width) * steps[1])
