"""Run folders under the rules of Windows' file systems, which these tests impose on any."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray

import rdsim
from rdsim.simulation import folder
from support import model, quiet, values


def constant_species(names, **options):
    species = {name: {"reaction": 0, "initial": i} for i, name in enumerate(names, 1)}
    return model(species=species, cells=[3, 2], scheme="euler", **options)


def assert_portable(path):
    names = [str(entry).lower() for entry in path.rglob("*")]
    assert len(set(names)) == len(names)
    assert not {"aux", "con", "nul"} & {Path(name).stem for name in names}


@pytest.mark.parametrize("names", [("N", "n"), ("X", "Time"), ("aux", "y")])
def test_names_that_differ_in_case_are_kept_apart(tmp_path, names):
    quiet(constant_species(names), tmp_path)
    assert_portable(tmp_path)
    fields = rdsim.resume(tmp_path, 2).fields
    assert [fields[name].values.mean() for name in names] == [1, 2]
    xarray.testing.assert_equal(fields, quiet(constant_species(names, end=2, frames=2)).fields)


def test_the_data_of_names_that_differ_in_case_are_kept_apart(tmp_path):
    parameters = {"K": np.full((2, 3), 5), "k": np.full((2, 3), 2)}
    quiet(model(initial="K - k", parameters=parameters, scheme="euler"), tmp_path)
    assert_portable(tmp_path)
    np.testing.assert_array_equal(values(quiet(tmp_path))[0, 0], 3)


def test_a_folder_in_which_they_were_not_kept_apart_goes_on(tmp_path):
    (tmp_path / "a").touch()
    if (tmp_path / "A").exists():
        pytest.skip("this file system cannot hold such a folder")
    quiet(constant_species(("N", "n")), tmp_path)
    store = tmp_path / "fields.zarr"
    group = json.loads((store / "zarr.json").read_text())
    own, arrays = json.loads(group["attributes"]["rdsim"]), group["consolidated_metadata"]
    for node, name in zip(own.pop("nodes"), own["species"], strict=True):
        (store / node).rename(store / name)
        arrays["metadata"][name] = arrays["metadata"].pop(node)
    group["attributes"]["rdsim"] = json.dumps(own)
    (store / "zarr.json").write_text(json.dumps(group))
    assert rdsim.open_run(tmp_path).fields.n.mean() == 2
    fields = rdsim.resume(tmp_path, 3).fields
    assert (len(fields.time), fields.N.mean(), fields.n.mean()) == (4, 1, 2)


def refusing(function, times):
    """As when a reader has each file open for a moment."""
    calls = []

    def call(*arguments, **options):
        calls.append(arguments)
        if len(calls) % (times + 1):
            raise PermissionError(13, "Access is denied")
        return function(*arguments, **options)

    return call


def test_a_reader_does_not_end_a_run(tmp_path, monkeypatch):
    scenario = constant_species("uv", frames=3)
    expected = values(quiet(scenario, tmp_path))
    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", refusing(os.replace, 2))
        patch.setattr(shutil, "rmtree", refusing(shutil.rmtree, 2))
        run = quiet(scenario, tmp_path, overwrite=True)
    assert run.summary["status"] == "completed"
    np.testing.assert_array_equal(values(run), expected)


def test_no_file_of_a_run_is_mapped_when_it_is_overwritten(tmp_path, monkeypatch):
    mapped, real_map = [], np.memmap

    def recording(file, **options):
        mapped.append(str(getattr(file, "name", file)))
        return real_map(file, **options)

    monkeypatch.setattr("rdsim.model.inputs.loaded._MOST_BYTES_HELD", 0)
    start = np.asfortranarray(np.arange(6.0).reshape(2, 3))
    quiet(model(initial=start, scheme="euler"), tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(np, "memmap", recording)
        again = quiet(tmp_path, tmp_path, overwrite=True)
    assert mapped and not any("inputs.rdsim" in name for name in mapped)
    np.testing.assert_array_equal(again.fields.u[0], start)


def test_the_series_is_copied_and_cleared_with_its_run(tmp_path):
    quiet(constant_species("uv"), tmp_path / "run")
    folder.copy_run(tmp_path / "run", tmp_path / "copy")
    folder.clear(tmp_path / "run")
    assert [path.parent.name for path in tmp_path.glob("*/series.csv")] == ["copy"]
