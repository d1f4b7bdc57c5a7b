"""The spectral method, with Krogstad's fourth-order exponential Runge-Kutta scheme (2005).

Each mode obeys u' = L u + N(u), where L holds the linear terms and the others' Jacobian averaged
over the domain: J - k² D, for reaction and diffusion. The scheme is exact for L, so it follows a
linear instability without error and takes long steps through a nearly linear one. With
F = L u + N_1, d_i = N_i - N_1 and the matrices of ``Propagators``:

    a = u + Q_1 F               N_2 = N(a)
    b = a + Q_2 d_2             N_3 = N(b)
    c = u + P_1 F + 2 P_2 d_3   N_4 = N(c)
    u ← u + P_1 F + P_2 (2 d_2 + 2 d_3 - d_4) + 4 P_3 (d_4 - d_2 - d_3)

Without its last term the step is of second order, so that term estimates the error. It can
vanish by chance, so P_2 (d_3 - d_2)/3, which is of the same order, is counted too.
"""

import array
import math
from collections.abc import Callable, Iterable

import numpy as np

from rdsim.discretisation.equation import Equation
from rdsim.discretisation.formulas import Formulas, Slots
from rdsim.discretisation.spaces import IS_MODE, ModeSpace
from rdsim.discretisation.statistics import Probe, Statistics
from rdsim.stepping import controller_records as records
from rdsim.stepping.controller import Binding, Task, clock, copies, times_dt
from rdsim.stepping.linear_part import LinearPart, ReactionKernels, ReactionPart
from rdsim.stepping.operator_kernels import OperatorKernels
from rdsim.stepping.operator_part import OperatorPart
from rdsim.stepping.propagators import SPANS, PropagatorKernels, Propagators
from rdsim.stepping.stepper import Stepper, Steps, at_present
from rdsim_kernels.cells import Call, Reduction, cell, cells, kernel
from rdsim_kernels.device import Device, Program, Step
from rdsim_kernels.fields import Field
from rdsim_kernels.terms import Column, Matrix, Term, apply

_STAGE_TIMES = (0, 0.5, 0.5, 1)
_DOUBLING_COST = 2  # for each value
_FIRST_SPAN = 0.3  # the first step times the reactions' fastest rate


def _squares(*vectors: Iterable[Term]) -> list[tuple[Reduction, Term]]:
    return [("squares", entry) for vector in vectors for entry in vector]


class _Kernels:
    def __init__(self, formulas: Formulas) -> None:
        count, slots = formulas.count, Slots(formulas)
        self.part = part = (OperatorKernels if formulas.spectral else ReactionKernels)(
            formulas, slots
        )
        self.probe = Probe(formulas, None if formulas.spectral else part.pattern)
        self.propagators = PropagatorKernels(slots, part.linear, part.pattern, formulas.precision)
        self.load = kernel(to=cells("from", count))
        if formulas.spectral:
            self.load = kernel(to=[apply("where", IS_MODE, u, 0) for u in cells("from", count)])
        self.clean = kernel(state=list(map(formulas.within, formulas.state)))
        self._stages(count, part.parts, part.linear)

    def _stages(self, count: int, parts: int, linear: Matrix) -> None:
        """Each reads N_i from the carrier, and leaves there the state at which to find the next.

        Where L is complex, a vector goes on with its mirrors. A state needs only its first part.
        """
        u, n = (
            Column(entry for p in range(parts) for entry in cells(f"{name}{p or ''}", count))
            for name in ("u", "carrier")
        )
        n1, earlier = (Column(cells(name, parts * count)) for name in ("first", "earlier"))
        start, kept = Column(u[:count]), Column(cells("next", count))
        q1, q2, p1, p2, p3 = (m[:count] for m in (*self.propagators.half, *self.propagators.whole))
        d, k2 = n - n1, cell("k2", 0)

        f = n.plus(linear, u)
        a = start.plus(q1, f)
        # A step may span whole periods of a uniform oscillation, and then shows no change.
        drift = [apply("where", k2, 0, rate) for rate in f[:count]]
        first = kernel(_squares(drift), carrier=a, next=a, first=n)

        second = kernel(carrier=kept.plus(q2, d), earlier=d)  # kept is a

        d2, d3 = earlier, d
        c = start.plus(p1, n1.plus(linear, u)).plus(p2, d3 * 2)
        gap = (kept * 0).plus(p2, d3 - d2)
        third = kernel(_squares(gap), carrier=c, next=c.plus(p2, d2 * 2), earlier=d2 + d3)

        error = (kept * 0).plus(p3, (d - earlier) * 4)  # d is d_4, and earlier is d_2 + d_3
        new = kept.plus(p2, -d) + error
        variation = [apply("where", k2, value, 0) for value in new]
        fourth = kernel(_squares(error, variation, new - start, new), carrier=new, next=new)
        self.stages = [self.part.fused(stage) for stage in (first, second, third, fourth)]


