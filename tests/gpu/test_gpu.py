"""Whole runs on the emulated GPU. ``benchmarks/gpu.py`` makes the same checks on a card."""

import collections
import math
import sys
import threading

import numpy as np
import pytest

import rdsim
from gpu_checks import agreement
from rdsim.base.errors import InputError
from rdsim.model.frames import MemoryFrames
from rdsim.model.scenario.solver import SCHEMES
from rdsim.simulation import assembly, trials
from rdsim.simulation.communicator import Communicator
from rdsim.simulation.planning import make_plan
from rdsim.stepping import controller_records as records
from rdsim.stepping.controller import Controller
from rdsim_kernels.cuda.device import CudaDevice
from support import RDSIM, model, quiet, shell, small_allee, values

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(sys.platform != "linux", reason="CuPy is installed on Linux only"),
    pytest.mark.filterwarnings("ignore::rdsim.RdsimWarning"),
]

LOCAL_SCHEMES = [name for name, listing in SCHEMES.items() if listing.is_local]
BATCHED = ("euler", "heun", "maruyama")


def on_gpu(scenario, *arguments, **options):
    return quiet(rdsim.load(scenario, **agreement.ON_GPU), *arguments, **options)


@pytest.mark.parametrize("name", agreement.CASES)
def test_the_cuda_source_matches_the_cpu_and_compiles_without_spills(emulator, name):
    agreement.agrees(name, is_large=True)
    assert emulator.executed["kernel"] > 10


def test_every_scheme_has_a_case():
    assert {case.scheme for case in agreement.CASES.values()} == set(LOCAL_SCHEMES)


def test_distances_beyond_32_bits_give_the_same(emulator, monkeypatch):
    monkeypatch.setattr("rdsim_kernels.cuda.source._FURTHEST_IN_32_BITS", 0)
    agreement.agrees("euler, 1D", is_large=False)
    assert any("long long nearby" in source for source in emulator.sources)


def counted_run(emulator, monkeypatch, scheme, **changes):
    """Return the steps, and by kind of task what each asked of the device and ran."""
    execute, tasks, controls = Controller._execute, collections.defaultdict(list), []

    def counting(self, program):
        asked, executed = emulator.counts.copy(), emulator.executed.copy()
        execute(self, program)
        controls[:] = [self.control]
        tasks[self.control.task].append((emulator.counts - asked, emulator.executed - executed))

    monkeypatch.setattr(Controller, "_execute", counting)
    grid = {"domain.cells": [45, 36], "time.frames": 1}
    with agreement.as_if_large():  # which the other tests have compiled
        on_gpu(small_allee(scheme, **grid | changes))
    return controls[-1].steps, tasks


def assert_replayed(tasks):
    """A program is launched piece by piece once, and a scheme has few programs."""
    launches = [
        {k: n for k, n in asked.items() if k in ("graph", "kernel", "fft")} for asked, _ in tasks
    ]
    assert launches.count({"graph": 1}) >= max(len(tasks) - 8, len(tasks) / 2) > 0


@pytest.mark.parametrize("scheme", [name for name in LOCAL_SCHEMES if name not in BATCHED])
def test_an_adaptive_step_is_one_graph_and_one_wait(emulator, monkeypatch, scheme):
    changes = {"solver.tolerance": 1e-5, "time.end": 600 if scheme == "etdrk4" else 10}
    accepted, tasks = counted_run(emulator, monkeypatch, scheme, **changes)
    steps, attempts = tasks[records.STEP], len(tasks[records.STEP])
    assert attempts >= accepted > 40
    assert all(asked["wait"] == asked["download"] == 1 >= asked["upload"] for asked, _ in steps)
    replayed = [asked for asked, _ in steps if asked["graph"]]
    assert all(asked["graph"] == 1 and not asked["kernel"] + asked["fft"] for asked in replayed)
    assert len(replayed) > 0.6 * attempts  # each number of stages is launched directly at first
    assert tasks[records.OBSERVE]
    others = (asked for kind in (records.OBSERVE, records.PREPARE) for asked, _ in tasks[kind])
    assert not any(asked["wait"] for asked in others)
    # The others are for the probes of the rates, the two frames and the start.
    assert emulator.counts["wait"] <= attempts + len(tasks[records.PROBE]) + 8
    assert len(tasks[records.PROBE]) <= attempts / 8
    if scheme == "etdrk4":
        assert all(executed == {"kernel": 13, "fft": 8} for _, executed in steps)


@pytest.mark.parametrize("scheme", LOCAL_SCHEMES)
def test_a_fixed_step_needs_no_wait(emulator, monkeypatch, scheme):
    changes = {"solver.dt": 0.002, "time.end": 4.096 if scheme in BATCHED else 0.4}
    steps, tasks = counted_run(emulator, monkeypatch, scheme, **changes)
    plain = tasks[records.STEP if scheme in BATCHED else records.UNMEASURED]
    assert_replayed(plain)
    if scheme not in BATCHED:
        assert not any(asked["wait"] for asked, _ in plain)
    # Every so many steps, two waits see that the state is finite and how fast its rates are.
    assert emulator.counts["wait"] <= 2 * math.ceil(steps / (10 if scheme == "etdrk4" else 64)) + 8


