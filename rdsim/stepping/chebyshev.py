"""The coefficients of Runge-Kutta-Chebyshev steps, and where they are stable.

More damping shortens the region of stability and widens it, which makes room for a current's
imaginary eigenvalues (Verwer, Sommeijer and Hundsdorfer, 2004).
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray


class Damping(NamedTuple):
    """A step of s stages is stable for real dt λ down to -``reach`` (s² - 1)."""

    strength: float
    reach: float

    def span(self, stages: int) -> float:
        return self.reach * (stages**2 - 1)

    def stages_for(self, span: float) -> int:
        return max(2, math.ceil(math.sqrt(1 + span / self.reach)))

    def amplification(self, z: NDArray[Any], span: float) -> NDArray[Any]:
        """1 + b (T_s(w0 + w1 z) - T_s(w0))."""
        stages = self.stages_for(span)
        w0, w1, b, value, _ = _polynomials(stages, self.strength)
        with np.errstate(all="ignore"):
            wave = np.cosh(stages * np.arccosh(w0 + w1 * z.astype(complex)))
            return np.nan_to_num(1 + b[-1] * (wave - value[-1]), nan=np.inf)


# They allow steps of about 0.05, 0.5 and 1.8 over the bluntness of a ``Pace``.
DAMPINGS = (Damping(2 / 13, 0.65), Damping(2.0, 0.535), Damping(12.0, 0.32))


@functools.lru_cache(maxsize=512)
def coefficients(
    stages: int, damping: Damping = DAMPINGS[0]
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """μ, ν, m and g of the stages 1 to s, and the time of the stages 0 to s in units of dt."""
    w0, w1, b, value, slope = _polynomials(stages, damping.strength)
    growth = b[2:] / b[1:-1]
    later = [
        2 * w0 * growth,
        -b[2:] / b[:-2],
        2 * w1 * growth,
        2 * w1 * growth * (b * value - 1)[1:-1],
    ]
    return np.vstack([[0, 0, b[1] * w1, 0], np.transpose(later)]), b * w1 * slope


@functools.lru_cache(maxsize=512)
def _polynomials(stages: int, strength: float) -> tuple[float, float, Any, Any, Any]:
    """w0 and w1, and for each stage b_j, T_j(w0) and T_j'(w0)."""
    w0 = 1 + strength / stages**2
    chebyshev = [(1.0, 0.0, 0.0), (w0, 1.0, 0.0)]  # T_j at w0, and its first two derivatives
    for _ in range(stages - 1):
        (t2, d2, c2), (t1, d1, c1) = chebyshev[-2:]
        chebyshev.append((2 * w0 * t1 - t2, 2 * (t1 + w0 * d1) - d2, 2 * (2 * d1 + w0 * c1) - c2))
    value, slope, curvature = np.array(chebyshev).T
    b = curvature[2:] / slope[2:] ** 2
    return w0, slope[-1] / curvature[-1], np.concatenate([b[:1], b[:1], b]), value, slope
