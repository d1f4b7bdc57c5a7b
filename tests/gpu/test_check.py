"""The command that checks and measures a GPU, run against the emulator."""

import json
import os
import subprocess
import sys

import pytest

import gpu
from gpu_checks.agreement import CASES
from gpu_checks.races import RACES
from support import tool

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(sys.platform != "linux", reason="CuPy is installed on Linux only"),
]


def run_check(folder, *arguments, **env):
    file = folder / "check.json"
    command = [sys.executable, gpu.__file__, "--out", file, *arguments]
    result = subprocess.run(
        command, cwd=folder, env=os.environ | env, capture_output=True, text=True
    )
    return result, json.loads(file.read_text())


@pytest.mark.timeout(1600)  # a busy machine that has yet to compile the kernels
def test_every_check_passes_under_emulation(tmp_path):
    tool("c++", "clang++")
    result, report = run_check(tmp_path, "--emulate", "--seconds", "1500")
    assert result.returncode == 0, result.stdout + result.stderr
    checks = report["checks"]
    assert report["finished"] and report["emulated"] and len(checks) > len(CASES) + 5 * len(RACES)
    for name in RACES:
        assert checks[f"steps: {name}"]["error"] < 1e-2
        # The peer solves the same problem, whether or not it had the time to do so as well.
        assert min(entry["error"] or 1 for entry in checks[f"cupy: {name}"]["tries"]) < 0.1


def test_without_a_card_the_file_says_so(tmp_path):
    result, report = run_check(tmp_path, CUDA_VISIBLE_DEVICES="")
    assert result.returncode == 1 and "NVIDIA driver" in report["checks"]["card"]["cause"]


def test_a_check_that_fails_crashes_or_hangs_does_not_stop_the_next(monkeypatch, tmp_path):
    (tmp_path / "gpu_checks").mkdir()
    (tmp_path / "gpu_checks" / "__init__.py").touch()
    (tmp_path / "gpu_checks" / "plain.py").write_text(
        "from os import _exit\nfrom time import sleep\nfrom json import loads\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    worker, fine = gpu.Worker(False, gpu._cores()), ("plain.loads", ['{"n": 1}'], 60)
    for job, status in (
        (("plain.loads", ["{"], 60), "failed"),
        (("plain._exit", [3], 60), "failed"),
        (("plain.sleep", [60], 0.1), "timed out"),
    ):
        assert worker.ask(*job)["status"] == status
        assert worker.ask(*fine) == {"status": "passed", "n": 1}
    worker.close()
