"""The principal eigenvalue of w_t = A w + b w_x + d w_xx on an interval, with side conditions.

Along a radius r, w_xx stands for the whole Laplacian, w_rr + m w_r/r.

Chebyshev collocation, refined until two results agree. A current makes the eigenvectors nearly
parallel, so it is first taken out by w = exp(γx) z.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rdsim.theory.analysis.chebyshev import chebyshev

Array = NDArray[np.float64]

_POINTS = (16, 24, 48, 96, 192)
_AGREE = 1e-9  # of the rates that take part


class Line(NamedTuple):
    """The coefficients along one axis, for each species."""

    diffusivity: Array
    slope: Array  # b, which is minus the current
    # Indexed [species, end, 2]: the factors of w and of w_x in a sum that vanishes there.
    conditions: Array

    def of(self, species: NDArray[np.bool_]) -> "Line":
        return Line(*(part[species] for part in self))


class Interval(NamedTuple):
    """Where the line lies. Along a radius, ``power`` is m and ``start`` the inner radius."""

    length: float
    start: float = 0.0
    power: int = 0


def principal_eigenvalue(reaction: Array, line: Line, interval: Interval) -> float:
    """NaN if it is not resolved. Species that do not diffuse must not be carried."""
    mobile = line.diffusivity > 0
    tilt = float(np.mean(-line.slope[mobile] / (2 * line.diffusivity[mobile])))
    size = np.abs(reaction).max() + line.diffusivity.max() * (tilt**2 + 10 / interval.length**2)
    previous = np.nan
    for points in _POINTS:
        value = _collocated(reaction, line, interval, tilt, points)
        if abs(value - previous) < _AGREE * size:
            return value
        previous = value
    return np.nan


def _collocated(reaction: Array, line: Line, interval: Interval, tilt: float, points: int) -> float:
    identity = np.eye(points + 1)
    # The nodes run backwards, so a change of sign puts the low end first.
    slope = tilt * identity - chebyshev(points).slopes / interval.length
    radii = interval.start + interval.length * (1 - np.cos(np.linspace(0, np.pi, points + 1))) / 2
    # The rows of the two ends are replaced by their conditions, so r = 0 needs no value.
    curvature = np.diag(np.pad(interval.power / radii[1:-1], 1))
    operator = np.kron(reaction, identity) + np.kron(np.diag(line.slope), slope)
    operator += np.kron(np.diag(line.diffusivity), slope @ slope + curvature @ slope)
    at_end = np.zeros(len(operator), dtype=bool)
    for species in np.flatnonzero(line.diffusivity > 0):
        own = slice(species * (points + 1), (species + 1) * (points + 1))
        for node, (of_value, of_slope) in zip((0, points), line.conditions[species], strict=True):
            row = own.start + node
            at_end[row], operator[row] = True, 0.0
            operator[row, own] = of_value * identity[node] + of_slope * slope[node]
    ends = np.linalg.solve(operator[at_end][:, at_end], -operator[at_end][:, ~at_end])
    inner = operator[~at_end][:, ~at_end] + operator[~at_end][:, at_end] @ ends
    return float(np.linalg.eigvals(inner).real.max())
