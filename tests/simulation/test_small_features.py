"""Nothing falls between the points of the grid, or between the steps."""

import numpy as np
import pytest
import scipy.integrate
import scipy.special

import rdsim
from solved_problems import on_a_line
from support import (
    ALL_SCHEMES,
    centres,
    ends,
    final,
    model,
    population,
    quiet,
    relative_error,
    values,
)

FIXED = {"scheme": "rkc", "tolerance": 1e-6}
R2 = "((x - 5.03)^2 + (y - 4.91)^2)"


@pytest.mark.parametrize(
    ("initial", "dimensions", "total"),
    [
        ("abs(x - 5.03) < 0.001", 1, 0.002),
        ("exp(-(x - 5.03)^2/1e-4)", 1, np.sqrt(1e-4 * np.pi)),
        ("max(0, 1 - 50*abs(x - 5.03))", 1, 0.02),
        ("x < 0.01", 1, 0.01),
        (f"{R2} < 0.05^2", 2, np.pi * 0.05**2),
        (f"3*heaviside(0.01 - {R2})", 2, 0.03 * np.pi),
        (f"exp(-{R2}/0.001)", 2, 0.001 * np.pi),
        (f"(1 - tanh((sqrt({R2}) - 0.1)/0.001))/2", 2, 0.01 * np.pi),
        (f"where(4 < {R2} < 4.1, 2, 0)", 2, 0.2 * np.pi),
        ("abs(x - y - 0.2) < 0.01", 2, 0.02 * 9.8),
        ("(abs(x - 2.1) < 0.02)*(abs(y - 7.3) < 0.03)", 2, 0.0024),
        (f"{R2} + (z - 3.3)^2 < 0.1^2", 3, 4 / 3 * np.pi * 0.001),
    ],
)
def test_a_release_smaller_than_a_cell_keeps_its_total(initial, dimensions, total):
    grid = {"size": [10] * dimensions, "cells": [16] * dimensions}
    first, _ = ends(population("0", initial, end=0.01, order=2, **grid, **FIXED))
    assert first.mean() * 10**dimensions == pytest.approx(total, rel=2e-3)


def test_a_tiny_release_grows_into_the_radial_solution():
    run = quiet(population("u*(1 - u)/2", "(x - 15)^2 + (y - 15)^2 < 0.2^2", size=[30, 30], end=6))
    radial = on_a_line(
        lambda r, t, u: [u * (1 - u) / 2], [1], lambda r: [1.0 * (r < 0.2)], 20, 6, dimensions=2
    )
    x, y = centres([30, 30], run.summary["cells"])
    assert run.series.u_total[0] == pytest.approx(0.04 * np.pi, rel=1e-3)
    assert relative_error(values(run)[0, -1], radial(np.hypot(x - 15, y - 15))[0]) < 2e-3
    assert run.summary["solver"]["method"] == "fd" and not run.summary["warnings"]


def test_colonies_spread_from_scattered_cells_and_stay_in_bounds():
    run = quiet(population("u*(1 - u)", "noise > 0.998", size=[40, 40], end=12, frames=3))
    assert values(run).min() > -1e-4 and values(run).max() < 1 + 1e-3
    assert run.series.u_mean[0] < 0.003 and run.series.u_mean[-1] > 0.2


def test_a_smooth_bump_gets_a_method_of_high_order():
    bump = "5*exp(-((x - 20)^2 + (y - 20)^2)/10)"
    summary = quiet(model("u - u^3", 1, bump, size=[40, 40], end=1)).summary
    assert summary["solver"].get("order") != 2 and max(summary["cells"]) <= 192


@pytest.mark.parametrize(("cells", "width"), [([200, 100], 0.6), ([200, 11], 0.05), (None, 0.3)])
def test_a_front_runs_along_a_narrow_river_as_on_a_line(cells, width):
    river = {"mask": f"abs(y - 10.3) < {width}/2"}
    run = quiet(population("u*(1 - u)", "x < 5", size=[20, 20], cells=cells, end=3, domain=river))
    line = on_a_line(lambda x, t, u: [u * (1 - u)], [1], lambda x: [1.0 * (x < 5)], 20, 3)
    expected = 20 * width * line(centres([20], [999])[0]).mean()
    assert run.series.u_total[-1] == pytest.approx(expected, rel=2e-3)


def test_a_fence_thinner_than_a_cell_holds():
    fenced = {"domain": {"mask": "abs(x - 1.52) > 0.005"}, "cells": [12, 8], "end": 20}
    (u,) = final(population("0", "x < 1", **fenced, **FIXED))
    assert u[:, :5].min() > 0.6 and np.abs(u[:, 7:]).max() < 1e-12


def test_a_thin_layer_of_low_diffusivity_resists_as_it_should():
    sides = {"left": {"value": 1}, "right": {"value": 0}}
    layer = "where(abs(x - 0.52) < 0.001, 0.002, 1)"  # as much as all the rest
    (u,) = final(population("0", "0", layer, size=[1], cells=[10], end=9, boundary=sides, **FIXED))
    assert (u[0] - u[1]) / 0.1 == pytest.approx(1 / 1.998, rel=1e-3)


def test_a_small_source_feeds_in_its_whole_rate():
    source = {"parameters": {"feed": f"7*({R2} < 0.01)"}, "size": [10, 10], "cells": [16, 16]}
    u = final(population("feed", "0", end=2, **source, **FIXED))
    assert 100 * u.mean() == pytest.approx(0.14 * np.pi, rel=2e-3)


