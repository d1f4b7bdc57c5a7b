"""Linearly implicit reactions and explicit diffusion, for stiff kinetics on any grid and device.

It is the scheme of ``w_method`` with the reactions' Jacobian for J, which each cell inverts alone.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.discretisation.equation import Equation
from rdsim.discretisation.formulas import Formulas, Slots
from rdsim.discretisation.lowering import TIME
from rdsim.stepping.control import Norms
from rdsim.stepping.explicit import ExplicitStepper, norm_sums
from rdsim.stepping.stepper import Steps
from rdsim.stepping.w_method import GAMMA, STAGES, TIMES, A, C, E
from rdsim_kernels.cells import Call, cells, kernel
from rdsim_kernels.device import Device
from rdsim_kernels.terms import Column, Matrix, Term, Vector, apply, finite, term, total

_CALL_TIMES = np.r_[0, TIMES]


def _inverse(matrix: Matrix) -> list[list[Term]]:
    """Gauss-Jordan. Kinetics that keep populations positive need no pivoting."""
    n = len(matrix)
    rows = [[*row, *(term(i == j) for j in range(n))] for i, row in enumerate(matrix)]
    for k in range(n):
        scale = apply("div", 1, rows[k][k])
        pivot = [entry * scale for entry in rows[k]]
        rows = [
            pivot if i == k else [a - row[k] * b for a, b in zip(row, pivot, strict=True)]
            for i, row in enumerate(rows)
        ]
    return [row[n:] for row in rows]


class _Kernels:
    def __init__(self, formulas: Formulas) -> None:
        n, slots = formulas.count, Slots(formulas)
        self.step, (gamma_dt,) = slots.take(1)
        self.means, means = slots.take(n)
        shifted = [
            [
                term(i == j) - gamma_dt * formulas.within(finite(slope))
                for j, slope in enumerate(row)
            ]
            for i, row in enumerate(formulas.reaction_jacobian)
        ]
        self.invert = kernel(inverse=[entry for row in _inverse(shifted) for entry in row])
        entries, start, scaled = (
            cells("inverse", n * n),
            cells("start", n),
            formulas.rates(gamma_dt),
        )
        inverse = [entries[i * n : (i + 1) * n] for i in range(n)]

        def combined(base: Vector, weights: Any, increments: list[Vector]) -> list[Term]:
            pairs = list(zip(weights.tolist(), increments, strict=False))
            return [total([base[i], *(u[i] * w for w, u in pairs)]) for i in range(n)]

        zero, self.stages = [term(0)] * n, []
        for i in range(STAGES):
            earlier: list[Vector] = [cells(f"u{j}", n) for j in range(i)]
            increment = Column(combined(scaled, GAMMA * C[i], earlier)).times(inverse)
            outputs = {"next": combined(start, A[i + 1], [*earlier, increment])}
            if i < STAGES - 1:
                stage = kernel((), ["next"], **outputs, **{f"u{i}": increment})
            else:
                errors = combined(zero, E, [*earlier, increment])
                sums = norm_sums(formulas, errors, start, outputs["next"], means)
                stage = kernel(sums, ["next"], **outputs)
            self.stages.append(formulas.sparing(stage))


class Imex(ExplicitStepper):
    order = 3
    citation = (
        "the third-order W-method ROS34PW2 of Rang and Angermann (2005), implicit in the reactions"
    )
    allowance = 1e-4
    explicit_reactions = False
    longest_span = 1.9

    @staticmethod
    def copies(species: int) -> int:
        return 6 + species

    def __init__(self, equation: Equation, steps: Steps, device: Device) -> None:
        super().__init__(equation, steps, device)
        self._kernels, space = equation.formulas.built(_Kernels), self.space
        self._next, self._other = space.field(), space.field()
        self._shared = {f"u{i}": space.field() for i in range(STAGES - 1)}
        self._shared["inverse"] = space.field(equation.formulas.count**2)

    def amplification(self, z: NDArray[Any], span: float) -> NDArray[Any]:
        increments = np.zeros((*z.shape, STAGES), z.dtype)
        for i in range(STAGES):
            increments[..., i] = GAMMA * (z * (1 + increments @ A[i]) + increments @ C[i])
        return np.asarray(1 + increments @ A[-1])

    def attempt(self, time: float, dt: float) -> list[Norms]:
        program = self.program(STAGES, self._kernels.means.stop)
        program.scalars[:, TIME] = self.stage_times(time, dt, _CALL_TIMES)
        program.scalars[:, self._kernels.step] = GAMMA * dt
        return self.norms(
            program, self._kernels.means, STAGES, 1 + self.equation.formulas.count / 2
        )

    def stages_for(self, span: float) -> int:
        return STAGES

    def move_on(self, stages: int) -> None:
        self.space.state, self._next = self._next, self.space.state

    def calls(self, stages: int, measured: bool) -> list[Call]:
        start, call = self.space.state, self.space.call
        ys = [start, *[self._other, self._next] * 2]
        return [call(self._kernels.invert, state=start, **self._shared)] + [
            call(stage, start=start, state=ys[i], next=ys[i + 1], **self._shared)
            for i, stage in enumerate(self._kernels.stages)
        ]
