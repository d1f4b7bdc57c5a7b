"""Whether a field is flat, and whether it has come to rest."""

import numpy as np
from numpy.typing import NDArray

_FLAT = 1e-3  # a field whose range is no more than this part of its size is uniform
_PATTERN_CHANGE = 0.05  # of the standard deviation
_VANISHED = 1e-6
_ROUND_OFF = 1e-11


def is_flat(field: NDArray[np.float64]) -> bool:
    low, high = np.nanmin(field), np.nanmax(field)
    return bool(high - low <= _FLAT * max(-low, high))


def has_vanished(field: NDArray[np.float64], scale: float, signed: bool) -> bool:
    """Whether next to nothing is left of a field that once had the size ``scale``."""
    return bool(np.nanmax(np.abs(field) if signed else field) <= _VANISHED * scale)


def is_stationary(
    field: NDArray[np.float64],
    earlier: NDArray[np.float64],
    stretch: float = 1.0,
    further_change: float = 0.0,
    round_off: float = _ROUND_OFF,
) -> bool:
    """Whether ``stretch`` times the change since ``earlier`` is slight.

    ``further_change`` is another estimate of the same, from the present rate: it catches an
    oscillation that the two fields happen to meet in the same phase.
    """
    change = max(stretch * float(np.sqrt(np.nanmean((field - earlier) ** 2))), further_change)
    spread, size = float(np.nanstd(field)), abs(float(np.nanmean(field)))
    if not is_flat(field):
        return change <= _PATTERN_CHANGE * spread
    is_growing = spread > round_off * size and spread > np.nanstd(earlier)
    return change <= _FLAT * size and not is_growing
