"""Time the steps of a scheme against the card's own copy rate, on a grid far beyond its cache."""

import contextlib
import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

import rdsim
from rdsim.simulation.assembly import cpu_device, new_stepper, release
from rdsim.simulation.planning import make_plan
from rdsim.stepping.stepper import Stepper
from rdsim_kernels.cells import Call
from rdsim_kernels.cuda.device import CudaDevice, CudaProgram
from rdsim_kernels.device import Program, Step

_TILE = 32  # cells along each side of the pattern that is mirrored to fill the grid
_ROUNDS = 3
_COPIES = 20  # in a round
_SPANS = {"euler": 5.0, "rock4": 5.0, "etdrk4": 40.0}  # of time, in a round
_FIRST_SPAN = 2.0  # after which the result is checked
_ALLOWED = {"float64": 1e-9, "float32": 1e-4}


class _CountingDevice(CudaDevice):
    """``traffic`` has the bytes that its cell kernels move, if each value moves only once."""

    traffic = 0

    def program(self, steps: Sequence[Step], scalars: NDArray[np.float64]) -> Program:
        return _CountingProgram(self, steps, scalars)


class _CountingProgram(CudaProgram):
    def __init__(self, device: _CountingDevice, *arguments: Any) -> None:
        super().__init__(device, *arguments)
        self._counter, self._traffic = device, sum(map(_traffic, self.calls))

    def submit(self) -> Callable[[], list[float]]:
        self._counter.traffic += self._traffic
        return super().submit()


def _traffic(call: Call) -> int:
    kernel, layout = call.kernel, call.operands[0].layout
    reads = {(call.fields[node[1]], node[2]) for node in kernel.listing if node[0] == "cell"}
    values = len(reads) + sum(len(trees) for _, trees in kernel.outputs)
    return values * int(np.prod(layout.extent)) * layout.itemsize


def card() -> dict[str, Any]:
    with contextlib.closing(CudaDevice()) as device:
        runtime = device.xp.cuda.runtime
        name, version = runtime.getDeviceProperties(0)["name"], runtime.runtimeGetVersion()
        return {"name": name.decode(), "GB": device.total_bytes() / 1e9, "CUDA": version}


def against_copying(scheme: str, precision: str, cells: int) -> dict[str, Any]:
    """The grid holds mirror images of one tile, so the CPU can check the result on that alone."""
    noise = np.random.default_rng(0).uniform(-0.01, 0.01, (2, _TILE, _TILE))
    tile = (noise + np.reshape([0.28, 1.44], (2, 1, 1))).astype(precision)  # near the equilibrium
    with _stepper(scheme, precision, tile, None) as small:
        list(small.advance(0.0, _FIRST_SPAN))
        expected = np.array(small.space.read())
    device, state = (
        _CountingDevice(),
        np.pad(tile, [(0, 0), *[(0, cells - _TILE)] * 2], "symmetric"),
    )
    with _stepper(scheme, precision, state, device) as stepper:
        list(stepper.advance(0.0, _FIRST_SPAN))
        last_tile = device.to_host(stepper.space.state.values[:, -_TILE:, -_TILE:])
        np.testing.assert_allclose(last_tile[:, ::-1, ::-1], expected, 0, _ALLOWED[precision])
        origin, target = (device.xp.zeros(state.shape, dtype=precision) for _ in range(2))

        def seconds(work: Callable[[], Any]) -> float:
            device.xp.cuda.runtime.deviceSynchronize()
            start = time.perf_counter()
            work()
            device.xp.cuda.runtime.deviceSynchronize()
            return time.perf_counter() - start

        rounds, span, memory = [], _SPANS[scheme], stepper.memory
        for start in _FIRST_SPAN + span * np.arange(_ROUNDS + 1):
            copy = seconds(lambda: [device.xp.copyto(target, origin) for _ in range(_COPIES)])
            before, device.traffic = memory.steps + memory.rejected, 0
            taken = seconds(lambda start=start: list(stepper.advance(float(start), span)))
            steps = memory.steps + memory.rejected - before
            rounds.append((copy / _COPIES, taken / steps, device.traffic / taken))
    copy, step, rate = map(statistics.median, zip(*rounds[1:], strict=True))  # the first compiles
    copy_rate = 2 * state.nbytes / copy
    return {
        "copy rate, GB/s": copy_rate / 1e9,
        "ms a step": 1e3 * step,
        "copies of the state in the time of a step": step / copy,
        # An Euler step is credited with one copy, and not with the checks between its batches.
        "share of the copy rate": copy / step if scheme == "euler" else rate / copy_rate,
    }


@contextlib.contextmanager
def _stepper(scheme: str, precision: str, state: NDArray[Any], gpu: Any) -> Iterator[Stepper]:
    cells = state.shape[-1]
    changes = {"domain.cells": cells, "solver.scheme": scheme, "solver.precision": precision}
    changes |= {"species.u.initial": "u_eq", "species.v.initial": "v_eq"}
    changes |= {"solver.order": 8} if scheme == "rock4" else {}
    changes |= {"solver.tolerance": 1e-4} if scheme != "euler" else {}
    plan = make_plan(rdsim.load("allee", l=cells / 12, **changes), measured=False)
    with contextlib.closing(gpu or cpu_device(plan.problem, cells**2)) as device:
        stepper = new_stepper(plan.problem, plan.choice, device)
        try:
            stepper.space.load([(slice(None), state)])
            yield stepper
        finally:
            release(stepper)
