"""What the schemes for noise share: steps in batches, and the numbering of their draws.

Step n makes the draw 2n + 1, and a batch that starts with it may open with the draw 2n. So the
random numbers follow from the seed and from ``Memory.steps``, which is stored with each frame.
"""

import abc
import functools
import math
from collections.abc import Iterator
from typing import ClassVar, NamedTuple

import numpy as np

from rdsim.base.errors import InputError
from rdsim.discretisation.correlation import CorrelatedNoise
from rdsim.discretisation.equation import Equation
from rdsim.discretisation.formulas import Formulas, Slots
from rdsim.discretisation.lowering import TIME
from rdsim.discretisation.spaces import CellSpace
from rdsim.discretisation.switching import Span
from rdsim.stepping.kicks import CORRELATED, Kicks, streams
from rdsim.stepping.noisy_steps import FluctuationRate
from rdsim.stepping.stepper import (
    MOST_STEPS,
    STEP_OVERHEAD,
    Breakdown,
    Stepper,
    Steps,
    steps_within,
)
from rdsim_kernels.cells import CellKernel, cells, kernel
from rdsim_kernels.chance import drawing_scalars
from rdsim_kernels.device import Device, Program, Step
from rdsim_kernels.fields import Field

_BATCHES = sorted({n << k for n in range(1, 8) for k in range(6)} | {256})  # each needs a program
_UNWATCHED = 4.0  # the reactions' rate times the length of a batch
_SPARE = 2.0  # the same for transport, over that
_STABILITY_MARGIN = 0.9
_CORRELATED_VALUES, _MOST_CORRELATED = 2**17, 64  # made at once: values, and draws
_WHITE_COST, _CORRELATED_COST = 2.0, 12.0  # of a draw in one cell


class Stage(NamedTuple):
    """A kernel that reads one of the two fields as "state", and writes the other as "next"."""

    kernel: CellKernel
    time: float  # in steps from the start of the batch
    share: float = 0.0  # of a step, that its kick spans
    draw: int = 0  # counted from the batch's first


class NoisyKernels(abc.ABC):
    def __init__(self, formulas: Formulas) -> None:
        slots, before = Slots(formulas), cells("next", formulas.count)
        self.dt, (self.dt_term,) = slots.take(1)
        self.kicks = Kicks(formulas, slots)
        self.rate = self.kicks.rate_kernel()
        changes = [u - b for u, b in zip(formulas.state, before, strict=True)]
        self.change = kernel([("squares", change) for change in changes])

    @abc.abstractmethod
    def stages(self, steps: int) -> list[Stage]:
        """Of a batch."""


