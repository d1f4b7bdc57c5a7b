"""Cut 0 < r < ∞ into panels, on each of which a formula in r is a polynomial to round-off.

The panels start as octaves, so that no scale is assumed and a power law is smooth on each. They
are cut where the formula jumps or has a kink, and then halved until Gauss's rule suffices.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray

from rdsim.model.expressions.intervals import Interval, bounds
from rdsim.model.expressions.switches import switches
from rdsim_kernels.trees import Tree, array_operations, evaluate, subtrees

Array = NDArray[np.float64]

DISTANCE = ("distance",)
NODES, WEIGHTS = legendre.leggauss(20)
# From the values at the nodes to the coefficients of the Legendre polynomials.
TO_LEGENDRE = legendre.legvander(NODES, 19) * WEIGHTS[:, None] * (np.arange(20) + 0.5)
OCTAVES: Array = np.exp2(np.arange(-150.0, 151.0))
NEGLIGIBLE = 1e-15  # of the whole integral

_TOLERANCE = 1e-13  # of the whole integral, for each panel
_NARROWEST = 1e-13  # of the distance: halving further would put nodes on the ends
_MOST_PANELS = 20000
_OPERATIONS = {
    **array_operations(np),
    # So that a factor like (r < 1) switches off a formula that has no value beyond.
    "mul": lambda a, b: np.where((a == 0) | (b == 0), 0.0, a * b),
}


class Panels(NamedTuple):
    """Intervals in rising order."""

    low: Array
    high: Array

    @property
    def half_width(self) -> Array:
        return (self.high - self.low) / 2

    @property
    def nodes(self) -> Array:
        """The nodes, indexed [panel, node]."""
        return self.low[:, None] + self.half_width[:, None] * (1 + NODES)

    def where(self, chosen: Any) -> "Panels":
        return Panels(self.low[chosen], self.high[chosen])

    def split(self, parts: Any) -> "Panels":
        """Split each panel into so many equal parts: one number for all, or one for each."""
        parts = np.broadcast_to(parts, self.low.shape)
        low, high, count = (np.repeat(a, parts) for a in (self.low, self.high, parts))
        index = np.arange(len(low)) - np.repeat(np.cumsum(parts) - parts, parts)
        return Panels(*(low + (high - low) * (i / count) for i in (index, index + 1)))


def between(edges: Array) -> Panels:
    return Panels(edges[:-1], edges[1:])


def sample(tree: Tree, r: Array) -> Array:
    """Return the formula at these distances: NaN, perhaps, and infinite where a sum
    could overflow.
    """
    with np.errstate(all="ignore"):
        value = evaluate(tree, lambda n: r if n == DISTANCE else np.float64(n[1]), _OPERATIONS)
    return np.broadcast_to(np.where(np.abs(value) > 1e150, np.inf, value), r.shape)


def resolve(tree: Tree, dimension: int) -> tuple[Panels, Array, float]:
    """Return panels for the formula times r^(dimension - 1), the distances at which it jumps or has
    a kink, and the share of its integral that is in doubt.
    """

    def density(r: Array) -> Array:
        values = sample(tree, r)
        return np.where(np.isfinite(values), values, 0.0) * r ** (dimension - 1)

    def ceiling(panels: Panels) -> Array:
        low, high = bounds(tree, {DISTANCE: Interval(*panels)})
        with np.errstate(all="ignore"):
            return np.asarray(np.maximum(-low, high) * panels.high ** (dimension - 1))

    octaves = between(OCTAVES)
    rough = float(np.abs(density(octaves.nodes)) @ WEIGHTS @ octaves.half_width)
    cuts = [
        _zeros(margin, lambda part: ~(ceiling(part) * part.high <= NEGLIGIBLE * rough))
        for margin in _margins(tree)
    ]
    breaks = np.concatenate([[], *cuts])
    pending = between(np.union1d(OCTAVES, breaks))
    pending = pending.where(pending.half_width > _NARROWEST / 100 * pending.high)
    done: list[Panels] = []
    settled = doubt = 0.0
    while len(pending.low):
        values, half = density(pending.nodes), pending.half_width
        masses = np.abs(values) @ WEIGHTS * half
        allowed = _TOLERANCE * (settled + masses.sum())
        errors = np.abs(values @ TO_LEGENDRE[:, -3:]).sum(axis=1) * half
        # A narrow peak can hide between the nodes, but not from the bounds.
        highest = ceiling(pending)
        hidden = (highest > 4 * np.abs(values).max(axis=1)) & (highest * half > allowed)
        hidden &= np.isfinite(highest) & (hidden.sum() < len(OCTAVES))
        room = sum(len(p.low) for p in done) + 2 * len(half) < _MOST_PANELS
        again = ((errors > allowed) | hidden) & (half > _NARROWEST * pending.high) & room
        done.append(pending.where(~again))
        settled, doubt = settled + masses[~again].sum(), doubt + errors[~again].sum()
        pending = pending.where(again).split(2)
    low, high = map(np.concatenate, zip(*done, strict=True))
    return Panels(low, high).where(np.argsort(low)), breaks, doubt / settled if settled else 0.0


def _margins(tree: Tree) -> list[Tree]:
    """Return formulas that change sign where this one jumps or has a kink."""
    found = [switch.margin for switch in switches(tree, DISTANCE[0])]
    found += [node[1] for node in subtrees(tree) if node[0] == "abs"]
    found += [("sub", *node[1:]) for node in subtrees(tree) if node[0] in ("min", "max")]
    return list(dict.fromkeys(found))


def _zeros(margin: Tree, matters: Callable[[Panels], Any]) -> Array:
    """Find the zeros to the last bit. Halving finds those that are given up here for being too
    many.
    """
    panels = between(OCTAVES)
    for _ in range(14):
        low, high = bounds(margin, {DISTANCE: Interval(*panels)})
        crossed = (low <= 0) & (high >= 0) & (low < high) & matters(panels)
        if not 0 < np.sum(crossed) < _MOST_PANELS / 16:
            return np.empty(0)
        if (panels.half_width < 2e-15 * panels.high).all():
            break
        panels = panels.where(crossed).split(16)
    return np.asarray((panels.low + panels.half_width)[crossed])
