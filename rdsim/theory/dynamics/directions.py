"""Which way an onset goes: what is reported of a critical wave, and of two that meet."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from rdsim.model.expressions.operators import operators_in
from rdsim.model.reflections import parity
from rdsim.theory.analysis.amplitude import amplitude_equations
from rdsim.theory.analysis.dispersion import described
from rdsim.theory.analysis.normal_forms import Expansion, Mode, criticality, regions_of
from rdsim.theory.analysis.onset_search import Waves
from rdsim.theory.dynamics.onsets import Onset, Onsets
from rdsim.theory.dynamics.vector_field import Array

_DIFFERENCE = 1e-5  # the step of a central difference, as a share of a parameter's range
_NO_SLOPE = 1e-8  # of the greatest slope: the error of that difference
_TURNED = 0.4  # radians, by which a pattern is turned to see whether directions are alike
_ALIKE = 1e-7  # the relative change of its coefficients, if they are


class Directions:
    """The critical waves of an onset at some points, and their normal forms."""

    def __init__(self, onsets: Onsets, onset: Onset, points: Array) -> None:
        self._onsets, self._onset, self._points = onsets, onset, points
        self._kinetics = onsets.field.original.kinetics
        self.waves: Waves = onsets.follow(onset, points)
        self._family = onsets.family(points)
        unscaled = onsets.field.unscaled(points)
        self._expansion = Expansion(self._kinetics, unscaled, self._family, onsets.rate)
        modes = onsets.modes
        self._walls = (modes.walls or []) if modes and onset.mode else []
        self._travels = onset.kind != "turing" and any(
            axis not in self._walls for axis in np.flatnonzero(self.waves.vector.any(axis=0))
        )

    @property
    def why_not(self) -> str | None:
        """Why there is no normal form, if there is none."""
        modes = self._onsets.modes
        if self._onset.mode and modes and modes.walls is None:
            return "the habitat's modes are not cosines"
        rates = (species.rate for species in self._kinetics.scenario.species)
        if any(parity(rate, axis) != 0 for rate in rates for axis in self._walls):
            return "a term that points one way meets a wall"
        return None

    def cubic(self) -> Array:
        """Return c in A′ = μA + c |A|² A, for an eigenvector of length 1.

        If waves may travel either way, it is the greater of a travelling and a standing one's.
        """
        is_wave = (self.waves.k2 > 0) | (self._onset.mode == 0)
        return np.where(is_wave, np.max(self._cubics(), axis=0), np.nan)

    def details(self) -> dict[str, Any]:
        """Return what a point reports, for the one point that was given."""
        onset, details = self._onset, self.of_wave()
        if self.why_not or not (details.get("k2") or onset.mode == 0):
            return details
        cubics = [float(cubic[0]) for cubic in self._cubics()]
        cubic = float(np.max(cubics))
        details["criticality"] = criticality(cubic)
        if details.get("period"):
            details["lyapunov"] = cubic * details["period"] / math.tau
        else:
            details["cubic"] = cubic
        if len(cubics) > 1 and cubic < 0:
            # With A′ = A (μ + a |A|² + b |B|²) they are a and (a + b)/4. Waves travel if b < a.
            travelling, standing = cubics
            details["selects"] = "travelling" if 2 * standing < travelling else "standing"
        if onset.mode is None and onset.kind == "turing" and len(self._kinetics.free) == 1:
            details |= self._amplitude_equations()
        return details

    def of_wave(self) -> dict[str, Any]:
        """Return the wave's own numbers, and the domain that it is of."""
        onset, modes, k2 = self._onset, self._onsets.modes, float(self.waves.k2[0])
        root = complex(self.waves.root[0])
        wave = dataclasses.asdict(described(self._family, self.waves.vector[0], root))
        details: dict[str, Any] = {"k2": k2, "wavenumber": math.sqrt(k2)}
        if wave["frequency"]:
            details |= {"frequency": wave["frequency"], "period": math.tau / wave["frequency"]}
        if onset.mode is None:
            drifts = wave["frequency"] and (k2 or not self._family.is_real)
            details |= {"drift_speed": wave["drift_speed"]} if drifts else {}
            details |= {"direction": wave["direction"]} if wave["direction"] else {}
            return details | {"domain": "endless"}
        if modes:
            return details | {"mode": modes.labels[onset.mode].tolist(), "domain": "habitat"}
        return details if self._onsets.is_delayed else {"period": details.get("period", math.inf)}

    def normal_form(self, other: "Directions", names: Sequence[str]) -> dict[str, Any] | str:
        """Return how this wave and another that is critical at the same point act on each other,
        or else the reason why that is not worked out.
        """
        if reason := self.why_not or other.why_not:
            return reason
        if self._travels or other._travels:
            return "its waves may travel"
        a, b, expansion = self._mode(True), other._mode(True), self._expansion
        rows = [
            [expansion.saturation(a), expansion.coupling(a, b)],
            [expansion.coupling(b, a), expansion.saturation(b)],
        ]
        cubic, slopes = np.array(rows)[..., 0], np.array([self.slopes(), other.slopes()])
        minors = [
            *np.diag(cubic),
            *(m[0, 0] * m[1, 1] - m[0, 1] * m[1, 0] for m in (cubic, slopes)),
        ]
        if not (np.abs(minors) > 0).all():
            return "it is resonant or degenerate"
        regions = regions_of(cubic, slopes, names)
        return {"cubic": cubic.tolist(), "slopes": slopes.tolist(), "regions": regions}

    def slopes(self) -> Array:
        """Return how the wave's growth rate changes with each parameter, along the equilibria."""
        field, z, mode = self._onsets.field, self._points[:, 0], self._onset.mode
        gradient, count = field.gradient(z), len(z) - field.n
        states = np.linalg.lstsq(gradient[:, : field.n], -gradient[:, field.n :])[0]
        steps = _DIFFERENCE * np.vstack([states * ~field.absent(z)[:, None], np.eye(count)])
        points = z[:, None] + np.hstack([steps, -steps])
        vectors = np.tile(self.waves.vector, (2 * count, 1))
        if mode is not None:
            vectors = self._onsets.vectors(points, [mode])[:, 0]
        at = np.arange(2 * count)
        rates = self._onsets.family(points).root_near(at, vectors, self.waves.root).real
        changes = (rates[:count] - rates[count:]) / (2 * _DIFFERENCE)
        changes[np.abs(changes) < _NO_SLOPE * np.abs(changes).max()] = 0.0
        return np.asarray(changes / field.scale[field.n :])

    def _mode(self, stands: bool) -> Mode:
        """In a current no wave stands."""
        stands &= self._family.is_real
        return self._expansion.mode(self.waves.vector, self.waves.root, self._walls, stands)

    def _cubics(self) -> list[Array]:
        ways = [False, True] if self._travels and self._family.is_real else [True]
        return [self._expansion.saturation(self._mode(stands)) for stands in ways]

    def _amplitude_equations(self) -> dict[str, Any]:
        scenario, family, vector = self._kinetics.scenario, self._family, self.waves.vector[0]
        has_plane = family.dimension > 1 or not (scenario.domain or family.kernels)
        angles: list[float | None] = [0.0 if has_plane and not family.axes else None]
        if angles == [0.0] and any(operators_in(s.rate, ("slope",)) for s in scenario.species):
            angles.append(_TURNED)
        found, *turned = (amplitude_equations(scenario, self._expansion, vector, a) for a in angles)
        if found and turned and turned[0]:
            before, after = ([each.h, each.g1, each.g2] for each in (found, turned[0]))
            if not np.allclose(before, after, rtol=_ALIKE, atol=0):
                found = amplitude_equations(scenario, self._expansion, vector, None)
        if found is None:
            return {}
        slope, field = float(self.slopes()[0]), self._onsets.field
        onset = float(field.unscaled(self._points)[-1, 0])
        keys = ("species", "g1") if math.isnan(found.h) else ("species", "h", "g1", "g2", "g2r")
        thresholds = {what: onset + mu / slope for what, mu in found.thresholds.items() if slope}
        equations = {key: getattr(found, key) for key in keys}
        return {"amplitude_equations": equations | {"slope": slope, "thresholds": thresholds}}
