"""Every equilibrium of rational kinetics, by exact algebra."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import sympy
from numpy.typing import NDArray
from sympy.polys.matrices import DomainMatrix
from sympy.polys.rings import PolyElement

from rdsim.theory.analysis import polynomials
from rdsim.theory.analysis.kinetics import Kinetics
from rdsim.theory.analysis.linearisation import tends_to_rest
from rdsim.theory.analysis.polynomials import Budget, OutOfReach

Basis = tuple[PolyElement, ...]
Point = tuple[Any, ...]

_SLICES_PER_STRETCH = 8
_SPLITTING_COST = 5  # for each term


def solve_exactly(
    kinetics: Kinetics,
) -> tuple[list[NDArray[np.float64]], list[tuple[list[sympy.Expr], NDArray[np.float64]]]]:
    """Return the isolated states, and each continuum as its equations and some of its points.

    Raises OutOfReach where the algebra cannot promise a complete answer.
    """
    system = _System(kinetics)
    points: list[Point] = []
    continua: dict[Basis, list[Point]] = {}
    for basis in system.components(system.numerators):
        critical_points, samples = system.explore(basis)
        points += critical_points
        samples = [point for point in samples if not system.is_pole(point)]
        if samples:
            continua[basis] = samples + [p for p in critical_points if not system.is_pole(p)]
    for basis in sorted(continua, key=len, reverse=True):
        if any(all(_lies_on(o, p) for p in continua[basis]) for o in continua if o != basis):
            del continua[basis]
    states = {
        _floats(point)
        for point in points
        if not any(_lies_on(basis, point) for basis in continua)
        and (not system.is_pole(point) or tends_to_rest(kinetics, np.array(_floats(point))))
    }
    return [np.array(state) for state in states], [
        ([p.as_expr() for p in basis], np.array(sorted(set(map(_floats, samples)))))
        for basis, samples in continua.items()
    ]


class _System:
    def __init__(self, kinetics: Kinetics) -> None:
        self.budget = Budget()
        self.signed = [species.signed for species in kinetics.scenario.species]
        field = sympy.field(kinetics.state, sympy.QQ, sympy.grevlex)[0]
        fractions = [polynomials.as_fraction(rate, field, self.budget) for rate in kinetics.rates]
        self.variables = field.ring.gens
        self.numerators = [fraction.numer for fraction in fractions]
        self.denominators = [fraction.denom for fraction in fractions]

    def is_pole(self, point: Point) -> bool:
        return any(polynomials.vanishes(p, point) for p in self.denominators)

    def components(self, equations: Sequence[PolyElement]) -> Iterator[Basis]:
        """Yield Gröbner bases whose admissible solutions together are those of the equations."""
        pending, seen = [tuple(equations)], set()
        while pending:
            system = tuple(p for p in pending.pop() if p)
            if frozenset(system) in seen or any(p.is_ground for p in system):
                continue
            seen.add(frozenset(system))
            self.budget.spend(_SPLITTING_COST * sum(map(len, system)))
            cases = self._obvious_cases(system)
            if not cases:
                system = tuple(polynomials.groebner(system, self.budget))
                if any(p.is_ground for p in system):
                    continue
                if polynomials.unbound_variables(system, len(self.variables)):
                    cases = self._obvious_cases(system) or self._factored_cases(system)
            if cases:
                pending += cases
            else:
                yield system

    def _obvious_cases(self, system: Basis) -> list[Basis]:
        """Return splits that cost nothing: a species as a factor, or terms that cannot cancel."""
        for i, p in enumerate(system):
            if p in self.variables:
                continue
            others = system[:i] + system[i + 1 :]
            if len(p) > 1 and self._has_one_sign(p):
                return [(*others, *(p.ring.term_new(monomial, 1) for monomial in p))]
            for x, power in zip(self.variables, p.tail_degrees(), strict=True):
                if power:
                    absent = (x, *(other.subs(x, 0) for other in others))
                    return [absent, (*others, p.exquo(x**power))]
        return []

    def _has_one_sign(self, p: PolyElement) -> bool:
        odd = any(s and n % 2 for powers in p for s, n in zip(self.signed, powers, strict=True))
        return not odd and len({coefficient > 0 for coefficient in p.values()}) == 1

    def _factored_cases(self, basis: Basis) -> list[Basis]:
        for i, p in enumerate(basis):
            factors = polynomials.factors(p, self.budget)
            if factors != [p]:
                return [(*basis[:i], factor, *basis[i + 1 :]) for factor in factors]
        return []

    def explore(self, basis: Basis) -> tuple[list[Point], list[Point]]:
        """Return points that may be isolated, and points that are known to lie on a continuum.

        A curve begins and ends only on a face or where it turns, so slices between those
        critical points meet every piece of it.
        """
        unbound = polynomials.unbound_variables(basis, len(self.variables))
        if not unbound:
            return polynomials.real_solutions(basis, self.signed, self.budget), []
        if all(p in self.variables for p in basis):
            levels = (sympy.QQ(n, 2) for n in range(1, _SLICES_PER_STRETCH))
            free = [(i + 1) * (x not in basis) for i, x in enumerate(self.variables)]
            return [], [tuple(level * weight for weight in free) for level in levels]
        if len(basis) >= len(self.variables):
            raise OutOfReach("the equations mix curves of solutions with single ones")
        axis = unbound[-1]
        x = self.variables[axis]
        edges = [[y] for y, signed in zip(self.variables, self.signed, strict=True) if not signed]
        critical_points: list[Point] = []
        samples: list[Point] = []
        for extra in (*edges, self._turning_conditions(basis, axis)):
            if tuple(polynomials.groebner([*basis, *extra], self.budget)) != basis:
                for part in self.components([*basis, *extra]):
                    single, spread = self.explore(part)
                    critical_points += single
                    samples += spread[:1]
        crossed = False
        dimension = len(self.variables) - len(basis)
        for value in _slices(
            {p[axis] for p in critical_points + samples}, self.signed[axis], dimension
        ):
            for part in self.components([*basis, x - value]):
                found = list(itertools.chain(*self.explore(part)))
                samples += found
                crossed |= bool(found)
        if samples and not crossed:
            raise OutOfReach("the equations have a degenerate set of solutions")
        return critical_points, samples

    def _turning_conditions(self, basis: Basis, axis: int) -> list[PolyElement]:
        """Return the minors that vanish where the other variables are no function of this one."""
        others = [x for i, x in enumerate(self.variables) if i != axis]
        if all(sum(p.LM) == 1 for p in basis):
            return []
        ring, size = basis[0].ring, len(basis)
        minors = []
        for chosen in itertools.combinations(others, size):
            self.budget.spend(size * max(map(len, basis)) ** size)
            rows = [[p.diff(x) for x in chosen] for p in basis]
            minors.append(DomainMatrix(rows, (size, size), ring.to_domain()).det())
        return minors


def _slices(critical_points: set[Any], signed: bool, dimension: int) -> list[Any]:
    """Return short fractions in each stretch between critical points, and beyond the outermost."""
    ends = sorted({float(value) for value in critical_points} | {0.0})
    reach = max(map(abs, ends)) or 1.0
    ends = [ends[0] - reach] * signed + ends + [ends[-1] + reach]
    count = _SLICES_PER_STRETCH if dimension == 1 else 1
    inside = (np.linspace(a, b, count + 2)[1:-1] for a, b in itertools.pairwise(ends))
    return [sympy.QQ(*value.as_integer_ratio()) for values in inside for value in values]


def _lies_on(basis: Basis, point: Point) -> bool:
    return all(polynomials.vanishes(p, point) for p in basis)


def _floats(point: Point) -> tuple[float, ...]:
    try:
        return tuple(map(float, point))
    except OverflowError:
        raise OutOfReach("a solution is too large for floating point") from None
