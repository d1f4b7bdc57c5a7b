"""A layer far thinner than the box is a profile, and its pictures show it."""

import numpy as np
import pytest

import rdsim
from rdsim.pictures.lines import Line
from rdsim.pictures.panels import read_contents
from support import centres, population, quiet, values


def heated(source):
    """Layers of width 1 in a box of 5000, whose walls are closed."""
    return quiet(population(f"{source} + 300 - u", 300, size=(5000,), cells=(20001,), frames=9))


def test_a_layer_on_a_closed_wall_is_a_profile_and_fills_its_pictures():
    run = heated("50*exp(-x)")
    contents = read_contents(run, 0)
    (image,), peak = contents.images, values(run).max()
    assert run.summary["pattern"]["kind"] == "profile"
    assert image.extent[0] == 0 and 5 < image.extent[1] < 15 and image.values.max() == peak
    assert "the rest is level" in image.labels["xlabel"]
    assert contents.upper.by_time[1.0].max() == peak and contents.upper.x[0] == pytest.approx(
        0.125, 1e-3
    )


def test_layers_on_both_walls_keep_their_extremes_in_a_few_broad_columns():
    run = heated("50*exp(-x) - 20*exp(x - 5000)")
    line, last = Line(run.frames, 0), values(run)[0, -1]
    shown = line.read(-1, 1024)
    assert line.extent == (0, 5000) and len(shown) == 128
    assert (shown[0], shown[-1]) == (last.max(), last.min())


def test_a_front_that_has_not_gone_far_is_still_a_front():
    run = quiet(population("u*(1 - u)", "x < 2", size=(1500,), cells=(3001,), end=25, frames=25))
    assert run.summary["pattern"]["kind"] == "front"


def test_a_layer_covers_its_side_and_a_patch_does_not():
    x, y = centres((100, 60), (201, 121))
    assert rdsim.measure(np.exp(-(x**2)) + 0 * y).kind == "profile"
    assert rdsim.measure(np.exp(-(x**2 + (y - 30) ** 2) / 9)).kind == "patches"
