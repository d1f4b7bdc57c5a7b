"""A run's folder: who may write to it, and what in it is rdsim's."""

import contextlib
import copy
import json
import os
import re
import shutil
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from rdsim.base.errors import InputError, warn
from rdsim.base.files import (
    RECORD,
    adopt,
    check_replaceable,
    portable_names,
    record,
    remove_results,
    replacing,
    retrying,
    write_atomically,
    write_result,
)
from rdsim.base.presenting import to_json
from rdsim.base.spreadsheets import write_csv
from rdsim.model.frames import Frames
from rdsim.model.inputs.loaded import COPIES, Content
from rdsim.model.inputs.reading import Inputs
from rdsim.model.scenario.datafiles import data_entries, data_files
from rdsim.model.scenario.loading import load
from rdsim.model.scenario.migrations import DATA_STAMP, STAMP
from rdsim.model.scenario.model import Scenario, check_format, toml_text

SCENARIO, SUMMARY, FIELDS = "scenario.toml", "summary.json", "fields.zarr"
FIGURE, REPORT, ANIMATION = "pattern.png", "report.html", "animation"
SERIES, TRACE = "series.csv", "trace.csv"

_PICTURES = (FIGURE, REPORT, f"{ANIMATION}.gif", f"{ANIMATION}.mp4")
_STORE_FILE = re.compile(r"(\.partial\.)?(zarr\.json|c(\.\d+)+)")
_OWN = (*_PICTURES, SERIES, TRACE, SUMMARY, FIELDS, COPIES, SCENARIO)


@contextlib.contextmanager
def locked(path: Path) -> Iterator[None]:
    """Make the folder if need be, and keep other runs out. The lock dies with its process."""
    import filelock

    lock = filelock.FileLock(path / ".rdsim.lock", blocking=False)
    try:
        path.mkdir(parents=True, exist_ok=True)
        write_atomically(path / f".probe-{os.getpid()}", b"rdsim")
        (path / f".probe-{os.getpid()}").unlink()
        lock.acquire()
    except filelock.Timeout:
        raise InputError(
            f"out: another run is writing to {path}. Wait, or choose another folder."
        ) from None
    except OSError as error:
        raise InputError(
            f"out: {path} cannot be written ({error.strerror}). Choose another folder."
        ) from None
    try:
        yield
    finally:
        lock.release()


def holds_run(path: Path) -> bool:
    try:
        with (path / SCENARIO).open("rb") as file:
            return file.readline().strip() == STAMP.strip().encode()
    except OSError:
        return False


def adopt_older_run(path: Path) -> None:
    """Put on record the files of a run that release 0.2 or an earlier one wrote."""
    if not holds_run(path):
        return
    with contextlib.suppress(OSError):  # a folder that cannot be written is refused elsewhere
        scenario = (path / SCENARIO).read_text("utf-8", "replace")
        copies = (copy for copy in (path / COPIES).glob("*") if f"/{copy.stem}" in scenario)
        results = (path / name for name in (*_PICTURES, SERIES))
        adopt(path / SCENARIO, [*results, *copies])


def check_vacant(path: Path, overwrite: bool) -> None:
    present = [name for name in _OWN if os.path.lexists(path / name)]
    if present and not holds_run(path):
        raise InputError(
            f"out: {path} holds a {present[-1]} that is not from a run of rdsim, and a run would "
            "replace it. Choose another folder."
        )
    if present and not overwrite:
        raise InputError(
            f"out: {path} holds a run already. Replace it with --overwrite, continue it with "
            "'rdsim resume', or choose another folder with --out."
        )
    adopt_older_run(path)
    check_replaceable([path / SERIES, path / TRACE])


def clear(path: Path, names: Sequence[str] = _OWN) -> None:
    """Remove a run, or its frames and some files, and leave whatever else is in its folders."""
    _clear_frames(path)
    remove_results(path / name for name in names)
    if COPIES in names:
        remove_results((path / COPIES).glob("*"))
        if [entry.name for entry in (path / COPIES).glob("*")] == [RECORD]:
            retrying(shutil.rmtree, path / COPIES)
    for name in (name for name in (SUMMARY, SCENARIO) if name in names):
        retrying(partial((path / name).unlink, missing_ok=True))


