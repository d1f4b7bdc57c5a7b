"""Pseudo-arclength continuation of F(y) = 0, where y has one entry more than F.

A ``System`` brings its own linear algebra: dense for the kinetics, and sparse for patterns.
"""

import abc
import contextlib
import functools
from collections.abc import Callable, Container, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from rdsim.theory.dynamics.vector_field import Array

MAX_STEPS = 2000
SLACK = 1e-9  # by which a curve may overstep a bound, in scaled units

_NOISE = 1e-11  # test functions are of order one, and below this they have no sign
_CONVERGED = 1e-8  # a last step of Newton's method, which leaves an error of its square
_LONGEST_STEP = 0.025
_CORNER = 1e-6  # a step this short that still turns too far is at a corner of piecewise kinetics
_SHRINK = 2.5  # divides the step after a failure
_MAX_GROWTH = 2.0  # of the step after a success
_SAFETY = 0.7  # the share of the allowed turn that the next step aims at
_CLOSED = 1e-3  # the distance from its start at which a curve has closed
_STILL = 1e-6  # a parameter's relative change by arc length that may be error of discretisation
_FLAT = 0.25  # of the lesser slope at a step's ends: one this small inside it may hide two turns
_DIP = 1.5  # how much higher than a test's value a neighbour's is, if two zeros may lie between
_NO_VALUE = 1e9


class Stalled(Exception):
    """A curve cannot be followed further. The message says why."""


class System(abc.ABC):
    """The equations of a curve."""

    weights: Array | float = 1.0  # of the inner product that measures steps
    largest_turn = 0.15  # of the tangent in one step, in radians
    shortest_step = 1e-9
    noisy_step = 0.0  # two Newton steps this short in a row are round-off

    @abc.abstractmethod
    def newton(self, y: Array, row: Array, gap: float) -> tuple[Array, Array]:
        """Return the solutions of [F'; row] step = [-F; gap] and [F'; row] tangent = [0; 1]."""

    def remeshed(self, node: "CurvePoint") -> "CurvePoint":
        """Return the same point, in the discretisation that suits the next step."""
        return node

    def longest_step(self, node: "CurvePoint") -> float:
        return _LONGEST_STEP * max(1.0, float(np.abs(node.y).max()))

    def has_converged(self, y: Array, step: Array) -> bool:
        return self.dot(step, step) < _CONVERGED**2 * max(1.0, self.dot(y, y))

    def accepts(self, before: "CurvePoint", after: "CurvePoint") -> bool:
        """Return whether a step that Newton's method has solved is short enough to be trusted."""
        return True

    def parameter_size(self, y: Array) -> float:
        """Return the magnitude of the last entry, a parameter, measured from its true zero."""
        return 1.0

    def invariants(self, node: "CurvePoint") -> Array:
        """Return a few numbers that tell when a curve has come back to its start."""
        return node.y

    def dot(self, a: Array, b: Array) -> float:
        return float(np.dot(a * self.weights, b))

    def correct(self, guess: Array, direction: Array, iterations: int = 8) -> "CurvePoint | None":
        """Return the solution in the plane through ``guess`` that is normal to ``direction``."""
        y, row, previous = guess, direction * self.weights, np.inf
        with np.errstate(all="ignore"):
            for _ in range(iterations):
                try:
                    step, tangent = self.newton(y, row, float(row @ (guess - y)))
                except np.linalg.LinAlgError:
                    return None
                y, size = y + step, self.dot(step, step) ** 0.5
                if not np.isfinite(tangent).all():
                    return None
                if max(size, previous) < self.noisy_step or self.has_converged(y, step):
                    return CurvePoint(self, y, tangent / self.dot(tangent, tangent) ** 0.5)
                if not size < 2 * previous:
                    return None
                previous = size
        return None


@dataclass(frozen=True, eq=False)
class CurvePoint:
    """A point of a curve, with the unit tangent there."""

    system: System
    y: Array
    tangent: Array

    @functools.cached_property
    def base(self) -> "CurvePoint":
        return self.system.remeshed(self)

    def advance(self, distance: float) -> "CurvePoint | None":
        base = self.base
        return base.system.correct(base.y + distance * base.tangent, base.tangent)

    def distance_to(self, successor: "CurvePoint") -> float:
        return self.base.system.dot(successor.y - self.base.y, self.base.tangent)

    def reversed(self) -> "CurvePoint":
        return CurvePoint(self.system, self.y, -self.tangent)


TestFunction = Callable[[CurvePoint], float]


