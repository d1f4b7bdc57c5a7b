"""Where a scenario's maps lie: on the Earth, on the domain and against each other."""

import dataclasses
import math
from collections.abc import Iterator, Mapping

import numpy as np

from rdsim.base.errors import InputError
from rdsim.model.georeference import (
    WGS84,
    Georeference,
    are_alike,
    centred_system,
    distortion,
    seen_in,
    shared_part,
    system,
)
from rdsim.model.inputs.loaded import Loaded
from rdsim.model.inputs.polygons import reprojected
from rdsim.model.scenario.model import DataFile, Site

AS_THEY_ARE = "none"  # the value of domain.crs with which nothing is reprojected
MOST_DISTORTION = 0.01  # of a length, beyond which a map is reprojected

_WORTH_REPROJECTING = 2  # the factor by which that must lessen the distortion
_MARGIN = 0.0025  # of a polygon's size: keeps its shore off the sides, which have own conditions


def place_of(loaded: Loaded, site: Site) -> Georeference | None:
    """Return where a file lies, with the system that it is taken to be in.

    None means that it is stretched over the domain, or given in the domain's own coordinates.
    """
    place = loaded.place
    if place is None or site.extent is None or _lacks_only_a_corner(place, site.extent):
        return None
    crs = (place.crs or site.usual_crs) if site.reprojects else site.extent.crs
    return dataclasses.replace(place, crs=crs)


def _lacks_only_a_corner(place: Georeference, other: Georeference) -> bool:
    return place.is_at_origin and not place.crs and np.allclose(place.size, other.size, atol=0)


def site_of(
    placed: Mapping[DataFile, Loaded],
    bounds: Georeference | None,
    crs: str | None,
    is_stretched: bool,
) -> Site:
    """Choose the domain's coordinate system, and its rectangle there.

    Without ``bounds`` the first file gives it. A map that ``is_stretched`` over a size keeps its
    system, unless ``crs`` names another.
    """
    places = [loaded.place for loaded in placed.values() if loaded.place]
    extent = bounds or next(
        (p for p in places[1:] if _lacks_only_a_corner(places[0], p)), places[0]
    )
    usual = _usual_system(placed) or ("" if crs == AS_THEY_ARE else crs or "")
    extent = dataclasses.replace(extent, crs=extent.crs or usual)
    if crs == AS_THEY_ARE:
        return Site(extent, reprojects=False)
    raster = next((loaded for loaded in placed.values() if loaded.kind == "map"), None)
    candidates = [raster.data.crs or usual, extent.crs] if raster else [extent.crs]
    crs = crs or (candidates[0] if is_stretched else _true_system(extent, candidates))
    leader = None if bounds else next(iter(placed.values()))
    if leader and leader.kind == "polygons":
        import shapely

        shapes = reprojected(leader.data.shapes, extent, crs)
        low, high = shapely.total_bounds(shapes).reshape(2, 2)
        margin = _MARGIN * (high - low)
        extent = Georeference.of(low - margin, high - low + 2 * margin, crs)
    extent = seen_in(extent, crs)
    is_aligned = raster and raster is not leader and are_alike(candidates[0], crs)
    if raster and is_aligned and leader and extent.is_valid:
        extent = _on_whole_pixels(extent, raster)
    if not extent.is_valid:
        raise InputError(
            "domain.crs: this system cannot show the map. Check the system that the map names, or "
            "leave the key out."
        )
    return Site(extent, usual)


def _usual_system(placed: Mapping[DataFile, Loaded]) -> str:
    """Return the system that files which name none are taken to share.

    GeoJSON and tables of longitudes are in degrees whatever the rest of a project is in.
    """
    for loaded in placed.values():
        place = loaded.place
        if place and place.crs and (loaded.kind == "map" or not place.is_geographic):
            return place.crs
    return ""


def check_unnamed(file: DataFile, loaded: Loaded, placed: Mapping[DataFile, Loaded]) -> None:
    """Refuse a map that names no system and seems to be in degrees, unless another says so."""
    place = loaded.place
    if place is None or place.crs or Georeference(0, 0, 1, 1, _usual_system(placed)).is_geographic:
        return
    columns = loaded.data.shape[1] if loaded.kind == "map" else 0
    if place.fits_in_degrees and not place.is_at_origin and place.width < columns:
        raise InputError(
            f"{file.label} names no coordinate system, and seems to be in degrees. If it is, add "
            f'crs = "{WGS84}" beside the file. If its units are lengths, give '
            f"domain.size = [{place.width:.12g}, {place.height:.12g}]."
        )


def _true_system(place: Georeference, candidates: list[str]) -> str:
    """Return the first of the systems that keeps lengths there, or else one made for the place."""
    if not place.is_on_earth:
        return place.crs
    errors = {}
    for crs in filter(None, candidates):
        errors[crs] = distortion(seen_in(place, crs))
        if errors[crs] <= MOST_DISTORTION:
            return crs
    centred, best = centred_system(place), min(errors, key=errors.__getitem__)
    is_better = _WORTH_REPROJECTING * distortion(seen_in(place, centred)) < errors[best]
    return centred if is_better or math.isinf(errors[best]) else best


def _on_whole_pixels(extent: Georeference, raster: Loaded) -> Georeference:
    """Widen a rectangle to the edges of a raster's pixels, so that these can be the cells."""
    assert raster.place is not None
    start, pixel = raster.place.corner, np.divide(raster.place.size, raster.data.shape[::-1])
    low = np.floor(np.subtract(extent.corner, start) / pixel)
    high = np.ceil((np.add(extent.corner, extent.size) - start) / pixel)
    return Georeference.of(start + low * pixel, (high - low) * pixel, extent.crs)


def check_overlap(file: DataFile, loaded: Loaded, site: Site, leader: str) -> None:
    place = place_of(loaded, site)
    if place is None or site.extent is None:
        return
    can_pass = are_alike(place.crs, site.extent.crs) or (
        place.is_on_earth and site.extent.is_on_earth
    )
    if not (can_pass and shared_part(place, site.extent)):
        name = f"'{system(place.crs).name}'" if place.crs else "no named system"
        raise InputError(
            f"{file.label} does not overlap the map of {leader}: its corner is at ({place.west:.8g}"
            f", {place.south:.8g}) in {name}. Check that both show the same place. If its system "
            'is another, name that beside the file, as in crs = "EPSG:32633".'
        )


def untrue_lengths(site: Site) -> Iterator[str]:
    """Yield a note if distances in the domain are not those on the ground."""
    extent, size = site.extent, site.size
    if extent is None or len(size) != 2:
        return
    if extent.is_geographic:
        yield (
            "The map is in degrees and is stretched over domain.size, though it narrows towards "
            'the pole. Leave that out, and give domain.unit = "km", to have it reprojected.'
        )
    elif abs(size[0] / size[1] * extent.height / extent.width - 1) > MOST_DISTORTION:
        yield (
            f"domain.size = [{size[0]:g}, {size[1]:g}] stretches the map, which measures "
            f"{extent.width:g} by {extent.height:g}. Leave it out to take the map's."
        )
    elif extent.is_on_earth and distortion(extent) > MOST_DISTORTION:
        yield (
            f"In the domain's coordinate system, lengths are up to {distortion(extent):.1%} off "
            "those on the ground. They are truest without domain.size and domain.crs, and on a "
            "smaller map."
        )
