"""Check the GPU against the CPU and measure it, within eight minutes.

    python benchmarks/gpu.py [--emulate] [--out FILE] [--seconds N] [--only TEXT ...]

It runs from a bare checkout, and takes packages that are missing from the wheels that
`make gpu-wheels` has put in .wheels. The file is rewritten after each check. The checks run in
other processes, so one that fails, crashes or hangs stops no other.
"""

import argparse
import concurrent.futures
import contextlib
import importlib
import importlib.metadata
import importlib.util
import json
import multiprocessing
import os
import platform
import queue
import shutil
import sys
import tempfile
import threading
import time
import traceback
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]
SECONDS = 460  # which leaves some of the eight minutes for starting and ending
_AGREEMENT_SHARE = 0.4  # of the time, at most
_MOST_FURTHER_WORKERS = 7  # that check agreement on the same card
_HOST_CORES = 4  # for the process that drives the card, which no other uses
_LONGEST_CHECK = 0.2  # of the time, for any one on the GPU
_MEANS_AGREE = 1e-2  # the two devices may choose different grids
_PACKAGES = ("numpy", "scipy", "numba", "xarray", "jax", "cupy-cuda12x", "cupy-cuda13x")
_TARGETS = {
    "euler float64, share of the copy rate": 0.8,
    "euler float32, share of the copy rate": 0.8,
    "wide-allee, times sooner than two cores": 30,
}
_TIMES_JAX = 3  # the target for each problem


def _find_packages(folder: str) -> None:
    """Unpack the wheels of what is not installed, also for the processes that this one starts."""
    for wheel in ROOT.glob(".wheels/*.whl"):
        if not importlib.util.find_spec(wheel.name.partition("-")[0]):
            shutil.unpack_archive(wheel, folder, "zip")
    own = [str(ROOT), str(ROOT / "kernels"), folder]
    sys.path[:0] = own
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [*own, os.environ.get("PYTHONPATH")]))
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # or JAX takes most of the card


def _cores() -> list[int]:
    return sorted(os.sched_getaffinity(0))


def _spare_pairs() -> list[list[int]]:
    spare = _cores()[_HOST_CORES:]
    return [spare[i : i + 2] for i in range(0, len(spare) - 1, 2)]


def _serve(connection: Any, is_emulated: bool, cores: Sequence[int]) -> None:
    os.environ["OMP_NUM_THREADS"] = os.environ["NUMBA_NUM_THREADS"] = str(len(cores))
    os.sched_setaffinity(0, cores)
    warnings.simplefilter("ignore")
    while True:
        where, arguments = connection.recv()
        try:
            if is_emulated and "emulated_cupy" not in sys.modules:
                _emulate()
            module, function = where.split(".")
            check = getattr(importlib.import_module(f"gpu_checks.{module}"), function)
            connection.send({"status": "passed", **check(*arguments)})
        except Exception:
            connection.send({"status": "failed", "cause": traceback.format_exc(-4)})


def _emulate() -> None:
    from rdsim.simulation import assembly

    sys.path.append(str(ROOT / "tests"))
    from emulated_cupy import Emulator

    sys.modules.update(Emulator(shutil.which("c++") or "clang++").modules)
    assembly.LEAST_VALUES_ON_GPU = 0  # small problems stand for large ones


class Worker:
    """A process for one check after another. A failure can spoil CUDA's state, and so ends it."""

    def __init__(self, is_emulated: bool, cores: Sequence[int]) -> None:
        self._settings, self._process = (is_emulated, cores), None

    def ask(self, where: str, arguments: Sequence[Any], seconds: float) -> dict[str, Any]:
        if seconds <= 0:
            return {"status": "not run", "cause": "the time was up"}
        if self._process is None:
            context = multiprocessing.get_context("spawn")
            self._connection, theirs = context.Pipe()
            self._process = context.Process(None, _serve, None, (theirs, *self._settings))
            self._process.daemon = True
            self._process.start()
            theirs.close()  # so that its death is an error here, and not a wait
        try:
            self._connection.send((where, arguments))
            is_done = self._connection.poll(seconds)
            answer = self._connection.recv() if is_done else {"status": "timed out"}
        except (EOFError, OSError):
            self._process.join()
            answer = {"status": "failed", "cause": f"exit status {self._process.exitcode}"}
        if answer["status"] != "passed":
            self.close()
        return answer

    def close(self) -> None:
        if self._process is not None:
            self._process.kill()
            self._process.join()
            self._process = None


