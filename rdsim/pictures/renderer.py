"""Somewhere to draw: this process, or a second one that loads matplotlib while a run goes on.

Importing matplotlib and drawing take longer than the main job's time steps, and hold Python's lock.
"""

import contextlib
import functools
import gc
import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator
from typing import Any


class Renderer:
    """A renderer that draws in this process, when a result is asked for."""

    def submit(self, task: str, *arguments: Any) -> Callable[[], Any]:
        """Call a function of ``pictures.tasks``. Fetch the results in the same order."""
        return functools.partial(_perform, task, arguments)


class _OtherProcess(Renderer):
    def __init__(self, process: "subprocess.Popen[bytes]") -> None:
        self._requests: Any = process.stdin
        self._results: Any = process.stdout

    def submit(self, task: str, *arguments: Any) -> Callable[[], Any]:
        with contextlib.suppress(OSError):
            pickle.dump((task, arguments), self._requests)
            self._requests.flush()

        def fetch() -> Any:
            try:
                return pickle.load(self._results)
            except (OSError, EOFError, pickle.PickleError):
                # Doing it here either succeeds or shows what went wrong there.
                return _perform(task, arguments)

        return fetch


@contextlib.contextmanager
def parallel_renderer() -> Iterator[Renderer]:
    """The process ends with its input, so it does not outlive this one even after a kill."""
    # -P keeps modules in the user's working folder from standing in for the libraries.
    command = [sys.executable, "-P", "-m", "rdsim.pictures.renderer"]
    pipes: dict[str, Any] = dict.fromkeys(("stdin", "stdout"), subprocess.PIPE)
    process = subprocess.Popen(command, stderr=subprocess.DEVNULL, **pipes)
    try:
        yield _OtherProcess(process)
    finally:
        process.kill()
        with contextlib.suppress(OSError):
            process.communicate()


def _perform(task: str, arguments: tuple[Any, ...]) -> Any:
    from rdsim.pictures import tasks

    return getattr(tasks, task)(*arguments)


def _serve() -> None:
    gc.disable()
    results, sys.stdout = sys.stdout.buffer, sys.stderr
    _perform("warm_up", ())
    with contextlib.suppress(EOFError):
        while True:
            pickle.dump(_perform(*pickle.load(sys.stdin.buffer)), results)
            results.flush()
    os._exit(0)


if __name__ == "__main__":
    _serve()
