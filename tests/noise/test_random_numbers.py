"""The generator, and the same draws on every device."""

import contextlib

import numpy as np
import pytest
import scipy.stats

from noise_models import assert_mean
from rdsim.discretisation.correlation import CorrelatedNoise
from rdsim.discretisation.sampling import Sampler
from rdsim.model.grid import Grid
from rdsim.model.inputs.reading import Inputs
from rdsim.model.scenario.loading import load
from rdsim_kernels import chance
from rdsim_kernels.cells import Call, kernel
from rdsim_kernels.cpu.device import CpuDevice
from rdsim_kernels.fields import Layout
from rdsim_kernels.numpy_device import NumpyDevice
from support import model

PI = "243f6a88 85a308d3 13198a2e 03707344 a4093822 299f31d0 082efa98 ec4e6c89"


@pytest.mark.parametrize(
    ("given", "answer"),
    [
        ("0 " * 8, "531c7e4f 39491ee5 2c855a92 3d6abf9a"),
        ("ffffffff " * 8, "c4189358 1c9cc83a d5881c67 6a0a89e0"),
        (PI, "4aa71d8f 734738c2 431fc6a8 ae6debf1"),
    ],
)
def test_threefry_gives_the_known_answers_of_random123(given, answer):
    words = [np.array([int(word, 16)], np.uint32) for word in given.split()]
    found = chance.threefry(chance.in_numpy, words[:4], words[4:])
    assert [f"{word[0]:08x}" for word in found] == answer.split()


def drawn(law="normal", stream=0, seed=0, step=0, shape=(16, 16, 4096)):
    scalars = chance.drawing_scalars(seed, step, 0, shape[0])
    return chance.drawn(law, stream, scalars, shape).astype(float)


def test_draws_have_their_laws():
    normal, uniform = drawn(), drawn("uniform")
    assert scipy.stats.kstest(normal.ravel(), "norm").pvalue > 1e-3
    assert scipy.stats.kstest(uniform.ravel(), "uniform").pvalue > 1e-3
    for power, moment in ((1, 0), (2, 1), (3, 0), (4, 3), (6, 15)):
        assert_mean(normal**power, moment)
    assert_mean(np.abs(normal) > 3.5, 2 * scipy.stats.norm.sf(3.5))


def test_normal_numbers_have_no_bias_that_sampling_would_miss():
    """Over every radius, and over every angle and sign."""
    radii = np.arange(2**21, dtype=np.uint32) << 10
    x, y = chance._normal_pair(chance.in_numpy, radii | radii >> 10 & 1023)
    assert np.mean(x.astype(float) ** 2 + y.astype(float) ** 2) == pytest.approx(2, rel=3e-5)
    turn = np.arange(2048, dtype=np.uint32)
    x, y = np.float64(
        chance._normal_pair(
            chance.in_numpy, turn % 1024 | turn >> 10 << 31 | 3**18 << 10 & 2**31 - 1
        )
    )
    assert x.sum() == y.sum() == 0
    assert np.mean(x**2) == pytest.approx(np.mean(y**2), rel=3e-5)


def test_cells_steps_streams_and_seeds_are_independent():
    first = drawn()
    others = [np.roll(first, 1, axis) for axis in range(3)]
    others += [np.roll(first, columns, 2) for columns in (16, 32, 64, 128)]
    others += [drawn(stream=1), drawn(step=1), drawn(step=2**24), drawn(seed=1), drawn(seed=2**50)]
    for other in others:
        assert_mean(first * other, 0)
        assert_mean((first**2 - 1) * (other**2 - 1), 0)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("cells", [(37,), (1459,), (65, 21), (193, 7), (450, 3, 5)])
def test_the_cpu_draws_the_bits_that_numpy_does(cells, dtype):
    both = kernel(out=[chance.draw("normal", 5, 1), chance.draw("uniform", 6, 1)])
    scalars = np.append(0, chance.drawing_scalars(2**63 - 2, 2**30 + 3, 19, 22))
    found = []
    for device in (CpuDevice(3), NumpyDevice()):
        with contextlib.closing(device):
            field = device.field(Layout.of_grid(cells, (False,) * len(cells), 0, dtype), 2)
            device.program([[Call(both, {"out": field})]], scalars).run()
            found.append(field.values.copy())
    np.testing.assert_array_equal(*found)
    assert len(np.unique(found[0])) > 0.99 * found[0].size


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("length", [0.02, 0.1, 0.16, 0.5, 2, 30])
def test_correlated_noise_has_its_correlation_up_to_the_walls(length, periodic):
    grid = Grid((4.0,), (37,), (periodic,))
    sampler = Sampler(load(model(size=[4])), grid, Inputs(), {})
    (spreading,) = CorrelatedNoise(sampler, length, [0], 1)._matrices
    gaps = np.subtract.outer(grid.centres(0), grid.centres(0))
    images = 4.0 * np.arange(-99, 100)[:, None, None] * periodic
    expected = np.exp(-((gaps + images) ** 2) / (2 * length**2)).sum(axis=0)
    found = spreading.toarray() @ spreading.toarray().T
    np.testing.assert_allclose(found, expected / expected[0, 0], atol=5e-4)
    np.testing.assert_allclose(np.diag(found), 1, atol=1e-6)


def test_correlated_noise_in_a_box_is_a_product_over_the_axes():
    grid = Grid((3.0, 2.0, 2.5), (9, 4, 7), (False, False, False))
    sampler = Sampler(load(model(size=grid.size)), grid, Inputs(), {})
    source = CorrelatedNoise(sampler, 0.9, [0, 1], 64)
    fields = np.concatenate([source.fields(np.arange(64) + 64 * i) for i in range(60)])
    assert_mean(fields[:, 0, 0, 0, 0] * fields[:, 1, 0, 0, 0], 0)
    for x, y, z in ((0, 0, 0), (3, 0, 0), (0, 2, 0), (0, 0, 3), (2, 1, 2)):
        r2 = np.sum((np.array([x, y, z]) * grid.spacing) ** 2)
        assert_mean(fields[..., 0, 0, 0] * fields[..., z, y, x], np.exp(-r2 / (2 * 0.9**2)))
