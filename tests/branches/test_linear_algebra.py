"""The quick ways to rates, matrices and eigenvalues, against plain ones."""

import numpy as np
import pytest

import rdsim
from rdsim.discretisation.equation import discretise
from rdsim.discretisation.linearisation import Linearisation
from rdsim.discretisation.spaces import CellSpace
from rdsim.discretisation.stencils import Stencil
from rdsim.studies.steady.family import Family
from rdsim.studies.steady.interpolant import Interpolant
from rdsim.studies.steady.setting import Axis, Setting
from rdsim.studies.steady.spectrum import kinetic_rate, leading
from rdsim.studies.steady.system import Gauge, SteadyStates
from rdsim_kernels.numpy_device import NumpyDevice


def system_for(scenario, cells, order):
    setting = Setting(scenario, Axis("l", 1.0, 3.0))
    family = Family(setting, cells, order)
    return SteadyStates(family, Gauge(np.array([0.3, 1.5]), np.zeros((0, 2)), setting.problem(0)))


@pytest.mark.parametrize(
    ("changes", "cells", "order"),
    [
        ({"domain.size": ["3*l"], "domain.boundary": "periodic"}, (17,), 8),
        ({"domain.mask": "x + 2*y < 6*l", "d1": "0.02*(1 + x/l^2)"}, (9, 7), 2),
        ({"species.v.boundary": {"top": {"transfer": "l", "value": "v_eq"}}}, (6, 11), 2),
    ],
)
def test_a_family_is_the_equation_at_each_value(changes, cells, order):
    system = system_for(rdsim.load("allee", **changes), cells, order)
    family = system.family
    vector = np.random.default_rng(1).uniform(0.5, 1, family.size)
    sampler = family.setting.problem(0.37).sampler(cells)
    equation = discretise(sampler, Stencil(sampler.grid.spacing, order))
    plain = Linearisation(CellSpace(equation, NumpyDevice()))
    state = np.nan_to_num(family.fields(vector))
    expected = family.packed(plain.rates(state, 1e9))
    assert family.rates(vector, 0.37) == pytest.approx(expected, abs=1e-8)
    y, way = np.append(vector, 0.37), np.append(np.cos(np.arange(family.size)), 0)
    slope = (system.rates(y + 1e-6 * way) - system.rates(y - 1e-6 * way)) / 2e-6
    matrix = system.jacobian(y)
    assert matrix.sparse @ way[:-1] == pytest.approx(slope, abs=1e-6)
    assert matrix.factorised(0.3j)(slope - 0.3j * way[:-1]) == pytest.approx(way[:-1], abs=1e-5)


@pytest.mark.parametrize("function", [np.exp, lambda share: abs(share - 0.3)])
def test_an_interpolant_is_exact_whether_or_not_the_function_is_smooth(function):
    stand_in = Interpolant(lambda share: [np.array([function(share), -np.inf])])
    for share in (0.0, 0.29, 0.31, 0.9, 1.0):
        assert stand_in(share)[0] == pytest.approx([function(share), -np.inf], abs=1e-10)


@pytest.mark.parametrize(
    ("changes", "cells"),
    [
        ({"q": 0.5, "domain.size": ["3*l*pi"]}, (150,)),  # oscillating, and many that grow
        ({"q": 0.34, "domain.boundary": "periodic"}, (14, 14)),  # eightfold
    ],
)
def test_the_leading_eigenvalues_are_those_of_the_dense_matrix(changes, cells):
    scenario = rdsim.load("allee", **changes)
    system = system_for(scenario, cells, 4)
    state = list(rdsim.analyze(scenario).reference.state.values())
    matrix = system.jacobian(np.append(np.tile(state, np.prod(cells)) / system.units, 1.0))
    found = leading(matrix, np.zeros((0, len(system.units))), kinetic_rate(matrix, 2), 48)
    dense = np.linalg.eigvals(matrix.sparse.toarray())
    assert found.dimension and found.is_complete
    assert found.unstable == (dense.real > 0).sum() >= 8
    expected = np.sort(dense.real)[::-1][: found.unstable]
    real_parts = np.repeat(found.values.real, found.multiples)[: found.unstable]
    assert real_parts == pytest.approx(expected, rel=1e-4)
