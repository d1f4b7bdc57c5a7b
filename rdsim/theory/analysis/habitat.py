"""A scenario's expressions at any points of its domain, and their means over the habitat.

Theory comes before the choice of a grid, so nothing here depends on the solver's.
"""

import functools
import itertools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.model.expressions.numeric import compute
from rdsim.model.grid import Grid
from rdsim.model.inputs.checks import check_data
from rdsim.model.inputs.reading import Inputs
from rdsim.model.scenario.model import DataFile, Scenario
from rdsim_kernels.trees import Tree, is_leaf, leaves, number, rewrite

Array = NDArray[np.float64]

NOISE: Tree = ("noise",)
_PICTURE_CELLS = 256  # along each axis, if the scenario has no cells
_FIRST_CELLS = (1, 4099, 131, 29, 13)  # along each axis, by the number of axes; primes miss no wave
_NEW_CELLS = 8192  # in each round of refinement
_ROUNDS = (0, 24, 12, 10, 8)  # by the number of axes
_TOLERANCE = 1e-10  # for one cell, of the integral of the absolute value
_INSET = 1 - 1e-9  # a corner lies just inside its cell, and so on one side of a step along an edge


class Habitat:
    """Points are columns in the unit cube: a row for each axis, then one for the noise."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario, self.domain = scenario, scenario.domain
        self.dimension = len(self.domain.size) if self.domain else 0
        self._mask = self.domain.mask if self.domain else None

    @functools.cached_property
    def _inputs(self) -> Inputs:
        inputs = Inputs()
        check_data(self.scenario, inputs)
        return inputs

    def values(self, tree: Tree, points: Array) -> Array:
        """Evaluate a tree at these points, at the start."""
        tree = self.scenario.expand(tree)
        given: dict[Tree, Any] = {**self.scenario.parameter_leaves, ("time",): 0.0}
        for leaf in leaves(tree) - given.keys():
            if leaf == NOISE:
                given[leaf] = 2 * points[-1] - 1
            elif leaf[0] == "file":
                given[leaf] = self._from_file(leaf[1], points)
            elif self.domain:
                given[leaf] = points[leaf[1]] * self.domain.size[leaf[1]]
        return np.broadcast_to(compute(tree, given), points.shape[1:])

    def contains(self, points: Array) -> NDArray[np.bool_]:
        if self._mask is None:
            return np.ones(points.shape[1:], dtype=bool)
        return self.values(self._mask, points) > 0

    def without_noise(self, tree: Tree) -> Tree:
        """Return the tree with its noise left out, if that does not change its expectation."""
        tree = self.scenario.expand(tree)
        if not _is_linear_in_noise(tree):
            return tree
        return rewrite(tree, lambda node: number(0) if node == NOISE else None)

    def mean(self, tree: Tree) -> float:
        """Return a tree's mean over the habitat and the noise; NaN if there is no habitat."""
        tree = self.without_noise(tree)
        constant = self.scenario.constant(tree)
        if constant is not None:
            return constant

        def integrands(points: Array) -> Array:
            weights = self.contains(points) * self._areas(points)
            return np.array([np.where(weights, weights * self.values(tree, points), 0.0), weights])

        used = leaves(tree) | self._mask_leaves
        grid = self.data_grid(used)
        with np.errstate(all="ignore"):
            if grid and NOISE not in used:
                total, area = _sum_over_cells(integrands, grid)
            else:
                axes = [a for a in range(self.dimension) if grid or ("coordinate", a) in used]
                axes += [self.dimension] if NOISE in used else []
                total, area = _integrals(integrands, axes, self.dimension + 1)
            return float(total / area)

    def _areas(self, points: Array) -> Any:
        """Return the area of the shell through each point, which is 1 in a box."""
        if self.domain is None:
            return 1.0
        distances = points[0] * self.domain.size[0]
        return self.domain.mean_area(distances, distances)

    def data_grid(self, used: set[Tree] | None = None) -> Grid | None:
        """Return the finest grid of the data files among some leaves, by default the mask's."""
        files = [leaf[1] for leaf in used or self._mask_leaves if leaf[0] == "file"]
        return max(map(self._grid_of, files), key=lambda grid: grid.count, default=None)

    @functools.cached_property
    def _mask_leaves(self) -> set[Tree]:
        return leaves(self.scenario.expand(self._mask)) if self._mask else set()

    def _grid_of(self, file: DataFile) -> Grid:
        assert self.domain is not None
        shape = self._inputs.table_shape(file, self.dimension) or ()
        own = shape[::-1] if len(shape) == self.dimension else (_PICTURE_CELLS,) * self.dimension
        return Grid(self.domain.size, self.domain.cells or own, self.domain.periodic)

    def _from_file(self, file: DataFile, points: Array) -> Array:
        grid = self._grid_of(file)
        *within, slab = (
            np.minimum((row * n).astype(int), n - 1)
            for row, n in zip(points, grid.cells, strict=False)
        )
        slabs, position = np.unique(slab, return_inverse=True)
        field = self._inputs.field(file, grid, slabs)
        return field[(position.reshape(slab.shape), *within[::-1])]


