"""One model and one history, through a session with no server."""

import json
import math
import tomllib

import numpy as np
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal

import rdsim
from rdsim.explorer import analyses, document, editing
from rdsim.explorer.history import MOST_STEPS
from rdsim.explorer.messages import Board
from rdsim.explorer.moment import first_moment
from rdsim.explorer.record import Record
from rdsim.explorer.session import Session
from rdsim.model.trace import Trace

DAB = {"mode": "add", "species": "u", "value": 1, "radius": 0.1, "points": [[0.25, 0.75]]}
WALL = {"mode": "wall", "radius": 0.03, "points": [[0.5, -0.2], [0.5, 1.2]]}
REACTION = "species.u.reaction"
GRAY_SCOTT = {REACTION: "-u*v^2 + F*(1 - u)", "species.v.reaction": "u*v^2 - (F + k)*v"}


class User:
    def __init__(self, scenario, folder):
        self.board = Board()
        self.session = Session(scenario, folder, self.board)

    def do(self, kind, **content):
        result = self.session.obey({"type": kind, **content})
        self.session.show()
        return result

    def sees(self, topic):
        return json.loads(self.board.posts()[topic])

    def play(self, frames):
        self.do("speed", value=16)
        for _ in range(frames):
            self.do("step")

    def worked_out(self, topic):
        """Return a panel's view, computed here instead of in its process."""
        panels, found = self.session.panels, {}
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(panels, "_judged", -math.inf)
            patch.setattr(analyses, "_latest", {})
            for name, worker in (("theory", panels._theorist), ("verdict", panels._judge)):
                patch.setattr(worker, "submit", lambda _, *job, n=name: found.update({n: job}))
            panels.refresh()
            function, *arguments = found[topic]
            return function(*arguments)

    @property
    def moment(self):
        return self.session.live.moment

    @property
    def text(self):
        return self.do("text")["text"]


@pytest.fixture
def user(stack, tmp_path):
    def started(source, **changes):
        made = User(rdsim.load(source, **changes), tmp_path)
        stack.callback(made.session.panels.close)
        stack.callback(made.session.close)
        return made

    return started


def test_a_draft_of_the_scenario_undoes_no_box_and_no_slider_and_keeps_comments(user, pond):
    me = user(pond)
    base = me.text
    draft = "# My pond\n" + base.replace("end = 50", "end = 70  # days")
    me.do("formulas", formulas={REACTION: "r*u*(1 - u) + 0*d"})
    me.do("parameters", values={"d": 0.25})
    me.do("scenario", text=draft, base=base)
    model = me.moment.model
    assert (model.time.end, model.parameters["d"]) == (70, 0.25)
    assert model.table["species"]["u"]["reaction"] == "r*u*(1 - u) + 0*d"
    me.do("formulas", formulas={"time.end": "90"}, addition="k = 2")
    assert me.text.startswith("# My pond\n") and "end = 90  # days" in me.text
    assert tomllib.loads(me.text)["parameters"] == {"r": 1, "d": 0.25, "k": 2}


@pytest.mark.parametrize(
    "text",
    [
        '# first\nextends = "allee"\n[species.v]  # second\ninitial = 1\n',
        '# first\nspecies.u = { reaction = "-a*u # no comment" }\nparameters.a = 1  # second\n',
        "# first\r\n[species.v]\r\n[time]\r\nend = 1 # second\r\n[species.u]\r\n",
    ],
)
def test_any_layout_takes_any_table_and_keeps_its_comments(text):
    scenario = rdsim.load("allee", events=[{"every": 3, "set": {"u": "u/2"}}])
    result = document.rewritten(text, scenario.table)
    assert rdsim.load(tomllib.loads(result)) == scenario
    assert "# first" in result and "# second" in result and "no comment" not in result


