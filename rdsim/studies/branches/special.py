"""Folds, branch points and Hopf points, and their check on finer grids."""

from dataclasses import dataclass, field, replace

import numpy as np

from rdsim.studies.branches.crossings import Crossing, located
from rdsim.studies.steady.arcs import REACH, Arc, system_of
from rdsim.studies.steady.ladder import Ladder
from rdsim.theory.dynamics.continuation import CurvePoint

FOLD, BRANCH, HOPF = "fold", "branch", "hopf"
AIM = 0.1  # of the accuracy: the relative error of a special point

_WIDEST = 0.01  # half of an arc on a finer grid
_FARTHEST = 0.1  # that a point is sought from where a coarser grid has it
_MOST_GRIDS = 4
_SURE_GAIN = 5  # a wide stencil may gain less than its order promises, but not less than this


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
        (node, crossing), gain = found, ladder.gain(level)
        change = axis.value(node.y[-1]) - value
        if keeps_grid:
            special.error = abs(change) / (1 - 1 / gain)
            return
        value, earlier = value + change, special.value
        special.value = value + change / (gain - 1)  # Richardson's extrapolation
        special.error = abs(change) / (min(gain, _SURE_GAIN) - 1)
        if level > first:
            special.error = min(special.error, abs(special.value - earlier))
        if crossing:
            special.frequency = crossing.frequency + (crossing.frequency - frequency) / (gain - 1)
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
