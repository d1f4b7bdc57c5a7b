"""Find the best parameters: trust-region searches from several starts."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import optimize

from rdsim.studies.fitting.objective import Linearised, Objective

Array = NDArray[np.float64]

PRECISION = 1e-6  # of the deviance at an optimum, which puts it within 0.001 standard errors
_ROUGH_PRECISION = 5e-3  # the same where a jump makes the deviance move in small steps
SAME_DEVIANCE = 0.05
_PLAIN_STEPS = 4
_CLOSE = 10.0  # to an optimum, in deviance
_RUNS_PER_UNKNOWN = 40  # in one search, at most
_STARTS_PER_OPTIMUM = 4  # the search goes on until each has been found so often on average
_MOST_STARTS = 32
_MOST_DEAR_STARTS = 8
_DEAR = 2e8  # the cost of a run of some 0.1 s
_EARLY_PARTS = (1 / 6, 1 / 3, 2 / 3)  # of the times, which some searches fit in turn before all
_EARLY_PRECISION = 1.0
_FEWEST_TIMES = 10  # for that
_WEAK = 3.0  # a coordinate's standard error, beyond which equal optima lie along one ridge


@dataclass
class Optimum:
    """The end of ``starts`` searches."""

    at: Linearised
    starts: int = 1


class _Arrived(Exception):
    """Ends SciPy's search, whose own criteria would take another run to tell."""


def free_of(objective: Objective, at: Linearised, held: int | None = None) -> NDArray[np.bool_]:
    """Mark the coordinates that are not ``held``, nor pressed against a bound."""
    gradient = at.matrix[:, -1] @ at.matrix[:, :-1]
    is_pressed = objective.unknowns.at_bounds(at.point) * gradient < 0
    return np.asarray(~is_pressed & (np.arange(len(at.point)) != held))


def shortfall(objective: Objective, at: Linearised, held: int | None = None) -> float:
    """Return how far the deviance can still fall from here, by its linearisation."""
    return at.gain(at.step(free_of(objective, at, held)))


def descend(
    objective: Objective,
    start: Array,
    precision: float = PRECISION,
    held: int | None = None,
    until: float = math.inf,
    is_known: Callable[[Linearised], bool] = lambda at: False,
) -> Linearised | None:
    """Return the nearest optimum with one coordinate ``held``, or None if the start fails."""
    unknowns, free = objective.unknowns, np.arange(len(start)) != held
    start, is_rough = start.clip(unknowns.low, unknowns.high), objective.forwards[0].has_jumps
    precision = max(precision, _ROUGH_PRECISION * is_rough)
    first = objective(start, until)
    # Close to an optimum, plain Gauss-Newton steps arrive before SciPy's search is set up.
    for _ in range(_PLAIN_STEPS):
        if first is None:
            break
        move = first.step(free_of(objective, first, held))
        if first.gain(move) < precision:
            return first
        is_close = first.gain(move) < _CLOSE and np.abs(move).max() < 1
        at = is_close and objective((start + move).clip(unknowns.low, unknowns.high), until)
        if not at or at.cost >= first.cost:
            break
        first, start = at, at.point
    if first is None:
        return None
    best = last = first
    scale = math.sqrt(first.unit)

    def residuals(move: Array) -> Array:
        nonlocal best, last
        point = start.copy()
        point[free] += move
        if (at := objective(point, until)) is None:
            return np.full(len(start) + 1, np.nan)
        last = at
        if at.cost < best.cost:
            best = at
            if shortfall(objective, at, held) < precision or is_known(at):
                raise _Arrived
        return at.matrix[:, -1] / scale

    try:
        with np.errstate(all="ignore"):
            optimize.least_squares(
                residuals,
                np.zeros(free.sum()),
                lambda _: last.matrix[:, :-1][:, free] / scale,
                ((unknowns.low - start)[free], (unknowns.high - start)[free]),
                "dogbox" if unknowns.at_bounds(start)[free].any() else "trf",
                ftol=max(precision / objective.errors.count / 10, 1e-14),
                xtol=_ROUGH_PRECISION if is_rough else 1e-9,
                gtol=None,
                max_nfev=_RUNS_PER_UNKNOWN * (1 + len(start)),
            )
    except _Arrived:
        pass
    return best


def optima(
    objective: Objective, starts: int | None, progress: Callable[[float], None]
) -> list[Optimum]:
    """Return the ends of searches from so many starts, or else from enough, with the best first.

    Once there are several, every second search fits the early observations first. That keeps it
    from locking on to the wrong cycle of an oscillation.
    """
    found: list[Optimum] = []
    times = np.unique(objective.errors.found.times)
    is_dear = sum(forward.cost for forward in objective.forwards) > _DEAR
    most = starts or (_MOST_DEAR_STARTS if is_dear else _MOST_STARTS)

    def known(at: Linearised) -> Optimum | None:
        return next((optimum for optimum in found if _leads_to(objective, at, optimum.at)), None)

    for index in range(most):
        arrived = sum(optimum.starts for optimum in found)
        wanted = starts or min(most, _STARTS_PER_OPTIMUM * max(len(found), 1) + index - arrived)
        if index >= wanted:
            break
        progress(index / wanted)
        point = objective.unknowns.start(index)
        if len(found) > 1 and index % 2 and len(times) >= _FEWEST_TIMES:
            for part in _EARLY_PARTS:
                until = times[math.ceil(part * len(times))]
                early = descend(objective, point, _EARLY_PRECISION, until=until)
                point = early.point if early else point
        at = descend(objective, point, is_known=lambda at: known(at) is not None)
        if at and (same := known(at)):
            same.starts += 1
            same.at = at if at.deviance < same.at.deviance - 100 * PRECISION else same.at
        elif at:
            found.append(Optimum(at))
    return sorted(found, key=lambda optimum: optimum.at.cost)


def _leads_to(objective: Objective, at: Linearised, optimum: Linearised) -> bool:
    """Say whether a point is within a standard error of an optimum, or as good on the
    same ridge.
    """
    excess, move = at.deviance - optimum.deviance, at.point - optimum.point
    if not -SAME_DEVIANCE < excess < 1:
        return False
    if np.sum((optimum.matrix[:, :-1] @ move) ** 2) < optimum.unit:
        return True
    return excess < SAME_DEVIANCE and np.abs(optimum.spread(optimum.unit)).max() > _WEAK
