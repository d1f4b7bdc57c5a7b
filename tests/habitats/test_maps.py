"""Maps from a GIS: north is up, and no-data is outside the habitat."""

import csv
import shutil

import numpy as np
import pytest
import rasterio
import xarray
from PIL import Image

import rdsim
from rdsim.base.errors import collected_warnings
from rdsim.discretisation.sampling import Sampler
from rdsim.model.grid import Grid
from rdsim.model.inputs.reading import FileGrid, Inputs
from support import quiet

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")

HEADER = "ncols 6\nnrows 4\nxllcorner 500000\nyllcorner 4100000\ncellsize 30\nNODATA_value -9999\n"
BODY = "-9999 -9999 1 1 -9999 -9999\n-9999 1 1 1 1 -9999\n0.5 1 2 2 1 1\n3 3 3 3 3 4\n"
ROWS = np.array([line.split() for line in BODY.splitlines()], float)  # the north first
LAKE = np.where(ROWS == -9999, np.nan, ROWS)[::-1]
CLASSES = np.ceil(ROWS).clip(0).astype("uint8")
UTM = rasterio.Affine(30, 0, 500000, 0, -30, 4100120)


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "lake.asc").write_text(HEADER + BODY)


def geotiff(rows, name="map.tif", transform=UTM, crs="EPSG:32633", then=None, **options):
    bands = rows.reshape(-1, *rows.shape[-2:])
    count, height, width = bands.shape
    with rasterio.open(
        name, "w", "GTiff", width, height, count, crs, transform, rows.dtype, **options
    ) as raster:
        raster.write(bands)
        if then:
            then(raster)
    return name


def scenario(initial="K", domain=None, **parameters):
    table = {
        "species": {"u": {"reaction": "0", "diffusion": 100, "initial": initial}},
        "parameters": {"K": 1} | parameters,
        "time": {"end": 1, "frames": 1},
        "solver": {"scheme": "rkc", "order": 2},
    }
    return rdsim.load(table | ({"domain": domain} if domain else {}))


def start(source, cells=None, resampling=False):
    """The initial state, with NaN outside the habitat."""
    inputs, domain = Inputs(), source.domain
    own = inputs.grid_for(source)
    grid = Grid(domain.size, cells or domain.cells or own.cells, domain.periodic)
    sampler = Sampler(source, grid, inputs.resampling(source) if resampling else inputs, {})
    state = sampler.initial_state()[0]
    return state if sampler.inside is None else np.where(sampler.inside, state, np.nan)


def read(file, domain=None, **options):
    return start(scenario(domain=domain, K={"file": file, **options}))


def assert_same(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-14, atol=0)


GRID = HEADER + BODY
DIALECTS = {
    "plain": GRID,
    "capitals": GRID.upper().replace(" ", "\t  "),
    "windows": "\ufeff" + GRID.replace("\n", " \r\n") + "\r\n\x1a",
    "centres": GRID.replace("corner 500000", "center 500015").replace(
        "corner 4100000", "center 4100015"
    ),
    "dx and dy": GRID.replace("cellsize 30", "dx 30.0\ndy 3e1"),
    "no marker": GRID.replace("NODATA_value -9999\n", ""),
    "nan": GRID.replace("-9999", "nan"),
    "least float": HEADER.replace("-9999", "-3.4e+38") + BODY.replace("-9999", "-3.402823e38"),
    "rounded marker": HEADER.replace("-9999", "-9999.9") + BODY.replace("-9999", "-9999.900390625"),
    "large marker": HEADER.replace("-9999", "1e20")
    + BODY.replace("-9999", "1.0000000200408773e20"),
    "any order": "\n".join(HEADER.split("\n")[::-1]) + "\n" + BODY,
    "one line": HEADER + BODY.replace("\n", " "),
    "a value a line": HEADER + BODY.replace(" ", "\n"),
    "decimal commas": GRID.replace("cellsize 30", "cellsize 30,0").replace(".", ","),
    "spreadsheet": HEADER.replace(" ", ",").replace("\n", ",,,,\n") + BODY.replace(" ", ","),
    "semicolons": GRID.replace(" ", ";").replace(".", ","),
    "grass": "north: 4100120\nsouth: 4100000\neast: 500180\nwest: 500000\nrows: 4\ncols: 6\n"
    + BODY.replace("-9999", "*"),
}


