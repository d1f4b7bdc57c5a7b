"""The speed of a front in one dimension."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

_CLEARANCE = 0.02  # of the domain: nearer to a wall, a front no longer moves freely


def front_speed(
    times: Sequence[float], profiles: Sequence[NDArray[np.float64]], x: NDArray[np.float64]
) -> float | None:
    """Positive if the high side advances; None unless one front, or a patch's two, can be followed.

    The front is where the profile crosses half its greatest value. Its position is fitted by a
    line over the later half of the time for which it is in view.
    """
    peak = max(float(np.nanmax(profile)) for profile in profiles[len(profiles) // 2 :])
    floor = min(float(np.nanmin(profile)) for profile in profiles)
    level, margin = (peak + floor) / 2, _CLEARANCE * (x[-1] - x[0])
    track: list[tuple[float, float, int]] = []
    for time, profile in zip(times, profiles, strict=True):
        excess = profile - level
        i = np.flatnonzero(((excess[:-1] > 0) != (excess[1:] > 0)) & np.isfinite(np.diff(excess)))
        places = x[i] + (x[i + 1] - x[i]) * excess[i] / (excess[i] - excess[i + 1])
        if 1 <= len(i) <= 2 and x[0] + margin < places[0] and places[-1] < x[-1] - margin:
            # The mean of the positions, each signed by the way that its front faces.
            track.append((time, float(np.mean(places * np.sign(excess[i]))), len(i)))
    track = [entry for entry in track if entry[2] == track[-1][2]]
    if len(track) < 4:
        return None
    when, where, _ = np.transpose(track[len(track) // 2 :])
    return float(np.polyfit(when - when[0], where, 1)[0])
