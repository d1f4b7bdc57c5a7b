import csv
import os
import xml.etree.ElementTree
from concurrent.futures import ThreadPoolExecutor

import imageio_ffmpeg
import meshio
import numpy as np
import pytest
import scipy.io
import xarray
from PIL import Image, ImageSequence

import rdsim
from rdsim.base.spreadsheets import write_csv
from rdsim.pictures.animation import Layout
from rdsim.pictures.background import draw_background
from rdsim.pictures.renderer import parallel_renderer
from rdsim.reports.run import render
from support import model, quiet, small_allee, tool, values

HOSTILE = '</title><script>document.title = "owned"</script> $\\frac$ [bold]'


@pytest.fixture(scope="module")
def lake():
    return quiet(small_allee(**{"domain.mask": "x + y > 4", "time.end": 200}))


@pytest.mark.slow
def test_the_main_job(cli, tmp_path):
    outcome = cli("run", "allee-stripes", "--json")
    summary, folder = outcome.json, tmp_path / "outputs" / "allee-stripes"
    assert outcome.status == 0 and summary["status"] == "completed" and summary["time"] == 3000
    assert summary["prediction"]["band"] == pytest.approx([1.096860, 3.884287], abs=1e-6)
    assert (
        summary["pattern"]["kind"],
        summary["pattern"]["in_band"],
        summary["verdict"]["agrees"],
    ) == ("stripes", True, True)
    assert Image.open(folder / "animation.gif").n_frames == 101 and not summary["warnings"]
    assert {"scenario.toml", "summary.json", "fields.zarr", "pattern.png", "report.html"} < set(
        os.listdir(folder)
    )


@pytest.mark.slow
@pytest.mark.parametrize("fate", ["lives", "dies"])
def test_a_second_process_draws_what_this_process_would(tmp_path, monkeypatch, fate):
    run = quiet(small_allee(), tmp_path / "run")
    expected = [path.read_bytes() for path in run.render()]
    if fate == "dies":
        monkeypatch.setenv("MPLBACKEND", "no such back end")
    else:
        monkeypatch.setattr("rdsim.pictures.renderer._perform", pytest.fail)
    with parallel_renderer() as renderer:
        assert [
            path.read_bytes() for path in render(run, tmp_path, "gif", renderer=renderer)
        ] == expected


