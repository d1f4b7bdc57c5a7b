"""Means weighted by quadratic B-splines, from a field's moments within each cell.

A plain cell mean forgets where in the cell a jump lies, which is an error of second order that no
stencil mends. These keep the mass, the centre and the spread of whatever lies between the points,
but for a known variance of h²/4 along each axis. No weight is negative. A moment is the mean of
u ξ^p η^q ζ^r, with powers up to 2 and with ξ, η and ζ from -1/2 to 1/2 across the cell.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.discretisation.boxes import GAUSS, Cut

Array = NDArray[np.float64]

POWERS = 3


def moments_of(samples: Array, places: Sequence[Any], widths: Sequence[Any]) -> Array:
    """Of boxes at these places in their cells, from the samples at their Gauss nodes."""
    found = samples.reshape(*[2] * len(places), *samples.shape[1:])
    for axis, (place, width) in enumerate(zip(places, widths, strict=True)):
        lower, upper = np.moveaxis(found, axis, 0)
        step = GAUSS * width / 2
        mean, tilt = (lower + upper) / 2, (upper - lower) * (step / 2)
        first = place * mean + tilt
        found = np.stack([mean, first, place * (first + tilt) + step**2 * mean], axis)
    return found


def moments_across(cut: Cut, places: Sequence[Array], width: float) -> Array:
    """The lesser side of the jump counts as a box, which is exact for a jump along an axis."""

    def uniform(values: Array, places: Sequence[Any], widths: Sequence[Any]) -> Array:
        shape = (2 ** len(places), *places[0].shape)
        return moments_of(np.broadcast_to(values, shape), places, widths)

    is_on, share = cut.part < 1 / 2, np.minimum(cut.part, 1 - cut.part)
    with np.errstate(all="ignore"):
        shifts = cut.normals * np.where(is_on, 1, -1) * (1 - share) * width / 2
        greater = np.where(is_on, cut.off, cut.on)
        excess = np.where(share, share * (np.where(is_on, cut.on, cut.off) - greater), 0.0)
        lesser = uniform(excess, list(places + shifts), list(width - 2 * np.abs(shifts)))
        return uniform(greater, places, [width] * len(places)) + lesser


def spline_means(moments: Array, periodic: Sequence[bool]) -> Array:
    """Walls reflect. Level ground keeps its value to the last bit."""
    for axis, wraps in enumerate(periodic):
        mean, first, second = (np.moveaxis(part, -1 - axis, 0) for part in moments)
        even, odd = mean / 8 + second / 2, first / 2
        up, down = even + odd, even - odd  # what each cell gives to its neighbours
        gains = np.roll(up, 1, 0) - down, np.roll(down, -1, 0) - up
        if not wraps:
            gains[0][0] = gains[1][-1] = 0
        moments = np.moveaxis(mean + (gains[0] + gains[1]), 0, -1 - axis)
    return moments
