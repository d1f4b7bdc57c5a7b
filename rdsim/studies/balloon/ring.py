"""One period of a pattern on a ring: the uniform state, the steady wave, and its Bloch waves.

A disturbance e^(iγx/Λ) w(x), with w of the pattern's period Λ, has a spectrum of its own for each
phase γ from 0 to π. At γ = 0 a shift is neutral, and the sign of its growth at a small γ is that
of Eckhaus's instability.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from scipy.optimize import minimize_scalar

from rdsim.model.scenario.loading import load
from rdsim.model.scenario.model import Scenario
from rdsim.studies.steady.family import Family
from rdsim.studies.steady.interpolant import Interpolant
from rdsim.studies.steady.matrices import Matrix, Pattern
from rdsim.studies.steady.setting import Axis, Setting
from rdsim.studies.steady.spectrum import Spectrum, kinetic_rate, leading, same_mode
from rdsim.studies.steady.system import Gauge, SteadyStates
from rdsim.theory.analysis.equilibrium import Equilibrium
from rdsim.theory.analysis.kinetics import Kinetics
from rdsim.theory.analysis.theory import Theory
from rdsim.theory.dynamics.continuation import CurvePoint

Array = NDArray[np.float64]

LONG = 0.004
# Where two of these fail together, the earlier names the edge.
PHASES = (0.0, math.pi, LONG, 0.3, 0.9, 1.6, 2.3)

_STILL = 1e-5  # of the rate of the kinetics: a lesser frequency is none


def on_ring(scenario: Scenario, state: Array) -> Scenario:
    """Return the scenario on a ring of length 1, without sides or mask, and starting from a uniform
    state.
    """
    changes: dict[str, Any] = {"domain.size": [1], "domain.boundary": "periodic"}
    changes["domain.geometry"] = None
    changes |= {"domain.cells": None, "domain.mask": None, "domain.origin": None}
    changes |= {"time.start": None, "time.frames": None, "time.end": 1, "observables": None}
    for name, value in zip(scenario.species_names, state.tolist(), strict=True):
        changes |= {f"species.{name}.initial": value, f"species.{name}.boundary": None}
    return load(scenario, **changes)


@dataclass(frozen=True, eq=False)
class Uniform:
    """``bands`` are the wavelengths that grow on the ``state``, each with the shortest first.

    ``edges`` has the wavelength and the complex amplitudes at each edge where a pattern is born.
    ``growth`` is that of the ``fastest`` wavelength, and minus infinity if there is no such edge.
    """

    state: Array
    bands: list[tuple[float, float]]
    edges: list[tuple[float, NDArray[np.complex128]]]
    fastest: float
    growth: float

    @classmethod
    def of(cls, scenario: Scenario) -> "Uniform":
        """Take the reference state or, if no pattern is born on that, one with a Turing band."""
        theory = Theory(scenario)
        if theory.reference is None:
            return cls(np.ones(len(scenario.species)), [], [], math.nan, -math.inf)
        own = cls._on(scenario, theory.reference)
        others = (cls._on(scenario, e) for e in theory.equilibria[::-1] if e.stable and e.band)
        return own if own.edges else next((other for other in others if other.edges), own)

    @classmethod
    def _on(cls, scenario: Scenario, equilibrium: Equilibrium) -> "Uniform":
        state = np.array(list(equilibrium.state.values()))
        if scenario.kind.why_not_plain:  # waves across the line are no concern here
            equilibrium = Equilibrium(Kinetics(on_ring(scenario, state)), state)
        waves, dispersion = equilibrium.waves, equilibrium.dispersion
        if waves is None or dispersion is None:
            return cls(state, [], [], math.nan, -math.inf)
        edges, middles = [], []
        for band in dispersion.bands[::-1]:
            for k2 in (k2 for k2 in band[::-1] if 0 < k2 < math.inf):
                vector = np.append(math.sqrt(k2), np.zeros(waves.dimension - 1))
                values, modes = np.linalg.eig(waves.matrix(vector))
                best = int(values.real.argmax())
                # The edge of an oscillation of the kinetics gives birth to no pattern.
                if band[0] > 0 or not values[best].imag or not waves.is_real:
                    mode = modes[:, best].astype(complex)
                    edges.append((_wavelength(k2), mode / mode[np.abs(mode).argmax()]))
                    middles.append((band[0] + min(band[1], 4 * k2)) / 2)
        bands = [(_wavelength(high), _wavelength(low)) for low, high in dispersion.bands[::-1]]
        if not edges:
            return cls(state, bands, [], math.nan, -math.inf)
        k2, growth = dispersion.fastest
        return cls(
            state, bands, edges, _wavelength(k2 if 0 < k2 < math.inf else middles[0]), growth
        )


def _wavelength(k2: float) -> float:
    return 2 * math.pi / math.sqrt(k2) if k2 else math.inf


class Periods(Setting):
    """A scenario on a ring, whose length is the free number."""

    def scenario_at(self, share: float) -> Scenario:
        assert self.scenario.domain is not None
        domain = dataclasses.replace(self.scenario.domain, size=(self.axis.value(share),))
        return dataclasses.replace(self.scenario, domain=domain)

    def interpolated(
        self, function: Callable[[float], list[Array]]
    ) -> Callable[[float], list[Array]]:
        """Interpolate a function by the wavenumber, in which the weights of a stencil are
        polynomials.
        """
        lengths, waves = self.axis, Axis("wavenumber", 1 / self.axis.high, 1 / self.axis.low)
        series = Interpolant(lambda share: function(lengths.share(1 / waves.value(share))))
        return lambda share: series(waves.share(1 / lengths.value(share)))


class Ring(SteadyStates):
    """f(u) + c u' = 0, where the free parameter is the wavelength.

    The speed c is that which leaves the least of f(u). It is zero for a mirror-symmetric pattern,
    and its change in a step of Newton's method is the unknown of the shift's column.
    """

    stride = 0.035

    def __init__(self, family: Family, gauge: Gauge) -> None:
        super().__init__(family, gauge)
        self._cells = np.repeat(family.places, family.count)
        self._slope = _derivative(family)
        self._rows, own = self._slope.tocsr(), self.pattern
        rows, columns = (
            np.concatenate(pair)
            for pair in ((own.rows, self._slope.row), (own.columns, self._slope.col))
        )
        self._joint = Pattern(rows.astype(int), columns.astype(int), family.size, is_banded=True)
        self._last: tuple[Array, float] | None = None

    def speed(self, y: Array) -> float:
        """Return the speed in periods per unit of time."""
        if self._last is None or self._last[0] is not y:
            self.rates(y)
        assert self._last is not None
        return self._last[1]

    def rates(self, y: Array, nudge: float = 0.0) -> Array:
        rates, slope = super().rates(y, nudge), self._rows @ y[:-1]
        speed = -float(slope @ rates) / (float(slope @ slope) + 1e-20)
        if not nudge:
            self._last = (y, speed)
        return rates + speed * slope

    def shifts(self, y: Array) -> Array:
        slope = self._rows @ y[:-1]
        length = np.linalg.norm(slope)
        return slope[None] / length if length > 1e-6 * len(slope) ** 0.5 else slope[None][:0]

    def accepts(self, before: CurvePoint, after: CurvePoint) -> bool:
        """Refuse a step to the uniform state, which near onset runs the same way."""
        return bool(len(self.shifts(after.y)))

    def jacobian(self, y: Array) -> Matrix:
        entries = np.concatenate([super().jacobian(y).values, self.speed(y) * self._slope.data])
        return Matrix(self._joint, self._joint.summed(entries))

    def bloch(self, matrix: Matrix, phase: float) -> Matrix:
        """Return the Jacobian for disturbances that turn by this angle from one period
        to the next.
        """
        if phase in (0, math.pi):  # these stay real if all of the turn is made at the seam
            return Matrix(matrix.pattern, matrix.values * np.cos(phase * self._gaps[1]))
        return Matrix(matrix.pattern, matrix.values * np.exp(1j * phase * self._gaps[0]))

    @functools.cached_property
    def _gaps(self) -> tuple[Array, Array]:
        """For each entry, the way from its row's cell to its column's, and the seams on it."""
        apart = self._cells[self._joint.columns] - self._cells[self._joint.rows]
        gaps: Array = apart.astype(float) / self.family.cells[0]
        return gaps - np.round(gaps), np.round(gaps)


def _derivative(family: Family) -> scipy.sparse.coo_array:
    """Return central differences of the stencil's order, on a ring of length 1."""
    (cells,), reach, count = family.cells, max(family.order // 2, 2), family.count
    rank = np.argsort(family.places)
    rows, columns, values = [], [], []
    for m in (*range(-reach, 0), *range(1, reach + 1)):
        weight = (-1) ** (m + 1) * math.comb(2 * reach, reach - m) / math.comb(2 * reach, reach) / m
        rows.append(np.arange(family.size))
        columns.append((rank[(family.places + m) % cells, None] * count + np.arange(count)).ravel())
        values.append(np.full(family.size, weight * cells))
    positions = np.concatenate(rows), np.concatenate(columns)
    return scipy.sparse.coo_array((np.concatenate(values), positions), (family.size,) * 2)


class Waves:
    """The Bloch waves on one pattern."""

    def __init__(self, node: CurvePoint) -> None:
        assert isinstance(node.system, Ring)
        self.node, self._ring = node, node.system
        self._matrix = self._ring.jacobian(node.y)
        self._rate = kinetic_rate(self._matrix, self._ring.family.count)
        self._spectra: dict[float, Spectrum] = {}

    def growth(self, phase: float) -> float:
        """Return the growth rate, which is above zero only if it is so beyond round-off."""
        spectrum = self._spectrum(phase)
        pinning = self._pinning if phase else 0.0
        return float(spectrum.values[0].real) - pinning - 10 * spectrum.noise

    def frequency(self, phase: float) -> float:
        frequency = abs(float(self._spectrum(phase).values[0].imag))
        return frequency * (frequency > _STILL * self._rate)

    def first_growing(self, phases: Sequence[float] = PHASES) -> float | None:
        return next((phase for phase in phases if self.growth(phase) > 0), None)

    def peak_beside(self, phase: float) -> float:
        """Return the phase of fastest growth between the neighbours of one of the ``PHASES``."""
        ordered = sorted(PHASES)
        place = ordered.index(phase)
        bounds = ordered[place - 1], ordered[place + 1]
        found = minimize_scalar(lambda p: -self.growth(p), bounds=bounds, options={"xatol": 0.05})
        return float(found.x)

    def kind(self, phase: float, turns: bool) -> str:
        """Name the kind of the instability that sets in at this phase. The wavelength ``turns`` at
        a fold.
        """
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
