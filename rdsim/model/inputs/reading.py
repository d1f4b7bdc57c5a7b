"""Load the data files of a scenario, once each, and lay them on a grid."""

import dataclasses
import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.base.errors import InputError, warn
from rdsim.model.georeference import (
    Georeference,
    are_alike,
    near_longitude,
    shared_part,
    transformed,
)
from rdsim.model.grid import Grid
from rdsim.model.inputs import rasters
from rdsim.model.inputs.files import read_file
from rdsim.model.inputs.loaded import Loaded
from rdsim.model.inputs.pixels import Pixels, gaps_filled, whole, with_options
from rdsim.model.inputs.placing import place_of, untrue_lengths
from rdsim.model.inputs.polygons import Polygons, reprojected
from rdsim.model.inputs.tables import possible_shapes, widened
from rdsim.model.scenario.datafiles import data_files
from rdsim.model.scenario.model import AXES, DataFile, Scenario
from rdsim_kernels.trees import leaves

Array = NDArray[np.float64]

_HALF = 0.5 - 1e-9  # a cell is habitat if so much of it is; round-off must not decide a tie
_SPECK = 0.02  # of the domain's sides: GeoJSON that is smaller in x and y is more likely degrees


@dataclass(frozen=True)
class FileGrid:
    """The cells, x first, that a table insists on (``fixed``) or that a map has."""

    cells: tuple[int, ...]
    fixed: bool


def marks_no_data(file: DataFile, loaded: Loaded) -> bool:
    """Say whether a gap in a file is meant, as in a map, and is no mistake, as in a plain table."""
    has_nan_class = None in dict(file.option("classes", ())).values()
    return loaded.kind in ("map", "polygons") or file.has_option("nodata") or has_nan_class


def gaps_are_outside(file: DataFile, loaded: Loaded) -> bool:
    """Say whether the places where a file has no data are no habitat."""
    if file.fill is not None or file.has_option("fill"):
        return file.fill is None
    return marks_no_data(file, loaded) and (file.is_mask or not file.site.has_mask)


