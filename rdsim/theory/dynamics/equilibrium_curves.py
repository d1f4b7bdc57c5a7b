"""Curves of equilibria, with or without a further condition, inside the ranges varied."""

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np

from rdsim.theory.dynamics.continuation import (
    SLACK,
    CurvePoint,
    Stalled,
    System,
    TestFunction,
    locate,
    may_hide_turns,
    trace,
)
from rdsim.theory.dynamics.records import DiagramBuilder
from rdsim.theory.dynamics.vector_field import Array, Mask, VectorField

_FAR = 1e3  # in typical sizes
_RELATIVE_STEP = 0.4  # no entry changes in a step by more than this share of its own size
_LEAST_SIZE = 1e-4  # that an entry is taken to have in that bound
_TURN_RESOLUTION = 1e-5  # no step is cut below this in search of two turns
_DIFFERENCE = 3e-6  # the relative step of a central difference, near ∛ε
_DIFFERENCE_FLOOR = 1e-2  # the size below which that step no longer shrinks
_SINGULAR = 1e-7  # a singular value, of rows of length 1
_CLOSE = 1e-6  # to a bound, or to a branch
_ROUND_OFF = 1e-11  # of a Newton step
_ALIGNED = 0.98  # the cosine between tangents of one branch
_BETWEEN = 1.05  # the detour by way of a point that lies between two nodes


class EquilibriumSystem(System):
    """f(z) = 0 and, if given, condition(z) = 0. The ``held`` entries of z keep their values:
    absent species, whose equations are dropped, and parameters that are not being varied.
    The condition takes many points, as columns.
    """

    def __init__(
        self, field: VectorField, held: Mask, condition: Callable[[Array], Array] | None = None
    ) -> None:
        self.field, self.held, self.condition = field, held, condition
        self._moving, self._equations = np.flatnonzero(~held), np.flatnonzero(~held[: field.n])

    def linearise(self, z: Array) -> tuple[Array, Array]:
        residual = self.field.rate(z)[self._equations]
        matrix = self.field.gradient(z)[self._equations][:, self._moving]
        if self.condition is None:
            return residual, matrix
        # An error in this row slows Newton's method but does not move its solution.
        steps = (_DIFFERENCE * np.maximum(np.abs(z), _DIFFERENCE_FLOOR))[self._moving]
        shifts = np.eye(len(z))[:, self._moving] * steps
        values = self.condition(z[:, None] + np.column_stack([0 * z, shifts, -shifts]))
        ahead, behind = values[1:].reshape(2, -1)
        return np.append(residual, values[0]), np.vstack([matrix, (ahead - behind) / (2 * steps)])

    def newton(self, y: Array, row: Array, gap: float) -> tuple[Array, Array]:
        residual, matrix = self.linearise(y)
        right = np.zeros((len(self._moving), 2))
        right[:-1, 0], right[-1] = -residual, (gap, 1.0)
        result = np.zeros((2, len(y)))
        result[:, self._moving] = np.linalg.solve(np.vstack([matrix, row[self._moving]]), right).T
        return result[0], result[1]

    def longest_step(self, node: CurvePoint) -> float:
        """Bound the step, since a hysteresis loop may lie where the values are still small."""
        longest = super().longest_step(node)
        if self.condition is not None:
            return longest
        sizes = np.maximum(self.field.magnitudes(node.y), _LEAST_SIZE)
        return min(longest, _RELATIVE_STEP / float((np.abs(node.tangent) / sizes).max()))

    def has_converged(self, y: Array, step: Array) -> bool:
        allowed = _CLOSE * self.field.magnitudes(y) + _ROUND_OFF
        small = self.condition is not None or bool((np.abs(step) < allowed).all())
        return small and super().has_converged(y, step)

    def accepts(self, before: CurvePoint, after: CurvePoint) -> bool:
        varied = self._moving[-1]
        return not (
            self.condition is None
            and np.abs(after.y - before.y).max() > _TURN_RESOLUTION
            and abs(before.tangent[varied]) > SLACK
            and may_hide_turns(before, after, varied)
        )

    def start(self, z: Array) -> CurvePoint | None:
        """Return the curve's point next to z, unless the curve is not regular there."""
        with np.errstate(all="ignore"):
            matrix = self.linearise(z)[1]
        lengths = np.linalg.norm(matrix, axis=1, keepdims=True)
        if not (np.isfinite(matrix).all() and lengths.all()):
            return None
        _, singular_values, directions = np.linalg.svd(matrix / lengths)
        if (singular_values < _SINGULAR).any():
            return None
        tangent = np.zeros(len(z))
        tangent[self._moving] = directions[-1]
        return self.correct(z, tangent if tangent[self.field.n :].sum() >= 0 else -tangent)

    def margin(self, node: CurvePoint) -> float:
        """Return a number that is negative outside the ranges, or where a population is."""
        z, n = node.y, self.field.n
        bounded = np.append(self.field.nonnegative, np.ones(len(z) - n, dtype=bool)) & ~self.held
        return float(np.append(z[bounded], 1 - z[n:][~self.held[n:]]).min())


