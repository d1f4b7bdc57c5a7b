"""Step an equation together with linear ones, whose solutions are kept orthonormal."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from rdsim.base.errors import RdsimError
from rdsim.discretisation.equation import Equation, discretise
from rdsim.model.scenario.model import Scenario
from rdsim.simulation.assembly import cpu_device, release
from rdsim.simulation.problem import Choice, Problem
from rdsim.stepping.schemes import scheme_named
from rdsim.stepping.state import Breakdown, Memory, Refusal
from rdsim.stepping.stepper import Stepper, Steps

Array = NDArray[np.float64]

_MOST_STRETCH = 12.0  # e-foldings between two renormalisations; round-off allows about 30
_RETURN_COST = 3e5  # of a renormalisation
_COST_PER_PRODUCT = 10
_FIRST_STRIDE = 2.0**-8  # of the scale of time


def changed_equation(
    problem: Problem, choice: Choice, change: Callable[[Scenario], Scenario]
) -> Equation:
    """Return the equation of a changed scenario on a choice's grid and stencil, in float64."""
    given = problem.equation(choice)
    scenario = change(given.scenario)
    solver = dataclasses.replace(scenario.solver, precision="float64")
    scenario = dataclasses.replace(scenario, solver=solver)
    return discretise(dataclasses.replace(given.sampler, scenario=scenario), given.stencil)


class TangentFlow:
    """An equation, some of whose species make up *vectors* that obey a linear equation.

    ``rows`` has the species of each vector, and ``time_scale`` is a time within which any forcing
    is smooth. With a delay, a vector includes its past. Times count from the scenario's start.
    """

    def __init__(
        self,
        problem: Problem,
        choice: Choice,
        equation: Equation,
        rows: Sequence[Sequence[int]],
        time_scale: float,
    ) -> None:
        self.equation, self._rows = equation, np.array(rows)
        self._device = cpu_device(problem, equation.grid.count)
        steps = Steps(choice.tolerance, choice.dt, time_scale)
        self.stepper: Stepper = scheme_named(choice.scheme)(equation, steps, self._device)
        self.time, self._stride = 0.0, _FIRST_STRIDE * time_scale
        self._past = self.stepper.past.recorder if self.stepper.past else None
        delayed = self._past.species if self._past else []
        self._past_rows = np.array(
            [[delayed.index(i) for i in r if i in delayed] for r in rows], int
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        release(self.stepper)
        self._device.close()

    @property
    def has_past(self) -> bool:
        """Whether the vectors are read with a delay."""
        return self._past_rows.size > 0

    @property
    def cost(self) -> float:
        """That of all steps so far, and of the returns to Python between them."""
        return self.stepper.cost

    @property
    def state(self) -> Array:
        """A copy of all the fields, indexed [species, z, y, x]."""
        return np.array(self.stepper.space.read(), float)

    def start(self, state: Array, time: float = 0.0) -> None:
        """Start afresh from a state. At time zero, the past is that of the scenario."""
        self.stepper.space.load([(slice(None), state)])
        self.stepper.memory, self.time = Memory(), time
        if not time:
            self._guarded(self.stepper.initialise)

    def advance(self, duration: float) -> None:
        self._guarded(lambda: list(self.stepper.advance(self.time, duration)))
        self.time += duration
        self.stepper.cost += _RETURN_COST / 2

    def seed(self, shape: Callable[[float], Array]) -> None:
        """Set the vectors and their past. ``shape`` gives them by the time before the present,
        indexed [vector, species, z, y, x].
        """
        state, knots = self.state, self._knots()
        state[self._rows] = shape(0.0)
        is_delayed = np.isin(self._rows[0], self._past.species if self._past else [])
        for time, values in knots:
            values[self._past_rows] = shape(self.time - time)[:, is_delayed]
        self._store(state, knots)

    def stretch(self, duration: float) -> Array:
        """Advance, and return the logarithms of the factors by which the orthonormal vectors grew.

        Each vector's counts only what is normal to those before it.
        """
        total, end, left = np.zeros(len(self._rows)), self.time + duration, 1.0
        while left:
            # Halvings of the whole, so that a scheme meets few lengths and the sum is exact.
            part = min(left, 2.0 ** math.floor(math.log2(self._stride / duration)))
            self.advance(part * duration)
            logs, left = self.orthonormalise(), left - part
            total += logs
            finite = logs[np.isfinite(logs)]
            spread = finite.max(initial=0) - finite.min(initial=0)
            if spread > _MOST_STRETCH:
                self._stride = part * duration / 2
            elif spread < _MOST_STRETCH / 4:
                self._stride = max(self._stride, 2 * part * duration)
        self.time = end
        return total

    def orthonormalise(self) -> Array:
        """Apply Gram and Schmidt's process, and return the logarithms of the vectors' lengths."""
        state, knots = self.state, self._knots()
        parts = [(state, self._rows), *((values, self._past_rows) for _, values in knots)]
        flat = [values[rows].reshape(len(rows), -1) for values, rows in parts]
        basis, triangle = np.linalg.qr(np.hstack(flat).T)
        lengths = triangle.diagonal()
        vectors, first = (basis * np.where(lengths < 0, -1, 1)).T, 0
        for (values, rows), old in zip(parts, flat, strict=True):
            new = vectors[:, first : first + old.shape[1]]
            values[rows], first = new.reshape(*rows.shape, *values.shape[1:]), first + old.shape[1]
        self._store(state, knots)
        self.stepper.cost += _RETURN_COST / 2 + _COST_PER_PRODUCT * basis.size * len(lengths)
        with np.errstate(divide="ignore"):
            return np.asarray(np.log(np.abs(lengths)))

    def _knots(self) -> list[tuple[float, Array]]:
        """Return the time and a copy of the delayed species, for each state that a delay reads."""
        history = self.stepper.memory.history if self.has_past else None
        read = self.stepper.space.values_of
        return [(knot.time, np.array(read(knot.state), float)) for knot in history or ()]

    def _store(self, state: Array, knots: list[tuple[float, Array]]) -> None:
        space, memory = self.stepper.space, self.stepper.memory
        space.load([(slice(None), state)])
        fields = (space.holding(values) for _, values in knots)
        for piece in memory.history.pieces if memory.history and knots else ():
            piece.knots = [knot._replace(state=next(fields)) for knot in piece.knots]

    def _guarded(self, action: Callable[[], Any]) -> None:
        try:
            action()
        except Refusal as refusal:
            raise RdsimError(refusal.cause) from None
        except Breakdown as breakdown:
            scenario = self.equation.scenario
            raise RdsimError(
                f"{scenario.species_names[breakdown.species]} blew up or lost its value by "
                f"t = {scenario.clock(breakdown.time):.4g}."
            ) from None


def windowed_mean(times: Array, values: NDArray[Any], power: int = 4) -> Any:
    """Average one value for each interval between the times, with the weight sin^power.

    That fades at both ends, so a cycle averages out although the window holds no whole number of
    its periods.
    """
    phase = ((times[1:] + times[:-1]) / 2 - times[0]) / (times[-1] - times[0])
    return np.average(values, axis=0, weights=np.diff(times) * np.sin(np.pi * phase) ** power)
