import os
import subprocess
import sys

import pytest

from support import shell

# Prints a result, and how many kernels had to be compiled.
SCRIPT = """
import sys
import rdsim
from rdsim_kernels.cpu import cache
changes = {"l": 2, "s": float(sys.argv[1]), "time.end": 1, "solver.scheme": "euler"}
run = rdsim.simulate(rdsim.load("allee", **changes))
print(run.summary["pattern"]["amplitude"], len(cache.compiled))
"""


def simulate(cache, s=2, **env):
    result = shell(
        sys.executable, "-W", "ignore", "-c", SCRIPT, s, env={"RDSIM_CACHE": str(cache), **env}
    )
    assert result.returncode == 0, result.stderr
    amplitude, compiled = result.stdout.split()
    return amplitude, int(compiled)


def test_the_cache_survives_races_and_damage_and_serves_other_parameters(tmp_path):
    command = [sys.executable, "-W", "ignore", "-c", SCRIPT, "2"]
    env = os.environ | {"RDSIM_CACHE": str(tmp_path)}
    racers = [
        subprocess.Popen(command, env=env, stdout=subprocess.PIPE, text=True) for _ in range(3)
    ]
    (amplitude,) = {racer.communicate()[0].split()[0] for racer in racers}
    assert simulate(tmp_path, s=2.5)[1] == 0

    first, second, third, *_ = sorted(tmp_path.glob("rdsim_*"))
    data = bytearray(first.read_bytes())
    data[len(data) // 4 : len(data) // 4 + 200] = b"\xcc" * 200
    first.write_bytes(data)
    second.write_bytes(second.read_bytes()[:100])
    third.unlink()
    assert simulate(tmp_path) == (amplitude, 3)
    assert simulate(tmp_path) == (amplitude, 0)


@pytest.mark.skipif(sys.platform == "win32", reason="needs a path below a file")
def test_a_cache_that_cannot_be_written_costs_only_time(tmp_path):
    (tmp_path / "file").touch()
    amplitude, compiled = simulate(tmp_path / "file" / "cache")
    assert float(amplitude) > 0 and compiled > 0
