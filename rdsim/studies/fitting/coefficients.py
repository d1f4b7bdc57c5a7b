"""The equation's scalars and start as formulas of the estimated parameters.

Discretising anew takes a hundred times as long as solving a small problem. But mostly each scalar
is a constant times a part of the scenario's formulas, such as D/h² or 1/K, and then new values only
need those parts worked out. Two discretisations show which scalar follows which part.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.discretisation.equation import Equation
from rdsim.model.expressions.numeric import compute
from rdsim.model.expressions.operators import all_leaves, all_nodes
from rdsim.model.scenario.model import Scenario
from rdsim.studies.fitting.sensitivities import (
    JUMPS,
    Pattern,
    equation_trees,
    extended,
    slopes,
    uses,
)
from rdsim.studies.fitting.unknowns import Unknowns
from rdsim_kernels.terms import ONE, ZERO
from rdsim_kernels.trees import Tree, leaves

Array = NDArray[np.float64]

_KINKS = (*JUMPS, "min", "max", "abs")
_PROBE = 0.03  # the distance of the two points from the given one, in its coordinates
_PROPORTIONAL = 1e-12  # relative: round-off, which two unrelated ratios never come within


@dataclass(frozen=True, eq=False)
class Coefficients:
    """``equation`` and ``start`` belong to parameters at which the ``parts`` are ``reference``.

    ``owners`` has the part that each scalar follows, then that of each species' stiffest diffusion,
    and then that of each species' start. The first part is 1.
    """

    equation: Equation
    start: Array
    unknowns: Unknowns
    parts: list[Tree]
    reference: Array
    owners: list[NDArray[np.int64]]
    pattern: Pattern

    @classmethod
    def of(
        cls, scenario: Scenario, unknowns: Unknowns, point: Array, at: Callable[[Array], Equation]
    ) -> "Coefficients | None":
        """Return None unless all that moves is proportional to parts."""
        parts, kind = _parts(scenario, unknowns.names), scenario.kind
        if not parts or kind.has_events or kind.has_delay or kind.has_cross_diffusion:
            return None
        inwards = np.where(point - unknowns.low < unknowns.high - point, _PROBE, -_PROBE)
        inwards *= np.minimum(unknowns.high - unknowns.low, 1)
        # Logarithms of unrelated numbers, so that no two products of parameters move alike.
        moves = np.log(np.sqrt(2) + np.arange(2 * len(point)) * np.e).reshape(2, -1) % 1
        points = point + inwards * np.array([moves[0], moves[0] + 1 + moves[1]])
        one, other = map(at, points)
        values = _values(parts, scenario, unknowns, points)
        if (
            one.formulas != other.formulas
            or not all(map(np.array_equal, one.maps, other.maps))
            or not (np.isfinite(values).all() and values.all())
            or (values[0] == values[1])[1:].any()
        ):
            return None
        ratios, start = values[1] / values[0], one.sampler.initial_state()
        pairs: list[tuple[Any, Any]] = [
            (one.scalars, other.scalars),
            (one.stiffest_diffusion.diagonal(), other.stiffest_diffusion.diagonal()),
            (start, other.sampler.initial_state()),
        ]
        owners = [
            np.array([_owner(a, b, ratios) for a, b in zip(*pair, strict=True)]) for pair in pairs
        ]
        if min(map(min, owners)) < 0:
            return None
        used, renumbered = np.unique(np.concatenate([[0], *owners]), return_inverse=True)
        owners = np.split(renumbered[1:], np.cumsum(list(map(len, owners)))[:-1])
        parts = [parts[i] for i in used]
        moving = tuple(
            (j, slot)
            for j, name in enumerate(unknowns.names)
            for slot, owner in enumerate(owners[0])
            if ("parameter", name) in leaves(parts[owner])
        )
        return cls(
            one, start, unknowns, parts, values[0, used], owners, Pattern(len(point), moving)
        )

    def at(self, points: Array, gaps: Array) -> tuple[Array, Array, Array] | None:
        """Return the scalars, the stiffest diffusion and the start, with the sensitivities'.

        It is None where a part has changed its sign, since a current then turns its upwind side.
        """
        factors = (
            _values(self.parts, self.equation.scenario, self.unknowns, points) / self.reference
        )
        if not (factors > 0).all():
            return None
        stacked = np.concatenate([factors[:1], slopes(factors, gaps)])
        of_scalars, of_stiffness, of_start = (stacked[:, owners] for owners in self.owners)
        j, slots = np.array(self.pattern.scalars, int).reshape(-1, 2).T
        own = np.array(self.equation.scalars)
        return (
            np.concatenate([own * of_scalars[0], own[slots] * of_scalars[1 + j, slots]]),
            self.equation.stiffest_diffusion * of_stiffness[0],
            of_start.reshape(*of_start.shape, *[1] * (self.start.ndim - 1)) * self.start,
        )

    def with_sensitivities(self) -> Equation:
        """Return the equation whose scalars and stiffness are those that ``at`` gives."""
        return extended(self.equation, self.pattern, np.zeros(len(self.pattern.scalars)))


def _parts(scenario: Scenario, names: tuple[str, ...]) -> list[Tree]:
    """Return 1 and the formulas of parameters alone, with their reciprocals; or none at all, if two
    points cannot show how the coefficients depend on the parameters everywhere.
    """
    if any(uses(scenario, weight, names) for weight in scenario.kernels.values()):
        return []
    found: dict[Tree, None] = {ONE: None}
    for tree in (*equation_trees(scenario), *(s.initial or ZERO for s in scenario.species)):
        for node in dict.fromkeys(all_nodes(scenario.expand(tree, names))):
            used = all_leaves(node)
            kinds = {leaf[0] for leaf in used}
            if "equilibrium" in kinds:
                return []
            if "species" in kinds or used.isdisjoint(("parameter", name) for name in names):
                continue
            if "time" in kinds or node[0] in _KINKS:
                return []
            if kinds == {"parameter"}:
                found |= {node: None, ("div", ONE, node): None}
    return list(found)


def _values(parts: list[Tree], scenario: Scenario, unknowns: Unknowns, points: Array) -> Array:
    """Return the values, indexed [point, part]."""
    pairs = zip(unknowns.names, unknowns.values(points).T, strict=True)
    given = scenario.parameter_leaves | {("parameter", name): values for name, values in pairs}
    found = np.ones((len(points), len(parts)))
    for i, part in enumerate(parts[1:], 1):
        found[:, i] = compute(part, given)
    return found


def _owner(before: Array, after: Array, ratios: Array) -> int:
    """Return the part that has moved by the same factor as a coefficient, or -1."""
    if np.array_equal(before, after):
        return 0
    size = np.abs(after).max()
    fits = (np.abs(before * ratio - after).max() <= _PROPORTIONAL * size for ratio in ratios)
    return next((i for i, does_fit in enumerate(fits) if does_fit), -1)
