"""Differentiate a tree, for a solver's estimates of its own step size and for sensitivities.

Unlike SymPy's, these derivatives are finite wherever the formula is: a jump counts for nothing,
and the infinite slope of a root at zero is capped.
"""

from collections.abc import Mapping

from rdsim_kernels.terms import ZERO, Term, apply, term
from rdsim_kernels.trees import COMPARISONS, Tree, is_leaf

_ROOT_FLOOR = 1e-4  # below this, a root keeps the slope that it has there
_TINY = 1e-30


def derivative(tree: Tree, by: Tree) -> Term:
    return directional_derivative(tree, {by: term(1)}, _ROOT_FLOOR)


def directional_derivative(
    tree: Tree, direction: Mapping[Tree, Term], root_floor: float = _TINY
) -> Term:
    """Return the rate at which a tree changes, given the rates at which some of its leaves do."""
    done: dict[int, Term] = {}  # a stencil's terms share most of their parts

    def slope(node: Tree) -> Term:
        if is_leaf(node):
            return direction.get(node, Term(ZERO))
        if id(node) not in done:
            done[id(node)] = _chained(node, [slope(operand) for operand in node[1:]], root_floor)
        return done[id(node)]

    return slope(tree)


def _chained(tree: Tree, slopes: list[Term], root_floor: float) -> Term:
    """Return an operation's slope, given those of its operands."""
    if tree[0] in (*COMPARISONS, "heaviside") or all(slope == ZERO for slope in slopes):
        return term(0)
    value, a, b, da, db = term(tree), term(tree[1]), term(tree[-1]), slopes[0], slopes[-1]
    match tree[0]:
        case "add":
            return da + db
        case "sub":
            return da - db
        case "neg":
            return -da
        case "mul":
            return da * b + a * db
        case "div":
            return (da - value * db) / b
        case "pow":
            return (
                _power_slope(a, b, root_floor) * da
                + value * apply("log", apply("max", a, _TINY)) * db
            )
        case "sqrt":
            return _power_slope(a, term(0.5), root_floor) * da
        case "exp":
            return value * da
        case "log":
            return da / a
        case "sin":
            return apply("cos", a) * da
        case "cos":
            return -apply("sin", a) * da
        case "tan":
            return (value * value + 1) * da
        case "tanh":
            return (term(1) - value * value) * da
        case "abs":
            return apply("where", apply("lt", a, 0), -da, da)
        case "min":
            return apply("where", apply("le", a, b), da, db)
        case "max":
            return apply("where", apply("le", b, a), da, db)
    return apply("where", a, slopes[1], db)


def _power_slope(base: Term, exponent: Term, root_floor: float) -> Term:
    floored = apply("max", base, root_floor)
    if exponent[0] != "number":
        is_root = apply("lt", 0, exponent) * apply("lt", exponent, 1)
        return exponent * apply("pow", apply("where", is_root, floored, base), exponent - 1)
    return exponent * apply("pow", floored if 0 < exponent[1] < 1 else base, exponent[1] - 1)
