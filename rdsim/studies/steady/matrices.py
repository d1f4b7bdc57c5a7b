"""Jacobians of one sparsity pattern, and their factors: banded on a line, and else SuperLU's."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from scipy.linalg import get_lapack_funcs
from scipy.sparse.linalg import splu

Values = NDArray[Any]  # real or complex
Solve = Callable[[Values], Values]  # for a vector, or for columns

_PIVOT = 1e-3  # of its column, below which a diagonal entry is passed over at the cost of more fill
_REFINEMENTS = 3  # rounds of iterative refinement, with the factors of an earlier matrix
_REFINED = 1e-4  # the relative change at which those stop


class Pattern:
    """The distinct positions of the entries, column by column, with the whole diagonal."""

    def __init__(self, rows: Values, columns: Values, size: int, is_banded: bool) -> None:
        every = np.arange(size)
        keys = np.concatenate([columns * size + rows, every * (size + 1)])
        distinct, slots = np.unique(keys, return_inverse=True)
        self.size, self.is_banded = size, is_banded
        self.columns, self.rows = (part.astype(np.int32) for part in np.divmod(distinct, size))
        self._slots, self.diagonal = slots[:-size], slots[-size:]
        self.starts = np.searchsorted(self.columns, np.arange(size + 1)).astype(np.int32)
        self.width = int(np.abs(self.rows - self.columns).max())

    def summed(self, entries: Values) -> Values:
        return np.bincount(self._slots, entries, len(self.rows)).astype(float, copy=False)

    @functools.cached_property
    def in_band(self) -> Values:
        """Where each entry lies in LAPACK's storage, which has room for the fill of pivoting."""
        return self.columns * (3 * self.width + 1) + 2 * self.width + self.rows - self.columns


class Matrix:
    def __init__(self, pattern: Pattern, values: Values) -> None:
        self.pattern, self.values = pattern, values

    @functools.cached_property
    def sparse(self) -> scipy.sparse.csc_array:
        pattern = self.pattern
        shape = (pattern.size,) * 2
        return scipy.sparse.csc_array((self.values, pattern.rows, pattern.starts), shape)

    @functools.cached_property
    def round_off(self) -> float:
        """The error that rounding may leave in an eigenvalue."""
        diagonal = np.abs(self.values[self.pattern.diagonal])
        return 1e-14 * float(diagonal.mean() or np.abs(self.values).max() or 1.0)

    def factorised(self, shift: complex) -> Solve:
        """Return a solver of (matrix − shift) x = b, or raise LinAlgError if that is singular.
        Raises LinAlgError where that is exactly singular.
        """
        pattern = self.pattern
        values = self.values.astype(np.result_type(self.values, shift))
        values[pattern.diagonal] -= shift
        if not np.isfinite(values).all():
            raise np.linalg.LinAlgError
        if pattern.is_banded:
            return _banded(pattern, values)
        matrix = Matrix(pattern, values).sparse.copy()
        matrix.eliminate_zeros()
        try:
            options = {"SymmetricMode": True}
            factors = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=_PIVOT, options=options)
        except RuntimeError:
            raise np.linalg.LinAlgError from None
        return lambda b: factors.solve(np.asarray(b, values.dtype))


class Bordered(NamedTuple):
    """[matrix, columns; rows, corner], solved by blocks so that the factors stay sparse."""

    matrix: Matrix
    columns: Values
    rows: Values
    corner: Values

    def solved(
        self, solve: Solve, first: Values, below: Values, is_stale: bool
    ) -> tuple[Values, Values] | None:
        """Return both parts of the solutions for [first, 0; below].

        None if stale factors do not serve.

        Blocks lose digits if the matrix alone is singular, and refinement regains them.
        """
        matrix, columns, rows, corner = self
        solved = solve(np.column_stack([columns, first]))
        through, above = solved[:, :-1], np.zeros((len(first), below.shape[1]))
        inverse, upper = np.linalg.inv(corner - rows @ through), above.copy()
        above[:, 0], upper[:, 0] = first, solved[:, -1]
        lower = inverse @ (below - rows @ upper)
        upper -= through @ lower
        for _ in range(_REFINEMENTS if is_stale else len(rows) > 1):
            change = solve(above - matrix.sparse @ upper - columns @ lower)
            more = inverse @ (below - rows @ (upper + change) - corner @ lower)
            change -= through @ more
            upper, lower = upper + change, lower + more
            size = max(float(np.linalg.norm(upper[:, -1])), 1)
            if np.linalg.norm(change[:, -1]) <= _REFINED * size:
                return upper, lower
        return None if is_stale else (upper, lower)


def _banded(pattern: Pattern, values: Values) -> Solve:
    width, (factorise, solve) = pattern.width, get_lapack_funcs(("gbtrf", "gbtrs"), (values,))
    band = np.zeros(pattern.size * (3 * width + 1), values.dtype)
    band[pattern.in_band] = values
    factors, pivots, info = factorise(
        band.reshape(pattern.size, -1).T, width, width, overwrite_ab=1
    )
    if info:
        raise np.linalg.LinAlgError
    return lambda b: solve(factors, width, width, b, pivots)[0]
