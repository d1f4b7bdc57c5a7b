"""The steps follow the transport; and equations that have no solution say so."""

import re

import numpy as np
import pytest
import scipy.special

import rdsim
from moving import PERIODIC, POND, movement, mover, moving, narrow, run
from support import quiet, values

SWIFT_HOHENBERG = "0.3*u - u - 2*laplacian(u) - laplacian(laplacian(u)) - u^3"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "grids", "domain", "sides"),
    [
        ((20,), [(101,), (801,)], {}, {"left": {"value": 0}}),
        ((12, 9), [(21, 15), (63, 45)], {"mask": "(x - 6)^2 + (y - 4)^2 < 15"}, {}),
        ((2, 1.5), [(15, 11), (61, 45)], {}, {"top": {"value": 0.1}}),
    ],
)
def test_steps_do_not_shrink_as_the_fourth_power_of_the_cells(size, grids, domain, sides):
    species = mover(SWIFT_HOHENBERG, "0.1*sin(x)", sides, signed=True)
    sources = (moving(species, size, n, 20, domain=domain, order=2, tolerance=1e-4) for n in grids)
    coarse, fine = (run(source)[3] for source in sources)
    assert fine < 2 * coarse < 1000


@pytest.mark.parametrize("scheme", ["rock4", "rkc", "ssprk", "imex"])
def test_steps_are_stable_for_a_current_beside_stiff_diffusion(scheme):
    species = {
        "u": mover("-ddx(30*u)", "1 + 1e-9*noise", signed=True),
        "v": mover("laplacian(v)", 1),
    }
    with rdsim.Simulation(narrow(species, (4,), (101,), 0.5, scheme, domain=PERIODIC)) as held:
        held.advance_to(0.5)
        assert np.abs(held.state["u"] - 1).max() < 1e-9
        assert held._stepper.memory.rejected <= held._stepper.memory.steps / 10


@pytest.mark.parametrize("dt", [0.00625, 0.0625, 0.25])
def test_rkc_takes_long_steps_beside_a_current_and_still_damps_every_wave(dt):
    # D/c² is 0.11, so each of these steps needs another damping.
    species = mover("laplacian(u) - ddx(3*u)", "1 + 1e-6*noise")
    source = narrow(species, (20,), (401,), 100, "rkc", domain=PERIODIC, dt=dt, tolerance=None)
    with rdsim.Simulation(source) as held:
        held.advance_to(100)
        assert held._stepper.memory.steps == round(100 / dt)
        assert np.ptp(held.state["u"].values) < 1e-9


@pytest.mark.slow
def test_a_current_settles_against_a_shore_in_few_steps():
    pond = {"mask": "(x - 2)^2 + (y - 2)^2 < 3.5"}
    source = moving(mover("laplacian(u) - ddx(1.5*u)", 1), (4, 4), None, 25, domain=pond)
    result = rdsim.simulate(source)
    u, reach = result.fields["u"].isel(time=-1), 1.5 * 3.5**0.5
    exact = (np.exp(1.5 * (u.x - 2)) + 0 * u) * reach / (2 * scipy.special.i1(reach))
    assert np.sqrt(((u - exact) ** 2).mean()) < 1e-3 * exact.std()
    assert result.summary["steps"] < 1000


def test_steps_follow_a_diffusivity_that_grows():
    species = {"reaction": "3*u", "diffusion": "u", "initial": "1 + cos(pi*x)/2"}
    with rdsim.Simulation(narrow({"u": species}, (1,), (41,), 2)) as held:
        held.advance_to(2)
        np.testing.assert_allclose(held.state["u"], np.exp(6), rtol=1e-4)
        assert held._stepper.memory.rejected <= held._stepper.memory.steps / 10


def test_a_fixed_step_beyond_a_current_is_refused():
    source = narrow(mover("-ddx(u)", "1 + sin(x)"), (6,), (60,), scheme="euler", dt=0.1)
    with pytest.raises(rdsim.InputError, match="stability limit"):
        rdsim.Simulation(source)


@pytest.mark.parametrize(
    ("species", "words"),
    [
        ({"u": mover("div((1 - u)*grad(u))", "x/2")}, "species.u: .* ill-posed .* near x = 2.9"),
        ({"u": mover("laplacian(u^3 - u)", "cos(x)", signed=True)}, "ill-posed"),
        ({"u": mover("laplacian(u) + laplacian(laplacian(u))", "x")}, "ill-posed at the start\\."),
        ({"u": mover("ddx(ddx(u)) - ddy(ddy(u))", "x")}, "ill-posed"),
        ({"u": mover("laplacian(u) + 3*ddx(ddy(u))", "x")}, "ill-posed"),
        ({"u": mover("ddx(v)", "x"), "v": mover("-ddx(u)", "y")}, "ill-posed"),
        (
            {"u": mover("laplacian(u) + div(3*u*grad(v))", 1), "v": mover("laplacian(u + v)", "x")},
            "ill-posed",
        ),
        ({"u": mover("laplacian(u)", 1), "v": mover("-div(u*grad(v))", "x")}, "species.v"),
    ],
)
def test_an_ill_posed_equation_is_refused(species, words):
    with pytest.raises(rdsim.InputError, match=words):
        rdsim.simulate(moving(species, (3, 2)))


