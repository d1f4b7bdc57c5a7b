"""Kraaijevanger's third-order Runge-Kutta steps of four stages (1991), for strong currents.

With E(y) = y + (dt/2) F(y), a step is

    Y_1 = E(u),    Y_2 = E(Y_1),    Y_3 = (2u + E(Y_2))/3,    u ← E(Y_3)

It is a mean of Euler steps, and so keeps whatever bounds those keep: a limited flux makes no
negative density and no new extremum. 2 Y_3 - u is of second order, and gives the error estimate.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.discretisation.equation import Equation
from rdsim.discretisation.formulas import Formulas, Slots
from rdsim.discretisation.movement.pace import Pace
from rdsim.stepping.controller import Task, clock, copies, times_dt
from rdsim.stepping.explicit import ExplicitStepper, norm_sums
from rdsim.stepping.stepper import Steps
from rdsim_kernels.cells import cells, kernel
from rdsim_kernels.device import Device
from rdsim_kernels.terms import Column

_STAGES = 4
_DIFFUSIVE = 8.0  # decay over frequency, beyond which diffusion and not a current sets the step
_TIMES = (0, 0.5, 1, 0.5)
_SHARES = np.array([0, 0, 2 / 3, 0])  # of the step's start in each stage


class _Kernels:
    def __init__(self, formulas: Formulas) -> None:
        count, slots = formulas.count, Slots(formulas)
        self.weights, (half_step, share) = slots.take(2)
        self.means, means = slots.take(count)
        start, last = Column(cells("start", count)), Column(formulas.state)
        change = Column(formulas.rates(half_step))
        new = last + change
        self.stage = kernel(next=new + (start - new) * share, with_ghosts=["next"])
        sums = norm_sums(formulas, change - (last - start), start, new, means)
        self.last = kernel(sums, ["next"], next=new)


class Ssprk(ExplicitStepper):
    order = 3
    citation = (
        "the third-order strong-stability-preserving Runge-Kutta scheme of Kraaijevanger (1991)"
    )
    allowance = 1e-4
    longest_span = 4.0  # twice Euler's. It is stable a little further, but not monotone

    @staticmethod
    def copies(species: int) -> int:
        return 3

    def __init__(self, equation: Equation, steps: Steps, device: Device) -> None:
        super().__init__(equation, steps, device)
        self._kernels = equation.formulas.built(_Kernels)
        if not self.has_steady_pace:  # the bounds hold only for the present speeds
            self.control.steps_per_probe = 1

    def amplification(self, z: NDArray[Any], span: float) -> NDArray[Any]:
        euler = 1 + z / 2
        return np.asarray(euler * (2 + euler**3) / 3)

    def longest_step(self, pace: Pace, reaction_radius: float) -> float:
        return min(super().longest_step(pace, reaction_radius), 2 / (pace.drain + reaction_radius))

    @property
    def is_held_back(self) -> bool:
        """Where currents set the step, a scheme that is not monotone has no claim to take over."""
        pace = self.statistics.pace
        return super().is_held_back and pace.decay > _DIFFUSIVE * pace.frequency

    def step(self, kind: int, variant: int, turn: int) -> Task:
        kernels, pair = self._kernels, [*self.stage_fields, self.fields[1 - turn]]
        ys = [self.fields[turn], *pair * 2]
        calls = [
            self.space.call(stage, start=ys[0], state=ys[i], next=ys[i + 1])
            for i, stage in enumerate([kernels.stage] * 3 + [kernels.last])
        ]
        half_step = times_dt(kernels.weights.start, [0.5] * _STAGES)
        task = self.stages(calls, [clock(_TIMES), half_step, *copies(kernels.means, "mean")])
        task.program.scalars[:, kernels.weights.start + 1] = _SHARES
        return task
