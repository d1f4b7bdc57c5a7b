"""Follow a narrow peak on ever finer cells, in a box that shrinks round it."""

import contextlib
import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rdsim.base.errors import collected_warnings
from rdsim.discretisation.equation import discretise
from rdsim.discretisation.sampling import Sampler
from rdsim.discretisation.stencils import Stencil
from rdsim.model.grid import Grid
from rdsim.model.scenario.model import AXES, SHORE, Scenario
from rdsim.simulation.problem import Problem
from rdsim.stepping.rkc import Rkc
from rdsim.stepping.state import Breakdown
from rdsim.stepping.stepper import Steps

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
class Closeup:
    """A state at a time. Noise and events are left out, since it is followed only for a moment."""

    problem: Problem
    grid: _Part
    state: Array
    time: float

    @classmethod
    def of(cls, problem: Problem, cells: tuple[int, ...], state: Array, time: float) -> "Closeup":
        grid = _Part(problem.domain.size, cells, problem.domain.periodic, (0.0,) * len(cells))
        return cls(problem, grid, np.array(state, float), time)

    def place(self, species: int) -> str:
        """Of the peak."""
        at = [self.grid.centres(axis)[i] for axis, i in enumerate(self._peak(species))]
        sizes, origin = self.problem.domain.size, self.problem.domain.origin
        return ", ".join(
            f"{AXES[a]} = {origin[a] + round(x % sizes[a] / sizes[a], 3) * sizes[a]:.4g}"
            for a, x in enumerate(at)
        )

    def cropped(self, species: int) -> "Closeup":
        """To the cells round the peak. What lies further off has no time to reach it."""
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

    def halved(self) -> "Closeup":
        state = self.state
        for axis, n in enumerate(self.grid.cells):
            state = state.repeat(1 + (n > 1), -1 - axis)
        grid = dataclasses.replace(self.grid, cells=state.shape[:0:-1])
        return dataclasses.replace(self, grid=grid, state=state)

    def when(self, test: Callable[[Array], bool], within: float, steps: int) -> "Closeup | None":
        """The first state that passes a test, if one does in so long and so many steps."""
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
