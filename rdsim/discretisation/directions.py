"""Solve (B + X + Y + Z) u = r approximately, by one block-tridiagonal solve along each axis.

B has a block for each cell, and X, Y and Z are minus the diffusion along each axis. What is solved
is (B + X) B⁻¹ (B + Y) B⁻¹ (B + Z) u = r. With all of B in each factor, stiff reactions do not add
to the error, which in 2D is X B⁻¹ Y u. Totals are conserved, and nothing passes a barrier.

Along a line, the cell k has the row (B + L + U + loss) u_k - L u_(k-1) - U u_(k+1). A periodic line
is cut at its seam, and the flux through the seam is put back by Woodbury's formula.
"""

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from rdsim.discretisation.formulas import Formulas
from rdsim.discretisation.lowering import TIME
from rdsim.discretisation.spaces import CellSpace
from rdsim.discretisation.terms import Summand
from rdsim.model.expressions.derivatives import derivative
from rdsim_kernels.cells import cells, kernel
from rdsim_kernels.cpu.scans import Scan, previous, scan_step
from rdsim_kernels.device import Step
from rdsim_kernels.fields import Field, places
from rdsim_kernels.terms import Column, Matrix, Term, inverse, term, total
from rdsim_kernels.trees import Tree, leaves

Array = NDArray[np.float64]
Reader = Callable[[str, int], list[Term]]

_LOWER, _UPPER, _LOSS, _SEAM = range(4)  # the kinds of coefficient, for each entry of D


def _product(a: Matrix, b: Matrix) -> list[Column]:
    columns = list(zip(*b, strict=True))
    return [Column([term(0)] * len(columns)).plus(columns, row) for row in a]


def _sum(*matrices: Matrix) -> list[Column]:
    return [Column(map(total, zip(*rows, strict=True))) for rows in zip(*matrices, strict=True)]


def _negated(matrix: Matrix) -> list[Column]:
    return [-Column(row) for row in matrix]


def _flat(matrix: Matrix) -> list[Term]:
    return list(itertools.chain.from_iterable(matrix))


class _Scans:
    def __init__(self, formulas: Formulas) -> None:
        n, pairs = formulas.count, _pairs(formulas)

        def matrix(name: str, columns: int, read: Reader = cells) -> list[list[Term]]:
            entries = read(name, n * columns)
            return [entries[i * columns : (i + 1) * columns] for i in range(n)]

        def coefficients(kind: int, read: Reader = cells) -> list[list[Term]]:
            entries = dict(zip(pairs, read("line", 4 * len(pairs))[kind::4], strict=True))
            return [[entries.get((i, j), term(0)) for j in range(n)] for i in range(n)]

        def scan(first: Matrix, later: Matrix, name: str = "result") -> Scan:
            return Scan(*(kernel((), (), **{name: _flat(value)}) for value in (first, later)))

        lower, upper, loss, seam = map(coefficients, range(4))
        block, pivots = matrix("block", n), matrix("pivots", n)
        own = _sum(block, lower, upper, loss)
        behind = _product(matrix("pivots", n, previous), coefficients(_UPPER, previous))
        eliminated = _sum(own, _negated(_product(lower, behind)))
        self.factorise = scan(inverse(own), inverse(eliminated), "pivots")

        def forward(side: Matrix) -> Scan:
            before = _product(lower, matrix("result", len(side[0]), previous))
            return scan(_product(pivots, side), _product(pivots, _sum(side, before)))

        def backward(columns: int) -> Scan:
            after = _product(upper, matrix("result", columns, previous))
            return scan(
                matrix("result", columns), _sum(matrix("result", columns), _product(pivots, after))
            )

        self.forward = forward(matrix("side", 1))
        self.forward_times_block = forward(_product(block, matrix("side", 1)))
        self.backward = backward(1)
        self.seam_forward, self.seam_backward = forward(seam), backward(n)

        def jump(name: str, columns: int) -> Matrix:
            return _sum(matrix(name, columns), _negated(matrix(name, columns, previous)))

        identity = [[term(i == j) for j in range(n)] for i in range(n)]
        first_gap = _product(inverse(_sum(identity, jump("response", n))), jump("result", 1))
        self.close_seam = Scan(
            *(
                kernel(
                    gap=_flat(gap),
                    result=_flat(
                        _sum(matrix("result", 1), _negated(_product(matrix("response", n), gap)))
                    ),
                )
                for gap in (first_gap, matrix("gap", 1, previous))
            )
        )


