"""Reduce the equations of the equilibria as one does by hand.

Each equation is factored, and each factor is a case. Wherever one is linear in a species, that
species is eliminated. What remains is most often one polynomial in one species.
"""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import sympy

_MOST_FACTORED = 150  # operations in a formula: factoring a longer one is slow and seldom helps
_MOST_FACTORED_WITH_ROOT = 40  # the same with the root of a sum, which is factored too
NO_VALUE = (sympy.nan, sympy.zoo, sympy.oo, -sympy.oo)

Values = Mapping[sympy.Symbol, sympy.Expr]


class Family(NamedTuple):
    """Equilibria with one set of formulas.

    Attributes:
        state: Each species in terms of the parameters and of the species that stand for themselves.
        equations: What must vanish, to fix those. With too few, the family is a continuum.
    """

    state: dict[sympy.Symbol, sympy.Expr]
    equations: tuple[sympy.Expr, ...]

    @property
    def unknowns(self) -> list[sympy.Symbol]:
        return [u for u, value in self.state.items() if u == value]

    @property
    def polynomial(self) -> sympy.Poly | None:
        """The equation, if there is just one and it is a polynomial in the one unknown."""
        if len(self.equations) == len(self.unknowns) == 1:
            return self.equations[0].as_poly(*self.unknowns)
        return None

    def contains(self, other: "Family") -> bool:
        relations = [*(u - value for u, value in self.state.items()), *self.equations]
        return all(
            (rest := sympy.cancel(relation.xreplace(other.state))) == 0
            or any(sympy.cancel(rest / equation).is_number for equation in other.equations)
            for relation in relations
        ) and not any(r.xreplace(other.state).has(*NO_VALUE) for r in relations)


@functools.lru_cache(maxsize=1024)
def shortest(*forms: sympy.Expr) -> sympy.Expr:
    """Return the shortest of some equal formulas: as given, factored, or factored term by term."""
    candidates = list(forms)
    for form in forms:
        if sympy.count_ops(form) <= _most_factored(form):
            terms = sympy.Add.make_args(form)
            candidates += [sympy.factor(form), sympy.Add(*map(sympy.factor, terms))]
    return min(candidates, key=sympy.count_ops)


def _most_factored(form: sympy.Expr) -> int:
    if form.has(sympy.Piecewise):
        return -1
    has_root = any(
        not power.exp.is_Integer and power.base.is_Add for power in form.atoms(sympy.Pow)
    )
    return _MOST_FACTORED_WITH_ROOT if has_root else _MOST_FACTORED


def quadratic_roots(polynomial: sympy.Poly) -> list[sympy.Expr]:
    """Return the roots of a polynomial of degree 1 or 2; the lesser first if it opens upwards."""
    if polynomial.degree() == 1:
        return [shortest(-polynomial.nth(0) / polynomial.nth(1))]
    a, b, c = polynomial.all_coeffs()
    root = sympy.sqrt(shortest(b**2 - 4 * a * c))
    return [
        sympy.factor_terms((shortest(-b) + sign * root) / (2 * shortest(a))) for sign in (-1, 1)
    ]


def families(
    rates: Sequence[sympy.Expr],
    species: Sequence[sympy.Symbol],
    absent: Sequence[sympy.Symbol],
    values: Values,
) -> list[Family]:
    """Return the equilibria at which just these species are absent.

    Symbols carry their signs, so cases that need a negative population are left out. Nothing is
    divided by a coefficient that is zero at the parameters' present ``values``.
    """
    for u in absent:  # one by one, so that u v/(u + v) is zero at the origin
        rates = [rate.xreplace({u: sympy.S.Zero}) for rate in rates]
    start = {u: sympy.S.Zero if u in absent else u for u in species}
    found: list[Family] = []
    for family in sorted(_cases(Family(start, tuple(rates)), values), key=_codimension):
        kept = not any(rate.xreplace(family.state).has(*NO_VALUE) for rate in rates)
        if kept and not any(earlier.contains(family) for earlier in found):
            found.append(family)
    return found


def _codimension(family: Family) -> int:
    return len(family.equations) - len(family.unknowns)


