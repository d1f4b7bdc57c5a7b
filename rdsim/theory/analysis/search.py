"""Equilibria of any kinetics, by Newton's method from a lattice of starts on every face.

A face is a choice of species that are exactly zero. On it the others are searched in their
logarithms, so that a state of 1e-6 is found as surely as one of 1e6.
"""

import itertools
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from rdsim.theory.analysis.confirmation import TOLERANCE, confirmed, polished
from rdsim.theory.analysis.kinetics import Kinetics
from rdsim.theory.analysis.newton import (
    LARGEST,
    SMALLEST,
    TINY,
    lattice,
    newton,
    settle,
    sign_changes,
    surroundings,
)
from rdsim.theory.analysis.residuals import at_rest, rates_with_errors

Array = NDArray[np.float64]

MAX_STATES = 200
_CROWDED = 40  # states on one face, beyond which some are surely missed
_MAX_FACES = 64
_FEW_FACES = 16  # with more, each gets fewer starts
_STARTS = 900  # for Newton's method, on each face
_FEWER_STARTS = 112  # where there are many faces
_MAX_SURROUNDED = 20  # states around which the search starts again
_MAX_POLISHED = 3
_SAME = 1e-10  # the relative gap within which two roots are one
_NEAR = 1e-3  # the relative gap within which they may be one
_PUSH = 0.03  # relative, along a null direction
_SINGULAR = 1e-4  # a singular value of the scaled Jacobian
_SECANT_STEP = 1e-7  # relative, of the secant method for det J = 0
_SECANT_REACH = 1e-4  # how far that may move a root, relatively
_SMALL = 1e-4  # a value that may be zero but for round-off
_GOLDEN = 0.382  # of an interval: no simple fraction, so no root falls there by symmetry


def search(kinetics: Kinetics) -> tuple[list[Array], list[Array], list[str]]:
    """Return the isolated states, the points found on continua (an array a face), and what was
    done.
    """
    count = len(kinetics.state)
    signed = np.array([species.signed for species in kinetics.scenario.species])
    region = f"zero or {SMALLEST:g} to {LARGEST:g}" + (" in size" if signed.any() else "")
    notes = [f"Searched numerically where each species is {region}."]
    faces = list(itertools.islice(_faces(count), _MAX_FACES))
    if len(faces) < 2**count:
        notes.append(
            f"Only {len(faces)} of the {2**count} choices of absent species were searched, those "
            "with the fewest and the most, so equilibria may be missing."
        )
    states: list[Array] = []
    continua: list[Array] = []
    crowded = False
    for present in faces:
        starts = lattice(present, signed, _STARTS if len(faces) <= _FEW_FACES else _FEWER_STARTS)
        starts = np.column_stack([starts, sign_changes(kinetics, present, signed)])
        single, spread = _isolated_and_spread(kinetics, settle(kinetics, starts, present), present)
        true = are_roots(kinetics, spread)
        single = _roots_among(kinetics, np.vstack([single, spread[~true][:_MAX_POLISHED]]))
        spread = spread[true]
        if present.any() and 0 < len(single) <= MAX_STATES:
            again = settle(kinetics, surroundings(single[:_MAX_SURROUNDED], present), present)
            more, _ = _isolated_and_spread(kinetics, np.column_stack([single.T, again]), present)
            single = _roots_among(kinetics, more) if len(more) > len(single) else single
        crowded |= len(single) > _CROWDED
        if len(spread):
            continua.append(spread)
        states += [_refined_double_root(kinetics, state) + 0.0 for state in single]
    if crowded or len(states) > MAX_STATES:
        states = sorted(states, key=lambda state: np.abs(state).max())[:MAX_STATES]
        notes.append(
            f"There are too many equilibria to find them all; {len(states)} of them are kept."
        )
    return states, continua, notes


def are_roots(kinetics: Kinetics, rows: Array) -> NDArray[np.bool_]:
    """Return which states are confirmed.

    Where a rate has no value, its limit has been checked instead.
    """
    roots = np.asarray(~np.isfinite(rates_with_errors(kinetics.scenario, rows.T)[0]).all(axis=0))
    roots[~roots] = confirmed(kinetics.scenario, rows[~roots].T)
    return roots


def _roots_among(kinetics: Kinetics, rows: Array) -> Array:
    """Return the confirmed rows, and any root that long arithmetic finds from a few false ones.

    Floating point cannot tell those from a true root beside them, as in a very hot reactor.
    """
    true = are_roots(kinetics, rows)
    roots = list(rows[true])
    for row in rows[~true][-_MAX_POLISHED:]:
        root = polished(kinetics.scenario, row)
        if root is None or (np.sign(root) != np.sign(row)).any():
            continue
        if not any(np.allclose(root, other, rtol=TOLERANCE, atol=0) for other in roots):
            roots.append(root)
    return np.array(roots).reshape(-1, rows.shape[1])


