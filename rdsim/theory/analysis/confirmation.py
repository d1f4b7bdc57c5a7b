"""Whether a state is a root of the equations as the user wrote them.

A small residual proves nothing: in (1 − c) exp(T) − c the last digit of c outweighs the rest once
T is large, and u exp(−u) is tiny at any large u. So the residual is scaled by the Jacobian. A state
is confirmed if one correction δ solves f + J δ = 0 in all the equations at once, and changes no
species by more than a tolerance. No factor on an equation alters δ. It is worked out with enough
digits that no term is lost beside another.
"""

import functools
import math
import operator
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import mpmath
import numpy as np
from numpy.typing import ArrayLike, NDArray

from rdsim.model.scenario.model import Scenario
from rdsim.theory.analysis.newton import SMALLEST
from rdsim_kernels.trees import ARITHMETIC, Operations, Tree, array_operations, evaluate, subtrees

Array = NDArray[np.float64]

TOLERANCE = 1e-6  # relative; round-off leaves a double root uncertain by 1e-8
_TYPED_DIGITS = 11  # a constant with more was computed, and so rounded
_ROUNDING = 10.0**-_TYPED_DIGITS
_SPARE_DIGITS = 40
_LARGEST_EXPONENT = 750  # of e: beyond the range of floating point
_ASIDE = 10  # tolerances, at which a root's rates have grown and a pole's have shrunk
_NEWTON_STEPS = 8


def confirmed(
    scenario: Scenario, states: Array, free: Mapping[str, ArrayLike] | None = None
) -> NDArray[np.bool_]:
    """Return whether a root lies within the tolerance of each column of states.

    ``free`` gives parameters a value for each column, which may be off by the tolerance too.
    A state at which a rate has no value is not confirmed.
    """
    count = states.shape[1]
    columns = {name: np.broadcast_to(values, count) for name, values in (free or {}).items()}
    points = (
        _Point(scenario, state, {name: float(values[i]) for name, values in columns.items()})
        for i, state in enumerate(states.T)
    )
    return np.array([point.is_root for point in points], dtype=bool)


def polished(scenario: Scenario, state: Array) -> Array | None:
    """Return the root that Newton's method finds from a state in long arithmetic, if it
    soon does.
    """
    for _ in range(_NEWTON_STEPS):
        point = _Point(scenario, state, {})
        if point.correction is None:
            break
        state = point.corrected
        if point.is_root:
            return state
    return None


class _Point:
    """The unknowns are the species, the free parameters and the constants that were rounded."""

    def __init__(self, scenario: Scenario, state: Array, free: Mapping[str, float]) -> None:
        self._trees = [scenario.expand(s.reaction, free) for s in scenario.species]
        sought: dict[Tree, float] = {("species", i): float(x) for i, x in enumerate(state)}
        sought |= {("parameter", name): value for name, value in free.items()}
        values = scenario.parameter_leaves | sought
        nodes = {node for tree in self._trees for node in subtrees(tree)}
        values = sought | {n: values[n] for n in nodes & values.keys()}
        values |= {node: node[1] for node in nodes if node[0] == "number"}
        self._slack = {leaf: TOLERANCE * max(abs(x), SMALLEST) for leaf, x in sought.items()}
        for leaf, x in sorted(values.items(), key=str):
            if float(f"{x:.{_TYPED_DIGITS}g}") != x:
                self._slack.setdefault(leaf, _ROUNDING * abs(x))
        self._floats = values
        self._depth = _SPARE_DIGITS + _decades(self._trees, values)

    @functools.cached_property
    def correction(self) -> list[Any] | None:
        """The least δ with f + J δ = 0, in units of each unknown's slack."""
        with self._digits():
            rates = self._rates()
            if not any(rates):
                return [0] * len(self._slack)
            step = _LONG.mpf(10) ** -self._depth
            columns = [self._slopes(leaf, rates, step) for leaf in self._slack]
            if not all(_LONG.isfinite(x) for column in (rates, *columns) for x in column):
                return None
            return _least_solution(list(zip(*columns, strict=True)), rates, dependent=step)

    @property
    def corrected(self) -> Array:
        assert self.correction is not None
        moves = zip(self._slack.items(), self.correction[: len(self._trees)], strict=False)
        return np.array([self._floats[leaf] + float(slack * z) for (leaf, slack), z in moves])

    @property
    def is_root(self) -> bool:
        if self.correction is None or max(map(abs, self.correction)) > 1:
            return False
        with self._digits():
            pending = {i: abs(rate) for i, rate in enumerate(self._rates()) if rate}
            for moved in self._aside() if pending else ():
                pending = {i: size for i, size in pending.items() if not abs(moved[i]) > 2 * size}
                if not pending:
                    break
            return not pending

    def _aside(self) -> Iterator[list[Any]]:
        return (self._rates(leaf, sign * _ASIDE) for sign in (1, -1) for leaf in self._slack)

    def _slopes(self, leaf: Tree, rates: list[Any], step: Any) -> list[Any]:
        """Differentiate the rates forwards, or backwards at the edge of where they have a value."""
        for signed_step in (step, -step):
            moved = self._rates(leaf, signed_step)
            if all(map(_LONG.isfinite, moved)):
                break
        return [(new - old) / signed_step for new, old in zip(moved, rates, strict=True)]

    def _rates(self, moved: Tree | None = None, by: Any = 0) -> list[Any]:
        known = dict(self._decimals)
        if moved:
            known[moved] += _LONG.mpf(self._slack[moved]) * by
        return [evaluate(tree, known.__getitem__, _OPERATIONS, known) for tree in self._trees]

    @functools.cached_property
    def _decimals(self) -> dict[Tree, Any]:
        """The parameters as exact decimals, so that 0.1 is 1/10 as in exact algebra."""
        return {leaf: _LONG.mpf(repr(float(x))) for leaf, x in self._floats.items()}

    def _digits(self) -> Any:
        return _LONG.workdps(2 * self._depth + _SPARE_DIGITS)


