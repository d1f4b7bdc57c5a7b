"""Newton's method from many starts at once, in the logarithms of the species that are present.

States are columns, and absent species are zero in all of them.
"""

import functools
import itertools

import numpy as np
from numpy.typing import NDArray

from rdsim.theory.analysis.kinetics import Kinetics
from rdsim.theory.analysis.linearisation import tends_to_rest
from rdsim.theory.analysis.residuals import rates_at_rest
from rdsim.theory.analysis.sampling import even_points

Array = NDArray[np.float64]

SMALLEST = 1e-9  # density that is searched
LARGEST = 1e9  # density that is searched
_USUAL = 300.0  # most species lie between this and its reciprocal
_GRID_SIDES = {1: 4000, 2: 180, 3: 30}
_MAX_CELLS = 256
_HALVINGS = 24
_DISTANCES = np.geomspace(1e-5, 1, 16)  # from a known state, in the logarithms
_STARTS_PER_DISTANCE = 4

TINY = 1e-300  # keeps a divisor from zero
_ITERATIONS = 90
_LONGEST_STEP = 2.0  # in the logarithm of a density
_CONVERGED = 1e-14  # the step in that logarithm at which the iteration stops
_SHORTER = 0.5  # factor on the longest step, after the direction has reversed
_LONGER = 1.2  # factor on it otherwise
_ON_EDGE = 1.001  # factor beyond the region searched, within which a root still counts
_STRAYED = 1e3  # factor beyond that region, at which a start is given up
_NO_SLOPE = 1e-30  # the least scale of a row of the Jacobian, over its rate
_NO_COLUMN = 1e-100  # the least scale of a column
_DAMPING = 1e-14  # of the normal equations, as in Levenberg's method


