"""Whether a field is flat, and whether it has come to rest."""

import numpy as np
from numpy.typing import NDArray

_FLAT = 1e-3  # a field whose range is no more than this part of its size is uniform
_PATTERN_CHANGE = 0.05  # of the standard deviation
_VANISHED = 1e-6  # of the greatest size that it has had
_FURTHER = 0.02  # of the change so far: a front that would make less in as long again has stopped
_LEAST_GROUND = 0.02  # the share of the habitat that it must have crossed, and have left ahead
_UNTOUCHED = 0.01  # of the range
_MOST_GAIN = 10  # times the range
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


def has_stopped(
    field: NDArray[np.float64], first: NDArray[np.float64], change_to_come: float
) -> bool:
    """Return whether a front has gained ground since the ``first`` field, and come to rest with
    untouched ground ahead. ``change_to_come`` is the mean change in as long again at its pace.
    """
    known, (low, high) = np.isfinite(field), extremes(field)
    field, gain = field[known], (field - first)[known]
    if np.abs(gain).max() > _MOST_GAIN * (high - low):  # it has faded away, or filled the habitat
        return False
    crossed = np.abs(gain) > (high - low) / 2
    if crossed.mean() < _LEAST_GROUND or change_to_come > _FURTHER * np.abs(gain).mean():
        return False
    before = np.median((field - gain)[crossed])
    is_ahead = np.maximum(np.abs(field - before), np.abs(gain)) < _UNTOUCHED * (high - low)
    return bool(is_ahead.mean() >= _LEAST_GROUND)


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
