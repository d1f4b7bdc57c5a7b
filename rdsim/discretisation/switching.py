"""Find the times at which the equations switch or pulse, so that no step passes over one."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rdsim.discretisation.lowering import HELD
from rdsim.discretisation.sampling import Sampler
from rdsim.model.expressions.intervals import Interval, bounds
from rdsim.model.expressions.operators import OPERATORS
from rdsim.model.expressions.switches import switches
from rdsim_kernels.trees import Tree, is_leaf, leaves

Array = NDArray[np.float64]

_PIECES, _ROUNDS = 32, 9  # each round divides the pieces that are in doubt
_MOST_PIECES = 2**15  # in doubt at once
_EXCESS = 0.5  # of a piece's bounds beyond its samples, over their width: a pulse may hide there
_FAINT = 1e-6  # of a forcing's bounds over the whole span
_CLEARANCE = {"float64": 1e-12, "float32": 4e-7}  # of the time: rates are read this far from a jump


class Span(NamedTuple):
    """A time without a switch. Rates are read between ``earliest`` and ``latest``."""

    start: float
    duration: float
    earliest: float = -np.inf
    latest: float = np.inf


@dataclass(frozen=True)
class Timetable:
    sampler: Sampler
    trees: tuple[Tree, ...]  # that use the time
    known: tuple[float, ...]

    def spans(self, start: float, duration: float) -> Iterator[Span]:
        if not (self.sampler.averages and (self.trees or self.known)):
            yield Span(start, duration)
            return
        end = start + duration
        clearance = _CLEARANCE[self.sampler.scenario.solver.precision] * end
        times = [*self.known]
        for forcing in self._forcings:
            times += self._events(forcing, start, end)
        last = start
        for time in [*sorted(t for t in times if start < t < end - 4 * clearance), end]:
            if time == end or time > last + 4 * clearance:
                length = duration if (last, time) == (start, end) else time - last
                margin = min(clearance, length / 2)
                yield Span(last, length, last + margin, time - margin)
                last = time

    @functools.cached_property
    def _forcings(self) -> list[Tree]:
        """The largest parts that depend on the time and on no species, and their switches."""

        def parts(tree: Tree) -> list[Tree]:
            kinds = {leaf[0] for leaf in leaves(tree)}
            if "time" not in kinds or is_leaf(tree):
                return []
            if kinds & {"species", HELD, *OPERATORS}:
                return [part for operand in tree[1:] for part in parts(operand)]
            return [tree, *(switch.node for switch in switches(tree, "time"))]

        return list(dict.fromkeys(part for tree in self.trees for part in parts(tree)))

    @functools.cached_property
    def _anywhere(self) -> dict[Tree, Any]:
        """Bounds on the other leaves over the whole domain."""
        found: dict[Tree, Any] = {}
        for leaf in {leaf for tree in self._forcings for leaf in leaves(tree)}:
            if leaf[0] == "coordinate":
                found[leaf] = Interval(np.float64(0), np.float64(self.sampler.grid.size[leaf[1]]))
            elif leaf[0] == "file":
                grid = self.sampler.grid
                values = self.sampler.inputs.field(leaf[1], grid, np.arange(grid.cells[-1]))
                found[leaf] = Interval(np.nanmin(values), np.nanmax(values))
            elif leaf[0] in ("cell", "scalar"):  # a point on a shore
                found[leaf] = Interval(np.float64(0), np.float64(max(self.sampler.grid.size)))
            else:
                found[leaf] = np.float64(self.sampler.leaf_values(leaf)[leaf])
        return found

    def _over(self, tree: Tree, first: Array, last: Array) -> Array:
        """Return the bounds, indexed [low or high, piece]."""
        found = bounds(tree, {**self._anywhere, ("time",): Interval(first, last)})
        return np.nan_to_num(np.broadcast_arrays(*found, first)[:2], posinf=1e300, neginf=-1e300)

    def _events(self, tree: Tree, start: float, end: float) -> list[float]:
        """Return a switch's turns to round-off; or times that catch a smooth forcing at its
        extremes.
        """
        is_switch = any(switch.node == tree for switch in switches(tree, "time"))
        edges, found, faint = np.array([[start, end]]), [], None
        for depth in range(_ROUNDS + 1):
            first, last = edges[:, :-1].ravel(), edges[:, 1:].ravel()
            over, before, after = (
                self._over(tree, *ends) for ends in ((first, last), (first, first), (last, last))
            )
            excess = np.maximum(
                np.minimum(before[0], after[0]) - over[0], over[1] - np.maximum(before[1], after[1])
            )
            width = over[1] - over[0]
            faint = _FAINT * width.max() if faint is None else faint
            changes = (before != after).any(axis=0)
            if is_switch:
                doubtful = changes | (excess > 0)
                found = last[changes].tolist()
            else:
                doubtful = (excess > _EXCESS * width) & (excess > faint)
                found += _turning_times(edges, before, after, faint) if depth else []
            if not doubtful.any() or doubtful.sum() > _MOST_PIECES:
                break
            edges = np.linspace(first[doubtful], last[doubtful], _PIECES + 1, axis=1)
        return found


def _turning_times(edges: Array, before: Array, after: Array, faint: float) -> list[float]:
    """Return the edges between pieces at which the samples turn from rising to falling, or back."""
    slopes = (after - before).reshape(2, len(edges), -1)
    left, right = slopes[..., :-1], slopes[..., 1:]
    turns = (np.sign(left) != np.sign(right)) & (np.maximum(abs(left), abs(right)) > faint)
    return list(edges[:, 1:-1][turns.any(axis=0)].tolist())
