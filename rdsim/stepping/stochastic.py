"""The schemes for equations with noise.

Step n makes the draw 2n + 1, and a batch that starts with it may open with the draw 2n. So the
random numbers follow from the seed and from ``Memory.steps``, which is stored with each frame.
"""

import abc
import functools
import math
from typing import ClassVar, NamedTuple

import numpy as np

from rdsim.base.errors import InputError
from rdsim.discretisation.correlation import CorrelatedNoise
from rdsim.discretisation.equation import Equation
from rdsim.discretisation.formulas import Formulas, Slots
from rdsim.discretisation.movement.pace import Pace
from rdsim.discretisation.spaces import CellSpace
from rdsim.stepping import controller_records as records
from rdsim.stepping.controller import Binding, Task, clock
from rdsim.stepping.euler import STABILITY_MARGIN, BatchStepper, change_kernel, euler_limit
from rdsim.stepping.noise_increments import CORRELATED, NoiseIncrements, streams
from rdsim.stepping.stepper import MOST_STEPS, Steps
from rdsim_kernels.cells import CellKernel, cells, kernel
from rdsim_kernels.chance import drawing_scalars
from rdsim_kernels.device import Device, Step
from rdsim_kernels.terms import Column, Vector

_CORRELATED_VALUES = 2**17  # that are made at once
_MOST_CORRELATED = 64  # draws that are made at once
_WHITE_COST = 2.0  # of a draw in one cell
_CORRELATED_COST = 12.0
_MODES = (2048, 64, 24)  # that are sampled along each axis, by the number of dimensions
_WIDEST = 6.0  # k ℓ, beyond which correlated noise has no power
_RUNGS = 8  # to an octave, of the rates that are told apart


class Stage(NamedTuple):
    """A kernel that reads one of the two fields as "state", and writes the other as "next"."""

    kernel: CellKernel
    time: float  # in steps from the start of the batch
    share: float = 0.0  # of a step, that its increment spans
    draw: int = 0  # counted from the batch's first


class NoisyKernels(abc.ABC):
    def __init__(self, formulas: Formulas) -> None:
        slots = Slots(formulas)
        self.dt, (self.dt_term,) = slots.take(1)
        self.increments = NoiseIncrements(formulas, slots)
        self.rate = self.increments.rate_kernel()
        self.change = change_kernel(formulas)

    @abc.abstractmethod
    def stages(self, steps: int) -> list[Stage]:
        """Return the stages of a batch."""


class NoisyStepper(BatchStepper):
    kernels: ClassVar[type[NoisyKernels]]
    usual_tolerance: ClassVar[float]

    @staticmethod
    def copies(species: int) -> int:
        return 3

    def __init__(self, equation: Equation, steps: Steps, device: Device) -> None:
        space, self._kernels = CellSpace(equation, device), equation.formulas.built(self.kernels)
        super().__init__(space, steps, *filter(None, [self._kernels.rate]))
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
        self._increment_cost = equation.grid.count * (
            _WHITE_COST * white + _CORRELATED_COST * count
        )

    def check_start(self) -> None:
        dt, limit = self.steps.dt, self.stable_step()
        if self.takes_for_ever(limit):
            raise InputError(
                f"time.end: the schemes for noise are explicit, and stable up to dt = {limit:.4g} "
                f"here, which means over {MOST_STEPS:g} steps. Take fewer cells or slower rates."
            )
        if dt is not None and min(dt, self.steps.interval) > limit * (1 + 1e-12):
            raise InputError(
                f"solver.dt: {dt:g} is beyond the stability limit of the schemes for noise on this "
                f"grid, {limit:.4g}. Take a smaller dt or fewer cells, or leave dt out."
            )

    def further_rate(self) -> float:
        found = self.controller.probed[len(self.probe.kernel.reductions) :]
        return float(found[0]) if found.size else 0.0

    def own_step(self, pace: Pace, radius: float, time: float) -> float:
        # A source has no slope to limit the step by.
        rate = self._fluctuation_rate(max(radius, 1 / self.steps.interval), pace.decay)
        allowed = 4 * (self.steps.tolerance or self.usual_tolerance)
        accurate = allowed ** (1 / self.order) / rate
        if any(forcing.is_demographic for forcing in self.equation.formulas.noise):
            # Extinction comes 0.7 steps late, and its probability rises by at most rate/e.
            accurate = min(accurate, allowed / max(radius, 1 / (time + self.steps.interval)))
        # Within this limit a step also keeps populations positive.
        emptying = max(1 / euler_limit(self.space.diffusion_rates), 1 / pace.euler_step, pace.drain)
        return float(min(STABILITY_MARGIN / max(emptying + radius, 1e-300), accurate))

    @functools.cached_property
    def _fluctuation_rate(self) -> "FluctuationRate":
        return FluctuationRate(self.space, self.order)

    def step(self, kind: int, variant: int, turn: int) -> Task:
        kernels, pair = self._kernels, self.fields[:: -1 if turn else 1]
        stages = kernels.stages(variant)
        call, ahead = functools.cache(self.space.call), self._correlated
        draws = np.array([stage.draw for stage in stages if stage.share])
        sweep: list = []
        steps: list[Step] = [sweep]
        increments = 0
        for i, stage in enumerate(stages):
            fields = {"state": pair[i % 2], "next": pair[1 - i % 2]}
            if stage.share and ahead:
                if increments % len(ahead) == 0:
                    sweep = []
                    steps += [
                        functools.partial(self._fill, draws[increments:][: len(ahead)]),
                        sweep,
                    ]
                fields[CORRELATED] = ahead[increments % len(ahead)]
                increments += 1
            sweep.append(call(stage.kernel, **fields))
        last = len(stages) % 2
        sweep.append(call(kernels.change, state=pair[last], next=pair[1 - last]))
        drawing = kernels.increments.drawing
        program = self.space.program([step for step in steps if step], drawing.stop)
        program.scalars[:, drawing] = drawing_scalars(
            self.equation.scenario.solver.seed, 0, *self._slabs
        )
        times, shares, numbers = zip(*(stage[1:] for stage in stages), (0, 0, 0), strict=True)
        bindings = [
            clock(times),
            Binding(records.COPIED, kernels.dt.start, "dt"),
            Binding(
                records.SCALED,
                kernels.increments.root.start,
                "root_dt",
                list(map(math.sqrt, shares)),
            ),
            Binding(records.SHIFTED, drawing.start + 3, "low_draw", numbers),
            Binding(records.COPIED, drawing.start + 4, "high_draw"),
        ]
        cost = len(stages) * self.values * self.space.stage_cost + variant * self._increment_cost
        return Task(program, bindings, cost, bool(last))

    def _fill(self, draws: np.ndarray) -> None:
        """Draw the correlated noise of the batch's next increments."""
        first, xp = 0, self.space.device.xp
        for source in self._sources:
            made = source.fields(2 * self.control.steps + draws)
            for field, values in zip(self._correlated, made, strict=False):
                field.values[first : first + len(values)] = xp.asarray(values)
            first += made.shape[1]


