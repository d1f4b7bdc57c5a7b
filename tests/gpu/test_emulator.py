"""The emulator must refuse what a card would refuse, or would silently get wrong."""

import numpy as np
import pytest

pytestmark = pytest.mark.slow

SOURCE = """typedef double real;
extern "C" __global__ void __launch_bounds__(32) apply(real* a, int at) { a[at] = a[0] + 1; }
"""
ONE_WARP = (1, 1, 1), (32, 1)


@pytest.fixture
def launch(emulator):
    kernel = emulator.cupy.RawKernel(SOURCE, "apply")
    return lambda *arguments: kernel(*ONE_WARP, arguments)


def captured(cupy, work):
    with cupy.cuda.Stream(non_blocking=True) as stream:
        stream.begin_capture()
        try:
            work()
        finally:
            graph = stream.end_capture()
    return graph


def test_a_launch_is_held_to_its_signature_and_its_arrays(emulator, launch):
    array = emulator.cupy.zeros(4)
    launch(array, np.int32(3))
    assert emulator.cupy.asnumpy(array).tolist() == [0, 0, 0, 1]
    for arguments in ((array, 3), (array[::2], np.int32(0))):
        with pytest.raises(AssertionError):
            launch(*arguments)
    with pytest.raises(AssertionError, match="stray write"):
        launch(array, np.int32(4))


def test_a_capture_runs_nothing_and_its_graph_keeps_no_array(emulator, launch):
    cupy = emulator.cupy
    arrays = [cupy.zeros(1)]
    launch(*arrays, np.int32(0))
    graph = captured(cupy, lambda: launch(*arrays, np.int32(0)))
    assert cupy.asnumpy(*arrays) == 32
    graph.launch()
    assert cupy.asnumpy(arrays.pop()) == 64
    with pytest.raises(AssertionError, match="freed memory"):
        graph.launch()


@pytest.mark.parametrize("what", ["allocation", "wait", "plan", "compilation"])
def test_a_capture_allows_only_launches(emulator, launch, what):
    cupy, array = emulator.cupy, emulator.cupy.zeros((1, 4))
    launch(array, np.int32(0))
    plan = emulator.modules["cupyx.scipy.fftpack"].get_fft_plan
    forbidden = {
        "allocation": lambda: cupy.zeros(1),
        "wait": cupy.cuda.runtime.deviceSynchronize,
        "plan": lambda: plan(array, (4,), (1,), "R2C"),
        "compilation": lambda: cupy.RawKernel(SOURCE, "apply")(*ONE_WARP, (array, np.int32(0))),
    }
    with pytest.raises(AssertionError, match=f"{what} during a capture"):
        captured(cupy, lambda: (launch(array, np.int32(0)), forbidden[what]()))


def test_a_copy_is_not_over_until_the_host_waits(emulator):
    runtime, array = emulator.cupy.cuda.runtime, emulator.cupy.zeros(1)
    pinned = emulator.modules["cupyx"].empty_pinned(1, float)
    down = pinned.ctypes.data, array.data.ptr, 8, runtime.memcpyDeviceToHost
    runtime.memcpyAsync(*down, 0)
    assert np.isnan(pinned)
    runtime.deviceSynchronize()
    assert pinned == 0
    with pytest.raises(AssertionError, match="races"):
        runtime.memcpyAsync(*down, emulator.cupy.cuda.Stream(non_blocking=True).ptr)
    runtime.memcpyAsync(array.data.ptr, pinned.ctypes.data, 8, runtime.memcpyHostToDevice, 0)
    pinned[0] = 1
    with pytest.raises(AssertionError, match="changed under a copy"):
        runtime.deviceSynchronize()
