"""The spectral method with the terms of an ``equation``."""

import numpy as np
import pytest
import sympy as sp

import rdsim
from rdsim.simulation.assembly import new_stepper
from rdsim.simulation.problem import Choice, Problem
from rdsim.simulation.scales import Scales
from rdsim.simulation.selection import first_choice
from rdsim_kernels.cpu.device import CpuDevice
from rdsim_kernels.numpy_device import NumpyDevice
from support import centres, ends, final, fitted_order, model

x, y, z, t = sp.symbols("x y z t", real=True)
SIZE = (2 * np.pi, 4 * np.pi, 2 * np.pi)


def scenario(equations, starts, boundary, cells, *, size=SIZE, signed=True, **rest):
    species = {
        name: {"equation": equation, "initial": start, "signed": signed}
        for name, equation, start in zip("uvwp", equations, starts, strict=False)
    }
    rest = {"method": "spectral", "threads": 1} | rest
    sides = ["periodic" if letter == "p" else "neumann" for letter in boundary]
    source = model(
        species=species, size=size[: len(cells)], cells=cells, domain={"boundary": sides}, **rest
    )
    return source | {"kernels": {"near": "exp(-r^2/0.5)"}}


def exact_fields(boundary, count):
    """They have no symmetry along a periodic axis."""
    fields = []
    for i in range(count):
        waves = [
            sp.cos(s + (i + 1 - t / 2) * int(side == "p"))
            for s, side in zip((x, y / 2, z), boundary, strict=False)
        ]
        fields.append(
            1 + sp.cos(t + i) * sp.prod(waves) / 4 + sp.sin(t + 1) * waves[i % len(waves)] / 5
        )
    return fields


def manufactured(equations, boundary, cells, **solver):
    """The error of a run whose sources are made to fit ``exact_fields``."""
    axes, fields = (x, y, z)[: len(cells)], exact_fields(boundary, len(equations))

    def div(flux):
        return sum(map(sp.diff, flux, axes))

    def grad(e):
        return sp.Matrix([sp.diff(e, s) for s in axes])

    words = dict(zip("uvwp", fields, strict=False)) | {"div": div, "grad": grad, "t": t, "y": y}
    words |= {f"dd{s}": lambda e, s=s: sp.diff(e, s) for s in axes}
    words["laplacian"] = lambda e: div(grad(e))
    sources = [sp.diff(u, t) - sp.sympify(e, words) for e, u in zip(equations, fields, strict=True)]
    forced = [f"{e} + ({source})" for e, source in zip(equations, sources, strict=True)]
    found = final(scenario(forced, [str(u.subs(t, 0)) for u in fields], boundary, cells, **solver))
    exact = [sp.lambdify(axes, u.subs(t, 1))(*centres(SIZE[: len(cells)], cells)) for u in fields]
    return np.abs(found - exact).max()


TAXIS = ["laplacian(u) - div(2*u*grad(v)) + u*(1 - u)", "laplacian(v) + u - v"]
CASES = {
    "taxis": (TAXIS, "nn", (15, 21)),
    "taxis, periodic and walled": (TAXIS, "pn", (15, 21)),
    "taxis, by the library's transforms": (TAXIS, "np", (17, 19)),
    "crowding": (["laplacian((0.1 + v)*u)", "div(v*grad(v)) - v"], "np", (15, 21)),
    "Cahn-Hilliard": (["laplacian(u^3 - u - laplacian(u))"], "nn", (15, 21)),
    "a current": (["3*ddx(u) - u*v", "laplacian(v) + u*v"], "pn", (15, 21)),
    "two currents": (["2*ddx(u) - ddy(u) + ddx(ddy(u))/9 + laplacian(u) - u^2"], "pp", (15, 21)),
    "a product of a product": (["div(u*grad(u^2))/4"], "pn", (15, 21)),
    "slopes as factors": (["laplacian(u) - u*ddx(u) + ddy(u)^2"], "pn", (15, 21)),
    "a shear, in time": (["cos(t)*laplacian(u) - ddx(cos(y/2)*u)"], "pn", (15, 21)),
    "a line": (["-ddx(u^2)/2 - ddx(ddx(ddx(u)))"], "p", (21,)),
}


QUICK = ("taxis, periodic and walled", "a current", "a product of a product", "a line")


@pytest.mark.parametrize(
    "case", [pytest.param(c, marks=[] if c in QUICK else pytest.mark.slow) for c in CASES]
)
def test_manufactured_solutions_are_exact_in_space_and_of_fourth_order_in_time(case):
    steps = [1 / 40, 1 / 80]
    errors = [manufactured(*CASES[case], dt=dt) for dt in steps]
    assert errors[-1] < 1e-7
    assert fitted_order(steps, errors) > 3.6


def stepped(source, device, duration=0.12, tolerance=None):
    """The last state, and the steps taken."""
    problem = Problem(rdsim.load(source))
    choice = Choice(
        problem.cells, "etdrk4", None, tolerance, None if tolerance else 0.01, "centres"
    )
    stepper = new_stepper(problem, choice, device)
    stepper.space.load([(slice(None), problem.sampler(choice.cells, "centres").initial_state())])
    steps = len(list(stepper.advance(0, duration)))
    return np.array(stepper.space.read()), steps


EVERYTHING = [
    "ddx(u) + laplacian(u - near(u)/2) - div(u*grad(v^2))/9 + mean(u*v) - u",
    "laplacian(v) + ddx(ddy(v))^2/99 + u - v",
]
MANY = [
    "ddx(u + v) + laplacian(u) - u*v",
    "laplacian(v + w/9) + w",
    "laplacian(w) - u*p",
    "u*p - v",
]


