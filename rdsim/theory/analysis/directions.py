"""For each wavenumber, the direction in which a wave does best."""

import itertools
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from rdsim.theory.analysis.wave_matrix import WaveMatrix

Array = NDArray[np.float64]

_SECTORS = 12  # of half a turn, for the first look
_PROBE, _FINEST = 1e-3, 1e-7  # angles
_MOST_MOVES = 80
_BETTER = 1e-13  # relative: of equally good directions the first is taken, which is an axis


def best_vectors(matrix: WaveMatrix, k: Array, merit: Callable[[Array], Array]) -> Array:
    """The wave vectors of these lengths with the greatest ``merit``, in shape (*k.shape, axes).

    The axes without a first derivative are all alike, so one stands for them. Opposite vectors
    are one wave. What remains are at most two angles: a coarse look, and then a compass search.
    """
    others = [axis for axis in range(matrix.dimension) if axis not in matrix.axes]
    basis = np.eye(matrix.dimension)[matrix.axes + others[:1]]
    if len(basis) == 1:
        return k[..., None] * basis[0]
    lengths, count = k.ravel(), len(basis) - 1
    # With a mirror symmetry, as along an axis that has no derivative, a quarter turn is enough.
    sectors = _SECTORS if len(matrix.odd_axes) == len(basis) else _SECTORS // 2 + 1
    coarse = np.arange(sectors) * np.pi / _SECTORS
    grid = np.array(
        list(itertools.product(coarse, *[np.arange(_SECTORS) * np.pi / _SECTORS] * (count - 1)))
    )

    def choose(chosen: NDArray[np.intp], trials: Array) -> tuple[Array, Array, Array]:
        """The best of the angles for each length, its merit, and the size of all merits."""
        merits = merit(lengths[chosen, None, None] * (_unit(trials) @ basis))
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
    """From the angle to the first axis and, if there is one, the angle about it."""
    polar, around = angles[..., 0], angles[..., -1]
    if angles.shape[-1] == 1:
        return np.stack([np.cos(polar), np.sin(polar)], axis=-1)
    across = np.sin(polar)
    return np.stack([np.cos(polar), across * np.cos(around), across * np.sin(around)], axis=-1)
