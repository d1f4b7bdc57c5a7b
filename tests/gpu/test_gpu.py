"""The CUDA path against the numba one: on a GPU if there is one, and always under emulation."""

import ctypes
import importlib.metadata
import itertools
import re
import runpy
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import rdsim
from emulated_cupy import DeviceArray, Emulator
from support import RDSIM, model, quiet, shell, small_allee, tool, values

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="CuPy is installed on Linux only")

SHORT = {"time.end": 2, "time.frames": 2}
FIXED = {**SHORT, "solver.dt": 0.5}
HABITAT = {
    "domain.mask": "x + y > 4",
    "d2": "1 + x/13",
    "s": "2 + sin(t)*y/11",
    "species.u.boundary.right": {"value": "0.3 + t/10"},
    "species.v.boundary.top": {"transfer": 2, "value": 1},
}
CUBE = {
    "domain.size": [4, 3, 5],
    "domain.cells": [9, 7, 11],
    "domain.boundary": ["periodic", "neumann", "periodic"],
}
LINE = {"domain.size": [90], "domain.cells": [301]}
CROSS = {"species.v.diffusion": {"u": 0.3, "v": 1}}
EVERY_OPERATION = (
    "exp(-u) + log(2 + u)*sqrt(3 + u)/9 + sin(u)*cos(u) - tan(u/9) - tanh(u) - abs(u)^p + min(u, "
    "x)*max(u, 0)/9 + heaviside(u + 5) + where(u < 5, u <= 6, u != 7) + (u == 8)"
)
CASES = {
    "euler": small_allee("euler", **SHORT),
    "euler, periodic, float32": small_allee(
        "euler", **SHORT, **{"domain.boundary": "periodic", "solver.precision": "float32"}
    ),
    "euler, isotropic, 3D": small_allee("euler", **SHORT, **CUBE, **{"solver.isotropic": True}),
    "euler, 1D": small_allee("euler", **SHORT, **LINE),
    "rkc, order 8": small_allee("rkc", **FIXED),
    "rkc, order 12, 3D": small_allee("rkc", **FIXED, **CUBE, **{"solver.order": 12}),
    "rkc, adaptive, mask": small_allee("rkc", **SHORT, **{"domain.mask": "x + y > 4"}),
    "rkc, habitat": small_allee("rkc", **FIXED, **HABITAT),
    "rkc, cross-diffusion": small_allee("rkc", **FIXED, **CROSS, **{"solver.order": 4}),
    "rkc, every operation": rdsim.load(
        model(
            EVERY_OPERATION,
            0.1,
            "noise/2",
            cells=[35, 5],
            parameters={"p": 1.7},
            scheme="rkc",
            dt=0.1,
        )
    ),
    "spectral, adaptive": small_allee("etdrk4", **SHORT, **CROSS),
    "spectral, 3D, varying": small_allee("etdrk4", **FIXED, **CUBE, s="2 + x*sin(t)"),
    "spectral, 1D, float32": small_allee(
        "etdrk4", **FIXED, **LINE, **{"solver.precision": "float32"}
    ),
}


def on_gpu(scenario):
    return quiet(rdsim.load(scenario, **{"solver.device": "gpu"}))


def has_gpu():
    import cupy

    try:
        return cupy.cuda.runtime.getDeviceCount() > 0
    except RuntimeError:
        return False


@pytest.fixture
def emulator(tmp_path_factory, monkeypatch):
    import cupy
    import cupyx.scipy.fft

    emulator = Emulator(
        tool("c++", "g++", "clang++"), tmp_path_factory.getbasetemp(), cupy, cupyx.scipy.fft
    )
    emulator.install(monkeypatch)
    return emulator


def assert_matches_cpu(scenario):
    found, expected = on_gpu(scenario), quiet(scenario)
    np.testing.assert_allclose(
        values(found), values(expected), atol=200 * np.finfo(scenario.solver.precision).eps
    )
    assert found.summary["steps"] == expected.summary["steps"] > 1


