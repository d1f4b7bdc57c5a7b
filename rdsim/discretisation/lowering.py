"""Turn a scenario's trees into kernel terms, and collect the numbers and maps that they read."""

import functools
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rdsim.discretisation.habitat import Habitat
from rdsim.discretisation.mixtures import (
    KINDS,
    as_products,
    ground_of,
    is_fixed,
    is_spatial,
    mixture_of,
    replace_ground,
)
from rdsim.discretisation.sampling import Sampler
from rdsim.discretisation.stencils import Stencil
from rdsim_kernels.cells import cell, cells, scalar
from rdsim_kernels.device import Device
from rdsim_kernels.terms import ZERO, Term, apply, term, total
from rdsim_kernels.trees import Tree, leaves, number, rewrite

HELD = "held"  # a leaf (HELD, operator) is left as it is, for the caller to lower
Operator = Callable[["Lowering", Tree], Term]  # lowers one kind of operator leaf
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
            (i, j): sampler.checked(
                sampler.in_cells(tree, roughly=True), f"species.{s.name}.diffusion", least=0
            )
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

    def lower(self, tree: Tree, species: int | None = None) -> Term:
        """Return the mean of one of the scenario's trees over a cell, as a term.

        Kernel terms within it are left as they are. If it is the rate of a ``species``, ground
        behind a barrier to that species does not count.
        """
        tree = self.scenario.expand(tree)
        for leaf in leaves(tree):
            if leaf[0] == "file":
                self.sampler.checked(self.sampler.sample(leaf), leaf[1].key)
        if ("time",) in leaves(tree):
            self.timed.append(tree)
        sampler = self.sampler if species is None else self.sampler.of_species(species)
        return self._averaged(tree, sampler)

    def _averaged(self, tree: Tree, sampler: Sampler) -> Term:
        """A tree that is linear in each map keeps its form, and so its kernels, on every grid."""

        def is_even(part: Tree) -> bool:
            return not any(map(sampler.is_uneven, ground_of(part)))

        if is_even(tree):
            return term(rewrite(tree, self._hoist))
        if is_fixed(tree):
            return self._fix(tree, sampler)
        if tree[0] == "div" and is_fixed(tree[2]):
            return self._averaged(("mul", tree[1], ("div", number(1), tree[2])), sampler)
        if (
            tree[0] in ("add", "sub", "neg")
            or (tree[0] == "mul" and any(map(is_even, tree[1:])))
            or (tree[0] == "div" and is_even(tree[2]))
            or (tree[0] == "where" and is_even(tree[1]) and not is_fixed(tree[1]))
        ):
            return term((tree[0], *(self._averaged(operand, sampler) for operand in tree[1:])))
        if products := as_products(tree, sampler.is_uneven):
            pairs = [(self._fix(g, sampler), rewrite(r, self._hoist)) for r, g in products.items()]
        else:
            pairs = self._by_kind_of_ground(tree, sampler)
        # A branch may have no value on ground that does not take it.
        return total(apply("where", weight, weight * term(rest), 0) for weight, rest in pairs)

    def _by_kind_of_ground(self, tree: Tree, sampler: Sampler) -> list[tuple[Term, Tree]]:
        """Return the share of each kind of ground in a cell, and the tree on that ground."""
        uneven = list(filter(sampler.is_uneven, ground_of(tree)))
        mixture = mixture_of(sampler.quadrature(uneven), sampler.region.holds)
        means, found = [sampler.usable(sampler.in_cells(ground)) for ground in uneven], []

        def mapped(elsewhere: Any, where_mixed: NDArray[np.float64]) -> Term:
            values = np.array(np.broadcast_to(elsewhere, sampler.shape), float)
            values.flat[mixture.cells] = where_mixed
            return self.add_map(values)

        for kind in range(KINDS):
            maps = dict(zip(uneven, map(mapped, means, mixture.values[:, kind]), strict=True))
            on_kind = replace_ground(tree, lambda ground, maps=maps: maps.get(ground, ground))  # type: ignore[misc]
            found.append((mapped(kind == 0, mixture.shares[kind]), rewrite(on_kind, self._hoist)))
        return found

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
        if is_fixed(node):
            return self._fix(node)
        if node[0] == "div" and is_fixed(node[2]):
            return ("mul", rewrite(node[1], self._hoist), self._fix(("div", number(1), node[2])))
        return None

    def _fix(self, tree: Tree, sampler: Sampler | None = None) -> Term:
        sampler = sampler or self.sampler
        key = (*tree, sampler.diffusivity) if sampler.diffusivity else tree
        if key not in self._fixed:
            if is_spatial(tree):
                self._fixed[key] = self.add_map(sampler.usable(sampler.in_cells(tree)))
            elif leaves(tree):
                self._fixed[key] = self.add_scalar(float(sampler.sample(tree).flat[0]))
                self.constants.add(self._fixed[key])
            else:
                self._fixed[key] = term(float(sampler.sample(tree).flat[0]))
        return self._fixed[key]
