"""What a scenario's data say about its domain: how large it is, where, and what is habitat."""

import dataclasses
import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from rdsim.base.errors import InputError, suggest
from rdsim.model.georeference import METRES_IN, Georeference, degrees_as_polynomials, system
from rdsim.model.inputs.files import check_exists, may_shape_domain, read_file
from rdsim.model.inputs.loaded import Loaded
from rdsim.model.inputs.placing import (
    AS_THEY_ARE,
    MOST_DISTORTION,
    check_overlap,
    check_unnamed,
    site_of,
)
from rdsim.model.inputs.rasters import Raster
from rdsim.model.inputs.reading import Inputs, gaps_are_outside, marks_no_data
from rdsim.model.scenario.datafiles import data_entries, data_file
from rdsim.model.scenario.model import DataFile, Site
from rdsim_kernels.trees import Tree, number

PLACE_NAMES = ("easting", "northing", "longitude", "latitude")

_ROUND_OFF = 1e-10  # below one pixel's share of the largest map
_SAME_LENGTH = 1e-6  # relative: as far as coordinates kept in single precision may stray
_SLIGHT_LOSS = 0.01  # of the habitat, as between two maps whose coastlines differ a little
_PROBES = 256  # along each axis, at which polygons and points are asked whether they have data
_KEPT = 64  # results, since a scenario is loaded anew for every change to it


