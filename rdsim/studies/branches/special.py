"""Folds, branch points and Hopf points, and their check on finer grids.

Each eigenvalue is followed by its eigenvector. So two that cross in one step are both seen, even
if they cross in opposite directions and leave the count as it was.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.optimize import linear_sum_assignment

from rdsim.studies.steady.arcs import REACH, Arc, system_of
from rdsim.studies.steady.ladder import Ladder
from rdsim.studies.steady.spectrum import Complex, Spectrum, normal_to, same_mode
from rdsim.theory.dynamics.continuation import CurvePoint

_ALIKE = 0.6  # the overlap of two unit vectors that can be one mode a step apart
_BESIDE_AXIS = 1e-7  # of the rate of the kinetics: a shift that keeps the factors regular
_LOCATED = 1e-4  # of an arc: a last secant step
_MOST_SECANTS = 10

FOLD = "fold"
BRANCH = "branch"
HOPF = "hopf"
AIM = 0.1  # of the accuracy: the relative error of a special point

_WIDEST = 0.01  # half of an arc on a finer grid
_FARTHEST = 0.1  # that a point is sought from where a coarser grid has it
_MOST_GRIDS = 4
_SURE_GAIN = 5  # a wide stencil may gain less than its order promises, but not less than this


@dataclass(frozen=True, eq=False)
class Crossing:
    """``slope`` is that of the real part by the distance along the branch."""

    position: float
    slope: float
    frequency: float
    vector: Complex
    rate: float

    @property
    def change(self) -> int:
        """The change of the number of unstable eigenvalues."""
        return (1 if self.slope > 0 else -1) * (2 if self.frequency else 1)


def matched(before: Spectrum, after: Spectrum) -> list[tuple[int, int]]:
    """Return the indices of each mode that both know."""
    overlaps = np.abs(before.vectors.conj() @ after.vectors.T)
    gaps = np.abs(before.values[:, None] - after.values)
    rows, columns = linear_sum_assignment(0.2 * gaps / (gaps.max() or 1.0) - overlaps**2)
    return [(i, j) for i, j in zip(rows, columns, strict=True) if overlaps[i, j] > _ALIKE]


def estimated(before: Spectrum, after: Spectrum, length: float) -> list[Crossing] | None:
    """Estimate the crossings by straight lines. None if the step is too long to tell what became of
    each mode.
    """
    found = []
    for i, j in matched(before, after):
        if before.growing[i] != after.growing[j]:
            if before.multiples[i] != after.multiples[j]:
                return None
            found.append(_between(before, i, after, j, length))
    return found if sum(c.change for c in found) == after.unstable - before.unstable else None


def by_rank(before: Spectrum, after: Spectrum, length: float) -> list[Crossing]:
    """Return the fewest crossings that explain the change of the count in a very short step."""
    fewer, more = sorted((before, after), key=lambda spectrum: spectrum.unstable)
    found: list[Crossing] = []
    stable = np.flatnonzero(~fewer.growing)
    for i, j in zip(stable, np.flatnonzero(more.growing)[::-1], strict=False):
        if sum(abs(c.change) for c in found) < more.unstable - fewer.unstable:
            first, last = (int(i), int(j)) if fewer is before else (int(j), int(i))
            crossing = _between(before, first, after, last, length)
            found.append(replace(crossing, frequency=more.values[j].imag, vector=more.vectors[j]))
    return found


def _between(before: Spectrum, i: int, after: Spectrum, j: int, length: float) -> Crossing:
    first, change = before.values[i], after.values[j] - before.values[i]
    position = float(np.clip(-first.real / change.real, 0, 1))
    vector = before.vectors[i] if position < 0.5 else after.vectors[j]
    frequency = float((first + position * change).imag)
    return Crossing(position, change.real / length, frequency, vector, after.rate)


def may_cross_twice(earlier: Spectrum, before: Spectrum, after: Spectrum, position: float) -> bool:
    """Return whether an eigenvalue may cross and return between the last two, by its parabola.

    The first lies at ``position``, where those two are at 0 and 1.
    """
    third, x = dict(matched(before, earlier)), np.linspace(0, 1, 9)[1:-1]
    for i, j in matched(before, after):
        a, b = before.values[i].real, after.values[j].real
        if i in third and a * b > 0 and min(abs(a), abs(b)) > 100 * after.noise:
            line = a + (b - a) * position
            bend = (earlier.values[third[i]].real - line) / (position * (position - 1))
            if ((a + (b - a) * x + 1.5 * bend * x * (x - 1)) * a).min() < 0:
                return True
    return False


def located(arc: Arc, guess: Crossing) -> Crossing | None:
    """Locate a crossing by the secant method, on the real part of the one eigenvalue.

    If the crossing lies beyond the arc's reach, the position is no more than a hint of where.
    """
    position, slope, frequency = guess.position, guess.slope * arc.length, guess.frequency
    vector = guess.vector if frequency else guess.vector.real
    last: tuple[float, float] | None = None
    for _ in range(_MOST_SECANTS):
        y = arc.y(position)
        shift = _BESIDE_AXIS * guess.rate + (1j * frequency if frequency else 0)
        try:
            solve = normal_to(arc.system.neutral(y), arc.system.jacobian(y).factorised(shift))
        except np.linalg.LinAlgError:
            return None
        inverse, vector = same_mode(solve, vector)
        value = shift + 1 / inverse
        if last and (secant := (value.real - last[1]) / (position - last[0])) * slope > 0:
            slope = secant
        last, step, frequency = (
            (position, value.real),
            -value.real / slope,
            frequency and value.imag,
        )
        if not np.isfinite(step) or abs(np.vdot(vector, guess.vector)) < _ALIKE / 2:
            return None
        position += step
        if abs(step) < _LOCATED or abs(position - 0.5) > 0.5 + REACH:
            mode = vector.astype(complex)
            return Crossing(position, slope / arc.length, frequency, mode, guess.rate)
    return None


@dataclass(eq=False)
class Special:
    """``node`` is on the branch's own grid. Without ``crossings`` the parameter turns here.

    ``value`` is the best that is known of the parameter, and ``error`` its estimated error, or
    None if a finer grid does not have the point.
    """

    kind: str
    node: CurvePoint
    crossings: list[Crossing] = field(default_factory=list)
    value: float = np.nan
    error: float | None = None
    frequency: float = 0.0


def check(special: Special, ladder: Ladder, step: float, keeps_grid: bool) -> None:
    """Find the point again on finer grids, until its error is small enough.

    With ``keeps_grid`` the value stays that of its own grid, and one finer grid gives its error.
    """
    node, crossing = special.node, next(iter(special.crossings), None)
    axis, first = system_of(node).axis, ladder.level(node)
    special.value = value = axis.value(node.y[-1])
    special.frequency = frequency = crossing.frequency if crossing else 0.0
    for level in range(first, first + _MOST_GRIDS):
        if not ladder.has(level + 1) and level > first:
            return
        found = _on_next_grid(ladder, node, crossing, min(step / 2, _WIDEST))
        if found is None:
            return
        (node, crossing), earlier = found, special.value
        values = ladder.refinement(level, value, value := axis.value(node.y[-1]))
        if keeps_grid:
            special.error = values.error_at(1, ladder.order)
            return
        special.value = values.extrapolated(ladder.order)
        special.error = values.error(min(ladder.order, math.log(_SURE_GAIN, values.ratio)))
        if level > first:
            special.error = min(special.error, abs(special.value - earlier))
        if crossing:
            frequencies = ladder.refinement(level, frequency, crossing.frequency)
            special.frequency = frequencies.extrapolated(ladder.order)
            frequency = crossing.frequency
        if special.error <= AIM * ladder.accuracy * axis.size(value) / 2:
            return


def _on_next_grid(
    ladder: Ladder, node: CurvePoint, crossing: Crossing | None, distance: float
) -> tuple[CurvePoint, Crossing | None] | None:
    level = ladder.level(node)
    guess = ladder.guess(node, level + 1)
    if crossing:
        vector = ladder.vector(crossing.vector, level, level + 1)
        crossing = replace(crossing, vector=vector / np.linalg.norm(vector))
    for _ in range(5):
        arc = Arc.around(guess, distance)
        if arc is None:
            return None
        if crossing:
            crossing = located(arc, replace(crossing, position=0.5))
            if crossing is None:
                return None
            position = crossing.position
        else:
            a, b = arc.before.tangent[-1], arc.after.tangent[-1]
            turns = arc.turns(REACH) or [a / (a - b) if a != b else np.inf]
            position = min(turns, key=lambda turn: abs(turn - 0.5))
        if abs(position - 0.5) <= 0.5 + REACH:
            return arc.at(position), crossing
        way = (position - 0.5) * arc.length
        way = float(np.clip(way, -_FARTHEST / 2, _FARTHEST / 2))
        moved = arc.at(0.5).advance(way)
        if moved is None:
            return None
        guess, distance = moved, min(max(distance, abs(way) / 4), _WIDEST)
    return None
