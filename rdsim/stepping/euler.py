"""Explicit Euler steps: u ← u + dt F(u)."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from rdsim.base.errors import InputError
from rdsim.discretisation.equation import Equation
from rdsim.discretisation.formulas import Formulas, Slots
from rdsim.discretisation.lowering import TIME
from rdsim.discretisation.spaces import CellSpace
from rdsim.discretisation.switching import Span
from rdsim.stepping.stepper import (
    MOST_STEPS,
    STEP_OVERHEAD,
    Breakdown,
    Stepper,
    Steps,
    steps_within,
)
from rdsim_kernels.cells import cells, kernel
from rdsim_kernels.device import Device, Program
from rdsim_kernels.fields import Field

_MOST_PROGRAMS = 16
_STEPS_PER_CHECK = 256
_STEPS_PER_LOOK = 8  # at transport, whose pace follows the state
_STABILITY_MARGIN = 0.9
_BACKWARD_SHARE = 0.05  # in a current c a step diffuses by -c² dt/2: so much of what damps it
_CHANGE_PER_STEP = 0.02  # dt times the fastest reaction rate, where the user gives no dt


class _Kernels:
    def __init__(self, formulas: Formulas) -> None:
        self.dt, (dt,) = Slots(formulas).take(1)
        state, before = formulas.state, cells("before", formulas.count)
        after = [u + step for u, step in zip(state, formulas.rates(dt), strict=True)]
        self.step = formulas.sparing(kernel(next=after, with_ghosts=["next"]))
        self.change = kernel([("squares", u - b) for u, b in zip(state, before, strict=True)])


class Euler(Stepper):
    order = 1
    citation = "the explicit Euler scheme"
    space: CellSpace

    @staticmethod
    def copies(species: int) -> int:
        return 2

    def __init__(self, equation: Equation, steps: Steps, device: Device) -> None:
        super().__init__(equation, steps, device)
        self.space, self._kernels = CellSpace(equation, device), equation.formulas.built(_Kernels)
        self._spare = self.space.field()
        self._programs: dict[tuple[int, Field], Program] = {}

    def check_start(self) -> None:
        dt, statistics = self.steps.dt, self.space.statistics(0.0)
        rates = np.linalg.eigvals(self.space.stiffest_diffusion - statistics.jacobian)
        limit = _limit([*self.space.diffusion_rates, *rates[rates.real > abs(rates.imag)]])
        limit = min(limit, statistics.pace.euler_step)
        time = self.equation.scenario.time
        if time and time.end > MOST_STEPS * limit:
            raise InputError(
                f"solver.scheme: explicit Euler is stable up to dt = {limit:.4g} here, which means "
                f"over {MOST_STEPS:g} steps. Leave the scheme out, or take fewer cells."
            )
        if dt is not None and dt > limit * (1 + 1e-12):
            raise InputError(
                f"solver.dt: {dt:g} is beyond the stability limit of explicit Euler on this grid, "
                f'{limit:.4g}. Take a smaller dt, leave it out, or set solver.scheme = "rkc".'
            )

    def cross(self, span: Span) -> Iterator[float]:
        start, duration = span.start, span.duration
        remaining, count, dt = duration, 0, 0.0
        while remaining:
            time = start + (duration - remaining)
            if not count or self.steps.dt is None:
                count = steps_within(
                    remaining, self.steps.dt or self._safe_step(max(time, span.earliest))
                )
                dt = remaining / count
            if time + dt == time:
                raise Breakdown(time, int(np.argmax(self.memory.speeds or [0])))
            is_watched = self.steps.dt is None and self.equation.formulas.pace
            batch = min(count, _STEPS_PER_LOOK if is_watched else _STEPS_PER_CHECK)
            batch = self.past.batch(time, dt, batch) if self.past else batch
            self._take(batch, max(time, span.earliest), dt)
            count -= batch
            remaining = count * dt
            yield start + (duration - remaining)

    def _safe_step(self, time: float) -> float:
        statistics = self.space.statistics(time)
        radius, moving = statistics.radius, statistics.pace
        radius = max(radius, self.past.radius(time)) if self.past else radius
        fastest = max(1 / _limit(self.space.diffusion_rates), 1 / moving.euler_step, moving.drain)
        fastest = max(fastest, moving.bluntness / _BACKWARD_SHARE)
        pace = (fastest + radius / 2) / _STABILITY_MARGIN
        # A source has no slope to limit the step by.
        return 1 / max(
            pace, radius / _CHANGE_PER_STEP, 1 / (_CHANGE_PER_STEP * self.steps.interval)
        )

    def _take(self, steps: int, time: float, dt: float) -> None:
        pair, kernels, call = (self.space.state, self._spare), self._kernels, self.space.call
        if (steps, pair[0]) not in self._programs:
            if len(self._programs) > _MOST_PROGRAMS:
                self._programs.clear()
            turns = [call(kernels.step, state=pair[i], next=pair[1 - i]) for i in (0, 1)]
            check = call(kernels.change, state=pair[steps % 2], before=pair[1 - steps % 2])
            self._programs[steps, pair[0]] = self.space.program(
                [[*(turns * steps)[:steps], check]], kernels.dt.stop
            )
        program = self._programs[steps, pair[0]]
        program.scalars[:, kernels.dt] = dt
        program.scalars[:, TIME] = time + dt * np.arange(steps + 1)
        changes = program.run()
        if not all(map(math.isfinite, changes)):
            raise Breakdown(time + steps * dt, self._first_to_fail(changes))
        self.space.state, self._spare = pair[::-1] if steps % 2 else pair
        self.cost += STEP_OVERHEAD + steps * self.values * self.space.stage_cost
        self.memory.steps += steps
        self.memory.dt = dt
        self.memory.speeds = [
            math.sqrt(change / self.equation.grid.count) / dt for change in changes
        ]

    def _first_to_fail(self, changes: list[float]) -> int:
        """Of the species without a value by now, the one that was moving fastest."""
        speeds = self.memory.speeds or [0.0] * len(changes)
        return max(range(len(changes)), key=lambda i: (not math.isfinite(changes[i]), speeds[i]))


def _limit(decay_rates: Iterable[complex]) -> float:
    """The largest dt with |1 - dt λ| ≤ 1 for every λ."""
    return min((2 * (1 / rate).real for rate in decay_rates), default=math.inf)
