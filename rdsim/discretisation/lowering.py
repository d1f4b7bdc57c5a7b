"""Turn a scenario's trees into kernel terms, and collect the numbers and maps that they read."""

import functools
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rdsim.discretisation.habitat import Habitat
from rdsim.discretisation.sampling import Sampler
from rdsim.discretisation.stencils import Stencil
from rdsim_kernels.cells import cell, cells, scalar
from rdsim_kernels.device import Device
from rdsim_kernels.terms import ZERO, Term, apply, term
from rdsim_kernels.trees import Tree, leaves, number, rewrite

HELD = "held"  # a leaf (HELD, operator) is left as it is, for the caller to lower
Operator = Callable[["Lowering", Tree], Term]  # lowers one kind of operator leaf
_FIXED = ("parameter", "coordinate", "file", "equilibrium", "noise")  # leaves that never change
AUXILIARY = "auxiliary"  # the name of their array
TIME = 0  # the slot of the time among the scalars

# From the argument's values and the time, to the field's values or one number for all cells.
# Values are arrays on the device, indexed [z, y, x]; without an argument they are None.
Fill = Callable[[Any, float], Any]


class Auxiliary(NamedTuple):
    """A field that kernels read but cannot work out from nearby cells, such as a convolution.

    ``argument`` may read the state, its neighbours and earlier auxiliary fields.
    """

    leaf: Tree  # the scenario's operator that it stands for
    argument: Term | None
    prepare: Callable[[Device], Fill]  # called once for each space


class Lowering:
    """Kernels read the state from the array "state" and what varies in space from "maps".

    Whatever depends on neither the state nor the time is worked out here, once, in float64. The
    form of a term must not depend on a parameter's value, so that changing one compiles nothing.
    """

    def __init__(
        self,
        sampler: Sampler,
        stencil: Stencil | None,
        operators: Mapping[str, Operator] | None = None,
    ) -> None:
        self.sampler, self.scenario, self.grid = sampler, sampler.scenario, sampler.grid
        self.stencil = stencil  # None for the spectral method
        self.count = len(self.scenario.species)
        self.state = cells("state", self.count)
        self.scalars = [0.0]
        self.maps: list[NDArray[np.float64]] = []
        self.constants: set[Tree] = set()
        self.timed: list[Tree] = []  # the scenario's trees that were lowered and use the time
        self.switch_times: list[float] = []  # at which a term of rdsim's own changes its form
        self.warnings: list[str] = []
        self.shared: dict[Hashable, Any] = {}  # what one kind of term works out for another
        # Each cell's bound on the rate at which species j evens out species i, by (i, j).
        self.stiffness: dict[tuple[int, int], Any] = {}
        # Each species' speed over the spacing, in the fluxes that are taken from upstream.
        self.upwinded = [Term(ZERO)] * self.count
        self.auxiliaries: list[Auxiliary] = []
        self._operators = operators or {}
        self._fixed: dict[Tree, Term] = {}
        self.habitat = Habitat(sampler)

    @functools.cached_property
    def inside(self) -> Term | None:
        """Not zero in the habitat: one over a cell's capacity, and so 1 behind a staircase."""
        if self.sampler.inside is None:
            return None
        cut = self.sampler.cuts_cells
        return self.add_map(self.habitat.faces.inverse_capacity if cut else self.sampler.inside)

    @functools.cached_property
    def inverse_spacing(self) -> list[Term]:
        return [self.add_scalar(1 / h) for h in self.grid.spacing]

    @functools.cached_property
    def diffusivities(self) -> Mapping[tuple[int, int], Any]:
        """The entries of D that the scenario gives: numbers, or maps that are 0 outside a mask."""
        scenario, sampler = self.scenario, self.sampler
        return {
            (i, j): sampler.checked(sampler.in_cells(tree), f"species.{s.name}.diffusion", least=0)
            if scenario.constant(tree) is None
            else scenario.constant(tree)
            for i, s in enumerate(scenario.species)
            for j, tree in s.diffusion.items()
            if tree != ZERO
        }

    def is_constant(self, tree: Tree) -> bool:
        return tree[0] == "number" or tree in self.constants

    def add_scalar(self, value: float) -> Term:
        self.scalars.append(value)
        return scalar(len(self.scalars) - 1)

    def add_map(self, values: NDArray[Any]) -> Term:
        self.maps.append(np.broadcast_to(values, self.sampler.shape))
        return cell("maps", len(self.maps) - 1)

    def add_auxiliary(self, auxiliary: Auxiliary) -> Term:
        self.auxiliaries.append(auxiliary)
        return cell(AUXILIARY, len(self.auxiliaries) - 1)

    def add_stiffness(self, i: int, j: int, rate: Any) -> None:
        self.stiffness[i, j] = self.stiffness.get((i, j), 0.0) + rate

    def lower(self, tree: Tree) -> Term:
        """The term of one of the scenario's trees. Kernel terms within it are left as they are."""
        tree = self.scenario.expand(tree)
        for leaf in leaves(tree):
            if leaf[0] == "file":
                self.sampler.checked(self.sampler.sample(leaf), leaf[1].key)
        if ("time",) in leaves(tree):
            self.timed.append(tree)
        return term(rewrite(tree, self._hoist))

    def _hoist(self, node: Tree) -> Tree | None:
        if node[0] == "species":
            return self.state[node[1]]
        if node[0] == "time":
            return scalar(TIME)
        if node[0] in ("number", "scalar", "cell", HELD):
            return node
        if node[0] in self._operators:
            if node not in self._fixed:
                self._fixed[node] = self._operators[node[0]](self, node)
            return self._fixed[node]
        if not _changes(node):
            return self._fix(node)
        if node[0] == "div" and not _changes(node[2]):
            return ("mul", rewrite(node[1], self._hoist), self._fix(("div", number(1), node[2])))
        if node[0] == "where" and not _changes(node[1]) and _is_spatial(node[1]):
            # A cell that the condition's edge crosses has its share of each branch.
            part = self._fix(("lt", number(0), ("abs", node[1])))
            a, b = (term(rewrite(branch, self._hoist)) for branch in node[2:])
            mixed = apply("where", apply("lt", part, 1), b + part * (a - b), a)
            return apply("where", part, mixed, b)
        return None

    def _fix(self, tree: Tree) -> Term:
        if tree not in self._fixed:
            if _is_spatial(tree):
                self._fixed[tree] = self.add_map(self.sampler.usable(self.sampler.in_cells(tree)))
            elif leaves(tree):
                self._fixed[tree] = self.add_scalar(float(self.sampler.sample(tree).flat[0]))
                self.constants.add(self._fixed[tree])
            else:
                self._fixed[tree] = term(float(self.sampler.sample(tree).flat[0]))
        return self._fixed[tree]


def _changes(tree: Tree) -> bool:
    return any(leaf[0] not in _FIXED for leaf in leaves(tree))


def _is_spatial(tree: Tree) -> bool:
    return any(leaf[0] in ("coordinate", "file") for leaf in leaves(tree))
