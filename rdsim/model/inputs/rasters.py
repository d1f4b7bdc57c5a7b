"""Read GeoTIFFs and ASCII grids through GDAL, in the domain's coordinate system."""

import contextlib
import dataclasses
import functools
import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.base.errors import InputError
from rdsim.model.georeference import (
    Georeference,
    are_alike,
    seen_in,
    shared_part,
    system,
    transformed,
)
from rdsim.model.inputs import ascii_grids
from rdsim.model.inputs.loaded import Content, Loaded, is_no_data
from rdsim.model.inputs.pixels import Span, strips, whole
from rdsim.model.scenario.model import DataFile
from rdsim.model.scenario.text import decode

# The suffixes of a run's copies. Release 0.1 refuses them, where it would misread .txt and .tif.
ESRI = ".asc"
GEOTIFF = ".geotiff"
MAX_PIXELS = 2**28  # of one raster within the domain: 1 GB in single precision

_TIFF_STARTS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_USUAL_NO_DATA = (-9999, -32768, -3.4e38)
_KEPT_BYTES = 2**30  # of rasters, since a scenario is loaded anew for every change to it
_MOST_CODES = 2**16 - 2  # the range of whole numbers that two bytes hold, beside no-data
_MOST_DOUBLES = 2**26  # pixels: half a gigabyte in double precision
_SINGLE_ROUND_OFF = 2.0**-23
_MOST_KEPT = 16
_GDAL_CACHE_MB = 64  # its default is a twentieth of the machine's memory
_MOST_SUBPIXELS = 4  # along each axis, into which a map's pixel is divided to lay it on another
_MOST_SUBDIVIDED = 2**22  # pixels, beyond which that is not done
_WARP_TOLERANCE = 0.01  # of a pixel
_FURTHEST_LONGITUDE = 180.000001  # with room for round-off
_ANY_PLANE = "EPSG:3857"  # GDAL needs a system to straighten a rotated map that names none


@dataclass(frozen=True)
class Raster:
    """One band of a file that GDAL reads. Only its header has been read so far.

    Attributes:
        content: The file.
        driver: GDAL's name of its format.
        band: Counted from 1.
        shape: Its rows and columns.
        transform: GDAL's six numbers, or None if it has no place.
        crs: Its coordinate system, or nothing.
        markers: The stored numbers that mean no data.
        scale: The factor and the offset that turn the other stored numbers into values.
    """

    content: Content
    driver: str
    band: int
    shape: tuple[int, int]
    transform: tuple[float, ...] | None
    crs: str = ""
    markers: tuple[float, ...] = ()
    scale: tuple[float, float] = (1.0, 0.0)

    @property
    def is_rotated(self) -> bool:
        return bool(self.transform and (self.transform[2] or self.transform[4]))

    def place_of(self, columns: Any, rows: Any) -> tuple[Any, Any]:
        assert self.transform is not None
        x, x_by_column, x_by_row, y, y_by_column, y_by_row = self.transform
        return (
            x + x_by_column * columns + x_by_row * rows,
            y + y_by_column * columns + y_by_row * rows,
        )

    @property
    def place(self) -> Georeference | None:
        if self.transform is None:
            return None
        rows, columns = self.shape
        place = Georeference.around(
            *self.place_of(np.array([0, columns] * 2), np.repeat([0, rows], 2)), self.crs
        )
        if self.is_rotated:
            return place
        width, height = columns * abs(self.transform[1]), rows * abs(self.transform[5])
        return dataclasses.replace(place, width=width, height=height)  # free of round-off


@dataclass(frozen=True, eq=False)
class Laid:
    """A raster's numbers with the south first and NaN for no data, and the domain's span of them.

    ``suspects`` are the usual markers of no data that it holds as numbers. With a ``legend``, as
    for classes, the numbers are indices into it.
    """

    numbers: NDArray[Any]
    spans: tuple[Span, ...]
    suspects: tuple[float, ...] = ()
    legend: NDArray[np.float64] | None = None