@pytest.mark.parametrize("suffix", [".asc", ".txt", ".csv", ".grd", ""])
@pytest.mark.parametrize("dialect", DIALECTS)
def test_an_esri_grid_is_known_by_its_header(tmp_path, dialect, suffix):
    (tmp_path / f"m{suffix}").write_bytes(DIALECTS[dialect].encode())
    loaded = scenario(K={"file": f"m{suffix}"})
    assert loaded.domain.size == (180, 120)
    assert loaded.domain.georeference.corner == (500000, 4100000)
    np.testing.assert_array_equal(start(loaded), LAKE)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("3 3 4", "3 4", "promises 4 rows of 6 values, but 23"),
        ("0.5", "half", "line 9: 'half' is not a number"),
        ("cellsize 30", "", "no cellsize"),
        ("cellsize 30", "cellsize 0", "cell size"),
        ("cellsize 30", "cellsize 30 m", "cellsize is '30 m'"),
        ("nrows 4\n", "", "needs ncols and nrows"),
        ("xllcorner", "xlcorner", "'xlcorner 500000' does not belong"),
        ("ncols 6", "ncols 6.5", "whole"),
    ],
)
def test_a_damaged_grid_is_refused(tmp_path, old, new, message):
    (tmp_path / "m.txt").write_text(GRID.replace(old, new))
    with pytest.raises(rdsim.InputError, match=f"parameters.K: .*m.txt.*{message}"):
        read("m.txt")


def test_a_grid_that_was_flipped_by_hand_keeps_north_up():
    with pytest.warns(rdsim.RdsimWarning, match="north up"):
        np.testing.assert_array_equal(read("lake.asc", flip=True), LAKE)


@pytest.mark.parametrize("options", [{}, {"compress": "lzw", "tiled": True}, {"bigtiff": "yes"}])
@pytest.mark.parametrize(
    ("dtype", "marker"),
    [("float32", -9999), ("float32", np.nan), ("float32", -3.4e38), ("int16", -1), ("int32", -9)],
)
def test_a_plain_geotiff_is_read(dtype, marker, options):
    rows = np.where(ROWS < 0, marker, 2 * ROWS).astype(dtype)
    loaded = scenario(K={"file": geotiff(rows, "map.tif", nodata=marker, **options)})
    np.testing.assert_array_equal(start(loaded), 2 * LAKE)
    place = loaded.domain.georeference
    assert place.geotransform((6, 4)) == UTM.to_gdal() and "32633" in place.crs


def scaled(raster):
    raster.scales, raster.offsets = [0.5], [1]


UNUSUAL = {
    "float64": lambda: geotiff(ROWS, nodata=-9999),
    "big-endian BigTIFF": lambda: geotiff(ROWS, nodata=-9999, endianness="big", bigtiff="yes"),
    "big-endian": lambda: geotiff(ROWS.astype("f4"), nodata=-9999, endianness="big"),
    "scaled": lambda: geotiff(
        np.int16(np.where(ROWS < 0, -5, 2 * ROWS - 2)), nodata=-5, then=scaled
    ),
    "masked": lambda: geotiff(ROWS.astype("f4"), then=lambda r: r.write_mask(ROWS > 0)),
    "named band": lambda: geotiff(
        np.float32([0 * ROWS, ROWS]), nodata=-9999, then=lambda r: r.set_band_description(2, "K")
    ),
}


@pytest.mark.parametrize("kind", UNUSUAL)
def test_an_unusual_geotiff_is_read(kind):
    np.testing.assert_array_equal(read(UNUSUAL[kind]()), LAKE)


def test_blocks_that_gdal_left_out_are_no_data():
    rows = np.float32([[-9999, -9999], [1, 2]])
    name = geotiff(rows, "map.tif", nodata=-9999, sparse_ok=True, blockysize=1)
    np.testing.assert_array_equal(read(name), [[1, 2], [np.nan, np.nan]])


