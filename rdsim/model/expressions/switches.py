"""The places where a formula jumps: comparisons and step functions."""

from typing import NamedTuple

from rdsim_kernels.trees import Tree, leaves, number, subtrees


class Switch(NamedTuple):
    """``node`` is 1 where ``above`` exceeds ``below``, and 0 where it falls short."""

    node: Tree
    below: Tree
    above: Tree

    @property
    def margin(self) -> Tree:
        return ("sub", self.above, self.below)


def switches(tree: Tree, driven_by: str) -> list[Switch]:
    """Return the switches that depend on this kind of leaf, each after any that it contains."""
    found = [
        Switch(node, *((number(0), node[1]) if node[0] == "heaviside" else node[1:]))
        for node in dict.fromkeys(subtrees(tree))
        if node[0] in ("lt", "le", "heaviside")
    ]
    return [s for s in found if any(leaf[0] == driven_by for leaf in leaves(s.node))]
