"""A GPU as a device. Fields and scalars stay on it, and the host waits only to read a result.

All work goes to CuPy's current stream, and so comes in order with what others do to the arrays.
"""

import contextlib
import gc
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim_kernels.basis import Basis
from rdsim_kernels.cuda.bases import FourierBasis
from rdsim_kernels.cuda.launches import CudaField, DeviceWork, Launch, cell_launch, compiled
from rdsim_kernels.cuda.source import FINISHING, WARP
from rdsim_kernels.device import Device, Program, Step
from rdsim_kernels.fields import Field, Layout, round_up

_STAGING_BYTES = 2**20  # of pinned memory, for the scalars and reductions of some thousand steps
_OUT_OF_MEMORY = 2  # the status in CUDA's runtime, in its driver and in cuFFT


class Unavailable(RuntimeError):
    """There is no GPU to use. The message says what to install."""


class CudaDevice(Device):
    """Whatever runs out of the card's memory raises ``MemoryError``, as CuPy's arrays do."""

    def __init__(self) -> None:
        try:
            import cupy
            import cupyx.scipy.fftpack
        except ImportError:
            raise Unavailable(
                'CuPy is not installed. Install rdsim\'s extra: pip install ".[gpu]", or '
                '".[gpu-cuda13]" for CUDA 13'
            ) from None
        try:
            found, cause = cupy.cuda.runtime.getDeviceCount(), "no device"
        except RuntimeError as error:
            found, cause = 0, str(error).split(":")[0]
        if not found:
            raise Unavailable(
                f"CuPy finds no GPU ({cause}). Install an NVIDIA driver for CuPy's version of CUDA"
            )
        self.xp, self._cupyx, self._runtime = cupy, cupyx, cupy.cuda.runtime
        self._plans: dict[tuple[tuple[int, ...], str, bool], Any] = {}
        self._staging, self._staged, self._is_open = np.empty(0, np.uint8), 0, True
        with _memory_errors():
            self._stream = cupy.cuda.get_current_stream()
            self._capturing, self._copying = (cupy.cuda.Stream(non_blocking=True) for _ in range(2))

    def basis(
        self, cells: tuple[int, ...], periodic: tuple[bool, ...], components: int, dtype: str
    ) -> Basis:
        return FourierBasis(self, cells, periodic, components, dtype)

    def field(self, layout: Layout, components: int) -> Field:
        array = self.xp.zeros(layout.shape(components), dtype=layout.dtype)
        return CudaField(array, layout, xp=self.xp)

    def program(self, steps: Sequence[Step], scalars: NDArray[np.float64]) -> Program:
        return CudaProgram(self, steps, scalars)

    def real_fft(self, values: Any, spectrum: Any, is_forward: bool) -> Callable[[], None]:
        """Return what makes the unscaled FFT along all axes but the first, or its inverse.

        The inverse destroys the spectrum. The plan is made now, since that can crash cuFFT during a
        capture, and it is the device's own: CuPy's cache would keep its memory after ``close``.
        """
        key, cufft = (values.shape, values.dtype.name, is_forward), self.xp.cuda.cufft
        origin, target = (values, spectrum) if is_forward else (spectrum, values)
        if key not in self._plans:
            axes, kind = tuple(range(1, values.ndim)), "R2C" if is_forward else "C2R"
            with _memory_errors():
                self._plans[key] = self._cupyx.scipy.fftpack.get_fft_plan(
                    origin, values.shape[1:], axes, kind
                )
        direction = cufft.CUFFT_FORWARD if is_forward else cufft.CUFFT_INVERSE
        return lambda: self._plans[key].fft(origin, target, direction)

    def graph_of(self, work: DeviceWork) -> Any:
        """Record work that has run before, so that nothing is compiled or loaded meanwhile."""
        collects = gc.isenabled()
        gc.disable()  # a finaliser that frees memory or a plan would spoil the capture
        try:
            with _memory_errors(), self._capturing as stream:
                stream.begin_capture()
                try:
                    work()
                finally:
                    graph = stream.end_capture()
        finally:
            if collects:
                gc.enable()
        return graph

    def send(self, values: NDArray[Any], target: Any) -> None:
        """Copy a few numbers to the device after the work so far, without waiting for that."""
        staged = self._stage(target)
        with np.errstate(over="ignore"):
            staged[:] = values
        kind = self._runtime.memcpyHostToDevice
        self._runtime.memcpyAsync(
            target.data.ptr, staged.ctypes.data, target.nbytes, kind, self._stream.ptr
        )

    def receive(self, origin: Any) -> Callable[[], list[float]]:
        """Begin to copy a few numbers the other way, and return what waits for them."""
        staged = self._stage(origin)
        self._download(origin, staged, self._stream)

        def received() -> list[float]:
            self._stream.synchronize()
            return list(staged.tolist())

        return received

    def fetch(self, array: Any) -> Callable[[], NDArray[Any]]:
        """Copy an array as it now is to the host while later work goes on.

        Return what waits for it. That must be called, and any thread may do so.
        """
        with _memory_errors():
            kept, host = [array.copy()], self._cupyx.empty_pinned(array.shape, array.dtype)
        self._copying.wait_event(self._stream.record())
        self._download(kept[0], host, self._copying)
        done = self._copying.record()

        def fetched() -> NDArray[Any]:
            done.synchronize()
            kept.clear()
            return np.asarray(host)

        return fetched

    def free_bytes(self) -> int:
        self.xp.get_default_memory_pool().free_all_blocks()  # what an earlier run left there
        return int(self._runtime.memGetInfo()[0])

    def total_bytes(self) -> int:
        return int(self._runtime.memGetInfo()[1])

    def to_host(self, array: Any) -> NDArray[Any]:
        return self.xp.asnumpy(array)

    def close(self) -> None:
        if self._is_open:
            self._is_open = False
            self._stream.synchronize()
            self._copying.synchronize()
            self._plans.clear()
            self._staging = np.empty(0, np.uint8)
            self.xp.get_default_memory_pool().free_all_blocks()
            self.xp.get_default_pinned_memory_pool().free_all_blocks()

    def _download(self, origin: Any, target: NDArray[Any], stream: Any) -> None:
        kind = self._runtime.memcpyDeviceToHost
        self._runtime.memcpyAsync(
            target.ctypes.data, origin.data.ptr, origin.nbytes, kind, stream.ptr
        )

    def _stage(self, like: Any) -> NDArray[Any]:
        """Return pinned memory that no other copy uses, since a copy happens some time later."""
        if self._staged + like.nbytes > len(self._staging):
            self._stream.synchronize()  # the old block goes back to CuPy's pool
            with _memory_errors():
                self._staging = self._cupyx.empty_pinned(max(_STAGING_BYTES, like.nbytes), np.uint8)
            self._staged = 0
        first, self._staged = self._staged, self._staged + round_up(like.nbytes, 16)
        return self._staging[first : first + like.nbytes].view(like.dtype)


