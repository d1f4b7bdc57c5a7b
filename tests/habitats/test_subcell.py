"""Cells average what the equation uses, keep barriers, and measure what they leave out."""

import json

import numpy as np
import pytest

import rdsim
from rdsim.discretisation.habitat import Habitat
from rdsim.discretisation.subcell import subcell_errors
from rdsim.simulation.problem import Choice, Problem
from support import ends, final, population

FIXED = {"scheme": "rkc", "order": 2, "tolerance": 1e-6}
ONE_STEP = {"scheme": "euler", "dt": 1e-3, "end": 1e-3}


def slow(*values):
    return [pytest.param(value, marks=pytest.mark.slow) for value in values]


@pytest.fixture
def raster(tmp_path):
    """Save values, indexed [y, x], as a map with pixels of size 1."""

    def saved(values, **options):
        path = tmp_path / f"{len(list(tmp_path.iterdir()))}.asc"
        rows, columns = np.shape(values)
        header = f"ncols {columns}\nnrows {rows}\nxllcorner 0\nyllcorner 0\ncellsize 1"
        np.savetxt(path, np.flipud(values), header=header, comments="")
        return {"file": str(path), **options}

    return saved


def equation_of(source):
    problem = Problem(rdsim.load(source))
    return problem.equation(Choice(problem.cells, "rkc", 2, 1e-6, None, "means"))


def classes(count, shape=(24, 30)):
    return np.random.default_rng(count).integers(count, size=shape)


@pytest.mark.parametrize("cells", [(7, 9), *slow((1, 1), (5, 4), (45, 31))])
@pytest.mark.parametrize(
    ("reaction", "rate"),
    [
        ("u*(1 - u/K)", lambda u, r, K: u * (1 - u / K)),
        ("r*u*(1 - u/K)", lambda u, r, K: r * u * (1 - u / K)),
        ("where(K == 10, -u, r - u/K)", lambda u, r, K: np.where(K == 10, -u, r - u / K)),
        ("r*u/(K + u) - u^2/9", lambda u, r, K: r * u / (K + u) - u**2 / 9),
    ],
)
def test_a_mosaic_has_the_mean_of_its_rates(raster, reaction, rate, cells):
    cover = classes(3)
    r, K = np.array([3, 1, 0.5])[cover], np.array([1.0, 4, 10])[cover]
    maps = {"r": raster(r), "K": raster(K)}
    source = population(reaction, 2, 0, size=[30, 24], cells=cells, parameters=maps, **ONE_STEP)
    assert (final(source).mean() - 2) / 1e-3 == pytest.approx(rate(2, r, K).mean(), rel=1e-9)


@pytest.mark.parametrize(
    ("rate", "mean"),
    [
        ("cos(2*pi*x)", 0),
        ("sin(64*pi*x) > 0.5", 1 / 3),
        ("(sin(2*pi*x) > 0)*u*(1 + (sin(2*pi*x + 1) > 0))", 1 - 1 / (2 * np.pi)),
        ("u/(u + 3*(cos(2*pi*x) > 0))", 5 / 8),
        ("(x > 5.01)*exp(-(x - 5.01)^2/1e-6)*1e4", 10 * np.sqrt(np.pi) / 2 / 16),
    ],
)
def test_a_period_that_divides_the_cells_has_its_true_mean(rate, mean):
    (u,) = final(population(rate, 1, 0, size=[16], cells=[16], **ONE_STEP))
    assert (u.mean() - 1) / 1e-3 == pytest.approx(mean, abs=1e-3)


@pytest.mark.parametrize(
    ("change", "added"),
    [
        ("max(u, 5*(abs(x - 41.3) < 0.05))", 0.4),
        ("max(u - 2*(abs(x - 41.3) < 0.1), 0)", -0.2),
        ("u/(1 + 3*u*(cos(2*pi*x) > 0))", -37.5),
        ("max(u, 3 - 5000*(x - 41.3)^2)", 0.16 / 3),
    ],
)
def test_a_cell_gets_the_mean_of_an_events_result(change, added):
    source = population("0", 1, size=[100], cells=[50], **FIXED)
    u = final(source | {"events": [{"at": 0.5, "set": {"u": change}}]})
    assert 100 * (u.mean() - 1) == pytest.approx(added, rel=2e-3)


def test_an_event_reads_a_map_at_its_own_resolution(raster):
    quota = classes(7)
    source = population(
        "0", 3, size=[30, 24], cells=[4, 5], parameters={"q": raster(quota)}, **FIXED
    )
    u = final(source | {"events": [{"at": 0.5, "set": {"u": "max(u - q, 0)"}}]})
    assert u.mean() == pytest.approx(np.maximum(3 - quota, 0).mean(), rel=1e-12)


