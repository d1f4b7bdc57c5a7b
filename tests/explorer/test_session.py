import gc
import re
import time

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rdsim
from rdsim.explorer.live import Pace
from rdsim.explorer.moment import MOST_CELLS, first_moment
from rdsim.explorer.panels import Thinned
from rdsim.explorer.views import OUTSIDE, WALL
from rdsim.model.inputs.arrays import GivenArray
from rdsim.model.scenario.loading import builtin_names

DAB = {"mode": "set", "species": "u", "value": 1, "radius": 0.1, "points": [[0.25, 0.75]]}


def frame_after(client, kind, **content):
    client.do(kind, id=12345, **content)
    return client.wait_for("frame", lambda frame: frame["answered"] == 12345)


def test_the_start_is_that_of_a_simulation_and_frames_hold_the_state(paused, pond):
    changes = {"species.u.initial": "x/24 + y/160 + 0.01*noise", "domain.mask": "x + y < 30.2"}
    explorer, client = paused(pond, **changes)
    solver = {"solver.scheme": "rock4", "solver.order": 2, "solver.tolerance": 1e-4}
    with rdsim.Simulation(rdsim.load(pond, **changes, **solver)) as simulation:
        assert_array_equal(explorer.state["u"], simulation.state["u"])
        frame = frame_after(client, "step")
        simulation.advance_to(frame["time"])
        assert_allclose(explorer.state["u"], simulation.state["u"], rtol=0, atol=1e-12)
    (low,), (high,), (levels,) = frame["low"], frame["high"], frame["levels"]
    shown = np.where(levels == OUTSIDE, np.nan, low + (high - low) * (levels / (WALL - 1)))
    assert_allclose(shown, explorer.state["u"], rtol=0, atol=1e-5)


def test_the_brush_sets_adds_and_removes_where_it_is_put(paused, pond):
    explorer, client = paused(pond)
    client.do("paint", **DAB)
    u = explorer.state["u"]
    assert u[24, 12] == 1 and not u[:16].any() and not u[:, 24:].any()
    assert_allclose(u.sum() * 0.25, np.pi * 2.4**2, rtol=0.02)
    for continues in (False, True, True):
        client.do("paint", **DAB | {"mode": "add", "value": 2, "continues": continues})
    assert explorer.state["u"].max() == 3
    client.do("paint", **DAB | {"mode": "remove", "radius": 0.2})
    assert not explorer.state["u"].any()


def test_a_wall_holds_a_population_in_until_it_is_cleared(paused, pond):
    explorer, client = paused(pond)
    client.do("paint", **DAB)
    frame = frame_after(client, "paint", mode="wall", radius=0.03, points=[[0.5, 0], [0.5, 1]])
    assert (frame["levels"][0, :, 23:25] == WALL).all()
    client.do("speed", value=16)
    client.do("play")
    client.wait_for("frame", lambda frame: frame["time"] > 30)
    u = explorer.state["u"]
    assert u[:, :22].min() > 0.99 and not u[:, 26:].any() and np.isnan(u[:, 23:25]).all()
    client.do("clear_walls")
    client.wait_for("frame", lambda frame: frame["low"][0] > 0.99)


def test_time_goes_on_through_a_new_simulation_and_a_save(paused, pond, tmp_path):
    explorer, client = paused(pond, **{"species.u.reaction": "r*t", "time.end": 62.5})
    client.do("speed", value=16)
    client.do("step")
    client.do("formulas", formulas={"species.u.reaction": "k*t"}, addition="k = 3")
    client.do("step")
    assert explorer.time == 2
    assert_allclose(explorer.state["u"], 1 / 2 + 3 * (4 - 1) / 2, rtol=1e-6)
    client.do("save")
    saved = rdsim.load(tmp_path / "saves" / "saved-1", **{"solver.tolerance": 1e-4})
    with rdsim.Simulation(saved) as simulation:
        assert_array_equal(simulation.state["u"], explorer.state["u"])
        simulation.advance_to(3)
        assert_allclose(simulation.state["u"], 5 + 3 * (9 - 4) / 2, rtol=1e-6)


def test_a_slider_keeps_the_simulation_unless_it_moves_the_ground(paused, pond, monkeypatch):
    pond["parameters"] |= {"side": 24, "twice": "2*r"}
    pond["domain"]["size"] = ["side", 16]
    _, client = paused(pond, **{"species.u.initial": "1"})
    with monkeypatch.context() as patch:
        patch.delattr("rdsim.explorer.live.TracedSimulation")
        client.do("parameters", values={"r": 1.5})
    assert client.latest["parameters"]["values"]["twice"] == 3
    assert frame_after(client, "parameters", values={"side": 30})["size"] == [30, 16]
    client.wait_for("trace", lambda trace: trace["totals"][0][-1] == pytest.approx(30 * 16))


