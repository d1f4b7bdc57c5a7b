"""Operations on the processor and on memory that numba does not offer. Addresses are integers."""

import platform
import sys
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import int64
from numba.core import cgutils
from numba.extending import intrinsic

from rdsim_kernels.cpu.simd import INT32, WORD, declared

_IS_X86 = platform.machine().lower() in ("x86_64", "amd64")
_FLUSH_SUBNORMALS = 0x8040  # the FTZ and DAZ bits of MXCSR


def inlined(function: Any) -> Any:
    """Compile a function with no way in from Python, which saves time.

    A call that is not inlined brings in numba's runtime, for exceptions that cannot happen.
    """
    options: Any = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "no_rewrites": True}
    return numba.njit(error_model="numpy", forceinline=True, **options | {"_nrt": False})(function)


def view(kind: Any) -> Any:
    """Return a function that takes an address for a ctypes structure, or for a row of numbers."""
    element = numba.from_dtype(np.dtype(kind))
    result = element if np.dtype(kind).names else numba.types.CPointer(element)

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(result))

    return intrinsic(lambda _context, address: (result(int64), generate))


def _operation(emit: Callable[..., Any]) -> Any:
    """Turn ``emit(builder, *words)`` into a function of integers that jitted code can call."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = cgutils.unpack_tuple(builder, arguments[0])
        kinds = signature.args[0]
        words = (context.cast(builder, v, k, int64) for v, k in zip(values, kinds, strict=True))
        result = emit(builder, *words)
        return WORD(0) if result is None else result

    def typer(_context: Any, *words: Any) -> Any:
        from numba.core.types import StarArgTuple

        return int64(StarArgTuple.from_types(words)), generate

    return intrinsic(typer)


def _pointer(builder: Any, address: Any) -> Any:
    return builder.inttoptr(address, WORD.as_pointer())


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(declared(builder, kind, name), arguments)


@_operation
def load(builder: Any, address: Any) -> Any:
    return builder.load_atomic(_pointer(builder, address), "acquire", 8)


@_operation
def store(builder: Any, address: Any, value: Any) -> None:
    builder.store_atomic(value, _pointer(builder, address), "release", 8)


@_operation
def add(builder: Any, address: Any, value: Any) -> Any:
    """Add atomically, and return what was there before."""
    return builder.atomic_rmw("add", _pointer(builder, address), value, "acq_rel")


@_operation
def invoke(builder: Any, record: Any, slab: Any, thread: Any, end: Any) -> None:
    """Call the kernel whose address is the record's first word, on the slabs up to ``end``."""
    kind = ir.FunctionType(ir.VoidType(), [WORD] * 4)
    function = builder.inttoptr(builder.load(_pointer(builder, record)), kind.as_pointer())
    builder.call(function, [record, slab, thread, end])


@_operation
def call(builder: Any, function: Any, *words: Any) -> Any:
    """Call the ``entry`` of another module, which is at this address."""
    kind = ir.FunctionType(WORD, [WORD] * len(words))
    return builder.call(builder.inttoptr(function, kind.as_pointer()), words)


@_operation
def pause(builder: Any, _: Any) -> None:
    if _IS_X86:
        _call(builder, "llvm.x86.sse2.pause", ir.VoidType())


@_operation
def give_way(builder: Any, _: Any) -> None:
    _call(builder, "SwitchToThread" if sys.platform == "win32" else "sched_yield", INT32)


def _control_register(builder: Any, instruction: str, value: Any) -> Any:
    slot = cgutils.alloca_once_value(builder, builder.trunc(value, INT32))
    if _IS_X86:
        pointer = builder.bitcast(slot, cgutils.voidptr_t)
        _call(builder, f"llvm.x86.sse.{instruction}", ir.VoidType(), pointer)
    return builder.zext(builder.load(slot), WORD)


@_operation
def flush_subnormals(builder: Any, _: Any) -> Any:
    """Treat subnormal numbers, which are slow on x86, as zero. Returns the mode to restore."""
    mode = _control_register(builder, "stmxcsr", WORD(0))
    _control_register(builder, "ldmxcsr", builder.or_(mode, WORD(_FLUSH_SUBNORMALS)))
    return mode


@_operation
def restore_mode(builder: Any, mode: Any) -> None:
    _control_register(builder, "ldmxcsr", mode)
