"""The threads that share a program's tiles."""

import ctypes
import threading
import time

import numpy as np

from rdsim_kernels.cpu.team import Phase, Team
from rdsim_kernels.cpu.tiling import Tile


def test_a_helper_that_had_to_wait_long_still_takes_part():
    meeting, met = threading.Barrier(2, timeout=20), []

    @ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 3)
    def slow_leader(_record, _slab, thread):
        meeting.wait()
        met.append(thread)
        time.sleep(0 if thread else 0.5)

    record = np.array([ctypes.cast(slow_leader, ctypes.c_void_p).value])
    tiles = np.array([Tile(0, 1), Tile(1, 2)])
    phases = np.array([Phase(record.ctypes.data, 8, 1, 0, 2, tiles.ctypes.data, 2, 1)] * 2)
    team = Team(2)
    team.run(phases.ctypes.data, 2)
    team.dismiss()
    assert sorted(met) == [0, 0, 1, 1]
