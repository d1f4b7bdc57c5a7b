"""Time contestants in turn, each in a process of its own so that their threads cannot meet."""

import contextlib
import importlib
import multiprocessing
import os
import statistics
import subprocess
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

THREADS = 2
_PAUSE = 0.05  # for the last contestant's threads to stop spinning


def _serve(connection: Any, solver: str) -> None:
    module = importlib.import_module(f"contestants.{solver}_solver")
    while True:
        request = connection.recv()
        try:
            if request[0] == "prepare":
                solve = module.prepare(request[1], **request[2])
            connection.send(None)
            start, cpu_start = time.perf_counter(), time.process_time()
            field = solve()
            times = time.perf_counter() - start, time.process_time() - cpu_start
            connection.send((*times, np.array(field) if request[0] == "prepare" else None))
        except Exception as error:
            connection.send(RuntimeError(f"{solver}: {error!r}"))


class Contestant:
    def __init__(self, solver: str, threads: int = THREADS) -> None:
        os.environ["OMP_NUM_THREADS"] = str(threads)
        context = multiprocessing.get_context("spawn")
        self._connection, theirs = context.Pipe()
        self._process = context.Process(target=_serve, args=(theirs, solver), daemon=True)
        self._process.start()
        theirs.close()  # so that its death is an EOFError here, not a wait without end
        self.last_seconds = self.last_cpu = 0.0  # of the latest solution: elapsed, and processor

    def _receive(self) -> Any:
        answer = self._connection.recv()
        if isinstance(answer, Exception):
            raise answer
        return answer

    def _ask(self, *request: Any, limit: float | None = None) -> tuple[float, Any]:
        self._connection.send(request)
        self._receive()  # it is set up, and starts to solve
        if not self._connection.poll(limit):
            self.close()
            raise TimeoutError(f"no answer in {limit:.3g} s")
        self.last_seconds, self.last_cpu, field = self._receive()
        return self.last_seconds, field

    def prepare(
        self, problem: Any, settings: Mapping[str, Any], limit: float | None = None
    ) -> np.ndarray:
        """Compile and solve once, and return the answer. Solving past ``limit`` seconds ends it."""
        return self._ask("prepare", problem, settings, limit=limit)[1]

    def seconds(self) -> float:
        return self._ask("time")[0]

    def close(self) -> None:
        self._process.kill()
        self._process.join()


def interleaved(
    timers: Mapping[str, Callable[[], float]], rounds: int | Mapping[str, int]
) -> dict[str, dict[str, float]]:
    """The median, least and greatest of each timer's results, taken in rotation."""
    samples: dict[str, list[float]] = {name: [] for name in timers}
    counts = dict.fromkeys(timers, rounds) if isinstance(rounds, int) else rounds
    for turn in range(max(counts.values(), default=0)):
        for name, timer in timers.items():
            if turn < counts[name]:
                time.sleep(_PAUSE)
                samples[name].append(timer())
    return {
        name: {"median": statistics.median(found), "least": min(found), "greatest": max(found)}
        for name, found in samples.items()
    }


def contest(
    problem: Any,
    entries: Mapping[str, tuple[str, Mapping[str, Any]]],
    check: Callable[[str, np.ndarray], Any],
    rounds: int,
) -> dict[str, dict[str, Any]]:
    """Entries are (solver, settings). ``check`` sees each answer before any time counts."""
    with contextlib.ExitStack() as stack:
        timers, checks = {}, {}
        for name, (solver, settings) in entries.items():
            contestant = stack.enter_context(contextlib.closing(Contestant(solver)))
            checks[name] = check(name, contestant.prepare(problem, settings))
            timers[name] = contestant.seconds
        times = interleaved(timers, rounds)
    return {
        name: {"settings": entries[name][1], "error": checks[name], **times[name]}
        for name in entries
    }


def process(command: Sequence[Any], **env: str) -> tuple[float, str]:
    """The seconds that a whole process takes, and what it prints."""
    start = time.perf_counter()
    result = subprocess.run(
        list(map(str, command)), env=os.environ | env, capture_output=True, text=True
    )
    if result.returncode:
        raise RuntimeError(result.stderr)
    return time.perf_counter() - start, result.stdout


def peak_bytes() -> int:
    """Of this process, on Linux. ``getrusage`` would count the parent's peak too."""
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def spread(entry: Mapping[str, float], unit: str = "s", form: str = ".3g") -> str:
    return (
        f"{entry['median']:{form}} {unit} ({entry['least']:{form}} to {entry['greatest']:{form}})"
    )