def _clear_frames(path: Path) -> None:
    """The group's metadata goes first, so that no half-removed frame is on show."""
    if (path / FIELDS).is_symlink():
        return (path / FIELDS).unlink()
    retrying(partial((path / FIELDS / "zarr.json").unlink, missing_ok=True))
    for folder, _, names in os.walk(path / FIELDS, topdown=False):
        for name in filter(_STORE_FILE.fullmatch, names):
            retrying(Path(folder, name).unlink)
        with contextlib.suppress(OSError):  # it holds a file of the user's
            os.rmdir(folder)


def copy_run(source: Path, target: Path) -> None:
    """Copy a run without the pictures.

    The scenario goes first, since it marks the folder as a run's.
    """
    read_scenario(source)
    adopt_older_run(source)
    with locked(target):
        if any(os.path.lexists(target / name) for name in _OWN):
            raise InputError(f"out: {target} holds results already. Choose another folder.")
        with locked(source) if os.access(source, os.W_OK) else contextlib.nullcontext():
            for name in (SCENARIO, COPIES, SUMMARY, SERIES, TRACE, FIELDS):
                if (source / name).is_dir():
                    unfinished = target / f".{name}.partial"
                    shutil.rmtree(unfinished, ignore_errors=True)
                    shutil.copytree(source / name, unfinished, copy_function=shutil.copyfile)
                    retrying(unfinished.rename, target / name)
                elif (source / name).exists():
                    write_result(target / name, source / name)


def write_scenario(
    path: Path, scenario: Scenario, inputs: Inputs, as_text: Callable[[Any], str] = toml_text
) -> None:
    """Write the scenario with copies of its data files, so that the folder stands alone."""
    table: dict[str, Any] = copy.deepcopy(dict(scenario.table))
    files = {file.key: inputs.load(file) for file in data_files(scenario)}
    entries, copies = dict(data_entries(table)), dict[Path, Content]()
    for (key, loaded), name in zip(files.items(), portable_names(files), strict=True):
        entries[key]["file"] = f"{COPIES}/{name}{next(iter(loaded.copies))}"
        copies |= {path / COPIES / f"{name}{end}": each for end, each in loaded.copies.items()}
    adopt_older_run(path)
    check_replaceable(copies)
    with replacing(path / SCENARIO) as unfinished:
        unfinished.write_bytes((STAMP + DATA_STAMP * bool(files) + as_text(table)).encode())
        record(path / SCENARIO, unfinished)
    for target, content in copies.items():
        write_result(target, content.path or content.data)


def read_scenario(path: Path) -> Scenario:
    if not (path / SCENARIO).is_file():
        raise InputError(
            f"{path} is not the folder of a run: it has no {SCENARIO}. Check the path."
        )
    return load(path / SCENARIO)


def write_summary(path: Path, summary: dict[str, Any]) -> None:
    write_atomically(path / SUMMARY, to_json(summary).encode() + b"\n")


def write_tables(path: Path, frames: Frames) -> None:
    """Write the series and the trace, unless a spreadsheet has one open or has changed it."""
    adopt_older_run(path)
    for name, times in ((SERIES, frames.times), (TRACE, None)):
        table = frames.trace.table(times)
        try:
            write_csv(path / name, list(table), np.transpose([*table.values()]).tolist())
        except PermissionError:
            warn(f"{name} is open in another program, and was left as it is.")
        except InputError:
            warn(f"{name} is not as rdsim wrote it, and was left as it is.")


def read_summary(path: Path) -> dict[str, Any]:
    """Empty if there is none to read: the frames alone suffice to open a run."""
    try:
        summary = dict(json.loads((path / SUMMARY).read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}
    check_format(summary.get("format_version"), str(path / SUMMARY))
    return summary
