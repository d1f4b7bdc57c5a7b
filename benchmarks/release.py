"""This version against the last release, in turns, through the public interface alone."""

import functools
import io
import statistics
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path
from typing import Any

from harness import interleaved, process, spread
from problems import PROBLEMS
from rows import IN_THE_MEAN

RELEASE = "a792c4e"
ROOT = Path(__file__).parent.parent
PYTHON = [sys.executable, "-P", "-W", "ignore"]
_LANDSCAPE = ROOT / "benchmarks" / "large" / "patchy-land.toml"

_WARM = """
import statistics, sys, time, rdsim
scenario, samples = rdsim.load(sys.argv[1]), []
for _ in range(4):
    start = time.perf_counter()
    rdsim.simulate(scenario)
    samples.append(time.perf_counter() - start)
print(statistics.median(samples[1:]))
"""
_ONCE = """
import sys, time, rdsim
rdsim.simulate(rdsim.load(sys.argv[1], **{"time.end": 10}))  # which loads the libraries and kernels
start = time.perf_counter()
run = rdsim.simulate(rdsim.load(sys.argv[1]))
print(time.perf_counter() - start, run.summary["error_estimate"])
"""
_FIRST_STEP = """
import os, rdsim
rdsim.simulate(rdsim.load("allee-stripes"), progress=lambda *_: os._exit(0))
"""


def unpacked_release(scratch: Path) -> Path:
    archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True, check=True)
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(scratch / "release", filter="data")
    return scratch / "release"


def environment(root: Path) -> dict[str, str]:
    return {"PYTHONPATH": f"{root}:{root / 'kernels'}"}


def run(_: Path, rounds: int = 3) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)

        def warm(name: str, root: Path) -> float:
            command = [*PYTHON, "-c", _WARM, PROBLEMS[name].scenario_file]
            return float(process(command, **environment(root))[1])

        def cold(root: Path) -> float:
            empty = {"RDSIM_CACHE": tempfile.mkdtemp(dir=scratch)}
            return process([*PYTHON, "-c", _FIRST_STEP], **environment(root), **empty)[0]

        def whole(root: Path) -> float:
            words = ["run", "allee-stripes", "--overwrite", "--out", scratch / "out" / root.name]
            return process([*PYTHON, "-m", "rdsim", *words], **environment(root))[0]

        roots = {"release": unpacked_release(scratch), "now": ROOT}
        timers = {name: functools.partial(warm, name) for name in IN_THE_MEAN}
        timers["First step, empty cache"] = cold
        timers["rdsim run allee-stripes"] = whole
        results: dict[str, Any] = {}
        for root in roots.values():
            whole(root)
        for title, timer in timers.items():
            pair = {who: functools.partial(timer, root) for who, root in roots.items()}
            found = interleaved(pair, rounds)
            before, now = (found[who]["median"] for who in roots)
            results[title] = found | {"gain": before / now}
            print(f"  {title:28}{before:9.3g} s{now:9.3g} s   x{before / now:.2f}", flush=True)
        mean = statistics.geometric_mean(results[name]["gain"] for name in IN_THE_MEAN)
        print(f"  Warm simulate at defaults is {mean:.2f} times as fast, in the geometric mean.")
        return results | {"geometric mean": mean}


def run_landscape(_: Path, rounds: int = 3, scenario: Path = _LANDSCAPE) -> dict[str, Any]:
    """Time an invasion along a winding coast at default settings, beside its estimated error."""
    errors: dict[str, float] = {}

    def timed(who: str, root: Path) -> float:
        printed = process([*PYTHON, "-c", _ONCE, scenario], **environment(root))[1]
        seconds, errors[who] = map(float, printed.split())
        return seconds

    with tempfile.TemporaryDirectory() as name:
        roots = {"release": unpacked_release(Path(name)), "now": ROOT}
        found = interleaved({w: functools.partial(timed, w, r) for w, r in roots.items()}, rounds)
    for who in roots:
        print(f"  {who:10}{spread(found[who])}, estimated error {errors[who]:.1e}")
    gain = found["release"]["median"] / found["now"]["median"]
    print(f"  {scenario.stem} is {gain:.2f} times as fast.")
    return found | {"errors": errors, "gain": gain}
