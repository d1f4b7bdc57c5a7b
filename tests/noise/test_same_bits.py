"""One seed gives one run: on any device, threads and ranks, and however it is interrupted."""

import random
import subprocess
import sys
import time

import numpy as np
import pytest
import xarray

import rdsim
from noise_models import POND, SMOOTH, WHITE, history, noisy_allee, on_device
from rdsim.base.errors import collected_warnings
from rdsim_kernels.cpu.device import CpuDevice
from rdsim_kernels.numpy_device import NumpyDevice
from support import RDSIM, quiet, shell, state_of, tool, values

SLOW = pytest.mark.slow
CUBE = {"domain.size": [4, 3, 12], "domain.cells": [11, 7, 41]}
CUBE |= {"domain.boundary": ["periodic", "neumann", "periodic"]}
TALL = {"domain.size": [7, 40], "domain.cells": [23, 139]}
PREY = "u*(alpha - beta*{} - q/(u + b)) - c*u*v/(m*v + 1)"
CASES = {
    "white": noisy_allee(),
    "maruyama": noisy_allee(scheme="maruyama", **TALL, **{"domain.boundary": "periodic"}),
    "correlated": noisy_allee(SMOOTH, **TALL, **{"domain.boundary": ["neumann", "periodic"]}),
    "3D": noisy_allee(WHITE | {"species.u.noise_length": 2}, **CUBE),
    "shore": noisy_allee(**POND, **{"species.v.boundary.shore": {"value": 0.3}}),
    "sides and time": noisy_allee(
        {"species.u.noise": "0.01*x*(t > 0.13)", "species.v.boundary.left": {"flux": 0.1}}
    ),
    "strips": noisy_allee(
        **{"domain.size": [700, 5], "domain.cells": [2565, 19], "solver.dt": 0.01}
    ),
    "events": noisy_allee(events=[{"every": 0.15, "set": {"u": "0.9*u"}}]),
    "delay": noisy_allee(**{"species.u.reaction": PREY.format("delay(u, 0.11)")}),
    "taxis": noisy_allee(
        **{"species.v.equation": "laplacian(v) - div(v*grad(u)) - ddx(v) + u - v"}
    ),
}
ON_ONE_RANK = {
    "1D": noisy_allee(**{"domain.size": [90], "domain.cells": [701]}),
    "nonlocal": noisy_allee(
        **{"kernels.near": "r < 1", "species.u.reaction": PREY.format("near(u)")}
    ),
}
QUICK = ("white", "maruyama", "correlated", "shore", "delay")


@pytest.mark.parametrize(
    "name",
    [name if name in QUICK else pytest.param(name, marks=SLOW) for name in CASES | ON_ONE_RANK],
)
def test_threads_change_no_bit_and_numpy_agrees(name):
    scenario = (CASES | ON_ONE_RANK)[name]
    one, three, plain = (
        on_device(scenario, d) for d in (CpuDevice(1), CpuDevice(3), NumpyDevice())
    )
    np.testing.assert_array_equal(one, three)
    np.testing.assert_allclose(one, plain, rtol=0, atol=1e-11, equal_nan=False)
    other = on_device(rdsim.load(scenario, **{"solver.seed": 1}), CpuDevice(1))
    assert np.abs(other - one).max() > 1e-2


def test_a_simulation_in_hand_gives_the_bits_of_a_run_and_takes_new_parameters():
    scenario = noisy_allee(WHITE | {"species.u.noise": "q*u/10"})
    np.testing.assert_array_equal(history(scenario).swapaxes(0, 1), values(quiet(scenario)))
    with rdsim.Simulation(scenario) as held:
        gains = []
        for stop, q in ((0.001, 0.35), (0.002, 0.35), (0.003, 0.7)):
            held.set_parameters(q=q)
            held.set_state(u=1, v=1)
            held.advance_to(stop)
            gains.append(state_of(held)[0].ravel())
    assert abs(np.corrcoef(gains[:2])[0, 1]) < 0.1  # a new state does not replay the noise
    assert gains[2].std() / gains[1].std() == pytest.approx(2, rel=0.1)


@pytest.mark.parametrize("name", ["white", "correlated", "delay"])
def test_an_extended_run_is_the_longer_one(tmp_path, name):
    quiet(CASES[name], tmp_path)
    longer = quiet(rdsim.load(CASES[name], **{"time.end": 0.8, "time.frames": 4}))
    with collected_warnings():
        np.testing.assert_array_equal(values(rdsim.resume(tmp_path, 0.8)), values(longer))


@SLOW
@pytest.mark.parametrize("noise", [WHITE, SMOOTH], ids=["white", "correlated"])
def test_kills_at_random_moments_resume_to_the_same_bits(tmp_path, noise):
    scenario = noisy_allee(noise, **{"time.end": 40, "time.frames": 400, "solver.threads": 1})
    (tmp_path / "m.toml").write_text(scenario.to_toml())
    out, chance = tmp_path / "run", random.Random(len(noise))
    command, stored = ["run", tmp_path / "m.toml", "--out", out], 0
    for _ in range(3):
        with subprocess.Popen([*RDSIM, *command], stderr=subprocess.DEVNULL) as process:
            awaited = out / "fields.zarr" / "u" / f"c.{stored + chance.randint(3, 30)}.0.0"
            while process.poll() is None and not awaited.exists():
                time.sleep(0.001)
            time.sleep(chance.uniform(0, 0.003))
            process.kill()
        before, stored = stored, len(xarray.open_zarr(out / "fields.zarr").time)
        assert before < stored < 401
        command = ["resume", out]
    with collected_warnings():
        np.testing.assert_array_equal(values(rdsim.resume(out)), values(quiet(scenario)))


RUN_ALL = """
import pathlib, rdsim
from mpi4py import MPI
for path in sorted(pathlib.Path().glob("*.toml")):
    rdsim.simulate(path, path.stem, comm=MPI.COMM_WORLD)
"""


@SLOW
def test_ranks_repeat_one_process_bit_for_bit(tmp_path):
    names = ("maruyama", "correlated", "3D", "shore", "events")
    for i, name in enumerate(names):
        (tmp_path / f"{i}.toml").write_text(CASES[name].to_toml())
    result = shell(
        tool("mpiexec"), "-n", 2, sys.executable, "-W", "ignore", "-c", RUN_ALL, cwd=tmp_path
    )
    assert result.returncode == 0, result.stderr
    for i, name in enumerate(names):
        found = xarray.open_zarr(tmp_path / str(i) / "fields.zarr").to_dataarray()
        np.testing.assert_array_equal(found, history(CASES[name]).swapaxes(0, 1), err_msg=name)
