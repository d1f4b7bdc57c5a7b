"""Work out the products of an equation: from the modes to space, and back.

There is one round for each depth of products within products. Fields that are mirrored alike
travel together, in a basis of their own.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from rdsim.discretisation.formulas import Formulas
from rdsim.discretisation.spaces import ModeSpace
from rdsim.discretisation.spectral.chains import Axes
from rdsim.discretisation.spectral.terms import DERIVED, UNIFORM, Piece, SpectralTerms
from rdsim_kernels.basis import Basis, joined
from rdsim_kernels.cells import Call, CellKernel, cell, kernel
from rdsim_kernels.device import Step
from rdsim_kernels.fields import Field
from rdsim_kernels.optimiser import optimise
from rdsim_kernels.terms import Term, term, total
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
        groups = (group for groups in (*self.outward, *self.inward) for group in groups)
        self.transforms = sum(len(group.members) for group in groups)

    def in_modes(self, piece: Piece) -> Term:
        """Still to be mirrored along the odd axes on which its product has not been."""
        mirrored, modes = (
            Axes(),
            term(1) if piece.source == UNIFORM else cell("state", piece.source),
        )
        if piece.is_product:
            mirrored, modes = self.terms.products[piece.source].mirrored, self._made[piece.source]
        return piece.factor * piece.chain.factor(self.terms.symbols, mirrored) * modes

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

    def multiply(self, depth: int, less: Mapping[int, Term]) -> CellKernel:
        """Return a round's kernel in space, with terms taken off some of the products."""
        groups, products = self.inward[depth], self.terms.products
        trees = [products[p].value - less.get(p, 0) for group in groups for p in group.members]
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
    """``fields`` has the arrays that the kernels read and write among the modes, but the state.

    Running the rounds without their ``returns`` leaves the first one ready to run again.
    """

    def __init__(self, kernels: RoundKernels, space: ModeSpace) -> None:
        self._kernels, self._space = kernels, space
        self._routes: dict[str, _Route] = {}
        grid, precision = space.equation.grid, space.formulas.precision
        sizes = grid.cells, grid.periodic
        for out, back in zip(kernels.outward, kernels.inward, strict=True):
            for axes in dict.fromkeys(group.mirrored for group in (*out, *back)):
                groups = [group for group in (*out, *back) if group.mirrored == axes]
                is_kept, shared = back is not kernels.inward[-1], None
                for group in sorted(groups, key=lambda group: -len(group.members)):
                    # What comes back takes the place of what went out, and so finds it in cache.
                    if shared is None or is_kept:
                        shared = space.device.basis(*sizes, len(group.members), precision)
                    self._routes[group.array] = self._route(shared, group, group in back, is_kept)
        self.fields = space.symbols | {name: route.modes for name, route in self._routes.items()}

    def leaving(self, depth: int = 0) -> list[Step]:
        """Return the steps among the modes that follow a round's ``derive``."""
        routes = (self._routes[g.array] for side in self._kernels.outward[depth:][:1] for g in side)
        return joined(*(joined(r.mirrors, r.basis.in_modes([], reads=False)) for r in routes))

    def steps(
        self, in_space: Sequence[CellKernel], returns: bool = True
    ) -> tuple[list[Step], list[Step]]:
        """Return what follows ``leaving``, given each round's kernel: all but the last steps, and
        those.

        They are among the modes, and put the products into ``fields``.
        """
        kernels, routes = self._kernels, self._routes
        arrays = {name: route.space for name, route in routes.items()}
        steps: list[Step] = []
        last: list[Step] = []
        for depth, multiply in enumerate(in_space):
            if depth:
                derive = Call(kernels.derive[depth], self.fields)
                steps += joined(last, [[derive]], self.leaving(depth))
            out = [routes[group.array] for group in kernels.outward[depth]]
            back = [routes[group.array] for group in kernels.inward[depth]]
            back = back if returns or depth < len(in_space) - 1 else []
            steps += _abreast(
                [r.basis.in_space([], arrive=r.space) for r in out],
                [self._space.call(multiply, **arrays)],
                [r.basis.in_space([], depart=r.space) for r in back],
            )
            last = joined(*(joined(r.basis.in_modes([], writes=False), r.mirrors) for r in back))
        return steps, last

    def _route(self, shared: Basis, group: Group, is_inward: bool, is_kept: bool) -> _Route:
        count = len(group.members)
        basis = shared.narrowed(count)
        stops = [basis.carrier, *(basis.mode_workspace(count) for _ in group.mirrored)]
        if is_kept and is_inward and group.mirrored:
            stops[-1] = self._space.device.field(basis.modes, count)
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
