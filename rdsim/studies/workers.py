"""Share out the tasks of a sweep or an ensemble: on the cores, or on any executor such as MPI's."""

import concurrent.futures
from collections.abc import Callable, Generator, Mapping
from typing import Any, TypeVar

Result = TypeVar("Result")
Tasks = Mapping[int, tuple[Any, ...]]  # the arguments of each, by its number
Results = Generator[tuple[int, Result | Exception], None, None]


def cores() -> int:
    import loky

    return int(loky.cpu_count())


def carried_out(
    function: Callable[..., Result],
    tasks: Tasks,
    executor: concurrent.futures.Executor | None,
    processes: int,
) -> Results[Result]:
    """Yield each task's result as it comes, or what stopped its worker. None is kept.

    Without an executor they go to so many ``processes``; with none of those, they are done here.
    """
    if executor:
        yield from _on_executor(executor, function, tasks)
    elif processes:
        yield from _in_processes(function, tasks, processes)
    else:
        yield from ((index, function(*arguments)) for index, arguments in tasks.items())


def _on_executor(
    executor: concurrent.futures.Executor, function: Callable[..., Result], tasks: Tasks
) -> Results[Result]:
    futures = {executor.submit(function, *arguments): i for i, arguments in tasks.items()}
    try:
        for future in concurrent.futures.as_completed(futures):
            try:
                result: Result | Exception = future.result()
            except Exception as error:
                result = error
            yield futures.pop(future), result
    finally:
        for future in futures:
            future.cancel()


def _in_processes(function: Callable[..., Result], tasks: Tasks, most: int) -> Results[Result]:
    """Return a worker that dies takes its pool with it, so the tasks that were lost get
    new ones.
    """
    import loky  # unlike multiprocessing, it needs no guard round the caller's script

    rounds = [dict(tasks)] if tasks else []
    while rounds:
        due, lost = rounds.pop(), []
        pool = loky.ProcessPoolExecutor(min(most, len(due)), env={"OPENBLAS_NUM_THREADS": "1"})
        try:
            for index, result in _on_executor(pool, function, due):
                if isinstance(result, concurrent.futures.BrokenExecutor) and len(due) > 1:
                    lost.append(index)
                else:
                    yield index, result
        except BaseException:
            pool.shutdown(kill_workers=True)
            raise
        pool.shutdown()
        rounds += [{i: due[i] for i in half} for half in (lost[::2], lost[1::2]) if half]