def cell_centres(cells: tuple[int, ...]) -> Array:
    """Return points in the shape (axes, *cells)."""
    return np.array(np.meshgrid(*((np.arange(n) + 0.5) / n for n in cells), indexing="ij"))


def _sum_over_cells(integrands: Callable[[Array], Array], grid: Grid) -> Array:
    """Sum over the cells a slab at a time, since a table may be larger than memory."""
    slab = cell_centres((*grid.cells[:-1], 1)).reshape(len(grid.cells), -1)
    count = grid.cells[-1]
    sums = np.zeros(2)
    for slabs in np.array_split(np.arange(count), min(count, 1 + grid.count // _NEW_CELLS)):
        points = np.tile(slab, len(slabs))
        points[-1] = np.repeat((slabs + 0.5) / count, slab.shape[1])
        sums += integrands(points).sum(axis=1)
    return sums


def _integrals(integrands: Callable[[Array], Array], axes: list[int], rows: int) -> Array:
    """Integrate over the unit cube, halving the cells whose centre and corners disagree most.

    A cell's mean is (2 f(centre) + mean of f(corners))/3, which is exact for cubics.
    """
    count = len(axes)
    corners = np.zeros((rows, 2**count, 1))
    corners[axes, :, 0] = np.array(list(itertools.product((-0.5, 0.5), repeat=count))).T

    def measure(centres: Array, widths: Array) -> Mapping[str, Array]:
        middle = integrands(centres)
        around = integrands(centres[:, None] + _INSET * corners * widths).mean(axis=1)
        volumes = widths**count
        return {
            "centres": centres,
            "widths": widths,
            "parts": (2 * middle + around) / 3 * volumes,
            "errors": np.abs(middle - around) * volumes,
        }

    side = _FIRST_CELLS[count]
    centres = np.full((rows, side**count), 0.5)
    centres[axes] = cell_centres((side,) * count).reshape(count, side**count)
    cells = measure(centres, np.full(side**count, 1 / side))
    for _ in range(_ROUNDS[count]):
        sizes = np.abs(cells["parts"]).sum(axis=1, keepdims=True)
        errors = np.nan_to_num(cells["errors"] / sizes).sum(axis=0)
        worst = np.argsort(errors)[-_NEW_CELLS // 2**count :]
        worst = worst[errors[worst] > _TOLERANCE]
        if not worst.size:
            break
        widths = cells["widths"][worst] / 2
        centres = (cells["centres"][:, None, worst] + corners * widths).reshape(rows, -1)
        halves = measure(centres, np.tile(widths, 2**count))
        cells = {
            key: np.concatenate([np.delete(old, worst, axis=-1), halves[key]], axis=-1)
            for key, old in cells.items()
        }
    return np.asarray(cells["parts"].sum(axis=1))


def _is_linear_in_noise(tree: Tree) -> bool:
    """Return whether the mean over the noise is the value without it."""
    if is_leaf(tree):
        return True
    noisy = [i for i, operand in enumerate(tree[1:]) if NOISE in leaves(operand)]
    linear = {
        **dict.fromkeys(("add", "sub", "neg"), True),
        "mul": len(noisy) < 2,
        "div": 1 not in noisy,
        "where": 0 not in noisy,
    }.get(tree[0], not noisy)
    return linear and all(_is_linear_in_noise(tree[1 + i]) for i in noisy)