class _MaruyamaKernels(NoisyKernels):
    def __init__(self, formulas: Formulas) -> None:
        super().__init__(formulas)
        drifted = Column(formulas.state) + formulas.rates(self.dt_term)
        self._step = kernel(next=self.increments.first_order(drifted), with_ghosts=["next"])

    def stages(self, steps: int) -> list[Stage]:
        return [Stage(self._step, n, 1.0, 2 * n + 1) for n in range(steps)]


class Maruyama(NoisyStepper):
    """Steps u ← u + dt F(u) + g(u) ΔW, which have weak order 1 and strong order 1/2."""

    order = 1
    citation = "the Euler-Maruyama scheme"
    kernels = _MaruyamaKernels
    usual_tolerance = 5e-3


class _HeunKernels(NoisyKernels):
    def __init__(self, formulas: Formulas) -> None:
        super().__init__(formulas)

        def writing(values: Vector) -> CellKernel:
            return kernel(next=values, with_ghosts=["next"])

        drifted = Column(formulas.state) + formulas.rates(self.dt_term)
        mean = (drifted + cells("next", formulas.count)) * 0.5
        self._opening = (
            writing(self.increments.second_order(formulas.state)) if formulas.noise else None
        )
        self._predictor = writing(drifted)
        turns = (True, False) if self.increments.depend_on_order else (False,)
        self._correctors = [writing(self.increments.second_order(mean, back)) for back in turns]

    def stages(self, steps: int) -> list[Stage]:
        found = [Stage(self._opening, 0, 0.5)] if self._opening else []
        for n in range(steps):
            corrector = self._correctors[n % len(self._correctors)]
            share = 0.5 if n == steps - 1 else 1.0
            found += [Stage(self._predictor, n), Stage(corrector, n + 1, share, 2 * n + 1)]
        return found


class Heun(NoisyStepper):
    """Heun's steps for the drift, between two half increments of noise (Strang's splitting).

        u ← increment(u, dt/2),   v = u + dt F(u),   u ← increment((u + v + dt F(v))/2, dt/2)

    Within a batch the two halves that meet are one increment. The weak order is 2 and the strong
    order 1, or 1/2 where one species' noise depends on another's. Both stages are Euler steps, so
    whatever keeps those positive keeps these positive.
    """

    order = 2
    citation = "Heun's scheme, with any noise split off in Strang's manner"
    kernels = _HeunKernels
    usual_tolerance = 1e-3


class FluctuationRate:
    """The λ of a single mode with the same bias as all together, in the worst species.

    A mode that decays at the rate λ under noise of power S has the variance S/2λ. A scheme of weak
    order p overstates its root by (λ dt)^p/4, to leading order. The mean of that over the grid's
    modes, weighted by their variances, is what the tolerance bounds.
    """

    def __init__(self, space: CellSpace, order: int) -> None:
        equation, self._order, self._modes = space.equation, order, []
        grid, stencil = equation.grid, equation.stencil
        assert stencil is not None
        for i, species in enumerate(equation.scenario.species):
            if species.noise is None:
                continue
            length, count = species.noise.length or 0.0, _MODES[len(grid.cells) - 1]
            tops = [
                min(math.pi / h, _WIDEST / length if length else math.inf) * (n > 1)
                for h, n in zip(grid.spacing, grid.cells, strict=True)
            ]
            waves = np.ix_(*((np.arange(count) + 0.5) / count * top for top in tops))
            power = np.exp(-sum((k * length) ** 2 for k in waves) / 2)
            shape, linear = stencil.k2(waves) / stencil.largest_k2, space.stiffest_diffusion[i, i]
            self._modes.append((shape, abs(linear), bool(species.fluxes), power))
        self._on_rung = functools.cache(self._rate)

    def __call__(self, reactions: float, transport: float) -> float:
        """Given the rate at which the longest waves change, and fluxes damp the shortest."""
        return self._on_rung(_rounded_up(reactions), _rounded_up(transport))

    def _rate(self, slowest: float, transport: float) -> float:
        worst = 1.0
        for shape, linear, has_fluxes, power in self._modes:
            rates = 1 + shape * max(linear, transport * has_fluxes) / slowest
            worst = max(worst, float(np.average(rates**self._order, weights=power / rates)))
        return float(slowest * worst ** (1 / self._order))


def _rounded_up(rate: float) -> float:
    return rate and float(2 ** (math.ceil(_RUNGS * math.log2(rate)) / _RUNGS))
