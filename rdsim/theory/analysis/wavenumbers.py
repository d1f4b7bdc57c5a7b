"""Which wavenumbers and directions to look at, and how to close in on a maximum between them."""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.model.radial_kernels import RadialKernel
from rdsim.theory.analysis.family import Family, Index, Kernels
from rdsim.theory.analysis.stability import spectrum
from rdsim.theory.analysis.wave_matrix import WaveMatrix

Array = NDArray[np.float64]

RIPPLES = 64  # samples of a kernel's transform, at first
_PER_RIPPLE = 8  # samples in each ripple of a kernel's transform
_TAIL = 0.1  # a ripple is 2π over the distance that leaves out this share of the kernel
_ZOOM = 9  # factor by which each round narrows the bracket of a maximum
_ZOOMS = 3  # such rounds
_PARABOLAS = (1.0, 1 / 64)  # their widths, in spacings of the last zoom

_SECTORS = 12  # of half a turn, for the first look
_PROBE = 1e-3  # the angle by which a direction is turned, to see if it is the best
_FINEST = 1e-7  # the angle at which the search for the best direction stops
_MOST_MOVES = 80
_BETTER = 1e-13  # relative: of equally good directions the first is taken, which is an axis


def k2_scales(matrix: WaveMatrix) -> tuple[float, float]:
    """Return the least and the greatest k² at which terms of two orders, or a kernel, are of one
    size.
    """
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
    """Return values of k², even in the logarithm, that reach so far beyond the scales. Steeper
    terms take over sooner.
    """
    least, greatest = k2_scales(matrix)
    order = max(2, *(term.order for term in matrix.terms))
    low, high = least * below, greatest * above ** (2 / order)
    return np.geomspace(low, high, 2 + int(per_decade * math.log10(high / low)))


def k2_ripples(matrix: WaveMatrix, count: int = RIPPLES) -> Array:
    """Return k² even in k, for the lobes of each kernel's transform, indexed [kernel, sample]."""
    return np.outer([*map(ripple_step, matrix.kernels)], np.arange(1.0, count + 1)) ** 2


def ripple_step(kernel: RadialKernel | Kernels) -> Any:
    """Return the step in k that samples the lobes of a kernel's transform."""
    return math.tau / _PER_RIPPLE / kernel.reach(_TAIL)


def peaks(values: Array, most: int) -> NDArray[np.intp]:
    """Return the indices of the highest local maxima, the ends aside."""
    found = 1 + np.flatnonzero((values[1:-1] > values[:-2]) & (values[1:-1] >= values[2:]))
    return found[np.argsort(-values[found], kind="stable")[:most]]


def summits(
    function: Callable[[Array], Array], low: Array, high: Array, zooms: int = _ZOOMS
) -> tuple[Array, Array]:
    """Return where a function has its maximum between each pair of ends, and its values there.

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


def best_vectors(
    matrix: WaveMatrix | Family, k: Array, merit: Callable[[Index, Array], Array]
) -> Array:
    """Return the wave vectors of these lengths with the greatest ``merit``, in shape (*k.shape,
    axes).

    That is given the indices of some lengths, and a row of vectors for each.
    The axes without a first derivative are all alike, so one stands for them. Opposite vectors
    are one wave. What remains are at most two angles: a coarse look, and then a compass search.
    """
    others = [axis for axis in range(matrix.dimension) if axis not in matrix.axes]
    basis = np.eye(matrix.dimension)[matrix.axes + others[:1]]
    if len(basis) == 1 or not k.size:
        return k[..., None] * basis[0]
    lengths, count = k.ravel(), len(basis) - 1
    # With a mirror symmetry, as along an axis that has no derivative, a quarter turn is enough.
    sectors = _SECTORS if len(matrix.odd_axes) == len(basis) else _SECTORS // 2 + 1
    coarse = np.arange(sectors) * np.pi / _SECTORS
    grid = np.array(
        list(itertools.product(coarse, *[np.arange(_SECTORS) * np.pi / _SECTORS] * (count - 1)))
    )

    def choose(chosen: NDArray[np.intp], trials: Array) -> tuple[Array, Array, Array]:
        """Return the best of the angles for each length, its merit, and the size of all merits."""
        merits = merit(chosen, lengths[chosen, None, None] * (_unit(trials) @ basis))
        merits = np.where(np.isnan(merits), -np.inf, merits)
        size = np.abs(np.where(np.isfinite(merits), merits, 0.0)).max(axis=1)
        best = (merits >= (merits.max(axis=1) - _BETTER * size)[:, None]).argmax(axis=1)
        rows = np.arange(len(chosen))
        return trials[rows, best], merits[rows, best], size

    everyone = np.arange(len(lengths))
    angles, merits, size = choose(everyone, np.broadcast_to(grid, (len(lengths), *grid.shape)))
    compass = np.vstack([np.eye(count), -np.eye(count)])
    # Mostly an axis is best, which one probe to each side confirms.
    probed = choose(everyone, angles[:, None] + _PROBE * compass)[1]
    steps = np.where(probed > merits + _BETTER * size, np.pi / _SECTORS / 2, 0.0)
    for _ in range(_MOST_MOVES):
        active = np.flatnonzero(steps > _FINEST)
        if not active.size:
            break
        trial, gained, _ = choose(
            active, angles[active, None] + steps[active, None, None] * compass
        )
        better = gained > merits[active]
        angles[active[better]], merits[active[better]] = trial[better], gained[better]
        steps[active[~better]] /= 3
    units = _unit(angles) @ basis
    units[np.abs(units) < _FINEST] = 0.0
    return np.asarray(lengths[:, None] * units).reshape(*k.shape, matrix.dimension)


def _unit(angles: Array) -> Array:
    """Make unit vectors from the angle to the first axis and, in 3D, the angle about it."""
    polar, around = angles[..., 0], angles[..., -1]
    if angles.shape[-1] == 1:
        return np.stack([np.cos(polar), np.sin(polar)], axis=-1)
    across = np.sin(polar)
    return np.stack([np.cos(polar), across * np.cos(around), across * np.sin(around)], axis=-1)
