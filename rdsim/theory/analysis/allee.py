"""Whether a species grows worse when rare, from its per-capita growth rate on its own."""

import dataclasses
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rdsim.theory.analysis.equilibria import find_equilibria
from rdsim.theory.analysis.kinetics import Kinetics
from rdsim.theory.analysis.newton import LARGEST, SMALLEST
from rdsim_kernels.trees import Tree, number, rewrite

_DENSITIES = 1801  # a hundred in each decade
_ROUND_OFF = 1e-12  # of the terms of u f′ − f, which is u² times the per-capita rate's slope
_BRACKET = 1e-14  # relative width at which bisection ends


@dataclass(frozen=True)
class AlleeEffect:
    """How a species' per-capita growth rate changes with its density, the others being absent.

    Attributes:
        kind: absent if the rate never rises with density, strong if it rises from below zero,
            and else weak.
        threshold: The density at which the rate turns positive, if it does.
    """

    kind: str
    threshold: float | None = None


def allee_effect(kinetics: Kinetics, index: int) -> AlleeEffect | None:
    """Classify a species' Allee effect; None if it is no population, or has no rate on its own."""

    def alone(densities: NDArray[np.float64]) -> NDArray[np.float64]:
        return np.outer(np.arange(len(kinetics.state)) == index, densities)

    densities = np.geomspace(SMALLEST, LARGEST, _DENSITIES)
    rates = kinetics.rate(alone(densities))[index]
    if kinetics.scenario.species[index].signed or not np.isfinite(rates[0]):
        return None
    with np.errstate(all="ignore"):
        gains = kinetics.jacobian(alone(densities))[index, index] * densities
        rising = gains - rates > _ROUND_OFF * (np.abs(gains) + np.abs(rates))
        rising[1:] |= (rates[:-1] < 0) & (rates[1:] > 0)
    if not rising.any():
        return AlleeEffect("absent")
    states = find_equilibria(_on_its_own(kinetics, index)).states
    roots = np.array([state[0] for state in states if state[0] > 0])
    if roots.size:
        ends = np.array([0, *roots, 2 * roots[-1]])
        between = kinetics.rate(alone((ends[1:] + ends[:-1]) / 2))[index]
        thresholds = roots[(between[:-1] < 0) & (between[1:] > 0)]
        if thresholds.size:
            return AlleeEffect("strong", float(thresholds[0]))
    # A rate that jumps through zero has a threshold but no root.
    for i in np.flatnonzero((rates[:-1] < 0) & (rates[1:] > 0)):
        low, high = densities[i : i + 2]
        while high - low > _BRACKET * high:
            middle = (low + high) / 2
            low, high = (low, middle) if kinetics.rate(alone(middle))[index] > 0 else (middle, high)
        return AlleeEffect("strong", float(high))
    return AlleeEffect("weak" if (rates[rising] > 0).any() else "strong")


def _on_its_own(kinetics: Kinetics, index: int) -> Kinetics:
    def without_others(node: Tree) -> Tree | None:
        if node[0] != "species":
            return None
        return ("species", 0) if node[1] == index else number(0)

    species = kinetics.scenario.species[index]
    single = dataclasses.replace(species, reaction=rewrite(species.reaction, without_others))
    return Kinetics(dataclasses.replace(kinetics.scenario, species=(single,)))
