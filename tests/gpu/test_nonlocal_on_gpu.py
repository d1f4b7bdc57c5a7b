"""Convolutions and the spectral method's operators through the CUDA source, under emulation."""

import numpy as np
import pytest

from support import final, model

pytestmark = pytest.mark.slow

CURRENT = "2*ddx(u) + 0.1*laplacian(u) - div(u*grad(near(u^2)))/99 + u*(1 - mean(u))"
DISPERSAL = "near(u) - u + u*(1 - integral(u)/6)"


@pytest.mark.parametrize(
    ("equation", "initial", "cells", "solver", "domain"),
    [
        (CURRENT, "1 + noise/9", [15, 9], {"method": "spectral"}, {}),
        (CURRENT, "1 + noise/9", [270, 7], {"method": "spectral"}, {}),
        (DISPERSAL, "exp(-20*x^2)", [15, 9], {"scheme": "rkc"}, {"mask": "x + y < 4"}),
    ],
)
def test_the_cuda_source_matches_the_cpu(emulator, equation, initial, cells, solver, domain):
    def last(device):
        source = model(
            species={"u": {"equation": equation, "initial": initial}},
            cells=cells,
            domain={"boundary": ["periodic", "neumann"], **domain},
            end=0.03,
            dt=0.01,
            device=device,
            **solver,
        )
        return final(source | {"kernels": {"near": "r < 0.5"}})

    np.testing.assert_allclose(last("gpu"), last("cpu"), rtol=0, atol=1e-12)
    assert emulator.sources
