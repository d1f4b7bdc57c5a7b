"""What finite volumes promise on any grid: totals, bounds, and an exact Jacobian."""

import contextlib

import numpy as np
import pytest

import rdsim
from moving import CONSERVING, MOVEMENTS, PERIODIC, POND, movement, mover, moving, narrow, run
from rdsim.discretisation.linearisation import Linearisation
from rdsim.discretisation.spaces import CellSpace
from rdsim.simulation.planning import make_plan
from rdsim_kernels.cpu.device import CpuDevice
from rdsim_kernels.numpy_device import NumpyDevice
from support import centres, quiet, state_of, values


def equation_of(source):
    plan = make_plan(rdsim.load(source), measured=False)
    return plan.problem.equation(plan.choice)


def gain(source):
    """Of the first species' total, over the cell's volume."""
    first, last, weights, _ = run(source)
    assert np.nanmax(np.abs(last - first)[0]) > 0.01
    return np.nansum((last - first)[0] * weights)


@pytest.mark.parametrize("name", CONSERVING)
def test_mass_is_conserved(name):
    assert abs(gain(movement(name))) < 1e-12


@pytest.mark.parametrize("scheme", ["ssprk", "rkc", "rosenbrock", "imex", "euler"])
def test_every_scheme_conserves_mass_and_agrees(scheme):
    first, last, *_ = run(movement("a current against walls", scheme))
    reference = run(movement("a current against walls", tolerance=1e-7))[1]
    assert abs((last - first).sum()) < 1e-12
    assert np.abs(last - reference).max() < (0.03 if scheme == "euler" else 1e-3) * last.max()


def test_a_flux_condition_is_the_whole_flux():
    sides = {"left": {"flux": "2*t"}, "top": {"flux": -0.1}}
    species = mover("div(u*grad(u))/9 - ddx(3*u) + ddy(u)", "2 + sin(x*y)", sides)
    area = 4 / 15 * 3 / 9
    assert gain(narrow(species, (4, 3), (15, 9), 0.2)) * area == pytest.approx(0.04, abs=1e-13)


@pytest.mark.parametrize("condition", [{"flux": 0.5}, {"transfer": 1e-4, "value": 5001}])
def test_a_shore_lets_in_what_its_condition_says(condition):
    species = mover("div(u*grad(u))/9 - ddx(u)/9", 1, {"shore": condition})
    found = gain(narrow(species, (4, 3), (41, 31), 0.2, domain=POND)) * 12 / (41 * 31)
    assert found == pytest.approx(0.5 * 0.2 * 2 * np.pi * 1.7**0.5, rel=2e-3)


@pytest.mark.parametrize("outlet", ["right", "shore"])
def test_a_current_leaves_through_an_outflow(outlet):
    species = mover("-ddx(u)", "exp(-9*((x - 2)^2 + (y - 1.4)^2))", {outlet: {"outflow": True}})
    domain = POND if outlet == "shore" else {}
    last = run(narrow(species, (4, 3), (41, 31), 4, "ssprk", domain=domain))[1]
    assert 0 <= np.nanmin(last) <= np.nanmax(last) < 1e-4


@pytest.mark.parametrize(
    "equation", ["-ddx(u) + ddy(u)/2", "-ddx(u*(1 - u))", "-(1 + sin(pi*y)/2)*ddx(u)"]
)
def test_a_sharp_front_does_not_ring(equation):
    species = mover(equation, "abs(x - 1) + abs(y - 1) < 0.6")
    frames = values(quiet(moving(species, (2, 2), (47, 41), 2, frames=8, domain=PERIODIC)))
    assert frames.min() > -1e-12 and 0.9 < frames[0, 4].max() <= frames.max() < 1 + 1e-6


def test_a_shock_moves_at_the_right_speed_and_a_fan_opens():
    species = mover("-ddx(u^2/2)", "2*(abs(x - 3) < 1) - 0.5", signed=True)
    last, x = (
        run(narrow(species, (6,), (301,), 1, "ssprk", domain=PERIODIC))[1],
        centres([6], [301])[0],
    )
    exact = np.where(x < 4.5, np.clip(x - 2, -0.5, 1.5), -0.5)
    assert np.abs(last[0] - exact).mean() < 5e-3


