"""Read a data file of any kind."""

import dataclasses
import io
import json
import os
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.base.errors import InputError, RdsimError, suggest
from rdsim.model.georeference import Georeference, system
from rdsim.model.inputs import ascii_grids, rasters
from rdsim.model.inputs.arrays import GivenArray
from rdsim.model.inputs.loaded import COPIES, Box, Content, Loaded
from rdsim.model.inputs.polygons import read_polygons
from rdsim.model.inputs.table_text import WORKBOOKS
from rdsim.model.inputs.tables import read_table
from rdsim.model.scenario.model import POLYGON_SUFFIXES, DataFile

_PICTURES = (".png", ".tif", ".tiff", ".jpg", ".jpeg", ".bmp", ".gif")
_TABLES = (".csv", ".tsv", ".txt", ".dat", ".xyz", "", *WORKBOOKS)
_ARRAYS = (".npy", ".npz", ".mat")
_NETCDF = (".nc", ".nc4")
_MAP_ARRAY = ".npmap"  # release 0.2's copy of a georeferenced DataArray: a .npz with its place
_MAP_OPTIONS = ("raw", "classes", "nodata", "band", "fill")
_KINDS = (
    "a map (GeoTIFF, ESRI ASCII grid with its header, NetCDF), polygons (GeoJSON, GeoPackage, "
    "shapefile), a picture (PNG, TIFF), a table (CSV, text, .xlsx), .npy, .npz, .mat or a run's "
    "folder"
)
# The options that mean something for some kinds of data only.
_KINDS_BY_OPTION = {
    "layer": ("polygons",),
    "crs": ("map", "polygons", "points"),
    "flip": ("map", "picture", "table"),
    "classes": ("map", "polygons", "table"),
}


def has_map_options(file: DataFile) -> bool:
    return any(name in _MAP_OPTIONS and value is not False for name, value in file.options)


def may_shape_domain(file: DataFile) -> bool:
    """Say whether it may place the domain or take cells from the habitat, judged without reading
    it.
    """
    if file.array:
        return bool(file.array.box or file.array.georeference) or has_map_options(file)
    if not os.path.isfile(file.path):
        return os.path.isdir(file.path)
    is_tiff = file.path.suffix.lower().startswith(".tif")
    return is_tiff or has_map_options(file) or file.path.suffix.lower() not in _ARRAYS + _PICTURES


def check_exists(file: DataFile) -> None:
    if not (file.array or os.path.isfile(file.path) or os.path.isdir(file.path)):
        raise InputError(f"{file.label} does not exist. Paths are relative to the scenario file.")


def read_file(file: DataFile, place_suffices: bool = False) -> Loaded:
    """Read a file, or only the header of a map. ``place_suffices`` spares a run's frame too."""
    check_exists(file)
    try:
        loaded = _read(DataFile(file.key, file.path, file.options, file.array), place_suffices)
        if loaded.place and loaded.place.crs:
            system(loaded.place.crs)
    except (RdsimError, MemoryError):
        raise
    except NotImplementedError:
        raise InputError(
            f"{file.label} is a version 7.3 MAT-file. Save it with the option -v7."
        ) from None
    except Exception as error:  # each library has its own ways of meeting a damaged file
        raise InputError(
            f"{file.label} cannot be read as {file.path.suffix.lower()} ({error}). Save it again."
        ) from None
    is_text = next(iter(loaded.copies), None) in _TABLES
    for name, value in file.options:
        is_of_text = name in ("header", "row_names", "columns", "rows", "sheet") and not is_text
        has_no_time = name == "time" and not (is_text or file.path.suffix in _NETCDF)
        has_no_band = name == "band" and value > 1 and loaded.kind != "map"
        is_foreign = loaded.kind not in _KINDS_BY_OPTION.get(name, loaded.kind)
        if (
            is_of_text
            or has_no_band
            or is_foreign
            or (has_no_time and COPIES not in file.path.parts)
        ):
            raise InputError(
                f"{file.key}.{name}: this option does not apply to this kind of file. Remove it."
            )
    return loaded


