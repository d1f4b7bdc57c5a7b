"""Kernels, means and integrals in a run."""

import numpy as np
import pytest
from scipy import integrate, special

import rdsim
from rdsim.base.errors import collected_warnings
from rdsim.discretisation.convolution import Convolution, keeping_tails
from rdsim.discretisation.kernel_weights import cell_weights, exact_factors, factors_of
from rdsim.model.expressions.parser import parse
from rdsim.model.grid import Grid
from rdsim.model.radial_kernels import radial_kernel
from rdsim.simulation.problem import Problem
from rdsim.simulation.scales import Scales
from rdsim.simulation.selection import first_choice
from rdsim_kernels.cpu.device import CpuDevice
from rdsim_kernels.numpy_device import NumpyDevice
from support import centres, ends, final, fitted_order, model, quiet, state_of, values


def kernel(text, dimension):
    return radial_kernel("near", parse(text, "near", {"r": ("distance",)}), {}, dimension)


def scenario(equation, initial, near="r < 0.5", signed=False, **rest):
    u = {"equation": equation, "initial": initial, "signed": signed}
    kernels = {"kernels": {"near": near}} if "near" in equation else {}
    return model(species={"u": u}, threads=1, **rest) | kernels


def cell_factors(near, grid, sharpened):
    return factors_of(cell_weights(near, grid, sharpened), grid)


def response(factors, grid):
    """To one unit in the first cell."""
    source = np.zeros(grid.shape)
    source.flat[0] = 1
    return Convolution(NumpyDevice(), grid, factors, False)(source)


@pytest.mark.parametrize("wraps", [False, True])
@pytest.mark.parametrize("radius", [0.03, 0.73, 8.2])
def test_a_top_hat_is_integrated_over_both_cells_and_folded_into_the_box(radius, wraps):
    grid, h = Grid((3.0,), (15,), (wraps,)), 0.2

    def weight(s):
        """The part of a triangle of half width h about s that lies under the top hat."""
        low, high = (((end - s) / h).clip(-1, 1) for end in (-radius, radius))
        return (high - high * abs(high) / 2 - low + low * abs(low) / 2) * h / (2 * radius)

    laps = np.arange(-4, 5)[:, None]
    images = h / 2 + 3 * laps if wraps else np.vstack([6 * laps + h / 2, 6 * laps - h / 2])
    found = response(cell_factors(kernel(f"r < {radius}", 1), grid, False), grid)
    direct = keeping_tails(
        NumpyDevice(), grid, cell_weights(kernel(f"r < {radius}", 1), grid, False)
    )
    assert direct(np.eye(15)[0]) == pytest.approx(found, abs=1e-15)
    assert found == pytest.approx(weight(grid.centres(0) - images).sum(axis=0), abs=1e-12)


@pytest.mark.parametrize(
    ("text", "dimension", "sharpened", "order"),
    [
        *[("r < 0.83", d, False, 2) for d in (1, 2, 3)],
        ("r < 0.83", 1, True, 3),
        ("r < 0.83", 2, True, 3),
        ("exp(-r)/r", 2, False, 2),
        ("1/(1 + r^2)^2", 2, False, 2),
        ("exp(-r/9)", 2, False, 2),
        ("exp(-r^2)", 2, True, 4),
        ("exp(-2*r)", 1, True, 4),
    ],
)
def test_cell_weights_converge_and_none_is_negative(text, dimension, sharpened, order):
    """Where a jump cuts the cells varies from grid to grid, so the order is fitted over many."""
    near, errors, counts = kernel(text, dimension), [], (21, 29, 41, 57, 81, 113)
    for n in counts[: 2 if dimension == 3 else None]:
        grid = Grid(
            (5.0, 4.0, 3.0)[:dimension],
            (n, n - 2, n - 4)[:dimension],
            (False, True, False)[:dimension],
        )
        factors, mode = cell_factors(near, grid, sharpened), (1, 1, 2)[-dimension:]
        errors.append(abs(factors[mode] - near.transform(grid.k2()[mode] ** 0.5)))
        assert response(factors, grid).min() > -1e-15
    assert fitted_order(counts[: len(errors)], errors) < 0.15 - order


def test_a_sharpened_kernel_that_is_narrower_than_a_cell_keeps_its_variance():
    weights = cell_weights(kernel("r < 0.2", 1), Grid((9.0,), (9,), (False,)), True)
    assert 2 * weights @ np.arange(10) ** 2 == pytest.approx(0.2**2 / 3, rel=1e-12)
    assert weights.min() >= 0


