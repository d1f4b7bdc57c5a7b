"""Work out the products of an equation: from the modes to space, and back.

There is one round for each depth of products within products. Fields that are mirrored alike
travel together, in a basis of their own.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from rdsim.discretisation.formulas import Formulas
from rdsim.discretisation.spaces import ModeSpace
from rdsim.discretisation.spectral.chains import Axes
from rdsim.discretisation.spectral.terms import DERIVED, Piece, SpectralTerms
from rdsim_kernels.basis import Basis, joined
from rdsim_kernels.cells import Call, CellKernel, cell, kernel
from rdsim_kernels.device import Step
from rdsim_kernels.fields import Field
from rdsim_kernels.optimiser import optimise
from rdsim_kernels.terms import Term, total
from rdsim_kernels.trees import Tree, rewrite


class Group(NamedTuple):
    array: str
    mirrored: Axes
    members: list[int]  # derived fields, or products


def _groups(prefix: str, members: Iterable[tuple[int, Axes]]) -> list[Group]:
    found: dict[Axes, list[int]] = {}
    for index, axes in members:
        found.setdefault(axes, []).append(index)
    return [Group(f"{prefix}_{n}", *entry) for n, entry in enumerate(found.items())]


class RoundKernels:
    """Among the modes they read the species from the array "state"."""

    def __init__(self, formulas: Formulas) -> None:
        assert formulas.spectral is not None
        self._formulas = formulas
        self.terms: SpectralTerms = formulas.spectral
        products, derived = self.terms.products, self.terms.derived
        self.outward: list[list[Group]] = []
        self.inward: list[list[Group]] = []
        for depth in sorted({product.depth for product in products}):
            own = {p: product for p, product in enumerate(products) if product.depth == depth}
            read = sorted({d for product in own.values() for d in product.reads})
            self.outward.append(_groups(f"out{depth}", ((d, derived[d].mirrored) for d in read)))
            self.inward.append(_groups(f"in{depth}", ((p, own[p].mirrored) for p in own)))
        self._made = _places(group for groups in self.inward for group in groups)
        self.derive = list(map(self._derive, self.outward))
        self.multiply = [self._multiply(depth) for depth in range(len(self.inward))]
        groups = (group for groups in (*self.outward, *self.inward) for group in groups)
        self.transforms = sum(len(group.members) for group in groups)

    def in_modes(self, piece: Piece) -> Term:
        """Still to be mirrored along the odd axes on which its product has not been."""
        if not piece.is_product:
            return (
                piece.factor * piece.chain.factor(self.terms.symbols) * cell("state", piece.index)
            )
        mirrored = self.terms.products[piece.index].mirrored
        return piece.chain.factor(self.terms.symbols, mirrored) * self._made[piece.index]

    def in_space(self, depth: int, trees: Sequence[Tree]) -> list[Term]:
        """Formulas in the derived fields, as that round's kernels read them."""
        places, formulas = _places(self.outward[depth]), self._formulas

        def placed(node: Tree) -> Tree | None:
            return places[node[2]] if node[:2] == ("cell", DERIVED) else None

        return optimise(
            [rewrite(tree, placed) for tree in trees],
            lambda tree: tree[0] == "number" or tree in formulas.constants,
            formulas.precision,
        )

    def _derive(self, groups: Sequence[Group]) -> CellKernel:
        outputs = {
            group.array: [
                total(map(self.in_modes, self.terms.derived[d].pieces)) for d in group.members
            ]
            for group in groups
        }
        return kernel((), (), **outputs)

    def _multiply(self, depth: int) -> CellKernel:
        groups = self.inward[depth]
        trees = [self.terms.products[p].value for group in groups for p in group.members]
        values = map(self._formulas.within, self.in_space(depth, trees))
        return kernel((), (), **{g.array: [next(values) for _ in g.members] for g in groups})


def _places(groups: Iterable[Group]) -> dict[int, Term]:
    return {index: cell(g.array, n) for g in groups for n, index in enumerate(g.members)}


class _Route(NamedTuple):
    """A group's fields. ``mirrors`` lead between ``modes`` and the basis' carrier."""

    basis: Basis
    modes: Field
    space: Field
    mirrors: list[Step]


class Rounds:
    """``fields`` has the arrays that the kernels read among the modes, but for the state."""

    def __init__(self, kernels: RoundKernels, space: ModeSpace) -> None:
        self._kernels, self._space = kernels, space
        self._routes: dict[str, _Route] = {}
        for depth, groups in enumerate(kernels.inward):
            is_kept = depth < len(kernels.inward) - 1
            self._routes |= {g.array: self._route(g, True, is_kept) for g in groups}
            self._routes |= {g.array: self._route(g, False, False) for g in kernels.outward[depth]}
        self.fields = space.symbols | {name: route.modes for name, route in self._routes.items()}

    def steps(
        self, state: Field, instead: Sequence[CellKernel] = ()
    ) -> tuple[list[Step], list[Step], list[Step]]:
        """The first steps among the modes, those that follow, and the last among the modes.

        After them the products' modes are in ``fields``. Other kernels may run in space ``instead``
        of the rounds' own, if they have the same outputs.
        """
        kernels, routes = self._kernels, self._routes
        in_space = {name: route.space for name, route in routes.items()}
        sides: list[list[Step]] = [[]]
        for depth, multiply in enumerate(instead or kernels.multiply):
            out, back = (
                [routes[g.array] for g in side[depth]] for side in (kernels.outward, kernels.inward)
            )
            derive = [Call(kernels.derive[depth], {**self.fields, "state": state})] if out else []
            leave = (part for r in out for part in (r.mirrors, r.basis.in_modes([], reads=False)))
            sides[-1] = joined(sides[-1], [derive], *leave)
            sides.append(
                _abreast(
                    [r.basis.in_space([], arrive=r.space) for r in out],
                    [self._space.call(multiply, **in_space)],
                    [r.basis.in_space([], depart=r.space) for r in back],
                )
            )
            arrive = (
                part for r in back for part in (r.basis.in_modes([], writes=False), r.mirrors)
            )
            sides.append(joined(*arrive))
        middle = [step for side in sides[1:-1] for step in side]
        return sides[0], middle, sides[-1] if middle else []

    def _route(self, group: Group, is_inward: bool, is_kept: bool) -> _Route:
        grid, device, count = self._space.equation.grid, self._space.device, len(group.members)
        basis = device.basis(grid.cells, grid.periodic, count, self._space.formulas.precision)
        stops = [basis.carrier, *(basis.mode_workspace(count) for _ in group.mirrored)]
        if is_kept and group.mirrored:
            stops[-1] = device.field(basis.modes, count)
        way = stops if is_inward else stops[::-1]
        mirrors = joined(*map(basis.mirror, way, way[1:], sorted(group.mirrored)))
        return _Route(basis, stops[-1], basis.workspace(), mirrors)


def _abreast(
    arrivals: Sequence[list[Step]], calls: list[Call], departures: Sequence[list[Step]]
) -> list[Step]:
    """Every group's last step into space and first out of it share a sweep with the calls."""
    before = joined(*([step] for steps in arrivals for step in steps[:-1]))
    after = joined(*([step] for steps in departures for step in steps[1:]))
    middle = joined(*(s[-1:] for s in arrivals), [calls], *(s[:1] for s in departures))
    return [*before, *middle, *after]