def _read(file: DataFile, place_suffices: bool) -> Loaded:
    if file.array:
        return _of_array(file.array.values, file.array.box, file.array.georeference, file)
    if file.path.is_dir():
        return _earlier_frame(file, place_suffices and not has_map_options(file))
    suffix = file.path.suffix.lower()
    if suffix in POLYGON_SUFFIXES:
        return read_polygons(file)
    if suffix in _NETCDF:
        return _of_netcdf(file)
    content = Content.of(file.path)
    with content.open() as opened:
        format_of_map = rasters.map_format(opened.read(ascii_grids.HEADER_BYTES), content)
    # A copy in a run's folder is read as it was when the run was made.
    is_misread = file.path.parent.name == COPIES and format_of_map not in (None, suffix)
    if format_of_map == rasters.ESRI and not is_misread:
        beside = (file.path.with_suffix(ending) for ending in (".prj", ".PRJ"))
        projection = next((path.read_bytes() for path in beside if path.is_file()), b"")
        return rasters.read_ascii_grid(file, content, projection)
    if (format_of_map and not is_misread) or suffix == rasters.GEOTIFF:
        return rasters.read_geotiff(file, content, rasters.GEOTIFF)
    if suffix.startswith(".tif") and has_map_options(file):
        return rasters.read_geotiff(file, content, suffix)
    if is_misread:
        file = dataclasses.replace(file, options=(*file.options, ("header", False)))
    loaded = _parse(content, suffix, file)
    note = (
        f"{file.label} is a map, which the rdsim that made this run read as a plain "
        f"{loaded.kind}. It is read that way again; for a new run, name the original file."
    )
    return dataclasses.replace(loaded, notes=(note,)) if is_misread else loaded


def _parse(content: Content, suffix: str, file: DataFile) -> Loaded:
    if suffix in _PICTURES:
        return _of_picture(content, suffix, file)
    if suffix in _TABLES:
        return read_table(file, content, suffix)
    if suffix == ".npy":
        return _of_npy(content, file)
    if suffix in (".npz", _MAP_ARRAY):
        found = np.load(io.BytesIO(content.read()), allow_pickle=False)
    elif suffix == ".mat":
        from scipy.io import loadmat

        with content.open() as opened:
            found = {k: v for k, v in loadmat(opened).items() if not k.startswith("__")}
    elif suffix == rasters.ESRI:
        raise InputError(
            f"{file.label} has no header with ncols, nrows and cellsize. Export the map again."
        )
    else:
        raise InputError(f"{file.label} is of a kind that rdsim does not read. Use {_KINDS}.")
    if suffix == _MAP_ARRAY:
        place = Georeference.from_dict(json.loads(str(found["place"])))
        return _of_array(found["values"], None, place, file)
    values = found if isinstance(found, np.ndarray) else found[_choose(list(found), file)]
    return Loaded("table", _real(values, file), {suffix: content})


def _real(values: Any, file: DataFile) -> NDArray[Any]:
    if not isinstance(values, np.ndarray) or values.dtype.kind not in "biuf" or not values.size:
        raise InputError(f"{file.label} holds no plain array of real numbers. Save one.")
    return values


def _of_picture(content: Content, suffix: str, file: DataFile) -> Loaded:
    """With an option of maps it is a map without a place."""
    from rdsim.model.inputs import images

    data, copies = content.read(), {suffix: content}
    if file.option("raw") or file.option("classes") or file.option("band"):
        return Loaded("map", images.read_numbers(data, file.option("band"), file.label), copies)
    values = images.read_image(data, file.is_mask)
    notes = images.hint_at_classes(data, file.label) if file.option("raw") is None else ()
    if not has_map_options(file):
        return Loaded("picture", values, copies, notes=notes)
    gaps = images.transparent(data)
    if file.option("nodata") is not None:
        gaps |= images.read_numbers(data, 1, file.label) == file.option("nodata")
    return Loaded("map", np.where(gaps, np.nan, values), copies, notes=notes)