class NoisyStepper(Stepper):
    kernels: ClassVar[type[NoisyKernels]]
    usual_tolerance: ClassVar[float]
    space: CellSpace

    @staticmethod
    def copies(species: int) -> int:
        return 3

    def __init__(self, equation: Equation, steps: Steps, device: Device) -> None:
        super().__init__(equation, steps, device)
        self.space = space = CellSpace(equation, device)
        self._kernels, self._spare = equation.formulas.built(self.kernels), space.field()
        self._programs: dict[tuple[int, Field], tuple[Program, np.ndarray]] = {}
        self._rate_programs: dict[Field, Program] = {}
        forcings, sampler = equation.formulas.noise, equation.sampler
        is_flat = len(equation.grid.cells) == 1
        self._slabs = (0, 1) if is_flat else (int(sampler.slabs[0]), equation.grid.cells[-1])
        correlated = {f.species: streams(f) for f in forcings if not f.is_white}
        count = sum(map(len, correlated.values()))
        ahead = _CORRELATED_VALUES // (count * equation.grid.count) if count else 0
        ahead = min(max(ahead, count > 0), _MOST_CORRELATED)
        self._correlated = [space.field(count) for _ in range(ahead)]
        self._sources = [
            CorrelatedNoise(sampler, species.noise.length, correlated[i], ahead)
            for i, species in enumerate(equation.scenario.species)
            if species.noise and species.noise.length
        ]
        white = sum(1 + f.is_demographic for f in forcings if f.is_white)
        self._kick_cost = equation.grid.count * (_WHITE_COST * white + _CORRELATED_COST * count)

    def check_start(self) -> None:
        dt, statistics = self.steps.dt, self.space.statistics(0.0)
        rates = np.linalg.eigvals(self.space.stiffest_diffusion - statistics.jacobian)
        limit = 2 / max([self._diffusion_pace, *abs(rates[rates.real > abs(rates.imag)]), 1e-300])
        limit = min(limit, statistics.pace.euler_step)
        time = self.equation.scenario.time
        if time and time.end > MOST_STEPS * limit:
            raise InputError(
                f"time.end: the schemes for noise are explicit, and stable up to dt = {limit:.4g} "
                f"here, which means over {MOST_STEPS:g} steps. Take fewer cells or slower rates."
            )
        if dt is not None and min(dt, self.steps.interval) > limit * (1 + 1e-12):
            raise InputError(
                f"solver.dt: {dt:g} is beyond the stability limit of the schemes for noise on this "
                f"grid, {limit:.4g}. Take a smaller dt or fewer cells, or leave dt out."
            )

    def cross(self, span: Span) -> Iterator[float]:
        remaining, count, dt, most = span.duration, 0, 0.0, _BATCHES[-1]
        while remaining:
            time = span.start + (span.duration - remaining)
            if self.steps.dt is None:
                longest, most = self._pace(max(time, span.earliest))
                count = steps_within(remaining, longest)
                count = next((n for n in _BATCHES if n >= count), count)
                dt = remaining / count
            elif not count:
                count = steps_within(remaining, self.steps.dt)
                dt = remaining / count
            if time + dt == time:
                raise Breakdown(time, int(np.argmax(self.memory.speeds or [0])))
            batch = min(count, most)
            batch = self.past.batch(time, dt, batch, reads_end=True) if self.past else batch
            self._take(batch, time, dt, span)
            count -= batch
            remaining = count * dt
            yield span.start + (span.duration - remaining)

    def _pace(self, time: float) -> tuple[float, int]:
        """The longest step from the present state, and how many to take before another look."""
        statistics = self.space.statistics(time)
        radius, moving = statistics.radius + self._noise_rate(time), statistics.pace
        radius = max(radius, self.past.radius(time)) if self.past else radius
        self.reaction_radius = radius
        if not radius + moving.decay < math.inf:
            raise Breakdown(time, int(np.argmax(self.memory.speeds or [0])))
        # A source has no slope to limit the step by.
        rate = self._fluctuation_rate(max(radius, 1 / self.steps.interval), moving.decay)
        allowed = 4 * (self.steps.tolerance or self.usual_tolerance)
        accurate = allowed ** (1 / self.order) / rate
        if any(forcing.is_demographic for forcing in self.equation.formulas.noise):
            # Extinction comes 0.7 steps late, and its probability rises by at most rate/e.
            accurate = min(accurate, allowed / max(radius, 1 / (time + self.steps.interval)))
        # Within this limit a step also keeps populations positive.
        emptying = max(self._diffusion_pace / 2, 1 / moving.euler_step, moving.drain)
        stable = _STABILITY_MARGIN / max(emptying + radius, 1e-300)
        self.is_held_back, dt = stable < accurate, min(stable, accurate)
        # The pace of transport follows the state, which noise can change within a few steps.
        watched = max(radius, emptying / _SPARE if self.equation.formulas.pace else 0.0)
        return dt, next((n for n in (256, 64, 32, 16) if n * dt * watched <= _UNWATCHED), 8)

    @functools.cached_property
    def _fluctuation_rate(self) -> FluctuationRate:
        return FluctuationRate(self.space, self.order)

    @functools.cached_property
    def _diffusion_pace(self) -> float:
        """Two over the longest stable Euler step."""
        return max((1 / (1 / rate).real for rate in self.space.diffusion_rates), default=0.0)

    def _noise_rate(self, time: float) -> float:
        probe, state = self._kernels.rate, self.space.state
        if probe is None:
            return 0.0
        if state not in self._rate_programs:
            self._rate_programs[state] = self.space.program([[self.space.call(probe, state=state)]])
        self._rate_programs[state].scalars[:, TIME] = time
        return self._rate_programs[state].run()[0]

    def _take(self, steps: int, time: float, dt: float, span: Span) -> None:
        pair, kernels = (self.space.state, self._spare), self._kernels
        if (steps, pair[0]) not in self._programs:
            if len(self._programs) > 2 * len(_BATCHES):
                self._programs.clear()
            self._programs[steps, pair[0]] = self._program(kernels.stages(steps), pair)
        program, (times, shares, draws) = self._programs[steps, pair[0]]
        scalars, seed = program.scalars[: len(times)], self.equation.scenario.solver.seed
        scalars[:, TIME] = np.clip(time + dt * times, span.earliest, span.latest)
        scalars[:, kernels.dt] = dt
        scalars[:, kernels.kicks.root.start] = np.sqrt(dt * shares)
        numbers = 2 * self.memory.steps + draws
        scalars[:, kernels.kicks.drawing] = drawing_scalars(seed, numbers, *self._slabs)
        changes = program.run()
        if not all(map(math.isfinite, changes)):
            raise Breakdown(time + steps * dt, int(np.argmin(np.isfinite(changes))))
        self.space.state, self._spare = pair[::-1] if len(times) % 2 else pair
        work = len(times) * self.values * self.space.stage_cost + steps * self._kick_cost
        self.cost += STEP_OVERHEAD + work
        self.memory.steps += steps
        self.memory.dt = dt
        self.memory.speeds = [math.sqrt(c / self.equation.grid.count) / dt for c in changes]

    def _program(
        self, stages: list[Stage], pair: tuple[Field, Field]
    ) -> tuple[Program, np.ndarray]:
        """And the stages' times, shares and draws."""
        call, ahead = functools.cache(self.space.call), self._correlated
        draws = np.array([stage.draw for stage in stages if stage.share])
        sweep: list = []
        steps: list[Step] = [sweep]
        kicks = 0
        for i, stage in enumerate(stages):
            fields = {"state": pair[i % 2], "next": pair[1 - i % 2]}
            if stage.share and ahead:
                if kicks % len(ahead) == 0:
                    sweep = []
                    steps += [functools.partial(self._fill, draws[kicks:][: len(ahead)]), sweep]
                fields[CORRELATED] = ahead[kicks % len(ahead)]
                kicks += 1
            sweep.append(call(stage.kernel, **fields))
        last = len(stages) % 2
        sweep.append(call(self._kernels.change, state=pair[last], next=pair[1 - last]))
        slots = self._kernels.kicks.drawing.stop
        program = self.space.program([step for step in steps if step], slots)
        return program, np.array([stage[1:] for stage in stages]).T

    def _fill(self, draws: np.ndarray) -> None:
        """The correlated noise of the batch's next kicks."""
        first, xp = 0, self.space.device.xp
        for source in self._sources:
            made = source.fields(2 * self.memory.steps + draws)
            for field, values in zip(self._correlated, made, strict=False):
                field.values[first : first + len(values)] = xp.asarray(values)
            first += made.shape[1]