class LineSolver:
    """Solves with B + X for one axis. ``block`` is the field in which a kernel leaves B."""

    def __init__(self, space: CellSpace, axis: int, block: Field, coefficients: Array) -> None:
        count, grid = space.formulas.count, space.equation.grid
        self._scans, self._place = space.formulas.built(_Scans), places(len(grid.cells))[axis]
        self._fields = {"block": block, "line": space.holding(coefficients)}
        self._fields["pivots"], self.is_periodic = space.field(count**2), grid.periodic[axis]
        if self.is_periodic:
            self._fields |= {"response": space.field(count**2), "gap": space.field()}

    def factoriser(self) -> list[Step]:
        steps = [self._step(self._scans.factorise)]
        if self.is_periodic:
            steps += [self._step(self._scans.seam_forward, result=self._fields["response"])]
            steps += [self._step(self._scans.seam_backward, -1, result=self._fields["response"])]
        return steps

    def solver(self, side: Field, result: Field, times_block: bool) -> list[Step]:
        """Return the steps that solve for this side, or for B times it. The fields may be one."""
        scans = self._scans
        forward = scans.forward_times_block if times_block else scans.forward
        steps = [self._step(forward, side=side, result=result)]
        steps += [self._step(scans.backward, -1, result=result)]
        if self.is_periodic:
            steps.append(self._step(scans.close_seam, result=result))
        return steps

    def _step(self, scan: Scan, direction: int = 1, **fields: Field) -> Step:
        return scan_step(scan, self._fields | fields, self._place, direction)


def line_solvers(space: CellSpace, block: Field) -> list[LineSolver]:
    """Return a solver for each axis."""
    grid, pairs = space.equation.grid, _pairs(space.formulas)
    dimensions = len(grid.cells)
    found = np.array([_coefficients(space, i, j) for i, j in pairs])
    return [
        LineSolver(space, axis, block, found[:, axis].reshape(-1, *grid.shape))
        for axis in range(dimensions)
    ]


def _pairs(formulas: Formulas) -> list[tuple[int, int]]:
    return sorted(formulas.diffusing) or [(0, 0)]


def _slopes(summands: Sequence[Summand], i: int, j: int) -> list[tuple[Tree, Term]]:
    """Return the offset and slope of each cell of species j in the linear terms of species i."""

    def cells_in(tree: Tree) -> list[Tree]:
        return sorted(leaf for leaf in leaves(tree) if leaf[:2] == ("cell", "state"))

    found = []
    for value in (s.factor * (s.narrow or s.value) for s in summands if s.species == i):
        slopes = {leaf: term(derivative(value, leaf)) for leaf in cells_in(value)}
        if not any(map(cells_in, slopes.values())):
            found += [(leaf[3], slope) for leaf, slope in slopes.items() if leaf[2] == j]
    return found


def _coefficients(space: CellSpace, i: int, j: int) -> Array:
    """Return those of one entry of D, indexed [axis, kind, z, y, x].

    A wide stencil is stood in for by the narrow one that damps the shortest wave as much.
    """
    grid, formulas = space.equation.grid, space.formulas
    dimensions, slopes = len(grid.cells), _slopes(formulas.flux, i, j)
    trees = [
        total(slope for offset, slope in slopes if offset[place] % 2 and offset[place] * side > 0)
        for place in places(dimensions)
        for side in (-1, 1)
    ]
    trees.append(-total(slope for _, slope in _slopes(formulas.boundary, i, j)))
    result = space.field(len(trees))
    program = space.program(
        [[space.call(kernel(result=list(map(formulas.within, trees))), result=result)]]
    )
    program.scalars[:, TIME] = math.inf  # a sharp start has a stencil of its own at first
    program.run()
    found = np.zeros((dimensions, 4, *grid.shape))
    found[:, :_LOSS] = result.values[:-1].reshape(dimensions, 2, *grid.shape)

    # An edge's loss belongs to the axes along which the cell lacks a neighbour.
    squares = np.reshape(np.square(grid.spacing), (-1,) + (1,) * dimensions)
    whole = 2 * (np.abs(found).max(axis=1) * squares).max(axis=0) / squares
    lacking = whole - np.abs(found).sum(axis=1)
    for axis, wraps in enumerate(grid.periodic):
        line, lack = (np.moveaxis(a[axis], -1 - axis, 0) for a in (found, lacking))
        for end, kind, sign in ((0, _LOWER, 1), (-1, _UPPER, -1)):
            if wraps:
                line[end, _SEAM] += sign * line[end, kind]
            else:
                lack[end] += np.abs(line[end, kind])
            line[end, kind] = 0
    lacking = lacking.clip(min=np.finfo(float).tiny)
    found[:, _LOSS] = result.values[-1] * (lacking / lacking.sum(axis=0))
    return found
