"""The bifurcations within one step along a branch of cycles.

Each kind has a test function of its own. Counting the multipliers outside the unit circle would
not do: one may leave through 1 and come back through −1 within a step.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rdsim.theory.dynamics.collocation import FINE_ACCURACY, collocation_of, exponents
from rdsim.theory.dynamics.continuation import CurvePoint, locate, parameter_moves

NEUTRAL = 1e-6  # a Floquet exponent, or the angle of a multiplier, below this has no sign
_CRITICAL = 1e-2  # how near its critical value a multiplier has to be found
_LARGEST_EXPONENT = 300.0  # a larger one changes no test, and would overflow


class CycleEvent(NamedTuple):
    kind: str
    node: CurvePoint
    critical: bool  # whether a multiplier was found at the value that defines the kind
    laps: int = 1  # of the cycle that bifurcates, in one period of this branch


def cycle_events(before: CurvePoint, after: CurvePoint) -> list[CycleEvent]:
    """Return the events in their order, located again on a fine mesh if that can be done."""
    events = _events(before, after)
    if not events:
        return []
    rough = collocation_of(before).remeshed(before, FINE_ACCURACY)
    start = rough.system.correct(rough.y, rough.tangent)
    end = start.advance(before.distance_to(after)) if start else None
    fine = _events(start, end) if start and end else []
    return fine if [e.kind for e in fine] == [e.kind for e in events] else events


def _events(before: CurvePoint, after: CurvePoint) -> list[CycleEvent]:
    events = [*_at_plus_one(before, after), *_at_minus_one(before, after), *_tori(before, after)]
    return sorted(events, key=lambda event: before.distance_to(event.node))


def _at_plus_one(before: CurvePoint, after: CurvePoint) -> Iterator[CycleEvent]:
    turns = before.tangent[-1] * after.tangent[-1] < 0
    # In a canard explosion the parameter stands still, and the sign of its slope is only noise.
    moves = parameter_moves(before) and parameter_moves(after)
    if node := _passage(before, after, 1.0):
        crosses = moves and not turns and len(exponents(node)) > 1
        yield CycleEvent("cycle-branch" if crosses else "cycle-fold", node, _is_at(node, 1.0))
    elif turns and moves:
        node = locate(before, after, lambda node: node.tangent[-1])
        # A multiplier only touches 1: this branch is the prongs of a pitchfork on another.
        if not _is_at(node, 1.0):
            yield CycleEvent("cycle-fold", node, False)
        elif _runs_twice(node):
            yield CycleEvent("period-doubling", node, True, laps=2)
        else:
            yield CycleEvent("cycle-branch", node, True)


def _runs_twice(node: CurvePoint) -> bool:
    system, times = collocation_of(node), np.linspace(0, 0.5, 50)
    first, second = system.values(node.y, times), system.values(node.y, times + 0.5)
    return bool((_CRITICAL * system.spans(node.y)[: system.n] > np.abs(first - second).T).all())


def _at_minus_one(before: CurvePoint, after: CurvePoint) -> Iterator[CycleEvent]:
    if node := _passage(before, after, -1.0):
        yield CycleEvent("period-doubling", node, _is_at(node, -1.0))


def _tori(before: CurvePoint, after: CurvePoint) -> Iterator[CycleEvent]:
    """Two neighbours in the order of the moduli cross the unit circle as a conjugate pair."""
    a, b = exponents(before).real, exponents(after).real
    crosses = (a * b < 0) & (np.maximum(np.abs(a), np.abs(b)) > NEUTRAL)
    for k in np.flatnonzero(crosses[:-1] & crosses[1:]):
        node = locate(before, after, lambda node, k=k: exponents(node)[k].real)  # type: ignore[misc]
        exponent = exponents(node)[k]
        if NEUTRAL < abs(exponent.imag) < np.pi - NEUTRAL:
            yield CycleEvent("torus", node, abs(exponent.real) < _CRITICAL)


def _passage(before: CurvePoint, after: CurvePoint, value: float) -> CurvePoint | None:
    """Return where a real multiplier passes ``value``: Π (μ − value)/(|μ| + 1) changes sign."""

    def test(node: CurvePoint) -> float:
        multipliers = _multipliers(node)
        return float(np.prod((multipliers - value) / (np.abs(multipliers) + 1)).real)

    neutral = _is_at(before, value, NEUTRAL) and _is_at(after, value, NEUTRAL)
    return locate(before, after, test) if test(before) * test(after) < 0 and not neutral else None


def _is_at(node: CurvePoint, value: float, tolerance: float = _CRITICAL) -> bool:
    return bool(np.abs(_multipliers(node) - value).min() < tolerance)


def _multipliers(node: CurvePoint) -> np.ndarray:
    logarithms = exponents(node)
    return np.exp(np.minimum(logarithms.real, _LARGEST_EXPONENT) + 1j * logarithms.imag)
