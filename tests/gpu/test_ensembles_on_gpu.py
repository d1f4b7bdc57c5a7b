import numpy as np
import pytest

import rdsim
from support import population


@pytest.mark.slow
def test_a_stack_on_the_emulated_gpu_gives_the_cpus_results(emulator):
    line = population(
        "r*u*(1 - u)", "exp(-x^2)", "D", size=[9], cells=[21], parameters={"r": 1, "D": 1}, dt=0.05
    )
    line["solver"] |= {"scheme": "rock4", "order": 4}
    cpu, gpu = (
        rdsim.ensemble(
            rdsim.load(line, **{"solver.device": device}), {"r": (1, 2), "D": "0.1:0.3"}, runs=37
        )
        for device in ("cpu", "gpu")
    )
    assert gpu.to_dict()["solver"]["stacked"] and emulator.sources
    np.testing.assert_allclose(gpu.series["u_total"], cpu.series["u_total"], rtol=1e-12)
