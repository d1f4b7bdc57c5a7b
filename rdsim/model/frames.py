"""The stored states of a run, wherever they are kept."""

import abc
import dataclasses
import functools
import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from rdsim.model.georeference import Georeference, system
from rdsim.model.grid import Grid
from rdsim.model.scenario.model import AXES
from rdsim.model.trace import Trace

if TYPE_CHECKING:
    import xarray

Region = tuple[Any, ...]  # slices; the first may be an array of indices instead

_MAP_AXES = ("easting", "northing")


@dataclass
class Checkpoint:
    """What goes with the latest frame: the stepper's memory, and each species' extremes so far."""

    memory: dict[str, Any] = field(default_factory=dict)
    low: list[float] = field(default_factory=list)
    high: list[float] = field(default_factory=list)

    @property
    def speeds(self) -> list[float]:
        """Each species' r.m.s. rate of change in the last step."""
        return list(self.memory.get("speeds", ()))

    def to_dict(self) -> dict[str, Any]:
        return dataclasses.asdict(self)

    @classmethod
    def from_dict(cls, entries: dict[str, Any]) -> "Checkpoint":
        return cls(dict(entries["memory"]), entries["low"], entries["high"])


class Frames(abc.ABC):
    thickness = 1  # of a chunk, in slabs

    def __init__(self, names: tuple[str, ...], grid: Grid, dtype: str) -> None:
        self.names, self.grid, self.dtype = names, grid, dtype
        self.times: list[float] = []  # on the scenario's clock
        self.checkpoint = Checkpoint()
        self.georeference: Georeference | None = None
        self.origin: tuple[float, ...] = (0.0,) * len(AXES)
        self.observables: tuple[str, ...] = ()  # the names of the trace's further columns
        self.unit: str | None = None  # of x, y and z
        self.is_well_mixed = False  # the grid is then one cell, which has no place

    @functools.cached_property
    def trace(self) -> Trace:
        """It reaches to the last frame. It is empty for frames that were stored without one."""
        return Trace(self.names, self.observables)

    @property
    def elapsed(self) -> list[float]:
        """The time from the first frame to each."""
        return [time - self.times[0] for time in self.times]

    def coordinates(self, axis: int) -> NDArray[np.float64]:
        """Return the cells' centres along an axis, as the scenario's x, y or z."""
        return self.origin[axis] + self.grid.centres(axis)

    def axis_label(self, axis: int) -> str:
        """Return the name of a coordinate, with its unit if that is known."""
        return f"{AXES[axis]} ({self.unit})" if self.unit else AXES[axis]

    def extent(self, axis: int) -> tuple[float, float]:
        """Return the coordinates of the two sides across an axis."""
        return self.origin[axis], self.origin[axis] + self.grid.size[axis]

    @functools.cached_property
    def dimensions(self) -> tuple[str, ...]:
        """The names time, z, y and x. One that a species has taken gets the ending _pos."""
        return tuple(map(self._unused, ("time", *reversed(AXES[: len(self.grid.cells)]))))

    def _unused(self, name: str) -> str:
        return self._unused(f"{name}_pos") if name in self.names else name

    @property
    def map_coordinates(self) -> dict[str, tuple[str, NDArray[np.float64]]]:
        """On a map, the cells' eastings and northings, each with the name of its dimension."""
        place = self.georeference
        if place is None:
            return {}
        return {
            self._unused(name): (self.dimensions[-1 - axis], place.centres(axis, count))
            for axis, (name, count) in enumerate(zip(_MAP_AXES, self.grid.cells, strict=True))
        }

    @property
    def map_attributes(self) -> dict[str, Any]:
        place = self.georeference
        if place is None:
            return {}
        return {"crs": place.crs, "geotransform": list(place.geotransform(self.grid.cells))}

    @property
    def grid_mapping(self) -> dict[str, dict[str, Any]]:
        """By its name, the attributes of the variable that gives the system in CF's way."""
        place = self.georeference
        if place is None or not place.crs:
            return {}
        return {self._unused("spatial_ref"): system(place.crs).to_cf()}

    @property
    def centres(self) -> dict[str, NDArray[np.float64]]:
        names = reversed(self.dimensions[1:])
        return {name: self.coordinates(axis) for axis, name in enumerate(names)}

    @abc.abstractmethod
    def write(self, state: NDArray[Any], first_slab: int) -> None:
        """Write a part of the next frame, indexed [species, z, y, x], from a chunk's edge. It
        starts at a chunk's edge.
        """

    def publish(self) -> None:  # noqa: B027
        """Show the last frame to other readers, with the checkpoint and the trace up to it."""

    def finish(self) -> None:  # noqa: B027
        """Bring up to date whatever may lag behind the frames while they are being written."""

    @abc.abstractmethod
    def read(self, index: int, species: int, region: Region = (slice(None),)) -> NDArray[Any]:
        """Return a part of one field, with NaN outside the habitat."""

    def dataset(self) -> "xarray.Dataset":
        """Return a variable for each species over time and, unless the run is well mixed, space."""
        fields = self._dataset()
        for name, attributes in self.grid_mapping.items():
            fields = fields.assign_coords({name: ((), 0, attributes)})
            for variable in fields.data_vars.values():
                variable.encoding["grid_mapping"] = name
                variable.encoding.pop("coordinates", None)
        return fields.squeeze(self.dimensions[1], drop=True) if self.is_well_mixed else fields

    @abc.abstractmethod
    def _dataset(self) -> "xarray.Dataset": ...

    def stride(self, most_cells: int) -> int:
        return math.ceil((self.grid.count / most_cells) ** (1 / len(self.grid.cells)))

    def thinned(self, index: int, species: int, most_cells: int) -> NDArray[np.float64]:
        """Return a whole field from about so many of its cells, evenly spaced."""
        step = self.stride(most_cells)
        region = tuple(slice(min(step, n) // 2, None, step) for n in self.grid.shape)
        return self.read(index, species, region).astype(float)

    def centre(self, index: int, species: int, most_cells: int) -> NDArray[np.float64]:
        """Return about so many cells from the middle of a field."""
        halves = (math.ceil(n / self.stride(most_cells) / 2) for n in self.grid.shape)
        region = tuple(
            slice(max(n // 2 - h, 0), n // 2 + h + 1)
            for n, h in zip(self.grid.shape, halves, strict=True)
        )
        return self.read(index, species, region).astype(float)

    def picks(self, most: int) -> range:
        """Return the indices of evenly spaced frames that end with the last."""
        last = len(self.times) - 1
        step = math.ceil(len(self.times) / most)
        return range(last % step, last + 1, step)


class MemoryFrames(Frames):
    def __init__(self, names: tuple[str, ...], grid: Grid, dtype: str, count: int) -> None:
        super().__init__(names, grid, dtype)
        self._values = np.empty((len(names), count, *grid.shape), dtype)

    def write(self, state: NDArray[Any], first_slab: int) -> None:
        self._values[:, len(self.times), first_slab : first_slab + state.shape[1]] = state

    def make_room(self, count: int) -> None:
        """Allow so many frames in all."""
        stored = self._values[:, : len(self.times)]
        self._values = np.empty((len(self.names), count, *self.grid.shape), self.dtype)
        self._values[:, : len(self.times)] = stored

    def read(self, index: int, species: int, region: Region = (slice(None),)) -> NDArray[Any]:
        return self._values[species, : len(self.times)][index][region]

    def _dataset(self) -> "xarray.Dataset":
        import xarray

        stored = self._values[:, : len(self.times)]
        return xarray.Dataset(
            {
                name: (self.dimensions, values)
                for name, values in zip(self.names, stored, strict=True)
            },
            {self.dimensions[0]: self.times, **self.centres, **self.map_coordinates},
            self.map_attributes,
        )
