"""Convert a run's frames for other programs."""

import itertools
import math
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any
from xml.sax.saxutils import quoteattr

import numpy as np
from numpy.typing import NDArray

from rdsim.base.errors import InputError, suggest
from rdsim.base.files import replacing
from rdsim.base.spreadsheets import write_rows
from rdsim.base.version import VERSION
from rdsim.model.expressions.tokens import spelled_out
from rdsim.model.frames import Frames, Region
from rdsim.model.georeference import Georeference
from rdsim.model.inputs.rasters import created

if TYPE_CHECKING:
    import xarray

_MAT_LIMIT = 2**31  # bytes in a variable
_MOST_BANDS = 2**16 - 1  # of a TIFF
_SAME_TIME = 1e-6  # of the run's length, as when a frame's time is typed with few digits
# The corners of a cell in VTK's order, as steps along x, y and z.
_CORNERS = np.array([(x, y, z) for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))])


def export(frames: Frames, path: Path, overwrite: bool, every_frame: bool = False) -> list[Path]:
    """Write the frames in the format that the path's ending names, and return the files.

    A format for one field takes the last frame, unless ``every_frame`` was asked for.
    """
    suffix = path.suffix.lower()
    if suffix not in _WRITERS:
        raise InputError(
            f"{path}: the ending '{suffix}' names no format. {suggest(suffix, _WRITERS)}"
        )
    if suffix in (".tif", ".tiff") and not every_frame:
        frames = Selection(frames, [len(frames.times) - 1])
    if suffix in (".vtu", ".vtk") and every_frame and len(frames.times) > 1:
        raise InputError(f"{path}: this format holds one frame. Choose one, or export to .pvd.")
    companions = _vtk_series(frames, path) if suffix == ".pvd" else []
    for target in (path, *companions):
        if os.path.lexists(target) and not overwrite:
            raise InputError(
                f"{target} exists already. Replace it with --overwrite, or choose another name."
            )
    path.parent.mkdir(parents=True, exist_ok=True)
    for index, target in enumerate(companions):
        target.parent.mkdir(exist_ok=True)
        _write_vtk_frame(frames, target, index)
    with replacing(path) as partial:
        _WRITERS[suffix](frames, partial)
    return [path, *companions]


class Selection(Frames):
    """Some of a run's frames, to be read only."""

    def __init__(self, whole: Frames, indices: Sequence[int]) -> None:
        vars(self).update(vars(whole))
        self._whole, self._indices = whole, list(indices)
        self.times = [whole.times[index] for index in indices]

    def write(self, state: NDArray[Any], first_slab: int) -> None:
        raise TypeError("A selection of frames cannot be added to.")

    def read(self, index: int, species: int, region: Region = (slice(None),)) -> NDArray[Any]:
        return self._whole.read(self._indices[index], species, region)

    def _dataset(self) -> "xarray.Dataset":
        return self._whole._dataset().isel({self.dimensions[0]: self._indices})


def selected(frames: Frames, indices: Any, times: Any) -> Frames:
    """Return the frames with some indices, or at some times. "all" stands for every index."""
    count = len(frames.times)
    if times is not None:
        indices = []
        for time in np.ravel(times).tolist():
            nearest = int(np.abs(np.subtract(frames.times, time)).argmin())
            if not abs(frames.times[nearest] - time) <= _SAME_TIME * frames.elapsed[-1]:
                raise InputError(
                    f"times: no frame is at {time:g}, and the nearest is at "
                    f"{frames.times[nearest]:.12g}. Give that, or list the time in time.frames."
                )
            indices.append(nearest)
    indices = list(range(count)) if str(indices) == "all" else np.ravel(indices).tolist()
    if not indices or not all(type(index) is int and -count <= index < count for index in indices):
        raise InputError(
            f'frames: the run has the frames 0 to {count - 1}. List some of them, or give "all".'
        )
    return Selection(frames, sorted({index % count for index in indices}))


