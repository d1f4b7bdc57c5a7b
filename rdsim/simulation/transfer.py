"""Carry a field from one grid's centres to another's, and say how far two fields are apart."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.model.grid import Grid
from rdsim.simulation.problem import Choice, Problem

Array = NDArray[np.float64]

_MOST_FOR_WAVES = 256  # cells along an axis; a longer one takes a polynomial of high degree
_SAFE = 1e-100  # a size whose square is far from underflow
_WIDE = 24  # points of a polynomial, for a smooth field
_NARROW = 4  # and for any other
_FEW_PRODUCTS = 2**22  # that NumPy makes in less time than SciPy's sparse matrices take to import


def interpolated(field: NDArray[Any], source: Grid, target: Grid, smooth: bool) -> Array:
    """``field`` is indexed [z, y, x], with NaN for no value.

    A ``smooth`` field is one with zero flux and no mask, and goes by its cosines. Any other goes by
    cubics, or by straight lines beside a NaN.
    """
    for axis, (n, m) in enumerate(zip(source.cells, target.cells, strict=True)):
        if n == m:
            continue
        lines, wraps = np.moveaxis(field, -1 - axis, 0), source.periodic[axis]
        if smooth and n <= _MOST_FOR_WAVES:
            # Not by BLAS, whose sums may depend on its threads.
            found = np.einsum(
                "ij,jk->ik",
                _by_waves(n, m, wraps),
                np.ascontiguousarray(lines.reshape(n, -1), float),
            )
            found = found.reshape(m, *lines.shape[1:])
        else:
            found = _by_polynomials(lines, m, wraps, _WIDE if smooth else _NARROW, smooth)
            if np.isnan(found).any():
                found = np.where(np.isnan(found), _by_polynomials(lines, m, wraps, 2, False), found)
        field = np.moveaxis(found, 0, -1 - axis)
    return np.asarray(field, float)


def carried(
    problem: Problem, fields: Sequence[NDArray[Any]], source: Choice, target: Choice
) -> Array:
    """Return a state to start from on another grid."""
    grids = problem.grid(source.cells), problem.grid(target.cells)
    smooth = problem.is_smooth(source)
    state = np.array([interpolated(extended(np.asarray(f, float)), *grids, smooth) for f in fields])
    inside = problem.sampler(target.cells, target.sampling).inside
    return state if inside is None else state * inside


def extended(field: Array, layers: int = 4) -> Array:
    """Return a field with the cells just beyond a shore set to their neighbours' mean, and the rest
    to zero.
    """
    for _ in range(layers if np.isnan(field).any() else 0):
        known = ~np.isnan(field)
        shifts = [(step, axis) for axis in range(field.ndim) for step in (-1, 1)]
        sums, counts = (
            sum(np.roll(part, *shift) for shift in shifts)
            for part in (np.nan_to_num(field), 1.0 * known)
        )
        field = np.where(known, field, sums / np.where(counts, counts, np.nan))
    return np.nan_to_num(field)


def rms(values: NDArray[Any]) -> float:
    """Return the r.m.s. of the values that are not NaN, without overflow or underflow."""
    with np.errstate(all="ignore"):
        plain = math.sqrt(np.square(values, dtype=float).sum() / (values.size or 1))
    if _SAFE < plain < 1 / _SAFE:
        return plain
    values = values[~np.isnan(values)]
    size = float(np.abs(values).max(initial=0))
    return size and size * float(np.sqrt(np.mean(np.square(values / size, dtype=float))))


def variation(field: NDArray[Any]) -> float:
    values = field[~np.isnan(field)]
    return rms(values - values.mean(dtype=float)) if values.size else 0.0


@functools.lru_cache(maxsize=32)
def _by_waves(n: int, m: int, wraps: bool) -> Array:
    gaps = (np.arange(m)[:, None] + 0.5) / m - (np.arange(n) + 0.5) / n

    def dirichlet(x: Array, count: int) -> Array:
        """Σ cos(2πkx) over |k| < count/2, with half of each of the two at count/2."""
        x = x - np.round(x)
        return count * np.sinc(count * x) / np.sinc(x) * (1 if count % 2 else np.cos(np.pi * x))

    if wraps:
        return dirichlet(gaps, n) / n
    mirrored = gaps + 2 * (np.arange(n) + 0.5) / n
    return (dirichlet(gaps / 2, 2 * n) + dirichlet(mirrored / 2, 2 * n)) / (2 * n)


def _by_polynomials(lines: NDArray[Any], m: int, wraps: bool, points: int, mirrors: bool) -> Array:
    picks, weights = _lagrange(len(lines), m, wraps, points, mirrors)
    if weights.size * lines[0].size > _FEW_PRODUCTS:
        import scipy.sparse

        starts = np.arange(m + 1) * len(picks)
        matrix = scipy.sparse.csr_array(
            (weights.T.ravel(), picks.T.ravel(), starts), (m, len(lines))
        )
        return np.asarray(matrix @ lines.reshape(len(lines), -1)).reshape(m, *lines.shape[1:])
    weights = weights.reshape(*weights.shape, *[1] * (lines.ndim - 1))
    found = np.zeros((m, *lines.shape[1:]))
    for pick, weight in zip(picks, weights, strict=True):
        found += weight * lines[pick]
    return found


@functools.lru_cache(maxsize=32)
def _lagrange(n: int, m: int, wraps: bool, points: int, mirrors: bool) -> tuple[Any, Array]:
    """Return the cells and their weights, indexed [point, target]."""
    points = points if wraps or mirrors else min(points, n)
    places = (np.arange(m) + 0.5) * n / m - 0.5
    first = np.floor(places).astype(int) - (points - 1) // 2
    first = first if wraps or mirrors else first.clip(0, n - points)
    nodes, weights = np.arange(points), np.ones((points, m))
    for k in nodes:
        others = nodes != k
        weights[others] *= (places - first - k) / (nodes[others] - k)[:, None]
    images = np.pad(np.arange(n), points, "wrap" if wraps else "symmetric")
    return images[points + first + nodes[:, None]], weights
