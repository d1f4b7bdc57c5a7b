"""The islands of a binary picture: how many, and how round."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

Mask = NDArray[np.bool_]

# An island is round if it is no more than this many times the largest ball that fits in it.
_ROUND = (math.inf, 1.9, 2.6)


@dataclass(frozen=True)
class Islands:
    count: int
    round_count: int
    round_share: float  # of the area of all islands


def islands(
    land: Mask, sea: Mask, spacing: tuple[float, ...], periodic: tuple[bool, ...], reach: float
) -> Islands:
    """Find the islands. Tuples are in the order of the array's axes.

    Only ``sea`` limits the ball that fits in an island, so one that a wall or a shore cuts in half
    is as round as its mirror image makes it. ``reach`` is a guess at the greatest radius.
    """
    labels, count = label(land, periodic)
    if not count or not sea.any():
        return Islands(count, 0, 0.0)
    depths = squared_depths(sea, land, spacing, periodic, reach)
    cells = np.flatnonzero(land)
    labels = labels.take(cells)
    deepest = np.zeros(count + 1, np.float32)
    np.maximum.at(deepest, labels, depths.take(cells))
    radii = np.sqrt(deepest, dtype=float) * reach
    volumes = np.bincount(labels, minlength=count + 1) * math.prod(spacing)
    ball = math.pi ** (land.ndim / 2) / math.gamma(land.ndim / 2 + 1) * radii**land.ndim
    is_round = volumes[1:] <= _ROUND[land.ndim - 1] * ball[1:]
    return Islands(count, int(is_round.sum()), float(volumes[1:][is_round].sum() / volumes.sum()))


def squared_depths(
    sea: Mask, land: Mask, spacing: tuple[float, ...], periodic: tuple[bool, ...], reach: float
) -> NDArray[np.float32]:
    """Return the squared distance from each cell of land to the sea, in units of ``reach``.

    An axis at a time, d²(i) = min over j of d²(i + j) + (jh)². Thin islands need only a few j,
    which makes this quicker than SciPy's transform; if one is deeper, the search is widened.
    """
    limit = reach
    while True:
        depths = np.where(sea, np.float32(0), np.float32(np.inf))
        for axis, (n, h, wraps) in enumerate(zip(sea.shape, spacing, periodic, strict=True)):
            most = min(n, math.ceil(limit / h))
            lines = np.moveaxis(depths, axis, 0)
            # A repeated end cell is further off than the true one, so it does no harm.
            padded = lines.take(np.arange(-most, n + most), 0, mode="wrap" if wraps else "clip")
            lines, nearer = padded[most : most + n].copy(), np.empty_like(padded[:n])
            for j in range(1, most + 1):
                np.minimum(padded[most - j :][:n], padded[most + j :][:n], out=nearer)
                nearer += np.float32((j * h / reach) ** 2)
                np.minimum(lines, nearer, out=lines)
            depths = np.moveaxis(lines, 0, axis)
        if not (land & (depths > (limit / reach) ** 2)).any():
            return depths
        limit *= 2


def label(land: Mask, periodic: tuple[bool, ...]) -> tuple[NDArray[np.int64], int]:
    """Return each cell's island, from 1, or 0 at sea; and their count.

    They join across periodic sides.
    """
    labels, count = ndimage.label(land)
    if not any(periodic):
        return labels, count
    seams = np.hstack(
        [
            np.stack([labels.take(end, axis).ravel() for end in (0, -1)])
            for axis, wraps in enumerate(periodic)
            if wraps
        ]
    )
    seams, lowest = seams[:, seams.all(axis=0)], np.arange(count + 1)
    while (lowest[seams[0]] != lowest[seams[1]]).any():
        np.minimum.at(lowest, seams.ravel(), lowest[seams[::-1]].ravel())
    groups, merged = np.unique(lowest, return_inverse=True)
    return merged[labels], len(groups) - 1


def euler_characteristic(land: Mask, periodic: tuple[bool, ...]) -> int:
    """Cells, less the pairs that touch, plus the squares of four, less the cubes of eight."""
    result = 0
    for spans in itertools.product((False, True), repeat=land.ndim):
        joined = land
        for axis in np.flatnonzero(spans):
            joined = joined & np.roll(joined, 1, axis)
            joined = joined if periodic[axis] else np.delete(joined, 0, axis)
        result += (-1) ** sum(spans) * np.count_nonzero(joined)
    return int(result)
