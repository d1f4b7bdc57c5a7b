"""Cycles in a run's trace: their period, and the frames that can show them."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rdsim.model.frames import Frames
from rdsim.model.trace import Trace

Array = NDArray[np.float64]

FRAMES_PER_CYCLE = 8  # which look like smooth motion
LEAST_FRAMES_PER_CYCLE = 4  # with fewer, a cycle beats against the frames

# The least swing that shows in a picture, as a part of the species' range over the whole run.
# Extremes need more, since they flicker as a peak passes from one cell to the next.
_VISIBLE = {"mean": 0.05, "probe": 0.05, "min": 0.3, "max": 0.3}
_VISIBLE_IN_NOISE = {"mean": 0.4}
_REGULAR = 0.25  # with noise, the cycles' lengths must vary by less than this share
_FAINT = 1e-4  # of a species' size: a swing below this may be the solver's own
_LEAST_TURNS = 3  # one whole cycle, from a maximum to the next
_LEAST_PICTURED = 2 * LEAST_FRAMES_PER_CYCLE  # frames of a late stretch
_MOST_PICTURED = 20 * FRAMES_PER_CYCLE
_LEAST_SHOWN_PER_CYCLE = 6  # rows or frames of a picture that covers the whole run

_SMOOTH = ("mean", "probe", "moment")  # signals that do not flicker, with the mean first
_STILL = 1e-6  # of a species' size: with no greater swing, it says nothing of the regime
_POINTS_PER_CYCLE = 256  # at which two cycles are compared
_MOST_RISES = 8  # within one period, as after three doublings
_REPEATS = 0.05  # the r.m.s. difference between two cycles, over the standard deviation
_LASTS = 0.05  # the change in the ranges of a cycle over a quarter of the run, over its swing
_LEAST_IRREGULAR_TURNS = 6  # in the later half of a run
_FADES = 2.0  # the ratio of the swings in the last two quarters, beyond which they have a trend
_DRIFTS = 2.5  # the same for the change of a mean over its standard deviation; a ramp has 3.5


class Regime(NamedTuple):
    """How a run that is not steady goes on. ``since`` begins the stretch that shows it."""

    kind: str
    period: float | None
    since: float


def turning_points(values: Array, least_swing: float) -> list[int]:
    """Return the indices of alternate maxima and minima, with at least this swing on both sides."""
    rises = np.diff(values) > 0
    candidates = [*(np.flatnonzero(rises[1:] != rises[:-1]) + 1).tolist(), len(values) - 1]
    found, direction = [], 0
    low, high = (0, values[0]), (0, values[0])
    for point in zip(candidates, values[candidates].tolist(), strict=True):
        low = point if point[1] < low[1] else low
        high = point if point[1] > high[1] else high
        if direction <= 0 and point[1] - low[1] >= least_swing:
            found += [low[0]] if direction else []
            direction, high = 1, point
        elif direction >= 0 and high[1] - point[1] >= least_swing:
            found += [high[0]] if direction else []
            direction, low = -1, point
    return found


def visible_turns(trace: Trace, is_noisy: bool = False) -> Array:
    """Return the times of the maxima and minima of the plainest oscillation that a picture would
    show.

    It must still go on in the later half of the trace. Without one the result is empty.
    """
    times, visible = trace.times, _VISIBLE_IN_NOISE if is_noisy else _VISIBLE
    late = np.searchsorted(times, (times[0] + times[-1]) / 2)
    low, high = trace.of("min").min(axis=0), trace.of("max").max(axis=0)
    ranges = np.maximum(high - low, _FAINT * np.maximum(high, -low))
    signals = np.hstack([trace.of(quantity) for quantity in visible])
    least = np.outer(list(visible.values()), ranges).ravel()
    swings = np.ptp(signals[late:], axis=0)
    for column in sorted(np.flatnonzero(swings > least), key=lambda i: -swings[i] / least[i]):
        turns = turning_points(signals[:, column], max(least[column], swings[column] / 4))
        if len(turns) < _LEAST_TURNS or turns[-2] < late:
            continue
        cycles = times[turns[2:]] - times[turns[:-2]]
        if not is_noisy or (
            len(cycles) > _LEAST_TURNS and np.std(cycles) < _REGULAR * np.mean(cycles)
        ):
            return times[turns]
    return times[:0]


def cycle_time(turns: Array) -> float:
    """Return the typical time from one maximum to the next, in the later half of these turns."""
    return float(np.median((turns[2:] - turns[:-2])[(len(turns) - 2) // 2 :]))


def pictured(frames: Frames, most: int, is_noisy: bool = False) -> list[int]:
    """Return the frames for a picture of the course in time, evenly spread and ending with the
    last.

    They cover the whole run, or else the latest stretch in which they show no false cycle.
    """
    times = np.array(frames.times)
    turns = visible_turns(frames.trace, is_noisy) if len(frames.trace) else times[:0]
    first = _first_to_picture(times, turns, most) if len(turns) else 0
    last, step = len(times) - 1, math.ceil((len(times) - first) / most)
    return list(range(first + (last - first) % step, last + 1, step))


def _first_to_picture(times: Array, turns: Array, most: int) -> int:
    gaps, cycle = np.diff(times), cycle_time(turns)
    around = np.searchsorted(times, turns[1:-1]) - 1  # the gap in which each cycle has its middle
    missed = around[(LEAST_FRAMES_PER_CYCLE - 1) * gaps[around] > turns[2:] - turns[:-2]]
    first = 0
    if len(missed):
        too_long = np.flatnonzero(LEAST_FRAMES_PER_CYCLE * gaps > cycle)
        first = 1 + int(np.append(missed, too_long).max())
    if len(times) - first < _LEAST_PICTURED:  # no stretch would do
        return 0
    if (times[-1] - times[first]) / cycle * _LEAST_SHOWN_PER_CYCLE <= most:
        return first
    stride = max(1, math.floor(cycle / FRAMES_PER_CYCLE / gaps[-1]))
    return max(first, len(times) - min(most, _MOST_PICTURED) * stride)


def regime_of(trace: Trace) -> Regime:
    """Tell whether a run that has not come to rest is periodic, irregular or transient."""
    times = trace.times
    quarter = (times[-1] - times[0]) / 4
    late = times >= times[-1] - 2 * quarter
    signals, transient = _scaled_signals(trace, late), Regime("transient", None, times[0])
    if not signals.size or len(times) < _LEAST_IRREGULAR_TURNS:
        return transient
    course = _Course(times, signals)
    swings = np.ptp(signals[late], axis=0)
    # A mean keeps the best time, since a pattern that drifts slowly does not disturb it.
    is_mean = (np.arange(len(swings)) % len(_SMOOTH) == 0) & (swings > _REPEATS)
    for column in np.argsort(-swings - is_mean)[:_MOST_RISES]:
        if period := course.period(column, quarter):
            if not course.lasts(period, quarter):
                return transient
            return Regime("periodic", period, times[-1] - period)
    if _has_trend(trace, quarter):
        return transient
    main = signals[late, swings.argmax()]
    extremes = main[turning_points(main, swings.max() / 4)]
    if len(extremes) < _LEAST_IRREGULAR_TURNS:
        return transient
    changes = np.sign(np.diff(np.abs(np.diff(extremes))[::2]))
    is_monotone = len(changes) > 1 and abs(changes.sum()) == len(changes)
    return transient if is_monotone else Regime("irregular", None, times[-1] - 2 * quarter)


def _scaled_signals(trace: Trace, late: NDArray[np.bool_]) -> Array:
    """Return the smooth signals of the species that still change, each over its species' late
    swing.
    """
    signals = np.stack([trace.of(quantity) for quantity in _SMOOTH], axis=2)
    swings = np.ptp(signals[late], axis=0).max(axis=1)
    sizes = np.maximum(trace.of("max").max(axis=0), -trace.of("min").min(axis=0))
    changing = swings > _STILL * sizes
    return (signals[:, changing] / swings[changing, None]).reshape(len(signals), -1)


def _has_trend(trace: Trace, quarter: float) -> bool:
    """Say whether some species' mean drifts, or its swings grow or fade, in the later half."""
    times = trace.times[-1] - quarter * np.linspace(2, 0, 4096)
    for mean, probe in zip(trace.of("mean").T, trace.of("probe").T, strict=True):
        means, probes = (np.interp(times, trace.times, x).reshape(2, -1) for x in (mean, probe))
        if np.ptp(means.mean(axis=1)) > max(
            _DRIFTS * means.std(axis=1).mean(), 0.01 * np.abs(means).max()
        ):
            return True
        swings = np.maximum(means.std(axis=1), probes.std(axis=1))
        if swings.max() > max(_FADES * swings.min(), _FAINT * np.abs(mean).max()):
            return True
    return False


