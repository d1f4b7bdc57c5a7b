"""A scenario that is ready to be put on any grid, with any method."""

import copy
import dataclasses
import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.base.errors import InputError
from rdsim.discretisation.equation import Equation, discretise
from rdsim.discretisation.sampling import Sampler
from rdsim.discretisation.spectral.terms import can_steepen
from rdsim.discretisation.stencils import Stencil
from rdsim.model.expressions.operators import all_leaves
from rdsim.model.expressions.switches import switches
from rdsim.model.grid import Grid
from rdsim.model.inputs.checks import check_data
from rdsim.model.inputs.reading import Inputs
from rdsim.model.scenario import well_mixed
from rdsim.model.scenario.loading import load
from rdsim.model.scenario.model import Domain, Scenario, Time
from rdsim.model.scenario.solver import DEFAULT_ACCURACY, SCHEMES
from rdsim.theory.analysis.theory import Theory
from rdsim_kernels.trees import Tree, leaves, subtrees

_CELLS_FOR_MEANS = (4096, 128, 40)  # along each axis, by the number of dimensions
_MOST_CELLS_FOR_MEANS = 2**20
_KINKS = ("abs", "min", "max")
_FEW_CELLS = 2**15
_MOST_CELLS_KEPT = 2**20  # of a start


@dataclass(frozen=True)
class Choice:
    """A discretisation in space and time. With neither tolerance nor dt, steps are Euler's own."""

    cells: tuple[int, ...]
    scheme: str
    order: int | None  # of the stencil; None for the spectral method
    tolerance: float | None
    dt: float | None
    sampling: str

    @property
    def solver_keys(self) -> dict[str, object]:
        keys = {key: value for key, value in vars(self).items() if key != "cells"}
        return {"method": SCHEMES[self.scheme].method, **keys}

    @classmethod
    def of(cls, complete: Scenario) -> "Choice":
        solver, cells = complete.solver, simulated_parts(complete)[0].cells
        assert cells and solver.scheme and solver.sampling
        return cls(cells, solver.scheme, solver.order, solver.tolerance, solver.dt, solver.sampling)

    def but(self, **changes: Any) -> "Choice":
        return Choice(**{**vars(self), **changes})


