"""A stand-in for CuPy that runs the real CUDA source on the host, one thread after another.

It is at least as strict as CuPy and a card:

- Device arrays do not mix with NumPy's, a launch is checked against the kernel's C signature, and a
  call against the signature in the installed CuPy.
- Arrays lie between guard zones, so a stray write is caught and a stray read spoils the result.
- A copy to the host arrives only when the host waits, and pinned memory must not change under a
  copy from it. A second stream must first be made to wait for the work of the default one.
- A capture runs nothing, and allows no allocation, copy, wait, plan or compilation. A graph keeps
  its arguments as they were, and keeps neither its arrays nor its plans alive.
- Memory is finite.

``counts`` has what the host asked for: "kernel", "fft" and "graph" launches, array operations
("array"), "upload"s, and the "wait"s that found work under way. ``executed`` has the kernels and
FFTs that ran, also within graphs.
"""

import collections
import ctypes
import functools
import hashlib
import inspect
import math
import os
import re
import subprocess
import threading
import types
import weakref

import numpy as np
import scipy.fft

from rdsim_kernels.cpu.cache import cache_folder

_GUARD = 1024
# Like NVRTC, the host build reads no header. That also makes it several times quicker.
_SHIM = """
#define UNARY(name) extern "C" double name(double); extern "C" float name##f(float);
UNARY(exp) UNARY(log) UNARY(sqrt) UNARY(sin) UNARY(cos) UNARY(tan) UNARY(tanh) UNARY(fabs)
extern "C" double pow(double, double);
extern "C" float powf(float, float);
struct dim3 { unsigned x, y, z; };
static dim3 threadIdx, blockIdx, blockDim, gridDim;
#define __global__ static inline
#define __device__ static
#define __shared__ static
#define __launch_bounds__(...)
#define __ldg(address) (*(address))
static double __longlong_as_double(long long bits) { return __builtin_bit_cast(double, bits); }
static unsigned __float_as_uint(float real) { return __builtin_bit_cast(unsigned, real); }
static float __uint_as_float(unsigned bits) { return __builtin_bit_cast(float, bits); }
static float __fmul_rn(float a, float b) { return a * b; }

// The threads of a block run backwards, so those that one takes values from have run before it.
// All must make the same shuffles and reach the same barriers.
static int shuffles, barriers;
static double offered[4096][32];
static double __shfl_down_sync(unsigned, double value, int distance) {
    const int lane = threadIdx.x %% 32;
    double* const lanes = offered[shuffles++];
    lanes[lane] = value;
    return lane + distance < 32 ? lanes[lane + distance] : value;
}
static void __syncthreads() { ++barriers; }
%(source)s
extern "C" int launch(unsigned gx, unsigned gy, unsigned gz, unsigned bx, unsigned by,
                      %(parameters)s) {
    gridDim = {gx, gy, gz}; blockDim = {bx, by, 1};
    int expected = -1;
    for (blockIdx.z = gz; blockIdx.z--;)
    for (blockIdx.y = gy; blockIdx.y--;) for (blockIdx.x = gx; blockIdx.x--;)
    for (threadIdx.y = by; threadIdx.y--;) for (threadIdx.x = bx; threadIdx.x--;) {
        shuffles = barriers = 0;
        apply(%(names)s);
        if (expected >= 0 && expected != shuffles + 4096 * barriers) return 1;
        expected = shuffles + 4096 * barriers;
    }
    return 0;
}
"""


class _Allocation:
    def __init__(self, emulator, shape, dtype):
        size, dtype = math.prod(shape), np.dtype(dtype)
        emulator.reserve(self, size * dtype.itemsize)
        memory = np.zeros(size + 2 * _GUARD, dtype)
        self.guards = memory[:_GUARD], memory[-_GUARD:]
        for guard in self.guards:
            guard[:] = np.nan if dtype.kind in "fc" else 2**30
        self.values, self._intact = memory[_GUARD:-_GUARD].reshape(shape), self.guards[0].tobytes()

    def check(self):
        assert all(guard.tobytes() == self._intact for guard in self.guards), "a stray write"


