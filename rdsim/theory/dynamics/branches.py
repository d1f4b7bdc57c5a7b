"""The branches of equilibria as one parameter varies, and their bifurcations."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from rdsim.theory.dynamics.continuation import SLACK, CurvePoint, zeros
from rdsim.theory.dynamics.criteria import growth_rates
from rdsim.theory.dynamics.equilibrium_curves import EquilibriumSystem, follow, lies_on
from rdsim.theory.dynamics.onsets import Onset, Onsets
from rdsim.theory.dynamics.records import DiagramBuilder
from rdsim.theory.dynamics.vector_field import Array, VectorField

_NEWTON_STEPS = 12  # at most, to locate a crossing
_CONVERGED = 1e-11  # the Newton step at which that stops
_FURTHEST = 0.02  # from the guess, in scaled units
_NEGLIGIBLE = 1e-10  # μ, or an entry of a unit tangent
_ROUND_OFF = 1e-12  # of a scaled state

_MAX_BRANCHES = 60
# Distances, in scaled states and parameters.
_BESIDE_BRANCH = 0.02  # a singular seed so near a branch is on it
_DYING = 1e-5
_AT_CROSSING = {"pitchfork": 1e-3, "transcritical": 1e-6}  # a turn so near is the crossing's own
_SWITCH = 1e-3  # the first step along a crossing branch
_TRIAL = 0.03  # a step along a supposed continuum
_STILL = 1e-13  # the most that the parameter changes in that step, if it is one
_UPRIGHT = 1e-8  # the parameter's slope along the prongs of a pitchfork


def refine_crossing(field: VectorField, z: Array, columns: list[int]) -> tuple[Array, Array] | None:
    """Return a branch point and the tangents of its two branches.

    Newton's method on f + μψ = 0, Dfᵀψ = 0, |ψ| = 1 is regular there, unlike that on f = 0. The
    tangents t are the null vectors of Df with ψ·D²f(t, t) = 0.
    """
    n, guess, z, unfolding = field.n, z, z.copy(), 0.0
    try:
        left = np.linalg.svd(field.gradient(z)[:, columns])[0][:, -1]
        for _ in range(_NEWTON_STEPS):
            first = field.derivative(1, z)[:, columns] / field.typical_rate
            second = field.derivative(2, z)[:, columns][:, :, columns] / field.typical_rate
            if not (np.isfinite(first).all() and np.isfinite(second).all()):
                return None
            form = np.tensordot(left, second, 1)
            matrix = np.block(
                [
                    [first, unfolding * np.eye(n), left[:, None]],
                    [form, first.T, np.zeros((n + 1, 1))],
                    [np.zeros(n + 1), 2 * left, 0.0],
                ]
            )
            rate = field.rate(z) / field.typical_rate
            residual = np.concatenate([rate + unfolding * left, left @ first, [left @ left - 1]])
            step = np.linalg.solve(matrix, -residual)
            z[columns] += step[: n + 1]
            left, unfolding = left + step[n + 1 : -1], unfolding + step[-1]
            if np.abs(step).max() < _CONVERGED:
                break
        else:
            return None
        null = np.linalg.svd(first)[2][-2:]
        (low, high), axes = np.linalg.eigh(null @ form @ null.T)
    except np.linalg.LinAlgError:
        return None
    if abs(unfolding) > _NEGLIGIBLE or np.abs(z - guess).max() > _FURTHEST or low * high >= 0:
        return None
    directions = np.zeros((2, len(z)))
    mixtures = np.array([[high**0.5, (-low) ** 0.5], [high**0.5, -((-low) ** 0.5)]])
    directions[:, columns] = mixtures @ axes.T @ null / (high - low) ** 0.5
    z[np.abs(z) < _ROUND_OFF] = 0.0
    directions[np.abs(directions) < _NEGLIGIBLE] = 0.0
    return z, directions


class Event(NamedTuple):
    kind: str
    after: int  # the index of the node before it
    node: CurvePoint
    onset: Onset | None = None


class EquilibriumBranches:
    """Every branch through the seeds, and every branch that crosses one of those.

    ``varied`` is the index in z of the parameter that moves. ``paths`` and ``events`` run in
    parallel. Turing events are all those at which a stationary wave is neutral, but for
    those in steps that ``crossed`` names.
    """

    def __init__(
        self,
        builder: DiagramBuilder,
        onsets: Onsets,
        seeds: Sequence[Array],
        varied: int,
        crossed: Callable[[list[CurvePoint], str, int | None], list[int]] | None = None,
    ) -> None:
        self.field, self._builder, self._onsets = builder.field, builder, onsets
        self._varied, self._queue, self._crossed = varied, list(seeds), crossed
        self.paths: list[list[CurvePoint]] = []
        self.events: list[list[Event]] = []
        irregular = []
        while self._queue:
            z = self._queue.pop(0)
            if lies_on(z, self.paths):
                continue
            if len(self.paths) == _MAX_BRANCHES:
                builder.note(f"Only {_MAX_BRANCHES} branches are followed. Narrow the range.")
                break
            system = self._system(z)
            start = system.start(z)
            if start is None:
                irregular.append(z)
            elif system.margin(start) > -SLACK:
                self.paths.append(follow(start, system.margin, builder, "A branch of equilibria"))
                self.events.append(list(self._events(self.paths[-1])))
        for z in irregular:
            if not any(
                np.abs(node.y - z).max() < _BESIDE_BRANCH for path in self.paths for node in path
            ):
                builder.note(
                    f"No branch could be started at {self.field.place(z)}: the equations are "
                    "singular or not smooth there."
                )

    def _system(self, z: Array) -> EquilibriumSystem:
        held = np.arange(len(z)) != self._varied
        held[: self.field.n] = self.field.absent(z)
        return EquilibriumSystem(self.field, held)

    def _events(self, path: list[CurvePoint]) -> Iterator[Event]:
        field, crossings = self.field, []
        candidates = list(zeros(path, self._crossing_test, tolerance=0.5))
        if len(path) > 1:
            # Where a species dies out, its branch meets the one without it.
            for i, end, neighbour in ((0, path[0], path[1]), (len(path) - 2, path[-1], path[-2])):
                dying = (np.abs(end.y) < _DYING) & (np.abs(neighbour.y) > np.abs(end.y))
                if (dying[: field.n] & field.nonnegative).any():
                    candidates.append((i, end))
        for i, node in candidates:
            if found := self._crossing(node):
                crossings.append((found[1].y, _AT_CROSSING[found[0]]))
                if node in (path[0], path[-1]):
                    path[path.index(node)] = found[1]
                yield Event(found[0], i, found[1])
        # Piecewise kinetics may turn back at a corner, where the tangent jumps.
        for i, node in zeros(path, lambda node: node.tangent[self._varied], tolerance=2.0):
            if not any(np.abs(node.y - z).max() < reach for z, reach in crossings):
                yield Event("fold", i, node)
        known = functools.partial(self._crossed, path) if self._crossed else None
        for i, node, onset in self._onsets.along(path, known):
            yield Event(onset.kind, i, node, onset)

    def _columns(self) -> list[int]:
        return [*range(self.field.n), self._varied]

    def _crossing_test(self, node: CurvePoint) -> float:
        """Return a test that changes sign where another branch crosses, but not at a fold."""
        columns = self._columns()
        gradient = self.field.gradient(node.y)[:, columns] / self.field.typical_rate
        if not np.isfinite(gradient).all():
            return np.nan
        sign = np.linalg.slogdet(np.vstack([gradient, node.tangent[columns]]))[0]
        return float(sign * np.linalg.svd(gradient, compute_uv=False)[-1])

    def _crossing(self, node: CurvePoint) -> tuple[str, CurvePoint] | None:
        """Return a branch point's kind and exact place. The other branch joins the queue."""
        field, columns = self.field, self._columns()
        refined = refine_crossing(field, node.y, columns)
        if refined is None:
            # Without second derivatives, all that is known is that an eigenvalue passes zero.
            passes = np.abs(growth_rates(field, node.y)).min() < SLACK * field.typical_rate
            return ("transcritical", node) if passes and field.absent(node.y).any() else None
        z, directions = refined
        exact = CurvePoint(node.system, z, node.tangent)
        upright = np.abs(directions[:, self._varied]) < _UPRIGHT
        if any(self._is_continuum(z, direction) for direction in directions[upright]):
            self._builder.note(
                f"A whole line of equilibria passes through {field.place(z)}. It is not drawn."
            )
            return "transcritical", exact
        other = directions[np.abs(directions @ node.tangent).argmin()]
        for step in (_SWITCH, -_SWITCH):
            guess = z + step * other
            system = self._system(guess)
            seed = system.correct(guess, other)
            if seed is not None and system.margin(seed) > 0:
                self._queue.append(seed.y)
        return "pitchfork" if upright.any() else "transcritical", exact

    def _is_continuum(self, z: Array, direction: Array) -> bool:
        """Say whether the parameter stands still along a branch, as it does not at a pitchfork."""
        guess = z + _TRIAL * direction
        node = self._system(guess).correct(guess, direction)
        return node is not None and abs(node.y - z)[self._varied] < _STILL
