"""The values of a scenario's expressions in the cells of a grid."""

import functools
import itertools
import math
import operator
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.base.errors import InputError
from rdsim.discretisation.averages import Means, Outlines, Quadrature, Raster
from rdsim.discretisation.boxes import (
    GAUSS,
    Map,
    at_points,
    bandwidth,
    cached_by_tree,
    is_formula,
    is_polygons,
    is_stepped,
    shapes_in,
)
from rdsim.discretisation.regions import (
    FormulaRegion,
    RasterRegion,
    Region,
    Shape,
    beside,
    conditions_of,
)
from rdsim.model.expressions.intervals import Interval, bounds
from rdsim.model.expressions.linear import ONE, times
from rdsim.model.expressions.numeric import compute
from rdsim.model.grid import Grid
from rdsim.model.inputs.reading import Inputs
from rdsim.model.scenario.model import AXES, Scenario
from rdsim_kernels.trees import Tree, is_leaf, leaves, number, rewrite, subtrees

Array = NDArray[np.float64]

_CELLS_PER_BLOCK = 2**17  # few enough for the temporaries of an expression not to matter
_GLANCED_AT = (2**8, 2**12)  # cells; a formula that so few resolve needs no look on a finer grid
_MOST_INSPECTED = 2**15  # cells; a finer grid is treated like one of so many
_SHORTEST_WAVE = 0.8 * math.pi  # radians a cell; at π a wave can vanish at every centre
_UNRESOLVED = 0.05  # of a field's range, by which a mean may differ from what the centres foretell
_SEEN = 0.25  # of a field's range, which the centres must see
_leaves = cached_by_tree(leaves)


