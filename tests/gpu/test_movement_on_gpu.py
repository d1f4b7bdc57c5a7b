"""Transport through the CUDA source, under emulation and compiled by NVRTC."""

import numpy as np
import pytest

from moving import movement, run

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("name", "scheme"),
    [("taxis within a shore", "ssprk"), ("sides", "rkc"), ("fourth order", "rkc")],
)
def test_the_cuda_source_matches_the_cpu(emulator, name, scheme):
    _, expected, _, steps = run(movement(name, scheme, end=0.02))
    _, found, _, found_steps = run(movement(name, scheme, end=0.02, device="gpu"))
    assert emulator.sources and found_steps == steps
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-11)
