"""How large a tree may be, so that nothing that walks it can run out of time or of stack."""

from rdsim.model.expressions.operators import OPERATORS, derivative_order, operands
from rdsim_kernels.trees import Tree

MAX_DEPTH = 150
MAX_NODES = 5000
MAX_DERIVATIVES = 4
MAX_OPERATORS = 6  # within one another


def beyond_limits(tree: Tree) -> str | None:
    """The limit that it exceeds, and the fix. Its operands must be within the limits."""
    if _has_more_nodes(tree, MAX_NODES):
        return f"written out, this has over {MAX_NODES} terms. Simplify it"
    if _depth(tree) > MAX_DEPTH:
        return f"more than {MAX_DEPTH} operations in a chain. Group them in brackets"
    if tree[0] in OPERATORS and derivative_order(tree) > MAX_DERIVATIVES:
        return f"the limit is {MAX_DERIVATIVES} derivatives in space. Drop this term"
    if tree[0] in OPERATORS and _operator_depth(tree) > MAX_OPERATORS:
        return f"the limit is {MAX_OPERATORS} operators within one another. Use fewer"
    return None


def _has_more_nodes(tree: Tree, most: int) -> bool:
    pending = [tree]
    for _ in range(most):
        pending += operands(pending.pop())
        if not pending:
            return False
    return True


def _depth(tree: Tree) -> int:
    return 1 + max(map(_depth, operands(tree)), default=-1)


def _operator_depth(tree: Tree) -> int:
    return (tree[0] in OPERATORS) + max(map(_operator_depth, operands(tree)), default=0)