def test_a_release_on_a_shore_keeps_the_part_that_is_in_the_habitat():
    source = population("0", "abs(x - 5.2) < 0.2", size=[9], cells=[9], domain={"mask": "x < 5.3"})
    sampler = equation_of(source).sampler
    assert (sampler.initial_state() * sampler.volumes).sum() == pytest.approx(0.3)


def test_a_release_at_the_centre_of_a_sphere_has_its_volume():
    equation = equation_of(
        population("0", "x < 0.1", size=[9], cells=[9], domain={"geometry": "spherical"})
    )
    assert (equation.sampler.initial_state() * equation.weights).sum() == pytest.approx(
        4e-3 / 3 * np.pi
    )


def winding_river(shape=(40, 60)):
    """Return where a line of pixels is that touch at least at corners, and what is west of it."""
    y, x = np.indices(shape)
    course = np.round(30 + 9 * np.sin(y / 9)).astype(int)
    return x == course, x < course


@pytest.mark.parametrize("cells", [(7, 5), *slow((4, 3), (15, 10), (23, 17), (90, 50))])
@pytest.mark.parametrize("by", ["mask", "diffusivity"])
def test_a_river_of_one_pixel_holds_on_any_grid(raster, by, cells):
    river, west = winding_river()
    land = {"land": raster(1.0 * ~river), "west": raster(1.0 * west)}
    source = population(
        "west*(1 - u) + u*(1 - u)",
        "west",
        100 if by == "mask" else "100*land",
        size=[60, 40],
        cells=cells,
        end=30,
        parameters=land,
        domain={"mask": "land"} if by == "mask" else None,
        **FIXED,
    )
    (u,) = final(source)
    assert (u[:, 0] > 0.999).all() and (u[:, -1] == 0).all()


@pytest.mark.parametrize("width", [0.4, *slow(0.002, 0.1, 0.7)])
@pytest.mark.parametrize("by", ["mask", "diffusivity"])
def test_a_slanting_fence_holds_across_an_island(by, width):
    across, island = "(0.8*x + 0.6*y - 7.13)", "((x - 5)^2 + (y - 5)^2 < 4.6^2)"
    land = f"(abs({across}) > {width / 2})"
    mask, diffusivity = (f"{island}*{land}", 5) if by == "mask" else (island, f"5*{land}")
    ground = {"size": [10, 10], "cells": [11, 10], "domain": {"mask": mask}}
    (u,) = final(population("u*(1 - u)", f"{across} < 0", diffusivity, end=30, **ground, **FIXED))
    assert u[2, 2] > 0.999 and u[7, 8] == 0


@pytest.mark.slow
def test_polygons_cut_cells_and_a_thin_gap_between_them_holds(tmp_path):
    pytest.importorskip("shapely")
    west, east = [[1, 1], [6, 1], [4, 9], [1, 8]], [[6.01, 1], [9, 2], [9, 9], [4.01, 9]]
    shapes = {
        "type": "MultiPolygon",
        "coordinates": [[[*c, c[0]]] for c in np.multiply([west, east], 1000).tolist()],
    }
    (tmp_path / "land.geojson").write_text(json.dumps(shapes))
    domain = {"mask": {"file": str(tmp_path / "land.geojson")}}
    source = population(
        "u*(1 - u)",
        "x < 3000",
        5e6,
        size=[1e4, 1e4],
        cells=[13, 11],
        end=30,
        domain=domain,
        **FIXED,
    )
    assert equation_of(source).weights.mean() == pytest.approx(0.60925, rel=5e-4)
    (u,) = final(source)
    assert u[5, 2] > 0.999 and u[5, 10] == 0


@pytest.mark.parametrize("cells", [(5, 4), (8, 7), (41, 37)])
def test_a_map_keeps_its_area_on_any_grid(raster, cells):
    land = classes(3) > 0
    source = population("0", 1, size=[30, 24], cells=cells, domain={"mask": raster(1.0 * land)})
    assert Habitat(equation_of(source).sampler).capacities.mean() == pytest.approx(land.mean())


@pytest.mark.parametrize("axis", [0, 1])
def test_layers_on_a_map_conduct_in_series_and_side_by_side(raster, axis):
    layers = np.broadcast_to(10.0 ** -classes(3, 30), (24, 30))
    source = population("0", 1, "D", size=[30, 24], cells=[4, 5], parameters={"D": raster(layers)})
    sampler = equation_of(source).sampler
    faces = sampler.conductivity(("parameter", "D"), axis)
    if axis:
        assert faces.mean() == pytest.approx(layers.mean())
    else:
        last = sampler.conductivity(("parameter", "D"), 0, 1)[0, -1]
        resistance = np.dot([0.5, 1, 1, 1, 0.5], 1 / np.append(faces[0], last)) / 4
        assert resistance == pytest.approx((1 / layers).mean())


