"""Turn each kind of kernel into an LLVM module with one C function of integers.

The time loop and the thread team are ordinary Python that numba compiles. Cell kernels, transforms
and the banded solver are vector code already, and go straight to numba's LLVM: its type inference
would add only time.
"""

from collections.abc import Callable, Sequence
from importlib import import_module
from typing import Any

import llvmlite.binding as llvm
from llvmlite import ir

from rdsim_kernels.cells import CellKernel
from rdsim_kernels.cpu.banded_code import BandedWriter
from rdsim_kernels.cpu.cell_code import SlabWriter
from rdsim_kernels.cpu.line_code import LineMirrorWriter, LineWriter
from rdsim_kernels.cpu.mirror_code import MirrorWriter
from rdsim_kernels.cpu.scan_code import ScanWriter
from rdsim_kernels.cpu.scans import Scan
from rdsim_kernels.cpu.simd import WORD, Code, Integer
from rdsim_kernels.cpu.transform_code import TransformWriter
from rdsim_kernels.cpu.transforms import LineMirror, LineTransform, Mirror, Motion
from rdsim_kernels.fields import Triple


def numba_module(name: str, source: str) -> llvm.ModuleRef:
    """Compile the function ``entry`` of the Python module ``source``."""
    import numba

    entry = import_module(source).entry
    signature = numba.int64(*[numba.int64] * entry.__code__.co_argcount)
    options: Any = {"error_model": "numpy", "_nrt": False}
    function = numba.cfunc(signature, **options)(entry)
    module = llvm.parse_assembly(function.inspect_llvm())
    # What is internal and never reached, such as numba's runtime, is optimised away.
    for value in (*module.functions, *module.global_variables):
        if value.name == function.native_name:
            value.name, value.linkage = name, "external"
        elif not value.is_declaration:
            value.linkage = "internal"
    return module


def cell_module(
    name: str, kernel: CellKernel, dtype: str, ghosts: Triple, has_region: bool
) -> llvm.ModuleRef:
    return _written_by(
        lambda code, words: SlabWriter(code, words, kernel, ghosts, has_region), name, dtype
    )


def transform_module(name: str, motion: Motion, dtype: str) -> llvm.ModuleRef:
    """A transform is only ever given one slab."""

    def writer(code: Code, words: Sequence[Integer]) -> Any:
        match motion:
            case Mirror():
                return MirrorWriter(code, words[:3], motion)
            case LineMirror():
                return LineMirrorWriter(code, words[:3])
            case LineTransform():
                return LineWriter(code, words[:3], motion)
        return TransformWriter(code, words[:3], motion)

    return _written_by(writer, name, dtype)


def banded_module(name: str, width: int, dtype: str) -> llvm.ModuleRef:
    return _written_by(lambda code, words: BandedWriter(code, words, width), name, dtype)


def scan_module(name: str, scan: Scan, dtype: str, width: int) -> llvm.ModuleRef:
    return _written_by(
        lambda code, words: ScanWriter(Code(code.builder, dtype, width), words, scan), name, dtype
    )


def _written_by(
    writer: Callable[[Code, Sequence[Integer]], Any], name: str, dtype: str
) -> llvm.ModuleRef:
    module = ir.Module()
    function = ir.Function(module, ir.FunctionType(ir.VoidType(), [WORD] * 4), name)
    function.attributes.add("nounwind")
    code = Code(ir.IRBuilder(function.append_basic_block()), dtype)
    writer(code, [code.integer(argument) for argument in function.args]).write()
    code.builder.ret_void()
    return llvm.parse_assembly(str(module))
