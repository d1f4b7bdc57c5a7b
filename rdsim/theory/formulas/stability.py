"""The formulas at the reference state: its Jacobian, its waves, and where they start to grow.

Each is first derived in abbreviations such as J11, which is quick and is how a paper prints it.
The text then has the abbreviations written out.
"""

import functools
import math
from collections.abc import Iterator
from typing import Any

import sympy

from rdsim.model.scenario.model import AXES
from rdsim.theory.formulas.elimination import collected, quadratic_roots, shortest
from rdsim.theory.formulas.printing import abbreviation, tex_text
from rdsim.theory.formulas.symbols import Part, SymbolicModel

_TRACE = r"\operatorname{tr} \mathbf{J}"
_DETERMINANT = r"\,\det \mathbf{J}"


class Stability:
    """Derives the parts that belong to the reference state of a model."""

    def __init__(self, model: SymbolicModel) -> None:
        self._model, self._count = model, len(model.species)
        self._display = model.tex.display
        self._long: dict[sympy.Symbol, sympy.Expr] = {}  # what each abbreviation stands for

    def jacobian(self) -> Iterator[Part]:
        model, brief = self._model, self._jacobian
        matrix = brief.xreplace(self._long)
        tex = self._display((r"\mathbf{J} = (J_{ij})", matrix))
        yield Part("jacobian", model.text(matrix), "At the reference state the Jacobian is\n" + tex)
        for name, left, short in (
            ("trace", _TRACE, brief.trace()),
            ("determinant", _DETERMINANT, brief.det("laplace")),
        ):
            formula = self._written_out(short)
            yield Part(name, model.text(formula), self._display((left, formula)))

    def characteristic(self) -> Iterator[Part]:
        model, growth = self._model, self._model.growth
        formula = self._collected(self._characteristic, [growth, *self._delays, model.k])
        matrix = self._waves.xreplace(self._long).xreplace(self._delays)
        lead = (
            f"A wave of wavenumber ${model.tex.doprint(model.k)} > 0$ grows at the rates "
            f"${model.tex.doprint(growth)}$ for which "
            rf"$\det({model.tex.doprint(growth)} \mathbf{{I}} - \mathbf{{M}}) = 0$, where"
        )
        further = "".join(
            f" ${model.tex.doprint(sympy.Symbol(name))}$ is the {tex_text(meaning)}."
            for meaning, name in list(model.meanings.items())[3:]
        )
        tex = lead + "\n" + self._display((r"\mathbf{M}", matrix)) + further
        yield Part("symbols", model.meanings)
        yield Part("characteristic", model.text(formula.xreplace(self._delays)), tex)

    def band(self) -> Iterator[Part]:
        model, k = self._model, self._model.k
        if self._quadratic is None:
            yield Part(
                "note",
                "The band and the Turing conditions have no formulas, because the determinant for "
                "a wave is not a quadratic in k² alone.",
            )
            return
        a, long_theta, c = map(self._written_out, self._quadratic)
        theta = self._abbreviated(r"\Theta", long_theta, always=True)
        is_plain = self._count == 2 and model.is_diffusion
        if is_plain:
            c = self._abbreviated(_DETERMINANT, c, always=True)
        discriminant = theta**2 - 4 * a * c
        edges = [(sign * sympy.sqrt(discriminant) - theta) / (2 * a) for sign in (-1, 1)]
        names = [f"{{{model.tex.doprint(k)}}}_{i}^2" for i in (1, 2)]
        tex = f"A stationary wave of wavenumber ${model.tex.doprint(k)}$ is neutral where\n"
        tex += self._display((a * k**4 + theta * k**2 + c, "0"))
        tex += self._display((theta, self._in_jacobian(self._quadratic[1])))
        tex += "so the edges of a band are\n"
        tex += "".join(map(self._display, zip(names, edges, strict=True)))
        yield Part("band", [model.text(edge.xreplace(self._long)) for edge in edges], tex)
        if is_plain:
            trace = self._abbreviated(_TRACE, self._written_out(self._jacobian.trace()), True)
            signs = list(zip((trace, c, theta, discriminant), "<><>", strict=True))
            texts = [f"{model.text(side.xreplace(self._long))} {sign} 0" for side, sign in signs]
            line = r", \qquad ".join(f"{model.tex.doprint(side)} {sign} 0" for side, sign in signs)
            tex = f"The conditions for a Turing instability are\n\\formula{{{line}}}\n"
            yield Part("turing_conditions", texts, tex)

    def hopf_thresholds(self) -> Iterator[Part]:
        """They follow from the criterion of Routh and Hurwitz."""
        if self._count in (2, 3) and not self._model.scenario.kind.has_delay:
            growth = self._model.growth
            uniform = (growth * sympy.eye(self._count) - self._jacobian).det("laplace")
            _, first, second, *third = sympy.Poly(uniform, growth).all_coeffs()
            condition = first * second - third[0] if third else first
            yield from self._solved("hopf", condition, "frequency", sympy.sqrt(second))

    def turing_thresholds(self) -> Iterator[Part]:
        """At one, the two edges of the band meet."""
        if self._quadratic:
            a, theta, c = self._quadratic
            yield from self._solved("turing", theta**2 - 4 * a * c, "k2", -theta / (2 * a))

    def delay(self) -> Iterator[Part]:
        """Yield where P(λ) + Q(λ) exp(−λτ) has a root iω, |P| = |Q| gives ω, and −P/Q then gives
        ωτ.
        """
        model, omega = self._model, self._model.frequency
        if not self._characteristic.has(*self._delays):
            return
        (factor, exponential), *others = self._delays.items()
        whole = sympy.Poly(self._characteristic, factor)
        if (
            others
            or whole.degree() > 1
            or any(key.slopes for key in model.linear_terms.coefficients)
        ):
            yield Part(
                "note",
                "The critical delay has no formula, because the characteristic equation is not of "
                "the form P(λ) + Q(λ) exp(−λτ) with real coefficients.",
            )
            return
        known, sides = set(self._long), list[Any]()
        for letter, side in zip("PQ", whole.all_coeffs()[::-1], strict=True):
            terms = sympy.Poly(side, model.growth).terms()
            sides.append(
                sum(
                    self._abbreviated(f"{letter}_{{{n}}}", self._collected(c, [model.k]))
                    * model.growth**n
                    for (n,), c in terms
                )
            )
        (pr, pi), (qr, qi) = (
            sympy.expand(side.xreplace({model.growth: sympy.I * omega})).as_real_imag()
            for side in sides
        )
        equation = collected(sympy.expand(pr**2 + pi**2 - qr**2 - qi**2), [omega])
        cosine, sine = (
            shortest(sympy.expand(top) / (qr**2 + qi**2))
            for top in (-pr * qr - pi * qi, pi * qr - pr * qi)
        )
        squared = sympy.Poly(
            equation.xreplace({omega: sympy.sqrt(z := sympy.Dummy(positive=True))}), z
        )
        frequency = sympy.sqrt(quadratic_roots(squared)[-1]) if squared.degree() <= 2 else None
        tau = shortest(-exponential.exp / model.growth)
        w, angle = model.tex.doprint(omega), model.tex.doprint(omega * tau)
        tex = "The characteristic equation is\n"
        tex += self._display((sympy.Add(sides[0], sides[1] * exponential), "0"))
        tex += "".join(self._display(pair) for pair in self._long.items() if pair[0] not in known)
        tex += (
            f"It has an imaginary root of frequency ${w}$ where\n{self._display((equation, '0'))}"
        )
        tex += self._display((rf"\cos({angle})", cosine), (rf"\sin({angle})", sine))
        if frequency is not None:
            tex += f"The greatest such frequency is\n{self._display((omega, frequency))}"
        formulas = {"equation": equation, "cosine": cosine, "sine": sine, "frequency": frequency}
        content = {
            key: None if formula is None else model.text(formula.xreplace(self._long))
            for key, formula in {"delay": tau, **formulas}.items()
        }
        yield Part("critical_delay", content, tex)

    def _solved(
        self, kind: str, condition: sympy.Expr, detail: str, formula: sympy.Expr
    ) -> Iterator[Part]:
        """Solve a condition for each parameter in which it is linear or quadratic.

        The check keeps those roots at which the state really loses its stability in this way.
        """
        model, family = self._model, self._model.reference_family
        for p in model.values:
            if any(equation.has(p) for equation in family.equations):
                continue
            filled = {short: long.xreplace(family.state) for short, long in self._long.items()}
            varying = {short: long for short, long in filled.items() if long.has(p)}
            equation = condition.xreplace(varying).xreplace(family.state)
            if not equation.has(p) or not equation.is_rational_function(p):
                continue
            if kind == "turing" and not equation.is_polynomial(p):
                continue  # its degree would be too high, and slow to find
            polynomial = sympy.numer(sympy.cancel(sympy.together(equation))).as_poly(p)
            if polynomial is None:
                continue
            polynomial = polynomial.terms_gcd()[1]
            for root in quadratic_roots(polynomial) if polynomial.degree() in (1, 2) else ():
                content = {
                    "kind": kind,
                    "parameter": p.name,
                    "formula": model.text(self._written_out(root)),
                    detail: model.text(self._written_out(formula)),
                    "state": {u.name: model.text(value) for u, value in family.state.items()},
                }
                brief = min(self._in_jacobian(root), self._written_out(root), key=sympy.count_ops)
                tex = f"A {kind.title()} bifurcation occurs at\n{self._display((p, brief))}"
                yield Part("thresholds", content, tex)

    @functools.cached_property
    def _jacobian(self) -> sympy.Matrix:
        """Where a rate is u g and u is present, g is zero, so the diagonal is u ∂g/∂u."""
        model = self._model

        def entry(i: int, j: int) -> sympy.Expr:
            u, rate = model.species[i], model.rates[i]
            forms = [model.general_jacobian[i, j]]
            if i == j and model.reference and model.reference[u.name]:
                per_head = sympy.Add(*(term / u for term in sympy.Add.make_args(rate)))
                slope = sympy.Add.make_args(model.named(per_head.diff(u)))
                forms.insert(0, sympy.Add(*(u * term for term in slope)))
            return self._abbreviated(f"J_{{{self._index(i, j)}}}", model.at_reference(*forms))

        return sympy.Matrix(self._count, self._count, entry)

    @functools.cached_property
    def _delays(self) -> dict[sympy.Symbol, sympy.Expr]:
        """A symbol for the factor exp(−λτ) of each delay."""
        model = self._model
        lengths = (key.delay for key in model.linear_terms.coefficients if key.delay)
        taus = dict.fromkeys(model.named(model.kinetics.symbolic(tau)) for tau in lengths)
        return {sympy.Dummy(): sympy.exp(-model.growth * tau) for tau in taus}

    @functools.cached_property
    def _waves(self) -> sympy.Matrix:
        """The matrix M of a wave with k > 0, which feels no mean."""
        model, rest = self._model, self._jacobian.xreplace(self._long)
        factors = {value: symbol for symbol, value in self._delays.items()}
        matrix = sympy.zeros(self._count)
        for number, (key, table) in enumerate(model.linear_terms.coefficients.items()):
            term = model.named(sympy.Matrix(table)).applyfunc(model.at_reference)
            if not (key.slopes or key.laplacians):
                rest -= term
            factor = sympy.S(0 if key.is_mean else (-(model.k**2)) ** key.laplacians)
            for axis in key.slopes:
                factor *= model.further("imaginary unit", "i", "j")
                factor *= model.further(f"wavenumber along {AXES[axis]}", f"k_{AXES[axis]}")
            factor *= math.prod(
                model.further(f"Fourier transform of {name}", f"F_{name}") for name in key.kernels
            )
            if key.delay:
                tau = model.named(model.kinetics.symbolic(key.delay))
                factor *= factors[sympy.exp(-model.growth * tau)]
            letter = "D" if model.is_diffusion else f"A^{{({number + 1})}}"
            matrix += factor * self._abbreviated_matrix(letter, term)
        if rest == self._jacobian.xreplace(self._long):
            return self._jacobian + matrix
        return self._abbreviated_matrix("A^{(0)}", rest.applyfunc(shortest)) + matrix

    @functools.cached_property
    def _characteristic(self) -> sympy.Expr:
        return sympy.expand(
            (self._model.growth * sympy.eye(self._count) - self._waves).det("laplace")
        )

    @functools.cached_property
    def _quadratic(self) -> list[sympy.Expr] | None:
        """The a, Θ and c of det(−M) = a k⁴ + Θ k² + c at λ = 0, if it has that form."""
        model = self._model
        steady = self._characteristic.subs({model.growth: 0} | dict.fromkeys(self._delays, 1))
        if not steady.free_symbols <= {model.k, *self._long, *model.values, *model.species}:
            return None
        polynomial = sympy.Poly(steady, model.k).terms_gcd()[1]  # each total gives a factor k²
        return polynomial.all_coeffs()[::2] if polynomial.degree() == 4 else None

    def _index(self, i: int, j: int) -> str:
        return f"{i + 1}{',' * (self._count > 9)}{j + 1}"

    def _abbreviated_matrix(self, letter: str, matrix: sympy.Matrix) -> sympy.Matrix:
        return sympy.Matrix(
            *matrix.shape,
            lambda i, j: self._abbreviated(f"{letter}_{{{self._index(i, j)}}}", matrix[i, j]),
        )

    def _abbreviated(self, tex: str, formula: sympy.Expr, always: bool = False) -> sympy.Expr:
        if not always and (formula.is_Atom or (-formula).is_Atom):
            return formula
        self._long[abbreviation(tex)] = formula
        return abbreviation(tex)

    def _in_jacobian(self, formula: sympy.Expr) -> sympy.Expr:
        """Write out all abbreviations but the Jacobian's entries, which the reader has seen."""
        entries = self._jacobian.free_symbols
        return formula.xreplace({s: long for s, long in self._long.items() if s not in entries})

    def _written_out(self, formula: sympy.Expr) -> sympy.Expr:
        return shortest(sympy.S(formula).xreplace(self._long))

    def _collected(self, polynomial: sympy.Expr, variables: list[sympy.Expr]) -> sympy.Expr:
        return collected(polynomial, variables, self._written_out)
