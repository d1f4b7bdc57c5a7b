"""The first points of the branches that leave a branch point."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from rdsim.studies.branches.special import Special
from rdsim.studies.steady.arcs import system_of
from rdsim.studies.steady.system import SteadyStates
from rdsim.theory.dynamics.continuation import CurvePoint

Array = NDArray[np.float64]

FIRST_STEP = 2e-3
_FIRST_SHARE = 0.02  # of the range: the most that the first step may cover
_STRAIGHT = 0.2  # the angle between the first step and the tangent at its end
_STARTS_PER_MODE = 6  # random directions from which the leaving branches are sought
_ITERATIONS = 400  # from each
_SKEWED = 0.05


def directions(special: Special) -> Iterator[Array]:
    """Unit vectors normal to the branch, each with both signs. Several may lead to one branch."""
    node, system = special.node, system_of(special.node)
    if special.crossings:
        modes = np.array([crossing.vector.real for crossing in special.crossings])
        ways = [np.append(mode, 0.0) for mode in _symmetric_mixtures(system, modes)]
    else:
        ways = [_along_stem(node)]
    for way in ways:
        way = way - system.dot(way, node.tangent) * node.tangent
        # Of two twins the first is followed. This one has its peaks away from the corner.
        way *= (-1 if way[0] > 0 else 1) / system.norm(way)
        yield from (way, -way)


def departure(node: CurvePoint, way: Array) -> tuple[CurvePoint, Array] | None:
    """Return the first point of the branch, and that branch's tangent at the branch point."""
    system, distance = system_of(node), FIRST_STEP
    for _ in range(5):
        first = system.correct(node.y + distance * way, way, iterations=14)
        if first is not None:
            chord = (first.y - node.y) / system.norm(first.y - node.y)
            is_near = abs(first.y[-1] - node.y[-1]) < _FIRST_SHARE
            is_near &= system.norm(first.y - node.y) < 10 * FIRST_STEP
            if is_near and system.norm(chord - first.tangent) < _STRAIGHT:
                # A pattern that begins to drift shows it only at some distance.
                if len(system.shifts(first.y)) and not first.advance(0.03) and system.met_force:
                    return None
                return first, 2 * system.dot(chord, first.tangent) * chord - first.tangent
        distance /= 3
    return None


def _along_stem(node: CurvePoint) -> Array:
    """Return the more symmetric branch's tangent at the foot of a pitchfork, up to the
    node's own.
    """
    system = system_of(node)
    matrix, slope = system.jacobian(node.y), system.slope(node.y, system.rates(node.y))
    return np.append(-matrix.factorised(1e6 * matrix.round_off)(slope), 1.0)


def _symmetric_mixtures(system: SteadyStates, modes: Array) -> list[Array]:
    """Return the mixtures of the modes at which the mean of φ⁴ or of φ³ is greatest or least.

    Symmetry forces an extreme wherever it forces a branch: stripes, squares and hexagons.
    """
    if len(modes) == 1:
        return list(modes)
    count, areas = system.family.count, system.family.areas
    species = int((modes**2).reshape(-1, count).sum(axis=0).argmax())
    fields = modes[:, species::count]
    sizes, axes = np.linalg.eigh((fields * areas) @ fields.T)
    basis = (axes / np.sqrt(np.maximum(sizes, 1e-12 * sizes[-1]))).T
    fields = basis @ fields
    pairs = (fields[:, None] * fields).reshape(-1, len(areas))
    cubic, quartic = ((pairs * areas) @ other.T for other in (fields, pairs))
    starts = np.random.default_rng(0).normal(size=(_STARTS_PER_MODE * len(modes), len(modes)))
    forms = [-quartic, cubic, quartic] if np.abs(cubic).max() > _SKEWED else [-quartic, quartic]
    found: dict[tuple[float, ...], Array] = {}
    for form in forms:
        for mixture in _summits(form, starts):
            shape = mixture @ fields
            key = (round(abs(areas @ shape**3), 2), round(areas @ shape**4, 2))
            slopes = np.gradient(system.family.fields(np.repeat(shape, count))[0])
            key += tuple(sorted(round(float(np.log1p(np.nansum(s**2))), 1) for s in slopes[:2]))
            found.setdefault(key, mixture @ basis @ modes)
    return list(found.values())


def _summits(form: Array, starts: Array) -> Array:
    """Unit vectors x at which (x ⊗ x)·form·x, or the same with x ⊗ x twice, is locally greatest."""
    points, size = starts / np.linalg.norm(starts, axis=1, keepdims=True), starts.shape[1]
    for _ in range(_ITERATIONS):
        gradients = (points[:, :, None] * points[:, None]).reshape(len(points), -1) @ form
        if gradients.shape[1] > size:
            gradients = np.einsum("pij,pj->pi", gradients.reshape(-1, size, size), points)
        points = gradients + 3 * np.abs(form).max() * points
        points /= np.linalg.norm(points, axis=1, keepdims=True)
    return points
