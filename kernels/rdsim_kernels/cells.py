"""What a kernel computes in one cell. Every back end builds its code from this description."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

from rdsim_kernels.chance import SLOTS
from rdsim_kernels.fields import Field
from rdsim_kernels.regions import Region
from rdsim_kernels.terms import Term
from rdsim_kernels.trees import Tree, is_leaf

Offset = tuple[int, int, int]
Reduction = Literal["sum", "squares", "max"]


def cell(array: str, component: int, offset: Offset = (0, 0, 0)) -> Term:
    """Return an array's value in the cell so far from this one, in (columns, rows, slabs)."""
    return Term(("cell", array, component, offset))


def cells(array: str, count: int) -> list[Term]:
    return [cell(array, component) for component in range(count)]


def scalar(slot: int) -> Term:
    """Return a number given at run time, so that changing it compiles nothing."""
    return Term(("scalar", slot))


@dataclass(frozen=True, eq=False)
class CellKernel:
    """Writes one tree to each component of each output, and reduces others over the cells.

    All of a cell's reads come before its writes, so an output may be an input too, if only its
    own cell is read. The outputs named in ``with_ghosts`` have their ghost cells kept up to date.
    Sums and squares are taken in float64; a maximum is NaN if any value is.

    A device may pass over the cells in which ``idle_unless``, one of the values that the kernel
    reads, is zero. There it must write what the outputs already hold, and add nothing to a sum.
    """

    outputs: tuple[tuple[str, tuple[Tree, ...]], ...] = ()
    reductions: tuple[tuple[Reduction, Tree], ...] = ()
    with_ghosts: tuple[str, ...] = ()
    idle_unless: Tree | None = None

    @property
    def listing(self) -> tuple[Tree, ...]:
        """Each distinct node once, operands first and given by their positions; then the roots.

        Unlike the trees, its size is that of the code, however much is shared.
        """
        return self._listed[0]

    @property
    def nodes(self) -> tuple[Tree, ...]:
        """The tree at each position of the ``listing``, up to the roots."""
        return self._listed[1]

    @functools.cached_property
    def _listed(self) -> tuple[tuple[Tree, ...], tuple[Tree, ...]]:
        positions: dict[Tree, int] = {}
        nodes: list[Tree] = []

        def place(tree: Tree) -> int:
            if tree not in positions:
                node = tuple(tree) if is_leaf(tree) else (tree[0], *map(place, tree[1:]))
                positions[tree] = len(nodes)
                nodes.append(node)
            return positions[tree]

        roots: list[Tree] = [("output", name, *map(place, trees)) for name, trees in self.outputs]
        roots += [("reduction", kind, place(tree)) for kind, tree in self.reductions]
        return (*nodes, *roots, ("ghosts", *self.with_ghosts)), tuple(positions)

    @functools.cached_property
    def description(self) -> str:
        """Kernels are compared by this, since comparing shared trees takes exponential time."""
        return repr((self.listing, self.idle_unless))

    def __hash__(self) -> int:
        return hash(self.description)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, CellKernel) and self.description == other.description

    @functools.cached_property
    def arrays(self) -> tuple[str, ...]:
        return tuple(sorted({node[1] for node in self.listing if node[0] in ("cell", "output")}))

    @functools.cached_property
    def inputs(self) -> tuple[str, ...]:
        return tuple(sorted({node[1] for node in self.listing if node[0] == "cell"}))

    @functools.cached_property
    def maxima(self) -> list[int]:
        """Their places among the reductions."""
        return [i for i, (kind, _) in enumerate(self.reductions) if kind == "max"]

    @functools.cached_property
    def slots(self) -> tuple[int, ...]:
        plain = {node[1] for node in self.listing if node[0] == "scalar"}
        return tuple(sorted(plain.union(*(range(n[3], n[3] + SLOTS) for n in self.draws))))

    @functools.cached_property
    def draws(self) -> tuple[Tree, ...]:
        """Its leaves from ``chance.draw``."""
        return tuple(node for node in self.listing if node[0] == "random")


def kernel(
    reductions: Sequence[tuple[Reduction, Tree]] = (),
    with_ghosts: Sequence[str] = (),
    **outputs: Sequence[Tree],
) -> CellKernel:
    written = tuple((name, tuple(trees)) for name, trees in outputs.items())
    return CellKernel(written, tuple(reductions), tuple(with_ghosts))


@dataclass(frozen=True)
class Call:
    """A kernel with a field for each of its arrays. All those fields have one layout.

    With a ``region``, it writes and reduces only the cells in that, and draws no random numbers.
    """

    kernel: CellKernel
    fields: Mapping[str, Field]
    region: Region | None = None

    @functools.cached_property
    def operands(self) -> list[Field]:
        return [self.fields[name] for name in self.kernel.arrays]
