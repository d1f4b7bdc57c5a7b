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

import math
from collections.abc import Iterable

import numpy as np

from rdsim.discretisation.equation import Equation
from rdsim.discretisation.formulas import Formulas, Slots
from rdsim.discretisation.lowering import TIME
from rdsim.discretisation.spaces import IS_MODE, ModeSpace
from rdsim.discretisation.statistics import Probe, Statistics
from rdsim.stepping.control import ControlledStepper, Norms
from rdsim.stepping.linear_part import LinearPart, ReactionKernels, ReactionPart
from rdsim.stepping.operator_kernels import OperatorKernels
from rdsim.stepping.operator_part import OperatorPart
from rdsim.stepping.propagators import PropagatorKernels, Propagators
from rdsim.stepping.stepper import Steps
from rdsim_kernels.cells import Call, Reduction, cell, cells, kernel
from rdsim_kernels.device import Device, Program, Step
from rdsim_kernels.terms import Column, Matrix, Term, apply

_STAGE_TIMES = (0, 0.5, 0.5, 1)
_DOUBLING_COST = 2  # for each value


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


class Etdrk4(ControlledStepper):
    order = 4
    citation = "the fourth-order exponential Runge-Kutta scheme of Krogstad (2005)"
    hysteresis = 1.3
    allowance = 1e-3
    space: ModeSpace

    @staticmethod
    def copies(species: int) -> int:
        return 9 + 5 * min(species, 3)

    def __init__(self, equation: Equation, steps: Steps, device: Device) -> None:
        super().__init__(equation, steps, device)
        self.space = space = ModeSpace(equation, device)
        self._kernels = kernels = space.formulas.built(_Kernels)
        self._propagators = Propagators(kernels.propagators, space)
        self._prepared: tuple[float, list[list[float]]] | None = None
        basis, frame, work = space.basis, space.state, space.basis.workspace()
        self._part: LinearPart = (
            OperatorPart(kernels.part, space)
            if isinstance(kernels.part, OperatorKernels)
            else ReactionPart(kernels.part, space, work)
        )
        u, other = (device.field(basis.modes, frame.components) for _ in range(2))
        shared = self._propagators.fields | self._part.fields
        for name in ("first", "earlier"):
            shared[name] = device.field(basis.modes, kernels.part.parts * frame.components)

        def program(parts: Iterable[Step]) -> Program:
            return space.program(list(parts), kernels.propagators.step.stop)

        self._programs, self._restarts, self._fetches = [], [], []
        for now, then in ((u, other), (other, u)):
            stages = [Call(stage, {**shared, "u": now, "next": then}) for stage in kernels.stages]
            self._programs.append(program(self._part.step(stages, now)))
            self._restarts.append(program(self._part.restart(now)))
            if space.formulas.spectral:  # its carriers hold derived fields, and not the state
                self._fetches.append(program(space.setting_out(now)))
        self._reads_time = bool(equation.lags) or equation.formulas.varies_in_time
        self._call_times = np.repeat(_STAGE_TIMES, len(self._programs[0].calls) // 4)
        self._begin = program(
            basis.in_space([space.call(kernels.probe.kernel, state=frame)], depart=frame)
            + basis.in_modes([Call(kernels.load, {"from": basis.carrier, "to": u, "k2": space.k2})])
            + (self._part.restart(u) if space.formulas.spectral else [])
        )
        self._probe = program(
            basis.in_space([space.call(kernels.probe.kernel, state=work)], arrive=work)
        )
        # Round-off in the padding would leak into the next frame, but not into a resumed run's.
        clean = [space.call(kernels.clean, state=frame)] if space.formulas.inside else []
        self._finish = program(basis.in_space(clean, arrive=frame))

    def begin(self, time: float) -> None:
        self._turn = 0
        self._take_up(self._kernels.probe.read(self._begin, time), time)

    def probe(self, time: float) -> None:
        self._fetch_state()
        self._take_up(self._kernels.probe.read(self._probe, time), time)

    def _fetch_state(self) -> None:
        if self._fetches:
            self._fetches[self._turn].run()

    def _take_up(self, statistics: Statistics, time: float) -> None:
        self.statistics = statistics
        self._part.renew(self.memory, statistics, time)

    def first_step(self) -> float:
        return 0.3 / max(self.statistics.radius, 1e-300)

    def attempt(self, time: float, dt: float) -> list[Norms]:
        if self._prepared != (dt, self.memory.jacobian):
            self._prepare(dt)
        program, count = self._programs[self._turn], self.space.state.components
        if self._reads_time:
            program.scalars[:, TIME] = self.stage_times(time, dt, self._call_times)
        roots = [math.sqrt(squares / self.statistics.cells) for squares in program.run()]
        self.cost += self._part.step_cost
        return [
            Norms(math.hypot(error, gap / 3), variation, change, size, drift)
            for drift, gap, error, variation, change, size in (
                roots[i::count] for i in range(count)
            )
        ]

    def _prepare(self, dt: float) -> None:
        self._prepared = (dt, self.memory.jacobian)
        slots, (scalars, norm) = self._kernels.part.operator, self._part.operator(self.memory)
        doublings = self._propagators.prepare(dt, norm, slots, scalars)
        self.cost += _DOUBLING_COST * (doublings + 2) * self.values * self._kernels.part.parts**2
        for step in self._programs:
            step.scalars[:, slots] = scalars

    def conclude(self, accepted: bool) -> None:
        if accepted:
            self._turn = 1 - self._turn
        else:
            self._restarts[self._turn].run()

    def finish(self) -> None:
        self._fetch_state()
        self._finish.run()
