"""Integrate single orbits, sampled evenly along their length rather than in time."""

import contextlib
import copy
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import sympy
from numpy.polynomial import polynomial
from scipy.integrate import ODEintWarning, odeint
from scipy.optimize import brentq

from rdsim.theory.dynamics.vector_field import Array, LogChart, VectorField

_MAX_CALLS = 40_000  # of the rates, for one arc
_MAX_STEPS = 3000  # between two samples
ARC_LENGTH = 3.0  # of one arc of an orbit, in σ
ARC_STEPS = 300  # samples along it
ROUGH = 1e-7  # the tolerance for seeing where an orbit goes
FINE = 1e-10  # the tolerance for an orbit that is reported
_SAMPLES = np.linspace(0.0, ARC_LENGTH, ARC_STEPS + 1)
_FITTED = 6  # samples, through which an arc's end is interpolated
_FAR = 300.0  # the distance at which an orbit has escaped, in typical sizes
_BEYOND_ALL = 1e30  # the same, for an orbit that is to be followed wherever it goes
_NEGATIVE = -1e-6  # a scaled density that is more than the error of integration
_ZERO_RATE = 1e-7  # an eigenvalue, relative to the largest


@dataclass(frozen=True)
class Arc:
    """A piece of an orbit: times, scaled states and the same in ``chart``, as (species, points)."""

    times: Array
    states: Array
    coordinates: Array
    chart: LogChart

    def __getitem__(self, part: slice) -> "Arc":
        return Arc(self.times[part], self.states[:, part], self.coordinates[:, part], self.chart)

    @property
    def is_whole(self) -> bool:
        """Whether integration got to the end of at least one arc."""
        return len(self.times) > ARC_STEPS

    def until(self, time: float) -> "Arc":
        """Return the part before a time, ending on it exactly if the arc gets that far."""
        index = int(np.searchsorted(self.times, time))
        if index == len(self.times):
            return self
        arc = self.ended(index, -1, time)
        arc.times[-1] = time
        return arc

    def ended(self, index: int, row: int, level: float) -> "Arc":
        """Return the part up to where, just before sample ``index``, a coordinate reaches a level.

        Row -1 is the time.
        """
        first = max(0, min(index - _FITTED // 2, len(self.times) - _FITTED))
        table = np.vstack([self.coordinates, self.times])
        near = table[:, first : first + _FITTED].T
        fit = polynomial.polyfit(np.arange(len(near)) + first - index, near, len(near) - 1)
        with contextlib.suppress(ValueError):  # then the sample itself is on the level
            at = brentq(lambda s: polynomial.polyval(s, fit[:, row]) - level, -1.0, 0.0)
            table[:, index] = polynomial.polyval(at, fit)
        w, nonnegative = table[:-1, : index + 1], self.chart.field.nonnegative
        states = self.chart.state(w)
        states[nonnegative] = states[nonnegative].clip(0.0)
        return Arc(table[-1, : index + 1], states, w, self.chart)

    @staticmethod
    def joined(arcs: Sequence["Arc"]) -> "Arc":
        """Consecutive arcs, each of which starts on the last point of the one before."""
        parts = [arcs[0], *(arc[1:] for arc in arcs[1:])]
        return Arc(
            np.concatenate([arc.times for arc in parts]),
            np.hstack([arc.states for arc in parts]),
            np.hstack([arc.coordinates for arc in parts]),
            arcs[0].chart,
        )


class Flow:
    """The orbits of a field at fixed scaled ``parameters``, by LSODA, which copes with stiffness.

    The independent variable σ has dσ² = (c dt)² + |dz|²/(1 + |z|²), with c the ``time_weight``, so
    that the jumps of a relaxation oscillation get their share of samples and a blow-up takes for
    ever. An orbit has escaped once it is ``far`` typical sizes away, or so many times as far as
    its start.
    """

    def __init__(
        self, field: VectorField, parameters: Sequence[float] = (), far: float = _FAR
    ) -> None:
        self.far = far
        self.field, self.parameters = field, np.array(parameters, dtype=float)
        kinetics = field.kinetics
        # Plain floats are several times faster than NumPy's for one point at a time.
        self._rates = sympy.lambdify(
            (*kinetics.state, *kinetics.parameters),
            [rate.xreplace({sympy.zoo: sympy.nan}) for rate in kinetics.rates],
            modules="math",
            cse=True,
            docstring_limit=0,
        )

    def unbounded(self) -> "Flow":
        """Return the same flow, in which only a blow-up escapes."""
        flow = copy.copy(self)
        flow.far = _BEYOND_ALL
        return flow

    def has_escaped(self, arc: Arc) -> bool:
        return bool(np.abs(arc.states[:, -1]).max() > 0.9 * self.far)

    def point(self, state: Array) -> Array:
        """Return a state with this flow's parameters, as the field takes it."""
        return np.append(state, self.parameters)

    def arcs(
        self,
        start: Array,
        time_weight: float,
        count: int,
        backward: bool = False,
        tolerance: float = FINE,
    ) -> Iterator[Arc]:
        """Yield up to ``count`` consecutive arcs; fewer if the orbit escapes, makes a population
        negative, or meets a point that it cannot pass.
        """
        field = self.field
        chart = LogChart(field, start > 0)
        far, absent = self.far * max(1.0, float(np.abs(start).max())), field.absent(start).tolist()
        last = np.append(chart.coordinates(start), 0.0)
        for _ in range(count):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ODEintWarning)
                rows, report = odeint(
                    self._velocity(chart, absent, time_weight, backward, far),
                    last,
                    _SAMPLES,
                    rtol=tolerance,
                    atol=tolerance,
                    mxstep=_MAX_STEPS,
                    full_output=True,
                )
            with np.errstate(all="ignore"):
                states = chart.state(rows[:, :-1].T)
                sound = (
                    (np.append(0.0, report["tcur"]) >= _SAMPLES * (1 - 1e-12))
                    & (np.abs(states).max(axis=0) < far)
                    & (states[field.nonnegative] > _NEGATIVE).all(axis=0)
                    & np.append(True, np.diff(rows[:, -1]) * (-1 if backward else 1) > 0)
                )
                states[field.nonnegative] = np.maximum(states[field.nonnegative], 0.0)
                arc = Arc(rows[:, -1] / time_weight, states, rows[:, :-1].T, chart)
            if not sound.all():
                yield arc[: max(int(sound.argmin()), 1)]
                return
            yield arc
            last = rows[-1]

    def follow(
        self,
        start: Array,
        time_weight: float,
        count: int,
        finished: Callable[[Arc], bool],
        backward: bool = False,
        tolerance: float = FINE,
    ) -> Arc:
        """Return the orbit up to the first arc that is ``finished``."""
        arcs = []
        for arc in self.arcs(start, time_weight, count, backward, tolerance):
            arcs.append(arc)
            if finished(arc):
                break
        return Arc.joined(arcs)

    def _velocity(
        self, chart: LogChart, absent: list[bool], time_weight: float, backward: bool, far: float
    ) -> Callable[[Array, float], list[float]]:
        """Return d(w, c t)/dσ; zero where the rates have no value, and once the work is wasted."""
        field, rates, exp, hypot = self.field, self._rates, math.exp, math.hypot
        n, sign = field.n, -1.0 if backward else 1.0
        fixed = field.unscaled(self.point(np.zeros(n)))[n:].tolist()
        sizes = field.scale[:n].tolist()
        logged = [(i, math.log(field.floors[i])) for i in np.flatnonzero(chart.logged).tolist()]
        clipped = np.flatnonzero(field.nonnegative & ~chart.logged).tolist()
        held = np.flatnonzero(absent).tolist()

        calls = 0

        def velocity(y: Array, _: float) -> list[float]:
            nonlocal calls
            calls += 1
            z = y.tolist()[:n]
            try:
                for i, floor in logged:
                    z[i] = exp(z[i] if z[i] > floor else floor)
                for i in clipped:
                    z[i] = max(z[i], 0.0)
                values = rates(*map(float.__mul__, z, sizes), *fixed)
                result = [value / size for value, size in zip(values, sizes, strict=False)]
                distance = hypot(1.0, *z)
                speed = sign * hypot(time_weight, hypot(*result) / distance)
            except (ArithmeticError, ValueError, TypeError):
                speed = math.nan
            if not math.isfinite(speed) or distance > 2 * n * far or calls > _MAX_CALLS:
                return [0.0] * (n + 1)
            for i, _floor in logged:
                result[i] /= z[i]
            for i in held:
                result[i] = 0.0
            result.append(time_weight)
            return [value / speed for value in result]

        return velocity


def slowest_rate(flow: Flow, equilibria: Sequence[Array]) -> float:
    """Return a rate slow enough that the equilibria's own time scales take up little of σ."""
    field = flow.field
    rates = []
    for state in [*equilibria] or [np.full(field.n, 0.7)]:
        jacobian = np.nan_to_num(field.jacobian(flow.point(state)), posinf=0.0, neginf=0.0)
        moduli = np.abs(np.linalg.eigvals(jacobian))
        rates += moduli[moduli > _ZERO_RATE * moduli.max()].tolist()
    if not rates:
        rates = [float(np.nan_to_num(np.abs(field.rate(flow.point(np.full(field.n, 0.3))))).max())]
    return min(rates) / 4 or 1.0
