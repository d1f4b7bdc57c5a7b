"""Follow one orbit with its tangent equation, for ever longer times, and average its stretching.

The tangent vectors are kept orthonormal, as in Benettin's method. The first quarter of the time is
left to the transient. The rest is averaged under a Hann window, in which a cycle leaves no trace.
The mean is that series' Fourier mode zero, and the next modes show how much of it is chance.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rdsim.base.errors import InputError
from rdsim.discretisation.observing import Observer
from rdsim.model.scenario.linearised import with_tangents
from rdsim.model.trace import columns_of
from rdsim.simulation.assembly import check_memory
from rdsim.simulation.communicator import Communicator
from rdsim.simulation.problem import Choice, Problem
from rdsim.studies.tangent_flow import TangentFlow, changed_equation, windowed_mean

Array = NDArray[np.float64]

SAMPLES = 64  # of the stretching, each time that the orbit's length doubles
_SLOW_MODES = 8  # from which the error is estimated
_HANN = 2  # the power of the sine in the window of a mean
_SIGNIFICANT = 3.0  # standard errors
_LEAST_EFOLDINGS = 10.0  # that prove exponential growth: shear and transients give a few
_AT_REST = 1e-6  # the relative change of a state, in the later half of the time


class Estimate(NamedTuple):
    """The exponents, and their means so far at each of the ``times``, indexed [time, exponent]."""

    exponents: Array
    errors: Array
    times: Array
    running: Array
    is_moving: bool

    @property
    def efoldings(self) -> float:
        """Those of the fastest disturbance, after the transient."""
        return float(self.exponents[0] * np.ptp(self.times))

    @property
    def is_chaotic(self) -> bool:
        is_positive = self.exponents[0] > _SIGNIFICANT * self.errors[0]
        return bool(self.is_moving and is_positive and self.efoldings > _LEAST_EFOLDINGS)

    @property
    def is_attracted(self) -> bool:
        """Whether every disturbance fades."""
        is_negative = self.exponents[0] < -_SIGNIFICANT * self.errors[0]
        return bool(is_negative and self.efoldings < -_LEAST_EFOLDINGS)


class Orbit(TangentFlow):
    """The orbit from a problem's start, at first up to ``duration``, with ``count`` tangents.

    ``traces`` has the times and values of one ``column`` of the trace, for each latest sample.
    """

    def __init__(
        self, problem: Problem, choice: Choice, count: int, column: str | None = None
    ) -> None:
        self._problem, self._choice, self._species = problem, choice, len(problem.scenario.species)
        unknowns = self._species * int((problem.sampler(choice.cells).volumes > 0).sum())
        if count > unknowns and not problem.scenario.kind.has_delay:
            raise InputError(
                f"count: got {count}, but the equations have {unknowns} unknowns, and as many "
                "exponents. Ask for no more."
            )
        # The tangents take as much room as the same equations on so many more cells.
        check_memory(
            problem,
            choice.but(cells=(*choice.cells[:-1], choice.cells[-1] * (count + 1))),
            4,
            Communicator(),
        )
        equation = changed_equation(problem, choice, functools.partial(with_tangents, count=count))
        rows = np.arange(self._species, (count + 1) * self._species).reshape(count, -1)
        super().__init__(problem, choice, equation, rows.tolist(), problem.time.interval)
        self._logs: list[Array] = []
        self.traces: list[Array] = []
        self._observer = None
        if column:
            self._observer = observer = Observer(
                equation.sampler, equation.weights, choice.order != 2
            )
            self._column = columns_of(
                equation.scenario.species_names, [*equation.scenario.observables]
            ).index(column)
            self.stepper.observe(observer.kernel, observer.maps, observer.scalars)

    def begin(self, duration: float) -> Estimate:
        """Follow the orbit from its start for so long."""
        start, count = self._problem.initial_state(self._choice), len(self._rows)
        self.start(np.concatenate([start, *[0 * start] * count]))
        # Until the longest delay has passed, the tangents have no past of their own to be given.
        delay = max((lag.tau for lag in self.equation.lags), default=0.0)
        if 8 * delay > duration:
            raise InputError(
                f"duration: {duration:g} is too short for a delay of {delay:g}. "
                f"Give at least {8 * delay:g}."
            )
        self.advance(1.01 * delay)
        random = np.random.default_rng(self.equation.scenario.solver.seed)
        shapes = random.standard_normal((count, count if delay else 1, *start.shape))
        waves = np.arange(shapes.shape[1]) * math.pi / (delay or 1.0)
        self.seed(lambda age: np.einsum("vw...,w->v...", shapes, np.cos(waves * age)))
        self.orthonormalise()
        self._follow_to(duration / 4)
        self._follow_to(duration / 2)
        return self.double()

    def double(self) -> Estimate:
        """Follow the orbit for as long again."""
        before = self.state[: self._species]
        self._follow_to(2 * self.time)
        earlier, later = self._logs[-2:]
        logs = np.concatenate([earlier[::2] + earlier[1::2], later])
        times = np.linspace(self.time / 4, self.time, len(logs) + 1)
        rates = logs / (times[1] - times[0])
        turns = np.outer((np.arange(len(rates)) + 0.5) / len(rates), 1 + np.arange(_SLOW_MODES))
        with np.errstate(invalid="ignore"):  # an event may wipe out a direction
            means = windowed_mean(times, rates, _HANN)
            waves = np.exp(2j * np.pi * turns)[:, :, None] * (rates - means)[:, None]
            errors = np.sqrt((abs(windowed_mean(times, waves, _HANN)) ** 2).mean(axis=0))
        running = np.cumsum(rates, axis=0) / np.arange(1, len(rates) + 1)[:, None]
        order = np.argsort(-means, kind="stable")
        is_moving = self._change > _AT_REST * np.abs(before).max()
        return Estimate(
            means[order],
            np.nan_to_num(errors[order]),
            times[1:],
            running[:, order],
            bool(is_moving),
        )

    def _follow_to(self, time: float) -> None:
        first, stride, logs = self.state[: self._species], (time - self.time) / SAMPLES, []
        self.traces, self._change = self.traces[-SAMPLES:], 0.0
        for _ in range(SAMPLES):
            logs.append(self.stretch(stride))
            self._change = max(self._change, np.abs(self.state[: self._species] - first).max())
            if self._observer:
                rows = self._observer.rows(self.stepper.take_samples())
                self.traces.append(rows[:, [0, self._column]])
        self._logs.append(np.array(logs))


def maxima(trace: Array) -> Array:
    """Return the local maxima of samples in rows (time, value), by parabolas through three."""
    times, values = trace.T
    peaks = 1 + np.flatnonzero((values[1:-1] > values[:-2]) & (values[1:-1] >= values[2:]))
    before, after = times[peaks] - times[peaks - 1], times[peaks + 1] - times[peaks]
    with np.errstate(all="ignore"):  # at an event there are two samples, and the peak is a corner
        rise, fall = (
            (values[peaks] - values[peaks - 1]) / before,
            (values[peaks + 1] - values[peaks]) / after,
        )
        slope, curvature = (
            (rise * after + fall * before) / (before + after),
            (fall - rise) / (before + after),
        )
        excess = -(slope**2) / (4 * curvature)
    return np.asarray(values[peaks] + np.where(np.isfinite(excess), excess, 0.0))
