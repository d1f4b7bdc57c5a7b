"""Linearise whole right-hand sides about a uniform state, by the chain rule through each operator.

About such a state every coefficient is a constant, so the operators commute, and the result is a
sum of products of them. The coefficients are kept as formulas of the state and the free parameters.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import sympy
from numpy.typing import NDArray

from rdsim.model.expressions.operators import DERIVATIVES, OPERATORS, rewrite_within
from rdsim.model.expressions.symbolic import exact
from rdsim.model.radial_kernels import radial_kernel
from rdsim.theory.analysis.kinetics import KINKS, Kinetics
from rdsim.theory.analysis.wave_matrix import Term, WaveMatrix, wave_matrix
from rdsim_kernels.trees import Tree, leaves, number

Array = NDArray[np.float64]

_BESIDE = sympy.Float("1e-100")  # a gradient either side of zero
_CANCELLED = 1e-13  # of the terms of a difference


class _Operators(NamedTuple):
    """A product of operators, applied to one species."""

    species: int
    slopes: tuple[int, ...] = ()
    laplacians: int = 0
    kernels: tuple[str, ...] = ()
    is_mean: bool = False
    delay: Tree | None = None


Change = dict[_Operators, sympy.Expr]


class LinearTerms:
    """The linearisation of each species' `rate`, or of other ``trees``.

    Where coefficients vary there is no wave to speak of, and only the uniform mode is described.
    """

    def __init__(self, kinetics: Kinetics, trees: Sequence[Tree] | None = None) -> None:
        self._kinetics, self._scenario = kinetics, kinetics.scenario
        scenario, count = self._scenario, len(kinetics.state)
        trees = [
            scenario.expand(t, kinetics.free) for t in trees or (s.rate for s in scenario.species)
        ]
        if scenario.kind.why_no_dispersion:
            trees = [rewrite_within(tree, _uniformly) for tree in trees]
        tables: dict[_Operators, np.ndarray] = defaultdict(lambda: np.zeros((count, count), object))
        for row, tree in enumerate(trees):
            for key, coefficient in self._linearised(tree, outermost=True)[1].items():
                if coefficient != 0:
                    tables[key._replace(species=0)][row, key.species] = coefficient
        self.coefficients, self._keys = dict(tables), list(tables)
        self._coefficients = kinetics.numeric(np.reshape([*tables.values()], (-1, count, count)))
        self._delays = kinetics.numeric([kinetics.symbolic(k.delay or number(0)) for k in tables])
        used = 1 + max((axis for key in tables for axis in key.slopes), default=0)
        self.dimension = len(scenario.domain.size) if scenario.domain else used
        # Without a domain, kernels are those of a line.
        self._kernel_dimension = scenario.domain.dimensions if scenario.domain else 1

    @property
    def is_diffusion(self) -> bool:
        """Whether the matrix is J − k² D at every state, as it is for taxis and crowding."""
        return all(key == _Operators(0, laplacians=1) for key in self._keys)

    @property
    def is_spatial(self) -> bool:
        """Whether a wave differs from the uniform mode at all."""
        return any(key._replace(delay=None) != _Operators(0) for key in self._keys)

    @property
    def has_mean(self) -> bool:
        return any(key.is_mean for key in self._keys)

    @property
    def has_slopes(self) -> bool:
        return any(key.slopes for key in self._keys)

    @property
    def has_current(self) -> bool:
        """Whether the matrix may be complex."""
        return any(len(key.slopes) % 2 for key in self._keys)

    @property
    def odd_axes(self) -> set[int]:
        return {axis for key in self._keys for axis in key.slopes if key.slopes.count(axis) % 2}

    def diffusion(self, point: Array) -> Array:
        """Return D, if `is_diffusion`."""
        return np.asarray(self._coefficients(point).sum(axis=0))

    def at(self, point: Array, jacobian: Array) -> WaveMatrix:
        """Evaluate the terms at a state followed by the free parameters. Entries without a value
        are NaN.

        The Jacobian of the kinetics is the sum of all terms at k = 0. It gives the one without an
        operator, so the care that is taken over its zeros and limits serves here too.
        """
        scenario, free = self._scenario, self._kinetics.free
        values = {**scenario.parameters, **dict(zip(free, point[len(jacobian) :], strict=True))}
        coefficients = self._coefficients(point)
        present = [key for key, c in zip(self._keys, coefficients, strict=True) if c.any()]
        kernels = {
            name: radial_kernel(
                name, scenario.expand(scenario.kernels[name], free), values, self._kernel_dimension
            )
            for name in {name for key in present for name in key.kernels}
        }
        terms = [
            Term(matrix, slopes, laplacians, tuple(map(kernels.__getitem__, names)), mean, delay)
            for (_, slopes, laplacians, names, mean, _), matrix, delay in zip(
                self._keys,
                coefficients,
                np.maximum(self._delays(point), 0.0).tolist(),
                strict=True,
            )
            if matrix.any()
        ]
        with np.errstate(invalid="ignore"):
            rest = jacobian - sum(term.matrix for term in terms if not term.order)
            rest[np.abs(rest) < _CANCELLED * np.abs(jacobian)] = 0.0
        return wave_matrix([Term(rest), *terms], self.dimension)

    def _linearised(self, tree: Tree, outermost: bool = False) -> tuple[sympy.Expr, Change]:
        """Return a tree's value at a uniform state, and its first-order change."""
        operators = sorted((leaf for leaf in leaves(tree) if leaf[0] in OPERATORS), key=str)
        symbols = {leaf: sympy.Dummy(real=True) for leaf in operators}
        expression = self._kinetics.symbolic(tree, symbols)
        parts = {symbols[leaf]: self._operator(leaf) for leaf in operators}
        values = {symbol: value for symbol, (value, _) in parts.items()}
        changes = {symbol: change for symbol, (_, change) in parts.items()}
        if not outermost:
            changes |= {u: {_Operators(i): sympy.S.One} for i, u in enumerate(self._kinetics.state)}
        total: Change = defaultdict(lambda: sympy.S.Zero)
        for symbol, change in changes.items():
            slope = _slope(expression, symbol, values)
            for key, coefficient in change.items() if slope != 0 else ():
                total[key] += slope * coefficient
        return expression.xreplace(values), total

    def _operator(self, leaf: Tree) -> tuple[sympy.Expr, Change]:
        if leaf[0] == "delay":
            return self._kinetics.state[leaf[1]], {_Operators(leaf[1], delay=leaf[2]): sympy.S.One}
        value = sympy.S.Zero
        total: Change = defaultdict(lambda: sympy.S.Zero)
        for factor, operand in self._operands(leaf):
            inner, change = self._linearised(operand)
            value += 0 if leaf[0] in DERIVATIVES else factor * inner
            for key, coefficient in change.items():
                total[_applied(leaf, key)] += factor * coefficient
        return value, total

    def _operands(self, leaf: Tree) -> Iterator[tuple[sympy.Expr, Tree]]:
        """What the operator acts on, each with its factor. A uniform state has no gradient, so a
        change in the coefficient of one counts for nothing."""
        if leaf[0] == "divergence":
            yield from ((self._linearised(a)[0], potential) for a, potential in leaf[1])
        elif leaf[0] == "integral":
            assert self._scenario.domain is not None
            yield exact(self._scenario.domain.volume), leaf[-1]
        else:
            yield sympy.S.One, leaf[-1]


