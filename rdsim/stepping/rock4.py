"""Fourth-order stabilised Runge-Kutta steps, after Abdulle's ROCK4 (2002).

A step of s stages is stable for dt ρ up to about 0.33 s². The first s - 4 are a recurrence that
damps the short waves, and the last four restore the order:

    K_j = K_(j-1) + κ_j (K_(j-1) - K_(j-2)) + dt μ_j F(K_(j-1)),    K_0 = u
    Y_(i+1) = K + dt Σ_(j ≤ i) a_ij F(Y_j),    Y_1 = K = K_(s-4),    u ← Y_5

Each dt F(Y_j) is a sum of the Y_j - K, so no slope is stored. The error estimate is dt³ u'''/6,
from the same four slopes. ``rock4_design`` works out the coefficients.
"""

import bisect
import functools
import json
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rdsim.discretisation.equation import Equation
from rdsim.discretisation.formulas import Formulas, Slots
from rdsim.stepping import controller_records as records
from rdsim.stepping.controller import Task, clock, copies, times_dt
from rdsim.stepping.explicit import ExplicitStepper, norm_sums
from rdsim.stepping.stepper import Steps
from rdsim_kernels.cells import Call, cells, kernel
from rdsim_kernels.device import Device
from rdsim_kernels.terms import Column, Term, Vector, total

Array = NDArray[np.float64]


class Method(NamedTuple):
    """``weights`` has a row for each stage: the factors of dt F and of up to three differences."""

    span: float
    weights: Array
    error: Array  # the same for the error estimate, in the last stage
    times: Array


@functools.cache
def methods() -> list[Method]:
    found = []
    for entry in json.loads(Path(__file__).with_name("rock4.json").read_bytes()):
        a = np.zeros((4, 4))
        a[np.tril_indices(4)] = entry["finish"]
        slopes = np.linalg.inv(a[:3, :3])  # dt F(Y_1..3) in terms of the differences Y_2..4 - K
        weights = [[mu, kappa, 0, 0] for mu, kappa in entry["recurrence"]]
        weights += [[a[i, i], *(np.tril(a, -1)[i, :3] @ slopes)] for i in range(4)]
        error = [entry["error"][3], *(entry["error"][:3] @ slopes)]
        found.append(Method(entry["span"], *map(np.array, (weights, error, entry["times"]))))
    return found


@functools.cache
def _spans() -> list[float]:
    return [method.span for method in methods()]


def _method_for(span: float) -> Method:
    return methods()[bisect.bisect_left(_spans(), span * (1 - 1e-9))]


class _Kernels:
    def __init__(self, formulas: Formulas) -> None:
        count, slots = formulas.count, Slots(formulas)
        self.weights, (step, *factors) = slots.take(4)
        self.error, (error_step, *error_factors) = slots.take(4)
        self.means, means = slots.take(count)
        last, scaled = formulas.state, formulas.rates(step)
        start, older, k, y2, y3 = (cells(n, count) for n in ("start", "older", "k", "y2", "y3"))

        def combined(slopes: Vector, weights: Vector, base: Vector, *ys: Vector) -> list[Term]:
            return [
                total(
                    [slopes[i], *(w * (y[i] - base[i]) for w, y in zip(weights, ys, strict=False))]
                )
                for i in range(count)
            ]

        def stage(values: Vector, **more: Any) -> Any:
            return formulas.sparing(kernel(next=values, with_ghosts=["next"], **more))

        # This also makes Y_2, with κ = 0.
        self.recurrence = stage(Column(last) + combined(scaled, factors, older, last))
        self.third = stage(Column(k) + combined(scaled, factors, k, last))
        self.fourth = stage(Column(k) + combined(scaled, factors, k, y2, last))
        rates = Column(formulas.rates())
        new = Column(k) + combined(rates * step, factors, k, y2, y3, last)
        errors = combined(rates * error_step, error_factors, k, y2, y3, last)
        self.unmeasured = stage(Column(k) + combined(scaled, factors, k, y2, y3, last))
        self.last = stage(new, reductions=norm_sums(formulas, errors, start, new, means))


class Rock4(ExplicitStepper):
    order = 4
    citation = "a fourth-order stabilised Runge-Kutta scheme after Abdulle (2002)"
    allowance = 1e-3
    variants = 10
    further_stages = 3
    # The last four amplify round-off by (dt ρ)⁴/300.
    most_stages = MappingProxyType({"float64": 20, "float32": 6})

    @staticmethod
    def copies(species: int) -> int:
        return 5

    def __init__(self, equation: Equation, steps: Steps, device: Device) -> None:
        super().__init__(equation, steps, device)
        self._kernels = equation.formulas.built(_Kernels)
        self.control.quartic_round_off = 1 / 300
        self.controller.offer(_spans(), range(len(methods())))

    @functools.cached_property
    def longest_span(self) -> float:
        return self.span_in(self.precision)

    @classmethod
    def span_in(cls, precision: str) -> float:
        most = cls.most_stages[precision]
        return max(method.span for method in methods() if len(method.times) <= most)

    def amplification(self, z: NDArray[Any], span: float) -> NDArray[Any]:
        weights, older, k = _method_for(span).weights, np.ones_like(z), np.ones_like(z)
        for mu, kappa, *_ in weights[:-4]:
            older, k = k, k + kappa * (k - older) + mu * z * k
        ys = [k]
        for step, *factors in weights[-4:]:
            earlier = sum(w * (y - k) for w, y in zip(factors, ys[1:], strict=False))
            ys.append(k + step * z * ys[-1] + earlier)
        return ys[-1]

    def step(self, kind: int, variant: int, turn: int) -> Task:
        kernels, method = self._kernels, methods()[variant]
        bindings = [
            clock(method.times),
            times_dt(kernels.weights.start, method.weights[:, 0]),
            times_dt(kernels.error.start, [method.error[0]] * len(method.times)),
            *copies(kernels.means, "mean"),
        ]
        task = self.stages(self._calls(len(method.times), turn, kind == records.STEP), bindings)
        scalars = task.program.scalars
        scalars[:, kernels.weights], scalars[-1, kernels.error] = method.weights, method.error
        return task

    def _calls(self, stages: int, turn: int, measured: bool) -> list[Call]:
        kernels, call, start = self._kernels, self.space.call, self.fields[turn]
        ks = [start, start, *(self.stage_fields[:2] * stages)[: stages - 4]]  # from K_(-1)
        calls = [
            call(kernels.recurrence, older=ks[j - 2], state=ks[j - 1], next=ks[j])
            for j in range(2, len(ks))
        ]
        k, y2 = ks[-1], self.fields[1 - turn]
        y3, y4 = [field for field in self.stage_fields if field is not k][:2]
        return [
            *calls,
            call(kernels.recurrence, older=k, state=k, next=y2),
            call(kernels.third, k=k, state=y2, next=y3),
            call(kernels.fourth, k=k, y2=y2, state=y3, next=y4),
            call(
                kernels.last if measured else kernels.unmeasured,
                start=start,
                k=k,
                y2=y2,
                y3=y3,
                state=y4,
                next=y2,
            ),
        ]


class Rk4(Rock4):
    """Steps of four or five stages only, which hardly amplify round-off.

    That matters where a species rests within round-off of a state that it is about to grow away
    from.
    """

    citation = "an explicit fourth-order Runge-Kutta scheme"
    most_stages = MappingProxyType({"float64": 5, "float32": 5})
