"""Where on the Earth a map lies, and how its coordinates relate to lengths on the ground."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    import pyproj

Array = NDArray[np.float64]

WGS84 = "EPSG:4326"
METRES_IN = {
    "um": 1e-6,
    "µm": 1e-6,
    "mm": 1e-3,
    "cm": 1e-2,
    "m": 1.0,
    "km": 1e3,
    "ft": 0.3048,
    "mi": 1609.344,
}

_LONGITUDES = (-181, 361)  # with room for half a cell beyond the ends
_LATITUDES = (-91, 91)
_WHOLE_TURN = 359  # degrees: a map so wide goes round the Earth
_LATTICE_POINTS = 33  # along each side, enough to follow an edge that a projection bends
_HIGHEST_DEGREE = 12  # of a polynomial for the longitude or the latitude
_DEGREES_WANTED = 1e-7  # its error, as a part of its range over the map
_DEGREES_BORNE = 1e-4  # the same, where the highest degree does no better
_UNIT_MISMATCH = 0.01  # by which a length may miss a unit and still be labelled with it


@dataclass(frozen=True)
class Georeference:
    """A rectangle with north up, in the units of ``crs``, which is WKT or "EPSG:n" or empty."""

    west: float
    south: float
    width: float
    height: float
    crs: str = ""

    @classmethod
    def of(cls, corner: Any, size: Any, crs: str = "") -> "Georeference":
        """Return the rectangle with a south-west corner, and a width and height."""
        return cls(float(corner[0]), float(corner[1]), float(size[0]), float(size[1]), crs)

    @classmethod
    def around(cls, x: Array, y: Array, crs: str) -> "Georeference":
        """Return the least rectangle that holds the points."""
        return cls.of((np.min(x), np.min(y)), (np.ptp(x), np.ptp(y)), crs)

    @classmethod
    def from_dict(cls, entries: Mapping[str, Any]) -> "Georeference":
        """Read what a run has stored."""
        return cls(*(entries[name] for name in ("west", "south", "width", "height", "crs")))

    @property
    def size(self) -> tuple[float, float]:
        return (self.width, self.height)

    @property
    def corner(self) -> tuple[float, float]:
        return (self.west, self.south)

    @property
    def is_valid(self) -> bool:
        return all(map(math.isfinite, (*self.corner, *self.size))) and min(self.size) > 0

    @property
    def is_geographic(self) -> bool:
        return bool(self.crs) and system(self.crs).is_geographic

    @property
    def is_on_earth(self) -> bool:
        """Whether its system is tied to the Earth, unlike that of a site plan."""
        return bool(self.crs) and system(self.crs).geodetic_crs is not None

    @property
    def is_at_origin(self) -> bool:
        """Whether it lies where GDAL puts a map that has a cell size but no place."""
        return self.west == 0 and self.south in (0, -self.height)

    @property
    def fits_in_degrees(self) -> bool:
        """Whether it lies within the range of longitudes and latitudes."""
        return all(
            least <= start and start + length <= most
            for (least, most), start, length in zip(
                (_LONGITUDES, _LATITUDES), self.corner, self.size, strict=True
            )
        )

    @property
    def metres_per_unit(self) -> float:
        """The length of one unit. A map that names no system is taken to be in metres."""
        return system(self.crs).axis_info[0].unit_conversion_factor if self.crs else 1.0

    def unit_at(self, width: float) -> str | None:
        """Return the unit of length in which the rectangle has this width, if one fits."""
        if not self.crs or self.is_geographic:
            return None
        metres = self.metres_per_unit * self.width / width
        fitting = (n for n, m in METRES_IN.items() if abs(metres / m - 1) < _UNIT_MISMATCH)
        return next(fitting, None)

    def centres(self, axis: int, cells: int) -> Array:
        """Return the eastings (axis 0) or northings (axis 1) of so many equal cells."""
        return self.corner[axis] + (np.arange(cells) + 0.5) * (self.size[axis] / cells)

    def geotransform(self, cells: tuple[int, ...]) -> tuple[float, ...]:
        """Return GDAL's six numbers, for rows that start in the north."""
        north = self.south + self.height
        return (self.west, self.width / cells[0], 0.0, north, 0.0, -self.height / cells[1])

    def lattice(self) -> tuple[Array, Array]:
        """Return the coordinates of points all over the rectangle, its edges included."""
        parts = np.linspace(0, 1, _LATTICE_POINTS)
        x, y = np.meshgrid(self.west + self.width * parts, self.south + self.height * parts)
        return x.ravel(), y.ravel()

    def overlap(self, other: "Georeference") -> "Georeference":
        """Return the part that both cover. It is not valid if there is none."""
        low = np.maximum(self.corner, other.corner)
        high = np.minimum(np.add(self.corner, self.size), np.add(other.corner, other.size))
        return Georeference.of(low, high - low, self.crs)


@functools.lru_cache
def system(crs: str) -> "pyproj.CRS":
    """Return the horizontal part of a coordinate system. It raises if the text names none."""
    import pyproj

    return pyproj.CRS.from_user_input(crs).to_2d()


@functools.lru_cache
def are_alike(crs: str, other: str) -> bool:
    """Say whether coordinates can pass from one system to the other as they are."""
    if not (crs and other) or crs == other:
        return True
    return system(crs).equals(system(other), ignore_axis_order=True)


