"""Strokes on the plane that the page shows."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.base.errors import InputError
from rdsim.explorer.messages import Message, as_list, as_number, as_one_of
from rdsim.explorer.moment import Array, Moment
from rdsim.model.grid import Grid

WALL_MODES = ("wall", "unwall")
MODES = ("add", "remove", "set", *WALL_MODES)

_MOST_POINTS = 64  # in one message
_FAR = 1000  # sides of the plane, within which a stroke may begin
_EDGE = 2  # cells over which the paint fades out
_NOISE = 0.01  # of the local value


@dataclass(frozen=True)
class Slice:
    """The layer of a 3D grid that lies across ``axis``, at a part of the way along it."""

    axis: int = 2
    position: float = 0.5

    def layer(self, grid: Grid) -> int:
        return min(int(self.position * grid.cells[self.axis]), grid.cells[self.axis] - 1)

    def axes(self, grid: Grid) -> list[int]:
        """Return the axes that are seen: across the page, then up."""
        axes = range(len(grid.cells))
        return [axis for axis in axes if len(axes) < 3 or axis != self.axis]

    def of(self, fields: NDArray[Any], grid: Grid) -> NDArray[Any]:
        return fields.take(self.layer(grid), -1 - self.axis) if len(grid.cells) == 3 else fields


def coverage(message: Message, grid: Grid, plane: Slice) -> Array:
    """Return how much of a round brush, a ball in 3D, has passed over each cell, from 0 to 1.

    Points are in parts of the plane's sides, and the radius in parts of its longer side.
    """
    if grid.count == 1:
        return np.ones(grid.shape)
    axes = plane.axes(grid)
    radius = as_number(message.get("radius"), "radius", 0, 1) * max(grid.size[a] for a in axes)
    cell = max(grid.spacing[axis] for axis in axes)
    points = []
    for given in as_list(message.get("points"), "points", 1, _MOST_POINTS):
        point = np.zeros(len(grid.cells))
        if len(grid.cells) == 3:
            point[plane.axis] = grid.centres(plane.axis)[plane.layer(grid)]
        for axis, part in zip(axes, as_list(given, "points", 2, 2), strict=False):
            point[axis] = as_number(part, "points", -_FAR, _FAR) * grid.size[axis]
        points.append(point)
    squared = np.full(grid.shape, np.inf)
    for start, end in itertools.pairwise(points * 2 if len(points) == 1 else points):
        offsets = [grid.along(a, grid.centres(a) - start[a]) for a in range(len(start))]
        way = end - start
        along = sum(o * w for o, w in zip(offsets, way, strict=True)) / (way @ way or 1.0)
        along = np.clip(along, 0, 1)
        gaps = sum((o - along * w) ** 2 for o, w in zip(offsets, way, strict=True))
        np.minimum(squared, gaps, out=squared)
    return np.clip(0.5 + (max(radius, cell) - np.sqrt(squared)) / (_EDGE * cell), 0, 1)


def painted(moment: Moment, message: Message, covered: Array, before: Array | float) -> Array:
    """Return the fields after a part of a stroke, whose earlier parts had covered so much
    ``before``.
    """
    names = moment.model.species_names
    index = names.index(as_one_of(message.get("species"), "species", names))
    value = 0.0 if message["mode"] == "remove" else as_number(message.get("value"), "value")
    if value < 0 and not moment.model.species[index].signed:
        raise InputError(f"value: {names[index]} is a population. Give zero or more.")
    fields = moment.fields.copy()
    if message["mode"] == "add":
        change = value * np.maximum(covered - before, 0)  # so that a slow hand adds no more
    else:
        change = covered * (value - fields[index])
    fields[index] += change * moment.inside
    return fields


def walled(moment: Moment, mode: str, covered: Array) -> NDArray[np.bool_]:
    domain, under = moment.model.domain, covered >= 0.5
    if domain is None or domain.radial_power:
        raise InputError(
            "walls: a radial or well-mixed model can have none. Use a line or a plane."
        )
    walls = moment.walls | (under & moment.habitat) if mode == "wall" else moment.walls & ~under
    if not (moment.habitat & ~walls).any():
        raise InputError("walls: this would leave no habitat. Take a smaller brush.")
    return walls


def disturbed(moment: Moment, random: np.random.Generator) -> Array:
    """Add uniform noise in proportion to each population, so that empty ground stays empty."""
    fields = moment.fields.copy()
    for species, field in zip(moment.model.species, fields, strict=True):
        size = max(np.abs(field).max(), 1.0) if species.signed else field
        field += _NOISE * size * random.uniform(-1, 1, field.shape)
    return fields