def test_every_kind_of_change_is_undone_and_redone(user, pond):
    me = user(pond)

    def state():
        moment, rows = me.moment, me.session.panels.record.rows
        arrays = (moment.fields.tobytes(), moment.walls.tobytes(), rows[-1].tobytes())
        return me.text, moment.time, *arrays, me.sees("parameters")["ranges"]

    states = []
    for kind, content in (
        ("paint", DAB),
        ("paint", WALL),
        ("noise", {}),
        ("parameters", {"values": {"r": 9}}),
        ("formulas", {"formulas": {"name": "lake"}}),
        ("scenario", {"text": "# smaller\n" + me.text.replace("48", "24")}),
        ("clear_walls", {}),
        ("reset", {}),
        ("new", {"name": "", "species": "u", "space": "well-mixed"}),
    ):
        me.do("step")
        states.append(state())
        me.do(kind, **content)
    last = state()
    for expected in reversed(states):
        me.do("undo")
        assert state() == expected
    assert me.sees("status")["undo"] is None and me.sees("status")["redo"] == "the stroke"
    for expected in [*states[1:], last]:
        me.do("redo")
        assert state() == expected
    with pytest.raises(rdsim.InputError, match="nothing to redo"):
        me.do("redo")


def test_a_new_size_stretches_the_state_and_other_cells_keep_the_walls_shut(user, pond):
    me = user(pond)
    me.do("paint", **DAB)
    me.do("paint", **WALL)
    before = me.moment
    me.do("formulas", formulas={"domain.size": "30, 16"})
    assert me.moment.grid.size == (30, 16) and me.moment.walls.any()
    assert_array_equal(me.moment.fields, before.fields)
    assert "started again" in me.do("formulas", formulas={"domain.cells": "7, 5"})
    assert me.moment.walls[:, 3].all() and me.moment.walls.sum() == 5


def test_a_drag_or_a_stroke_is_one_step_and_a_refusal_is_none(user, pond):
    me = user(pond)
    for part in range(3):
        me.do("parameters", values={"r": 1.1 + part / 10}, bySlider=True, continues=part > 0)
    for part in range(3):  # the first part lies beside the field
        me.do("paint", **DAB | {"points": [[0.4 * part - 0.4, 0.5]], "continues": part > 0})
    with pytest.raises(rdsim.InputError, match=r"species\.u\.initial"):
        me.do("formulas", formulas={"species.u.initial": "log(x - 5)"})
    assert me.moment.fields.max() == 1
    me.do("undo")
    assert not me.moment.fields.any() and me.moment.model.parameters["r"] == 1.3
    me.do("undo")
    assert me.moment.model.parameters["r"] == 1 and me.sees("status")["undo"] is None


def test_a_long_history_forgets_strokes_before_it_forgets_a_model(user, pond):
    me = user(pond)
    me.do("scenario", text=me.text.replace("pond", "mine"))
    me.do("new", name="", species="u", space="well-mixed")
    for _ in range(2 * MOST_STEPS):
        me.do("paint", **DAB)
    history = me.session._history.earlier
    assert len(history) == MOST_STEPS and history[0].moment.model.name == "mine"


def test_going_back_after_a_blow_up_passes_over_resets(user, pond):
    me = user(pond, **{"species.u.initial": "2"})
    me.do("parameters", values={"r": -5})
    for _ in range(2):
        me.play(1)
        me.do("reset")
    me.play(1)
    assert me.sees("status")["failure"]["back"] == "the change of r"
    me.do("back")
    assert me.moment.model.parameters["r"] == 1 and me.sees("status")["failure"] is None


def test_sliders_keep_their_ends_in_a_drag_and_follow_what_is_typed(user, pond):
    me = user(pond)
    for value, by_slider, ends in (
        (100, False, [0, 200]),
        (1, True, [0, 200]),
        (0.6, False, [0, 1]),
        (2e-5, False, [0, 4e-5]),
        (0, False, [0, 1]),
    ):
        me.do("parameters", values={"d": value}, bySlider=by_slider)
        assert me.sees("parameters")["ranges"]["d"] == ends


