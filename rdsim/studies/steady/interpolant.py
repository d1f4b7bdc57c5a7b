"""Numbers that depend on the share of a range, without working them out anew at every point."""

import functools
from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray

Array = NDArray[np.float64]

_DEGREES = (4, 8, 16, 32)
_TOLERANCE = 1e-11  # of each number's greatest size
_EDGE = 1e-6  # the distance over which the slope at an end is taken


class Interpolant:
    """A Chebyshev series on [0, 1] where one converges, and else the function itself.

    Either goes on a little beyond the ends, where the function may have no meaning. The function
    gives a list of arrays, and the error in each is measured against its largest entry.
    """

    def __init__(self, function: Callable[[float], list[Array]]) -> None:
        function = functools.lru_cache(maxsize=1)(function)
        self._shapes = [np.shape(part) for part in function(1.0)]
        self._edges = np.cumsum([0, *(int(np.prod(shape)) for shape in self._shapes)])
        self._exact = functools.lru_cache(maxsize=_DEGREES[-1] + 1)(
            lambda share: np.concatenate([np.ravel(part) for part in function(share)])
        )
        self._series: Array | None = None
        for degree in _DEGREES:
            nodes = np.round(np.cos(np.pi * np.arange(degree + 1) / degree), 15)
            samples = np.array([self._exact(float(1 + node) / 2) for node in nodes])
            self._first, self._varies = samples[0], np.flatnonzero((samples != samples[0]).any(0))
            if not np.isfinite(samples[:, self._varies]).all():
                break
            series = np.linalg.solve(chebyshev.chebvander(nodes, degree), samples[:, self._varies])
            greatest = np.nan_to_num(np.abs(samples).max(axis=0), posinf=0)
            sizes = np.maximum.reduceat(greatest, self._edges[:-1])
            limits = _TOLERANCE * np.repeat(sizes, np.diff(self._edges))[self._varies]
            needed = np.flatnonzero((np.abs(series) > limits).any(axis=1)).max(initial=0)
            if needed < degree - 1:
                self._series = series[: needed + 1]
                self._exact.cache_clear()
                break

    def __call__(self, share: float) -> list[Array]:
        values = self._first.copy()
        if self._series is not None:
            angle = np.arccos(complex(2 * share - 1))
            values[self._varies] = np.cos(np.arange(len(self._series)) * angle).real @ self._series
        elif 0 <= share <= 1:
            values = self._exact(share)
        else:
            end, inner = (0.0, _EDGE) if share < 0 else (1.0, 1 - _EDGE)
            slope = np.nan_to_num(self._exact(end) - self._exact(inner)) / (end - inner)
            values = self._exact(end) + (share - end) * slope
        pieces = zip(self._edges, self._edges[1:], self._shapes, strict=False)
        return [values[first:stop].reshape(shape) for first, stop, shape in pieces]
