"""Fields that Python gives as NumPy arrays or xarray DataArrays."""

import hashlib
import sys
import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.base.errors import InputError
from rdsim.model.georeference import METRES_IN, WGS84, Georeference
from rdsim.model.grid import Grid
from rdsim.model.inputs.loaded import Box
from rdsim.model.inputs.points import are_even

_AXIS_NAMES = (
    ("x", "easting", "lon", "longitude"),
    ("y", "northing", "lat", "latitude"),
    ("z",),
)
_PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")
_ROUND_OFF = 1e-3  # of a cell: as far as coordinates in single precision put a corner from 0
_DIGEST_DIGITS = 16


@dataclass(frozen=True, repr=False)
class GivenArray:
    """A scenario's own copy of an array, indexed [z, y, x]. Copies of equal content are equal.

    ``box`` is the corner and the lengths that a DataArray's x, y and z span. One that has a
    coordinate system, or a run's eastings and northings, is a map, and has a ``georeference``.
    """

    values: NDArray[np.float64] = field(compare=False)
    digest: str
    box: Box | None = None
    georeference: Georeference | None = None

    @classmethod
    def of(cls, array: Any, key: str) -> "GivenArray":
        box = georeference = None
        if _is_labelled(array):
            array = _oriented(array, key)
            box, georeference = _placement(array)
        values = _numbers(array, key)
        values.flags.writeable = False
        digest = hashlib.sha256(values.data)
        digest.update(repr((values.shape, georeference)).encode())
        return cls(values, digest.hexdigest()[:_DIGEST_DIGITS], box, georeference)

    def __repr__(self) -> str:
        return f"<array {'x'.join(map(str, self.values.shape))} {self.digest}>"


def is_array(value: Any) -> bool:
    return isinstance(value, np.ndarray) or _is_labelled(value)


def values_on_grid(array: Any, grid: Grid, key: str) -> NDArray[np.float64]:
    """Return a new array of the grid's shape, from a number, an array [z, y, x] or a DataArray.

    Masked entries become NaN. The caller, who knows the habitat, checks that values are finite.
    """
    values = _numbers(_oriented(array, key) if _is_labelled(array) else array, key)
    if values.ndim == 0:
        return np.full(grid.shape, values)
    if grid.shape not in (values.shape, values.squeeze().shape):
        axes = ", ".join("zyx"[-len(grid.shape) :])
        raise InputError(
            f"{key}: the array has the shape {values.shape}, but the grid has {grid.shape} in the "
            f"order ({axes}). Give one value for each cell."
        )
    return values.reshape(grid.shape)


def _is_labelled(value: Any) -> bool:
    """Whoever has a DataArray has imported xarray; nobody else should wait for it."""
    return isinstance(value, getattr(sys.modules.get("xarray"), "DataArray", ()))


def _numbers(array: Any, key: str) -> NDArray[np.float64]:
    if _is_labelled(array):
        array = _unpacked(array)
    try:
        given = np.asanyarray(array)
    except ValueError:  # rows of different lengths
        given = np.empty(0)
    if given.dtype.kind not in "biuf" or not given.size:
        raise InputError(
            f"{key}: this is not an array of real numbers. Give a number for each cell."
        )
    values = np.array(given, dtype=float, order="C")
    if hasattr(given, "mask"):
        values[np.ma.getmaskarray(given)] = np.nan
    return values


def _unpacked(array: Any) -> Any:
    """Apply the no-data, scale and offset of the CF conventions, if xarray has not yet."""
    import xarray

    packing = {name: array.attrs[name] for name in _PACKING if name in array.attrs}
    packed = xarray.Dataset({"values": (array.dims, array.values, packing)})
    with warnings.catch_warnings(action="ignore"):  # that there are two markers of no data
        return xarray.decode_cf(packed)["values"].values


def _axis(dimension: Any) -> int | None:
    name = str(dimension).lower().split("_pos")[0]
    return next((axis for axis, names in enumerate(_AXIS_NAMES) if name in names), None)


def _oriented(array: Any, key: str) -> Any:
    """Put an array in the order z, y, x with rising coordinates. xarray's default names count by
    position.
    """
    if all(str(name).startswith("dim_") for name in array.dims):
        return array
    array = array.squeeze([d for d in array.dims if _axis(d) is None and array.sizes[d] == 1])
    by_axis = {_axis(name): name for name in array.dims}
    if by_axis.keys() != set(range(array.ndim)):
        raise InputError(
            f"{key}: the DataArray has the dimensions {array.dims}, and a field has x, or x and y, "
            "or x, y and z. Rename them, or pick one entry of the others, as in .isel(time=-1)."
        )
    array = array.transpose(*(by_axis[axis] for axis in reversed(range(array.ndim))))
    for name in array.dims:
        if name not in array.coords or array.sizes[name] == 1:
            continue
        array = array.sortby(name)
        if array[name].dtype.kind not in "iuf" or not are_even(array[name].values.astype(float)):
            raise InputError(
                f"{key}: the coordinate {name} is not evenly spaced numbers, as the centres of "
                "cells are. Interpolate on to even ones with .interp()."
            )
    return array


def _placement(array: Any) -> tuple[Box | None, Georeference | None]:
    """Return what the coordinates, which are the centres of the cells, say of its place."""
    names = array.dims[::-1]
    if not all(_axis(n) is not None and n in array.coords and array.sizes[n] > 1 for n in names):
        return None, None
    box, crs = _box([array[name] for name in names]), _system(array)
    # A run's field has x and y, and eastings and northings along them; its export the reverse.
    others = [c for c in array.coords.values() if c.ndim == 1 and c.name not in names]
    others = sorted(
        (c for c in others if _axis(c.name) in (0, 1)), key=lambda c: _axis(c.name) or 0
    )
    if len(names) != 2 or not (crs or len(others) == 2):
        return box, None
    if len(others) == 2:
        (corner, size), box = (_box(others), box)[:: -1 if str(others[0].name)[0] == "x" else 1]
        crs = crs or WGS84 * _is_longitude(others[0])
        return box, Georeference.of(corner, size, crs)
    place = Georeference.of(*box, crs)
    unit = array[names[0]].attrs.get("units")
    if unit not in METRES_IN or place.is_geographic:
        return None, place
    corner, size = METRES_IN[unit] / place.metres_per_unit * np.array(box)
    return None, Georeference.of(corner, size, crs)


def _box(coordinates: list[Any]) -> Box:
    lows, lengths = [], []
    for centres in (along.values.astype(float) for along in coordinates):
        step = float(centres[-1] - centres[0]) / (len(centres) - 1)
        low = float(centres[0]) - step / 2
        lows.append(0.0 if abs(low) < _ROUND_OFF * step else low)
        lengths.append(step * len(centres))
    return tuple(lows), tuple(lengths)


def _is_longitude(coordinate: Any) -> bool:
    units = str(coordinate.attrs.get("units", ""))
    return str(coordinate.name).lower().startswith("lon") or units.startswith("degree")


def _system(array: Any) -> str:
    """Return the system that the CF conventions give it: its grid mapping, or its units."""
    for attributes in (coordinate.attrs for coordinate in array.coords.values()):
        if "crs_wkt" in attributes:
            return str(attributes["crs_wkt"])
        if "grid_mapping_name" in attributes:
            import pyproj

            return pyproj.CRS.from_cf(attributes).to_wkt()
    return WGS84 * _is_longitude(array[array.dims[-1]])