def _of_npy(content: Content, file: DataFile, box: Box | None = None) -> Loaded:
    """A large file is mapped, so that an MPI rank reads only its own part."""
    source: Any = content.path or io.BytesIO(content.data)
    values = np.load(source, mmap_mode="r" if content.path else None, allow_pickle=False)
    return Loaded("table", _real(values, file), {".npy": content}, box=box)


def _of_array(
    values: NDArray[Any], box: Box | None, place: Georeference | None, file: DataFile
) -> Loaded:
    if file.option("crs") and place is None and box and values.ndim == 2:
        place, box = Georeference.of(*box), None
    if place is None:
        content = io.BytesIO()
        np.save(content, values)
        return Loaded("table", values, {".npy": Content(content.getvalue())}, box=box)
    transform = place.geotransform(values.shape[::-1])
    as_map = rasters.geotiff_of(values[::-1].astype(float), transform, place.crs)
    return dataclasses.replace(rasters.read_geotiff(file, as_map, rasters.GEOTIFF), box=box)


def _of_netcdf(file: DataFile) -> Loaded:
    import xarray

    with xarray.open_dataset(file.path, decode_coords="all", decode_times=False) as dataset:
        fields = [str(name) for name, variable in dataset.items() if variable.ndim]
        array = dataset[_choose(fields, file)]
        if file.option("time") is not None:
            if "time" not in array.coords or file.option("time") not in array["time"]:
                raise InputError(f"{file.key}.time: the file has no such time. Give frame instead.")
            array = array.sel(time=file.option("time"))
        elif "time" in array.dims:
            array = array.isel(time=_frame_index(array.sizes["time"], file))
        if array.ndim == 2:
            rasters.check_pixels(array.shape, file.label)
        given = GivenArray.of(array.load(), file.key)
    return _of_array(given.values, given.box, given.georeference, file)


def _choose(names: list[str], file: DataFile) -> str:
    """Return the variable asked for, or the only one, or the one named like the file's key."""
    name = file.option("variable", names[0] if len(names) == 1 else file.name)
    if name not in names:
        raise InputError(
            f"{file.label} has no variable '{name}'. Name one beside the file, as in "
            f'variable = "u". {suggest(name, names)}'
        )
    return str(name)


def _frame_index(count: int, file: DataFile) -> int:
    index = file.option("frame", -1)
    if not -count <= index < count:
        raise InputError(f"{file.key}.frame: got {index}. There are the frames 0 to {count - 1}.")
    return int(index)


def _earlier_frame(file: DataFile, place_suffices: bool) -> Loaded:
    """A run on a map gives a map. Any other gives a .npy file, made a chunk at a time."""
    from rdsim.model.store import StoredFrames

    frames = StoredFrames.open(
        file.path if file.path.suffix == ".zarr" else file.path / "fields.zarr"
    )
    index = _frame_index(len(frames.times), file)
    species = frames.names.index(_choose(list(frames.names), file))
    shape, dtype = frames.grid.shape, np.dtype(frames.dtype)
    box = None if frames.is_well_mixed else (frames.origin[: len(shape)], frames.grid.size)
    if frames.georeference:
        return _of_array(frames.read(index, species), box, frames.georeference, file)
    if place_suffices:
        return Loaded("table", None, box=box)
    content = Content.temporary()
    with open(str(content.path), "wb") as copy:
        header = {"descr": dtype.str, "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(copy, header)
        for slab in range(0, shape[0], frames.thickness):
            part = frames.read(index, species, (slice(slab, slab + frames.thickness),))
            copy.write(part.astype(dtype).tobytes())
    return _of_npy(content, file, box)