@dataclass(frozen=True)
class Ground:
    """The files that shape the domain, and what they give it.

    Attributes:
        site: Where the domain lies. Its ``origin`` and ``size`` are not yet filled in.
        files: Those that may place the domain or leave gaps in it, as they were read.
        size: The lengths for a domain that leaves them out.
        coordinates: The file whose x, y and z give the origin, if that is left out.
    """

    site: Site
    files: Mapping[DataFile, Loaded]
    size: tuple[float, ...] | None = None
    coordinates: Loaded | None = None

    @classmethod
    def of(cls, table: Mapping[str, Any]) -> "Ground":
        """The mask leads, then the parameters, then the species, each in the order of its keys."""
        domain = table["domain"] if isinstance(table.get("domain"), dict) else {}
        crs, unit, has_size = _system_in(domain), _unit_in(domain), "size" in domain
        files = _read_files(table, is_needed=not has_size and bool({"domain", "time"} & {*table}))
        leaders = _leaders(files, has_size)
        site, bounds = Site(), _bounds_in(domain, crs, unit)
        if leaders or bounds:
            placed = leaders or {f: d for f, d in files.items() if d.place}
            for file, loaded in placed.items() if not has_size and crs != AS_THEY_ARE else ():
                check_unnamed(file, loaded, placed)
            site = site_of(placed, bounds, crs, is_stretched=has_size and not unit)
        elif crs not in (None, AS_THEY_ARE):
            raise InputError(
                "domain.crs: nothing places the domain in this system. Give a map, or "
                "domain.bounds = [west, south, east, north]."
            )
        for file, loaded in files.items():
            check_overlap(
                file,
                loaded,
                site,
                "domain.bounds" if bounds else next((f.key for f in leaders), ""),
            )
        site = dataclasses.replace(site, has_mask="mask" in domain)
        if site.extent is None:
            boxes = [(loaded.box[1], loaded) for loaded in files.values() if loaded.box]
            return cls(site, files, *max(boxes, key=lambda box: len(box[0]), default=(None, None)))
        leader = next(iter(leaders.values()), None)
        if leader and leader.box and leader.place == site.extent and not unit:
            return cls(site, files, leader.box[1], leader)  # a run's own field
        scale = site.extent.metres_per_unit / METRES_IN[unit] if unit else 1.0
        return cls(site, files, (site.extent.width * scale, site.extent.height * scale))

    @staticmethod
    def gives_size(table: Mapping[str, Any]) -> bool:
        """Say whether any of a scenario's files could give the domain its size."""
        files = _read_files(table, is_needed=False)
        return bool(_leaders(files, has_size=False)) or any(data.box for data in files.values())

    def as_keys(self, has_size: bool) -> dict[str, Any]:
        """Return the keys of ``[domain]`` that make the same domain without the files."""
        extent, keys = self.site.extent, dict[str, Any]()
        if self.size and not has_size:
            keys = {"size": list(self.size), "origin": list(self.origin(self.size))}
        if extent and not extent.is_geographic:
            keys["bounds"] = [*extent.corner, *np.add(extent.corner, extent.size).tolist()]
            keys |= {"crs": extent.crs} if extent.crs else {}
        return keys

    @property
    def is_lost_in_copies(self) -> bool:
        """Whether the size and origin come from coordinates that a run's copy does not keep."""
        return self.coordinates is not None and self.coordinates.kind != "points"

    def origin(self, size: tuple[float, ...]) -> tuple[float, ...]:
        """Return the low corner for a domain of this size that leaves it out.

        Data that lie between 0 and the size stay where they are. Others are centred, unless they
        are an array of another size, which is stretched.
        """
        origin = [0.0] * len(size)
        if self.coordinates is None or self.coordinates.box is None:
            return tuple(origin)
        data, is_array = self.coordinates.data, self.is_lost_in_copies
        for column, (low, length) in enumerate(zip(*self.coordinates.box, strict=True)):
            axis = column if is_array else data.along[column]
            if axis >= len(size):
                continue
            if abs(length - size[axis]) <= _SAME_LENGTH * length:
                origin[axis] = low
            elif not is_array:
                first, last = data.axes[column][[0, -1]].tolist()
                is_within = first >= 0 and (last <= size[axis] or length > size[axis] > first)
                origin[axis] = 0.0 if is_within else (first + last - size[axis]) / 2
        return tuple(origin)

    def settled(self, origin: tuple[float, ...], size: tuple[float, ...]) -> "Ground":
        """Complete the site with the domain's box, and with what becomes of no-data."""
        site = dataclasses.replace(self.site, origin=origin, size=size)
        if len(size) != 2:
            site = dataclasses.replace(site, extent=None)
        for file, loaded in self.files.items():
            if loaded.place and loaded.kind != "map" and site.extent is None:
                _check_in_box(file, loaded.place, site)
        maps = {file: data for file, data in self.files.items() if marks_no_data(file, data)}
        maps = {f: d for f, d in maps.items() if d.kind != "polygons" or f.option("variable")}
        starts = [file for file in maps if file.is_start]
        if not site.has_mask and len(maps) > 1:
            shares = {file: _known_share(file, data, site) for file, data in maps.items()}
            if len(starts) == len(maps):  # those that cover most are the habitat
                starts = [f for f in starts if shares[f] < max(shares.values()) - _ROUND_OFF]
            site = dataclasses.replace(site, notes=_lost_habitat(shares, starts))
        elif not site.has_mask:
            starts = []
        site = dataclasses.replace(site, zero_filled=frozenset(file.key for file in starts))
        return dataclasses.replace(self, site=site)

    def habitat(self, mask: Tree | None) -> Tree | None:
        """Return the mask, less the places that a file puts outside the habitat."""
        for file, loaded in self.files.items():
            file = dataclasses.replace(file, site=self.site, coverage=True)
            has_nan_class = None in dict(file.option("classes", ())).values()
            may_exclude = not file.is_mask and (gaps_are_outside(file, loaded) or has_nan_class)
            if may_exclude and _covered_share(file, loaded) < 1 - _ROUND_OFF:
                covered = ("file", file)
                mask = covered if mask is None else ("where", covered, mask, number(0))
        return mask

    def unit(self, domain: Mapping[str, Any]) -> str | None:
        """Return the unit of x and y, if the scenario names it or its map tells."""
        extent, unit = self.site.extent, _unit_in(domain)
        fitting = extent.unit_at(self.site.size[0]) if extent else None
        if unit and extent and extent.crs and not extent.is_geographic:
            width = extent.width * extent.metres_per_unit / METRES_IN[unit]
            if abs(width / self.site.size[0] - 1) > MOST_DISTORTION:
                raise InputError(
                    f"domain.size: the map is {width:.6g} {unit} wide, not {self.site.size[0]:g}. "
                    "Leave out domain.size, or domain.unit."
                )
        return unit or fitting


