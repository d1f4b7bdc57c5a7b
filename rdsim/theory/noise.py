"""The linear-noise spectrum: how weak noise about an equilibrium is shared among the waves."""

import functools
import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rdsim.base.presenting import Block, Presentable, Table
from rdsim.model.expressions.numeric import compute
from rdsim.model.scenario.model import Scenario
from rdsim.theory.analysis.equilibrium import Equilibrium
from rdsim.theory.noise_limits import rough_species

Array = NDArray[np.float64]
Matrices = NDArray[np.number]

_PER_WIDTH = 3  # frequencies across the half width of the sharpest resonance
_SPAN = 12.0  # of the frequencies, in units of the delayed terms' own rate
_MOST_FREQUENCIES = 2**15

_SHOWN = 121  # values of k²
_ZOOMS = 6  # rounds that narrow the bracket of a peak
_PER_ZOOM = 9  # samples in each round
_SUMMED = 160  # values of k in a sum over the waves
_FARTHEST = 1e5  # the greatest of those, over the greatest that is shown
_WIDEST = 3.5  # k ℓ, beyond which correlated noise leaves nothing to see
_NEUTRAL = 1e-10  # a rate of decay, over the size of the matrices


def without_delay(matrices: Matrices, strengths: Array) -> NDArray[np.complex128]:
    """Return C with A C + C Aᴴ + diag(B) = 0, for a stack of A and of B."""
    count, identity = matrices.shape[-1], np.eye(matrices.shape[-1])
    left = np.einsum("...ik,jl->...ijkl", matrices, identity)
    right = np.einsum("ik,...jl->...ijkl", identity, matrices.conj())
    operator = (left + right).reshape(-1, count**2, count**2)
    forcing = (strengths[..., None] * identity).reshape(-1, count**2, 1)
    return np.linalg.solve(operator, -forcing).reshape(matrices.shape).astype(complex)


def with_delays(
    matrices: Matrices, delays: Array, strengths: Array, decay: float
) -> NDArray[np.complex128]:
    """∫ H B Hᴴ dω/2π with H = (iω - A0 - Σ Aj exp(-iωτj))⁻¹, whose slowest root has that decay.

    An equation without delay, whose integral is known, has the same slow tail and is subtracted.
    The rest is smooth and is tapered off, so the trapezoidal rule converges fast.
    """
    present, past, identity = matrices[0], matrices[1:], np.eye(matrices.shape[-1])
    rates = np.linalg.eigvals(present)
    own = max(np.abs(np.linalg.eigvals(np.abs(past).sum(axis=0))).max(), 1 / delays.min(), decay)
    shift = max(rates.real.max() + own, 0.0)
    span = _SPAN * (own + shift + np.abs(rates.imag).max() + min(abs(rates).max(), _SPAN * own))
    step = min(decay, 1 / delays.max()) / _PER_WIDTH
    count = min(math.ceil(2 * span / step), _MOST_FREQUENCIES)
    frequencies = np.linspace(-2 * span, 2 * span, 2 * count + 1)
    undelayed = 1j * frequencies[:, None, None] * identity - present
    delayed = np.tensordot(np.exp(-1j * np.outer(frequencies, delays)), past, 1)

    def power(inverse: Matrices) -> Matrices:
        response = np.linalg.inv(inverse)
        return np.asarray((response * strengths) @ response.conj().swapaxes(-1, -2))

    # What a taper cuts off falls as the cube of its width, which two of them extrapolate away.
    wide, narrow = (np.exp(-((frequencies / (width * span)) ** 8)) for width in (1.3, 0.65))
    weights = (8 * wide - narrow) / 7 * 2 * span / count / math.tau
    rest = np.tensordot(
        weights, power(undelayed - delayed) - power(undelayed + shift * identity), 1
    )
    return np.asarray(without_delay(present - shift * identity, strengths) + rest)


