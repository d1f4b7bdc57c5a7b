"""What has happened since the start, as far as the page draws it. A reload finds it again."""

import copy

import numpy as np

from rdsim.explorer.moment import Array
from rdsim.model.scenario.model import Scenario
from rdsim.model.trace import Trace

_MOST_ROWS = 2000  # of the trace, beyond which it is thinned to about half
_MOST_FRAMES = 1000  # of a line's past, which is as many as the page keeps
_MOST_FRAME_BYTES = 8 * 2**20


class Record:
    """Its attributes are replaced and never changed, so copies and other threads may share them.

    Attributes:
        names: Those of the species and then of the observables.
        rows: Each has the time, every species' total and every observable.
        peaks: Each species' greatest size.
        past: The latest frames of a model on a line, as the page reads them.
    """

    def __init__(self, model: Scenario) -> None:
        self.names = (*model.species_names, *model.observables)
        self.rows, self.peaks = np.empty((0, 1 + len(self.names))), np.zeros(len(model.species))
        self.past: tuple[bytes, ...] = ()

    @property
    def size(self) -> int:
        return self.rows.nbytes + (len(self.past) * len(self.past[-1]) if self.past else 0)

    def copy(self) -> "Record":
        return copy.copy(self)

    def add(self, trace: Trace, rows: Array) -> None:
        """Take in rows that are laid out as those of the ``trace``."""
        observed = rows[:, len(trace.columns) - len(trace.observables) : len(trace.columns)]
        new = np.column_stack([rows[:, 0], trace.of("total", rows), observed])
        self.rows = np.concatenate([self.rows, new])
        if len(self.rows) > _MOST_ROWS:
            self.rows = _extremes(self.rows, _MOST_ROWS // (4 * len(self.names)))
        sizes = np.maximum(trace.of("max", rows), -trace.of("min", rows))
        self.peaks = np.fmax.reduce([self.peaks, *sizes])

    def add_frame(self, frame: bytes) -> None:
        self.past = (*self.past, frame)[-min(_MOST_FRAMES, 1 + _MOST_FRAME_BYTES // len(frame)) :]


def _extremes(rows: Array, spans: int) -> Array:
    """Keep the rows in which some column is least or greatest within one of equal spans of time."""
    times = rows[:, 0]
    starts = np.unique(np.searchsorted(times, np.linspace(times[0], times[-1], spans, False)))
    ends = np.append(starts[1:], len(rows))
    span = np.repeat(np.arange(len(starts)), ends - starts)
    orders = (np.lexsort((column, span)) for column in rows[:, 1:].T)
    kept = [order[np.append(starts, ends - 1)] for order in orders]
    return rows[np.union1d(kept, [0, len(rows) - 1])]
