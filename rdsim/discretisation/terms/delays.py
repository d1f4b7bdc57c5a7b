"""A delayed species, as a weighted sum of some of its past states and of its present one.

The past states are components of the maps, and the weights are scalars of each call. So a step's
stages need no pass of their own, and no scheme need know how the past is kept.
"""

import math
from typing import NamedTuple

import numpy as np

from rdsim.discretisation.lowering import Lowering
from rdsim.discretisation.terms.reaction import under_roots
from rdsim.model.expressions.operators import all_nodes
from rdsim.model.scenario.model import Scenario
from rdsim_kernels.terms import Term, apply, total
from rdsim_kernels.trees import Tree, leaves, rewrite


class Lag(NamedTuple):
    """One species at one delay. The weight of the present state comes first, in place of that of
    the first past state, which is whatever makes them all add up to one.
    """

    species: int
    tau: float
    components: range  # of the maps
    weights: slice  # of the scalars


def states_read(scenario: Scenario) -> int:
    """Six give a polynomial of degree five. A noisy path is followed by straight lines."""
    return 4 if scenario.kind.has_noise else 6


def lower(lowering: Lowering, leaf: Tree) -> Term:
    (_, species, tau), scenario = leaf, lowering.scenario
    count, component, slot = states_read(scenario), len(lowering.maps), len(lowering.scalars)
    base, *others = (lowering.add_map(np.zeros(())) for _ in range(count))
    weights = [lowering.add_scalar(float(k == 0)) for k in range(count)]
    places = range(component, component + count), slice(slot, slot + count)
    lowering.shared.setdefault("lags", []).append(Lag(species, scenario.delays[tau], *places))
    # By differences, so that a state at rest is read back without round-off.
    states = [lowering.state[species], *others]
    value = base + total(w * (u - base) for w, u in zip(weights, states, strict=True))
    # A polynomial may dip below zero, where a population's root has no value.
    nodes = (node for s in scenario.species for node in all_nodes(s.rate))
    as_present = {leaf: ("species", species)}.get
    powers = (
        rewrite(n, as_present) for n in nodes if n[0] in ("sqrt", "pow") and leaf in leaves(n)
    )
    roots = [under_roots(scenario, power).get(species) for power in powers]
    if all(is_root is None for is_root in roots):
        return value
    return apply("max", lowering.add_scalar(0.0 if any(roots) else -math.inf), value)