def follow(
    start: CurvePoint, margin: TestFunction, builder: DiagramBuilder, what: str
) -> list[CurvePoint]:
    """Return the curve through ``start``, both ways, for as long as the margin is not negative."""
    ahead, closed = _one_way(start, margin, builder, what)
    if closed:
        return ahead
    behind, _ = _one_way(start.reversed(), margin, builder, what)
    return [node.reversed() for node in behind[:0:-1]] + ahead


def _one_way(
    start: CurvePoint, margin: TestFunction, builder: DiagramBuilder, what: str
) -> tuple[list[CurvePoint], bool]:
    path, far = [start], _FAR * max(1.0, np.abs(start.y).max())
    try:
        for node in trace(start):
            if margin(node) < -SLACK:
                if margin(path[-1]) > SLACK:
                    path.append(_exit(path[-1], node, margin))
                return path, False
            path.append(node)
            if np.abs(node.y).max() > far:
                raise Stalled("it grows without bound")
    except Stalled as reason:
        if margin(path[-1]) > _CLOSE or np.abs(path[-1].y).max() > far:
            builder.note_stop(what, path[-1].y, reason)
        return path, False
    return path, True


def _exit(inside: CurvePoint, outside: CurvePoint, margin: TestFunction) -> CurvePoint:
    """A curve often leaves through a branch point, where its own tangent is not to be had."""
    end = locate(inside, outside, margin)
    y, chord = np.where(np.abs(end.y) < SLACK, 0.0, end.y), outside.y - inside.y
    estimate = inside.y + chord * margin(inside) / (margin(inside) - margin(outside))
    if abs(margin(end)) > _CLOSE and not np.isnan(estimate).any():
        y = estimate
    return CurvePoint(
        inside.system,
        y,
        outside.tangent if end.tangent @ outside.tangent < _ALIGNED else end.tangent,
    )


def lies_on(z: Array, paths: Sequence[Sequence[CurvePoint]]) -> bool:
    for path in paths:
        distances = np.linalg.norm([node.y - z for node in path], axis=1)
        if distances.min() < _CLOSE / 10:
            return True
        for i, (before, after) in enumerate(pairwise(path)):
            if distances[i] + distances[i + 1] < _BETWEEN * np.linalg.norm(after.y - before.y):
                nearest = before.advance(float((z - before.y) @ before.tangent))
                if nearest is not None and np.abs(nearest.y - z).max() < _CLOSE:
                    return True
    return False


def with_events(
    path: Sequence[CurvePoint], events: Sequence[tuple[int, CurvePoint]]
) -> tuple[list[CurvePoint], Array]:
    """Return the nodes of a path with its events in their places, and for each a column at which
    to judge the stretch after it: at an event, stability is only round-off.
    """
    places = [(i, 0.0, node, i in (0, len(path) - 1)) for i, node in enumerate(path)]
    places += [(i, path[i].distance_to(node), node, True) for i, node in events]
    places.sort(key=lambda place: place[:2])
    nodes, judged = [], []
    for (*_, node, special), (*_, following, also) in pairwise(places):
        y, ahead = node.y, following.y
        if np.abs(ahead - y).max() > SLACK:
            nodes.append(node)
            judged.append((y + ahead) / 2 if special and also else ahead if special else y)
    nodes.append(places[-1][2])
    return nodes, np.transpose([*judged, judged[-1] if judged else nodes[-1].y])


def columns(nodes: Sequence[CurvePoint]) -> Array:
    return np.transpose([node.y for node in nodes])