def compile_for(source, architecture):
    """The assembler's report."""
    files = importlib.metadata.files("nvidia-cuda-nvrtc-cu12")
    (builtins,), (library,) = (
        [f.locate() for f in files if re.fullmatch(rf"lib{name}\.so\.[\d.]+", f.name)]
        for name in ("nvrtc-builtins", "nvrtc")
    )
    ctypes.CDLL(str(builtins))
    nvrtc, program, size = ctypes.CDLL(str(library)), ctypes.c_void_p(), ctypes.c_size_t()
    assert (
        nvrtc.nvrtcCreateProgram(
            ctypes.byref(program), source.encode(), b"kernel.cu", 0, None, None
        )
        == 0
    )
    options = (ctypes.c_char_p * 2)(f"-arch=sm_{architecture}".encode(), b"--ptxas-options=-v")
    status = nvrtc.nvrtcCompileProgram(program, 2, options)
    nvrtc.nvrtcGetProgramLogSize(program, ctypes.byref(size))
    log = ctypes.create_string_buffer(size.value)
    nvrtc.nvrtcGetProgramLog(program, log)
    nvrtc.nvrtcDestroyProgram(ctypes.byref(program))
    assert status == 0, log.value.decode()
    return log.value.decode()


COMPILED = set()


@pytest.mark.parametrize("name", CASES)
def test_the_cuda_source_matches_numba_and_compiles_without_spills(emulator, name):
    assert_matches_cpu(CASES[name])
    assert emulator.sources and emulator.partial_blocks
    jobs = list(itertools.product(emulator.sources - COMPILED, (70, 75, 80, 86, 89, 90)))
    with ThreadPoolExecutor(2) as pool:
        for log in pool.map(lambda job: compile_for(*job), jobs):
            assert set(re.findall(r"(\d+) bytes spill", log)) == {"0"}, log
    COMPILED.update(emulator.sources)


@pytest.mark.parametrize("name", CASES)
def test_a_real_gpu_matches_numba(name):
    if not has_gpu():
        pytest.skip("no GPU")
    assert_matches_cpu(CASES[name])


@pytest.mark.parametrize("scheme", ["rkc", "etdrk4"])
def test_only_frames_and_norms_leave_the_device(emulator, scheme):
    run = on_gpu(small_allee(scheme))
    large = [size for size in emulator.downloads if size > 20]
    assert large == [2 * 45 * 39] * 5 and len(emulator.downloads) > run.summary["steps"]


def test_threads_stride_over_lines_that_outnumber_the_blocks(emulator, monkeypatch):
    monkeypatch.setattr("rdsim_kernels.cuda.device._MOST_BLOCKS_DOWN", 3)
    monkeypatch.setattr("rdsim_kernels.cuda.device._REDUCING_THREADS", 512)
    assert_matches_cpu(CASES["rkc, adaptive, mask"])


def test_the_emulator_catches_what_cupy_would_let_through(emulator):
    source = """typedef double real;
    extern "C" __global__ void __launch_bounds__(32, 1) f(real* a, int columns) { a[columns] = 1; }
    """
    function, array = (
        emulator.cupy.RawKernel(source, "f"),
        emulator.cupy.zeros((4,), dtype="float64"),
    )
    function((1, 1), (32, 1), (array, np.int32(3)))
    assert emulator.cupy.asnumpy(array).tolist() == [0, 0, 0, 1]
    for arguments in (
        (array, 3),
        (DeviceArray(array.host[::2]), np.int32(0)),
        (array, np.int32(4)),
    ):
        with pytest.raises(AssertionError):
            function((1, 1), (32, 1), arguments)


def test_the_gpu_benchmark_runs(emulator, monkeypatch, tmp_path):
    benchmarks = Path(__file__).parents[2] / "benchmarks"
    monkeypatch.syspath_prepend(benchmarks)
    results = runpy.run_path(benchmarks / "gpu.py")["run"](tmp_path, sizes=(48,), steps=4, rounds=1)
    assert results["48 float64"].keys() == {"gpu", "cpu", "copy"}


def test_without_cupy_one_line_says_what_to_install(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    outcome = cli("run", "allee", "--set", "solver.device=gpu")
    assert (
        outcome.status == 2
        and outcome.err.count("\n") == 1
        and 'pip install ".[gpu]"' in outcome.err
    )


def test_without_a_driver_one_line_says_what_to_install(tmp_path):
    result = shell(
        *RDSIM,
        "run",
        "allee",
        "--set",
        "solver.device=gpu",
        cwd=tmp_path,
        env={"CUDA_VISIBLE_DEVICES": ""},
    )
    assert (
        result.returncode == 2
        and result.stderr.count("\n") == 1
        and "NVIDIA driver" in result.stderr
    )
