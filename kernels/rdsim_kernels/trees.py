"""Formulas as nested tuples, and their evaluation on any kind of number.

A tree is ``(operation, *operand_trees)`` or a leaf ``(kind, *labels)``, where the kind is any
word that is not an operation. ``("number", 2.0)`` is the only leaf with a meaning of its own.
Comparisons give 1 or 0, and ``heaviside(0)`` is 1/2.
"""

import operator
from collections.abc import Callable, Iterator, Mapping
from typing import Any

Tree = tuple[Any, ...]
Operations = Mapping[str, Callable[..., Any]]

ARITHMETIC: Operations = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
}
ELEMENTARY = ("exp", "log", "sqrt", "sin", "cos", "tan", "tanh", "abs")
COMPARISONS = ("lt", "le", "eq", "ne")
OPERATIONS = frozenset(
    (*ARITHMETIC, *ELEMENTARY, *COMPARISONS, "pow", "min", "max", "heaviside", "where")
)


def number(value: float) -> Tree:
    return ("number", float(value))


def is_leaf(tree: Tree) -> bool:
    return tree[0] not in OPERATIONS


def subtrees(tree: Tree) -> Iterator[Tree]:
    """Yield every node, operands before the operation that uses them."""
    if not is_leaf(tree):
        for operand in tree[1:]:
            yield from subtrees(operand)
    yield tree


def leaves(tree: Tree) -> set[Tree]:
    """Return the leaves that are not numbers."""
    found, pending, seen = set(), [tree], set()
    while pending:
        node = pending.pop()
        if node[0] in OPERATIONS:
            if id(node) not in seen:  # a stencil's terms share most of their parts
                seen.add(id(node))
                pending += node[1:]
        elif node[0] != "number":
            found.add(node)
    return found


def rewrite(tree: Tree, rule: Callable[[Tree], Tree | None]) -> Tree:
    """Replace the outermost nodes for which ``rule`` returns a tree."""
    replacement = rule(tree)
    if replacement is not None:
        return replacement
    if is_leaf(tree):
        return tree
    return (tree[0], *(rewrite(operand, rule) for operand in tree[1:]))


def evaluate(
    tree: Tree,
    leaf: Callable[[Tree], Any],
    operations: Operations,
    known: dict[Tree, Any] | None = None,
) -> Any:
    """Return the value of a tree.

    With ``known``, equal subtrees are computed once and kept there.
    """
    if known is not None and tree in known:
        return known[tree]
    if is_leaf(tree):
        value = leaf(tree)
    else:
        operands = [evaluate(operand, leaf, operations, known) for operand in tree[1:]]
        value = operations[tree[0]](*operands)
    if known is not None:
        known[tree] = value
    return value


def array_operations(xp: Any) -> Operations:
    """Return the operations in terms of a module that spells its functions as NumPy does."""

    def indicator(compare: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
        return lambda a, b: xp.where(compare(a, b), 1.0, 0.0)

    return {
        **ARITHMETIC,
        **{name: getattr(xp, name) for name in ELEMENTARY},
        "lt": indicator(xp.less),
        "le": indicator(xp.less_equal),
        "eq": indicator(xp.equal),
        "ne": indicator(xp.not_equal),
        "pow": xp.power,
        "min": xp.minimum,
        "max": xp.maximum,
        "heaviside": lambda a: xp.where(xp.less(a, 0.0), 0.0, xp.where(xp.equal(a, 0.0), 0.5, 1.0)),
        "where": lambda condition, a, b: xp.where(xp.not_equal(condition, 0.0), a, b),
    }
