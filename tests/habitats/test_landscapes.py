"""Real landscapes: true lengths, maps in several systems, polygons and no-data."""

import shutil
import subprocess
import sys

import numpy as np
import pytest
import rasterio
import shapely
import xarray

import rdsim
from mapping import GEOD, UTM, first_frame, moved, polygons, raster, still, value_at
from rdsim.base.errors import collected_warnings
from rdsim.model.inputs.reading import Inputs
from rdsim.model.scenario.datafiles import data_files
from rdsim.theory.analysis.habitat import Habitat
from support import quiet

ONES = np.ones((12, 24), "int16")  # 2400 by 1200 m, from (500000, 5204800)
ZONE = np.full((12, 24), -9999, "int16")
ZONE[2:5, 3:7] = 1
LAKE = shapely.Point(501200, 5205400).buffer(500, 64) - shapely.box(
    501100, 5205300, 501300, 5205500
)


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def size_of(file, **domain):
    return still(K={"file": file}, domain=domain).domain.size


def test_web_mercator_and_degrees_give_lengths_on_the_ground():
    mercator = raster("m.tif", ONES, 1100000, 8405000, 1000, "EPSG:3857")
    west, south, east, north = moved(
        shapely.box(1100000, 8393000, 1124000, 8405000), "EPSG:3857", "EPSG:4326"
    ).bounds
    true = GEOD.inv(west, south, east, south)[2], GEOD.inv(west, south, west, north)[2]
    assert size_of(mercator) == pytest.approx(true, rel=1e-3)
    assert size_of(mercator, unit="km") == pytest.approx(np.divide(true, 1000), rel=1e-3)
    assert size_of(mercator, crs="none") == (24000, 12000)
    for west, north in ((10, 60), (179.9, -17), (250, 40)):
        degrees = raster("d.tif", ONES, west, north, 0.01, "EPSG:4326")
        middle = north - 0.06
        true = (
            GEOD.inv(west, middle, west + 0.24, middle)[2],
            GEOD.inv(0, north, 0, north - 0.12)[2],
        )
        assert size_of(degrees) == pytest.approx(true, rel=3e-3)
        np.testing.assert_array_equal(first_frame(K={"file": degrees}), ONES)


def test_a_true_system_is_kept_with_its_unit():
    feet = raster("f.tif", ONES, 6000000, 2100000, 100, "EPSG:2227")
    assert still(K={"file": feet}).domain.unit == "ft" and size_of(feet) == (2400, 1200)
    assert size_of(feet, unit="m") == pytest.approx((731.52, 365.76), rel=1e-5)
    assert still(K={"file": raster("u.tif", ONES)}, domain={"size": [2.4, 1.2]}).domain.unit == "km"
    with pytest.raises(rdsim.InputError, match=r"2\.4 km wide, not 5"):
        size_of("u.tif", size=[5, 2.5], unit="km")
    with pytest.raises(rdsim.InputError, match="in degrees"):
        size_of("u.tif", crs="EPSG:4326")
    with pytest.warns(rdsim.RdsimWarning, match=r"lengths are up to 3\d\.\d% off"):
        Inputs().grid_for(still(K={"file": "u.tif"}, domain={"crs": "EPSG:3857"}))


@pytest.mark.parametrize("crs", [None, "EPSG:32634"])
def test_classes_stay_classes_and_stay_in_place(crs):
    rows = np.where(np.random.default_rng(0).random((6, 8)) < 0.5, 1, 3).astype("uint8")
    name = raster("c.tif", np.kron(rows, np.ones((5, 5), "uint8")), 14, 58, 0.02, "EPSG:4326")
    field = first_frame(
        K={"file": name, "classes": {1: 10, 3: 30}}, domain={"crs": crs} if crs else None
    )
    assert set(np.unique(field.fillna(10))) == {10, 30}
    for (row, column), number in np.ndenumerate(rows):
        assert value_at(field, 14.05 + 0.1 * column, 57.95 - 0.1 * row, "EPSG:4326") == 10 * number