def map_format(start: bytes, content: Content) -> str | None:
    """Return the suffix for a map's format, judged by its header."""
    if ascii_grids.is_grid(start):
        return ESRI
    return GEOTIFF if start.startswith(_TIFF_STARTS) and _is_geotiff(content) else None


@functools.lru_cache(_MOST_KEPT)
def _is_geotiff(content: Content) -> bool:
    with _opened(content, "GTiff") as dataset:
        is_placed = not dataset.transform.is_identity or dataset.gcps[0]
        return bool(is_placed or dataset.nodata is not None)


@contextlib.contextmanager
def _opened(content: Content, driver: str) -> Iterator[Any]:
    """Only the named driver may read it, and no file beside it counts."""
    import rasterio

    options = {} if driver == "GTiff" else {"DATATYPE": "Float64"}
    alone = {"GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR"} if driver == "GTiff" else {}
    with contextlib.ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings(action="ignore"))  # that it has no place
        stack.enter_context(rasterio.Env(GDAL_CACHEMAX=_GDAL_CACHE_MB, **alone))
        name = content.path or stack.enter_context(rasterio.MemoryFile(content.data)).name
        yield stack.enter_context(rasterio.open(name, driver=driver, **options))


def check_pixels(shape: tuple[float, ...], where: str) -> None:
    if math.prod(shape) > MAX_PIXELS:
        raise InputError(
            f"{where} has {shape[1]:.0f} by {shape[0]:.0f} pixels in the domain, and the limit is "
            f"{MAX_PIXELS:,} in all. Crop it, or coarsen it as with gdalwarp -tr."
        )


@functools.lru_cache(_MOST_KEPT)
def read_ascii_grid(file: DataFile, content: Content, projection: bytes) -> Loaded:
    header = ascii_grids.read_header(content, file.label)
    check_pixels(ascii_grids.shape_in(header), file.label)
    tidy, notes = _tidied(content, projection, file.label), []
    driver = "GRASSASCIIGrid" if "north" in header else "AAIGrid"
    with _opened(tidy, driver) as dataset:
        raster = _band_of(dataset, tidy, 1, file)
    crs = raster.crs
    if projection and not crs:
        try:  # GDAL reads only ESRI's own spellings
            crs = system(decode(projection).strip()).to_wkt()
        except RuntimeError:
            notes.append(
                f"{file.label} has a .prj file that names no known coordinate system. Name it "
                'beside the file, as in crs = "EPSG:32633".'
            )
    if file.option("flip"):
        notes.append(
            f"{file.label} is read with north up, as flip asks. You can remove that option."
        )
    raster = dataclasses.replace(
        raster,
        crs=crs,
        markers=(*raster.markers, header["nodata_value"]),
        scale=(header.get("multiplier", 1.0), 0.0),
    )
    copies = {ESRI: content} | ({".prj": Content(projection)} if projection else {})
    return _as_map(raster, copies, file, notes)


@functools.lru_cache(_MOST_KEPT)
def _tidied(content: Content, projection: bytes, where: str) -> Content:
    tidy = Content.temporary()
    assert tidy.path is not None
    with tidy.path.open("w", encoding="ascii") as target:
        ascii_grids.write_tidily(content, ascii_grids.read_header(content, where), target, where)
    if projection:
        tidy.path.with_suffix(".prj").write_text(decode(projection).strip(), "utf-8")
    return tidy


