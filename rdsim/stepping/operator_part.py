"""Run the kernels of ``operator_kernels`` on a device, and choose the products' slopes."""

import itertools
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from rdsim.discretisation.lowering import TIME
from rdsim.discretisation.spaces import ModeSpace
from rdsim.discretisation.spectral.rounds import Rounds
from rdsim.discretisation.statistics import Statistics
from rdsim.model.expressions.numeric import compute
from rdsim.stepping.linear_part import LinearPart, radius
from rdsim.stepping.operator_kernels import OperatorKernels
from rdsim.stepping.state import Memory
from rdsim_kernels.basis import joined
from rdsim_kernels.cells import Call, scalar
from rdsim_kernels.device import Program, Step
from rdsim_kernels.fields import Field
from rdsim_kernels.trees import Tree

_DRIFT = 0.25  # of a slope's spread over space: the change in it that is worth new propagators
_TRANSFORM_COST, _PART_COST = 7, 9  # in a step, for each cell


class OperatorPart(LinearPart):
    def __init__(self, kernels: OperatorKernels, space: ModeSpace) -> None:
        self._kernels, self._space = kernels, space
        self._rounds = Rounds(kernels.rounds, space)
        if "state" in kernels.restart.arrays:
            self._rounds.fields["state"] = space.device.field(
                space.basis.modes, space.formulas.count
            )
        self._gauges = self._program(self._rounds.steps(kernels.gauges, returns=False)[0])
        self._largest = self._program([[Call(kernels.largest, space.symbols)]])
        count, self.fields = space.formulas.count, dict(self._rounds.fields)
        if kernels.parts > 1:
            mirrors = itertools.product(("carrier", "u"), range(1, kernels.parts))
            for name in ("carrier", *(f"{name}{part}" for name, part in mirrors)):
                self.fields[name] = space.basis.mode_workspace(count)
        self.step_cost = space.equation.grid.count * (
            _TRANSFORM_COST * kernels.rounds.transforms + _PART_COST * kernels.parts * count
        )

    def restart(self, now: Field) -> list[Step]:
        derive = Call(self._kernels.restart, {**self.fields, "u": now})
        return joined([[derive]], self._rounds.leaving())

    def step(self, stages: Sequence[Call], now: Field) -> list[Step]:
        kernels, steps = self._kernels, []
        for stage in stages:
            before, last = self._rounds.steps(kernels.multiply)
            if kernels.parts > 1:
                remainder = Call(kernels.remainder, self.fields)
                last = joined(last, [[remainder]], self._mirrors("carrier", self.fields["carrier"]))
            if "u1" in stage.kernel.inputs:
                last = joined(last, self._mirrors("u", now))
            steps += before + joined(last, [[stage]], self._rounds.leaving())
        return steps

    def _mirrors(self, name: str, field: Field) -> list[Step]:
        parts = [field, *(self.fields[f"{name}{p}"] for p in range(1, self._kernels.parts))]
        return joined(
            *(
                self._space.basis.mirror(parts[p], parts[p + 2**n], axis)
                for n, axis in enumerate(self._kernels.rounds.terms.currents)
                for p in range(2**n)
            )
        )

    def renew(self, memory: Memory, statistics: Statistics, time: float) -> None:
        """``memory.jacobian`` has one row, the slopes: mostly their means.

        The scheme is stable only while L has two thirds of the strongest damping anywhere.
        """
        kernels = self._kernels
        if not kernels.dampers:
            memory.jacobian = [[]]
            return
        self._gauges.scalars[:, TIME] = time
        sums, high, low = np.reshape(self._gauges.run(), (-1, 3)).T * [[1], [1], [-1]]
        slopes, margin = sums / statistics.cells, (high - low) / 3
        scalars = (
            *enumerate(self._space.equation.scalars),
            *enumerate(slopes, kernels.operator.start),
        )
        values: dict[Tree, float] = {scalar(slot): value for slot, value in scalars}
        effects = np.array([compute(damper, values) for damper in kernels.dampers])
        slopes = np.where(effects > 0, np.maximum(slopes, high - margin), slopes)
        slopes = np.where(effects < 0, np.minimum(slopes, low + margin), slopes)
        allowed = _DRIFT * np.maximum(high - slopes, slopes - low) + 1e-6 * np.abs(slopes)
        allowed = np.where(effects, allowed / 4, allowed)
        if not memory.jacobian or (np.abs(slopes - memory.jacobian[0]) > allowed).any():
            memory.jacobian = [slopes.tolist()]

    def operator(self, memory: Memory) -> tuple[NDArray[np.float64], float]:
        slopes, count = np.array(memory.jacobian[0]), self._space.formulas.count
        self._largest.scalars[:, self._kernels.operator] = slopes
        sizes = np.reshape(self._largest.run(), (-1, count, count)).sum(axis=0)
        return slopes, radius(sizes)

    def _program(self, steps: Sequence[Step]) -> Program:
        return self._space.program(steps, self._kernels.operator.stop)
