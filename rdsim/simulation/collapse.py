"""Tell a collapse in finite time, as in Keller-Segel, from a peak that only needs finer cells.

Finite volumes never overflow: a collapsing population ends in one cell, and stays there. So when a
peak has shrunk to the size of a cell, the cells are halved again and again. In a collapse the peak
then grows on each grid, in ever less time. Otherwise it soon finds its own width.
"""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.base.errors import collected_warnings
from rdsim.discretisation.equation import discretise
from rdsim.discretisation.sampling import Sampler
from rdsim.discretisation.stencils import Stencil
from rdsim.model.expressions.operators import DERIVATIVES, all_leaves, operators_in
from rdsim.model.grid import Grid
from rdsim.model.scenario.model import AXES, SHORE, Scenario
from rdsim.simulation.problem import Choice, Problem
from rdsim.stepping.rkc import Rkc
from rdsim.stepping.state import Breakdown, Refusal
from rdsim.stepping.stepper import Stepper, Steps

_FOOT = 0.15  # of a spike's height, two cells from it
_HIGHER = 1.5  # than a harmless spike, for another to be looked into
_MOST_CELLS = (2**14, 2**18, 2**21)  # of a whole domain, by the number of dimensions
_LEAST_HALVINGS = 3
_MOST_HALVINGS = 8
_GROWTH = (1.6, 2.5, 2.5)  # of the peak at a halving. Mass in a point would make it 2, 4 and 8
_SOONER = 0.75  # a halving's time over the last one's, on the whole. Diffusion would make it 1/4
_STEPS_PER_HALVING = 2000  # at most
_STEPS_TO_SPIKE = 20_000  # at most, from the start
Array = NDArray[np.float64]

_KEPT = (64, 48, 16)  # cells along each axis before they are halved, by the number of dimensions
_TOLERANCE = 1e-3


@dataclass(frozen=True)
class _Part(Grid):
    """A box within the domain."""

    origin: tuple[float, ...] = ()

    def centres(self, axis: int) -> Array:
        return super().centres(axis) + self.origin[axis]


def can_be_cropped(scenario: Scenario) -> bool:
    """Files and nonlocal terms need the whole domain."""
    mask = scenario.domain.mask if scenario.domain else None
    trees = [species.rate for species in scenario.species] + ([mask] if mask else [])
    has_files = any("file" in scenario.depends_on(tree) for tree in trees)
    return not (has_files or scenario.kind.has_nonlocal)


@dataclass(frozen=True)
class LocalRefinement:
    """A state at a time. Noise and events are left out, since it is followed only for a moment."""

    problem: Problem
    grid: _Part
    state: Array
    time: float

    @classmethod
    def of(
        cls, problem: Problem, cells: tuple[int, ...], state: Array, time: float
    ) -> "LocalRefinement":
        grid = _Part(problem.domain.size, cells, problem.domain.periodic, (0.0,) * len(cells))
        return cls(problem, grid, np.array(state, float), time)

    def place(self, species: int) -> str:
        """Describe the place of the peak."""
        at = [self.grid.centres(axis)[i] for axis, i in enumerate(self._peak(species))]
        sizes, origin = self.problem.domain.size, self.problem.domain.origin
        return ", ".join(
            f"{AXES[a]} = {origin[a] + round(x % sizes[a] / sizes[a], 3) * sizes[a]:.4g}"
            for a, x in enumerate(at)
        )

    def cropped(self, species: int) -> "LocalRefinement":
        """Crop the state to the cells round the peak.

        What lies further off has no time to reach it.
        """
        grid, state, kept = self.grid, self.state, _KEPT[len(self.grid.cells) - 1]
        origin, periodic = list(grid.origin), list(grid.periodic)
        for axis, (peak, n) in enumerate(zip(self._peak(species), grid.cells, strict=True)):
            if n > kept:
                first = peak - kept // 2
                first = first if periodic[axis] else min(max(first, 0), n - kept)
                state = state.take(first + np.arange(kept), -1 - axis, mode="wrap")
                origin[axis], periodic[axis] = origin[axis] + first * grid.spacing[axis], False
        if state is self.state:
            return self
        box = Grid.of_cells(state.shape[:0:-1], grid.spacing, tuple(periodic))
        part = _Part(box.size, box.cells, box.periodic, tuple(origin))
        return dataclasses.replace(self, grid=part, state=state)

    def halved(self) -> "LocalRefinement":
        state = self.state
        for axis, n in enumerate(self.grid.cells):
            state = state.repeat(1 + (n > 1), -1 - axis)
        grid = dataclasses.replace(self.grid, cells=state.shape[:0:-1])
        return dataclasses.replace(self, grid=grid, state=state)

    def when(
        self, test: Callable[[Array], bool], within: float, steps: int
    ) -> "LocalRefinement | None":
        """Return the first state that passes a test, if one does in so long and so many steps."""
        from rdsim_kernels.cpu.device import CpuDevice

        with contextlib.closing(CpuDevice(1)) as device, collected_warnings():
            sampler = self._sampler()
            equation = discretise(sampler, Stencil(self.grid.spacing))
            stepper = Rkc(equation, Steps(_TOLERANCE, None, within), device)
            stepper.steps_per_yield = 1
            stepper.space.load([(slice(None), self.state)])
            with contextlib.suppress(Breakdown):
                for _, time in zip(range(steps), stepper.advance(self.time, within), strict=False):
                    if test(state := stepper.space.read()):
                        return dataclasses.replace(self, state=np.array(state), time=time)
        return None

    def _peak(self, species: int) -> tuple[int, ...]:
        index = np.unravel_index(self.state[species].argmax(), self.grid.shape)
        return tuple(map(int, reversed(index)))

    def _sampler(self) -> Sampler:
        """A part of the domain has closed walls, and a staircase for its shore."""
        problem, scenario = self.problem, self.problem.scenario
        is_whole = self.grid.size == problem.domain.size
        species = tuple(
            dataclasses.replace(
                s,
                noise=None,
                boundary={k: c for k, c in s.boundary.items() if is_whole or k == SHORE},
            )
            for s in scenario.species
        )
        sampling = scenario.solver.sampling if is_whole else "centres"
        solver = dataclasses.replace(scenario.solver, sampling=sampling, precision="float64")
        plain = dataclasses.replace(scenario, species=species, solver=solver, events=())
        grid = problem.grid(self.grid.cells) if is_whole else self.grid
        return Sampler(plain, grid, problem.inputs.resampling(scenario), problem.equilibrium)


class Collapse(Refusal):
    """A population has gathered in a point."""


def gathering(scenario: Scenario) -> list[int]:
    """Return the populations that move, by a flux of their own, along something that
    species make.
    """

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
            last = self._followed(species, LocalRefinement.of(problem, self._cells, state, time))
            if last is None or time <= problem.time.duration < last.time:
                return
            when = last.time
        else:  # the same scenario on fewer cells stands in for it
            cells = problem.grid(self._cells).coarsened(most).cells
            start = LocalRefinement.of(problem, cells, problem.sampler(cells).initial_state(), 0.0)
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

    def _followed(self, species: int, view: LocalRefinement) -> LocalRefinement | None:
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
    """Return the greatest value, if its peak is as narrow as the grid allows; else zero."""
    top = np.unravel_index(field.argmax(), field.shape)
    feet = [
        field[(*top[:axis], i, *top[axis + 1 :])]
        for axis, n in enumerate(field.shape)
        for i in (top[axis] - 2, top[axis] + 2)
        if 0 <= i < n
    ]
    return float(field[top]) if feet and max(feet) < _FOOT * field[top] else 0.0
