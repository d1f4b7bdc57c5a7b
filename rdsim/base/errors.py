"""The errors and the warning that rdsim raises on purpose."""

import contextlib
import difflib
import warnings
from collections.abc import Iterable, Iterator
from contextvars import ContextVar


class RdsimError(Exception):
    """A run or a check failed. The message is meant for the user. Exit status 1."""


class InputError(RdsimError, ValueError):
    """Bad input; also a `ValueError`. The message names key, cause and fix. Exit status 2."""


class RdsimWarning(UserWarning):
    """A result needs a second look: a coarse grid, a negative population and the like.

    A run's warnings are also in its summary.
    """


def out_of_memory(error: MemoryError) -> InputError:
    """Return the refusal for an allocation that no forecast of the memory had foreseen."""
    cause = f" ({error})" if str(error) else ""
    return InputError(
        f"The memory ran out{cause}. Use fewer domain.cells or time.frames, or a smaller data "
        "file; or raise the limit, if ulimit or a job sets one."
    )


_collector: ContextVar[list[str] | None] = ContextVar("collector", default=None)


def warn(message: str) -> None:
    collected = _collector.get()
    if collected is None:
        warnings.warn(message, RdsimWarning, stacklevel=2)
    else:
        collected.append(message)


@contextlib.contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Keep this thread's warnings in a list, instead of showing them."""
    collected: list[str] = []
    token = _collector.set(collected)
    try:
        yield collected
    finally:
        _collector.reset(token)


def suggest(word: str, allowed: Iterable[str]) -> str:
    """Return a sentence that offers the nearest allowed word, or else all of them."""
    choices = list(allowed)
    by_lower_case = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(word.lower(), by_lower_case, n=1)
    if nearest:
        return f"Did you mean '{by_lower_case[nearest[0]]}'?"
    return f"Choose from: {', '.join(choices)}." if choices else "None is defined."
