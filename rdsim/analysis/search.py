"""Equilibria of any kinetics, by Newton's method from a lattice of starts on every face.

A face is a choice of species that are exactly zero. On it the others are searched in their
logarithms, so that a state of 1e-6 is found as surely as one of 1e6.
"""

import itertools
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from rdsim.analysis.kinetics import Kinetics
from rdsim.analysis.linearisation import tends_to_rest
from rdsim.analysis.residuals import at_rest

Array = NDArray[np.float64]

SMALLEST, LARGEST = 1e-9, 1e9
MAX_STATES = 200
_MAX_FACES = 64
_STARTS = 900
_ITERATIONS = 90
_LONGEST_STEP = 2.0


def search(kinetics: Kinetics) -> tuple[list[Array], list[Array], list[str]]:
    """The isolated states, the points found on continua (an array a face), and what was done."""
    count = len(kinetics.state)
    signed = np.array([species.signed for species in kinetics.scenario.species])
    region = f"zero or {SMALLEST:g} to {LARGEST:g}" + " in size" * bool(signed.any())
    notes = [f"Searched numerically where each species is {region}."]
    faces = list(itertools.islice(_faces(count), _MAX_FACES))
    if len(faces) < 2**count:
        notes.append(
            f"Only {len(faces)} of the {2**count} choices of absent species were searched, those "
            "with the fewest and the most, so equilibria may be missing."
        )
    states: list[Array] = []
    continua: list[Array] = []
    for present in faces:
        starts = _lattice(present, signed, _STARTS if len(faces) <= 16 else _STARTS // 8)
        found = _distinct(kinetics, settle(kinetics, starts, present))
        if present.any() and 0 < len(found) <= MAX_STATES:
            again = settle(kinetics, _surroundings(found[:20], present), present)
            found = _distinct(kinetics, np.column_stack([found.T, again]))
        spread = np.array([_on_continuum(kinetics, state) for state in found], dtype=bool)
        if spread.any():
            continua.append(found[spread])
        states += [_sharpened(kinetics, state) for state in found[~spread]]
    states = [state for state in states if not _echoes_a_face(kinetics, state, states)]
    if len(states) > MAX_STATES:
        states = sorted(states, key=lambda state: np.abs(state).max())[:MAX_STATES]
        notes.append(f"There are over {MAX_STATES} equilibria; these are the smallest found.")
    return states, continua, notes


def _faces(count: int) -> Iterator[NDArray[np.bool_]]:
    for size in sorted(range(count + 1), key=lambda size: (min(size, count - size), -size)):
        for chosen in itertools.combinations(range(count), size):
            yield np.isin(np.arange(count), chosen)


def even_points(dimension: int, count: int) -> Array:
    """Columns in the unit cube, by the additive recurrence on the generalised golden ratio."""
    ratio = 2.0
    for _ in range(40):
        ratio = (1 + ratio) ** (1 / (dimension + 1))
    return np.outer(ratio ** -np.arange(1.0, dimension + 1), np.arange(1, count + 1)) % 1


def _lattice(present: NDArray[np.bool_], signed: NDArray[np.bool_], count: int) -> Array:
    """Evenly spread starts: half over the whole region, half over the usual sizes."""
    if not present.any():
        return np.zeros((len(present), 1))
    spread = np.zeros((len(present), count))
    spread[present] = even_points(int(present.sum()), count)
    reach = np.where(np.arange(count) < count // 2, LARGEST, 300.0)
    flips = np.random.default_rng(0).choice([-1, 1], spread.shape)
    return reach ** (2 * spread - 1) * np.where(signed[:, None], flips, 1) * present[:, None]


def _surroundings(states: Array, present: NDArray[np.bool_]) -> Array:
    """Starts close to known states, where a neighbour with a small basin would hide."""
    distances = np.repeat(np.geomspace(1e-5, 1, 16), 4)
    offsets = distances * np.random.default_rng(0).normal(size=(len(present), len(distances)))
    return np.column_stack([state[:, None] * np.exp(offsets) for state in states])


def settle(kinetics: Kinetics, starts: Array, present: NDArray[np.bool_]) -> Array:
    """The columns that Newton's method brings to rest by moving the ``present`` species.

    Steps are least-squares ones, so that multiple roots and continua attract too.
    """
    states = starts.copy()
    if not present.any():
        origin = states[:, 0]
        undefined = not np.isfinite(kinetics.rate(origin)).all()
        rests = tends_to_rest(kinetics, origin) if undefined else at_rest(kinetics.scenario, origin)
        return states[:, : int(rests)]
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
                longest[active] * np.where(turned, 0.5, 1.2), _LONGEST_STEP
            )
            previous[:, active] = step
            points[inside] *= np.exp(step * np.minimum(1, longest[active] / (size + 1e-300)))
            states[:, active] = points
            active = active[(size > 1e-14) & _within(points[inside], margin=1e3)]
            if not active.size:
                break
    states = states[:, _within(states[inside], margin=1.001)]
    return states[:, at_rest(kinetics.scenario, states)]


def _within(values: Array, margin: float) -> NDArray[np.bool_]:
    return ((np.abs(values) > SMALLEST / margin) & (np.abs(values) < LARGEST * margin)).all(axis=0)


def _least_squares(matrices: Array, targets: Array) -> Array:
    """Solves matrices[:, :, p] x = targets[:, p] for every p, with rows and columns scaled."""
    usable = np.isfinite(matrices).all(axis=1) & np.isfinite(targets)
    matrices, targets = np.where(usable[:, None], matrices, 0), np.where(usable, targets, 0)
    rows = np.maximum(np.abs(matrices).max(axis=1), 1e-30 * np.abs(targets)) + 1e-300
    matrices = matrices / rows[:, None]
    columns = np.abs(matrices).max(axis=0) + 1e-100
    matrices = matrices / columns
    normal = np.einsum("ijp,ikp->pjk", matrices, matrices) + 1e-14 * np.eye(len(columns))
    right = np.einsum("ijp,ip->pj", matrices, targets / rows)
    return np.linalg.solve(normal, right[..., None])[..., 0].T / columns


def _distinct(kinetics: Kinetics, states: Array) -> Array:
    """One row for each root. Two near points are one root if the rates rest between them too."""
    kept = []
    states = states[:, np.argsort(np.abs(states).max(axis=0))]
    while states.size and len(kept) <= MAX_STATES:
        first = states[:, :1]
        gap = (np.abs(states - first) / (np.abs(first) + 1e-300)).max(axis=0)
        same, near = gap < 1e-10, (gap >= 1e-10) & (gap < 1e-3)
        if near.any():
            same[near] = at_rest(kinetics.scenario, 0.618 * first + 0.382 * states[:, near])
        members = states[:, same]
        kept.append(members[:, np.argsort(members.sum(axis=0))[members.shape[1] // 2]])
        states = states[:, ~same]
    return np.array(kept).reshape(-1, len(states))


def _flat_direction(kinetics: Kinetics, state: Array) -> Array | None:
    """A relative change of the present species that leaves the rates at rest to first order."""
    present = state != 0
    around = state[:, None] * (1 + np.outer(np.linspace(0.5, 1, len(state)), [0, 0.01]))
    slopes = kinetics.jacobian(around)[:, present] * state[present, None]
    if not present.any() or not np.isfinite(slopes[..., 0]).all():
        return None
    rows = np.nan_to_num(np.abs(slopes), posinf=0).max(axis=(1, 2)) + 1e-300
    _, sizes, directions = np.linalg.svd(slopes[..., 0] / rows[:, None])
    direction = np.zeros(len(state))
    direction[present] = directions[-1]
    return direction if sizes[-1] < 1e-4 else None


def _on_continuum(kinetics: Kinetics, state: Array) -> bool:
    direction = _flat_direction(kinetics, state)
    if direction is None:
        return False
    starts = state[:, None] * np.exp(np.outer(direction, [-0.03, 0.03]))
    present = state != 0
    ends = settle(kinetics, starts, present)
    gaps = np.abs(np.log(ends[present] / state[present, None])).max(axis=0)
    return bool(((gaps > 0.01) & (gaps < 0.05)).any())


def _sharpened(kinetics: Kinetics, state: Array) -> Array:
    """A double root is known to half the digits from f = 0, and to all from det J = 0."""
    direction = _flat_direction(kinetics, state)
    if direction is None:
        return state
    present = state != 0
    sharp = state
    with np.errstate(all="ignore"):
        for _ in range(3):
            here, there = (
                np.linalg.det(kinetics.jacobian(point)[np.ix_(present, present)])
                for point in (sharp, sharp * (1 + 1e-7 * direction))
            )
            sharp = sharp * (1 + 1e-7 * direction * here / (here - there))
    close = np.allclose(sharp, state, rtol=1e-4, atol=0)
    return sharp if close and at_rest(kinetics.scenario, sharp) else state


def _echoes_a_face(kinetics: Kinetics, state: Array, states: list[Array]) -> bool:
    """Whether only round-off sets a state apart from one with more zeros, as in 1 − cos(u)."""
    for other in states:
        lost = (other == 0) & (state != 0)
        if lost.any() and np.allclose(np.where(lost, 0, state), other, rtol=1e-6, atol=0):
            between = other[:, None] + np.outer(state - other, [0.13, 0.382, 0.71])
            if at_rest(kinetics.scenario, between).all():
                return True
    return False