def _faces(count: int) -> Iterator[NDArray[np.bool_]]:
    for size in sorted(range(count + 1), key=lambda size: (min(size, count - size), -size)):
        for chosen in itertools.combinations(range(count), size):
            yield np.isin(np.arange(count), chosen)


def _isolated_and_spread(
    kinetics: Kinetics, states: Array, present: NDArray[np.bool_]
) -> tuple[Array, Array]:
    """Part columns at rest into a row for each isolated root, and rows that lie on continua."""
    states = states[:, ~_is_on_smaller_face(kinetics, states)]
    directions = _null_directions(kinetics, states, present)
    flat = np.flatnonzero(directions.any(axis=0))
    spread = np.zeros(states.shape[1], dtype=bool)
    for step in (-_PUSH, _PUSH) if flat.size else ():
        # Pushed along the flat direction, a multiple root comes back and a continuum does not.
        pushed = states[:, flat] * np.exp(step * directions[:, flat])
        spread[flat] |= at_rest(kinetics.scenario, pushed)
        if present.sum() == 1:
            continue
        ends = newton(kinetics, pushed, present)
        gaps = np.abs(ends[present] / states[present][:, flat] - 1).max(axis=0)
        spread[flat] |= (abs(gaps / _PUSH - 1) < 2 / 3) & at_rest(kinetics.scenario, ends)
    cloud = np.unique(states.T[spread], axis=0)
    return _distinct(kinetics, states[:, ~spread]), cloud[:: 1 + len(cloud) // MAX_STATES]


def _distinct(kinetics: Kinetics, states: Array) -> Array:
    """Return one row for each root.

    Two near points are one root if the rates rest between them too.
    """
    kept: list[Array] = []
    states = states[:, np.argsort(np.abs(states).max(axis=0))]
    while states.size and len(kept) <= MAX_STATES:
        first = states[:, :1]
        gap = (np.abs(states - first) / (np.abs(first) + TINY)).max(axis=0)
        same, near = gap < _SAME, (gap >= _SAME) & (gap < _NEAR)
        if near.any():
            same[near] = at_rest(kinetics.scenario, first + _GOLDEN * (states[:, near] - first))
        members = states[:, same]
        kept.append(members[:, np.argsort(members.sum(axis=0))[members.shape[1] // 2]])
        states = states[:, ~same]
    return np.array(kept).reshape(-1, len(states))


def _null_directions(kinetics: Kinetics, states: Array, present: NDArray[np.bool_]) -> Array:
    """Return for each column a relative change that keeps the rates at rest to first order."""
    directions = np.zeros_like(states)
    if not present.any():
        return directions
    nearby = states * (1 + np.linspace(0.005, 0.01, len(states)))[:, None]
    with np.errstate(all="ignore"):
        here, there = (kinetics.jacobian(x)[:, present] * x[present] for x in (states, nearby))
        rows = np.fmax(np.abs(here), np.abs(there)).max(axis=1, keepdims=True)
        scaled = np.nan_to_num(here / rows)
    _, sizes, vectors = np.linalg.svd(np.moveaxis(scaled, -1, 0))
    directions[present] = vectors[:, -1].T * (sizes[:, -1] < _SINGULAR)
    return directions


def _refined_double_root(kinetics: Kinetics, state: Array) -> Array:
    """A double root is known to half the digits from f = 0, and to all from det J = 0."""
    present = state != 0
    direction = _null_directions(kinetics, state[:, None], present)[:, 0]
    if not direction.any():
        return state
    sharp = state
    with np.errstate(all="ignore"):
        for _ in range(3):
            here, there = (
                np.linalg.det(kinetics.jacobian(point)[np.ix_(present, present)])
                for point in (sharp, sharp * (1 + _SECANT_STEP * direction))
            )
            sharp = sharp * (1 + _SECANT_STEP * direction * here / (here - there))
    close = np.allclose(sharp, state, rtol=_SECANT_REACH, atol=0)
    return sharp if close and at_rest(kinetics.scenario, sharp) else state


def _is_on_smaller_face(kinetics: Kinetics, states: Array) -> NDArray[np.bool_]:
    """Say whether only round-off sets a column apart from one with more zeros, as in 1 − cos(u)."""
    echoes = np.zeros(states.shape[1], dtype=bool)
    for species, values in enumerate(states):
        small = np.flatnonzero((values != 0) & (np.abs(values) < _SMALL))
        if small.size:
            shrunk = np.repeat(states[:, None, small], 4, axis=1)
            shrunk[species] *= np.array([[0], [_GOLDEN**2], [_GOLDEN], [1 - _GOLDEN]])
            echoes[small] |= at_rest(kinetics.scenario, shrunk).all(axis=0)
    return echoes
