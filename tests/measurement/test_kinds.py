import numpy as np
import pytest
import scipy.ndimage

import rdsim
from measurement import corpus
from rdsim.measurement.lattices import _interpolated
from rdsim.measurement.pattern import Appearance
from rdsim.measurement.shapes import squared_depths
from rdsim.model.grid import Grid
from support import model, quiet

X = np.arange(120) + 0.5
Y = X[:100, None]
R, ANGLE = np.hypot(X - 55, Y - 48), np.arctan2(Y - 48, X - 55)
TUNING = {name: (kind, scenario) for name, kind, scenario in corpus.fields("tuning")}


def bump(x, y, radius):
    return np.exp(-((X - x) ** 2 + (Y - y) ** 2) / radius**2)


@pytest.mark.parametrize(
    ("kind", "count", "field"),
    [
        ("front", None, np.tanh((X + Y / 2 - 70) / 4)),
        ("front", None, np.tanh((X - 30) / 3)),
        ("patches", 1, np.tanh((25 - R) / 3)),
        ("patches", 3, bump(20, 30, 5) + bump(90, 20, 7) + bump(70, 80, 4)),
        ("patches", 1, 2 - (1 - (R / 5) ** 2) * bump(55, 48, 5)),  # a hole with a bright rim
        ("profile", None, np.sinh(2 - X / 60)),
        ("profile", None, np.exp(-X / 8) + 0 * Y),
        ("profile", None, np.where(R < 45, 1 - (R / 45) ** 2, np.nan)),
        ("squares", None, np.cos(X / 3) * np.cos(Y / 3)),
        ("squares", None, np.cos((2 * X + Y) / 6) + np.cos((X - 2 * Y) / 6)),
        ("spirals", None, np.cos(R / 4 + ANGLE)),
        ("spirals", None, np.exp(2 * np.cos(R / 5 - ANGLE))),
    ],
)
def test_what_one_field_can_show(kind, count, field):
    noise = 0.002 * np.random.default_rng(0).normal(size=field.shape)
    for values in (field, 7 - 1e3 * (field + noise)):
        pattern = rdsim.measure(values)
        assert (pattern.kind, pattern.count) == (kind, count)


@pytest.mark.parametrize(
    "field",
    [np.where(X < 60, np.cos(X / 2), np.cos(Y / 2)), np.cos(R / 3), np.cos(np.pi * X / 120)],
    ids=["two domains at right angles", "rings", "half a wave"],
)
def test_stripes_that_resemble_other_kinds(field):
    assert rdsim.measure(field).kind == "stripes"


@pytest.mark.parametrize(
    "shape", [(2,), (3,), (1, 9), (9, 1), (2, 2), (3, 40), (1, 1, 5), (4, 3, 2)]
)
@pytest.mark.parametrize("periodic", [False, True])
def test_tiny_and_thin_arrays_are_measured(shape, periodic):
    ramp = np.arange(np.prod(shape), dtype=float).reshape(shape)
    for field in (ramp, ramp > 0, np.sin(ramp), np.where(ramp % 3 == 2, np.nan, ramp)):
        assert rdsim.measure(field, periodic=periodic).amplitude > 0


@pytest.mark.parametrize(("wraps", "mode"), [(False, "reflect"), (True, "grid-wrap")])
def test_the_quick_zoom_is_scipys(wraps, mode):
    field, zoom = np.random.default_rng(1).normal(size=(5, 9, 7)), [1.0, 2.3, 1.5]
    expected = scipy.ndimage.zoom(field, zoom, order=1, mode=mode, grid_mode=True)
    np.testing.assert_allclose(_interpolated(field, zoom, wraps), expected, rtol=0, atol=1e-13)


@pytest.mark.parametrize("wraps", [False, True])
@pytest.mark.parametrize("reach", [0.4, 3, 100])
def test_the_quick_depths_are_scipys(wraps, reach):
    sea, spacing = np.random.default_rng(2).random((6, 11, 14)) < 0.02, (1.0, 0.7, 1.3)
    around = np.tile(sea, (3, 3, 3)) if wraps else np.pad(sea, [(n, n) for n in sea.shape])
    expected = scipy.ndimage.distance_transform_edt(~around, spacing)[6:12, 11:22, 14:28]
    found = reach * np.sqrt(squared_depths(sea, ~sea, spacing, (wraps,) * 3, reach))
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=0)


def pattern_of(name):
    return quiet(TUNING[name][1]).summary["pattern"]


