"""When the events of a scenario happen."""

import heapq
import itertools
import math
from collections.abc import Iterator, Sequence

from rdsim.model.scenario.terms import Event

# Times that differ by less than this part are one, as 3 × 0.1 and 0.3 are. It is no round number,
# so that no time that a user writes lies on the edge.
SAME_TIME = 2.0**-33


def event_times(
    events: Sequence[Event], after: float, until: float
) -> Iterator[tuple[float, list[Event]]]:
    """Yield the times later than ``after`` and no later than ``until``, each with its events in
    order.

    Stretches of time that adjoin thus share none, and miss none.
    """
    low, high = after * (1 + SAME_TIME), until * (1 + SAME_TIME)
    merged = heapq.merge(
        *(zip(_times(e, low, high), itertools.repeat(i)) for i, e in enumerate(events))
    )
    first, group = 0.0, list[int]()
    for time, index in itertools.chain(merged, [(math.inf, -1)]):
        if group and time > first * (1 + SAME_TIME):
            moment = until if first >= until * (1 - SAME_TIME) else first
            yield moment, [events[i] for i in sorted(group)]
            group = []
        first = first if group else time
        group.append(index)


def next_event_time(events: Sequence[Event], after: float) -> float:
    """Return the time of the next event, or infinity if there is none."""
    return next((time for time, _ in event_times(events, after, math.inf)), math.inf)


def _times(event: Event, low: float, high: float) -> Iterator[float]:
    if event.every is None:
        if event.at is not None and low < event.at <= high:
            yield event.at
        return
    start = event.at or 0.0
    first = max(math.floor((low - start) / event.every), 1 if event.at is None else 0)
    for count in itertools.count(first):
        time = start + count * event.every
        if time > high:
            return
        if time > low:
            yield time
