import os
import subprocess
import sys
from pathlib import Path

import llvmlite.binding as llvm
import pytest

from rdsim.stepping.controller import CODE as LOOP
from rdsim_kernels.cpu import cache, jit
from rdsim_kernels.cpu.team import CODE as TEAM
from support import shell

# Prints a result, and how many kernels had to be compiled.
SCRIPT = """
import sys
import rdsim
from rdsim.stepping.controller import CODE as LOOP
from rdsim_kernels.cpu.team import CODE as TEAM
from rdsim_kernels.cpu import jit, cache
changes = {"l": 2, "s": float(sys.argv[1]), "time.end": 1, "solver.scheme": "euler"}
run = rdsim.simulate(rdsim.load("allee", **changes))
print(run.summary["pattern"]["amplitude"], len(cache.compiled))
"""


def simulate(folder, s=2, **env):
    result = shell(
        sys.executable, "-W", "ignore", "-c", SCRIPT, s, env={"RDSIM_CACHE": str(folder), **env}
    )
    assert result.returncode == 0, result.stderr
    amplitude, compiled = result.stdout.split()
    return amplitude, int(compiled)


def overwrite_a_part(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 4 : len(data) // 4 + 200] = b"\xcc" * 200
    path.write_bytes(data)


def cut_short(path):
    path.write_bytes(path.read_bytes()[:100])


HARMS = (overwrite_a_part, cut_short, Path.unlink)


@pytest.mark.slow
def test_the_cache_survives_races_and_damage_and_serves_other_parameters(tmp_path):
    command = [sys.executable, "-W", "ignore", "-c", SCRIPT, "2"]
    env = os.environ | {"RDSIM_CACHE": str(tmp_path)}
    racers = [
        subprocess.Popen(command, env=env, stdout=subprocess.PIPE, text=True) for _ in range(3)
    ]
    (amplitude,) = {racer.communicate()[0].split()[0] for racer in racers}
    assert simulate(tmp_path, s=2.5)[1] == 0

    team, loop = (tmp_path / cache._name(jit.description(code)) for code in (TEAM, LOOP))
    kernels = sorted(set(tmp_path.iterdir()) - {team, loop})
    for harm, path in zip(HARMS, kernels[: len(HARMS)], strict=True):
        harm(path)
    assert simulate(tmp_path) == (amplitude, len(HARMS))
    assert simulate(tmp_path) == (amplitude, 0)

    # A team that is missing is compiled by another process, so only the folder shows it.
    for harm in HARMS:
        harm(team)
        assert cache._read(team) is None
        assert simulate(tmp_path)[0] == amplitude
        assert cache._read(team)


@pytest.mark.slow
def test_a_cache_that_cannot_be_written_costs_only_time(tmp_path):
    (tmp_path / "file").touch()
    amplitude, compiled = simulate(tmp_path / "file" / "cache")
    assert float(amplitude) > 0 and compiled > 0


def entry(folder, number):
    return folder / f"rdsim_{number:032x}"


def test_a_writer_leaves_alone_the_sound_file_that_another_process_may_be_reading(tmp_path):
    path = entry(tmp_path, 0)
    cache._write(path, b"first")
    with path.open("rb"):
        cache._write(path, b"second")
    assert cache._read(path) == b"first" and list(tmp_path.iterdir()) == [path]


def test_a_reader_waits_while_windows_refuses_a_file_that_is_being_renamed(tmp_path, monkeypatch):
    cache._write(entry(tmp_path, 0), b"code")
    refusals, read = [PermissionError()] * 2, Path.read_bytes

    def refusing(path):
        if refusals:
            raise refusals.pop()
        return read(path)

    monkeypatch.setattr(Path, "read_bytes", refusing)
    assert cache._read(entry(tmp_path, 0)) == b"code"


def test_a_full_cache_loses_the_kernels_longest_unused_and_no_other_file(tmp_path, monkeypatch):
    other, abandoned = tmp_path / "rdsim_notes.txt", entry(tmp_path, 9).with_suffix(".1f.partial")
    for path in (other, abandoned):
        path.write_bytes(bytes(10_000))
        os.utime(path, (1e9, 1e9))
    for number in range(5):
        cache._write(entry(tmp_path, number), bytes(1000))
        os.utime(entry(tmp_path, number), (1.1e9 + 10 * number,) * 2)
    assert cache._read(entry(tmp_path, 0))
    monkeypatch.setenv("RDSIM_CACHE", str(tmp_path))
    monkeypatch.setattr(cache, "_MOST_BYTES", 3500)
    monkeypatch.setattr(cache, "compiled", [])
    empty = "define void @{}() {{ ret void }}"
    cache.address_of("empty", lambda _, name: llvm.parse_assembly(empty.format(name)))
    kept = {entry(tmp_path, number) for number in (0, 3, 4)}
    assert set(tmp_path.iterdir()) == {*kept, other, tmp_path / cache.compiled[0]}
