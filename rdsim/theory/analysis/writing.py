"""States, numbers and formulas as the user reads them."""

from collections.abc import Mapping, Sequence

import sympy

from rdsim.model.scenario.model import AXES
from rdsim.theory.analysis.kinetics import Kinetics


def written(state: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {value:.7g}" for name, value in state.items())


def heading(direction: Sequence[float]) -> str:
    """Return a unit vector as +x or −y if it lies along an axis."""
    axis, *others = (axis for axis, part in enumerate(direction) if part)
    if others:
        return f"({', '.join(f'{part:.4g}' for part in direction)})"
    return ("+" if direction[axis] > 0 else "−") + AXES[axis]


def formula(expression: sympy.Expr, kinetics: Kinetics) -> str:
    """Write an expression in the species' own names, with fractions as decimals."""
    names = map(sympy.Symbol, kinetics.scenario.species_names)
    renaming = dict(zip(kinetics.state, names, strict=True))
    decimals = {n: sympy.Float(n, 7) for n in expression.atoms(sympy.Rational) if n.q != 1}
    return sympy.sstr(expression.xreplace(decimals | renaming), full_prec=False).replace("**", "^")
