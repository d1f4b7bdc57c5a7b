"""Rates together with the size of their round-off, to tell a zero from a small number."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.model.scenario.model import Scenario
from rdsim_kernels.trees import Tree, array_operations, evaluate

Array = NDArray[np.float64]
Bounded = tuple[Any, Any]

_PLAIN = array_operations(np)
_ROUND_OFF = 4 * np.finfo(float).eps
_SMALLEST = 1e-280  # stands in for an underflow, with room for further factors


def at_rest(scenario: Scenario, states: Array) -> NDArray[np.bool_]:
    """Return whether every rate is zero to within its own round-off, for each column of states."""
    return np.asarray(rates_at_rest(scenario, states).all(axis=0))


def rates_at_rest(scenario: Scenario, states: Array) -> NDArray[np.bool_]:
    """Return whether each rate is zero to within its round-off, in the shape of ``states``."""
    rates, errors = rates_with_errors(scenario, states)
    return np.asarray((np.abs(rates) <= errors) & np.isfinite(errors))


def rates_with_errors(
    scenario: Scenario, states: Array, free: Mapping[str, Array] | None = None
) -> tuple[Array, Array]:
    """f(u) and a bound on its round-off. ``free`` gives parameters a value for each column."""
    parameters: dict[str, Any] = {**scenario.parameters, **(free or {})}

    def leaf(node: Tree) -> Bounded:
        if node[0] == "species":
            return states[node[1]], np.abs(states[node[1]])
        value = np.float64(node[1] if node[0] == "number" else parameters[node[1]])
        return value, np.abs(value)

    rates, errors = np.empty(states.shape), np.empty(states.shape)
    known: dict[Tree, Bounded] = {}
    with np.errstate(all="ignore"):
        for i, species in enumerate(scenario.species):
            tree = scenario.expand(species.reaction, free) if free else species.reaction
            rates[i], errors[i] = evaluate(tree, leaf, _BOUNDED, known)
    return rates, _ROUND_OFF * errors


def _bounded(name: str, slopes: Callable[..., tuple[Any, ...]]) -> Callable[..., Bounded]:
    """Return an operation on pairs of a value and its error, in units of the machine epsilon."""

    def operation(*operands: Bounded) -> Bounded:
        values = [value for value, _ in operands]
        result = _PLAIN[name](*values)
        if name in ("exp", "pow"):
            # An underflow is no root.
            result = np.where((result == 0) & (values[0] != 0), _SMALLEST, result)
        error = np.abs(result)
        for slope, (_, inherited) in zip(slopes(result, *values), operands, strict=False):
            error = error + _finite_part(np.abs(slope) * inherited)
        return result, error

    return operation


def _finite_part(error: Any) -> Any:
    return np.where(np.isfinite(error), error, 0.0)


_SLOPES: dict[str, Callable[..., tuple[Any, ...]]] = {
    **dict.fromkeys(("add", "sub", "neg", "abs"), lambda *_: (1, 1)),
    **dict.fromkeys(("lt", "le", "eq", "ne", "heaviside"), lambda *_: ()),
    **dict.fromkeys(("min", "max"), lambda r, a, b: (1.0 * (r == a), 1.0 * (r == b))),
    "mul": lambda r, a, b: (b, a),
    "div": lambda r, a, b: (1 / b, r / b),
    "pow": lambda r, a, b: (b * r / a,),
    "exp": lambda r, a: (r,),
    "log": lambda r, a: (1 / a,),
    "sqrt": lambda r, a: (0.5 / r,),
    "sin": lambda r, a: (np.cos(a),),
    "cos": lambda r, a: (np.sin(a),),
    "tan": lambda r, a: (1 + r * r,),
    "tanh": lambda r, a: (1 - r * r,),
    "where": lambda r, condition, a, b: (0, 1.0 * (condition != 0), 1.0 * (condition == 0)),
}
_BOUNDED = {name: _bounded(name, slopes) for name, slopes in _SLOPES.items()}
