"""Wide stencils beside shores and side conditions, and under a diffusivity that varies."""

import numpy as np
import pytest

import rdsim
from rdsim.base.errors import InputError
from rdsim.discretisation.linearisation import Linearisation
from rdsim.discretisation.spaces import CellSpace
from rdsim.simulation.planning import make_plan
from rdsim_kernels.numpy_device import NumpyDevice
from support import centres, ends, final, fitted_order, model, population, quiet, relative_error

COAST = "(x - 2)^2/3.5 + (y - 1.4)^2/1.8 < 1 + 0.1*sin(7*x)"
FENCE = "abs(x - 2.01 + 0.2*y) > 1e-3"
GROUNDS = {
    "a coast": {"domain": {"mask": COAST}},
    "a staircase": {"domain": {"mask": COAST}, "sampling": "centres"},
    "a fence on a ring": {"domain": {"mask": FENCE, "boundary": "periodic"}},
    "smooth ground": {"diffusion": "1 + 0.9*sin(3*x)*cos(2*y)", "domain": {"mask": COAST}},
    "a road and a wall": {"diffusion": "where(x + y < 3, 50, 1)*(abs(x - 3) > 0.2)"},
}


def equation_of(scenario):
    plan = make_plan(rdsim.load(scenario), measured=False)
    return plan.problem.equation(plan.choice)


@pytest.mark.parametrize("name", GROUNDS)
def test_the_operator_is_symmetric_conservative_and_within_its_bound(name):
    equation = equation_of(model(size=(4, 3), cells=(23, 17), order=8, **GROUNDS[name]))
    linear, inside = Linearisation(CellSpace(equation, NumpyDevice())), equation.sampler.volumes > 0
    matrix = linear.matrix(np.zeros((1, 17, 23)), 0.0).toarray()[inside.ravel()][:, inside.ravel()]
    weights = np.ones(inside.sum()) if equation.weights is None else equation.weights[inside]
    fluxes, bound = weights[:, None] * matrix, equation.stiffest_diffusion[0, 0]
    assert np.count_nonzero(matrix, axis=1).max() == 17
    np.testing.assert_allclose(fluxes, fluxes.T, atol=1e-13 * bound)
    np.testing.assert_allclose(fluxes.sum(axis=0), 0, atol=1e-13 * bound)
    rates = -np.linalg.eigvalsh(fluxes / np.sqrt(np.outer(weights, weights)))
    assert rates.min() > -1e-13 * bound and bound / 2 < rates.max() <= bound


@pytest.mark.parametrize("order", [4, 6, 8])
def test_the_interior_has_the_stencils_order(order):
    counts, errors, sides = [24, 36, 54], [], {"left": {"value": 0}}
    for n in counts:
        equation = equation_of(population("0", "1", boundary=sides, size=[4], cells=n, order=order))
        u = np.sin(3 * centres([4], [n])[0])
        rates = Linearisation(CellSpace(equation, NumpyDevice())).rates(u[None], 0.0)[0]
        errors.append(np.abs(rates + 9 * u)[4:-4].max())
    assert -fitted_order(counts, errors) == pytest.approx(order, abs=0.2)


def test_a_varying_diffusivity_has_fourth_order():
    counts, errors, ring = [24, 48, 96], [], {"boundary": "periodic"}
    for n in counts:
        scenario = model("0", "2 + sin(x)", size=[2 * np.pi], cells=n, order=8, domain=ring)
        (x,) = centres([2 * np.pi], [n])
        linear = Linearisation(CellSpace(equation_of(scenario), NumpyDevice()))
        exact = 2 * np.cos(x) * np.cos(2 * x) - 4 * (2 + np.sin(x)) * np.sin(2 * x)
        errors.append(np.abs(linear.rates(np.sin(2 * x)[None], 0.0)[0] - exact).max())
    assert -fitted_order(counts, errors) > 3.8 and errors[-1] < 1e-5


