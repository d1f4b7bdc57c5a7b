"""Richardson's extrapolation over any functional of a discretised problem.

A *resolution* n is whatever grows under refinement: cells along an axis, steps, or one over a
tolerance. If the error is C n^-p, two neighbours in the ratio r differ by r^p - 1 times the error
of the finer one, and a third resolution shows p.
"""

import bisect
import math
from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

Value = TypeVar("Value")
_LEAST_ORDER = -10.0  # that is sought
_GREATEST_ORDER = 50.0


class Refinement(Generic[Value]):
    """The values of a functional at rising resolutions, and the ``gaps`` between neighbours."""

    def __init__(self, distance: Callable[[Value, Value], float]) -> None:
        """``distance`` is given the finer value first."""
        self._distance = distance
        self.resolutions: list[float] = []
        self.values: list[Value] = []
        self.gaps: list[float] = []

    def add(self, resolution: float, value: Value) -> "Refinement[Value]":
        """Add a value that is finer than all the others, or coarser."""
        place = bisect.bisect(self.resolutions, resolution)
        assert place in (0, len(self.values))
        if self.values and place:
            self.gaps.append(self._distance(value, self.values[-1]))
        elif self.values:
            self.gaps.insert(0, self._distance(self.values[0], value))
        self.resolutions.insert(place, resolution)
        self.values.insert(place, value)
        return self

    @property
    def ratio(self) -> float:
        """That of the two finest resolutions."""
        return self.resolutions[-1] / self.resolutions[-2]

    @property
    def observed_order(self) -> float | None:
        """That which the three finest values show, if there are three that differ finitely."""
        if len(self.gaps) < 2 or not all(0 < gap < math.inf for gap in self.gaps[-2:]):
            return None
        return observed_order(self.resolutions[-3:], self.gaps[-2] / self.gaps[-1])

    def error(self, order: float, best_order: float = math.inf) -> float:
        """Return the error of the finest value, if errors fall at this order.

        A last gap that has shrunk faster than ``best_order`` allows is taken for luck.
        """
        gap = self.gaps[-1]
        if best_order < math.inf and self.observed_order is not None:
            gap = max(gap, self.gaps[-2] / _shrinkage(self.resolutions[-3:], best_order))
        return float(gap / (self.ratio**order - 1))

    def error_at(self, resolution: float, order: float) -> float:
        """Return the error that any resolution would have, if errors fall at this order."""
        return float(self.error(order) * (self.resolutions[-1] / resolution) ** order)

    def extrapolated(self, order: float) -> Any:
        """Return the limit of values that can be added and scaled."""
        coarse, fine = self.values[-2:]
        return fine + (fine - coarse) / (self.ratio**order - 1)  # type: ignore[operator]


def refinement_factor(error: float, allowed: float, order: float) -> float:
    """Return the factor on the resolution that brings an error down to what is allowed."""
    return float(min(error / allowed, 1e30) ** (1 / order))


def observed_order(resolutions: Sequence[float], shrinkage: float) -> float:
    """Return the p for which errors C n^-p at three resolutions have gaps in this ratio."""
    low, high = _LEAST_ORDER, _GREATEST_ORDER
    while high - low > 1e-4:
        middle = (low + high) / 2
        low, high = (middle, high) if _shrinkage(resolutions, middle) < shrinkage else (low, middle)
    return (low + high) / 2


def _shrinkage(resolutions: Sequence[float], order: float) -> float:
    coarse, _, fine = (order * math.log(resolutions[1] / n) for n in resolutions)
    return -math.expm1(min(coarse, 700)) / math.expm1(fine)
