"""Turn a tree into a SymPy expression."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import sympy

from rdsim_kernels.trees import ARITHMETIC, Operations, Tree, evaluate


def exact(value: float) -> sympy.Rational:
    """Return the shortest decimal that gives this float, as a fraction: 0.1 is 1/10."""
    return sympy.Rational(repr(float(value)))


def to_sympy(tree: Tree, values: Mapping[Tree, Any]) -> sympy.Expr:
    """Return the expression of ``tree`` given a symbol or a SymPy number for each leaf."""
    return evaluate(
        tree, lambda leaf: exact(leaf[1]) if leaf[0] == "number" else values[leaf], _OPERATIONS
    )


def _power(base: sympy.Expr, exponent: sympy.Expr) -> sympy.Expr:
    # SymPy works out powers of fractions digit by digit, which for large ones never ends.
    if exponent.is_Rational:
        digits = sum(n.p.bit_length() + n.q.bit_length() for n in base.atoms(sympy.Rational))
        if max(abs(exponent.p), exponent.q) > 1000 or abs(exponent) * digits > 20_000:
            return base ** sympy.Float(exponent, 17)
    return base**exponent


def _where(condition: sympy.Expr, a: sympy.Expr, b: sympy.Expr) -> sympy.Expr:
    return sympy.Piecewise((a, sympy.Ne(condition, 0)), (b, True))


def _indicator(relation: Callable[..., Any], a: sympy.Expr, b: sympy.Expr) -> sympy.Expr:
    return sympy.Piecewise((1, relation(a, b)), (0, True))


_OPERATIONS: Operations = {
    **ARITHMETIC,
    **{name: getattr(sympy, name) for name in ("exp", "log", "sqrt", "sin", "cos", "tan", "tanh")},
    **{
        name: functools.partial(_indicator, getattr(sympy, name.capitalize()))
        for name in ("lt", "le", "eq", "ne")
    },
    "abs": sympy.Abs,
    "pow": _power,
    "min": sympy.Min,
    "max": sympy.Max,
    "heaviside": sympy.Heaviside,
    "where": _where,
}
