"""What lies within one step of a branch: its states, and the special points between them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rdsim.studies.branches.special import (
    BRANCH,
    FOLD,
    HOPF,
    Crossing,
    Special,
    by_rank,
    check,
    estimated,
    located,
    may_cross_twice,
)
from rdsim.studies.steady.arcs import Arc, system_of
from rdsim.studies.steady.ladder import Ladder
from rdsim.studies.steady.spectrum import Spectrum, kinetic_rate, leading
from rdsim.theory.dynamics.continuation import CurvePoint, parameter_moves

MOST_UNSTABLE = (48, 16)  # eigenvalues that are followed, by the number of dimensions

_MOST_HALVINGS = 6
_ALIGNED = 0.7  # the overlap of a fold's eigenvector with the tangent
_SAME_PLACE = 2e-6  # along the branch
_OUTSIDE = 0.3  # of a step: so far may a change of grid have moved a crossing out of it


@dataclass(frozen=True, eq=False)
class ContinuationPoint:
    node: CurvePoint
    spectrum: Spectrum

    @classmethod
    def at(cls, node: CurvePoint, before: Spectrum | None = None) -> "ContinuationPoint":
        system = system_of(node)
        matrix, family = system.jacobian(node.y), system.family
        rate, dimensions = kinetic_rate(matrix, family.count), len(family.cells)
        block = 2 + (dimensions > 1 or any(family.grid.periodic))
        most = MOST_UNSTABLE[dimensions - 1]
        return cls(node, leading(matrix, system.neutral(node.y), rate, most, before, block))


class Inspector:
    """With ``keeps_grid`` a special point has the value that its own grid gives it."""

    def __init__(self, ladder: Ladder, keeps_grid: bool) -> None:
        self._ladder, self._keeps_grid = ladder, keeps_grid

    def within(
        self,
        earlier: ContinuationPoint | None,
        before: ContinuationPoint,
        after: ContinuationPoint,
        halvings: int = 0,
    ) -> Iterator[ContinuationPoint | Special]:
        """Yield what lies within a step in its order, ending with ``after``. A step that leaves a
        doubt is halved.
        """
        arc, is_last_try = Arc(before.node, after.node), halvings >= _MOST_HALVINGS
        found = self._special_points(arc, earlier, before, after, is_last_try)
        if found is None and (middle := arc.solved_at(0.5)):
            point = ContinuationPoint.at(middle, before.spectrum)
            yield from self.within(earlier or after, before, point, halvings + 1)
            yield from self.within(before, point, after, halvings + 1)
            return
        if found is None:
            found = self._special_points(arc, None, before, after, True) or []
        for special in found:
            check(special, self._ladder, arc.length, self._keeps_grid)
        yield from _merged(found)
        yield after

    def turning_point(self, kind: str, arc: Arc, position: float) -> Special:
        special = Special(kind, arc.at(position))
        check(special, self._ladder, arc.length, self._keeps_grid)
        return special

    def _special_points(
        self,
        arc: Arc,
        earlier: ContinuationPoint | None,
        before: ContinuationPoint,
        after: ContinuationPoint,
        must_tell: bool,
    ) -> list[Special] | None:
        first, last = before.spectrum, after.spectrum
        moves = parameter_moves(before.node) or parameter_moves(after.node)
        turns = arc.turns() if moves else []
        found = [(turn, Special(FOLD, arc.at(turn))) for turn in turns]
        if not (first.is_complete and last.is_complete):
            is_beyond = first.is_complete == last.is_complete
            return [special for _, special in found] if must_tell or is_beyond else None
        guesses = estimated(first, last, arc.length)
        if not must_tell:
            if guesses is None or len(turns) > 1:
                return None
            if earlier and earlier.node.system is arc.system and earlier.spectrum.is_complete:
                position = arc.position_of(earlier.node.y)
                if may_cross_twice(earlier.spectrum, first, last, position):
                    return None
        if guesses is None:
            guesses = by_rank(first, last, arc.length)
        if len(turns) > 1 and not guesses:
            found = []  # the cubic's own wiggle
        for _, fold in found:
            own = _of_fold(fold.node, guesses)
            if own is None and not must_tell:
                return None
            guesses = [guess for guess in guesses if guess is not own]
        places = []
        for guess in guesses:
            crossing = located(arc, guess)
            if crossing is None or abs(crossing.position - 0.5) > 0.5 + _OUTSIDE:
                if not must_tell:
                    return None
                if first.unstable and last.unstable:
                    continue  # a miscount, since no eigenvalue is there to be found
                crossing = guess
            places.append(crossing)
        for group in _grouped(places, arc.length):
            vectors = np.array([crossing.vector for crossing in group])
            if np.linalg.svd(vectors, compute_uv=False)[-1] < 0.1 and not must_tell:
                return None  # two searches have found the same eigenvalue
            kind = HOPF if group[0].frequency else BRANCH
            found.append((group[0].position, Special(kind, arc.at(group[0].position), group)))
        return [special for _, special in sorted(found, key=lambda entry: entry[0])]


def _of_fold(fold: CurvePoint, guesses: list[Crossing]) -> Crossing | None:
    tangent = fold.tangent[:-1] / np.linalg.norm(fold.tangent[:-1])
    overlaps = [0.0 if g.frequency else float(abs(g.vector @ tangent)) for g in guesses]
    return guesses[int(np.argmax(overlaps))] if max(overlaps, default=0) > _ALIGNED else None


def _grouped(found: list[Crossing], length: float) -> list[list[Crossing]]:
    groups: list[list[Crossing]] = []
    for crossing in sorted(found, key=lambda crossing: crossing.position):
        last = groups[-1][-1] if groups else None
        if (
            last
            and (crossing.position - last.position) * length < _SAME_PLACE
            and abs(crossing.frequency - last.frequency) <= 1e-4 * crossing.frequency
        ):
            groups[-1].append(crossing)
        else:
            groups.append([crossing])
    return groups


def _merged(found: list[Special]) -> list[Special]:
    """A plane's grid parts modes that the equation has at one point, such as those of hexagons."""
    kept: list[Special] = []
    for special in found:
        last, system = kept[-1] if kept else None, system_of(special.node)
        if (
            last
            and len(system.family.cells) > 1
            and last.kind == special.kind == BRANCH
            and last.error is not None
            and special.error is not None
            and abs(last.value - special.value) <= last.error + special.error
            and system.norm(last.node.y - special.node.y) < 0.01
        ):
            last.crossings += special.crossings
        else:
            kept.append(special)
    return kept
