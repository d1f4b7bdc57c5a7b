"""Compile kernels with numba, and keep them on disk.

numba's cache needs a source file, does not see changes to callees, and neither locks nor checks
what it writes. So each kernel has a folder named by a hash of all that shapes its code. The folder
is filled under a temporary name, sealed with a checksum and renamed; it never changes after that.
Anything amiss with the cache costs a compilation and no more.
"""

import contextlib
import functools
import hashlib
import os
import shutil
import sys
import tempfile
import threading
import types
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numba
import platformdirs
from numba.core.registry import cpu_target
from numba.extending import intrinsic

from rdsim_kernels.cpu.simd import Code, Integer

_ENTRY = "def kernel(record, slab, thread):\n    body(record, slab, thread)\n"
_SIGNATURE = numba.void(numba.int64, numba.int64, numba.int64)

_loaded: dict[str, Any] = {}
_lock = threading.Lock()


def cache_folder() -> Path:
    return Path(os.environ.get("RDSIM_CACHE") or platformdirs.user_cache_path("rdsim"))


def emitted(dtype: str, writer: Callable[[Code, Sequence[Integer]], Any]) -> Any:
    """A kernel body whose code is written by ``writer(code, arguments).write()``."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> None:
        code = Code(builder, dtype)
        writer(code, [code.integer(argument) for argument in arguments]).write()

    return intrinsic(lambda _, record, slab, thread: (_SIGNATURE, generate))


def compiled(description: str, body: Any) -> Any:
    """The C function ``body(record, slab, thread)``. ``description`` must determine the body."""
    name = "rdsim_" + hashlib.sha256((_toolchain() + description).encode()).hexdigest()[:32]
    with _lock:
        if name not in _loaded:
            try:
                _loaded[name] = _through_cache(name, body)
            except Exception:  # numba raises all kinds for a cache that it cannot use
                _loaded[name] = _build(name, body, None)
        return _loaded[name]


def _through_cache(name: str, body: Any) -> Any:
    folder = cache_folder() / name
    if _is_intact(folder):
        return _build(name, body, folder)
    folder.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder.parent, ignore_cleanup_errors=True) as temporary:
        staging = Path(temporary) / name
        staging.mkdir()
        (staging / "kernel.py").write_text(_ENTRY)
        function = _build(name, body, staging)
        (staging / "checksum").write_bytes(_checksum(staging))
        if not _is_intact(folder):
            shutil.rmtree(folder, ignore_errors=True)
            with contextlib.suppress(OSError):  # another process has just done the same
                staging.rename(folder)
    return function


def _build(name: str, body: Any, folder: Path | None) -> Any:
    module = sys.modules[name] = types.ModuleType(name)
    vars(module)["body"] = body
    exec(compile(_ENTRY, str(folder / "kernel.py") if folder else name, "exec"), vars(module))
    # With NUMBA_CACHE_DIR set, numba would write outside the folder and escape the checksum.
    elsewhere, numba.config.CACHE_DIR = numba.config.CACHE_DIR, ""  # type: ignore[attr-defined]
    try:
        return numba.cfunc(_SIGNATURE, cache=folder is not None, error_model="numpy")(module.kernel)
    finally:
        numba.config.CACHE_DIR = elsewhere  # type: ignore[attr-defined]


def _checksum(folder: Path) -> bytes:
    files = [folder / "kernel.py", *sorted(folder.glob("__pycache__/*.nb[ic]"))]
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).digest()


def _is_intact(folder: Path) -> bool:
    try:
        return (folder / "checksum").read_bytes() == _checksum(folder)
    except OSError:
        return False


@functools.cache
def _toolchain() -> str:
    sources = sorted(Path(__file__).parent.parent.rglob("*.py"))
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
    processor = cpu_target.target_context.codegen().magic_tuple()
    return repr((digest, numba.__version__, sys.version, processor))