def _system_in(domain: Mapping[str, Any]) -> str | None:
    crs = domain.get("crs")
    if crs is None or crs == AS_THEY_ARE:
        return crs
    crs = f"EPSG:{crs}" if type(crs) is int else crs
    try:
        is_geographic = system(crs).is_geographic
    except (RuntimeError, TypeError):
        raise InputError(
            f"domain.crs: {str(crs)[:60]!r} is not a coordinate system. Write one like "
            '"EPSG:32633".'
        ) from None
    if is_geographic:
        raise InputError(
            "domain.crs: this system is in degrees, which are not lengths. Name a projected one, "
            "or leave the key out."
        )
    return str(system(crs).to_wkt("WKT1_GDAL") or crs)


def _unit_in(domain: Mapping[str, Any]) -> str | None:
    unit = domain.get("unit")
    if unit is not None and not (isinstance(unit, str) and unit in METRES_IN):
        raise InputError(f"domain.unit: {unit!r} is not known. {suggest(str(unit), METRES_IN)}")
    return unit


def _bounds_in(domain: Mapping[str, Any], crs: str | None, unit: str | None) -> Georeference | None:
    """Return the rectangle of ``bounds``, or of ``origin`` and ``size`` in ``crs``."""

    def numbers(key: str, count: int) -> list[float]:
        value = domain.get(key)
        if not isinstance(value, list) or len(value) != count:
            return []
        return value if all(type(n) in (int, float) for n in value) else []

    crs = "" if crs in (None, AS_THEY_ARE) else str(crs)
    if "bounds" in domain:
        west, south, east, north = numbers("bounds", 4) or [0.0] * 4
        bounds = Georeference.of((west, south), (east - west, north - south), crs)
        if not bounds.is_valid:
            raise InputError("domain.bounds: give four plain numbers, [west, south, east, north].")
        return bounds
    box = numbers("origin", 2) + numbers("size", 2)
    if not crs or len(box) < 4:
        return None
    scale = METRES_IN[unit] / Georeference(0, 0, 1, 1, crs).metres_per_unit if unit else 1.0
    bounds = Georeference(box[0] * scale, box[1] * scale, box[2] * scale, box[3] * scale, crs)
    return bounds if bounds.is_valid else None


def _read_files(table: Mapping[str, Any], is_needed: bool) -> dict[DataFile, Loaded]:
    """Unless a file may have to give the size, what is wrong with it is said when it is used."""
    files = {}
    for key, entry in sorted(data_entries(table)):
        file = data_file(entry, key)
        if is_needed:
            check_exists(file)
        try:
            if may_shape_domain(file):
                files[file] = read_file(file, place_suffices=True)
        except InputError:
            if is_needed:
                raise
    return files


def _leaders(files: Mapping[DataFile, Loaded], has_size: bool) -> dict[DataFile, Loaded]:
    """Return the files that place the domain, with the one that gives its rectangle first.

    That is the mask, or else a map. Polygons that only mark a part of the domain cannot give it.
    """
    placed = {file: loaded for file, loaded in files.items() if loaded.place}

    def can_lead(file: DataFile) -> bool:
        loaded = placed[file]
        assert loaded.place is not None
        if loaded.kind == "map":
            return True
        is_unnamed = loaded.kind == "polygons" and loaded.data.is_in_degrees_by_default
        if has_size and (is_unnamed or not loaded.place.crs):
            return False
        return file.is_mask or (
            not has_size and (loaded.kind == "points" or file.has_option("variable"))
        )

    def rank(file: DataFile) -> int:
        """Polygons that are cut out of the habitat do not bound it."""
        is_map = placed[file].kind == "map"
        return 0 if file.is_mask and (is_map or not file.option("invert")) else 1 if is_map else 2

    ranked = sorted(filter(can_lead, placed), key=rank)
    return {file: placed[file] for file in (*ranked, *placed)} if ranked else {}