@pytest.mark.parametrize(
    "name", ["young-spiral", "ring", "pulse-train", "release", "coarsening", "checkerboard"]
)
def test_a_run_of_each_kind(name):
    pattern = pattern_of(name)
    assert pattern["kind"] == TUNING[name][0]
    assert (pattern["front_speed"] is not None) == (pattern["kind"] in ("front", "pulse"))


@pytest.mark.slow
def test_a_patchy_invasion_is_not_spirals_although_its_patches_curl():
    changes = {"domain.cells": 160} | {f"solver.{k}": v for k, v in corpus.SOLVER.items()}
    assert quiet(rdsim.load("patchy-invasion", **changes)).summary["pattern"]["kind"] == "patches"


def test_a_gradient_is_a_steady_profile_without_a_speed():
    pattern = pattern_of("gradient")
    assert (pattern["kind"], pattern["stationary"], pattern["front_speed"]) == (
        "profile",
        True,
        None,
    )


def test_a_hole_with_a_bright_rim_is_one_patch():
    pattern = pattern_of("one-hole")
    assert (pattern["kind"], pattern["count"]) == ("patches", 1)


@pytest.mark.parametrize("frames", [5, 100])
def test_a_pulse_on_a_ring_keeps_its_speed_however_often_it_goes_round(frames):
    changes = {"time.frames": frames, "solver.order": 8, "domain.cells": 400}
    pattern = quiet(rdsim.load(TUNING["circling-pulse"][1], **changes)).summary["pattern"]
    assert (pattern["kind"], pattern["front_speed"]) == ("pulse", pytest.approx(4.52, rel=3e-3))


@pytest.mark.parametrize("cells", [[2], [2, 2], [40, 2], [2, 3, 20]])
@pytest.mark.parametrize("frames", [1, 2, 5])
def test_tiny_runs_are_measured(cells, frames):
    scenario = model("u*(1 - u)", 1, "x < 15", size=[30] * len(cells), cells=cells, frames=frames)
    assert quiet(scenario).summary["pattern"]["amplitude"] > 0


@pytest.mark.slow
@pytest.mark.parametrize("name", corpus.SETS)
def test_nine_in_ten_simulated_fields_get_their_kind(name):
    results = corpus.classified(name)
    wrong = {field: kinds for field, kinds in results.items() if kinds[0] != kinds[1]}
    assert len(results) >= 40 and len(wrong) <= len(results) / 10, wrong


@pytest.mark.parametrize(
    ("obstacle", "stops"),
    [
        ({"domain.mask": "max(abs(x - 24) > 1, abs(y - 8) < 0.6)"}, True),
        ({"domain.mask": "abs(x - 24) > 1"}, True),
        ({"m": "0.25 + 0.5*(x > 24)"}, True),
        ({"domain.mask": "max(abs(x - 24) > 1, abs(y - 8) < 6)"}, False),
    ],
    ids=["narrow gap", "closed wall", "hostile ground", "wide gap"],
)
@pytest.mark.slow
def test_a_front_that_is_held_up_has_stopped(obstacle, stops):
    setting = {"domain.size": [40, 16], "domain.cells": [100, 40], "species.N.initial": "x < 4"}
    changes = setting | obstacle | {"time.end": 160, "solver.order": 2, "solver.tolerance": 1e-4}
    summary = quiet(rdsim.load("allee-invasion", **changes)).summary
    assert (summary["verdict"]["outcome"] == "stopped") == stops
    assert summary["pattern"]["front_speed"] == (0 if stops else pytest.approx(0.354, rel=0.05))


@pytest.mark.slow
@pytest.mark.parametrize("end", [36, 58])
def test_a_fading_release_is_dying_out(end):
    scenario = rdsim.load("allee-failed-invasion", **{"time.end": end, "domain.cells": 64})
    assert quiet(scenario).summary["verdict"]["outcome"] == "dying-out"


@pytest.mark.slow
@pytest.mark.parametrize("end", [27, 33, 39])
def test_a_ring_is_a_pulse_at_every_radius(end):
    scenario = rdsim.load("epidemic", **{"time.end": end, "domain.cells": 128})
    assert quiet(scenario).summary["pattern"]["kind"] == "pulse"


def test_a_spirals_wavelength_is_that_of_its_arms_beside_a_swing_of_the_whole_habitat():
    field = np.cos(R / 5 - ANGLE) + 0.9 * np.cos(np.pi * X / 120)
    appearance = Appearance(field, Grid((120, 100), (120, 100), (False, False)))
    assert appearance.pattern.wavelength > 120
    assert appearance.named("spirals").wavelength == pytest.approx(10 * np.pi, rel=0.15)
