"""No command loses a file of the user's, or misleads them after Ctrl-C or when memory runs out."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tomli_w

import rdsim
from rdsim.base.files import RECORD, write_result
from support import RDSIM, model, quiet

RUN = ("run", "m.toml", "--out", "r", "--no-animation")


@pytest.fixture(autouse=True)
def with_a_scenario(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("start.npy", np.full(8, 0.5))
    table = model("a*u*(1 - u)", initial={"file": "start.npy"}, size=[8], parameters={"a": 1})
    Path("m.toml").write_text(tomli_w.dumps(table))


def mine(*names):
    for path in map(Path, names):
        path.parent.mkdir(exist_ok=True, parents=True)
        path.write_text("mine")
    return lambda: all(Path(name).read_text() == "mine" for name in names)


def test_a_result_is_replaced_until_it_is_changed():
    write_result(Path("a/b.txt"), b"first")
    write_result(Path("a/b.txt"), b"second")
    assert Path("a/b.txt").read_text() == "second"
    is_kept = mine("a/b.txt")
    with pytest.raises(rdsim.InputError, match="not a file that rdsim wrote"):
        write_result(Path("a/b.txt"), b"third")
    assert is_kept()


@pytest.mark.parametrize(
    ("command", "name"),
    [
        ("run m.toml", "animation.gif"),
        ("run m.toml --overwrite", "summary.json"),
        ("analyze logistic", "dispersion.png"),
        ("verify logistic", "verify.png"),
        ("converge m.toml", "convergence.csv"),
        ("threshold m.toml --vary a=1:2", "threshold.json"),
        ("phase logistic", "phase.png"),
        ("bifurcate logistic --vary r=1:2", "bifurcation-r.png"),
        ("branches allee --vary s=2:3", "branches.nc"),
        ("balloon allee --vary s=2:3", "balloon.csv"),
        ("sweep m.toml --vary a=1:2:2 --overwrite", "atlas.png"),
    ],
)
def test_no_command_replaces_a_file_of_the_users(cli, command, name):
    is_kept = mine(f"paper/{name}")
    outcome = cli(*command.split(), "--out", "paper")
    assert outcome.status == 2 and name in outcome.err and is_kept()


def test_rendering_replaces_only_its_own_pictures(cli):
    quiet("m.toml", "r")
    render = ("render", "r", "--out", "paper", "--no-animation")
    assert [cli(*render).status, cli(*render).status] == [0, 0]
    is_kept = mine("paper/report.html")
    assert cli(*render).status == 2 and is_kept()


def test_overwriting_and_resuming_leave_whatever_else_is_in_the_folder():
    quiet("m.toml", "r")
    names = ("animation.mp4", "report.html", "inputs.rdsim/notes.txt", "fields.zarr/u/notes.txt")
    is_kept = mine(*(f"r/{name}" for name in names))
    quiet(model(size=[8]), "r", overwrite=True)
    assert is_kept() and not Path("r/inputs.rdsim/species.u.initial.npy").exists()
    is_kept = mine("r/series.csv")
    with pytest.warns(rdsim.RdsimWarning, match="series.csv is not as rdsim wrote it"):
        rdsim.resume("r", 2)
    with pytest.raises(rdsim.InputError, match=r"series\.csv"):
        quiet("m.toml", "r", overwrite=True)
    assert is_kept() and rdsim.open_run("r").frames.times[-1] == 2


def test_a_run_of_an_earlier_release_is_still_rdsims_own(cli):
    shutil.copytree(Path(__file__).parent / "format-1" / "run", "r")
    mine("r/pattern.png")  # as that release drew it, with no record
    write_result(Path("r/dispersion.png"), b"")
    is_kept = mine("r/inputs.rdsim/notes.txt")
    assert cli(*RUN, "--overwrite").status == 0 and is_kept()
    copies = {path.name for path in Path("r/inputs.rdsim").iterdir()}
    assert copies == {"notes.txt", "species.u.initial.npy", RECORD}


def failing_with(error):
    def fail(*_, **__):
        raise error

    return fail


@pytest.mark.parametrize("has_earlier_run", [False, True])
def test_ctrl_c_before_the_first_frame_says_that_nothing_has_begun(
    cli, monkeypatch, has_earlier_run
):
    if has_earlier_run:
        quiet("m.toml", "r")
    monkeypatch.setattr("rdsim.simulation.folder.check_vacant", failing_with(KeyboardInterrupt))
    outcome = cli(*RUN, "--overwrite")
    assert outcome.status == 1 and not outcome.out and "rdsim resume" not in outcome.err
    assert "Nothing has begun" in outcome.err and ("earlier run" in outcome.err) == has_earlier_run


def test_any_memory_error_is_a_refusal(cli, monkeypatch):
    monkeypatch.setattr("rdsim.model.scenario.loading.build", failing_with(MemoryError("3 GiB")))
    outcome = cli("analyze", "m.toml")
    assert outcome.status == 2 and "The memory ran out (3 GiB)" in outcome.err
    with pytest.raises(rdsim.InputError, match="The memory ran out"):
        rdsim.simulate("m.toml")


@pytest.mark.skipif(sys.platform != "linux", reason="no other system enforces the limit")
def test_a_limit_on_the_address_space_is_checked_first():
    Path("m.toml").write_text(tomli_w.dumps(model("u*(1 - u)", cells=9000)))
    limited = ["sh", "-c", 'ulimit -v 3145728; exec "$@"', "sh", *RDSIM, *RUN]
    outcome = subprocess.run(limited, capture_output=True, text=True)
    assert outcome.returncode == 2 and "Use fewer cells" in outcome.stderr
