import functools

import numpy as np
import pytest
import scipy.fft
from scipy.integrate import solve_ivp

import rdsim
from support import (
    RACE_MODES,
    SCHEMES,
    centres,
    final,
    fitted_order,
    model,
    quiet,
    small_allee,
    values,
)


@pytest.mark.parametrize(
    ("scheme", "order", "counts"),
    [
        ("euler", 1, [400, 800, 1600]),
        ("rkc", 2, [100, 200, 400]),
        ("etdrk4", 4, [32, 64, 128]),
        ("rock4", 4, [32, 64, 128]),
        ("rk4", 4, [32, 64, 128]),
        ("rosenbrock", 3, [64, 128, 256]),
        ("adi", 3, [64, 128, 256]),
        ("imex", 3, [64, 128, 256]),
    ],
)
def test_order_in_time(scheme, order, counts):
    species = {
        "u": {
            "reaction": "u*(1 - u) - u*v*(1 + sin(2*t)/2)",
            "diffusion": 0.01,
            "initial": "0.6 + 0.3*cos(pi*x/3)*cos(pi*y/2)",
        },
        "v": {"reaction": "v*(2*u - 1)", "diffusion": 0.03, "initial": "0.5 + 0.2*cos(pi*y)"},
    }

    @functools.cache
    def solve(count):
        return final(model(species=species, cells=[15, 9], end=2, scheme=scheme, dt=2 / count))

    # The gap to a run with half the step has the order of the error itself.
    gaps = [np.abs(solve(n) - solve(2 * n)).max() for n in counts]
    assert fitted_order(2 / np.array(counts), gaps) == pytest.approx(order, abs=0.2)


def steady_error(cells, boundary="neumann", **solver):
    """u = cos(2πx/3) cos(πy) is the steady state of u_t = Δu - u³ + forcing."""
    wave = "cos(2*pi*x/3)*cos(pi*y)"
    reaction = f"({wave})^3 - u^3 + (4/9 + 1)*pi^2*{wave} + 5*({wave} - u)"
    scenario = model(reaction, 1, wave, cells=cells, end=2, domain={"boundary": boundary}, **solver)
    x, y = centres((3, 2), cells)
    return np.sqrt(
        np.mean((final(scenario)[0] - np.cos(2 * np.pi * x / 3) * np.cos(np.pi * y)) ** 2)
    )


@pytest.mark.parametrize("order", [2, 4, 6, 8, 10, 12])
@pytest.mark.parametrize("boundary", ["neumann", "periodic"])
def test_order_in_space(order, boundary):
    scales = [5, 7, 9] if order < 10 else [5, 6, 7]
    errors = [
        steady_error([5 * n, 3 * n], boundary, scheme="rkc", order=order, dt=0.01) for n in scales
    ]
    assert -fitted_order(scales, errors) == pytest.approx(order, abs=0.2)


@pytest.mark.parametrize("boundary", ["neumann", "periodic"])
def test_spectral_convergence(boundary):
    bump = "1/(1.5 + cos(2*pi*x/3))"
    curvature = f"(2*pi/3)^2*(cos(2*pi*x/3)*({bump})^2 + 2*sin(2*pi*x/3)^2*({bump})^3)"
    errors = []
    for n in (15, 27, 39, 63):
        scenario = model(
            f"5*({bump} - u) - {curvature}",
            1,
            bump,
            cells=[n, 5],
            end=9,
            method="spectral",
            domain={"boundary": boundary},
        )
        errors.append(
            np.abs(
                final(scenario)[0] - 1 / (1.5 + np.cos(2 * np.pi * centres([3], [n])[0] / 3))
            ).max()
        )
    # Equal additions of cells gain equal numbers of digits, down to round-off.
    assert errors[1] < errors[0] / 100 and errors[2] < errors[1] / 100 and errors[3] < 1e-11


@pytest.mark.parametrize("scheme", [*SCHEMES, "rock4"])
@pytest.mark.parametrize("boundary", ["neumann", "periodic"])
@pytest.mark.parametrize("cells", [[45], [21, 15], [9, 7, 5]])
def test_diffusion_conserves_mass(scheme, boundary, cells):
    scenario = model(
        initial="1 + x + noise",
        size=[3, 2, 1][: len(cells)],
        cells=cells,
        end=0.3,
        frames=3,
        scheme=scheme,
        domain={"boundary": boundary},
    )
    frames = values(quiet(scenario))[0].reshape(4, -1)
    assert frames[-1].std() < 0.7 * frames[0].std()
    np.testing.assert_allclose(frames.mean(axis=1), frames[0].mean(), rtol=2e-14)


