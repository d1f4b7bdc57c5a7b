"""Operators that read other places or times. Each is a leaf of a tree, with trees as labels.

| Leaf | |
|---|---|
| ``("slope", axis, e)`` | ∂e/∂axis |
| ``("divergence", ((a, e), ...))`` | div(Σ a grad e) |
| ``("near", kernel, e)`` | the mean of e, weighted by a kernel of that name |
| ``("mean", e)``, ``("integral", e)`` | over the habitat |
| ``("delay", species, tau)`` | that species at t − tau |

Code that knows nothing of them thus meets an unknown leaf, and cannot take one for its argument.
"""

from collections.abc import Callable, Iterator

from rdsim.model.expressions.linear import ONE, ZERO, minus, plus, times
from rdsim_kernels.trees import Tree, is_leaf, rewrite

DERIVATIVES = ("slope", "divergence", "gradient")  # a gradient lives only inside the parser
NONLOCAL = ("near", "mean", "integral")
OPERATORS = (*DERIVATIVES, *NONLOCAL, "delay")


def laplacian(of: Tree) -> Tree:
    return ("divergence", ((ONE, of),))


def operands(tree: Tree) -> tuple[Tree, ...]:
    """Return the trees directly within an operation or an operator."""
    if tree[0] == "divergence":
        return tuple(part for pair in tree[1] for part in pair)
    return (tree[-1],) if tree[0] in OPERATORS else () if is_leaf(tree) else tree[1:]


def map_operands(operator: Tree, change: Callable[[Tree], Tree]) -> Tree:
    if operator[0] == "divergence":
        return ("divergence", tuple((change(a), change(e)) for a, e in operator[1]))
    return (*operator[:-1], change(operator[-1]))


def all_nodes(tree: Tree) -> Iterator[Tree]:
    """Return the nodes, those within operators too, each before whatever contains it."""
    found, pending = [], [tree]
    while pending:
        found.append(pending.pop())
        pending += operands(found[-1])
    return reversed(found)


def all_leaves(tree: Tree) -> set[Tree]:
    """Return the operators, and the leaves within and outside them, a delayed species too.

    No numbers.
    """
    found = {node for node in all_nodes(tree) if is_leaf(node) and node[0] != "number"}
    return found | {("species", leaf[1]) for leaf in found if leaf[0] == "delay"}


def operators_in(tree: Tree, kinds: tuple[str, ...] = OPERATORS) -> list[Tree]:
    """Return each operator once, and after any that it contains."""
    return list(dict.fromkeys(node for node in all_nodes(tree) if node[0] in kinds))


def rewrite_within(tree: Tree, rule: Callable[[Tree], Tree | None]) -> Tree:
    """Rewrite a tree as ``rewrite`` does, and inside the operators that the rule leaves alone."""

    def deeply(node: Tree) -> Tree | None:
        replacement = rule(node)
        if replacement is None and node[0] in OPERATORS:
            return map_operands(node, lambda inner: rewrite(inner, deeply))
        return replacement

    return rewrite(tree, deeply)


def derivative_order(tree: Tree) -> int:
    """Return the most derivatives in space that fall on any one leaf."""
    if tree[0] == "divergence":
        return max(max(1 + derivative_order(a), 2 + derivative_order(e)) for a, e in tree[1])
    return (tree[0] in DERIVATIVES) + max(map(derivative_order, operands(tree)), default=0)


def differentiated(tree: Tree) -> Iterator[Tree]:
    """Yield the trees that must be uniform for all the derivatives in ``tree`` to vanish."""
    for operator in operators_in(tree, DERIVATIVES):
        yield from operands(operator)[1::2] if operator[0] == "divergence" else operator[-1:]


def when_uniform(tree: Tree, area: Tree, keeps_delays: bool = False) -> Tree:
    """Return a tree's value for a state that is the same everywhere in a habitat of this area.

    Unless it ``keeps_delays``, the state is the same at all times too.
    """
    if not operators_in(tree):
        return tree
    if tree[0] in DERIVATIVES:
        return ZERO
    if tree[0] == "delay":
        return tree if keeps_delays else ("species", tree[1])
    parts = [when_uniform(operand, area, keeps_delays) for operand in operands(tree)]
    if tree[0] in NONLOCAL:
        return times(area, parts[0]) if tree[0] == "integral" else parts[0]
    folding = {"add": plus, "sub": minus, "mul": times}.get(tree[0])
    return folding(*parts) if folding else (tree[0], *parts)
