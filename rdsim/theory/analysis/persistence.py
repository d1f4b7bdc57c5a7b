"""Whether a rare population grows in a box that it can leave, and how large the box must be.

Along a radius r, w_xx stands for the whole Laplacian, w_rr + m w_r/r.

Chebyshev collocation, refined until two results agree. A current makes the eigenvectors nearly
parallel, so it is first taken out by w = exp(γx) z.

With one mobile species the problem separates: each axis adds the principal eigenvalue of its own
diffusion and current to that species' rate. With several, they must leave along one axis only.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rdsim.model.expressions.derivatives import derivative
from rdsim.model.scenario.model import AXES, SIDES, Condition, Scenario
from rdsim.theory.analysis.sampling import chebyshev
from rdsim.theory.analysis.wave_matrix import Term, WaveMatrix, wave_matrix
from rdsim_kernels.trees import Tree, number, rewrite

Array = NDArray[np.float64]

_POINTS = (16, 24, 48, 96, 192)
_AGREE = 1e-9  # of the rates that take part

_LENGTHS = 2.0 ** np.arange(-10, 12, 2)  # times √(D/r), among which a critical one is sought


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
    """Return the eigenvalue, or NaN if it is not resolved. Species that do not diffuse must not be
    carried.
    """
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


class NotCovered(Exception):
    """The message says why, worded to follow "because"."""


class BoundedInvader:
    """The species ``among`` which are rare at a ``state``.

    ``whole`` is the linearisation, and ``sources`` the part of it that is in no flux.
    """

    def __init__(
        self,
        scenario: Scenario,
        state: Array,
        among: NDArray[np.bool_],
        whole: WaveMatrix,
        sources: WaveMatrix,
    ) -> None:
        assert scenario.domain is not None
        self._scenario, self._state, self._size = scenario, state, scenario.domain.size
        if scenario.domain.mask is not None:
            raise NotCovered("the domain has a mask")
        self._inner, self._power = scenario.domain.origin[0], scenario.domain.radial_power
        if self._power and whole.block(among).axes:
            raise NotCovered("one of its terms points along the radius")
        if state[among].any():
            raise NotCovered("it moves together with a resident")
        walled = [axis for axis, wraps in enumerate(scenario.domain.periodic) if not wraps]
        for resident in np.flatnonzero(state):
            self._check_uniform(int(resident), whole, walled)
        self._block, self._sources = whole.block(among), sources.block(among)
        self._indices = np.flatnonzero(among).tolist()
        self._species = [scenario.species[i] for i in np.flatnonzero(among)]
        for term in self._block.terms:
            moves_others = term.order and (term.matrix != np.diag(np.diag(term.matrix))).any()
            is_simple = term.order <= 2 and len(set(term.slopes)) < 2 and not moves_others
            if term.kernels or term.is_mean or not is_simple or (term.order and term.delay):
                raise NotCovered("it moves otherwise than by its own diffusion and a current")
        self._lines = {
            axis: line for axis in walled if (line := self._line(axis)).conditions[..., 0].any()
        } | {axis: self._line(axis) for axis in walled if axis in self._block.odd_axes}
        self._mobile = np.any([line.diffusivity > 0 for line in self._lines.values()], axis=0)
        if np.sum(self._mobile) > 1 and (len(self._lines) > 1 or len(self._block.delays)):
            raise NotCovered("several stages move, with a delay or out along more than one axis")

    def growth(self, size: Sequence[float] | None = None) -> float:
        """Return the growth rate in a box of this size, by default the scenario's."""
        return self._growth(self._block.still, size or self._size)

    def growth_with(self, reaction: Array) -> float:
        """Return the growth rate with another matrix of reactions, which has no delay."""
        return self._growth(wave_matrix([Term(reaction)], self._block.dimension), self._size)

    def _growth(self, still: WaveMatrix, size: Sequence[float]) -> float:
        if np.sum(self._mobile) > 1:
            ((axis, line),) = self._lines.items()
            return principal_eigenvalue(still.terms[0].matrix, line, self._interval(size[axis]))
        loss = sum(
            principal_eigenvalue(
                np.zeros((1, 1)), line.of(self._mobile), self._interval(size[axis])
            )
            for axis, line in self._lines.items()
        )
        if np.isnan(loss):
            return np.nan
        lost = Term(loss * np.eye(still.species) * self._mobile)
        return float(wave_matrix([*still.terms, lost], still.dimension).uniform[0].real)

    def _interval(self, length: float) -> Interval:
        return Interval(length, self._inner, self._power) if self._power else Interval(length)

    def critical_sizes(self) -> dict[str, float]:
        return {AXES[axis]: self._critical_size(axis) for axis in sorted(self._lines)}

    def _critical_size(self, axis: int) -> float:
        from scipy.optimize import brentq

        def growth(length: float) -> float:
            return self.growth([*self._size[:axis], length, *self._size[axis + 1 :]])

        rate = abs(self._block.uniform[0].real) or 1.0
        lengths = _LENGTHS * math.sqrt(self._lines[axis].diffusivity.max() / rate)
        if growth(lengths[0]) > 0:
            return 0.0
        for short, long in pairwise(lengths):
            if (rate := growth(long)) > 0:
                return float(brentq(growth, short, long, xtol=1e-12 * short))
            if np.isnan(rate):
                break
        return math.inf

    def _line(self, axis: int) -> Line:
        diffusivity, slope = _coefficients(self._block, axis)
        unconserved, uncarried = _coefficients(self._sources, axis)
        if unconserved.any() or (diffusivity < 0).any() or slope[diffusivity == 0].any():
            raise NotCovered("it has no diffusion in divergence form while it is rare")
        conditions = np.zeros((len(slope), 2, 2))
        for i in np.flatnonzero(diffusivity):
            for end, (side, outwards) in enumerate(zip(SIDES[axis], (-1, 1), strict=True)):
                condition = self._species[i].boundary.get(side)
                transfer = self._transfer(condition, side, self._indices[i])
                # The whole inward flux, ±(d w_x + b w), is −transfer·w.
                conditions[i, end] = (
                    (1.0, 0.0)
                    if transfer is None
                    else (0.0, 1.0)
                    if condition and condition.outflow
                    else (slope[i] - uncarried[i] + outwards * transfer, diffusivity[i])
                )
        return Line(diffusivity, slope, conditions)

    def _transfer(self, condition: Condition | None, side: str, species: int) -> float | None:
        """Return a side's transfer coefficient, or None where the density is held at zero."""
        if condition is None:
            return 0.0
        value, flux = self._constant(condition.value), self._constant(condition.flux)
        transfer = 1.0 if condition.transfer is None else self._constant(condition.transfer)
        if "species" in self._scenario.depends_on(condition.flux):
            slopes = {
                i: self._constant(derivative(self._scenario.expand(condition.flux), ("species", i)))
                for i in self._indices
            }
            own_slope = slopes.pop(species)
            if any(slope != 0 for slope in slopes.values()):
                raise NotCovered(f"its stages change into each other on the {side} side")
            transfer = None if own_slope is None else -own_slope
        if value is None or flux is None or transfer is None:
            raise NotCovered(f"the condition on the {side} side varies")
        if flux + transfer * value:
            raise NotCovered(f"the {side} side lets it in")
        return None if condition.transfer is None else transfer

    def _check_uniform(self, resident: int, whole: WaveMatrix, walled: list[int]) -> None:
        species = self._scenario.species[resident]
        for axis in walled:
            carried = any(
                t.slopes.count(axis) % 2 and t.matrix[resident].any() for t in whole.terms
            )
            for side in SIDES[axis]:
                condition = species.boundary.get(side)
                held = condition and condition.transfer is None and self._constant(condition.value)
                holds = bool(held) and math.isclose(held or 0.0, self._state[resident])
                if not (holds or (condition.outflow if condition else not carried)):
                    raise NotCovered(f"the {side} side does not leave {species.name} uniform")

    def _constant(self, tree: Tree) -> float | None:
        """Return the value at the resident state, if that is the same everywhere and always."""
        levels = {("species", i): number(level) for i, level in enumerate(self._state)}
        return self._scenario.constant(rewrite(tree, levels.get))


def _coefficients(matrix: WaveMatrix, axis: int) -> tuple[Array, Array]:
    """Return the coefficients of each species' own second and first derivative along an axis."""

    def total(chosen: list[Term]) -> Array:
        return sum((np.diag(term.matrix) for term in chosen), np.zeros(matrix.species))

    second = [t for t in matrix.terms if t.laplacians or t.slopes == (axis, axis)]
    return total(second), total([t for t in matrix.terms if t.slopes == (axis,)])