@pytest.mark.parametrize("name", ["rkc, adaptive, mask", "spectral, adaptive"])
def test_only_frames_and_reductions_leave_the_device(emulator, name):
    with agreement.as_if_large():
        on_gpu(agreement.CASES[name].scenario())
    assert [size for size in emulator.downloads if size > 50] == [2 * 45 * 36] * 3


def test_a_frame_is_stored_while_the_next_is_computed(emulator, monkeypatch):
    write, has_gone_on = MemoryFrames.write, threading.Event()

    def write_late(self, *arguments):
        assert has_gone_on.wait(60)
        write(self, *arguments)

    scenario = agreement.CASES["euler"].scenario()
    expected = values(quiet(scenario))
    monkeypatch.setattr(MemoryFrames, "write", write_late)
    with agreement.as_if_large():
        found = on_gpu(scenario, progress=lambda *_: has_gone_on.set())
    np.testing.assert_allclose(values(found), expected, rtol=1e-13)


def test_a_frame_that_cannot_be_written_ends_the_run(emulator, monkeypatch):
    write = MemoryFrames.write

    def write_one(self, *arguments):
        if self.times:
            raise OSError("the disk is full")
        write(self, *arguments)

    monkeypatch.setattr(MemoryFrames, "write", write_one)
    with agreement.as_if_large(), pytest.raises(rdsim.RunFailed, match=r"is full.*up to t = 0 "):
        on_gpu(agreement.CASES["euler"].scenario())


def test_large_trials_and_the_estimate_run_on_the_device(emulator, monkeypatch):
    scenario = model("u*(1 - u)", 1, "exp(-x^2 - y^2)", size=(24, 18), end=3)
    devices = {}

    def noting(problem, choice):
        devices[math.prod(choice.cells)] = type(device := assembly.trial_device(problem, choice))
        return device

    expected = quiet(scenario)
    monkeypatch.setattr(trials, "trial_device", noting)
    monkeypatch.setattr(
        assembly, "LEAST_VALUES_ON_GPU", math.prod(expected.scenario.domain.cells) / 4
    )
    found = on_gpu(scenario)
    np.testing.assert_allclose(values(found), values(expected), atol=1e-9)
    assert found.summary["error_estimate"] == pytest.approx(
        expected.summary["error_estimate"], 1e-3
    )
    on_card = {cells for cells, kind in devices.items() if kind is CudaDevice}
    assert on_card and on_card == {n for n in devices if n >= assembly.LEAST_VALUES_ON_GPU}


def test_closing_frees_the_plans_and_the_fields(emulator):
    with agreement.as_if_large():
        agreement.frees_memory()
    assert emulator.executed["fft"] and not emulator.plans and not emulator.allocated


def test_running_out_of_memory_keeps_the_frames_to_resume_from(emulator, tmp_path):
    scenario, capacity = agreement.CASES["euler"].scenario(**{"time.frames": 4}), emulator.capacity

    def fill_the_card(time, end):
        emulator.capacity = 0 if time > 0.6 * end else capacity

    message = r"the GPU ran out of memory.*float32.*frames up to t = 1 are kept"
    with agreement.as_if_large():
        with pytest.raises(rdsim.RunFailed, match=message):
            on_gpu(scenario, tmp_path / "run", progress=fill_the_card)
        emulator.capacity = capacity
        np.testing.assert_array_equal(
            values(rdsim.resume(tmp_path / "run")), values(on_gpu(scenario))
        )


def test_running_out_of_memory_at_the_start_is_a_clear_error(emulator):
    emulator.cupy.get_default_memory_pool().set_limit(size=1000)  # which the free bytes do not show
    with pytest.raises(InputError, match=r"domain.cells: the GPU ran out of memory with \[45, 36"):
        on_gpu(agreement.CASES["euler"].scenario())


def test_a_grid_too_large_for_the_device_is_refused_before_anything_is_allocated(emulator):
    emulator.capacity = 10**4
    with pytest.raises(InputError, match=r"domain.cells: \[45, 36\] needs .* on the GPU.*float32"):
        on_gpu(agreement.CASES["euler"].scenario())
    assert emulator.peak == 0


@pytest.mark.parametrize("scheme", ["euler", "rkc", "rock4", "imex", "etdrk4"])
def test_the_memory_that_is_checked_is_what_a_scheme_takes(emulator, scheme):
    changes = {"domain.cells": 512, "solver.device": "gpu"}
    plan = make_plan(small_allee(scheme, **changes), measured=False)
    with assembly.open_stepper(plan.problem, plan.choice) as stepper:
        stepper.task(records.STEP, 1, 0)
        stepper.space.device.fetch(stepper.space.state.values)()
    del stepper
    emulator.capacity = emulator.allocated + 1.5 * emulator.peak
    assembly.open_device(plan.problem, plan.choice, Communicator(), 1)
    emulator.capacity = emulator.allocated + 0.8 * emulator.peak
    with pytest.raises(InputError, match="on the GPU"):
        assembly.open_device(plan.problem, plan.choice, Communicator(), 1)


def test_a_scheme_that_needs_the_whole_grid_is_refused():
    with pytest.raises(InputError, match="'rosenbrock' needs the whole grid on one CPU"):
        on_gpu(small_allee("rosenbrock"))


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
