"""When diffusion destabilises a stable state: the classical conditions, and the threshold."""

import math
from dataclasses import dataclass

import numpy as np

from rdsim.theory.analysis.dispersion import Dispersion
from rdsim.theory.analysis.family import Array, Family, Operators
from rdsim.theory.analysis.onset_search import OnsetSearch
from rdsim.theory.analysis.stability import spectrum

_STRIDE = 1.5  # the factor between diffusivities that are tried
_STRIDES = 50  # each way: nine decades
_BRACKET = 1e-14  # relative width at which the threshold is located


@dataclass(frozen=True)
class TuringCondition:
    """One of the four conditions for a Turing instability of two species.

    Attributes:
        quantity: What is tested, such as `tr J`.
        needed: `< 0` or `> 0`.
        value: The quantity's value.
    """

    quantity: str
    needed: str
    value: float

    @property
    def holds(self) -> bool:
        """Whether the value has the sign needed."""
        return self.value < 0 if self.needed == "< 0" else self.value > 0


@dataclass(frozen=True, eq=False)
class Onset:
    """Where the uniform state turns unstable as one species' diffusivity is varied."""

    species: int
    diffusivity: float
    k2: float
    oscillates: bool
    distance: float  # of the actual diffusivity, relative to the critical; > 0 if unstable
    diffusion: Array  # D at the onset


def turing_conditions(dispersion: Dispersion) -> list[TuringCondition]:
    """Return the conditions for two species, where det(J − k² D) = det D k⁴ + Θ k² + det J."""
    if len(dispersion.jacobian) != 2:
        return []
    (a, b), (c, d) = dispersion.jacobian
    (p, q), (r, s) = dispersion.diffusion
    theta, leading = q * c + r * b - p * d - s * a, p * s - q * r
    # From the eigenvalues, so that round-off gives no sign to a trace or determinant of zero.
    values = spectrum(dispersion.jacobian)
    trace, determinant = values.sum().real, values.prod().real
    discriminant = theta**2 - 4 * leading * determinant
    return [
        TuringCondition("tr J", "< 0", float(trace)),
        TuringCondition("det J", "> 0", float(determinant)),
        TuringCondition("Θ", "< 0", float(theta)),
        TuringCondition("Θ² − 4 det D det J", "> 0", float(discriminant)),
    ]


def find_onset(dispersion: Dispersion) -> Onset | None:
    """Return the nearest threshold in the diffusivity of the most mobile species that has one."""
    if spectrum(dispersion.jacobian)[0].real >= 0:
        return None
    own = np.diag(dispersion.diffusion)
    by_mobility = [int(i) for i in np.argsort(own, kind="stable")[::-1] if own[i] > 0]
    # Trying each of very many species would cost minutes; these are the likely ones.
    candidates = dict.fromkeys(by_mobility[:2] + by_mobility[-1:])
    return next(filter(None, (_onset_in(dispersion, species) for species in candidates)), None)


def plain_family(jacobian: Array, diffusions: Array) -> Family:
    """Return J − k² D for some matrices D."""
    coefficients = np.stack(np.broadcast_arrays(jacobian, diffusions), axis=1)
    no_delays = np.zeros((len(diffusions), 0))
    return Family((Operators(), Operators(laplacians=1)), coefficients, no_delays, {}, 1)


def _onset_in(dispersion: Dispersion, species: int) -> Onset | None:
    from scipy.optimize import brentq

    jacobian, actual = dispersion.jacobian, float(dispersion.diffusion[species, species])
    search = OnsetSearch(float(np.abs(spectrum(jacobian)).max()))
    kinds = ("turing", "wave") if len(jacobian) > 2 else ("turing",)

    def varied(diffusivities: Array) -> Array:
        matrices = np.tile(dispersion.diffusion, (len(diffusivities), 1, 1))
        matrices[:, species, species] = diffusivities
        return matrices

    def heights(diffusivities: Array) -> Array:
        family = plain_family(jacobian, varied(diffusivities))
        return np.array([search.highest(kind, family).height for kind in kinds])

    strides = np.arange(-_STRIDES, _STRIDES + 1)
    trials = actual * _STRIDE**strides
    grows = heights(trials).max(axis=0) > 0
    is_well_posed = np.linalg.eigvals(varied(trials)).real.min(axis=1) >= 0
    others = strides[is_well_posed & (grows != grows[_STRIDES])]
    if not others.size:
        return None
    nearest = min(others, key=lambda n: (abs(n), -n))
    ends = trials[_STRIDES + nearest], trials[_STRIDES + nearest - np.sign(nearest)]
    critical = brentq(lambda d: heights(np.array([d])).max(), *ends, xtol=_BRACKET * min(ends))
    diffusion = varied(np.array([critical]))
    kind = kinds[int(heights(np.array([critical])).argmax())]
    k2 = float(search.highest(kind, plain_family(jacobian, diffusion)).k2[0])
    if not 0 < k2 < math.inf:
        return None
    distance = abs(actual / critical - 1) * (1 if grows[_STRIDES] else -1)
    return Onset(species, critical, k2, kind == "wave", distance, diffusion[0])