def test_every_frame_of_the_gif_is_the_field_on_one_colour_scale(lake, tmp_path):
    decoded = [
        np.asarray(frame.convert("RGB"))
        for frame in ImageSequence.Iterator(
            Image.open(lake.animate(tmp_path / "a.gif", cmap="gray"))
        )
    ]
    layout = Layout(lake, 0)
    background = draw_background(layout, lake.scenario.name, "gray")
    np.testing.assert_array_equal(
        decoded, [background.colours[picture] for picture in layout.pictures(background)]
    )
    left, top, width, height = layout.boxes[0]
    u = lake.fields.u
    expected = 255 * (u[:, 19, 22] - u.min()) / (u.max() - u.min())
    np.testing.assert_allclose(
        [frame[top + height // 2, left + width // 2, 0] for frame in decoded], expected, atol=4
    )


@pytest.mark.parametrize("cells", [[40], [20, 9], pytest.param([9, 8, 7], marks=pytest.mark.slow)])
@pytest.mark.parametrize("method", ["fd", "spectral"])
def test_one_to_three_dimensions_run_and_are_drawn(cli, tmp_path, cells, method):
    changes = {
        "domain.size": [9, 4, 3][: len(cells)],
        "domain.cells": cells,
        "solver.method": method,
    }
    quiet(small_allee(**changes), tmp_path)
    outcome = cli(
        "render", tmp_path, "--format", "mp4", "--species", "v", "--cmap", "magma", "--json"
    )
    assert len(outcome.json["files"]) == 3
    assert imageio_ffmpeg.count_frames_and_secs(tmp_path / "animation.mp4")[0] == 5
    assert len([axes for axes in rdsim.open_run(tmp_path).plot().axes if axes.images]) == (
        3 if len(cells) == 3 else 1
    )


@pytest.mark.parametrize(
    ("option", "hint"),
    [("--cmap=viridi", "viridis"), ("--species=w", "u, v"), ("--format=avi", "gif or mp4")],
)
def test_render_refuses_unknown_choices(cli, tmp_path, option, hint):
    quiet(small_allee(), tmp_path)
    outcome = cli("render", tmp_path, option)
    assert outcome.status == 2 and hint in outcome.err


def test_exports_hold_the_same_numbers(lake, tmp_path):
    u = lake.fields.u.values
    for suffix in ("nc", "npz", "mat", "csv", "vtk", "pvd"):
        lake.export(tmp_path / f"é a.{suffix}")
    xarray.testing.assert_equal(xarray.load_dataset(tmp_path / "é a.nc"), lake.fields)
    for arrays in (
        np.load(tmp_path / "é a.npz"),
        scipy.io.loadmat(tmp_path / "é a.mat", squeeze_me=True),
    ):
        np.testing.assert_array_equal(arrays["u"], u)
        np.testing.assert_array_equal(arrays["y"], lake.fields.y)
    table = np.genfromtxt(tmp_path / "é a.csv", delimiter=",", names=True)
    assert len(table) == np.isfinite(u).sum()
    row = table[2000]
    assert row["v"] == lake.fields.v.sel(time=row["time"], x=row["x"], y=row["y"])
    series = xml.etree.ElementTree.parse(tmp_path / "é a.pvd").findall(".//DataSet")
    assert [float(entry.get("timestep")) for entry in series] == lake.fields.time.values.tolist()
    for path in (tmp_path / "é a.vtk", tmp_path / series[-1].get("file")):
        mesh = meshio.read(path)
        x, y, _ = (xarray.DataArray(c) for c in mesh.points[mesh.cells[0].data].mean(axis=1).T)
        np.testing.assert_array_equal(
            mesh.cell_data["u"][0].ravel(), lake.fields.u[-1].sel(x=x, y=y, method="nearest")
        )


@pytest.mark.parametrize("cells", [[5], [5, 4, 3]])
def test_vtk_cells_have_their_places_in_one_and_three_dimensions(tmp_path, cells):
    run = quiet(
        model(
            diffusion=0,
            initial="x + 10*z" if len(cells) == 3 else "x",
            size=[5, 8, 9][: len(cells)],
            cells=cells,
        )
    )
    mesh = meshio.read(run.export(tmp_path / "a.vtu")[0])
    np.testing.assert_allclose(
        mesh.cell_data["u"][0],
        mesh.points[mesh.cells[0].data].mean(axis=1) @ [1, 0, 10],
        rtol=1e-12,
        atol=0,
    )


def test_export_refuses_to_overwrite_and_unknown_endings(cli, tmp_path):
    run = quiet(small_allee(), "run")
    (tmp_path / "a.npz").write_text("mine")
    assert cli("export", "run", "a.npz").status == cli("export", "run", "a.xls").status == 2
    assert (tmp_path / "a.npz").read_text() == "mine"
    assert cli("export", "run", "a.npz", "--overwrite").status == 0
    np.testing.assert_array_equal(np.load(tmp_path / "a.npz")["v"], values(run)[1])


def test_text_stays_text_in_a_spreadsheet(tmp_path):
    write_csv(tmp_path / "t.csv", ["=a"], [["@SUM(1)"], [" -2+3"], [-2.5]])
    with (tmp_path / "t.csv").open() as file:
        assert [row[0] for row in csv.reader(file)] == ["'=a", "'@SUM(1)", "' -2+3", "-2.5"]


@pytest.fixture
def browser():
    from playwright.sync_api import sync_playwright

    program = tool("chromium", "chromium-browser", "google-chrome")
    with sync_playwright() as playwright:
        page = (
            playwright.chromium.launch(executable_path=program).new_context(offline=True).new_page()
        )
        page.complaints, page.requests_seen = [], []
        page.on("console", lambda message: page.complaints.append(message.text))
        page.on("pageerror", lambda error: page.complaints.append(str(error)))
        page.on("request", lambda request: page.requests_seen.append(request.url))
        yield page


@pytest.mark.slow
def test_reports_work_offline_in_a_browser_and_text_stays_text(browser, tmp_path):
    scenario = small_allee(
        **{"description": HOSTILE, "name": "$^^x$ <b>", "meanings.s": HOSTILE, "time.end": 400}
    )
    run = quiet(scenario, tmp_path / "run")
    run.render()
    rdsim.sweep(scenario, {"s": [2, 3]}, out=tmp_path / "sweep", executor=ThreadPoolExecutor(1))
    for name, verdict in (
        ("sweep", "agrees with 2 runs"),
        ("run", run.summary["verdict"]["text"]),
    ):
        browser.goto((tmp_path / name / "report.html").as_uri())
        assert browser.title().endswith(scenario.name) and browser.inner_text(".lead") == HOSTILE
        assert verdict in browser.inner_text(".notice") and browser.locator("math").count() == 2
        browser.set_viewport_size({"width": 390, "height": 800})
        assert browser.evaluate("document.documentElement.scrollWidth") == 390
        assert HOSTILE in browser.inner_text("body table >> nth=1")
        assert browser.locator("img").first.evaluate("image => image.naturalWidth") > 500

    def shown():
        return browser.inner_text("#clock"), browser.locator("#field").evaluate(
            "canvas => canvas.toDataURL()"
        )

    last = shown()
    browser.locator("#slider").fill("1")
    assert (last[0], shown()[0]) == ("t = 400", "t = 100") and shown()[1] != last[1]
    assert not browser.complaints and all(
        url.startswith(("file:", "data:")) for url in browser.requests_seen
    )
    assert "<script>" not in run._repr_html_() and "$^^x$ <b>" in repr(run)
