"""Follow one branch in one direction, on grids that are refined as it needs them."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from rdsim.studies.branches.rays import foot_of
from rdsim.studies.branches.special import BRANCH, Special
from rdsim.studies.branches.steps import ContinuationPoint, Inspector
from rdsim.studies.branches.switching import FIRST_STEP
from rdsim.studies.steady.arcs import Arc, system_of
from rdsim.studies.steady.ladder import Ladder
from rdsim.theory.dynamics.continuation import CurvePoint, Stalled, trace

RANGE = "range"
JOINS = "joins"
NEGATIVE = "negative"
CLOSES = "closes"
UNBOUNDED = "unbounded"
STEPS = "steps"
GRID = "grid"
STALLED = "stalled"
INTERRUPTED = "interrupted"

_CHECKED_EVERY = 3  # steps
_AT_THE_END = 1e-5  # of the range
_GREATEST = 1e4  # times the species' sizes
_DEFICIT = 0.02  # of a population's greatest magnitude, which no stencil's undershoot explains


class Ended(Exception):
    """A branch ends. The argument says why, in a word."""


def is_negative(node: CurvePoint) -> bool:
    family = system_of(node).family
    state = node.y[:-1].reshape(-1, family.count)
    is_population = [not species.signed for species in family.setting.scenario.species]
    below = -state.min(axis=0) > _DEFICIT * np.abs(state).max(axis=0) + 1e-7
    return bool((below & is_population).any())


class Follower:
    """A follower of branches. With ``keeps_grid`` every branch stays on the ladder's first grid."""

    def __init__(self, ladder: Ladder, keeps_grid: bool, most_steps: int) -> None:
        self._ladder, self._keeps_grid, self._most_steps = ladder, keeps_grid, most_steps
        self._inspector = Inspector(ladder, keeps_grid)

    def resolved(self, node: CurvePoint) -> CurvePoint:
        """Return the point on the coarsest grid that is fine enough for it, within the limit."""
        ladder = self._ladder
        while self._is_coarse(node) and ladder.has(ladder.level(node) + 2):
            guess = ladder.guess(node, ladder.level(node) + 1)
            finer = system_of(guess).at_share(guess.y, guess.y[-1], 12)
            if finer is None:
                break
            node = finer
        return node

    def follow(
        self, start: ContinuationPoint, step: float
    ) -> Iterator[ContinuationPoint | Special]:
        """Yield what comes after ``start``, in order. It ends by raising ``Ended``."""
        earlier, before, count, stalled_at = None, start, 0, -np.inf
        while True:
            try:
                for reached in trace(before.node, step, self._most_steps + 1):
                    if count == self._most_steps:
                        raise Ended(STEPS)
                    node, end, foot = self._cut_short(Arc(before.node, reached))
                    is_due = end or count % _CHECKED_EVERY == _CHECKED_EVERY - 1
                    if node and is_due and end != NEGATIVE and self._is_coarse(node):
                        step = system_of(node).norm(node.y - before.node.y)
                        before = self._on_next_grid(before)
                        break
                    if node:
                        after = ContinuationPoint.at(node, before.spectrum)
                        found = self._inspector.within(earlier, before, after)
                        yield from _while_positive(found) if end == NEGATIVE else found
                        earlier, before, count = before, after, count + 1
                    if foot:
                        yield foot
                    if end:
                        raise Ended(end)
                else:
                    raise Ended(CLOSES)
            except Stalled:
                if self._keeps_grid or stalled_at >= count - _CHECKED_EVERY:
                    raise Ended(STALLED) from None
                stalled_at = count
                before, step = self._on_next_grid(before), FIRST_STEP

    def _is_coarse(self, node: CurvePoint) -> bool:
        return not self._keeps_grid and self._ladder.is_too_coarse(node)

    def _on_next_grid(self, point: ContinuationPoint) -> ContinuationPoint:
        """Move a point to the next grid with its eigenvalues, so that none crosses unseen."""
        ladder, level = self._ladder, self._ladder.level(point.node)
        if not ladder.has(level + 2):
            raise Ended(GRID)
        node = ladder.moved(point.node, level + 1)
        if node is None:
            raise Ended(STALLED)
        vectors = np.array([ladder.vector(v, level, level + 1) for v in point.spectrum.vectors])
        vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
        return ContinuationPoint(node, dataclasses.replace(point.spectrum, vectors=vectors))

    def _cut_short(self, arc: Arc) -> tuple[CurvePoint | None, str | None, Special | None]:
        """Return the step's last point, why the branch ends there, and the branch point
        it ends on.
        """
        after, system = arc.after, arc.system
        exits = [(p, end) for end in (0.0, 1.0) for p in arc.reaches(end) if p > 1e-6]
        leaves_at = min(exits)[0] if exits else np.inf
        foot = foot_of(arc)
        if foot is not None and foot < leaves_at:
            last = foot - FIRST_STEP / arc.length
            near = arc.solved_at(last) if last * arc.length > FIRST_STEP else None
            closer = Arc.around(arc.at(foot), FIRST_STEP)
            if closer and (position := foot_of(closer)) is not None:
                arc, foot = closer, position
            return near, JOINS, self._inspector.turning_point(BRANCH, arc, foot)
        if exits:
            guess = arc.at(leaves_at)
            node = system.at_share(guess.y, min(exits)[1]) or guess
            node = node if system.dot(node.tangent, guess.tangent) > 0 else node.reversed()
            return node, NEGATIVE if is_negative(node) else RANGE, None
        share, heading = after.y[-1], after.tangent[-1]
        if not 0 <= share <= 1:
            return None, RANGE, None
        if is_negative(after):
            return after, NEGATIVE, None
        if heading and abs(share - (heading > 0)) < _AT_THE_END:
            return after, RANGE, None
        return after, UNBOUNDED if system.norm(after.y) > _GREATEST else None, None


def _while_positive(
    found: Iterator[ContinuationPoint | Special],
) -> Iterator[ContinuationPoint | Special]:
    """A population that passes through zero everywhere at once does so at a branch point."""
    for entry in found:
        state = entry.node.y[:-1].reshape(-1, system_of(entry.node).family.count)
        vanishes = isinstance(entry, Special) and np.abs(state).max(axis=0).min() < 1e-3
        if is_negative(entry.node) and not vanishes:
            return
        yield entry
