"""The convergence study."""

import csv

import pytest
from PIL import Image

import rdsim
from solved_problems import allee_front, leaky_pond
from solved_terms import burgers_front
from support import centres, final, model, relative_error, small_allee


def front(**solver):
    changes = {f"solver.{key}": value for key, value in solver.items()}
    return rdsim.load(allee_front()[0], **changes, **{"domain.cells": 256})


def orders(levels):
    return [level.order for level in levels if level.order is not None]


@pytest.mark.parametrize(
    ("solver", "in_space", "in_time"),
    [
        ({"scheme": "euler"}, 2, 1),
        ({"scheme": "rkc", "order": 4, "dt": 0.03}, 4, 2),
        ({"scheme": "rkc", "order": 2}, 2, 2),
    ],
)
def test_the_observed_orders_are_those_of_the_method(solver, in_space, in_time):
    study = rdsim.converge(front(**solver))
    assert (study.order_in_space, study.order_in_time) == (in_space, in_time)
    assert orders(study.space) == pytest.approx([in_space] * 2, abs=0.3)
    assert orders(study.time) == pytest.approx([in_time] * 2, abs=0.3)


def test_the_errors_in_space_are_the_true_ones():
    for level in rdsim.converge(front(order=2)).space:
        alone = rdsim.load(front(order=2, tolerance=1e-7), **{"domain.cells": level.cells})
        true = relative_error(final(alone), allee_front()[1](*centres([90], level.cells)))
        assert level.error == pytest.approx(true, rel=0.2)


def test_a_shore_shows_second_order():
    study = rdsim.converge(rdsim.load(leaky_pond()[0], **{"domain.cells": 32}))
    assert orders(study.space) == pytest.approx([2, 2], abs=0.6)


def test_the_command_gives_a_table_a_file_a_figure_and_json(cli, tmp_path):
    (tmp_path / "front.toml").write_text(allee_front_file())
    printed = cli("converge", "front.toml", "--out", "study", "--levels", 3)
    assert printed.status == 0 and printed.out.count("observed order") == 2
    found = cli("converge", "front.toml", "--out", "study", "--levels", 3, "--json").json
    with open(tmp_path / "study" / "convergence.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["refined"] for row in rows] == ["space"] * 3 + ["time"] * 3
    for row, level in zip(rows, found["space"] + found["time"], strict=True):
        assert float(row["error"]) == level["error"] and f"{level['error']:.2e}" in printed.out
    assert found["solver"]["cells"] in [level["cells"] for level in found["space"]]
    with Image.open(tmp_path / "study" / "convergence.png") as figure:
        assert len(figure.convert("L").getcolors()) > 20


def allee_front_file():
    return rdsim.load(allee_front()[0]).to_toml()


def test_every_grid_starts_from_the_same_noise():
    study = rdsim.converge(small_allee(**{"domain.size": [9], "domain.cells": 48}))
    errors = [level.error for level in study.space]
    assert "noise" in study.notes[0] and errors[-1] < min(1e-3, errors[0] / 10)


def test_a_solution_without_any_error_gives_no_order_and_still_a_figure():
    study = rdsim.converge(model("0", size=[1], cells=[16]))
    assert not orders(study.space + study.time)
    assert max(level.error for level in study.space + study.time) < 1e-12
    assert study.plot().axes


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        (["allee", "--levels", 2], "levels"),
        (["allee", "--levels", 9], "levels"),
        (["allee", "--set", "nothing=1"], "nothing"),
        (["absent.toml"], "absent.toml"),
        (["kinetics.toml"], "domain.size is missing"),
        (["wild.toml"], "run fails"),
    ],
)
def test_bad_input_gets_one_clear_error(cli, tmp_path, arguments, named):
    (tmp_path / "kinetics.toml").write_text('[species.u]\nreaction = "-u"\n')
    (tmp_path / "wild.toml").write_text(
        rdsim.load(model("u^2", size=[1], cells=[4], end=3)).to_toml()
    )
    outcome = cli("converge", *arguments)
    assert outcome.status != 0 and named in outcome.err and "Traceback" not in outcome.err


def test_steps_that_stability_sets_are_refined_as_fixed_ones():
    scenario = rdsim.load(burgers_front()[0], **{"domain.cells": 256, "solver.scheme": "ssprk"})
    study = rdsim.converge(scenario, levels=3)
    assert [level.tolerance for level in study.time] == [None] * 3
    assert study.time[0].order == pytest.approx(3, abs=0.2)


def test_noise_is_refused():
    with pytest.raises(rdsim.InputError, match=r"species\.u\.noise.*point by point"):
        rdsim.converge(rdsim.load(burgers_front()[0], **{"species.u.noise": 0.1}))