def test_a_top_hat_far_wider_than_the_box_is_the_mean():
    grid = Grid((5.0, 4.0), (15, 9), (False, True))
    for factors in (
        cell_factors(kernel("r < 1e4", 2), grid, False),
        exact_factors(kernel("r < 1e4", 2), grid),
    ):
        assert response(factors, grid) == pytest.approx(1 / grid.count, rel=1e-4)


def test_a_large_grid_has_the_kernels_own_transform():
    grid = Grid((9.0, 7.0), (150, 101), (False, True))
    k = np.sqrt(grid.k2()).clip(1e-9)
    assert exact_factors(kernel("r < 1", 2), grid) == pytest.approx(
        2 * special.j1(k) / k, abs=1e-12
    )


@pytest.mark.parametrize("device", [NumpyDevice, lambda: CpuDevice(1)])
def test_a_tail_keeps_its_digits_and_empty_ground_stays_empty(device):
    grid = Grid((45.0, 3.0), (45, 15), (False, False))
    x = np.broadcast_to(grid.centres(0), grid.shape)
    factors = cell_factors(kernel("r < 1.5", 2), grid, False)
    found = Convolution(device(), grid, factors, True)(np.exp(-3 * x) * (x < 36))
    gain = (found / np.exp(-3 * x))[:, 3:33]
    assert gain == pytest.approx(gain[0, 0], rel=1e-5)
    assert not found[x > 39].any()


GROWTH = {1: np.sinc, 2: lambda a: 2 * special.j1(np.pi * a) / (np.pi * a)}


@pytest.mark.parametrize(
    ("solver", "cells"),
    [
        ({}, None),
        ({"method": "spectral"}, [45, 7]),
        ({"method": "fd"}, [95]),
        ({"order": 2}, [1801]),
    ],
)
def test_waves_of_the_nonlocal_fisher_model_grow_as_theory_says(solver, cells):
    dimension, k, d = len(cells or [0]), 8.1563, 0.001
    size = [6 * np.pi / k, 1][:dimension]
    text = f"{d}*laplacian(u) + u*(1 - near(u))"
    first, last = ends(
        scenario(text, f"1 + 1e-6*cos({k}*x)", size=size, cells=cells, end=9, **solver)
    )
    exact = -d * k**2 - GROWTH[dimension](k / 2 / np.pi)
    assert np.log(last.std() / first.std()) / 9 == pytest.approx(exact, rel=1e-3)


@pytest.mark.slow
def test_an_invasion_by_dispersal_keeps_its_speed_and_seeds_nothing_ahead():
    """Round-off would fill the box by t = 40. A cut at 1e-15 would slow the front by 0.7%."""
    source = scenario(
        "near(u) - u + u*(1 - u)",
        "x < 3",
        "r < 1",
        size=[330],
        cells=[2640],
        end=300,
        order=8,
        dt=0.1,
        scheme="rk4",
    )
    with collected_warnings(), rdsim.Simulation(source) as simulation:
        u = np.zeros((3, 2640))
        for i in (1, 2):
            simulation.advance_to(150 * i)
            u[i] = state_of(simulation)[0]
    assert u.min() >= 0
    assert u[-1, -200:].max() < 1e-20
    steepness = np.linspace(1, 3, 20001)
    speeds = np.sinh(steepness) / steepness**2
    lag = 1.5 / steepness[speeds.argmin()] * np.log(2)  # Bramson's
    assert ((u[2] - u[1]).sum() / 8 + lag) / 150 == pytest.approx(speeds.min(), rel=2e-3)


POND = {"mask": "(x - 2)^2 + (y - 1.4)^2 < 1.7"}


@pytest.mark.parametrize("domain", [{}, {"boundary": "periodic"}, POND])
def test_dispersal_conserves_the_total_and_ends_level(domain):
    source = scenario(
        "near(u) - u",
        "x < 1.5",
        "exp(-r)",
        size=[4, 3],
        cells=[21, 15],
        domain=domain,
        end=60,
        frames=3,
    )
    run = quiet(source)
    totals = np.asarray(run.series["u_total"])
    assert totals == pytest.approx(totals[0], rel=1e-13)
    assert np.nanmin(values(run)) >= 0
    assert np.nanstd(values(run)[0, -1]) < 1e-3


def test_at_a_mask_the_weight_that_falls_outside_stays_at_home():
    source = scenario(
        "near(u) - u",
        "x",
        "r < 1",
        size=[6],
        cells=[301],
        domain={"mask": "abs(x - 3) < 1.9"},
        end=1e-4,
    )
    (first,), (last,) = ends(source)
    (x,) = centres([6], [301])
    exact = (np.minimum(4.9 - x, 1) ** 2 - np.minimum(x - 1.1, 1) ** 2) / 4
    assert np.abs((last - first) / 1e-4 - exact)[57:-57].mean() < 1e-4


