"""Control code that numba compiles: the function ``entry`` of a module named ``..._code``.

Such a function takes and returns 64-bit integers, and uses nothing of numba's runtime, so it is
cached as object code like any kernel. A warm run therefore never imports numba.
"""

import contextlib
import ctypes
import functools
import gc
import importlib.util
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

from rdsim_kernels.cpu.cache import address_of, is_at_hand

_compilers: dict[str, "subprocess.Popen[bytes]"] = {}


def compile_ahead(module: str) -> None:
    """On a machine's first run, have another process compile this while we do the rest."""
    if module not in _compilers and not is_at_hand(description(module)) and sys.executable:
        # -P keeps modules in the user's working folder from standing in for the libraries.
        command, quiet = [sys.executable, "-P", "-m", __name__, module], subprocess.DEVNULL
        with contextlib.suppress(OSError):
            _compilers[module] = subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet)


@functools.cache
def entry_address(module: str) -> int:
    if module in _compilers:
        _compilers[module].wait()
    return address_of(description(module), lambda code, name: code.numba_module(name, module))


@functools.cache
def entry_function(module: str, arguments: int) -> Any:
    """Return the function for Python to call. It releases the interpreter's lock."""
    return ctypes.CFUNCTYPE(*[ctypes.c_int64] * (1 + arguments))(entry_address(module))


@functools.cache
def description(module: str) -> str:
    """Return the source of the module and of its namesakes, which lay out its records."""
    found = importlib.util.find_spec(module)
    assert found and found.origin
    path = Path(found.origin)
    sources = sorted(path.parent.glob(f"{path.stem.removesuffix('_code')}*.py"))
    return "".join(source.read_text("utf-8") for source in sources)


if __name__ == "__main__":
    # This process only compiles. The cache optimises the code, so numba need not; and numba would
    # import SciPy just to look for BLAS.
    gc.disable()
    os.environ["NUMBA_OPT"] = "0"
    sys.modules["scipy"] = None  # type: ignore[assignment]
    entry_address(sys.argv[1])
    os._exit(0)  # another process is waiting
