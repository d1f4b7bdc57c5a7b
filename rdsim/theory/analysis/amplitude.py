"""Weakly nonlinear theory of a Turing onset, for any kinetics.

With u − u* = Σ A_j φ exp(i k_j·x) + c.c. over three waves at 120°, and φ scaled so that A is the
amplitude in the first species,

    A1' = μ A1 + h Ā2 Ā3 − g1 |A1|² A1 − (g2 + g2r) (|A2|² + |A3|²) A1.

g2 is the coefficient as it is usually tabulated. g2r comes from the damped part of the wave that
Ā2 Ā3 forces at k1 itself; it is of the same order, and hexagons have the wrong size without it.
"""

import dataclasses
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy
from numpy.typing import NDArray

from rdsim.base.presenting import Block, Presentable, Table
from rdsim.theory.analysis.dispersion import Dispersion
from rdsim.theory.analysis.kinetics import Kinetics
from rdsim.theory.analysis.turing import Onset

Array = NDArray[np.float64]

NEAR_ONSET = 0.1  # of the critical diffusivity
_MAX_NODES = 400  # in a rate, beyond which its third derivative takes too long
_NO_PART = 1e-12  # of the largest entry of φ: such a species takes no part in the mode
_CANCELLED = 1e-7  # of the terms of h, which is the accuracy of the critical mode


@dataclass(frozen=True, repr=False)
class AmplitudeEquations(Presentable):
    """A1' = μ A1 + h Ā2 Ā3 − g1 |A1|² A1 − (g2 + g2r) (|A2|² + |A3|²) A1, at a Turing onset.

    Attributes:
        species: Whose amplitude A is.
        k2: The critical k².
        mu: The growth rate of that wave at the actual diffusivities.
        h: The quadratic coefficient. Positive favours spots, and negative holes.
        g1: How a wave saturates itself.
        g2: How the other two waves damp it, as usually tabulated.
        g2r: What the damped part of the resonant wave adds to `g2`.
        distance: From onset, as a share of the critical diffusivity; positive where unstable.
        dimension: Of the domain; 2 if there is none.
    """

    species: str
    k2: float
    mu: float
    h: float
    g1: float
    g2: float
    g2r: float
    distance: float
    dimension: int

    @property
    def supercritical(self) -> bool:
        """Whether stripes grow from zero amplitude. Hexagons jump in unless h = 0."""
        return self.g1 > 0

    @property
    def patterns(self) -> dict[str, float] | None:
        """The amplitude |A| of each stable one of uniform, stripes, spots and holes; None far from
        onset.
        """
        if abs(self.distance) > NEAR_ONSET:
            return None
        mu, h, g1, g2 = self.mu, abs(self.h), self.g1, self.g2 + self.g2r
        stable = {"uniform": 0.0} if mu < 0 else {}
        if mu > 0 and g1 > 0:
            stripes = math.sqrt(mu / g1)
            if self.dimension == 1 or mu + h * stripes < g2 * stripes**2:
                stable["stripes"] = stripes
        saturation = g1 + 2 * g2
        if self.dimension > 1 and h > 0 and saturation > 0 and h**2 + 4 * mu * saturation > 0:
            hexagons = (h + math.sqrt(h**2 + 4 * mu * saturation)) / (2 * saturation)
            if (g2 - g1) * hexagons < h:
                stable["spots" if self.h > 0 else "holes"] = hexagons
        return stable

    def to_dict(self) -> dict[str, Any]:
        """Return its entry in `--json`."""
        extras = {"supercritical": self.supercritical, "patterns": self.patterns}
        return dataclasses.asdict(self) | extras

    def _blocks(self) -> Iterable[Block]:
        yield (
            f"Amplitude equations at onset, for {self.species}:\n  "
            "A1' = μ A1 + h Ā2 Ā3 − g1 |A1|² A1 − (g2 + g2r) (|A2|² + |A3|²) A1"
        )
        values = (self.k2, self.mu, self.h, self.g1, self.g2, self.g2r)
        yield Table(("k²", "μ", "h", "g1", "g2", "g2r"), [[f"{value:.7g}" for value in values]])
        side = "past" if self.distance > 0 else "short of"
        opening = (
            f"The onset of stripes is {'super' if self.supercritical else 'sub'}critical. "
            f"The scenario is {abs(self.distance):.1%} {side} onset"
        )
        if self.patterns is None:
            yield f"{opening}: beyond {NEAR_ONSET:.0%} these equations predict nothing."
        elif not self.patterns:
            yield f"{opening}. No small pattern is stable, so expect a large one."
        else:
            kinds = (f"{kind} (|A| = {a:.4g})" if a else kind for kind, a in self.patterns.items())
            lattice = (
                " Lattices in three dimensions are not considered." if self.dimension == 3 else ""
            )
            yield f"{opening}. Stable there: {', '.join(kinds)}.{lattice}"


def amplitude_equations(
    kinetics: Kinetics, state: Array, actual: Dispersion, onset: Onset
) -> AmplitudeEquations | None:
    """Derive the equations, or return None for an oscillatory onset, a resonant harmonic, or no
    third derivative to be had.
    """
    nodes = max(sum(1 for _ in sympy.preorder_traversal(rate)) for rate in kinetics.rates)
    if onset.oscillates or nodes > _MAX_NODES:
        return None

    def linear(harmonic: float) -> Array:
        return onset.dispersion.matrices(harmonic * onset.k2)

    phi, psi = (_null_vector(matrix) for matrix in (linear(1), linear(1).T))
    lead = int(np.argmax(np.abs(phi) > _NO_PART * np.abs(phi).max()))
    phi = phi / phi[lead]
    psi = psi / (psi @ phi)

    def along_phi(expression: sympy.Expr) -> sympy.Expr:
        return sympy.Add(
            *(p * expression.diff(u) for p, u in zip(phi, kinetics.state, strict=True))
        )

    first = [along_phi(rate) for rate in kinetics.rates]
    with_phi = kinetics.numeric([[f.diff(u) for u in kinetics.state] for f in first])(state)
    cubic = kinetics.numeric([along_phi(along_phi(f)) for f in first])(state)
    quadratic = with_phi @ phi
    h = psi @ quadratic
    try:
        # The slaved waves that two critical ones force, at 0, 2, √3 and 1 times k.
        mean, double, oblique = (-np.linalg.solve(linear(n), quadratic) for n in (0, 4, 3))
        resonant = np.linalg.solve(linear(1) + np.outer(phi, psi), h * phi - quadratic)
    except np.linalg.LinAlgError:
        return None
    g1 = -psi @ (with_phi @ (mean + double / 2) + cubic / 2)
    g2 = -psi @ (with_phi @ (mean + oblique) + cubic)
    g2r = -psi @ with_phi @ resonant
    if not np.isfinite([h, g1, g2, g2r]).all():
        return None
    cancelled = abs(h) < _CANCELLED * np.abs(psi) @ np.abs(with_phi) @ np.abs(phi)
    domain = kinetics.scenario.domain
    return AmplitudeEquations(
        species=kinetics.scenario.species_names[lead],
        k2=onset.k2,
        mu=float(actual.growth(onset.k2)),
        h=0.0 if cancelled else float(h),
        g1=float(g1),
        g2=float(g2),
        g2r=float(g2r),
        distance=onset.distance,
        dimension=len(domain.size) if domain else 2,
    )


def _null_vector(matrix: Array) -> Array:
    values, vectors = np.linalg.eig(matrix)
    return vectors[:, np.abs(values).argmin()].real
