"""A kernel on a grid: the factor by which it multiplies each of the box's modes.

Walls reflect, so along an axis of n cells the kernel is folded with a period of 2n, and along a
periodic one with a period of n. An array of weights is indexed by the offset, from 0 to half the
period along each axis; the other signs of the offsets have the same weights.

A side that absorbs is moved out behind a margin of empty cells, so far that its images are out of
reach. Along a radius the weights are a matrix between the shells.
"""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre

from rdsim.base.errors import InputError
from rdsim.model.grid import Grid, quick_size
from rdsim.model.radial_kernels import RadialKernel
from rdsim.model.radial_panels import Array, Panels, between
from rdsim.model.radial_transforms import radial_transform, tabulated

_SMOOTH = 8  # cells: across a panel at least this wide, a kernel has no wave that the grid lacks
_BLEND, _BLENDS = 2.7, 8  # the σ of a step that has none either, in cells; the σs to its ends
_POINTS, _POINTS_PER_CELL, _MOST_PER_SIDE = 2e5, 8, 16
_HANDOVERS = 3  # a jump is spread over two cells
_NODES_SPAN = 12  # the width of a panel, over the widest gap between its nodes
_SPREAD = 2 + _HANDOVERS  # cells beyond a kernel's reach that may still get a weight
_ALIASED = 1e-6  # the share of a fat tail that may come back round an absorbing box
_MOST_ALIASED = 1e-4  # the same, where that would take more than so many weights:
_MOST_WEIGHTS = 2**23
FAINT = 1e-11  # Below this a weight is no longer well above the round-off of a transform.
_FAINTEST = 1e-54  # of the weights that are kept, as of the densities that layers follow
_SOURCES, _RAYS = 4, 48  # points across a shell, and directions from each


@functools.lru_cache(maxsize=4)
def exact_factors(kernel: RadialKernel, grid: Grid) -> Array:
    """Return the factors for a field that is the sum of its modes.

    Indexed [z, y, x] as by the DCT or the FFT.
    """
    return tabulated(kernel.transform, np.sqrt(grid.k2()))


