"""The pass over the state that gives a row of the trace: totals, extremes and observables."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.base.errors import InputError
from rdsim.discretisation.lowering import TIME, Lowering
from rdsim.discretisation.sampling import Sampler
from rdsim.model.expressions.numeric import compute
from rdsim_kernels.cells import CellKernel, Reduction, cell, cells, kernel, scalar
from rdsim_kernels.terms import Term, apply, term
from rdsim_kernels.trees import Tree, leaves

Array = NDArray[np.float64]

# The first map marks the cells. It is zero outside the habitat, and slopes inside it.
_MARK = cell("maps", 0)
_MIDDLE_MARK = 2.0  # about which it slopes by less than 1
_PROBE_MARK = 4.0
_SLOPES = (0.9, 0.6, 0.4)  # along x, y and z: unequal, so that no mirror image has the same moment
# Where the probes are, as irrational parts of x, y and z, which lie on no line of symmetry.
_PROBE_PLACES = np.arange(1, 8)[:, None] * np.sqrt([2, 3, 5]) % 1
_PER_SPECIES = 5  # reductions: the sum, the two extremes, the probe and the moment

# The cells along each axis through which a polynomial is laid, to read the value at a point.
_SMOOTH_WIDTH = 12  # on a plain box, where a method of high order may take few cells to a wave
_NARROW_WIDTH = 4
_LINEAR_WIDTH = 2  # beside a shore


class Observer:
    """A kernel of reductions, the ``maps`` and ``scalars`` that it reads, and its results as rows.

    Args:
        sampler: Of the cells to be observed.
        weights: Of those cells in a total, or None if they are all alike.
        is_smooth: Whether the method's order is above two.
    """

    def __init__(self, sampler: Sampler, weights: Array | None, is_smooth: bool) -> None:
        self._sampler, self._scenario = sampler, sampler.scenario
        self._formulas = list(map(self._scenario.expand, self._scenario.observables.values()))
        found = (leaf for tree in self._formulas for leaf in sorted(leaves(tree), key=repr))
        self._sums = list(dict.fromkeys(n for n in found if n[0] in ("integral", "point")))
        maps = [_marks(sampler)] if weights is None else [_marks(sampler), weights]
        weight = term(1) if weights is None else cell("maps", 1)
        summands: list[Term] = []
        self.scalars = np.zeros(1)
        if self._sums:
            lowering = Lowering(sampler, None)
            lowering.maps = maps
            points = _Points(lowering, is_smooth)
            for leaf in self._sums:
                value = lowering.lower(leaf[-1])
                summands += points.sums(leaf[1], value) if leaf[0] == "point" else [weight * value]
            self.scalars = np.array(lowering.scalars)
        self.maps = np.array(maps)
        self.kernel = _kernel(len(self._scenario.species), weight, tuple(summands))
        self.summands = summands  # whose sums over the habitat give the observables

    def slab_samples(self, state: NDArray[Any], time: float, slabs: slice = slice(None)) -> Array:
        """Return what the kernel finds in each slab, in plain NumPy, indexed [slab, reduction]."""
        return self._reduced(state[:, slabs], self.maps[:, slabs], time)

    def samples(self, states: NDArray[Any], times: Array) -> Array:
        """Return what ``rows`` takes, for states that are indexed [species, time, z, y, x]."""
        return np.column_stack([times, self._reduced(states, self.maps[:, None], times[:, None])])

    def _reduced(self, state: NDArray[Any], maps: Array, time: float | Array) -> Array:
        """Reduce over all axes after the second."""
        given: dict[Tree, Any] = {scalar(slot): value for slot, value in enumerate(self.scalars)}
        given[scalar(TIME)] = time
        for name, values in (("state", state), ("maps", maps)):
            values = values.reshape(len(values), -1, math.prod(values.shape[2:]))
            given |= dict(zip(cells(name, len(values)), values, strict=True))
        known: dict[Tree, Any] = {}
        found = [
            (np.max if kind == "max" else np.sum)(compute(tree, given, known), axis=1)
            for kind, tree in self.kernel.reductions
        ]
        return np.stack(np.broadcast_arrays(*found), axis=1)

    def rows(self, samples: Array) -> Array:
        """Turn samples, each the elapsed time and then the reductions, into rows of the trace."""
        scenario, volume = self._scenario, math.prod(self._sampler.grid.spacing)
        time, area, probes = samples[:, :1], samples[:, 1:2], samples[:, 2:3]
        end = 3 + _PER_SPECIES * len(scenario.species)
        amount, negated_low, high, probe, moment = (
            samples[:, first:end:_PER_SPECIES] for first in range(3, 3 + _PER_SPECIES)
        )
        quantities = np.stack([amount * volume, amount / area, 0.0 - negated_low, high], axis=2)
        signals = np.stack(
            [probe / np.maximum(probes, 1), (moment - _MIDDLE_MARK * amount) / area], axis=2
        )
        return np.concatenate(
            [
                scenario.clock(0.0) + time,
                quantities.reshape(len(samples), -1),
                *self.observables(time, samples[:, end:], {}),
                signals.reshape(len(samples), -1),
            ],
            axis=1,
        )

    def observables(self, time: Array, sums: Array, parameters: Mapping[Tree, Any]) -> list[Array]:
        """Return a column for each. ``parameters`` has those that differ from row to row."""
        columns, given = iter(sums.T[:, :, None]), {**parameters, ("time",): time}
        volume = math.prod(self._sampler.grid.spacing)
        for leaf in self._sums:
            if leaf[0] == "integral":
                given[leaf] = next(columns) * volume
                continue
            value, weight = next(columns), next(columns)
            if not weight.all():
                name = next(
                    k for k, tree in self._scenario.observables.items() if tree[:2] == leaf[:2]
                )
                raise InputError(
                    f"observables.{name}.at: this place is outside the habitat. Move it inside."
                )
            given[leaf] = value / weight
        values = (compute(tree, self._sampler.leaf_values(tree, given)) for tree in self._formulas)
        return [np.broadcast_to(value, time.shape) for value in values]


@functools.lru_cache(maxsize=64)
def _kernel(species: int, weight: Term, summands: tuple[Term, ...]) -> CellKernel:
    def total(value: Tree, condition: Tree = _MARK) -> tuple[Reduction, Tree]:
        return "sum", apply("where", condition, value, 0)

    def greatest(value: Tree) -> tuple[Reduction, Tree]:
        return "max", apply("where", _MARK, value, -math.inf)

    is_probe = apply("eq", _MARK, _PROBE_MARK)
    reductions = [total(weight), total(term(1), is_probe)]
    for u in cells("state", species):
        reductions += [total(weight * u), greatest(-u), greatest(u)]
        reductions += [total(u, is_probe), total(weight * u * _MARK)]
    return kernel([*reductions, *map(total, summands)])


def _marks(sampler: Sampler) -> Array:
    """Mark the place with one probe or, since that may lie outside a mask, with several to be
    averaged.
    """
    grid = sampler.grid
    marks = np.full(sampler.shape, _MIDDLE_MARK)
    for axis, count in enumerate(grid.cells):
        marks += _SLOPES[axis] * ((sampler.indices(axis) + 0.5) / count - 0.5)
    for place in _PROBE_PLACES[: 1 if sampler.inside is None else None, : len(grid.cells)]:
        slab, *others = (place * grid.cells).astype(int)[::-1]
        marks[(sampler.slabs == slab, *others)] = _PROBE_MARK
    return marks if sampler.inside is None else marks * sampler.inside


class _Points:
    """The weights that interpolate to points. Points that share no cell share two maps: one of
    weights, and one that numbers the point which each cell belongs to.
    """

    def __init__(self, lowering: Lowering, is_smooth: bool) -> None:
        self._lowering, self._sampler = lowering, lowering.sampler
        self._mirrors = is_smooth and not lowering.scenario.kind.why_no_box_modes
        self._layers: list[tuple[int, set[tuple[int, ...]]]] = []  # a map's index, and its cells
        self._count = 0

    def sums(self, place: tuple[float, ...], value: Term) -> list[Term]:
        """Return the weighted value and the weight, whose sums over the habitat are to
        be divided.
        """
        sampler, maps = self._sampler, self._lowering.maps
        width = _SMOOTH_WIDTH if self._mirrors else _NARROW_WIDTH
        if sampler.inside is not None and not self._is_inland(place, width):
            width = _LINEAR_WIDTH
        factors = [self._weights(axis, at, width) for axis, at in enumerate(place)]
        used = set(itertools.product(*(np.flatnonzero(f).tolist() for f in factors)))
        layer = next((layer for layer in self._layers if layer[1].isdisjoint(used)), None)
        if layer is None:
            layer = (len(maps), set())
            self._layers.append(layer)
            maps += [np.zeros(sampler.shape), np.zeros(sampler.shape)]
        index, self._count = layer[0], self._count + 1
        layer[1].update(used)
        weights = functools.reduce(
            np.multiply, (f[sampler.indices(a)] for a, f in enumerate(factors))
        )
        maps[index] += weights
        maps[index + 1][weights != 0] = self._count
        is_own, weight = apply("eq", cell("maps", index + 1), self._count), cell("maps", index)
        return [apply("where", is_own, summand, 0) for summand in (weight * value, weight)]

    def _is_inland(self, place: tuple[float, ...], width: int) -> bool:
        """Say whether the centres of all the cells that the polynomial needs are in the habitat."""
        *others, slabs = (np.flatnonzero(self._weights(a, x, width)) for a, x in enumerate(place))
        inside = dataclasses.replace(self._sampler, window=slabs).centre_inside
        return bool(inside[np.ix_(np.arange(len(slabs)), *others[::-1])].all())

    def _weights(self, axis: int, position: float, width: int) -> Array:
        """Lagrange's weights for the cells along an axis. Beside a wall the cells are mirrored, or
        else taken from one side.
        """
        grid = self._sampler.grid
        count, wraps = grid.cells[axis], grid.periodic[axis]
        at = position / grid.spacing[axis] - 0.5
        first = math.floor(at) + 1 - width // 2
        if not (wraps or self._mirrors):
            width = min(width, count)
            first = min(max(first, 0), count - width)
        nodes = np.arange(first, first + width)
        weights = [math.prod((at - m) / (n - m) for m in nodes if m != n) for n in nodes]
        nodes %= count if wraps else 2 * count
        mirrored = np.where(nodes < count, nodes, 2 * count - 1 - nodes)
        return np.bincount(mirrored, weights, count).astype(float)