class CudaProgram(Program):
    """Each stretch of steps that needs no Python is replayed as one CUDA graph.

    The kernels read their scalars from the device's memory, so a graph serves for any values. Each
    block of threads leaves its part of a reduction in a table, and a last kernel finishes them all.
    """

    def __init__(
        self, device: CudaDevice, steps: Sequence[Step], scalars: NDArray[np.float64]
    ) -> None:
        super().__init__(steps, scalars)
        self._device, self._sent, self._totals = device, b"", None
        used = [(row, slot) for row, call in enumerate(self.calls) for slot in call.kernel.slots]
        self._used = np.array([row * len(scalars) + slot for row, slot in used], np.intp)
        bare = [cell_launch(device.xp, call) for call in self.calls]
        launches = iter(self._with_reductions(self._with_scalars(bare)))
        parts = [
            step if callable(step) else DeviceWork(*itertools.islice(launches, len(step)))
            for step in steps
        ]
        parts.append(DeviceWork(*launches))
        self._actions: list[Callable[[], None]] = []
        for is_work, group in itertools.groupby(parts, lambda part: isinstance(part, DeviceWork)):
            own = list(group)
            self._actions += [_Replay(device, own)] if is_work else own

    def run(self) -> list[float]:
        return self.submit()()

    def submit(self) -> Callable[[], list[float]]:
        """Hand the work to the device, and return what waits for its reductions."""
        values = self.scalars.take(self._used)
        if (latest := values.tobytes()) != self._sent:
            self._device.send(values, self._on_device)
            self._sent = latest
        for action in self._actions:
            action()
        return list if self._totals is None else self._device.receive(self._totals)

    def _with_scalars(self, launches: list[Launch]) -> list[Launch]:
        if not len(self._used):
            return launches
        (dtype,) = {call.operands[0].layout.dtype for call in self.calls}
        self._on_device = self._device.xp.zeros(len(self._used), dtype=dtype)
        edges = [0, *itertools.accumulate(len(call.kernel.slots) for call in self.calls)]
        return [
            launch.followed_by(self._on_device[first:stop]) if stop > first else launch
            for launch, (first, stop) in zip(launches, itertools.pairwise(edges), strict=True)
        ]

    def _with_reductions(self, launches: list[Launch]) -> list[Launch]:
        """Return the launches with their rows of the table, and then the one that finishes it."""
        xp = self._device.xp
        table = [
            (math.prod(launch.grid), kind == "max")
            for call, launch in zip(self.calls, launches, strict=True)
            for kind, _ in call.kernel.reductions
        ]
        if not table:
            return launches
        stride = max(blocks for blocks, _ in table)
        partials = xp.zeros((len(table), stride), dtype="float64")
        self._totals = xp.zeros(len(table), dtype="float64")
        edges = [0, *itertools.accumulate(len(call.kernel.reductions) for call in self.calls)]
        launches = [
            launch.followed_by(partials[first:stop], np.int32(stride)) if stop > first else launch
            for launch, (first, stop) in zip(launches, itertools.pairwise(edges), strict=True)
        ]
        arguments = partials, np.int32(stride), xp.asarray(np.array(table, np.int32)), self._totals
        return [
            *launches,
            Launch(compiled(xp, FINISHING), (len(table), 1, 1), (WARP, 1), arguments),
        ]


class _Replay:
    """Work that is launched piece by piece the first time, and as a graph from then on.

    It keeps the launches, since a graph holds the addresses of their arrays but not the arrays.
    """

    def __init__(self, device: CudaDevice, parts: list[Any]) -> None:
        self._device, self._has_run = device, False
        self._work = DeviceWork(*(launch for part in parts for launch in part.launches))
        self._graph: Any = None

    def __call__(self) -> None:
        if self._graph is None and self._has_run and len(self._work.launches) > 1:
            self._graph = self._device.graph_of(self._work)
        try:
            self._work() if self._graph is None else self._graph.launch()
        except RuntimeError:
            with _memory_errors():
                raise
        self._has_run = True


@contextlib.contextmanager
def _memory_errors() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        if getattr(error, "status", getattr(error, "result", None)) == _OUT_OF_MEMORY:
            raise MemoryError(str(error)) from None
        raise
