"""The longest step of an explicit scheme where currents turn the eigenvalues off the real axis."""

import math
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.discretisation.movement.pace import Pace

_RUNG = 1.15  # between the shapes that are told apart, and between the steps that are tried
_SAFE_TURN = 0.3  # dt times the frequency, at which no scheme of second order shows growth
_GROWTH = 1 + 1e-3  # in one step. The error estimate sees so slow a growth long before it matters
_found: dict[Hashable, float] = {}


def turning_step(
    scheme: Hashable,
    amplification: Callable[[NDArray[Any], float], NDArray[Any]],
    longest_span: float,
    pace: Pace,
    radius: float,
) -> float:
    """A scheme's stages are those for dt times ``radius``, which is at most ``longest_span``."""
    if not pace.frequency * longest_span > _SAFE_TURN * radius or radius == math.inf:
        return math.inf
    sizes = (radius, radius, radius, radius * radius)
    rungs = [
        math.ceil(math.log(max(x / s, 1e-12), _RUNG)) for x, s in zip(pace, sizes, strict=False)
    ]
    key = (scheme, longest_span, *rungs)
    if key not in _found:
        shape = Pace(*(_RUNG**rung for rung in rungs))
        outline, span = shape.outline(), _SAFE_TURN / shape.frequency
        # Rounding up must not take the far end beyond what the stages are chosen for.
        outline.real /= max(1.0, shape.decay)
        while (longer := span * _RUNG) < longest_span:
            if np.abs(amplification(longer * outline, longer)).max() > _GROWTH:
                break
            span = longer
        _found[key] = span if longer < longest_span else math.inf
    return _found[key] / radius
