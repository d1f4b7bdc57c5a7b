"""Ever finer grids for one study, and the way from one to another."""

import contextlib
import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from rdsim.base.errors import InputError
from rdsim.base.refinement import Refinement
from rdsim.discretisation.subcell import steady_subcell_errors
from rdsim.model.grid import Grid
from rdsim.model.scenario.model import Scenario
from rdsim.model.scenario.solver import DEFAULT_ACCURACY
from rdsim.simulation.problem import Problem
from rdsim.simulation.transfer import extended, interpolated, rms, variation
from rdsim.studies.steady.family import Family
from rdsim.studies.steady.setting import Setting
from rdsim.studies.steady.system import Gauge, SteadyStates
from rdsim.theory.dynamics.continuation import CurvePoint

Array = NDArray[np.float64]

MOST_CELLS = (2**14, 400**2)  # by the number of dimensions
_LEAST_VARIATION = 0.1  # of a species' size, that its error is measured against
_HIDDEN_AT_FIRST = 0.01  # the error that ground within the first grid's cells may cause
_FINE_PLANE = 96**2  # cells, from which the narrow stencil is used: its factors are far sparser


def _stencil_order(scenario: Scenario, dimensions: int, cells: tuple[int, ...] | None) -> int:
    """Choose the stencil's order. ``cells`` are those that the scenario insists on."""
    solver, kind = scenario.solver, scenario.kind
    irregular = kind.why_mixed_order or kind.why_no_wide_stencil
    if irregular and ((solver.order or 2) > 2 or solver.isotropic):
        raise InputError(
            "solver.order: steady states take only the plain second-order stencil, because "
            f"{irregular}. Leave solver.order and solver.isotropic out."
        )
    if solver.order:
        return solver.order
    if irregular or kind.why_not_smooth or solver.isotropic:
        return 2
    if cells and dimensions > 1 and math.prod(cells) >= _FINE_PLANE:
        return 2
    return min(8 if dimensions == 1 else 4, 2 * min(cells or (8,)))


def first_family(
    setting: Setting, fixed: tuple[int, ...] | None, cells_for: Callable[[int], tuple[int, ...]]
) -> Family:
    """Make the family on the ``fixed`` cells, or else on those that suit the stencil."""
    scenario = setting.scenario
    assert scenario.domain is not None
    order = _stencil_order(scenario, len(scenario.domain.size), fixed)

    def family_of(order: int) -> Family:
        return Family(setting, fixed or _showing_the_ground(setting, cells_for(order)), order)

    while scenario.kind.has_transport and order > 2 and not scenario.solver.order:
        with contextlib.suppress(InputError):  # nested derivatives reach too far at a high order
            return family_of(order)
        order -= 2
    return family_of(order)


def _showing_the_ground(setting: Setting, cells: tuple[int, ...]) -> tuple[int, ...]:
    """Double the cells while they average away ground that matters.

    A branch that only such ground allows would not be found at all, and so never refined.
    """
    problems = [setting.problem(share) for share in (0.0, 1.0)]

    def is_hiding(problem: Problem) -> bool:
        sampler = problem.sampler(cells, setting.scenario.solver.sampling or "means")
        ones = np.ones((len(setting.scenario.species), *sampler.shape))
        return bool(steady_subcell_errors(sampler, ones).max() > _HIDDEN_AT_FIRST)

    while math.prod(cells) * 4 ** len(cells) <= MOST_CELLS[len(cells) - 1]:
        if not any(map(is_hiding, problems)):
            break
        cells = tuple(2 * n if n > 1 else 1 for n in cells)
    return cells


def carried(fields: Array, source: Grid, target: Grid, smooth: bool) -> Array:
    """Interpolate fields indexed [species, y, x], with values just beyond a shore too."""
    return np.array([interpolated(extended(f), source, target, smooth) for f in fields])


