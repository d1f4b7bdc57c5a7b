"""Real mpiexec runs, against one process."""

import json
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import xarray

import rdsim
from support import RDSIM, model, quiet, shell, small_allee, tool, values

pytestmark = pytest.mark.slow

TALL = {"domain.size": [7, 40], "domain.cells": [23, 139], "time.end": 3, "time.frames": 2}
HABITAT = {
    "domain.mask": "x + y > 4",
    "d2": "1 + y/40",
    "s": "2 + sin(t)*y/40",
    "species.u.boundary.top": {"value": 0.3},
    "species.v.boundary.bottom": {"flux": 0.1},
}
# The shore and the release's edge both cross from one rank's part into the next.
ISLAND = {
    "domain.mask": "((x - 3.5)/3)^2 + ((y - 20)/17)^2 < 1",
    "species.u.boundary.shore": {"value": 0},
    "species.v.boundary.shore": {"transfer": 0.2, "value": 1},
    "observables.north": "integral(u*(y > 25))",
    "observables.trap": {"of": "v", "at": [3.3, 20.1]},
}
RELEASE = {"species.u.initial": "(x - 3)^2 + ((y - 20)/4)^2 < 5", "species.v.initial": 0.3}
THRESHOLD = {
    "species.u.reaction": "heaviside(u - 0.5) - u",
    "species.u.initial": "y/40",
    "species.v.initial": 1,
}
ADAPTIVE = {**TALL, "solver.tolerance": 1e-4}
CASES = {
    "euler": small_allee("euler", **TALL, **{"solver.dt": 0.01}),
    "euler-periodic": small_allee(
        "euler", **TALL, **{"domain.boundary": "periodic", "solver.isotropic": True}
    ),
    "euler-threads": small_allee(
        "euler", **TALL, **{"solver.threads": 2, "solver.precision": "float32"}
    ),
    "euler-3d": small_allee(
        "euler", **TALL | {"domain.size": [2, 30, 30], "domain.cells": [5, 97, 101]}
    ),
    "euler-wide": small_allee(
        "euler", **TALL | {"domain.size": [2800, 20], "domain.cells": [8301, 71]}
    ),
    "rock4-seam": small_allee(
        "rock4",
        **ADAPTIVE | {"domain.size": [2, 30, 30], "domain.cells": [5, 97, 101]},
        **{"domain.boundary": "periodic", "solver.order": 2},
    ),
    "rkc-fixed": small_allee(
        "rkc", **TALL, **{"solver.dt": 0.5, "solver.order": 4, "domain.boundary": "periodic"}
    ),
    "rock4-single": small_allee(
        "rock4", **ADAPTIVE, **{"solver.precision": "float32", "solver.storage": "float64"}
    ),
    "rkc-adaptive": small_allee("rkc", **TALL),
    "rkc-habitat": small_allee("rkc", **ADAPTIVE, **HABITAT),
    "rock4-shores": small_allee("rock4", **ADAPTIVE, **ISLAND),
    "rock4-mixed-order": small_allee(
        "rock4", **ADAPTIVE | ISLAND | RELEASE | {"d2": "1 + y/40", "solver.order": 8}
    ),
    "rock4-release": small_allee("rock4", **ADAPTIVE, **RELEASE),
    "imex": small_allee("imex", **ADAPTIVE, **{"domain.boundary": "periodic", "solver.order": 4}),
    "euler-threshold": small_allee("euler", **TALL, **THRESHOLD),
    "defaults": small_allee(**TALL | RELEASE | {"domain.cells": None, "solver.method": "fd"}),
}
RUN_ALL = """
import pathlib, rdsim
from mpi4py import MPI
for path in sorted(pathlib.Path().glob("*.toml")):
    rdsim.simulate(path, path.stem, comm=MPI.COMM_WORLD)
"""


def mpiexec(ranks, *command, **options):
    return shell(tool("mpiexec"), "-n", ranks, *command, **options)


def series(run):
    return [(run.folder / name).read_text() for name in ("series.csv", "trace.csv")]


