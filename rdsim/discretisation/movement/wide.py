"""Transport to a high order, in a box whose mirror images continue the solution smoothly.

A flux between cells m apart is that of second order, and the Laplacian's weights combine them so
that their errors cancel. Each is taken from one cell and given to the other, so mass is conserved.
"""

import math

from rdsim.discretisation.lowering import Lowering
from rdsim.discretisation.movement.faces import at_centre
from rdsim.discretisation.movement.shifting import shifted
from rdsim.discretisation.stencils import Stencil
from rdsim.model.scenario.terms import Flux
from rdsim_kernels.terms import Term, total


def slope_weights(stencil: Stencil) -> list[float]:
    """h u' = Σ w_m (u[i+m] - u[i-m])."""
    return [m * weight / 2 for m, weight in enumerate(stencil.weights, 1)]


def largest_slope(stencil: Stencil) -> float:
    """Return the most that the stencil makes of k h."""
    angles = (math.pi * n / 64 for n in range(64))
    weights = list(enumerate(slope_weights(stencil), 1))
    return max(sum(2 * w * math.sin(m * angle) for m, w in weights) for angle in angles)


def divergence(lowering: Lowering, flux: Flux, axis: int) -> Term:
    """Return the part along one axis."""
    stencil, over_h = lowering.stencil, lowering.inverse_spacing[axis]
    assert stencil is not None

    def at(value: Term, step: int) -> Term:
        return shifted(value, len(lowering.grid.cells), axis, step)

    c = at_centre(lowering, flux.coefficient)
    if flux.potential is None:
        weights = enumerate(slope_weights(stencil), 1)
        return total((at(c, m) - at(c, -m)) * w for m, w in weights) * over_h
    p, weights = at_centre(lowering, flux.potential), enumerate(stencil.weights, 1)
    if at(c, 1) == c:
        return total((at(p, m) + at(p, -m) - p * 2) * w for m, w in weights) * (c * over_h * over_h)
    exchanges = (
        total((at(c, step) + c) * (at(p, step) - p) for step in (-m, m)) * (w / 2)
        for m, w in weights
    )
    return total(exchanges) * (over_h * over_h)
