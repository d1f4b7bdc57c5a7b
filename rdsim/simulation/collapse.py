"""Tell a collapse in finite time, as in Keller-Segel, from a peak that only needs finer cells.

Finite volumes never overflow: a collapsing population ends in one cell, and stays there. So when a
peak has shrunk to the size of a cell, the cells are halved again and again. In a collapse the peak
then grows on each grid, in ever less time. Otherwise it soon finds its own width.
"""

import functools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.model.expressions.operators import DERIVATIVES, all_leaves, operators_in
from rdsim.model.scenario.model import Scenario
from rdsim.simulation.closeups import Closeup, can_be_cropped
from rdsim.simulation.problem import Choice, Problem
from rdsim.stepping.state import Refusal
from rdsim.stepping.stepper import Stepper

_FOOT = 0.15  # of a spike's height, two cells from it
_HIGHER = 1.5  # than a harmless spike, for another to be looked into
_MOST_CELLS = (2**14, 2**18, 2**21)  # of a whole domain, by the number of dimensions
_LEAST_HALVINGS, _MOST_HALVINGS = 3, 8
_GROWTH = (1.6, 2.5, 2.5)  # of the peak at a halving. Mass in a point would make it 2, 4 and 8
_SOONER = 0.75  # a halving's time over the last one's, on the whole. Diffusion would make it 1/4
_STEPS_PER_HALVING, _STEPS_TO_SPIKE = 2000, 20_000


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


class CollapseWatch:
    """Called every few steps of a run, it raises ``Collapse``."""

    def __init__(self, problem: Problem, choice: Choice) -> None:
        self._problem, self._cells = problem, choice.cells
        self._harmless = dict.fromkeys(gathering(problem.scenario), 0.0)  # each one's height
        self._crops, self._most = (
            can_be_cropped(problem.scenario),
            _MOST_CELLS[len(choice.cells) - 1],
        )

    def __call__(self, stepper: Stepper, time: float) -> None:
        stepper.finish()
        state, device = stepper.space.read(), stepper.space.device
        for i, harmless in self._harmless.items():
            height = device.largest(_spike(state[i][device.own]))
            if height > harmless:
                self._harmless[i] = _HIGHER * height
                self._judge(i, state if stepper.equation.sampler.window is None else None, time)

    def _judge(self, species: int, state: NDArray[Any] | None, time: float) -> None:
        problem, most = self._problem, self._most >> (_LEAST_HALVINGS * len(self._cells))
        if state is not None and (self._crops or math.prod(self._cells) <= most):
            last = self._followed(species, Closeup.of(problem, self._cells, state, time))
            if last is None or time <= problem.time.duration < last.time:
                return
            when = last.time
        else:  # the same scenario on fewer cells stands in for it
            cells = problem.grid(self._cells).coarsened(most).cells
            start = Closeup.of(problem, cells, problem.sampler(cells).initial_state(), 0.0)
            least = start.state[species].max()
            early = start.when(lambda u: _spike(u[species]) > least, 2 * time, _STEPS_TO_SPIKE)
            last, when = early and self._followed(species, early), time
        if last is not None:
            raise Collapse(
                time,
                f"{problem.scenario.species_names[species]} collapses in finite time: it blows up "
                f"at about t = {problem.time.clock(float(f'{when:.3g}')):g}, "
                f"by gathering in a point near {last.place(species)}. "
                "Each halving of the cells makes its peak higher, in less time, so no grid would "
                "follow it further. End the run sooner, or take less mass, weaker attraction, or "
                "a flux that saturates with crowding.",
            )

    def _followed(self, species: int, view: Closeup) -> Closeup | None:
        """Through all the halvings, if its peak becomes a spike on each, and ever sooner."""
        allowed, taken = max(view.time, self._problem.time.interval), []
        growth = _GROWTH[sum(n > 1 for n in self._cells) - 1]
        for _ in range(_MOST_HALVINGS):
            finer = (view.cropped(species) if self._crops else view).halved()
            if finer.grid.count > self._most:
                break
            target = growth * view.state[species].max()
            test = functools.partial(_is_spike_above, species, target)
            later = finer.when(test, allowed, _STEPS_PER_HALVING)
            if later is None:
                return None
            taken.append(later.time - view.time)
            view, allowed = later, 2 * taken[-1]
        return view if taken[-1] < _SOONER ** (len(taken) - 2) * max(taken[:2]) else None


def _is_spike_above(species: int, height: float, state: NDArray[Any]) -> bool:
    return _spike(state[species]) > height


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
