"""Explicit Euler steps, u ← u + dt F(u), and what they share with the schemes for noise.

Such steps have no error estimate. They are taken in batches, each of which is one pass over memory
for many steps, and ends with a check that the state is finite.
"""

import abc
import math
from collections.abc import Iterable

import numpy as np

from rdsim.base.errors import InputError
from rdsim.discretisation.equation import Equation
from rdsim.discretisation.formulas import Formulas, Slots
from rdsim.discretisation.movement.pace import Pace
from rdsim.discretisation.spaces import CellSpace
from rdsim.discretisation.statistics import Statistics
from rdsim.stepping import controller_records as records
from rdsim.stepping.controller import Binding, Task, clock
from rdsim.stepping.state import Breakdown
from rdsim.stepping.stepper import MOST_STEPS, CellStepper, Steps
from rdsim_kernels.cells import CellKernel, cells, kernel
from rdsim_kernels.device import Device

STABILITY_MARGIN = 0.9
MOST_IN_A_BATCH = 256
FEWEST_IN_A_BATCH = 8  # also with transport, whose pace follows the state
_BATCH_SPAN = 1.0  # a batch's length times the reactions' fastest rate, so that cycles are sampled
_FORCED_BATCH = 4  # steps: no rate tells how fast a forcing is, and the trace must show its cycle
_DRIFT = 1.02  # by which the rates may change before the steps are chosen anew
_BACKWARD_SHARE = 0.05  # in a current c a step diffuses by -c² dt/2: so much of what damps it
_CHANGE_PER_STEP = 0.02  # dt times the fastest reaction rate, where the user gives no dt


def change_kernel(formulas: Formulas) -> CellKernel:
    """Return the kernel that ends a batch, given the state and the one before it as "next"."""
    pairs = zip(formulas.state, cells("next", formulas.count), strict=True)
    return kernel([("squares", u - before) for u, before in pairs])


class BatchStepper(CellStepper):
    """The variant of a step is the number of them in its batch."""

    variants = MOST_IN_A_BATCH + 1

    def __init__(self, space: CellSpace, steps: Steps, *further_probes: CellKernel) -> None:
        super().__init__(space, steps, *further_probes)
        self.control.layout, self.control.has_reviews = records.IN_BATCHES, True
        self.control.is_adaptive = False

    @abc.abstractmethod
    def own_step(self, pace: Pace, radius: float, time: float) -> float:
        """Return the step to take where none is given, for reactions of this fastest rate."""

    def further_rate(self) -> float:
        """Return the rate that the scheme's own probes add to that of the reactions."""
        return 0.0

    def review(self, statistics: Statistics, time: float) -> None:
        c, bounds = self.control, self.controller
        radius = statistics.radius + self.further_rate()
        radius = max(radius, self.past.radius(time)) if self.past else radius
        if not radius + statistics.pace.decay < math.inf:
            raise Breakdown(time, int(np.argmax(self.memory.speeds or [0])))
        if not self.steps.dt:
            c.longest = self.own_step(statistics.pace, radius, time)
        steps = _BATCH_SPAN / max(radius * (self.steps.dt or c.longest), 1 / MOST_IN_A_BATCH)
        steps = 0 if c.paced and not self.steps.dt else steps
        c.longest_batch = c.steps_per_probe = 2 ** int(math.log2(max(steps, FEWEST_IN_A_BATCH)))
        if self.equation.formulas.varies_in_time:
            c.longest_batch = _FORCED_BATCH
        # Noise roughens a smooth start within a few steps, and with that the transport quickens.
        is_young = c.paced and self.equation.formulas.noise and c.steps < 4 * FEWEST_IN_A_BATCH
        c.longest_unreviewed = -1.0 if is_young else math.inf
        if is_young:
            c.longest_batch = c.steps_per_probe = 1 + c.steps // 4
        for rates in (slice(c.paced + 1), slice(len(self.probe.kernel.reductions), None)):
            slack = np.abs(bounds.probed[rates]) * (_DRIFT - 1)
            bounds.lower[rates] = bounds.probed[rates] - 4 * slack
            bounds.upper[rates] = bounds.probed[rates] + slack

    def stable_step(self) -> float:
        """Return the longest Euler step that is stable for the loaded state."""
        statistics = self.space.statistics(0.0)
        rates = np.linalg.eigvals(self.space.stiffest_diffusion - statistics.jacobian)
        limit = euler_limit([*self.space.diffusion_rates, *rates[rates.real > abs(rates.imag)]])
        return min(limit, statistics.pace.euler_step)

    def takes_for_ever(self, dt: float) -> bool:
        time = self.equation.scenario.time
        return bool(time and time.duration > MOST_STEPS * dt)


class _Kernels:
    def __init__(self, formulas: Formulas) -> None:
        self.dt, (dt,) = Slots(formulas).take(1)
        after = [u + step for u, step in zip(formulas.state, formulas.rates(dt), strict=True)]
        self.step = formulas.sparing(kernel(next=after, with_ghosts=["next"]))
        self.change = change_kernel(formulas)


class Euler(BatchStepper):
    order = 1
    citation = "the explicit Euler scheme"

    @staticmethod
    def copies(species: int) -> int:
        return 2

    def __init__(self, equation: Equation, steps: Steps, device: Device) -> None:
        super().__init__(CellSpace(equation, device), steps)
        self._kernels = equation.formulas.built(_Kernels)

    def check_start(self) -> None:
        dt, limit = self.steps.dt, self.stable_step()
        if self.takes_for_ever(limit):
            raise InputError(
                f"solver.scheme: explicit Euler is stable up to dt = {limit:.4g} here, which means "
                f"over {MOST_STEPS:g} steps. Leave the scheme out, or take fewer cells."
            )
        if dt is not None and dt > limit * (1 + 1e-12):
            raise InputError(
                f"solver.dt: {dt:g} is beyond the stability limit of explicit Euler on this grid, "
                f'{limit:.4g}. Take a smaller dt, leave it out, or set solver.scheme = "rkc".'
            )

    def own_step(self, pace: Pace, radius: float, time: float) -> float:
        fastest = max(1 / euler_limit(self.space.diffusion_rates), 1 / pace.euler_step, pace.drain)
        fastest = max(fastest, pace.bluntness / _BACKWARD_SHARE)
        # A source has no slope to limit the step by.
        slowest = max(radius, 1 / self.steps.interval) / _CHANGE_PER_STEP
        return 1 / max((fastest + radius / 2) / STABILITY_MARGIN, slowest)

    def step(self, kind: int, variant: int, turn: int) -> Task:
        kernels, call, pair = self._kernels, self.space.call, self.fields[:: -1 if turn else 1]
        turns = [call(kernels.step, state=pair[i], next=pair[1 - i]) for i in (0, 1)]
        check = call(kernels.change, state=pair[variant % 2], next=pair[1 - variant % 2])
        program = self.space.program([[*(turns * variant)[:variant], check]], kernels.dt.stop)
        bindings = [clock(range(variant + 1)), Binding(records.COPIED, kernels.dt.start, "dt")]
        return Task(
            program, bindings, variant * self.values * self.space.stage_cost, variant % 2 == 1
        )


def euler_limit(decay_rates: Iterable[complex]) -> float:
    """Return the largest dt with |1 - dt λ| ≤ 1 for every λ."""
    return min((2 * (1 / rate).real for rate in decay_rates), default=math.inf)
