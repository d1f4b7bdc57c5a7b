"""A branch between two of its points, as the cubic through them with their tangents.

Unlike Newton's method, the cubic is as good on a branch point as anywhere else.
"""

import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import NDArray

from rdsim.studies.steady.system import SteadyStates
from rdsim.theory.dynamics.continuation import CurvePoint

Array = NDArray[np.float64]

REACH = 0.6  # of its length: how far beyond its ends an arc is trusted


def system_of(node: CurvePoint) -> SteadyStates:
    assert isinstance(node.system, SteadyStates)
    return node.system


class Arc:
    """A piece of a branch, whose position runs from 0 to 1, evenly along the chord."""

    def __init__(self, before: CurvePoint, after: CurvePoint) -> None:
        self.system = system = system_of(before)
        self.before, self.after, chord = before, after, after.y - before.y
        self.length = system.norm(chord)
        a, b = (n.tangent * self.length**2 / system.dot(n.tangent, chord) for n in (before, after))
        self._powers = np.array([before.y, a, 3 * chord - 2 * a - b, a + b - 2 * chord])

    @classmethod
    def around(cls, guess: CurvePoint, distance: float) -> "Arc | None":
        """Return the arc between the points of the branch at that distance on either side of a
        guess.
        """
        before, after = guess.advance(-distance), guess.advance(distance)
        return cls(before, after) if before and after else None

    def y(self, position: float) -> Array:
        return np.array([1, position, position**2, position**3]) @ self._powers

    def at(self, position: float) -> CurvePoint:
        slope = np.array([0, 1, 2 * position, 3 * position**2]) @ self._powers
        return CurvePoint(self.system, self.y(position), slope / self.system.norm(slope))

    def solved_at(self, position: float) -> CurvePoint | None:
        guess = self.at(position)
        return self.system.correct(guess.y, guess.tangent)

    def position_of(self, y: Array) -> float:
        return self.system.dot(y - self.before.y, self.after.y - self.before.y) / self.length**2

    def turns(self, margin: float = 0.0) -> list[float]:
        """Return where the parameter turns back."""
        return _roots(polynomial.polyder(self._powers[:, -1]).astype(float), margin)

    def reaches(self, share: float) -> list[float]:
        """Return where the parameter has this share of its range."""
        return _roots(self._powers[:, -1] - [share, 0, 0, 0], 0.0)


def _roots(powers: Array, margin: float) -> list[float]:
    roots = polynomial.polyroots(polynomial.polytrim(powers, 1e-9 * np.abs(powers).max()))
    return sorted(float(r.real) for r in roots if not r.imag and -margin < r.real <= 1 + margin)
