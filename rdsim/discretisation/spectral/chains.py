"""Linear operators with constant coefficients, which act on each mode by a factor."""

import functools
import math
import operator
from collections.abc import Callable, Iterator
from typing import NamedTuple

from rdsim.model.expressions.linear import ONE, ZERO, multiples, plus, times
from rdsim.model.expressions.operators import DERIVATIVES, NONLOCAL, operators_in
from rdsim.model.scenario.model import Scenario
from rdsim_kernels.cells import cell
from rdsim_kernels.terms import Term, apply, term
from rdsim_kernels.trees import Tree, number

SPATIAL = (*DERIVATIVES, *NONLOCAL)
SYMBOLS = "symbols"  # the array of modes with the slope factors and the kernels' transforms
Axes = frozenset[int]


class Chain(NamedTuple):
    """A product of operators. They commute."""

    slopes: tuple[int, ...] = ()  # an axis for each first derivative
    laplacians: int = 0
    kernels: tuple[str, ...] = ()
    is_mean: bool = False

    def then(self, other: "Chain") -> "Chain":
        return Chain(
            tuple(sorted(self.slopes + other.slopes)),
            self.laplacians + other.laplacians,
            tuple(sorted(self.kernels + other.kernels)),
            self.is_mean or other.is_mean,
        )

    @property
    def order(self) -> int:
        return len(self.slopes) + 2 * self.laplacians

    @property
    def odd(self) -> Axes:
        """The axes along which it turns a mode into its mirror."""
        return frozenset(axis for axis in self.slopes if self.slopes.count(axis) % 2)

    def factor(self, symbols: tuple[int | str, ...], mirrored: Axes = frozenset()) -> Term:
        """Return the factor on a mode that has been ``mirrored`` along some odd axes, and is yet to
        be on the rest.

        ``symbols`` has the axis or the kernel of each component of the array ``SYMBOLS``.
        """
        k2, factors = cell("k2", 0), [term(1)]
        factors += [cell(SYMBOLS, symbols.index(name)) for name in (*self.slopes, *self.kernels)]
        factors += [apply("max", k2, 0)] * self.laplacians  # the padding's k² is negative
        factors += [apply("eq", k2, 0)] * self.is_mean
        turns = (self.order - len(self.odd)) // 2 + len(self.odd & mirrored)
        product = functools.reduce(operator.mul, factors)
        return -product if turns % 2 else product


def by_chain(tree: Tree, scenario: Scenario) -> dict[Chain, Tree]:
    """Return an expanded tree as a sum of chains, each of a tree that no constant
    operator leads.
    """
    found, rest = multiples(tree, lambda leaf: leaf[0] in SPATIAL, is_constant_in(scenario))
    sums = {Chain(): rest}
    for factor, leaf in found:
        for outer, argument in _outermost(leaf, scenario):
            for inner, part in by_chain(argument, scenario).items():
                chain = outer.then(inner)
                sums[chain] = plus(sums.get(chain, ZERO), times(factor, part))
    return {chain: part for chain, part in sums.items() if part != ZERO}


def is_constant_in(scenario: Scenario) -> Callable[[Tree], bool]:
    return lambda tree: not scenario.depends_on(tree) and not operators_in(tree)


def _outermost(leaf: Tree, scenario: Scenario) -> Iterator[tuple[Chain, Tree]]:
    assert scenario.domain is not None
    if leaf[0] == "slope":
        yield Chain(slopes=(leaf[1],)), leaf[2]
    elif leaf[0] == "near":
        yield Chain(kernels=(leaf[1],)), leaf[2]
    elif leaf[0] in NONLOCAL:
        area = number(math.prod(scenario.domain.size)) if leaf[0] == "integral" else ONE
        yield Chain(is_mean=True), times(area, leaf[1])
    else:
        for coefficient, potential in leaf[1]:
            if is_constant_in(scenario)(coefficient):
                yield Chain(laplacians=1), times(coefficient, potential)
                continue
            for axis in range(len(scenario.domain.size)):
                yield Chain(slopes=(axis,)), times(coefficient, ("slope", axis, potential))
