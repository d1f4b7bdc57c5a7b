"""The time of arrival and the area occupied, and the way of both back to a GIS."""

import numpy as np
import pyproj
import pytest
import rasterio
import shapely
import xarray

import rdsim
from mapping import UTM, first_frame, moved, polygons, raster, still, value_at
from rdsim.measurement.arrival import arrival_times
from rdsim.pictures.panels import read_contents
from support import model, quiet


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("course", "level", "error"),
    [
        (lambda t: 3 + t, 3, 1e-10),
        (np.exp, 1, 1e-10),
        (lambda t: 1 / (1 + 9 * np.exp(-t)), 0.1, 0.01),  # linear interpolation is 0.1 off
    ],
)
def test_arrival_is_found_between_uneven_frames(course, level, error):
    times, exact = np.cumsum([0, *[1, 0.8] * 6]), np.linspace(0.1, 10.5, 50)
    found = arrival_times(list(times), lambda i: course(times[i] - exact), level)
    np.testing.assert_allclose(found, exact, rtol=0, atol=error)


def test_arrival_is_the_first_time_or_the_start_or_never():
    fields = np.array(
        [[1, 0, 0, np.nan], [0, 1, 0.2, np.nan], [1, 0, 0.3, np.nan], [1, 1, 0, np.nan]]
    )
    found = arrival_times([5, 6, 7, 8], fields.__getitem__, 0.5)
    assert found[0] == 5 and 5 < found[1] < 6 and np.isnan(found[2:]).all()


def test_a_run_gives_arrival_and_area_on_its_own_clock():
    table = model("u", 0, "exp(-x)", size=[8, 3], cells=[16, 2], end=1996, frames=6)
    run = quiet(rdsim.load(table, **{"time.start": 1990}))
    arrival = run.arrival("u", 1)
    assert arrival.dims == ("y", "x")
    np.testing.assert_allclose(arrival[0], (1990 + arrival.x).where(arrival.x < 6), atol=1e-2)
    np.testing.assert_allclose(run.occupied("u", 1), 3 * np.arange(7))
    with pytest.raises(rdsim.InputError, match="the run has no 'v'"):
        run.arrival("v", 1)


@pytest.mark.parametrize(
    ("domain", "whole"),
    [
        ({"size": [3, 3], "mask": "(x - 1.5)^2 + (y - 1.5)^2 < 1"}, np.pi),
        ({"size": [2], "geometry": "spherical"}, 32 * np.pi / 3),
    ],
)
def test_the_area_counts_cut_cells_and_shells_in_full(domain, whole):
    assert quiet(still("1", domain | {"cells": 13})).occupied("u", 0.5)[0] == pytest.approx(
        whole, 1e-4
    )


def invasion(**changes):
    """Over a mosaic in degrees, whose patches would pass for a pattern."""
    cover = np.kron(np.indices((6, 8)).sum(axis=0) % 2, np.ones((5, 5))).astype("uint8")
    K = {"file": raster("cover.tif", cover, 15, 47, 0.002, "EPSG:4326"), "classes": {0: 1, 1: 4}}
    u = {"reaction": "u*(1 - u/K)", "diffusion": 0.03, "initial": "(x - 2)^2 + (y - 3)^2 < 0.3"}
    table = {"species": {"u": u}, "parameters": {"K": K}, "domain": {"unit": "km"}}
    return rdsim.load(
        table | {"time": {"end": 10, "frames": 5}, "solver": {"accuracy": 0.2}}, **changes
    )


def test_an_invasion_over_a_map_is_a_front_and_is_pictured_to_scale():
    run = quiet(invasion())
    pattern = run.summary["pattern"]
    assert (pattern["kind"], pattern["wavelength"], pattern["k2_peak"]) == ("front", None, None)
    course, (width, height) = read_contents(run, 0).occupation, run.scenario.domain.size
    assert course.arrival.labels == {"xlabel": "x (km)", "ylabel": "y (km)"}
    assert course.arrival.proportion == pytest.approx(height / width) and "km²" in course.label
    level = run.summary["invasion"]["level"]
    np.testing.assert_array_equal(course.arrival.values, run.arrival("u", level))
    assert (np.diff(course.areas) > 0).all() and course.areas[-1] < width * height
    assert "time at which u reaches" in " ".join(axes.get_title() for axes in run.plot().axes)


