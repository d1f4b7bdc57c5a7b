"""Take a tree apart into multiples of certain leaves, and the rest."""

from collections.abc import Callable

from rdsim_kernels.trees import Tree, is_leaf, number

ZERO, ONE = number(0), number(1)
Multiples = list[tuple[Tree, Tree]]  # (factor, leaf)


# These build plain tuples. A kernel's ``Term`` keeps its hash, and so cannot go to another process.
def plus(a: Tree, b: Tree) -> Tree:
    return b if a == ZERO else a if b == ZERO else ("add", a, b)


def minus(a: Tree, b: Tree) -> Tree:
    return a if b == ZERO else negated(b) if a == ZERO else ("sub", a, b)


def negated(a: Tree) -> Tree:
    return a if a == ZERO else a[1] if a[0] == "neg" else ("neg", a)


def times(a: Tree, b: Tree) -> Tree:
    return ZERO if ZERO in (a, b) else b if a == ONE else a if b == ONE else ("mul", a, b)


def multiples(
    tree: Tree, is_sought: Callable[[Tree], bool], is_factor: Callable[[Tree], bool]
) -> tuple[Multiples, Tree]:
    """``tree`` as Σ factor × leaf + rest. What holds no such multiple stays as it was written."""

    def parts(operand: Tree) -> tuple[Multiples, Tree]:
        return multiples(operand, is_sought, is_factor)

    def changed(operand: Tree, change: Callable[[Tree], Tree]) -> tuple[Multiples, Tree]:
        found, rest = parts(operand)
        return [(change(factor), leaf) for factor, leaf in found], change(rest)

    found: Multiples = []
    rest = tree
    if is_leaf(tree):
        return ([(ONE, tree)], ZERO) if is_sought(tree) else ([], tree)
    if tree[0] in ("add", "sub"):
        (first, left), (second, right) = parts(tree[1]), parts(tree[2])
        found = first + [(f if tree[0] == "add" else negated(f), leaf) for f, leaf in second]
        rest = plus(left, right) if tree[0] == "add" else minus(left, right)
    elif tree[0] == "neg":
        found, rest = changed(tree[1], negated)
    elif tree[0] == "mul" and is_factor(tree[1]):
        found, rest = changed(tree[2], lambda part: times(tree[1], part))
    elif tree[0] == "mul" and is_factor(tree[2]):
        found, rest = changed(tree[1], lambda part: times(part, tree[2]))
    elif tree[0] == "div" and is_factor(tree[2]):
        found, rest = changed(
            tree[1], lambda part: part if part == ZERO else ("div", part, tree[2])
        )
    return (found, rest) if found else ([], tree)


def split_product(tree: Tree, is_first: Callable[[Tree], bool]) -> tuple[Tree, Tree]:
    """``tree`` as the product of its factors and divisors that pass a test, and of the others."""
    if tree[0] == "neg":
        return split_product(("mul", number(-1), tree[1]), is_first)
    if tree[0] not in ("mul", "div"):
        return (tree, ONE) if is_first(tree) else (ONE, tree)
    first, second = (
        times(a, b) if tree[0] == "mul" or b == ONE else ("div", a, b)
        for a, b in zip(*(split_product(operand, is_first) for operand in tree[1:]), strict=True)
    )
    return first, second
