"""The stability of a periodic pattern on the endless line, by Bloch waves.

A disturbance e^(iγx/Λ) w(x), with w of the pattern's period Λ, has a spectrum of its own for each
phase γ from 0 to π. At γ = 0 a shift is neutral, and the sign of its growth at a small γ is that
of Eckhaus's instability.
"""

import functools
import math
from collections.abc import Sequence

from scipy.optimize import minimize_scalar

from rdsim.studies.balloon.ring import Ring
from rdsim.studies.steady.spectrum import Spectrum, kinetic_rate, leading, same_mode
from rdsim.theory.dynamics.continuation import CurvePoint

LONG = 0.004
# Where two of these fail together, the earlier names the edge.
PHASES = (0.0, math.pi, LONG, 0.3, 0.9, 1.6, 2.3)

_STILL = 1e-5  # of the rate of the kinetics: a lesser frequency is none


class Waves:
    """Those on one pattern."""

    def __init__(self, node: CurvePoint) -> None:
        assert isinstance(node.system, Ring)
        self.node, self._ring = node, node.system
        self._matrix = self._ring.jacobian(node.y)
        self._rate = kinetic_rate(self._matrix, self._ring.family.count)
        self._spectra: dict[float, Spectrum] = {}

    def growth(self, phase: float) -> float:
        """Above zero only if it is so beyond round-off."""
        spectrum = self._spectrum(phase)
        pinning = self._pinning if phase else 0.0
        return float(spectrum.values[0].real) - pinning - 10 * spectrum.noise

    def frequency(self, phase: float) -> float:
        frequency = abs(float(self._spectrum(phase).values[0].imag))
        return frequency * (frequency > _STILL * self._rate)

    def first_growing(self, phases: Sequence[float] = PHASES) -> float | None:
        return next((phase for phase in phases if self.growth(phase) > 0), None)

    def peak_beside(self, phase: float) -> float:
        """The phase of fastest growth between the neighbours of one of the ``PHASES``."""
        ordered = sorted(PHASES)
        place = ordered.index(phase)
        bounds = ordered[place - 1], ordered[place + 1]
        found = minimize_scalar(lambda p: -self.growth(p), bounds=bounds, options={"xatol": 0.05})
        return float(found.x)

    def kind(self, phase: float, turns: bool) -> str:
        """Of the instability that sets in at this phase. The wavelength ``turns`` at a fold."""
        if phase == LONG:
            # A long wave may drift along the pattern, but its frequency then falls with the phase.
            return "hopf" if self.frequency(phase / 4) > 0.5 * self.frequency(phase) else "eckhaus"
        if self.frequency(phase):
            return "hopf"
        if phase:
            return "period doubling" if phase == math.pi else "eckhaus"
        return "fold" if turns else "drift"

    def _spectrum(self, phase: float) -> Spectrum:
        if phase not in self._spectra:
            ring = self._ring
            neutral = ring.neutral(self.node.y)[: 0 if phase else None]
            matrix = ring.bloch(self._matrix, phase)
            self._spectra[phase] = leading(matrix, neutral, self._rate, 4, block=1, guard=2)
        return self._spectra[phase]

    @functools.cached_property
    def _pinning(self) -> float:
        """The eigenvalue that the grid gives to a shift, which on the line has none."""
        shifts, beside = self._ring.shifts(self.node.y), 1e-4 * self._rate
        if not len(shifts):
            return 0.0
        inverse, _ = same_mode(self._matrix.factorised(beside), shifts[0])
        return (beside + 1 / inverse).real