@functools.lru_cache(maxsize=4)
def cell_weights(kernel: RadialKernel, grid: Grid, sharpened: bool) -> Array:
    """Return the weights for a field that is level within each cell: the kernel is integrated over
    both cells.

    No weight is then negative or out of the kernel's reach, and the error is of second order
    whatever the kernel. ``sharpened`` raises that to the fourth, or to the third at a jump.
    """
    weights, blurs = _integrated(kernel, grid)
    for axis, period in enumerate(_periods(grid) if sharpened else ()):
        lines = _sharpened(_unfolded(weights, axis, period), blurs[axis], kernel.is_signed)
        weights = np.moveaxis(lines[..., : period // 2 + 1], -1, -1 - axis)
    weights = weights / (weights * _copies(grid)).sum()
    return _with_faint_tail(weights, kernel, grid) if kernel.has_long_tail else weights


def _with_faint_tail(weights: Array, kernel: RadialKernel, grid: Grid) -> Array:
    """Return where a transform's round-off would swamp it, the kernel is read at the cells'
    distances.
    """
    ways = []
    for axis, (period, h) in enumerate(zip(_periods(grid), grid.spacing, strict=True)):
        offsets = grid.along(axis, np.arange(period // 2 + 1))
        ways.append([(offsets * h) ** 2, ((period - offsets) * h) ** 2])
    images = (kernel(np.sqrt(sum(squares))) for squares in itertools.product(*ways))
    read = np.asarray(math.prod(grid.spacing) * sum(images))
    is_faint = np.maximum(weights, read) < FAINT
    return np.where(is_faint, read * (read > _FAINTEST), weights)


class Margins(NamedTuple):
    """A wider ``grid``, the ``window`` of the box in it, and the ``weights`` on it."""

    grid: Grid
    window: tuple[slice, ...]
    weights: Array


def with_margins(
    kernel: RadialKernel, grid: Grid, absorbs: Sequence[Sequence[bool]], sharpened: bool
) -> Margins:
    """``absorbs`` tells for each axis whether its low side does, and whether its high side does."""
    cells, window, spans = list(grid.cells), [slice(None)] * len(grid.cells), {}
    for axis, (n, h, (low, high)) in enumerate(zip(grid.cells, grid.spacing, absorbs, strict=True)):
        if low or high:
            # The longest way between two cells, which may be by a reflection at the other side.
            longest = n - 1 if low and high else 2 * n - 1
            panels = kernel.panels if kernel.has_long_tail else kernel.weighty
            spans[axis] = min(longest, math.ceil(panels.high[-1] / h) + _SPREAD)
            cells[axis] = quick_size(n + (low + high) * (spans[axis] // 2 + 1))
            first = (cells[axis] - n) * low // (low + high)
            window[axis] = slice(first, first + n)
    wider = Grid.of_cells(tuple(cells), grid.spacing, grid.periodic)
    weights = cell_weights(kernel, _unaliased(kernel, wider, spans), sharpened)
    for axis, span in spans.items():
        offsets = np.arange(cells[axis] + 1)
        weights = weights.take(offsets, -1 - axis) * grid.along(axis, offsets <= span)
    return Margins(wider, tuple(reversed(window)), weights)


def _unaliased(kernel: RadialKernel, grid: Grid, spans: dict[int, int]) -> Grid:
    """Return a grid so long, along some axes, that the folded kernel is the true one
    within a span.
    """
    while True:
        nearest = min((2 * grid.cells[a] - span) * grid.spacing[a] for a, span in spans.items())
        fraction = math.prod(span / grid.cells[a] for a, span in spans.items())
        aliased = abs(float(kernel.share_beyond(nearest))) * fraction
        is_largest = grid.count * 2 ** len(spans) > _MOST_WEIGHTS
        if aliased < (_MOST_ALIASED if is_largest else _ALIASED):
            return grid
        if is_largest:
            raise InputError(
                "kernels: a kernel that absorbs reaches too far beyond the box for so many cells. "
                "Give fewer domain.cells, or cut it off, as by *(r < 5)."
            )
        cells = tuple(n * (1 + (axis in spans)) for axis, n in enumerate(grid.cells))
        grid = Grid.of_cells(cells, grid.spacing, grid.periodic)


@functools.lru_cache(maxsize=2)
def shell_weights(kernel: RadialKernel, grid: Grid, inner: float) -> tuple[Any, Array, Array]:
    """Return a sparse matrix of the weights between the shells of a radius that starts at
    ``inner``, and the weight that falls from each within the inner radius, and beyond the outer
    one.

    The weight that leaves a sphere from a point within is the mean, over the rays from that point,
    of the share beyond where each ray leaves. The inward weights follow by symmetry.
    """
    from scipy import sparse

    (h,), (count,), power = grid.spacing, grid.cells, kernel.dimension
    band = math.ceil(kernel.weighty.high[-1] / h) + 1
    hole = min(band, math.ceil(inner / h))  # further shells, within the inner radius
    radii = (inner + h * np.arange(-hole, count + 1)).clip(min=0)
    shells, band = len(radii) - 1, min(band, len(radii) - 1)
    if shells * band > _MOST_WEIGHTS:
        raise InputError(
            f"domain.cells: along a radius, a kernel this wide needs too many weights for {count} "
            "cells. Give fewer, or cut the kernel off, as by *(r < 5)."
        )
    # The points crowd towards a shell's outer face, since a narrow kernel leaves only from there.
    nodes, weights = legendre.leggauss(_SOURCES)
    points = radii[1:, None] - np.diff(radii)[:, None] * ((1 + nodes) / 2) ** 2
    masses = weights * (1 + nodes) * points ** (power - 1)
    volumes = np.diff(radii**power)
    masses *= (volumes / masses.sum(axis=1))[:, None]
    nodes, weights = legendre.leggauss(_RAYS)
    angles = (1 + nodes) * math.pi / 2
    rays = weights * np.sin(angles) ** (power - 2)
    along, across = (points[..., None] * f(angles) for f in (np.cos, np.sin))
    leaving = np.zeros((band + 1, shells))  # from each shell, beyond the face so many further out
    for offset in range(band):
        own = slice(shells - offset)
        ways = np.sqrt(radii[1 + offset :, None, None] ** 2 - across[own] ** 2) - along[own]
        leaving[offset, own] = (kernel.share_beyond(ways) @ rays * masses[own]).sum(axis=1)
    leaving /= rays.sum()
    offsets = range(1, band)
    landing = [(leaving[k - 1] - leaving[k])[: shells - k] for k in offsets]
    outward = sparse.diags_array([np.zeros(shells), *landing], offsets=[0, *offsets], format="csr")
    exchange, volumes = (outward + outward.T)[hole:], volumes[hole:]
    outside = leaving[np.minimum(np.arange(count)[::-1], band), np.arange(hole, shells)]
    staying = volumes - exchange.sum(axis=1) - outside
    matrix = sparse.diags_array(1 / volumes) @ (exchange[:, hole:] + sparse.diags_array(staying))
    return matrix.tocsr(), exchange[:, :hole].sum(axis=1) / volumes, outside / volumes


def factors_of(weights: Array, grid: Grid) -> Array:
    """Return the factors of some weights, indexed like ``exact_factors``."""
    for axis, period in enumerate(_periods(grid)):
        spectrum = np.fft.rfft(_unfolded(weights, axis, period)).real
        modes = _folded(np.arange(grid.cells[axis]), period)
        weights = np.moveaxis(spectrum[..., modes], -1, -1 - axis)
    return np.asarray(weights)


def taps_of(weights: Array, grid: Grid) -> Array:
    """Return a line's weights, from the last that is not zero on one side to that on the other."""
    halves = (weights * _copies(grid) / 2)[: np.flatnonzero(weights)[-1] + 1]
    return np.concatenate([halves[:0:-1], weights[:1], halves[1:]])


def _periods(grid: Grid) -> list[int]:
    return [n if wraps else 2 * n for n, wraps in zip(grid.cells, grid.periodic, strict=True)]


def _folded(offsets: Any, period: int) -> Any:
    return np.minimum(offsets % period, -offsets % period)


def _unfolded(weights: Array, axis: int, period: int) -> Array:
    """Return the weights with a whole period of this axis, which comes last."""
    return np.moveaxis(weights, -1 - axis, -1)[..., _folded(np.arange(period), period)]


def _copies(grid: Grid) -> Array:
    """Count the copies of each offset in a period."""
    counts = (np.bincount(_folded(np.arange(period), period)) for period in _periods(grid))
    return np.asarray(math.prod(itertools.starmap(grid.along, enumerate(counts))), float)


def _integrated(kernel: RadialKernel, grid: Grid) -> tuple[Array, Array]:
    """Return the weights, and the variance that the cells add to the kernel's along each axis, in
    cells squared.

    The kernel's near or rough part is summed in space. The smooth rest, which may go round the
    box many times, comes from its transform.
    """
    from scipy.special import erfc

    sides = [h for h, n in zip(grid.spacing, grid.cells, strict=True) if n > 1] or [*grid.spacing]
    panels, h = kernel.weighty, max(sides)
    rough = np.append(kernel.breaks, panels.high[panels.high - panels.low < _SMOOTH * h])
    blend = _BLEND * h
    middle = rough[rough < 2 * math.hypot(*grid.size)].max(initial=0) + _BLENDS * blend
    is_whole = panels.high[-1] <= middle + _BLENDS * blend
    radius = min(panels.high[-1], middle + _BLENDS * blend)

    def shares(part: Panels) -> Array:
        kept = 1.0 if is_whole else erfc((part.nodes - middle) / (blend * math.sqrt(2))) / 2
        return kernel.shares(part) * kept

    dimension = len(grid.cells)
    gap = _gap(radius, min(sides), grid)
    # On a line the cells' shares are polynomials between the centres, so the sum is exact.
    fine = _cut(panels, radius, h if dimension == 1 else _NODES_SPAN * gap)
    sums, blurs = np.zeros(_copies(grid).shape), np.zeros(dimension)
    sums.flat[0] = kernel.core
    for points, masses in _points(fine, shares(fine), gap, dimension):
        blurs += _deposit(sums, points, masses, grid)
    weights = sums / _copies(grid)
    if is_whole:
        return weights, blurs
    near = _cut(panels, radius, 2 * blend)

    def far_transform(k: Array) -> Array:
        taken = kernel.core + radial_transform(near, shares(near), k, dimension)
        return kernel.transform(k) - taken

    far = _far_weights(far_transform, grid)
    if not kernel.is_signed:  # the negative ones show how large the round-off is
        far[far < 4 * abs(far.min(initial=0))] = 0
    share = float((far * _copies(grid)).sum())
    return weights + far * ((1 - sums.sum()) / share if share > 1e-9 else 1), blurs + share / 6


def _gap(radius: float, side: float, grid: Grid) -> float:
    """Return the distance between the points of the sum: half a cell, or less if that gives few of
    them.
    """
    few, most = (
        radius / n ** (1 / len(grid.cells)) for n in (_POINTS, _POINTS_PER_CELL * grid.count)
    )
    return max(min(few, max(side / 2, most)), min(side, radius) / _MOST_PER_SIDE)


def _cut(panels: Panels, radius: float, width: float) -> Panels:
    """Return their parts within a radius, cut at every multiple of a width."""
    edges = np.unique(np.concatenate([*panels, np.arange(0, radius, width), [radius]]))
    parts = between(edges[edges <= radius])
    owner = np.searchsorted(panels.low, parts.low, side="right") - 1
    return parts.where((owner >= 0) & (parts.low < panels.high[owner]))


def _points(
    panels: Panels, shares: Array, gap: float, dimension: int
) -> Iterator[tuple[Array, Array]]:
    """Batches of points about ``gap`` apart with no negative coordinate, and their shares."""
    counts = 6 + np.ceil(panels.high * math.pi / 2 / gap).astype(int) * (dimension > 1)
    for count in np.unique(counts):
        turn = (np.arange(count) + 0.5) * math.pi / 2 / count
        directions, parts = np.array([np.cos(turn), np.sin(turn)]), np.full(count, 1 / count)
        if dimension == 1:
            directions, parts = np.ones((1, 1)), np.ones(1)
        elif dimension == 3:
            nodes, weights = legendre.leggauss(count)
            tilt = (nodes + 1) * math.pi / 4
            level = np.kron(directions, np.sin(tilt))
            directions = np.vstack([level, np.tile(np.cos(tilt), count)])
            parts = np.kron(parts, weights * np.sin(tilt) * math.pi / 4)
        chosen = counts == count
        radii = panels.nodes[chosen].ravel()
        yield np.kron(directions, radii), np.kron(parts, shares[chosen].ravel())


def _deposit(sums: Array, points: Array, masses: Array, grid: Grid) -> Array:
    """Share each mass between the offsets round it, and return the variance that this adds."""
    whole, part = np.divmod(points / np.array(grid.spacing)[:, None], 1)
    sides = [
        [(_folded(j, period), 1 - f), (_folded(j + 1, period), f)]
        for j, f, period in zip(whole.astype(np.int64), part, _periods(grid), strict=True)
    ]
    for corner in itertools.product(*reversed(sides)):
        places, fractions = zip(*corner, strict=True)
        flat = np.ravel_multi_index(places, sums.shape)
        np.add.at(sums.reshape(-1), flat, masses * math.prod(fractions))
    return np.asarray((part * (1 - part) * masses).sum(axis=1))


def _far_weights(transform: Any, grid: Grid) -> Array:
    """Return the weights of a kernel that has no wave too short for the grid."""
    periods = _periods(grid)
    turns = [grid.along(axis, np.arange(p // 2 + 1) / p) for axis, p in enumerate(periods)]
    k2 = sum((2 * np.pi * turn / h) ** 2 for turn, h in zip(turns, grid.spacing, strict=True))
    weights = tabulated(transform, np.sqrt(k2)) * math.prod(np.sinc(turn) ** 2 for turn in turns)
    for axis, period in enumerate(periods):
        weights = np.fft.rfft(_unfolded(weights, axis, period)).real / period
        weights = np.moveaxis(weights, -1, -1 - axis)
    return np.asarray(weights)


def _sharpened(lines: Array, blur: float, is_signed: bool) -> Array:
    """Undo a variance by moving weight uphill. What an offset cannot give, the next one does."""

    def shifted(values: Array, step: int) -> Array:
        return np.roll(values, step, axis=-1)

    faces = np.arange(lines.shape[-1]) + 0.5
    lever = np.minimum(faces, faces[::-1])  # of a flow, in the variance
    rise = shifted(lines, -1) - lines
    owed = blur / 2 * rise  # to the next offset
    if is_signed:
        return np.asarray(lines - owed + shifted(owed, 1))
    for _ in range(_HANDOVERS):
        lost = owed.clip(min=0) - shifted(owed, 1).clip(max=0)
        allowed = np.divide(lines, lost, out=np.ones(lines.shape), where=lost > lines)
        flow = owed * np.where(owed > 0, allowed, shifted(allowed, -1))
        lines, left = (lines - flow + shifted(flow, 1)).clip(min=0), (owed - flow) * lever
        owed = np.where(rise > 0, shifted(left, 1).clip(min=0), 0)
        owed += np.where(rise < 0, shifted(left, -1).clip(max=0), 0)
        owed /= lever
    return lines
