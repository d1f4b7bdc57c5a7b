"""Keep the panels beside the field up to date, each at the rate that it is worth."""

import time
from typing import Any, Generic, TypeVar

import numpy as np

from rdsim.explorer import analyses, views
from rdsim.explorer.messages import Board
from rdsim.explorer.moment import Array, Moment
from rdsim.explorer.worker import Worker
from rdsim.model.frames import Checkpoint

Entry = TypeVar("Entry")

_MOST_FRAMES = 32  # that are kept for a verdict
_FEWEST_FRAMES = 8  # however large they are
_FRAME_BYTES = 32 * 2**20  # for all of them

_MOST_TOTALS = 300
_TRACE_GAP = 0.2  # seconds between updates of the totals
_VERDICT_GAP = 1.0  # the least seconds between verdicts
_VERDICT_REST = 3  # times what the last verdict cost
_LONGEST_REST = 4.0
_HEADROOM = 1.2  # of a new phase plane, over the range of the cells
_SLACK = 3.0  # the same, beyond which the plane is drawn anew


class Thinned(Generic[Entry]):
    """Entries from the first time to the latest, evenly spaced. When full it drops every other."""

    def __init__(self, most: int) -> None:
        self._most, self._gap = most, 0.0
        self._kept: list[tuple[float, Entry]] = []
        self._latest: list[tuple[float, Entry]] = []

    def add(self, time: float, entry: Entry) -> None:
        self._latest = [(time, entry)]
        if self._kept and time - self._kept[-1][0] <= self._gap:
            return
        self._kept.append(self._latest.pop())
        if len(self._kept) > self._most:
            self._kept = self._kept[::2]
            self._gap = (time - self._kept[0][0]) / len(self._kept)

    def entries(self) -> list[tuple[float, Entry]]:
        return self._kept + self._latest


class Episode:
    """The course of things since the last change by hand: the run that a verdict is about."""

    def __init__(self, first: Moment, is_own_start: bool) -> None:
        self.first, self.is_own_start = first, is_own_start
        count = min(_MOST_FRAMES, max(_FEWEST_FRAMES, _FRAME_BYTES // first.fields.nbytes))
        self.frames: Thinned[Array] = Thinned(count // 2 * 2)
        self.low = np.full(len(first.fields), np.inf)
        self.high = -self.low
        self.last_two = (first, first)
        self.add(first)

    def add(self, moment: Moment) -> None:
        visible = moment.visible()
        self.frames.add(moment.time - self.first.time, visible)
        flat = visible.reshape(len(visible), -1)
        self.extremes = np.array([np.fmin.reduce(flat, 1), np.fmax.reduce(flat, 1)])
        self.low = np.minimum(self.low, self.extremes[0])
        self.high = np.maximum(self.high, self.extremes[1])
        self.last_two = (self.last_two[1], moment)

    def speeds(self) -> list[float]:
        """Return each species' latest r.m.s. rate of change."""
        before, now = self.last_two
        if now.time == before.time:
            return []
        with np.errstate(over="ignore", invalid="ignore"):
            squares = ((now.fields - before.fields) ** 2).reshape(len(now.fields), -1).sum(axis=1)
            return list(np.sqrt(squares / now.inside.sum()) / (now.time - before.time))


class Panels:
    def __init__(self, board: Board) -> None:
        self._board, self._number, self._generation, self._first_of_model = board, 0, 0, 0
        self._theorist, self._judge = Worker(self._post_theory), Worker(self._post_verdict)
        self._traced = self._judged = 0.0
        self._is_due = {"theory": False, "trace": False, "verdict": False}

    @property
    def is_behind(self) -> bool:
        return any(self._is_due.values()) or not (self._theorist.is_idle and self._judge.is_idle)

    def start_afresh(self, moment: Moment, generation: int) -> None:
        """Start afresh for another model, or the same one from its start."""
        self._totals: Thinned[Array] = Thinned(_MOST_TOTALS)
        self._reach: Array | None = None
        self._generation, self._first_of_model = generation, self._number + 1
        self._pair = [0, 1][: len(moment.fields)]

    def begin(self, moment: Moment, totals: Array, is_own_start: bool) -> None:
        """Begin an episode, after every change by hand."""
        self._number += 1
        self.episode = Episode(moment, is_own_start)
        self._totals.add(moment.time, totals)
        self._is_due = dict.fromkeys(self._is_due, True)
        self._judged = time.monotonic()
        self._board.post("verdict", {"since": moment.time})

    def add(self, moment: Moment, totals: Array) -> None:
        self.episode.add(moment)
        self._totals.add(moment.time, totals)
        self._is_due |= {"trace": True, "verdict": True}

    def choose_pair(self, pair: list[int]) -> None:
        self._pair, self._is_due["theory"] = pair, True

    def refresh(self) -> None:
        now, episode, number = time.monotonic(), self.episode, self._number
        about = (number, episode.first, episode.is_own_start)
        self._theorist.outdate(number)
        self._judge.outdate(number)
        if self._follow(episode.extremes) or self._is_due["theory"]:
            self._theorist.submit(number, analyses.theory_view, *about, self._pair, self._reach)
            self._is_due["theory"] = False
        if self._is_due["trace"] and now - self._traced > _TRACE_GAP:
            self._traced, self._is_due["trace"] = now, False
            times, totals = zip(*self._totals.entries(), strict=True)
            trace = {"times": times, "totals": np.transpose(totals).tolist()}
            self._board.post(
                "trace", trace | {"spectrum": views.spectrum_view(episode.last_two[1])}
            )
        rest = min(max(_VERDICT_GAP, _VERDICT_REST * self._judge.cost), _LONGEST_REST)
        if self._is_due["verdict"] and self._judge.is_idle and now - self._judged > rest:
            self._judged, self._is_due["verdict"] = now, False
            extremes = (episode.low.tolist(), episode.high.tolist())
            checkpoint = Checkpoint({"speeds": episode.speeds()}, *extremes)
            states = episode.frames.entries()
            self._judge.submit(number, analyses.verdict_view, *about, states, checkpoint)

    def close(self) -> None:
        self._theorist.close()
        self._judge.close()

    def _follow(self, extremes: Array) -> bool:
        """Return whether the cells have left the phase plane, or shrunk into a corner of it."""
        needed = np.array([np.minimum(extremes[0], 0), np.maximum(extremes[1], 0)])
        reach = self._reach
        if reach is not None:
            with np.errstate(over="ignore"):
                sizes, needs = np.abs(reach).max(axis=0), np.abs(needed).max(axis=0)
                overflows = np.abs(needed) - np.abs(reach) > 0.02 * sizes
                if not overflows.any() and (sizes <= _SLACK * needs).all():
                    return False
        self._reach = _HEADROOM * needed.clip(-1e300, 1e300)
        return True

    def _post_theory(self, number: int, view: dict[str, Any]) -> None:
        # While a slider moves, a curve that is one step behind is better than none.
        if number == self._number or (number >= self._first_of_model and "failure" not in view):
            self._board.post("theory", view | {"generation": self._generation})

    def _post_verdict(self, number: int, view: dict[str, Any]) -> None:
        if number == self._number:
            self._board.post("verdict", view)