@pytest.mark.parametrize("method", ["spectral", "fd"])
def test_a_single_mode_grows_at_the_predicted_rate(method):
    changes = {
        "species.u.initial": "u_eq + 1e-6*cos(5*pi*x/13)*cos(3*pi*y/11)",
        "species.v.initial": "v_eq",
    }
    scenario = small_allee(
        **changes, **{"time.end": 200, "time.frames": 2, "solver.method": method}
    )
    amplitudes = values(quiet(scenario))[0].std(axis=(1, 2))
    predicted = rdsim.analyze(scenario).reference.dispersion.growth(
        (5 * np.pi / 13) ** 2 + (3 * np.pi / 11) ** 2
    )
    assert np.log(amplitudes[2] / amplitudes[1]) / 100 == pytest.approx(predicted, rel=1e-3)


@pytest.mark.parametrize(("method", "scheme"), [("spectral", None), ("fd", None), ("fd", "rkc")])
def test_error_control_does_not_step_over_faint_noise(method, scheme):
    noise = {f"species.{name}.initial": f"{name}_eq + 1e-6*noise" for name in "uv"}
    scenario = small_allee(
        scheme, s=1.75, **noise, **{"time.end": 1200, "time.frames": 2, "solver.method": method}
    )
    run = quiet(scenario)
    modes = np.abs(scipy.fft.dctn(values(run)[0], axes=(1, 2)))
    modes[:, 0, 0] = 0
    best = np.unravel_index(modes[2].argmax(), modes[2].shape)
    predicted = rdsim.analyze(scenario).reference.dispersion.growth(run.frames.grid.k2()[best])
    # The steps of rock4 are bounded by its most stages, and not by the error.
    assert predicted > 0.003 and (
        run.summary["steps"] < 1000 or (scheme is None and method == "fd")
    )
    assert np.log(modes[2][best] / modes[1][best]) / 600 == pytest.approx(predicted, rel=2e-3)


def race(**changes):
    """The cosine coefficients of u at the end."""
    waves = " + ".join(f"cos({j}*x/20)*cos({n}*y/20)" for j, n in RACE_MODES)
    start = {"species.u.initial": f"u_eq + 0.01*({waves})", "species.v.initial": "v_eq"}
    u = final(rdsim.load("allee", **start, **{"time.end": 300, "time.frames": 1} | changes))[0]
    return u, scipy.fft.dctn(u, norm="forward")


def interpolate(modes, x, y):
    def cosines(points, n):
        return np.cos(np.outer(points, np.arange(n)) / 20) * np.r_[1, [2] * (n - 1)]

    return cosines(y, len(modes)) @ modes @ cosines(x, len(modes)).T


@pytest.fixture(scope="module")
def converged():
    return race(**{"domain.cells": 224, "solver.tolerance": 1e-7})


def check_race_values(u, modes):
    assert (u.mean(), u.std()) == pytest.approx((0.277884, 0.114577), abs=1.5e-6)
    points = interpolate(modes, [0, 10], [0, 30])
    assert (points[0, 0], points[0, 1], points[1, 1]) == pytest.approx(
        (0.51893, 0.23714, 0.39895), abs=1.5e-5
    )


@pytest.mark.slow
def test_the_race_by_the_spectral_method(converged):
    check_race_values(*converged)


@pytest.mark.slow
def test_the_race_by_finite_differences():
    check_race_values(*race(**{"domain.cells": 224, "solver.order": 12, "solver.tolerance": 3e-6}))


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"time.frames": 100},
        {"solver.method": "fd"},
        {"solver.precision": "float32"},
        {"solver.method": "fd", "solver.precision": "float32"},
    ],
)
def test_the_race_with_default_settings(converged, changes):
    u, _ = race(**changes)
    x = centres([20 * np.pi], [len(u)])[0]
    reference = interpolate(converged[1], x, x)
    assert np.linalg.norm(u - reference) <= 1e-3 * np.linalg.norm(reference - reference.mean())


@pytest.mark.parametrize("scheme", ["etdrk4", "rkc"])
def test_five_species_follow_their_ordinary_equations(scheme):
    names = "abcde"
    species = {
        name: {
            "reaction": f"{name}*(1 - {name} - 1.5*{names[i - 1]})",
            "diffusion": i,
            "initial": 0.1 + 0.1 * i,
        }
        for i, name in enumerate(names)
    }
    exact = solve_ivp(
        lambda _, y: y * (1 - y - 1.5 * np.roll(y, 1)),
        (0, 9),
        0.1 + 0.1 * np.arange(5),
        rtol=1e-11,
        atol=1e-13,
    )
    result = final(model(species=species, cells=[5, 3], end=9, scheme=scheme, tolerance=1e-7))
    np.testing.assert_allclose(result[:, 1, 2], exact.y[:, -1], rtol=0, atol=2e-6)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_an_end_that_is_no_multiple_of_dt_is_met_exactly(scheme):
    run = quiet(model("1", 0, "0", cells=[3, 3], end=1.0, frames=3, scheme=scheme, dt=0.07))
    assert run.fields.time.values.tolist() == [0, 1 / 3, 2 / 3, 1]
    np.testing.assert_allclose(values(run)[0, :, 0, 0], run.fields.time, rtol=0, atol=1e-14)
    assert run.summary["steps"] == 15
