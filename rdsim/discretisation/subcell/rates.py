"""The errors that come of averaging reactions, side conditions, starts and events."""

import functools
import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.discretisation.subcell.course import TIME, Course, UnseenGround
from rdsim.model.event_times import event_times
from rdsim.model.expressions.derivatives import derivative
from rdsim.model.expressions.linear import ZERO
from rdsim_kernels.trees import Tree, leaves

Array = NDArray[np.float64]

_MOST_EVENT_TIMES = 10**5  # of events that are counted between two states
_MOMENTS = (0.236, 0.618, 1.0)  # of an interval, at which forcing is read; no period divides them


def rate_errors(course: Course) -> Iterator[float]:
    """Yield the errors that come of the reaction, the sides, the start and the events."""
    plans = []
    for k, (start, end) in enumerate(itertools.pairwise(course.times)):
        moments = _MOMENTS if TIME in leaves(course.rate) else _MOMENTS[-1:]
        rates = [(t, *_rate_at(course, t)) for t in (start + m * (end - start) for m in moments)]
        impulses = [i for i in _impulses(course, k) if course.ground(*i[0].values())]
        plans.append(([r for r in rates if course.ground(r[1])], impulses))
    if not any(rates or impulses for rates, impulses in plans):
        return
    relative: Any = 0.0
    local: list[float] = []
    for k, (rates, impulses) in enumerate(plans):
        before, after = course.states[k : k + 2]
        carried, memory = _sensitivity(course, k)
        size = np.sqrt(course.blocked(after[course.species] ** 2))
        relative, (start, end) = relative * carried, course.times[k : k + 2]
        for changes, is_event, time, count in impulses:
            # The state just before an event is not known, but lies between these two.
            states = [before, after] if is_event else [before]
            found = [_of_impulse(course, changes, s, is_event, time) for s in states]
            shift, errors = max(found, key=lambda pair: np.max(pair[0]) + pair[1])
            repeats = np.clip(count * memory / (end - start), 1, count)
            relative = relative + shift * repeats * carried ** ((end - time) / (end - start))
            yield errors
        drifts, local = [np.zeros(())], [0.0]
        for time, rate, moves in rates:
            drift, errors = _of_rate(course, rate, moves, after, time)
            drifts.append(np.nan_to_num(np.abs(course.blocked(drift)) / size))
            local.append(errors)
        relative = relative + functools.reduce(np.maximum, drifts) * memory
    peak = max(np.abs(state[course.species]).max() for state in course.states)
    yield max(local)
    yield course.rms(np.minimum(size * np.expm1(np.minimum(relative, 100)), peak))


def _rate_at(course: Course, time: float) -> tuple[Tree, bool]:
    """Return the rate, and whether its ground moves and is therefore read at the centres."""
    if TIME not in leaves(course.rate) or course.ground(course.rate):
        return course.rate, False
    return course.local(course.rate, time), True


def _impulses(
    course: Course, interval: int
) -> Iterator[tuple[Mapping[int, Tree], bool, float, int]]:
    """Yield the changes of the start and of each event in an interval, and with each whether it is
    an event, when it last happens, and how often.
    """
    start, end = course.times[interval : interval + 2]
    if not start:
        starts = enumerate(s.initial or ZERO for s in course.scenario.species)
        yield {i: course.local(tree, start) for i, tree in starts}, False, start, 1
    found: dict[int, list[float]] = {}
    events = course.scenario.events
    for time, group in itertools.islice(event_times(events, start, end), _MOST_EVENT_TIMES):
        for event in group:
            found.setdefault(id(event), []).append(time)
    for event in (event for event in events if id(event) in found):
        moments = found[id(event)]
        changes = {i: course.local(tree, moments[-1]) for i, tree in event.changes.items()}
        yield changes, True, moments[-1], len(moments)


def _sensitivity(course: Course, interval: int) -> tuple[Array, Array]:
    """Return the share of a relative error that outlasts an interval, and the time for which
    an error in the rate per head builds up.

    Density dependence forgets an error. A front does not, since it keeps the lead that it has.
    """
    before, after = course.states[interval : interval + 2]
    start, end = course.times[interval : interval + 2]
    rate, u, span = course.own.reaction, after[course.species], end - start
    squares = course.blocked(u**2)
    per_head, slope, kept = (
        np.nan_to_num(course.blocked(values) / squares)
        for values in (
            u * course.field(rate, after, end),
            u**2 * course.field(rate, after, end, by=course.u),
            before[course.species] ** 2,
        )
    )
    decline = np.minimum(-np.log(kept) / 2 / span, 0)
    forgetting = (np.maximum(per_head, decline) - slope).clip(min=1e-9 / span)
    growing = np.nan_to_num(per_head.clip(min=0) / (per_head.clip(min=0) + forgetting))
    invading = growing * (1 - np.sqrt(kept)).clip(min=0)
    memory = -np.expm1(-forgetting * span) / forgetting
    return np.maximum(np.exp(-forgetting * span), invading), np.maximum(memory, invading * span)