@functools.lru_cache(_MOST_KEPT)
def read_geotiff(file: DataFile, content: Content, suffix: str) -> Loaded:
    """Unless numbers are asked for, a raster that could be a picture has a picture's values."""
    as_numbers = file.option("raw") or file.option("classes")
    with _opened(content, "GTiff") as dataset:
        if dataset.gcps[0] and dataset.transform.is_identity:
            raise InputError(
                f"{file.label} is georeferenced only by control points. Give it a grid, as by: "
                "gdalwarp map.tif straight.tif"
            )
        if dataset.dtypes[0].startswith("complex"):
            raise InputError(f"{file.label} holds complex numbers. Save real ones.")
        is_coloured = dataset.colorinterp[0].name not in ("gray", "undefined")
        by_colour = is_coloured and not (as_numbers or file.option("band"))
        raster = _band_of(dataset, content, 1 if by_colour else _band_index(dataset, file), file)
        dtype, declares_no_data = np.dtype(dataset.dtypes[0]), dataset.nodata is not None
        if by_colour:
            from rdsim.model.inputs.images import read_image

            check_pixels(raster.shape, file.label)
            brightness = read_image(content.read(), file.is_mask)[::-1]
            values = np.where(dataset.dataset_mask(), brightness, np.nan)
    advice, could_be_picture = "", dtype in (np.uint8, np.uint16) and raster.scale == (1, 0)
    if by_colour:
        raster = _with_values(raster, values)
        advice = "is read by the brightness of its colours, from 0 to 1"
    elif not as_numbers and file.is_mask and not declares_no_data:
        low, high, least_positive = _extremes(raster, file.label)
        if high > 0 and (low > 0 or least_positive < (low + high) / 2) and low < high:
            threshold = np.nextafter((low + high) / 2, -np.inf)  # the mask is what lies above zero
            factor, offset = raster.scale
            raster = dataclasses.replace(raster, scale=(factor, offset - float(threshold)))
            advice = "gives as the habitat its brighter part, and not all values above zero"
    elif not (as_numbers or file.is_mask) and could_be_picture and not _is_zone(raster, file):
        raster = dataclasses.replace(raster, scale=(1 / np.iinfo(dtype).max, 0.0))
        advice = "is read as brightness, from 0 to 1"
    notes = [
        f"{file.label} {advice}. Beside the file, add raw = true for its numbers, classes to give "
        "each a value, or raw = false to keep this."
    ] * bool(advice and file.option("raw") is None)
    if file.option("flip"):
        raster = _flipped(raster)
    return _as_map(raster, {suffix: content}, file, notes)


def _is_zone(raster: Raster, file: DataFile) -> bool:
    """Say whether it holds only 0 and 1, as a GIS marks a zone. As a picture it would be black."""
    if file.has_option("raw") or math.prod(raster.shape) > MAX_PIXELS:
        return False
    return not any((values > 1).any() for values in _in_strips(raster))


def _extremes(raster: Raster, where: str) -> tuple[float, float, float]:
    """Return the least value, the greatest and the least above zero; NaN if it has any gap."""
    check_pixels(raster.shape, where)
    found = [(v.min(), -v.max(), v.min(initial=np.inf, where=v > 0)) for v in _in_strips(raster)]
    low, negated_high, least_positive = np.min(found, axis=0)
    return low, -negated_high, least_positive


def _in_strips(raster: Raster) -> Iterator[NDArray[np.float64]]:
    for strip in strips(raster.shape):
        with _opened(raster.content, raster.driver) as dataset:
            values = _read(dataset, raster.band, strip, slice(0, raster.shape[1]), raster)
        yield values


def _band_index(dataset: Any, file: DataFile) -> int:
    """Return the band asked for, or the only one, or the one named like the file's key."""
    bands = [i for i, use in enumerate(dataset.colorinterp, 1) if use.name != "alpha"]
    name = file.option("variable", file.name)
    named = [i for i in bands if dataset.descriptions[i - 1] == name]
    chosen = [file.option("band")] if file.option("band") else named or bands
    if len(chosen) != 1 or chosen[0] > dataset.count:
        raise InputError(
            f"{file.label} has {dataset.count} band(s). Choose one beside the file, as in band = 1."
        )
    return int(chosen[0])


