"""What each message from the page does. One thread alone calls a session."""

import contextlib
import dataclasses
import re
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from rdsim.base.errors import InputError
from rdsim.explorer import brush, document, editing, views
from rdsim.explorer.history import RESET, Draft, History, Version
from rdsim.explorer.live import BlowUp, Live, Pace
from rdsim.explorer.messages import (
    Board,
    Message,
    as_index,
    as_list,
    as_number,
    as_one_of,
    as_string,
)
from rdsim.explorer.moment import (
    HISTORY_IS_LOST,
    Array,
    Moment,
    continuing_command,
    opened,
    save,
    started_again,
    with_species,
)
from rdsim.explorer.panels import Panels
from rdsim.explorer.record import Record
from rdsim.model.scenario.loading import builtin_names, load
from rdsim.model.scenario.model import Scenario
from rdsim.simulation.problem import simulated_parts

COMMANDS = (
    *("play", "pause", "step", "speed", "slice", "pair", "prefer", "text", "save"),
    *("undo", "redo", "back", "reset", "paint", "noise", "clear_walls"),
    *("parameters", "formulas", "scenario", "builtin", "new"),
)
_SPEEDS = (2.0**-7, 2.0**4)
_FADED = 1e-3  # of a field's size: less unevenness than this is given new noise
_NO_WALL = "Grey ground lies outside domain.mask, which the whole scenario can change."