def linear_terms(kinetics: Kinetics) -> LinearTerms:
    """Return the linear terms of the rates, worked out once for all states of these kinetics."""
    if kinetics.linear_terms is None:
        kinetics.linear_terms = LinearTerms(kinetics)
    return kinetics.linear_terms


def _applied(leaf: Tree, key: _Operators) -> _Operators:
    if leaf[0] == "slope":
        return key._replace(slopes=tuple(sorted((*key.slopes, leaf[1]))))
    if leaf[0] == "divergence":
        return key._replace(laplacians=key.laplacians + 1)
    if leaf[0] == "near":
        return key._replace(kernels=tuple(sorted((*key.kernels, leaf[1]))))
    return key._replace(is_mean=True)


def _slope(
    expression: sympy.Expr, by: sympy.Expr, values: dict[sympy.Expr, sympy.Expr]
) -> sympy.Expr:
    """Differentiate an expression. The result is NaN at a kink such as that of abs(ddx(u))."""
    slope = expression.diff(by)
    if values.get(by) != 0 or not expression.has(*KINKS):
        return slope.xreplace(values)
    left, right = (slope.xreplace(values | {by: side * _BESIDE}) for side in (-1, 1))
    if left.has(sympy.nan, sympy.zoo) or right.has(sympy.nan, sympy.zoo):
        return sympy.nan
    agree = abs(left - right) < sympy.sqrt(_BESIDE)
    return sympy.Piecewise(((left + right) / 2, agree), (sympy.nan, True))


def _uniformly(node: Tree) -> Tree | None:
    """Replace what varies by 1. It is only ever a factor of a derivative, and so of zero."""
    if node[0] in DERIVATIVES:
        return number(0)
    return number(1) if node[0] in ("coordinate", "file", "time") else None
