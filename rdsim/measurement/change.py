"""Whether a field is flat, and whether it has come to rest."""

import numpy as np
from numpy.typing import NDArray

_FLAT = 1e-3  # a field whose range is no more than this part of its size is uniform
_PATTERN_CHANGE = 0.05  # of the standard deviation
_VANISHED = 1e-6  # of the greatest size that it has had
_ROUND_OFF = 1e-11  # of its size: a spread below this is not a disturbance


def extremes(field: NDArray[np.float64]) -> tuple[float, float]:
    """Return the least and the greatest value, passing over missing cells."""
    return float(np.fmin.reduce(field, None)), float(np.fmax.reduce(field, None))


def is_flat(field: NDArray[np.float64]) -> bool:
    low, high = extremes(field)
    return high - low <= _FLAT * max(-low, high)


def has_vanished(field: NDArray[np.float64], scale: float, signed: bool) -> bool:
    """Return whether next to nothing is left of a field that once had the size ``scale``."""
    low, high = extremes(field)
    return (max(-low, high) if signed else high) <= _VANISHED * scale


def is_stationary(
    field: NDArray[np.float64],
    earlier: NDArray[np.float64],
    stretch: float = 1.0,
    further_change: float = 0.0,
    round_off: float = _ROUND_OFF,
) -> bool:
    """Return whether ``stretch`` times the change since ``earlier`` is slight.

    ``further_change`` is another estimate of the same, from the present rate: it catches an
    oscillation that the two fields happen to meet in the same phase.
    """
    known = np.isfinite(field) & np.isfinite(earlier)
    if not known.any():
        return False
    field, earlier = field[known], earlier[known]
    step = field - earlier
    change = max(stretch * float(np.sqrt(step @ step / len(step))), further_change)
    spread, size = float(field.std()), abs(float(field.mean()))
    if not is_flat(field):
        return change <= _PATTERN_CHANGE * spread
    is_growing = spread > round_off * size and spread > earlier.std()
    return change <= _FLAT * size and not is_growing