def test_nothing_lives_on_under_a_wall_and_saved_walls_can_be_erased(user, pond, tmp_path):
    me = user(pond, **{"species.u.initial": "1", "domain.mask": "x < 20"})
    assert "no walls" in me.do("clear_walls")
    me.do("paint", **WALL)
    walls, habitat = me.moment.walls, me.moment.habitat
    me.do("scenario", text="# kept\n" + me.text)
    me.do("save")
    assert "# kept" in (tmp_path / "saved-1" / "scenario.toml").read_text()
    for each in (me, user(tmp_path / "saved-1")):
        assert_array_equal(each.moment.walls, walls)
        each.do("scenario", text=each.text.replace("d = 0.5", "d = 0.4"))
        each.do("clear_walls")
        assert_array_equal(each.moment.inside, habitat)
        assert_array_equal(each.moment.fields[0][habitat], ~walls[habitat])


def test_a_mistake_in_the_scenario_has_its_line(user, pond):
    me = user(pond, events=[{"at": 1, "set": {"u": 1}}])
    for right, wrong in (("diffusion =", "difusion ="), ("[time]", "[tiem]"), ('"0"', '"1/"')):
        text = me.text.replace(right, wrong)
        line = text[: text.index(wrong)].count("\n") + 1
        with pytest.raises(rdsim.InputError, match=f"^scenario, line {line}: "):
            me.do("scenario", text=text)
    events = "[[events]]\nat = 1\n[events.set]\nu = 1\n[[events]]\nat = 2\n[events.set]\nu = 2"
    assert [document.line_of(key, events) for key in ("events.1.at", "events.1.set.u")] == [6, 8]


def test_other_equations_make_a_builtin_ones_own():
    allee = rdsim.load("allee")
    changed = editing.as_own(
        "allee", allee, editing.with_formulas(allee, {REACTION: "u*(alpha - beta*u - c*v)"})
    )
    assert changed.name == "allee-edited" and changed.meanings["u"] == "prey density"
    own = editing.as_own(
        "allee", changed, editing.with_formulas(changed, GRAY_SCOTT, "F = 0.04, k = 0.06")
    )
    assert (own.name, own.description, own.parameters["k"]) == ("my-model", "", 0.06)
    assert not own.meanings.keys() & {"u", "v", "d1"}
    assert own.parameters.keys() - editing.idle_parameters(own) == {"d1", "d2", "l", "F", "k"}
    assert editing.as_own("allee", allee, rdsim.load(allee, s=3)).name == "allee"
    for addition, said in (
        ("b = 0.06", "exists already"),
        ("β = 1", "exists"),
        ("a.b = 1", "name"),
    ):
        with pytest.raises(rdsim.InputError, match=said):
            editing.with_formulas(allee, {}, addition)


@pytest.mark.parametrize("space", editing.SPACES)
def test_a_new_model_has_a_start_in_every_space(space):
    start = first_moment(editing.new_model(" hares ", "H, L", space))
    assert (start.model.name, start.model.species_names) == ("hares", ("H", "L"))
    assert not start.fields.any()


def test_species_come_and_go_and_the_others_keep_their_state(user, pond):
    me = user(pond, **{"meanings.u": "algae"})
    me.do("paint", **DAB)
    me.do("step")
    before = me.moment
    me.do("formulas", formulas={}, species="w")
    assert_array_equal(me.moment.fields, [before.fields[0], 0 * before.fields[0]])
    assert me.moment.time == before.time
    me.do("formulas", formulas={}, removal="u")
    assert me.moment.model.species_names == ("w",) and not me.moment.fields.any()


def test_scales_and_the_phase_plane_come_from_the_model_when_all_has_died(user, pond):
    me = user(pond, **{REACTION: "u*(1 - u/40)*(u/10 - 1)", "species.u.initial": "4e-11"})
    view = me.worked_out("theory")
    me.session.panels._post_theory(me.session.panels.number, view)
    low, high = view["plane"]["window"][0]
    assert me.sees("scales")["sizes"] == [40] and low < 0 and 40 < high < 50


