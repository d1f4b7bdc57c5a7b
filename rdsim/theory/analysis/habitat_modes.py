"""How the modes of a habitat fare on one uniform state."""

import functools
import math

from rdsim.model.scenario.model import Domain
from rdsim.theory.analysis.dispersion import Band, Dispersion
from rdsim.theory.analysis.modes import Modes, count_modes
from rdsim.theory.analysis.wave_dispersion import WaveDispersion
from rdsim.theory.analysis.wave_modes import DirectedModes


class HabitatModes:
    """The Laplacian's ``modes`` under a dispersion relation whose modes they are."""

    def __init__(
        self, modes: Modes, domain: Domain, dispersion: Dispersion, uniform_grows: bool
    ) -> None:
        self.modes, self._domain, self._dispersion = modes, domain, dispersion
        self._uniform_grows = uniform_grows
        self._waves = dispersion.waves if isinstance(dispersion, WaveDispersion) else None

    @property
    def unstable(self) -> int | None:
        """How many grow; None if they are infinitely many."""
        bands, uniform = self._dispersion.bands, self._uniform_grows
        if self._is_endless:
            return None
        if self._directed:
            return self._directed.growing + uniform
        if not (self._waves and self._waves.has_mean):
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
        """Whether one that is not uniform grows in this band."""
        if self._directed:
            return self._directed.growing > 0
        return bool(count_modes(self.modes, [band], uniform=False))

    @property
    def greatest_growth(self) -> float | None:
        """The uniform mode aside."""
        dispersion = self._dispersion
        if self._directed and dispersion.fastest[0] < math.inf:
            assert isinstance(dispersion, WaveDispersion)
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
        if not (self._waves and self._waves.axes) or self._is_endless:
            return None
        return DirectedModes(self._waves, self._domain, self._dispersion.bands)