class DeviceArray:
    """It has only what rdsim may use of cupy.ndarray."""

    __array_ufunc__ = None
    NAMES = ("transpose", "swapaxes", "sum", "copy", "data", "nbytes", "ndim", "dtype", "__add__")

    def __init__(self, emulator, allocation, values):
        self.emulator, self.allocation, self.host = emulator, allocation, values
        self.shape, self.dtype, self.ndim = values.shape, values.dtype, values.ndim
        self.nbytes, self.data = values.nbytes, types.SimpleNamespace(ptr=values.ctypes.data)

    def __array__(self, *_, **__):
        raise TypeError("Implicit conversion to a NumPy array is not allowed")

    def __getitem__(self, index):
        parts = index if isinstance(index, tuple) else (index,)
        return self._view(self.host[parts if Ellipsis in parts else (*parts, ...)])

    def __setitem__(self, index, other):
        self.emulator.issue("array")
        self.host[index] = other if isinstance(other, int | float) else other.host

    def __add__(self, other):
        return self.emulator.computed(self.host + (other if other == 0 else other.host))

    __radd__ = __add__

    def transpose(self, *axes):
        return self._view(self.host.transpose(*axes))

    def swapaxes(self, first, second):
        return self._view(self.host.swapaxes(first, second))

    def sum(self, dtype=None):
        return self.emulator.computed(self.host.sum(dtype=dtype))

    def copy(self):
        return self.emulator.computed(self.host)

    def _view(self, values):
        assert np.may_share_memory(values, self.host) or not values.size
        return DeviceArray(self.emulator, self.allocation, values)


class _Stream:
    def __init__(self, emulator, non_blocking=False):
        self._emulator, self._is_non_blocking = emulator, non_blocking
        self.ptr = len(emulator.streams)
        emulator.streams.append(self)
        self.issued = self.finished = 0
        self.follows = -1  # how much of the default stream's work it has been made to wait for
        self.completions = collections.deque()  # what happens to the host's memory, and when

    def __enter__(self):
        self._emulator.current.append(self)
        return self

    def __exit__(self, *_):
        self._emulator.current.pop()

    def synchronize(self):
        self.finish(self.issued)

    def finish(self, position):
        self._emulator.outside_capture("a wait")
        if position > self.finished:
            self.finished = position
            self._emulator.counts["wait" if self.ptr == 0 else "wait for a copy"] += 1
        while self.completions and self.completions[0][0] <= position:
            self.completions.popleft()[1]()

    def record(self):
        self._emulator.outside_capture("an event")
        finish = functools.partial(self.finish, self.issued)
        return types.SimpleNamespace(stream=self, position=self.issued, synchronize=finish)

    def wait_event(self, event):
        assert event.stream.ptr == 0
        self.follows = event.position

    def begin_capture(self):
        assert self._is_non_blocking, "the default stream may be in use meanwhile"
        self._emulator.outside_capture("a capture")
        self._emulator.capture = (self, [], threading.get_ident())

    def end_capture(self):
        emulator = self._emulator
        (stream, nodes, _), emulator.capture = emulator.capture, None
        assert stream is self and nodes

        def launch():
            emulator.issue("graph")
            for node in nodes:
                node()

        return types.SimpleNamespace(launch=launch)


