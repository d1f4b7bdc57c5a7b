"""Evaluate a tree with plain NumPy."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rdsim_kernels.trees import Tree, array_operations, evaluate

_OPERATIONS = array_operations(np)


def compute(tree: Tree, values: Mapping[Tree, Any], known: dict[Tree, Any] | None = None) -> Any:
    """Return the float64 value of ``tree`` given a number or an array for each leaf.

    Overflow and invalid operations give inf and NaN in silence: callers check the result.
    Nodes in ``known`` have the value given there, and the others are added to it.
    """

    def leaf(node: Tree) -> Any:
        return np.asarray(node[1] if node[0] == "number" else values[node], dtype=float)

    with np.errstate(all="ignore"):
        return evaluate(tree, leaf, _OPERATIONS, known)
