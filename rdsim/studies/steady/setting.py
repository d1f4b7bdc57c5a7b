"""A scenario with one number left free."""

import dataclasses
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from rdsim.base.errors import InputError
from rdsim.model.inputs.reading import Inputs
from rdsim.model.scenario.loading import load
from rdsim.model.scenario.model import Scenario
from rdsim.simulation.problem import Problem
from rdsim.studies.steady.interpolant import Array, Interpolant
from rdsim.theory.analysis.theory import Theory
from rdsim.theory.dynamics.inputs import intervals

_WIDE = 20  # the ratio of a range's ends, from which steps are even in the logarithm
_NARROW = 0.2  # of the parameter's size


@dataclass(frozen=True)
class Axis:
    """The range of a parameter. Curves are followed in its *share*, which runs from 0 to 1."""

    name: str
    low: float
    high: float
    is_logarithmic: bool = False

    @classmethod
    def of(cls, scenario: Scenario, vary: Any) -> "Axis":
        what = "a parameter that is one number everywhere"
        ranges = intervals(vary, list(scenario.parameters), "vary", what)
        if len(ranges) != 1:
            raise InputError(f"vary: got {len(ranges)} ranges. Give one, as in {{'s': (1.5, 4)}}.")
        ((name, (low, high)),) = ranges.items()
        return cls(name, low, high, 0 < _WIDE * low < high)

    def value(self, share: float) -> float:
        if self.is_logarithmic:
            return float(self.low ** (1 - share) * self.high**share)
        return float((1 - share) * self.low + share * self.high)

    def share(self, value: float) -> float:
        if self.is_logarithmic:
            return math.log(value / self.low) / math.log(self.high / self.low)
        return (value - self.low) / (self.high - self.low)

    def size(self, value: float) -> float:
        """Return what an error in this value is relative to. Zero has no size of its own."""
        return max(abs(value), 0.01 * (self.high - self.low) * (self.low <= 0 <= self.high))

    @property
    def length(self) -> float:
        """The length of the whole range, where a change of the state by its own size has length 1.

        A narrow range is short, so that a branch looks the same in it as in a wider one.
        """
        return min(1.0, (self.high - self.low) / (_NARROW * max(abs(self.low), abs(self.high))))


class Setting:
    """The free number is the parameter that the axis names."""

    def __init__(self, scenario: Scenario, axis: Axis) -> None:
        self.scenario, self.axis = scenario, axis
        self._inputs = Inputs()
        self.problem = functools.lru_cache(maxsize=64)(self._problem)

    def scenario_at(self, share: float) -> Scenario:
        return load(self.scenario, **{f"parameters.{self.axis.name}": self.axis.value(share)})

    def interpolated(
        self, function: Callable[[float], list[Array]]
    ) -> Callable[[float], list[Array]]:
        """Return a quick stand-in for a function of the share."""
        return Interpolant(function)

    def size(self, share: float) -> tuple[float, ...]:
        """Return the size of the domain."""
        return tuple(self._sizes(share)[0].tolist())

    @functools.cached_property
    def _sizes(self) -> Interpolant:
        return Interpolant(lambda share: [np.array(self.problem(share).domain.size)])

    def with_initial(self, share: float) -> Problem:
        """Return the problem with the NAME_eq of the initial state, which ``problem`` lacks."""
        return Problem(self.scenario_at(share), self._inputs)

    def _problem(self, share: float) -> Problem:
        scenario = self.scenario_at(share)
        solver = dataclasses.replace(scenario.solver, precision="float64")
        return Problem(dataclasses.replace(scenario, solver=solver), self._inputs, under_way=True)


def refuse_unsteady(scenario: Scenario, command: str) -> None:
    kind = scenario.kind
    for applies, reason, fix in (
        (kind.has_delay, "its test of stability does not cover delays", "delay"),
        (kind.has_noise, "no state is steady under noise", "noise"),
        (kind.has_events, "no state is steady under events", "events"),
        (kind.is_forced, "equations that depend on the time have no steady states", "use of t"),
        (kind.has_nonlocal, "a nonlocal term makes the Jacobian dense", "kernel, mean or integral"),
    ):
        if applies:
            raise InputError(
                f"scenario: 'rdsim {command}' cannot handle this model, because {reason}. Remove "
                f"the {fix}, or vary the parameter over runs with 'rdsim sweep'."
            )
    if scenario.solver.device != "cpu":
        raise InputError(
            f"solver.device: 'rdsim {command}' factorises sparse matrices on the CPU. "
            'Set solver.device = "cpu".'
        )


def completed(scenario: Scenario) -> Scenario:
    """Return the scenario with a time and an initial state, which a steady state need not come
    with.
    """
    missing: dict[str, Any] = {} if scenario.time else {"time.end": 1}
    unset = [species.name for species in scenario.species if species.initial is None]
    has_reference = bool(unset) and Theory(scenario).reference is not None
    missing |= {f"species.{name}.initial": f"{name}_eq" if has_reference else 0 for name in unset}
    return load(scenario, **missing)
