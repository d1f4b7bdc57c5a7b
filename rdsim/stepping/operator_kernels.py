"""The linear part L of an equation with currents, taxis, fourth-order or nonlocal terms.

L holds every linear term with constant coefficients, and each product linearised with constant
*slopes*: one number for each derived field that it reads. So taxis and crowding are stiff only as
far as they differ from place to place.

A current along a periodic axis mixes each mode with its mirror, which makes L complex. With
currents along r axes a mode and its mirrors are 2^r *parts*, and each axis has an imaginary unit
of its own.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from rdsim.discretisation.formulas import Formulas, Slots
from rdsim.discretisation.spaces import IS_MODE
from rdsim.discretisation.spectral.rounds import RoundKernels
from rdsim.discretisation.spectral.terms import DERIVED, UNIFORM, Piece, SpectralTerms, may_couple
from rdsim.model.expressions.derivatives import derivative
from rdsim.stepping.propagators import in_blocks
from rdsim_kernels.cells import CellKernel, Reduction, cell, cells, kernel
from rdsim_kernels.terms import ZERO, Term, apply, finite, term, total
from rdsim_kernels.trees import Tree, leaves, rewrite

Entries = list[tuple[int, Piece]]  # of L: a row, and a piece whose species is the column
_SLOPE = "product slope"  # the leaf (_SLOPE, product, derived field), until it has a scalar


class OperatorKernels:
    def __init__(self, formulas: Formulas, slots: Slots) -> None:
        self.rounds = rounds = formulas.built(RoundKernels)
        terms, count, depths = rounds.terms, formulas.count, range(len(rounds.inward))
        self._terms, self._count, self.parts = terms, count, 2 ** len(terms.currents)
        exact, others, guessed, left_out = _sorted_out(terms)
        slopes = sorted(_slopes(guessed), key=lambda leaf: (terms.products[leaf[1]].depth, leaf))
        self.operator, scalars = slots.take(len(slopes))
        placed: dict[Tree, Tree] = dict(zip(slopes, scalars, strict=True))

        def with_scalars(entries: Entries) -> Entries:
            return [(i, p._replace(factor=term(rewrite(p.factor, placed.get)))) for i, p in entries]

        # L u is taken off in space where it can be, since the state's modes need then not be kept.
        in_space = set(slopes) - _slopes(left_out) if len(depths) == 1 else set()
        less: dict[int, Term] = {}
        for slope in filter(in_space.__contains__, slopes):
            less[slope[1]] = cell(DERIVED, slope[2]) * placed[slope] + less.get(slope[1], 0)
        self.multiply = [rounds.multiply(depth, less) for depth in depths]
        rest = [total(rounds.in_modes(p) for row, p in others if row == i) for i in range(count)]
        for i, piece in with_scalars([e for e in guessed if not _slopes([e]) & in_space]):
            rest[i] -= rounds.in_modes(piece)
        self.remainder = kernel(carrier=rest)
        self._keeps_state = len(depths) > 1 or "state" in self.remainder.inputs

        entries = exact + with_scalars(guessed)
        column = self._first_column(entries)
        self.linear = in_blocks(column, self.parts)
        pattern = np.array([[entry != ZERO for entry in row] for row in self.linear])
        pattern |= np.eye(len(pattern), dtype=bool)
        self.pattern = np.linalg.matrix_power(pattern, len(pattern))[:, :count]
        sizes = (apply("abs", entry) for row in column for entry in row)
        self.largest = kernel([("max", apply("where", IS_MODE, size, 0)) for size in sizes])
        self.gauges = [self._gauge(formulas, slopes, depth) for depth in depths]
        damping = total(_damping(i, entries) for i in range(count))
        self.dampers = [derivative(damping, slope) for slope in scalars]
        self.restart = CellKernel(self._setting_out(cells("u", count)))

    def fused(self, stage: CellKernel) -> CellKernel:
        """Return a stage that ends with the derived fields.

        If L is real, it starts from the products.
        """
        ((_, remainder),) = self.remainder.outputs

        def started(tree: Tree) -> Tree:
            if self.parts > 1:
                return tree
            return rewrite(
                tree, lambda n: remainder[n[2]] if n[:2] == ("cell", "carrier") else None
            )

        outputs = {name: tuple(map(started, trees)) for name, trees in stage.outputs}
        derived = self._setting_out(outputs.pop("carrier"))
        reductions = tuple((kind, started(tree)) for kind, tree in stage.reductions)
        return CellKernel((*outputs.items(), *derived), reductions)

    def _setting_out(self, state: Sequence[Tree]) -> tuple[tuple[str, tuple[Tree, ...]], ...]:
        """Return the outputs by which the first round starts from this state."""

        def given(node: Tree) -> Tree | None:
            return state[node[2]] if node[:2] == ("cell", "state") else None

        first = (output for derive in self.rounds.derive[:1] for output in derive.outputs)
        derived = [(name, tuple(rewrite(tree, given) for tree in trees)) for name, trees in first]
        return (*derived, *[("state", tuple(state))] * (self._keeps_state or not derived))

    def _first_column(self, entries: Entries) -> list[list[Term]]:
        """Return the parts of L, one above another."""
        column = [[term(0)] * self._count for _ in range(self.parts * self._count)]
        for i, (chain, factor, j, _) in entries:
            part = sum(2 ** self._terms.currents.index(axis) for axis in chain.odd)
            column[part * self._count + i][j] += factor * chain.factor(self._terms.symbols)
        return column

    def _gauge(self, formulas: Formulas, slopes: Sequence[Tree], depth: int) -> CellKernel:
        """Return a round's kernel that also finds each slope's sum, greatest, and least negated."""
        products = self._terms.products
        own = [(products[p], field) for _, p, field in slopes if products[p].depth == depth]
        trees = [derivative(product.value, cell(DERIVED, field)) for product, field in own]
        reductions: list[tuple[Reduction, Tree]] = []
        for slope in map(finite, self.rounds.in_space(depth, trees)):
            reductions.append(("sum", formulas.within(slope)))
            reductions += [("max", formulas.within(e, -np.inf)) for e in (slope, -slope)]
        return CellKernel(self.multiply[depth].outputs, tuple(reductions))


def _sorted_out(terms: SpectralTerms) -> tuple[Entries, Entries, Entries, Entries]:
    """Return the pieces that L holds exactly and the others, and of the others' linearisation what
    L holds and what it leaves out: currents, and the couplings of many species.
    """
    exact, others, guessed, left_out = (Entries() for _ in range(4))
    for i, pieces in enumerate(terms.rates):
        for piece in pieces:
            is_linear = not piece.is_product and piece.source != UNIFORM
            if is_linear and may_couple(len(terms.rates), i, piece.source, piece.chain):
                exact.append((i, piece))
                continue
            others.append((i, piece))
            for p in _linearised(terms, [piece]):
                is_held = not p.chain.odd and may_couple(len(terms.rates), i, p.source, p.chain)
                (guessed if is_held else left_out).append((i, p))
    return exact, others, guessed, left_out


def _linearised(terms: SpectralTerms, pieces: Sequence[Piece]) -> Iterator[Piece]:
    """Pieces of species alone."""
    for piece in pieces:
        if not piece.is_product:
            yield from [piece] * (piece.source != UNIFORM)
            continue
        product = terms.products[piece.source]
        for field in product.reads:
            if derivative(product.value, cell(DERIVED, field)) != ZERO:
                slope = piece.factor * term((_SLOPE, piece.source, field))
                for inner in _linearised(terms, terms.derived[field].pieces):
                    yield Piece(piece.chain.then(inner.chain), slope * inner.factor, inner.source)


def _slopes(entries: Entries) -> set[Tree]:
    return {leaf for _, piece in entries for leaf in leaves(piece.factor) if leaf[0] == _SLOPE}


def _damping(species: int, pieces: Entries) -> Term:
    """Return the coefficient by which a species' shortest waves decay."""
    own = [p for i, p in pieces if i == p.source == species and not p.chain.odd]
    own = [p for p in own if not (p.chain.kernels or p.chain.is_mean) and p.chain.order]
    order = max((p.chain.order for p in own), default=0)
    return total(p.factor * (1 if order % 4 else -1) for p in own if p.chain.order == order)
