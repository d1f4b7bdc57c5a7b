"""The linear part L of an equation with currents, taxis, fourth-order or nonlocal terms.

L holds every linear term with constant coefficients, and each product linearised with constant
*slopes*: one number for each derived field that it reads. So taxis and crowding are stiff only as
far as they differ from place to place.

A current along a periodic axis mixes each mode with its mirror, which makes L complex. With
currents along r axes a mode and its mirrors are 2^r *parts*, and each axis has an imaginary unit
of its own.
"""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from rdsim.discretisation.formulas import Formulas, Slots
from rdsim.discretisation.lowering import TIME
from rdsim.discretisation.spaces import IS_MODE, ModeSpace
from rdsim.discretisation.spectral.rounds import RoundKernels, Rounds
from rdsim.discretisation.spectral.terms import DERIVED, Piece, SpectralTerms, may_couple
from rdsim.discretisation.statistics import Statistics
from rdsim.model.expressions.derivatives import derivative
from rdsim.model.expressions.numeric import compute
from rdsim.stepping.linear_part import LinearPart, radius
from rdsim.stepping.memory import Memory
from rdsim.stepping.propagators import in_blocks
from rdsim_kernels.basis import joined
from rdsim_kernels.cells import Call, CellKernel, Reduction, cell, kernel, scalar
from rdsim_kernels.device import Program, Step
from rdsim_kernels.fields import Field
from rdsim_kernels.terms import ZERO, Term, apply, finite, term, total
from rdsim_kernels.trees import Tree, leaves, rewrite

_DRIFT = 0.25  # of a slope's spread over space: the change in it that is worth new propagators
_TRANSFORM_COST, _PART_COST = 6, 9  # in a step, for each cell


def _linearised(terms: SpectralTerms, pieces: Sequence[Piece]) -> Iterator[Piece]:
    """Pieces of species alone. A slope is the leaf ("slope of", product, derived field)."""
    for piece in pieces:
        if not piece.is_product:
            yield piece
            continue
        product = terms.products[piece.index]
        for field in product.reads:
            if derivative(product.value, cell(DERIVED, field)) != ZERO:
                slope = term(("slope of", piece.index, field))
                for inner in _linearised(terms, terms.derived[field].pieces):
                    yield Piece(piece.chain.then(inner.chain), slope * inner.factor, inner.index)


class OperatorKernels:
    def __init__(self, formulas: Formulas, slots: Slots) -> None:
        self.rounds = rounds = formulas.built(RoundKernels)
        terms, count = rounds.terms, formulas.count
        self._terms, self.parts = terms, 2 ** len(terms.currents)
        exact: list[tuple[int, Piece]] = []
        guessed: list[tuple[int, Piece]] = []
        rest = [term(0)] * count
        for i, pieces in enumerate(terms.rates):
            for piece in pieces:
                if not piece.is_product and may_couple(count, i, piece.index, piece.chain):
                    exact.append((i, piece))
                    continue
                rest[i] += rounds.in_modes(piece)
                guessed += [
                    (i, p)
                    for p in _linearised(terms, [piece])
                    if not p.chain.odd and may_couple(count, i, p.index, p.chain)
                ]
        found = {leaf for _, p in guessed for leaf in leaves(p.factor) if leaf[0] == "slope of"}
        slopes = sorted(found, key=lambda leaf: (terms.products[leaf[1]].depth, leaf))
        self.operator, scalars = slots.take(len(slopes))
        placed: dict[Tree, Tree] = dict(zip(slopes, scalars, strict=True))
        guessed = [(i, p._replace(factor=term(rewrite(p.factor, placed.get)))) for i, p in guessed]

        for i, piece in guessed:
            rest[i] -= rounds.in_modes(piece)
        self.remainder = kernel(carrier=rest)
        column = self._first_column(exact + guessed, count)
        self.linear = in_blocks(column, self.parts)
        pattern = np.array([[entry != ZERO for entry in row] for row in self.linear])
        pattern |= np.eye(len(pattern), dtype=bool)
        self.pattern = np.linalg.matrix_power(pattern, len(pattern))[:, :count]
        sizes = (apply("abs", entry) for row in column for entry in row)
        self.largest = kernel([("max", apply("where", IS_MODE, size, 0)) for size in sizes])
        self.gauges = [self._gauge(formulas, slopes, depth) for depth in range(len(rounds.inward))]
        damping = total(_damping(i, exact + guessed) for i in range(count))
        self.dampers = [derivative(damping, slope) for slope in scalars]

    def _first_column(self, pieces: Sequence[tuple[int, Piece]], count: int) -> list[list[Term]]:
        """The parts of L, one above another."""
        column = [[term(0)] * count for _ in range(self.parts * count)]
        for i, (chain, factor, j, _) in pieces:
            part = sum(2 ** self._terms.currents.index(axis) for axis in chain.odd)
            column[part * count + i][j] += factor * chain.factor(self._terms.symbols)
        return column

    def _gauge(self, formulas: Formulas, slopes: Sequence[Tree], depth: int) -> CellKernel:
        """A round's kernel that also finds each slope's sum, greatest, and least negated."""
        products = self._terms.products
        own = [(products[p], field) for _, p, field in slopes if products[p].depth == depth]
        trees = [derivative(product.value, cell(DERIVED, field)) for product, field in own]
        reductions: list[tuple[Reduction, Tree]] = []
        for slope in map(finite, self.rounds.in_space(depth, trees)):
            reductions.append(("sum", formulas.within(slope)))
            reductions += [("max", formulas.within(e, -np.inf)) for e in (slope, -slope)]
        return CellKernel(self.rounds.multiply[depth].outputs, tuple(reductions))


