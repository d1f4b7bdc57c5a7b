"""Confirm cycles by integration, with a method that shares nothing with their collocation.

One lap from one point would lose an unstable cycle, and mistime a very slow one. So the cycle is
cut into segments over which no error can grow much, and each has to arrive at its other end.
"""

import copy
import warnings
from collections.abc import Sequence

import numpy as np
from scipy.integrate import ODEintWarning, odeint

from rdsim.theory.dynamics.collocation import collocation_of
from rdsim.theory.dynamics.continuation import CurvePoint
from rdsim.theory.dynamics.vector_field import Array, Mask

# Both are shares of each species' range on the cycle.
_ALLOWED_MISS = 1e-3
_TOLERANCE = 1e-7
_E_FOLDS = 2  # by which an error may grow within one segment
_MAX_PARTS = 100  # of one mesh interval
_BATCH = 16  # cycles that are integrated as one banded system
_MAX_STEPS = 5000


def confirmed_cycles(nodes: Sequence[CurvePoint]) -> Mask:
    """Return whether integration reproduces all the segments of each cycle of one branch."""
    batches = [_misses(nodes[i : i + _BATCH]) for i in range(0, len(nodes), _BATCH)]
    return np.concatenate(batches) < _ALLOWED_MISS


def _misses(nodes: Sequence[CurvePoint]) -> Array:
    """Return each cycle's worst miss; infinite if it cannot be integrated."""
    chart = copy.copy(collocation_of(nodes[0]).chart)
    chart.field = chart.field.original
    tables = [_segments(node) for node in nodes]
    starts, ends, spans, durations, parameters = map(np.hstack, zip(*tables, strict=True))
    n = len(starts)

    def velocity(travelled: Array, _: float) -> Array:
        w = starts + spans * travelled.reshape(-1, n).T
        return (chart.rate(w, parameters) * durations / spans).T.ravel()

    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", ODEintWarning)
        rows, report = odeint(
            velocity,
            np.zeros(starts.size),
            [0.0, 1.0],
            tcrit=[1.0],
            ml=n - 1,
            mu=n - 1,
            rtol=_TOLERANCE,
            atol=_TOLERANCE,
            mxstep=_MAX_STEPS,
            full_output=True,
        )
    if not (np.isclose(report["tcur"][0], 1.0) and np.isfinite(rows[1]).all()):
        # One bad segment spoils the whole batch.
        return np.hstack([_misses([node]) for node in nodes] if len(nodes) > 1 else [np.inf])
    misses = np.abs(rows[1].reshape(-1, n).T - (ends - starts) / spans).max(axis=0)
    firsts = np.cumsum([0, *(table[0].shape[1] for table in tables[:-1])])
    return np.maximum.reduceat(misses, firsts)


def _segments(node: CurvePoint) -> tuple[Array, ...]:
    """Return the starts, ends, the species' ranges, durations and parameters, one column a segment.

    A segment runs backwards in time, with a negative duration, where errors grow less that way.
    """
    system, period = collocation_of(node), np.exp(node.y[-2])
    rates = system.local_eigenvalues(node.y).real
    forwards, backwards = rates.max(axis=1), -rates.min(axis=1)
    e_folds = period * system.widths * np.minimum(forwards, backwards)
    parts = np.clip(np.ceil(e_folds / _E_FOLDS), 1, _MAX_PARTS).astype(int)
    mesh, reverse = system.subdivided(parts), np.repeat(backwards < forwards, parts)
    w = system.values(node.y, mesh)
    each = np.ones(len(reverse))
    return (
        np.where(reverse, w[:, 1:], w[:, :-1]),
        np.where(reverse, w[:, :-1], w[:, 1:]),
        np.outer(system.spans(node.y)[: system.n], each),
        np.where(reverse, -period, period) * np.diff(mesh),
        np.outer(system.parameters(node.y), each),
    )
