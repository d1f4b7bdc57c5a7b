"""Write maps and polygons as a GIS does, and see what rdsim makes of them."""

import json

import numpy as np
import pyogrio
import pyproj
import rasterio
import shapely

import rdsim
from support import quiet

UTM = "EPSG:32633"
GEOD = pyproj.Geod(ellps="WGS84")


def raster(name, rows, west=500000, north=5206000, pixel=100, crs=UTM, **options):
    """The first of the rows is the northern one."""
    transform = rasterio.Affine(pixel, 0, west, 0, -pixel, north)
    layout = (rows.shape[1], rows.shape[0], 1, crs, transform, rows.dtype)
    with rasterio.open(name, "w", "GTiff", *layout, **options) as file:
        file.write(rows, 1)
    return str(name)


def moved(shape, source, target):
    transformer = pyproj.Transformer.from_crs(source, target, always_xy=True)
    return shapely.transform(shape, transformer.transform, interleaved=False)


def polygons(name, shapes, crs=UTM, **columns):
    """GeoJSON gets no word about its system, as its standard has it."""
    if str(name).endswith(".geojson"):
        features = [
            {
                "type": "Feature",
                "geometry": json.loads(shapely.to_geojson(shape)),
                "properties": {key: column[i] for key, column in columns.items()},
            }
            for i, shape in enumerate(shapes)
        ]
        with open(name, "w") as file:
            json.dump({"type": "FeatureCollection", "features": features}, file)
    else:
        data = [np.array(c, object if isinstance(c[0], str) else float) for c in columns.values()]
        outlines, kind = shapely.to_wkb(shapes), shapes[0].geom_type
        pyogrio.raw.write(name, outlines, data, list(columns), geometry_type=kind, crs=crs)
    return str(name)


def still(initial="K", domain=None, reaction="0", **parameters):
    """A scenario in which nothing happens, so that its first frame shows its data."""
    table = {
        "species": {"u": {"reaction": reaction, "initial": initial, "signed": True}},
        "parameters": {"K": 1} | parameters,
        "time": {"end": 1, "frames": 1},
        "solver": {"scheme": "euler", "order": 2, "dt": 1},
    }
    return rdsim.load(table | ({"domain": domain} if domain else {}))


def first_frame(*arguments, **options):
    return quiet(still(*arguments, **options)).fields.u[0]


def value_at(field, x, y, crs):
    """That of the cell which holds a place, given in any system."""
    place = moved(shapely.Point(x, y), crs, field.spatial_ref.attrs["crs_wkt"])
    column, row = (
        np.abs(field.easting - place.x).argmin("x"),
        np.abs(field.northing - place.y).argmin("y"),
    )
    return float(field[row, column])
