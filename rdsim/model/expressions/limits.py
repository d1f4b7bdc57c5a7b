"""How large a tree may be, so that nothing that walks it can run out of time or of stack."""

from typing import NamedTuple

from rdsim.model.expressions.operators import OPERATORS, derivative_order, operands
from rdsim_kernels.trees import Tree

MAX_DEPTH = 150
MAX_NODES = 5000
MAX_DERIVATIVES = 4
MAX_OPERATORS = 6  # within one another


class Extent(NamedTuple):
    nodes: int
    depth: int
    operators: int  # within one another
    is_number: bool


class Extents:
    """The sizes of the trees of one expression, each of which is built on earlier ones."""

    def __init__(self) -> None:
        # The tree is kept, so that no other gets its id.
        self._known: dict[int, tuple[Tree, Extent]] = {}

    def of(self, tree: Tree) -> Extent:
        if id(tree) not in self._known:
            parts = [self.of(operand) for operand in operands(tree)]
            is_operator = tree[0] in OPERATORS
            self._known[id(tree)] = (
                tree,
                Extent(
                    1 + sum(part.nodes for part in parts),
                    1 + max((part.depth for part in parts), default=-1),
                    is_operator + max((part.operators for part in parts), default=0),
                    not is_operator and all(p.is_number for p in parts)
                    if parts
                    else tree[0] == "number",
                ),
            )
        return self._known[id(tree)][1]

    def beyond_limits(self, tree: Tree) -> str | None:
        """Return the limit that a tree exceeds, and the fix."""
        extent = self.of(tree)
        if extent.nodes > MAX_NODES:
            return f"written out, this has over {MAX_NODES} terms. Simplify it"
        if extent.depth > MAX_DEPTH:
            return f"more than {MAX_DEPTH} operations in a chain. Group them in brackets"
        if tree[0] in OPERATORS and derivative_order(tree) > MAX_DERIVATIVES:
            return f"the limit is {MAX_DERIVATIVES} derivatives in space. Drop this term"
        if extent.operators > MAX_OPERATORS:
            return f"the limit is {MAX_OPERATORS} operators within one another. Use fewer"
        return None
