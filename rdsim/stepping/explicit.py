"""What the adaptive schemes share whose stages are kernels on the cells."""

import abc
import functools
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from rdsim.base.errors import InputError
from rdsim.discretisation.equation import Equation
from rdsim.discretisation.formulas import Formulas
from rdsim.discretisation.lowering import TIME
from rdsim.discretisation.movement.pace import Pace
from rdsim.discretisation.spaces import CellSpace
from rdsim.discretisation.statistics import Statistics
from rdsim.discretisation.switching import Span
from rdsim.stepping.controller import Binding, Task
from rdsim.stepping.resting import ActiveTiles
from rdsim.stepping.stepper import CellStepper, Steps
from rdsim_kernels.cells import Call, Reduction, scalar
from rdsim_kernels.device import Device, Step
from rdsim_kernels.fields import Field
from rdsim_kernels.terms import Term, Vector
from rdsim_kernels.trees import leaves

# Round-off in the error estimate reaches about 4 eps dt ρ. In float32, to excuse all that would
# excuse real errors too, so there it is left to shorten the steps.
_STENCIL_NOISE = {"float64": 16.0, "float32": 0.25}
_REACTION_MARGIN = 1.3  # the reactions' share of ρ is an estimate, and some steps old
_STIFF_SPAN = 8.0  # dt ρ
_DRIFT = 1.05  # by which the rates may quicken before the limits of a current are worked out anew
_RUNG = 1.15  # between the shapes of a ``Pace`` that are told apart, and between the steps tried
_SAFE_TURN = 0.3  # dt times the frequency, at which no scheme of second order shows growth
_GROWTH = 1 + 1e-3  # in one step. The error estimate sees so slow a growth long before it matters
_found: dict[Hashable, float] = {}


def norm_sums(
    formulas: Formulas, errors: Vector, olds: Vector, news: Vector, means: Vector
) -> list[tuple[Reduction, Term]]:
    sums: list[tuple[Reduction, Term]] = []
    for error, old, new, mean in zip(errors, olds, news, means, strict=True):
        # Taken about the last mean, so that a variation of 1e-8 does not cancel away.
        offset = formulas.within(new - mean)
        sums += [("squares", error), ("squares", new - old), ("squares", offset), ("sum", offset)]
    return sums


