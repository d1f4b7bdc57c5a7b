"""The kind of pattern in a run, from how the last frame came about as well as how it looks."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rdsim.measurement.fronts import Front
from rdsim.measurement.history import Array, History, spread_sample
from rdsim.measurement.pattern import Appearance, Pattern
from rdsim.measurement.waves import correlation, loop

# The least turnover of an oscillation: the angle through which its phase turns.
_OSCILLATING = 3 * math.pi
_MOVING = 0.5  # the least of a front. The turnover is the r.m.s. rate × the time/the deviation
_SAME_PLACES = 0.7  # a correlation between frames, above which the crests have not moved
_THIN = 0.12  # the most scatter about the loop in waves that have order
_THIN_WITH_CORES = 0.17  # the same in spirals, whose cores add to it
_BARE = 0.05  # the density of the ground between patches, over the greatest
_BARE_SHARE = 0.3  # the share of the cells that is such ground in a sparse field
_LEVEL_GROUND = 0.08  # the least share of the cells, for a front to run into
_MOST_FRONTS = 4  # patches that spread, beyond which they make a patchwork
_MOST_CRESTS = 30  # in the wake of a front
_SAMPLE = 2048  # cells
_FRAMES = 24  # that are compared for their shape
_ONE_SHAPE = 0.8  # of the frames' variance. A travelling wave has two shapes, with a half each


@dataclass(frozen=True)
class Circumstances:
    """What the last frame cannot show. The functions are called only where they matter."""

    rate: float  # the first species' r.m.s. rate of change
    is_stationary: bool
    is_forced: Callable[[], bool]  # the boundary or the habitat allows no uniform state
    has_band: bool  # of wavelengths that grow
    diffuse_alike: bool  # so that, without a band, nothing sets the distance between spots
    front: Callable[[], Front | None]
    drifts: bool = False  # in a current, where a band that ends is a defect and no spiral's tip


def in_motion(appearance: Appearance, history: History, known: Circumstances) -> Pattern:
    pattern = appearance.pattern
    if pattern.kind in ("uniform", "extinct"):
        return pattern
    kind = _kind(appearance, history, known)
    if kind == pattern.kind:
        return pattern
    if kind is None:
        return appearance.periodic_pattern
    return appearance.named(kind)


def _kind(appearance: Appearance, history: History, known: Circumstances) -> str | None:
    """Name the kind, or return None where the pattern is a periodic one after all."""
    still, field = appearance.pattern.kind, history.field(-1)
    size = float(np.nanmax(np.abs(field)))  # squares may underflow
    turnover = known.rate / size * history.times[-1] / float(np.nanstd(field / size))
    oscillates = turnover > _OSCILLATING and _has_shifted(history)
    others = (history.field(-1, i) for i in range(1, len(history.names)))
    cycle = loop(field, list(others)) if oscillates else None
    is_orderly = cycle is not None and cycle.is_closed and cycle.scatter < _THIN
    is_sparse = oscillates and _bare_share(field) > _BARE_SHARE
    thin = _THIN if is_sparse else _THIN_WITH_CORES
    if oscillates and known.drifts and known.has_band and appearance.is_periodic:
        return "waves"
    if cycle and cycle.is_closed and cycle.scatter < thin and cycle.tips(history.periodic):
        return "spirals"
    if appearance.is_periodic and not oscillates:
        if known.has_band or (
            known.is_stationary and appearance.is_broad and not known.is_forced()
        ):
            is_lone = still == "patches" and appearance.layout.count == 1
            return still if is_lone and not appearance.is_broad else None
        is_scattered = known.diffuse_alike and still != "stripes" and still != "squares"
        if not appearance.is_broad and is_scattered and appearance.layout.has_background:
            still = "patches"
        elif not appearance.is_broad:
            # At some radii a lone ring has the spectrum of stripes.
            is_lone = appearance.layout.has_background and appearance.layout.count <= _MOST_FRONTS
            front = known.front() if is_lone else None
            return front.kind if front and front.has_travelled and front.crests == 1 else still
    layout = appearance.layout
    if known.is_stationary and known.is_forced():
        return "profile"
    may_advance = layout.background_share >= _LEVEL_GROUND and (
        oscillates or layout.count <= _MOST_CRESTS
    )
    if may_advance and (front := known.front()):
        is_train = front.crests > 1 and is_orderly and not front.has_resident
        if is_train:
            return "waves"
        if layout.count <= _MOST_FRONTS or front.crests > 1:
            # A ring that has hardly left its place is a patch with a hollow middle.
            is_clear = front.kind == "front" or turnover > math.pi
            return front.kind if front.has_travelled and is_clear else still
    if oscillates:
        if appearance.is_broad and known.is_forced() and _keeps_its_shape(history):
            return "profile"
        if is_orderly:
            return "pulse" if still == "patches" and layout.count == 1 else "waves"
        is_smooth = appearance.periodic_pattern.kind == "stripes" or still == "profile"
        is_wandering = cycle is not None and not known.has_band and field.ndim > 1
        if is_sparse and (still == "irregular" or is_wandering):
            return "patches"
        return "waves" if is_smooth else still
    if still == "patches" and layout.has_two_levels and layout.count == 1:
        return "front" if turnover > _MOVING and not known.is_stationary else still
    return "profile" if appearance.is_periodic and still == "stripes" else still


def _bare_share(field: Array) -> float:
    return float(np.sum(np.abs(field) < _BARE * np.nanmax(field)) / np.isfinite(field).sum())


def _keeps_its_shape(history: History) -> bool:
    """Return whether the later frames are one shape that swells and shrinks, or changes sign."""
    cells = spread_sample(history.field(-1).size, _SAMPLE)
    later = np.unique(np.linspace(history.last / 2, history.last, _FRAMES).astype(int))
    table = np.array([history.field(i).take(cells) for i in later.tolist()])
    table = table[:, np.isfinite(table).all(axis=0)]
    table -= table.mean(axis=1, keepdims=True)
    squares = np.linalg.svd(table / (np.abs(table).max() or 1.0), compute_uv=False) ** 2
    return bool(squares[0] > _ONE_SHAPE * squares.sum())


def _has_shifted(history: History) -> bool:
    """Return whether the crests have moved. One frame alone may meet a cycle in the same phase."""
    last = history.last
    earlier = {i for i in (last - 1, last - 2, 7 * last // 8, 3 * last // 4) if 2 * i >= last}
    now = history.field(-1)
    cells = spread_sample(now.size, _SAMPLE)
    return not earlier or any(
        correlation(now.take(cells), history.field(i).take(cells)) < _SAME_PLACES
        for i in sorted(earlier, reverse=True)
    )
