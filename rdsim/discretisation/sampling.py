"""The values of a scenario's expressions in the cells of a grid."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.base.errors import InputError
from rdsim.discretisation.averages import Means, can_peak, cell_means, misrepresents, spline_means
from rdsim.model.expressions.intervals import Interval, bounds
from rdsim.model.expressions.numeric import compute
from rdsim.model.grid import Grid
from rdsim.model.inputs.reading import Inputs
from rdsim.model.scenario.model import AXES, Scenario
from rdsim_kernels.trees import Tree, leaves, number, rewrite, subtrees

Array = NDArray[np.float64]

_CELLS_PER_BLOCK = 2**17
_GLANCED_AT, _MOST_INSPECTED = 2**12, 2**15  # cells; what so many resolve, a finer grid does too
_SLIVER = 1e-4  # a cell with less than this part in the habitat is left out


@dataclass(frozen=True)
class Sampler:
    """Covers the cells whose index along the last axis of the domain is in ``window``, or all."""

    scenario: Scenario
    grid: Grid
    inputs: Inputs
    equilibrium: Mapping[str, float]
    window: NDArray[np.int64] | None = None
    # What ``unresolved`` has found on the whole grid; the windows of one sampler share it.
    inspected: dict[Tree, Means | None] = field(default_factory=dict, compare=False)
    # Whether a tree is resolved on a small grid; the samplers of one scenario may share it.
    glances: dict[Tree, bool] = field(default_factory=dict, compare=False)
    for_wide_stencil: bool = False

    @cached_property
    def slabs(self) -> NDArray[np.int64]:
        return np.arange(self.grid.cells[-1]) if self.window is None else self.window

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.slabs), *self.grid.shape[1:])

    def indices(self, axis: int) -> NDArray[Any]:
        last = axis == len(self.grid.cells) - 1
        return self.grid.along(axis, self.slabs if last else np.arange(self.grid.cells[axis]))

    def coordinates(self, axis: int) -> NDArray[np.float64]:
        return self.grid.centres(axis)[self.indices(axis)]

    @property
    def averages(self) -> bool:
        return self.scenario.solver.sampling != "centres"

    def sample(self, tree: Tree, given: Mapping[Tree, Any] | None = None) -> Array:
        """The value at each centre at t = 0. ``given`` has leaves that are not the scenario's."""
        tree = self.scenario.expand(tree)
        return np.broadcast_to(compute(tree, self.leaf_values(tree, given)), self.shape)

    def leaf_values(self, tree: Tree, given: Mapping[Tree, Any] | None = None) -> dict[Tree, Any]:
        known = {**self.scenario.parameter_leaves, ("time",): 0.0, **(given or {})}

        def value(leaf: Tree) -> Any:
            if leaf in known:
                return known[leaf]
            if leaf[0] == "coordinate":
                return self.coordinates(leaf[1])
            if leaf[0] == "file":
                return self.inputs.field(leaf[1], self.grid, self.slabs)
            return self.equilibrium[self.scenario.species_names[leaf[1]]]

        return {leaf: value(leaf) for leaf in leaves(tree)}

    def in_cells(self, tree: Tree, given: Mapping[Tree, Any] | None = None) -> Array:
        """Cell means if the expression has jumps or small features, and else ``sample``."""
        tree = self.scenario.expand(tree)
        found = self.unresolved(tree)
        if found is None:
            return self.sample(tree, given)
        is_own = self.grid.count <= _MOST_INSPECTED and self.window is None and not given
        if is_own and found.values.shape == self.shape:
            means = found.values
        else:
            means = self.means(tree, given).values
        return np.where(np.isfinite(means), means, self.sample(tree, given))

    def means(
        self,
        tree: Tree,
        given: Mapping[Tree, Any] | None = None,
        centres: list[Array] | None = None,
        halves: list[float] | None = None,
        with_moments: bool = False,
    ) -> Means:
        """Over the cells, or over other boxes, of an expanded tree."""
        values = {k: v for k, v in self.leaf_values(tree, given).items() if k[0] != "coordinate"}
        centres = centres or [self.coordinates(axis) for axis in range(len(self.shape))]
        centres = [c.reshape((1,) * (len(self.shape) - c.ndim) + c.shape) for c in centres]
        halves = halves or [h / 2 for h in self.grid.spacing]
        return cell_means(tree, centres, halves, values, self._range(tree, values), with_moments)

    def _range(self, tree: Tree, values: dict[Tree, Any]) -> float:
        """Over the domain; or infinity, if there is no call to look for narrow peaks."""
        if tree == self.mask or not any(map(can_peak, subtrees(tree))):
            return math.inf
        low, high = self._bounds(tree, values)
        return float(high - low) if -math.inf < low < high < math.inf else math.inf

    def _bounds(self, tree: Tree, values: dict[Tree, Any]) -> Interval:
        anywhere = {leaf: Interval(-1.0, 1.0) for leaf in values if leaf[0] in ("noise", "file")}
        anywhere |= {("coordinate", a): Interval(0.0, s) for a, s in enumerate(self.grid.size)}
        return bounds(tree, values | anywhere)

    def unresolved(self, tree: Tree) -> Means | None:
        """An expanded tree's means over the whole grid, if its centres would misrepresent it."""
        # A test for equality picks out centres, and has no mean.
        picks = any(node[0] in ("eq", "ne") for node in subtrees(tree))
        if not self.averages or picks or all(leaf[0] != "coordinate" for leaf in leaves(tree)):
            return None
        if tree not in self.inspected:
            whole = replace(self, grid=self.grid.coarsened(_MOST_INSPECTED), window=None)
            self.inspected[tree] = None if self._is_plainly_resolved(tree) else whole._inspect(tree)
        return self.inspected[tree]

    def _is_plainly_resolved(self, tree: Tree) -> bool:
        """On a coarser grid of square cells, which is the same for all that are finer."""
        size = self.grid.size
        h = (math.prod(size) / _GLANCED_AT) ** (1 / len(size))
        cells = tuple(max(round(length / h), 1) for length in size)
        if any(m > n for m, n in zip(cells, self.grid.cells, strict=True)) or min(cells) < 3:
            return False
        if tree not in self.glances:
            small = replace(self, grid=Grid(size, cells, self.grid.periodic), window=None)
            self.glances[tree] = small._inspect(tree) is None
        return self.glances[tree]

    def _inspect(self, tree: Tree) -> Means | None:
        # Noise and files are constant within a cell, so any value of theirs shows the features.
        plain = rewrite(tree, lambda n: number(0.5) if n[0] in ("noise", "file") else None)
        with np.errstate(all="ignore"):
            found = self.means(plain)
            if not (found.jumps or misrepresents(self.sample(plain), found)):
                return None
        return found if plain == tree else found.without_values()

    @cached_property
    def mask(self) -> Tree | None:
        """1 in the habitat and 0 outside, expanded."""
        domain = self.scenario.domain
        if domain is None or domain.mask is None:
            return None
        return ("lt", number(0), self.scenario.expand(domain.mask))

    @property
    def cuts_cells(self) -> bool:
        """Whether the shore is followed within the cells. That of a file is a staircase."""
        if self.mask is None or not self.averages:
            return False
        return all(node[0] not in ("file", "eq", "ne") for node in subtrees(self.mask))

    @cached_property
    def centre_inside(self) -> NDArray[np.bool_]:
        return np.ones(self.shape, bool) if self.mask is None else self.sample(self.mask) > 0

    @cached_property
    def volumes(self) -> Array:
        """The part of each cell that is in the habitat."""
        if self.mask is None or not self.cuts_cells:
            return self.centre_inside.astype(float)
        parts = self.means(self.mask).values
        return np.where(parts < _SLIVER, 0.0, snapped(parts))

    @cached_property
    def inside(self) -> NDArray[np.bool_] | None:
        """The cells that hold some of the habitat, if there is a mask."""
        return None if self.mask is None else self.volumes > 0

    def usable(self, values: Array, least: float = -math.inf) -> Array:
        """Zero outside the habitat, and for what is unusable only because its centre is outside."""
        if self.inside is None:
            return values
        is_good = np.isfinite(values) & (values >= least)
        return np.where(self.inside & (self.centre_inside | is_good), values, 0.0)

    def checked(self, values: Array, key: str, least: float = -math.inf) -> Array:
        """``usable`` values, once they are known to be finite and large enough."""
        values = self.usable(values, least)
        bad = ~np.isfinite(values) | (values < least)
        if bad.any():
            index = np.unravel_index(bad.argmax(), self.shape)
            place = ", ".join(
                f"{name} = {np.broadcast_to(self.coordinates(axis), self.shape)[index]:.4g}"
                for axis, name in enumerate(AXES[: len(self.shape)])
            )
            need = "finite" if least == -math.inf else f"finite and at least {least:g}"
            raise InputError(
                f"{key}: the value at {place} is {values[index]:g}. It must be {need}."
            )
        return values

    def initial_state(self) -> Array:
        """Indexed [species, z, y, x]."""
        state = np.empty((len(self.scenario.species), *self.shape))
        for i in range(len(state)):
            state[i] = self.initial(i)
        return state

    def initial(self, index: int, time: float = 0.0) -> Array:
        """One species at the start, or at a time before it."""
        species = self.scenario.species[index]
        assert species.initial is not None
        tree, key = species.initial, f"species.{species.name}.initial"
        if not time and self.starts_by_splines(index):
            values = self._by_splines(tree)
            if np.isfinite(values).all():
                return values
        given: dict[Tree, Any] = {("time",): time} if time else {}
        if ("noise",) in leaves(tree):
            given["noise",] = self._noise(index)
        return self.checked(self.in_cells(tree, given), f"{key} at t = {time:g}" if time else key)

    def starts_by_splines(self, index: int) -> bool:
        """Whether a species' start is sharp, and its own diffusion can take back some smoothing."""
        scenario, species = self.scenario, self.scenario.species[index]
        if not self.for_wide_stencil or scenario.kind.has_cross_diffusion or not species.initial:
            return False
        tree = scenario.expand(species.initial)
        is_formula = all(leaf[0] not in ("noise", "file") for leaf in leaves(tree))
        diffuses = index in species.diffusion and scenario.constant(species.diffusion[index])
        return bool(diffuses and is_formula and self.unresolved(tree))

    def _by_splines(self, tree: Tree) -> Array:
        tree, values = self.scenario.expand(tree), np.empty(self.shape)
        for part, block in self.blocks():
            wide, window = block.widened(1)
            moments = wide.means(tree, with_moments=True).values
            values[part] = spline_means(moments, self.grid.periodic)[window]
        # A slanting jump's corner is placed only nearly, which could leave a trace below zero.
        low = self._bounds(tree, self.leaf_values(tree)).low
        return values.clip(min=0) if low >= 0 else values

    def widened(self, margin: int) -> tuple["Sampler", slice]:
        """With up to so many more slabs at each end, and where this window lies among them."""
        if self.window is None:
            return self, slice(None)
        count, first = self.grid.cells[-1], int(self.window[0])
        slabs = np.arange(first - margin, first + len(self.window) + margin)
        slabs = slabs if self.grid.periodic[-1] else slabs[(slabs >= 0) & (slabs < count)]
        start = first - int(slabs[0])
        return replace(self, window=slabs % count), slice(start, start + len(self.window))

    def blocks(self) -> Iterator[tuple[slice, "Sampler"]]:
        """Parts that are small enough for an expression's temporaries not to matter."""
        step = max(1, _CELLS_PER_BLOCK // math.prod(self.shape[1:]))
        if step >= len(self.slabs):
            yield slice(None), self
            return
        for start in range(0, len(self.slabs), step):
            part = slice(start, start + step)
            yield part, replace(self, window=self.slabs[part])

    def _noise(self, species: int) -> NDArray[np.float64]:
        """Uniform on [-1, 1): this seed's and species' SplitMix64 stream, at the cell's index."""
        axes = reversed(range(len(self.shape)))
        index = np.ravel_multi_index(tuple(map(self.indices, axes)), self.grid.shape)
        seed = _split_mix(np.array([self.scenario.solver.seed], np.uint64), 0)
        bits = _split_mix(_split_mix(seed, species), index)
        return (bits >> np.uint64(11)) * 2.0**-52 - 1.0


def snapped(parts: Array) -> Array:
    """Parts that fall short of the whole only by what a corner's smallest box holds."""
    return np.where(parts > 1 - 1e-6, 1.0, parts)


def _split_mix(seed: NDArray[np.uint64], position: Any) -> NDArray[np.uint64]:
    """Steele, Lea and Flood's generator (2014), with its published constants."""
    steps = np.atleast_1d(position).astype(np.uint64) + np.uint64(1)
    z = seed + steps * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))