def transformed(x: Any, y: Any, source: str, target: str) -> tuple[Array, Array]:
    """Return points in another system, with longitude first. Those it cannot show are infinite."""
    if are_alike(source, target):
        return x, y
    return _transformer(source, target).transform(x, y)


@functools.lru_cache
def _transformer(source: str, target: str) -> "pyproj.Transformer":
    import pyproj

    return pyproj.Transformer.from_crs(system(source), system(target), always_xy=True)


def in_degrees(x: Array, y: Array, crs: str) -> tuple[Array, Array]:
    """Return longitudes and latitudes, without a jump where the points cross 180°."""
    longitude, latitude = transformed(x, y, crs, WGS84)
    return near_longitude(longitude, longitude[len(longitude) // 2]), latitude


@np.errstate(invalid="ignore")
def near_longitude(longitudes: Any, middle: float) -> Any:
    """Add whole turns to longitudes, so that they are within half a turn of ``middle``."""
    return middle + (longitudes - middle + 180) % 360 - 180


def seen_in(place: Georeference, crs: str) -> Georeference:
    """Return the rectangle round as much of a place as another system can show."""
    if are_alike(place.crs, crs):
        return dataclasses.replace(place, crs=crs)
    x, y = transformed(*place.lattice(), place.crs, crs)
    shown = np.isfinite(x) & np.isfinite(y)
    return Georeference.around(x[shown], y[shown], crs) if shown.any() else Georeference(0, 0, 0, 0)


def shared_part(place: Georeference, extent: Georeference) -> Georeference | None:
    """Return the part of ``extent`` that a place in any system covers, if there is one.

    The place is cropped in its own system first: it may be the whole Earth, which no outline holds.
    """
    if not are_alike(place.crs, extent.crs):
        wanted = seen_in(extent, place.crs)
        if place.is_geographic:
            longitudes = in_degrees(*extent.lattice(), extent.crs)[0]
            turns = round((place.west + place.width / 2 - np.nanmedian(longitudes)) / 360)
            west, width = np.nanmin(longitudes), np.nanmax(longitudes) - np.nanmin(longitudes)
            wanted = dataclasses.replace(wanted, west=float(west) + 360 * turns, width=float(width))
            if place.width >= _WHOLE_TURN:
                place = dataclasses.replace(place, west=wanted.west, width=wanted.width)
        place = place.overlap(wanted)
    part = extent.overlap(seen_in(place, extent.crs)) if place.is_valid else place
    return part if part.is_valid else None


@functools.lru_cache
def distortion(place: Georeference) -> float:
    """Return the largest relative error of a short length anywhere on the rectangle.

    Lengths are measured along geodesics. PROJ's own scale factors take Web Mercator's sphere for
    the Earth.
    """
    if place.is_geographic:
        return math.inf
    x, y = place.lattice()
    step, worst = min(place.size) / _LATTICE_POINTS, 0.0
    start, geod = transformed(x, y, place.crs, WGS84), system(WGS84).get_geod()
    assert geod is not None
    for angle in np.arange(4) * math.pi / 4:
        moved = (x + step * math.cos(angle), y + step * math.sin(angle))
        metres = geod.inv(*start, *transformed(*moved, place.crs, WGS84))[2]
        errors = np.abs(metres / (step * place.metres_per_unit) - 1)
        worst = max(worst, float(np.nan_to_num(errors, nan=math.inf).max()))
    return worst


def centred_system(place: Georeference) -> str:
    """Return Lambert's azimuthal projection about the rectangle's centre.

    It keeps areas everywhere, and lengths to 1% within 1800 km of that centre.
    """
    x, y = place.west + place.width / 2, place.south + place.height / 2
    longitude, latitude = transformed(x, y, place.crs, WGS84)
    longitude = near_longitude(longitude, 0)
    return system(
        f"+proj=laea +lon_0={longitude:.6f} +lat_0={latitude:.6f} +datum=WGS84 +units=m"
    ).to_wkt("WKT1_GDAL")


def degrees_as_polynomials(extent: Georeference) -> list[Array] | None:
    """Return the coefficients [i, j] of a^i b^j in the longitude and in the latitude.

    Both a and b run from -1 to 1 across the rectangle. Near a pole there are no such polynomials.
    """
    from numpy.polynomial import polynomial

    a, b = Georeference(-1, -1, 2, 2).lattice()
    exact = np.transpose(in_degrees(*extent.lattice(), extent.crs))
    for degree in range(1, _HIGHEST_DEGREE + 1):
        is_used = np.add.outer(*[np.arange(degree + 1)] * 2) <= degree
        terms = polynomial.polyvander2d(a, b, [degree, degree])[:, is_used.ravel()]
        fitted = np.linalg.lstsq(terms, exact)[0]
        error = (np.abs(terms @ fitted - exact) / np.ptp(exact, axis=0)).max()
        if error < _DEGREES_WANTED or (degree == _HIGHEST_DEGREE and error < _DEGREES_BORNE):
            coefficients = np.zeros((2, *is_used.shape))
            coefficients[:, is_used] = fitted.T
            return list(coefficients)
    return None
