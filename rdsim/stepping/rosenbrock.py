"""Linearly implicit steps with the whole Jacobian, for stiff kinetics beside stiff diffusion.

It is the scheme of ``w_method``. The linear systems are banded on a line, and else sparse.
"""

from collections.abc import Iterable

import numpy as np

from rdsim.discretisation.equation import Equation
from rdsim.discretisation.factorisation import ShiftedSolver
from rdsim.discretisation.formulas import Formulas, Slots
from rdsim.discretisation.linearisation import Linearisation
from rdsim.discretisation.lowering import TIME
from rdsim.discretisation.spaces import CellSpace
from rdsim.stepping.control import ControlledStepper, Norms
from rdsim.stepping.explicit import norm_sums, read_norms
from rdsim.stepping.stepper import STEP_OVERHEAD, Steps
from rdsim.stepping.w_method import GAMMA, STAGES, TIMES, A, C, E
from rdsim_kernels.cells import cells, kernel
from rdsim_kernels.device import Device, Program, Step
from rdsim_kernels.fields import Field
from rdsim_kernels.terms import Column, term

_MOST_USES, _WORTH_NEW_FACTORS = 10, 1.6  # in steps; and as the gain in their length
_SOLVING_SHARE = 0.15  # of the cost of a step with a sparse factorisation
_CALL_TIMES = np.r_[np.repeat(TIMES, 2), 1]


class _Kernels:
    """Stage i makes its point and its sum of the U_j, and then adds the rates at that point."""

    def __init__(self, formulas: Formulas) -> None:
        count, slots = formulas.count, Slots(formulas)
        self.step, (gamma_dt,) = slots.take(1)
        self.means, means = slots.take(count)
        start = Column(cells("start", count))

        def mix(weights: Iterable[float]) -> Column:
            parts = (Column(cells(f"u{j}", count)) * float(w) for j, w in enumerate(weights))
            return sum(parts, Column([term(0)] * count))

        self.points = [
            kernel((), ["next"], next=start + mix(A[i, :i]), side=mix(GAMMA * C[i, :i]))
            for i in range(STAGES)
        ]
        self.side = kernel(side=Column(cells("side", count)) + formulas.rates(gamma_dt))
        new = start + mix(A[-1])
        self.last = kernel(norm_sums(formulas, mix(E), start, new, means), ["next"], next=new)


class Rosenbrock(ControlledStepper):
    order = 3
    citation = "the third-order Rosenbrock scheme ROS34PW2 of Rang and Angermann (2005)"
    is_local = False
    allowance = 1e-4
    space: CellSpace

    @staticmethod
    def copies(species: int) -> int:
        return 40 + 20 * species

    def __init__(self, equation: Equation, steps: Steps, device: Device) -> None:
        super().__init__(equation, steps, device)
        self.space = CellSpace(equation, device)
        self._linear = Linearisation(self.space)
        self._solver = ShiftedSolver(self._linear, self.space.state)
        self._kernels, self._next = equation.formulas.built(_Kernels), self.space.field()
        self._increments = {f"u{i}": self.space.field() for i in range(STAGES)}
        self._programs: dict[Field, Program] = {}
        # What is stiff in transport changes slowly, and a W-method keeps its order with an old J.
        self._keeps_factors = len(equation.grid.cells) > 1 and bool(equation.formulas.transport)
        self.hysteresis = _WORTH_NEW_FACTORS if self._keeps_factors else 1.0

    def begin(self, time: float) -> None:
        self._factorised_for, self._uses = 0.0, 0
        self.probe(time)

    def probe(self, time: float) -> None:
        self.statistics = self.space.statistics(time)
        self._means = self._trial_means = self.statistics.means.tolist()

    def first_step(self) -> float:
        diffusion = np.abs(self.space.diffusion_rates).max(initial=1e-300)
        return 0.1 / float(diffusion + self.statistics.radius)

    def attempt(self, time: float, dt: float) -> list[Norms]:
        space, kernels, times = self.space, self._kernels, self.stage_times(time, dt, _CALL_TIMES)
        is_kept = self._keeps_factors and dt == self._factorised_for and self._uses < _MOST_USES
        if not is_kept:
            self._solver.factorise(GAMMA * dt, self._linear.entries(space.read(), times[0]))
        self._factorised_for, self._uses = dt, self._uses * is_kept + 1
        if space.state not in self._programs:
            self._programs[space.state] = space.program(self._steps(), kernels.means.stop)
        program = self._programs[space.state]
        program.scalars[:, TIME], program.scalars[:, kernels.step] = times, GAMMA * dt
        program.scalars[-1, kernels.means] = self._means
        norms, self._trial_means = read_norms(program.run(), self.statistics.cells, self._means)
        self.cost += STEP_OVERHEAD + self._solver.cost * (_SOLVING_SHARE if is_kept else 1)
        return norms

    def conclude(self, accepted: bool) -> None:
        if accepted:
            self._means = self._trial_means
            self.space.state, self._next = self._next, self.space.state

    def _steps(self) -> list[Step]:
        kernels, call = self._kernels, self.space.call
        fields = {"start": self.space.state, "next": self._next, **self._increments}
        steps: list[Step] = []
        for point, side in zip(kernels.points, self._increments.values(), strict=True):
            rates = call(kernels.side, state=self._next, side=side)
            steps += [[call(point, side=side, **fields), rates], self._solver.solver(side)]
        return [*steps, [call(kernels.last, **fields)]]