class Etdrk4(Stepper):
    order = 4
    citation = "the fourth-order exponential Runge-Kutta scheme of Krogstad (2005)"
    variants = len(SPANS)
    allowance = 1e-3
    space: ModeSpace

    @staticmethod
    def copies(species: int) -> int:
        return 9 + 5 * min(species, 3)

    def __init__(self, equation: Equation, steps: Steps, device: Device) -> None:
        space = ModeSpace(equation, device)
        self._kernels = kernels = space.formulas.built(_Kernels)
        super().__init__(space, steps, kernels.probe)
        self._propagators = Propagators(kernels.propagators, space)
        self._jacobian: list[list[float]] | None = None  # that the propagators are for
        self._operator = array.array(
            "d", [0.0] * (kernels.part.operator.stop - kernels.part.operator.start)
        )
        c = self.control
        c.layout, c.hysteresis, c.first_span = records.IN_MODES, 1.3, _FIRST_SPAN
        c.preparation_lasts, c.has_restart, c.has_reviews = math.inf, True, True
        c.has_unmeasured = bool(steps.dt) and not equation.lags
        self.controller.offer(SPANS, range(len(SPANS)))
        basis, frame, work = space.basis, space.state, space.basis.workspace()
        self._part: LinearPart = (
            OperatorPart(kernels.part, space)
            if isinstance(kernels.part, OperatorKernels)
            else ReactionPart(kernels.part, space, work)
        )
        self._modes = [device.field(basis.modes, frame.components) for _ in range(2)]
        self._work, self._shared = work, self._propagators.fields | self._part.fields
        for name in ("first", "earlier"):
            self._shared[name] = device.field(basis.modes, kernels.part.parts * frame.components)
        self._steps: dict[int, Task] = {}  # by turn, for all variants
        self._finishers: dict[int, Program] = {}

    def task(self, kind: int, variant: int, turn: int) -> Task:
        space, kernels, now = self.space, self._kernels, self._modes[turn]
        if kind == records.PROBE:
            calls = [space.call(kernels.probe.kernel, state=self._work)]
            return at_present(self._program(self._in_space(turn, calls, self._work)))
        if kind == records.BEGIN:
            basis, frame = space.basis, space.state
            steps = basis.in_space([space.call(kernels.probe.kernel, state=frame)], depart=frame)
            load = Call(kernels.load, {"from": basis.carrier, "to": now, "k2": space.k2})
            steps += basis.in_modes([load]) + (
                self._part.restart(now) if space.formulas.spectral else []
            )
            return at_present(self._program(steps))
        if kind == records.RESTART:
            return Task(self._program(self._part.restart(now)))
        operator = copies(kernels.part.operator, self._operator)
        if kind == records.PREPARE:
            doublings, slot = variant + 1, kernels.propagators.step.start
            program = self._propagators.program(doublings)
            small_step = times_dt(slot, [0.5**doublings] * len(program.calls))
            cost = _DOUBLING_COST * (doublings + 2) * self.values * kernels.part.parts**2
            return Task(
                program, [small_step, Binding(records.COPIED, slot + 1, "dt"), *operator], cost
            )
        if turn not in self._steps:
            fields = {**self._shared, "u": now, "next": self._modes[1 - turn]}
            program = self._program(self._part.step([Call(k, fields) for k in kernels.stages], now))
            times = clock(np.repeat(_STAGE_TIMES, len(program.calls) // 4).tolist())
            self._steps[turn] = Task(program, [times, *operator], self._part.step_cost)
        return self._steps[turn]

    def reading(self, turn: int, calls: Callable[[Field], list[Call]]) -> list[Step]:
        return self._in_space(turn, calls(self._work), self._work)

    def review(self, statistics: Statistics, time: float) -> None:
        self._part.renew(self.memory, statistics, time)
        self._part.bound(self.controller, statistics)
        if self._jacobian != self.memory.jacobian:
            self._jacobian, self.control.prepared_dt = self.memory.jacobian, 0.0
            scalars, norm = self._part.operator(self.memory)
            self.control.diffusion_radius = max(norm, 1e-300)
            for i, value in enumerate(scalars.tolist()):
                self._operator[i] = value

    def finish(self) -> None:
        turn, space = self.control.turn, self.space
        if turn not in self._finishers:
            # Round-off in the padding would leak into the next frame, but not into a resumed run's.
            clean = [space.call(self._kernels.clean, state=space.state)] * bool(
                space.formulas.inside
            )
            self._finishers[turn] = self._program(self._in_space(turn, clean, space.state))
        self._finishers[turn].run()

    def _in_space(self, turn: int, calls: list[Call], arrive: Field) -> list[Step]:
        """Return the steps that bring the state into a field in space, and make these calls."""
        space = self.space
        # With operators, the carriers hold derived fields between steps, and not the state.
        fetch = space.setting_out(self._modes[turn]) if space.formulas.spectral else []
        return fetch + space.basis.in_space(calls, arrive=arrive)

    def _program(self, steps: list[Step]) -> Program:
        return self.space.program(steps, self._kernels.propagators.step.stop)