def _write_netcdf(frames: Frames, path: Path) -> None:
    """Follow the CF conventions. On a map the dimensions are the easting and the northing."""
    import h5netcdf

    time, place = frames.dimensions[0], frames.georeference
    centres = {} if frames.is_well_mixed else frames.centres
    on_map = {local: name for name, (local, _) in frames.map_coordinates.items()}
    coordinates = {name: values for name, (_, values) in frames.map_coordinates.items()} | centres
    dimensions = (time, *(on_map.get(name, name) for name in reversed(centres)))
    with h5netcdf.File(path, "w") as file:
        file.attrs.update({"Conventions": "CF-1.8", "source": f"rdsim {VERSION}"})
        file.attrs.update(frames.map_attributes)
        file.dimensions = dict(
            zip(dimensions, (len(frames.times), *frames.grid.shape), strict=False)
        )
        file.create_variable(time, (time,), data=np.array(frames.times)).attrs["long_name"] = "time"
        for name, values in coordinates.items():
            file.create_variable(name, (on_map.get(name, name),), data=values)
        for axis, name in enumerate(dimensions[:0:-1]):
            file[name].attrs.update(_axis_attributes(place, axis))
        shared = {"coordinates": " ".join(on_map)} if on_map else {}
        for name, attributes in frames.grid_mapping.items():
            file.create_variable(name, (), "i4").attrs.update(attributes)
            shared = {"grid_mapping": name, "coordinates": " ".join([*on_map, name])}
        for species, name in enumerate(frames.names):
            variable = file.create_variable(name, dimensions, frames.dtype, fillvalue=np.nan)
            variable.attrs.update({"long_name": name, **shared})
            for index in range(len(frames.times)):
                variable[index] = frames.read(index, species).reshape(variable.shape[1:])


def _axis_attributes(place: Georeference | None, axis: int) -> dict[str, str]:
    """Return those by which GDAL and other readers of CF know a coordinate."""
    letter = "XYZ"[axis]
    if place is None:
        return {"axis": letter}
    if place.is_geographic:
        name, units = (("longitude", "degrees_east"), ("latitude", "degrees_north"))[axis]
    else:
        metres = place.metres_per_unit
        name = f"projection_{letter.lower()}_coordinate"
        units = "m" if metres == 1 else f"{metres!r} m"
    return {"axis": letter, "standard_name": name, "units": units}


def _write_geotiff(frames: Frames, path: Path) -> None:
    """Write a band for each frame and species. Without a map, x and y are the coordinates."""
    grid = frames.grid
    if len(grid.cells) != 2:
        raise InputError(f"A GeoTIFF is 2D, and this run is {len(grid.cells)}D. Export to .nc.")
    place = frames.georeference or Georeference.of(frames.origin, grid.size)
    bands = list(itertools.product(enumerate(frames.times), enumerate(frames.names)))
    if len(bands) > _MOST_BANDS:
        raise InputError(f"frames: a GeoTIFF holds {_MOST_BANDS} bands. Choose fewer frames.")
    layout = (grid.shape, len(bands), frames.dtype, place.geotransform(grid.cells))
    with created(path, *layout, place.crs) as raster:
        for band, ((index, time), (species, name)) in enumerate(bands, 1):
            raster.write(frames.read(index, species)[::-1], band)
            raster.set_band_description(band, f"{name} t={time:.12g}" if frames.times[1:] else name)
            raster.update_tags(band, time=time)
        raster.update_tags(time=frames.times[-1])


def _arrays(frames: Frames) -> dict[str, np.ndarray]:
    variables = frames.dataset().drop_vars(frames.grid_mapping).variables
    return {str(name): variable.values for name, variable in variables.items()}


def _write_npz(frames: Frames, path: Path) -> None:
    import zipfile

    # As np.savez does, which cannot take a species called "file".
    with zipfile.ZipFile(path, "w") as archive:
        for name, values in _arrays(frames).items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, values)


