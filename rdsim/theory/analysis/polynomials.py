"""Exact work on polynomials with rational coefficients, under a budget of operations.

SymPy's own Gröbner bases and solvers cannot be told when to give up, so the loops are here.
"""

import itertools
import math
import operator
from collections.abc import Sequence
from typing import Any

import sympy
from sympy.polys.matrices import DomainMatrix
from sympy.polys.rings import PolyElement

MAX_DEGREE = 40
MAX_SOLUTIONS = 40
_ROOT_BITS = 130  # 39 digits
_VANISHING = 10**34  # a sum is zero if its terms are this much larger

# Costs are in operations on one term with a short coefficient.
_BUDGET = 150_000
_BISECTION_COST = 20  # for each coefficient
_FACTORING_COST = 200  # at the least
_LONG_COEFFICIENT = 1000  # bits, at which arithmetic on a term costs twice as much


class OutOfReach(Exception):
    """Exact algebra does not apply or would take too long. The message says which."""


class Budget:
    """A count of operations on terms, so that the same input always gets the same method."""

    def __init__(self, operations: float = _BUDGET) -> None:
        self.left = operations

    def spend(self, operations: float) -> None:
        self.left -= operations
        if self.left < 0:
            raise OutOfReach("the equations are too large for exact algebra")


def as_fraction(expression: sympy.Expr, field: Any, budget: Budget) -> Any:
    """Return the expression as a quotient of polynomials in lowest terms."""
    if expression.is_Rational or expression.is_Symbol:
        return field.from_expr(expression)
    if expression.is_Pow and expression.exp.is_Integer:
        if abs(expression.exp) > MAX_DEGREE:
            budget.spend(math.inf)
        base = as_fraction(expression.base, field, budget)
        if not base:
            raise OutOfReach("the kinetics divide by zero")
        parts = [base if expression.exp > 0 else 1 / base] * abs(int(expression.exp))
    elif expression.is_Add or expression.is_Mul:
        parts = [as_fraction(part, field, budget) for part in expression.args]
    else:
        raise OutOfReach("the kinetics are not rational")
    result = parts[0]
    for part in parts[1:]:
        budget.spend(4 * (_cost(result.numer) + _cost(result.denom)) * _terms(part))
        combine = operator.add if expression.is_Add else operator.mul
        if result.denom.is_ground and part.denom.is_ground:
            # Polynomials have no common factor to look for.
            terms = (x.numer.quo_ground(x.denom.LC) for x in (result, part))
            result = field.raw_new(combine(*terms))
        else:
            result = combine(result, part)
        if max(_degree(result.numer), _degree(result.denom)) > MAX_DEGREE:
            budget.spend(math.inf)
    return result


def factors(polynomial: PolyElement, budget: Budget) -> list[PolyElement]:
    """Return the distinct irreducible factors."""
    if _degree(polynomial) == 1:
        return [polynomial.monic()]
    budget.spend(_cost(polynomial) * _degree(polynomial) ** 3 + _FACTORING_COST)
    return [factor.monic() for factor, _ in polynomial.factor_list()[1]]


def groebner(system: Sequence[PolyElement], budget: Budget) -> list[PolyElement]:
    """Return the reduced Gröbner basis, by Buchberger's algorithm with his two criteria."""
    basis = [polynomial.monic() for polynomial in system if polynomial]
    if not basis:
        return []
    ring = basis[0].ring
    leads = [polynomial.LM for polynomial in basis]

    def common(i: int, j: int) -> tuple[int, ...]:
        return ring.monomial_lcm(leads[i], leads[j])

    pairs = {pair: common(*pair) for pair in itertools.combinations(range(len(basis)), 2)}
    while pairs:
        budget.spend(1 + (len(pairs) + len(basis)) / 10)
        i, j = min(pairs, key=lambda pair: sum(pairs[pair]))
        multiple = pairs.pop((i, j))
        if multiple == ring.monomial_mul(leads[i], leads[j]) or any(
            k not in (i, j)
            and ring.monomial_div(multiple, third) is not None
            and all((min(k, end), max(k, end)) not in pairs for end in (i, j))
            for k, third in enumerate(leads)
        ):
            continue
        first, second = (
            basis[end].mul_monom(ring.monomial_div(multiple, leads[end])) for end in (i, j)
        )
        remainder = _remainder(first - second, basis, budget)
        if remainder:
            basis.append(remainder.monic())
            leads.append(remainder.LM)
            pairs |= {(k, len(basis) - 1): common(k, -1) for k in range(len(basis) - 1)}
    reduced: list[PolyElement] = []
    for polynomial in sorted(basis, key=lambda p: ring.order(p.LM)):
        if all(ring.monomial_div(polynomial.LM, kept.LM) is None for kept in reduced):
            reduced.append(_remainder(polynomial, reduced, budget))
    return reduced