def test_parameters_that_take_away_the_regularisation_are_refused():
    species = mover("laplacian(u^3 - u - g*laplacian(u))", "cos(x)/9", signed=True)
    with rdsim.Simulation(narrow(species, (6,), (31,), parameters={"g": 0.1})) as held:
        with pytest.raises(rdsim.InputError, match="ill-posed with these parameters"):
            held.set_parameters(g=0)
        held.advance_to(0.1)


@pytest.mark.parametrize(
    ("source", "words"),
    [
        (narrow(mover("ddx(ddx(ddx(u)))", 1, {"left": {"value": 0}}), (4,), (15,)), "the third"),
        (movement("taxis", isotropic=True), "solver.isotropic"),
        (movement("a current against walls", order=4), "solver.order"),
        (movement("taxis within a shore", order=4), "mask"),
        (narrow(mover(SWIFT_HOHENBERG, 1), (4, 3), (15, 9), order=8), "nested derivatives"),
        (narrow(mover(SWIFT_HOHENBERG, 1), (4, 3), (15, 1), domain=POND), "2 cells along y"),
    ],
)
def test_a_stencil_that_cannot_serve_is_refused(source, words):
    with pytest.raises(rdsim.InputError, match=words):
        rdsim.Simulation(source)


def keller_segel(mass, cells, flux="u", **rest):
    """In a corner, where the critical mass is 2π."""
    start = f"{mass}*4*9/pi*exp(-9*(x^2 + y^2))"
    species = {
        "u": mover(f"laplacian(u) - div({flux}*grad(v))", start),
        "v": mover("laplacian(v) + u - v", 0),
    }
    return moving(species, (1.2, 1), cells, 0.2, frames=20, **rest)


@pytest.mark.slow
@pytest.mark.parametrize(("cells", "method"), [(None, None), ((35, 29), "fd"), ((91, 75), "fd")])
def test_a_collapse_is_reported_and_the_frames_before_it_are_kept(cells, method):
    with pytest.raises(rdsim.RunFailed, match="u collapses in finite time") as failure:
        quiet(keller_segel(20, cells, method=method))
    when = float(re.search(r"about t = ([\d.]+)", str(failure.value))[1])
    kept = failure.value.run.fields
    assert when == pytest.approx(0.055, rel=0.05)  # whatever the grid
    assert when - 0.015 < kept.time[-1] <= when


@pytest.mark.slow
def test_a_peak_that_only_needs_finer_cells_is_no_collapse():
    frames = values(quiet(keller_segel(20, (13, 11), "u*(1 - u/1e5)", method="fd")))[0]
    assert frames[-1, 0, 2] < 0.15 * frames[-1].max()  # narrow enough to have been looked into


def test_gathering_that_takes_for_ever_is_no_collapse():
    species = {"u": mover("-div(u*grad(v))", 1), "v": mover("0", "1 + cos(x)")}
    assert run(narrow(species, (3,), (33,), 8, "ssprk"))[1][0, 0] == pytest.approx(33, rel=1e-3)


@pytest.mark.parametrize(
    ("equation", "method", "when"),
    [("div((1 - u)*grad(u)) + u*(2 - u)", "fd", 0.7), ("(1 - t)*laplacian(u)", None, 1)],
)
def test_a_run_ends_when_its_diffusivity_turns_negative(equation, method, when):
    source = moving(mover(equation, "0.3 + 0.1*cos(x)"), (6,), end=4, frames=40, method=method)
    with pytest.raises(rdsim.RunFailed, match="ill-posed by t") as failure:
        quiet(source)
    assert when < float(re.search(r"by t = ([\d.]+\d)", str(failure.value))[1]) < when + 0.2


def test_a_population_that_piles_up_at_a_wall_does_not_fill_the_memory(monkeypatch):
    monkeypatch.setattr("rdsim.simulation.budget._LITTLE", 0)
    monkeypatch.setattr("rdsim.simulation.budget.memory_limit", lambda: 2**19)
    with pytest.warns(rdsim.RdsimWarning, match="exceeds solver.accuracy"):
        result = rdsim.simulate(moving(mover("-ddx(u)", 1), (6,)))
    assert 512 <= result.summary["cells"][0] <= 2**12


@pytest.mark.parametrize("diffusivity", [0, 0.01])
def test_the_estimate_in_a_strong_current_covers_the_error(diffusivity):
    sides = {"left": {"value": 0}, "right": {"outflow": True}}
    species = mover(f"{diffusivity}*u_xx - 2*u_x", "exp(-(x - 5)^2)", sides)
    result = rdsim.simulate(moving(species, (30,), end=8))
    u, width = result.fields["u"].isel(time=-1), 1 + 32 * diffusivity
    exact = np.exp(-((u.x - 21) ** 2) / width) / width**0.5
    error = float(np.sqrt(((u - exact) ** 2).mean()) / exact.std())
    assert result.summary["solver"]["scheme"] == "ssprk"
    assert error < result.summary["error_estimate"] < min(1e-3, 4 * error)
