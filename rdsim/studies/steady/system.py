"""Steady states as a curve for the continuation core.

A point is y = (state over each species' size, share of the range). Each conserved total, and each
shift that leaves the equation as it is, gives the Jacobian a zero eigenvalue. It gets a row that
fixes it, and a column whose unknown comes out as zero, which keeps the system square.
"""

import functools
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rdsim.simulation.problem import Problem
from rdsim.studies.steady.family import Family
from rdsim.studies.steady.interpolant import Interpolant
from rdsim.studies.steady.matrices import Bordered, Matrix, Pattern, Solve
from rdsim.theory.dynamics.continuation import CurvePoint, System

Array = NDArray[np.float64]

_NUDGE = 1e-6  # of the range, for the derivative by the parameter
_FLAT = 1e-7  # a state that varies by less than this has no position
_NEARBY = 3e-3  # the distance within which sparse factors may serve again
_DRIFT = 1e-4  # of the terms of the rate: what the grid may leave of a force on a pattern


@dataclass(frozen=True, eq=False)
class Gauge:
    """What the grids of one study share.

    ``sizes`` has the unit of each species, and ``laws`` a row of weights for each conserved total.
    The totals are those of the initial state of ``problem`` at each share, plus ``extra``.
    """

    sizes: Array
    laws: Array
    problem: Problem
    extra: Array | float = 0.0


