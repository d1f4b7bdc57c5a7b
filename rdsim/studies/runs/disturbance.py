"""How a run departs from one equilibrium, frame by frame and wave by wave."""

import functools
import math

import numpy as np
from numpy.typing import NDArray

from rdsim.measurement.spectrum import modes, radial_spectrum
from rdsim.model.expressions.numeric import compute
from rdsim.studies.runs.findings import Findings
from rdsim.theory.analysis.equilibrium import Equilibrium
from rdsim_kernels.trees import leaves

Array = NDArray[np.float64]

SMALL = 0.2  # a disturbance up to this part of the equilibrium counts as small

_SAMPLE_CELLS = 2**14
_MOST_FRAMES = 64  # whose means are read
_EXAMINED = 16  # frames whose spectra are taken
_STRONGEST_MODES = 256
_NOISE_SHARE = 0.01  # of noise's mean share in a mode: the least that any one mode is taken to have
_NEGLIGIBLE = 0.1  # the nonlinear terms, over the linear ones


class Disturbance:
    """Each species is measured in units of its value at the state or, if that is zero, of its
    greatest size in the run."""

    def __init__(self, findings: Findings, state: Equilibrium) -> None:
        self._findings, self._frames, self._state = findings, findings.frames, state
        self._values = np.array(list(state.state.values()))
        self._units = np.array(
            [abs(x) or scale or 1.0 for x, scale in zip(self._values, findings.scales, strict=True)]
        )
        self.round_off = 1e3 * float(np.finfo(findings.scenario.solver.precision).eps)
        self._known: dict[int, Array] = {}

    def departure(self, index: int) -> Array:
        """Return the departure from the state, indexed [species, cell], in some cells."""
        if index not in self._known:
            species = range(len(self._values))
            fields = np.array([self._frames.thinned(index, i, _SAMPLE_CELLS) for i in species])
            if np.isnan(fields).all():  # a habitat that slips through the sample
                fields = np.array([self._findings.sample(index, i)[0] for i in species])
            inside = fields[:, np.isfinite(fields[0])]
            self._known[index] = (inside - self._values[:, None]) / self._units[:, None]
        return self._known[index]

    def greatest(self, index: int) -> float:
        return float(np.abs(self.departure(index)).max())

    def rms(self, index: int) -> float:
        return float(np.sqrt((self.departure(index) ** 2).mean(axis=1).sum()))

    def unevenness(self, index: int) -> float:
        return float(np.sqrt(self.departure(index).var(axis=1).sum()))

    @functools.cached_property
    def means(self) -> Array:
        """The mean departure, indexed [frame, species], in evenly spaced frames."""
        return np.array([self.departure(i).mean(axis=1) for i in self._frames.picks(_MOST_FRAMES)])

    @property
    def comes_near(self) -> bool:
        """Whether at some time every species' mean is beside the state."""
        return bool((np.abs(self.means).max(axis=1) < SMALL).any())

    @functools.cached_property
    def earlier_frames(self) -> list[int]:
        """Some frames between the first and the last, closer together early on."""
        last = len(self._frames.times) - 1
        indices = np.unique(np.geomspace(1, max(last, 1), _EXAMINED).astype(int))
        return [int(index) for index in indices if index < last]

    def is_growing_wave(self, k2: Array | float) -> NDArray[np.bool_]:
        inside = np.zeros(np.shape(k2), dtype=bool)
        for low, high in self._state.bands:
            inside |= (low <= k2) & (k2 <= high)
        return inside

    def in_band(self, index: int) -> float:
        """Return the r.m.s. of a frame's waves in the unstable bands."""
        total = 0.0
        for i, unit in enumerate(self._units):
            k2, amplitudes = self._waves(index, i, None)
            total += float((np.abs(amplitudes[self.is_growing_wave(k2)] / unit) ** 2).sum())
        return math.sqrt(total)

    def wavenumbers(self, index: int, species: int) -> list[float]:
        """Return k² of the spectrum's peak and, on a mask, also the Rayleigh quotient ⟨|∇u|²⟩/var
        u.

        The box's cosines blur an island's own mode, whose eigenvalue that quotient is.
        """
        field, grid = self._findings.sample(index, species)
        if not np.nanstd(field) > self.round_off * self._units[species]:
            return []
        found = [radial_spectrum(field, grid).k_peak ** 2]
        if np.isnan(field).any():
            slopes = (np.diff(field, axis=-1 - a) / h for a, h in enumerate(grid.spacing))
            variance = np.nansum((field - np.nanmean(field)) ** 2)
            found.append(float(sum(np.nansum(slope**2) for slope in slopes) / variance))
        return found

    def seed(self) -> float | None:
        """Return the r.m.s. of the start's part along the growing eigenvectors; None if it is
        unknown.
        """
        scenario, dispersion = self._findings.scenario, self._state.dispersion
        assert dispersion is not None
        if not self._has_plain_modes:
            starts = (scenario.expand(s.initial) for s in scenario.species if s.initial)
            if all(("noise",) in leaves(tree) for tree in starts):
                return _NOISE_SHARE * self.unevenness(0) / math.sqrt(self._frames.grid.count)
            return None if self.rms(0) > self.round_off else 0.0
        waves = [self._waves(0, i, value) for i, value in enumerate(self._values)]
        growing = self.is_growing_wave(waves[0][0])
        k2, parts = waves[0][0][growing], np.array([part[growing] for _, part in waves]).T
        strongest = np.argsort(np.linalg.norm(parts / self._units, axis=1))[-_STRONGEST_MODES:]
        rates, vectors = np.linalg.eig(dispersion.matrices(k2[strongest]))
        weights = np.linalg.pinv(vectors) @ parts[strongest, :, None]
        grows = rates.real > self.round_off * np.abs(rates).max(initial=0.0)
        return float(np.linalg.norm((vectors @ (weights * grows[..., None]))[..., 0] / self._units))

    @property
    def grid_misses_the_band(self) -> bool:
        is_box = not (self._findings.scenario.kind.why_no_box_modes or self._is_sampled)
        return is_box and not self.is_growing_wave(self._frames.grid.k2()).any()

    @property
    def _has_plain_modes(self) -> bool:
        """Whether the start's waves are known, and a matrix of k² alone tells what they do."""
        waves = self._state.waves
        is_by_k2 = waves is not None and not (waves.axes or len(waves.delays))
        return is_by_k2 and not (self._findings.scenario.kind.why_no_box_modes or self._is_sampled)

    def is_linear(self, index: int, rate: float) -> bool:
        """Return whether the nonlinear terms f(u) − J (u − u*) are slight beside a linear rate."""
        scenario, departure = self._findings.scenario, self.departure(index)
        change = departure * self._units[:, None]
        state = {("species", i): x for i, x in enumerate(self._values[:, None] + change)}
        given = scenario.parameter_leaves | state
        rates = [
            compute(scenario.expand(s.reaction), given) + 0 * change[0] for s in scenario.species
        ]
        assert self._state.jacobian is not None
        remainder = np.abs(np.array(rates) - self._state.jacobian @ change) / self._units[:, None]
        size = self.greatest(index)
        return bool(remainder.max() + self._other_rates * size**2 <= _NEGLIGIBLE * rate * size)

    @functools.cached_property
    def _other_rates(self) -> float:
        """The size of the terms that the reaction does not hold, in the fastest wave. Their
        nonlinear parts are taken to be smaller by the size of the disturbance."""
        waves, dispersion = self._state.waves, self._state.dispersion
        if not (self._findings.scenario.kind.why_not_reaction_diffusion and waves and dispersion):
            return 0.0
        k = math.sqrt(min(dispersion.fastest[0], dispersion.k2_of_interest) / waves.dimension)
        return float(np.abs(np.linalg.eigvals(waves.sizes(np.full(waves.dimension, k)))).max())

    @property
    def _is_sampled(self) -> bool:
        return self._findings.last[0].shape != self._frames.grid.shape

    def _waves(
        self, index: int, species: int, level: float | None
    ) -> tuple[Array, NDArray[np.inexact]]:
        """Return k² and the r.m.s. amplitude of each mode, about a level or else about the mean."""
        field, grid = self._findings.sample(index, species)
        deviation = np.nan_to_num(field - (np.nanmean(field) if level is None else level))
        return grid.k2().ravel(), modes(deviation, grid.periodic).ravel() / math.sqrt(field.size)
