"""Waves and spirals, from the loop that two species trace, or from the arms in one field.

In a wave every place runs through one cycle, each at its own phase, so the values of one frame lie
on a closed curve. Chaos fills the curve in. The angle about its middle is the phase, and a spiral's
tip is a point round which that turns by 2π.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.fft

from rdsim.measurement.history import Array, spread_sample
from rdsim.model.grid import Grid

_SECTORS = 24
_WIDEST_GAP = 5  # sectors without a cell, in a closed curve
_SAMPLE = 2048  # cells that give the curve
_RESTING = 0.25  # a share of the cells in one state, beyond which they are left out of the scatter
_COLLINEAR = 0.98  # a correlation at which two species span no plane

_PITCHES = np.array([0.7, 0.82, 0.92, 1, 1.1, 1.25, 1.5, 2])  # tried, as parts of the wavelength
_CORE = 0.2  # the least radius at which a spiral's arm is sought, in pitches
_REACH = 1.7  # the greatest
_CELLS_PER_WAVE = 12  # to which a field is thinned for that search
_FEWEST_CELLS = 7  # to a wave; among fewer, noise may resemble a spiral by accident
_LIKENESS = 0.7  # the least correlation with a perfect arm
_CHIRAL = 2.5  # how many times better it must be than that with rings or the mirror image


@dataclass(frozen=True)
class Loop:
    """``scatter`` is the cells' mean distance from the curve, as a part of its radius."""

    scatter: float
    is_closed: bool
    to_plane: Array  # a matrix, from the two departures from ``middle`` to a round loop
    middle: Array
    fields: tuple[Array, Array]

    def tips(self, periodic: tuple[bool, ...]) -> int:
        """Count the phase singularities; in 3D, those in the middle slice that has most."""
        first, second = (f - m for f, m in zip(self.fields, self.middle, strict=True))
        x, y = (a * first + b * second for a, b in self.to_plane)
        counts = [0]
        for plane in itertools.combinations(range(x.ndim), 2):
            cut = tuple(slice(None) if i in plane else n // 2 for i, n in enumerate(x.shape))
            counts.append(_singularities(x[cut], y[cut], [periodic[i] for i in plane]))
        return max(counts)


def loop(field: Array, others: Sequence[Array]) -> Loop | None:
    """Return the loop with whichever of the other fields is least like this one."""
    flat = field.ravel()
    cells = spread_sample(flat.size, _SAMPLE)
    cells = cells[np.isfinite(flat[cells])]
    likeness = [abs(correlation(flat[cells], other.ravel()[cells])) for other in others]
    if min(likeness, default=1.0) > _COLLINEAR:
        return None
    fields = field, others[int(np.argmin(likeness))]
    points = np.array([f.ravel()[cells] for f in fields])
    # Each part of the curve counts once, however many cells are resting there.
    low, span = points.min(1, keepdims=True), np.ptp(points, axis=1, keepdims=True)
    boxes = np.rint((points - low) / span * _SECTORS).astype(int)
    boxes = boxes[0] * (_SECTORS + 1) + boxes[1]
    weights = 1 / np.bincount(boxes)[boxes]
    middle = points @ weights / weights.sum()
    scaled = (points - middle[:, None]) / span
    variances, axes = np.linalg.eigh((scaled * weights) @ scaled.T / weights.sum())
    to_plane = (axes / np.sqrt(variances)).T / span.T
    x, y = to_plane @ (points - middle[:, None])
    radii = np.hypot(x, y)
    sectors = np.floor(np.arctan2(y, x) / (2 * np.pi) * _SECTORS).astype(int) % _SECTORS
    counts = np.bincount(sectors, minlength=_SECTORS)
    mean_radii = np.bincount(sectors, radii, _SECTORS) / np.maximum(counts, 1)
    # Empty or resting ground is one point of the plane, and would hide disorder in the rest.
    is_active = (
        weights > weights.min() if weights.min() * len(cells) < 1 / _RESTING else weights > 0
    )
    misses = np.abs(radii / mean_radii[sectors] - 1)
    scatter = misses[is_active].mean() if is_active.any() else 0.0
    used = np.flatnonzero(counts)
    is_closed = np.diff(used, append=used[0] + _SECTORS).max() <= _WIDEST_GAP + 1
    return Loop(float(scatter), bool(is_closed), to_plane, middle, fields)


def correlation(first: Array, second: Array) -> float:
    """Return the correlation of the cells that have a value; 1 if either field is uniform."""
    known = np.isfinite(first)
    if not known.any():
        return 1.0
    a, b = (values - values.mean() for values in (first[known], second[known]))
    sizes = np.abs(a).max(), np.abs(b).max()
    if not min(sizes) > 0:
        return 1.0
    a, b = a / sizes[0], b / sizes[1]
    return float(a @ b / np.sqrt((a @ a) * (b @ b)))


def _singularities(x: Array, y: Array, periodic: Sequence[bool]) -> int:
    """Count the squares of four cells round which the angle of (x, y) makes a whole turn."""
    phase = np.arctan2(y, x, dtype=np.float32) / np.float32(2 * np.pi)
    phase = np.pad(phase, [(0, int(wraps)) for wraps in periodic], "wrap")
    down, across = (np.rint(np.diff(phase, axis=axis)) for axis in (0, 1))
    return int((np.abs(np.diff(down, axis=1) - np.diff(across, axis=0)) > 0).sum())


def has_spiral(field: Array, grid: Grid, wavelength: float) -> bool:
    """Return whether about some point the field is like cos(θ ± 2πr / pitch + φ)."""
    if field.ndim != 2 or not _FEWEST_CELLS * max(grid.spacing) <= wavelength <= min(grid.size):
        return False
    rows, columns = (max(1, int(wavelength / h / _CELLS_PER_WAVE)) for h in grid.spacing[::-1])
    u = np.nan_to_num(field - np.nanmean(field))[::rows, ::columns]
    u = u / max(np.abs(u).max(), np.finfo(float).tiny)
    steps = rows * grid.spacing[1], columns * grid.spacing[0]
    shape = [
        n if wraps else scipy.fft.next_fast_len(n + int(_REACH * _PITCHES[-1] * wavelength / h))
        for n, h, wraps in zip(u.shape, steps, grid.periodic[::-1], strict=True)
    ]
    y, x = (scipy.fft.fftfreq(n, 1 / (n * h)) for n, h in zip(shape, steps, strict=True))
    radius, angle = np.hypot(x, y[:, None]), np.arctan2(y[:, None], x)
    values, squares = scipy.fft.fft2(u, shape), scipy.fft.fft2(u * u, shape)

    def near_each_cell(transform: Array, weights: Array) -> Array:
        return np.asarray(scipy.fft.ifft2(transform * scipy.fft.fft2(weights)))[
            : len(u), : len(u.T)
        ]

    for pitch in _PITCHES * wavelength:
        ring = (radius > _CORE * pitch) & (radius < _REACH * pitch)
        mean, mean_square = (near_each_cell(t, ring / ring.sum()).real for t in (values, squares))
        spread = np.sqrt(np.maximum(mean_square - mean**2, u.var() / 4) / 2)
        left, rings, right = (
            np.abs(near_each_cell(values, ring * np.exp(1j * phase) / ring.sum())) / spread
            for phase in (arms * angle + 2 * np.pi * radius / pitch for arms in (-1, 0, 1))
        )
        best, rival = np.maximum(left, right), np.maximum(rings, np.minimum(left, right))
        if ((best > _LIKENESS) & (best > _CHIRAL * rival)).any():
            return True
    return False