class ExplicitStepper(CellStepper):
    """ρ estimates the spectral radius of what the scheme treats explicitly."""

    further_stages: ClassVar[int] = (
        1  # the ``stage_fields`` that it needs beside the two ``fields``
    )
    explicit_reactions: ClassVar[bool] = True
    takes_any_step: ClassVar[bool] = False  # else a fixed one beyond its limit is refused

    def __init__(self, equation: Equation, steps: Steps, device: Device) -> None:
        super().__init__(CellSpace(equation, device), steps)
        c, pace = self.control, equation.formulas.pace
        c.hysteresis, c.linear_round_off = 1.1, _STENCIL_NOISE[self.precision]
        c.reaction_weight = _REACTION_MARGIN * self.explicit_reactions
        c.stable_span, c.stiff_span = self._stable_span, _STIFF_SPAN
        c.has_reviews = bool(pace)
        # Transport may quicken at any step, and a history needs the speeds of each.
        c.has_unmeasured = bool(steps.dt) and not (pace or equation.lags)
        self.stage_fields = [self.space.field() for _ in range(self.further_stages)]
        self.tiles = ActiveTiles.of(self)
        if self.tiles:
            self.controller.complete_samples = self.tiles.completed

    @abc.abstractmethod
    def amplification(self, z: NDArray[Any], span: float) -> NDArray[Any]:
        """Return a step's factor on u' = λu, with z = dt λ, by the stages taken for dt ρ = span."""

    @property
    @abc.abstractmethod
    def longest_span(self) -> float:
        """The greatest dt ρ for real λ."""

    def stages(self, calls: list[Call], bindings: Sequence[Binding], weight: float = 1.0) -> Task:
        """Return the task of a step, whose stages each cost ``weight`` times a plain one."""
        calls = self.tiles.confined(calls) if self.tiles else calls
        program = self.space.program([calls], 1 + max(binding.slot for binding in bindings))
        return Task(
            program, bindings, (len(calls) + 1) * weight * self.values * self.space.stage_cost
        )

    def reading(self, turn: int, calls: Callable[[Field], list[Call]]) -> list[Step]:
        made = calls(self.fields[turn])
        return [self.tiles.observing(made) if self.tiles else made]

    def cross(self, span: Span) -> Iterator[float]:
        if self.tiles:
            self.tiles.begin()
        return super().cross(span)

    def survey(self) -> None:
        assert self.tiles is not None
        self.tiles.survey()

    def check_start(self) -> None:
        if self.steps.dt and not self.takes_any_step:
            list(self.cross(Span(0.0, 0.0)))
            longest = min(self.control.stable_span / self.control.radius, self.control.longest)
            if min(self.steps.dt, self.steps.interval) > longest:
                raise InputError(
                    f"solver.dt: {self.steps.dt:g} is beyond the stability limit of this scheme on "
                    f"this grid, {longest:.4g}. Take a smaller dt, leave it out, or "
                    'set solver.scheme = "rkc".'
                )

    def review(self, statistics: Statistics, time: float) -> None:
        c, bounds, pace = self.control, self.controller, statistics.pace
        if not c.paced:
            return
        if not self.has_steady_pace:
            pace = Pace(*(_DRIFT * bound for bound in pace))
        bounds.lower[: c.paced], bounds.upper[: c.paced] = (
            np.divide(statistics.pace, _DRIFT**2),
            pace,
        )
        bounds.upper[c.paced] = radius = statistics.radius + (_DRIFT - 1) * c.radius / 4
        c.longest = self.longest_step(pace, radius)

    def longest_step(self, pace: Pace, reaction_radius: float) -> float:
        """Return the longest step that is stable for the transport's complex eigenvalues."""
        radius = self.control.radius
        return turning_step(type(self), self.amplification, self.longest_span, pace, radius)

    @functools.cached_property
    def has_steady_pace(self) -> bool:
        """Whether the transport's speeds stay as they are. Past states are among the maps."""
        used = {leaf for bound in self.equation.formulas.pace for leaf in leaves(bound)}
        reads_state = any(leaf[0] == "cell" and leaf[1] != "maps" for leaf in used)
        return not (reads_state or scalar(TIME) in used or self.equation.lags)

    @functools.cached_property
    def _stable_span(self) -> float:
        """The greatest dt ρ. The region of stability is a thin strip, so complex rates get less."""
        span, growth = 0.5, 1.2
        rays = [rate / abs(rate) for rate in self.space.diffusion_rates if rate.imag > 0]
        while rays and growth * span < self.longest_span:
            z = -growth * span * np.outer(rays, np.linspace(0, 1, 200))
            if np.abs(self.amplification(z, growth * span)).max() > 1 + 1e-9:
                return span
            span *= growth
        return self.longest_span


def turning_step(
    scheme: Hashable,
    amplification: Callable[[NDArray[Any], float], NDArray[Any]],
    longest_span: float,
    pace: Pace,
    radius: float,
) -> float:
    """Return the longest stable step where currents turn the eigenvalues off the real axis.

    A scheme's stages are those for dt times ``radius``, which is at most ``longest_span``.
    """
    if not pace.frequency * longest_span > _SAFE_TURN * radius or radius == math.inf:
        return math.inf
    sizes = (radius, radius, radius, radius * radius)
    rungs = [
        math.ceil(math.log(max(x / s, 1e-12), _RUNG)) for x, s in zip(pace, sizes, strict=False)
    ]
    key = (scheme, longest_span, *rungs)
    if key not in _found:
        shape = Pace(*(_RUNG**rung for rung in rungs))
        outline, span = shape.outline(), _SAFE_TURN / shape.frequency
        # Rounding up must not take the far end beyond what the stages are chosen for.
        outline.real /= max(1.0, shape.decay)
        while (longer := span * _RUNG) < longest_span:
            if np.abs(amplification(longer * outline, longer)).max() > _GROWTH:
                break
            span = longer
        _found[key] = span if longer < longest_span else math.inf
    return _found[key] / radius
