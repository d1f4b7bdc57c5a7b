"""A diagram's data as files."""

from pathlib import Path

import numpy as np

from rdsim.base.files import write_atomically
from rdsim.base.presenting import to_json
from rdsim.base.spreadsheets import write_csv
from rdsim.model.inputs.arrays import GivenArray
from rdsim.model.scenario.datafiles import data_entries
from rdsim.model.scenario.model import toml_text
from rdsim.studies.branches.result import Branches

STARTS = "branch-starts"


def write_data(result: Branches, folder: Path) -> list[Path]:
    table = result.table
    write_csv(folder / "branches.csv", list(table), zip(*table.values(), strict=True))
    write_atomically(folder / "branches.json", to_json(result.to_dict()).encode())
    result.fields.to_netcdf(folder / "branches.nc", engine="h5netcdf")
    written = [folder / f"branches.{ending}" for ending in ("csv", "json", "nc")]
    return written + ([_write_starts(result, folder / STARTS)] if has_starts(result) else [])


def has_starts(result: Branches) -> bool:
    """A scenario file cannot hold an array that was given in Python."""
    entries = data_entries(dict(result.scenario.table))
    return not any(isinstance(entry["file"], GivenArray) for _, entry in entries)


def _write_starts(result: Branches, folder: Path) -> Path:
    """A scenario file for each state, and one archive with the fields of each branch."""
    folder.mkdir(exist_ok=True)
    for earlier in (*folder.glob("*.toml"), *folder.glob("*.npz")):
        if earlier.stem.removeprefix("branch-").isdecimal():
            earlier.unlink()
    (folder / "scenario.toml").write_text(result.scenario.to_toml(), "utf-8")
    for branch in result.branches:
        archive, arrays = f"branch-{branch.number}.npz", {}
        for state in branch.states:
            species = {}
            for index, (name, field) in enumerate(state.fields.items()):
                arrays[variable := f"state{state.number}_{index}"] = np.nan_to_num(field)
                species[name] = {"initial": {"file": archive, "variable": variable}}
            table = {
                "extends": "scenario.toml",
                "name": f"{result.scenario.name[:80]}-state-{state.number}",
                "parameters": state.parameters,
                "species": species,
                "domain": {"cells": list(state.cells)},
            }
            (folder / f"{state.number}.toml").write_text(toml_text(table), "utf-8")
        np.savez(folder / archive, allow_pickle=False, **arrays)
    return folder