def why_no_spectrum(scenario: Scenario, state: Equilibrium | None) -> str | None:
    """Return why a scenario with noise has no spectrum, worded to follow "because". It is worded to
    follow "because".
    """
    if state is None or state.waves is None or state.dispersion is None:
        return scenario.kind.why_no_dispersion or (
            "there is no equilibrium at which the equations can be linearised"
        )
    for species in scenario.species:
        if species.noise and scenario.depends_on(species.noise.factor) - {"species"}:
            return f"the noise of {species.name} varies in space or time"
    strengths = _strengths(scenario, state)
    if not np.isfinite(strengths).all():
        return "the noise has no value at the reference equilibrium"
    return None if strengths.any() else "the noise vanishes at the reference equilibrium"


def _strengths(scenario: Scenario, state: Equilibrium) -> Array:
    values = {("species", i): value for i, value in enumerate(state.state.values())}
    values |= scenario.parameter_leaves
    factors = (
        s.noise and compute(scenario.expand(s.noise.factor), values) for s in scenario.species
    )
    return np.array([0.0 if factor is None else factor for factor in factors]) ** 2


class NoiseSpectrum(Presentable):
    """The stationary fluctuations about an equilibrium, to first order in the noise.

    The spectrum is the variance of a mode's coefficient, where the mode's square integrates to 1.
    It is NaN for a wave that does not decay. With a current, k² is taken along its first axis.

    Attributes:
        state: The equilibrium's value of each species, by name.
    """

    def __init__(self, scenario: Scenario, equilibrium: Equilibrium) -> None:
        assert equilibrium.waves is not None and equilibrium.dispersion is not None
        self.state, self._scenario = equilibrium.state, scenario
        self._waves, self._dispersion = equilibrium.waves, equilibrium.dispersion
        self._strengths = _strengths(scenario, equilibrium)
        noises = (species.noise for species in scenario.species)
        self._lengths = np.array([(noise.length or 0.0) if noise else 0.0 for noise in noises])

    def covariance(self, k2: ArrayLike) -> NDArray[np.number]:
        """Return C of the species' coefficients for each `k2`, in shape (..., species, species).

        It solves A C + C Aᴴ + B = 0 with A = J − k² D, or whatever the equations have for that.
        """
        k2 = np.asarray(k2, float)
        power = (math.tau * self._lengths**2) ** (self._waves.dimension / 2) + (self._lengths == 0)
        powers = power * np.exp(-k2.reshape(-1, 1) * self._lengths**2 / 2)
        found = self.of_waves(self._vectors(k2.ravel()), powers)[0]
        found = found.reshape(*k2.shape, *found.shape[1:])
        return found.real if self._waves.is_real else found

    def of_waves(self, k: Array, powers: Array) -> tuple[NDArray[np.complex128], Array]:
        """Return the covariance and the slowest rate of decay, for a list of wave vectors `k`.

        `powers` has what each species' noise gives each wave, where white noise gives 1.
        """
        waves, strengths = self._waves, self._strengths * powers
        matrices, decay = waves.matrices(k), -waves.leading(k).real
        decays = decay > _NEUTRAL * np.abs(waves.sizes(0 * k)).max(axis=(1, 2))
        found = np.full((len(k), waves.species, waves.species), complex(np.nan))
        if len(waves.delays):
            for i in np.flatnonzero(decays):
                found[i] = with_delays(matrices[i], waves.delays, strengths[i], decay[i])
        else:
            found[decays] = without_delay(matrices[decays, 0], strengths[decays])
        return found, decay

    @functools.cached_property
    def k2(self) -> Array:
        """The values at which `spectrum` is given: from 0 to where nothing new happens."""
        limit, length = self._dispersion.k2_of_interest, self._lengths[self._strengths > 0].min()
        if length:
            moves = any(term.order or term.kernels for term in self._waves.terms)
            limit = min(limit if moves else math.inf, (_WIDEST / length) ** 2)
        return limit * np.linspace(0, 1, _SHOWN) ** 2

    @functools.cached_property
    def spectrum(self) -> dict[str, Array]:
        """Each species' variance in a mode, at `k2`."""
        return dict(zip(self.state, self._variances(self.k2).T, strict=True))

    @functools.cached_property
    def peaks(self) -> dict[str, dict[str, float | None] | None]:
        """Where a species' spectrum is highest, if that is at some k > 0 and no wave grows.

        Each has `k2`, `wavelength`, the `height`, and the `gain` over the longest waves.
        """
        return {name: self._peak(i) for i, name in enumerate(self.state)}

    @functools.cached_property
    def variance(self) -> dict[str, float | None]:
        """The variance at a point of a boundless habitat. None where it is infinite, or directions
        differ.
        """
        waves, rough = self._waves, rough_species(self._scenario)
        dimension = waves.dimension
        if self._dispersion.bands or (waves.axes and dimension > 1) or rough:
            return dict.fromkeys(self.state)
        from scipy.integrate import simpson

        near = np.sqrt(self.k2[-1]) * np.linspace(1e-6, 1, 4 * _SHOWN + 1)
        far = near[-1] * np.geomspace(1, _FARTHEST, _SUMMED + 1)
        sphere = (2, math.tau, 2 * math.tau)[dimension - 1] / math.tau**dimension
        total = simpson(self._variances(near**2).T * near ** (dimension - 1), x=near)
        total += simpson(self._variances(far**2).T * far**dimension, x=np.log(far))
        is_finite = np.isfinite(total + self._variances(np.zeros(1))[0])
        return {
            name: float(sphere * value) if known else None
            for name, value, known in zip(self.state, total, is_finite, strict=True)
        }

    def to_dict(self) -> dict[str, Any]:
        """Return the entry `noise` of `rdsim analyze --json`."""
        return {
            "state": dict(self.state),
            "k2": self.k2.tolist(),
            "spectrum": {
                name: [value if math.isfinite(value) else None for value in values.tolist()]
                for name, values in self.spectrum.items()
            },
            "peaks": self.peaks,
            "variance": self.variance,
        }

    def _vectors(self, k2: Array) -> Array:
        direction = np.eye(self._waves.dimension)[next(iter(self._waves.axes), 0)]
        return np.asarray(np.sqrt(k2)[..., None] * direction)

    def _variances(self, k2: Array) -> Array:
        return np.diagonal(self.covariance(k2), axis1=-2, axis2=-1).real

    def _peak(self, species: int) -> dict[str, float | None] | None:
        values = np.nan_to_num(list(self.spectrum.values())[species][1:])
        best = int(values.argmax())
        if self._dispersion.bands or best in (0, len(values) - 1):
            return None
        low, high = self.k2[best], self.k2[best + 2]
        for _ in range(_ZOOMS):
            k2 = np.linspace(low, high, _PER_ZOOM)
            heights = self._variances(k2)[:, species]
            best = int(np.clip(heights.argmax(), 1, _PER_ZOOM - 2))
            low, high = k2[best - 1], k2[best + 1]
        longest = self._variances(self.k2[1:2] * 1e-6)[0, species]
        return {
            "k2": float(k2[best]),
            "wavelength": math.tau / math.sqrt(k2[best]),
            "height": float(heights[best]),
            "gain": float(heights[best] / longest) if longest > 0 else None,
        }

    def _blocks(self) -> Iterable[Block]:
        def text(value: float | None) -> str:
            return "" if value is None or math.isnan(value) else f"{value:.7g}"

        if self._dispersion.bands:
            yield (
                "Noise seeds the growing waves, so the fluctuations about this state do not "
                "settle. The linear-noise spectrum covers only the waves that decay."
            )
            return
        peaked = [name for name, peak in self.peaks.items() if peak]
        yield (
            f"Linear noise: the spectrum of {', '.join(peaked)} peaks at a finite wavelength, so "
            "noise sustains a pattern although no wave grows."
            if peaked
            else "Linear noise: no spectrum peaks at a finite wavelength."
        )
        columns = ("k2", "wavelength", "height", "gain")
        rows = [
            [name, *map(text, (values[0], *map((self.peaks[name] or {}).get, columns), variance))]
            for (name, values), variance in zip(
                self.spectrum.items(), self.variance.values(), strict=True
            )
        ]
        header = ("", "at k = 0", "peak k²", "wavelength", "height", "gain", "variance at a point")
        used = [i for i in range(len(header)) if any(row[i] for row in rows)]
        yield Table([header[i] for i in used], [[row[i] for i in used] for row in rows])