@pytest.mark.parametrize("scheme", ["rock4", pytest.param("adi", marks=pytest.mark.slow)])
def test_nothing_crosses_a_fence_and_a_release_keeps_its_mass(scheme):
    scenario = population(
        "0",
        "(x - 1.5)^2 + (y - 1.5)^2 < 0.04",
        "1 + y/3",
        size=(4, 3),
        cells=(41, 31),
        domain={"mask": FENCE},
        order=8,
        scheme=scheme,
        tolerance=1e-4,
    )
    (first,), (last,) = ends(scenario)
    weights, (x, y) = equation_of(scenario).weights, centres((4, 3), (41, 31))
    assert np.sum(weights * last) == pytest.approx(np.sum(weights * first), rel=1e-12)
    assert not last[x + 0.2 * y > 2.1].any() and last[x + 0.2 * y < 1.9].min() > 0


def test_a_front_that_leaves_a_side_is_far_nearer_the_exact_one():
    wave = "1/(1 + exp((x - 3)/sqrt(2) - 0.4*t))"
    sides, errors = {"left": {"value": wave.replace("x -", "0 -")}}, {}
    for order in (2, 8):
        scenario = population(
            "u*(1 - u)*(u - 0.1)",
            wave.replace("*t", "*0"),
            boundary=sides,
            size=[80],
            cells=160,
            end=80,
            order=order,
            tolerance=1e-7,
        )
        exact = 1 / (1 + np.exp((centres([80], [160])[0] - 3) / np.sqrt(2) - 32))
        errors[order] = np.abs(final(scenario)[0] - exact).max()
    assert errors[8] < errors[2] / 30


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"solver.order": 10}, "the most is 8, because the domain has a mask"),
        ({"solver.isotropic": True}, "isotropic: only plain second-order"),
        ({"solver.order": 4, "species.u.noise": "0.1"}, "mask and the scenario has noise"),
    ],
)
def test_what_a_mask_rules_out_is_refused(changes, reason):
    with pytest.raises(InputError, match=reason):
        equation_of(
            rdsim.load(model(size=(4, 3), cells=(23, 17), domain={"mask": COAST}), **changes)
        )


@pytest.mark.parametrize(
    ("changes", "order"),
    [
        ({}, 8),
        ({"domain.cells": [120, 90]}, 8),
        ({"domain.cells": [20, 15]}, 2),  # which do not hold the front
        ({"species.u.diffusion": 400}, 2),  # the front is as wide as the habitat
        ({"species.u.diffusion": "1 + (x > 30)"}, 2),
        ({"solver.dt": 0.01}, 2),
    ],
)
def test_the_defaults_take_it_where_fronts_set_the_error(changes, order):
    assert make_plan(rdsim.load(invasion(), **changes), measured=False).choice.order == order


def invasion(**boundary):
    coast = {"mask": "((x - 30)/28)^2 + ((y - 22)/19)^2 < 1 + 0.1*sin(x/3)"}
    start, rest = "(x - 15)^2 + (y - 20)^2 < 4", {"size": (60, 45), "end": 18, "domain": coast}
    return population("u*(1 - u)", start, "1 + sin(x/9)*cos(y/7)/2", boundary=boundary, **rest)


@pytest.mark.slow
@pytest.mark.parametrize("boundary", [{}, {"shore": {"value": 0}}])
def test_an_invasion_along_a_coast_is_within_its_estimate_on_few_cells(boundary):
    """The reference is extrapolated from two grids at order 2."""
    run, totals = quiet(invasion(**boundary)), []
    assert run.error_estimate < 1e-3 and max(run.scenario.domain.cells) < 400
    for cells in ([240, 180], [480, 360]):
        settings = {"domain.cells": cells, "solver.order": 2, "solver.tolerance": 1e-5}
        totals.append(quiet(rdsim.load(invasion(**boundary), **settings)).series["u_total"][-1])
    exact = float(totals[1] + (totals[1] - totals[0]) / 3)
    assert float(run.series["u_total"][-1]) == pytest.approx(exact, rel=5e-4)


@pytest.mark.slow
def test_the_estimate_holds_where_errors_of_the_side_and_of_the_interior_cancel():
    scenario = population("u*(1 - u)", "0", boundary={"left": {"flux": 0.2}}, size=[300], end=100)
    run = quiet(scenario)
    (cells,) = run.scenario.domain.cells
    (exact,) = final(rdsim.load(scenario, **{"domain.cells": 3 * cells, "solver.tolerance": 1e-6}))
    error = relative_error(run.fields["u"].values[-1], exact[1::3])
    assert run.scenario.solver.order == 8 and error < min(1e-3, 2 * run.error_estimate)