class _Course:
    """Signals as functions of the time, by monotone cubics, which do not ring at a jump."""

    def __init__(self, times: Array, signals: Array) -> None:
        self._signals, self._duration = signals, times[-1] - times[0]
        # The two rows of an event are moved a trifle apart.
        self._times = times - times[-1] - 1e-13 * self._duration * np.arange(len(times))[::-1]

    @functools.cached_property
    def _at(self) -> Callable[[Array], Array]:
        from scipy.interpolate import PchipInterpolator  # it takes longer than a short run

        found: Callable[[Array], Array] = PchipInterpolator(self._times, self._signals)
        return found

    def period(self, column: int, quarter: float) -> float | None:
        """Return the least time between rises of one signal after which all signals repeat."""
        rises = self._rises(column, quarter)
        for count in range(1, min(_MOST_RISES, (len(rises) - 1) // 2) + 1):
            cycles = min(
                (len(rises) - 1) // count, max(2, int(quarter / (rises[-1] - rises[-1 - count])))
            )
            period = float(rises[-1] - rises[-1 - cycles * count]) / cycles
            last = [
                self._cycle(period, back * period)
                for back in range(3 if 3 * period < self._duration else 2)
            ]
            spread = np.sqrt(last[0].var(axis=0).sum())
            if all(
                np.sqrt(np.square(last[0] - other).mean(axis=0).sum()) < _REPEATS * back * spread
                for back, other in enumerate(last[1:], 1)
            ):
                return float(f"{period:.7g}")
        return None

    def lasts(self, period: float, quarter: float) -> bool:
        """Say whether the last cycle spans the same values as one a quarter of the run before."""
        now, before = (
            self._cycle(period, back) for back in (0, max(quarter // period, 1) * period)
        )
        changes = [
            np.ptp(now, axis=0) - np.ptp(before, axis=0),
            (now - before).mean(axis=0)[:: len(_SMOOTH)],
        ]
        return bool(max(np.abs(change).max() for change in changes) < _LASTS)

    def _cycle(self, period: float, back: float) -> Array:
        phases = (np.arange(_POINTS_PER_CYCLE) + 0.5) / _POINTS_PER_CYCLE
        return np.asarray(self._at(-back - period * phases))

    def _rises(self, column: int, quarter: float) -> Array:
        """Return the times at which a signal rises through the middle of its late range."""
        values = self._signals[:, column]
        late = values[self._times >= -2 * quarter]
        offsets = values - (late.min() + late.max()) / 2
        # Only a passage from well below the middle to well above it counts.
        clear = np.flatnonzero(np.abs(offsets) > np.ptp(late) / 8)
        upward = (offsets[clear[:-1]] < 0) & (offsets[clear[1:]] > 0)
        low, high = self._times[clear[:-1][upward]], self._times[clear[1:][upward]]
        if len(low) < 3:  # too few for a period, which takes two cycles
            return high
        for _ in range(40):
            middle = (low + high) / 2
            is_above = self._at(middle)[:, column] > (late.min() + late.max()) / 2
            low, high = np.where(is_above, low, middle), np.where(is_above, middle, high)
        return high
