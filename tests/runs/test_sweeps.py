import csv
import json
import os
import sys
from concurrent.futures import ThreadPoolExecutor

import cloudpickle
import pytest

import rdsim
from rdsim.studies.sweeps import sweeping
from rdsim.studies.sweeps.jobs import carry_out
from support import RDSIM, model, quiet, shell, small_allee

ORDER = ["holes", "holes-stripes", "stripes", "spots-stripes", "spots"]


class Counting(ThreadPoolExecutor):
    submitted = 0

    def submit(self, *arguments):
        self.submitted += 1
        return super().submit(*arguments)


@pytest.mark.slow
def test_the_main_model_goes_from_holes_to_spots():
    scenario = rdsim.load("allee", **{"time.frames": 5})
    runs = rdsim.sweep(scenario, {"s": [1.75, 1.9, 2, 2.5, 3]}, seeds=[11, 12, 13]).runs
    for expected in range(5):
        found = [
            ORDER.index(run["pattern"]["kind"]) for run in runs[3 * expected : 3 * expected + 3]
        ]
        assert found.count(expected) >= 2 and all(abs(index - expected) < 2 for index in found)


def test_a_sweep_restarts_and_a_failure_stops_nothing(tmp_path):
    vary = {"d1": [-1, 0.015, 0.02], "q": [0, 0.35]}

    def sweep(**options):
        with Counting(2) as executor:
            return rdsim.sweep(
                small_allee(), vary, seeds=2, out=tmp_path, executor=executor, **options
            ), executor.submitted

    first, submitted = sweep()
    assert (
        submitted == 12
        and [run["status"] for run in first.runs] == ["failed"] * 4 + ["completed"] * 8
    )
    assert (
        first.runs[-1]["pattern"]
        == quiet(small_allee(d1=0.02, **{"solver.seed": 1})).summary["pattern"]
    )
    with (tmp_path / "sweep.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert "negative diffusivity" in rows[0]["message"] and [
        row["instability"] for row in rows[5:7]
    ] == ["none", "turing"]

    (tmp_path / "runs.rdsim" / "5.npz").write_bytes(b"cut short")
    again, submitted = sweep()
    assert submitted == 5 and [run["pattern"] for run in again.runs] == [
        run["pattern"] for run in first.runs
    ]

    vary["q"] = [0.1]
    with pytest.raises(rdsim.InputError, match="different sweep"):
        sweep()
    assert sweep(overwrite=True)[1] == 6


@pytest.mark.parametrize("has_checksums", [True, False])
def test_a_sweep_notices_that_its_data_have_changed(tmp_path, has_checksums):
    data, out = tmp_path / "start.csv", tmp_path / "out"
    scenario = model("r*u", 0, {"file": data}, parameters={"r": 0}, scheme="euler")

    def sweep(**options):
        with Counting(1) as executor:
            runs = rdsim.sweep(scenario, {"r": [0]}, out=out, executor=executor, **options).runs
        return runs[0]["pattern"]["mean"], executor.submitted

    data.write_text("1,1,1\n1,1,1\n")
    assert sweep() == (1, 1)
    if not has_checksums:  # as release 0.1 wrote it
        record = json.loads((out / "sweep.json").read_text())
        del record["data"]
        (out / "sweep.json").write_text(json.dumps(record))
    assert sweep() == (1, 0)
    written = data.stat().st_mtime
    data.write_text("2,2,2\n2,2,2\n")
    os.utime(data, (written, written if has_checksums else written + 3600))
    with pytest.raises(rdsim.InputError, match=r"start\.csv has changed.*--overwrite"):
        sweep()
    assert sweep(overwrite=True) == (2, 1)


def die_at_three(scenario, job):
    if job.parameters["s"] == 3:
        os._exit(9)
    return carry_out(scenario, job)


@pytest.mark.slow
def test_a_worker_that_dies_costs_only_its_own_run(monkeypatch):
    cloudpickle.register_pickle_by_value(sys.modules[__name__])
    monkeypatch.setattr(sweeping, "carry_out", die_at_three)
    runs = rdsim.sweep(small_allee(), {"s": [2, 3, 4]}).runs
    assert [run["status"] for run in runs] == ["completed", "failed", "completed"]


@pytest.mark.slow
def test_a_sweep_compiles_what_one_run_does(tmp_path):
    def kernels(*command):
        cache = tmp_path / command[0]
        arguments = ["allee", "--set", "l=3", "--set", "time.end=50", "--set", "solver.scheme=rkc"]
        assert (
            shell(
                *RDSIM, *command, *arguments, cwd=tmp_path, env={"RDSIM_CACHE": str(cache)}
            ).returncode
            == 0
        )
        return sorted(os.listdir(cache))

    assert kernels("sweep", "--vary", "s=1.8:3:2", "--vary", "d2=1:2:2") == kernels(
        "run", "--no-animation"
    )
    assert {"atlas.png", "sweep.csv", "report.html"} < set(
        os.listdir(tmp_path / "outputs" / "allee" / "sweep")
    )


@pytest.mark.parametrize(
    "arguments", [[], ["--vary=ss=1:2:3"], ["--vary=s=1:2"], ["--seeds=0"], ["--vary=d1=-2:-1:2"]]
)
def test_a_bad_sweep_is_refused(cli, arguments):
    assert cli("sweep", "allee", *arguments).status == 2


def test_three_parameters_give_a_short_text_and_a_true_atlas(tmp_path):
    scenario = model("a*u + b + c", 0, "x", size=[6, 2], cells=[3, 2], scheme="euler")
    scenario["parameters"] = {"a": 0, "b": 0, "c": 0}
    vary = {"a": [0, 0.1, 0.2], "b": [1, 2, 3], "c": [10, 20, 30]}
    with Counting(1) as executor:
        result = rdsim.sweep(scenario, vary, out=tmp_path, executor=executor)
    means = [run["final"]["u"]["mean"] for run in result.runs[:9]]
    assert means == pytest.approx([3 + b + c for b in vary["b"] for c in vary["c"]])
    assert len(repr(result)) < 1500 and "27 runs, one for each" in repr(result)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "varied: 10, 20, 30" in page and "3 × 2 cells" in page and "notice good" not in page
    figure = result.plot()
    figure.draw_without_rendering()
    tiles = figure.axes[0].images
    box = tiles[0].get_window_extent()
    assert len(tiles) == 27 and box.width / box.height == pytest.approx(3)


def test_a_sweep_goes_on_if_only_the_wording_has_changed(tmp_path):
    def submitted(**changes):
        scenario = model("r*k*u", 0, cells=[3, 2], parameters={"r": 0, "k": "x"}, scheme="euler")
        scenario = rdsim.load(scenario, **changes)
        with Counting(1) as executor:
            rdsim.sweep(scenario, {"r": [0]}, out=tmp_path, executor=executor)
        return executor.submitted

    assert submitted(**{"time.frames": 100}) == 1
    assert submitted(**{"time.frames": None, "description": "Growth"}) == 0
    for change in ({"time.frames": 99}, {"time.frames": 100, "k": "2*x"}):
        with pytest.raises(rdsim.InputError, match="different sweep"):
            submitted(**change)
