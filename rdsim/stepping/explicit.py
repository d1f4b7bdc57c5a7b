"""What the adaptive schemes share whose stages are kernels on the cells."""

import abc
import functools
import math
from collections.abc import Hashable, Sequence
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from rdsim.base.errors import InputError
from rdsim.discretisation.equation import Equation
from rdsim.discretisation.formulas import Formulas
from rdsim.discretisation.lowering import TIME
from rdsim.discretisation.movement.pace import Pace
from rdsim.discretisation.spaces import CellSpace
from rdsim.stepping.control import ControlledStepper, Norms
from rdsim.stepping.stepper import Steps
from rdsim.stepping.turning import turning_step
from rdsim_kernels.cells import Call, Reduction
from rdsim_kernels.device import Device, Program
from rdsim_kernels.terms import Term, Vector

# Round-off in the error estimate reaches about 4 eps dt ρ. In float32, to excuse all that would
# excuse real errors too, so there it is left to shorten the steps.
_STENCIL_NOISE = {"float64": 16.0, "float32": 0.25}
_REACTION_MARGIN = 1.3  # the reactions' share of ρ is an estimate, and some steps old
_TRANSPORT_MARGIN = 1.1  # it follows the state too, but is a bound
_STIFF_SPAN = 8.0  # dt ρ
_MOST_PROGRAMS = 256
_REPEATS = (64, 8, 2)  # even, and few, since each count needs a program
_SUMS = 4  # for each species, in ``norm_sums``


def norm_sums(
    formulas: Formulas, errors: Vector, olds: Vector, news: Vector, means: Vector
) -> list[tuple[Reduction, Term]]:
    sums: list[tuple[Reduction, Term]] = []
    for error, old, new, mean in zip(errors, olds, news, means, strict=True):
        # Taken about the last mean, so that a variation of 1e-8 does not cancel away.
        offset = formulas.within(new - mean)
        sums += [("squares", error), ("squares", new - old), ("squares", offset), ("sum", offset)]
    return sums


def read_norms(
    sums: Sequence[float], cells: float, means: Sequence[float]
) -> tuple[list[Norms], list[float]]:
    """What ``norm_sums`` found about these means, and the new means."""
    norms, new_means = [], []
    for i, mean in enumerate(means):
        error, change, squares, shift = sums[_SUMS * i : _SUMS * (i + 1)]
        shift /= cells
        variation = math.sqrt(abs(squares / cells - shift * shift))
        new_means.append(mean + shift)
        size = math.hypot(variation, mean + shift)
        norms.append(Norms(math.sqrt(error / cells), variation, math.sqrt(change / cells), size))
    return norms, new_means