def _check_in_box(file: DataFile, place: Georeference, site: Site) -> None:
    """Without a map, the coordinates of polygons and points are the domain's x and y."""
    if len(site.size) != 2:
        return
    box = Georeference.of(site.origin, site.size)
    is_named = file.has_option("crs") or file.path.suffix.lower() not in (".geojson", ".json")
    if (is_named and place.is_geographic) or not place.overlap(box).is_valid:
        raise InputError(
            f"{file.label} lies at ({place.west:.8g}, {place.south:.8g}), and no map places the "
            "domain there. Give a map or polygons as the mask, in place of domain.size; or give "
            "domain.crs and domain.origin."
        )


def _known_share(file: DataFile, loaded: Loaded, site: Site) -> float:
    """Return the part of the domain in which a file has data."""
    options = [option for option in file.options if option[0] not in ("fill", "classes")]
    options += [("fill", None)] + ([("raw", True)] if file.has_option("classes") else [])
    return _covered_share(
        DataFile(file.key, file.path, tuple(options), file.array, site, True), loaded
    )


def _covered_share(file: DataFile, loaded: Loaded) -> float:
    if isinstance(loaded.data, Raster):
        return _share_of_raster(file, loaded.data)
    inputs = Inputs()
    inputs.loaded[dataclasses.replace(file, coverage=False)] = loaded
    if pixels := inputs.pixels(file):
        return pixels.share((1,) * len(pixels.shape), lambda values: values).item()
    parts = (np.arange(_PROBES) + 0.5) / _PROBES
    places = list(np.meshgrid(*(parts * size for size in file.site.size)))
    return float(inputs.at(file, places).mean())


@functools.lru_cache(_KEPT)
def _share_of_raster(file: DataFile, raster: Raster) -> float:
    inputs = Inputs()
    inputs.loaded[dataclasses.replace(file, coverage=False)] = Loaded(
        "map", raster, {}, raster.place
    )
    pixels = inputs.pixels(file)
    assert pixels is not None
    return pixels.share((1, 1), lambda values: values).item()


def _lost_habitat(shares: Mapping[DataFile, float], filled: list[DataFile]) -> tuple[str, ...]:
    """Name the files whose gaps take habitat that another covers, though nobody asked for that."""
    shaping = {file: share for file, share in shares.items() if file not in filled}
    widest = max(shaping, key=shaping.__getitem__)
    return tuple(
        f"{file.label} has data for {share:.1%} of the domain and {widest.key} for "
        f"{shaping[widest]:.1%}. Places without data are outside the habitat. Beside the file, "
        "add fill = nan to say so, or the value to take there, as in fill = 0."
        for file, share in shaping.items()
        if share < shaping[widest] * (1 - _SLIGHT_LOSS) and not file.has_option("fill")
    )


@functools.lru_cache(_KEPT)
def place_tree(name: str, extent: Georeference | None, size: tuple[float, ...]) -> Tree | str:
    """Return the easting, northing, longitude or latitude in terms of x and y, or why it is not."""
    axis = PLACE_NAMES.index(name) % 2
    if extent is None:
        return "is a place on a map, and no map places this domain"

    def linear(axis: int, start: float, length: float) -> Tree:
        return ("add", number(start), ("mul", number(length / size[axis]), ("coordinate", axis)))

    if name in PLACE_NAMES[:2]:
        return linear(axis, extent.corner[axis], extent.size[axis])
    polynomials = degrees_as_polynomials(extent) if extent.is_on_earth else None
    if polynomials is None:
        return "needs a map that names its coordinate system, and is not at a pole"

    def by_horner(terms: list[Tree], variable: Tree) -> Tree:
        return functools.reduce(lambda rest, t: ("add", t, ("mul", variable, rest)), terms[::-1])

    rows = [
        by_horner([number(c) for c in row[: len(row) - power]], linear(1, -1, 2))
        for power, row in enumerate(polynomials[axis].tolist())
    ]
    return by_horner(rows, linear(0, -1, 2))
