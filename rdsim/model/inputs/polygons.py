"""Read polygons, and say what they give at any point of the domain."""

import functools
import io
import json
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.base.errors import InputError, suggest
from rdsim.model.georeference import Georeference, are_alike, transformed
from rdsim.model.inputs.loaded import Content, Loaded
from rdsim.model.inputs.pixels import unlisted_classes
from rdsim.model.scenario.model import DataFile
from rdsim.model.scenario.text import decode

Array = NDArray[np.float64]

MAX_POLYGON_BYTES = 2**28

_STARTS = {".gpkg": b"SQLite format 3\0", ".shp": b"\0\0\x27\x0a"}
_PARTS_OF_A_SHAPEFILE = (".shx", ".dbf", ".prj", ".cpg")
_PIECES = 256  # across the whole, into which edges are divided so that a projection can bend them
_SCREEN_CELLS = 1024  # along each axis, of the raster that tells where no edge can be
_KEPT = 8  # files, since a scenario is loaded anew for every change to it


@dataclass(frozen=True, eq=False)
class Features:
    """Shapely polygons in the file's coordinates, each with its number.

    GeoJSON that names no system ``is_in_degrees_by_default``, and may mean the domain's x and y.
    """

    shapes: NDArray[np.object_]
    numbers: Array
    is_in_degrees_by_default: bool = False


def read_polygons(file: DataFile) -> Loaded:
    suffix = file.path.suffix.lower()
    paths = {suffix: file.path}
    for part in _PARTS_OF_A_SHAPEFILE if suffix == ".shp" else ():
        for path in (file.path.with_suffix(part), file.path.with_suffix(part.upper())):
            if path.is_file():
                paths.setdefault(part, path)
    if sum(path.stat().st_size for path in paths.values()) > MAX_POLYGON_BYTES:
        raise InputError(
            f"{file.label} is larger than the limit of {MAX_POLYGON_BYTES >> 20} MiB. Clip it to "
            "the study area, or make a raster of it."
        )
    if suffix == ".shp" and ".shx" not in paths:
        raise InputError(
            f"{file.label} has no .shx file beside it. Keep a shapefile's .shp, .shx, .dbf and "
            ".prj together."
        )
    return _parsed(file, tuple((ending, Content.of(path)) for ending, path in paths.items()))


@functools.lru_cache(_KEPT)
def _parsed(file: DataFile, copies: tuple[tuple[str, Content], ...]) -> Loaded:
    import pyogrio
    import shapely

    suffix, data = copies[0][0], copies[0][1].read()
    is_default = False
    # GDAL would open any format under any name, and some formats name other files.
    if suffix in _STARTS:
        if not data.startswith(_STARTS[suffix]):
            raise ValueError("it does not begin as such a file does")
        source: Any = io.BytesIO(data) if suffix == ".gpkg" else file.path
    else:
        tree = json.loads(decode(data))
        if not isinstance(tree, dict) or "type" not in tree:
            raise ValueError("it is not GeoJSON")
        named = tree.pop("crs", None)
        source, is_default = io.BytesIO(json.dumps(tree).encode()), not named
    with warnings.catch_warnings(action="ignore"):  # that a file in memory has no suffix
        listed = enumerate(pyogrio.list_layers(source))
        layers = {name: index for index, (name, geometry) in listed if geometry}
        name = file.option("layer", next(iter(layers)) if len(layers) == 1 else file.name)
        if name not in layers:
            raise InputError(
                f"{file.label} has no layer '{name}'. Name one beside the file, as in "
                f'layer = "lakes". {suggest(name, layers)}'
            )
        layer = layers[name]
        header, _, outlines, columns = pyogrio.raw.read(source, layer=layer, force_2d=True)
    shapes = shapely.from_wkb(outlines, on_invalid="fix")
    has_shape = ~(shapely.is_missing(shapes) | shapely.is_empty(shapes))
    for index in np.flatnonzero(has_shape & (shapely.get_dimensions(shapes) < 2)):
        raise InputError(
            f"{file.label}: feature {index + 1} is a {shapes[index].geom_type}, which has no area. "
            "Buffer points and lines into polygons in your GIS."
        )
    if not has_shape.any():
        raise InputError(f"{file.label} holds no polygon. Export it again.")
    numbers = _numbers(dict(zip(header["fields"], columns, strict=True)), len(shapes), file)
    shapes = shapely.make_valid(shapes[has_shape], method="structure", keep_collapsed=False)
    crs = header["crs"] or ""
    if suffix not in _STARTS and named:
        crs = named["properties"]["name"]
    west, south, east, north = shapely.total_bounds(shapes).tolist()
    place = Georeference(west, south, east - west, north - south)
    if is_default and not place.fits_in_degrees:
        crs = ""
    place = Georeference(*place.corner, *place.size, file.option("crs", crs))
    features = Features(shapes, numbers[has_shape], is_default and not file.option("crs"))
    return Loaded("polygons", features, dict(copies), place)


