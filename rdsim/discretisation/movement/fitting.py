"""Exponentially fitted fluxes, which keep the equilibrium of a drift and a diffusion exactly.

With the speed v into a cell and the conductance G = D/h, the flux of Scharfetter and Gummel (1969)
is  v u_upstream + G B(|v|/G) (u_far − u_near),  where B(z) = z/(e^z − 1). It vanishes where
u_near/u_far = exp(v/G), however steep the potential is.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import Legendre

from rdsim.discretisation.movement.shifting import size
from rdsim_kernels.terms import Term, apply, term, total

_SERIES_BELOW = 0.1  # There four terms of B are right to 3e-11, and the quotient loses digits.
_STEEPEST = 60.0  # B is negligible from here on, and e^z still fits in single precision.
_TINY = 1e-30
# Lobatto's rule of nine points for a mean. It has both ends, so a full cell takes in no more.
_LEGENDRE = Legendre.basis(8)
_NODES = np.concatenate([[-1], _LEGENDRE.deriv().roots().round(14), [1]])
_WEIGHTS = 1 / (72 * _LEGENDRE(_NODES) ** 2)


def fitted_flux(velocity: Term, conductance: Term, near: Term, far: Term) -> Term:
    """Return the whole inflow, carried and diffusive."""
    z = apply("min", size(velocity) / apply("max", conductance, _TINY), _STEEPEST)
    series = term(1) - z * 0.5 + z * z * (term(1 / 12) - z * z * (1 / 720))
    quotient = z / (apply("exp", apply("max", z, _SERIES_BELOW)) - 1)
    bernoulli = apply("where", apply("lt", z, _SERIES_BELOW), series, quotient)
    return velocity * upstream(velocity, near, far) + conductance * bernoulli * (far - near)


def upstream(velocity: Term, near: Term, far: Term) -> Term:
    return apply("where", apply("lt", 0, velocity), far, near)


def sharpened(fitted: Term, limited: Term, carried: Term, rise: Term) -> Term:
    """Return a fitted flux, with as much of the limited one as an equilibrium allows.

    Where the drift outruns diffusion across a cell, the fitted flux alone is of first order. So
    wherever the limited flux smears less, it takes over in the measure that the species is on the
    move: wholly once the net flux is half of what is ``carried``, and not at all at rest.
    """
    correction = limited - fitted
    moving = apply("min", size(fitted) * 2 / apply("max", size(carried), _TINY), 1)
    smears_less = apply("lt", correction * rise, 0)
    return fitted + apply("where", smears_less, correction * moving * moving, 0)


def equivalent_ratio(ratio_at: Callable[[Term], Term], near: Term, far: Term) -> Term:
    """Return the v/G that has the same equilibrium as one that depends on the density.

    At rest, log(u_near/u_far) is the harmonic mean of v/G over log u between the two densities.
    """
    low, high = (apply("log", apply("max", density, _TINY**0.5)) for density in (near, far))
    ratios = [ratio_at(apply("exp", low + (high - low) * ((1 + x) / 2))) for x in _NODES.tolist()]
    central = ratios[len(ratios) // 2]
    # A drift that turns round on the way, as in a cell that is overfull, counts as stopped there.
    shares = (apply("max", ratio / _nonzero(central), _TINY**0.25) for ratio in ratios)
    return central / total(term(w) / s for w, s in zip(_WEIGHTS.tolist(), shares, strict=True))


def _nonzero(value: Term) -> Term:
    return apply("where", value, value, 1)