@pytest.mark.parametrize("west", [-180, 0])
def test_a_map_of_the_world_is_laid_on_a_small_one(west):
    longitudes = (west + np.arange(360.0) + 180) % 360 - 180
    world = raster("w.tif", np.tile(longitudes, (180, 1)), west, 90, 1, "EPSG:4326")
    land = raster("l.tif", ONES, 440000, pixel=5000, crs="EPSG:32610")  # about 123° west
    field = first_frame(K={"file": world}, domain={"mask": {"file": land}})
    assert [value_at(field, x, 46.7, "EPSG:4326") for x in (-123.3, -122.7)] == [-124, -123]
    for crs, ends in (("EPSG:32630", [-1, 0]), ("EPSG:32660", [179, -180])):
        land = raster("l.tif", ONES, 680000, pixel=5000, crs=crs)
        assert (
            first_frame(K={"file": world}, domain={"mask": {"file": land}})[
                6, [0, -1]
            ].values.tolist()
            == ends
        )


def test_maps_with_the_same_numbers_on_two_continents_do_not_overlap():
    albers = "+proj=aea +lat_0={} +lon_0={} +lat_1=43 +lat_2=62 +datum=WGS84"
    america, europe = (
        raster(f"{i}.tif", ONES, 0, 1200, crs=albers.format(*centre))
        for i, centre in enumerate([(40, -96), (30, 10)])
    )
    with pytest.raises(rdsim.InputError, match=r"parameters\.K.*does not overlap"):
        still(K={"file": europe}, domain={"mask": {"file": america}})


@pytest.mark.parametrize("domain", [{}, {"unit": "km", "origin": [-3, 7]}])
def test_places_have_their_names(domain):
    land = {"mask": {"file": raster("l.tif", ONES, 300000, pixel=20000)}} | domain
    easting, northing, longitude, latitude = (
        first_frame(name, land) for name in ("easting", "northing", "longitude", "latitude")
    )
    np.testing.assert_allclose(easting[0], 310000 + 20000 * np.arange(24), rtol=1e-14)
    np.testing.assert_allclose(northing[:, 0], northing.northing, rtol=1e-14)
    points = moved(shapely.points(easting.values, northing.values), UTM, "EPSG:4326")
    np.testing.assert_allclose(longitude, shapely.get_x(points), rtol=0, atol=1e-6)
    np.testing.assert_allclose(latitude, shapely.get_y(points), rtol=0, atol=1e-6)
    assert "longitude" in still("1", land, "longitude")._repr_html_()


def test_a_place_needs_a_map_and_outlasts_it():
    with pytest.raises(rdsim.InputError, match=r"easting.*no map places"):
        still("easting", {"size": [1, 1]})
    on_map = still("easting", K={"file": raster("l.tif", ONES)})
    without = quiet(rdsim.load(on_map, K=2, **{"domain.cells": [2, 1]}))
    assert without.fields.u[0].values.tolist() == [[500600, 501800]]
    box = {"crs": UTM, "origin": [500000, 5204800], "size": [2400, 1200], "cells": [2, 1]}
    assert first_frame("easting - x", box).values.tolist() == [[0, 0]]
    part = first_frame(
        "K", {"bounds": [500300, 5205500, 500700, 5205800]}, K={"file": raster("z.tif", ZONE)}
    )
    np.testing.assert_array_equal(part, np.ones((3, 4)))


