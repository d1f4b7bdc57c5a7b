"""The length of step at which a scheme's bias in the fluctuations has a given size.

A mode that decays at the rate λ under noise of power S has the variance S/2λ. A scheme of weak
order p overstates its root by (λ dt)^p/4, to leading order. The mean of that over the grid's
modes, weighted by their variances, is what the tolerance bounds.
"""

import functools
import math

import numpy as np

from rdsim.discretisation.spaces import CellSpace

_MODES = (2048, 64, 24)  # that are sampled along each axis, by the number of dimensions
_WIDEST = 6.0  # k ℓ, beyond which correlated noise has no power
_RUNGS = 8  # to an octave, of the rates that are told apart


class FluctuationRate:
    """The λ of a single mode with the same bias as all together, in the worst species."""

    def __init__(self, space: CellSpace, order: int) -> None:
        equation, self._order, self._modes = space.equation, order, []
        grid, stencil = equation.grid, equation.stencil
        assert stencil is not None
        for i, species in enumerate(equation.scenario.species):
            if species.noise is None:
                continue
            length, count = species.noise.length or 0.0, _MODES[len(grid.cells) - 1]
            tops = [
                min(math.pi / h, _WIDEST / length if length else math.inf) * (n > 1)
                for h, n in zip(grid.spacing, grid.cells, strict=True)
            ]
            waves = np.ix_(*((np.arange(count) + 0.5) / count * top for top in tops))
            power = np.exp(-sum((k * length) ** 2 for k in waves) / 2)
            shape, linear = stencil.k2(waves) / stencil.largest_k2, space.stiffest_diffusion[i, i]
            self._modes.append((shape, abs(linear), bool(species.fluxes), power))
        self._on_rung = functools.cache(self._rate)

    def __call__(self, reactions: float, transport: float) -> float:
        """Given the rate at which the longest waves change, and fluxes damp the shortest."""
        return self._on_rung(_rounded_up(reactions), _rounded_up(transport))

    def _rate(self, slowest: float, transport: float) -> float:
        worst = 1.0
        for shape, linear, has_fluxes, power in self._modes:
            rates = 1 + shape * max(linear, transport * has_fluxes) / slowest
            worst = max(worst, float(np.average(rates**self._order, weights=power / rates)))
        return float(slowest * worst ** (1 / self._order))


def _rounded_up(rate: float) -> float:
    return rate and float(2 ** (math.ceil(_RUNGS * math.log2(rate)) / _RUNGS))