def test_strong_taxis_leaves_no_negative_density():
    species = {
        "u": mover("laplacian(u)/100 - div(20*u*grad(v))", "x < 2"),
        "v": mover("laplacian(v) + u - v", "cos(3*x)^2"),
    }
    frames = values(quiet(moving(species, (5,), (51,), frames=20)))
    assert frames.min() >= 0 and frames[0].max() > 5


def test_crowding_keeps_empty_ground_empty():
    species = mover("laplacian(u^2)", "max(0, 1 - (x - 8)^2/12)")
    last, x = run(narrow(species, (16,), (201,), 4))[1][0], centres([16], [201])[0]
    beyond = (np.abs(x - 8) - 12**0.5 * 5 ** (1 / 3)) / (16 / 201)  # in cells
    assert last.min() == 0 and last[beyond > 4].max() < 1e-12 and not last[beyond > 10].any()


def test_a_barrier_stops_crowding():
    species = mover("div((abs(x - 2) > 0.06)*u*grad(u))", "x < 1")
    last = run(narrow(species, (4,), (41,), 5))[1][0]
    assert last[19] > 0.3 and not last[21:].any()


def test_a_current_can_come_from_a_file(tmp_path):
    x, y = centres((4, 3), (15, 9))
    np.save(tmp_path / "current.npy", 1 + x * y / 9)
    species = mover("laplacian(u)/9 - ddx(c*u)", "1 + cos(x)", {"right": {"outflow": True}})
    read, written = (
        run(narrow(species, (4, 3), (15, 9), parameters={"c": c}))[1]
        for c in ({"file": str(tmp_path / "current.npy")}, "1 + x*y/9")
    )
    np.testing.assert_allclose(read, written, rtol=1e-10)


@pytest.mark.parametrize("name", MOVEMENTS)
def test_the_jacobian_is_the_slope_of_the_rates(name):
    equation, rng = equation_of(movement(name)), np.random.default_rng(0)
    inside = equation.sampler.volumes > 0
    state = inside * rng.uniform(0.2, 1, (equation.formulas.count, *equation.grid.shape))
    direction = inside * rng.normal(size=state.shape)
    plain = Linearisation(CellSpace(equation, NumpyDevice()))
    ahead, behind = (plain.rates(state + h * direction, 0.3) for h in (1e-7, -1e-7))
    slope = (ahead - behind).ravel() / 2e-7
    product = plain.matrix(state, 0.3) @ direction.ravel()
    np.testing.assert_allclose(product, slope, rtol=0, atol=1e-7 * np.abs(slope).max())
    with contextlib.closing(CpuDevice(1)) as device:
        rates = Linearisation(CellSpace(equation, device)).rates(state, 0.3)
    np.testing.assert_allclose(rates, plain.rates(state, 0.3), atol=1e-13 * np.abs(rates).max())


@pytest.mark.parametrize("level", [0, 1])
def test_round_off_in_a_uniform_state_does_not_switch_the_limiter(level):
    equation = equation_of(narrow(mover("-ddx(u)", 1), (2 * np.pi,), (41,), domain=PERIODIC))
    state = level * (1 + 1e-15 * np.random.default_rng(0).normal(size=(1, 41)))
    matrix = Linearisation(CellSpace(equation, NumpyDevice())).matrix(state, 0)
    wave = np.exp(1j * centres([2 * np.pi], [41])[0])
    np.testing.assert_allclose(matrix @ wave, -1j * wave, atol=4e-4)


@pytest.mark.parametrize("name", ["taxis", "sides"])
def test_a_new_parameter_compiles_nothing(name):
    with rdsim.Simulation(movement(name, chi=0.0)) as simulation:
        formulas = simulation._stepper.equation.formulas
        simulation.set_parameters(chi=-2)
        simulation.advance_to(0.2)
        assert simulation._stepper.equation.formulas is formulas
        np.testing.assert_array_equal(state_of(simulation), run(movement(name, chi=-2))[1])


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["ssprk", "rock4"])
def test_resuming_repeats_a_run(scheme, tmp_path):
    source = movement("taxis", scheme, end=1, frames=4)

    def interrupt(time, end):
        if time > 0.6:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        quiet(source, tmp_path / "run", progress=interrupt)
    np.testing.assert_array_equal(values(rdsim.resume(tmp_path / "run")), values(quiet(source)))


def test_stiff_crowding_is_not_given_to_a_scheme_that_would_make_it_negative():
    species = mover("laplacian(u^2) - ddx(u)", "max(0, 1 - (x - 4)^2)")
    assert values(quiet(moving(species, (16,), (769,), 4))).min() == 0
