"""Kraaijevanger's third-order Runge-Kutta steps of four stages (1991), for strong currents.

With E(y) = y + (dt/2) F(y), a step is

    Y_1 = E(u),    Y_2 = E(Y_1),    Y_3 = (2u + E(Y_2))/3,    u ← E(Y_3)

It is a mean of Euler steps, and so keeps whatever bounds those keep: a limited flux makes no
negative density and no new extremum. 2 Y_3 - u is of second order, and gives the error estimate.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.discretisation.equation import Equation
from rdsim.discretisation.formulas import Formulas, Slots
from rdsim.discretisation.lowering import TIME
from rdsim.stepping.control import Norms
from rdsim.stepping.explicit import ExplicitStepper, norm_sums
from rdsim.stepping.stepper import Steps
from rdsim_kernels.cells import Call, cells, kernel, scalar
from rdsim_kernels.device import Device
from rdsim_kernels.terms import Column
from rdsim_kernels.trees import leaves

_STAGES = 4
_DIFFUSIVE = 8.0
_TIMES = np.array([0, 0.5, 1, 0.5])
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
        used = {leaf for bound in formulas.pace for leaf in leaves(bound)}
        self.is_steady = scalar(TIME) not in used and all(
            leaf[0] != "cell" or leaf[1] == "maps" for leaf in used
        )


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
        self._next, self._other = self.space.field(), self.space.field()

    def amplification(self, z: NDArray[Any], span: float) -> NDArray[Any]:
        euler = 1 + z / 2
        return np.asarray(euler * (2 + euler**3) / 3)

    def longest_step(self) -> float:
        drain = self.statistics.pace.drain + self.statistics.radius
        return min(super().longest_step(), 2 / drain if drain else math.inf)

    def attempt(self, time: float, dt: float) -> list[Norms]:
        program = self.program(_STAGES, self._kernels.means.stop)
        program.scalars[:, TIME] = times = self.stage_times(time, dt, _TIMES)
        program.scalars[:, self._kernels.weights.start] = dt / 2
        program.scalars[:, self._kernels.weights.start + 1] = _SHARES
        self._end = float(times[2])
        return self.norms(program, self._kernels.means, _STAGES)

    def conclude(self, accepted: bool) -> None:
        super().conclude(accepted)
        # Where currents set the step, a scheme that is not monotone has no claim to take over.
        pace = self.statistics.pace
        self.is_held_back &= pace.decay > _DIFFUSIVE * pace.frequency
        # The bounds hold only for present speeds. Past states are among the maps.
        if accepted and (self.equation.lags or not self._kernels.is_steady):
            self.probe(self._end)

    def stages_for(self, span: float) -> int:
        return _STAGES

    def move_on(self, stages: int) -> None:
        self.space.state, self._next = self._next, self.space.state

    def calls(self, stages: int, measured: bool) -> list[Call]:
        ys = [self.space.state, *[self._other, self._next] * 2]
        kernels = [self._kernels.stage] * 3 + [
            self._kernels.last if measured else self._kernels.stage
        ]
        return [
            self.space.call(stage, start=ys[0], state=ys[i], next=ys[i + 1])
            for i, stage in enumerate(kernels)
        ]