def _damping(species: int, pieces: Sequence[tuple[int, Piece]]) -> Term:
    """The coefficient by which a species' shortest waves decay."""
    own = [p for i, p in pieces if i == p.index == species and not p.chain.odd]
    own = [p for p in own if not (p.chain.kernels or p.chain.is_mean) and p.chain.order]
    order = max((p.chain.order for p in own), default=0)
    return total(p.factor * (1 if order % 4 else -1) for p in own if p.chain.order == order)


class OperatorPart(LinearPart):
    holds_state = False

    def __init__(self, kernels: OperatorKernels, space: ModeSpace) -> None:
        self._kernels, self._space = kernels, space
        self._rounds = Rounds(kernels.rounds, space)
        self._gauges: dict[Field, Program] = {}
        self._largest = self._program([[Call(kernels.largest, space.symbols)]])
        count = space.formulas.count
        self.fields = space.symbols | {
            f"{name}{part}": space.basis.mode_workspace(count)
            for name, part in itertools.product(("carrier", "u"), range(1, kernels.parts))
        }
        self.step_cost = space.equation.grid.count * (
            _TRANSFORM_COST * kernels.rounds.transforms + _PART_COST * kernels.parts * count
        )

    def step(self, stages: Sequence[Call], now: Field) -> list[Step]:
        carrier, steps, pending = self._space.basis.carrier, [], list[Step]()
        for stage, state in zip(stages, (now, carrier, carrier, carrier), strict=True):
            first, middle, last = self._rounds.steps(state)
            if middle:
                steps, pending = [*steps, *joined(pending, first), *middle], []
            fields = {**self._rounds.fields, "state": state, "carrier": carrier}
            mirrors = [self._mirrors("carrier", carrier)]
            mirrors += [self._mirrors("u", now)] if "u1" in stage.kernel.inputs else []
            remainder = Call(self._kernels.remainder, fields)
            pending = joined(pending, last, [[remainder]], *mirrors, [[stage]])
        return steps + pending

    def _mirrors(self, name: str, field: Field) -> list[Step]:
        parts = [field, *(self.fields[f"{name}{p}"] for p in range(1, self._kernels.parts))]
        return joined(
            *(
                self._space.basis.mirror(parts[p], parts[p + 2**n], axis)
                for n, axis in enumerate(self._kernels.rounds.terms.currents)
                for p in range(2**n)
            )
        )

    def renew(self, memory: Memory, statistics: Statistics, now: Field, time: float) -> None:
        """``memory.jacobian`` has one row, the slopes: mostly their means.

        The scheme is stable only while L has two thirds of the strongest damping anywhere.
        """
        kernels = self._kernels
        if not kernels.dampers:
            memory.jacobian = [[]]
            return
        if now not in self._gauges:
            first, middle, _ = self._rounds.steps(now, kernels.gauges)
            self._gauges[now] = self._program(first + middle)
        self._gauges[now].scalars[:, TIME] = time
        sums, high, low = np.reshape(self._gauges[now].run(), (-1, 3)).T * [[1], [1], [-1]]
        slopes, margin = sums / statistics.cells, (high - low) / 3
        values = {scalar(n): x for n, x in enumerate([*self._space.equation.scalars])}
        values |= {scalar(n): x for n, x in enumerate(slopes, kernels.operator.start)}
        effects = np.array([compute(damper, values) for damper in kernels.dampers])
        slopes = np.where(effects > 0, np.maximum(slopes, high - margin), slopes)
        slopes = np.where(effects < 0, np.minimum(slopes, low + margin), slopes)
        allowed = _DRIFT * np.maximum(high - slopes, slopes - low) + 1e-6 * np.abs(slopes)
        allowed = np.where(effects, allowed / 4, allowed)
        if not memory.jacobian or (np.abs(slopes - memory.jacobian[0]) > allowed).any():
            memory.jacobian = [slopes.tolist()]

    def operator(self, memory: Memory) -> tuple[NDArray[np.float64], float]:
        slopes, count = np.array(memory.jacobian[0]), self._space.formulas.count
        self._largest.scalars[:, self._kernels.operator] = slopes
        sizes = np.reshape(self._largest.run(), (-1, count, count)).sum(axis=0)
        return slopes, float(radius(sizes))

    def _program(self, steps: Sequence[Step]) -> Program:
        return self._space.program(steps, self._kernels.operator.stop)
