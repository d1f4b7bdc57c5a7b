"""What is likeliest to differ between platforms, in tests cheap enough to run under emulation."""

import numpy as np
import pytest

import rdsim
from rdsim.model.scenario.solver import SCHEMES
from rdsim.simulation.assembly import new_stepper
from rdsim.simulation.planning import make_plan
from rdsim_kernels.cells import Call, cells, kernel
from rdsim_kernels.cpu.banded import BandedSystem
from rdsim_kernels.cpu.device import CpuDevice
from rdsim_kernels.fields import Layout
from rdsim_kernels.numpy_device import NumpyDevice
from rdsim_kernels.terms import apply
from support import model, values

SPECIES = {
    "N": {"reaction": "N*(1 - N) - N*n", "diffusion": 0.1, "initial": "0.5 + cos(x)*cos(y)/9"},
    "n": {"reaction": "sin(N) - n", "diffusion": 0.2, "initial": 0.3},
}


def small(**solver):
    return rdsim.load(model(species=SPECIES, cells=[20, 12], frames=2, dt=0.025, **solver))


@pytest.mark.parametrize("scheme", SCHEMES)
def test_compiled_steps_match_the_numpy_device(scheme):
    plan, states = make_plan(small(scheme=scheme), measured=False), []
    for device in (CpuDevice(2), NumpyDevice()):
        stepper = new_stepper(plan.problem, plan.choice, device)
        start = stepper.equation.sampler.initial_state()
        stepper.space.load([(slice(None), start)])
        list(stepper.advance(0.0, 0.5))
        states.append(np.array(stepper.space.read()))
        device.close()
    np.testing.assert_allclose(*states, rtol=0, atol=1e-13)
    assert np.abs(states[0] - start).max() > 0.01


@pytest.mark.parametrize(("width", "dtype"), [(1, "float64"), (3, "float32"), (11, "float64")])
def test_the_banded_solver_matches_numpy(width, dtype):
    rng, n = np.random.default_rng(0), 30
    near = np.abs(np.subtract.outer(np.arange(n), np.arange(n))) <= width
    rows, columns = np.tile(np.nonzero(near), 2)  # entries at one place add up
    entries, matrix = rng.uniform(-1, 1, len(rows)), np.eye(n)
    np.add.at(matrix, (rows, columns), 0.2 / width * entries)
    picks, vector = rng.permutation(2 * n)[:n], rng.normal(size=2 * n).astype(dtype)
    expected = vector.astype(float)
    expected[picks] = np.linalg.solve(matrix, expected[picks])
    system = BandedSystem(rows, columns, picks, dtype)
    for factor in (np.nan, 0.2 / width):  # the first must leave nothing behind
        system.factoriser((factor * entries[::-1]).astype(dtype), np.arange(len(rows))[::-1])()
    system.solver(vector)()
    np.testing.assert_allclose(vector, expected, rtol=0, atol=20 * np.finfo(dtype).eps)


def test_a_kernel_may_need_more_than_a_page_of_stack():
    """On Windows, such code calls a helper that the linker has to find."""
    count, device = 300, CpuDevice(1)
    layout = Layout.of_grid((9,), (False,), 0, "float64")
    field = device.field(layout, count)
    given = field.values[...] = np.random.default_rng(0).normal(size=(count, 9))
    reverse = kernel(u=[apply("abs", u) for u in reversed(cells("u", count))])
    device.program([[Call(reverse, {"u": field})]], np.zeros(1)).run()
    np.testing.assert_array_equal(field.values, np.abs(given[::-1]))


def test_a_folder_is_run_resumed_overwritten_and_exported(cli, tmp_path):
    (tmp_path / "é.toml").write_text(small(scheme="euler").to_toml(without=["name"]), "utf-8")
    run = ["run", "é.toml", "--out", "a run", "--no-animation"]
    assert cli(*run).status == 0
    first = values(rdsim.open_run("a run"))
    assert first.shape == (2, 3, 12, 20) and np.abs(first[0] - first[1]).max() > 0.1
    assert cli("resume", "a run", "--set", "time.end=2", "--no-animation").status == 0
    longer = values(rdsim.open_run("a run"))
    assert longer.shape[1] == 5 and np.array_equal(longer[:, :3], first)
    assert cli(*run).status == 2 and cli(*run[:-1], "--overwrite").status == 0
    np.testing.assert_array_equal(values(rdsim.open_run("a run")), first)
    assert (tmp_path / "a run" / "animation.gif").exists()
    assert cli("export", "a run", "all.nc").status == 0
