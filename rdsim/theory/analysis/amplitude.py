"""Weakly nonlinear theory of a Turing onset, for any equation.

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
from numpy.typing import NDArray

from rdsim.base.presenting import Block, Presentable, Table
from rdsim.model.scenario.model import Scenario
from rdsim.theory.analysis.normal_forms import Expansion

Array = NDArray[np.float64]

NEAR_ONSET = 0.1  # of the critical diffusivity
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

    @property
    def thresholds(self) -> dict[str, float]:
        """The μ at which hexagons, as spots or holes, `appear` and are `lost`, and from which
        `stripes` are stable. One that these equations do not have is left out.
        """
        g1, g2 = self.g1, self.g2 + self.g2r
        if self.dimension == 1 or math.isnan(self.h):
            return {"stripes": 0.0} if g1 > 0 else {}
        found, hexagons = {}, "spots" if self.h > 0 else "holes"
        if self.h and g1 + 2 * g2 > 0:
            found[f"{hexagons} appear"] = -(self.h**2) / (4 * (g1 + 2 * g2))
        if g2 > g1 > 0:
            found["stripes"] = self.h**2 * g1 / (g2 - g1) ** 2
        if self.h and g1 + 2 * g2 > 0 and g2 > g1:
            found[f"{hexagons} are lost"] = self.h**2 * (2 * g1 + g2) / (g2 - g1) ** 2
        return found

    def to_dict(self) -> dict[str, Any]:
        """Return its entry in `--json`."""
        extras = {"supercritical": self.supercritical, "patterns": self.patterns}
        return dataclasses.asdict(self) | extras | {"thresholds": self.thresholds}

    def _blocks(self) -> Iterable[Block]:
        yield (
            "Amplitude equations, which predict the kind of pattern near its onset, for "
            f"{self.species}:\n  A1' = μ A1 + h Ā2 Ā3 − g1 |A1|² A1 − (g2 + g2r) (|A2|² + |A3|²) "
            "A1"
        )
        values = (self.k2, self.mu, self.h, self.g1, self.g2, self.g2r)
        yield Table(("k²", "μ", "h", "g1", "g2", "g2r"), [[f"{value:.7g}" for value in values]])
        if self.dimension > 1 and self.thresholds:
            places = (f"{what} at μ = {mu:.4g}" for what, mu in self.thresholds.items())
            yield f"Thresholds: {', '.join(places)}."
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
    scenario: Scenario, expansion: Expansion, vector: Array, angle: float | None = 0.0
) -> AmplitudeEquations | None:
    """Derive the equations at an onset with this wave vector; None at a resonant harmonic or a
    kink. Hexagons lie at ``angle`` to the x axis. Without one there are none: h and g2 are NaN.
    """
    k, still = float(np.linalg.norm(vector)), np.zeros(1, complex)
    triad = vector[None]
    if angle is not None:
        angles = angle + np.arange(3) * math.tau / 3
        triad = (
            k * np.column_stack([np.cos(angles), np.sin(angles)]) @ np.eye(2, max(2, len(vector)))
        )
    mode = expansion.mode(triad[:1], still)
    sizes = np.abs(mode.shape[0])
    lead = int(np.argmax(sizes > _NO_PART * sizes.max()))
    unit = mode.shape[0, lead]
    mode = mode._replace(shape=mode.shape / unit, adjoint=mode.adjoint * unit)
    g1, h, g2, g2r = -expansion.saturation(mode)[0], math.nan, math.nan, math.nan
    if not np.isfinite(g1):
        return None
    if angle is not None:
        second, third = (mode._replace(vectors=wave[None, None]) for wave in triad[1:])
        (h,), (size,) = expansion.quadratic(mode, second.conjugate, third.conjugate)
        h = 0.0 if abs(h) < _CANCELLED * size else h
        terms = -expansion.cubic(mode, second, second.conjugate, resonant=third.conjugate).real
        g2, g2r = terms[:3].sum(), terms[3, 0]
    name, dimension = (
        scenario.species_names[lead],
        len(scenario.domain.size) if scenario.domain else 2,
    )
    return AmplitudeEquations(
        name, k * k, 0.0, float(h), float(g1), float(g2), float(g2r), 0.0, dimension
    )
