"""A model in the user's own symbols, and the record of one result that is derived from it."""

import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import sympy

from rdsim.model.expressions.symbolic import exact
from rdsim.model.scenario.model import Scenario
from rdsim.theory.analysis.kinetics import Kinetics
from rdsim.theory.analysis.linear_terms import LinearTerms
from rdsim.theory.formulas.elimination import NO_VALUE, Family, families, shortest
from rdsim.theory.formulas.printing import Tex, Text, unused_name
from rdsim_kernels.trees import leaves

_LONGEST_ENTRY = 60  # operations, beyond which an entry of a matrix keeps the species' names
_ON_FAMILY = 1e-7  # of the size of a relation's terms

State = Mapping[str, float]


class Part(NamedTuple):
    """One result, not yet checked: its key, its texts, and a paragraph of TeX.

    A "note" holds a sentence instead, and a "subject" what is derived next, or None at the end.
    """

    name: str
    content: Any = None
    tex: str = ""


class SymbolicModel:
    """A scenario in SymPy's symbols, which have the user's names, with its ``reference`` state.

    Each parameter is taken to keep its present sign, and one that is defined by others is written
    out in those.
    """

    def __init__(self, scenario: Scenario, reference: State | None) -> None:
        self.scenario, self.reference = scenario, reference
        free = [name for name in scenario.parameters if not leaves(scenario.definitions[name])]
        self.kinetics = Kinetics(scenario, free)
        self.values = {
            _signed(name, scenario.parameters[name]): exact(scenario.parameters[name])
            for name in free
        }
        self.species = [_signed(s.name, None if s.signed else 1) for s in scenario.species]
        numbered = (*self.kinetics.state, *self.kinetics.parameters)
        self._renaming = dict(zip(numbered, (*self.species, *self.values), strict=True))
        self.rates = [self.named(rate) for rate in self.kinetics.rates]
        self.meanings: dict[str, str] = {}  # of the symbols that are not the user's
        self.growth = self.further("growth rate", "lambda", "sigma", "z")
        self.frequency = self.further("frequency", "omega", "nu")
        self.k = self.further("wavenumber", "k", "kappa")
        self._text, self.tex = Text(), Tex()
        variables = [self.growth, self.frequency, self.k, *self.species]
        self._text.variables = self.tex.variables = variables
        self.families = functools.cache(
            lambda absent: families(self.rates, self.species, absent, self.values)
        )

    def named(self, expression: Any) -> Any:
        """Put the user's names in place of the numbered symbols of the kinetics."""
        renamed = sympy.S(expression).xreplace(self._renaming)
        renamed = renamed.xreplace({n: _with_pi(n) for n in renamed.atoms(sympy.Rational)})
        return renamed.replace(sympy.DiracDelta, lambda *_: sympy.S.Zero)

    def further(self, meaning: str, *choices: str) -> sympy.Symbol:
        """Return the symbol that has this meaning, under a name that the scenario does not use."""
        if meaning not in self.meanings:
            taken = (*self.scenario.definitions, *self.scenario.species_names)
            self.meanings[meaning] = unused_name(choices, (*taken, *self.meanings.values()))
        return sympy.Symbol(self.meanings[meaning], real=True)

    def text(self, formula: Any) -> Any:
        """Return an expression as text, or a matrix as rows of texts."""
        if isinstance(formula, sympy.MatrixBase):
            return [list(map(self.text, row)) for row in formula.tolist()]
        return self._text.doprint(formula)

    @functools.cached_property
    def general_jacobian(self) -> sympy.Matrix:
        return sympy.Matrix(self.rates).jacobian(self.species).applyfunc(self.named)

    @functools.cached_property
    def reference_family(self) -> Family:
        """The formulas that hold at the reference; at worst, the equations as they stand."""
        assert self.reference
        point = self.values | {u: sympy.Float(self.reference[u.name]) for u in self.species}
        absent = tuple(u for u in self.species if u.is_positive and not self.reference[u.name])

        def holds(relation: sympy.Expr) -> bool:
            terms = [term.xreplace(point).evalf() for term in sympy.Add.make_args(relation)]
            is_finite = all(term.is_finite for term in terms)
            return is_finite and bool(abs(sum(terms)) <= _ON_FAMILY * sum(map(abs, terms)))

        for family in self.families(absent):
            if all(map(holds, (*(u - v for u, v in family.state.items()), *family.equations))):
                return family
        state = {u: sympy.S.Zero if u in absent else u for u in self.species}
        return Family(state, tuple(rate.xreplace(state) for rate in self.rates))

    def at_reference(self, *forms: sympy.Expr) -> sympy.Expr:
        """Return the shortest of some formulas that agree there, with the state put in."""
        state = self.reference_family.state
        filled = [f for form in forms if not (f := form.xreplace(state)).has(*NO_VALUE)]
        best = shortest(*filled or forms)
        if sympy.count_ops(best) > _LONGEST_ENTRY:
            absent = {u: value for u, value in state.items() if value == 0}
            return shortest(best, *(form.xreplace(absent) for form in forms))
        return best

    @functools.cached_property
    def linear_terms(self) -> LinearTerms:
        return LinearTerms(self.kinetics)

    @property
    def is_diffusion(self) -> bool:
        """Whether the matrix of a wave is J − k² D."""
        return self.linear_terms.is_diffusion


def _with_pi(number: sympy.Rational) -> sympy.Expr:
    """Return the parser reads pi as a decimal.

    Return a number with that factor as a symbol again.
    """
    forms = ((number / exact(math.pi) ** power, power) for power in (0, 1, -1, 2, -2))
    fraction, power = min(forms, key=lambda form: abs(form[0].p) + form[0].q)
    return fraction * sympy.pi**power


def _signed(name: str, value: float | None) -> sympy.Symbol:
    """Return a symbol with the sign of the value. Without one it is any real number."""
    sign = "real" if not value else "positive" if value > 0 else "negative"
    return sympy.Symbol(name, **{sign: True})
