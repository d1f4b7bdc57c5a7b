"""What a disturbance of the start does to the last frame, and where it does nothing."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.simulation.comparison import Region, Result, scale_of
from rdsim.simulation.trials import Course, Trial, Trials

ROUND_OFF = 4  # times the machine's precision
_REACH = 1 / 64  # of an axis: two patterns that differ still cross each other here and there
_LEAST_SHARE = 0.2  # of the habitat, for a part to be worth an estimate of its own


def twin(trials: Trials, base: Result, disturbance: float, most_steps: float) -> Trial:
    """The same run, from a start with relative errors of this size in every cell."""

    def disturbed() -> NDArray[Any]:
        state = trials.problem.equation(base.choice).sampler.initial_state()
        return state * (1 + disturbance * np.random.default_rng(0).normal(size=state.shape))

    course = Course(base.end, 0.0, disturbed, ("disturbed", disturbance))
    return trials.of(base.choice, course).go_on(steps=most_steps)


def undisturbed_part(base: Result, other: Trial, allowed: float) -> Region | None:
    """The largest region, of the quietest cells, in which the two are at most so far apart."""
    assert other.last is not None
    gaps = np.max(
        [
            np.abs(f - base.field(i)) / scale_of(base, other, i)
            for i, f in enumerate(other.last.state)
        ],
        axis=0,
    )
    inside, nearby = ~np.isnan(gaps), np.nan_to_num(gaps)
    for axis, count in enumerate(gaps.shape):
        for _ in range(int(_REACH * count) + 1):
            ahead, behind = (
                nearby.take(np.clip(np.arange(count) + step, 0, count - 1), axis)
                for step in (1, -1)
            )
            nearby = np.maximum(nearby, np.maximum(ahead, behind))
    ranks = np.argsort(nearby[inside], kind="stable")
    means = np.cumsum(gaps[inside][ranks] ** 2) / np.arange(1, len(ranks) + 1)
    too_far = np.flatnonzero(means > allowed**2)
    cells = inside & (nearby < (nearby[inside][ranks[too_far[0]]] if too_far.size else np.inf))
    share = cells.sum() / inside.sum()
    return Region(cells, float(share)) if share >= _LEAST_SHARE else None