def _band_of(dataset: Any, content: Content, band: int, file: DataFile) -> Raster:
    is_placed = dataset.driver != "GTiff" or not dataset.transform.is_identity
    return Raster(
        content,
        dataset.driver,
        band,
        dataset.shape,
        dataset.transform.to_gdal() if is_placed else None,
        dataset.crs.to_wkt() if dataset.crs else "",
        tuple(m for m in (dataset.nodatavals[band - 1], file.option("nodata")) if m is not None),
        (dataset.scales[band - 1], dataset.offsets[band - 1]),
    )


def _as_map(raster: Raster, copies: dict[str, Content], file: DataFile, notes: list[str]) -> Loaded:
    raster = dataclasses.replace(raster, crs=file.option("crs", raster.crs))
    if raster.place and not raster.place.is_valid:
        raise InputError(f"{file.label} has no finite position or cell size. Export the map again.")
    return Loaded("map", raster, copies, raster.place, notes=tuple(notes))


def _flipped(raster: Raster) -> Raster:
    if raster.transform is None:
        return _with_values(raster, _laid(raster, None, "").numbers)
    x, y = raster.place_of(0, raster.shape[0])
    _, x_by_column, x_by_row, _, y_by_column, y_by_row = raster.transform
    return dataclasses.replace(
        raster, transform=(x, x_by_column, -x_by_row, y, y_by_column, -y_by_row)
    )


def _with_values(raster: Raster, values: NDArray[np.floating]) -> Raster:
    content = geotiff_of(values, raster.transform, raster.crs)
    return Raster(content, "GTiff", 1, raster.shape, raster.transform, raster.crs)


def geotiff_of(values: NDArray[Any], transform: tuple[float, ...] | None, crs: str) -> Content:
    """Return a GeoTIFF of one band, whose rows are in the order of the transform."""
    import rasterio

    with rasterio.MemoryFile() as memory:
        with created(memory.name, values.shape, 1, values.dtype, transform, crs) as dataset:
            dataset.write(values, 1)
        return Content(memory.read())


def created(
    path: Any,
    shape: tuple[int, ...],
    bands: int,
    dtype: Any,
    transform: tuple[float, ...] | None,
    crs: str,
) -> Any:
    """Open a new GeoTIFF of real numbers, with NaN for no data."""
    import rasterio

    with warnings.catch_warnings(action="ignore"):  # that it has no place
        return rasterio.open(
            path,
            "w",
            "GTiff",
            shape[1],
            shape[0],
            bands,
            system(crs).to_wkt() if crs else None,
            transform and rasterio.Affine.from_gdal(*transform),
            dtype,
            nodata=np.nan,
            compress="deflate",
            interleave="band",
            bigtiff="if_safer",
        )


def pixel_sides(raster: Raster, part: Georeference) -> tuple[float, float]:
    """Return the width and height of a raster's pixels in some part of the domain.

    That is the size of the smallest, so that reprojecting skips none, but no less than half the
    usual size: near a pole they shrink to nothing.
    """
    assert raster.transform is not None
    x, y = transformed(*part.lattice(), part.crs, raster.crs)
    start, sides = np.array(transformed(x, y, raster.crs, part.crs)), []
    for dx, dy in (raster.transform[1::3], raster.transform[2::3]):
        with np.errstate(invalid="ignore"):
            lengths = np.hypot(*(transformed(x + dx, y + dy, raster.crs, part.crs) - start))
        sides.append(float(max(np.nanmin(lengths), np.nanmedian(lengths) / 2)))
    return sides[0], sides[1]


def own_cells(raster: Raster, part: Georeference) -> tuple[int, int]:
    """Return the counts of cells, x first, that give a rectangle the raster's resolution."""
    width, height = pixel_sides(raster, part)
    return max(1, round(part.width / width)), max(1, round(part.height / height))


_kept: dict[tuple[Raster, Georeference | None], Laid] = {}


