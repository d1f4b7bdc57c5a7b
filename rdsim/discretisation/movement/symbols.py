"""The leading part of a rate's response to a short wave, with its coefficients frozen.

It tells how stiff the transport is, and whether the equation is well-posed.
"""

import functools

from rdsim.model.expressions.derivatives import derivative
from rdsim_kernels.terms import ONE, ZERO, Term, term
from rdsim_kernels.trees import Tree, leaves

Orders = tuple[int, ...]  # of the derivatives along each axis
# The coefficient of each derivative of each species. They are trees of the scenario's leaves.
Symbol = dict[tuple[int, Orders], Term]


@functools.lru_cache(maxsize=256)
def symbol(tree: Tree, dimensions: int) -> Symbol:
    """Return the symbol of an expanded tree.

    Means over space and delays do not answer a short wave at once.
    """
    found: Symbol = {}

    def add(part: Symbol, factor: Tree, axis: int = 0, times: int = 0) -> None:
        for (species, orders), coefficient in part.items():
            key = (species, tuple(n + times * (a == axis) for a, n in enumerate(orders)))
            found[key] = coefficient * factor + found.get(key, 0)

    if tree[0] == "species":
        return {(tree[1], (0,) * dimensions): term(ONE)}
    if tree[0] == "slope":
        add(symbol(tree[2], dimensions), ONE, tree[1], 1)
    elif tree[0] == "divergence":
        for coefficient, potential in tree[1]:
            spreading = symbol(potential, dimensions)
            # Where a species moves down its own gradient, the drift is a part of that spreading.
            drifts = {
                (species, orders): value
                for (species, orders), value in symbol(coefficient, dimensions).items()
                if any(orders) or all(species != j for j, _ in spreading)
            }
            for axis in range(dimensions):
                add(spreading, coefficient, axis, 2)
                add(drifts, ("slope", axis, potential), axis, 1)
    else:
        for leaf in sorted(leaves(tree) - {tree}, key=repr):
            if part := symbol(leaf, dimensions):
                add(part, derivative(tree, leaf))
    return {key: value for key, value in found.items() if value != ZERO}
