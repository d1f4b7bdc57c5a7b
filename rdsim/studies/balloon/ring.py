"""One period of a pattern, as a steady state on a ring in the frame that moves with it."""

import dataclasses
import functools
import math
from collections.abc import Callable

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from rdsim.model.scenario.model import Scenario
from rdsim.studies.steady.family import Family
from rdsim.studies.steady.interpolant import Interpolant
from rdsim.studies.steady.matrices import Matrix, Pattern
from rdsim.studies.steady.setting import Axis, Setting
from rdsim.studies.steady.system import Gauge, SteadyStates
from rdsim.theory.dynamics.continuation import CurvePoint

Array = NDArray[np.float64]


class Periods(Setting):
    """A scenario on a ring, whose length is the free number."""

    def scenario_at(self, share: float) -> Scenario:
        assert self.scenario.domain is not None
        domain = dataclasses.replace(self.scenario.domain, size=(self.axis.value(share),))
        return dataclasses.replace(self.scenario, domain=domain)

    def interpolated(
        self, function: Callable[[float], list[Array]]
    ) -> Callable[[float], list[Array]]:
        """By the wavenumber, in which the weights of a stencil are polynomials."""
        lengths, waves = self.axis, Axis("wavenumber", 1 / self.axis.high, 1 / self.axis.low)
        series = Interpolant(lambda share: function(lengths.share(1 / waves.value(share))))
        return lambda share: series(waves.share(1 / lengths.value(share)))


class Ring(SteadyStates):
    """f(u) + c u' = 0, where the free parameter is the wavelength.

    The speed c is that which leaves the least of f(u). It is zero for a mirror-symmetric pattern,
    and its change in a step of Newton's method is the unknown of the shift's column.
    """

    stride = 0.035

    def __init__(self, family: Family, gauge: Gauge) -> None:
        super().__init__(family, gauge)
        self._cells = np.repeat(family.places, family.count)
        self._slope = _derivative(family)
        self._rows, own = self._slope.tocsr(), self.pattern
        rows, columns = (
            np.concatenate(pair)
            for pair in ((own.rows, self._slope.row), (own.columns, self._slope.col))
        )
        self._joint = Pattern(rows.astype(int), columns.astype(int), family.size, is_banded=True)
        self._last: tuple[Array, float] | None = None

    def speed(self, y: Array) -> float:
        """In periods per unit of time."""
        if self._last is None or self._last[0] is not y:
            self.rates(y)
        assert self._last is not None
        return self._last[1]

    def rates(self, y: Array, nudge: float = 0.0) -> Array:
        rates, slope = super().rates(y, nudge), self._rows @ y[:-1]
        speed = -float(slope @ rates) / (float(slope @ slope) + 1e-20)
        if not nudge:
            self._last = (y, speed)
        return rates + speed * slope

    def shifts(self, y: Array) -> Array:
        slope = self._rows @ y[:-1]
        length = np.linalg.norm(slope)
        return slope[None] / length if length > 1e-6 * len(slope) ** 0.5 else slope[None][:0]

    def accepts(self, before: CurvePoint, after: CurvePoint) -> bool:
        """Near onset the uniform state lies within a step, and runs the same way."""
        return bool(len(self.shifts(after.y)))

    def jacobian(self, y: Array) -> Matrix:
        entries = np.concatenate([super().jacobian(y).values, self.speed(y) * self._slope.data])
        return Matrix(self._joint, self._joint.summed(entries))

    def bloch(self, matrix: Matrix, phase: float) -> Matrix:
        """The Jacobian for disturbances that turn by this angle from one period to the next."""
        if phase in (0, math.pi):  # these stay real if all of the turn is made at the seam
            return Matrix(matrix.pattern, matrix.values * np.cos(phase * self._gaps[1]))
        return Matrix(matrix.pattern, matrix.values * np.exp(1j * phase * self._gaps[0]))

    @functools.cached_property
    def _gaps(self) -> tuple[Array, Array]:
        """For each entry, the way from its row's cell to its column's, and the seams on it."""
        apart = self._cells[self._joint.columns] - self._cells[self._joint.rows]
        gaps: Array = apart.astype(float) / self.family.cells[0]
        return gaps - np.round(gaps), np.round(gaps)


def _derivative(family: Family) -> scipy.sparse.coo_array:
    """Central differences of the stencil's order, on a ring of length 1."""
    (cells,), reach, count = family.cells, max(family.order // 2, 2), family.count
    rank = np.argsort(family.places)
    rows, columns, values = [], [], []
    for m in (*range(-reach, 0), *range(1, reach + 1)):
        weight = (-1) ** (m + 1) * math.comb(2 * reach, reach - m) / math.comb(2 * reach, reach) / m
        rows.append(np.arange(family.size))
        columns.append((rank[(family.places + m) % cells, None] * count + np.arange(count)).ravel())
        values.append(np.full(family.size, weight * cells))
    positions = np.concatenate(rows), np.concatenate(columns)
    return scipy.sparse.coo_array((np.concatenate(values), positions), (family.size,) * 2)