class _Plan:
    def __init__(self, emulator, a, shape, axes, value_type):
        emulator.outside_capture("a plan")
        assert a.host.flags.c_contiguous and axes == tuple(range(1, a.ndim))
        if len(axes) > 1 and a.host.flags.f_contiguous:
            raise ValueError("C2R/R2C PlanNd for F-order arrays is not supported")
        self._emulator, self._axes, self._is_forward = emulator, axes, value_type == "R2C"
        real = np.finfo(a.dtype).dtype
        values = (a.shape[0], *shape), real
        spectrum = (a.shape[0], *shape[:-1], shape[-1] // 2 + 1), np.result_type(real, 1j)
        self._sides = (values, spectrum) if self._is_forward else (spectrum, values)
        assert (a.shape, a.dtype) == self._sides[0]
        emulator.reserve(self, a.nbytes)  # its work area
        emulator.plans.add(self)

    def fft(self, a, out, direction):
        assert ((a.shape, a.dtype), (out.shape, out.dtype)) == self._sides
        assert a.host.flags.c_contiguous and out.host.flags.c_contiguous
        assert direction == (-1 if self._is_forward else 1)
        origin, target, axes, is_forward = a.host, out.host, self._axes, self._is_forward

        def run():
            if is_forward:
                target[...] = scipy.fft.rfftn(origin, axes=axes)
            else:
                target[...] = scipy.fft.irfftn(origin, target.shape[1:], axes, norm="forward")
                origin[...] = np.nan

        self._emulator.launch("fft", run, [self, a.allocation, out.allocation])


class Emulator:
    """``modules`` are to take the place of CuPy's in ``sys.modules``."""

    def __init__(self, compiler):
        import cupy
        import cupyx.scipy.fftpack

        self._compiler, self._out_of_memory = compiler, cupy.cuda.memory.OutOfMemoryError
        self.sources, self.downloads, self.plans = set(), [], weakref.WeakSet()
        self.counts, self.executed = collections.Counter(), collections.Counter()
        self.allocated, self.peak, self.capacity = 0, 0, 2**32
        self.streams, self.capture, self._pinned = [], None, weakref.WeakValueDictionary()
        self._allocations = weakref.WeakSet()
        self.current = [_Stream(self)]

        assert all(hasattr(cupy.ndarray, name) for name in DeviceArray.NAMES)
        for name in ("synchronize", "record", "wait_event", "begin_capture", "end_capture"):
            assert hasattr(cupy.cuda.Stream, name)
        assert all(hasattr(cupy.cuda.MemoryPool, name) for name in ("used_bytes", "set_limit"))
        real, self._limit = cupy.cuda, 0
        pool = types.SimpleNamespace(
            free_all_blocks=lambda: self.outside_capture("freeing"),
            used_bytes=lambda: self.allocated,
            set_limit=lambda size: setattr(self, "_limit", size),
        )
        runtime = _like(
            real.runtime,
            memGetInfo=lambda: (self.capacity - self.allocated, self.capacity),
            getDeviceCount=lambda: 1,
            getDeviceProperties=lambda _: {"name": b"an emulator"},
            runtimeGetVersion=lambda: 0,
            deviceSynchronize=self.streams[0].synchronize,
            memcpyAsync=self._copy,
            memcpyHostToDevice=real.runtime.memcpyHostToDevice,
            memcpyDeviceToHost=real.runtime.memcpyDeviceToHost,
        )
        self.cupy = _like(
            cupy,
            zeros=self._zeros,
            asarray=self._upload,
            asnumpy=self._download,
            copyto=lambda target, source: target.__setitem__(..., source),
            RawKernel=self._kernel,
            get_default_memory_pool=lambda: pool,
            get_default_pinned_memory_pool=lambda: pool,
            cuda=_like(
                real,
                runtime=runtime,
                Stream=functools.partial(_Stream, self),
                get_current_stream=lambda: self.current[-1],
            ),
        )
        # The real one cannot be imported without the library cuFFT.
        self.cupy.cuda.cufft = types.SimpleNamespace(CUFFT_FORWARD=-1, CUFFT_INVERSE=1)
        fftpack = _like(cupyx.scipy.fftpack, get_fft_plan=functools.partial(_Plan, self))
        scipy_part = _like(cupyx.scipy, fftpack=fftpack)
        self.modules = {
            "cupy": self.cupy,
            "cupyx": _like(cupyx, scipy=scipy_part, empty_pinned=self._empty_pinned),
            "cupyx.scipy": scipy_part,
            "cupyx.scipy.fftpack": fftpack,
        }
        # SciPy and xarray look for these, to tell whether an array is CuPy's.
        self.cupy.ndarray, self.cupy.__version__ = DeviceArray, cupy.__version__

    def outside_capture(self, what):
        """Another thread may go on, since CuPy's captures are in CUDA's relaxed mode."""
        capture = self.capture
        assert not capture or capture[2] != threading.get_ident(), f"{what} during a capture"

    def reserve(self, owner, size):
        self.outside_capture("an allocation")
        if self.allocated + size > (self._limit or self.capacity):
            raise self._out_of_memory(size, self.allocated)
        self._account(size)
        weakref.finalize(owner, self._account, -size)

    def issue(self, kind):
        self.outside_capture(f"work of the kind '{kind}'")
        assert self.current[-1].ptr == 0, "it would race with the default stream"
        self.counts[kind] += 1
        self.streams[0].issued += 1

    def launch(self, kind, run, needed):
        references = list(map(weakref.ref, needed))

        def node():
            assert all(reference() for reference in references), "a graph uses freed memory"
            self.executed[kind] += 1
            run()

        if self.capture:
            assert self.current[-1] is self.capture[0], "a launch beside the capture"
            self.capture[1].append(node)
        else:
            self.issue(kind)
            node()

    def computed(self, values, kind="array"):
        array = self._zeros(np.shape(values), values.dtype)
        self.issue(kind)
        array.host[...] = values
        return array

    def _account(self, size):
        self.allocated += size
        self.peak = max(self.peak, self.allocated)

    def _zeros(self, shape, dtype=float):
        allocation = _Allocation(self, (shape,) if isinstance(shape, int) else shape, dtype)
        self._allocations.add(allocation)
        return DeviceArray(self, allocation, allocation.values)

    def _upload(self, values):
        return self.computed(np.asarray(values), "upload")

    def _download(self, array):
        with_copy = array.copy()
        self.streams[0].synchronize()
        self.downloads.append(array.host.size)
        return with_copy.host.copy()

    def _empty_pinned(self, shape, dtype):
        self.outside_capture("an allocation")
        array = np.empty(shape, dtype)
        array.reshape(-1).view(np.uint8)[:] = 255  # NaN
        self._pinned[array.ctypes.data] = array
        return array

    def _copy(self, target, origin, size, kind, stream_number):
        stream, is_upload = self.streams[stream_number], kind == 1
        host, on_device = (origin, target) if is_upload else (target, origin)
        pinned = _holder(host, size, ((array, array) for array in self._pinned.values()))
        allocation = _holder(on_device, size, ((a, a.values) for a in self._allocations))
        assert pinned, "a copy of pageable memory may wait"
        assert allocation, "a copy beyond the device's arrays"
        if stream_number:
            assert stream.follows == self.streams[0].issued, "it races with the default stream"
            stream.issued += 1
        else:
            self.issue("upload" if is_upload else "download")
        sent = ctypes.string_at(origin, size)

        def complete():
            assert pinned() is not None, "pinned memory was freed under a copy"
            if is_upload or stream_number:
                assert is_upload or allocation(), "an array was freed under a copy"
                assert ctypes.string_at(origin, size) == sent, "memory changed under a copy"
            if not is_upload:
                ctypes.memmove(target, sent, size)

        if is_upload:
            ctypes.memmove(target, sent, size)
        else:
            self.downloads.append(size // allocation().values.itemsize)
        stream.completions.append((stream.issued, complete))

    def _kernel(self, source, entry):
        bounds, parameters = re.search(
            rf"__launch_bounds__\((\d+)\) {entry}\((.*?)\)", source
        ).groups()
        declared = re.sub(r"const |__restrict__ ", "", parameters).split(", ")
        kinds, names = zip(*map(str.split, declared), strict=True)
        real = np.float32 if "typedef float real" in source else np.float64
        types_of = {"real": real, "double": np.float64, "int": np.int32}
        types_of["pair"] = np.result_type(real, np.complex64)
        is_shared = "__shared__" in source

        @functools.cache
        def function():
            self.outside_capture("a compilation")
            self.sources.add(source)
            plain = source.replace('extern "C" __global__', "__global__")
            parts = {"source": plain, "parameters": parameters, "names": ", ".join(names)}
            return _built(self._compiler, _SHIM % parts)

        def convert(kind, value):
            expected = types_of[kind.rstrip("*")]
            if not kind.endswith("*"):
                assert type(value) is expected, f"{value!r} was passed for {kind}"
                return np.ctypeslib.as_ctypes_type(expected)(value)
            assert isinstance(value, DeviceArray) and value.dtype == expected
            assert value.host.flags.c_contiguous, "a kernel knows nothing of strides"
            return ctypes.c_void_p(value.data.ptr)

        def call(grid, block, arguments):
            assert all(type(n) is int and n > 0 for n in (*grid, *block))
            assert all(isinstance(given, tuple) for given in (grid, block, arguments))
            assert block[0] % 32 == 0 and max(grid[1:]) <= 65535
            threads = math.prod(block)
            assert threads == int(bounds) if is_shared else threads <= int(bounds)
            launch, values = function(), list(map(convert, kinds, arguments))
            assert len(arguments) == len(kinds)
            arrays = [a.allocation for a in arguments if isinstance(a, DeviceArray)]
            references = list(map(weakref.ref, arrays))

            def run():
                assert not launch(*grid, *block, *values), "threads of a block parted ways"
                for reference in references:
                    reference().check()

            self.launch("kernel", run, arrays)

        return call


def _holder(address, size, candidates):
    """Return a weak reference to the owner of the array that holds these bytes, or None."""
    for owner, array in candidates:
        if 0 <= address - array.ctypes.data <= array.nbytes - size:
            return weakref.ref(owner)


def _like(real, **entries):
    """Return a module whose entries are all in the real one, and take the same arguments."""

    def checked(original, function):
        try:
            signature = inspect.signature(original)
        except (ValueError, TypeError):  # it is compiled without one, or is no function
            return function

        def call(*args, **kwargs):
            signature.bind(*args, **kwargs)
            return function(*args, **kwargs)

        return call

    module = types.ModuleType(real.__name__)
    vars(module).update({n: checked(getattr(real, n), entry) for n, entry in entries.items()})
    return module


@functools.cache
def _built(compiler, code):
    folder = cache_folder() / "emulated"
    library = folder / f"{hashlib.sha256(code.encode()).hexdigest()[:32]}.so"
    if not library.exists():
        folder.mkdir(parents=True, exist_ok=True)
        unfinished = library.with_suffix(f".{os.getpid()}")
        options = ["-std=c++17", "-O1", "-ffp-contract=off", "-shared", "-fPIC", "-nostdlib"]
        command = [compiler, *options, "-x", "c++", "-", "-o", unfinished, "-x", "none", "-lm"]
        subprocess.run(command, input=code, text=True, check=True)
        unfinished.replace(library)
    return ctypes.CDLL(str(library)).launch