def _of_rate(
    course: Course, rate: Tree, moves: bool, state: Array, time: float
) -> tuple[Array, float]:
    """Return the change in the mean rate, and the errors that stay near their cause."""
    ground = course.ground(rate)
    assert ground is not None
    mixture, tree = ground.mixture, ground.named(rate)
    everywhere = course.leaf_values(state, time) | course.walls()
    given = {leaf: ground.at(values) for leaf, values in everywhere.items()}
    rates = ground.in_kinds(tree, given)
    gaps = rates - mixture.mean_of(rates)
    slope = mixture.mean_of(ground.in_kinds(derivative(tree, course.u), given))
    mixing = ground.at(course.diffusivity) / mixture.squared_length
    excess = gaps / (mixing + np.abs(slope) + 1 / course.duration)
    drift = _drift(course, ground, tree, given, {course.u: excess})
    level = ground.in_kinds(tree, given, mixture.means)[0]
    for k in range(len(mixture.values)):  # the part of the mean that four kinds do not hold
        one = [*mixture.means[:k], mixture.values[k], *mixture.means[k + 1 :]]
        curvature = mixture.mean_of(ground.in_kinds(tree, given, one)) - level
        drift = drift + np.copysign(curvature * ground.lacking, drift)
    missed = ground.in_kinds(tree, given, mixture.means + mixture.beyond_barrier)[0] - level
    if moves:
        missed += (level - ground.at(course.sampler.sample(rate, everywhere))) * ground.unseen
    source = course.blocked(ground.spread(missed))
    dipoles = [ground.spread(mixture.mean_of(gaps * along)) for along in mixture.places]
    errors = math.hypot(
        course.rms(ground.spread(np.sqrt(mixture.variance_of(excess)))),
        course.rms(source) * course.memory,
        *(course.rms(_divergence(course, d, a)) * course.memory for a, d in enumerate(dipoles)),
    )
    return ground.spread(drift) * math.sqrt(ground.every), errors * math.sqrt(ground.every)


def _drift(
    course: Course,
    ground: UnseenGround,
    tree: Tree,
    given: Mapping[Tree, Any],
    excess: Mapping[Tree, Array],
) -> Array:
    """Return how far the mean rate moves if the densities depart from their means."""
    moved = {leaf: given[leaf] + gaps for leaf, gaps in excess.items()}
    for leaf in (leaf for leaf in moved if not course.scenario.species[leaf[1]].signed):
        moved[leaf] = moved[leaf].clip(min=0)
    change = ground.in_kinds(tree, {**given, **moved}) - ground.in_kinds(tree, given)
    return ground.mixture.mean_of(change)


def _divergence(course: Course, dipoles: Array, axis: int) -> Array:
    """Return the sources that stand for sources misplaced within their cells along an axis."""
    means, step = course.blocked(dipoles), course.block[axis]
    is_beyond = (course.sampler.indices(axis) < step) & (not course.sampler.grid.periodic[axis])
    before = np.where(is_beyond, 0.0, np.roll(means, step, -1 - axis))
    return np.asarray((means - before) / (step * course.sampler.grid.spacing[axis]))


def _of_impulse(
    course: Course, changes: Mapping[int, Tree], state: Array, is_event: bool, time: float
) -> tuple[Any, float]:
    """Return the relative error that a start or an event leaves once it has been mixed, and
    the errors that stay near their cause.
    """
    ground = course.ground(*changes.values(), course.rate)
    if ground is None:
        return 0.0, 0.0
    mixture, everywhere = ground.mixture, course.leaf_values(state, time) | course.walls()
    given = {leaf: ground.at(values) for leaf, values in everywhere.items()}
    news = {("species", i): ground.in_kinds(ground.named(t), given) for i, t in changes.items()}
    means = {leaf: mixture.mean_of(values) for leaf, values in news.items()}
    excess = {leaf: news[leaf] - means[leaf] for leaf in news}
    tree = ground.named(course.rate)
    mixing = ground.at(course.diffusivity) / mixture.squared_length
    drift = _drift(course, ground, tree, given | means, excess) / (2 * mixing + 1 / course.memory)
    u, last = state[course.species].copy(), course.states[-1][course.species]
    u.flat[ground.cells] = means.get(course.u, given[course.u])
    change = ground.spread(drift) * ground.every
    shift = np.nan_to_num(np.abs(course.blocked(change)) / course.blocked(np.abs(u)))
    shift = np.maximum(shift, np.nan_to_num(abs(change.sum()) / np.abs(u).sum()))
    if course.u not in news:
        return shift, 0.0
    gaps, own = excess[course.u], ground.named(changes[course.species])
    left = np.sqrt(mixture.variance_of(gaps)) * np.exp(-mixing * (course.times[-1] - time))
    fading = min(1.0, course.rms(last) / (course.rms(u) or math.inf))
    missed = ground.in_kinds(own, given, mixture.means + mixture.beyond_barrier)[0]
    missed = missed - ground.in_kinds(own, given, mixture.means)[0]
    errors = [course.rms(ground.spread(left)) * fading]
    errors.append(course.rms(course.blocked(ground.spread(missed))))
    if is_event or not course.sampler.starts_by_splines(course.species):
        # A release that is off the centre of its cell moves all that comes of it.
        amount = np.abs(u - np.median(u)).sum()
        for axis, along in enumerate(mixture.places):
            moment = np.abs(course.blocked(ground.spread(mixture.mean_of(gaps * along)))).sum()
            errors.append(course.rms(course.slopes[axis]) * moment / (amount or math.inf))
    return shift, math.hypot(*np.nan_to_num(errors)) * math.sqrt(ground.every)
