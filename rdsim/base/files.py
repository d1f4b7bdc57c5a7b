"""Write files so that no reader ever sees half of one, and none gets in the way."""

import contextlib
import os
import shutil
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TypeVar

PathLike = str | os.PathLike[str]
Result = TypeVar("Result")

_PAUSES = (0.001, 0.003, 0.01, 0.03, *[0.1] * 100)  # in seconds, about ten in all
_DEVICES = {"con", "prn", "aux", "nul", *(f"{p}{n}" for p in ("com", "lpt") for n in range(10))}


def retrying(action: Callable[..., Result], *arguments: Any) -> Result:
    """Windows refuses to replace or remove a file while a reader or a virus scanner has it open."""
    for pause in _PAUSES:
        try:
            return action(*arguments)
        except PermissionError:
            time.sleep(pause)
    return action(*arguments)


def write_atomically(path: Path, content: bytes | Path) -> None:
    """Write bytes, or a copy of another file."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        if isinstance(content, Path):
            shutil.copyfile(content, partial)
        else:
            partial.write_bytes(content)
        retrying(os.replace, partial, path)
    except BaseException:
        with contextlib.suppress(OSError):
            partial.unlink()
        raise


def portable_names(names: Iterable[str], taken: Iterable[str] = ()) -> list[str]:
    """File names that stay apart where case is ignored, and that Windows does not reserve.

    A name that clashes gets its position as an ending. All parties to a clash do, so that a
    reader which looks for the plain name finds nothing, rather than the other's file.
    """
    names = list(names)
    folded = [name.upper().casefold() for name in (*names, *taken)]
    return [
        f"{name}-{position}" if folded.count(key) > 1 or key in _DEVICES else name
        for position, (name, key) in enumerate(zip(names, folded, strict=False), 1)
    ]
