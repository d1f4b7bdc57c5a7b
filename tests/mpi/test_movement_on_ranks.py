"""Limiters and nested derivatives read further than the Laplacian, and ranks must allow for it."""

import sys

import numpy as np
import pytest

import rdsim
from moving import movement
from support import quiet, shell, tool, values

pytestmark = pytest.mark.slow

CASES = {
    "taxis within a shore": "ssprk",
    "a current in a ring": "rock4",
    "fourth order": "rkc",
    "sides": "rock4",
    "shores": "ssprk",
}
RUN_ALL = """
import pathlib, rdsim
from mpi4py import MPI
for path in sorted(pathlib.Path().glob("*.toml")):
    rdsim.simulate(path, path.stem, comm=MPI.COMM_WORLD)
"""


def test_ranks_repeat_one_process_bit_for_bit(tmp_path):
    sources = {n: rdsim.load(movement(n, s, (11, 67), 0.01)) for n, s in CASES.items()}
    expected = {name: values(quiet(source)) for name, source in sources.items()}
    for name, source in sources.items():
        (tmp_path / f"{name}.toml").write_text(source.to_toml(without=["name"]))
    command = (sys.executable, "-W", "ignore", "-c", RUN_ALL)
    result = shell(tool("mpiexec"), "-n", 2, *command, cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    for name, frames in expected.items():
        np.testing.assert_array_equal(values(rdsim.open_run(tmp_path / name)), frames, name)
