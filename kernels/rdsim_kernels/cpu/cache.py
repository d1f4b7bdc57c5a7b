"""Keep compiled kernels on disk as object code, and load them.

numba's own cache takes half a second to start, does not see changes to callees, and neither locks
nor checks what it writes. Here a kernel is one file, named by a hash of all that shapes its code,
headed by a checksum, and put in place by a rename. Anything amiss with the cache costs a
compilation and no more. When the folder outgrows its limit, the kernels that have gone longest
unused are removed. numba is imported only by ``jit``, to compile.
"""

import contextlib
import functools
import hashlib
import importlib.metadata
import os
import re
import sys
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
import platformdirs

from rdsim_kernels.cpu import target

_CHECKSUM_BYTES = 32
_MOST_BYTES = 64 * 2**20  # some ten thousand kernels
_WRITES_PER_PRUNING = 100
_READ_PAUSES = (0.001, 0.01, 0.1, 0.0)  # in seconds, after each try
_OWN_FILE = re.compile(r"rdsim_[0-9a-f]{32}(\.[0-9a-f]+\.partial)?")  # the folder may hold others

compiled: list[str] = []  # in this process
_addresses: dict[str, int] = {}
_lock = threading.Lock()


def cache_folder() -> Path:
    return Path(os.environ.get("RDSIM_CACHE") or platformdirs.user_cache_path("rdsim"))


def address_of(description: str, build: Callable[[Any, str], Any]) -> int:
    """Return the C function, of 64-bit integers, in the module ``build(compiling, name)``.

    ``description`` must determine the function.
    """
    name = _name(description)
    with _lock:
        if name not in _addresses:
            _addresses[name] = _link(name, _read(cache_folder() / name) or _compile(name, build))
        return _addresses[name]


def is_at_hand(description: str) -> bool:
    name = _name(description)
    return name in _addresses or os.path.exists(cache_folder() / name)


def _name(description: str) -> str:
    return "rdsim_" + hashlib.sha256((_toolchain() + description).encode()).hexdigest()[:32]


def _compile(name: str, build: Callable[[Any, str], Any]) -> bytes:
    from rdsim_kernels.cpu import compiling

    machine, module = _linker()[0], build(compiling, name)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    # The code is vectorised and unrolled as it is written.
    options = llvm.create_pipeline_tuning_options(speed_level=2)
    options.loop_vectorization = options.slp_vectorization = options.loop_unrolling = False
    passes = llvm.create_pass_builder(machine, options)
    passes.getModulePassManager().run(module, passes)
    code: bytes = machine.emit_object(module)
    with contextlib.suppress(OSError):
        if len(compiled) % _WRITES_PER_PRUNING == 0:
            _prune(cache_folder())
    compiled.append(name)
    with contextlib.suppress(OSError):
        _write(cache_folder() / name, code)
    return code


def _link(name: str, code: bytes) -> int:
    engine = _linker()[1]
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return int(engine.get_function_address(name))


def _read(path: Path) -> bytes | None:
    content = b""
    for pause in _READ_PAUSES:
        try:
            content = path.read_bytes()
            break
        except PermissionError:  # Windows, while another process renames the file
            if not os.path.exists(path):
                return None
            time.sleep(pause)
        except OSError:
            return None
    checksum, code = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
    if checksum != _checksum(path, code):
        return None
    with contextlib.suppress(OSError):
        os.utime(path)  # the time of last use, which few file systems keep
    return code


def _write(path: Path, code: bytes) -> None:
    """Windows cannot replace a file that is being read, so a sound one is left alone."""
    path.parent.mkdir(parents=True, exist_ok=True)
    # Not by tempfile, which on Windows tries for hours in a folder that it may not write to.
    partial = path.with_name(f"{path.name}.{os.urandom(8).hex()}.partial")
    try:
        partial.write_bytes(_checksum(path, code) + code)
        if _read(path) is None:
            os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def _prune(folder: Path) -> None:
    """Other processes may be adding and removing files meanwhile."""
    files = []
    with os.scandir(folder) as entries:
        for entry in entries:
            with contextlib.suppress(OSError):
                if _OWN_FILE.fullmatch(entry.name):
                    files.append((entry.stat().st_mtime, entry.stat().st_size, entry.path))
    kept = 0
    for _, size, path in sorted(files, reverse=True):
        kept += size
        if kept > _MOST_BYTES:
            with contextlib.suppress(OSError):
                os.unlink(path)


def _checksum(path: Path, code: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + code).digest()


@functools.cache
def _linker() -> tuple[Any, Any]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    llvm.initialize_native_asmparser()
    host = llvm.Target.from_triple(llvm.get_process_triple())
    machine, engines_own = (
        host.create_target_machine(*target.processor(), opt=3, jit=True) for _ in range(2)
    )
    return machine, llvm.create_mcjit_compiler(llvm.parse_assembly(""), engines_own)


@functools.cache
def _toolchain() -> str:
    package = Path(__file__).parent
    sources = sorted([*package.glob("*.py"), *package.parent.glob("*.py")])
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
    versions = [importlib.metadata.version(name) for name in ("numba", "llvmlite")]
    return repr((digest, versions, sys.platform, target.processor()))
