"""Bounds on a tree's value over boxes, so that no feature can hide between sample points.

The bounds hold up to round-off. They are exact for one operation, and may be wider than the true
range where a variable occurs twice.
"""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from rdsim_kernels.trees import Operations, Tree, evaluate


class Interval(NamedTuple):
    low: Any
    high: Any


def bounds(
    tree: Tree, values: Mapping[Tree, Any], known: dict[Tree, Interval] | None = None
) -> Interval:
    """Bound a tree. ``values`` has an Interval, a number or an array for each leaf."""

    def leaf(node: Tree) -> Interval:
        value = np.float64(node[1]) if node[0] == "number" else values[node]
        return value if isinstance(value, Interval) else Interval(value, value)

    with np.errstate(all="ignore"):
        found: Interval = evaluate(tree, leaf, _OPERATIONS, {} if known is None else known)
    return found


def _hull(*values: Any) -> Interval:
    """A NaN, as from 0 times infinity, is passed over."""
    return Interval(functools.reduce(np.fmin, values), functools.reduce(np.fmax, values))


def _unbounded(where: Any, a: Interval) -> Interval:
    return Interval(np.where(where, -np.inf, a.low), np.where(where, np.inf, a.high))


def _rising(function: Callable[[Any], Any], least: float = -math.inf) -> Callable[..., Interval]:
    return lambda a: Interval(*(function(np.maximum(end, least)) for end in a))


def _multiply(a: Interval, b: Interval) -> Interval:
    if a is b:
        return _rising(np.square)(_absolute(a))
    if a.low is a.high:
        return _hull(a.low * b.low, a.low * b.high)
    return _hull(*(x * y for x in a for y in b))


def _with_signed_zeros(a: Interval) -> Interval:
    """An end at zero gets the sign of the interval's inside, so that its inverse has it too."""
    return Interval(a.low + 0.0, np.where((a.high == 0) & (a.low < 0), -0.0, a.high))


def _divide(a: Interval, b: Interval) -> Interval:
    quotients = _hull(*(np.divide(x, y) for x in a for y in _with_signed_zeros(b)))
    return _unbounded((b.low < 0) & (b.high > 0), quotients)


def _absolute(a: Interval) -> Interval:
    return Interval(np.maximum(np.maximum(a.low, -a.high), 0.0), np.maximum(-a.low, a.high))


def _power(a: Interval, b: Interval) -> Interval:
    if np.ndim(b.low) == 0 and b.low == b.high and b.low % 1 == 0:
        base = _with_signed_zeros(a) if b.low % 2 else _absolute(a)
        ends = _hull(*(np.power(end, b.low) for end in base))
        return _unbounded((base.low < 0) & (base.high > 0), ends) if b.low < 0 else ends
    return _hull(*(np.power(np.maximum(x, 0.0), y) for x in a for y in b))


def _holds(a: Interval, phase: float, period: float) -> Any:
    """Return whether the interval holds phase + n period for a whole n."""
    return np.floor((a.high - phase) / period) >= np.ceil((a.low - phase) / period)


def _wave(function: Callable[[Any], Any], crest: float) -> Callable[[Interval], Interval]:
    def over(a: Interval) -> Interval:
        low, high = _hull(function(a.low), function(a.high))
        return Interval(
            np.where(_holds(a, crest + math.pi, math.tau), -1.0, low),
            np.where(_holds(a, crest, math.tau), 1.0, high),
        )

    return over


def _truth(always: Any, ever: Any) -> Interval:
    return Interval(np.where(always, 1.0, 0.0), np.where(ever, 1.0, 0.0))


def _equal(a: Interval, b: Interval) -> Interval:
    return _truth((a.high <= b.low) & (b.high <= a.low), (a.low <= b.high) & (b.low <= a.high))


def _where(condition: Interval, a: Interval, b: Interval) -> Interval:
    always, never = (condition.low > 0) | (condition.high < 0), _absolute(condition).high == 0
    both = _hull(*a, *b)
    return Interval(
        *(np.where(always, x, np.where(never, y, z)) for x, y, z in zip(a, b, both, strict=True))
    )


_OPERATIONS: Operations = {
    "add": lambda a, b: Interval(a.low + b.low, a.high + b.high),
    "sub": lambda a, b: Interval(a.low - b.high, a.high - b.low),
    "neg": lambda a: Interval(-a.high, -a.low),
    "mul": _multiply,
    "div": _divide,
    "pow": _power,
    "exp": _rising(np.exp),
    "log": _rising(np.log, 0.0),
    "sqrt": _rising(np.sqrt, 0.0),
    "tanh": _rising(np.tanh),
    "sin": _wave(np.sin, math.pi / 2),
    "cos": _wave(np.cos, 0.0),
    "tan": lambda a: _unbounded(_holds(a, math.pi / 2, math.pi), _rising(np.tan)(a)),
    "abs": _absolute,
    "min": lambda a, b: Interval(*map(np.minimum, a, b)),
    "max": lambda a, b: Interval(*map(np.maximum, a, b)),
    "lt": lambda a, b: _truth(a.high < b.low, a.low < b.high),
    "le": lambda a, b: _truth(a.high <= b.low, a.low <= b.high),
    "eq": _equal,
    "ne": lambda a, b: Interval(*(1 - end for end in reversed(_equal(a, b)))),
    "heaviside": _rising(lambda a: np.heaviside(a, 0.5)),
    "where": _where,
}
