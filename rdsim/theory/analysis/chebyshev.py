"""Polynomials through Chebyshev points, which run from 0 back to −1."""

import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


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
