"""The parameters to be estimated, and the coordinates in which they are searched for."""

import math
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.base.errors import InputError, suggest
from rdsim.model.scenario.loading import load
from rdsim.model.scenario.model import Scenario

Array = NDArray[np.float64]
Estimated = Mapping[str, tuple[float, float] | None] | Iterable[str] | str

MOST_UNKNOWNS = 30
_REACH = 1e12  # the factor about its first value within which a parameter without bounds stays
_SCATTER = 5.0  # the same for the starts of the search
_NUDGE = 1e-9  # of a value, to see what follows it
_AT_BOUND = 1e-5  # of the range, or of 1 if that is less


@dataclass(frozen=True, eq=False)
class Unknowns:
    """A point's coordinates are the logarithms of positive parameters, and the others in ``units``.

    ``first`` is the scenario's own point. ``low`` and ``high`` are the user's bounds where a
    parameter ``is_bounded``, and far-off limits elsewhere. They ``move_frame`` if one of them sets
    the domain, a time or the place of an observable.
    """

    names: tuple[str, ...]
    move_frame: bool
    is_logarithmic: NDArray[np.bool_]
    units: Array
    is_bounded: NDArray[np.bool_]
    first: Array
    low: Array
    high: Array

    @classmethod
    def of(cls, scenario: Scenario, estimate: Estimated) -> "Unknowns":
        if not isinstance(estimate, Mapping):
            estimate = dict.fromkeys([estimate] if isinstance(estimate, str) else estimate or ())
        if not 0 < len(estimate) <= MOST_UNKNOWNS:
            raise InputError(
                f"estimate: name 1 to {MOST_UNKNOWNS} parameters, as in --estimate r or "
                "--estimate D=100:5000."
            )
        rows = [_coordinate(scenario, name, bounds) for name, bounds in estimate.items()]
        # Each is changed by another part of itself, so that no two changes cancel.
        changed = {
            name: (scenario.parameters[name] or _NUDGE) * (1 + _NUDGE * math.sqrt(2 + i))
            for i, name in enumerate(estimate)
        }
        move_frame = _frame(scenario) != _frame(with_values(scenario, changed))
        return cls(tuple(estimate), move_frame, *map(np.array, zip(*rows, strict=True)))

    def __len__(self) -> int:
        return len(self.names)

    @np.errstate(over="ignore")
    def values(self, points: Array) -> Array:
        return np.where(self.is_logarithmic, np.exp(points), points * self.units)

    @np.errstate(all="ignore")
    def points(self, values: Array) -> Array:
        """Undo ``values``. What should be positive and is not goes to minus infinity."""
        return np.where(self.is_logarithmic, np.log(values.clip(min=0)), values / self.units)

    def named(self, point: Array) -> dict[str, float]:
        return dict(zip(self.names, self.values(point).tolist(), strict=True))

    def slopes(self, point: Array) -> Array:
        """Return the derivative of each value by its coordinate."""
        return np.where(self.is_logarithmic, self.values(point), self.units)

    def at_bounds(self, point: Array) -> NDArray[np.int64]:
        """Return -1 for a coordinate at its lower limit, 1 at its upper one, and else 0."""
        near = _AT_BOUND * np.minimum(self.high - self.low, 1)
        return (point > self.high - near).astype(int) - (point < self.low + near)

    def neighbours(self, point: Array, step: float) -> tuple[Array, Array]:
        """Return the points for central differences, and the distance within each pair.

        They are the point itself, then one above it along each axis, and then one below.
        """
        moves = np.diag(step * np.minimum(self.high - self.low, 1))
        above, below = np.minimum(point + moves, self.high), np.maximum(point - moves, self.low)
        return np.vstack([point, above, below]), (above - below).diagonal()

    def start(self, index: int) -> Array:
        """Return the scenario's point, and then points that fill the bounds ever more densely.

        They follow the additive recurrence of the generalised golden ratio.
        """
        if not index:
            return self.first
        ratio = 2.0
        for _ in range(40):
            ratio = (1 + ratio) ** (1 / (len(self) + 1))
        shares = (0.5 + index / ratio ** np.arange(1, len(self) + 1)) % 1
        reach = np.where(self.is_logarithmic, math.log(_SCATTER), 2.0)
        low = np.where(self.is_bounded, self.low, self.first - reach)
        high = np.where(self.is_bounded, self.high, self.first + reach)
        return np.asarray(low + shares * (high - low))


def with_values(scenario: Scenario, values: Mapping[str, float]) -> Scenario:
    return load(scenario, **{f"parameters.{name}": value for name, value in values.items()})


def _frame(scenario: Scenario) -> Any:
    return scenario.domain, scenario.time, scenario.events, scenario.observables


def _coordinate(
    scenario: Scenario, name: str, bounds: Any
) -> tuple[bool, float, bool, float, float, float]:
    if name in scenario.definitions and name not in scenario.parameters:
        raise InputError(
            f"estimate: {name} varies in space or time, and an estimate is one number. Write it "
            "in terms of parameters that are numbers, and estimate those."
        )
    if name not in scenario.parameters:
        raise InputError(
            f"estimate: the scenario has no parameter '{name}'. "
            f"{suggest(str(name), scenario.parameters)} To estimate a start or a side's value, "
            'write it as a parameter, as in initial = "u0".'
        )
    value = scenario.parameters[name]
    if bounds is None and value > 0:
        first, reach = math.log(value), math.log(_REACH)
        return True, 1.0, False, first, first - reach, first + reach
    if bounds is None:
        return False, abs(value) or 1.0, False, -float(value < 0), -_REACH, _REACH
    ends = list(bounds) if isinstance(bounds, tuple | list | np.ndarray) else []
    are_numbers = all(isinstance(end, numbers.Real) and math.isfinite(end) for end in ends)
    if len(ends) != 2 or not are_numbers or not ends[0] < ends[1]:
        raise InputError(
            f"estimate: the bounds of {name} are {bounds!r}. Give two finite numbers, the lower "
            "first, or None."
        )
    low, high = map(float, ends)
    if low > 0:
        low, high, first = math.log(low), math.log(high), math.log(max(value, low / 2))
        return True, 1.0, True, first if low <= first <= high else (low + high) / 2, low, high
    value = value if low <= value <= high else (low + high) / 2
    unit = abs(value) or high - low
    return False, unit, True, value / unit, low / unit, high / unit