@pytest.mark.parametrize(
    ("solver", "domain", "area"),
    [({"method": "spectral"}, {}, 12), ({"method": "fd"}, {}, 12), ({}, POND, 1.7 * np.pi)],
)
def test_means_and_integrals_are_over_the_habitat(solver, domain, area):
    source = scenario(
        "u*(1 - integral(u)/5 - mean(u^2)/mean(u))",
        "1 + 0.3*cos(pi*x/4)",
        size=[4, 3],
        cells=[45, 35],
        domain=domain,
        tolerance=1e-7,
        **solver,
    )
    (first,), (last,) = ends(source)
    spread = 0.045 if not domain else 0.045 * (1 - 2 * special.j1(a := 1.7**0.5 * np.pi / 2) / a)
    exact = integrate.solve_ivp(
        lambda t, m: m * (1 - (area / 5 + 1 + spread) * m), (0, 1), [1], rtol=1e-10
    )
    inside = first > 0
    assert (last / first.clip(0.1))[inside] == pytest.approx(
        exact.y[0, -1], rel=2e-4 if domain else 1e-6
    )


@pytest.mark.parametrize(
    "equation",
    [
        pytest.param("0.1*laplacian(u) - 0.05*div(u*grad(near(u)))", marks=pytest.mark.slow),
        pytest.param("0.1*laplacian(u) - 0.05*ddx(u*near(ddx(u)))", marks=pytest.mark.slow),
        "near(u*(1 - near(u))) - u/2",
        pytest.param("0.1*laplacian(u) + u*(1 - near(delay(u, 0.3)))", marks=pytest.mark.slow),
    ],
)
def test_both_methods_agree_wherever_a_kernel_stands(equation):
    def last(n, **solver):
        start = "1 + 0.4*cos(pi*x/3)*cos(pi*y/2)"
        return final(
            scenario(equation, start, size=[3, 2], cells=[5 * n, 3 * n], tolerance=1e-7, **solver)
        )

    errors = [np.abs(last(n, order=2) - last(n, method="spectral")).max() for n in (5, 9)]
    assert errors[1] < 2e-3
    assert fitted_order([1 / 5, 1 / 9], errors) > 1.8


@pytest.mark.parametrize("method", ["spectral", "fd"])
def test_a_new_width_takes_effect(method):
    source = scenario(
        "near(u) - u",
        "2 + cos(2*x)",
        "r < w",
        size=[np.pi],
        cells=[45],
        parameters={"w": 0.5},
        method=method,
    )
    with collected_warnings(), rdsim.Simulation(source) as simulation:
        start = state_of(simulation).std()
        simulation.advance_to(1)
        simulation.set_parameters(w=1.2)
        simulation.advance_to(2)
        with pytest.raises(rdsim.InputError, match=r"kernels\.near.*zero"):
            simulation.set_parameters(w=0)
        exact = np.exp(np.sin(1) - 1 + np.sin(2.4) / 2.4 - 1)
        assert state_of(simulation).std() / start == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize("crowding", ["near(u)", "mean(u)", "integral(u)/3", "near(mean(u))"])
def test_steps_without_error_control_feel_how_fast_a_nonlocal_term_is(crowding):
    """At u = 1 the rate does not depend on the cell's own value, yet it decays at 50."""
    source = scenario(f"50*u*(1 - {crowding})", "1.001", size=[3], cells=[15], scheme="euler")
    assert final(source) == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize(
    ("equation", "method"),
    [
        ("0.01*laplacian(u) + u*(1 - near(u)) + div(u*grad(u))/99", "spectral"),
        ("near(u) - u^2", "fd"),
    ],
)
def test_a_resumed_run_has_the_same_bits(tmp_path, equation, method):
    def source(end):
        return scenario(
            equation,
            "1 + noise/9",
            cells=[25, 15],
            end=end,
            frames=end,
            method=method,
            tolerance=1e-4,
        )

    quiet(source(2), tmp_path)
    with collected_warnings():
        resumed = rdsim.resume(tmp_path, end=4)
    assert (values(resumed) == values(quiet(source(4)))).all()


def test_ranks_are_refused_with_the_reason():
    problem = Problem(rdsim.load(scenario("u*(1 - mean(u))", "1")))
    with pytest.raises(rdsim.InputError, match=r"needs the whole grid.*MPI"):
        first_choice(problem, Scales(problem), (32, 32), ranks=2)
