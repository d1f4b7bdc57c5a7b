"""Rewrite terms that share most of their parts, in a time that grows with the distinct parts."""

import functools
from collections.abc import Callable

from rdsim_kernels.fields import places
from rdsim_kernels.terms import ZERO, Term, apply, term
from rdsim_kernels.trees import Tree, is_leaf

Rule = Callable[[Term], Tree | None]


@functools.lru_cache(maxsize=2**16)
def _shared(node: Term) -> Term:
    """Return the first that was equal to it. Equal terms then compare at once, being one object."""
    return node


def substituted(tree: Tree, rule: Rule) -> Term:
    """Return the term with each leaf for which the rule gives a term replaced by that."""
    done: dict[int, Term] = {}

    def visit(node: Tree) -> Term:
        if id(node) not in done:
            if is_leaf(node):
                found = term((node[0] != "number" and rule(term(node))) or node)
            else:
                found = Term((node[0], *map(visit, node[1:])))
            done[id(node)] = _shared(found)
        return done[id(node)]

    return visit(tree)


def shifted(value: Tree, dimensions: int, axis: int, step: int) -> Term:
    """Return the same term in the cell so many steps along."""
    place = places(dimensions)[axis]

    def moved(leaf: Term) -> Tree | None:
        if leaf[0] != "cell":
            return None
        return (*leaf[:3], tuple(n + step * (i == place) for i, n in enumerate(leaf[3])))

    return substituted(value, moved)


def difference(a: Term, b: Term) -> Term:
    return term(0) if a == b else a - b


def mean(a: Term, b: Term) -> Term:
    return a if a == b else (a + b) * 0.5


def weighted(weight: Term | None, value: Term) -> Term:
    """Return the product, which is zero where the weight is, though the value may have no meaning
    there. None stands for 1.
    """
    return value if weight is None or value == ZERO else apply("where", weight, weight * value, 0)


def greatest(*values: Term) -> Term:
    distinct = list(dict.fromkeys(value for value in values if value != ZERO)) or [term(0)]
    return functools.reduce(functools.partial(apply, "max"), distinct)


def size(value: Term) -> Term:
    return term(abs(value[1])) if value[0] == "number" else apply("abs", value)
