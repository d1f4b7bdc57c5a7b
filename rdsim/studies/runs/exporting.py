"""Convert a run's frames for other programs."""

import itertools
import math
import os
from collections.abc import Callable
from pathlib import Path
from xml.sax.saxutils import quoteattr

import numpy as np

from rdsim.base.errors import InputError, suggest
from rdsim.base.files import retrying
from rdsim.base.spreadsheets import write_csv
from rdsim.model.expressions.tokens import spelled_out
from rdsim.model.frames import Frames
from rdsim.model.georeference import Georeference
from rdsim.model.inputs.rasters import created

_MAT_LIMIT = 2**31  # bytes in a variable
# The corners of a cell in VTK's order, as steps along x, y and z.
_CORNERS = np.array([(x, y, z) for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))])


def export(frames: Frames, path: Path, overwrite: bool) -> list[Path]:
    suffix = path.suffix.lower()
    if suffix not in _WRITERS:
        raise InputError(
            f"{path}: the ending '{suffix}' names no format. {suggest(suffix, _WRITERS)}"
        )
    companions = _vtk_series(frames, path) if suffix == ".pvd" else []
    for target in (path, *companions):
        if target.exists() and not overwrite:
            raise InputError(
                f"{target} exists already. Replace it with --overwrite, or choose another name."
            )
    path.parent.mkdir(parents=True, exist_ok=True)
    for index, target in enumerate(companions):
        target.parent.mkdir(exist_ok=True)
        _write_vtk_frame(frames, target, index)
    partial = path.with_name(f".partial.{path.name}")
    try:
        _WRITERS[suffix](frames, partial)
        retrying(os.replace, partial, path)
    finally:
        partial.unlink(missing_ok=True)
    return [path, *companions]


def _write_netcdf(frames: Frames, path: Path) -> None:
    import h5netcdf

    with h5netcdf.File(path, "w") as file:
        coordinates = {frames.dimensions[0]: np.array(frames.times), **frames.centres}
        file.dimensions = {name: len(values) for name, values in coordinates.items()}
        for name, values in coordinates.items():
            file.create_variable(name, (name,), data=values)
        for name, (dimension, values) in frames.map_coordinates.items():
            file.create_variable(name, (dimension,), data=values)
        file.attrs.update(frames.map_attributes)
        for species, name in enumerate(frames.names):
            variable = file.create_variable(name, frames.dimensions, frames.dtype, fillvalue=np.nan)
            if frames.georeference:
                variable.attrs["coordinates"] = " ".join(frames.map_coordinates)
            for index in range(len(frames.times)):
                variable[index] = frames.read(index, species)


def _write_geotiff(frames: Frames, path: Path) -> None:
    """The last frame, with a band for each species. Without a map, x and y are the coordinates."""
    grid = frames.grid
    if len(grid.cells) != 2:
        raise InputError(f"A GeoTIFF is 2D, and this run is {len(grid.cells)}D. Export to .nc.")
    place = frames.georeference or Georeference(*frames.origin[:2], *grid.size)
    layout = (grid.shape, len(frames.names), frames.dtype, place.geotransform(grid.cells))
    with created(path, *layout, place.crs) as raster:
        for species, name in enumerate(frames.names):
            raster.write(frames.read(-1, species)[::-1], species + 1)
            raster.set_band_description(species + 1, name)
        raster.update_tags(time=frames.times[-1])


def _arrays(frames: Frames) -> dict[str, np.ndarray]:
    return {str(name): variable.values for name, variable in frames.dataset().variables.items()}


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
    """A name that MATLAB and VTK accept."""
    plain = "".join(c if c.isascii() else f"u{ord(c):x}" for c in spelled_out(name))
    return plain if plain[0].isalpha() else f"x{plain}"


def _write_table(frames: Frames, path: Path) -> None:
    """A line for each time and each cell of the habitat."""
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
    write_csv(path, header, itertools.chain.from_iterable(map(lines, range(len(frames.times)))))


def _write_vtk_frame(frames: Frames, path: Path, index: int = -1) -> None:
    """The cells of the habitat, with a value for each species."""
    import meshio

    grid = frames.grid
    dimensions = len(grid.cells)
    nodes = tuple(n + 1 for n in grid.shape)
    points = np.zeros((math.prod(nodes), 3))
    points[:, :dimensions] = np.indices(nodes).reshape(dimensions, -1)[::-1].T * grid.spacing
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
