"""Figures for print: the user's axes, mathematical labels, legends and file formats."""

from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from PIL import Image

import rdsim
from rdsim.pictures.figures import symbol
from support import model, quiet, small_allee


@pytest.fixture(scope="module")
def plane():
    return quiet(small_allee())


@pytest.fixture(scope="module")
def line():
    return quiet(model("u*(1 - u)", 1, "exp(-x^2/8)", size=[40], cells=[40], end=8, frames=8))


def legend(axes):
    return [text.get_text() for text in axes.get_legend().texts]


def test_names_become_mathematics_and_other_text_stays_text():
    names = ["tau", "τ", "d₁", "D_prey", "prey", "a$b$", "猎物"]
    labels = [r"$\tau$", r"$\tau$", "$d_{1}$", r"$D_{\mathrm{prey}}$", "prey", r"a\$b\$", "猎物"]
    assert list(map(symbol, names)) == labels


def test_each_dispersion_curve_is_that_of_its_entry_in_the_legend():
    theories = [rdsim.analyze(rdsim.load("brusselator", b=b)) for b in (3, 4.5)]
    (together,), one_by_one = theories[0].plot(vary={"b": [3, 4.5]}).axes, Figure().subplots()
    for theory in theories:
        theory.plot(one_by_one)
    for axes in (together, one_by_one):
        assert legend(axes)[:2] == ["$b$ = 3", "$b$ = 4.5"] and not axes.patches
        for theory, handle in zip(theories, axes.get_legend().legend_handles, strict=False):
            drawn = [c for c in axes.lines if c.get_color() == handle.get_color()]
            k2, rates = np.hstack([curve.get_data() for curve in drawn])
            shown = np.isfinite(rates)
            assert shown.sum() > 100
            assert_allclose(rates[shown], theory.reference.dispersion.growth(k2[shown]), 1e-9, 0)


@pytest.mark.parametrize("layout", [None, "constrained", "tight"])
def test_legends_cover_no_axes_and_stay_on_the_page(layout, line):
    figure = Figure((9, 8), layout=layout)
    (a, b), (c, d) = figure.subplots(2, 2)
    theory = rdsim.analyze("brusselator")
    assert theory.plot(a) is theory.plot(b, vary={"b": [3, 4, 5]}) is figure
    assert line.plot_series(c) is line.plot_snapshots(ax=d) is figure
    figure.draw_without_rendering()
    for axes in figure.axes:
        box = axes.get_legend().get_window_extent()
        assert not any(box.overlaps(other.bbox) for other in figure.axes)
        assert all(figure.bbox.contains(*corner) for corner in box.corners())


def test_snapshots_have_a_row_for_each_species_and_a_column_for_each_time(plane):
    times, panels = plane.fields.time.values[[1, -1]], Figure().subplots(2, 2)
    plane.plot_snapshots(times, ["v", "u"], ax=panels)
    for row, name in zip(panels, "vu", strict=True):
        fields = plane.fields[name].sel(time=times).values
        for axes, field in zip(row, fields, strict=True):
            (image,) = axes.images
            assert image.get_clim() == (fields.min(), fields.max())
            assert image.get_array().mean() == pytest.approx(field.mean(), rel=1e-3)
    assert panels[0, 1].get_title() == f"$t$ = {times[1]:g}"


def test_a_space_time_plot_and_a_surface_show_the_times_asked_for(line):
    figure = Figure()
    flat, solid = figure.add_subplot(121), figure.add_subplot(122, projection="3d")
    assert line.plot_space_time(between=(2, 6), ax=flat) is figure
    assert line.plot_surface(between=(2, 6), ax=solid) is figure
    top = line.fields.u.sel(time=slice(2, 6)).max()
    assert flat.get_ylim() == solid.get_ylim() == (2, 6)
    assert flat.images[0].get_clim()[1] == solid.get_zlim()[1] == top


@pytest.mark.parametrize(
    ("kind", "options", "words"),
    [
        ("snapshots", {"times": [2.5]}, "times: no frame is at 2.5"),
        ("snapshots", {"ax": [None] * 3}, "ax: got 3"),
        ("space-time", {"between": (20, 30)}, "between: fewer than two"),
        ("space-time", {"along": "y"}, "along: got 'y'"),
        ("surface", {"ax": Figure().subplots()}, "needs 3D axes"),
        ("series", {"cmap": "gray"}, "cmap: it does not apply"),
        ("snapshot", {}, "snapshots"),
    ],
)
def test_what_cannot_be_drawn_is_refused(line, kind, options, words):
    with pytest.raises(rdsim.InputError, match=words):
        rdsim.plot(line, kind, **options)


def has_truetype(path):
    content = Path(path).read_bytes()
    return b"FontFile2" in content and b"Type3" not in content


def test_fonts_are_truetype_in_our_figures_and_in_the_users(tmp_path):
    theory, own = rdsim.analyze("brusselator"), Figure()
    theory.plot().savefig(tmp_path / "ours.pdf")
    rdsim.save_figure(theory.plot(own.subplots()), tmp_path / "own.pdf")
    assert has_truetype(tmp_path / "ours.pdf") and has_truetype(tmp_path / "own.pdf")
    (tmp_path / "mine.pdf").write_text("mine")
    with pytest.raises(rdsim.InputError, match="not a file that rdsim wrote"):
        rdsim.save_figure(own, tmp_path / "mine.pdf")


def test_formats_and_dpi_on_the_command_line(cli, line):
    options = ("--format", "svg", "--format", "png", "--dpi", "50", "--out", ".")
    assert cli("analyze", "brusselator", "--vary", "b=3,4", *options).status == 0
    assert "<text" in Path("dispersion.svg").read_text("utf-8")
    assert Image.open("dispersion.png").size == (280, 210)
    quiet(line.scenario, "run")
    assert cli("plot", "run", "snapshots", "--times", "0,4", "--format", "pdf").status == 0
    assert has_truetype("run/snapshots.pdf")
    for bad in (("--dpi", "0"), ("--format", "jpg")):
        assert cli("verify", "allee", *bad).status == 2
