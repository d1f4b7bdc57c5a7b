"""A sweep's folder. Each finished run has a file, so a sweep that is cut short can go on."""

import io
import json
import os
import zipfile
from pathlib import Path

import numpy as np

from rdsim.base.errors import InputError
from rdsim.base.files import (
    adopt,
    check_replaceable,
    remove_results,
    retrying,
    write_atomically,
    write_result,
)
from rdsim.base.presenting import to_json
from rdsim.model.inputs.files import read_file
from rdsim.model.scenario.datafiles import data_files
from rdsim.model.scenario.model import FORMAT_VERSION, DataFile, check_format
from rdsim.studies.sweeps.jobs import Design, Outcome

TABLE = "sweep.csv"
STATISTICS = "statistics.csv"
ATLAS = "atlas.png"
REPORT = "report.html"
_RESULTS = (TABLE, STATISTICS, ATLAS, REPORT)
_DESIGN = "sweep.json"
_RUNS = "runs.rdsim"


def claim(path: Path, design: Design, overwrite: bool) -> None:
    """Keep what the same sweep has done here, and refuse to touch anything else unasked."""
    wanted = {
        "format_version": FORMAT_VERSION,
        "scenario": design.scenario.to_toml(),
        "vary": [[name, values] for name, values in design.vary.items()],
        "seeds": design.seeds,
    }
    files = data_files(design.scenario)
    checksums = {file.key: _checksum(file) for file in files}
    try:
        found = json.loads((path / _DESIGN).read_bytes())
    except (OSError, ValueError):
        found = None
    is_sweep = isinstance(found, dict) and found.keys() >= wanted.keys()
    present = [name for name in (_DESIGN, _RUNS, *_RESULTS) if os.path.lexists(path / name)]
    if present and not is_sweep:
        raise InputError(
            f"out: {path} holds a {present[0]} that is not from a sweep. Choose another folder."
        )
    if is_sweep:
        adopt(path / _DESIGN, (path / name for name in _RESULTS))
    check_replaceable(path / name for name in _RESULTS)
    if is_sweep and not overwrite:
        check_format(found["format_version"], str(path))
        if any(found[key] != value for key, value in wanted.items()):
            raise InputError(
                f"out: {path} holds a different sweep. Replace it with --overwrite, or choose "
                "another folder."
            )
        for file in files:
            if _has_changed(file, checksums[file.key], found.get("data"), path / _DESIGN):
                raise InputError(
                    f"{file.label} has changed since the sweep in {path} was begun. Start anew "
                    "with --overwrite, or choose another folder."
                )
        return
    for old in path.glob(f"{_RUNS}/*.npz"):
        if old.stem.isdecimal():
            retrying(old.unlink)
    remove_results(path / name for name in _RESULTS)
    (path / _DESIGN).unlink(missing_ok=True)
    write_result(path / _DESIGN, json.dumps(wanted | {"data": checksums}, indent=2).encode())


def _checksum(file: DataFile) -> str:
    """Return the checksum of what is read from it, which for a run's folder is one frame."""
    return next(iter(read_file(file).copies.values())).checksum()


def _has_changed(
    file: DataFile, checksum: str, earlier: dict[str, str] | None, record: Path
) -> bool:
    if earlier is not None:
        return earlier.get(file.key) != checksum
    # Release 0.1 kept no checksums.
    return file.path.stat().st_mtime > record.stat().st_mtime


def keep(path: Path, index: int, outcome: Outcome) -> None:
    """Keep a finished run. Failed ones are not kept, so they are tried again."""
    if outcome.thumbnail is not None:
        content = io.BytesIO()
        np.savez(content, summary=to_json(outcome.summary), thumbnail=outcome.thumbnail)
        (path / _RUNS).mkdir(exist_ok=True)
        write_atomically(path / _RUNS / f"{index}.npz", content.getvalue())


def recall(path: Path, index: int) -> Outcome | None:
    try:
        with np.load(io.BytesIO((path / _RUNS / f"{index}.npz").read_bytes())) as kept:
            return Outcome(json.loads(str(kept["summary"])), kept["thumbnail"])
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        return None