class Inputs:
    def __init__(self) -> None:
        self.loaded: dict[DataFile, Loaded] = {}
        self._tables: dict[DataFile, NDArray[Any]] = {}  # in the shape of their own grid
        self._laid: dict[DataFile, Any] = {}  # rasters and polygons, on the domain
        self._said: set[str] = set()
        self._fields: dict[tuple[DataFile, tuple[int, ...]], NDArray[Any]] = {}
        self._resamples = False
        self._in_mask: set[DataFile] = set()

    def resampling(self, scenario: Scenario) -> "Inputs":
        """Return a view of the same files in which tables too go on any grid, by area.

        The habitat's edge moves with the grid, so gaps take the nearest value; but not those of a
        table that the mask is computed from, where they may be what marks the outside.
        """
        view = Inputs()
        view.loaded, view._tables, view._laid = self.loaded, self._tables, self._laid
        view._said, view._resamples = self._said, True
        if scenario.domain and scenario.domain.mask:
            used = leaves(scenario.expand(scenario.domain.mask))
            view._in_mask = {leaf[1] for leaf in used if leaf[0] == "file"}
        return view

    def load(self, file: DataFile) -> Loaded:
        file = dataclasses.replace(file, coverage=False)
        if file not in self.loaded:
            self.loaded[file] = read_file(file)
        return self.loaded[file]

    def grid_for(self, scenario: Scenario) -> FileGrid | None:
        """Return the grid that the scenario's files ask for, if any does, and give their warnings.

        Pictures, points and polygons fit every grid.
        """
        domain, files = scenario.domain, data_files(scenario)
        assert domain is not None
        for file in files:
            self._say(*self._notes(file))
        tables = [file for file in files if self.load(file).kind == "table"]
        if tables:
            shape = domain.cells[::-1] if domain.cells else self._shape_of(tables, scenario)
            for file in tables:
                self._table(file, shape)
            if any(map(self._is_reprojected, files)):
                self._say(
                    f"{tables[0].label} is not georeferenced, and is stretched over a map that "
                    "has been reprojected, so its cells may be off that map's pixels. Save it as "
                    "a map."
                )
            return FileGrid(shape[::-1], True)
        maps = [file for file in files if self.load(file).kind == "map"]
        if not maps or len(domain.size) != 2:
            return None
        first = next((file for file in maps if self.load(file).place), maps[0])
        return FileGrid((self.table_shape(first, 2) or ())[::-1], False)

    def table_shape(self, file: DataFile, dimensions: int) -> tuple[int, ...] | None:
        """Return the shape of a table, or that of the domain in a map's pixels."""
        loaded = self.load(file)
        if isinstance(loaded.data, rasters.Raster):
            raster, extent = self._raster(file)
            return rasters.own_cells(raster, extent)[::-1] if extent else raster.shape
        return _squeezed(loaded.data, dimensions).shape if loaded.kind in ("table", "map") else None

    def pixels(self, file: DataFile) -> Pixels | None:
        """Return a map, a picture or a table at its own resolution; None for other kinds."""
        loaded, key = self.load(file), dataclasses.replace(file, coverage=False)
        dimensions = len(file.site.size)
        if loaded.kind in ("points", "polygons"):
            return None
        if loaded.kind != "table" and dimensions != 2:
            raise InputError(f"{file.key}: a {loaded.kind} needs a 2D domain. Use a .npy file.")
        if isinstance(loaded.data, rasters.Raster):
            if key not in self._laid:
                self._laid[key] = rasters.laid(*self._raster(file), file.label)
            laid = self._laid[key]
            return Pixels(laid.numbers, laid.spans, self._conversion(file), legend=laid.legend)
        values = _flipped(self._tables.get(key, _squeezed(loaded.data, dimensions)), file)
        return Pixels(values, whole(values.shape), self._conversion(file), loaded.kind == "picture")

    def polygons(self, file: DataFile) -> Polygons | None:
        """Return polygons in the domain's coordinates, counted from its low corner."""
        loaded, site = self.load(file), file.site
        if loaded.kind != "polygons":
            return None
        if len(site.size) != 2:
            raise InputError(f"{file.key}: polygons need a 2D domain. Give two lengths.")
        if file not in self._laid:
            import shapely

            shapes, place = loaded.data.shapes, place_of(loaded, site)
            corner, scale = site.origin[:2], np.ones(2)
            if place and site.extent:
                shapes = reprojected(shapes, place, site.extent.crs)
                corner, scale = site.extent.corner, np.divide(site.size, site.extent.size)
            shapes = shapely.transform(shapes, lambda points: (points - corner) * scale)
            shapes = shapely.make_valid(shapes, method="structure", keep_collapsed=False)
            background = np.nan if file.option("variable") else 0.0
            convert = self._conversion(file)
            self._laid[file] = Polygons(shapes, loaded.data.numbers, background, convert, site.size)
        return self._laid[file]

    def at(self, file: DataFile, coordinates: list[Array]) -> Array:
        """Return the values at points, whose coordinates count from the domain's low corner."""
        if pixels := self.pixels(file):
            return pixels.at(
                [c / size for c, size in zip(coordinates, file.site.size, strict=True)]
            )
        if polygons := self.polygons(file):
            return polygons.at(*coordinates)
        points = self.load(file).data
        own = self._in_table_coordinates(file, coordinates)
        values = points.at(own)
        if file.has_option("fill"):
            values = np.where(points.reach(own), values, np.nan)
        return self._conversion(file)(values)

    def field(self, file: DataFile, grid: Grid, slabs: NDArray[np.int64]) -> Array:
        """Return the values in some slabs of a grid. A map has NaN only outside the habitat."""
        loaded = self.load(file)
        if loaded.kind == "table" and self._table(file, grid.shape).shape == grid.shape:
            pixels = self.pixels(file)
            assert pixels is not None
            if not marks_no_data(file, loaded) or file.coverage or file.is_mask:
                return pixels[slabs]  # which of a mapped file reads no more than these
        if (file, grid.shape) not in self._fields:
            self._fields[file, grid.shape] = self._fit(file, grid)
        return self._fields[file, grid.shape][slabs].astype(float)

    def _fit(self, file: DataFile, grid: Grid) -> NDArray[Any]:
        loaded, pixels, shape = self.load(file), self.pixels(file), grid.shape
        if pixels is None:
            centres = [grid.along(axis, grid.centres(axis)) for axis in range(len(shape))]
            return gaps_filled(np.broadcast_to(self.at(file, centres), shape))
        if pixels.is_picture:
            from rdsim.model.inputs.images import resample

            values = resample(pixels.numbers, shape)
            return pixels.convert(np.where(values > 0.5, 1.0, 0.0) if file.is_mask else values)
        if file.coverage or file.is_mask:
            return pixels.share(shape, lambda values: values) > _HALF
        fills = marks_no_data(file, loaded) or (self._resamples and file not in self._in_mask)
        return gaps_filled(pixels.means(shape)) if fills else pixels.means(shape)

    def _conversion(self, file: DataFile) -> Any:
        loaded = self.load(file)
        if loaded.kind in ("map", "points"):  # their readers have dealt with it
            options = tuple(option for option in file.options if option[0] != "nodata")
            if isinstance(loaded.data, np.ndarray) and file.option("raw", file.option("classes")):
                options = file.options
            file = dataclasses.replace(file, options=options)
        return functools.partial(with_options, file, gaps_are_outside(file, loaded))

    def _is_reprojected(self, file: DataFile) -> bool:
        if not isinstance(self.load(file).data, rasters.Raster):
            return False
        raster, extent = self._raster(file)
        return extent is not None and not are_alike(raster.crs, extent.crs)

    def _raster(self, file: DataFile) -> tuple[rasters.Raster, Georeference | None]:
        """Return a raster in the system that it is taken to be in, and the domain's rectangle."""
        loaded = self.load(file)
        place = place_of(loaded, file.site)
        if place is None:
            return loaded.data, None
        return dataclasses.replace(loaded.data, crs=place.crs), file.site.extent

    def _in_table_coordinates(self, file: DataFile, coordinates: list[Array]) -> list[Array]:
        """On a map, a table's x and y are the map's own if they are not the domain's."""
        loaded, site = self.load(file), file.site
        points, place = loaded.data, place_of(loaded, site)
        if max(points.along) >= len(coordinates):
            raise InputError(
                f"{file.label} varies along {AXES[max(points.along)]}, but the domain has "
                f"{len(coordinates)} dimension(s). Remove or rename that column."
            )
        if points.is_graph and max(points.along) + 1 < len(coordinates):
            raise InputError(f"{file.label} has only coordinates. Add a column of values.")
        if place is None:
            lows, lengths = np.array(points.box)
            lows = lows - np.take(site.origin, points.along)
            if ((lows < np.take(site.size, points.along)) & (lows + lengths > 0)).all():
                return [c + low for c, low in zip(coordinates, site.origin, strict=False)]
            place = Georeference.around(points.places[:, 0], points.places[:, -1], site.usual_crs)
            if not (site.extent and points.along == (0, 1) and shared_part(place, site.extent)):
                raise InputError(
                    f"{file.label} has no point in the domain: its x runs from "
                    f"{place.west:g} to {place.west + place.width:g}. Check the unit, and "
                    'domain.origin; or name its system beside the file, as in crs = "EPSG:4326".'
                )
        assert site.extent is not None
        parts = zip(site.extent.corner, site.extent.size, site.size, coordinates, strict=True)
        x, y = np.broadcast_arrays(*(low + c * length / size for low, length, size, c in parts))
        x, y = transformed(x, y, site.extent.crs, place.crs)
        middle = place.west + place.width / 2
        return [near_longitude(x, middle) if place.is_geographic else x, y]

    def _notes(self, file: DataFile) -> list[str]:
        """Return what a user should know of how a file is read and where it is put."""
        loaded, site = self.load(file), file.site
        notes = [*loaded.notes, *site.notes, *untrue_lengths(site)]
        if isinstance(loaded.data, rasters.Raster) and self.pixels(file):
            notes += [
                f"{file.label} holds {marker:g} as a number. If that means no data, add "
                f"nodata = {marker:g} beside the file."
                for marker in self._laid[file].suspects
            ]
        elif loaded.kind == "points" and not file.has_option("fill"):
            sides = np.meshgrid(*([length * 0.05, length * 0.95] for length in site.size))
            if not loaded.data.reach(self._in_table_coordinates(file, list(sides))).all():
                notes.append(
                    f"{file.label} covers only a part of the domain, and the values at its edge "
                    "are continued over the rest. Add fill beside the file to give another there."
                )
        elif loaded.kind == "table" and loaded.box and len(loaded.box[1]) == len(site.size):
            lows, lengths = np.array(loaded.box)
            moves = np.abs([lows - site.origin[: len(lows)], lengths - site.size])
            if (moves > 1.001 * lengths / _squeezed(loaded.data, len(lows)).shape[::-1]).any():
                notes.append(
                    f"{file.label} is stretched over the domain, though its own coordinates give "
                    f"origin = {lows.tolist()} and size = {lengths.tolist()}."
                )
        elif loaded.kind == "polygons" and loaded.place and site.extent is None:
            is_speck = (np.divide(loaded.place.size, site.size[0]) < _SPECK).all()
            if loaded.data.is_in_degrees_by_default and is_speck:
                notes.append(
                    f"{file.label} is read in the domain's x and y, since no map places the "
                    "domain. If it is in degrees, give a mask that is a map or polygons."
                )
        return notes

    def _table(self, file: DataFile, shape: tuple[int, ...]) -> NDArray[Any]:
        """Return a table in the given shape or, in a view that resamples, in its own."""
        file = dataclasses.replace(file, coverage=False)
        loaded = self.load(file)
        own = self._tables.get(file, _squeezed(loaded.data, len(shape)))
        if own.shape == shape or (self._resamples and own.ndim == len(shape)):
            return self._tables.setdefault(file, own) if own.shape == shape else own
        values = _squeezed(widened(loaded.data, loaded.margins, shape), len(shape))
        if values.shape != shape:
            axes = ", ".join("zyx"[-len(shape) :])
            raise InputError(
                f"{file.label} has the shape {loaded.data.shape}, but the grid has {shape} in "
                f"the order ({axes}). Change the table or domain.cells, which lists x first."
            )
        self._tables[file] = values
        return values

    def _shape_of(self, tables: list[DataFile], scenario: Scenario) -> tuple[int, ...]:
        """Empty cells round a table count if another table says so, or if cells are then square."""
        assert scenario.domain is not None
        lengths, options = scenario.domain.size[::-1], []
        for file in tables:
            loaded = self.load(file)
            shapes = possible_shapes(loaded.data.shape, loaded.margins, len(lengths))
            if not shapes:
                raise InputError(
                    f"{file.label} has the shape {loaded.data.squeeze().shape}, but the domain "
                    f"has {len(lengths)} dimension(s). Give a table with as many, or name the "
                    "column of its coordinates x in a header."
                )
            options.append(shapes)
        common = [shape for shape in options[0] if all(shape in other for other in options)]
        if scenario.domain.mask is not None:  # else there is no place for an empty cell
            for shape in common:
                if math.isclose(lengths[0] / shape[0], lengths[-1] / shape[-1]):
                    return shape
        shape = (common or options[0])[0]
        if all(shapes[-1] != shape for shapes in options):
            self._say(
                f"{tables[0].label} has empty rows or columns around it, which are left out, so "
                f"it has {' by '.join(map(str, shape[::-1]))} cells. Give domain.cells to say how "
                "many it has."
            )
        return shape

    def _say(self, *notes: str) -> None:
        for note in notes:
            if note not in self._said:
                self._said.add(note)
                warn(note)


def _squeezed(values: NDArray[Any], dimensions: int) -> NDArray[Any]:
    return values if values.ndim == dimensions else values.squeeze()


def _flipped(values: NDArray[Any], file: DataFile) -> NDArray[Any]:
    return np.flip(values, max(values.ndim - 2, 0)) if file.option("flip") else values
