"""A front or a pulse in the frames of a run: its speed, and the states on either side.

With D the diffusivity and κ the curvature, a front that tends to the speed c moves at

    v = c - Dκ + βκ²                                      if its shape has settled, and at
    v = c - Dκ (1 - √(π / rτ)) - 3D / cτ,   r = c² / 4D,   if it is pulled.

3D / cτ is Bramson's lag, with τ = t - t₀ the front's age. The root allows for the leading edge,
which pulls the front, being less curved than the front is. Which law holds is read from the
speeds: the second is taken only if they have risen by just as much as it says.
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rdsim.measurement.change import extremes
from rdsim.measurement.edges import Edge, circling_edge, leading_edge, ray
from rdsim.measurement.history import Array, History, spread_sample
from rdsim.measurement.tracking import Track, follow

_FITTED = 4  # intervals, the last ones
_ORIGINS = np.linspace(-0.6, 0.5, 221)[:, None]  # t₀, as parts of the time when the fit begins
_EXPLAINED = 0.3  # the most of the speeds' spread that a law may leave over
_LEAST_CHANGE = 0.1  # of the curvature, for its effect to be fitted
_LEAST_BEND = 1e-3  # curvature times width
_DOUBT = 0.1  # of an extrapolation, or of a speed that was seen only once
_ITERATIONS = 4  # c is on both sides of the pulled law

_LOOKS = 8  # frames in which an edge is sought, if the last has none
_INTERVALS = 5  # over which it is followed, in the later half of its time
_FREE = 0.95  # the share of an edge whose way must be free
_ROOMY = 0.6  # the share of an edge that must have room ahead
_GOOD_ENOUGH = 0.005  # an uncertainty, of the speed
_RETRIES = 2  # earlier frames that are tried if too little has
_EARLIER = 0.65  # the time of each, over that of the one before
_FEWEST = 4  # frames up to an edge, for a sound fit
_SAME_SHAPE = 0.15  # the most by which its slope may change meanwhile
_ABSENT = 0.01  # of a species' greatest value across the front
_RECOVERED = 0.25  # of a pulse's height
_SAME_WAY = 0.9  # the least cosine between the normals of one side of a front
_SAMPLE = 256  # cells that stand for the ground ahead


@dataclass(frozen=True)
class Limit:
    speed: float
    uncertainty: float
    approach: str


def limit(track: Track, width: float, diffusivity: float | None, is_shared: bool) -> Limit:
    """``diffusivity`` is the leading species', and ``is_shared`` if all the others have it too."""
    count = min(_FITTED, max(2, len(track.speeds) - 1))
    times, speeds = track.times[-count - 1 :], track.speeds[-count:]
    curvatures = _interval_means(track.curvatures[-count - 1 :])
    flat = speeds + (diffusivity or 0.0) * curvatures
    if diffusivity and len(flat) > 1 and flat[-1] > flat[0] > 0 and times[0] > 0:
        speed, misfit = _pulled(times, flat, curvatures, diffusivity)
        if misfit < _EXPLAINED * flat.std():
            return Limit(speed, _DOUBT * (speed - flat[-1]) + misfit + track.scatter, "algebraic")
    speed, drift = float(flat[-1]), _remaining_drift(times, flat)
    bend = np.abs(curvatures).max()
    if bend * width > _LEAST_BEND and np.ptp(curvatures) > _LEAST_CHANGE * bend:
        # With unequal diffusivities the factor of κ itself is unknown.
        term = curvatures**2 if is_shared else curvatures
        slope, speed = np.polyfit(term, flat, 1)
        drift = float(np.abs(flat - speed - slope * term).max())
    return Limit(float(speed), drift + _DOUBT * abs(speed - flat[-1]) + track.scatter, "settled")


def _remaining_drift(times: Array, speeds: Array) -> float:
    """The last change and those to come, as a geometric series; at most that of a 1/t approach."""
    changes = np.diff(speeds)
    if len(changes) < 2:
        return float(np.abs(changes if len(changes) else _DOUBT * speeds)[0])
    ratio = changes[-1] / changes[-2] if changes[-2] else 0.0
    least_fall = (times[-1] - times[-2]) / times[-1]
    return float(abs(changes[-1]) / np.clip(1 - ratio, least_fall, 1))


def _interval_means(curvatures: Array) -> Array:
    """Average the curvature over each interval by Simpson's rule, with the radius in the middle the
    mean of those at the ends.
    """
    first, second = curvatures[:-1], curvatures[1:]
    middle = (first + second) / 2
    np.divide(first * second, middle, out=middle, where=first * second > 0)
    return np.asarray((first + 4 * middle + second) / 6)


def _pulled(
    times: Array, flat: Array, curvatures: Array, diffusivity: float
) -> tuple[float, float]:
    """Fit the pulled law, and return c and the r.m.s. misfit, at the best t₀."""
    ages = times - _ORIGINS * times[0]
    inverse_age = np.diff(np.log(ages)) / np.diff(times)  # the mean of 1/τ
    speed = np.full_like(_ORIGINS, flat[-1])
    for _ in range(_ITERATIONS):
        edge_share = np.sqrt(4 * np.pi * diffusivity * inverse_age) / speed
        limits = flat + diffusivity * (3 * inverse_age / speed - curvatures * edge_share)
        speed = limits.mean(1, keepdims=True)
    misfits = limits.std(1)
    best = int(misfits.argmin())
    return float(speed[best, 0]), float(misfits[best])


