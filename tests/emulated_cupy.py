"""A stand-in for CuPy that runs the real CUDA source on the host, one thread after another.

It is stricter than CuPy. Device arrays do not mix with NumPy's, every launch is checked against
the kernel's C signature, and every call is held to the signature in the installed CuPy. Arrays
lie between guard zones, so that a stray write is caught and a stray read spoils the result.
Kernels and calls of the FFT are counted in ``launches``.
"""

import collections
import ctypes
import hashlib
import inspect
import math
import re
import subprocess
import types

import numpy as np
import scipy.fft

_GUARD = 4096
# Like NVRTC, the host build reads no header. That also makes it several times quicker.
_SHIM = """
#define UNARY(name) extern "C" double name(double); extern "C" float name##f(float);
UNARY(exp) UNARY(log) UNARY(sqrt) UNARY(sin) UNARY(cos) UNARY(tan) UNARY(tanh) UNARY(fabs)
extern "C" double pow(double, double);
extern "C" float powf(float, float);
struct dim3 { unsigned x, y; };
static dim3 threadIdx, blockIdx, blockDim, gridDim;
#define __global__
#define __device__
#define __launch_bounds__(...)
static double __longlong_as_double(long long bits) { return __builtin_bit_cast(double, bits); }
static unsigned __float_as_uint(float real) { return __builtin_bit_cast(unsigned, real); }
static float __uint_as_float(unsigned bits) { return __builtin_bit_cast(float, bits); }
static float __fmul_rn(float a, float b) { return a * b; }
%(source)s
extern "C" void launch(unsigned gx, unsigned gy, unsigned bx, unsigned by, %(parameters)s) {
    gridDim = {gx, gy}; blockDim = {bx, by};
    // Backwards, so that nothing can lean on the order of a plain loop.
    for (blockIdx.y = gy; blockIdx.y--;) for (blockIdx.x = gx; blockIdx.x--;)
    for (threadIdx.y = by; threadIdx.y--;) for (threadIdx.x = bx; threadIdx.x--;)
        %(entry)s(%(names)s);
}
"""


class DeviceArray:
    """Has only what the back end may use of cupy.ndarray."""

    __array_ufunc__ = None
    METHODS = ("transpose", "swapaxes", "sum", "max")
    VIEWS = ("T",)

    def __init__(self, values, guards=()):
        self.host, self.guards, self.shape = values, guards, values.shape

    def __array__(self, *_, **__):
        raise TypeError("Implicit conversion to a NumPy array is not allowed")

    def __getattr__(self, name):
        if name in self.VIEWS:
            return DeviceArray(getattr(self.host, name))
        if name in self.METHODS:
            return lambda *args, **kwargs: DeviceArray(getattr(self.host, name)(*args, **kwargs))
        raise AttributeError(name)

    def __getitem__(self, index):
        return DeviceArray(np.asarray(self.host[index]))

    def __setitem__(self, index, other):
        self.host[index] = other.host