class Ladder:
    """``ladder[0]`` is on the first family's grid. With ``doubling`` each halves the cells."""

    def __init__(
        self,
        first: Family,
        gauge: Gauge,
        doubling: bool = False,
        kind: type[SteadyStates] = SteadyStates,
    ) -> None:
        self._first, self._gauge, self.order = first, gauge, first.order
        self.accuracy = first.setting.scenario.solver.accuracy or DEFAULT_ACCURACY
        doubling = doubling or (len(first.cells) == 1 and first.order == 2)
        self._ratio = 2.0 if doubling else 1.5
        self._systems = [kind(first, gauge)]

    def __getitem__(self, level: int) -> SteadyStates:
        while len(self._systems) <= level:
            family = Family(self._first.setting, self._cells(len(self._systems)), self.order)
            self._systems.append(type(self._systems[0])(family, self._gauge))
        return self._systems[level]

    def _cells(self, level: int) -> tuple[int, ...]:
        factor = self._ratio**level
        return tuple(2 * round(n * factor / 2) if n > 1 else 1 for n in self._first.cells)

    def level(self, node: CurvePoint) -> int:
        return next(i for i, system in enumerate(self._systems) if system is node.system)

    def has(self, level: int) -> bool:
        """Return whether that grid is within the limit. The first always has one to check it."""
        cells = self._cells(level)
        return level <= 1 or math.prod(cells) <= MOST_CELLS[len(cells) - 1]

    def refinement(self, level: int, coarse: float, fine: float) -> Refinement[float]:
        """Return the values of some functional on this grid and on the next."""
        found: Refinement[float] = Refinement(lambda a, b: abs(a - b))
        return found.add(1, coarse).add(max(self._cells(level + 1)) / max(self._cells(level)), fine)

    def vector(self, vector: NDArray, source: int, target: int) -> NDArray:
        """Return a state, or a disturbance, on another grid."""
        if np.iscomplexobj(vector):
            real, imaginary = (self.vector(v, source, target) for v in (vector.real, vector.imag))
            return real + 1j * imaginary
        old, new = self[source].family, self[target].family
        return new.packed(carried(old.fields(vector), old.grid, new.grid, self.order > 2))

    def guess(self, node: CurvePoint, target: int) -> CurvePoint:
        source = self.level(node)
        y, tangent = (
            np.append(self.vector(v[:-1], source, target), v[-1]) for v in (node.y, node.tangent)
        )
        return CurvePoint(self[target], y, tangent / self[target].norm(tangent))

    def moved(self, node: CurvePoint, target: int) -> CurvePoint | None:
        """Return the point of the same branch on another grid."""
        guess = self.guess(node, target)
        return self[target].correct(guess.y, guess.tangent)

    def is_too_coarse(self, node: CurvePoint) -> bool:
        """With a wide stencil a tenth of the error costs few cells, and the grid then hardly
        pins a pattern, which would blur the branch points of its long modulations."""
        return self.error(node) > self.accuracy * (0.1 if self.order >= 6 else 1)

    def error(self, node: CurvePoint) -> float:
        """Estimate a point's error, by one step of Newton's method on the next grid.

        It is the larger of the parameter's relative error and each species' r.m.s. error over its
        r.m.s. variation.
        """
        level = self.level(node)
        guess, own, fine = self.guess(node, level + 1), self[level], self[level + 1]
        try:
            with np.errstate(all="ignore"):
                better = guess.y + fine.newton(guess.y, guess.tangent * fine.weights, 0.0)[0]
        except np.linalg.LinAlgError:
            return math.inf
        if not np.isfinite(better).all():
            return math.inf
        fields = own.family.fields(node.y[:-1])
        # A cell that the shore cuts has no value at its centre to compare.
        whole = np.where(fine.family.equation.sampler.volumes == 1, 1.0, np.nan)
        others = [
            interpolated(field * whole, fine.family.grid, own.family.grid, self.order > 2)
            for field in fine.family.fields(better[:-1])
        ]
        least = 0.01 * _LEAST_VARIATION
        scales = [max(variation(a), _LEAST_VARIATION * rms(a), least) for a in fields]
        errors = [rms(a - b) / scale for a, b, scale in zip(fields, others, scales, strict=True)]
        values = [own.axis.value(y[-1]) for y in (node.y, better)]
        errors.append(abs(values[1] - values[0]) / own.axis.size(values[0]))
        seen = self.refinement(level, 0.0, max(errors)).error_at(1, self.order)
        hidden = steady_subcell_errors(own.family.equation.sampler, own.fields(node.y))
        return math.hypot(seen, *hidden / self._gauge.sizes / scales)
