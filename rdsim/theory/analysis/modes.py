"""The Laplacian's modes on a habitat with zero flux.

On a box they are cosines between walls, and sines and cosines along a periodic axis. In a
cylinder or a sphere they are Bessel functions of the radius.
"""

import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from rdsim.base.errors import InputError
from rdsim.model.grid import fundamental
from rdsim.model.scenario.model import Domain
from rdsim.theory.analysis.dispersion import Band
from rdsim.theory.analysis.habitat import Habitat
from rdsim.theory.analysis.mask_modes import MaskModes, unit_ball

Array = NDArray[np.float64]

_MAX_ROWS = 2_000_000  # of modes, which are counted a row at a time


class BoxModes:
    pieces = 1

    def __init__(self, domain: Domain) -> None:
        self._size = domain.size
        steps = map(fundamental, domain.size, domain.periodic)
        # Each axis' wavenumber step and periodicity. Rows run along the most crowded axis.
        (self._step, self._periodic), *self._across = sorted(
            zip(steps, domain.periodic, strict=True)
        )

    def is_estimate(self, k2: float) -> bool:
        """Return whether the modes below k² are so many that their number comes from Weyl's law."""
        return math.prod(1 + math.sqrt(k2) / step for step, _ in self._across) > _MAX_ROWS

    def count(self, low: float, high: float, uniform: bool) -> int:
        """Count the modes with low ≤ k² < high, and the one at k² = 0 only if ``uniform``."""
        below = self._weyl if self.is_estimate(high) else self._count_below
        return max(below(high) - below(low) - (low == 0 and not uniform), 0)

    def around(self, k2: float) -> Array:
        """Return the k² of some modes, among them the nearest on each side.

        None is the uniform one.
        """
        if self.is_estimate(k2):
            return np.array([k2])
        rows, _ = self._rows(k2, beyond=1)
        index = np.floor(np.sqrt(np.maximum(k2 - rows, 0)) / self._step) + np.array([[0], [1]])
        modes = np.unique(rows + (index * self._step) ** 2)
        modes = modes[modes > 0]
        above = int(np.searchsorted(modes, k2))
        return modes[max(above - 1, 0) : above + 1]

    def _rows(self, limit: float, beyond: int = 0) -> tuple[Array, Array]:
        """Return the k² at which each row of modes begins, and how many rows begin there."""
        k2, weights = np.zeros(1), np.ones(1)
        for step, periodic in self._across:
            index = np.arange(int(math.sqrt(limit) / step) + 1 + beyond)
            k2 = np.add.outer(k2, (index * step) ** 2).ravel()
            weights = np.outer(weights, np.where(periodic & (index > 0), 2, 1)).ravel()
        return k2, weights

    def _count_below(self, limit: float) -> int:
        k2, weights = self._rows(limit)
        below = k2 < limit
        in_row = np.ceil(np.sqrt(limit - k2[below]) / self._step)
        return int(weights[below] @ (2 * in_row - 1 if self._periodic else in_row))

    def _weyl(self, limit: float) -> int:
        """Return the volume of the unit ball times Π (k L/2π), in fractions, which
        cannot overflow.
        """
        waves = (Fraction(length) * Fraction(math.sqrt(limit) / math.tau) for length in self._size)
        return int(Fraction(unit_ball(len(self._size))) * math.prod(waves))


class RadialModes:
    """The radially symmetric modes of a disc, a ball or a shell.

    With ν half the number of dimensions, the slope of a mode is proportional to
    J_ν(kr) cos α + Y_ν(kr) sin α. That vanishes at both radii where the phase of J_ν + iY_ν rises
    by a multiple of π between them, and the rise grows steadily with k.
    """

    pieces = 1

    def __init__(self, domain: Domain) -> None:
        self._order, self._inner = domain.dimensions / 2, domain.origin[0]
        self._length = domain.size[0]

    def is_estimate(self, k2: float) -> bool:
        return False

    def count(self, low: float, high: float, uniform: bool) -> int:
        """Count the modes with low ≤ k² < high, and the one at k² = 0 only if ``uniform``."""
        first, last = (math.ceil(self._half_waves(math.sqrt(k2))) for k2 in (low, high))
        return max(last - first - (low == 0 and not uniform), 0)

    def around(self, k2: float) -> Array:
        """Return the k² of the nearest mode on each side. Neither is the uniform one."""
        below = int(self._half_waves(math.sqrt(k2)))
        return np.array([self.wavenumber(n) ** 2 for n in (below, below + 1) if n])

    def wavenumber(self, index: int) -> float:
        """Return the wavenumber of the mode with so many nodes."""
        from scipy.optimize import brentq

        step = math.pi / self._length
        ends = (index - 0.5) * step, (index + 1) * step
        return float(brentq(lambda k: self._half_waves(k) - index, *ends, xtol=1e-14 * step))

    def shortest_length(self, k: float) -> float:
        """Return the distance from the inner radius to the outer one at which the first
        mode has k.
        """
        from scipy.optimize import brentq

        if k == math.inf:
            return 0.0
        return float(brentq(lambda z: self._half_waves(k, z / k) - 1, math.pi / 2, math.tau)) / k

    def _half_waves(self, k: float, length: float | None = None) -> float:
        from scipy.special import hankel1e

        def lag(z: float) -> float:
            """Return the phase less z, plus π/2: it falls from 0 to π/4 − νπ/2, and so
            never wraps.
            """
            return float(np.angle(1j * hankel1e(self._order, z))) if z else 0.0

        length = length or self._length
        return (k * length + lag(k * (self._inner + length)) - lag(k * self._inner)) / math.pi


Modes = BoxModes | MaskModes | RadialModes


def modes_of(habitat: Habitat) -> Modes | None:
    """Return the modes, or None with no domain, an open side or an empty mask."""
    if habitat.domain is None or habitat.scenario.kind.why_no_modes:
        return None
    if habitat.domain.radial_power:
        return RadialModes(habitat.domain)
    if habitat.domain.mask is None:
        return BoxModes(habitat.domain)
    modes = MaskModes(habitat)
    try:
        return None if modes.is_empty else modes
    except InputError:  # a run says what is wrong with a data file
        return None


def count_modes(modes: Modes, bands: Sequence[Band], uniform: bool) -> int | None:
    """Return how many modes have their k² inside the bands; None if they are infinitely many.

    ``uniform`` says whether a band that starts at zero holds the uniform mode, which with a
    conserved total it does not.
    """
    if any(high == math.inf for _, high in bands):
        return None
    return sum(modes.count(low, high, uniform) for low, high in bands)


def critical_length(band: Band, domain: Domain | None, periodic: bool) -> float:
    """Return the length of an axis below which no wave of the band fits."""
    if domain is None or not domain.radial_power:
        return fundamental(1.0, periodic) / math.sqrt(band[1])
    return RadialModes(domain).shortest_length(math.sqrt(band[1]))