def subcell_error(source):
    equation = equation_of(source)
    return equation.subcell_errors([0, equation.scenario.time.end], ends(source))[0]


@pytest.mark.parametrize(
    ("reaction", "initial", "diffusivity"),
    [
        ("where(cos(2*pi*x) > 0, 3, -2)*u - u^2", 0.5, 1),
        ("where(cos(2*pi*x) > 0, 3, -2)*u - u^2", 0.5, 20),
        ("u*(1 - u/(2 + cos(6*pi*x)))", 0.5, 0.1),
        ("1 + sin(2*pi*x) - u", 0, 1),
        ("u*(1 - u)/20", "cos(2*pi*x) > 0", 0.02),
        ("50*(abs(x - 3.2) < 0.01) - u/4", 0, 3),
    ],
)
def test_the_unseen_error_is_right_to_a_small_factor(reaction, initial, diffusivity):
    def source(cells):
        return population(
            reaction,
            initial,
            diffusivity,
            size=[8],
            cells=[cells],
            end=10,
            **FIXED | {"scheme": "rosenbrock"},
        )

    true = np.sqrt(
        np.mean((final(source(1024))[0].reshape(8, -1) - final(source(8))[0][:, None]) ** 2)
    )
    if "abs" in reaction:
        true = np.sqrt(
            np.mean((final(source(1024))[0].reshape(8, -1).mean(1) - final(source(8))[0]) ** 2)
        )
    assert true / 3 < subcell_error(source(8)) < 3 * true


@pytest.mark.parametrize(
    "changes",
    [
        {"species.u.reaction": "(x < 4.13)*u - u^2"},
        {"species.u.initial": "(x - 5)^2 + (y - 5)^2 < 9"},
        {"species.u.diffusion": "1 + (x > 4.13)"},
        {"domain.mask": "(x - 5)^2 + (y - 5)^2 < 25", "species.u.boundary.shore": {"value": 0}},
    ],
)
def test_ground_that_the_grid_shows_has_no_unseen_error(changes):
    source = population("u*(1 - u)", "0.1 + x/20", size=[10, 10], cells=[33, 29], **FIXED)
    assert subcell_error(rdsim.load(source, **changes)) < 1e-6


def test_a_corridor_that_the_grid_severs_counts_in_the_error(raster):
    corridor = np.zeros((16, 16))
    corridor[[1, 3], 1:15] = corridor[1:4, 14] = corridor[3:, 1] = corridor[8:, :8] = 1
    source = population(
        "u*(1 - u)",
        "y < 2",
        50,
        size=[16, 16],
        cells=[4, 4],
        end=30,
        domain={"mask": raster(corridor)},
        **FIXED,
    )
    assert np.nanmin(final(source)) > 0.99 or subcell_error(source) > 0.1


@pytest.mark.parametrize("mask", ["land", "abs(0.8*x + 0.6*y - 31.3) > 0.1"])
def test_a_window_has_the_same_bits_as_the_whole_grid(raster, mask):
    river, _ = winding_river()
    maps = {"land": raster(1.0 * ~river), "K": raster(1.0 + classes(3, (40, 60)))}
    ground = {"size": [60, 40], "cells": [13, 19], "parameters": maps, "domain": {"mask": mask}}
    problem = Problem(rdsim.load(population("u/(K + u) - (x < 17)", "K*(y < 23)", "K", **ground)))
    choice = Choice(problem.cells, "rkc", 2, 1e-6, None, "means")
    whole, part = problem.equation(choice), problem.equation(choice, np.arange(8, 12))
    assert part.formulas == whole.formulas
    np.testing.assert_array_equal(part.maps, np.array(whole.maps)[:, 8:12])
    np.testing.assert_array_equal(part.sampler.initial(0), whole.sampler.initial(0)[8:12])


def test_a_winding_lethal_coast_hides_nothing_within_the_cells():
    coast = "((x - 300)/280)^2 + ((y - 250)/230)^2 < 0.85 + 0.15*sin(x/19)*sin(y/13)"
    shore, box = {"shore": {"value": 0}}, {"size": (600, 500), "domain": {"mask": coast}}
    problem = Problem(rdsim.load(population("u*(1 - u)", "1", boundary=shore, end=50, **box)))
    sampler = problem.sampler((204, 170))
    assert subcell_errors(sampler, [0, 50], [sampler.initial_state()] * 2)[0] < 1e-3