def test_a_well_mixed_cycle_has_its_trace_its_observable_and_its_period(user):
    species = {
        "a": {"reaction": "-b", "initial": 1, "signed": True},
        "b": {"reaction": "a", "initial": 0, "signed": True},
    }
    me = user({"species": species, "observables": {"c": "a + b"}, "time": {"end": 125 * np.pi}})
    me.play(5)  # each frame meets the cycle in the same phase
    assert me.worked_out("verdict")["pattern"]["period"] == pytest.approx(2 * np.pi, rel=1e-3)
    trace = me.sees("trace")
    times = np.array(trace["times"])
    assert len(times) > 50
    assert_allclose(trace["observables"][0], np.cos(times) + np.sin(times), atol=0.01)
    me.do("paint", **DAB | {"mode": "set", "species": "b", "value": 3})
    assert me.moment.continuation().table["species"]["b"]["initial"] == 3


def test_a_ball_has_its_true_total_and_its_past(user, pond):
    ball = {"domain.size": [3], "domain.cells": [1024], "domain.geometry": "spherical"}
    me = user(pond, **ball, **{"species.u.initial": "1", "d": 1e-4})
    me.play(3)
    record = me.session.panels.record
    assert_allclose(record.rows[:, 1], 36 * np.pi)
    assert len(record.past) == 4 and len(record.past[0]) < 1500
    with pytest.raises(rdsim.InputError, match="radial"):
        me.do("paint", **WALL)


@pytest.mark.parametrize(
    ("key", "crs", "step"),
    [("domain.mask", "EPSG:32633", 1e4), ("species.u.initial", "EPSG:4326", 1e-4)],
)
def test_a_map_keeps_its_place_and_outline_under_walls_and_through_a_save(
    user, pond, tmp_path, key, crs, step
):
    x, y = 15 + step * np.arange(48), 50 + step * np.arange(12)
    place = {"y": y, "x": x, "spatial_ref": ((), 0, {"crs_wkt": crs})}
    land = xarray.DataArray(np.where(x < x[40], np.ones((12, 1)), np.nan), place, ("y", "x"))
    scenario = rdsim.load(pond | {"domain": {"size": [2, 1]}}, **{key: land, "domain.size": None})
    me = user(scenario)
    assert not me.moment.habitat.all() and not me.sees("status")["warnings"]
    me.do("paint", **WALL)
    me.do("save")
    again = user(tmp_path / "saved-1")
    again.do("clear_walls")
    assert_array_equal(again.moment.inside, me.moment.habitat)
    assert again.moment.grid.size == pytest.approx(scenario.domain.size)
    assert_allclose(
        again.moment.model.domain.georeference.corner, scenario.domain.georeference.corner
    )


def test_a_long_record_keeps_every_swing_from_first_to_last(pond):
    record, trace = Record(rdsim.load(pond)), Trace(["u"])
    for times in np.arange(200_000).reshape(-1, 100) / 100:
        record.add(trace, np.column_stack([times, *[np.sin(times)] * (trace.width - 1)]))
    times, totals = record.rows.T
    assert len(times) <= 2000 and (times[0], times[-1]) == (0, 1999.99)
    assert np.diff(times[totals > 0.99]).max() < 7


@pytest.mark.slow
def test_advice_names_no_grid_that_the_explorer_refuses(user):
    me = user("allee", **{"domain.cells": 16})
    assert "Use domain.cells = [" in me.sees("status")["warnings"][0]
    me.do("parameters", values={"l": 200})
    (warning,) = me.sees("status")["warnings"]
    assert "Use" not in warning and "Make the domain smaller" in warning


@pytest.mark.slow
def test_the_run_of_a_saved_scenario_is_not_advised_a_grid_that_its_tables_rule_out(
    user, pond, tmp_path
):
    me = user(pond, **{"species.u.initial": "x < 4", "time.end": 4})
    me.do("paint", **WALL)
    me.do("save")
    with pytest.warns(rdsim.RdsimWarning, match="tables") as said:
        assert rdsim.simulate(tmp_path / "saved-1").summary["error_estimate"] > 1e-3
    assert not any("domain.cells" in str(warning.message) for warning in said)
