"""How a term behaves in a mirror, which decides whether cosine modes can hold it."""

from rdsim.model.expressions.operators import operands
from rdsim_kernels.trees import Tree


def parity(tree: Tree, axis: int) -> int | None:
    """1 if it changes sign when all fields are reflected along an axis, 0 if not, None if neither.

    Coefficients that vary in space are reflected with the fields.
    """
    kind, parts = tree[0], [parity(operand, axis) for operand in operands(tree)]
    signs = [part for part in parts if part is not None]
    if len(signs) < len(parts):
        return None
    if kind == "slope":
        return signs[0] ^ (tree[1] == axis)
    if kind in ("mul", "div", "neg", "sin", "tan", "tanh"):
        return sum(signs) % 2
    if kind == "near" and tree[2][0] == "slope":  # the slope of a mean
        return parity(("slope", tree[2][1], ("near", tree[1], tree[2][2])), axis)
    if kind in ("abs", "cos"):
        return 0
    if kind == "pow" and tree[2][0] == "number" and tree[2][1] % 1 == 0:
        return signs[0] * int(tree[2][1]) % 2
    if kind == "divergence":
        signs = [a ^ e for a, e in zip(signs[::2], signs[1::2], strict=True)]
    if kind in ("add", "sub", "divergence"):
        return signs[0] if len(set(signs)) == 1 else None
    return None if any(signs) else 0
