"""Refuse, before anything is solved, data that leave the equations undefined in the habitat."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.base.errors import InputError
from rdsim.model.expressions.numeric import compute
from rdsim.model.grid import Grid
from rdsim.model.inputs.reading import Inputs, gaps_are_outside, marks_no_data
from rdsim.model.scenario.datafiles import data_files
from rdsim.model.scenario.model import AXES, DataFile, Scenario
from rdsim_kernels.trees import Tree, leaves

Array = NDArray[np.float64]

_MOST_POINTS = 2**22  # at which gaps are sought; one that lies between takes the nearest value
_POINTS_PER_STRIP = 2**12
_POINTS_WITHOUT_GRID = 256  # along each axis
_ANY_VALUE = 0.6180339887  # for what else a reaction depends on: at no special point


def check_data(scenario: Scenario, inputs: Inputs) -> None:
    """Raise if a file has gaps in the habitat, or a value there that makes a reaction undefined."""
    used = {leaf for tree in _all_trees(scenario) for leaf in leaves(scenario.expand(tree))}
    for file in data_files(scenario):
        loaded = inputs.load(file)
        is_text = bool(loaded.lines) and file.fill is None and np.isnan(loaded.data).any()
        may_lack = file.fill is None and marks_no_data(file, loaded) and not file.is_mask
        may_lack = (may_lack or is_text) and not gaps_are_outside(file, loaded)
        undefined = dict(_undefined_values(scenario, file))
        if not undefined and not (may_lack and ("file", file) in used):
            continue
        if may_lack:
            _check_gaps(_Probe(scenario, inputs, file, _own_centres(scenario, inputs, file)))
        for value, species in undefined.items():
            places = _places_of(value, inputs, file) or _own_centres(scenario, inputs, file)
            _check_value(_Probe(scenario, inputs, file, places), value, species)


def _all_trees(scenario: Scenario) -> Iterator[Tree]:
    """Yield those that are computed throughout the habitat."""
    for species in scenario.species:
        yield from filter(None, (species.reaction, species.initial, *species.diffusion.values()))
    yield from (("parameter", name) for name in scenario.definitions)


def _own_centres(scenario: Scenario, inputs: Inputs, file: DataFile) -> list[Array]:
    """Return the centres of a file's own cells, or of fewer if they are very many."""
    assert scenario.domain is not None
    size, pixels = scenario.domain.size, inputs.pixels(file)
    shape = inputs.table_shape(file, len(size)) or (_POINTS_WITHOUT_GRID,) * len(size)
    shape = pixels.shape if pixels and inputs.load(file).kind == "table" else shape
    grid = Grid(size, shape[::-1], scenario.domain.periodic).coarsened(_MOST_POINTS)
    return [grid.along(axis, grid.centres(axis)) for axis in range(len(size))]