class ExplicitStepper(ControlledStepper):
    """``radius`` estimates ρ, the spectral radius of what the scheme treats explicitly."""

    hysteresis = 1.1
    explicit_reactions: ClassVar[bool] = True
    takes_any_step: ClassVar[bool] = False  # else a fixed one beyond its limit is refused
    space: CellSpace

    def __init__(self, equation: Equation, steps: Steps, device: Device) -> None:
        super().__init__(equation, steps, device)
        self.space = CellSpace(equation, device)
        self._programs: dict[Hashable, Program] = {}

    @abc.abstractmethod
    def calls(self, stages: int, measured: bool) -> list[Call]:
        """Those of a step from the present state. If ``measured``, the last gives ``norm_sums``."""

    @abc.abstractmethod
    def stages_for(self, span: float) -> int:
        """The fewest that are stable for dt ρ = span."""

    @abc.abstractmethod
    def move_on(self, stages: int) -> None:
        """Make a step's result the state. Doing so twice leaves every field in its old role."""

    @abc.abstractmethod
    def amplification(self, z: NDArray[Any], span: float) -> NDArray[Any]:
        """A step's factor on u' = λu, with z = dt λ, by the stages taken for dt ρ = span."""

    @property
    @abc.abstractmethod
    def longest_span(self) -> float:
        """The greatest dt ρ for real λ."""

    @property
    def arrangement(self) -> Hashable:
        """What tells apart the ways in which the scheme's fields may be in use."""
        return self.space.state

    def program(self, stages: int, slots: int) -> Program:
        key = (stages, self.arrangement)
        if (program := self._programs.get(key)) is None:
            if len(self._programs) > _MOST_PROGRAMS:
                self._programs.clear()
            program = self.space.program([self.calls(stages, measured=True)], slots)
            self._programs[key] = program
        return program

    def check_start(self) -> None:
        if self.steps.dt and not self.takes_any_step:
            self.probe(0.0)
            if min(self.steps.dt, self.steps.interval) > self.longest_step():
                raise InputError(
                    f"solver.dt: {self.steps.dt:g} is beyond the stability limit of this scheme on "
                    f"this grid, {self.longest_step():.4g}. Take a smaller dt, leave it out, or "
                    'set solver.scheme = "rkc".'
                )

    def begin(self, time: float) -> None:
        self.probe(time)

    def probe(self, time: float) -> None:
        self.statistics = self.space.statistics(time)
        self._means = self._trial_means = self.statistics.means.tolist()
        reactions = _REACTION_MARGIN * self.statistics.radius * self.explicit_reactions
        pace = self.statistics.pace
        moving = _TRANSPORT_MARGIN * max(pace.decay, pace.frequency)
        self.radius = max(self._diffusion_radius, moving) + reactions
        self._turning_step = self.turning_limit(pace)

    def turning_limit(self, pace: Pace) -> float:
        """The longest step that is stable for the transport's complex eigenvalues."""
        return turning_step(type(self), self.amplification, self.longest_span, pace, self.radius)

    def first_step(self) -> float:
        return 0.1 / max(self.radius, self.statistics.radius)

    def round_off_gain(self, dt: float) -> float:
        noise = _STENCIL_NOISE[self.precision]
        return super().round_off_gain(dt) + dt * self.radius * noise

    def is_stiff(self, dt: float) -> bool:
        return dt * self.radius > _STIFF_SPAN

    def longest_step(self) -> float:
        return min(self._stable_span / self.radius, self._turning_step)

    def norms(
        self, program: Program, means: slice, stages: int, weight: float = 1.0
    ) -> list[Norms]:
        """Run a step, whose stages each cost ``weight`` times a plain one."""
        program.scalars[-1, means] = self._means
        norms, self._trial_means = read_norms(program.run(), self.statistics.cells, self._means)
        cost = (stages + 1) * weight * self.values * self.space.stage_cost
        self._last, self.cost = (stages, program, cost), self.cost + cost
        return norms

    def conclude(self, accepted: bool) -> None:
        if accepted:
            self._means = self._trial_means
            self.move_on(self._last[0])

    def repeat(self, dt: float, most: int, unwatched: float) -> int:
        """More than those only while the stages would do for much faster reactions."""
        if self.equation.formulas.pace:  # the transport may quicken at any step
            return 0
        stages, program, cost = self._last
        span = dt * (self.radius + self.statistics.radius * self.explicit_reactions)
        has_room = span <= self.longest_span and self.stages_for(span) <= stages
        steps = next((n for n in _REPEATS if n <= most and (has_room or n <= unwatched)), 0)
        if not steps:
            return 0
        key = (stages, self.arrangement, steps)
        if key not in self._programs:
            pair = []
            for _ in range(2):
                pair += self.calls(stages, measured=False)
                self.move_on(stages)
            slots = program.scalars.shape[1]
            self._programs[key] = self.space.program([pair * (steps // 2)], slots)
        scalars = self._programs[key].scalars.reshape(steps, -1, program.scalars.shape[1])
        scalars[:] = program.scalars[: scalars.shape[1]]
        scalars[..., TIME] += dt * np.arange(1, steps + 1)[:, None]
        self._programs[key].run()
        self.cost += steps * cost
        return steps

    @functools.cached_property
    def _diffusion_radius(self) -> float:
        return float(np.abs(self.space.diffusion_rates).max(initial=1e-300))

    @functools.cached_property
    def _stable_span(self) -> float:
        """Shorter for complex rates, since the region of stability is a thin strip."""
        span, growth = 0.5, 1.2
        rays = [rate / abs(rate) for rate in self.space.diffusion_rates if rate.imag > 0]
        while rays and growth * span < self.longest_span:
            z = -growth * span * np.outer(rays, np.linspace(0, 1, 200))
            if np.abs(self.amplification(z, growth * span)).max() > 1 + 1e-9:
                return span
            span *= growth
        return self.longest_span
