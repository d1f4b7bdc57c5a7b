"""Test functions for the onset of patterns along a branch, from the analysis' own criterion."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from rdsim.theory.analysis.linear_terms import linear_terms
from rdsim.theory.analysis.turing import characteristic, stationary_minimum, wave_peak
from rdsim.theory.dynamics.continuation import CurvePoint, zeros
from rdsim.theory.dynamics.criteria import crosses_axis, hopf_test, is_stable, oscillates, pair_sums
from rdsim.theory.dynamics.vector_field import Array, VectorField

MAX_TURING_SPECIES = 10
_ROUND_OFF = 1e-11
_WAVE_SPECIES = 3  # with fewer, the trace of J − k² D only falls as k² grows


class Onsets:
    """The tests for onsets of a matrix J − k² D. ``obstacle`` says why there is none, if there is
    none.

    A pattern moves matter about, so it keeps no total locally: J is the original kinetics' own.
    """

    is_delayed = False

    def __init__(self, field: VectorField) -> None:
        self._on_level_set = field
        self.field, self._conserved = field.original, field.conserved
        kinetics, n = self.field.kinetics, field.n
        scenario = kinetics.scenario
        diffusing = sum(bool(species.diffusion) for species in scenario.species)
        general = bool(scenario.kind.why_not_reaction_diffusion)
        diffusing = n if general else diffusing
        self.obstacle = scenario.kind.why_no_dispersion
        if n > MAX_TURING_SPECIES and diffusing:
            self.obstacle = f"there are more than {MAX_TURING_SPECIES} species"
        possible = bool(diffusing) and not self.obstacle
        self.has_turing = possible and (diffusing > 1 or field.conserved > 0)
        self.has_waves = possible and n >= _WAVE_SPECIES
        self._peaks: dict[bytes, tuple[float, float, float]] = {}
        self._diffusion: Callable[[Array], Array]
        if possible and general:
            self._diffusion = linear_terms(kinetics).diffusion
        elif possible:
            self._diffusion = kinetics.numeric(
                [
                    [kinetics.symbolic(row[j]) if j in row else 0 for j in range(n)]
                    for row in (species.diffusion for species in scenario.species)
                ]
            )

    def is_stable(self, z: Array, margin: float = _ROUND_OFF) -> bool:
        """Return whether z is stable to uniform disturbances that keep the totals."""
        return is_stable(self._on_level_set, z, margin)

    def hopf_points(self, path: list[CurvePoint]) -> Iterator[tuple[int, CurvePoint]]:
        """Yield each Hopf point with the index of the node before it."""
        field = self._on_level_set
        found = zeros(path, lambda node: hopf_test(field, node.y))
        return ((i, node) for i, node in found if oscillates(field, node.y))

    def hopf_details(self, z: Array) -> dict[str, Any] | None:
        """Return None where the Hopf point is one of the kinetics, as it always is here."""
        return None

    def hopf_crosses(self, z: Array, neighbours: Sequence[Array]) -> bool | None:
        """Return None where the Hopf point is one of the kinetics."""
        return None

    def critical_root(self, z: Array) -> complex:
        """Return the critical root of a Hopf point with a delay."""
        return complex(np.nan)

    def hopf_condition(self, seed: Array) -> Callable[[Array], float]:
        """Return what vanishes along the curve of Hopf points through ``seed``."""
        field = self._on_level_set
        return lambda z: float(np.prod(pair_sums(field.jacobian(z) / field.typical_rate)).real)

    def kind_of(self, kind: str, z: Array) -> str:
        """Return what to call a zero of the turing or the wave test."""
        return kind

    def details(self, kind: str, z: Array) -> dict[str, Any]:
        """Return the details of a turing or a wave point."""
        if kind == "turing":
            return {"k2": self.turing_k2(z)}
        k2, _, frequency = self.peak(z)
        return {"k2": k2, "frequency": frequency, "period": 2 * np.pi / frequency}

    def wave_crosses(self, kind: str, z: Array, neighbours: Sequence[Array]) -> bool:
        """Whether the wave that is critical at z both grows and decays among the neighbours."""
        k2 = self.turing_k2(z) if kind == "turing" else self.peak(z)[0]
        if k2 == 0:
            signs = [self.long_waves(y) for y in neighbours]
            return bool(np.nanmin(signs) <= 0 <= np.nanmax(signs))
        return crosses_axis([j - k2 * d for j, d in map(self.matrices, neighbours)], kind == "wave")

    def turing_condition(self, seed: Array) -> Callable[[Array], float]:
        """Return what vanishes along the curve of Turing points through ``seed``."""
        if not self.turing_k2(seed):
            return self.long_waves
        size = self.field.typical_rate ** (self.field.n - self._conserved)
        return lambda z: self.minimum(z)[1] / size

    def wave_condition(self) -> Callable[[Array], float]:
        return self.wave_growth

    def validity(self, kind: str, z: Array, seed: Array) -> float:
        """Return a number that is negative where such a condition still holds, but no longer marks
        an onset.
        """
        if kind != "turing" or not self.turing_k2(seed):
            return np.inf
        # k² changes sign through zero at a fold, and through infinity where diffusion ends.
        ratio = self.minimum(z)[0] / self.minimum(seed)[0]
        return ratio / (1 + ratio**2)

    def matrices(self, z: Array) -> tuple[Array, Array]:
        """Return J and D, for the scaled states."""
        sizes = self.field.scale[: self.field.n]
        diffusion = self._diffusion(self.field.unscaled(z)) * sizes / sizes[:, None]
        return self.field.jacobian(z), diffusion

    def minimum(self, z: Array) -> tuple[float, float, float]:
        """k², P and P over the size of its terms, at the minimum of P(k²) = det(k² D − J)."""
        return stationary_minimum(*self.matrices(z), laws=self._conserved)

    def long_waves(self, z: Array) -> float:
        """With m conserved totals P has the factor k²ᵐ. This is the rest at k = 0, made of order
        one: where it is negative, the longest waves grow.
        """
        if not self._conserved:
            return 1.0
        jacobian, diffusion = self.matrices(z)
        terms = characteristic(
            jacobian / self.field.typical_rate,
            diffusion / (np.abs(np.diag(diffusion)).max() or 1.0),
        )
        return (
            float(terms[self._conserved] / np.abs(terms).sum()) if terms[self._conserved] else 1.0
        )

    def turing_test(self, z: Array) -> float:
        """Return a number that is negative where some stationary wave grows on a state that is
        otherwise stable.
        """
        if not self.has_turing:
            return 1.0
        k2, _, depth = self.minimum(z)
        return min(depth if k2 > 0 else 1.0, self.long_waves(z))

    def turing_k2(self, z: Array) -> float:
        """Return the critical k² at a zero of the test."""
        k2, _, depth = self.minimum(z)
        return k2 if k2 > 0 and abs(depth) <= abs(self.long_waves(z)) else 0.0

    def peak(self, z: Array) -> tuple[float, float, float]:
        """k², growth rate and frequency of the fastest oscillating wave; NaN if there is none."""
        key, absent = z.tobytes(), self.field.absent(z)
        if not self.has_waves or max(absent.sum(), (~absent).sum()) < _WAVE_SPECIES:
            return np.nan, np.nan, np.nan
        if key not in self._peaks:
            self._peaks[key] = wave_peak(*self.matrices(z))
        return self._peaks[key]

    def wave_growth(self, z: Array) -> float:
        """Return the growth rate at the peak over the modulus of its eigenvalue."""
        _, growth, frequency = self.peak(z)
        return float(growth / np.hypot(growth, frequency))

    def wave_test(self, z: Array) -> float:
        """Return `wave_growth` or, if greater, that of a uniform oscillation, into which it may
        merge.
        """
        jacobian = self.field.jacobian(z)
        if not np.isfinite(jacobian).all():
            return np.nan
        values = np.linalg.eigvals(jacobian)
        uniform = np.cos(np.angle(values[values.imag > 0])).max(initial=-1.0)
        return float(np.fmax(self.wave_growth(z), uniform))
