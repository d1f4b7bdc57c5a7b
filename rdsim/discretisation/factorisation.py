"""Solve (I - shift J) x = b for an equation's Jacobian J."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.discretisation.linearisation import Positions
from rdsim.discretisation.spaces import CellSpace
from rdsim_kernels.cpu.banded import BandedSystem
from rdsim_kernels.fields import Field

Array = NDArray[np.float64]

# Of one factorisation and four solutions, in a stepper's units of cost.
_PER_UNKNOWN = 25
_PER_BAND_ENTRY = 8
_PER_SPARSE_ENTRY = 80


class ShiftedSolver:
    """By a banded LU on a line, and else by SuperLU. A singular matrix gives NaN.

    ``entries`` is the field in which a kernel leaves those of -shift J, for these ``positions``.
    ``cost`` is that of a banded system, and ``sparse_cost`` that of the last sparse one.
    """

    def __init__(self, positions: Positions, entries: Field, space: CellSpace) -> None:
        grid, state, count = space.equation.grid, space.state, space.state.components
        self._positions, self._size, self._entries = positions, grid.count * count, entries
        self._banded: BandedSystem | None = None
        self._factors: Any = None  # SuperLU's
        self.cost = self.sparse_cost = 0.0
        self.is_sparse = len(grid.cells) > 1
        if not self.is_sparse:
            # A cell's species lie together, and a ring is folded so that its ends meet.
            cell = np.arange(grid.count)
            if grid.periodic[0]:
                cell = np.minimum(2 * cell, 2 * (grid.count - cell) - 1)
            rank = (cell * count + np.arange(count)[:, None]).ravel()
            picks = _places(state)[np.argsort(rank)]
            rows, columns = (rank[part] for part in self._positions)
            self._banded = BandedSystem(rows, columns, picks, state.layout.dtype)
            width = self._banded.width
            self.cost = self._size * (_PER_UNKNOWN + _PER_BAND_ENTRY * width + width**2 / 4)

    def factoriser(self) -> Callable[[], None]:
        """Return a step for a program, which factorises with the present entries."""
        if self._banded is None:
            return self._factorise_sparse
        sources = _places(self._entries)[: len(self._positions[0])]
        return self._banded.factoriser(self._entries.array, sources)

    def _factorise_sparse(self) -> None:
        import scipy.sparse.linalg

        self._factors = None
        entries = self._entries.values.astype(float).ravel()[: len(self._positions[0])]
        matrix = scipy.sparse.csc_array((entries, self._positions), (self._size,) * 2)
        try:
            self._factors = scipy.sparse.linalg.splu(
                matrix + scipy.sparse.eye_array(self._size, format="csc"),
                permc_spec="MMD_AT_PLUS_A",
                diag_pivot_thresh=0.0,
                options={"SymmetricMode": True},
            )
        except RuntimeError:
            return
        self.sparse_cost = _PER_SPARSE_ENTRY * self._factors.nnz

    def solver(self, field: Field) -> Callable[[], None]:
        """Return a step for a program, which turns b into x in this field by the latest factors."""

        @np.errstate(all="ignore")
        def solve() -> None:
            b = field.values.astype(float)
            x = b * np.nan if self._factors is None else self._factors.solve(b.ravel())
            field.values[...] = x.reshape(b.shape)

        return self._banded.solver(field.array) if self._banded else solve


def _places(field: Field) -> NDArray[np.int64]:
    """Return where each of a field's values lies in its array, component by component."""
    numbers = np.arange(field.array.size).reshape(field.array.shape)
    return np.asarray(Field(numbers, field.layout).values.ravel())
