"""A front or a pulse in the frames of a run: its speed, and the states on either side."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rdsim.measurement.approach import limit
from rdsim.measurement.change import extremes
from rdsim.measurement.edges import Edge, circling_edge, leading_edge, ray
from rdsim.measurement.history import Array, History, spread_sample
from rdsim.measurement.tracking import Track, follow

_LOOKS = 8  # frames in which an edge is sought, if the last has none
_INTERVALS = 5  # over which it is followed, in the later half of its time
_FREE, _ROOMY = 0.95, 0.6  # shares of an edge
_GOOD_ENOUGH = 0.005  # an uncertainty, of the speed
_RETRIES, _EARLIER = 2, 0.65  # else earlier times are tried too
_FEWEST = 4  # frames up to an edge, for a sound fit
_SAME_SHAPE = 0.15  # the most by which its slope may change meanwhile
_ABSENT = 0.01  # of a species' greatest value across the front
_RECOVERED = 0.25  # of a pulse's height
_SAME_WAY = 0.9  # the least cosine between the normals of one side of a front
_SAMPLE = 256  # cells that stand for the ground ahead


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
        """By half its width, and not only by its curvature."""
        return min(abs(self.speed), abs(self.late_speed)) * self.time > self.width / 2


def find_front(
    history: History,
    diffusivities: Sequence[float | None],
    look_back: bool = False,
    may_stand: bool = False,
    current: Sequence[float] | None = None,
) -> Front | None:
    """In the first species. ``look_back`` seeks one even if the last frame has none.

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
    """``rate`` is the first species' r.m.s. rate of change in the last frame."""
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
    """Whether the last frame's edge is the earlier one, and not a crest in its wake."""
    if last is edge:
        return True
    low, high = extremes(history.field(edge.index))
    is_alike = last.sense == edge.sense and abs(last.level - edge.level) < _RECOVERED * (high - low)
    return is_alike and bool(edge.ahead[last.ahead].mean() > _FREE)


def _freest(history: History, latest: int, latest_edge: Edge | None) -> Edge | None:
    """The latest edge with a free way, or one with some room if that is much later."""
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
    """A step that merely diffuses has a moving contour too, but it flattens."""
    late = track.slopes[track.times >= min(track.times[-1] / 2, track.times[-2])]
    return bool(np.ptp(late) <= _SAME_SHAPE * late.max())


def _ahead(history: History, edge: Edge) -> Array:
    """The state in the third of the ground ahead that the front has disturbed least."""
    cells = np.flatnonzero(edge.ahead)
    cells = cells[spread_sample(len(cells), _SAMPLE)]
    values = np.array([history.field(edge.index, i).take(cells) for i in range(len(history.names))])
    # That is the most level stretch of the first species' values, when they are put in order.
    order, run = np.argsort(values[0]), len(cells) // 3
    ordered = values[0, order]
    start = int((ordered[run:] - ordered[: len(cells) - run]).argmin())
    return np.asarray(values[:, order[start + run // 2]])


def _wake(history: History, edge: Edge) -> Array:
    """[species, point] from a marker backwards, to a wall or halfway to the ground ahead."""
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
