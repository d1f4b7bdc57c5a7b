"""The right-hand side and its Jacobian as arrays on the host, for solvers that need matrices."""

import functools
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from rdsim.discretisation.formulas import Formulas
from rdsim.discretisation.lowering import TIME
from rdsim.discretisation.spaces import CellSpace
from rdsim_kernels.cells import CellKernel, kernel
from rdsim_kernels.device import Program
from rdsim_kernels.fields import Field, places
from rdsim_kernels.terms import finite, term

if TYPE_CHECKING:
    import scipy.sparse

Array = NDArray[np.float64]
Positions = tuple[NDArray[np.int64], NDArray[np.int64]]


def _rates(formulas: Formulas) -> CellKernel:
    return kernel(result=formulas.rates())


def _product(formulas: Formulas) -> CellKernel:
    return kernel(result=formulas.jacobian_product("direction"))


def _entries(formulas: Formulas) -> CellKernel:
    """A slope without a value counts as zero. The rate itself shows whether it has one."""
    slopes = list(formulas.jacobian.values()) or [term(0)]
    return kernel(result=list(map(finite, slopes)))


class Linearisation:
    """Of a finite-difference equation on a whole grid. States are indexed [species, z, y, x], and
    a matrix acts on them flattened.
    """

    def __init__(self, space: CellSpace) -> None:
        self._space, self._formulas = space, space.formulas
        self.equation = space.equation
        self._point, self._direction = space.field(), space.field()
        self._programs: dict[Any, tuple[Program, Field]] = {}

    def rates(self, state: Array, time: float) -> Array:
        return self._evaluate(_rates, state, time)

    def product(self, state: Array, time: float, direction: Array) -> Array:
        self._put(self._direction, direction)
        return self._evaluate(_product, state, time)

    def entries(self, state: Array, time: float) -> Array:
        """Return the Jacobian's entries at the ``positions``. Those at one position add up."""
        return self._evaluate(_entries, state, time)[: len(self._formulas.jacobian)].ravel()

    def matrix(self, state: Array, time: float) -> "scipy.sparse.csc_array":
        import scipy.sparse

        shape = (state.size,) * 2
        return scipy.sparse.csc_array((self.entries(state, time), self.positions), shape)

    @functools.cached_property
    def positions(self) -> Positions:
        return jacobian_positions(self._space)

    def _put(self, field: Field, values: Array) -> None:
        field.values[...] = self._space.device.xp.asarray(values)
        field.fill_ghosts()

    def _evaluate(self, builder: Any, state: Array, time: float) -> Array:
        if builder not in self._programs:
            built: CellKernel = self._formulas.built(builder)
            result = self._space.field(len(built.outputs[0][1]))
            fields = {"state": self._point, "direction": self._direction, "result": result}
            self._programs[builder] = (
                self._space.program([[self._space.call(built, **fields)]]),
                result,
            )
        program, result = self._programs[builder]
        self._put(self._point, state)
        program.scalars[:, TIME] = time
        program.run()
        return np.array(self._space.device.to_host(result.values), dtype=float)


def jacobian_positions(space: CellSpace) -> Positions:
    """Return the row and the column of each entry of ``Formulas.jacobian`` in each cell."""
    grid, reach = space.equation.grid, space.layout.ghosts[0]
    numbers = np.arange(space.formulas.count * grid.count).reshape(-1, *grid.shape)
    images = [
        np.pad(np.arange(n), reach, "wrap" if wraps else "symmetric")
        for n, wraps in zip(grid.cells, grid.periodic, strict=True)
    ]
    rows, columns = [np.zeros(0, int)], [np.zeros(0, int)]
    for species, (_, _, of, offset) in space.formulas.jacobian:
        picks = [
            image[reach + offset[place] :][:n]
            for image, place, n in zip(images, places(len(images)), grid.cells, strict=True)
        ]
        rows.append(numbers[species].ravel())
        columns.append(numbers[of][np.ix_(*reversed(picks))].ravel())
    return np.concatenate(rows), np.concatenate(columns)
