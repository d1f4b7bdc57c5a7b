"""What each message from the page does. One thread alone calls a session."""

import math
import time
from pathlib import Path
from typing import Any

import numpy as np

from rdsim.base.errors import InputError
from rdsim.explorer import brush, editing, views
from rdsim.explorer.live import BlowUp, Live, Pace
from rdsim.explorer.messages import Board, Message, as_index, as_list, as_number, as_one_of
from rdsim.explorer.moment import (
    HISTORY_IS_LOST,
    Array,
    Moment,
    continuing_command,
    first_moment,
    save,
)
from rdsim.explorer.panels import Panels
from rdsim.model.scenario.loading import builtin_names, load
from rdsim.model.scenario.model import Scenario
from rdsim.model.scenario.well_mixed import refuse_well_mixed
from rdsim.simulation.problem import simulated_parts

COMMANDS = (
    *("play", "pause", "step", "reset", "speed", "back", "slice", "pair", "save"),
    *("parameters", "formulas", "scenario", "builtin", "paint", "noise", "clear_walls"),
)
_SPEEDS = (2.0**-7, 2.0**4)
_SETTLED = 1.0  # seconds without a change, after which a state is one to go back to
_FADED = 1e-3  # of a field's size: less unevenness than this is given new noise


class Session:
    _shown: Scenario | None  # the model that the page was last told of
    _defaults: dict[str, float]  # the parameters' first values, which size their sliders
    _pace: Pace
    _good: Moment  # to go back to after a blow-up
    _failure: str | None
    _changed_at: float
    _is_changed: bool  # since the last frame

    def __init__(self, model: Scenario, folder: Path, board: Board) -> None:
        self._first, self._folder, self._board = model, folder, board
        self.live = Live(first_moment(model))
        self.panels = Panels(board)
        self.is_playing, self.answered = True, 0
        self._generation, self._speed, self._plane = 0, 1.0, brush.Slice()
        self._random = np.random.default_rng(model.solver.seed)
        self._stroke: Array | float = 0.0
        self._start(self.live.moment, is_new_model=True)
        self.show()

    def obey(self, message: Message) -> str | None:
        """Carry out a message, and return a sentence for the user if there is something to say."""
        command = as_one_of(message["type"], "type", COMMANDS)
        notice: str | None = getattr(self, f"_on_{command}")(message)
        return notice

    def advance(self, whole: bool = False) -> None:
        start, after_change = time.perf_counter(), self._is_changed
        self._is_changed = False
        try:
            self.live.advance(self._pace.wanted if whole else self._pace.span(after_change))
        except BlowUp as error:
            self.fail(str(error))
        if after_change:
            self._changed_at = time.monotonic()  # compiling does not count as having lasted
        if not whole:
            self._pace.took(time.perf_counter() - start, after_change)
        if self.live.moment.time > self.panels.episode.last_two[1].time:
            self.panels.add(self.live.moment, self.live.totals())

    def fail(self, reason: str) -> None:
        self.is_playing, self._failure = False, reason

    def show(self) -> None:
        live, moment = self.live, self.live.moment
        if moment.model is not self._shown:
            self._shown = model = moment.model
            self._board.post("model", views.model_view(model) | {"generation": self._generation})
            values = {"values": dict(model.parameters), "defaults": self._defaults}
            self._board.post("parameters", values | {"text": model.to_toml()})
        status = {
            "playing": self.is_playing,
            "speed": self._speed,
            "slice": vars(self._plane),
            "method": views.method_text(live.simulation.scenario),
            "warnings": live.warnings,
            "failure": self._failure and {"text": self._failure, "back": self._good.time},
        }
        self._board.post("status", status)
        notes = {"generation": self._generation, "answered": self.answered}
        self._board.post(
            "frame", views.frame(moment, self.panels.episode.extremes, self._plane, notes)
        )

    def close(self) -> None:
        self.live.close()

    def _start(self, moment: Moment, is_new_model: bool = False, is_own: bool = True) -> None:
        if is_new_model:
            self._defaults = dict(moment.model.parameters)
        self._generation += 1
        self._shown = None
        self._pace = Pace(simulated_parts(moment.model)[1].duration, self._speed)
        self._good, self._changed_at = moment, math.inf
        self._failure = None
        self.panels.start_afresh(moment, self._generation)
        self._changed(moment, is_own)

    def _changed(self, before: Moment, is_own_start: bool = False) -> None:
        if not self._failure and time.monotonic() - self._changed_at > _SETTLED:
            self._good = before
        self._changed_at, self._is_changed, self._failure = time.monotonic(), True, None
        self._defaults = dict(self.live.moment.model.parameters) | self._defaults
        self.panels.begin(self.live.moment, self.live.totals(), is_own_start)

    def _open(self, model: Scenario) -> None:
        self.live.restart(first_moment(model))
        self._start(self.live.moment, is_new_model=True)
        self.is_playing = True

    def _on_play(self, _: Message) -> None:
        self.is_playing, self._failure = True, None

    def _on_pause(self, _: Message) -> None:
        self.is_playing = False

    def _on_step(self, _: Message) -> None:
        self.is_playing = False
        self.advance(whole=True)

    def _on_speed(self, message: Message) -> None:
        self._speed = self._pace.speed = as_number(message.get("value"), "speed", *_SPEEDS)

    def _on_reset(self, _: Message) -> None:
        now = self.live.moment
        start, has_walls = first_moment(now.model, now.grid.cells), bool(now.walls.any())
        self.live.restart(start.but(walls=now.walls, is_painted=has_walls))
        self._start(self.live.moment, is_own=not has_walls)

    def _on_back(self, _: Message) -> None:
        self.live.restart(self._good)
        self._start(self.live.moment, is_own=False)
        self.is_playing = False

    def _on_slice(self, message: Message) -> None:
        position = as_number(message.get("position"), "position", 0, 1)
        self._plane = brush.Slice(as_index(message.get("axis"), "axis", 3), position)

    def _on_pair(self, message: Message) -> None:
        count = len(self.live.moment.fields)
        pair = [as_index(i, "pair", count) for i in as_list(message.get("pair"), "pair", 2, 2)]
        if pair[0] == pair[1]:
            raise InputError("pair: the phase plane needs two species. Choose different ones.")
        self.panels.choose_pair(pair)

    def _on_save(self, _: Message) -> str:
        moment = self.live.moment
        command = continuing_command(save(moment, self._folder))
        loss = f" {HISTORY_IS_LOST}" if moment.model.kind.has_delay else ""
        return f"Saved at t = {moment.time:.6g}.{loss} To continue: {command}"

    def _on_parameters(self, message: Message) -> None:
        before, given = self.live.moment, message.get("values")
        if not isinstance(given, dict):
            raise InputError("parameters: give the value of each by its name.")
        values = {
            as_one_of(name, "parameters", before.model.parameters): as_number(value, name)
            for name, value in given.items()
        }
        self.live.set_parameters(values)
        # A stable state has smoothed its noise away, and nothing could grow beyond the onset.
        low, high = self.panels.episode.extremes[:, 0]
        size = max(abs(high), float(before.model.species[0].signed))
        if before.model.kind.starts_from_noise and high - low < _FADED * size:
            self.live.set_fields(brush.disturbed(self.live.moment, self._random))
        self._changed(before)

    def _on_formulas(self, message: Message) -> None:
        before = self.live.moment
        texts, addition = message.get("formulas"), message.get("addition", "")
        self.live.change_model(editing.with_formulas(before.model, texts, addition))
        self._changed(before)

    def _on_scenario(self, message: Message) -> None:
        before, model = self.live.moment, editing.from_text(message.get("text"), self._first)
        simulated_parts(model)
        refuse_well_mixed(model, "explore")
        if _ground(model) == _ground(before.model):
            self.live.change_model(model)
            self._pace.end = simulated_parts(model)[1].duration
            self._changed(before)
        else:
            self._open(model)

    def _on_builtin(self, message: Message) -> None:
        self._open(load(as_one_of(message.get("name"), "name", builtin_names())))

    def _on_paint(self, message: Message) -> None:
        before, mode = self.live.moment, as_one_of(message.get("mode"), "mode", brush.MODES)
        covered = brush.coverage(message, before.grid, self._plane)
        if mode in brush.WALL_MODES:
            self._set_walls(brush.walled(before, mode, covered))
            return
        goes_on = message.get("continues") and np.shape(self._stroke) == covered.shape
        earlier = self._stroke if goes_on else 0.0
        self.live.set_fields(brush.painted(before, message, covered, earlier), by_brush=True)
        self._stroke = np.maximum(earlier, covered)
        self._changed(before)

    def _on_noise(self, _: Message) -> None:
        before = self.live.moment
        self.live.set_fields(brush.disturbed(before, self._random))
        self._changed(before)

    def _on_clear_walls(self, _: Message) -> None:
        self._set_walls(np.zeros_like(self.live.moment.walls))

    def _set_walls(self, walls: Any) -> None:
        before = self.live.moment
        if (walls != before.walls).any():
            self.live.restart(before.but(walls=walls, is_painted=True))
            self._changed(before)


def _ground(model: Scenario) -> tuple[Any, ...]:
    """Return what must stay for the present state to make sense."""
    domain = simulated_parts(model)[0]
    return model.species_names, domain.size, domain.cells
