"""Central differences for the Laplacian: their terms, and what they do to each mode."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim_kernels.cells import cell
from rdsim_kernels.fields import places
from rdsim_kernels.terms import Term, total


def neighbour(centre: Term, dimensions: int, axis: int, distance: int) -> Term:
    offset = list(centre[3])
    offset[places(dimensions)[axis]] += distance
    return cell(centre[1], centre[2], (offset[0], offset[1], offset[2]))


@dataclass(frozen=True)
class Stencil:
    """h² u'' = Σ w_m (u[i+m] + u[i-m] - 2 u[i]) along each axis.

    The isotropic stencil, of order 2, adds (h_a² + h_b²)/12 ∂_a² ∂_b² for each pair of axes, which
    on square cells makes the leading error h²/12 Δ²u, the same in all directions.
    """

    spacing: tuple[float, ...]
    order: int = 2
    isotropic: bool = False

    @property
    def reach(self) -> int:
        return self.order // 2

    @property
    def weights(self) -> list[float]:
        g = self.reach
        return [
            2 * (-1) ** (m + 1) * math.comb(2 * g, g - m) / (m * m * math.comb(2 * g, g))
            for m in range(1, g + 1)
        ]

    @property
    def correction(self) -> list[float]:
        """The weights of P from its centre outwards, where the stencil is δ² - δ² P δ²."""
        w = self.weights
        return [
            -sum(w[m - 1] * math.comb(m - k + 1, 3) for m in range(k + 2, self.reach + 1))
            for k in range(self.reach - 1)
        ]

    def _cross_weights(self) -> dict[tuple[int, int], float]:
        pairs = itertools.combinations(range(len(self.spacing)), 2) if self.isotropic else ()
        return {(a, b): (self.spacing[a] ** -2 + self.spacing[b] ** -2) / 12 for a, b in pairs}

    @property
    def relative_weights(self) -> list[float]:
        return [w / self.weights[0] for w in self.weights]

    def parts(self, u: Term, outer: Sequence[Term] | None = None) -> list[tuple[float, Term]]:
        """Factors and terms whose products add up to Δu. Each term is exactly 0 if u is uniform.

        ``outer`` may stand in for the relative weights beyond the nearest neighbours.
        """
        weights = self.relative_weights if outer is None else [1.0, *outer]
        dimensions = len(self.spacing)

        def difference(
            centre: Term, axes: Sequence[int], m: int, of: Callable[[Term], Term]
        ) -> Term:
            pairs = [
                of(neighbour(centre, dimensions, a, m)) + of(neighbour(centre, dimensions, a, -m))
                for a in axes
            ]
            return total(pairs) - of(centre) * (2 * len(axes))

        def itself(value: Term) -> Term:
            return value

        # Axes of one spacing share their factor; in pairs, since 4u is exact and 6u is not.
        square = dimensions > 1 and self.spacing[0] == self.spacing[1]
        groups = [(0, 1)] * square + [(axis,) for axis in range(2 * square, dimensions)]
        first = self.weights[0]
        parts = [
            (
                first / self.spacing[axes[0]] ** 2,
                total(difference(u, axes, m, itself) * w for m, w in enumerate(weights, 1)),
            )
            for axes in groups
        ]
        for (a, b), weight in self._cross_weights().items():

            def along_a(centre: Term, a: int = a) -> Term:
                return difference(centre, [a], 1, itself)

            parts.append((weight, difference(u, [b], 1, along_a)))
        return parts

    def k2(self, wavenumbers: Sequence[Any]) -> NDArray[np.float64]:
        """Return what the stencil takes for k², given k along each axis."""
        second = [
            sum(
                4 * w * np.sin(m * np.asarray(k) * h / 2) ** 2
                for m, w in enumerate(self.weights, 1)
            )
            for k, h in zip(wavenumbers, self.spacing, strict=True)
        ]
        cross = sum(w * second[a] * second[b] for (a, b), w in self._cross_weights().items())
        return np.asarray(sum(s / h**2 for s, h in zip(second, self.spacing, strict=True)) - cross)

    @functools.cached_property
    def largest_k2(self) -> float:
        corners = itertools.product(*((0.0, math.pi / h) for h in self.spacing))
        return float(self.k2(np.transpose(list(corners)).tolist()).max())
