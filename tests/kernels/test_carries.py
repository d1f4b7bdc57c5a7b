"""Values that a kernel carries from cell to cell change no bit, however the grid is divided."""

import contextlib

import numpy as np
import pytest

from rdsim_kernels.cells import Call, cell, kernel
from rdsim_kernels.cpu.carries import carries
from rdsim_kernels.cpu.device import CpuDevice
from rdsim_kernels.fields import Layout, places
from rdsim_kernels.numpy_device import NumpyDevice
from rdsim_kernels.terms import total


def crowding(dimensions):
    """Each flux serves two cells, and each pressure two fluxes along every axis."""

    def pressure(place, step):
        u = cell("old", 0, tuple(step * (i == place) for i in range(3)))
        return u / (u * u + 1)

    def flux(place, step):
        return (pressure(place, step + 1) - pressure(place, step)) / (pressure(place, step) + 3)

    new = cell("old", 0) + total(flux(p, 0) - flux(p, -1) for p in places(dimensions)) * 0.1
    return kernel(new=[new], with_ghosts=["new"])


def after_six_steps(device, layout):
    with contextlib.closing(device):
        pair = [device.field(layout, 1) for _ in range(2)]
        pair[0].values[...] = np.random.default_rng(0).normal(size=pair[0].values.shape)
        pair[0].fill_ghosts()
        step = crowding(layout.dimensions)
        calls = [Call(step, {"old": pair[i % 2], "new": pair[1 - i % 2]}) for i in range(6)]
        device.program([calls], np.zeros(1)).run()
        return pair[0].values


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize(
    ("counts", "dtype"),
    [
        ((37,), "float64"),
        ((3, 61), "float64"),
        ((45, 83), "float32"),
        ((2101, 53), "float64"),  # in strips
        ((11, 99, 29), "float64"),
    ],
)
def test_carried_values_are_those_of_numpy_for_any_threads(counts, dtype, periodic):
    layout = Layout.of_grid(counts, (periodic,) * len(counts), 1, dtype)
    found = carries(crowding(len(counts)), layout.ghosts)
    assert {carry.is_along_row for carry in found} == {True, len(counts) == 1}
    one, three = (after_six_steps(CpuDevice(threads), layout) for threads in (1, 3))
    np.testing.assert_array_equal(one, three)
    expected = after_six_steps(NumpyDevice(), layout)
    np.testing.assert_allclose(one, expected, rtol=0, atol=50 * np.finfo(dtype).eps)


def test_cheap_values_are_worked_out_afresh():
    low, here, high = (cell("old", 0, (step, 0, 0)) for step in (-1, 0, 1))
    assert not carries(kernel(new=[(high - here) - (here - low)]), (1, 0, 1))
