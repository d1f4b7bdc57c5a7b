"""What a run's figure, animation and report show."""

import html
import io
import pickle
import re
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageSequence

import rdsim
from rdsim.pictures.animation import Layout, gif_bytes
from rdsim.pictures.background import draw_background
from rdsim.pictures.colours import LEVELS, MISSING, colour_indices, enlarged
from rdsim.pictures.contents import Totals
from rdsim.pictures.panels import read_contents, totals
from rdsim.pictures.run import totals_figure
from support import centres, model, quiet, shell, small_allee


@pytest.fixture(scope="module")
def stripes():
    return quiet(small_allee())


def front(initial, size):
    return quiet(model("u*(1 - u)", 1, initial, size=size, cells=size, end=8, frames=8))


def labels(figure):
    return [(axes.get_xlabel(), axes.get_ylabel()) for axes in figure.axes if axes.get_xlabel()]


def test_a_band_brings_the_spectrum_and_the_dispersion_relation(stripes):
    assert labels(stripes.plot())[1:] == [
        ("$k^2$", "share of variance"),
        ("$k^2$", r"growth rate $\mathrm{Re}\,\lambda$"),
    ]


def test_a_front_on_a_line_shows_its_profiles_and_its_total():
    run = front("exp(-x^2/8)", [40])
    figure = run.plot()
    assert labels(figure) == [("$x$", "$t$"), ("$x$", "$u$"), ("$t$", "total")]
    assert_array_equal(figure.axes[-2].lines[-1].get_ydata(), run.fields.u[-1])
    times, total = figure.axes[-1].lines[0].get_data()
    assert_array_equal(times, run.trace.time)
    assert_allclose(
        total[np.isin(times, run.fields.time)], run.fields.u.sum("x"), rtol=1e-12, atol=0
    )


@pytest.mark.parametrize(
    ("initial", "axis", "line"),
    [("exp(-y^2/8)", "y", None), ("exp(-((x - 12)^2 + (y - 30.5)^2)/8)", "x", "y = 30.5")],
)
def test_the_space_time_plot_of_a_front_in_the_plane_crosses_it(initial, axis, line):
    run = front(initial, [48, 64])
    image = read_contents(run, 0).upper
    assert image.labels == {"xlabel": axis, "ylabel": "t"} and line in (None, image.title)
    other, place = image.title.split(" = ")
    assert_array_equal(image.values, run.fields.u.sel({other: float(place)}))


def test_what_has_died_out_is_not_stretched_over_the_colours():
    run = quiet(model("-u", 0, "1 + x", cells=[8, 6], end=16))
    assert read_contents(run, 0).images[0].scale == (0, run.fields.u.max())


def test_a_wave_of_five_cells_is_drawn_as_a_wave():
    def wave(cells):
        x, y = centres([4, 2], cells)
        return np.cos(2 * np.pi * x) + np.cos(2 * np.pi * y)

    coarse, size = wave([20, 10]), (200, 100)
    exact = wave(size).clip(coarse.min(), coarse.max())
    inner = np.s_[20:-20, 20:-20]
    # Straight lines between the cells would be wrong by 0.33.
    assert np.abs(enlarged(coarse, size) - exact)[inner].max() < 0.12
    indices = colour_indices(coarse, (-2, 2), size)
    assert np.abs(indices * (4 / (LEVELS - 1)) - 2 - wave(size))[inner].max() < 0.15


def test_the_shore_takes_no_colour_from_outside():
    field = np.where(np.add.outer(np.arange(8), np.arange(8)) < 6, np.nan, 1.0)
    field[-1, -1] = 0
    assert set(colour_indices(field, (0, 1), (80, 80))[:50, :50].ravel()) == {LEVELS - 1, MISSING}
    picture = enlarged(field, (80, 80))
    assert_allclose(np.nanmin(picture[:50, :50]), 1, rtol=1e-6, atol=0)
    assert np.isnan(picture).mean() == pytest.approx(np.isnan(field).mean(), abs=0.01)


def test_a_small_total_is_magnified_and_says_so():
    figure = totals_figure(
        Totals(np.arange(2), {"u": np.array([0, 500]), "_v": np.array([1, 2])}, {}, "total")
    )
    (axes,) = figure.axes
    assert [text.get_text() for text in axes.get_legend().texts] == ["$u$", " _v × 100"]
    assert axes.lines[1].get_ydata().tolist() == [100, 200]


def test_drawing_a_run_needs_neither_sympy_nor_scipy(stripes, tmp_path):
    request = tmp_path / "request"
    request.write_bytes(pickle.dumps((read_contents(stripes, 0), totals(stripes), "viridis")))
    script = (
        "import pickle, sys; from rdsim.pictures import tasks;"
        "tasks.figures(*pickle.load(open(sys.argv[1], 'rb')));"
        "print({'sympy', 'scipy', 'xarray'} & sys.modules.keys())"
    )
    assert shell(sys.executable, "-c", script, request).stdout.strip() == "set()"


def methods_of(run, folder):
    page = run.render(folder, animation=None)[1].read_text("utf-8")
    assert "<h2>Totals</h2>\n<figure><img" in page
    return html.unescape(re.search('id="methods"><p[^>]*>(.*?)</p>', page, re.DOTALL)[1])


def test_the_report_says_how_the_run_was_computed(stripes, tmp_path):
    text = methods_of(stripes, tmp_path)
    for part in (f"rdsim {rdsim.__version__}", "13 × 11", "45 × 39 cells", "cosine", "seed 0"):
        assert part in text
    assert "Krogstad (2005)" in text and text.endswith(stripes.summary["error_note"])
    line = model("u*(1 - u)", 1, "exp(-x^2/8)", size=[40], cells=[40], scheme="euler", dt=0.125)
    run = quiet(line)
    text = methods_of(run, tmp_path)
    assert f"estimated at {run.summary['error_estimate']:.1e}" in text
    assert "differences of order 2" in text and "8 steps of 0.125" in text and "seed" not in text


def test_a_folder_of_the_first_release_is_rendered(tmp_path):
    folder = shutil.copytree(Path(__file__).parent / "format-1/run", tmp_path / "run")
    assert methods_of(rdsim.open_run(folder), folder).endswith("The error was not estimated.")


def test_one_panel_goes_into_the_users_axes(stripes):
    figure = Figure()
    left, right = figure.subfigures(1, 2)[0].subplots(1, 2)
    assert isinstance(stripes.theory, rdsim.Theory) and stripes.theory.plot(ax=right) is figure
    assert right.lines and not left.lines
    with pytest.raises(rdsim.InputError, match="ax: got list"):
        stripes.theory.plot(ax=[left, right])


def test_an_animation_without_a_path_is_the_same_gif_and_no_file(stripes, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    animation = stripes.animate(species="v")
    assert not list(tmp_path.iterdir()) and Image.open(io.BytesIO(animation.gif)).n_frames == 5
    assert animation.gif == stripes.animate("a.gif", "v").read_bytes()


def test_a_gif_holds_each_picture_exactly(stripes):
    layout = Layout(stripes, 0)
    background = draw_background(layout, "title", "viridis")
    with Image.open(io.BytesIO(gif_bytes(layout, background))) as gif:
        shown = [np.asarray(frame.convert("RGB")) for frame in ImageSequence.Iterator(gif)]
        assert (gif.info["loop"], gif.info["duration"]) == (0, 80)
    np.testing.assert_array_equal(
        shown, [background.colours[p] for p in layout.pictures(background)]
    )
