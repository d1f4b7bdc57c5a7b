"""When a level is first reached in each cell, from the frames before and after."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

_BISECTIONS = 40  # which place a time to 1e-12 of the interval between two frames


def arrival_times(times: Sequence[float], field: Callable[[int], Array], level: float) -> Array:
    """Return the time at which each cell first reaches the level, or NaN if it never does.

    ``field(index)`` is the frame at ``times[index]``. Each is read once, and four are held.
    """
    first = field(0)
    arrival, absent = np.where(first >= level, times[0], np.nan), np.full(first.shape, np.nan)
    padded = np.array([np.nan, *times, np.nan])
    window = [absent, absent, first, field(1) if len(times) > 1 else absent]
    for index in range(1, len(times)):
        window = [*window[1:], field(index + 1) if index + 1 < len(times) else absent]
        is_new = np.isnan(arrival) & (window[2] >= level)
        values = np.array([frame[is_new] for frame in window], float)
        arrival[is_new] = _crossing(padded[index - 1 : index + 3], values, level)
    return arrival


@np.errstate(all="ignore")
def _crossing(times: Array, values: Array, level: float) -> Array:
    """Return when each cell passes the level, between the middle two of four frames.

    A monotone cubic (Fritsch and Butland, 1984) is laid through the values or, where those are
    straighter, through their logarithms. Ahead of a front they grow exponentially.
    """
    steps = np.diff(times)[:, None]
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
    for _ in range(_BISECTIONS):
        width /= 2
        s = low + width
        cubic = s * s * (3 - 2 * s) + s * (1 - s) * ((1 - s) * start - s * end)
        low = np.where(cubic < wanted, s, low)
    return np.asarray(times[1] + (low + width) * steps[1])
