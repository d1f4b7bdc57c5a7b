"""A scenario's reactions as kernel terms, with the numbers and maps that they read."""

import itertools
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from rdsim.expressions.derivatives import derivative
from rdsim.solvers.sampling import Sampler
from rdsim_kernels.cells import cell, cells, scalar
from rdsim_kernels.economies import economise
from rdsim_kernels.terms import Term, apply, term
from rdsim_kernels.trees import Tree, is_leaf, leaves, rewrite

TIME = 0  # the slot of the time among the scalars


class Equations:
    """Kernels read the state from the array "state" and what varies in space from "maps".

    Whatever depends on neither the state nor the time is worked out here, once, in float64.
    """

    def __init__(self, sampler: Sampler) -> None:
        self.sampler, self.scenario, self.grid = sampler, sampler.scenario, sampler.grid
        self.count = len(self.scenario.species)
        self.state = cells("state", self.count)
        self.scalars = [0.0]
        self.maps: list[NDArray[np.float64]] = []
        self._fixed: dict[Tree, Term] = {}
        self._constants: set[Tree] = set()
        self.inside = None if sampler.inside is None else self.add_map(sampler.inside)
        self.reactions = [
            self.lower(self._clamp_roots(species.reaction)) for species in self.scenario.species
        ]

    def add_scalar(self, value: float) -> Term:
        self.scalars.append(value)
        return scalar(len(self.scalars) - 1)

    def reserve(self, count: int) -> tuple[slice, list[Term]]:
        """Scalars that a scheme sets as it runs: their slots and their terms."""
        first = len(self.scalars)
        return slice(first, first + count), [self.add_scalar(0.0) for _ in range(count)]

    def add_map(self, values: NDArray[np.generic]) -> Term:
        self.maps.append(np.broadcast_to(values, self.sampler.shape).astype(float))
        return cell("maps", len(self.maps) - 1)

    def within(self, value: Term, outside: float = 0.0) -> Term:
        return value if self.inside is None else apply("where", self.inside, value, outside)

    def lower(self, tree: Tree) -> Term:
        """The term of one of the scenario's trees."""

        def hoist(node: Tree) -> Tree | None:
            if node[0] == "species":
                return self.state[node[1]]
            if node[0] == "time":
                return scalar(TIME)
            if node[0] == "number" or _changes(node):
                if node[0] == "div" and not _changes(node[2]):
                    inverse = self._fix(("div", ("number", 1.0), node[2]))
                    return ("mul", rewrite(node[1], hoist), inverse)
                return None
            return self._fix(node)

        tree = self.scenario.expand(tree)
        for leaf in leaves(tree):
            if leaf[0] == "file":
                self.sampler.checked(self.sampler.sample(leaf), leaf[1].key)
        return term(rewrite(tree, hoist))

    def _fix(self, tree: Tree) -> Term:
        if tree not in self._fixed:
            values = self.sampler.sample(tree)
            if not leaves(tree):
                self._fixed[tree] = term(float(values.flat[0]))
            elif {leaf[0] for leaf in leaves(tree)} & {"coordinate", "file"}:
                self._fixed[tree] = self.add_map(values)
            else:
                self._fixed[tree] = self.add_scalar(float(values.flat[0]))
                self._constants.add(self._fixed[tree])
        return self._fixed[tree]

    def _clamp_roots(self, tree: Tree) -> Tree:
        """Under a root or a fractional power, a population just below zero counts as zero."""

        def clamp(node: Tree) -> Tree | None:
            is_population = node[0] == "species" and not self.scenario.species[node[1]].signed
            return ("max", node, ("number", 0.0)) if is_population else None

        def visit(node: Tree) -> Tree | None:
            if (
                node[0] == "pow"
                and not leaves(node[2])
                and self.sampler.sample(node[2]).flat[0] % 1 == 0
            ):
                return None
            if node[0] in ("sqrt", "pow"):
                return (node[0], rewrite(node[1], clamp), *node[2:])
            return None

        return rewrite(tree, visit)

    def rates(self) -> list[Term]:
        return self._economise(self.reactions)

    def jacobian(self) -> list[list[Term]]:
        entries = [derivative(f, u) for f, u in itertools.product(self.reactions, self.state)]
        cheap = self._economise(entries)
        return [cheap[i * self.count : (i + 1) * self.count] for i in range(self.count)]

    def _economise(self, trees: Sequence[Tree]) -> list[Term]:
        def is_constant(tree: Tree) -> bool:
            return is_leaf(tree) and (tree[0] == "number" or tree in self._constants)

        return economise(trees, is_constant)

    @property
    def varies_in_time(self) -> bool:
        return any(scalar(TIME) in leaves(reaction) for reaction in self.reactions)


def _changes(tree: Tree) -> bool:
    return any(leaf[0] in ("species", "time") for leaf in leaves(tree))