class Session:
    """It holds one model and one history. Every box, slider and text on the page shows that model.

    A change either succeeds, and can then be undone, or leaves everything as it was.
    """

    _shown: Scenario | None  # the model that the page was last told of
    _pace: Pace
    _failure: str | None
    _is_changed: bool  # since the last frame

    def __init__(self, model: Scenario, folder: Path, board: Board) -> None:
        self.live = Live(opened(model))
        self._first, self._folder, self._board = self.live.moment.model, folder, board
        self.panels, self._history = Panels(board), History()
        self._draft = Draft(0, model.name).following(self._first, self._first)
        self.is_playing, self.answered = True, 0
        self._generation, self._speed, self._plane = 0, 1.0, brush.Slice()
        self._random = np.random.default_rng(model.solver.seed)
        self._stroke: Array | float = 0.0  # how much of the present stroke each cell has had
        self._gesture = ""  # the change that a further part of a drag or a stroke belongs to
        self._start()
        self.show()

    def obey(self, message: Message) -> str | dict[str, Any] | None:
        """Carry out a message. Return a sentence for the user, or what the page has asked for."""
        command = as_one_of(message["type"], "type", COMMANDS)
        if command in ("paint", "parameters") and not message.get("continues"):
            self._gesture, self._stroke = "", 0.0
        result: str | dict[str, Any] | None = getattr(self, f"_on_{command}")(message)
        return result

    def advance(self, whole: bool = False) -> None:
        start, after_change = time.perf_counter(), self._is_changed
        self._is_changed = False
        try:
            self.live.advance(self._pace.wanted if whole else self._pace.span(after_change))
        except BlowUp as error:
            self.fail(str(error))
        if not whole:
            self._pace.took(time.perf_counter() - start, after_change)
        rows = self.live.simulation.take_rows()
        if self.live.moment.time > self.panels.episode.last_two[1].time:
            self.panels.add(self.live.moment, rows)

    def fail(self, reason: str) -> None:
        self.is_playing, self._failure = False, reason

    def show(self) -> None:
        live, moment, history = self.live, self.live.moment, self._history
        if moment.model is not self._shown:
            self._shown = model = moment.model
            marks = {"generation": self._generation, "identity": self._draft.identity}
            self._board.post("model", views.model_view(model) | marks)
            values = {"values": dict(model.parameters), "ranges": self._draft.ranges}
            self._board.post("parameters", values | {"revision": self.panels.number})
        steps = history.steps_to_safety
        back = history.earlier[-steps].change if steps else None
        status = {
            "playing": self.is_playing,
            "speed": self._speed,
            "slice": vars(self._plane),
            "method": views.method_text(live.simulation.scenario),
            "warnings": live.warnings,
            "failure": self._failure and {"text": self._failure, "back": back},
            "undo": history.earlier[-1].change if history.earlier else None,
            "redo": history.later[-1].change if history.later else None,
        }
        self._board.post("status", status)
        notes = {"generation": self._generation, "answered": self.answered}
        self._board.post(
            "frame", views.frame(moment, self.panels.episode.extremes, self._plane, notes)
        )

    def close(self) -> None:
        self.live.close()

    @property
    def _version(self) -> Version:
        return Version(self.live.moment, self._draft, self.panels.record.copy())

    @contextlib.contextmanager
    def _change(self, name: str, by_slider: bool = False) -> Iterator[Moment]:
        """Surround a change to the live simulation, and give the moment before it."""
        before = self._version
        yield before.moment
        if name != self._gesture:
            self._history.add(dataclasses.replace(before, change=name))
        model, self._gesture = self.live.moment.model, ""
        self._draft = self._draft.following(before.moment.model, model, by_slider)
        self._pace.end = simulated_parts(model)[1].duration
        if self.panels.episode.last_two[1] is not self.live.moment:  # or it has started afresh
            self._begin()

    def _start(self, record: Record | None = None) -> None:
        """Show the live simulation as a new run, or as one that goes on from a ``record``."""
        moment = self.live.moment
        self._generation += 1
        self._shown, self._gesture = None, ""
        self._pace = Pace(simulated_parts(moment.model)[1].duration, self._speed)
        self.panels.start_afresh(moment, self._generation, record or Record(moment.model))
        self._begin(is_own_start=not (record or moment.steps or moment.is_painted))

    def _begin(self, is_own_start: bool = False) -> None:
        self._is_changed, self._failure = True, None
        self.panels.begin(self.live.moment, self.live.simulation.take_rows(), is_own_start)

    def _open(self, model: Scenario, is_playing: bool) -> None:
        with self._change(f"opening {model.name}"):
            self.live.restart(opened(model))
            self._draft, self.is_playing = Draft(self._generation, model.name), is_playing
            self._start()

    def _edit(self, model: Scenario) -> str | None:
        """Take another scenario, and keep as much of the state as still makes sense."""
        notice = None
        with self._change("the edit") as now:
            model = editing.as_own(self._draft.first_name, now.model, model)
            if _needs_new_start(now.model, model):
                self.live.restart(started_again(now, model))
                self._start()
                if now.steps or now.is_painted:
                    notice = "The run has started again. Undo brings back the one before."
            elif model.species_names != now.model.species_names:
                self.live.restart(with_species(now, model))
                self._start()
            else:
                self.live.change_model(model)
                if list(model.observables.items()) != list(now.model.observables.items()):
                    self._start(Record(model))
        return notice

    def _move(self, steps: int) -> None:
        """Redo so many steps or, if that is negative, undo them."""
        versions, present = (
            self._history.later if steps > 0 else self._history.earlier,
            self._version,
        )
        if not versions:
            raise InputError(f"There is nothing to {'redo' if steps > 0 else 'undo'}.")
        target = versions[-abs(steps)]
        self.live.restart(target.moment)
        self._history.move(present, steps)
        self._draft = target.draft
        self._start(target.record.copy())

    def _on_undo(self, _: Message) -> None:
        self._move(-1)

    def _on_redo(self, _: Message) -> None:
        self._move(1)

    def _on_back(self, message: Message) -> None:
        if steps := self._history.steps_to_safety:
            self._move(-steps)
        else:
            self._on_reset(message)
        self.is_playing = False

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
        with self._change(RESET) as now:
            self.live.restart(started_again(now, now.model))
            self._start()

    def _on_slice(self, message: Message) -> None:
        position = as_number(message.get("position"), "position", 0, 1)
        self._plane = brush.Slice(as_index(message.get("axis"), "axis", 3), position)

    def _on_pair(self, message: Message) -> None:
        count = len(self.live.moment.fields)
        pair = [as_index(i, "pair", count) for i in as_list(message.get("pair"), "pair", 2, 2)]
        if pair[0] == pair[1]:
            raise InputError("pair: the phase plane needs two species. Choose different ones.")
        self.panels.choose_pair(pair)

    def _on_prefer(self, message: Message) -> None:
        """Keep the page's own choices, such as its colours, for it to find after a reload."""
        self._board.post("preferences", {"choices": as_string(message.get("choices"), "choices")})

    def _on_text(self, message: Message) -> dict[str, Any]:
        """Return the scenario's text, and the page's draft of it with the changes since made."""
        present = self._text
        return {
            "present": present,
            "text": self._rebased(message) if "text" in message else present,
        }

    @property
    def _text(self) -> str:
        return document.rewritten(self._draft.text, self.live.moment.model.table)

    def _rebased(self, message: Message) -> str:
        draft, base = (as_string(message.get(key, ""), "scenario") for key in ("text", "base"))
        return document.rebased(draft, base, self._text)

    def _on_save(self, _: Message) -> str:
        moment = self.live.moment
        command = continuing_command(save(moment, self._draft.text, self._folder))
        loss = f" {HISTORY_IS_LOST}" if moment.model.kind.has_delay else ""
        return f"Saved at t = {moment.time:.6g}.{loss} To continue: {command}"

    def _on_parameters(self, message: Message) -> None:
        model, given = self.live.moment.model, message.get("values")
        if not isinstance(given, dict):
            raise InputError("parameters: give the value of each by its name.")
        values = {
            as_one_of(name, "parameters", model.parameters): as_number(value, name)
            for name, value in given.items()
        }
        change = f"the change of {', '.join(values)}"
        with self._change(change, by_slider=bool(message.get("bySlider"))):
            self.live.set_parameters(values)
            # A stable state has smoothed its noise away, and nothing could grow beyond the onset.
            low, high = self.panels.episode.extremes[:, 0]
            size = max(abs(high), float(model.species[0].signed))
            if model.domain and model.kind.starts_from_noise and high - low < _FADED * size:
                self.live.set_fields(brush.disturbed(self.live.moment, self._random))
        self._gesture = change

    def _on_formulas(self, message: Message) -> str | None:
        more = (message.get(key, "") for key in ("addition", "species", "removal"))
        model = self.live.moment.model
        edited = editing.with_formulas(model, message.get("formulas"), *more)
        return None if edited.table == model.table else self._edit(edited)

    def _on_scenario(self, message: Message) -> str | None:
        text = self._rebased(message)
        try:
            notice = self._edit(editing.from_text(text, self._first))
        except InputError as error:
            line = document.line_of(re.split(r"[:\s]", str(error))[0], message.get("text", ""))
            raise InputError(f"scenario, line {line}: {error}" if line else str(error)) from None
        self._draft = dataclasses.replace(self._draft, text=text)
        return notice

    def _on_builtin(self, message: Message) -> None:
        self._open(load(as_one_of(message.get("name"), "name", builtin_names())), True)

    def _on_new(self, message: Message) -> None:
        self._open(editing.new_model(*map(message.get, ("name", "species", "space"))), False)

    def _on_paint(self, message: Message) -> str | None:
        now, mode = self.live.moment, as_one_of(message.get("mode"), "mode", brush.MODES)
        covered = brush.coverage(message, now.grid, self._plane)
        if mode in brush.WALL_MODES:
            walls = brush.walled(now, mode, covered)
            if (walls == now.walls).all():
                is_outside = mode == "unwall" and not now.habitat[covered == 1].all()
                return _NO_WALL if is_outside else None
            with self._change("the stroke"):
                self.live.restart(now.with_walls(walls))
        else:
            earlier = self._stroke if np.shape(self._stroke) == covered.shape else 0.0
            fields = brush.painted(now, message, covered, earlier)
            if not covered.any():
                return None
            with self._change("the stroke"):
                self.live.set_fields(fields, by_brush=True)
            self._stroke = np.maximum(earlier, covered)
        self._gesture = "the stroke"
        return None

    def _on_noise(self, _: Message) -> None:
        with self._change("adding noise") as now:
            self.live.set_fields(brush.disturbed(now, self._random))

    def _on_clear_walls(self, _: Message) -> str | None:
        now = self.live.moment
        if not now.walls.any():
            return "There are no walls." + ("" if now.habitat.all() else f" {_NO_WALL}")
        with self._change("clearing the walls"):
            self.live.restart(now.with_walls(np.zeros_like(now.walls)))
        return None


def _needs_new_start(old: Scenario, new: Scenario) -> bool:
    """Say whether the grid, the clock or the start has changed, or no species is left."""

    def setting(model: Scenario) -> tuple[Any, ...]:
        domain, times = simulated_parts(model)
        return not model.domain, len(domain.size), domain.cells, domain.geometry, times.start

    common = set(old.species_names) & set(new.species_names)
    starts = [{n: each.table["species"][n].get("initial") for n in common} for each in (old, new)]
    return setting(old) != setting(new) or not common or repr(starts[0]) != repr(starts[1])
