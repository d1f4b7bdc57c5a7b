"""Whether an expression has features that the centres of a grid's cells would miss."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.discretisation.averages import Means
from rdsim_kernels.trees import Tree, is_leaf, leaves, number

Array = NDArray[np.float64]

# As parts of a field's range:
_UNRESOLVED = 0.05  # by which a cell's mean differs from what the centres foretell
_SEEN = 0.25  # what the centres must see of it


def misrepresents(points: Array, found: Means) -> bool:
    """Whether the values at the centres miss something that the means have."""
    least, greatest = (f.reduce(points, axis=None) for f in (np.fmin, np.fmax))
    spread = found.greatest - found.least
    # The mean of a resolved field is its centre's value plus h² u''/24 along each axis.
    foretold = points + sum(_second_difference(points, a) for a in range(points.ndim)) / 24
    missed = np.fmax.reduce(np.abs(found.values - foretold), axis=None)
    hidden = greatest - least < _SEEN * spread and points.size > 1
    is_flat = not spread > 1e3 * np.finfo(float).eps * abs(found.greatest)
    return not is_flat and bool(hidden or missed > _UNRESOLVED * spread)


def can_peak(node: Tree) -> bool:
    """Sums and products of waves and polynomials vary all over, or nowhere."""
    if is_leaf(node) or node[0] in ("add", "sub", "mul", "neg", "sin", "cos", "lt", "le", "where"):
        return False
    if node[0] == "pow" and node[2] in map(number, (2, 3, 4)):
        return False
    return any(leaf[0] == "coordinate" for leaf in leaves(node[2] if node[0] == "div" else node))


def _second_difference(values: Array, axis: int) -> Any:
    """At a wall, that of the next cell in."""
    if values.shape[axis] < 3:
        return 0.0
    inner = np.clip(np.arange(values.shape[axis]) - 1, 0, values.shape[axis] - 3)
    return np.diff(values, 2, axis).take(inner, axis)
