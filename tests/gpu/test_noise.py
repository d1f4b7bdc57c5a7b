"""Random numbers and the schemes for noise in CUDA, under emulation and through NVRTC."""

import numpy as np
import pytest

from noise_models import POND, SMOOTH, noisy_allee, on_device
from rdsim_kernels import chance
from rdsim_kernels.cells import Call, kernel
from rdsim_kernels.cuda.device import CudaDevice
from rdsim_kernels.fields import Layout
from rdsim_kernels.numpy_device import NumpyDevice

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_cuda_draws_the_bits_that_numpy_does(emulator, dtype):
    both = kernel(out=[chance.draw("normal", 5, 1), chance.draw("uniform", 6, 1)])
    scalars = np.append(0, chance.drawing_scalars(2**63 - 2, 2**30 + 3, 4, 6))
    found = []
    for device in (CudaDevice(), NumpyDevice()):
        field = device.field(Layout.of_grid((301, 3, 5), (False,) * 3, 0, dtype), 2)
        device.program([[Call(both, {"out": field})]], scalars).run()
        found.append(device.to_host(field.values))
    np.testing.assert_array_equal(*found)


@pytest.mark.parametrize(
    "scenario", [noisy_allee(**POND), noisy_allee(SMOOTH, "maruyama")], ids=["white", "correlated"]
)
def test_a_run_with_noise_matches_numpy(emulator, scenario):
    found, expected = (on_device(scenario, device) for device in (CudaDevice(), NumpyDevice()))
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-11, equal_nan=False)
    assert emulator.executed["kernel"] > 10
