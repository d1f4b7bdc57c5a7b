"""Patterns with one wavelength: spots, holes, stripes, their mixtures, and squares."""

import numpy as np
import scipy.fft
from scipy import ndimage

from rdsim.measurement.history import Array, Mask
from rdsim.measurement.shapes import euler_characteristic, islands
from rdsim.model.grid import Grid

_PURE = 0.75  # the share of round islands at which a pattern is spots or holes
_MIXED = 0.2  # the share at which they are a part of its name
_TRACE = 0.05  # the same in a clearly skewed field
_SKEWED = 0.2
_CELLS_PER_WAVE = 20  # of the picture in which shapes are judged
_MOST_CELLS = 2**20  # of that picture
_MOST_SWEEPS = 20  # in search of the dividing level
# Of cos x + cos y, mean |det H| / mean (tr H)² is 4/π², with H the Hessian. Stripes have 0.
_CROSSED = 0.28
_FOURFOLD = 0.7  # the least fourth harmonic of the power over the angle, in a square lattice
_TWOFOLD = 0.4  # the greatest second harmonic


class Silhouette:
    """A field cut at the level between its high and low parts, on a grid fine enough for shapes."""

    def __init__(self, field: Array, grid: Grid, wavelength: float) -> None:
        self._periodic, self._wavelength = grid.periodic[::-1], wavelength
        most = (_MOST_CELLS / field.size) ** (1 / field.ndim)
        zoom = [max(1.0, min(_CELLS_PER_WAVE * h / wavelength, most)) for h in grid.spacing[::-1]]
        known = np.isfinite(field)
        level, inside = _dividing_level(field[known]), np.True_
        if not known.all():
            nearest = ndimage.distance_transform_edt(
                ~known, return_distances=False, return_indices=True
            )
            field = field[tuple(nearest)]
            inside = ndimage.zoom(known, zoom, order=0, mode="nearest", grid_mode=True)
        fine = _interpolated(field, zoom, all(self._periodic))
        self._spacing = tuple(np.divide(grid.size[::-1], fine.shape))
        self._high: Mask = inside & (fine > level)
        self._low: Mask = inside & ~self._high

    @property
    def euler_characteristic(self) -> int:
        """That of the high ground."""
        return euler_characteristic(self._high, self._periodic)

    def kind_and_count(self, skewness: float) -> tuple[str, int]:
        """Name the pattern by the minority phase's islands, and count the round ones."""
        name, land, sea = (
            ("spots", self._high, self._low) if skewness > 0 else ("holes", self._low, self._high)
        )
        found = islands(land, sea, self._spacing, self._periodic, self._wavelength / 2)
        is_skewed = abs(skewness) >= _SKEWED
        if land.ndim == 1:
            return "stripes", found.count
        if found.round_share >= _PURE and is_skewed:
            return name, found.round_count
        mixed = found.count > 2 and found.round_share >= (_TRACE if is_skewed else _MIXED)
        return f"{name}-stripes" if mixed else "stripes", found.round_count


def _interpolated(field: Array, zoom: list[float], wraps: bool) -> Array:
    """Interpolate linearly, an axis at a time, which is several times quicker than
    ``ndimage.zoom``.
    """
    for axis, (n, factor) in enumerate(zip(field.shape, zoom, strict=True)):
        count = round(n * factor)
        if count > n:
            cell, fraction = np.divmod((np.arange(count) + 0.5) * n / count - 0.5, 1)
            left, right = (
                field.take(cell.astype(int) + i, axis, mode="wrap" if wraps else "clip")
                for i in (0, 1)
            )
            right -= left
            right *= fraction.reshape((-1,) + (1,) * (field.ndim - 1 - axis))
            field = np.add(left, right, out=right)
    return field


def _dividing_level(values: Array) -> float:
    """Return the level midway between the means of the values above it and of those below."""
    ordered = np.sort(values)
    departures = ordered - ordered[0]
    sums, count = np.cumsum(departures), len(values)
    level = sums[-1] / count
    for _ in range(_MOST_SWEEPS):
        below = int(departures.searchsorted(level, "right"))
        level = (sums[below - 1] / below + (sums[-1] - sums[below - 1]) / (count - below)) / 2
    return float(ordered[0] + level)


def is_square(field: Array, grid: Grid, k_peak: float) -> bool:
    """Say whether two waves at right angles overlie each other, and do not just share the plane."""
    if field.ndim != 2:
        return False
    # Differences over about a sixth of a wave pass over noise.
    rows, columns = (max(1, round(1 / (k_peak * h))) for h in grid.spacing[::-1])
    u = (field - np.nanmean(field)) / (np.nanmax(field) - np.nanmin(field))
    coarse, aspect = u[::rows, ::columns], rows * grid.spacing[1] / (columns * grid.spacing[0])
    if min(coarse.shape) < 3:
        return False
    xx, yy = np.diff(coarse[1:-1], 2, 1) * aspect, np.diff(coarse[:, 1:-1], 2, 0) / aspect
    xy = (coarse[2:, 2:] - coarse[2:, :-2] - coarse[:-2, 2:] + coarse[:-2, :-2]) / 4
    if not np.nansum(np.abs(xx * yy - xy**2)) > _CROSSED * np.nansum((xx + yy) ** 2):
        return False
    window = np.outer(*(np.hanning(n + 2)[1:-1] for n in coarse.shape))
    power = np.abs(scipy.fft.fft2(np.nan_to_num(coarse) * window)) ** 2
    ky, kx = (scipy.fft.fftfreq(n) for n in coarse.shape)
    double = np.exp(2j * np.arctan2(ky[:, None] / aspect, kx))
    twofold, fourfold = (abs((power * turn).sum()) / power.sum() for turn in (double, double**2))
    return bool(fourfold > _FOURFOLD and twofold < _TWOFOLD)
