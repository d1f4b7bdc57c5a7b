"""The frames of large grids are compressed without loss."""

import numpy as np
import pytest
import xarray

import rdsim
from rdsim.base.errors import InputError, collected_warnings
from rdsim.model import store
from support import population, quiet, values


def release(end, **solver):
    """Its chunks do not divide its rows."""
    shape = {"size": [61, 47], "cells": [61, 47], "domain": {"mask": "x + y < 80"}}
    initial, solver = "x^2 + y^2 < 9", {"scheme": "euler", "dt": 0.125} | solver
    return population("u*(1 - u)", initial, end=end, frames=end, **shape, **solver)


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(store, "_CHUNK_CELLS", 1000)
    monkeypatch.setattr(store, "_COMPRESSED_FROM", 2000)


def stored_bytes(folder):
    return sum(path.stat().st_size for path in (folder / "fields.zarr" / "u").glob("c.*"))


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_both_readers_find_every_bit(tmp_path, precision):
    scenario = release(2, precision=precision)
    expected = values(quiet(scenario))
    quiet(scenario, tmp_path)
    np.testing.assert_array_equal(xarray.open_zarr(tmp_path / "fields.zarr").u, expected[0])
    frames = store.StoredFrames.open(tmp_path / "fields.zarr")
    np.testing.assert_array_equal([frames.read(i, 0) for i in range(3)], expected[0])
    assert stored_bytes(tmp_path) < 0.3 * expected.size * np.dtype(precision).itemsize


def test_a_folder_of_plain_chunks_goes_on_with_plain_chunks(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(store, "_COMPRESSED_FROM", 10**9)
        quiet(release(1), tmp_path)
    with collected_warnings():
        resumed = values(rdsim.resume(tmp_path, 2))
    np.testing.assert_array_equal(resumed, values(quiet(release(2))))
    assert stored_bytes(tmp_path) >= resumed.nbytes


@pytest.mark.parametrize("kept", [0, 10, -5])
def test_a_chunk_that_was_cut_short_is_named(tmp_path, kept):
    quiet(release(1), tmp_path)
    chunk = tmp_path / "fields.zarr" / "u" / "c.1.0.0"
    chunk.write_bytes(chunk.read_bytes()[:kept])
    with pytest.raises(InputError, match=r"c\.1\.0\.0 is missing or cut short"):
        store.StoredFrames.open(tmp_path / "fields.zarr").read(1, 0)
