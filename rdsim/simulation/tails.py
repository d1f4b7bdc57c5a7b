"""How much of a field lies in its grid's shortest waves, which tells how well it is resolved."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.simulation.transfer import rms

_SHORTEST_WAVES = 0.75  # of the greatest wavenumber that is kept along an axis
_AT_ONCE = 2**17  # cells


def tail(field: NDArray[Any], periodic: Sequence[bool], dealiased: bool = False) -> float:
    """The r.m.s. of those waves. The field has no mask, and walls reflect it."""
    parts, lowest = [], _SHORTEST_WAVES * (2 / 3 if dealiased else 1)
    for axis, wraps in enumerate(periodic):
        if field.shape[-1 - axis] == 1:
            continue
        along = np.atleast_2d(np.moveaxis(field, -1 - axis, -1))
        for block in np.array_split(along, min(1 + field.size // _AT_ONCE, len(along))):
            lines = block if wraps else np.concatenate([block, block[..., ::-1]], axis=-1)
            modes = np.fft.rfft(lines.astype(float, copy=False), norm="forward")
            short = np.abs(modes[..., math.ceil(lowest * lines.shape[-1] / 2) :])
            parts.append(rms(short) * math.sqrt(2 * short.shape[-1] * len(block) / len(along)))
    return math.hypot(*parts)
