"""How the modes of a habitat fare on one uniform state."""

import functools
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from rdsim.model.grid import fundamental
from rdsim.model.scenario.model import AXES, Domain
from rdsim.theory.analysis.dispersion import Band, Dispersion
from rdsim.theory.analysis.linear_terms import LinearTerms
from rdsim.theory.analysis.modes import Modes, count_modes
from rdsim.theory.analysis.sampling import even_points
from rdsim.theory.analysis.wave_matrix import WaveMatrix

Array = NDArray[np.float64]

_MOST_LISTED = 1_000_000
_MOST_SOLVED = 100_000  # wave vectors whose eigenvalues are found
_MOST_WITH_DELAY = 4000  # the same with a delay, where each costs far more
_NEIGHBOURS = np.arange(-1, 3)


def why_not_modes(matrix: WaveMatrix | LinearTerms, domain: Domain) -> str | None:
    """Return why the Laplacian's modes are not those of this linearisation, if they are not."""
    if domain.mask is not None and (matrix.axes or matrix.kernels):
        return f"{'a kernel' if matrix.kernels else 'a first derivative'} mixes the modes of a mask"
    for axis in matrix.odd_axes:
        if not domain.periodic[axis]:
            return f"what is carried along {AXES[axis]} meets a wall"
    return None


class DirectedModes:
    """The wave vectors in the bands, or an even sample if they are many. None is uniform."""

    def __init__(self, matrix: WaveMatrix, domain: Domain, bands: Sequence[Band]) -> None:
        self._matrix, self._periodic = matrix, np.array(domain.periodic)
        self._steps = np.array([*map(fundamental, domain.size, domain.periodic)])
        highest = np.floor(math.sqrt(bands[-1][1] if bands else 0.0) / self._steps)
        lowest = np.where(self._periodic, -highest, 0)
        counts = highest - lowest + 1
        if counts.prod() <= _MOST_LISTED:
            index = np.indices(tuple(counts.astype(int))).reshape(len(counts), -1).T
        else:
            index = np.floor(even_points(len(counts), _MOST_LISTED).T * counts)
        vectors = (index + lowest) * self._steps
        k2 = (vectors**2).sum(axis=1)
        inside = vectors[(np.searchsorted(np.ravel(bands), k2) % 2 == 1) & (k2 > 0)]
        most = _MOST_WITH_DELAY if len(matrix.delays) else _MOST_SOLVED
        solved = inside
        if len(inside) > most:
            solved = inside[(even_points(1, most)[0] * len(inside)).astype(int)]
        self._weight = (
            counts.prod() / len(index) * (len(inside) / len(solved) if len(solved) else 1)
        )
        self._rates = matrix.leading(solved).real

    @property
    def is_estimate(self) -> bool:
        return bool(self._weight > 1)

    @property
    def growing(self) -> int:
        return round(self._weight * int((self._rates > 0).sum()))

    def greatest_growth(self, fastest: Array) -> float:
        """Return the greatest growth among those, the modes beside the ``fastest``, and the
        longest.
        """
        around = np.stack(np.meshgrid(*[_NEIGHBOURS] * len(fastest)), -1).reshape(-1, len(fastest))
        index = np.vstack([around, around + np.floor(fastest / self._steps)])
        rates = self._matrix.leading(index[index.any(axis=1)] * self._steps).real
        return float(np.append(rates, self._rates).max())


class HabitatModes:
    """The Laplacian's ``modes`` under a dispersion relation whose modes they are."""

    def __init__(
        self, modes: Modes, domain: Domain, dispersion: Dispersion, uniform_grows: bool
    ) -> None:
        self.modes, self._domain, self._dispersion = modes, domain, dispersion
        self._uniform_grows = uniform_grows
        self._waves = dispersion.waves

    @property
    def unstable(self) -> int | None:
        """How many grow; None if they are infinitely many."""
        bands, uniform = self._dispersion.bands, self._uniform_grows
        if self._is_endless:
            return None
        if self._directed:
            return self._directed.growing + uniform
        if not self._waves.has_mean:
            return count_modes(self.modes, bands, uniform)
        # Of the modes at k = 0, one for each piece of the habitat, a mean acts on one alone.
        bands = [band for band in bands if band[1] > 0]
        longest_grow = bool(bands and bands[0][0] == 0)
        return (count_modes(self.modes, bands, True) or 0) - longest_grow + uniform

    @property
    def is_estimate(self) -> bool:
        if self._directed:
            return self._directed.is_estimate
        return self.modes.is_estimate(self._dispersion.bands[-1][1])

    def any_in(self, band: Band) -> bool:
        """Return whether one that is not uniform grows in this band."""
        if self._directed:
            return self._directed.growing > 0
        return bool(count_modes(self.modes, [band], uniform=False))

    @property
    def greatest_growth(self) -> float | None:
        """The uniform mode aside."""
        dispersion = self._dispersion
        if self._directed and dispersion.fastest[0] < math.inf:
            rates = [self._directed.greatest_growth(dispersion.vectors(dispersion.fastest[0]))]
        else:
            peaks = [dispersion.fastest, *(dispersion.peak(*band) for band in dispersion.bands)]
            rates = [rate for k2, rate in peaks if k2 == math.inf]
            for k2 in {k2 for k2, _ in peaks if k2 < math.inf}:
                rates += list(dispersion.growth(self.modes.around(k2)))
        # Without a band, a positive rate is the round-off of a conserved total's zero.
        return float(min(max(rates), math.inf if dispersion.bands else 0.0)) if rates else None

    @property
    def _is_endless(self) -> bool:
        return any(high == math.inf for _, high in self._dispersion.bands)

    @functools.cached_property
    def _directed(self) -> DirectedModes | None:
        if not self._waves.axes or self._is_endless:
            return None
        return DirectedModes(self._waves, self._domain, self._dispersion.bands)
