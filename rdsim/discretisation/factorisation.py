"""Solve (I - shift J) x = b for an equation's Jacobian J."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.discretisation.linearisation import Linearisation
from rdsim_kernels.cpu.banded import BandedSystem
from rdsim_kernels.fields import Field

Array = NDArray[np.float64]

# Of one factorisation and four solutions, in a stepper's units of cost.
_PER_UNKNOWN, _PER_BAND_ENTRY, _PER_SPARSE_ENTRY = 25, 8, 80


class ShiftedSolver:
    """By a banded LU on a line, and else by SuperLU. A singular matrix gives NaN.

    It works on fields that are laid out like ``state``.
    """

    def __init__(self, linearisation: Linearisation, state: Field) -> None:
        grid, count = linearisation.equation.grid, state.components
        self._positions, self._size = linearisation.positions, grid.count * count
        self._banded: BandedSystem | None = None
        self._factors: Any = None  # SuperLU's
        self.cost = 0.0
        if len(grid.cells) == 1:
            # A cell's species lie together, and a ring is folded so that its ends meet.
            cell = np.arange(grid.count)
            if grid.periodic[0]:
                cell = np.minimum(2 * cell, 2 * (grid.count - cell) - 1)
            rank = (cell * count + np.arange(count)[:, None]).ravel()
            numbered = Field(np.arange(state.array.size).reshape(state.array.shape), state.layout)
            picks = numbered.values.ravel()[np.argsort(rank)]
            rows, columns = (rank[part] for part in self._positions)
            self._banded = BandedSystem(rows, columns, picks, state.layout.dtype)
            width = self._banded.width
            self.cost = self._size * (_PER_UNKNOWN + _PER_BAND_ENTRY * width + width**2 / 4)

    def factorise(self, shift: float, entries: Array) -> None:
        if self._banded:
            self._banded.factorise(-shift, entries)
            return
        import scipy.sparse.linalg

        self._factors = None
        matrix = scipy.sparse.csc_array((-shift * entries, self._positions), (self._size,) * 2)
        try:
            self._factors = scipy.sparse.linalg.splu(
                matrix + scipy.sparse.eye_array(self._size, format="csc"),
                permc_spec="MMD_AT_PLUS_A",
                diag_pivot_thresh=0.0,
                options={"SymmetricMode": True},
            )
        except RuntimeError:
            return
        self.cost = _PER_SPARSE_ENTRY * self._factors.nnz

    def solver(self, field: Field) -> Callable[[], None]:
        """A step for a program, which turns b into x in this field by the latest factors."""

        @np.errstate(all="ignore")
        def solve() -> None:
            b = field.values.astype(float)
            x = b * np.nan if self._factors is None else self._factors.solve(b.ravel())
            field.values[...] = x.reshape(b.shape)

        return self._banded.solver(field.array) if self._banded else solve
