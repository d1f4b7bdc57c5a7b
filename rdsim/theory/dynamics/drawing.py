"""All that a phase portrait shows, and its window, starts and duration unless they are given."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from rdsim.theory.analysis.equilibrium import Equilibrium
from rdsim.theory.dynamics.basins import Basins, LimitSet
from rdsim.theory.dynamics.cycle_search import spread_points
from rdsim.theory.dynamics.cycles import Cycle
from rdsim.theory.dynamics.orbits import ROUGH, Arc
from rdsim.theory.dynamics.vector_field import Array, Mask, VectorField

_HEADROOM = 1.15  # the window's top, over the greatest value that it must hold
_ROOM_TO_WIND = 1.5  # the same over an inner equilibrium, round which orbits wind
_ROOM_ON_LINE = 1.2  # the same for one species, whose orbits cannot wind
_HALF_WIDTH = 0.7  # of the window of a signed species, over the range that it must hold
_MARGIN = 0.04  # round the orbits, as a share of their range
_INSET = 0.05  # of the starts from the window's edge, as a share of the window
_SPREAD = 0.85  # the share of the window that they cover
_MAX_STARTS = 6  # of the orbits that are drawn
_OFFSET = 0.1  # of a start from an equilibrium, in typical sizes
_OFFSET_SHARE = 0.3  # the same, as a share of the way to the next limit set
_TRIAL_ARCS = 6  # for which an orbit is followed to choose the duration
_MAX_TRIAL_ARCS = 24  # the same, for one that is far away
_AWAY = 10  # an orbit is far away at so many times the size of its start
_GROWING = 1.01  # and it runs away if it grows by this factor in an arc
_SETTLED = 0.005  # the distance from its end at which an orbit has arrived, over its span
_OVERTIME = 1.2  # the duration, over the time of that arrival
_MOST_ORBITS = 0.75  # the share of the orbits that are shown until they arrive
_FEWEST_LAPS = 4  # of the slowest cycle, in the duration
_MOST_LAPS = 10  # of the slowest cycle, in the duration


@dataclass(frozen=True, eq=False)
class Orbit:
    """One solution of the kinetics.

    Attributes:
        times: Shape (points,). They are closer where the orbit moves fast.
        states: Shape (species, points).
    """

    times: Array
    states: Array


@dataclass(frozen=True, eq=False)
class BasinMap:
    """``pixels``, as (y, x) over the window, index ``attractors`` or are UNDECIDED or ESCAPES."""

    pixels: np.ndarray
    attractors: Sequence[str]
    exact: bool  # whether every border is a known separatrix or cycle


@dataclass(frozen=True, eq=False)
class PortraitDrawing:
    title: str
    species: Sequence[str]
    window: Array  # (species, 2)
    rate: Callable[[Array], Array]  # of states as (species, ...)
    stays_zero: Mask  # for each species, whether its own zero is a nullcline
    equilibria: Sequence[Equilibrium]
    continua: Sequence[Array]  # some points of each, one a row
    orbits: Sequence[Orbit]
    cycles: Sequence[Cycle]
    separatrices: Sequence[tuple[str, Orbit]]  # "stable" or "unstable"
    basins: BasinMap | None  # in the plane only


def default_window(field: VectorField, sets: Sequence[LimitSet], held: Sequence[Array]) -> Array:
    """Return a window round the limit sets and the points ``held``, in scaled states by species."""
    points = np.hstack([limit.points for limit in sets] or [np.full((field.n, 1), 0.5)])
    low, high = points.min(axis=1), points.max(axis=1)
    middle, half = (low + high) / 2, np.maximum(_HALF_WIDTH * (high - low), 1.0)
    inner = [s.points[:, 0] for s in sets if s.points.shape[1] == 1 and (s.points > 0).all()]
    room = _ROOM_TO_WIND if field.n > 1 else _ROOM_ON_LINE
    top = np.max([_HEADROOM * high, *(room * state for state in inner), np.ones(field.n)], axis=0)
    low, high = np.where(field.nonnegative, [0 * top, top], [middle - half, middle + half])
    if held:
        least, most = np.hstack(held).min(axis=1), np.hstack(held).max(axis=1)
        margin = _MARGIN * (np.maximum(high, most) - np.minimum(low, least))
        low, high = np.minimum(low, least - margin), np.maximum(high, most + margin)
    return np.column_stack([np.where(field.nonnegative, 0.0, low), high])


def default_starts(field: VectorField, sets: Sequence[LimitSet], window: Array) -> list[Array]:
    """Return some starts over the window, and one near each inner state that attracts or repels."""
    low = np.where(field.nonnegative, window[:, 0].clip(0.0), window[:, 0])
    span = (window[:, 1] - low).clip(0.0)
    if field.n == 1:
        rests = sorted(s.points[0, 0] for s in sets if 0 < s.points[0, 0] - low[0] < span[0])
        edges = [low[0], *rests, low[0] + span[0]]
        return [
            np.array([a + share * (b - a)])
            for a, b in pairwise(edges)
            for share in (1 - _SPREAD, _SPREAD)
        ]
    starts = list(
        low + span * (_INSET + _SPREAD * spread_points(field.n, 4 if field.n == 2 else 2))
    )
    for limit in sets:
        state = limit.points[:, 0]
        inner = limit.points.shape[1] == 1 and (state[field.nonnegative] > 0).all()
        if inner and (limit.attracts or limit.repels) and len(starts) < _MAX_STARTS:
            gaps = [np.abs(s.points.T - state).max(axis=1).min() for s in sets if s is not limit]
            starts.append(
                state + min([_OFFSET, *(_OFFSET_SHARE * gap for gap in gaps)]) * np.eye(field.n)[0]
            )
    return starts


def trial_orbit(basins: Basins, start: Array) -> tuple[Arc, bool]:
    """Return enough of an orbit to tell its time scale, and whether it grows without bound.

    Being far away is not enough for that: an outbreak is many times its start, and returns.
    """
    away = _AWAY * max(1.0, np.abs(start).max())
    arcs, runs_away = [], False
    for arc in basins.flow.unbounded().arcs(
        start, basins.time_weight, _MAX_TRIAL_ARCS, False, ROUGH
    ):
        arcs.append(arc)
        first, last = np.abs(arc.states[:, [0, -1]]).max(axis=0)
        runs_away = last > away and (last > _GROWING * first or (runs_away and not arc.is_whole))
        if basins.limit_set_reached(arc) >= 0 or (len(arcs) >= _TRIAL_ARCS and last <= away):
            break
    orbit = Arc.joined(arcs)
    if runs_away:
        orbit = orbit[: int((np.abs(orbit.states).max(axis=0) > away).argmax())]
    return orbit, bool(runs_away)


def default_duration(trials: Sequence[Arc], periods: Sequence[float], fallback: float) -> float:
    """Return a time long enough for most orbits to settle, and for a few laps of every cycle."""
    durations = []
    for arc in trials:
        # Each species against its own range, so that a large one does not hide the others.
        spans = np.ptp(arc.states, axis=1)
        spans = np.maximum(spans, min(spans.max(), 1.0))
        moving = (np.abs(arc.states.T - arc.states[:, -1]) > _SETTLED * spans).any(axis=1)
        if moving.any():
            durations.append(_OVERTIME * arc.times[moving][-1])
    duration = float(np.quantile(durations, _MOST_ORBITS)) if durations else 0.0
    if periods:
        duration = float(np.clip(duration, _FEWEST_LAPS * max(periods), _MOST_LAPS * max(periods)))
    return float(f"{duration or fallback:.2g}")
