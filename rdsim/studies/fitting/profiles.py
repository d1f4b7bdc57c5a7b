"""Profile likelihoods, the intervals that they give, and draws from the joint uncertainty.

A parameter's profile is the deviance with that parameter held and the others at their best. Its
root z, signed by the side, is nearly a straight line in the coordinate, and 95% lies within ±1.96.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rdsim.studies.fitting.objective import Linearised, Objective
from rdsim.studies.fitting.search import SAME_DEVIANCE, descend, free_of

Array = NDArray[np.float64]

Z_95 = 1.959963984540054
_TARGETS = (1.0, Z_95, 2.8)  # of z; the last is for the tails of the draws
_NEAR_ENOUGH = 0.01  # of z to 1.96, from where the end is interpolated
_PRECISION = 2e-3  # of the deviance at a point of a profile
_MOST_POINTS = 30  # on one side
_MOST_CORRECTIONS = 8  # towards an end that has been passed
_MOST_FAILURES = 4  # on one side, after each of which the step is quartered
_LEAP = 2.0  # of z in one step, which suggests that the search has lost its valley
_LONGEST_FIRST_STEP = 0.7
_GROWTH = 2.0  # of a step over the distance so far, at most
_FAR = math.log(1e3)  # a profile that is still level at this distance stays so
_LEVEL = 0.02  # the change of z over the last step, below which a profile is level
_DRAW_POINTS = 2001  # on which a profile's density is tabulated
_MOST_REDRAWS = 100
_VAGUE = 3.0  # the spread that is drawn for a coordinate about which the data say nothing
_TAIL = 4.5  # the z to which a closed profile is extrapolated for draws


class BetterOptimum(Exception):
    def __init__(self, at: Linearised) -> None:
        self.at = at


class Node(NamedTuple):
    distance: float  # from the optimum, in the profiled coordinate
    z: float
    at: Linearised


@dataclass(frozen=True)
class Profile:
    """The ``nodes`` of each side lead outwards from the optimum. An end is None if it is open."""

    index: int
    nodes: tuple[list[Node], list[Node]]
    ends: tuple[float | None, float | None]

    def in_order(self) -> tuple[Array, Array, list[Linearised]]:
        """Return the coordinate, the signed z and the linearisation, from low to high."""
        below, above = self.nodes[0][:0:-1], self.nodes[1]
        ats = [node.at for node in (*below, *above)]
        z = [*(-node.z for node in below), *(node.z for node in above)]
        return np.array([at.point[self.index] for at in ats]), np.array(z), ats


def profile(objective: Objective, best: Linearised, index: int) -> Profile:
    """Raises ``BetterOptimum`` if it comes across one."""
    (below, low), (above, high) = (_side(objective, best, index, sign) for sign in (-1, 1))
    return Profile(index, (below, above), (low, high))


def _side(
    objective: Objective, best: Linearised, index: int, sign: int
) -> tuple[list[Node], float | None]:
    unknowns, centre = objective.unknowns, best.point[index]
    room = unknowns.high[index] - centre if sign > 0 else centre - unknowns.low[index]
    nodes, failures = [Node(0.0, 0.0, best)], 0

    def node_at(distance: float, near: Node) -> Node | None:
        moved = np.eye(len(unknowns))[index] * sign * (distance - near.distance)
        here, move = near.at.point, near.at.step(free_of(objective, near.at, index), moved)
        guesses = [here + move]
        if len(unknowns) > 1:
            # A ridge such as a - b is straight in the values, and bends in their logarithms.
            change = unknowns.values(here + moved) - unknowns.values(here)
            slopes = move / moved[index] * unknowns.slopes(here) / unknowns.slopes(here)[index]
            straight = unknowns.points(unknowns.values(here) + slopes * change[index])
            guesses += [np.where(np.isfinite(straight) & (moved == 0), straight, guesses[0])]
            guesses += [here + moved]
        at = None
        for guess in guesses:
            ends = (at, descend(objective, guess, _PRECISION, index))
            at = min(filter(None, ends), key=lambda end: end.cost, default=None)
            if at and at.deviance < best.deviance + (near.z + _LEAP) ** 2:
                break
        if at and at.deviance < best.deviance - SAME_DEVIANCE:
            raise BetterOptimum(at)
        return at and Node(distance, math.sqrt(max(at.deviance - best.deviance, 0)), at)

    step = min(float(np.linalg.norm(best.spread(best.unit)[index])), _LONGEST_FIRST_STEP)
    is_at_bound = unknowns.at_bounds(best.point)[index] == sign
    while not is_at_bound and len(nodes) <= _MOST_POINTS and failures <= _MOST_FAILURES:
        last = nodes[-1]
        node = node_at(min(last.distance + step, room), last)
        if node is None or (node.z > last.z + _LEAP and failures < _MOST_FAILURES):
            failures, step = failures + 1, step / 4
            continue
        nodes.append(node)
        is_far = node.distance > _FAR and abs(node.z - last.z) < _LEVEL
        if node.z > (_TARGETS[1] + _TARGETS[2]) / 2 or node.distance >= room or is_far:
            break
        target = next(z for z in _TARGETS if z > node.z + 0.3)
        slope = max(node.z - last.z, 1e-12) / (node.distance - last.distance)
        step = min((target - node.z) / slope, _GROWTH * node.distance)
    if max(node.z for node in nodes) < Z_95:
        return nodes, None
    for attempt in range(_MOST_CORRECTIONS + 1):
        outer = next(i for i, node in enumerate(nodes) if node.z >= Z_95)
        a, b = nodes[outer - 1 : outer + 1]
        share = (Z_95 - a.z) / (b.z - a.z)
        if min(Z_95 - a.z, b.z - Z_95) < _NEAR_ENOUGH or attempt == _MOST_CORRECTIONS:
            break
        inner = share if attempt < 2 else min(max(share, 0.3), 0.7)
        if not (node := node_at(a.distance + inner * (b.distance - a.distance), a)):
            break
        nodes.insert(outer, node)
    return nodes, float(centre + sign * (a.distance + share * (b.distance - a.distance)))


def draws(
    objective: Objective, profiles: list[Profile], variance: float, count: int, seed: int
) -> Array:
    """Return points from the joint uncertainty, indexed [draw, coordinate].

    The coordinate whose profile is furthest from a parabola is drawn from that profile's
    likelihood. The others are normal about their best values there, with the covariance there, and
    are drawn again while they are out of bounds. So the draws follow a skewed or a curved ridge.
    """
    unknowns, random = objective.unknowns, np.random.default_rng(seed)
    spine = max(profiles, key=_crookedness)
    along, z, ats = spine.in_order()
    j, points = spine.index, np.array([at.point for at in ats])
    free, widening = np.arange(len(unknowns)) != j, variance / spine.nodes[0][0].at.unit
    limits = [along[0], along[-1]]
    for side, outer, inner in ((0, 0, 1), (1, -1, -2)):
        if spine.ends[side] is not None and abs(z[outer]) > abs(z[inner]):
            beyond = max(_TAIL - abs(z[outer]), 0) / abs(z[outer] - z[inner])
            limits[side] += (along[outer] - along[inner]) * beyond
        elif not unknowns.is_bounded[j]:
            centre = spine.nodes[0][0].at.point[j]
            limits[side] = np.clip(limits[side], centre - _FAR, centre + _FAR)
    low, high = np.clip(limits, unknowns.low[j], unknowns.high[j])
    table = np.linspace(low, high, _DRAW_POINTS)
    weights = np.cumsum(np.exp(-(_polyline(table, along, z) ** 2) / 2 / widening))
    own = np.interp(random.random(count), weights / weights[-1], table)
    vague = min(_VAGUE, (unknowns.high - unknowns.low).max())
    spreads = np.array([at.spread(variance, free, vague) for at in ats])
    nearest, in_values = np.abs(own[:, None] - along).argmin(axis=1), _is_straight(objective, spine)
    if in_values:
        spreads *= unknowns.slopes(points)[:, free, None]
        points, own = unknowns.values(points), unknowns.values(own[:, None])[:, j]
    centres = _polyline(own, points[:, j], points)
    found = (unknowns.points(centres) if in_values else centres).clip(unknowns.low, unknowns.high)
    pending = np.arange(count)
    for _ in range(_MOST_REDRAWS):
        tried, normal = centres[pending], random.standard_normal((len(pending), free.sum()))
        tried[:, free] += np.einsum("dij,dj->di", spreads[nearest[pending]], normal)
        tried = unknowns.points(tried) if in_values else tried
        is_inside = ((unknowns.low <= tried) & (tried <= unknowns.high)).all(axis=1)
        found[pending[is_inside]], pending = tried[is_inside], pending[~is_inside]
        if not len(pending):
            break
    return found


def _is_straight(objective: Objective, spine: Profile) -> bool:
    """Say whether an open profile's ridge is clearly straighter in values than in logarithms."""
    unknowns, (along, _, ats) = objective.unknowns, spine.in_order()
    if None not in spine.ends or len(ats) < 2:
        return False
    excess = 0.0
    for first in np.argsort(np.diff(along))[-3:]:
        pair = np.array([at.point for at in ats[first : first + 2]])
        middles = pair.mean(axis=0), unknowns.points(unknowns.values(pair).mean(axis=0))
        in_logs, in_values = (at.deviance if at else 1e300 for at in map(objective, middles))
        excess += in_logs - in_values
    return excess > 1


def _crookedness(profile: Profile) -> tuple[int, float]:
    low, high = profile.ends
    if low is None or high is None:
        along = profile.in_order()[0]
        return profile.ends.count(None), float(np.ptp(along))
    centre = profile.nodes[0][0].at.point[profile.index]
    return 0, abs(high + low - 2 * centre) / (high - low or 1.0)


def _polyline(x: Array, nodes: Array, values: Array) -> Array:
    """Interpolate linearly along the first axis of the values, and go straight on beyond them."""
    if len(nodes) == 1:
        return values[np.zeros(len(x), int)]
    upper = np.searchsorted(nodes, x).clip(1, len(nodes) - 1)
    share = (x - nodes[upper - 1]) / np.maximum(nodes[upper] - nodes[upper - 1], 1e-300)
    return np.asarray(values[upper - 1] + ((values[upper] - values[upper - 1]).T * share).T)
