"""The speed of one species' travelling front, pulled or not, by shooting in the phase plane.

Let w run from 1 behind the front to 0 ahead of it, with w_t = g(w) + D w_xx. A profile w(x − ct)
has a slope −p(w) that obeys

    D p dp/dw = c p − g(w),    p(1) = 0.

If c is too small, the orbit passes above the steepest way into w = 0, which is p = λw with
λ = (c + √(c² − 4 D g'(0))) / 2D, and the density turns negative. A local release spreads at the
least c for which it does not.

If D depends on w, the flux P = D p obeys the same equation with 1 for D and D g for g. A current
that is the same at every density only adds its own speed.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rdsim.model.expressions.derivatives import derivative
from rdsim.model.expressions.numeric import compute
from rdsim.model.expressions.operators import operators_in
from rdsim.model.scenario.model import Scenario
from rdsim_kernels.trees import Tree

_NODES = 500
_LOGIT = 12.0  # the nodes are even in log(w / (1 − w)), from this to its negative
_SAMPLES = 32  # of the reaction between two nodes, since it may jump there
_BISECTIONS = 20
_SAME_CURRENT = 1e-12


@dataclass(frozen=True)
class TravellingFront:
    """``speed`` is positive if it moves into the state ahead."""

    speed: float
    is_pulled: bool


def travelling_front(
    scenario: Scenario, ahead: float, behind: float, direction: Sequence[float] | None = None
) -> TravellingFront | None:
    """Find the front between two equilibria of a lone species. None unless one simple front joins
    them.

    None too with a kernel, a delay, a term of higher order or a current that depends on the
    density. Any other current needs the unit vector of the ``direction`` that the front faces.
    """
    w = np.append(1.0, 1 / (1 + np.exp(np.linspace(-_LOGIT, _LOGIT, _NODES))))
    middles = (w[1:] + w[:-1]) / 2
    points = middles + np.diff(w) * ((np.arange(_SAMPLES)[:, None] + 0.5) / _SAMPLES - 0.5)
    density = {("species", 0): ahead + (behind - ahead) * points}
    reaction = scenario.expand(scenario.species[0].reaction)
    rates = compute(reaction, scenario.parameter_leaves | density) + 0 * points
    movement = _movement(scenario, density["species", 0], direction)
    if movement is None:
        return None
    spread, current = movement
    diffusivity = float(spread.max())
    if not (diffusivity > 0 and spread.min() >= 0):
        return None
    g = (rates * (spread / diffusivity)).mean(axis=0) / (behind - ahead)
    # With a stable state in between, the front may split into two of different speeds.
    is_simple = np.isfinite(g).all() and g[0] > 0 and np.count_nonzero(np.diff(g > 0)) <= 1
    if not is_simple:
        return None
    rate_ahead = float(g[-1] / middles[-1])
    steps = list(zip((-np.diff(w) / diffusivity).tolist(), g.tolist(), strict=True))

    def overshoots(c: float) -> bool:
        p = 0.0
        for h, source in steps:  # the trapezoidal rule, a quadratic in the next p
            square = (p - c * h / 2) ** 2 + 2 * h * source
            if square < 0 or (p := math.sqrt(square) - c * h / 2) <= 0:
                return False
        root = math.sqrt(max(c * c - 4 * diffusivity * rate_ahead, 0.0))
        return bool(p > w[-1] * (c + root) / (2 * diffusivity))

    high = 2 * math.sqrt(diffusivity * np.abs(g / (middles * (1 - middles))).max())
    low = 2 * math.sqrt(diffusivity * rate_ahead) if rate_ahead > 0 else -high
    if not overshoots(low):
        return TravellingFront(low + current, True) if rate_ahead > 0 else None
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (middle, high) if overshoots(middle) else (low, middle)
    return TravellingFront((low + high) / 2 + current, False)


def _movement(
    scenario: Scenario, densities: NDArray[np.float64], direction: Sequence[float] | None
) -> tuple[NDArray[np.float64], float] | None:
    """Return the diffusivity at each density, and the current along a direction."""
    (species,) = scenario.species
    parts = [part for f in species.fluxes for part in (f.coefficient, f.potential) if part]
    if scenario.kind.why_no_dispersion or any(map(operators_in, [species.source, *parts])):
        return None
    own = ("species", 0)

    def values(tree: Tree) -> NDArray[np.float64]:
        return np.asarray(
            compute(tree, scenario.parameter_leaves | {own: densities}) + 0 * densities
        )

    spread, current = scenario.diffusion_matrix()[0, 0] + 0 * densities, 0.0
    for flux in species.fluxes:
        if flux.axis is not None and direction is None:
            return None
        share = 1.0 if flux.axis is None or direction is None else direction[flux.axis]
        if flux.potential is not None:
            spread += share**2 * values(flux.coefficient) * values(derivative(flux.potential, own))
            continue
        speeds = -share * values(derivative(flux.coefficient, own))
        if np.ptp(speeds) > _SAME_CURRENT * np.abs(speeds).max():
            return None
        current += float(speeds.mean())
    return spread, current