@pytest.mark.parametrize(
    ("equations", "boundary", "cells"),
    [
        (EVERYTHING, "pn", (18, 21)),
        pytest.param(EVERYTHING, "pnn", (6, 18, 5), marks=pytest.mark.slow),
        pytest.param(
            ["ddy(u) - ddz(u) + div(u*grad(u))"], "npp", (6, 18, 5), marks=pytest.mark.slow
        ),
        pytest.param(MANY, "pn", (18, 21), marks=pytest.mark.slow),
    ],
)
def test_generated_transforms_match_numpy_on_every_mode(equations, boundary, cells):
    source = scenario(equations, ["1 + noise/9"] * len(equations), boundary, cells)
    found, expected = (stepped(source, device)[0] for device in (CpuDevice(1), NumpyDevice()))
    assert found == pytest.approx(expected, abs=1e-13)


def test_constants_round_a_product_are_taken_out_without_changing_it():
    """The kernel acts on a uniform field, and serves only to take the general path."""
    reactions = [
        "2 - 3*u*v/(1 + u)/4",
        "(0.5*u*v/(1 + u) - 1)*2",
        "1/7 - w",
        "-(2 - near(2 + w^2))",
    ]
    plain = [reaction.replace("near", "") for reaction in reactions]
    moved = [f"{reaction} + laplacian({u})" for reaction, u in zip(reactions, "uvwp", strict=True)]
    starts = ["2 + cos(x)", "1", "1", "1"]
    found, expected = (
        final(scenario(equations, starts, "p", (45,), dt=0.01))
        for equations in (
            moved,
            [f"{r} + laplacian({u})" for r, u in zip(plain, "uvwp", strict=True)],
        )
    )
    assert found == pytest.approx(expected, abs=1e-8)


def test_a_step_that_overflows_leaves_nothing_behind_in_the_padding():
    problem = Problem(rdsim.load(scenario(["ddx(u) - u^9"], ["2 + noise/9"], "pnn", (6, 18, 5))))
    stepper = new_stepper(
        problem, Choice(problem.cells, "etdrk4", None, 1e-4, None, "centres"), CpuDevice(1)
    )
    stepper.space.load([(slice(None), problem.sampler(problem.cells, "centres").initial_state())])
    stepper.memory.next_dt = 9.0
    list(stepper.advance(0, 9))
    assert stepper.memory.rejected > 1
    assert stepper.space.read() == pytest.approx(72 ** (-1 / 8), rel=0.01)


def test_linear_terms_are_exact_in_one_long_step():
    equation = "40*ddx(u) - 3*ddy(u) + ddx(ddx(ddx(u))) - laplacian(laplacian(u))/99 + near(u) - u"
    found = final(scenario([equation], ["cos(2*x - y/2 + 1)"], "pp", (15, 21), dt=1))
    x, y = centres(SIZE[:2], (15, 21))
    rate = 80j + 1.5j - 8j - 4.25**2 / 99 + np.exp(-4.25 / 8) - 1
    assert found[0] == pytest.approx(np.exp(rate + 1j * (2 * x - y / 2 + 1)).real, abs=1e-11)


@pytest.mark.parametrize(
    "equations",
    [
        ["laplacian(u^3 - u - laplacian(u)/9)"],
        ["laplacian(u) - div(2*u*grad(v))", "laplacian(v) + u - v"],
        ["laplacian((0.01 + u^2)*u)"],
    ],
)
def test_stiff_fluxes_conserve_mass_and_take_steps_that_the_grid_does_not_set(equations):
    sources = (
        scenario(equations, ["0.6 + 0.4*cos(x)*cos(y/2)", "1"], "nn", cells)
        for cells in ((15, 21), (45, 63))
    )
    (_, few), (state, many) = (stepped(source, CpuDevice(1), 3, 1e-4) for source in sources)
    assert state[0].mean() == pytest.approx(0.6, abs=1e-14)
    assert many < 1.5 * few < 300


def test_dealiasing_keeps_the_energy_of_a_wave_that_breaks():
    first, last = ends(scenario(["-ddx(u^2)/2"], ["sin(x)"], "p", (33,), end=4, dt=0.005))
    assert np.sum(last**2) == pytest.approx(np.sum(first**2), rel=1e-6)


@pytest.mark.parametrize(
    ("equation", "cause"),
    [
        ("laplacian(u) - ddy(u)", "points one way along y, which is not periodic"),
        ("laplacian(u) + u*ddy(u)", "points one way along y"),
        ("laplacian(u) - div(u*grad(x))", "follows the gradient of something that varies in space"),
    ],
)
def test_terms_that_modes_cannot_hold_are_refused(equation, cause):
    with pytest.raises(rdsim.InputError, match=f"solver.method: .*{cause}"):
        final(scenario([equation], ["1"], "pn", (9, 7)))


@pytest.mark.parametrize(
    ("equation", "start", "cause"),
    [
        ("laplacian(u) - div(u*grad(near(u)))", "2 + cos(x)", None),
        ("-ddx(u) - u^2", "2 + cos(x)", None),
        ("laplacian(u^2)", "max(0, cos(x))", "starts absent"),
        ("-ddx(u^2)", "2 + cos(x)", "no diffusion"),
        ("laplacian(u) - ddx(u*(u > 2))", "2 + cos(x)", "jump"),
        ("laplacian(u) - ddx(u*x)", "2 + cos(x)", "varies in space"),
    ],
)
def test_modes_are_the_default_where_the_solution_stays_smooth(equation, start, cause):
    problem = Problem(
        rdsim.load(scenario([equation], [start], "p", (33,), signed=False, method=None))
    )
    choice, reason = first_choice(problem, Scales(problem), (33,), 1)
    assert (choice.scheme == "etdrk4") if cause is None else (cause in reason)