def test_fine_ground_is_resolved():
    ground = "1 + 0.9*cos(40*x)"
    sides = {"left": {"value": 0}, "right": {"value": 1}}
    run = quiet(population("0", "0", ground, size=[5], end=150, boundary=sides))
    x = np.linspace(0, 5, 20001)
    resistance = scipy.integrate.cumulative_trapezoid(1 / (1 + 0.9 * np.cos(40 * x)), x, initial=0)
    exact = np.interp(run.fields.x, x, resistance / resistance[-1])
    assert relative_error(values(run)[0, -1], exact) < 2e-3


STIMULI = [
    ("(t > on)*(t < on + 0.01)", 0.01),
    ("abs(t - on) < 1e-4", 2e-4),
    ("heaviside(t - on)*exp(-50*abs(t - on))", 0.02),
    ("exp(-((t - on)/0.01)^2)", 0.01 * np.sqrt(np.pi)),
    ("max(0, 1 - 100*abs(t - on))", 0.01),
    ("sin(2*pi*t/10) > 0.9999", 100 * np.arccos(0.9999) / np.pi),
    pytest.param(
        "exp(2000*(sin(2*pi*t/10) - 1))", 100 * scipy.special.i0e(2000), marks=pytest.mark.slow
    ),
    ("(x < 0.5)*(on < t < on + 0.02)", 0.01),
    ("abs(t - on - x) < 0.01", 0.02),
]


def stimulated(stimulus, **solver):
    return model(stimulus, 1, "0", size=[1], end=100, frames=2, parameters={"on": 61.7}, **solver)


@pytest.mark.parametrize(("stimulus", "dose"), STIMULI)
def test_a_brief_stimulus_gives_its_whole_dose(stimulus, dose):
    assert quiet(stimulated(stimulus)).series.u_mean[-1] == pytest.approx(dose, rel=2e-3)


@pytest.mark.parametrize("scheme", ALL_SCHEMES)
@pytest.mark.parametrize("dt", [None, 0.03])
def test_every_scheme_steps_on_to_a_switch(scheme, dt):
    steps = {"dt": dt} if dt or scheme == "euler" else {"tolerance": 1e-4}
    scenario = stimulated(STIMULI[0][0], cells=[2], scheme=scheme, **steps)
    scenario = rdsim.load(scenario, on=0.617, **{"time.end": 1})
    np.testing.assert_allclose(final(scenario), 0.01, rtol=1e-9)


def test_a_brief_flux_through_a_side_gives_its_whole_dose():
    sides = {"left": {"flux": "3*(61.7 < t < 61.72)"}}
    run = quiet(population("0", "0", size=[1], end=100, boundary=sides))
    assert run.series.u_total[-1] == pytest.approx(0.06, rel=1e-6)


def test_a_late_stimulus_sends_a_pulse_down_a_cable():
    species = {
        "v": {
            "reaction": "h*v^2*(1 - v)/0.3 - v/6 + 0.2*(x < 0.5)*(100 < t < 101)",
            "diffusion": 0.001,
            "initial": 0,
        },
        "h": {"reaction": "where(v < 0.13, (1 - h)/120, -h/150)", "initial": 1},
    }
    run = quiet(model(species=species, size=[2], cells=[200], end=200, frames=20))
    assert run.fields.v[:, -1].max() == pytest.approx(0.945, abs=0.005)


@pytest.mark.slow
def test_a_front_behind_a_threshold_moves_at_its_speed():
    scenario = population("heaviside(u - 0.3) - u", "(1 - tanh(x - 5))/2", size=[30], end=20)
    total = quiet(rdsim.load(scenario, **{"time.frames": 4})).series.u_total
    assert (total[4] - total[3]) / 5 == pytest.approx(0.4 / np.sqrt(0.21), rel=1e-3)


@pytest.mark.parametrize("dimensions", [1, 2, 3])
def test_a_sharp_start_keeps_its_centre_its_spread_and_its_bounds(dimensions):
    middle, radius = np.array([5.03, 4.91, 5.27])[:dimensions], 1.3
    r2 = " + ".join(f"({name} - {at})^2" for name, at in zip("xyz", middle, strict=False))
    size, cells = [10] * dimensions, [20, 16, 13][:dimensions]
    ball = population("0", f"{r2} < {radius}^2", size=size, cells=cells, end=0.01, order=8, **FIXED)
    (u,), _ = ends(ball)
    assert u.min() == 0 and u.max() < 1 + 1e-6
    for x, at, n in zip(centres(size, cells), middle, cells, strict=True):
        assert (u * x).sum() / u.sum() == pytest.approx(at, abs=1e-4)
        spread = radius**2 / (dimensions + 2) + (10 / n) ** 2 / 4
        assert (u * (x - at) ** 2).sum() / u.sum() == pytest.approx(spread, rel=1e-3)


@pytest.mark.parametrize("boundary", ["periodic", "neumann"])
@pytest.mark.parametrize("reaction", ["u*(1 - u)", "3*u*(1 - u)*(u - 0.2)"])
def test_a_start_with_jumps_converges_at_high_order_and_stays_positive(boundary, reaction):
    def run(cells):
        ground = {"size": [20], "cells": [cells], "domain": {"boundary": boundary}}
        start = "0.9*(x < 2.2137) + 0.1*(9.01 < x < 11.3)*x"
        solver = {"scheme": "rock4", "tolerance": 1e-8, "order": 8}
        return values(quiet(population(reaction, start, end=2, frames=40, **ground, **solver)))[0]

    runs = {cells: run(cells) for cells in (60, 180, 540)}  # these share their centres
    errors = [relative_error(runs[n][-1], runs[540][-1, 270 // n :: 540 // n]) for n in (60, 180)]
    # What is left of third order depends on where in its cell a straight jump lies.
    assert errors[0] < 0.01 * (20 / 60) ** 3 and errors[1] < 0.01 * (20 / 180) ** 3
    assert min(u.min() for u in runs.values()) > -1e-5
