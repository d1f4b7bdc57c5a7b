"""Sample points that are the same in every run: evenly spread ones, and Chebyshev's."""

import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

_ITERATIONS = 40  # each at least halves the error of the ratio


def even_points(dimension: int, count: int) -> NDArray[np.float64]:
    """Columns in the unit cube, by the additive recurrence on the generalised golden ratio."""
    ratio = 2.0
    for _ in range(_ITERATIONS):
        ratio = (1 + ratio) ** (1 / (dimension + 1))
    return np.outer(ratio ** -np.arange(1.0, dimension + 1), np.arange(1.0, count + 1)) % 1.0


class Chebyshev(NamedTuple):
    slopes: NDArray[np.float64]  # the differentiation matrix
    nodes: NDArray[np.float64]
    weights: NDArray[np.float64]  # barycentric


@functools.cache
def chebyshev(degree: int) -> Chebyshev:
    nodes = (np.cos(np.pi * np.arange(degree + 1) / degree) - 1) / 2
    weights = (-1.0) ** np.arange(degree + 1)
    weights[[0, -1]] /= 2
    slopes = weights / weights[:, None] / (nodes[:, None] - nodes + np.eye(degree + 1))
    return Chebyshev(slopes - np.diag(slopes.sum(axis=1)), nodes, weights.astype(float))