def _least_solution(rows: list[Any], rates: list[Any], dependent: Any) -> list[Any] | None:
    """Return the shortest z with rows · z = −rates, by Gram-Schmidt on the rows; None if there is
    none.
    """
    basis: list[tuple[list[Any], Any]] = []
    for row, rate in zip(rows, rates, strict=True):
        floor, target = dependent * _LONG.norm(row), -rate
        for unit, amount in basis:
            share = _LONG.fdot(row, unit)
            row = [x - share * y for x, y in zip(row, unit, strict=True)]
            target -= share * amount
        length = _LONG.norm(row)
        if length > floor:
            basis.append(([x / length for x in row], target / length))
        elif abs(target) > floor:
            return None
    return [sum(unit[j] * amount for unit, amount in basis) for j in range(len(rows[0]))]


def _decades(trees: list[Tree], values: Mapping[Tree, float]) -> int:
    """Return how many digits the steepest exponential or power may hide."""
    known: dict[Tree, Any] = {leaf: np.float64(x) for leaf, x in values.items()}
    exponents = [0.0]
    with np.errstate(all="ignore"):
        for tree in trees:
            evaluate(tree, known.__getitem__, _FLOAT_OPERATIONS, known)
        for node in known:
            if node[0] in ("exp", "tanh"):
                exponents.append(known[node[1]] * (2 if node[0] == "tanh" else 1))
            elif node[0] == "pow" and known[node[1]]:
                exponents.append(known[node[2]] * np.log(abs(known[node[1]])))
    return int(min(np.nanmax(np.abs(exponents)), _LARGEST_EXPONENT) / math.log(10))


def _real(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make a function return NaN where it has no real value, as NumPy does."""

    def operation(*operands: Any) -> Any:
        try:
            result = function(*operands)
        except ZeroDivisionError:
            return _LONG.inf * _LONG.sign(operands[0])
        return _LONG.nan if isinstance(result, _LONG.mpc) else result

    return operation


def _saturating(function: Callable[[Any], Any], limit: float) -> Callable[[Any], Any]:
    """Make a function constant beyond a limit, so that 1 − tanh(u) is never lost altogether."""
    return lambda x: function(_LONG.sign(x) * limit if abs(x) > limit else x)


def _indicator(name: str) -> Callable[[Any, Any], Any]:
    return lambda a, b: _LONG.mpf(int(getattr(operator, name)(a, b)))


_LONG = mpmath.mp.clone()  # with a precision of its own, apart from SymPy's
_FLOAT_OPERATIONS = array_operations(np)
_OPERATIONS: Operations = {
    **ARITHMETIC,
    **{name: _real(getattr(_LONG, name)) for name in ("log", "sqrt", "sin", "cos", "tan")},
    **{name: _indicator(name) for name in ("lt", "le", "eq", "ne")},
    "div": _real(operator.truediv),
    "pow": _real(operator.pow),
    "exp": _saturating(_LONG.exp, _LARGEST_EXPONENT),
    "tanh": _saturating(_LONG.tanh, _LARGEST_EXPONENT / 2),
    "abs": abs,
    "min": min,
    "max": max,
    "heaviside": lambda a: (1 + _LONG.sign(a)) / 2,
    "where": lambda condition, a, b: a if condition != 0 else b,
}