def _numbers(columns: dict[str, NDArray[Any]], count: int, file: DataFile) -> Array:
    """Return 1 for each feature, or its attribute. A name becomes its position in ``classes``."""
    name = file.option("variable")
    if name is None:
        if file.option("classes"):
            raise InputError(
                f'{file.key}.classes: name the attribute that holds them, as in variable = "type". '
                + suggest("", columns)
            )
        return np.ones(count)
    if name not in columns:
        raise InputError(f"{file.label} has no attribute '{name}'. {suggest(name, columns)}")
    entries, classes = columns[name].tolist(), dict(file.option("classes", ()))
    if any(isinstance(label, str) for label in classes):
        by_name = {str(label): value for label, value in classes.items()}
        unlisted = sorted({str(entry) for entry in entries if entry is not None} - by_name.keys())
        if unlisted and not file.is_mask:
            raise unlisted_classes(file, unlisted)
        order = list(by_name)
        entries = [
            e if e is None else order.index(str(e)) if str(e) in order else -1 for e in entries
        ]
    try:
        return np.array(entries, dtype=float)
    except (ValueError, TypeError):
        word = next(entry for entry in entries if entry is not None)
        raise InputError(
            f"{file.label}: the attribute {name} holds words, such as {word!r}. Give each a value "
            f'beside the file, as in classes = {{ "{word}" = 1 }}.'
        ) from None


def reprojected(shapes: NDArray[np.object_], source: Georeference, crs: str) -> NDArray[np.object_]:
    """Return the shapes in another system. An edge stays where it was straight in their own."""
    import shapely

    if are_alike(source.crs, crs):
        return shapes
    divided = shapely.segmentize(shapes, max(source.size) / _PIECES)
    move = functools.partial(transformed, source=source.crs, target=crs)
    return shapely.transform(divided, move, interleaved=False)


