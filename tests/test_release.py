"""What a release's manual offered is still there. Additions pass, and removals fail.

tests/release/ holds the list of each release, made by released.py. Never edit or remake one.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray

import rdsim
import released

TESTS = Path(__file__).parent
RELEASES = [json.loads(path.read_text("utf-8")) for path in TESTS.glob("release/*.json")]


def lost(part, today):
    assert RELEASES
    return sorted({entry for release in RELEASES for entry in release[part]} - set(today))


def broken_arguments(old, new):
    """Those of a released signature that a call may no longer use as it did, and new demands."""
    positional = [argument for argument in old if "POSITIONAL" in argument]
    now = {name: (place, *rest) for place, (name, *rest) in enumerate(a.split(" ", 2) for a in new)}
    for place, argument in enumerate(old):
        name, kind, default = argument.split(" ", 2)
        new_place, new_kind, new_default = now.pop(name, (None, None, None))
        freer = (kind, new_kind) == ("KEYWORD_ONLY", "POSITIONAL_OR_KEYWORD")
        moved = argument in positional and new_place != place
        if moved or not (kind == new_kind or freer) or default not in (new_default, "required"):
            yield name
    for name, (_, kind, default) in now.items():
        if default == "required" and not kind.startswith("VAR"):
            yield name


@pytest.mark.parametrize(
    ("later", "broken"),
    [
        (lambda a=0, b=1, c=2, d=3: 0, []),
        (lambda a, *, c=2: 0, ["b"]),
        (lambda b, a=1, *, c=2: 0, ["a", "b"]),
        (lambda a, *, b=1, c=2: 0, ["b"]),
        (lambda a, b=1, *, c=3: 0, ["c"]),
        (lambda a, b=1, *, c=2, d: 0, ["d"]),
    ],
)
def test_the_comparison_of_signatures_sees_each_kind_of_break(later, broken):
    old = released.signature(lambda a, b=1, *, c=2: 0)
    assert list(broken_arguments(old, released.signature(later))) == broken


@pytest.fixture(scope="module")
def results():
    return released.results()


def test_names_attributes_and_signatures_remain(results):
    names, signatures = released.python_interface(results)
    assert lost("names", names) == []
    broken = [
        (function, argument)
        for release in RELEASES
        for function, old in release["signatures"].items()
        for argument in broken_arguments(old, signatures[function])
    ]
    assert broken == []


def test_commands_and_flags_remain():
    assert lost("flags", released.flags()) == []


def test_built_in_models_keep_their_species_and_parameters():
    assert lost("builtins", released.builtins()) == []


@pytest.mark.slow
def test_json_keys_files_and_columns_remain(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # CHANGELOG.md announces it: built-ins leave the number of frames to the run.
    assert lost("outputs", released.outputs()) == ["show --json.time.frames"]


@pytest.mark.slow
def test_a_format_1_folder_opens_whole_and_resumes_without_changing_its_frames(cli):
    folder = shutil.copytree(TESTS / "runs/format-1/run", Path("run"))
    stored = xarray.load_dataset(folder / "fields.zarr", engine="zarr", consolidated=False)
    summary = json.loads((folder / "summary.json").read_text("utf-8"))
    run = rdsim.open_run(folder)
    xarray.testing.assert_equal(run.fields, stored)
    assert set(released.keys(summary, "")) <= set(released.keys(run.summary, ""))
    cell = 1 * 0.75 / 12  # the domain's area over its cells
    totals = cell * stored.v.sum(["x", "y"])
    np.testing.assert_allclose(run.series.v_total, totals, rtol=1e-12, atol=0)
    outcome = cli("resume", folder, "--set", "time.end=15", "--json")
    assert (outcome.status, outcome.json["status"], outcome.json["time"]) == (0, "completed", 15)
    longer = rdsim.open_run(folder).fields
    xarray.testing.assert_equal(longer.isel(time=slice(3)), stored)
    np.testing.assert_array_equal(np.isfinite(longer.u[3]), np.isfinite(stored.u[2]))


@pytest.mark.parametrize("name", ["spectral", "delay", "noise"])
def test_a_folder_of_release_0_2_opens_whole_and_resumes_as_the_same_model(name, tmp_path):
    folder = shutil.copytree(TESTS / "runs/0.2.0" / name, tmp_path / name)
    stored = xarray.load_dataset(folder / "fields.zarr", engine="zarr", consolidated=False)
    summary = json.loads((folder / "summary.json").read_text("utf-8"))
    series = np.genfromtxt(folder / "series.csv", delimiter=",", names=True)
    run = rdsim.open_run(folder)
    xarray.testing.assert_equal(run.fields, stored)
    for key, value in summary.items():
        now = run.summary[key]
        assert value.items() <= now.items() if isinstance(value, dict) else value == now
    for column in series.dtype.names:
        np.testing.assert_allclose(run.series[column], series[column], rtol=1e-12, atol=0)
    longer = rdsim.resume(folder, 2 * run.scenario.time.end)
    xarray.testing.assert_equal(longer.fields.isel(time=slice(3)), stored)
    unbroken = rdsim.simulate(longer.scenario)
    if name != "noise":
        np.testing.assert_allclose(longer.fields.u, unbroken.fields.u, rtol=0, atol=1e-4)
        return
    # Another release may use the random numbers otherwise, so only their effect is compared.
    quiet = rdsim.simulate(rdsim.load(longer.scenario, **{"species.u.noise": 0})).fields.u[3:]
    resumed, whole = (float((r.fields.u[3:] - quiet).std()) for r in (longer, unbroken))
    assert 0.01 < whole < 0.1 and resumed == pytest.approx(whole, rel=0.5)


def test_the_version_is_printed(cli):
    outcome = cli("--version")
    assert (outcome.status, outcome.out) == (0, f"rdsim {rdsim.__version__}\n")
    assert [int(part) for part in rdsim.__version__.split(".")] > [0, 1, 0]
