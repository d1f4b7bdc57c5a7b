"""Bounds on the eigenvalues that transport brings, which a run measures from its state.

With frozen coefficients, those of one cell lie within an ellipse that touches the imaginary axis
at zero. Its length is the decay of the shortest wave, and half its height the highest frequency.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rdsim.discretisation.habitat import STIFFEST_CUT
from rdsim.discretisation.lowering import Lowering
from rdsim.discretisation.movement.faces import at_centre
from rdsim.discretisation.movement.shifting import greatest, size
from rdsim.discretisation.movement.symbols import Orders, symbol
from rdsim.discretisation.movement.wide import largest_slope
from rdsim.discretisation.stencils import Stencil
from rdsim_kernels.terms import ZERO, Matrix, Term, apply, term

# Of an upwinded flux, in units of its speed over the spacing: the limiter's parabola has the higher
# frequency, and the cell's own density, to which it can fall back, has the faster decay.
_UPWIND_FREQUENCY, _UPWIND_DECAY = 1.4, 2.0
_THINNEST = 1e-6  # an ellipse's length over its height


class Pace(NamedTuple):
    """The greatest of each, over all cells and species."""

    decay: float = 0.0
    frequency: float = 0.0
    bluntness: float = 0.0  # frequency²/decay
    area: float = 0.0  # frequency × decay
    growth: float = 0.0  # of the shortest wave, by backward diffusion that nothing higher damps

    @property
    def drain(self) -> float:
        """The fastest that a cell can empty. An Euler step of one over it leaves none negative."""
        return self.decay / 2 + self.frequency / _UPWIND_FREQUENCY

    @property
    def euler_step(self) -> float:
        """The longest that is stable."""
        fastest = max(self.decay / 2, 2 * self.bluntness)
        return 1 / fastest if fastest else math.inf

    def outline(self, points: int = 96) -> NDArray[np.complex128]:
        """Return the upper edge of a region that holds all the ellipses."""
        x = self.decay * np.sin(np.linspace(0, math.pi / 2, points)) ** 2
        ends = 2 * np.sqrt(self.bluntness * np.minimum(x, self.decay - x))
        height = np.minimum(np.minimum(ends, self.frequency), self.area / x.clip(1e-300))
        rising = np.linspace(0, height[1], 8)
        return np.concatenate(
            [-x + 1j * height, -x[1] * (rising / (height[1] or 1)) ** 2 + 1j * rising]
        )


def pace_terms(lowering: Lowering) -> tuple[Term, ...]:
    """Return what each cell adds to a ``Pace``; nothing where linear diffusion is all
    that moves.
    """
    if lowering.stencil is None or not lowering.scenario.kind.has_transport:
        return ()
    even, odd, diffusing = _matrices(lowering)
    growths = [-rate for rate in diffusing.values() if rate != ZERO]
    counted = [lowering.shared.get(("off steps", i), 1) for i in range(lowering.count)]
    speeds = [speed * share for speed, share in zip(lowering.upwinded, counted, strict=True)]
    decays = [size(even[i][i]) + u * _UPWIND_DECAY for i, u in enumerate(speeds)]
    decays = [decay + lowering.shared.get(("uptake", i), 0) for i, decay in enumerate(decays)]
    waves = [greatest(odd[i][i] * counted[i], u * _UPWIND_FREQUENCY) for i, u in enumerate(speeds)]
    for i, j in itertools.combinations(range(lowering.count), 2):
        product = even[i][j] * even[j][i]
        swapped = odd[i][j] * (odd[j][i] + size(even[j][i])) + odd[j][i] * size(even[i][j])
        # The eigenvalues of the pair alone: its coupling parts them, or turns them.
        apart = (even[i][i] - even[j][j]) * 0.5
        faster = _root(product + apart * apart) - size(apart) if product != ZERO else term(0)
        turning = _root(-(product + apart * apart)) if product != ZERO else term(0)
        if product != ZERO and i in diffusing and j in diffusing:
            growths.append(_root(product + apart * apart) - (diffusing[i] + diffusing[j]) * 0.5)
        for k in (i, j):
            decays[k] += _positive(faster)
            waves[k] += turning + _root(swapped)
    pairs = [(decay, wave) for decay, wave in zip(decays, waves, strict=True) if wave != ZERO]
    return (
        greatest(*decays),
        greatest(*waves),
        greatest(*(wave * wave / (decay + wave * _THINNEST) for decay, wave in pairs)),
        greatest(*(wave * decay for decay, wave in pairs)),
        _positive(greatest(*growths)),
    )


def _positive(value: Term) -> Term:
    return value if value == ZERO else apply("max", 0, value)


def _root(value: Term) -> Term:
    return value if value == ZERO else apply("sqrt", _positive(value))


def _matrices(lowering: Lowering) -> tuple[Matrix, Matrix, dict[int, Term]]:
    """Return how fast species j damps species i by derivatives of even order, and turns it by odd
    ones.

    On the diagonal these are sizes. The signed rates follow, of species with no higher derivative
    than the second.
    """
    scenario, count = lowering.scenario, lowering.count
    even, odd = ([[term(0)] * count for _ in range(count)] for _ in range(2))
    diffusing: dict[int, Term] = {}
    for i, species in enumerate(scenario.species):
        entries = symbol(scenario.expand(species.rate), len(lowering.grid.cells))
        if all(sum(orders) <= 2 for _, orders in entries):
            diffusing[i] = term(0)
        for (j, orders), tree in entries.items():
            if not any(orders):  # the reactions have a bound of their own
                continue
            value = at_centre(lowering, tree) * lowering.add_scalar(_gain(lowering, orders))
            if sum(orders) % 2:
                odd[i][j] += size(value)
            elif i == j:
                even[i][j] += size(value)
                if i in diffusing and max(orders) == 2:
                    diffusing[i] += value
            else:
                even[i][j] += value * (-1) ** (sum(orders) // 2 + 1)
    return even, odd, diffusing


def _gain(lowering: Lowering, orders: Orders) -> float:
    """Return the most that the stencils make of these derivatives of a wave."""
    stencil = lowering.stencil
    assert stencil is not None
    second, first = Stencil((1.0,), stencil.order).largest_k2, largest_slope(stencil)
    gains = (
        second ** (n // 2) * first ** (n % 2) / h**n
        for n, h in zip(orders, stencil.spacing, strict=True)
    )
    is_uneven = lowering.habitat.has_weights or "uneven capacities" in lowering.shared
    cut = STIFFEST_CUT ** math.ceil(sum(orders) / 2) if is_uneven else 1
    return math.prod(gains) * cut
