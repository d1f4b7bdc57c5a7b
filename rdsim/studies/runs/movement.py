"""What the measurement of a front needs to know of how the species move."""

import numpy as np

from rdsim.model.expressions.derivatives import derivative
from rdsim.model.expressions.operators import derivative_order, operators_in
from rdsim.model.scenario.model import Scenario


def diffusivities(scenario: Scenario) -> list[float | None]:
    """Return each species' own diffusivity, or None where that is not one number."""
    return [
        scenario.constant(species.diffusion[i])
        if i in species.diffusion
        else (None if derivative_order(species.rate) > 1 and scenario.kind.has_transport else 0.0)
        for i, species in enumerate(scenario.species)
    ]


def current(scenario: Scenario) -> tuple[float, ...] | None:
    """Return the steady, uniform velocity that carries the first species, x first.

    None if all directions are alike, and zero along an axis where it is not known.
    """
    parts = (p for s in scenario.species for p in (s.source, *(flux.tree for flux in s.fluxes)))
    if scenario.domain is None or not any(operators_in(part, ("slope",)) for part in parts):
        return None
    velocity = np.zeros(len(scenario.domain.size))
    for flux in scenario.species[0].fluxes:
        if flux.potential is None and not operators_in(flux.coefficient):
            slope = derivative(scenario.expand(flux.coefficient), ("species", 0))
            velocity[flux.axis] -= scenario.constant(slope) or 0.0
    return tuple(velocity.tolist())
