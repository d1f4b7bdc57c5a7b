"""The matrix functions of an exponential integrator, for every mode, by scaling and doubling.

With Z = dt L, φ_0 = exp and φ_(j+1)(Z) = (φ_j(Z) - 1/j!)/Z. A Taylor series gives them
at Z/2^s, and s doublings lead back to Z. Carrying X = φ_0 - 1 in place of φ_0 keeps slow modes
accurate beside stiff ones.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from rdsim.discretisation.formulas import Slots
from rdsim.discretisation.spaces import IS_MODE, ModeSpace
from rdsim_kernels.cells import Call, CellKernel, cell, kernel
from rdsim_kernels.device import Program
from rdsim_kernels.terms import ZERO, Matrix, Term, term, total

_TAYLOR_RADIUS = 0.5
# The greatest dt times the norm of L that one doubling serves, then two, and so on.
SPANS = [_TAYLOR_RADIUS * 2.0**doublings for doublings in range(1, 100)]
_TAYLOR_DEGREE = {"float64": 12, "float32": 6}
_MATRICES = {"half": 2, "whole": 3, "work": 4}  # in each array


def in_blocks(column: Matrix, parts: int) -> Matrix:
    """Return the real matrix that acts as a complex one, given its parts one above another.

    Each bit of a part's number stands for an imaginary unit.
    """
    count = len(column) // parts
    return [
        [
            -entry if (given & ~part).bit_count() % 2 and entry != ZERO else entry
            for given in range(parts)
            for entry in column[(part ^ given) * count + i]
        ]
        for part in range(parts)
        for i in range(count)
    ]


class Propagators:
    """The fields that ``PropagatorKernels`` fill, on a device."""

    def __init__(self, kernels: "PropagatorKernels", space: ModeSpace) -> None:
        self._kernels, self._space = kernels, space
        device, layout, size = space.device, space.k2.layout, len(kernels.entries)
        self.fields = space.symbols | {
            name: (device.workspace if name == "work" else device.field)(layout, count * size)
            for name, count in _MATRICES.items()
        }

    def program(self, doublings: int) -> Program:
        """Return what fills the fields. Its scalars are L's, and dt/2^doublings and dt."""
        first, middle, last = (Call(k, self.fields) for k in self._kernels.kernels)
        calls = [first, *[middle] * (doublings - 1), last]
        return self._space.program([calls], self._kernels.step.stop)


class PropagatorKernels:
    """For dt φ_1(Z/2)/2 and dt φ_2(Z/2) (``half``), and dt φ_j(Z), j = 1, 2, 3 (``whole``).

    ``pattern`` marks the entries that can differ from zero, and only those are stored. Of a
    complex matrix it marks the first column of blocks, which holds the parts.
    """

    def __init__(
        self, slots: Slots, operator: Matrix, pattern: NDArray[np.bool_], precision: str
    ) -> None:
        self._size, self._columns = pattern.shape
        self.entries = [(int(i), int(j)) for i, j in np.argwhere(pattern)]
        self.step, (small_step, dt) = slots.take(2)
        self.half, self.whole, work = (self._stored(*array) for array in _MATRICES.items())
        doubled = self._doubled(*work)
        z = self._build(lambda i, j: operator[i][j] * small_step)
        # Padding must stay zero.
        series = [self._times(m, IS_MODE) for m in self._series(z, _TAYLOR_DEGREE[precision])]
        self.kernels = (
            self._kernel(work=series),
            self._kernel(work=doubled),
            self._kernel(
                half=[self._times(work[1], dt * 0.5), self._times(work[2], dt)],
                whole=[self._times(m, dt) for m in doubled[1:]],
            ),
        )

    def _series(self, z: Matrix, degree: int) -> list[Matrix]:
        """X, φ_1, φ_2 and φ_3: the last partial sums of Horner's rule for the series of φ_3."""
        partial = [self._build(lambda i, j: term((i == j) / math.factorial(degree + 3)))]
        for k in range(degree + 2, 0, -1):
            start = self._build(lambda i, j, k=k: term((i == j) / math.factorial(k)))  # type: ignore[misc]
            partial.append(self._product(z, partial[-1], start))
        return [self._product(z, partial[-1], self._times(z, term(0))), *partial[:-4:-1]]

    def _doubled(self, x: Matrix, p1: Matrix, p2: Matrix, p3: Matrix) -> list[Matrix]:
        """X and φ_j at 2Z, from φ_j(2Z) = 2^-j (φ_0 φ_j + Σ_(i=1..j) φ_i/(j - i)!)."""
        rests = (
            self._build(lambda i, j: x[i][j] * 2),
            self._build(lambda i, j: p1[i][j] * 2),
            self._build(lambda i, j: p1[i][j] + p2[i][j] * 2),
            self._build(lambda i, j: p2[i][j] + p1[i][j] * 0.5 + p3[i][j] * 2),
        )
        return [
            self._times(self._product(x, m, rest), term(0.5**j))
            for j, (m, rest) in enumerate(zip((x, p1, p2, p3), rests, strict=True))
        ]

    def _build(self, entry: Callable[[int, int], Term]) -> Matrix:
        matrix = [[term(0)] * self._columns for _ in range(self._size)]
        for i, j in self.entries:
            matrix[i][j] = entry(i, j)
        return in_blocks(matrix, self._size // self._columns)

    def _product(self, a: Matrix, b: Matrix, plus: Matrix) -> Matrix:
        inner = range(self._size)
        return self._build(lambda i, j: total([plus[i][j], *(a[i][k] * b[k][j] for k in inner)]))

    def _times(self, matrix: Matrix, factor: Term) -> Matrix:
        return self._build(lambda i, j: matrix[i][j] * factor)

    def _stored(self, array: str, count: int) -> list[Matrix]:
        components = iter(range(count * len(self.entries)))
        return [self._build(lambda *_: cell(array, next(components))) for _ in range(count)]

    def _kernel(self, **outputs: list[Matrix]) -> CellKernel:
        flat = {
            name: [m[i][j] for m in matrices for i, j in self.entries]
            for name, matrices in outputs.items()
        }
        return kernel((), (), **flat)