def test_a_blow_up_pauses_and_the_last_good_state_comes_back(paused, pond):
    explorer, client = paused(pond, **{"species.u.initial": "2"})
    client.do("parameters", values={"r": -5})
    client.do("play")
    status = client.wait_for("status", lambda status: status["failure"])
    assert not status["playing"] and np.isfinite(explorer.state["u"]).all()
    client.do("back")
    assert explorer.scenario.parameters["r"] == 1 and (explorer.state["u"] == 2).all()
    assert client.latest["status"]["failure"] is None


def test_a_blow_up_is_dated_by_the_clock_of_the_page(paused, pond):
    _, client = paused(pond, r=0, **{"species.u.initial": "2", "time.end": 62.5})
    client.do("speed", value=16)
    client.do("step")
    client.do("formulas", formulas={"description": "restarted"})
    client.do("parameters", values={"r": -5})
    client.do("step")
    said = re.search(r"t = (\d+\.\d+)", client.latest["status"]["failure"]["text"])
    assert_allclose(float(said[1]), 1 + np.log(2) / 5, rtol=1e-3)


def test_nothing_is_computed_unwatched_and_frames_are_dropped_not_queued(start, join, pond, until):
    explorer = start(pond)
    time.sleep(0.3)
    assert explorer.time == 0
    client = join(explorer)
    client.draws = False
    until(lambda: explorer.time > 1)
    client.do("pause")
    assert client.frames == 2
    client.socket.send('{"type": "drawn"}')
    client.wait_for("frame", lambda frame: frame["time"] == explorer.time)
    assert client.frames == 3


def test_a_slice_of_three_dimensions_is_shown_and_painted(paused, pond):
    box = {"domain.size": [6, 4, 3], "domain.cells": [12, 8, 6], "species.u.initial": "x"}
    explorer, client = paused(pond, **box)
    frame = frame_after(client, "slice", axis=0, position=1)
    assert frame["axes"] == ["y", "z"] and frame["slice"] == {"axis": "x", "at": 5.75}
    assert frame["levels"].shape == (1, 6, 8) and (frame["levels"] == WALL - 1).all()
    client.do("paint", **DAB | {"value": 100, "points": [[1.5 / 8, 4.5 / 6]]})
    assert np.unravel_index(explorer.state["u"].argmax(), (6, 8, 12)) == (4, 1, 11)


@pytest.mark.slow
def test_the_theory_on_the_page_is_that_of_analyze(paused):
    _, client = paused("allee", **{"domain.cells": 32, "l": 4})
    client.do("parameters", values={"s": 2.5})
    theory = rdsim.analyze(rdsim.load("allee", s=2.5))
    band = pytest.approx(list(theory.band), rel=1e-12)
    view = client.wait_for("theory", lambda view: view["dispersion"]["band"] == band)
    states = [list(equilibrium.state.values()) for equilibrium in theory.equilibria]
    assert_allclose([e["at"] for e in view["plane"]["equilibria"]], states, rtol=1e-12)
    u, v = np.concatenate(view["plane"]["nullclines"][1]).astype(float).T
    assert len(u) > 100 and np.abs(v * (-0.3 + 2.5 * u / (0.6 * v + 1))).max() < 1e-3


def test_every_builtin_has_a_live_grid():
    for name in builtin_names():
        moment = first_moment(rdsim.load(name))
        assert moment.grid.count <= MOST_CELLS and np.isfinite(moment.fields).all()


def test_the_record_stays_small_and_evenly_spaced():
    record = Thinned(32)
    for step in range(10_000):
        record.add(step / 7, None)
    times = [time for time, _ in record.entries()]
    gaps = np.diff(times[:-1])
    assert 16 <= len(times) <= 33 and (times[0], times[-1]) == (0, 9999 / 7)
    assert gaps.max() < 1.3 * gaps.min()


@pytest.mark.parametrize(("least", "per_time", "most"), [(0, 0.1, 0.02), (0.05, 0.01, 0.12)])
def test_a_slow_model_slows_its_time_and_not_the_frames(least, per_time, most):
    pace = Pace(end=1000)
    for _ in range(500):
        cost = least + per_time * pace.span(False)
        pace.took(cost)
    assert cost < most and pace.span(False) > pace.wanted / 32


def test_a_notebook_gets_the_page_in_a_frame(start, pond):
    explorer = start(pond)
    assert f'<iframe src="{explorer.url}"' in explorer._repr_html_()


def test_old_walls_leave_no_fields_behind(paused, pond):
    _, client = paused(pond)

    def arrays_held():
        return sum(type(each) is GivenArray for each in gc.get_objects())

    gc.collect()
    gc.disable()
    try:
        before = arrays_held()
        for place in np.linspace(0, 1, 24):
            client.do("paint", mode="wall", radius=0.02, points=[[place, 0.5]])
        assert arrays_held() - before < 24
    finally:
        gc.enable()