@dataclass(frozen=True)
class Front:
    """Speeds are along the normal, and positive for a pulse or if the high side advances.

    ``speed`` is that of a flat front after a long time, to within about ``uncertainty``, and
    ``approach`` says whether the front crept up to it as a pulled one does ("algebraic") or had
    "settled". ``late_speed`` and ``curvature`` are as seen at ``time``, when it last had a free
    way. ``ahead`` is the state that it moves into and ``behind`` the median of its wake.
    ``invaders`` are absent ahead, and ``retreating`` species behind. ``crests`` counts the
    excursions from the state ahead, and ``is_present`` says that the last frame still shows it.
    ``headings`` are the unit normals, x first, of the parts whose mean speed this is.
    """

    kind: str
    speed: float
    late_speed: float
    uncertainty: float
    approach: str
    ahead: dict[str, float]
    behind: dict[str, float]
    invaders: tuple[str, ...]
    retreating: tuple[str, ...]
    time: float
    curvature: float
    width: float
    crests: int
    is_present: bool
    headings: tuple[tuple[float, ...], ...] = ()

    @property
    def has_resident(self) -> bool:
        """Whether some species invade ground that others hold."""
        return 0 < len(self.invaders) < len(self.ahead)

    @property
    def has_travelled(self) -> bool:
        """Whether it has moved by half its width, and not only by its curvature."""
        return min(abs(self.speed), abs(self.late_speed)) * self.time > self.width / 2


def find_front(
    history: History,
    diffusivities: Sequence[float | None],
    look_back: bool = False,
    may_stand: bool = False,
    current: Sequence[float] | None = None,
) -> Front | None:
    """Find a front in the first species. ``look_back`` seeks one even if the last frame has none.

    ``diffusivities`` are each species' own, or None where that is not one number. Where
    directions differ there is a ``current``, x first, and the fastest side alone is measured.
    """
    last = leading_edge(history, history.last, may_stand) if history.last >= 2 else None
    if last is None and not look_back:
        return None
    if last is not None and may_stand:
        return _measured(history, last, diffusivities, last, current)
    edge = _freest(history, history.last, last)
    front = _measured(history, edge, diffusivities, last, current) if edge else None
    for _ in range(_RETRIES):
        is_plain = edge and edge.index == history.last and (not front or front.curvature >= 0)
        if is_plain or (front and front.uncertainty < _GOOD_ENOUGH * abs(front.speed)):
            break
        # It may have been running into a corner, or shrinking to a point.
        index = round(_EARLIER * edge.index) if edge else 0
        edge = _freest(history, index, leading_edge(history, index)) if index > 2 else None
        other = edge and _measured(history, edge, diffusivities, last, current)
        if other and (other.uncertainty < front.uncertainty / 2 if front else last is None):
            front = other
    return front if front and (look_back or front.is_present) else None


def find_circling_pulse(
    history: History, diffusivities: Sequence[float | None], rate: float
) -> Front | None:
    """Find a pulse that circles. ``rate`` is the first species' latest r.m.s. rate of change."""
    edge = circling_edge(history, rate) if any(history.periodic) else None
    front = _measured(history, edge, diffusivities, edge) if edge else None
    is_same = edge and front and abs(front.late_speed - edge.pace) < _SAME_SHAPE * edge.pace
    return front if is_same else None


