"""Linearly implicit steps for stiff problems, by the tableau ROS34PW2 of Rang and Angermann (2005).

It is L-stable and of order 3, with an embedded step of order 2. Being a W-method, it keeps that
order for any matrix J, not only the Jacobian. In the form that needs no product with J:

    (I - γ dt J) U_i = γ dt F(u + Σ A_ij U_j) + γ Σ C_ij U_j,    u ← u + Σ A_5j U_j

The error estimate is Σ E_j U_j.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.discretisation.equation import Equation
from rdsim.discretisation.factorisation import ShiftedSolver
from rdsim.discretisation.formulas import Formulas, Slots
from rdsim.discretisation.linearisation import jacobian_positions
from rdsim.discretisation.spaces import CellSpace
from rdsim.stepping import controller_records as records
from rdsim.stepping.controller import Task, clock, copies, times_dt
from rdsim.stepping.explicit import ExplicitStepper, norm_sums
from rdsim.stepping.stepper import CellStepper, Steps
from rdsim_kernels.cells import cells, kernel
from rdsim_kernels.device import Device, Step
from rdsim_kernels.terms import Column, Term, Vector, finite, inverse, term, total

GAMMA = 0.435866521508459
STAGES = 4

_ALPHA = np.array(
    [
        [0, 0, 0, 0],
        [0.87173304301691801, 0, 0, 0],
        [0.84457060015369423, -0.11299064236484185, 0, 0],
        [0, 0, 1, 0],
        [0.24212380706095346, -1.2232505839045147, 1.5452602553351020, GAMMA],
    ]
)
_GAMMAS = np.array(
    [
        [GAMMA, 0, 0, 0],
        [-0.87173304301691801, GAMMA, 0, 0],
        [-0.90338057013044082, 0.054180672388095326, GAMMA, 0],
        [0.24212380706095346, -1.2232505839045147, 0.54526025533510214, GAMMA],
    ]
)
_EMBEDDED = np.array([0.37810903145369372, -0.096042292212423178, 0.5, 0.21793326075422950])
_INVERSE = np.tril(np.linalg.inv(_GAMMAS))

A = _ALPHA @ _INVERSE
C = -np.tril(_INVERSE, -1)
E = (_ALPHA[-1] - _EMBEDDED) @ _INVERSE
TIMES = _ALPHA[:-1].sum(axis=1)

_MOST_USES = 10  # of one sparse factorisation, in steps
_WORTH_NEW_FACTORS = 1.6  # as the gain in the steps' length
_SOLVING_SHARE = 0.15  # of the cost of a step with a sparse factorisation


def mixed(weights: Iterable[float], count: int) -> Column:
    """Return the sum of the first U_j with these weights, for so many species."""
    parts = (Column(cells(f"u{j}", count)) * float(w) for j, w in enumerate(weights))
    return sum(parts, Column([term(0)] * count))


class _ImexKernels:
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
        self.invert = kernel(inverse=[entry for row in inverse(shifted) for entry in row])
        entries, start, scaled = (
            cells("inverse", n * n),
            cells("start", n),
            formulas.rates(gamma_dt),
        )
        inverted = [entries[i * n : (i + 1) * n] for i in range(n)]

        def combined(base: Vector, weights: Any, increments: list[Vector]) -> list[Term]:
            pairs = list(zip(weights.tolist(), increments, strict=False))
            return [total([base[i], *(u[i] * w for w, u in pairs)]) for i in range(n)]

        zero, self.stages = [term(0)] * n, []
        for i in range(STAGES):
            earlier: list[Vector] = [cells(f"u{j}", n) for j in range(i)]
            increment = Column(combined(scaled, GAMMA * C[i], earlier)).times(inverted)
            outputs = {"next": combined(start, A[i + 1], [*earlier, increment])}
            if i < STAGES - 1:
                stage = kernel((), ["next"], **outputs, **{f"u{i}": increment})
            else:
                errors = combined(zero, E, [*earlier, increment])
                sums = norm_sums(formulas, errors, start, outputs["next"], means)
                stage = kernel(sums, ["next"], **outputs)
            self.stages.append(formulas.sparing(stage))


class Imex(ExplicitStepper):
    """J is the reactions' Jacobian, which each cell inverts alone. Diffusion is explicit."""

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
        self._kernels, space = equation.formulas.built(_ImexKernels), self.space
        self._shared = {f"u{i}": space.field() for i in range(STAGES - 1)}
        self._shared["inverse"] = space.field(equation.formulas.count**2)

    def amplification(self, z: NDArray[Any], span: float) -> NDArray[Any]:
        increments = np.zeros((*z.shape, STAGES), z.dtype)
        for i in range(STAGES):
            increments[..., i] = GAMMA * (z * (1 + increments @ A[i]) + increments @ C[i])
        return np.asarray(1 + increments @ A[-1])

    def step(self, kind: int, variant: int, turn: int) -> Task:
        kernels, start, call = self._kernels, self.fields[turn], self.space.call
        ys = [start, *[*self.stage_fields, self.fields[1 - turn]] * 2]
        calls = [call(kernels.invert, state=start, **self._shared)] + [
            call(stage, start=start, state=ys[i], next=ys[i + 1], **self._shared)
            for i, stage in enumerate(kernels.stages)
        ]
        shift = times_dt(kernels.step.start, [GAMMA] * len(calls))
        bindings = [clock([0, *TIMES]), shift, *copies(kernels.means, "mean")]
        return self.stages(calls, bindings, 0.8 + 0.4 * self.equation.formulas.count)