def _write_mat(frames: Frames, path: Path) -> None:
    from scipy.io import savemat

    if len(frames.times) * frames.grid.count * np.dtype(frames.dtype).itemsize >= _MAT_LIMIT:
        raise InputError(
            "A .mat file holds at most 2 GB a variable. Export to .nc, which MATLAB reads too."
        )
    arrays = {_ascii(name): values for name, values in _arrays(frames).items()}
    savemat(path, arrays, appendmat=False)


def _ascii(name: str) -> str:
    """Return a name that MATLAB and VTK accept."""
    plain = "".join(c if c.isascii() else f"u{ord(c):x}" for c in spelled_out(name))
    return plain if plain[0].isalpha() else f"x{plain}"


def _write_table(frames: Frames, path: Path) -> None:
    """Write a line for each time and each cell of the habitat."""
    places = [
        axis.ravel() for axis in np.meshgrid(*reversed(frames.centres.values()), indexing="ij")
    ][::-1]
    on_map = [c for _, c in frames.map_coordinates.values()]
    on_map = [axis.ravel() for axis in np.meshgrid(*on_map)]

    def lines(index: int) -> list[list[float]]:
        values = [frames.read(index, i).ravel() for i in range(len(frames.names))]
        table = np.column_stack(
            [np.full(frames.grid.count, frames.times[index]), *places, *values, *on_map]
        )
        return table[np.isfinite(values[0])].tolist()

    header = (frames.dimensions[0], *frames.centres, *frames.names, *frames.map_coordinates)
    rows = itertools.chain.from_iterable(map(lines, range(len(frames.times))))
    with path.open("w", newline="", encoding="utf-8") as file:
        write_rows(file, header, rows)


def _write_vtk_frame(frames: Frames, path: Path, index: int = -1) -> None:
    """Write the cells of the habitat, with a value for each species."""
    import meshio

    grid = frames.grid
    dimensions = len(grid.cells)
    nodes = tuple(n + 1 for n in grid.shape)
    points = np.zeros((math.prod(nodes), 3))
    points[:, :dimensions] = np.indices(nodes).reshape(dimensions, -1)[::-1].T * grid.spacing
    points += frames.origin
    fields = {_ascii(name): frames.read(index, i) for i, name in enumerate(frames.names)}
    inside = np.isfinite(next(iter(fields.values())))
    lowest = np.argwhere(inside)[:, None] + _CORNERS[: 2**dimensions, :dimensions][:, ::-1]
    corners = np.ravel_multi_index(tuple(np.moveaxis(lowest, -1, 0)), nodes)
    shape = ("line", "quad", "hexahedron")[dimensions - 1]
    values = {name: [field[inside]] for name, field in fields.items()}
    meshio.Mesh(points, [(shape, corners)], cell_data=values).write(path)


def _vtk_series(frames: Frames, path: Path) -> list[Path]:
    stem = path.stem.removeprefix(".partial.")
    return [
        path.parent / f"{stem}_frames" / f"{index:06}.vtu" for index in range(len(frames.times))
    ]


def _write_collection(frames: Frames, path: Path) -> None:
    entries = (
        f'<DataSet timestep="{time!r}" '
        f"file={quoteattr(file.relative_to(path.parent).as_posix())}/>\n"
        for time, file in zip(frames.times, _vtk_series(frames, path), strict=True)
    )
    text = f'<VTKFile type="Collection"><Collection>\n{"".join(entries)}</Collection></VTKFile>\n'
    path.write_text(text, encoding="utf-8")


_WRITERS: dict[str, Callable[[Frames, Path], None]] = {
    ".nc": _write_netcdf,
    ".tif": _write_geotiff,
    ".tiff": _write_geotiff,
    ".npz": _write_npz,
    ".mat": _write_mat,
    ".csv": _write_table,
    ".pvd": _write_collection,
    ".vtu": _write_vtk_frame,
    ".vtk": _write_vtk_frame,
}
