"""Second-order Runge-Kutta-Chebyshev steps (Sommeijer, Shampine and Verwer, 1997).

A step of s stages is stable for dt ρ up to 0.65 s², where ρ is the spectral radius:

    Y_j = Y_0 + μ_j (Y_(j-1) - Y_0) + ν_j (Y_(j-2) - Y_0) + dt (m_j F(Y_(j-1)) + g_j F(Y_0))

More damping shortens the region of stability and widens it, which makes room for a current's
imaginary eigenvalues (Verwer, Sommeijer and Hundsdorfer, 2004). Each step has the least damping
that keeps it stable.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rdsim.discretisation.equation import Equation
from rdsim.discretisation.formulas import Formulas, Slots
from rdsim.discretisation.movement.pace import Pace
from rdsim.stepping import controller_records as records
from rdsim.stepping.controller import Binding, Task, clock, copies, times_dt
from rdsim.stepping.explicit import ExplicitStepper, norm_sums, turning_step
from rdsim.stepping.stepper import Steps
from rdsim_kernels.cells import Call, cells, kernel
from rdsim_kernels.device import Device
from rdsim_kernels.terms import apply

_MOST_STAGES = {"float64": 500, "float32": 40}  # round-off grows with their square
_TRACE = 0.01  # times the tolerance and a population's greatest size
_OVERSHOOT = 100  # such traces: a deficit within the tolerance is the step's error


# Each number of stages needs a program, so beyond 25 they are 4% apart.
_STAGES = sorted({round(1.04**k) for k in range(11, 158)} | set(_MOST_STAGES.values()))


class Damping(NamedTuple):
    """A step of s stages is stable for real dt λ down to -``reach`` (s² - 1)."""

    strength: float
    reach: float

    def span(self, stages: Any) -> Any:
        return self.reach * (stages**2 - 1)

    def stages_for(self, span: float) -> int:
        return max(2, math.ceil(math.sqrt(1 + span / self.reach)))

    def amplification(self, z: NDArray[Any], span: float) -> NDArray[Any]:
        """1 + b (T_s(w0 + w1 z) - T_s(w0))."""
        stages = self.stages_for(span)
        w0, w1, b, value, _ = _polynomials(stages, self.strength)
        with np.errstate(all="ignore"):
            wave = np.cosh(stages * np.arccosh(w0 + w1 * z.astype(complex)))
            return np.nan_to_num(1 + b[-1] * (wave - value[-1]), nan=np.inf)


# They allow steps of about 0.05, 0.5 and 1.8 over the frequency²/decay of a ``Pace``.
DAMPINGS = (Damping(2 / 13, 0.65), Damping(2.0, 0.535), Damping(12.0, 0.32))


@functools.lru_cache(maxsize=512)
def coefficients(
    stages: int, damping: Damping = DAMPINGS[0]
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """μ, ν, m and g of the stages 1 to s, and the time of the stages 0 to s in units of dt."""
    w0, w1, b, value, slope = _polynomials(stages, damping.strength)
    growth = b[2:] / b[1:-1]
    later = [
        2 * w0 * growth,
        -b[2:] / b[:-2],
        2 * w1 * growth,
        2 * w1 * growth * (b * value - 1)[1:-1],
    ]
    return np.vstack([[0, 0, b[1] * w1, 0], np.transpose(later)]), b * w1 * slope


@functools.lru_cache(maxsize=512)
def _polynomials(stages: int, strength: float) -> tuple[float, float, Any, Any, Any]:
    """w0 and w1, and for each stage b_j, T_j(w0) and T_j'(w0)."""
    w0 = 1 + strength / stages**2
    chebyshev = [(1.0, 0.0, 0.0), (w0, 1.0, 0.0)]  # T_j at w0, and its first two derivatives
    for _ in range(stages - 1):
        (t2, d2, c2), (t1, d1, c1) = chebyshev[-2:]
        chebyshev.append((2 * w0 * t1 - t2, 2 * (t1 + w0 * d1) - d2, 2 * (2 * d1 + w0 * c1) - c2))
    value, slope, curvature = np.array(chebyshev).T
    b = curvature[2:] / slope[2:] ** 2
    return w0, slope[-1] / curvature[-1], np.concatenate([b[:1], b[:1], b]), value, slope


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
                # A cell that dies within the step ends at zero, and not a little beyond it.
                stage = apply(
                    "where",
                    apply("lt", -_OVERSHOOT * traces[i], stage),
                    apply("max", 0, stage),
                    stage,
                )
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
    variants = len(DAMPINGS) * len(_STAGES)
    takes_any_step = True

    @staticmethod
    def copies(species: int) -> int:
        return 4

    def __init__(self, equation: Equation, steps: Steps, device: Device) -> None:
        super().__init__(equation, steps, device)
        self._kernels = equation.formulas.built(_Kernels)
        self._slope = self.space.field()
        self._offer([math.inf])

    @property
    def longest_span(self) -> float:
        return DAMPINGS[0].span(_MOST_STAGES[self.precision])

    def amplification(self, z: NDArray[Any], span: float) -> NDArray[Any]:
        return DAMPINGS[0].amplification(z, span)

    def longest_step(self, pace: Pace, reaction_radius: float) -> float:
        radius, limits = self.control.radius, []
        for damping in DAMPINGS:
            span = damping.span(_MOST_STAGES[self.precision])
            limit = turning_step(damping, damping.amplification, span, pace, radius)
            limits.append(min(limit * radius, span))
            if limit == math.inf:
                break
        self._offer(limits)
        # Should ρ grow before the next review, the steps must shorten with it.
        self.control.stable_span = min(max(limits), self._stable_span)
        return math.inf

    def _offer(self, limits: list[float]) -> None:
        """Offer each damping in turn, for dt ρ up to its limit."""
        stages = np.array(_STAGES)
        spans = [
            np.minimum(d.span(stages), limit) for d, limit in zip(DAMPINGS, limits, strict=False)
        ]
        self.controller.offer(np.concatenate(spans).tolist(), range(len(limits) * len(stages)))

    def step(self, kind: int, variant: int, turn: int) -> Task:
        kernels, (damping, index) = self._kernels, divmod(variant, len(_STAGES))
        weights, times = coefficients(_STAGES[index], DAMPINGS[damping])
        calls = self._calls(_STAGES[index], turn, kind == records.STEP)
        mu, nu, m, g = np.vstack([weights, np.zeros(4)])[: len(calls)].T
        first, trace = kernels.weights.start, _TRACE * (self.steps.tolerance or 0.0)
        bindings = [
            clock(times[: len(calls)]),
            times_dt(first + 2, m),
            times_dt(first + 3, g),
            Binding(records.COPIED, kernels.step.start, "dt"),
            *copies(kernels.means, "mean"),
            *(
                Binding(
                    records.SCALED, kernels.step.start + 1 + i, ("peak", i), [trace] * len(calls)
                )
                for i in self.equation.non_lipschitz
            ),
        ]
        task = self.stages(calls, bindings)
        task.program.scalars[:, first], task.program.scalars[:, first + 1] = mu, nu
        return task

    def _calls(self, stages: int, turn: int, measured: bool) -> list[Call]:
        kernels, start = self._kernels, self.fields[turn]
        pair = [*self.stage_fields, self.fields[1 - turn]][:: -1 if stages % 2 else 1]
        y = [start, *(pair * stages)]  # Y_j takes the place of Y_(j-2)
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
