"""Delays and events on the emulated CUDA device."""

import numpy as np
import pytest

import rdsim
from delay_solutions import predators
from support import final

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("scheme", ["etdrk4", "rock4", "euler"])
def test_delays_and_events_match_the_cpu(emulator, scheme):
    scenario = predators(scheme, 2.6, 2)
    found = final(rdsim.load(scenario, **{"solver.device": "gpu"}))
    np.testing.assert_allclose(found, final(scenario), rtol=1e-9)
    assert emulator.sources
    # The state is fetched for frames and events, and the history never.
    assert sum(size > 100 for size in emulator.downloads) < 10
