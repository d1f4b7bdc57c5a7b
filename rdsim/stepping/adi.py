"""Rosenbrock steps whose linear systems are split by directions, so that their cost is linear.

ROS34PW2 is a W-method, and so keeps its order with the approximate factors of ``directions``. On
commuting operators with real rates it also stays stable for any step, in 2D and 3D.

What is stiff along two axes at once is held back by those factors and lags behind its source, which
the embedded estimate cannot see. So the estimate also has that lag: the defect of the first stage's
system, damped by the factor of one axis.
"""

import itertools

import numpy as np

from rdsim.base.errors import InputError
from rdsim.discretisation.directions import line_solvers
from rdsim.discretisation.equation import Equation
from rdsim.discretisation.formulas import Formulas, Slots
from rdsim.discretisation.spaces import CellSpace
from rdsim.stepping.controller import Task, clock, copies, times_dt
from rdsim.stepping.explicit import norm_sums
from rdsim.stepping.implicit import GAMMA, STAGES, TIMES, A, C, E, mixed
from rdsim.stepping.stepper import CellStepper, Steps
from rdsim_kernels.cells import cells, kernel
from rdsim_kernels.device import Device, Step
from rdsim_kernels.terms import Column, apply, finite, term

_COST_PER_AXIS = 12.0  # of a step, for each value, and as much again for each further species
_SEAM_COST = 1.5  # times that, along a periodic axis
_STAGE_COST = 3.0  # of the kernels of a stage


class _Kernels:
    """The systems are divided by γ dt, so that only the blocks of the cells depend on the step."""

    def __init__(self, formulas: Formulas) -> None:
        count, slots = formulas.count, Slots(formulas)
        self.step, (gamma_dt,) = slots.take(1)
        self.means, means = slots.take(count)
        start, rate = Column(cells("start", count)), term(1) / gamma_dt
        self.block = kernel(
            block=[
                rate * (i == j) - formulas.within(finite(slope))
                for i, row in enumerate(formulas.reaction_jacobian)
                for j, slope in enumerate(row)
            ]
        )
        self.points = [
            kernel((), ["next"], next=start + mixed(A[i, :i], count)) for i in range(STAGES)
        ]
        rates = Column(formulas.rates())
        self.sides = [
            kernel(side=rates + mixed(GAMMA * C[i, :i], count) * rate) for i in range(STAGES)
        ]
        gap = Column(cells("part", count)) - cells("u0", count)
        lag = Column(apply("abs", value) for value in gap - cells("damped", count))
        self.gap = kernel(damped=gap)
        self.lags = [kernel(lag=lag), kernel(lag=lag + cells("lag", count))]
        errors = Column(apply("abs", error) for error in mixed(E, count)) + cells("lag", count)
        new = start + mixed(A[-1], count)
        self.last = kernel(norm_sums(formulas, errors, start, new, means), ["next"], next=new)


class Adi(CellStepper):
    order = 3
    citation = (
        "the third-order W-method ROS34PW2 of Rang and Angermann (2005), with approximate "
        "factorisation by directions"
    )
    allowance = 1e-4

    @staticmethod
    def copies(species: int) -> int:
        return 34 + 7 * species

    def __init__(self, equation: Equation, steps: Steps, device: Device) -> None:
        if equation.formulas.transport:
            raise InputError(
                "solver.scheme: 'adi' is implicit in reactions and linear diffusion alone, and "
                f"{equation.scenario.kind.why_not_plain}. Leave it out, or take 'rosenbrock'."
            )
        super().__init__(CellSpace(equation, device), steps)
        self._kernels, space = equation.formulas.built(_Kernels), self.space
        self._shared = {name: space.field() for name in ("lag", *(f"u{i}" for i in range(STAGES)))}
        self._shared["block"] = space.field(equation.formulas.count**2)
        self._lines = line_solvers(space, self._shared["block"])
        self.control.hysteresis = self.control.reaction_weight = 1.0

    def step(self, kind: int, variant: int, turn: int) -> Task:
        kernels, call, start = self._kernels, self.space.call, self.fields[turn]
        fields = {"start": start, "next": self.fields[1 - turn], **self._shared}
        first = call(kernels.sides[0], state=start, side=fields["u0"])
        steps: list[Step] = [[call(kernels.block, state=start, **fields), first]]
        steps += itertools.chain.from_iterable(line.factoriser() for line in self._lines)
        steps += self._first_solution()
        for i in range(1, STAGES):
            side = fields[f"u{i}"]
            rates = call(kernels.sides[i], state=fields["next"], side=side, **fields)
            steps.append([call(kernels.points[i], **fields), rates])
            for axis, line in enumerate(self._lines):
                steps += line.solver(side, side, axis > 0)
        steps.append([call(kernels.last, **fields)])
        times = [*np.zeros(2 * len(self._lines)), *np.repeat(TIMES[1:], 2), 1]
        shift = times_dt(kernels.step.start, [GAMMA] * len(times))
        bindings = [clock(times), shift, *copies(kernels.means, "mean")]
        axes = sum(_SEAM_COST if line.is_periodic else 1 for line in self._lines)
        cost = _COST_PER_AXIS * axes * self.space.formulas.count + _STAGE_COST * STAGES
        return Task(self.space.program(steps, kernels.means.stop), bindings, cost * self.values)

    def _first_solution(self) -> list[Step]:
        """Solve the first stage and find its lag, in the fields that later stages will fill."""
        kernels, call, shared = self._kernels, self.space.call, self._shared
        first, damped = shared["u0"], shared["u3"]
        parts = [shared["u1"], shared["u2"]][: len(self._lines) - 1]
        steps, chain = list[Step](), itertools.pairwise([first, *parts, first])
        for axis, (line, (side, result)) in enumerate(zip(self._lines, chain, strict=True)):
            steps += line.solver(side, result, axis > 0)
        for line, part, lag in zip(self._lines, parts, kernels.lags, strict=False):
            fields = {"part": part, "damped": damped, **shared}
            steps += [[call(kernels.gap, **fields)], *line.solver(damped, damped, True)]
            steps.append([call(lag, **fields)])
        return steps