def unbound_variables(basis: Sequence[PolyElement], count: int) -> list[int]:
    """Return the variables of which no power leads the basis. Solutions are finite if there is
    none.
    """
    return [i for i in range(count) if all(p.LM[i] != sum(p.LM) for p in basis)]


def real_solutions(
    basis: Sequence[PolyElement], signed: Sequence[bool], budget: Budget
) -> list[tuple[Any, ...]]:
    """Return the real solutions of a basis that has finitely many, as fractions good to
    39 digits.
    """
    values = [
        _real_roots(_eliminant(basis, i, budget), may_be_negative, budget)
        for i, may_be_negative in enumerate(signed)
    ]
    budget.spend(math.prod(map(len, values)) * len(basis[0]) * 4)
    return [point for point in itertools.product(*values) if all(vanishes(p, point) for p in basis)]


def vanishes(polynomial: PolyElement, point: Sequence[Any]) -> bool:
    terms = [
        coefficient * math.prod(x**power for x, power in zip(point, powers, strict=True) if power)
        for powers, coefficient in polynomial.items()
    ]
    return bool(abs(sum(terms)) * _VANISHING <= sum(map(abs, terms)))


def _eliminant(basis: Sequence[PolyElement], variable: int, budget: Budget) -> sympy.Poly:
    """Return the least polynomial in one variable that the equations imply."""
    ring = basis[0].ring
    powers = [ring.one]
    while len(powers) <= MAX_SOLUTIONS:
        powers.append(_remainder(powers[-1] * ring.gens[variable], basis, budget))
        monomials = set().union(*powers)
        if len(powers) > len(monomials):
            budget.spend(len(powers) ** 2 * _cost(powers[-1]))
            rows = [[power.get(m, sympy.QQ.zero) for power in powers] for m in monomials]
            matrix = DomainMatrix(rows, (len(rows), len(powers)), sympy.QQ)
            relation = matrix.nullspace().to_list()[0]
            return sympy.Poly(relation[::-1], ring.symbols[variable], domain=sympy.QQ)
    raise OutOfReach("the equations are too large for exact algebra")


def _real_roots(polynomial: sympy.Poly, signed: bool, budget: Budget) -> list[Any]:
    simple = polynomial.sqf_part().clear_denoms(convert=True)[1].rep
    coefficients, slope = simple.to_list(), simple.diff().to_list()

    def sign(of: Sequence[int], numerator: int, denominator: int) -> int:
        value, scale = 0, 1
        for coefficient in of:
            value, scale = value * numerator + coefficient * scale, scale * denominator
        return (value > 0) - (value < 0)

    roots = []
    for start, end in simple.intervals(fast=True, sqf=True):
        if not signed and start < 0:
            continue
        budget.spend(_BISECTION_COST * len(coefficients))
        # Whole numbers over one denominator, since reducing fractions would be most of the work.
        low, high = start.numerator * end.denominator, end.numerator * start.denominator
        unit = start.denominator * end.denominator
        # An end of an isolating interval may be a neighbouring root.
        left = sign(coefficients, low, unit) or sign(slope, low, unit)
        while (high - low) << _ROOT_BITS > abs(low):
            middle, unit = low + high, 2 * unit
            is_left = sign(coefficients, middle, unit) == left
            low, high = (middle, 2 * high) if is_left else (2 * low, middle)
        roots.append(sympy.QQ(high, unit))
    return roots


def _remainder(p: PolyElement, basis: Sequence[PolyElement], budget: Budget) -> PolyElement:
    ring, remainder = p.ring, p.ring.zero
    leads = [divisor.LM for divisor in basis]
    budget.spend(sum(map(len, basis)) / 4)
    while p:
        budget.spend((len(p) + len(basis)) / 4)
        monomial, coefficient = p.LT
        for divisor, leading in zip(basis, leads, strict=True):
            quotient = ring.monomial_div(monomial, leading)
            if quotient is not None:
                multiple = divisor.mul_term((quotient, coefficient))
                budget.spend(_cost(multiple))
                p = p - multiple
                break
        else:
            lead = ring.term_new(monomial, coefficient)
            remainder, p = remainder + lead, p - lead
    return remainder


def _degree(polynomial: PolyElement) -> int:
    return max(map(sum, polynomial), default=0)


def _terms(fraction: Any) -> int:
    return len(fraction.numer) + len(fraction.denom)


def _cost(polynomial: PolyElement) -> float:
    """Return terms, weighted by the work that arithmetic on their coefficients takes."""
    sizes = (c.numerator.bit_length() + c.denominator.bit_length() for c in polynomial.values())
    return sum(1 + (bits / _LONG_COEFFICIENT) ** 2 for bits in sizes)
