"""The right-hand side in one cell, as trees. It holds no value of a parameter, and no grid size."""

import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from rdsim.discretisation.lowering import TIME
from rdsim.discretisation.spectral.terms import SpectralTerms
from rdsim.discretisation.terms import Summand
from rdsim.discretisation.terms.noise import Forcing
from rdsim.model.expressions.derivatives import derivative
from rdsim_kernels.cells import CellKernel, cell, cells, kernel, scalar
from rdsim_kernels.optimiser import optimise
from rdsim_kernels.terms import ONE, ZERO, Term, apply, total
from rdsim_kernels.trees import OPERATIONS, Tree, leaves

Built = TypeVar("Built")
_NARROW_OPERATIONS = 40  # that take as long as such an update, which also waits for memory


@dataclass(frozen=True)
class Formulas:
    count: int  # of species
    reaction: tuple[Summand, ...]
    flux: tuple[Summand, ...]
    boundary: tuple[Summand, ...]
    inside: Term | None  # not zero in the habitat
    constants: frozenset[Tree]  # the scalars that the optimiser may gather
    slots: int  # scalars in use; a scheme's own come after them
    rooted: frozenset[int]  # populations that may stand under a root in their own reaction
    diffusing: frozenset[tuple[int, int]]  # the entries of D that can differ from zero
    precision: str
    transport: tuple[Summand, ...] = ()  # what moves otherwise than by linear diffusion
    pace: tuple[Term, ...] = ()  # what each cell adds to the bounds on its eigenvalues
    noise: tuple[Forcing, ...] = ()  # no part of the rates: only the schemes for noise add it
    # The whole of an equation with operators, in modes. ``reaction`` then only gives its scales.
    spectral: SpectralTerms | None = None
    far_couplings: tuple[tuple[Term, ...], ...] = ()  # what nonlocal terms add to the size of J

    @property
    def state(self) -> list[Term]:
        return cells("state", self.count)

    def within(self, value: Term, outside: float = 0.0) -> Term:
        return value if self.inside is None else apply("where", self.inside, value, outside)

    def sparing(self, stage: CellKernel) -> CellKernel:
        """Return a stage that may leave out the cells beyond the shore, where all its fields are
        zero.
        """
        return replace(stage, idle_unless=self.inside)

    def reactions(self, scale: Tree = ONE) -> list[Term]:
        """f(u) times a scalar, which costs nothing when it is folded into the constants."""
        return self._optimised(self._sums(self.reaction), scale)

    def rates(self, scale: Tree = ONE) -> list[Term]:
        """du/dt times a scalar."""
        rates = self.reactions(scale)
        for species, value, factor, _ in self._spatial:
            rates[species] += (factor * scale) * value
        return [self.within(rate) for rate in rates]

    @functools.cached_property
    def reaction_jacobian(self) -> list[list[Term]]:
        pairs = itertools.product(self._sums(self.reaction), self.state)
        entries = self._optimised([derivative(f, u) for f, u in pairs])
        return [entries[i * self.count : (i + 1) * self.count] for i in range(self.count)]

    @functools.cached_property
    def jacobian(self) -> dict[tuple[int, Tree], Term]:
        """∂(rate of species i)/∂(the state in some cell), by i and that cell's leaf."""
        found: dict[tuple[int, Tree], Term] = {
            (i, u): slope
            for i, row in enumerate(self.reaction_jacobian)
            for u, slope in zip(self.state, row, strict=True)
        }
        for i, rate in enumerate(self._sums(self._spatial)):
            for leaf in sorted(leaf for leaf in leaves(rate) if leaf[:2] == ("cell", "state")):
                found[i, leaf] = derivative(rate, leaf) + found.get((i, leaf), 0)
        return {place: self.within(slope) for place, slope in found.items() if slope != ZERO}

    def jacobian_product(self, direction: str) -> list[Term]:
        """Return the Jacobian of ``rates`` times the field in another array."""
        return [
            total(
                slope * cell(direction, *leaf[2:])
                for (row, leaf), slope in self.jacobian.items()
                if row == i
            )
            for i in range(self.count)
        ]

    @functools.cached_property
    def varies_in_time(self) -> bool:
        given = (*self.reaction, *self.boundary, *self.transport)
        products = self.spectral.products if self.spectral else ()
        values = [summand.value for summand in given] + [product.value for product in products]
        return any(scalar(TIME) in leaves(value) for value in values)

    @functools.cached_property
    def transport_cost(self) -> float:
        """For each species, in updates by a narrow stencil."""
        listing = kernel(rates=[summand.value for summand in self.transport]).listing
        return sum(node[0] in OPERATIONS for node in listing) / (_NARROW_OPERATIONS * self.count)

    def built(self, builder: Callable[["Formulas"], Built]) -> Built:
        """``builder(self)``, kept for the next grid or parameter value with these formulas."""
        if builder not in self._built:
            self._built[builder] = builder(self)
        found: Built = self._built[builder]
        return found

    @functools.cached_property
    def _built(self) -> dict[Any, Any]:
        return {}

    @property
    def _spatial(self) -> tuple[Summand, ...]:
        return (*self.flux, *self.boundary, *self.transport)

    def _sums(self, summands: Sequence[Summand]) -> list[Term]:
        return [
            total(s.factor * s.value for s in summands if s.species == i) for i in range(self.count)
        ]

    def _optimised(self, trees: Sequence[Tree], scale: Tree = ONE) -> list[Term]:
        def is_constant(tree: Tree) -> bool:
            return tree[0] == "number" or tree in self.constants

        return optimise(trees, is_constant, self.precision, scale)


@functools.lru_cache(maxsize=64)
def interned(formulas: Formulas) -> Formulas:
    """Return the first that were equal to these, with whatever has been built from them."""
    return formulas


class Slots:
    """Hands out the scalars that a scheme sets as it runs."""

    def __init__(self, formulas: Formulas) -> None:
        self._next = formulas.slots

    def take(self, count: int) -> tuple[slice, list[Term]]:
        first, self._next = self._next, self._next + count
        return slice(first, self._next), [scalar(slot) for slot in range(first, self._next)]