def test_the_report_of_any_invasion_shows_it_and_no_other_does():
    line = {"size": [40], "cells": [80], "end": 8, "frames": 4, "accuracy": 0.1}
    for reaction, is_invasion in (("u*(1 - u)", True), ("0", False)):
        u = {"reaction": reaction, "diffusion": 1, "initial": "x < 2"}
        report = quiet(model(species={"u": u}, **line)).render(".", animation=None)[1]
        assert ("<h2>Invasion</h2>" in report.read_text("utf-8")) == is_invasion


def test_a_start_that_misses_the_map_is_named():
    summary = quiet(invasion(**{"species.u.initial": "(x - 503000)^2 < 25"})).summary
    assert "start of u is zero everywhere" in summary["warnings"][0]
    assert "easting and northing" in summary["warnings"][0]
    assert summary["verdict"]["text"] == "No verdict: the initial state is zero everywhere."


def test_every_export_is_read_back_in_its_place(cli):
    run = quiet(invasion(), "run")
    place = moved(shapely.Point(15.031, 46.973), "EPSG:4326", run.fields.crs)
    in_time = [value_at(field, 15.031, 46.973, "EPSG:4326") for field in run.fields.u]
    arrival = value_at(run.arrival("u", 1.1), 15.031, 46.973, "EPSG:4326")
    assert 0 < arrival < 10 and len(set(in_time)) == 6
    for name, options, expected in (
        ("last.tif", (), in_time[-1:]),
        ("all.tif", ("--frames", "all"), in_time),
        ("some.tif", ("--frames", "1,-2"), in_time[1::3]),
        ("times.tif", ("--times", "2,8"), in_time[1::3]),
        ("arrival.tif", ("--arrival", "u=1.1"), [arrival]),
        ("all.nc", (), in_time),
        ("arrival.nc", ("--arrival", "u=1.1"), [arrival]),
    ):
        assert cli("export", "run", name, *options).status == 0
        with rasterio.open(name) as file:
            point = moved(shapely.Point(15.031, 46.973), "EPSG:4326", file.crs.to_wkt())
            assert point.distance(place) < 1e-3
            assert next(file.sample([(point.x, point.y)])).tolist() == expected
    with xarray.open_dataset("all.nc", decode_coords="all") as file:
        found = file.u.sel(easting=place.x, northing=place.y, method="nearest")
        assert found.values.tolist() == in_time and "crs_wkt" in found.spatial_ref.attrs
    for options in (("--times", "3"), ("--frames", "6"), ("--frames", "x"), ("--arrival", "u")):
        assert cli("export", "run", "bad.tif", *options).status == 2


def test_a_runs_own_field_keeps_its_place():
    run = quiet(invasion(**{"domain.origin": [-3, 1]}), "run")
    run.export("a.nc"), run.fields.to_netcdf("b.nc")
    last = run.fields.u[-1]
    for source in (last, {"file": "run"}, {"file": "a.nc"}, {"file": "b.nc"}):
        again = first_frame(source)
        for name in ("x", "y", "easting", "northing"):
            np.testing.assert_allclose(again[name], last[name], atol=1e-9)
        np.testing.assert_array_equal(again, last)
        assert pyproj.CRS(again.spatial_ref.crs_wkt).equals(last.spatial_ref.crs_wkt)
    plot = moved(shapely.Point(15.031, 46.973), "EPSG:4326", UTM)
    within = first_frame(last, {"mask": {"file": polygons("plot.gpkg", [plot.buffer(900)])}})
    assert value_at(within, plot.x, plot.y, UTM) == value_at(last, plot.x, plot.y, UTM)
