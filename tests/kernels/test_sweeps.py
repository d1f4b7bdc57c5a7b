"""Sweeps in strips, across periodic seams and within regions, against plain NumPy."""

import contextlib
import itertools

import numpy as np
import pytest

from rdsim_kernels.cells import Call, cell, kernel
from rdsim_kernels.cpu import tiling
from rdsim_kernels.cpu.carries import carries
from rdsim_kernels.cpu.device import CpuDevice
from rdsim_kernels.fields import Layout, places
from rdsim_kernels.numpy_device import NumpyDevice
from rdsim_kernels.regions import Region
from rdsim_kernels.terms import total

REACH = 2


def smoothing(dimensions):
    """A step that reads corners and carries fluxes, and the same with reductions."""

    def u(*steps):
        offset = dict(zip(places(dimensions), steps, strict=True))
        return cell("state", 0, tuple(offset.get(place, 0) for place in range(3)))

    def flux(low, high):
        return (u(*high) - u(*low)) / (u(*high) + u(*low) + 8)

    here, axes = [0] * dimensions, np.eye(dimensions, dtype=int)
    corners = total(u(*c) for c in itertools.product((-REACH, REACH), repeat=dimensions))
    new = u(*here) * 0.7 + corners * (0.3 / 2**dimensions)
    new += total(flux(here, axis.tolist()) - flux((-axis).tolist(), here) for axis in axes)
    sums = [("squares", new - u(*here)), ("max", new), ("sum", new)]
    return kernel((), ["next"], next=[new]), kernel(sums, ["next"], next=[new])


def swept(device, layout, calls, share):
    rng, region = np.random.default_rng(0), None
    if share is not None:
        region = Region(layout, np.arange(layout.extent[2]), layout.extent[2])
        region.set(rng.random(region.tiles.shape) < share)
    with contextlib.closing(device):
        fields = [device.field(layout, 1) for _ in range(2)]
        for field in fields:
            field.values[...] = rng.random(field.values.shape)
            field.fill_ghosts()
        step, last = smoothing(layout.dimensions)
        assert carries(step, layout.ghosts)
        sweep = [
            Call(made, {"state": fields[i % 2], "next": fields[1 - i % 2]}, region)
            for i, made in enumerate([step] * (calls - 1) + [last])
        ]
        sums = device.program([sweep], np.zeros(1)).run()
    return fields[calls % 2].values, sums


@pytest.mark.parametrize("share", [None, 0.6])
@pytest.mark.parametrize("cells", [(2051, 45), pytest.param((19, 99, 45), marks=pytest.mark.slow)])
def test_any_division_of_a_sweep_gives_the_same_bits(cells, share, monkeypatch):
    monkeypatch.setattr(tiling, "_WIDER_STRIPS", 1)
    for wraps in itertools.product((False, True), repeat=2):
        periodic = (wraps[0], *wraps)[-len(cells) :]
        layout = Layout.of_grid(cells, periodic, REACH, "float64")
        assert tiling.strip_count(layout) > 1
        expected, sums = swept(NumpyDevice(), layout, 11, share)
        (one, its_sums), (three, their_sums) = (
            swept(CpuDevice(threads), layout, 11, share) for threads in (1, 3)
        )
        np.testing.assert_allclose(one, expected, rtol=1e-13)
        np.testing.assert_allclose(its_sums, sums, rtol=1e-12)
        np.testing.assert_array_equal(three, one)
        assert their_sums == its_sums


def test_an_empty_region_adds_nothing_to_any_reduction():
    layout = Layout.of_grid((37, 21), (False, True), REACH, "float64")
    assert swept(CpuDevice(1), layout, 2, 0.0)[1] == [0, -np.inf, 0]


def test_the_greatest_value_of_each_tile():
    layout = Layout.of_grid((37, 11, 19), (False,) * 3, 1, "float64")
    region, rng = Region(layout, np.arange(19), 19), np.random.default_rng(1)
    region.set(rng.random(region.tiles.shape) < 0.7)
    values = rng.random((19, 11, 37))
    padded = np.pad(values, [(0, 5), (0, 5), (0, 11)]).reshape(3, 8, 2, 8, 3, 16)
    expected = padded.max(axis=(1, 3, 5)) * region.tiles
    parts = [region.greatest(values, own) for own in (slice(10), slice(10, None))]
    np.testing.assert_array_equal(np.maximum(*parts), expected)
