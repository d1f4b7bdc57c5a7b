"""Regroup sums of products so that they take fewer multiplications.

The constants of a product are gathered into one, which the compiler works out before the loop,
and groups of factors that recur are multiplied once. Nothing is multiplied out, so a factor that is
zero still makes its product exactly zero.
"""

import functools
import itertools
import operator
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from rdsim_kernels.terms import ONE, Term, apply, term
from rdsim_kernels.trees import Tree, is_leaf, leaves, subtrees

_MOST_COMPARED = 100  # products; the search for common factors is quadratic


class _Product(NamedTuple):
    negative: bool
    constant: Term
    factors: list[Tree]


def regroup(trees: Sequence[Tree], is_constant: Callable[[Tree], bool], scale: Term) -> list[Term]:
    """``scale`` times each tree. ``is_constant`` tells the fixed leaves."""
    regrouper = _Regrouper(trees, is_constant)
    return [regrouper.rebuild(tree, scale) for tree in trees]


class _Regrouper:
    def __init__(self, trees: Sequence[Tree], is_constant: Callable[[Tree], bool]) -> None:
        self._is_constant = functools.cache(lambda tree: all(map(is_constant, leaves(tree))))
        nodes = dict.fromkeys(node for tree in trees for node in subtrees(tree))
        self._rank = {node: i for i, node in enumerate(nodes)}
        self._uses = Counter(part for node in nodes if not is_leaf(node) for part in node[1:])
        self.rebuild = functools.cache(self._rebuild)
        found = dict.fromkeys(tuple(p.factors) for tree in trees for p in self._nested(tree))
        products = [Counter(factors) for factors in found if len(factors) > 1][:_MOST_COMPARED]
        common = dict.fromkeys(
            tuple((a & b).elements()) for a, b in itertools.combinations(products, 2)
        )
        self._groups = sorted((group for group in common if len(group) > 1), key=len, reverse=True)

    def _nested(self, tree: Tree) -> Iterator[_Product]:
        for product in self._products(tree):
            yield product
            for factor in itertools.filterfalse(is_leaf, product.factors):
                for part in [factor] if factor[0] in ("add", "sub") else factor[1:]:
                    yield from self._nested(part)

    def _products(self, tree: Tree, negative: bool = False, top: bool = True) -> Iterator[_Product]:
        # A sum that is used elsewhere too stays in one piece.
        if (
            tree[0] in ("add", "sub")
            and not self._is_constant(tree)
            and (top or self._uses[tree] < 2)
        ):
            yield from self._products(tree[1], negative, False)
            yield from self._products(tree[2], negative != (tree[0] == "sub"), False)
            return
        constant, factors, pending = term(1), [], [tree]
        while pending:
            node = pending.pop()
            if self._is_constant(node):
                constant = constant * node
            elif node[0] in ("mul", "neg"):
                negative ^= node[0] == "neg"
                pending += node[1:]
            else:
                factors.append(node)
        yield _Product(negative, constant, sorted(factors, key=self._rank.__getitem__))

    def _rebuild(self, tree: Tree, scale: Term) -> Term:
        result = term(0)
        for product in self._products(tree):
            value = self._multiply(product.constant * scale, list(product.factors))
            result = result - value if product.negative else result + value
        return result

    def _multiply(self, constant: Term, factors: list[Tree]) -> Term:
        values = []
        for group in self._groups:
            if Counter(group) <= Counter(factors):
                values.append(functools.reduce(operator.mul, map(self._factor, group)))
                for factor in group:
                    factors.remove(factor)
        for factor in factors:
            if constant != ONE and len(factors) + len(values) > 1 and self._absorbs(factor):
                values.append(self.rebuild(factor, constant))
                constant = term(1)
            else:
                values.append(self._factor(factor))
        return functools.reduce(operator.mul, [*values, constant])

    def _absorbs(self, tree: Tree) -> bool:
        """Whether a constant can be moved into this sum at no cost."""
        is_own_sum = tree[0] in ("add", "sub") and self._uses[tree] < 2
        return is_own_sum and all(p.constant != ONE or not p.factors for p in self._products(tree))

    def _factor(self, tree: Tree) -> Term:
        if is_leaf(tree):
            return term(tree)
        if tree[0] in ("add", "sub"):
            return self.rebuild(tree, term(1))
        return apply(tree[0], *(self.rebuild(part, term(1)) for part in tree[1:]))
