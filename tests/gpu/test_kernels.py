"""CUDA kernels and transforms, one at a time, against the NumPy device."""

import numpy as np
import pytest

from rdsim.model.grid import Grid
from rdsim_kernels.cells import Call, cell, cells, kernel, scalar
from rdsim_kernels.cuda.device import CudaDevice
from rdsim_kernels.fields import Layout
from rdsim_kernels.numpy_device import NumpyDevice
from rdsim_kernels.terms import apply
from rdsim_kernels.trees import COMPARISONS, ELEMENTARY

pytestmark = pytest.mark.slow

A, B = cells("given", 2)


def applied(device, cell_kernel, layout, values):
    """The result with its ghosts, and the reductions."""
    count = len(cell_kernel.outputs[0][1])
    fields = {"given": device.field(layout, len(values)), "result": device.field(layout, count)}
    fields["given"].values[...] = device.xp.asarray(values)
    fields["given"].fill_ghosts()
    sums = device.program([[Call(cell_kernel, fields)]], np.array([0.25])).run()
    return device.to_host(fields["result"].array), sums


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_every_operation_matches_numpy(emulator, dtype):
    special = [0, 1, -1, 2, -3, 0.5, 1e-20, 80, -80, 700, 1e30, np.inf, -np.inf, np.nan]
    values = np.reshape(np.meshgrid(special, special), (2, -1))
    trees = [apply(name, A) for name in (*ELEMENTARY, "heaviside", "neg")]
    trees += [apply(name, A, B) for name in (*COMPARISONS, "min", "max", "div", "pow")]
    everything = kernel(result=[*trees, apply("where", A, B, np.inf)])
    layout = Layout.of_grid(values.shape[1:], (False,), 0, dtype)
    found, expected = (
        applied(device, everything, layout, values)[0] for device in (CudaDevice(), NumpyDevice())
    )
    limits = np.finfo(dtype)
    np.testing.assert_allclose(found, expected, rtol=4 * limits.eps, atol=limits.tiny)


@pytest.mark.parametrize(
    ("counts", "periodic"),
    [
        ((37, 3, 7), (False, True, False)),
        ((3, 9, 8), (True, False, True)),
        ((70, 36), (False, False)),
        ((33, 15), (True, True)),
        ((40, 2), (True, False)),
    ],
)
def test_neighbours_ghosts_and_reductions_match_numpy(emulator, strips, counts, periodic):
    far = cell("given", 1, (-1, 2 * (len(counts) == 3), 2))
    stencil = cell("given", 0, (2, 0, -1)) * scalar(0) - far * cell("given", 0, (0, 0, -2))
    sums = [(kind, stencil) for kind in ("sum", "max", "squares")]
    both = kernel(sums, ["result"], result=[stencil, A * B])
    layout = Layout.of_grid(counts, periodic, 2, "float64")
    values = np.random.default_rng(0).integers(-99, 99, (2, *counts[::-1])) / 8  # so all is exact
    found, expected = (applied(d, both, layout, values) for d in (CudaDevice(), NumpyDevice()))
    np.testing.assert_array_equal(found[0], expected[0])
    assert found[1] == expected[1]


def smoothed(device, basis, grid, values):
    """(1 - Δ)⁻¹ of the values, their energy in the modes, and the source afterwards."""
    source, target = (device.field(basis.space, 2) for _ in range(2))
    basis.put(source, values)
    k2 = basis.k2([grid.wavenumbers(axis) for axis in range(len(grid.cells))])
    modes = cells("modes", 2)
    energies = [("squares", mode) for mode in modes]
    smooth = kernel(energies, modes=[mode / (cell("k2", 0) + 1) for mode in modes])
    steps = [
        *basis.in_space([], depart=source),
        *basis.in_modes([Call(smooth, {"modes": basis.carrier, "k2": k2})]),
        *basis.in_space([], arrive=target),
    ]
    sums = device.program(steps, np.zeros(1)).run()
    return basis.get(target), sums, basis.get(source)


@pytest.mark.parametrize(
    ("counts", "periodic", "dtype"),
    [
        ((32, 48), (False, False), "float64"),
        ((45, 13), (False, False), "float64"),
        ((22, 39), (True, True), "float64"),
        ((17, 12), (True, False), "float64"),
        ((40, 35), (False, True), "float32"),
        ((19,), (True,), "float64"),
        ((256,), (False,), "float32"),
        ((5, 6, 7), (True, False, True), "float64"),
        ((4, 1, 2), (False, True, False), "float64"),
        ((1, 3, 6), (False, False, False), "float64"),
    ],
)
def test_a_function_of_the_laplacian_matches_numpy(emulator, strips, counts, periodic, dtype):
    grid = Grid((30.0, 20.0, 10.0)[: len(counts)], counts, periodic)
    values = np.random.default_rng(0).normal(size=(2, *grid.shape)).astype(dtype)
    gpu, plain, sizes = CudaDevice(), NumpyDevice(), (counts, periodic, 2, dtype)
    found = smoothed(gpu, gpu.basis(*sizes), grid, values)
    expected = smoothed(plain, plain.basis(*sizes), grid, values)
    round_off = 30 * np.finfo(dtype).eps
    for part, reference in zip(found, expected, strict=True):
        np.testing.assert_allclose(part, reference, rtol=round_off, atol=round_off)


def test_a_graph_reads_the_scalars_of_each_run_and_none_need_wait(emulator):
    device = CudaDevice()
    field = device.field(Layout.of_grid((50, 3), (False, False), 0, "float64"), 1)
    grow = kernel([("max", A + scalar(1))], given=[A + scalar(1)])
    program = device.program([[Call(grow, {"given": field})] * 2], np.zeros(2))
    results = []
    for n in range(1, 6):
        program.scalars[:, 1] = n, 100
        results.append(program.submit())
    assert emulator.counts["graph"] == 4 and emulator.counts["wait"] == 1  # for the first staging
    assert [result()[0] for result in results] == [1, 103, 206, 310, 415]


def test_staging_memory_is_renewed_without_losing_a_result(emulator, monkeypatch):
    monkeypatch.setattr("rdsim_kernels.cuda.device._STAGING_BYTES", 48)
    device = CudaDevice()
    field = device.field(Layout.of_grid((5,), (False,), 0, "float32"), 1)
    program = device.program(
        [[Call(kernel([("sum", A + scalar(0))]), {"given": field})]], np.ones(1)
    )
    results = []
    for program.scalars[0, 0] in range(9):
        results.append(program.submit())
    assert [result() for result in results] == [[5 * n] for n in range(9)]