def test_no_data_in_one_layer_removes_no_habitat_unasked():
    land, zone = {"file": raster("l.tif", ONES)}, {"file": raster("z.tif", ZONE, nodata=-9999)}
    released = 1.0 * (ZONE[::-1] == 1)
    np.testing.assert_array_equal(first_frame(zone, {"mask": land}), released)
    np.testing.assert_array_equal(first_frame(zone, K=land), released)
    with pytest.raises(rdsim.InputError, match=r"parameters\.K.*no data in 95\.8%.*fill = 0"):
        first_frame("K > 0", {"mask": land}, K=zone)
    with pytest.raises(rdsim.InputError, match="fill = 0"):
        Habitat(still("K", {"mask": land}, K=zone)).mean(("parameter", "K"))  # as theory does
    np.testing.assert_array_equal(first_frame("K", {"mask": land}, K=zone | {"fill": 0}), released)
    assert first_frame("K", {"mask": land}, K=zone | {"fill": np.nan}).count() == 12
    run = quiet(still(K=land, cull=zone))
    assert "parameters.cull" in run.summary["warnings"][0] and run.fields.u[0].count() == 12


def test_a_zone_of_bytes_is_one_inside():
    zone = {"file": raster("z.tif", np.uint8(ZONE == 1), nodata=0)}
    assert first_frame(zone, K={"file": raster("l.tif", ONES)}).sum() == 12


def test_polygons_that_are_cut_out_leave_the_domain_to_the_map():
    lake = {"file": polygons("lake.gpkg", [LAKE]), "invert": True}
    run = quiet(still("K", {"mask": lake}, K={"file": raster("l.tif", ONES)}))
    assert run.series.u_total[0] == pytest.approx(2400 * 1200 - LAKE.area, rel=1e-4)


def test_no_data_acts_before_scale_and_offset():
    with rasterio.open(raster("s.tif", ZONE), "r+") as file:
        file.scales, file.offsets = [0.01], [5]
    field = first_frame(K={"file": "s.tif", "nodata": -9999})
    assert field.count() == 12 and field.min() == field.max() == 5.01


def test_a_class_that_makes_a_rate_undefined_is_named():
    cover = {"file": raster("c.tif", ONES + (ZONE == 1)), "classes": {1: 5, 2: 0}}
    with pytest.raises(rdsim.InputError, match="class 2 gives K = 0, first at x = 350, y = 750"):
        first_frame("1", None, "u*(1 - u/K)", K=cover)
    assert first_frame("1", {"mask": "K > 0"}, "u*(1 - u/K)", K=cover).count() == ONES.size - 12


def test_a_dataarray_follows_the_cf_conventions():
    packing = {"scale_factor": 0.5, "add_offset": 10, "missing_value": -9999}
    coordinates = {
        "y": ("y", 60 - 0.01 * np.arange(12), {"units": "degrees_north"}),
        "x": ("x", 10 + 0.01 * np.arange(24), {"units": "degrees_east"}),
    }
    array = xarray.DataArray(ZONE, coordinates, attrs=packing)
    array.to_dataset(name="cover").to_netcdf("a.nc")
    for source in (array, {"file": "a.nc"}):
        field = first_frame(source)
        np.testing.assert_array_equal(field, np.where(ZONE == 1, 10.5, np.nan)[::-1])
        assert field.x[1] - field.x[0] == pytest.approx(559, rel=3e-3)


def test_an_array_keeps_its_coordinates_in_a_runs_folder():
    line = xarray.DataArray([1.0, 2, 3], {"x": [525, 575, 625]})
    quiet(still(line), "run")
    for source in (still(line), "run", still({"file": "run"})):
        assert quiet(source).fields.x.values.tolist() == [525, 575, 625]
    assert "is stretched" in quiet(still(line, {"size": [10]})).summary["warnings"][0]


@pytest.mark.parametrize("suffix", ["geojson", "gpkg", "shp"])
def test_polygons_are_a_mask_with_its_true_area_and_the_run_keeps_them(tmp_path, suffix):
    (tmp_path / "gis").mkdir()
    shape = moved(LAKE, UTM, "EPSG:4326") if suffix == "geojson" else LAKE
    lake = {"file": polygons(f"gis/lake.{suffix}", [shape])}
    quiet(still("1", {"mask": lake, "cells": [21, 17]}), "run")
    shutil.rmtree("gis")
    run = quiet("run")
    on_ground = LAKE.area / 0.9996**2 if suffix == "geojson" else LAKE.area
    assert run.series.u_total[0] == pytest.approx(on_ground, rel=2e-4)
    assert np.isnan(value_at(run.fields.u[0], 501200, 5205400, UTM))
    assert value_at(run.fields.u[0], 501200, 5205800, UTM) == 1


