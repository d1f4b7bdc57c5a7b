"""A sweep's folder. Each finished run has a file, so a sweep that is cut short can go on."""

import io
import json
import os
import tomllib
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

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
from rdsim.model.scenario.loading import load
from rdsim.model.scenario.model import FORMAT_VERSION, DataFile, Scenario, check_format
from rdsim.studies.sweeps.jobs import Outcome

TABLE = "sweep.csv"
STATISTICS = "statistics.csv"
ATLAS = "atlas.png"
REPORT = "report.html"


class Layout(NamedTuple):
    """What a folder of many runs holds."""

    noun: str
    design: str  # the file that records what was asked for
    runs: str  # the folder that keeps what is done
    results: tuple[str, ...]


SWEEP = Layout("sweep", "sweep.json", "runs.rdsim", (TABLE, STATISTICS, ATLAS, REPORT))


def claim(
    path: Path, layout: Layout, scenario: Scenario, asked: dict[str, Any], overwrite: bool
) -> None:
    """Keep what the same study has done here, and refuse to touch anything else unasked."""
    wanted = {"format_version": FORMAT_VERSION, "scenario": scenario.to_toml(), **asked}
    noun, record, results = layout.noun, path / layout.design, [path / n for n in layout.results]
    files = data_files(scenario)
    checksums = {file.key: _checksum(file) for file in files}
    try:
        found = json.loads(record.read_bytes())
    except (OSError, ValueError):
        found = None
    is_own = isinstance(found, dict) and found.keys() >= wanted.keys()
    present = [file for file in (record, path / layout.runs, *results) if os.path.lexists(file)]
    if present and not is_own:
        raise InputError(
            f"out: {path} holds a {present[0].name} that is not from "
            f"{'an' if noun[0] in 'aeiou' else 'a'} {noun}. Choose another folder."
        )
    if is_own:
        adopt(record, results)
    check_replaceable(results)
    if is_own and not overwrite:
        check_format(found["format_version"], str(path))
        is_same = all(found[key] == value for key, value in asked.items())
        if not (is_same and _means_the_same(found["scenario"], scenario)):
            raise InputError(
                f"out: {path} holds a different {noun}. Replace it with --overwrite, or choose "
                "another folder."
            )
        for file in files:
            if _has_changed(file, checksums[file.key], found.get("data"), record):
                raise InputError(
                    f"{file.label} has changed since the {noun} in {path} was begun. Start anew "
                    "with --overwrite, or choose another folder."
                )
        return
    for old in path.glob(f"{layout.runs}/*.npz"):
        if old.stem.isdecimal():
            retrying(old.unlink)
    remove_results(results)
    record.unlink(missing_ok=True)
    write_result(record, json.dumps(wanted | {"data": checksums}, indent=2).encode())


def _means_the_same(text: str, scenario: Scenario) -> bool:
    """The wording may differ, as when a built-in no longer states a default."""
    if text == scenario.to_toml():
        return True
    try:
        earlier = load(tomllib.loads(text))
    except (ValueError, TypeError):
        return False
    reworded = replace(earlier, description=scenario.description, meanings=scenario.meanings)
    return reworded == scenario and earlier.definitions == scenario.definitions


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
        (path / SWEEP.runs).mkdir(exist_ok=True)
        write_atomically(path / SWEEP.runs / f"{index}.npz", content.getvalue())


def recall(path: Path, index: int) -> Outcome | None:
    try:
        with np.load(io.BytesIO((path / SWEEP.runs / f"{index}.npz").read_bytes())) as kept:
            return Outcome(json.loads(str(kept["summary"])), kept["thumbnail"])
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        return None