class Report:
    """The checks so far, and the time that is left."""

    def __init__(self, options: argparse.Namespace) -> None:
        self.is_emulated, self.seconds = options.emulate, options.seconds
        self._file, self._only = options.out, options.only
        self._start, self._lock = time.monotonic(), threading.Lock()
        self.checks: dict[str, dict[str, Any]] = {}
        versions = {d.name: d.version for d in importlib.metadata.distributions()}
        self.entries: dict[str, Any] = {
            "emulated": self.is_emulated,
            "finished": False,
            "python": platform.python_version(),
            "versions": {name: versions[name] for name in _PACKAGES if name in versions},
            "cores": len(_cores()),
            "checks": self.checks,
        }

    @property
    def time_left(self) -> float:
        return self.seconds - (time.monotonic() - self._start)

    def check(
        self, name: str, worker: Worker, where: str, *arguments: Any, seconds: float | None = None
    ) -> dict[str, Any] | None:
        """Make a check, and return its figures if it has passed."""
        if name != "card" and self._only and not any(text in name for text in self._only):
            return None
        seconds = _LONGEST_CHECK * self.seconds if seconds is None else seconds
        start = time.monotonic()
        answer = worker.ask(where, arguments, min(seconds, self.time_left))
        self.record(name, answer | {"took": round(time.monotonic() - start, 1)})
        return answer if answer["status"] == "passed" else None

    def record(self, name: str, answer: dict[str, Any]) -> None:
        with self._lock:
            self.checks[name] = answer
            self.write()
            cause = answer.get("cause", "").strip().rpartition("\n")[2]
            print(f"{answer['status']:9} {name}{': ' * bool(cause)}{cause}", flush=True)

    def write(self) -> None:
        self.entries["figures"] = _figures(self.checks)
        self._file.parent.mkdir(parents=True, exist_ok=True)
        unfinished = self._file.with_suffix(".partial")
        # JSON has no infinity, which is the error of a peer that blew up.
        plain = json.loads(json.dumps(self.entries), parse_constant=lambda _: None)
        unfinished.write_text(json.dumps(plain, indent=1), "utf-8")
        unfinished.replace(self._file)


def _figures(checks: dict[str, dict[str, Any]]) -> dict[str, float]:
    """Return the ratios between those checks that have passed."""
    found = {}
    for name, answer in checks.items():
        kind, _, subject = name.partition(": ")
        if answer["status"] != "passed":
            continue
        if kind == "bandwidth":
            found[f"{subject}, share of the copy rate"] = answer["share of the copy rate"]
        base, label = {
            "cpu": ("gpu", "times sooner than two cores"),
            "cupy": ("steps", "times the speed of CuPy"),
            "jax": ("steps", "times the speed of JAX"),
        }.get(kind, ("", ""))
        if "seconds" in answer and (own := checks.get(f"{base}: {subject}", {}).get("seconds")):
            found[f"{subject}, {label}"] = answer["seconds"] / own
    return found


def _check_agreement(report: Report, first: Worker) -> None:
    from gpu_checks.agreement import CASES

    # An emulator has time for one way of launching each case, and a card for both.
    jobs: queue.SimpleQueue[tuple[Any, ...]] = queue.SimpleQueue()
    for name in ("spectral, adaptive", "delays and events, rock4", "white noise"):
        jobs.put((f"resumes: {name}", "agreement.resumes", name))
    for name in ("frees_memory", "survives_a_full_card"):
        jobs.put((name.replace("_", " "), f"agreement.{name}"))
    for is_large in [True] if report.is_emulated else [True, False]:
        for name in CASES:
            label = f"agrees: {name}{', as if large' * is_large}"
            jobs.put((label, "agreement.agrees", name, is_large))
    reserve = (1 - _AGREEMENT_SHARE) * report.seconds

    def work(worker: Worker) -> None:
        with contextlib.suppress(queue.Empty):
            while True:
                name, *job = jobs.get_nowait()
                report.check(name, worker, *job, seconds=report.time_left - reserve)

    others = [Worker(report.is_emulated, pair) for pair in _spare_pairs()[:_MOST_FURTHER_WORKERS]]
    with concurrent.futures.ThreadPoolExecutor(1 + len(others)) as threads:
        list(threads.map(work, [first, *others]))
    for worker in others:
        worker.close()


