"""Rewrites that make a set of formulas cheaper: powers by products, shared divisions."""

from collections import Counter
from collections.abc import Callable, Sequence

from rdsim_kernels.products import regroup
from rdsim_kernels.terms import ONE, Term, apply, term
from rdsim_kernels.trees import Tree, is_leaf, subtrees

_LARGEST_EXPANDED_POWER = 16
_LARGEST_BASE = 100  # leaves


def economise(
    trees: Sequence[Tree], is_constant: Callable[[Tree], bool], scale: Tree = ONE
) -> list[Term]:
    """``scale`` times each tree, made cheaper. ``is_constant`` tells the fixed leaves.

    A division costs as much as ten products. A denominator that recurs is inverted once, and two
    of the form (constant + variable part) share one inversion: 1/a = b/(ab) and 1/b = a/(ab).
    Other denominators stay apart, since their product could underflow as a population dies out.
    """
    expanded = [_expand_powers(tree) for tree in trees]
    divisions = dict.fromkeys(n for tree in expanded for n in subtrees(tree) if n[0] == "div")
    uses = Counter(division[2] for division in divisions)
    shifted = [tree for tree in uses if _is_shifted(tree, is_constant)]
    inverses = {tree: apply("div", 1, tree) for tree in uses if uses[tree] > 1}
    for a, b in zip(shifted[::2], shifted[1::2], strict=False):
        joint = apply("div", 1, a * b)
        inverses[a], inverses[b] = b * joint, a * joint

    def share(tree: Tree) -> Term:
        if is_leaf(tree):
            return term(tree)
        if tree[0] == "div" and tree[2] in inverses:
            return share(tree[1]) * inverses[tree[2]]
        return apply(tree[0], *map(share, tree[1:]))

    return regroup([share(tree) for tree in expanded], is_constant, term(scale))


def _is_shifted(tree: Tree, is_constant: Callable[[Tree], bool]) -> bool:
    def is_linear(part: Tree) -> bool:
        factors = part[1:] if part[0] == "mul" else (part,)
        return all(map(is_leaf, factors)) and sum(not is_constant(f) for f in factors) == 1

    return tree[0] == "add" and any(
        is_constant(shift) and is_linear(part) for shift, part in (tree[1:], tree[:0:-1])
    )


def _expand_powers(tree: Tree) -> Term:
    if is_leaf(tree):
        return term(tree)
    operands = [_expand_powers(operand) for operand in tree[1:]]
    # Powers of powers would multiply the factors without bound.
    if tree[0] == "pow" and tree[2][0] == "number" and _expanded_size(tree[1]) < _LARGEST_BASE:
        exponent = tree[2][1]
        if abs(exponent) <= _LARGEST_EXPANDED_POWER and (2 * exponent).is_integer():
            power = _power(operands[0], abs(exponent))
            return power if exponent >= 0 else apply("div", 1, power)
    return apply(tree[0], *operands)


def _expanded_size(tree: Tree) -> float:
    if is_leaf(tree):
        return 1
    copies = abs(tree[2][1]) + 1 if tree[0] == "pow" and tree[2][0] == "number" else 1
    return copies * sum(map(_expanded_size, tree[1:]))


def _power(base: Term, exponent: float) -> Term:
    if exponent < 1:
        return apply("sqrt", base) if exponent else term(1)
    if exponent % 2:
        return _power(base, exponent - 1) * base
    half = _power(base, exponent / 2)
    return half * half
