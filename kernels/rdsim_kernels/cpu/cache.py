"""Keep compiled kernels on disk as object code, and load them.

numba's own cache takes half a second to start, does not see changes to callees, and neither locks
nor checks what it writes. Here a kernel is one file, named by a hash of all that shapes its code,
headed by a checksum, and put in place by a rename. Anything amiss with the cache costs a
compilation and no more. numba is imported only to compile.
"""

import contextlib
import functools
import hashlib
import importlib.metadata
import os
import sys
import tempfile
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
import platformdirs

from rdsim_kernels.cpu import target

_CHECKSUM_BYTES = 32
_SYSTEM_FUNCTIONS = {"sched_yield"}

compiled: list[Any] = []  # in this process
_addresses: dict[str, int] = {}
_lock = threading.Lock()


def cache_folder() -> Path:
    return Path(os.environ.get("RDSIM_CACHE") or platformdirs.user_cache_path("rdsim"))


def address_of(description: str, build: Callable[[Any], Any]) -> int:
    """The C function ``void (int64, int64, int64)`` that ``build(compiling)`` gives as a cfunc.

    ``description`` must determine the function.
    """
    name = "rdsim_" + hashlib.sha256((_toolchain() + description).encode()).hexdigest()[:32]
    with _lock:
        if name not in _addresses:
            code = _read(cache_folder() / name)
            _addresses[name] = _compile(name, build) if code is None else _link(name, code)
        return _addresses[name]


def _compile(name: str, build: Callable[[Any], Any]) -> int:
    from rdsim_kernels.cpu import compiling

    function = build(compiling)
    compiled.append(function)
    module = _standalone(function, name)
    needs = {v.name for v in (*module.functions, *module.global_variables) if v.is_declaration}
    if any(not symbol.startswith("llvm.") for symbol in needs - _SYSTEM_FUNCTIONS):
        return int(function.address)  # it could not be linked in a process without numba
    code = _linker()[0].emit_object(module)
    with contextlib.suppress(OSError):
        _write(cache_folder() / name, code)
    return _link(name, code)


def _link(name: str, code: bytes) -> int:
    engine = _linker()[1]
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return int(engine.get_function_address(name))


def _standalone(function: Any, name: str) -> Any:
    """The function's optimised module, without the parts that it never reaches."""
    module = llvm.parse_assembly(function.inspect_llvm())
    for value in (*module.functions, *module.global_variables):
        if value.name == function.native_name:
            value.name, value.linkage = name, "external"
        elif not value.is_declaration:
            value.linkage = "internal"
    passes = llvm.create_new_module_pass_manager()
    passes.add_global_dead_code_eliminate_pass()
    passes.run(
        module, llvm.create_pass_builder(_linker()[0], llvm.create_pipeline_tuning_options())
    )
    return module


def _read(path: Path) -> bytes | None:
    try:
        content = path.read_bytes()
    except OSError:
        return None
    checksum, code = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
    return code if checksum == _checksum(path, code) else None


def _write(path: Path, code: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent) as staging:
        (Path(staging) / path.name).write_bytes(_checksum(path, code) + code)
        os.replace(Path(staging) / path.name, path)


def _checksum(path: Path, code: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + code).digest()


@functools.cache
def _linker() -> tuple[Any, Any]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    host = llvm.Target.from_triple(llvm.get_process_triple())
    machine, engines_own = (
        host.create_target_machine(*target.processor(), opt=3, jit=True) for _ in range(2)
    )
    return machine, llvm.create_mcjit_compiler(llvm.parse_assembly(""), engines_own)


@functools.cache
def _toolchain() -> str:
    sources = sorted(Path(__file__).parent.parent.rglob("*.py"))
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
    versions = [importlib.metadata.version(name) for name in ("numba", "llvmlite")]
    return repr((digest, versions, sys.platform, target.processor()))