def test_polygons_lie_on_a_raster_and_share_its_pixels():
    cover = np.arange(288, dtype="f4").reshape(12, 24)
    x, y = np.meshgrid(500050 + 100 * np.arange(24), 5205950 - 100 * np.arange(12))
    clipped = np.where(shapely.contains_xy(LAKE, x, y), cover, np.nan)
    lake = {"file": polygons("lake.geojson", [moved(LAKE, UTM, "EPSG:4326")])}
    field = first_frame("K", {"mask": lake}, K={"file": raster("c.tif", clipped)})
    assert field.shape == (12, 12) and field.easting[0] == 500650
    assert value_at(field, 501250, 5205750, UTM) == cover[2, 12]
    run = quiet(still("K", {"mask": {"file": raster("l.tif", ONES)}}, K=lake))
    assert run.series.u_total[0] == pytest.approx(LAKE.area, rel=2e-4)


def test_polygons_give_their_attributes():
    fields = [shapely.box(5e5 + w, 5204800, 5e5 + e, 5206000) for w, e in ((0, 1800), (600, 1200))]
    name = polygons("fields.gpkg", fields, crop=["rye", "oats"], rate=[0.5, 2])
    cells = {"mask": {"file": raster("l.tif", ONES)}, "cells": [4, 1]}

    def row(**options):
        return first_frame("K", cells, K={"file": name, **options})[0].values

    np.testing.assert_allclose(row(), [1, 1, 1, 0], atol=1e-6)
    np.testing.assert_allclose(row(variable="rate", fill=7), [0.5, 2, 0.5, 7], atol=1e-5)
    by_name = row(variable="crop", classes={"rye": 3, "oats": 4}, fill=0)
    np.testing.assert_allclose(by_name, [3, 4, 3, 0], atol=1e-5)
    for options, message in (
        ({"variable": "rate"}, r"no data in 25\.0%"),
        ({"variable": "crop"}, "holds words, such as 'rye'"),
        ({"variable": "crop", "classes": {"rye": 1}}, "no value is given for oats"),
        ({"variable": "rat"}, "Did you mean 'rate'"),
    ):
        with pytest.raises(rdsim.InputError, match=message):
            row(**options)


def test_polygons_without_a_map_are_in_the_domains_coordinates():
    square = {"file": polygons("s.geojson", [shapely.box(-3, -2, 1.5, 2)])}
    box = {"size": [10, 10], "origin": [-5, -5], "cells": [10, 10]}
    assert quiet(still(square, box)).series.u_total[0] == pytest.approx(18, rel=1e-6)
    with pytest.raises(rdsim.InputError, match="no map places the domain there"):
        still({"file": polygons("far.gpkg", [LAKE])}, box)
    with pytest.raises(rdsim.InputError, match="feature 1 is a LineString"):
        first_frame(
            {"file": polygons("river.geojson", [shapely.LineString([(0, 0), (1, 1)])])}, box
        )


def test_bounds_of_polygons_hold_every_value_in_a_box():
    shapes = [LAKE, shapely.Point(501700, 5205400).buffer(300)]
    land = {"mask": {"file": raster("l.tif", ONES)}}
    file = {"file": polygons("p.gpkg", shapes, rate=[2, 3]), "variable": "rate", "fill": 0}
    found = Inputs().polygons(data_files(still("K", land, K=file))[1])
    x, y, half = np.random.default_rng(1).random((3, 2000)) * [[2400], [1200], [40]]
    low, high = found.bounds(x - half, x + half, y - half, y + half)
    boxes = shapely.box(5e5 + x - half, 5204800 + y - half, 5e5 + x + half, 5204800 + y + half)
    is_cut = shapely.intersects(shapely.union_all(shapely.boundary(shapes)), boxes)
    np.testing.assert_array_equal(low < high, is_cut)
    inside = [shapely.contains_xy(shape, 5e5 + x, 5204800 + y) for shape in shapes]
    np.testing.assert_array_equal(found.at(x, y), np.select(inside[::-1], [3, 2], 0))


