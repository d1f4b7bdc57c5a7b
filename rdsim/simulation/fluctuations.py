"""The bias that a grid and a step give the fluctuations of a linear equation. It needs no sampling.

A mode with the matrix A = J - k² D gains the covariance Q in a step, and is multiplied by R. Both
are known for each scheme, so the covariance after 2^m steps takes m doublings. Very short steps
give the exact one.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rdsim.discretisation.stencils import Stencil
from rdsim.model.grid import Grid, fundamental

Array = NDArray[np.float64]

_TABLE = 400  # values of k², between which variances are interpolated
_GROUPS = (400, 60, 28)  # of modes along an axis within the grid, by the number of dimensions
_BEYOND, _GROUPS_BEYOND = 1e5, 40  # times the grid's modes: how far the true ones are followed
_EXACT_SPAN = 1e-3  # dt |A| of a step that counts as exact
_E_FOLDINGS = 3.0  # of a growing mode, for which the linear equation is followed


class Linearised(NamedTuple):
    """``terms`` are J, D and the matrix of any fourth derivatives: the factors of (-k²)^n.

    ``strengths`` are each species' squared factor; a length of zero means white noise.
    """

    terms: Array
    strengths: Array
    lengths: Array


class Bias(NamedTuple):
    """For each species: its r.m.s. fluctuation on the grid, and the relative errors in that."""

    sizes: Array
    space: Array
    time: Array


def bias(
    linear: Linearised, grid: Grid, stencil: Stencil, order: int, dt: float, end: float
) -> Bias:
    """Return the bias at the ``end``, from none at the start, under a scheme of this weak order."""
    on_grid, counts = _modes(grid, beyond=False)
    true, true_counts = _modes(grid, beyond=True)
    least = min(map(fundamental, grid.size, grid.periodic)) ** 2
    k2 = np.append(0, np.geomspace(least / 4, max(_squares(true).max(), least), _TABLE))
    matrices = np.tensordot(np.vander(-k2, len(linear.terms), increasing=True), linear.terms, 1)
    growth = np.linalg.eigvals(matrices).real.max()
    horizon = min(end, _E_FOLDINGS / growth) if growth > 0 else end
    doublings = max(0, round(math.log2(horizon / dt)))
    pace = np.abs(matrices).sum(axis=-1).max(axis=-1) * dt
    halvings = np.ceil(np.log2(np.maximum(pace / _EXACT_SPAN, 1))).astype(int)
    exact = _variances(matrices, dt * 0.5**halvings, 2, doublings + halvings)
    stepped = _variances(matrices, np.full(len(k2), dt), order, np.full(len(k2), doublings))
    held = np.searchsorted(k2, stencil.largest_k2)
    # Beyond the grid the scheme may be unstable, and has no say.
    ratios = np.ones_like(exact)
    np.divide(stepped[:held], exact[:held], out=ratios[:held], where=exact[:held] > 0)
    ratios[held:] = ratios[held - 1]

    def size(table: Array, waves: Sequence[Array], felt: Array, weights: Array) -> Array:
        """On the grid, a wave also gets the power of the shorter ones that look like it there."""
        aliases = np.arange(-2, 3) * math.tau if waves is on_grid else np.zeros(1)
        total = np.zeros(len(linear.strengths))
        for source in np.flatnonzero(linear.strengths):
            length, power = linear.lengths[source], 1 / math.prod(grid.size)
            for k, h in zip(waves, grid.spacing, strict=True) if length else ():
                alike = sum(np.exp(-(((k + alias / h) * length) ** 2) / 2) for alias in aliases)
                power = power * math.sqrt(math.tau) * length * alike
            for i in range(len(total)):
                logs = np.log(np.maximum(table[:, source, i], 1e-300))
                at = np.interp(np.log(felt + least / 8), np.log(k2 + least / 8), logs)
                total[i] += linear.strengths[source] * (weights * power * np.exp(at)).sum()
        return np.sqrt(total)

    felt = stencil.k2(on_grid)
    sizes = size(exact, on_grid, felt, counts)
    others = (
        size(exact, true, _squares(true), true_counts),
        size(exact * ratios, on_grid, felt, counts),
    )
    is_stirred = sizes > 1e-100
    with np.errstate(all="ignore"):
        space, time = abs(sizes / others[0] - 1), abs(others[1] / sizes - 1)
    return Bias(sizes * is_stirred, np.where(is_stirred, space, 0), np.where(is_stirred, time, 0))


def _variances(matrices: Array, dt: Array, order: int, doublings: NDArray[np.int64]) -> Array:
    """Under unit noise in one species, indexed [mode, that species, species]."""
    identity, z = np.eye(matrices.shape[-1]), matrices * dt[:, None, None]
    step = (identity + z + (order - 1) * z @ z / 2)[:, None]
    kicks = dt[:, None, None, None] * identity[:, :, None] * identity[:, None, :]
    with np.errstate(all="ignore"):
        gained = kicks if order == 1 else (kicks + step @ kicks @ step.swapaxes(-1, -2)) / 2
        for done in range(doublings.max()):
            on = doublings > done
            gained[on] += step[on] @ gained[on] @ step[on].swapaxes(-1, -2)
            step[on] = step[on] @ step[on]
    return np.diagonal(gained, axis1=-2, axis2=-1).copy()


def _modes(grid: Grid, beyond: bool) -> tuple[list[Array], Array]:
    """Wavenumbers along each axis that stand for groups of modes, and the groups' sizes."""
    waves, counts = [], []
    for size, cells, wraps in zip(grid.size, grid.cells, grid.periodic, strict=True):
        top = (cells + 1) / 2 if wraps else cells
        edges = np.unique(np.geomspace(1, top, _GROUPS[len(grid.cells) - 1]).round().clip(max=top))
        edges = np.union1d(edges, [top])
        if beyond and cells > 1:
            edges = np.union1d(edges, top * np.geomspace(1, _BEYOND, _GROUPS_BEYOND))
        # The geometric mean is exact for a variance that falls as 1/k².
        low, high = edges[:-1] - 0.5, edges[1:] - 0.5
        middles = np.where(high - low == 1, low + 0.5, np.sqrt(low * high))
        waves.append(np.append(0, middles) * fundamental(size, wraps))
        counts.append(np.append(1, np.diff(edges) * (1 + wraps)))
    return list(np.ix_(*waves)), np.asarray(math.prod(np.ix_(*counts)))


def _squares(waves: Sequence[Array]) -> Array:
    return np.asarray(sum(k**2 for k in waves))