def _cases(family: Family, values: Values) -> Iterator[Family]:
    if any(part.has(*NO_VALUE) for part in (*family.equations, *family.state.values())):
        return
    unknowns = family.unknowns
    factored = [f for equation in family.equations if (f := _factors(equation, unknowns)) != [0]]
    if not all(factored):
        return
    factored.sort(key=lambda factors: sum(map(sympy.count_ops, factors)))
    equations = [*dict.fromkeys(sympy.Mul(*factors) for factors in factored)]
    for factors in factored:
        if len(factors) > 1:
            others = [equation for equation in equations if equation != sympy.Mul(*factors)]
            for factor in factors:
                yield from _cases(Family(family.state, (factor, *others)), values)
            return
    steps = [
        (equation, u, *step)
        for equation in equations
        for u in reversed(unknowns)  # papers keep the first species
        if (step := _solved(equation, u, values))
    ]
    if not steps:
        yield Family(family.state, tuple(_arranged(e, unknowns, values) for e in equations))
        return
    equation, u, solution, linear = min(
        steps, key=lambda step: (not step[0].is_polynomial(step[1]), step[3].LC().has(*unknowns))
    )
    others = [other for other in equations if other != equation]
    state = {w: shortest(value.xreplace({u: solution})) for w, value in family.state.items()}
    present = (w for w, value in family.state.items() if w.is_positive and value != 0)
    if not any(state[w].is_nonpositive for w in present):
        yield from _cases(Family(state, tuple(e.xreplace({u: solution}) for e in others)), values)
    if linear.LC().has(*unknowns):  # the equation also holds where both coefficients vanish
        yield from _cases(Family(family.state, (*linear.all_coeffs(), *others)), values)


def _solved(
    equation: sympy.Expr, u: sympy.Symbol, values: Values
) -> tuple[sympy.Expr, sympy.Poly] | None:
    """Solve an equation that is linear in u or, if u is all that is left, in exp(a u) or the like.

    Return the solution and the linear polynomial.
    """
    is_alone = equation.free_symbols <= {u, *values}
    functions = sympy.ordered(equation.atoms(sympy.exp, sympy.log, sympy.Pow) if is_alone else ())
    for inner in (u, *(f for f in functions if f.count(u) == 1 and not f.is_polynomial(u))):
        stand_in = sympy.Dummy(positive=not isinstance(inner, sympy.log) or None, real=True)
        linear = equation.xreplace({inner: stand_in}).as_poly(stand_in)
        if linear is None or linear.degree() != 1 or linear.has(u):
            continue
        inverses = [stand_in] if inner == u else sympy.solve(inner - stand_in, u)
        if len(inverses) == 1 and linear.LC().xreplace(values) != 0:
            solution = inverses[0].xreplace({stand_in: quadratic_roots(linear)[0]})
            if inner == u or solution.xreplace(values).is_real:
                return solution, linear
    return None


def _factors(equation: sympy.Expr, unknowns: Sequence[sympy.Symbol]) -> list[sympy.Expr]:
    """Return the factors that can vanish, or [0] if the equation always holds."""
    if not equation.has(sympy.Piecewise):
        equation = sympy.factor(sympy.numer(sympy.together(equation)))
    if equation == 0:
        return [equation]
    bases = (factor.base if factor.is_Pow else factor for factor in sympy.Mul.make_args(equation))
    return [base for base in bases if base.has(*unknowns) and base.is_zero is not False]


def _arranged(equation: sympy.Expr, unknowns: Sequence[sympy.Symbol], values: Values) -> sympy.Expr:
    """Collect a polynomial by powers, with a leading coefficient that is positive at present."""
    polynomial = equation.as_poly(*unknowns)
    if polynomial is None:
        return equation
    sign = -1 if polynomial.LC().xreplace(values).is_negative else 1
    return collected(sign * equation, unknowns)


def collected(
    polynomial: sympy.Expr,
    variables: Sequence[sympy.Expr],
    tidy: Callable[[sympy.Expr], sympy.Expr] = shortest,
) -> sympy.Expr:
    """Return a polynomial with one tidied coefficient for each product of the variables."""
    return sympy.Add(
        *(
            sympy.Mul(tidy(coefficient), *map(pow, variables, powers))
            for powers, coefficient in sympy.Poly(polynomial, *variables).terms()
        )
    )
