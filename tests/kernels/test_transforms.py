import numpy as np
import pytest
import scipy.fft

from rdsim.model.grid import Grid
from rdsim_kernels.cells import Call, cell, cells, kernel
from rdsim_kernels.cpu.butterflies import dft
from rdsim_kernels.cpu.device import CpuDevice
from rdsim_kernels.cpu.line import LineBasis
from rdsim_kernels.cpu.panels import PanelBasis
from rdsim_kernels.terms import apply


@pytest.mark.parametrize("n", range(1, 17))
def test_butterflies_match_numpy(n):
    z = np.random.default_rng(n).normal(size=(n, 2))
    result = np.array(dft([tuple(pair) for pair in z])) @ [1, 1j]
    np.testing.assert_allclose(result, np.fft.fft(z @ [1, 1j]), rtol=0, atol=1e-14)


def smoothed(values, grid):
    """(1 - Δ)⁻¹ by SciPy's transforms."""
    for axis, wraps in enumerate(grid.periodic):
        values = (scipy.fft.fft if wraps else scipy.fft.dct)(values, axis=-1 - axis)
    values = values / (1 + grid.k2())
    for axis, wraps in enumerate(grid.periodic):
        values = (scipy.fft.ifft if wraps else scipy.fft.idct)(values, axis=-1 - axis)
    return values.real


@pytest.mark.parametrize(
    ("counts", "periodic", "dtype", "fused"),
    [
        ((32, 48), (False, False), "float64", True),
        ((45, 14), (False, False), "float64", True),
        ((22, 39), (True, True), "float64", True),
        ((360, 3), (True, False), "float64", True),
        ((40, 35), (False, True), "float32", True),
        ((17, 12), (False, True), "float64", False),
        ((19,), (True,), "float64", False),
        ((2,), (True,), "float64", True),
        ((3,), (False,), "float64", True),
        ((45,), (True,), "float64", True),
        ((91,), (False,), "float32", True),
        ((360,), (True,), "float64", True),
        ((1280,), (False,), "float64", True),
        ((5, 6, 7), (True, False, True), "float64", None),
        ((16, 12, 10), (False, False, False), "float64", None),
        ((24, 9, 16), (False, True, True), "float32", None),
        ((5, 17, 7), (True, False, True), "float64", False),
    ],
)
def test_a_function_of_the_laplacian_matches_scipy(counts, periodic, dtype, fused):
    grid = Grid((30.0, 20.0, 10.0)[: len(counts)], counts, periodic)
    values = np.random.default_rng(0).normal(size=(2, *grid.shape))
    device = CpuDevice(2)
    basis = device.basis(counts, periodic, 2, dtype)
    assert fused is None or isinstance(basis, PanelBasis | LineBasis) == fused
    field = device.field(basis.space, 2)
    basis.put(field, values)
    k2 = basis.k2([grid.wavenumbers(axis) for axis in range(len(counts))])
    modes = cells("modes", 2)
    smooth = kernel(
        [("squares", mode) for mode in modes],
        modes=[mode / (apply("abs", cell("k2", 0)) + 1) for mode in modes],
    )
    steps = [
        *basis.in_space([], depart=field),
        *basis.in_modes([Call(smooth, {"modes": basis.carrier, "k2": k2})]),
        *basis.in_space([], arrive=field),
    ]
    energies = device.program(steps, np.zeros(1)).run()
    device.close()
    tolerance = 30 * np.finfo(dtype).eps
    np.testing.assert_allclose(basis.get(field), smoothed(values, grid), rtol=0, atol=tolerance)
    np.testing.assert_allclose(energies, (values.reshape(2, -1) ** 2).sum(1), rtol=tolerance)


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("n", [45, 48])
def test_a_line_gives_the_slope_of_each_species_with_no_round_off_from_the_other(n, periodic):
    grid, device = Grid((2 * np.pi,), (n,), (periodic,)), CpuDevice(1)
    x, sizes = (np.arange(n) + 0.5) * grid.spacing[0], np.array([[1], [1e-40]])
    basis = device.basis((n,), (periodic,), 2, "float64")
    field, scaled = device.field(basis.space, 2), basis.mode_workspace(2)
    basis.put(field, sizes * np.cos(3 * x + periodic))
    factors = basis.by_mode(basis.slope_factors(0, grid.wavenumbers(0))[np.newaxis])
    scale = kernel(to=[mode * cell("factors", 0) for mode in cells("modes", 2)])
    steps = [
        *basis.in_space([], depart=field),
        [Call(scale, {"modes": basis.carrier, "factors": factors, "to": scaled})],
        *basis.mirror(scaled, basis.carrier, 0),
        *basis.in_space([], arrive=field),
    ]
    device.program(steps, np.zeros(1)).run()
    signs = 1 if periodic else (-1) ** np.arange(n)
    slopes = [-3 * np.sin(3 * x + periodic)] * 2
    np.testing.assert_allclose(basis.get(field) * signs / sizes, slopes, rtol=0, atol=1e-13)