def save(tmp_path, scenario, name="m"):
    (tmp_path / f"{name}.toml").write_text(scenario.to_toml(without=["name"]))
    return tmp_path / f"{name}.toml"


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    folder = tmp_path_factory.mktemp("alone")
    return {name: quiet(save(folder, case, name), folder / name) for name, case in CASES.items()}


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_ranks_repeat_one_process_bit_for_bit(tmp_path, expected, ranks):
    for name, scenario in CASES.items():
        save(tmp_path, scenario, name)
    result = mpiexec(ranks, sys.executable, "-W", "ignore", "-c", RUN_ALL, cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    for name, run in expected.items():
        found = xarray.open_zarr(tmp_path / name / "fields.zarr")
        np.testing.assert_array_equal(found.to_dataarray(), values(run), err_msg=name)
        chunks = len(list((tmp_path / name / "fields.zarr" / "u").glob("c.0.*")))
        assert chunks == max(ranks, 2 if name == "euler-wide" else 1)  # too large for one
        stored = rdsim.open_run(tmp_path / name)
        for key in ("pattern", "steps", "error_estimate"):
            assert stored.summary[key] == run.summary[key], (name, key)
        assert series(stored) == series(run), name


def test_the_command_line_runs_and_resumes_on_another_count_of_ranks(tmp_path):
    path = save(tmp_path, small_allee(**TALL))
    result = mpiexec(3, *RDSIM, "run", path, "--json", cwd=tmp_path)
    assert "split over MPI ranks" in json.loads(result.stdout)["notes"][0]
    folder = tmp_path / "outputs" / "m"
    assert (folder / "animation.gif").exists()
    assert (
        mpiexec(2, *RDSIM, "resume", folder, "--set", "time.end=6", "--no-animation").returncode
        == 0
    )
    np.testing.assert_array_equal(values(rdsim.open_run(folder)), values(quiet(folder)))


@pytest.mark.parametrize(
    ("assignment", "message"),
    [
        ("solver.method=spectral", "the spectral method cannot be used, because the grid is split"),
        ("solver.scheme=rosenbrock", "needs the whole grid on one CPU"),
        ("domain.cells=[9,9]", "Use fewer ranks"),
        # Too thin a strip for the preview to meet, so that only the last rank finds it.
        (
            "species.u.initial=1/(abs(y-39.995)>0.001) domain.cells=[8,4000]",
            "species.u.initial: the value at",
        ),
    ],
)
def test_bad_input_is_reported_once(tmp_path, assignment, message):
    path = save(tmp_path, small_allee(**TALL))
    result = mpiexec(
        2, *RDSIM, "run", path, *(f"--set={a}" for a in assignment.split()), cwd=tmp_path
    )
    assert (
        result.returncode == 2
        and result.stderr.count(message) == 1
        and "Traceback" not in result.stderr
    )


FAILING = """
import sys, rdsim.cli
from mpi4py import MPI
from rdsim.model.store import StoredFrames
write = StoredFrames.write
def failing(self, *arguments):
    if MPI.COMM_WORLD.rank == 1 and len(self.times) == 2:
        raise {}("out of luck")
    write(self, *arguments)
StoredFrames.write = failing
rdsim.cli.main(sys.argv[1:])
"""


@pytest.mark.parametrize("error", ["OSError", "MemoryError"])
def test_a_failure_on_one_rank_ends_the_job_and_keeps_the_frames(tmp_path, error):
    path = save(tmp_path, CASES["euler"])
    result = mpiexec(
        3, sys.executable, "-c", FAILING.format(error), "run", path, "--out", tmp_path / "run"
    )
    assert result.returncode == 1 and result.stderr.count("out of luck") == 1
    np.testing.assert_array_equal(
        values(rdsim.open_run(tmp_path / "run")), values(quiet(path))[:, :2]
    )


def test_a_blow_up_in_one_ranks_part_stops_all(tmp_path):
    path = save(
        tmp_path,
        small_allee(
            "euler",
            **TALL,
            **{
                "species.v.reaction": "(y > 35)*v^2",
                "species.u.initial": 1,
                "species.v.initial": 1,
                "solver.dt": 0.01,
            },
        ),
    )
    result = mpiexec(2, *RDSIM, "run", path, cwd=tmp_path)
    assert result.returncode == 1 and result.stderr.count("blew up") == 1


def test_terminating_the_job_leaves_a_run_that_opens(tmp_path):
    path = save(tmp_path, small_allee("euler", **TALL | {"time.end": 1e5, "time.frames": 10_000}))
    command = [tool("mpiexec"), "-n", "2", *RDSIM, "run", path, "--out", tmp_path / "run"]
    job = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    while job.poll() is None and not (tmp_path / "run" / "fields.zarr" / "u" / "c.3.0.0").exists():
        time.sleep(0.02)
    os.kill(job.pid, signal.SIGTERM)
    assert job.wait(60) != 0
    run = rdsim.open_run(tmp_path / "run")
    assert run.summary["status"] == "interrupted" and np.isfinite(values(run)).all()


def test_a_sweep_spreads_its_runs_over_ranks(tmp_path):
    path = save(tmp_path, small_allee())
    result = mpiexec(3, *RDSIM, "sweep", path, "--vary", "s=2:3:3", "--json", cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    for summary in json.loads(result.stdout)["runs"]:
        assert (
            summary["pattern"]
            == quiet(rdsim.load(path, s=summary["parameters"]["s"])).summary["pattern"]
        )
    assert len(json.loads(result.stdout)["runs"]) == 3


def test_an_ensemble_spreads_its_runs_over_ranks(tmp_path):
    scenario = rdsim.load(model("r*u*(1 - u)", 1, "exp(-x^2)", size=[20], parameters={"r": 1}))
    (tmp_path / "line.toml").write_text(scenario.to_toml())
    arguments = ["line.toml", "--draw", "r=1:2", "--runs", 1100, "--json"]
    result = mpiexec(3, *RDSIM, "ensemble", *arguments, cwd=tmp_path)
    alone = rdsim.ensemble(scenario, {"r": (1, 2)}, runs=1100)
    assert json.loads(result.stdout)["outputs"] == alone.outputs
