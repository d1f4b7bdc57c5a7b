"""Whether a species grows worse when rare, from its per-capita growth rate among the residents."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.theory.analysis.equilibrium import Equilibrium
from rdsim.theory.analysis.kinetics import Kinetics
from rdsim.theory.analysis.newton import LARGEST, SMALLEST
from rdsim.theory.analysis.stability import spectrum

Array = NDArray[np.float64]

_DENSITIES = 1801  # a hundred in each decade
_ROUND_OFF = 1e-12  # of the terms of u f′ − f, which is u² times the per-capita rate's slope
_BRACKET = 1e-14  # relative width at which bisection ends


@dataclass(frozen=True)
class AlleeEffect:
    """How a species' per-capita growth rate changes with its density, in the state that it invades.

    Attributes:
        kind: strong if the rate rises from below zero, weak if it rises from above, else absent.
        threshold: Under a strong effect, the density above which the species grows, if there is
            one. The residents have then come to rest beside it.
        resident: The other species that are present in the invaded state, by name.
    """

    kind: str
    threshold: float | None = None
    resident: dict[str, float] = field(default_factory=dict)

    def to_dict(self) -> dict[str, Any]:
        """Return its entry in `--json`."""
        among = {"resident": self.resident} if self.resident else {}
        return {"kind": self.kind, "threshold": self.threshold} | among


def allee_effect(
    kinetics: Kinetics, index: int, equilibria: Sequence[Equilibrium]
) -> AlleeEffect | None:
    """Classify a species' Allee effect; None if it is no population, or has no rate when rare."""
    states = [np.array([*each.state.values()]) for each in equilibria]
    resident = _invaded(kinetics, index, states)
    names = kinetics.scenario.species_names
    among = {name: x for name, x in zip(names, resident.tolist(), strict=True) if x}

    def beside(densities: Any) -> Array:
        return resident[:, None] + np.outer(np.arange(len(resident)) == index, densities)

    densities = np.geomspace(SMALLEST, LARGEST, _DENSITIES)
    rates = kinetics.rate(beside(densities))[index]
    if kinetics.scenario.species[index].signed or not np.isfinite(rates[0]):
        return None
    with np.errstate(all="ignore"):
        gains = kinetics.jacobian(beside(densities))[index, index] * densities
        rising = gains - rates > _ROUND_OFF * (np.abs(gains) + np.abs(rates))
        turns = np.flatnonzero((rates[:-1] <= 0) & (rates[1:] > 0))
    rising[turns + 1] = True
    if rates[0] > 0:  # then only a rise before the population first stops growing is of the rare
        is_rare = np.logical_and.accumulate(rates > 0)
        return AlleeEffect("weak" if (rising & is_rare).any() else "absent", None, among)
    if not rising.any():
        return AlleeEffect("absent", None, among)
    threshold = None
    if among:
        threshold = _least_coexistence(kinetics, index, states, resident != 0)
    elif turns.size:  # by bisection, since a rate that jumps through zero has no root
        low, threshold = densities[turns[0] : turns[0] + 2].tolist()
        while threshold - low > _BRACKET * threshold:
            middle = (low + threshold) / 2
            grows = kinetics.rate(beside(middle))[index, 0] > 0
            low, threshold = (low, middle) if grows else (middle, threshold)
    else:  # it may grow over a range that is narrower than the samples
        threshold = _least_coexistence(kinetics, index, states, resident != 0)
    return AlleeEffect("strong", threshold, among)


def _invaded(kinetics: Kinetics, index: int, states: Sequence[Array]) -> Array:
    """Return the empty habitat if the species can live there. Otherwise it needs residents: the
    richest state without it that they keep to, or circle round.
    """
    others = np.arange(len(kinetics.state)) != index
    lives_alone = any(state[index] > 0 and not state[others].any() for state in states)
    if lives_alone:
        return 0.0 * others

    def lasts(state: Array) -> bool:
        jacobian = kinetics.jacobian(state)[np.ix_(others, others)]
        if not (others.any() and np.isfinite(jacobian).all()):
            return False
        values = spectrum(jacobian)
        return not ((values.real > 0) & (values.imag == 0)).any()

    lasting = [state for state in states if state[index] == 0 and lasts(state)]
    return max(lasting, key=lambda state: ((state != 0).sum(), *state), default=0.0 * others)


def _least_coexistence(
    kinetics: Kinetics, index: int, states: Sequence[Array], present: NDArray[np.bool_]
) -> float | None:
    """Return the species' least density at rest among the residents, or those that it leaves."""

    def counts(state: Array) -> bool:
        newcomers = (state != 0) & ~present
        returning = np.diag(kinetics.jacobian(state))[present & (state == 0)] > 0
        return bool(state[index] > 0 and newcomers.sum() == 1 and not returning.any())

    return min((float(state[index]) for state in states if counts(state)), default=None)