@dataclass(frozen=True)
class Sampler:
    """Covers the cells whose index along the last axis of the domain is in ``window``, or all.

    With a ``diffusivity``, ground where that vanishes is a barrier, as ground outside the mask is.
    """

    scenario: Scenario
    grid: Grid
    inputs: Inputs
    equilibrium: Mapping[str, float]
    window: NDArray[np.int64] | None = None
    # What ``unresolved`` has found on the whole grid; the windows of one sampler share it.
    inspected: dict[Tree, Means | None] = field(default_factory=dict, compare=False)
    # What is known of a tree whatever the grid; the samplers of one scenario may share it.
    glances: dict[Any, Any] = field(default_factory=dict, compare=False)
    for_wide_stencil: bool = False
    diffusivity: Tree | None = None
    # Geometry of whole grids, which copies of this sampler share.
    shared: dict[Any, Any] = field(default_factory=dict, compare=False)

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

    def expanded(self, tree: Tree) -> Tree:
        """Return a tree with the parameters that vary written out."""
        if ("expanded", tree) not in self.glances:
            self.glances["expanded", tree] = self.scenario.expand(tree)
        found: Tree = self.glances["expanded", tree]
        return found

    def sample(self, tree: Tree, given: Mapping[Tree, Any] | None = None) -> Array:
        """The value at each centre at t = 0. ``given`` has leaves that are not the scenario's."""
        tree = self.expanded(tree)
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

        return {leaf: value(leaf) for leaf in _leaves(tree)}

    def _mapped(self, tree: Tree, given: Mapping[Tree, Any] | None = None) -> dict[Tree, Any]:
        """Return the same as ``leaf_values``, but with files at their own resolution, and without
        coordinates.
        """
        maps = {leaf: found for leaf in _leaves(tree) if (found := self._map(leaf))}
        values = self.leaf_values(tree, {**maps, **(given or {})})
        return {leaf: value for leaf, value in values.items() if leaf[0] != "coordinate"}

    def _map(self, leaf: Tree) -> Map | None:
        """Return a file's map, or None for data that are interpolated to the centres, as a picture
        is on a finer grid.
        """
        if leaf[0] != "file" or not self.averages:
            return None
        if polygons := self.inputs.polygons(leaf[1]):
            return Outlines(polygons)
        pixels = self.inputs.pixels(leaf[1])
        if pixels is None or (pixels.is_picture and math.prod(pixels.shape) <= self.grid.count):
            return None
        return Raster(pixels, self.grid.size)

    def _splits_cells(self, tree: Tree) -> bool:
        """Say whether the tree reads a raster with more than one pixel in some cell."""
        maps = map(self._map, _leaves(tree))
        return any(isinstance(m, Raster) and m.splits(self.grid.cells) for m in maps)

    def is_uneven(self, tree: Tree) -> bool:
        """Say whether an expanded tree varies within cells in a way that their centres
        would miss.
        """
        if not self.averages or _picks_centres(tree):
            return False
        if any(map(self.unresolved, shapes_in(tree))):
            return True
        return any(map(is_polygons, _leaves(tree))) or self._splits_cells(tree)

    def in_cells(
        self, tree: Tree, given: Mapping[Tree, Any] | None = None, roughly: bool = False
    ) -> Array:
        """Return the mean over each cell's own ground if the tree is uneven, and else ``sample``.

        ``given`` has leaves that are not the scenario's, as numbers or with a value for each cell.
        """
        tree = self.expanded(tree)
        if not self.is_uneven(tree):
            return self.sample(tree, given)
        # A pass over a raster is dear, and its means take no more room than the map made of them.
        is_kept = not given and self.window is None and self._splits_cells(tree)
        kept, key = (
            self.shared if is_kept else {},
            (self.grid, tree, self.diffusivity, *self.equilibrium.values()),
        )
        if key not in kept:
            (means,) = self.quadrature([tree], given, roughly=roughly).means(self.region.holds)
            is_lost = np.isnan(means) & (self.volumes > 0)
            if is_lost.any():
                means[is_lost] = self.sample(tree, given)[is_lost]
            means.setflags(write=False)
            kept[key] = means
        return np.asarray(kept[key])

    def quadrature(
        self,
        trees: Sequence[Tree],
        given: Mapping[Tree, Any] | None = None,
        centres: Sequence[Array] | None = None,
        halves: Sequence[float] | None = None,
        roughly: bool = False,
    ) -> Quadrature:
        """Return a rule for expanded trees in the habitat, within the cells or other boxes."""
        domain, weight = self.scenario.domain, self._cutting_mask
        assert domain is not None
        if domain.radial_power:
            radius = ("add", ("coordinate", 0), number(domain.origin[0]))
            weight = ("pow", radius, number(2)) if domain.radial_power == 2 else radius
        barriers = conditions_of(self.diffusivity) if self.diffusivity else []
        values = self._mapped(functools.reduce(_both, [*trees, *barriers], weight or ONE), given)
        kept = None if centres else self._parts
        centres = centres or [self.coordinates(axis) for axis in range(len(self.shape))]
        halves = halves or [h / 2 for h in self.grid.spacing]
        return Quadrature(
            trees, centres, halves, values, self.grid.size, weight, barriers, kept, roughly
        )

    @cached_property
    def _parts(self) -> dict[Any, Any]:
        key = ("divided cells", self.grid)
        found: dict[Any, Any] = self.shared.setdefault(key, {}) if self.window is None else {}
        return found

    def conductivity(self, tree: Tree, axis: int, step: int = -1) -> Array:
        """Return a diffusivity at each cell's lower face, or with ``step = 1`` its upper one.

        It is the harmonic mean along the line between two centres and the arithmetic mean across
        it, which is exact for layers in series and side by side. It is zero if the two cells lie
        on different sides of a barrier. At a wall the line ends half way.
        """
        if (tree, axis) not in self._latest_conductivity:
            found = self._conductivity(self.expanded(tree), axis)
            self._latest_conductivity.clear()
            self._latest_conductivity[tree, axis] = found
        lower, at_upper_wall = self._latest_conductivity[tree, axis]
        if step < 0:
            return lower
        upper = beside(lower, axis, 1)
        upper[self.at_wall(axis, 1)] = at_upper_wall
        return upper

    @cached_property
    def _latest_conductivity(self) -> dict[tuple[Tree, int], tuple[Array, Array]]:
        return {}

    @np.errstate(all="ignore")
    def _conductivity(self, tree: Tree, axis: int) -> tuple[Array, Array]:
        """Return it at the lower faces, and in the cells along the upper wall."""
        in_cells = self.usable(self.in_cells(tree, roughly=True), least=0)
        lower, upper = (self._in_half_cells(tree, axis, step, in_cells) for step in (-1, 1))

        def combined(resistance: Array, on_line: Any = None, in_box: Any = None) -> Array:
            if in_box is None:
                return 1 / resistance
            return np.where(resistance < np.inf, in_box / on_line / resistance, in_box)

        first, last = self.at_wall(axis, -1), self.at_wall(axis, 1)
        faces = combined(*(lower + beside(upper, axis, -1)) / 2)
        faces[first], wall = combined(*lower[:, first]), combined(*upper[:, last])
        if (barriers := self.with_barriers_of(tree)) is not self:
            below, above = barriers.region.apertures(axis)
            faces, wall = faces * (below > 0), wall * (above[last] > 0)
        return np.where(np.isnan(faces), 0.0, faces), np.nan_to_num(wall)

    def _in_half_cells(self, tree: Tree, axis: int, step: int, in_cells: Array) -> Array:
        """Return the mean of 1/D on the line from each centre to a face.

        For an uneven D there follow its own means on that line and in that half of the cell. Where
        the formula has no meaning, as beyond a shore, the value ``in_cells`` stands in.
        """
        centres, h = [self.coordinates(a) for a in self._axes], self.grid.spacing[axis]
        if not self.is_uneven(tree):
            node = centres[axis] + step * h * (1 - GAUSS) / 2  # of the rule between two centres
            is_smooth = self.averages and not _picks_centres(tree)
            values = self.sample(tree, {("coordinate", axis): node}) if is_smooth else in_cells
            return 1 / np.where(values >= 0, values, in_cells)[None]
        centres[axis] = centres[axis] + step * h / 4
        box = [h / 4 if a == axis else width / 2 for a, width in enumerate(self.grid.spacing)]
        line = [half * (a == axis) for a, half in enumerate(box)]
        means = self.quadrature([("div", ONE, tree), tree], None, centres, line).means()
        means += self.quadrature([tree], None, centres, box, roughly=True).means()
        is_known = np.greater_equal(means, 0).all(axis=0)
        return np.where(is_known, means, [1 / in_cells, in_cells, in_cells])

    def at_wall(self, axis: int, step: int) -> NDArray[np.bool_]:
        edge = self.indices(axis) == (self.grid.cells[axis] - 1) * (step > 0)
        return np.broadcast_to(edge & (not self.grid.periodic[axis]), self.shape)

    def of_species(self, index: int) -> "Sampler":
        """Return a sampler to which the ground that a species cannot cross is a barrier."""
        own = self.scenario.species[index].diffusion.get(index)
        return self.with_barriers_of(self.expanded(own)) if own else self

    @cached_property
    def beside_barrier(self) -> NDArray[np.bool_]:
        """The cells that are cut off from a neighbour in the habitat."""
        found, inside = np.zeros(self.shape, bool), self.volumes > 0
        for axis, step in itertools.product(self._axes, (-1, 1)):
            is_closed = self.region.apertures(axis)[step > 0] == 0
            found |= is_closed & inside & beside(inside, axis, step) & ~self.at_wall(axis, step)
        return found

    def with_barriers_of(self, diffusivity: Tree) -> "Sampler":
        if diffusivity not in self._with_barriers:
            may_vanish = self.is_uneven(diffusivity) and not self._bounds(diffusivity).low > 0
            found = replace(self, diffusivity=diffusivity) if may_vanish else None
            self._with_barriers[diffusivity] = found
        return self._with_barriers[diffusivity] or self

    @cached_property
    def _with_barriers(self) -> dict[Tree, "Sampler | None"]:
        return {}

    def _bounds(self, tree: Tree) -> Interval:
        """Return bounds on an expanded tree over the whole domain."""
        ranges = [Interval(0.0, length) for length in self.grid.size]
        known: dict[Tree, Any] = {("coordinate", axis): along for axis, along in enumerate(ranges)}
        for leaf in (leaf for leaf in _leaves(tree) if leaf[0] == "file"):
            found = self._map(leaf)
            known[leaf] = found.range(ranges) if found else Interval(-math.inf, math.inf)
        return bounds(tree, self.leaf_values(tree, known))

    def unresolved(self, tree: Tree) -> Means | None:
        """Return an expanded tree's means, if its formulas of the place are not resolved."""
        if tree not in self.inspected:
            self.inspected[tree] = None
            if self.averages and (plain := _of_place_alone(tree)):
                self.inspected[tree] = self._inspect(plain)
        return self.inspected[tree]

    def wavenumbers(self, tree: Tree) -> Array:
        """Return an expanded tree's greatest along each axis, which only waves keep finite."""
        if tree not in self.glances:
            self.glances[tree] = bandwidth(tree, self._mapped(tree), self.grid.size)
        return np.asarray(self.glances[tree])

    def holds_waves(self, tree: Tree) -> bool:
        return bool((self.wavenumbers(tree) * self.grid.spacing <= _SHORTEST_WAVE).all())

    def _inspect(self, tree: Tree) -> Means | None:
        """Judge on this grid only what has not been settled for all grids, or all finer ones."""
        size, known = self.grid.size, self.glances
        if self.holds_waves(tree):
            return None
        for count in () if ("jumps", tree) in known else _GLANCED_AT:
            h = (math.prod(size) / count) ** (1 / len(size))
            cells = tuple(max(round(length / h), 1) for length in size)
            if min(cells) >= 3 and all(map(operator.le, cells, self.grid.cells)):
                if (cells, tree) not in known:
                    known[cells, tree] = (
                        self._means_on(replace(self.grid, cells=cells), tree) is None
                    )
                if known[cells, tree]:
                    return None
        return self._means_on(self.inspected_grid, tree)

    @property
    def inspected_grid(self) -> Grid:
        """The whole grid on which ``unresolved`` gives its means."""
        return self.grid.coarsened(_MOST_INSPECTED)

    @np.errstate(all="ignore")
    def _means_on(self, grid: Grid, tree: Tree) -> Means | None:
        """Return them if the centres of a whole grid would misrepresent the tree."""
        whole = replace(self, grid=grid, window=None)
        rule = whole.in_whole_cells(tree)
        found = Means(lambda: rule.means()[0], rule.extremes)
        if ("jumps", tree) in self.glances or rule.has_jumps:
            self.glances["jumps", tree] = True
            return found
        return found if not rule.is_plain and _misrepresents(whole.sample(tree), found) else None

    def in_whole_cells(
        self, tree: Tree, roughly: bool = False, along: int | None = None
    ) -> Quadrature:
        """Return a rule for whole cells whatever the habitat, or for lines ``along`` one axis."""
        centres, size = [self.coordinates(axis) for axis in self._axes], self.grid.size
        halves = [h / 2 * (along in (None, axis)) for axis, h in enumerate(self.grid.spacing)]
        kept = self._parts if along is None else None
        return Quadrature(
            [tree], centres, halves, self._mapped(tree), size, None, (), kept, roughly
        )

    @cached_property
    def mask(self) -> Tree | None:
        """1 in the habitat and 0 outside, expanded."""
        conditions = self._mask_conditions
        return functools.reduce(times, conditions) if conditions else None

    @cached_property
    def _mask_conditions(self) -> list[Tree]:
        domain = self.scenario.domain
        return conditions_of(self.expanded(domain.mask)) if domain and domain.mask else []

    def _kind_of(self, condition: Tree) -> str:
        """Return how a condition on the ground meets the cells."""
        files = [leaf for leaf in _leaves(condition) if leaf[0] == "file"]
        if not self.averages or _picks_centres(condition) or not all(map(self._map, files)):
            return "staircase"
        if self._splits_cells(condition):
            return "rasters"
        return "formulas" if shapes_in(condition) else "staircase"

    @cached_property
    def _cutting_mask(self) -> Tree | None:
        cutting = [c for c in self._mask_conditions if self._kind_of(c) != "staircase"]
        return functools.reduce(times, cutting) if cutting else None

    @property
    def cuts_cells(self) -> bool:
        """Whether the shore is followed within the cells, and is no staircase of whole cells."""
        return self._cutting_mask is not None

    @cached_property
    def shore(self) -> Shape:
        """The habitat, as far as its shore cuts cells."""
        return self._shape(self._cutting_mask or ONE)

    def _shape(self, tree: Tree) -> Shape:
        return Shape(tree, self._mapped(tree), self.grid)

    @cached_property
    def region(self) -> Region:
        """The habitat, less any ground on which the ``diffusivity`` vanishes."""
        conditions = self._mask_conditions + conditions_of(self.diffusivity or ONE)
        trees = {
            kind: functools.reduce(times, (c for c in conditions if self._kind_of(c) == kind), ONE)
            for kind in ("staircase", "formulas", "rasters")
        }
        key = (self.grid, *trees.values())
        if self.window is None and key in self.shared:
            found: Region = self.shared[key]
            return found
        formulas = rasters = None
        if trees["formulas"] != ONE:
            indices = [self.indices(axis) for axis in self._axes]
            formulas = FormulaRegion(self._shape(trees["formulas"]), indices)
        if (tree := trees["rasters"]) != ONE:
            if (self.grid, tree) not in self.shared:
                self.shared[self.grid, tree] = RasterRegion(self._shape(tree))
            rasters = self.shared[self.grid, tree]
        staircase = self.sample(trees["staircase"]) > 0
        walls = {(axis, step): self.at_wall(axis, step) for axis in self._axes for step in (-1, 1)}
        found = Region(staircase, formulas, rasters, self.slabs, walls)
        if self.window is None:
            self.shared[key] = found
        return found

    @property
    def _axes(self) -> range:
        return range(len(self.grid.cells))

    @cached_property
    def centre_inside(self) -> NDArray[np.bool_]:
        if self.mask is None:
            return np.ones(self.shape, bool)
        centres = [self.coordinates(axis) for axis in self._axes]
        values = at_points(self._mapped(self.mask), centres)
        return np.broadcast_to(compute(self.mask, values) > 0, self.shape)

    @property
    def volumes(self) -> Array:
        """The part of each cell that is in the habitat."""
        return (self._without_barriers if self.diffusivity else self).region.volumes

    @cached_property
    def _without_barriers(self) -> "Sampler":
        return replace(self, diffusivity=None)

    @cached_property
    def inside(self) -> NDArray[np.bool_] | None:
        """The cells that hold some of the habitat, if there is a mask."""
        return None if self.mask is None else self.volumes > 0

    def usable(self, values: Array, least: float = -math.inf) -> Array:
        """Put zero outside the habitat, and for what is unusable only because its centre is
        outside.
        """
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
            places = (self.coordinates(a) + self.scenario.origin[a] for a in self._axes)
            place = ", ".join(
                f"{name} = {np.broadcast_to(along, self.shape)[index]:.4g}"
                for name, along in zip(AXES, places, strict=False)
            )
            need = "finite" if least == -math.inf else f"finite and at least {least:g}"
            raise InputError(
                f"{key}: the value at {place} is {values[index]:g}. It must be {need}."
            )
        return values

    def initial_state(self) -> Array:
        """Return the start, indexed [species, z, y, x]."""
        state = np.empty((len(self.scenario.species), *self.shape))
        for i in range(len(state)):
            state[i] = self.initial(i)
        return state

    def initial(self, index: int, time: float = 0.0) -> Array:
        """Return one species at the start, or at a time before it."""
        species = self.scenario.species[index]
        assert species.initial is not None
        tree, key = species.initial, f"species.{species.name}.initial"
        if not time and self.starts_by_splines(index):
            values = self._by_splines(tree)
            if np.isfinite(values).all():
                return values
        given: dict[Tree, Any] = {("time",): time} if time else {}
        if ("noise",) in _leaves(tree):
            given["noise",] = self._noise(index)
        key = f"{key} at t = {self.scenario.clock(time):g}" if time else key
        return self.checked(self.of_species(index).in_cells(tree, given), key)

    def starts_by_splines(self, index: int) -> bool:
        """Say whether a species' start is sharp, and its own diffusion can take back some
        smoothing.
        """
        scenario, species = self.scenario, self.scenario.species[index]
        if not self.for_wide_stencil or scenario.kind.has_cross_diffusion or not species.initial:
            return False
        tree = self.expanded(species.initial)
        diffuses = index in species.diffusion and scenario.constant(species.diffusion[index])
        # The splines would carry mass over a shore.
        return bool(diffuses and not self.mask and is_formula(tree) and self.is_uneven(tree))

    def _by_splines(self, tree: Tree) -> Array:
        tree, values = self.expanded(tree), np.empty(self.shape)
        for part, block in self.blocks():
            wide, window = block.widened(1)
            values[part] = wide.in_whole_cells(tree).spline_means(self.grid.periodic)[window]
        # A slanting jump's corner is placed only nearly, which could leave a trace below zero.
        return values.clip(min=0) if self._bounds(tree).low >= 0 else values

    def widened(self, margin: int) -> tuple["Sampler", slice]:
        """Return a sampler with up to so many more slabs at each end, and where this window lies
        among them.
        """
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