def lattice(present: NDArray[np.bool_], signed: NDArray[np.bool_], count: int) -> Array:
    """Return evenly spread starts: half over the whole region, half over the usual sizes."""
    if not present.any():
        return np.zeros((len(present), 1))
    spread = np.zeros((len(present), count))
    spread[present] = even_points(int(present.sum()), count)
    reach = np.where(np.arange(count) < count // 2, LARGEST, _USUAL)
    flips = np.random.default_rng(0).choice([-1, 1], spread.shape)
    return reach ** (2 * spread - 1) * np.where(signed[:, None], flips, 1) * present[:, None]


def surroundings(states: Array, present: NDArray[np.bool_]) -> Array:
    """Return starts close to known states, where a neighbour with a small basin would hide."""
    distances = np.repeat(_DISTANCES, _STARTS_PER_DISTANCE)
    offsets = distances * np.random.default_rng(0).normal(size=(len(present), len(distances)))
    return np.column_stack([state[:, None] * np.exp(offsets) for state in states])


def sign_changes(
    kinetics: Kinetics, present: NDArray[np.bool_], signed: NDArray[np.bool_]
) -> Array:
    """Cells of a logarithmic grid in which every rate changes sign, as found and once shrunk.

    They give away steep switches, whose flat surroundings tell Newton's method nothing.
    """
    inside = np.flatnonzero(present)
    dimension = len(inside)
    if dimension not in _GRID_SIDES:
        return np.zeros((len(present), 0))
    sizes = np.geomspace(SMALLEST, LARGEST, _GRID_SIDES[dimension])
    axes = [np.concatenate([-sizes[::-1], sizes]) if signed[i] else sizes for i in inside]
    corners = np.array(list(itertools.product((0, 1), repeat=dimension))).T[:, :, None]

    def embedded(values: Array) -> Array:
        states = np.zeros((len(present), *values.shape[1:]))
        states[inside] = values
        return states

    def straddles(corner_rates: list[Array]) -> NDArray[np.bool_]:
        least, most = (functools.reduce(f, corner_rates) for f in (np.fmin, np.fmax))
        return np.asarray(((least <= 0) & (most >= 0)).all(axis=0))

    rates = kinetics.rate(embedded(np.array(np.meshgrid(*axes, indexing="ij"))))[inside]
    shifts = itertools.product((slice(-1), slice(1, None)), repeat=dimension)
    cells = _thinned(np.array(np.nonzero(straddles([rates[:, *shift] for shift in shifts]))))
    low = np.array([axis[i] for axis, i in zip(axes, cells, strict=True)])
    width = np.array([np.diff(axis)[i] for axis, i in zip(axes, cells, strict=True)])
    found = low + width / 2
    for _ in range(_HALVINGS):
        low = (low[:, None] + corners * width[:, None] / 2).reshape(dimension, -1)
        width = np.tile(width / 2, 2**dimension)
        rates = kinetics.rate(embedded(low[:, None] + corners * width[:, None]))[inside]
        kept = _thinned(np.flatnonzero(straddles(list(rates.swapaxes(0, 1)))))
        low, width = low[:, kept], width[:, kept]
    return embedded(np.column_stack([found, low + width / 2]))


def _thinned(indices: NDArray[np.intp]) -> NDArray[np.intp]:
    return indices[..., :: 1 + indices.shape[-1] // _MAX_CELLS]


def settle(kinetics: Kinetics, starts: Array, present: NDArray[np.bool_]) -> Array:
    """Return the columns that Newton's method brings to rest by moving the ``present`` species."""
    states = newton(kinetics, starts, present) if present.any() else starts
    states = states[:, _within(states[present], margin=_ON_EDGE)]
    defined = np.isfinite(kinetics.rate(states))
    zero = rates_at_rest(kinetics.scenario, states)
    rests = np.asarray(zero.all(axis=0))
    # On a face a rate may reach zero only as a limit, as u log u does.
    for i in np.flatnonzero((zero | ~defined).all(axis=0) & ~rests & (states == 0).any(axis=0)):
        rests[i] = tends_to_rest(kinetics, states[:, i])
    return states[:, rests]


def newton(kinetics: Kinetics, starts: Array, present: NDArray[np.bool_]) -> Array:
    """Iterate with least-squares steps, so that multiple roots and continua attract too."""
    states = starts.copy()
    inside = np.flatnonzero(present)
    active = np.arange(states.shape[1])
    longest = np.full(len(active), _LONGEST_STEP)
    previous = np.zeros((len(inside), len(active)))
    with np.errstate(all="ignore"):
        for _ in range(_ITERATIONS):
            points = states[:, active]
            rates = kinetics.rate(points)
            slopes = kinetics.jacobian(points)[:, inside] * points[inside]
            # Newton's method on the per-capita rates f/u, which do not draw it to u = 0.
            slopes[inside, np.arange(len(inside))] -= rates[inside]
            step = _least_squares(slopes, -rates)
            size = np.abs(step).max(axis=0)
            # Shorter steps after each reversal turn a cycle round a steep root into bisection.
            turned = (step * previous[:, active]).sum(axis=0) < 0
            longest[active] = np.minimum(
                longest[active] * np.where(turned, _SHORTER, _LONGER), _LONGEST_STEP
            )
            previous[:, active] = step
            points[inside] *= np.exp(step * np.minimum(1, longest[active] / (size + TINY)))
            states[:, active] = points
            active = active[(size > _CONVERGED) & _within(points[inside], margin=_STRAYED)]
            if not active.size:
                break
    return states


def _within(values: Array, margin: float) -> NDArray[np.bool_]:
    return np.asarray(((abs(values) > SMALLEST / margin) & (abs(values) < LARGEST * margin)).all(0))


def _least_squares(matrices: Array, targets: Array) -> Array:
    """Solve matrices[:, :, p] x = targets[:, p] for every p, with rows and columns scaled."""
    usable = np.isfinite(matrices).all(axis=1) & np.isfinite(targets)
    matrices, targets = np.where(usable[:, None], matrices, 0), np.where(usable, targets, 0)
    rows = np.maximum(np.abs(matrices).max(axis=1), _NO_SLOPE * np.abs(targets)) + TINY
    matrices = matrices / rows[:, None]
    columns = np.abs(matrices).max(axis=0) + _NO_COLUMN
    matrices = matrices / columns
    normal = np.einsum("ijp,ikp->pjk", matrices, matrices) + _DAMPING * np.eye(len(columns))
    right = np.einsum("ijp,ip->pj", matrices, targets / rows)
    return np.linalg.solve(normal, right[..., None])[..., 0].T / columns