def trace(start: CurvePoint, step: float = 0.005, most: int | None = None) -> Iterator[CurvePoint]:
    """Yield the points after ``start``.

    It ends if the curve closes, and else only with ``Stalled``.
    """
    node, home = start, start.system.invariants(start)
    for count in range(most := most or MAX_STEPS):
        system = node.base.system
        step = min(step, system.longest_step(node.base))
        while True:
            successor = node.advance(step)
            if successor is not None:
                chord = successor.y - node.base.y
                cosine = min(
                    system.dot(successor.tangent, node.base.tangent),
                    step / system.dot(chord, chord) ** 0.5,
                )
                turn = float(np.arccos(np.clip(cosine, -1, 1))) / system.largest_turn
                if step < _CORNER or (turn < 1 and system.accepts(node.base, successor)):
                    break
            step /= _SHRINK
            if step < system.shortest_step:
                raise Stalled("Newton's method fails however short the step")
        if count > 4:
            here = node.system.invariants(node)
            chord = successor.system.invariants(successor) - here
            share = float((home - here) @ chord / max(float(chord @ chord), 1e-300))
            missed = np.linalg.norm(here + share * chord - home) > 0.1 * np.linalg.norm(chord)
            if 0 < share <= 1 and not missed:
                closing = node.advance(share * step)
                if closing and np.abs(closing.system.invariants(closing) - home).max() < _CLOSED:
                    yield closing
                    return
        yield successor
        growth = _MAX_GROWTH if turn * _MAX_GROWTH < _SAFETY else _SAFETY / turn
        node, step = successor, step * growth if step > _CORNER else 2 * _CORNER
    raise Stalled(f"it is not finished after {most} steps")


def parameter_moves(node: CurvePoint) -> bool:
    """Return whether the slope of the last entry, a parameter, is large enough to have a sign."""
    return bool(abs(node.tangent[-1]) > _STILL * node.system.parameter_size(node.y))


def may_hide_turns(before: CurvePoint, after: CurvePoint, entry: int) -> bool:
    """Say whether an entry may turn twice within a step, by the cubic through its values and
    slopes.

    With slopes a and b at the ends and c of the chord, that cubic's slope at the share x of the
    step is a (1 − x) + b x + (6c − 3a − 3b) x (1 − x). The entry's scale does not matter.
    """
    system, x = after.system, np.linspace(0, 1, 9)
    a, b = before.tangent[entry], after.tangent[entry] / system.dot(after.tangent, before.tangent)
    c = (after.y - before.y)[entry] / system.dot(after.y - before.y, before.tangent)
    slopes = a * (1 - x) + b * x + (6 * c - 3 * a - 3 * b) * x * (1 - x)
    return bool(a * b > 0 and (np.sign(a) * slopes).min() < _FLAT * min(abs(a), abs(b)))


def locate(before: CurvePoint, after: CurvePoint, test: TestFunction) -> CurvePoint:
    """Return the zero of a test that changes sign between neighbours, or the nearest
    point reached.
    """
    length = before.distance_to(after)
    seen = {0.0: (test(before), before), length: (test(after), after)}

    def value(distance: float) -> float:
        if distance not in seen:
            node = before.advance(distance)
            if node is None:
                raise Stalled
            seen[distance] = (test(node), node)
        return seen[distance][0]

    # Newton's method is singular on a branch point itself.
    with contextlib.suppress(Stalled, ValueError, RuntimeError):
        return seen[brentq(value, 0.0, length, xtol=1e-13, maxiter=60)][1]
    return min(seen.values(), key=lambda entry: np.nan_to_num(abs(entry[0]), nan=np.inf))[1]


def zeros(
    path: Sequence[CurvePoint],
    test: TestFunction,
    tolerance: float = 1e-6,
    values: Array | None = None,
    skip: Container[int] = (),
) -> Iterator[tuple[int, CurvePoint]]:
    """Yield each zero of a test along a path, with the index of the node before it.

    Two zeros within one step show as a dip, which is searched. A pole or a jump is no zero:
    the test has to fall to ``tolerance`` times its size at the neighbours. Its ``values`` at the
    nodes may be given, where they are quicker to find all at once. A change of sign in a step
    to ``skip`` is passed over.
    """
    values = np.array([test(node) for node in path]) if values is None else values
    signed = np.flatnonzero(np.abs(values) > _NOISE).tolist()
    for i, j in pairwise(signed):
        if values[i] * values[j] < 0 and i not in skip:
            node = locate(path[i], path[i + 1], test) if j == i + 1 else path[(i + j) // 2]
            if abs(test(node)) <= _NOISE + tolerance * max(abs(values[i]), abs(values[j])):
                yield i, node
    for i in range(1, len(path) - 1):
        if abs(values[i]) > _NOISE:
            around = values[[i - 1, i + 1]] / values[i]
            if around.min() > 1 and around.max() > _DIP:
                for j in (i - 1, i):
                    pair = _dip(path[j], path[j + 1], test, float(np.sign(values[i])))
                    yield from ((j, node) for node in pair)


def _dip(
    before: CurvePoint, after: CurvePoint, test: TestFunction, sign: float
) -> list[CurvePoint]:
    def height(distance: float) -> float:
        node = before.advance(distance)
        return float(np.nan_to_num(sign * test(node) if node else np.nan, nan=_NO_VALUE))

    length = before.distance_to(after)
    if length <= 0:
        return []
    least = minimize_scalar(height, bounds=(0.0, length), options={"xatol": 1e-3 * length})
    bottom = before.advance(least.x) if least.fun < -_NOISE else None
    return [] if bottom is None else [locate(before, bottom, test), locate(bottom, after, test)]