def laid(raster: Raster, extent: Georeference | None, where: str) -> Laid:
    """Return the part of a raster that lies in the domain. The latest are kept."""
    found = _kept.pop((raster, extent), None) or _values(raster, extent, where)
    while _kept and (
        len(_kept) >= _MOST_KEPT
        or sum(each.numbers.nbytes for each in (found, *_kept.values())) > _KEPT_BYTES
    ):
        _kept.pop(next(iter(_kept)), None)
    _kept[raster, extent] = found
    return found


def _values(raster: Raster, extent: Georeference | None, where: str) -> Laid:
    """Apply scale and offset to the legend, where the stored numbers are whole and have one."""
    factor, offset = raster.scale
    if raster.scale != (1, 0):
        found = _indexed(_laid(dataclasses.replace(raster, scale=(1.0, 0.0)), extent, where))
        if found.legend is not None:
            return dataclasses.replace(found, legend=found.legend * factor + offset)
    return _indexed(_laid(raster, extent, where))


def _indexed(found: Laid) -> Laid:
    """Keep a raster of a few whole numbers as bytes, with a legend of the numbers that it holds."""
    numbers = found.numbers
    low, high = np.fmin.reduce(numbers, None), np.fmax.reduce(numbers, None)
    if not high - low < _MOST_CODES:
        return found
    indices, no_data = (
        np.empty(numbers.shape, np.min_scalar_type(int(high - low) + 1)),
        int(high - low) + 1,
    )
    is_held = np.zeros(no_data + 1, bool)
    for strip in strips(numbers.shape):
        if (np.rint(numbers[strip]) != numbers[strip])[~np.isnan(numbers[strip])].any():
            return found
        indices[strip] = np.fmin(numbers[strip] - low, no_data)
        is_held[indices[strip]] = True
    is_held[no_data], indices.flags.writeable = False, False
    legend = np.where(is_held, float(low) + np.arange(no_data + 1), np.nan)
    return dataclasses.replace(found, numbers=indices, legend=legend)


def _laid(raster: Raster, extent: Georeference | None, where: str) -> Laid:
    place, transform = raster.place, raster.transform or (0, 1, 0, 0, 0, -1)
    with _opened(raster.content, raster.driver) as dataset:
        if place and extent and (raster.is_rotated or not are_alike(raster.crs, extent.crs)):
            return _reprojected(dataset, raster, extent, where)
        spans = _spans(raster.shape, place, extent) if place and extent else whole(raster.shape)
        parts = [
            slice(max(math.floor(low), 0), min(math.ceil(high), count))
            for (low, high), count in zip(spans, raster.shape, strict=True)
        ]
        steps = [int(math.copysign(1, transform[index])) for index in (5, 1)]
        rows, columns = (
            part if step > 0 else slice(count - part.stop, count - part.start)
            for part, step, count in zip(parts, steps, raster.shape, strict=True)
        )
        numbers, suspects = _gathered(dataset, raster.band, rows, columns, raster, where)
    spans = tuple((a - p.start, b - p.start) for (a, b), p in zip(spans, parts, strict=True))
    return Laid(numbers[:: steps[0], :: steps[1]], spans, suspects)


