"""How much of a noise falls on each mode of a box of cells."""

import math

import numpy as np
from numpy.typing import NDArray

from rdsim.model.grid import Grid

_IMAGES = 8.0  # lengths, within which a periodic axis's images count


def mode_powers(grid: Grid, length: float | None) -> NDArray[np.float64]:
    """In the shape of a field. White noise has 1 in every mode.

    Far from walls it is (2πℓ²)^(d/2) exp(-k²ℓ²/2). But the noise takes no notice of a wall, while
    the modes are level there, so in a small box the long waves lose some power to the short ones.
    """
    if length is None:
        return np.ones(grid.shape)
    axes = zip(grid.cells, grid.spacing, grid.periodic, strict=True)
    along = [h * (_round if wraps else _between_walls)(n, h / length) for n, h, wraps in axes]
    return np.asarray(math.prod(grid.along(axis, powers) for axis, powers in enumerate(along)))


def _round(count: int, h: float) -> NDArray[np.float64]:
    most = math.ceil(_IMAGES / (count * h))
    gaps = np.arange(count) + count * np.arange(-most, most + 1)[:, None]
    correlation = np.exp(-((gaps * h) ** 2) / 2).sum(axis=0)
    return np.asarray(np.fft.fft(correlation / correlation[0]).real)


def _between_walls(count: int, h: float) -> NDArray[np.float64]:
    """Cells d apart give the cosine of θ the products (n - d) cos θd - sin θd/sin θ in all."""
    gaps = np.arange(count)
    correlation = np.exp(-((gaps * h) ** 2) / 2) * np.where(gaps, 2, 1)
    cosines, sines = (
        np.fft.rfft(c, 2 * count)[:count] for c in (correlation * (count - gaps), correlation)
    )
    powers = cosines.real
    powers[1:] += sines.imag[1:] / np.sin(np.pi * gaps[1:] / count)
    return np.asarray(powers / count)
