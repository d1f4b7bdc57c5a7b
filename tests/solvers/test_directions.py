"""The scheme that splits its linear systems by directions."""

import numpy as np
import pytest
import scipy.sparse as sparse

import rdsim
from rdsim.base.errors import InputError
from rdsim.discretisation.directions import line_solvers
from rdsim.discretisation.linearisation import Linearisation
from support import (
    TERMS,
    ends,
    final,
    model,
    population,
    quiet,
    relative_error,
    small_allee,
    values,
)

ADI = {"scheme": "adi", "order": 2}
NO_REACTIONS = {"species.u.reaction": "0", "species.v.reaction": "0"}


@pytest.mark.parametrize(
    ("cells", "boundary", "terms"),
    [
        ([13, 9], ["periodic", "neumann"], "cross-diffusion"),
        ([150, 3], ["neumann", "periodic"], "varying diffusivity"),
        ([5, 7, 6], ["periodic", "periodic", "neumann"], "cross-diffusion"),
    ],
)
def test_each_line_solver_inverts_its_part_of_the_jacobian(cells, boundary, terms):
    shape = {"domain.size": [4, 3, 2][: len(cells)], "domain.cells": cells}
    changes = shape | TERMS[terms] | NO_REACTIONS | {"domain.boundary": boundary}
    changes |= {"species.u.initial": 1, "species.v.initial": 1, "solver.order": 2}
    with rdsim.Simulation(small_allee("rkc", **changes, **{"solver.dt": 1})) as simulation:
        space, rng = simulation._stepper.space, np.random.default_rng(0)
        side = rng.normal(size=(2, *cells[::-1]))
        blocks = rng.random((2, 2, *side.shape[1:])) + 3 * np.eye(2).reshape(
            2, 2, *[1] * len(cells)
        )
        block = sparse.block_array([[sparse.diags_array(b.ravel()) for b in row] for row in blocks])
        jacobian = Linearisation(space).matrix(side, 0.0)
        lines = line_solvers(space, space.holding(blocks.reshape(4, *side.shape[1:])))
        for axis, line in enumerate(lines):
            field = space.holding(side)
            space.program([*line.factoriser(), *line.solver(field, field, True)]).run()
            solution = field.values.copy()
            places = np.indices(side.shape).reshape(side.ndim, -1)[-1 - axis]
            entries = jacobian.tocoo()
            is_along = places[entries.row] != places[entries.col]
            rows, columns, data = (a[is_along] for a in (entries.row, entries.col, entries.data))
            count, u = side[0].size, solution.ravel()
            own = columns // count * count + rows % count
            flux = np.bincount(rows, data * (u[columns] - u[own]), u.size)
            np.testing.assert_allclose(block @ u - flux, block @ side.ravel(), atol=1e-10)


def binding(size=(20, 16), cells=(41, 33), **rest):
    """A population whose members bind and unbind in a hundred-thousandth of a generation."""
    exchange = "1e5*(u*(1 - v) - v)"
    u = {"reaction": f"u*(1 - u) - {exchange}", "diffusion": 1, "initial": "exp(-(x^2 + y^2)/9)"}
    v = {"reaction": exchange, "diffusion": 0.05, "initial": "0"}
    return model(species={"u": u, "v": v}, size=size, cells=cells, end=8, **rest)


def test_stiff_kinetics_take_few_steps_to_the_answer_of_the_sparse_factors():
    run = quiet(binding(**ADI, tolerance=1e-4, accuracy=0.1))
    exact = final(binding(scheme="rosenbrock", order=2, tolerance=1e-4))
    assert relative_error(values(run)[:, -1], exact) < 1e-3 and run.summary["steps"] < 150


@pytest.mark.slow
@pytest.mark.parametrize("term", TERMS)
def test_each_kind_of_term_gives_what_an_explicit_scheme_does(term):
    changes = {"domain.size": [4, 3], "domain.cells": [19, 14], "time.end": 1, "solver.order": 2}
    changes |= TERMS[term]
    split, exact = (
        final(small_allee(scheme, **changes, **{"solver.tolerance": tolerance}))
        for scheme, tolerance in (("adi", 1e-5), ("rock4", 1e-8))
    )
    np.testing.assert_allclose(split, exact, rtol=0, atol=1e-4 * np.nanmax(np.abs(exact)))


def test_a_lag_behind_a_changing_side_is_seen_by_the_error_estimate():
    sides = {"left": {"value": "1 + sin(t)/2"}, "top": {"value": 1}}
    split, exact = (
        final(population("0", "1", 100, boundary=sides, cells=[21, 17], end=2, order=2, **solver))
        for solver in ({"scheme": "adi", "tolerance": 1e-3}, {"scheme": "rkc", "tolerance": 1e-6})
    )
    assert np.std(split - exact) < 1e-3 * np.std(exact)


def test_long_steps_conserve_a_total_in_three_dimensions_on_any_threads():
    box = {"size": [3, 2, 2], "cells": [33, 23, 19], "domain": {"boundary": "periodic"}}
    (first, last), (_, other) = (
        ends(population("0", "x*y*z", "1 + sin(x*z)/2", **box, **ADI, dt=0.25, threads=threads))
        for threads in (1, 3)
    )
    assert last.sum() == pytest.approx(first.sum(), rel=1e-12) and last.std() < first.std() / 2
    np.testing.assert_array_equal(last, other)


def test_nothing_passes_a_barrier():
    domain = {"mask": "abs(x - 1.5 - y/10) > 0.1"}
    last = final(population("u*(1 - u)", "x < 1", cells=[31, 20], end=60, domain=domain, **ADI))
    assert last[0, :, :10].min() > 0.99 and not last[0, :, 22:].any()


def test_transport_is_refused():
    species = {"u": {"equation": "laplacian(u) - ddx(u)", "initial": "x"}}
    with pytest.raises(InputError, match=r"'adi' is implicit in reactions .* take 'rosenbrock'"):
        final(model(species=species, cells=[9, 8], **ADI, dt=0.1))


@pytest.mark.slow
def test_it_is_chosen_where_kinetics_and_diffusion_are_both_stiff():
    scenario = binding(size=(10, 8), cells=(200, 160))
    assert quiet(scenario).scenario.solver.scheme == "adi"
