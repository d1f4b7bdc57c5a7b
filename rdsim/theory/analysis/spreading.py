"""Linear spreading speeds, also with currents, kernels, delays and higher orders.

A profile exp(−s e·x) ahead of a front grows at σ(s), the leading root for the wave vector i s e,
and so moves at σ(s)/s. A local release spreads at the least of these speeds. If a profile that also
waves, with k = (κ + i s) e, grows faster, σ is the greatest real part over κ.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from rdsim.theory.analysis.dispersion import Dispersion
from rdsim.theory.analysis.wave_matrix import WaveMatrix
from rdsim.theory.analysis.wavenumbers import k2_scales, summits

Array = NDArray[np.float64]

_REACH = 1e3  # factor beyond the model's scales, up to which the rates s and κ are tried
_PER_DECADE = 8  # values tried
_WAVES_IN_KERNEL = 30.0  # κ times its reach, beyond which its transform has faded
_STEEP = 1e10  # times the last s, for a speed that is least only in the limit
_BEYOND = 1.01  # times the best s, where a kernel must still have a finite moment
_SAME = 1e-9
_SLOPE_STEP = 1e-5


def speed_along(matrix: WaveMatrix, direction: Array) -> float | None:
    """Return the speed, which is negative in retreat, or None if a kernel's tail is too fat."""
    least, greatest = np.sqrt(k2_scales(matrix))
    count = int(_PER_DECADE * math.log10(_REACH**2 * greatest / least))
    trials = np.geomspace(least / _REACH, greatest * _REACH, count)
    widest = max((kernel.reach() for kernel in matrix.kernels), default=0.0)
    waves = np.append(0.0, trials[trials * widest < _WAVES_IN_KERNEL])

    def growth(exponents: NDArray[np.number]) -> Array:
        rates = matrix.leading(exponents[..., None] * direction).real
        return np.where(np.isfinite(rates), rates, np.inf)

    def smooth(decays: Array) -> Array:
        return growth(1j * decays)

    def envelope(decays: Array) -> Array:
        rates = smooth(decays)
        finite = np.isfinite(rates)
        shift = 1j * decays[finite][:, None]
        best = growth(waves + shift).argmax(axis=1)
        ends = waves[np.maximum(best - 1, 0)], waves[np.minimum(best + 1, len(waves) - 1)]
        rates[finite] = summits(lambda k: growth(k + shift), *ends)[1]
        return rates

    def least_speed(rates: Callable[[Array], Array]) -> tuple[int, Array, float]:
        best = int((rates(trials) / trials).argmin())
        ends = trials[[max(best - 1, 0)]], trials[[min(best + 1, count - 1)]]
        decay, minus_speed = summits(lambda s: -rates(s) / s, *ends)
        return best, decay, -float(minus_speed[0])

    # The envelope is dear, and is needed only if it lies above the smooth profile's best point.
    for rates in (smooth, envelope):
        best, decay, speed = least_speed(rates)
        if not np.isfinite(smooth(_BEYOND * decay)).all():
            return None
        if envelope(decay)[0] / decay[0] <= speed + _SAME * abs(speed):
            break
    if best == count - 1:
        limit = float(smooth(_STEEP * decay)[0] / (_STEEP * decay[0]))
        is_nil = abs(limit) < _REACH / _STEEP * abs(speed)
        return 0.0 if is_nil else min(speed, limit)
    return speed


def spreading_speed(jacobian: Array, diffusion: Array) -> float | None:
    """Return the spreading speed for J − k² D, which is 2√(r D) for one species.

    None where the matrices are not finite.
    """
    if not np.isfinite(jacobian).all():
        return None
    if len(jacobian) == 1 or not diffusion.any():
        return 2 * math.sqrt(jacobian[0, 0] * diffusion[0, 0]) + 0.0
    return speed_along(Dispersion(jacobian, diffusion).waves, np.ones(1))


def is_cooperative(block: Array) -> bool:
    return bool(np.isfinite(block).all() and (block - np.diag(np.diag(block)) >= 0).all())


def likely_directions(matrix: WaveMatrix) -> list[Array]:
    """Return the way in which a broad patch is carried, if it is, and both ways along each axis."""
    axes = np.eye(matrix.dimension)
    step = _SLOPE_STEP * math.sqrt(k2_scales(matrix)[0])
    ahead, behind = (matrix.leading(1j * side * step * axes).real for side in (1, -1))
    drift = np.nan_to_num(ahead - behind) * np.isin(range(matrix.dimension), matrix.odd_axes)
    oblique = [drift / np.linalg.norm(drift)] if np.count_nonzero(drift) > 1 else []
    others = [axis for axis in range(matrix.dimension) if axis not in matrix.axes]
    along = [axes[axis] for axis in matrix.axes + others[:1]]
    return [*oblique, *along, *(-axes[axis] for axis in matrix.odd_axes)]