class Emulator:
    def __init__(self, compiler, folder, real_cupy, real_fft):
        self.compiler, self.folder = compiler, folder
        self.sources, self.downloads, self.partial_blocks = set(), [], 0
        self.launches, self.allocated, self.free = collections.Counter(), 0, 2**30

        def like(real, function):
            def checked(*args, **kwargs):
                try:
                    signature = inspect.signature(real)
                except ValueError:  # compiled without one; that it exists is all there is to check
                    return function(*args, **kwargs)
                signature.bind(*args, **kwargs)
                return function(*args, **kwargs)

            return checked

        def module(real, **functions):
            return types.SimpleNamespace(
                **{n: like(getattr(real, n), f) for n, f in functions.items()}
            )

        def transform(name):
            def call(x, *args, **options):
                self.launches["fft"] += 1
                result = getattr(scipy.fft, name)(x.host.copy(), *args, **options)
                if options.get("overwrite_x"):
                    x.host[...] = np.nan
                return DeviceArray(np.asfortranarray(result))  # CuPy promises no order

            return call

        assert all(
            hasattr(real_cupy.ndarray, name) for name in (*DeviceArray.METHODS, *DeviceArray.VIEWS)
        )
        pool = module(real_cupy.cuda.MemoryPool, free_all_blocks=lambda *_: None)
        self.cupy = module(
            real_cupy,
            zeros=self._zeros,
            asarray=lambda values: self._guarded(np.asarray(values)),
            ascontiguousarray=lambda array: self._guarded(array.host),
            asnumpy=self._download,
            copyto=lambda target, source: np.copyto(target.host, source.host),
            RawKernel=self._kernel,
            get_default_memory_pool=lambda: types.SimpleNamespace(
                free_all_blocks=lambda: pool.free_all_blocks(None)
            ),
        )
        runtime = module(
            real_cupy.cuda.runtime,
            memGetInfo=lambda: (self.free, 2**31),
            getDeviceCount=lambda: 1,
            deviceSynchronize=lambda: None,
        )
        self.cupy.cuda = types.SimpleNamespace(runtime=runtime)
        self.fft = module(real_fft, **{name: transform(name) for name in ("rfftn", "irfftn")})

    def install(self, monkeypatch):
        import sys

        scipy_part = types.SimpleNamespace(fft=self.fft)
        modules = {
            "cupy": self.cupy,
            "cupyx": types.SimpleNamespace(scipy=scipy_part),
            "cupyx.scipy": scipy_part,
            "cupyx.scipy.fft": self.fft,
        }
        for name, module in modules.items():
            monkeypatch.setitem(sys.modules, name, module)

    def _zeros(self, shape, dtype):
        array = self._guarded(np.zeros(shape, dtype))
        self.allocated += array.host.nbytes
        return array

    def _guarded(self, values):
        if values.dtype.kind not in "fc":  # no kernel takes it
            return DeviceArray(values.copy())
        memory = np.full(values.size + 2 * _GUARD, np.nan, values.dtype)
        memory[_GUARD:-_GUARD] = values.ravel()
        return DeviceArray(
            memory[_GUARD:-_GUARD].reshape(values.shape), (memory[:_GUARD], memory[-_GUARD:])
        )

    def _download(self, array):
        self.downloads.append(array.host.size)
        return array.host.copy()

    def _kernel(self, source, entry):
        self.sources.add(source)
        bounds, parameters = re.search(
            rf"__launch_bounds__\((\d+), 1\) {entry}\((.*?)\)", source
        ).groups()
        kinds, names = zip(
            *(parameter.split() for parameter in parameters.split(", ")), strict=True
        )
        real = np.float32 if "typedef float real" in source else np.float64
        types_of = {"real": real, "double": np.float64, "int": np.int32}
        types_of["pair"] = np.result_type(real, np.complex64)
        library = self.folder / f"{hashlib.sha256(source.encode()).hexdigest()}.so"
        if not library.exists():
            code = _SHIM % {
                "source": source,
                "parameters": parameters,
                "entry": entry,
                "names": ", ".join(names),
            }
            options = ["-x", "c++", "-O0", "-shared", "-fPIC", "-o", library, "-"]
            subprocess.run([self.compiler, *options], input=code, text=True, check=True)
        launch = ctypes.CDLL(str(library)).launch

        def convert(kind, value):
            expected = types_of[kind.rstrip("*")]
            if not kind.endswith("*"):
                assert type(value) is expected, f"{value!r} was passed for {kind}"
                return np.ctypeslib.as_ctypes_type(expected)(value)
            assert isinstance(value, DeviceArray) and value.host.dtype == expected
            assert value.host.flags.c_contiguous and value.guards, (
                "a kernel knows nothing of strides"
            )
            return ctypes.c_void_p(value.host.ctypes.data)

        def call(grid, block, arguments):
            assert all(type(n) is int and n > 0 for n in (*grid, *block)) and isinstance(
                arguments, tuple
            )
            assert math.prod(block) <= int(bounds) and block[0] % 32 == 0 and grid[1] <= 65535
            launch(*grid, *block, *(convert(*pair) for pair in zip(kinds, arguments, strict=True)))
            self.launches["kernel"] += 1
            self.partial_blocks += arguments[names.index("columns")] % block[0] != 0
            for value in arguments:
                assert all(np.isnan(guard).all() for guard in getattr(value, "guards", ())), (
                    "a stray write"
                )

        return call
