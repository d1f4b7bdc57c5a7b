"""Which wavenumbers to look at, and how to close in on a summit between them."""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from rdsim.theory.analysis.stability import spectrum
from rdsim.theory.analysis.wave_matrix import WaveMatrix

Array = NDArray[np.float64]

RIPPLES = 64  # samples of a kernel's transform, at first
_PER_RIPPLE, _TAIL = 8, 0.1  # a ripple is 2π over the distance that leaves out this share
_ZOOM, _ZOOMS = 9, 3
_PARABOLAS = (1.0, 1 / 64)  # their widths, in spacings of the last zoom


def k2_scales(matrix: WaveMatrix) -> tuple[float, float]:
    """The least and the greatest k² at which terms of two orders, or a kernel, are of one size."""
    by_order: dict[int, list[Array]] = defaultdict(list)
    for term in matrix.terms:
        by_order[term.order].append(term.matrix)
    reaction = np.abs(by_order[0]).sum(axis=0)
    sizes = {order: _sizes(parts) for order, parts in by_order.items()}
    sizes[0] += _sizes([sum(by_order[0], 0 * reaction)])
    for order, parts in by_order.items():
        # What acts across species, as taxis does, has a size only with the way back.
        loops = np.abs(parts).sum(axis=0) * reaction.T
        if order and sizes[0] and not sizes[order]:
            sizes[order] += list(loops[loops > 0] / max(sizes[0]))
    scales = [
        (a / b) ** (2 / (high - low))
        for low, high in itertools.combinations(sorted(sizes), 2)
        for a, b in itertools.product(sizes[low], sizes[high])
    ]
    scales += [kernel.reach() ** -2 for kernel in matrix.kernels]
    return float(min(scales, default=1.0)), float(max(scales, default=1.0))


def k2_sweep(matrix: WaveMatrix, below: float, above: float, per_decade: int) -> Array:
    """Even in the logarithm, and so far beyond the scales. Steeper terms take over sooner."""
    least, greatest = k2_scales(matrix)
    order = max(2, *(term.order for term in matrix.terms))
    low, high = least * below, greatest * above ** (2 / order)
    return np.geomspace(low, high, 2 + int(per_decade * math.log10(high / low)))


def k2_ripples(matrix: WaveMatrix, count: int = RIPPLES) -> Array:
    """Even in k, for the lobes of each kernel's transform; indexed [kernel, sample]."""
    steps = [math.tau / _PER_RIPPLE / kernel.reach(_TAIL) for kernel in matrix.kernels]
    return np.outer(steps, np.arange(1.0, count + 1)) ** 2


def peaks(values: Array, most: int) -> NDArray[np.intp]:
    """The indices of the highest local maxima, the ends aside."""
    found = 1 + np.flatnonzero((values[1:-1] > values[:-2]) & (values[1:-1] >= values[2:]))
    return found[np.argsort(-values[found], kind="stable")[:most]]


def summits(
    function: Callable[[Array], Array], low: Array, high: Array, zooms: int = _ZOOMS
) -> tuple[Array, Array]:
    """Where a function has its maximum between each pair of ends, and its values there.

    It is given a row of points for each pair: evenly spread at first, and then for parabolas.
    """
    rows = np.arange(len(low))
    if not rows.size:
        return low, low
    place, spacing = (low + high) / 2, (high - low) / _ZOOM
    for _ in range(zooms):
        x = np.linspace(low, high, _ZOOM, axis=1)
        best = function(x).argmax(axis=1)
        low, high = x[rows, np.maximum(best - 1, 0)], x[rows, np.minimum(best + 1, _ZOOM - 1)]
        place, spacing = x[rows, best], x[:, 1] - x[:, 0]
    for width in _PARABOLAS:
        before, here, after = function(place[:, None] + np.outer(width * spacing, [-1, 0, 1])).T
        with np.errstate(all="ignore"):
            bend = 2 * here - before - after
            move = np.where(bend > 0, (after - before) / (2 * bend), 0.0)
        place = np.clip(place + width * spacing * np.nan_to_num(move), low, high)
    return place, function(place[:, None])[:, 0]


def _sizes(matrices: list[Array]) -> list[float]:
    sizes = np.abs([[*spectrum(matrix), *np.diag(matrix)] for matrix in matrices])
    return [float(sizes[sizes > 0].min()), float(sizes.max())] if sizes.any() else []
