"""What a state predicts for each observation, and how that moves with the parameters."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.base.errors import InputError
from rdsim.discretisation.equation import Equation
from rdsim.model.expressions.numeric import compute
from rdsim.model.expressions.switches import switches
from rdsim.model.grid import Grid
from rdsim.studies.fitting.observations import Observations
from rdsim.studies.fitting.sensitivities import along_sensitivities, slopes
from rdsim_kernels.trees import Tree, leaves, number, rewrite, subtrees

Array = NDArray[np.float64]
Indices = NDArray[np.int64]

_CUBIC = 4  # cells along each axis, through which a polynomial is laid
_LINEAR = 2  # the same beside a shore


class Readings:
    """The observations of one experiment on one grid, by their distinct ``times``.

    A species is interpolated to its place. Along an axis that the table lacks, it is averaged.
    ``trees`` has all the formulas that are evaluated for the observables.
    """

    def __init__(self, equation: Equation, found: Observations, names: Sequence[str]) -> None:
        self._sampler = sampler = equation.sampler
        scenario, grid, self._count = sampler.scenario, sampler.grid, len(found)
        inside = np.ones(grid.shape) if sampler.inside is None else sampler.inside.astype(float)
        self._weights = (inside if equation.weights is None else equation.weights).ravel()
        self.times, self._moments = np.unique(found.times, return_inverse=True)
        self._formulas: dict[Tree, Indices] = {}
        self._margins: dict[Tree, Tree] = {}  # of each condition, by the leaf for its share
        species = np.full(len(found), -1)
        for column in dict.fromkeys(found.columns.tolist()):
            own = np.flatnonzero(found.columns == column)
            if column in scenario.species_names:
                species[own] = scenario.species_names.index(column)
                continue
            tree = scenario.observables.get(column)
            if tree is None:
                name, _, kind = column.rpartition("_")
                tree = ("integral", ("species", scenario.species_names.index(name)))
                tree = tree if kind == "total" else ("div", tree, ("integral", number(1)))
            tree = rewrite(scenario.expand(tree, names), self._with_shares)
            self._formulas[tree] = np.append(self._formulas.get(tree, own[:0]), own)
        self._sums = {
            leaf: self._weights_of(leaf)
            for tree in self._formulas
            for leaf in leaves(tree)
            if leaf[0] in ("integral", "point")
        }
        self._names = names
        self.trees = [*self._formulas, *(leaf[-1] for leaf in self._sums), *self._margins.values()]
        entries, axes = np.flatnonzero(species >= 0), found.places.shape[1]
        places = found.places[entries] - scenario.origin[:axes]
        cells, weights = self._interpolation(places if axes else np.full((len(entries), 1), np.nan))
        for row in np.flatnonzero(np.isnan(weights[:, 0]))[:1]:
            raise InputError(
                f"{found.cite(entries[row])}: its place is outside the habitat. Correct the "
                "coordinates or the mask, or delete the row."
            )
        cells += species[entries, None] * grid.count
        cuts = np.searchsorted(self._moments[entries], np.arange(1, len(self.times)))
        self._local = list(
            zip(*(np.split(a, cuts) for a in (entries, cells, weights)), strict=True)
        )

    def read(
        self, moment: int, stacked: Array, time: float, values: Array, gaps: Array, into: Array
    ) -> None:
        """Write the predictions at one of the times, and their slopes, ``into`` their columns.

        Args:
            moment: The index of that time.
            stacked: The state and then its sensitivities, indexed [copy, species, z, y, x].
            time: As elapsed since the start.
            values: Of the estimated parameters at each of ``Unknowns.neighbours``.
            gaps: Between those neighbours.
            into: Indexed [copy, observation].
        """
        entries, cells, weights = self._local[moment]
        into[:, entries] = np.einsum(
            "cek,ek->ce", stacked.reshape(len(into), -1)[:, cells], weights
        )
        for tree, own in self._formulas.items():
            if len(due := own[self._moments[own] == moment]):
                found = self._observable(tree, along_sensitivities(stacked, gaps), time, values)
                into[:, due] = np.append(found[0], slopes(found, gaps))[:, None]

    def _observable(self, tree: Tree, states: Array, time: float, values: Array) -> Array:
        sampler, count = self._sampler, len(states)
        given: dict[Tree, Any] = {("parameter", n): values[:, i] for i, n in enumerate(self._names)}
        local = {leaf: v.reshape(-1, *[1] * len(sampler.shape)) for leaf, v in given.items()}
        local |= {("species", i): states[:, i] for i in range(states.shape[1])}
        given["time",] = time
        for leaf, margin in self._margins.items():
            local[leaf] = self._share(compute(margin, sampler.leaf_values(margin, given | local)))
        for leaf in leaves(tree) & self._sums.keys():
            cells, weights = self._sums[leaf]
            fields = self._fields(sampler.scenario.expand(leaf[-1], self._names), local, time)
            given[leaf] = fields.reshape(count, -1)[:, cells] @ weights
        return np.broadcast_to(compute(tree, sampler.leaf_values(tree, given)), count)

    def _fields(self, tree: Tree, local: Mapping[Tree, Array], time: float) -> Array:
        sampler, shape = self._sampler, local["species", 0].shape
        if not sampler.is_uneven(tree):
            given = {**local, ("time",): time}
            return np.broadcast_to(compute(tree, sampler.leaf_values(tree, given)), shape)
        members = (
            {leaf: v[m] if leaf[0] == "species" else v[m].item() for leaf, v in local.items()}
            for m in range(shape[0])
        )
        return np.array([sampler.in_cells(tree, {**given, ("time",): time}) for given in members])

    def _with_shares(self, node: Tree) -> Tree | None:
        """In an integral, a condition on the species becomes the share of a cell that meets it.

        A count of whole cells has the same limit, but it moves in steps, and so has no slope.
        """
        if node[0] != "integral" or self._sampler.grid.count == 1:
            return None
        if any(part[0] == "where" for part in subtrees(node[1])):
            return node
        shares = {}
        for switch in switches(node[1], "species"):
            shares[switch.node] = (
                "species",
                len(self._sampler.scenario.species) + len(self._margins),
            )
            self._margins[shares[switch.node]] = switch.margin
        return ("integral", rewrite(node[1], shares.get))

    @np.errstate(all="ignore")
    def _share(self, margins: Array) -> Array:
        """Return the part of each cell in which a margin is above zero, taking it to be linear."""
        grid, squares = self._sampler.grid, np.zeros(margins.shape)
        known = np.where(self._weights.reshape(grid.shape) > 0, margins, np.nan)
        for axis in range(1, margins.ndim):
            rises = np.diff(known, axis=axis, prepend=np.nan, append=np.nan)
            sides = np.array([np.delete(rises, end, axis) for end in (0, -1)])
            squares += (np.nansum(sides, 0) / np.isfinite(sides).sum(0).clip(min=1)) ** 2
        return np.where(squares > 0, (0.5 + margins / np.sqrt(squares)).clip(0, 1), margins > 0)

    def _weights_of(self, leaf: Tree) -> tuple[Indices, Array]:
        if leaf[0] == "integral":
            cells = np.flatnonzero(self._weights)
            return cells, self._weights[cells] * np.prod(self._sampler.grid.spacing)
        (cells,), (weights,) = self._interpolation(np.array([leaf[1]]))
        if np.isnan(weights[0]):
            raise InputError("observables: a place is outside the habitat. Move it inside.")
        return cells[weights != 0], weights[weights != 0]

    @np.errstate(invalid="ignore")
    def _interpolation(self, places: Array) -> tuple[Indices, Array]:
        """Return the cells that each place reads, and their weights: NaN outside the habitat."""
        grid, is_averaged = self._sampler.grid, np.isnan(places).any()
        cells, weights = _polynomial(grid, places, _CUBIC, _CUBIC)
        is_coastal = (self._weights[cells] == 0).any(axis=1)
        if is_coastal.any():
            near = _polynomial(grid, places[is_coastal], _LINEAR, _CUBIC)
            cells[is_coastal], weights[is_coastal] = near
        weights *= self._weights[cells] if is_averaged else self._weights[cells] > 0
        return cells, weights / weights.sum(axis=1, keepdims=True)


def _polynomial(grid: Grid, places: Array, width: int, room: int) -> tuple[Indices, Array]:
    """Return Lagrange's weights on so many cells along each axis, padded to ``room`` by zeros."""
    rows, stride = len(places), 1
    cells, weights = np.zeros((rows, 1), int), np.ones((rows, 1))
    for axis, count in enumerate(grid.cells):
        at, wraps = places[:, axis, None] / grid.spacing[axis] - 0.5, grid.periodic[axis]
        if np.isnan(at).any():
            nodes, factors = np.arange(count)[None], np.ones((1, count))
        else:
            used = min(width, count)
            at = at if wraps or width > _LINEAR else at.clip(0, count - 1)
            first = np.floor(at).astype(int) + 1 - used // 2
            first = first if wraps else first.clip(0, count - used)
            nodes, factors = (first + np.arange(room) % used) % count, np.zeros((rows, room))
            for n in range(used):
                others = np.delete(np.arange(used), n)
                factors[:, n] = np.prod((at - first - others) / (n - others), axis=1)
        size = cells.shape[1] * nodes.shape[1]
        cells = (cells[:, :, None] + stride * nodes[:, None]).reshape(rows, size)
        weights, stride = (
            (weights[:, :, None] * factors[:, None]).reshape(rows, size),
            stride * count,
        )
    return cells, weights