def test_a_geotiff_lies_where_gdal_says():
    south_up = rasterio.Affine(30, 0, 500000, 0, 30, 4100000)
    rows = ROWS.astype("f4")
    for name in (
        geotiff(rows[::-1], "a.tif", south_up, nodata=-9999),
        geotiff(rows, "b.tif", nodata=-9999, then=lambda r: r.update_tags(AREA_OR_POINT="Point")),
    ):
        assert scenario(K={"file": name}).domain.georeference.corner == (500000, 4100000)
        np.testing.assert_array_equal(read(name), LAKE)
    turned = rasterio.Affine(0, 30, 500000, -30, 0, 4100120)  # its rows run from north to south
    np.testing.assert_array_equal(read(geotiff(rows.T, "c.tif", turned, nodata=-9999)), LAKE)


def test_a_geotiff_with_a_cell_size_but_no_place_lies_on_a_map_of_its_size():
    tags = {33550: (30.0, 30.0, 0.0), 42113: "-9999"}  # the pixel scale, and no-data
    Image.fromarray(ROWS.astype("f4")).save(name := "map.tif", tiffinfo=tags)
    assert scenario(K={"file": name}).domain.georeference.corner == (0, -120)  # as for GDAL
    np.testing.assert_array_equal(read(name, {"mask": {"file": "lake.asc"}}), LAKE)


def test_one_of_several_bands_must_be_chosen():
    name = geotiff(np.float32([0 * ROWS, ROWS]), nodata=-9999)
    np.testing.assert_array_equal(read(name, band=2), LAKE)
    for options in ({}, {"band": 3}):
        with pytest.raises(rdsim.InputError, match="2 band"):
            read(name, **options)


@pytest.mark.parametrize("kind", ["geotiff", "palette", "tif", "png"])
def test_whole_numbers_are_brightness_or_numbers_or_classes(kind):
    box = {"size": [180, 120], "cells": [6, 4]}
    if kind == "geotiff":
        name = geotiff(CLASSES)
    elif kind == "palette":
        greys = {i: (i, i, i, 255) for i in range(5)}
        name = geotiff(CLASSES, photometric="palette", then=lambda r: r.write_colormap(1, greys))
    else:
        Image.fromarray(CLASSES).save(name := f"map.{kind}")
    with collected_warnings() as notes:
        assert_same(read(name, box, raw=False), CLASSES[::-1] / 255)
        np.testing.assert_array_equal(read(name, box, raw=True), CLASSES[::-1])
        found = read(name, box, classes={0: np.nan, 1: 0.5, 2: 2, 3: 0, 4: 7})
        np.testing.assert_array_equal(found, np.array([np.nan, 0.5, 2, 0, 7])[CLASSES[::-1]])
        mask = start(scenario(domain=box | {"mask": {"file": name, "classes": {1: 1, 3: 1}}}))
        np.testing.assert_array_equal(mask == 1, np.isin(CLASSES[::-1], [1, 3]))
        assert not notes
        assert_same(read(name, box), CLASSES[::-1] / 255)
        assert len(notes) == 1 and "raw = true" in notes[0]
    with pytest.raises(rdsim.InputError, match="classes: no value is given for 0, 3, 4"):
        read(name, box, classes={1: 0.5, 2: 2})


def test_a_mask_without_no_data_is_its_brighter_part_as_in_any_picture():
    def habitat(**options):
        return start(scenario(domain={"mask": {"file": geotiff(CLASSES), **options}})) == 1

    with pytest.warns(rdsim.RdsimWarning, match="brighter part"):
        np.testing.assert_array_equal(habitat(), CLASSES[::-1] >= 2)
    np.testing.assert_array_equal(habitat(raw=True), CLASSES[::-1] > 0)


def test_no_data_that_a_file_does_not_declare_can_be_named():
    with pytest.warns(rdsim.RdsimWarning, match="nodata = -9999"):
        read(geotiff(ROWS))
    np.testing.assert_array_equal(read("map.tif", nodata=-9999), LAKE)
    np.testing.assert_array_equal(read(ROWS[::-1], {"size": [6, 4]}, nodata=-9999), LAKE)


@pytest.mark.parametrize("key", ["K", "species.u.initial", "species.u.diffusion", "domain.mask"])
def test_no_data_is_outside_whatever_the_map_gives(key):
    run = quiet(rdsim.load(scenario("K + x"), **{key: {"file": "lake.asc"}}))
    field = run.fields.u.values
    np.testing.assert_array_equal(np.isnan(field[-1]), np.isnan(LAKE))
    assert np.nansum(field[-1]) == pytest.approx(np.nansum(field[0]), rel=1e-12)


