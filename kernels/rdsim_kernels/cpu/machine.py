"""Processor operations that numba does not offer. Addresses are plain integers."""

import platform
import sys
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import int64
from numba.core import cgutils
from numba.extending import intrinsic

from rdsim_kernels.cpu.simd import INT32, WORD, declared

_IS_X86 = platform.machine().lower() in ("x86_64", "amd64")
_FLUSH_SUBNORMALS = 0x8040  # the FTZ and DAZ bits of MXCSR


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