def _both(one: Tree, other: Tree) -> Tree:
    return ("add", one, other)


@cached_by_tree
def _of_place_alone(tree: Tree) -> Tree | None:
    """Return a tree with 1/2 for its files and fields, since any value shows its own features.

    It is None if the tree has no such features to average.
    """
    if _picks_centres(tree) or all(leaf[0] != "coordinate" for leaf in _leaves(tree)):
        return None
    known = ("number", "coordinate", "parameter", "equilibrium", "time")
    return rewrite(tree, lambda n: number(0.5) if is_leaf(n) and n[0] not in known else None)


@cached_by_tree
def _picks_centres(tree: Tree) -> bool:
    """A test of a coordinate for equality picks out centres, and has no mean."""
    sides = (side for node in subtrees(tree) if node[0] in ("eq", "ne") for side in node[1:])
    return not all(map(is_stepped, sides))


def _misrepresents(points: Array, found: Means) -> bool:
    """Say whether the values at the centres miss something that the means have."""
    least, greatest = (f.reduce(points, axis=None) for f in (np.fmin, np.fmax))
    spread = found.greatest - found.least
    # The mean of a resolved field is its centre's value plus h² u''/24 along each axis.
    foretold = points + sum(_second_difference(points, a) for a in range(points.ndim)) / 24
    missed = np.fmax.reduce(np.abs(found.values - foretold), axis=None)
    hidden = greatest - least < _SEEN * spread and points.size > 1
    is_flat = not spread > 1e3 * np.finfo(float).eps * abs(found.greatest)
    return not is_flat and bool(hidden or missed > _UNRESOLVED * spread)


def _second_difference(values: Array, axis: int) -> Any:
    """Return it along an axis. At a wall, it is that of the next cell in."""
    if values.shape[axis] < 3:
        return 0.0
    inner = np.clip(np.arange(values.shape[axis]) - 1, 0, values.shape[axis] - 3)
    return np.diff(values, 2, axis).take(inner, axis)


def _split_mix(seed: NDArray[np.uint64], position: Any) -> NDArray[np.uint64]:
    """Steele, Lea and Flood's generator (2014), with its published constants."""
    steps = np.atleast_1d(position).astype(np.uint64) + np.uint64(1)
    z = seed + steps * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))
