"""Tell whether a branch has been followed already, up to symmetry.

A ray is a special point with a way out of it. Both are described by moments, which no reflection,
rotation or shift of the state changes, and which hardly depend on the grid.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rdsim.studies.steady.arcs import Arc, system_of
from rdsim.theory.dynamics.continuation import CurvePoint, parameter_moves

Array = NDArray[np.float64]

_SAME_WAY = 0.04
_MIRRORED = 0.015
_SAME_WAVE = 0.01
_SOME_VARIATION = 0.02  # below which a state is taken as uniform


@dataclass(frozen=True, eq=False)
class Place:
    """``slack`` is the error of ``value``, and ``accuracy`` that of the ``moments``."""

    value: float
    slack: float
    moments: Array
    accuracy: float

    @classmethod
    def of(cls, node: CurvePoint, value: float, error: float | None, accuracy: float) -> "Place":
        system = system_of(node)
        means, deviations = _moments(node)
        size = system.axis.size(value)
        slack = accuracy * size if error is None else 2 * error + 0.01 * accuracy * size
        return cls(value, slack, np.append(means, deviations), accuracy)

    def is_at(self, other: "Place") -> bool:
        return abs(self.value - other.value) <= self.slack + other.slack and np.allclose(
            self.moments, other.moments, rtol=5 * self.accuracy, atol=3 * self.accuracy
        )


@dataclass(frozen=True, eq=False)
class Way:
    """``odd`` moments change sign with the direction. ``waves`` counts its half waves."""

    odd: Array
    kurtosis: float
    waves: float

    @classmethod
    def of(cls, node: CurvePoint, direction: Array) -> "Way":
        system = system_of(node)
        family, direction = system.family, direction / system.norm(direction)
        change, state = (v[:-1].reshape(-1, family.count) for v in (direction, node.y))
        means, deviations = _moments(node)
        widening = family.areas @ (change * (state - means)) / (deviations + _SOME_VARIATION)
        squares = (change**2).mean(axis=1)
        kurtosis = float(family.areas @ squares**2)
        skews = family.areas @ change**3 / max(kurtosis, 1.0)
        along = direction[-1] * system.axis.length
        odd = np.concatenate([[along], family.areas @ change, widening, skews])
        return cls(odd, kurtosis, _half_waves(family.fields(direction[:-1]), family.grid.periodic))

    def reversed(self) -> "Way":
        return Way(-self.odd, self.kurtosis, self.waves)

    def has_waves_of(self, other: "Way") -> bool:
        return abs(self.waves - other.waves) <= _SAME_WAVE * self.waves + 0.1

    def is_like(self, other: "Way") -> bool:
        return (
            self.has_waves_of(other)
            and np.abs(self.odd - other.odd).max() <= _SAME_WAY
            and abs(self.kurtosis - other.kurtosis) <= _SAME_WAY * max(self.kurtosis, 1)
        )


class Rays:
    """The rays that have been followed, each with its branch and the number of its step."""

    def __init__(self) -> None:
        self._known: list[tuple[Place, Way, int, int]] = []

    def add(self, place: Place, way: Way, branch: int, step: int) -> None:
        self._known.append((place, way, branch, step))

    def follower(self, place: Place, way: Way, branch: int = -1, step: int = 0) -> int | None:
        """Return the branch that took this ray.

        A branch's last few steps are neighbours, not returns.
        """
        for known, its_way, its_branch, its_step in self._known:
            is_recent = its_branch == branch and abs(step - its_step) < 6
            if not is_recent and known.is_at(place) and its_way.is_like(way):
                return its_branch
        return None


def foot_of(arc: Arc) -> float | None:
    """Return where an arc passes the foot of a pitchfork, and goes on as its own mirror image.

    The parameter turns there as at a fold, but so do all moments of the state.
    """
    if not (parameter_moves(arc.before) or parameter_moves(arc.after)):
        return None
    for turn in arc.turns():
        nudge = min(0.05, 1e-3 / arc.length)
        position = turn
        for _ in range(3):
            here, beside = (
                Way.of(n, n.tangent).odd for n in map(arc.at, (position, position + nudge))
            )
            if np.abs(here).max() < _MIRRORED:
                return position
            slope = (beside - here) / nudge
            position -= float(here @ slope / (slope @ slope + 1e-300))
            if abs(position - turn) > 0.5:
                break
    return None


def _moments(node: CurvePoint) -> tuple[Array, Array]:
    family = system_of(node).family
    state = node.y[:-1].reshape(-1, family.count)
    means = family.areas @ state
    return means, np.sqrt(family.areas @ (state - means) ** 2)


def _half_waves(fields: Array, periodic: tuple[bool, ...]) -> float:
    """Count half waves: exactly for one cosine on any grid, with the box taken as a square."""
    energy, squares = np.nansum(fields**2), 0.0
    if energy < 1e-6 * fields.size:
        return 0.0
    for axis, wraps in enumerate(periodic):
        lines = np.moveaxis(fields, -1 - axis, 0)
        gaps = lines - np.roll(lines, 1, axis=0) if wraps else np.diff(lines, axis=0)
        angle = 2 * np.arcsin(min(1.0, np.sqrt(np.nansum(gaps**2) / energy) / 2))
        squares += (angle * len(lines) / np.pi) ** 2
    return float(squares**0.5)
