"""Write SymPy's expressions as text that rdsim's parser reads, and as TeX."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import sympy
from sympy.printing.latex import LatexPrinter
from sympy.printing.printer import Printer
from sympy.printing.str import StrPrinter

from rdsim.model.expressions.names import tex_symbol
from rdsim.model.expressions.tokens import spelled_out

_TEX_SIGNS = {"\\": "textbackslash", "^": "textasciicircum", "~": "textasciitilde"}
_TEX_SIGNS |= {"<": "textless", ">": "textgreater", "|": "textbar"}


def tex_text(text: str) -> str:
    """Return a user's text such that TeX prints it as it stands."""

    def escaped(sign: str) -> str:
        if sign in _TEX_SIGNS:
            return rf"\{_TEX_SIGNS[sign]}{{}}"
        if not sign.isascii() and (letter := tex_symbol(sign)):
            return rf"\ensuremath{{{letter}}}"
        return rf"\{sign}" if sign in "#$%&_{}" else sign if sign.isprintable() else " "

    return "".join(map(escaped, text))


def tex_name(name: str) -> str:
    """Return a species' or a parameter's name for TeX's mathematics."""
    return tex_symbol(name) or rf"\textit{{{tex_text(name)}}}"


def tex_number(value: float) -> str:
    return re.sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", f"{value:.7g}")


def tex_table(header: Sequence[str], rows: Iterable[Sequence[str]], columns: str = "") -> str:
    """Return a table of cells that are TeX already."""
    head, *body = (" & ".join(f"{{{cell}}}" for cell in row) + r" \\" for row in (header, *rows))
    start = rf"\begin{{center}}\begin{{tabular}}{{{columns or 'l' * len(header)}}}"
    return "\n".join([start, head + r" \hline", *body, r"\end{tabular}\end{center}"])


def abbreviation(tex: str) -> sympy.Symbol:
    """Return a symbol that stands for a longer formula in TeX. No user's name can be the same."""
    return sympy.Symbol(f"{{{tex}}}", real=True)


def unused_name(choices: Sequence[str], taken: Iterable[str]) -> str:
    """Return the first of the choices that the scenario does not use, or else a numbered one."""
    used = set(map(spelled_out, taken))
    numbered = (f"{choices[0]}_{n}" for n in range(len(used) + 1))
    return next(name for name in (*choices, *numbered) if spelled_out(name) not in used)


class _Last(sympy.Symbol):
    """A symbol that is printed after the other factors, as the variable of a polynomial is."""

    @classmethod
    def class_key(cls) -> tuple[int, int, str]:
        return 9, 0, cls.__name__


class _Ordered(Printer):
    """Prints a sum in falling powers of the ``variables``, with a positive term first if it can."""

    variables: Sequence[sympy.Symbol] = ()

    def doprint(self, expr: Any) -> str:
        return super().doprint(expr.xreplace({x: _Last(x.name, real=True) for x in self.variables}))

    def _as_ordered_terms(self, expr: sympy.Expr, order: Any = None) -> list[sympy.Expr]:
        def powers(term: sympy.Expr) -> list[int]:
            found = term.as_powers_dict()
            exponents = (sympy.S(found[_Last(x.name, real=True)]) for x in self.variables)
            return [-int(n) if n.is_Integer else 0 for n in exponents]

        def is_root(term: sympy.Expr) -> bool:
            return sympy.S.Half in term.as_powers_dict().values()

        terms = expr.as_ordered_terms()
        terms.sort(key=lambda term: (powers(term), is_root(term), term.could_extract_minus_sign()))
        if len(terms) == 2 and not any(map(is_root, terms)):
            terms.sort(key=lambda term: term.could_extract_minus_sign())
        return terms


class Text(_Ordered, StrPrinter):
    """Prints in the notation of scenario files."""

    def doprint(self, expr: Any) -> str:
        return super().doprint(expr).replace("**", "^")

    def _print_Function(self, expr: sympy.Expr) -> str:
        return f"{type(expr).__name__.lower()}({self.stringify(expr.args, ', ')})"

    def _print_LatticeOp(self, expr: sympy.Expr) -> str:
        return self._print_Function(expr)

    def _print_Heaviside(self, expr: sympy.Expr) -> str:
        return f"heaviside({self._print(expr.args[0])})"

    def _print_sign(self, expr: sympy.Expr) -> str:
        return f"(2*{self._print_Heaviside(expr)} - 1)"

    def _print_Exp1(self, expr: sympy.Expr) -> str:
        return "exp(1)"

    def _print_Relational(self, expr: Any) -> str:
        return f"{self._print(expr.lhs)} {expr.rel_op} {self._print(expr.rhs)}"

    def _print_Piecewise(self, expr: Any) -> str:
        *cases, (last, _) = expr.args
        text = self._print(last)
        for value, condition in reversed(cases):
            text = f"where({self._print(condition)}, {self._print(value)}, {text})"
        return text


class Tex(_Ordered, LatexPrinter):
    """Prints for TeX's mathematics, with the user's names as letters and subscripts."""

    def _print_Symbol(self, expr: sympy.Symbol, style: str = "plain") -> str:
        return expr.name if expr.name.startswith("{") else tex_name(expr.name)

    def display(self, *equations: tuple[Any, Any]) -> str:
        """Return equations side by side on a line. A side is an expression, or TeX already."""
        sides = ([s if isinstance(s, str) else self.doprint(s) for s in pair] for pair in equations)
        return r"\formula{" + r", \qquad ".join(map(" = ".join, sides)) + "}\n"

    def _print_MatrixBase(self, expr: Any) -> str:
        rows = (" & ".join(rf"\displaystyle {self._print(x)}" for x in r) for r in expr.tolist())
        return r"\begin{pmatrix} " + r" \\[2ex] ".join(rows) + r" \end{pmatrix}"
