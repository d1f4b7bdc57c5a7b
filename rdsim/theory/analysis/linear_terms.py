"""Linearise whole right-hand sides about a uniform state, by the chain rule through each operator.

About such a state every coefficient is a constant, so the operators commute, and the result is a
sum of products of them. The coefficients are kept as formulas of the state and the free parameters.
"""

import contextlib
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
import sympy
from numpy.typing import NDArray

from rdsim.base.errors import InputError
from rdsim.model.expressions.operators import DERIVATIVES, OPERATORS, operators_in, rewrite_within
from rdsim.model.expressions.symbolic import exact
from rdsim.model.radial_kernels import RadialKernel, radial_kernel
from rdsim.theory.analysis.family import Family, Kernels, Operators
from rdsim.theory.analysis.kinetics import KINKS, Kinetics
from rdsim.theory.analysis.wave_matrix import Symmetry, Term, WaveMatrix, wave_matrix
from rdsim_kernels.trees import Tree, leaves, number

Array = NDArray[np.float64]

_BESIDE = sympy.Float("1e-100")  # a gradient either side of zero
_CANCELLED = 1e-13  # of the terms of a difference
_PROBES = (1.37, 0.61)  # factors on a kernel's parameters: one to find its law, and one to test it
_SAME_SHAPE = 1e-9  # the difference between the transforms of kernels of one shape


Change = dict[Operators, sympy.Expr]


