import sys

import pytest

from assembling import assemble
from emulated_cupy import Emulator
from gpu_checks.agreement import as_if_large
from support import tool


@pytest.fixture
def emulator(monkeypatch):
    """CuPy is replaced. Afterwards, NVRTC must compile all that the test launched."""
    if sys.platform != "linux":
        pytest.skip("CuPy is installed on Linux only")
    emulator = Emulator(tool("c++", "g++", "clang++"))
    for name, module in emulator.modules.items():
        monkeypatch.setitem(sys.modules, name, module)
    yield emulator
    for source in emulator.sources:
        assert not assemble(source).spilled_bytes


@pytest.fixture
def strips():
    """Small grids are launched as large ones are."""
    with as_if_large():
        yield