def _places_of(value: float, inputs: Inputs, file: DataFile) -> list[Array]:
    """Return the centres of some of a map's pixels that have a value, however rare it is."""
    pixels = inputs.pixels(file) if inputs.load(file).kind == "map" else None
    if pixels is None:
        return []
    found = []
    for strip in pixels.strips():
        indices = np.argwhere(pixels[strip] == value) + np.array([strip.start, 0])
        found.append(indices[:: 1 + len(indices) // _POINTS_PER_STRIP])
    (low, high), centres = np.transpose(pixels.spans), np.concatenate(found) + 0.5
    parts = (centres - low) / (high - low)
    parts = parts[((parts > 0) & (parts < 1)).all(axis=1)]
    return list((parts[:, ::-1] * file.site.size).T) if len(parts) else []


class _Probe:
    """A file's values and the habitat at some points, whose coordinates broadcast."""

    def __init__(
        self, scenario: Scenario, inputs: Inputs, file: DataFile, centres: list[Array]
    ) -> None:
        self.scenario, self.inputs, self.file, self.centres = scenario, inputs, file, centres
        shape, mask = np.broadcast(0, *centres).shape, scenario.domain and scenario.domain.mask
        self.values = np.broadcast_to(inputs.at(file, centres), shape)
        self.mask = scenario.expand(mask) if mask else None
        self.inside = self.of(self.mask) > 0 if self.mask else np.ones(shape, bool)

    def of(self, tree: Tree) -> NDArray[np.float64]:
        """Return a tree's values, with any value for what is not of the ground."""

        def value(leaf: Tree) -> Any:
            if leaf[0] == "file":
                return self.inputs.at(leaf[1], self.centres)
            if leaf[0] == "coordinate":
                return self.centres[leaf[1]]
            return self.scenario.parameter_leaves.get(leaf, _generic(leaf))

        found = compute(tree, {leaf: value(leaf) for leaf in leaves(tree)})
        return np.broadcast_to(found, self.values.shape)

    def first(self, where: NDArray[np.bool_]) -> str:
        along = zip(AXES, self.centres, self.scenario.origin, strict=False)
        return ", ".join(
            f"{name} = {low + np.broadcast_to(centres, where.shape)[where][0]:.6g}"
            for name, centres, low in along
        )


def _generic(leaf: Tree) -> float:
    return _ANY_VALUE ** (1 + leaf[1]) if leaf[0] == "species" else _ANY_VALUE


def _check_gaps(probe: _Probe) -> None:
    file, loaded = probe.file, probe.inputs.load(probe.file)
    is_gap = np.isnan(probe.values)
    lacking = is_gap & probe.inside
    if lacking.any() and loaded.kind != "table" and not _follows_pixels(probe):
        from scipy.ndimage import binary_dilation

        # A raster that was clipped to this shore misses it by up to a pixel.
        near = np.ones((3, 3), bool)
        lacking &= ~(binary_dilation(~probe.inside, near) & binary_dilation(~is_gap, near))
    if not lacking.any():
        return
    where = file.label
    if loaded.lines and lacking.size == loaded.data.size:
        table = lacking.reshape(loaded.data.shape)
        row, column = np.argwhere(table[::-1] if file.option("flip") else table)[0]
        where += f", line {loaded.lines[row]}, value {column + 1},"
    raise InputError(
        f"{where} has no data in {lacking.sum() / probe.inside.sum():.1%} of the habitat, first at "
        f"{probe.first(lacking)}. Beside the file, add the value to take there, as in fill = 0, or "
        "fill = nan to put those places outside the habitat."
    )


def _follows_pixels(probe: _Probe) -> bool:
    """Say whether the mask is made of pixels that line up with the file's."""
    own = probe.inputs.pixels(probe.file)
    for leaf in leaves(probe.mask) if probe.mask else ():
        pixels = probe.inputs.pixels(leaf[1]) if leaf[0] == "file" else None
        if leaf[0] != "parameter" and not (own and pixels and pixels.spans == own.spans):
            return False
    return True


def _undefined_values(scenario: Scenario, file: DataFile) -> Iterator[tuple[float, int]]:
    """Yield the values, among 0 and those of the classes, with which a reaction is undefined."""
    classes = [value for _, value in file.option("classes", ()) if value is not None]
    for index, species in enumerate(scenario.species):
        tree = scenario.expand(species.reaction)
        if ("file", file) not in leaves(tree):
            continue
        given = {leaf: _generic(leaf) for leaf in leaves(tree)} | scenario.parameter_leaves
        for value in (*classes, 0.0):
            if not np.isfinite(compute(tree, given | {("file", file): value})):
                yield value, index


def _check_value(probe: _Probe, value: float, index: int) -> None:
    file, species = probe.file, probe.scenario.species[index]
    where = probe.inside & (probe.values == value)
    if where.any():
        where &= ~np.isfinite(probe.of(probe.scenario.expand(species.reaction)))
    if not where.any():
        return
    names = [str(name) for name, given in file.option("classes", ()) if given == value]
    fix = f"write {names[0]} = nan in classes" if names else f"add nodata = {value:g}, fill = nan"
    source = f"class {names[0]}" if names else "the file"
    raise InputError(
        f"{file.key}: {source} gives {file.name} = {value:g}, first at {probe.first(where)}, and "
        f"the reaction of {species.name} is then undefined. Give another value, or {fix} to put "
        "those places outside the habitat."
    )