def test_a_raster_beyond_the_limit_is_refused_at_once_unless_little_of_it_is_used(tmp_path):
    transform = rasterio.Affine(100, 0, 500000, 0, -100, 5206000)
    layout = (100000, 3000, 1, UTM, transform, "int16")
    with rasterio.open("big.tif", "w", "GTiff", *layout, tiled=True, sparse_ok=True) as file:
        file.write(ONES, 1, window=((0, 12), (0, 24)))
    with pytest.raises(rdsim.InputError, match="the limit is 268,435,456"):
        still(K={"file": "big.tif"})
    land = {"mask": {"file": raster("l.tif", ONES)}}
    np.testing.assert_array_equal(first_frame("K", land, K={"file": "big.tif"}), ONES)
    (tmp_path / "big.asc").write_text("ncols 100000\nnrows 100000\ncellsize 1\n1 2 3")
    with pytest.raises(rdsim.InputError, match="the limit is"):
        still(K={"file": "big.asc"})


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the peak is read as Linux counts it")
def test_a_raster_of_a_hundred_million_pixels_is_used_within_two_gigabytes(tmp_path):
    stripes = np.broadcast_to(np.uint8(1 + np.arange(10000) // 2500 % 2), (10000, 10000))
    raster("big.tif", stripes, pixel=1, compress="deflate")
    script = """if True:
        import resource, rdsim
        K = {"file": "big.tif", "classes": {1: 1, 2: 3}}
        u = {"reaction": "K - u", "diffusion": 100, "initial": "K"}
        table = {"species": {"u": u}, "parameters": {"K": K}, "domain": {"cells": [100, 100]}}
        run = rdsim.simulate(table | {"time": {"end": 1, "frames": 1}}, "run")
        print(float(run.series.u_mean[-1]), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
    """
    mean, kilobytes = map(float, subprocess.check_output([sys.executable, "-c", script]).split())
    assert mean == pytest.approx(2) and kilobytes < 2e6


def test_a_stored_run_stays_the_model_that_it_was(tmp_path):
    """Release 0.2 took Web Mercator for metres, no-data for the outside and row names for data."""
    (tmp_path / "inputs.rdsim").mkdir()
    place = (1100000, 8405000, 1000, "EPSG:3857")
    raster("inputs.rdsim/domain.mask.geotiff", ONES, *place)
    raster("inputs.rdsim/species.u.initial.geotiff", ZONE, *place, nodata=-9999)
    rows = "".join(f'"{row}"' + ",2" * 23 + "\n" for row in range(1, 13))
    (tmp_path / "inputs.rdsim/parameters.K.csv").write_text('""' + ',"V"' * 23 + "\n" + rows)
    (tmp_path / "scenario.toml").write_text(
        """# Written by rdsim. Running this file repeats the run.
        domain = { mask.file = "inputs.rdsim/domain.mask.geotiff", cells = [24, 12] }
        species.u = { reaction = "K", initial.file = "inputs.rdsim/species.u.initial.geotiff" }
        parameters.K.file = "inputs.rdsim/parameters.K.csv"
        time = { end = 1, frames = 1 }
        """
    )
    with collected_warnings():
        rdsim.simulate("scenario.toml", "again")
    for run in (quiet("scenario.toml"), quiet("again")):
        assert run.scenario.domain.size == (24000, 12000)
        np.testing.assert_allclose(run.fields.u[-1], np.where(ZONE == 1, 3, np.nan)[::-1])