class SteadyStates(System):
    stride = 0.06  # the longest step, for a state of unit size
    largest_turn = 0.25
    shortest_step = 1e-6
    noisy_step = 2e-6
    weights: Array

    def __init__(self, family: Family, gauge: Gauge) -> None:
        self.family, self.gauge, self.axis = family, gauge, family.setting.axis
        self.pattern = Pattern(*family.positions, family.size, len(family.cells) == 1)
        self.units = np.tile(gauge.sizes, len(family.areas))
        self._rescaling = self.units[self.pattern.columns] / self.units[self.pattern.rows]
        areas = np.repeat(family.areas, family.count)
        self.weights = np.append(areas / family.count, self.axis.length**2)
        sums = np.tile(gauge.laws, len(family.areas)) * self.units * areas
        self._law_sizes = np.linalg.norm(sums, axis=1)
        self._laws = sums / self._law_sizes[:, None]
        self._factors: tuple[Array, Solve] | None = None
        self.met_force = False  # whether the last correction found a travelling pattern

    def point(self, fields: Array, share: float) -> Array:
        return np.append(self.family.packed(fields) / self.units, share)

    def fields(self, y: Array) -> Array:
        """Return the fields, indexed [species, y, x], with NaN outside the habitat."""
        return self.family.fields(y[:-1] * self.units)

    def rates(self, y: Array, nudge: float = 0.0) -> Array:
        return self.family.rates(y[:-1] * self.units, float(y[-1]) + nudge) / self.units

    def jacobian(self, y: Array) -> Matrix:
        entries = self.family.entries(y[:-1] * self.units, float(y[-1]))
        return Matrix(self.pattern, self.pattern.summed(entries) * self._rescaling)

    def norm(self, change: Array) -> float:
        return self.dot(change, change) ** 0.5

    def shifts(self, y: Array) -> Array:
        """Orthonormal rows that span the ways in which the state can move without changing."""
        family, slopes = self.family, []
        for axis in family.shifting_axes:
            fields, n = np.nan_to_num(family.fields(y[:-1])), family.cells[axis]
            waves = family.grid.along(axis, 1j * np.arange(n // 2 + 1))
            slope = np.fft.irfft(waves * np.fft.rfft(fields, axis=-1 - axis), n, axis=-1 - axis)
            slopes.append(family.packed(slope))
        if not slopes:
            return np.zeros((0, family.size))
        _, sizes, rows = np.linalg.svd(slopes, full_matrices=False)
        return rows[sizes > max(_FLAT * family.size**0.5, 1e-4 * sizes[0])]

    def neutral(self, y: Array) -> Array:
        """Return orthonormal rows. What changes no total and no position is normal to them."""
        rows = np.vstack([self._laws, self.shifts(y)])
        return np.linalg.qr(rows.T)[0].T if len(rows) > 1 else rows

    def totals(self, share: float) -> Array:
        return self.gauge.laws @ self._initial_means(share)[0] + self.gauge.extra

    @functools.cached_property
    def _initial_means(self) -> Interpolant:
        family = self.family
        return Interpolant(lambda share: [family.means(family.initial(self.gauge.problem, share))])

    def slope(self, y: Array, rates: Array) -> Array:
        """Return the derivative by the share of these rates, which are those at y."""
        return (self.rates(y, _NUDGE) - rates) / _NUDGE

    def newton(self, y: Array, row: Array, gap: float) -> tuple[Array, Array]:
        rates, matrix, shifts = self.rates(y), self.jacobian(y), self.shifts(y)
        rows = np.vstack([row[:-1], self._laws, shifts])
        columns = np.vstack([self.slope(y, rates), rows[1:]]).T
        corner, below = np.zeros((len(rows),) * 2), np.zeros((len(rows), 2))
        corner[0, 0], below[0] = row[-1], (gap, 1)
        if len(self._laws):
            laws = slice(1, 1 + len(self._laws))
            now, then = (self.totals(y[-1] + nudge) / self._law_sizes for nudge in (0, _NUDGE))
            corner[laws, 0], below[laws, 0] = (now - then) / _NUDGE, now - self._laws @ y[:-1]
        bordered, found = Bordered(matrix, columns, rows, corner), None
        if self._factors and self.norm(y - self._factors[0]) < _NEARBY:
            found = bordered.solved(self._factors[1], -rates, below, is_stale=True)
        if found is None:
            solve = matrix.factorised(matrix.round_off)
            self._factors = None if self.pattern.is_banded else (y, solve)
            found = bordered.solved(solve, -rates, below, is_stale=False)
        assert found is not None
        state, rest = found
        if len(shifts):
            force = np.linalg.norm(rest[-len(shifts) :, 0])
            self.met_force = bool(force > _DRIFT * self._local_terms(y, matrix))
        return np.append(state[:, 0], rest[0, 0]), np.append(state[:, 1], rest[0, 1])

    def _local_terms(self, y: Array, matrix: Matrix) -> float:
        """Return the size of the terms that balance in a steady pattern."""
        cells = y[:-1].reshape(-1, self.family.count)
        first = np.zeros_like(cells)
        first[:, 0] = cells[:, 0] - cells[:, 0].mean()
        others = cells - cells.mean(axis=0) - first
        return float(sum(np.linalg.norm(matrix.sparse @ part.ravel()) for part in (first, others)))

    def correct(self, guess: Array, direction: Array, iterations: int = 8) -> CurvePoint | None:
        """A pattern that only a force could hold still is travelling, and no steady state."""
        self._factors, self.met_force = None, False
        found = super().correct(guess, direction, iterations)
        self._factors = None
        return None if self.met_force else found

    def at_share(self, guess: Array, share: float, iterations: int = 8) -> CurvePoint | None:
        """Return the solution at a value of the parameter, with the tangent that increases that."""
        along = np.append(np.zeros(len(guess) - 1), 1.0)
        return self.correct(np.append(guess[:-1], share), along, iterations)

    def longest_step(self, node: CurvePoint) -> float:
        size = max(1.0, self.norm(np.append(node.y[:-1], 0.0)))
        return self.stride * min(size, 1 / max(abs(float(node.tangent[-1])), 1e-9))

    def invariants(self, node: CurvePoint) -> Array:
        return node.y * self.weights**0.5


def conserved(family: Family, state: Array, sizes: Array) -> Array | None:
    """Return the weights of the species in each total that no disturbance of this state changes.

    They are measured on the discretised equation, so every term and side has its say. None if they
    depend on the parameter.
    """
    random, found = np.random.default_rng(0), []
    units = np.tile(sizes, len(family.areas))
    for share in (0.2, 0.7):
        trials = 2 * family.count + 4
        factors = random.uniform(0.1, 1, (trials, 1, family.count))
        ripples = factors * random.uniform(0.9, 1.1, (trials, len(family.areas), family.count))
        rates = [family.rates(state + units * ripple.ravel(), share) for ripple in ripples]
        rates = [rate / units for rate in rates if np.isfinite(rate).all()]
        gross = np.reshape([family.means(np.abs(rate)) for rate in rates], (-1, family.count))
        net = np.reshape([family.means(rate) for rate in rates], gross.shape)
        found.append(net / max(gross.max(initial=0), 1e-300))
    if min(map(len, found)) <= family.count:
        return np.zeros((0, family.count))
    each, both = (_null_rows(net) for net in (found[0], np.vstack(found)))
    return both / sizes if len(each) == len(both) else None


def _null_rows(matrix: Array) -> Array:
    _, sizes, rows = np.linalg.svd(matrix, full_matrices=False)
    return rows[sizes < 1e-12]