def _reprojected(dataset: Any, raster: Raster, extent: Georeference, where: str) -> Laid:
    """Each new pixel takes the number of the old one at its centre, so classes stay classes."""
    import rasterio
    from rasterio.vrt import WarpedVRT

    assert raster.transform and raster.place
    part = shared_part(raster.place, extent) or extent
    if seen_in(raster.place, extent.crs) == extent:  # it sets the domain, and its pixels the grid
        part, cells = extent, own_cells(raster, extent)
    else:
        columns, rows = own_cells(raster, part)
        pieces = max(1, min(math.isqrt(_MOST_SUBDIVIDED // (columns * rows)), _MOST_SUBPIXELS))
        cells = (columns * pieces, rows * pieces)
    shape = (cells[1], cells[0])
    check_pixels(shape, where)
    source, target = raster.crs or extent.crs or _ANY_PLANE, extent.crs or raster.crs or _ANY_PLANE
    place, source_text = raster.place, system(source).to_wkt()
    if (
        place.is_geographic
        and max(-place.west, place.west + place.width) > _FURTHEST_LONGITUDE
        and source != target
    ):
        # Its longitudes count from 0 to 360, or go on beyond 180.
        source_text = f"{system(source).to_proj4()} +lon_wrap={place.west + place.width / 2}"
    with WarpedVRT(
        dataset,
        src_crs=source_text,
        src_transform=rasterio.Affine.from_gdal(*raster.transform),
        crs=system(target).to_wkt(),
        transform=rasterio.Affine.from_gdal(*part.geotransform(cells)),
        width=cells[0],
        height=cells[1],
        nodata=np.nan,
        dtype="float64",
        tolerance=_WARP_TOLERANCE,
    ) as warped:
        window = (slice(0, shape[0]), slice(0, shape[1]))
        numbers, suspects = _gathered(warped, raster.band, *window, raster, where)
    return Laid(numbers[::-1], _spans(shape, part, extent), suspects)


def _spans(shape: tuple[int, ...], place: Georeference, extent: Georeference) -> tuple[Span, ...]:
    if (place.corner, place.size) == (extent.corner, extent.size):
        return whole(shape)
    spans = []
    for count, axis in zip(shape, (1, 0), strict=True):
        start, pixel = extent.corner[axis] - place.corner[axis], place.size[axis] / count
        ends = (start / pixel, (start + extent.size[axis]) / pixel)
        low, high = (round(end) if abs(end - round(end)) < 1e-6 else end for end in ends)
        spans.append((low, high))
    return tuple(spans)


def _gathered(
    dataset: Any, band: int, rows: slice, columns: slice, raster: Raster, where: str
) -> tuple[NDArray[np.floating], tuple[float, ...]]:
    """Read a window in strips, into single precision for as long as that loses nothing."""
    shape = (rows.stop - rows.start, columns.stop - columns.start)
    check_pixels(shape, where)
    numbers: NDArray[np.floating] = np.empty(shape, np.float32)
    suspects = set()
    for strip in strips(shape):
        part = slice(rows.start + strip.start, rows.start + strip.stop)
        values = _read(dataset, band, part, columns, raster)
        with np.errstate(over="ignore"):
            numbers[strip] = values
        if numbers.itemsize < 8 and not _fits(numbers[strip], values, numbers.size):
            done, numbers = numbers[: strip.start], np.empty(shape)
            numbers[: strip.start], numbers[strip] = done, values
        lowest = values[values <= max(_USUAL_NO_DATA)]
        suspects |= {marker for marker in _USUAL_NO_DATA if is_no_data(lowest, marker).any()}
    numbers.flags.writeable = False
    return numbers, tuple(sorted(suspects))


def _fits(single: NDArray[Any], values: NDArray[Any], pixels: int) -> bool:
    """Say whether single precision will do. A very large raster may have its fractions rounded."""
    may_round = pixels > _MOST_DOUBLES and (np.abs(np.modf(values)[0]) > 0).any()
    return bool(np.allclose(single, values, _SINGLE_ROUND_OFF * may_round, 0, equal_nan=True))


def _read(dataset: Any, band: int, rows: slice, columns: slice, raster: Raster) -> NDArray[Any]:
    """No-data is recognised among the stored numbers, before scale and offset."""
    window = ((rows.start, rows.stop), (columns.start, columns.stop))
    values = dataset.read(band, window=window).astype(float)
    if dataset.mask_flag_enums[band - 1][0].name not in ("all_valid", "nodata"):
        values[dataset.read_masks(band, window=window) == 0] = np.nan
    for marker in raster.markers:
        values[is_no_data(values, marker)] = np.nan
    return values if raster.scale == (1, 0) else values * raster.scale[0] + raster.scale[1]
