"""Second-order Runge-Kutta-Chebyshev steps (Sommeijer, Shampine and Verwer, 1997).

A step of s stages is stable for dt ρ up to 0.65 s², where ρ is the spectral radius:

    Y_j = Y_0 + μ_j (Y_(j-1) - Y_0) + ν_j (Y_(j-2) - Y_0) + dt (m_j F(Y_(j-1)) + g_j F(Y_0))

Beside a current, each step has the least damping that keeps it stable.
"""

import functools
import math
from collections.abc import Hashable
from typing import Any

from numpy.typing import NDArray

from rdsim.discretisation.equation import Equation
from rdsim.discretisation.formulas import Formulas, Slots
from rdsim.discretisation.lowering import TIME
from rdsim.discretisation.movement.pace import Pace
from rdsim.stepping.chebyshev import DAMPINGS, Damping, coefficients
from rdsim.stepping.control import Norms
from rdsim.stepping.explicit import ExplicitStepper, norm_sums
from rdsim.stepping.stepper import Steps
from rdsim.stepping.turning import turning_step
from rdsim_kernels.cells import Call, cells, kernel
from rdsim_kernels.device import Device
from rdsim_kernels.terms import apply

_MOST_STAGES = {"float64": 500, "float32": 40}  # round-off grows with their square
_TRACE = 0.01  # times the tolerance and a population's greatest size


class _Kernels:
    def __init__(self, formulas: Formulas) -> None:
        count, slots = formulas.count, Slots(formulas)
        self.weights, (mu, nu, m, g) = slots.take(4)
        self.step, (dt, *traces) = slots.take(1 + count)
        self.means, means = slots.take(count)
        last, rates, later, errors = formulas.state, formulas.rates(), [], []
        start, older, slope = (cells(name, count) for name in ("start", "older", "slope"))
        for i, m_f in enumerate(formulas.rates(m)):
            y0, f0 = start[i], slope[i]
            # The rates take longest, so the rest is summed meanwhile.
            stage = y0 + (m_f + (mu * (last[i] - y0) + nu * (older[i] - y0) + g * f0))
            error = (y0 - last[i]) * 0.8 + dt * (f0 + rates[i]) * 0.4
            if i in formulas.rooted:
                # The stages would keep a trace that dies within the step hovering above zero.
                dies = apply("lt", 0, y0) * apply("lt", y0, apply("min", traces[i], -dt * f0))
                stage, error = (apply("where", dies, 0, value) for value in (stage, error))
            later.append(stage)
            errors.append(error)
        first = [u + m * f for u, f in zip(last, rates, strict=True)]
        self.first = formulas.sparing(kernel(next=first, slope=rates, with_ghosts=["next"]))
        self.later = formulas.sparing(kernel(next=later, with_ghosts=["next"]))
        self.estimate = formulas.sparing(kernel(norm_sums(formulas, errors, start, last, means)))


class Rkc(ExplicitStepper):
    order = 2
    citation = (
        "the second-order Runge-Kutta-Chebyshev scheme of Sommeijer, Shampine and Verwer (1997)"
    )
    allowance = 1e-5
    takes_any_step = True

    @staticmethod
    def copies(species: int) -> int:
        return 4

    def __init__(self, equation: Equation, steps: Steps, device: Device) -> None:
        super().__init__(equation, steps, device)
        self._kernels = equation.formulas.built(_Kernels)
        self._slope, *self._pair = (self.space.field() for _ in range(3))

    @property
    def longest_span(self) -> float:
        return DAMPINGS[0].span(_MOST_STAGES[self.precision])

    def amplification(self, z: NDArray[Any], span: float) -> NDArray[Any]:
        return DAMPINGS[0].amplification(z, span)

    def turning_limit(self, pace: Pace) -> float:
        self._longest: dict[Damping, float] = {}
        for damping in DAMPINGS:
            span = damping.span(_MOST_STAGES[self.precision])
            limit = turning_step(damping, damping.amplification, span, pace, self.radius)
            self._longest[damping] = min(limit, span / self.radius)
            if limit == math.inf:
                break
        return max(self._longest.values())

    def attempt(self, time: float, dt: float) -> list[Norms]:
        enough = min(dt, max(self._longest.values()))  # dt may pass its limit by round-off
        damping = next(damping for damping, most in self._longest.items() if most >= enough)
        kernels, stages = self._kernels, damping.stages_for(dt * self.radius)
        weights, times = coefficients(stages, damping)
        program = self.program(stages, kernels.means.stop)
        program.scalars[:, TIME] = self.stage_times(time, dt, times)
        program.scalars[:-1, kernels.weights] = weights * (1, 1, dt, dt)
        trace, mortal = _TRACE * (self.steps.tolerance or 0.0), self.equation.non_lipschitz
        traces = (trace * peak * (i in mortal) for i, peak in enumerate(self.memory.peaks))
        program.scalars[:, kernels.step] = [dt, *traces]
        return self.norms(program, kernels.means, stages)

    def stages_for(self, span: float) -> int:
        return DAMPINGS[0].stages_for(span)

    @property
    def arrangement(self) -> Hashable:
        return self.space.state, self._pair[0]

    def move_on(self, stages: int) -> None:
        last = 1 - stages % 2
        self.space.state, self._pair[last] = self._pair[last], self.space.state

    def calls(self, stages: int, measured: bool) -> list[Call]:
        kernels, start = self._kernels, self.space.state
        y = [start, *(self._pair * stages)]  # Y_j takes the place of Y_(j-2)
        call = functools.partial(self.space.call, start=start, slope=self._slope)
        second, *later = (
            call(kernels.later, state=y[j - 1], older=y[j - 2], next=y[j]) for j in (2, 3, 4)
        )
        return [
            call(kernels.first, state=start, next=y[1]),
            second,
            *(later * stages)[: stages - 2],
            *[call(kernels.estimate, state=y[stages])] * measured,
        ]