def _measured(
    history: History,
    edge: Edge,
    diffusivities: Sequence[float | None],
    last: Edge | None,
    current: Sequence[float] | None = None,
) -> Front | None:
    track = follow(history, edge, _later_half(edge.index))
    if track is not None and current is not None:
        is_beside = edge.heading @ track.fastest_heading > _SAME_WAY
        side = dataclasses.replace(
            edge, markers=edge.markers[is_beside], heading=edge.heading[is_beside]
        )
        track = follow(history, side, _later_half(edge.index))
    if track is None or not _keeps_shape(track):
        return None
    names = history.names
    ahead, wake = _ahead(history, edge), _wake(history, edge)
    behind, greatest = np.median(wake[:, wake.shape[1] // 2 :], axis=1), np.abs(wake).max(axis=1)
    slight = _ABSENT * np.maximum(greatest, np.abs(ahead))
    invades, retreats = (
        (np.abs(a) < slight) & (b > slight) for a, b in ((ahead, greatest), (behind, ahead))
    )
    departure = edge.sense * (wake[0] - ahead[0])
    excited = departure > edge.sense * (edge.level - ahead[0])
    crests = 1 + int((excited[1:] & ~excited[:-1])[excited.argmax() :].sum())
    has_recovered = abs(departure[-1]) < _RECOVERED * departure.max()
    is_pulse = bool(edge.pace) or (crests == 1 and has_recovered)
    leaders = [d for d, new in zip(diffusivities, invades, strict=True) if new and d != 0]
    diffusivity = next(iter(leaders or [d for d in diffusivities if d != 0]), None)
    # The laws of its approach hold for an observer who drifts with the current.
    headings = track.headings[:, ::-1]
    carried = 0.0 if current is None else float(np.mean(headings @ np.array(current)))
    drifting = dataclasses.replace(track, speeds=track.speeds - carried)
    found = limit(drifting, edge.width, diffusivity, set(diffusivities) == {diffusivity})
    sign = 1 if is_pulse else edge.sense
    return Front(
        kind="pulse" if is_pulse else "front",
        speed=sign * (found.speed + carried),
        late_speed=sign * float(track.speeds[-1]),
        uncertainty=float(found.uncertainty),
        approach=found.approach,
        ahead=dict(zip(names, ahead.tolist(), strict=True)),
        behind=dict(zip(names, behind.tolist(), strict=True)),
        invaders=tuple(names[i] for i in np.flatnonzero(invades)),
        retreating=tuple(names[i] for i in np.flatnonzero(retreats)),
        time=history.times[edge.index],
        curvature=float(track.curvatures[-1]),
        width=edge.width,
        crests=crests,
        is_present=last is not None and _is_same(history, edge, last),
        headings=tuple(map(tuple, headings.tolist())),
    )


def _is_same(history: History, edge: Edge, last: Edge) -> bool:
    """Return whether the last frame's edge is the earlier one, and not a crest in its wake."""
    if last is edge:
        return True
    low, high = extremes(history.field(edge.index))
    is_alike = last.sense == edge.sense and abs(last.level - edge.level) < _RECOVERED * (high - low)
    return is_alike and bool(edge.ahead[last.ahead].mean() > _FREE)


def _freest(history: History, latest: int, latest_edge: Edge | None) -> Edge | None:
    """Return the latest edge with a free way, or one with some room if that is much later."""
    edges = {latest: latest_edge}

    def is_free(index: int) -> bool:
        if index not in edges:
            edges[index] = leading_edge(history, index)
        edge = edges[index]
        return edge is not None and edge.free_share >= _FREE

    free, blocked, step = 0, latest, max(1, latest // _LOOKS)
    looks = [*range(latest, step, -step), *(step >> i for i in range(step.bit_length()))]
    for index in (index for index in looks if index >= 2):
        if is_free(index):
            free = index
            break
        blocked = index
    while free and blocked - free > max(1, free // _LOOKS):
        middle = (free + blocked) // 2
        free, blocked = (middle, blocked) if is_free(middle) else (free, middle)
    roomy = max((i for i, e in edges.items() if e and e.roomy_share >= _ROOMY), default=0)
    return edges.get(roomy if roomy > (3 if free >= _FEWEST else 1) * free else free)


def _later_half(index: int) -> range:
    step = max(1, round(index / 2 / _INTERVALS))
    return range(index, 0, -step)[: _INTERVALS + 1]


def _keeps_shape(track: Track) -> bool:
    """Return whether a front keeps its shape. A step that merely diffuses flattens."""
    late = track.slopes[track.times >= min(track.times[-1] / 2, track.times[-2])]
    return bool(np.ptp(late) <= _SAME_SHAPE * late.max())


def _ahead(history: History, edge: Edge) -> Array:
    """Return the state in the third of the ground ahead that the front has disturbed least."""
    cells = np.flatnonzero(edge.ahead)
    cells = cells[spread_sample(len(cells), _SAMPLE)]
    values = np.array([history.field(edge.index, i).take(cells) for i in range(len(history.names))])
    # That is the most level stretch of the first species' values, when they are put in order.
    order, run = np.argsort(values[0]), len(cells) // 3
    ordered = values[0, order]
    start = int((ordered[run:] - ordered[: len(cells) - run]).argmin())
    return np.asarray(values[:, order[start + run // 2]])


def _wake(history: History, edge: Edge) -> Array:
    """Return [species, point] from a marker backwards, to a wall or halfway to the ground ahead."""
    shape = edge.ahead.shape
    step = float(history.spacing.min())
    distances = step * np.arange(np.linalg.norm(history.spacing * shape) / step)
    middle = len(edge.markers) // 2
    cells = ray(edge.markers.position[middle], -edge.heading[middle] / history.spacing, distances)
    index = history.flat_index(cells)
    outside = (((cells < 0) | (cells >= shape)) & ~np.array(history.periodic)).any(-1)
    values = np.array([history.field(edge.index, i).take(index) for i in range(len(history.names))])
    is_ahead = edge.ahead.take(index)
    crossed = np.cumsum(~is_ahead) > 0
    if edge.pace:  # the wake is the ground ahead, up to the pulse's next passage
        is_ahead = ~is_ahead & (np.cumsum(is_ahead & crossed) > 0)
    wall, far_side = (
        int(np.append(stop, True).argmax())
        for stop in (outside | np.isnan(values[0]), is_ahead & crossed)
    )
    return values[:, : max(2, wall if wall <= far_side else far_side // 2 + 1)]