class Problem:
    """``cells`` is the grid that the scenario or its files insist on, if any.

    One that is ``under_way`` has no use for its initial state.
    """

    def __init__(
        self, scenario: Scenario, inputs: Inputs | None = None, under_way: bool = False
    ) -> None:
        self.domain, self.time = simulated_parts(scenario)
        self.given = scenario
        self.theory, self.is_well_mixed = Theory(scenario), scenario.domain is None
        if self.is_well_mixed:
            scenario = well_mixed.in_one_cell(scenario)
        self.scenario, self.inputs = scenario, inputs or Inputs()
        self.accuracy = scenario.solver.accuracy or DEFAULT_ACCURACY
        of_files = self.inputs.grid_for(scenario)
        if not under_way:
            check_data(scenario, self.inputs)
        self.cells = self.domain.cells or (of_files.cells if of_files else None)
        self.has_tables = bool(of_files and of_files.fixed)  # which fit no other grid
        self._resampling = self.inputs.resampling(scenario)
        self._samplers: dict[tuple[tuple[int, ...], str], Sampler] = {}
        self._equations: dict[tuple[tuple[int, ...], str, int | None], Equation] = {}
        self._starts: dict[tuple[Any, ...], NDArray[np.float64]] = {}
        self._glances: dict[Tree, bool] = {}
        self.notes = [well_mixed.NOTE] if self.is_well_mixed else []
        self.equilibrium: dict[str, float] = {}
        if "equilibrium" in {
            leaf[0] for tree in _trees(scenario, under_way) for leaf in all_leaves(tree)
        }:
            self.equilibrium = self._equilibrium()

    def grid(self, cells: tuple[int, ...]) -> Grid:
        return Grid(self.domain.size, cells, self.domain.periodic)

    def sampler(self, cells: tuple[int, ...], sampling: str = "means") -> Sampler:
        """It is kept, with what it has worked out, if its grid is small or among the latest."""
        if (cells, sampling) not in self._samplers:
            solver = dataclasses.replace(self.scenario.solver, sampling=sampling)
            scenario = dataclasses.replace(self.scenario, solver=solver)
            inputs = self.inputs if cells == self.cells else self._resampling
            latest = list(self._samplers)[-2:]
            self._samplers = {
                key: kept
                for key, kept in self._samplers.items()
                if key in latest or kept.grid.count <= _FEW_CELLS
            }
            self._samplers[cells, sampling] = Sampler(
                scenario, self.grid(cells), inputs, self.equilibrium, glances=self._glances
            )
        return self._samplers[cells, sampling]

    def centre_inside(self, cells: tuple[int, ...]) -> NDArray[np.bool_]:
        kept = (sampler for sampler in self._samplers.values() if sampler.grid.cells == cells)
        inputs = self.inputs if cells == self.cells else self._resampling
        return next(kept, Sampler(self.scenario, self.grid(cells), inputs, {})).centre_inside

    @functools.cached_property
    def starts_with_jumps(self) -> bool:
        return self.scenario.kind.starts_with_jumps

    @functools.cached_property
    def keeps_jumps(self) -> list[bool]:
        return list(map(self.scenario.kind.keeps_jumps, range(len(self.scenario.species))))

    @property
    def is_strict(self) -> bool:
        """Whether the scenario asks for more than the default accuracy."""
        return self.accuracy < DEFAULT_ACCURACY

    def initial_state(self, choice: Choice) -> NDArray[np.float64]:
        """Return the start as a run of this choice has it. On a small grid it is kept."""
        key = (choice.cells, choice.sampling, (choice.order or 2) > 2)
        if key in self._starts:
            return self._starts[key]
        sampler = self.equation(choice).sampler
        state = np.empty((len(self.scenario.species), *sampler.shape))
        for part, block in sampler.blocks():
            state[:, part] = block.initial_state()
        if sampler.grid.count <= _MOST_CELLS_KEPT:
            self._starts[key] = state
        return state

    def dealiases(self, choice: Choice) -> bool:
        """Say whether the upper third of the modes is dropped."""
        scenario = self.scenario
        if choice.order or not scenario.kind.has_transport:
            return False
        return any(can_steepen(scenario, i) for i in range(len(scenario.species)))

    def has_mixed_order(self, choice: Choice) -> bool:
        """Say whether its stencil is wide in the interior, and narrow at the edges."""
        return choice.order != 2 and bool(self.scenario.kind.why_mixed_order)

    @functools.cached_property
    def has_rough_ground(self) -> bool:
        """Whether pixels, a staircase or a jump in a diffusivity may have errors of first order."""
        scenario = self.scenario
        trees = [scenario.expand(tree) for s in scenario.species for tree in s.diffusion.values()]
        has_jumps = any(switches(tree, "coordinate") for tree in trees)
        return has_jumps or bool(self.inputs.loaded) or scenario.solver.sampling == "centres"

    @functools.cached_property
    def edge_order(self) -> int:
        """That which can be trusted at the edges. A shore's corners make the solution singular."""
        mask = self.domain.mask and self.scenario.expand(self.domain.mask)
        kinks = [node for node in subtrees(mask) if node[0] in _KINKS] if mask else []
        has_corners = kinks or (mask and len(switches(mask, "coordinate")) > 1)
        return 1 if self.has_rough_ground or (has_corners and len(self.domain.size) > 1) else 2

    def is_smooth(self, choice: Choice) -> bool:
        """Say whether a choice's fields are smooth in the mirror of the walls, and so
        go by modes.
        """
        return choice.order != 2 and not self.scenario.kind.why_mixed_order

    def has_raw_jumps(self, choice: Choice) -> bool:
        """Say whether some jump enters by plain cell means, whose error is erratic."""
        if not self.starts_with_jumps or (choice.order or 2) == 2 or self.scenario.events:
            return self.starts_with_jumps
        sampler = self.sampler(choice.cells, choice.sampling)
        sampler = dataclasses.replace(sampler, for_wide_stencil=True)
        starts = (self.scenario.expand(species.initial or ()) for species in self.scenario.species)
        return any(
            (switches(tree, "coordinate") or switches(tree, "noise"))
            and not sampler.starts_by_splines(i)
            for i, tree in enumerate(starts)
        )

    def equation(self, choice: Choice, window: NDArray[np.int64] | None = None) -> Equation:
        sampler = self.sampler(choice.cells, choice.sampling)
        isotropic = self.scenario.solver.isotropic
        stencil = Stencil(sampler.grid.spacing, choice.order, isotropic) if choice.order else None
        if (choice.order or 2) > 2:
            sampler = dataclasses.replace(sampler, for_wide_stencil=True)
        if window is not None:
            return discretise(dataclasses.replace(sampler, window=window), stencil)
        key = (choice.cells, choice.sampling, choice.order)
        if key not in self._equations:
            self._equations = {k: e for k, e in self._equations.items() if k[:2] in self._samplers}
            self._equations[key] = discretise(sampler, stencil)
        return self._equations[key]

    @functools.cached_property
    def without_noise(self) -> "Problem":
        """The same but for the noise in its equations. It shares this one's theory."""
        return self._but(
            species=tuple(dataclasses.replace(s, noise=None) for s in self.scenario.species)
        )

    def in_precision(self, precision: str) -> "Problem":
        """Return the same in this precision, with its frames in float64."""
        solver = dataclasses.replace(self.scenario.solver, precision=precision, storage="float64")
        return self._but(solver=solver)

    def _but(self, **changes: Any) -> "Problem":
        other = copy.copy(self)
        other.scenario = dataclasses.replace(self.scenario, **changes)
        other._samplers, other._equations = {}, {}
        return other

    @functools.cached_property
    def typical(self) -> Theory:
        """The theory with the parameters that vary set to their initial means."""
        scenario = self.scenario
        varying = [name for name in scenario.definitions if name not in scenario.parameters]
        if not (varying and scenario.kind.why_no_dispersion):
            return self.theory
        dimensions = len(self.domain.size)
        cells = self.cells if self.inputs.loaded else None
        grid = self.grid(cells or (_CELLS_FOR_MEANS[dimensions - 1],) * dimensions)
        sampler = self.sampler(grid.coarsened(_MOST_CELLS_FOR_MEANS).cells, "centres")
        inside = sampler.centre_inside if sampler.centre_inside.any() else slice(None)
        means = {
            f"parameters.{name}": float(
                sampler.checked(sampler.sample(("parameter", name)), f"parameters.{name}")[
                    inside
                ].mean()
            )
            for name in varying
        }
        try:
            return Theory(load(scenario, **means))
        except InputError:  # a mean of zero, say, may be no valid value
            return self.theory

    def _equilibrium(self) -> dict[str, float]:
        typical = self.typical
        if typical.reference is None:
            name = self.scenario.species_names[0]
            why = typical.scenario.kind.why_no_dispersion or "'rdsim analyze' finds none that fits"
            raise InputError(
                f"species.{name}.initial: NAME_eq needs a reference equilibrium, but {why}. "
                f"Write numbers instead, or pick a state with equilibrium = {{ {name} = 1 }}."
            )
        if typical is not self.theory:
            self.notes += filter(None, [typical.reference_note])
            self.notes.append("NAME_eq is the equilibrium at the parameters' initial means.")
        self._samplers.clear()
        self._glances.clear()
        return typical.reference.state


def _trees(scenario: Scenario, under_way: bool) -> list[Tree]:
    """Return those that may use NAME_eq."""
    conditions = [c for species in scenario.species for c in species.boundary.values()]
    starts = [species.initial for species in scenario.species if species.initial and not under_way]
    changes = [tree for event in scenario.events for tree in event.changes.values()]
    observed = [
        leaf[-1] if leaf[0] == "point" else leaf
        for tree in scenario.observables.values()
        for leaf in leaves(tree)
    ]
    return [*starts, *changes, *observed, *(part for c in conditions for part in (c.value, c.flux))]


def simulated_parts(scenario: Scenario) -> tuple[Domain, Time]:
    if scenario.time is None:
        raise InputError("time.end is missing. To simulate, add [time] with end = 100.")
    for species in scenario.species:
        if species.initial is None:
            raise InputError(
                f"species.{species.name}.initial is missing. To simulate, add "
                f'initial = "{species.name}_eq + 0.01*noise" or another expression.'
            )
    return scenario.domain or well_mixed.ONE_CELL, scenario.time
