"""Give a result of a lower layer the methods that draw it.

Theory and studies know nothing of pictures. Each public class here is a subclass of their result
that adds ``plot`` and its kin, and has no data of its own.
"""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Public = TypeVar("Public")


def promote(result: object, public: type[Public]) -> Public:
    promoted = object.__new__(public)
    vars(promoted).update(vars(result))
    return promoted


def returning(
    public: type[Public], function: Callable[Arguments, object]
) -> Callable[Arguments, Public]:
    """Return the function with its own signature and docstring, and its result promoted."""

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **options: Arguments.kwargs) -> Public:
        return promote(function(*arguments, **options), public)

    call.__module__ = public.__module__  # where pickle will look for it
    return call