class LinearTerms(Symmetry):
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
        self.trees = trees
        self._kernel_names = {use[1] for tree in trees for use in operators_in(tree, ("near",))}
        self._stretches: dict[str, tuple[RadialKernel, Array, Array] | None] = {}
        tables: dict[Operators, np.ndarray] = defaultdict(lambda: np.zeros((count, count), object))
        for row, tree in enumerate(trees):
            for key, coefficient in self._linearised(tree, outermost=True)[1].items():
                if coefficient != 0:
                    tables[key._replace(species=0)][row, key.species] = coefficient
        self.coefficients, self.terms = dict(tables), list(tables)
        self._coefficients = kinetics.numeric(np.reshape([*tables.values()], (-1, count, count)))
        self._taus = list(dict.fromkeys(key.delay for key in tables if key.delay))
        self._delays = kinetics.numeric([*map(kinetics.symbolic, self._taus)])
        used = 1 + max(
            (use[1] for tree in trees for use in operators_in(tree, ("slope",))), default=0
        )
        self.dimension = len(scenario.domain.size) if scenario.domain else used
        # Without a domain, kernels are those of a line.
        self._kernel_dimension = scenario.domain.dimensions if scenario.domain else 1

    @property
    def is_diffusion(self) -> bool:
        """Whether the matrix is J − k² D at every state, as it is for taxis and crowding."""
        return all(key == Operators(0, laplacians=1) for key in self.terms)

    @property
    def is_spatial(self) -> bool:
        """Whether a wave differs from the uniform mode at all."""
        return any(key._replace(delay=None) != Operators(0) for key in self.terms)

    @property
    def kernels(self) -> set[str]:
        return {name for key in self.terms for name in key.kernels}

    def at(self, point: Array, jacobian: Array) -> WaveMatrix:
        """Evaluate the terms at a state followed by the free parameters. Entries without a value
        are NaN.
        """
        rest, *coefficients = self._with_rest(point[:, None], jacobian[None])[0]
        delays = dict(zip(self._taus, np.maximum(self._delays(point), 0.0).tolist(), strict=True))
        terms = [
            Term(
                matrix,
                key.slopes,
                key.laplacians,
                tuple(self._kernel(name, point[len(jacobian) :]) for name in key.kernels),
                key.is_mean,
                delays[key.delay] if key.delay else 0.0,
            )
            for key, matrix in zip(self.terms, coefficients, strict=True)
            if matrix.any()
        ]
        return wave_matrix([Term(rest), *terms], self.dimension)

    def family(self, points: Array, jacobians: Array) -> Family:
        """Evaluate the terms at each column of ``points``, whose Jacobians are indexed first."""
        settings = points[jacobians.shape[-1] :]
        kernels = {name: self._kernels(name, settings) for name in self._kernel_names}
        coefficients, delays = self._with_rest(points, jacobians), self._delays(points).T
        operators = (Operators(), *self.terms)
        return Family(operators, coefficients, np.maximum(delays, 0.0), kernels, self.dimension)

    def _with_rest(self, points: Array, jacobians: Array) -> Array:
        """Return the coefficients, indexed [point, term], led by the term without an operator.

        The Jacobian of the kinetics is the sum of all terms at k = 0. It gives that term, so the
        care that is taken over its zeros and limits serves here too.
        """
        coefficients = np.moveaxis(self._coefficients(points), -1, 0)
        with np.errstate(invalid="ignore"):
            rest = jacobians - coefficients[:, [not key.order for key in self.terms]].sum(axis=1)
            rest[np.abs(rest) < _CANCELLED * np.abs(jacobians)] = 0.0
        return np.concatenate([rest[:, None], coefficients], axis=1)

    def _kernel(self, name: str, setting: Array) -> RadialKernel:
        scenario, free = self._scenario, self._kinetics.free
        values = {**scenario.parameters, **dict(zip(free, setting.tolist(), strict=True))}
        tree = scenario.expand(scenario.kernels[name], free)
        return radial_kernel(name, tree, values, self._kernel_dimension)

    def _kernels(self, name: str, settings: Array) -> Kernels:
        """Integrating a kernel is dear, so one that the parameters only widen is done once."""
        if name not in self._stretches:
            self._stretches[name] = self._stretch_law(name)
        if law := self._stretches[name]:
            with np.errstate(all="ignore"):
                stretch = (np.abs(settings.T / law[1]) ** law[2]).prod(axis=1)
            return Kernels([law[0]], np.zeros(len(stretch), np.intp), stretch)
        distinct, which = np.unique(settings.T * self._uses(name), axis=0, return_inverse=True)
        shapes: list[RadialKernel | None] = [None] * len(distinct)
        for i, setting in enumerate(distinct):
            with contextlib.suppress(InputError):  # as at a width of zero
                shapes[i] = self._kernel(name, setting)
        return Kernels(shapes, which, np.ones(len(which)))

    def _uses(self, name: str) -> NDArray[np.bool_]:
        used = leaves(self._scenario.expand(self._scenario.kernels[name], self._kinetics.free))
        return np.array([("parameter", free) in used for free in self._kinetics.free], bool)

    def _stretch_law(self, name: str) -> tuple[RadialKernel, Array, Array] | None:
        """Return the kernel at a setting of the free parameters, that setting, and the powers of
        them by which it widens. None if its shape changes too.
        """
        own = np.array([self._scenario.parameters[free] or 1.0 for free in self._kinetics.free])
        factor, other = _PROBES

        def width(kernel: RadialKernel) -> float:
            """Return the logarithm of the geometric mean distance, which even a fat tail has."""
            return float((kernel.shares(kernel.panels) * np.log(kernel.panels.nodes)).sum())

        try:
            shape, moves = self._kernel(name, own), factor ** np.eye(len(own))
            changes = [width(self._kernel(name, own * move)) - width(shape) for move in moves]
            test = self._kernel(name, own * other)
        except InputError:
            return None
        powers = np.round(np.array(changes) / np.log(factor), 6)
        k = np.geomspace(0.1, 10, 7) / test.reach()
        gaps = test.transform(k) - shape.transform(k * other ** powers.sum())
        return (shape, own, powers) if np.abs(gaps).max() < _SAME_SHAPE else None

    def _linearised(self, tree: Tree, outermost: bool = False) -> tuple[sympy.Expr, Change]:
        """Return a tree's value at a uniform state, and its first-order change."""
        operators = sorted((leaf for leaf in leaves(tree) if leaf[0] in OPERATORS), key=str)
        symbols = {leaf: sympy.Dummy(real=True) for leaf in operators}
        expression = self._kinetics.symbolic(tree, symbols)
        parts = {symbols[leaf]: self._operator(leaf) for leaf in operators}
        values = {symbol: value for symbol, (value, _) in parts.items()}
        changes = {symbol: change for symbol, (_, change) in parts.items()}
        if not outermost:
            changes |= {u: {Operators(i): sympy.S.One} for i, u in enumerate(self._kinetics.state)}
        total: Change = defaultdict(lambda: sympy.S.Zero)
        for symbol, change in changes.items():
            slope = _slope(expression, symbol, values)
            for key, coefficient in change.items() if slope != 0 else ():
                total[key] += slope * coefficient
        return expression.xreplace(values), total

    def _operator(self, leaf: Tree) -> tuple[sympy.Expr, Change]:
        if leaf[0] == "delay":
            return self._kinetics.state[leaf[1]], {Operators(leaf[1], delay=leaf[2]): sympy.S.One}
        value = sympy.S.Zero
        total: Change = defaultdict(lambda: sympy.S.Zero)
        for factor, operand in self._operands(leaf):
            inner, change = self._linearised(operand)
            value += 0 if leaf[0] in DERIVATIVES else factor * inner
            for key, coefficient in change.items():
                total[_applied(leaf, key)] += factor * coefficient
        return value, total

    def _operands(self, leaf: Tree) -> Iterator[tuple[sympy.Expr, Tree]]:
        """Yield what the operator acts on, each with its factor.

        A uniform state has no gradient, so a change in the coefficient of one counts for nothing.
        """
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


def _applied(leaf: Tree, key: Operators) -> Operators:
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