def test_no_data_can_be_put_outside_any_mask():
    both = read("lake.asc", {"mask": "x < 120"}, fill=np.nan)
    np.testing.assert_array_equal(both, np.where(np.arange(6) < 4, LAKE, np.nan))
    inverse = {"file": "lake.asc", "invert": True, "classes": {1: 1}}
    found = start(scenario(domain={"mask": inverse})) == 1
    np.testing.assert_array_equal(found, ~np.isnan(LAKE) & (LAKE != 1))


def test_a_map_without_gaps_needs_no_mask():
    loaded = scenario(K={"file": geotiff(np.abs(ROWS), nodata=-1)})
    assert loaded.domain.mask is None
    assert Inputs().grid_for(loaded) == FileGrid((6, 4), fixed=False)


def test_the_size_follows_the_map_and_outlasts_it():
    first = scenario(K={"file": "lake.asc"})
    assert rdsim.load(first, K={"file": geotiff(np.ones((2, 2)))}).domain.size == (60, 60)
    assert rdsim.load(first, K=2).domain.size == (180, 120)
    with pytest.warns(rdsim.RdsimWarning, match="stretches the map"):
        read("lake.asc", {"size": [1, 1]})
    with pytest.raises(rdsim.InputError, match=r"lkae\.asc does not exist"):
        read("lkae.asc")


def block_means(values, shape):
    """By way of a grid that both divide."""
    fine = np.kron(values, np.ones(shape))
    blocks = fine.reshape([n for pair in zip(shape, values.shape, strict=True) for n in pair])
    within = tuple(range(1, blocks.ndim, 2))
    known = (~np.isnan(blocks)).mean(within)
    return np.where(known > 0, np.nan_to_num(blocks).mean(within) / known.clip(1e-9), np.nan)


@pytest.mark.parametrize("cells", [(3, 2), (12, 8), (5, 7), (1, 1), (17, 3)])
def test_a_map_is_resampled_by_area(cells):
    expected = block_means(LAKE, cells[::-1])
    assert_same(read("lake.asc", {"cells": cells}), expected)
    masked = start(scenario(domain={"cells": cells, "mask": {"file": "lake.asc"}}))
    np.testing.assert_array_equal(np.isnan(masked), np.isnan(expected))


@pytest.mark.parametrize(("old", "new"), [((7,), (3,)), ((4, 6), (9, 5)), ((2, 3, 4), (3, 2, 8))])
def test_a_view_resamples_tables_too(old, new):
    table = np.random.default_rng(0).random(old)
    loaded = scenario(table, {"size": [1] * len(old)})
    assert_same(start(loaded, new[::-1], resampling=True), block_means(table, new))
    with pytest.raises(rdsim.InputError, match="shape"):
        start(scenario(table, {"size": [1] * len(old), "cells": new[::-1]}))


def test_a_resampled_table_has_no_gap_in_the_habitat():
    table = np.array([1, 2, np.nan, np.nan])
    finer = start(scenario(table, {"size": [4], "mask": "x < 2.4"}), (8,), resampling=True)
    np.testing.assert_array_equal(finer, [1, 1, 2, 2, 2, np.nan, np.nan, np.nan])
    finer = start(scenario("K", {"size": [4], "mask": "K"}, K=table), (8,), resampling=True)
    np.testing.assert_array_equal(finer, table.repeat(2))


def test_maps_are_laid_on_each_other_by_their_places():
    rows = np.arange(1.0, 13).reshape(3, 4)  # of 60 m, from 60 m further east and north
    name = geotiff(rows, transform=rasterio.Affine(60, 0, 500060, 0, -60, 4100180))
    expected = np.full((4, 6), np.nan)
    expected[:, 2:] = np.kron(rows[:0:-1, :2], np.ones((2, 2)))
    mask = {"mask": {"file": "lake.asc"}}
    assert_same(read(name, mask, fill=np.nan), expected + 0 * LAKE)
    with pytest.raises(rdsim.InputError, match=r"does not overlap the map of domain\.mask"):
        read(geotiff(rows, transform=rasterio.Affine(60, 0, 9e5, 0, -60, 4100180)), mask)
    with pytest.raises(rdsim.InputError, match="does not overlap"):
        read(geotiff(rows, crs="EPSG:32634"), {"mask": {"file": geotiff(rows, "other.tif")}})