@contextlib.contextmanager
def _runs_on_the_cpu(report: Report, names: Sequence[str]) -> Iterator[None]:
    """Run the suite on pairs of cores: meanwhile if some are to spare, and else afterwards."""
    pairs = _spare_pairs()

    def work(pair: Sequence[int], own: Sequence[str]) -> None:
        with contextlib.closing(Worker(False, pair)) as worker:
            for name in own:
                arguments = "races.at_defaults", name, report.is_emulated, "cpu"
                report.check(f"cpu: {name}", worker, *arguments, seconds=report.time_left)

    with concurrent.futures.ThreadPoolExecutor(max(len(pairs), 1)) as threads:
        runs = [threads.submit(work, pair, names[i :: len(pairs)]) for i, pair in enumerate(pairs)]
        yield
        for run in runs or [threads.submit(work, _cores()[:2], names)]:
            run.result()


def _measure(report: Report, worker: Worker, folder: str) -> None:
    from gpu_checks.races import RACES

    is_small = report.is_emulated
    for scheme, cells in (("euler", 8192), ("rock4", 4096), ("etdrk4", 4096)):
        for precision in ("float64", "float32"):
            arguments = scheme, precision, 64 if is_small else cells
            name = f"bandwidth: {scheme} {precision}"
            report.check(name, worker, "bandwidth.against_copying", *arguments)
    with _runs_on_the_cpu(report, list(RACES)):
        runs = {
            name: report.check(f"gpu: {name}", worker, "races.at_defaults", name, is_small, "gpu")
            for name in RACES
        }
        chosen = {name: run["choice"] for name, run in runs.items() if run}
        peers = ["jax", "cupy"] if importlib.util.find_spec("jax") else ["cupy"]
        for done, (name, choice) in enumerate(chosen.items()):
            arguments = "races.with_choice", name, is_small, choice, folder
            own = report.check(f"steps: {name}", worker, *arguments)
            for peer in peers if own else []:
                share = report.time_left / ((len(chosen) - done) * len(peers) + 1)
                library = "numpy" if peer == "cupy" and is_small else peer
                arguments = name, is_small, library, {**own, "choice": choice}, folder
                seconds = min(share, 2.0 if is_small else _LONGEST_CHECK * report.seconds / 2)
                report.check(f"{peer}: {name}", worker, "races.peer", *arguments, seconds)
    for name, run in runs.items():
        if run and (mean := report.checks.get(f"cpu: {name}", {}).get("final mean")):
            difference = abs(run["final mean"] / mean - 1)
            status = "passed" if difference < _MEANS_AGREE else "failed"
            report.record(f"same result: {name}", {"status": status, "difference": difference})


def _conclude(report: Report) -> int:
    report.entries["finished"] = True
    report.write()
    if report.is_emulated:
        print("\nThis was an emulator, so the times in the file say nothing about a GPU.")
    for name, figure in () if report.is_emulated else report.entries["figures"].items():
        target = _TIMES_JAX if name.endswith("JAX") else _TARGETS.get(name)
        print(f"{figure:9.3g} {name}{f' (the target is {target})' * bool(target)}")
    others = [name for name, answer in report.checks.items() if answer["status"] != "passed"]
    print(f"{len(report.checks) - len(others)} of {len(report.checks)} checks passed.")
    return int(bool(others))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    add = parser.add_argument
    add("--emulate", action="store_true", help="run small versions without a card")
    add("--out", type=Path, default=ROOT / "outputs" / "gpu-check.json", help="the JSON file")
    add("--seconds", type=float, default=SECONDS, help="the time for all checks together")
    add("--only", nargs="+", metavar="TEXT", help="make the checks with one of these in their name")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        _find_packages(folder)
        try:
            import gpu_checks.agreement  # noqa: F401
        except ModuleNotFoundError as error:
            sys.exit(f"error: {error}. Install it, or bring the folder of `make gpu-wheels`.")
        report = Report(options)
        with contextlib.closing(Worker(options.emulate, _cores()[:_HOST_CORES])) as worker:
            if report.check("card", worker, "bandwidth.card"):
                _check_agreement(report, worker)
                _measure(report, worker, folder)
    print(f"The results are in {options.out}.")
    return _conclude(report)


if __name__ == "__main__":
    sys.exit(main())
