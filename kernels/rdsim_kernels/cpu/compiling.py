"""Compile each kind of kernel with numba, as a C function of three integers."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numba
from numba.extending import intrinsic

from rdsim_kernels.cells import CellKernel
from rdsim_kernels.cpu.cell_code import SlabWriter
from rdsim_kernels.cpu.simd import Code, Integer
from rdsim_kernels.cpu.team_code import take_part
from rdsim_kernels.cpu.transform_code import TransformWriter
from rdsim_kernels.cpu.transforms import Transform
from rdsim_kernels.fields import Triple

_SIGNATURE = numba.void(numba.int64, numba.int64, numba.int64)
_compile = numba.cfunc(_SIGNATURE, error_model="numpy")


def team_function() -> Any:
    return _compile(take_part)


def cell_function(kernel: CellKernel, dtype: str, ghosts: Triple) -> Any:
    return _written_by(functools.partial(SlabWriter, kernel=kernel, ghosts=ghosts), dtype)


def transform_function(transform: Transform, dtype: str) -> Any:
    return _written_by(functools.partial(TransformWriter, transform=transform), dtype)


def _written_by(writer: Callable[[Code, Sequence[Integer]], Any], dtype: str) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> None:
        code = Code(builder, dtype)
        writer(code, [code.integer(argument) for argument in arguments]).write()

    body: Any = intrinsic(lambda _, record, slab, thread: (_SIGNATURE, generate))
    return _compile(lambda record, slab, thread: body(record, slab, thread))
