"""The LaTeX document of a model and its formulas."""

from collections.abc import Iterator, Mapping, Sequence

import sympy

from rdsim.model.expressions.linear import ONE
from rdsim.model.expressions.symbolic import to_sympy
from rdsim.model.scenario.building import build
from rdsim.model.scenario.model import AXES, Scenario
from rdsim.theory.analysis.theory import Theory
from rdsim.theory.formulas.printing import (
    Tex,
    abbreviation,
    tex_name,
    tex_number,
    tex_table,
    tex_text,
)
from rdsim_kernels.trees import Tree, leaves

_PREAMBLE = r"""\documentclass{article}
\usepackage[margin=2.5cm]{geometry}
\usepackage{amsmath, graphicx}
\setlength{\parindent}{0pt}
% A displayed formula, which is shrunk if it is wider than the page.
\newcommand{\formula}[1]{%
  \[\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{$\displaystyle #1$}\]}
\begin{document}"""
_ABOUT_EQUILIBRIA = (
    "These are the uniform steady states, where they are real and no population is negative. "
    "An absent species invades if its invasion rate is positive."
)
_SECTIONS = {
    "Linear stability": ("general_jacobian", "jacobian", "trace", "determinant"),
    "Waves": ("characteristic", "band", "turing_conditions"),
    "Critical delay": ("critical_delay",),
    "Thresholds": ("thresholds",),
}


def document(theory: Theory, paragraphs: Mapping[str, Sequence[str]], notes: Sequence[str]) -> str:
    """Return the whole document. ``paragraphs`` has the TeX of each kind of formula."""
    lines = [_PREAMBLE, rf"\section*{{{tex_text(theory.scenario.name)}}}", *_model(theory.scenario)]
    if families := paragraphs.get("equilibria"):
        items = (rf"\item {family}" for family in families)
        lines += [r"\subsection*{Equilibria}", _ABOUT_EQUILIBRIA]
        lines += [r"\begin{enumerate}", *items, r"\end{enumerate}"]
    if theory.equilibria:
        header = [*(f"${tex_name(name)}$" for name in theory.scenario.species_names), "type", ""]
        rows = (
            [
                *(f"${tex_number(value)}$" for value in state.state.values()),
                state.type,
                "the reference state" * (state is theory.reference),
            ]
            for state in theory.equilibria
        )
        lines += ["With the values above, they are:", tex_table(header, rows)]
    for title, names in _SECTIONS.items():
        if found := [text for name in names for text in paragraphs.get(name, ())]:
            lines += [rf"\subsection*{{{title}}}", *(text.strip() for text in found)]
    if notes:
        lines += [r"\subsection*{Notes}", *map(tex_text, notes)]
    return "\n".join([*lines, r"\end{document}", ""])


def _model(scenario: Scenario) -> Iterator[str]:
    scenario = build(dict(scenario.table), as_written=True)
    tex, names = Tex(), scenario.species_names
    yield tex_text(scenario.description)
    for species in scenario.species:
        rate = _as_written(species.rate, names)
        yield tex.display((rf"\partial_t {tex_name(species.name)}", rate)).strip()
    for name, weight in scenario.kernels.items():
        shape = tex.doprint(_as_written(weight, names))
        yield f"The kernel ${tex_name(name)}$ is proportional to ${shape}$ at the distance $r$."

    def value(name: str) -> str:
        definition = scenario.definitions[name]
        if leaves(definition):
            return tex.doprint(_as_written(definition, names))
        return tex_number(scenario.parameters[name])

    rows = [
        (f"${tex_name(name)}$", f"${value(name)}$", tex_text(scenario.meanings.get(name, "")))
        for name in scenario.definitions
    ]
    if rows:
        yield tex_table(("parameter", "value", "meaning"), rows, r"llp{0.6\linewidth}")


def _as_written(tree: Tree, names: Sequence[str]) -> sympy.Expr:
    """Return a tree as an expression to print, in which each operator is one symbol."""

    def operand(inner: Tree) -> str:
        expression = _as_written(inner, names)
        text = Tex().doprint(expression)
        return text if expression.is_Atom else rf"\left({text}\right)"

    def leaf_tex(leaf: Tree) -> str:
        match leaf:
            case ("divergence", ((factor, of),)) if factor == ONE:
                return rf"\Delta {operand(of)}"
            case ("divergence", pairs):
                flux = (rf"{operand(a) * (a != ONE)} \nabla {operand(of)}" for a, of in pairs)
                return rf"\nabla \cdot \left({' + '.join(flux)}\right)"
            case ("slope", axis, of):
                return rf"\partial_{AXES[axis]} {operand(of)}"
            case ("near", kernel, of):
                return rf"\left({tex_name(kernel)} * {operand(of)}\right)"
            case ("mean", of):
                return rf"\langle {operand(of)} \rangle"
            case ("integral", of):
                return rf"\left(\int {operand(of)}\right)"
            case ("delay", index, tau):
                return f"{tex_name(names[index])}(t - {operand(tau)})"
            case ("coordinate", axis, *named):
                return tex_name(named[0] if named else AXES[axis])
        return {"time": "t", "distance": "r"}.get(leaf[0], r"\text{data}")

    def symbol(leaf: Tree) -> sympy.Expr:
        if leaf[0] in ("species", "parameter"):
            return sympy.Symbol(names[leaf[1]] if leaf[0] == "species" else leaf[1])
        return abbreviation(leaf_tex(leaf))

    return to_sympy(tree, {leaf: symbol(leaf) for leaf in leaves(tree)})
