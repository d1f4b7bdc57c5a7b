"""Write files so that no reader ever sees half of one, and none of the user's is lost.

A folder of results has a record of what rdsim wrote there, with a checksum for each file. A file
that is not in it, or has been changed since, is the user's: it is never replaced or removed.
"""

import contextlib
import hashlib
import os
import shutil
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, TypeVar

from rdsim.base.errors import InputError

PathLike = str | os.PathLike[str]
Result = TypeVar("Result")

RECORD = ".rdsim-files"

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


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a path with the same ending to write to, which then takes the place of ``path``."""
    partial = path.absolute().with_name(f".partial.{path.name}")
    try:
        yield partial
        retrying(os.replace, partial, path)
    except BaseException:
        with contextlib.suppress(OSError):
            partial.unlink()
        raise


def write_atomically(path: Path, content: bytes) -> None:
    with replacing(path) as partial:
        partial.write_bytes(content)


@contextlib.contextmanager
def writing_result(path: Path) -> Iterator[Path]:
    """Act like ``replacing``, but refuse to replace a file of the user's, and record
    the new one.
    """
    check_replaceable([path])
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as partial:
        yield partial
        record(path, partial)  # first, so that a kill in between leaves either file on record


def write_result(path: Path, content: bytes | Path) -> None:
    """Write bytes, or a copy of another file, where there is no file of the user's."""
    with writing_result(path) as partial:
        if isinstance(content, Path):
            shutil.copyfile(content, partial)
        else:
            partial.write_bytes(content)


def is_own(path: Path) -> bool:
    """Say whether rdsim wrote this file, and nobody has changed it since."""
    entries = _entries_for(path) if path.is_file() and not path.is_symlink() else []
    return bool(entries) and _entry(path.name, path) in entries


def check_replaceable(paths: Iterable[Path]) -> None:
    for path in paths:
        if os.path.lexists(path) and not is_own(path):
            raise InputError(
                f"out: {path} is not a file that rdsim wrote, or it has been changed since, and "
                "it would be replaced. Move it, or choose another folder."
            )


def remove_results(paths: Iterable[Path]) -> None:
    """Remove those of some files that are rdsim's own."""
    for path in list(filter(is_own, paths)):
        retrying(path.unlink)


def adopt(marker: Path, paths: Iterable[Path]) -> None:
    """Record the results of release 0.2 or before, which kept no record, as rdsim's own.

    They are such if the ``marker`` file, which is written first and shows what they are, is not
    on record.
    """
    if not _entries_for(marker):
        for path in filter(Path.is_file, (*paths, marker)):
            record(path, path)


def _entries_for(path: Path) -> list[bytes]:
    try:
        lines = (path.parent / RECORD).read_bytes().splitlines()
    except OSError:
        return []
    return [line for line in lines if line.partition(b" ")[2] == os.fsencode(path.name)]


def record(path: Path, content: Path) -> None:
    """Put on record that rdsim writes this content to the path.

    A line is appended, so that several processes may write results to one folder.
    """
    entry = _entry(path.name, content)
    with (path.parent / RECORD).open("ab") as file:
        file.write(entry + b"\n")


def _entry(name: str, content: Path) -> bytes:
    with content.open("rb") as file:
        return f"{hashlib.file_digest(file, 'sha256').hexdigest()} ".encode() + os.fsencode(name)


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