class Polygons:
    """Shapes in the domain's coordinates, counted from its low corner, each with its value.

    Where they overlap, the last one counts. ``outside`` is the value beyond them all.
    """

    def __init__(
        self,
        shapes: NDArray[np.object_],
        numbers: Array,
        background: float,
        convert: Callable[[Array], Array],
        size: tuple[float, ...],
    ) -> None:
        import shapely

        values = convert(np.append(numbers, background))
        self.outside, self._size = float(values[-1]), size
        if len(np.unique(values[:-1])) == 1:  # the borders between them are then no edges
            shapes, values = shapely.get_parts(shapely.union_all(shapes)), values[[0, -1]]
            values = np.append(np.full(len(shapes), values[0]), values[-1])
        self._shapes, self._values = shapes, values
        shapely.prepare(shapes)
        self._tree = shapely.STRtree(shapes)
        rings = shapely.get_rings(shapely.get_parts(shapes))
        corners, ring = shapely.get_coordinates(rings, return_index=True)
        self._ends = np.stack([corners[:-1], corners[1:]], axis=1)[ring[:-1] == ring[1:]]
        self._edges = shapely.STRtree(shapely.linestrings(self._ends))

    def at(self, x: Any, y: Any) -> Array:
        """Return the value at each point."""
        import shapely

        x, y = np.broadcast_arrays(x, y)
        xs, ys = x.ravel(), y.ravel()
        if len(self._shapes) == 1:
            owners = shapely.intersects_xy(self._shapes[0], xs, ys) - 1
        else:
            points, shapes = self._tree.query(shapely.points(xs, ys))
            is_in = shapely.intersects_xy(self._shapes[shapes], xs[points], ys[points])
            owners = np.full(len(xs), -1)
            np.maximum.at(owners, points[is_in], shapes[is_in])
        return self._values[owners].reshape(x.shape)

    def bounds(self, xlow: Any, xhigh: Any, ylow: Any, yhigh: Any) -> tuple[Array, Array]:
        """Return the least and greatest value over boxes. They differ only if an edge meets one."""
        xlow, xhigh, ylow, yhigh = np.broadcast_arrays(xlow, xhigh, ylow, yhigh)
        middle = self.at((xlow + xhigh) / 2, (ylow + yhigh) / 2)
        sides = [side.ravel() for side in (xlow, xhigh, ylow, yhigh)]
        is_crossed = self._are_crossed(*sides).reshape(middle.shape)
        low, high = np.fmin.reduce(self._values), np.fmax.reduce(self._values)
        return np.where(is_crossed, low, middle), np.where(is_crossed, high, middle)

    def _are_crossed(self, xlow: Array, xhigh: Array, ylow: Array, yhigh: Array) -> NDArray[Any]:
        """An edge meets a box if their rectangles overlap and its line parts the box's corners."""
        import shapely

        near = np.flatnonzero(self._may_be_crossed(xlow, xhigh, ylow, yhigh))
        found, edges = self._edges.query(
            shapely.box(*(s[near] for s in (xlow, ylow, xhigh, yhigh)))
        )
        box = near[found]
        (x0, y0), (x1, y1) = self._ends[edges].transpose(1, 2, 0)
        x, y = (xlow[box] + xhigh[box]) / 2, (ylow[box] + yhigh[box]) / 2
        reach = np.abs(y1 - y0) * (xhigh[box] - x) + np.abs(x1 - x0) * (yhigh[box] - y)
        is_crossed = np.zeros(len(xlow), bool)
        is_crossed[box[np.abs((y1 - y0) * (x - x0) - (x1 - x0) * (y - y0)) <= reach]] = True
        return is_crossed

    def _screen_index(self, along: Array, axis: int) -> NDArray[np.int64]:
        index = np.floor(along / self._size[axis] * _SCREEN_CELLS)
        return index.clip(0, _SCREEN_CELLS - 1).astype(int)

    def _may_be_crossed(self, xlow: Array, xhigh: Array, ylow: Array, yhigh: Array) -> NDArray[Any]:
        """Spare the many boxes that are far from every edge the search among the edges."""
        i, j = self._screen_index(xlow, 0), self._screen_index(ylow, 1)
        k, m = self._screen_index(xhigh, 0) + 1, self._screen_index(yhigh, 1) + 1
        sums = self._screen
        return sums[k, m] - sums[i, m] - sums[k, j] + sums[i, j] > 0

    @functools.cached_property
    def _screen(self) -> NDArray[np.int64]:
        """The summed-area table of how many edges have their rectangle over each small cell."""
        i, k = self._screen_index(np.sort(self._ends[..., 0]), 0).T
        j, m = self._screen_index(np.sort(self._ends[..., 1]), 1).T
        steps = np.zeros((_SCREEN_CELLS + 1,) * 2, int)
        for rows, columns, sign in ((i, j, 1), (k + 1, j, -1), (i, m + 1, -1), (k + 1, m + 1, 1)):
            np.add.at(steps, (rows, columns), sign)
        counts = steps.cumsum(0).cumsum(1)[:-1, :-1]
        return np.pad(counts.cumsum(0).cumsum(1), ((1, 0), (1, 0)))
