"""The errors and the warning that rdsim raises on purpose."""

import difflib
import warnings
from collections.abc import Iterable


class RdsimError(Exception):
    """A run or a check failed. The message is meant for the user. Exit status 1."""


class InputError(RdsimError, ValueError):
    """Bad input. The message names the key, the cause and the fix. Exit status 2."""


class RdsimWarning(UserWarning):
    """A result that needs a second look."""


def warn(message: str) -> None:
    warnings.warn(message, RdsimWarning, stacklevel=2)


def suggest(word: str, allowed: Iterable[str]) -> str:
    """A sentence that offers the nearest allowed word, or else all of them."""
    choices = list(allowed)
    by_lower_case = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(word.lower(), by_lower_case, n=1)
    if nearest:
        return f"Did you mean '{by_lower_case[nearest[0]]}'?"
    return f"Choose from: {', '.join(choices)}." if choices else "None is defined."
