"""Build trees with ordinary arithmetic, so that a scheme reads like its formula."""

import functools
import math
import operator
from collections.abc import Iterable, Sequence
from typing import Any

from rdsim_kernels.trees import Tree, number

ZERO, ONE = number(0), number(1)


class Term(tuple[Any, ...]):
    """A tree with operators. Sums with 0 and products with 0 or 1 are folded as they are built."""

    @functools.cached_property
    def _hash(self) -> int:
        return super().__hash__()

    def __hash__(self) -> int:
        # A plain tuple hashes its whole tree anew each time.
        return self._hash

    def __add__(self, other: Any) -> "Term":
        other = term(other)
        return other if self == ZERO else self if other == ZERO else apply("add", self, other)

    def __sub__(self, other: Any) -> "Term":
        other = term(other)
        return self if other == ZERO else -other if self == ZERO else apply("sub", self, other)

    def __mul__(self, other: Any) -> "Term":
        other = term(other)
        if ZERO in (self, other):
            return Term(ZERO)
        return other if self == ONE else self if other == ONE else apply("mul", self, other)

    def __rmul__(self, other: Any) -> "Term":
        return term(other) * self

    def __truediv__(self, other: Any) -> "Term":
        return apply("div", self, other)

    def __neg__(self) -> "Term":
        return apply("neg", self)


Vector = Sequence[Term]
Matrix = Sequence[Sequence[Term]]


def term(value: Tree | float) -> Term:
    if isinstance(value, Term):
        return value
    return Term(value if isinstance(value, tuple) else number(value))


def apply(operation: str, *operands: Tree | float) -> Term:
    return Term((operation, *map(term, operands)))


def total(terms: Iterable[Term]) -> Term:
    return functools.reduce(operator.add, terms, Term(ZERO))


def finite(value: Term) -> Term:
    """Put zero in place of infinity and NaN."""
    if value[0] in ("number", "cell"):
        return value
    return apply("where", apply("lt", apply("abs", value), math.inf), value, 0)


def inverse(matrix: Matrix) -> list[list[Term]]:
    """Invert by Gauss-Jordan without pivoting, which suits I - dt J."""
    n = len(matrix)
    rows = [[*row, *(term(i == j) for j in range(n))] for i, row in enumerate(matrix)]
    for k in range(n):
        scale = apply("div", 1, rows[k][k])
        pivot = [entry * scale for entry in rows[k]]
        rows = [
            pivot if i == k else [a - row[k] * b for a, b in zip(row, pivot, strict=True)]
            for i, row in enumerate(rows)
        ]
    return [row[n:] for row in rows]


class Column(list[Term]):
    """A vector of terms, with the arithmetic of vectors."""

    def __add__(self, other: Vector) -> "Column":  # type: ignore[override]
        return Column(map(operator.add, self, other))

    def __sub__(self, other: Vector) -> "Column":
        return Column(map(operator.sub, self, other))

    def __mul__(self, factor: Term | float) -> "Column":  # type: ignore[override]
        return Column(entry * factor for entry in self)

    def __neg__(self) -> "Column":
        return Column(map(operator.neg, self))

    def plus(self, matrix: Matrix, vector: Vector) -> "Column":
        """self + matrix @ vector, as a chain of multiply-adds."""
        return Column(
            total([first, *map(operator.mul, row, vector)])
            for first, row in zip(self, matrix, strict=True)
        )

    def times(self, matrix: Matrix) -> "Column":
        """matrix @ self."""
        return (self * 0).plus(matrix, self)