def test_degrees_that_cannot_be_reprojected_get_a_message(tmp_path):
    degrees = rasterio.Affine(0.01, 0, 14.97, 0, -0.01, 60.02)
    name = geotiff(np.ones((4, 6), "f4"), "map.tif", degrees, "EPSG:4258")
    with pytest.warns(rdsim.RdsimWarning, match="in degrees"):
        read(name, {"size": [3.3, 4.4]})
    text = GRID.replace("500000", "-3.5").replace("4100000", "51").replace(" 30", " 0.0083")
    (tmp_path / "m.asc").write_text(text)
    with pytest.raises(rdsim.InputError, match="seems to be in degrees"):
        read("m.asc")
    size = scenario(K={"file": "m.asc", "crs": "EPSG:4326"}).domain.size
    assert size == pytest.approx((3495, 3693), rel=1e-3)
    (tmp_path / "m.prj").write_text(rasterio.CRS.from_epsg(9518).to_wkt())  # with heights
    assert scenario(K={"file": "m.asc"}).domain.size == pytest.approx(size)


def georeferenced_array():
    system = xarray.DataArray(0, attrs={"crs_wkt": rasterio.CRS.from_epsg(32633).to_wkt()})
    coordinates = {"x": 500015 + 30 * np.arange(6), "y": 4100105 - 30 * np.arange(4)}
    return xarray.DataArray(
        ROWS[None],
        coordinates | {"spatial_ref": system},
        ("band", "y", "x"),
        attrs={"_FillValue": -9999},
    )


@pytest.mark.filterwarnings("ignore:The estimated error")
@pytest.mark.parametrize("kind", ["geotiff", "esri", "array"])
def test_results_keep_their_place_and_gdal_reads_them(cli, tmp_path, kind):
    (tmp_path / "lake.prj").write_text(rasterio.CRS.from_epsg(32633).to_wkt(version="WKT1_ESRI"))
    file = {
        "geotiff": geotiff(ROWS, nodata=-9999),
        "esri": shutil.move("lake.asc", "lake.txt"),
        "array": georeferenced_array(),
    }[kind]
    source = scenario(K={"file": file}, domain={"cells": [12, 4]})
    in_memory = quiet(source)
    quiet(source, "first")
    for name in ("map.tif", "lake.txt", "lake.prj"):
        (tmp_path / name).unlink()
    stored = quiet("first", "run")
    xarray.testing.assert_equal(stored.fields, in_memory.fields)
    stored.export("a.nc")
    with xarray.open_dataset("a.nc") as netcdf:
        for fields in (in_memory.fields, rdsim.open_run("run").fields, netcdf):
            assert (fields.u.easting[0], fields.u.northing[0]) == (500007.5, 4100015)
            assert rasterio.CRS.from_wkt(fields.attrs["crs"]).to_epsg() == 32633
    with stored.export("a.csv")[0].open() as table:
        first = next(csv.DictReader(table))
    assert (first["easting"], first["northing"]) == ("500007.5", "4100015.0")

    longer = rdsim.resume("run", 2)
    assert cli("export", "run", "a.tif").status == 0
    with rasterio.open("a.tif") as raster:
        assert raster.crs.to_epsg() == 32633 and raster.descriptions == ("u",)
        assert raster.bounds == (500000, 4100000, 500180, 4100120)
        np.testing.assert_array_equal(raster.read(1)[::-1], longer.fields.u[-1])
        assert raster.read(1, masked=True)[raster.index(500001, 4100119)] is np.ma.masked
    np.testing.assert_array_equal(read("a.tif"), longer.fields.u[-1])


def test_a_run_that_read_a_grid_as_a_table_goes_on_as_it_began(tmp_path):
    (tmp_path / "inputs.rdsim").mkdir()
    copy = shutil.copy("lake.asc", tmp_path / "inputs.rdsim" / "parameters.K.txt")
    with pytest.warns(rdsim.RdsimWarning, match="read as a plain table"):
        np.testing.assert_array_equal(read(copy, {"size": [6, 4]}), ROWS)


def test_a_dataarray_gives_its_size():
    line = xarray.DataArray([1.0, 2, 3], {"x": [1, 3, 5]})
    assert rdsim.load(scenario(line).table).domain.size == (6,)
