"""Tell a collapse in finite time, as in Keller-Segel, from a peak that only needs finer cells.

Finite volumes never overflow: a collapsing population ends in one cell, and stays there. So when a
peak has shrunk to the size of a cell, the cells are halved again and again. In a collapse the peak
then grows on each grid, in ever less time. Otherwise it soon finds its own width.
"""

import contextlib
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.base.errors import collected_warnings
from rdsim.model.expressions.operators import DERIVATIVES, all_leaves, operators_in
from rdsim.model.scenario.model import AXES, Scenario
from rdsim.simulation.problem import Choice, Problem
from rdsim.stepping.breakdown import Breakdown, Refusal
from rdsim.stepping.registry import scheme_named
from rdsim.stepping.stepper import Stepper, Steps

_STEPS_PER_LOOK = 16
_FOOT = 0.15  # of a spike's height, two cells from it
_MOST_CELLS = (2**14, 2**18, 2**21)  # by the number of dimensions
_LEAST_HALVINGS = 3
_GROWTH = (1.6, 2.5, 2.5)  # of the peak at a halving. Mass in a point would make it 2, 4 and 8
_SOONER = 0.75  # each halving's time over the last one's. It is 1/4 where diffusion sets the scale
_STEPS_PER_HALVING, _STEPS_TO_SPIKE = 400, 20_000
_TOLERANCE = 1e-3


class Collapse(Refusal):
    """A population has gathered in a point."""


def gathering(scenario: Scenario) -> list[int]:
    """The populations that move, by a flux of their own, along something that species make."""

    def is_led(species: int) -> bool:
        for flux in scenario.species[species].fluxes:
            leads = [flux.potential] if flux.potential else operators_in(flux.coefficient)
            used = {leaf for lead in leads for leaf in all_leaves(scenario.expand(lead))}
            others = {leaf for leaf in used if leaf[0] in ("species", "near", *DERIVATIVES)}
            own = ("species", species)
            if own in all_leaves(flux.coefficient) and others - {own}:
                return True
        return False

    return [i for i, species in enumerate(scenario.species) if not species.signed and is_led(i)]


def watch_for(problem: Problem, choice: Choice) -> "Watch | None":
    return Watch(problem, choice) if gathering(problem.scenario) else None


class Watch:
    """Called after each step of a run, it raises ``Collapse``. It changes no step."""

    def __init__(self, problem: Problem, choice: Choice) -> None:
        self._problem, self._cells, self._calls = problem, choice.cells, 0
        scheme = "heun" if problem.scenario.kind.has_noise else "rkc"
        self._choice = choice.but(scheme=scheme, order=2, tolerance=_TOLERANCE, dt=None)
        self._harmless = dict.fromkeys(gathering(problem.scenario), 0.0)  # each one's height
        self._dimensions = len(choice.cells)

    def __call__(self, stepper: Stepper, time: float) -> float:
        self._calls += 1
        if self._calls % _STEPS_PER_LOOK == 0:
            self._look(stepper, time)
        return time

    def _look(self, stepper: Stepper, time: float) -> None:
        stepper.finish()
        state, device = stepper.space.read(), stepper.space.device
        for i, harmless in self._harmless.items():
            height = device.largest(_spike(state[i][device.own]))
            if height > harmless:
                self._harmless[i] = 2 * height
                self._judge(i, state if stepper.equation.sampler.window is None else None, time)

    def _judge(self, species: int, state: NDArray[Any] | None, time: float) -> None:
        most = _MOST_CELLS[self._dimensions - 1] >> (_LEAST_HALVINGS * self._dimensions)
        if state is not None and math.prod(self._cells) <= most:
            found = self._halved(species, self._cells, np.array(state, float), time)
            end = self._problem.time.end
            when = found[0] if found and not time <= end < found[0] else None
        else:  # too large to be halved: the same scenario on fewer cells stands in for it
            cells = self._problem.grid(self._cells).coarsened(most).cells
            early = self._first_spike(species, cells, 2 * time)
            found, when = early and self._halved(species, cells, *early), time
        if found and when is not None:
            name, place = self._problem.scenario.species_names[species], found[1]
            where = "" if self._problem.scenario.kind.starts_from_noise else f" near {place}"
            raise Collapse(
                time,
                f"{name} collapses in finite time: it blows up at about t = {when:.3g}, by "
                f"gathering in a point{where}. Each halving of the cells makes its peak higher, in "
                "less time, so no grid would follow it further. End the run sooner, or take less "
                "mass, weaker attraction, or a flux that saturates with crowding.",
            )

    def _halved(
        self, species: int, cells: tuple[int, ...], state: NDArray[Any], time: float
    ) -> tuple[float, str] | None:
        """The time and the place of the collapse, if it is one."""
        taken = math.inf
        while math.prod(finer := tuple(2 * n if n > 1 else 1 for n in cells)) <= self._most:
            for axis, n in enumerate(cells):
                state = state.repeat(1 + (n > 1), -1 - axis)
            target = _GROWTH[sum(n > 1 for n in cells) - 1] * state[species].max()
            reached = self._run(
                finer,
                state,
                (time, min(_SOONER * taken, max(time, self._problem.time.interval))),
                lambda values, target=target: values[species].max() > target,
                _STEPS_PER_HALVING,
            )
            if reached is None:
                return None
            cells, state, taken, time = finer, reached[0], reached[1] - time, reached[1]
        grid, peak = (
            self._problem.grid(cells),
            np.unravel_index(state[species].argmax(), cells[::-1]),
        )
        places = (f"{AXES[a]} = {grid.centres(a)[i]:.3g}" for a, i in enumerate(reversed(peak)))
        return time, ", ".join(places)

    @property
    def _most(self) -> int:
        return _MOST_CELLS[self._dimensions - 1]

    def _first_spike(
        self, species: int, cells: tuple[int, ...], until: float
    ) -> tuple[NDArray[Any], float] | None:
        start = self._problem.sampler(cells, self._choice.sampling).initial_state()
        least = start[species].max()
        return self._run(
            cells, start, (0.0, until), lambda u: _spike(u[species]) > least, _STEPS_TO_SPIKE
        )

    def _run(
        self,
        cells: tuple[int, ...],
        state: NDArray[Any],
        span: tuple[float, float],
        is_reached: Any,
        most_steps: int,
    ) -> tuple[NDArray[Any], float] | None:
        """The first state that passes a test, and its time."""
        from rdsim_kernels.cpu.device import CpuDevice, useful_threads

        choice = self._choice.but(cells=cells)
        threads = self._problem.scenario.solver.threads or useful_threads(math.prod(cells))
        with contextlib.closing(CpuDevice(threads)) as device, collected_warnings():
            steps = Steps(choice.tolerance, None, span[1])
            stepper = scheme_named(choice.scheme)(self._problem.equation(choice), steps, device)
            stepper.space.load([(slice(None), state)])
            with contextlib.suppress(Breakdown):
                for _, time in zip(range(most_steps), stepper.advance(*span), strict=False):
                    if is_reached(stepper.space.read()):
                        return np.array(stepper.space.read(), float), time
        return None


def _spike(field: NDArray[Any]) -> float:
    """The greatest value, if its peak is as narrow as the grid allows; else zero."""
    top = np.unravel_index(field.argmax(), field.shape)
    feet = [
        field[(*top[:axis], i, *top[axis + 1 :])]
        for axis, n in enumerate(field.shape)
        for i in (top[axis] - 2, top[axis] + 2)
        if 0 <= i < n
    ]
    return float(field[top]) if feet and max(feet) < _FOOT * field[top] else 0.0
