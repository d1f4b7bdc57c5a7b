"""Keep the panels beside the field up to date, each at the rate that it is worth."""

import threading
import time
from typing import Any, Generic, TypeVar

import numpy as np

from rdsim.explorer import analyses, views
from rdsim.explorer.brush import Slice
from rdsim.explorer.messages import Board
from rdsim.explorer.moment import Array, Moment
from rdsim.explorer.record import Record
from rdsim.explorer.worker import Worker
from rdsim.model.frames import Checkpoint
from rdsim.model.trace import Trace

Entry = TypeVar("Entry")

_MOST_FRAMES = 32  # that are kept for a verdict
_FEWEST_FRAMES = 8  # however large they are
_FRAME_BYTES = 32 * 2**20  # for all of them

_MOST_ROWS = 2**14  # of the trace that a regime is judged from; the older half then goes
_ORBIT_ROWS = 500  # the latest, which the phase plane of a well-mixed model shows
_TRACE_GAP = 0.2  # seconds between updates of the totals
_VERDICT_GAP = 1.0  # the least seconds between verdicts
_VERDICT_REST = 3  # times what the last verdict cost
_LONGEST_REST = 4.0
_HEADROOM = 1.2  # of a new phase plane, over the range of the cells
_SLACK = 3.0  # the same, beyond which the plane is drawn anew
_ROUND_OFF = 1e-9  # of a species' greatest size: a smaller equilibrium value is zero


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

    def __init__(self, first: Moment, rows: Array, is_own_start: bool) -> None:
        self.first, self.is_own_start = first, is_own_start
        count = min(_MOST_FRAMES, max(_FEWEST_FRAMES, _FRAME_BYTES // first.fields.nbytes))
        self.frames: Thinned[Array] = Thinned(count // 2 * 2)
        self.low = np.full(len(first.fields), np.inf)
        self.high = -self.low
        self.last_two = (first, first)
        self.trace = Trace(first.model.species_names, tuple(first.model.observables))
        self.add(first, rows)

    def add(self, moment: Moment, rows: Array) -> None:
        if len(self.trace) > _MOST_ROWS:
            rows = np.concatenate([self.trace.rows[-_MOST_ROWS // 2 :], rows])
            self.trace = Trace(self.trace.species, self.trace.observables)
        self.trace.append(rows)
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
        self._board, self.number, self._generation, self._first_of_model = board, 0, 0, 0
        self._theorist, self._judge = Worker(self._post_theory), Worker(self._post_verdict)
        self._traced = self._judged = 0.0
        self._scales_lock = threading.Lock()
        self._is_due = {"theory": False, "trace": False, "verdict": False}

    @property
    def is_behind(self) -> bool:
        return any(self._is_due.values()) or not (self._theorist.is_idle and self._judge.is_idle)

    def start_afresh(self, moment: Moment, generation: int, record: Record) -> None:
        """Start afresh for another model, or the same one from another time."""
        with self._scales_lock:
            self.record, self._levels = record, np.zeros(len(moment.fields))
            self._generation, self._first_of_model = generation, self.number + 1
        self._reach: Array | None = None
        self._pair = [0, 1][: len(moment.fields)]

    def begin(self, moment: Moment, rows: Array, is_own_start: bool) -> None:
        """Begin an episode, after every change by hand. ``rows`` are those of the trace."""
        self.number += 1
        self.episode = Episode(moment, rows, is_own_start)
        self._record(moment, rows)
        self._is_due = dict.fromkeys(self._is_due, True)
        self._judged = time.monotonic()
        self._board.post("verdict", {"since": moment.time})

    def add(self, moment: Moment, rows: Array) -> None:
        self.episode.add(moment, rows)
        self._record(moment, rows)
        self._is_due |= {"trace": True, "verdict": True}

    def choose_pair(self, pair: list[int]) -> None:
        self._pair, self._is_due["theory"] = pair, True

    def refresh(self) -> None:
        now, episode, number = time.monotonic(), self.episode, self.number
        about = (number, episode.first, episode.is_own_start)
        self._theorist.outdate(number)
        self._judge.outdate(number)
        if self._follow(self._occupied) or self._is_due["theory"]:
            view = (self._pair, self._reach, self.record.peaks)
            self._theorist.submit(number, analyses.theory_view, *about, *view)
            self._is_due["theory"] = False
        if self._is_due["trace"] and now - self._traced > _TRACE_GAP:
            self._traced, self._is_due["trace"] = now, False
            self._board.post("trace", self._trace_view())
        rest = min(max(_VERDICT_GAP, _VERDICT_REST * self._judge.cost), _LONGEST_REST)
        if self._is_due["verdict"] and self._judge.is_idle and now - self._judged > rest:
            self._judged, self._is_due["verdict"] = now, False
            extremes = (episode.low.tolist(), episode.high.tolist())
            checkpoint = Checkpoint({"speeds": episode.speeds()}, *extremes)
            run = (episode.frames.entries(), episode.trace.rows, checkpoint)
            self._judge.submit(number, analyses.verdict_view, *about, *run)

    def close(self) -> None:
        self._theorist.close()
        self._judge.close()

    def _record(self, moment: Moment, rows: Array) -> None:
        self.record.add(self.episode.trace, rows)
        if moment.model.domain and moment.walls.ndim == 1:
            notes = {"generation": 0}
            frame = views.frame(moment, self.episode.extremes, Slice(), notes, is_past=True)
            self.record.add_frame(frame)
        self._post_scales()

    def _post_scales(self) -> None:
        """Tell each species' size: that of its equilibrium if it has one, or else its greatest."""
        with self._scales_lock:
            peaks = self.record.peaks
            sizes = np.where(self._levels > _ROUND_OFF * peaks, self._levels, peaks)
            rounded = [float(f"{size:.2g}") or 1.0 for size in sizes]
            self._board.post("scales", {"generation": self._generation, "sizes": rounded})

    def _trace_view(self) -> dict[str, Any]:
        trace, moment = self.episode.trace, self.episode.last_two[1]
        times, *columns = self.record.rows.T.tolist()
        orbit = None if moment.model.domain else trace.of("mean")[-_ORBIT_ROWS:].tolist()
        return {
            "generation": self._generation,
            "times": times,
            "totals": columns[: len(moment.fields)],
            "observables": columns[len(moment.fields) :],
            "orbit": orbit,
            "spectrum": views.spectrum_view(moment),
        }

    @property
    def _occupied(self) -> Array:
        """Each species' least and greatest value in what the phase plane shows."""
        if self.episode.first.model.domain:
            return self.episode.extremes
        orbit = self.episode.trace.of("mean")[-_ORBIT_ROWS:]
        return np.array([orbit.min(axis=0), orbit.max(axis=0)])

    def _follow(self, extremes: Array) -> bool:
        """Return whether the cells have left the phase plane, or shrunk into a corner of it."""
        # A population that has all but gone needs no closer look.
        least = analyses.GONE / (2 * _SLACK) * self.record.peaks
        needed = np.array([np.minimum(extremes[0], 0), np.maximum(extremes[1], least)])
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
        with self._scales_lock:
            # While a slider moves, a curve that is one step behind is better than none.
            if number < self._first_of_model or (number != self.number and "failure" in view):
                return
            self._levels = np.array(view.pop("levels", self._levels), float)
            self._board.post("theory", view | {"generation": self._generation})
        self._post_scales()

    def _post_verdict(self, number: int, view: dict[str, Any]) -> None:
        if number == self.number:
            self._board.post("verdict", view)