class _RosenbrockKernels:
    """Stage i makes its point and its sum of the U_j, and then adds the rates at that point."""

    def __init__(self, formulas: Formulas) -> None:
        count, slots = formulas.count, Slots(formulas)
        self.step, (gamma_dt,) = slots.take(1)
        self.means, means = slots.take(count)
        start = Column(cells("start", count))

        self.points = [
            kernel(
                (),
                ["next"],
                next=start + mixed(A[i, :i], count),
                side=mixed(GAMMA * C[i, :i], count),
            )
            for i in range(STAGES)
        ]
        slopes = [finite(slope) * -gamma_dt for slope in formulas.jacobian.values()]
        self.entries = kernel(entries=slopes or [term(0)])
        self.side = kernel(side=Column(cells("side", count)) + formulas.rates(gamma_dt))
        new = start + mixed(A[-1], count)
        self.last = kernel(
            norm_sums(formulas, mixed(E, count), start, new, means), ["next"], next=new
        )


class Rosenbrock(CellStepper):
    """J is the whole Jacobian. The linear systems are banded on a line, and else sparse."""

    order = 3
    citation = "the third-order Rosenbrock scheme ROS34PW2 of Rang and Angermann (2005)"
    allowance = 1e-4

    @staticmethod
    def copies(species: int) -> int:
        return 40 + 20 * species

    def __init__(self, equation: Equation, steps: Steps, device: Device) -> None:
        super().__init__(CellSpace(equation, device), steps)
        self._kernels, space, c = (
            equation.formulas.built(_RosenbrockKernels),
            self.space,
            self.control,
        )
        self._entries = space.field(len(self._kernels.entries.outputs[0][1]))
        self._solver = ShiftedSolver(jacobian_positions(space), self._entries, space)
        self._increments = {f"u{i}": space.field() for i in range(STAGES)}
        # What is stiff in transport changes slowly, and a W-method keeps its order with an old J.
        keeps_factors = len(equation.grid.cells) > 1 and bool(equation.formulas.transport)
        c.preparation_lasts = _MOST_USES if keeps_factors else 1
        c.hysteresis, c.reaction_weight = _WORTH_NEW_FACTORS if keeps_factors else 1.0, 1.0

    def step(self, kind: int, variant: int, turn: int) -> Task:
        kernels, call, start = self._kernels, self.space.call, self.fields[turn]
        steps: list[Step] = []
        if kind == records.PREPARE:
            steps += [[call(kernels.entries, state=start, entries=self._entries)]]
            steps += [self._solver.factoriser(), *[self._count_factors] * self._solver.is_sparse]
            times, cost = [0.0], self._solver.cost
        else:
            fields = {"start": start, "next": self.fields[1 - turn], **self._increments}
            for point, side in zip(kernels.points, self._increments.values(), strict=True):
                rates = call(kernels.side, state=fields["next"], side=side)
                steps += [[call(point, side=side, **fields), rates], self._solver.solver(side)]
            steps += [
                [call(kernels.last, **fields)],
                *[self._count_solving] * self._solver.is_sparse,
            ]
            times, cost = [*np.repeat(TIMES, 2), 1], 0.0
        shift = times_dt(kernels.step.start, [GAMMA] * len(times))
        bindings = [clock(times), shift, *copies(kernels.means, "mean")]
        return Task(self.space.program(steps, kernels.means.stop), bindings, cost)

    def _count_factors(self) -> None:
        self.cost += (1 - _SOLVING_SHARE) * self._solver.sparse_cost

    def _count_solving(self) -> None:
        self.cost += _SOLVING_SHARE * self._solver.sparse_cost
