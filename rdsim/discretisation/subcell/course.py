"""A species' course in a run, and the ground whose variation no neighbouring cell explains."""

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.discretisation.averages import Quadrature
from rdsim.discretisation.boxes import cached_by_tree
from rdsim.discretisation.mixtures import ground_of, mixture_of, replace_ground
from rdsim.discretisation.sampling import Sampler
from rdsim.model.expressions.derivatives import derivative
from rdsim.model.expressions.linear import ONE, ZERO, minus, plus, times
from rdsim.model.expressions.numeric import compute
from rdsim.model.expressions.operators import when_uniform
from rdsim.model.scenario.model import SIDES
from rdsim_kernels.trees import Tree, leaves, number, rewrite

Array = NDArray[np.float64]

_MOST_PIXELS = 2**22  # that are looked at; a larger raster is judged from evenly spread tiles
_TRACE = 1e-12  # of a population's greatest density: empty ground is judged at this density
_UNSEEN = 1e-3  # of a cell's variance: less than this is the error of the quadrature
TIME = ("time",)


@cached_by_tree
def _local(tree: Tree, volume: float, time: float | None) -> Tree:
    fixed = {("noise",): ZERO} | ({} if time is None else {TIME: number(time)})
    return rewrite(when_uniform(tree, number(volume)), fixed.get)


def tiles_to_skip(rule: Quadrature) -> int:
    """Return n such that every nth tile of a raster is enough. It is odd, to spread them evenly."""
    return math.ceil(rule.pixel_count / _MOST_PIXELS) | 1


def unseen_share(
    sampler: Sampler, means: Array, cells: Any, variances: Array, beyond_walls: float = math.nan
) -> Array:
    """Return the share of some cells' variance that their neighbours' means do not explain.

    Values between m and M with the mean μ have a variance of at most (M - μ)(μ - m), which is
    Bhatia and Davis's bound. A lone jump attains it.
    """
    own, (low, high) = means.flat[cells], range_around(sampler, means, cells, beyond_walls)
    share = np.nan_to_num(1 - (high - own) * (own - low) / variances)
    return np.where(share > _UNSEEN, share, 0.0)


def range_around(
    sampler: Sampler, means: Array, cells: Any, beyond_walls: float = math.nan
) -> tuple[Array, Array]:
    """Return the least and the greatest mean in the 3^d cells around some."""
    index = np.unravel_index(cells, means.shape)
    low = high = means.flat[cells]
    for steps in itertools.product((-1, 0, 1), repeat=means.ndim):
        moved = [i + step for i, step in zip(index, steps, strict=True)]
        values = means.flat[np.ravel_multi_index(moved, means.shape, mode="wrap")]
        for i, count, wraps in zip(moved, means.shape, sampler.grid.periodic[::-1], strict=True):
            values = np.where(wraps | (i == i % count), values, beyond_walls)
        low, high = np.fmin(low, values), np.fmax(high, values)
    return low, high


class UnseenGround:
    """The uneven ground of some trees, in the cells where a part of its variation is unseen.

    ``mixture`` has each kind of ground drawn towards the mean, until only that part is left.
    """

    def __init__(self, sampler: Sampler, trees: Sequence[Tree], uneven: Sequence[Tree]) -> None:
        self._sampler, self._uneven = sampler, list(uneven)
        self._names = {g: ("ground", k) for k, g in enumerate(dict.fromkeys(trees))}
        self._means = {name: sampler.in_cells(g) for g, name in self._names.items()}
        rule = sampler.quadrature(uneven)
        self.every = tiles_to_skip(rule)
        is_inside = sampler.volumes > 0
        means = [np.where(is_inside, self._means[self._names[g]], np.nan) for g in uneven]

        def unseen_in(cells: Any, variances: Array) -> Array:
            pairs = zip(means, variances, strict=True)
            return np.array([unseen_share(sampler, m, cells, v) for m, v in pairs])

        found = mixture_of(rule, sampler.region.holds, self.every, lambda *a: unseen_in(*a).any(0))
        found = found.of_cells(is_inside.flat[found.cells])
        unseen = unseen_in(found.cells, found.variances)
        # Ground behind a barrier is lost only if it is unlike all that is around it.
        whole = found.means + found.beyond_barrier
        low, high = np.swapaxes([range_around(sampler, m, found.cells) for m in means], 0, 1)
        lost = np.where(found.beyond_barrier, whole - whole.clip(low, high), 0.0)
        found = found._replace(beyond_barrier=lost)
        # Four kinds hold only a part of the variance, and stand for the rest too.
        held = np.nan_to_num(found.variance_of(found.values) / found.variances, nan=1.0)
        self.lacking = (1 / held.clip(0.1, 1) - 1).max(axis=0)
        self.unseen = unseen.max(axis=0)
        gaps = (found.values - found.means[:, None]) * np.sqrt(unseen)[:, None]
        self.mixture, self.cells = found._replace(values=found.means[:, None] + gaps), found.cells

    def at(self, field: Any) -> Any:
        return np.broadcast_to(field, self._sampler.shape).flat[self.cells]

    def spread(self, values: Any) -> Array:
        field = np.zeros(self._sampler.shape)
        field.flat[self.cells] = np.nan_to_num(values, posinf=0, neginf=0)
        return field

    def named(self, tree: Tree) -> Tree:
        return replace_ground(tree, self._names.__getitem__)

    def in_kinds(self, tree: Tree, given: Mapping[Tree, Any], values: Any = None) -> Array:
        """Return a ``named`` tree on each kind of ground, or on other ``values`` of it."""
        known = {name: self.at(means) for name, means in self._means.items()}
        values = self.mixture.values if values is None else values
        known |= dict(zip(map(self._names.__getitem__, self._uneven), values, strict=True))
        found = compute(tree, self._sampler.leaf_values(tree, {**given, **known}))
        return np.broadcast_to(found, self.mixture.shares.shape)


class Course:
    """The states of one species. Errors are gathered in blocks as wide as diffusion spreads."""

    def __init__(
        self, sampler: Sampler, species: int, times: Sequence[float], states: Sequence[Any]
    ) -> None:
        self.sampler, self.species = sampler.of_species(species), species
        self.whole = sampler  # to which no ground in the habitat is a barrier
        self.scenario, self.own = sampler.scenario, sampler.scenario.species[species]
        self.times, self._given_states = times, states
        self.u, self.duration = ("species", species), times[-1] - times[0]
        self._grounds: dict[tuple[Tree, ...], UnseenGround | None] = {}
        self._means = functools.cache(self.sampler.in_cells)

    def local(self, tree: Tree, time: float | None = None) -> Tree:
        """Return a tree without operators or noise and, if it is given, at one time."""
        domain = self.scenario.domain
        assert domain is not None
        return _local(self.sampler.expanded(tree), domain.volume, time)

    def ground(self, *trees: Tree) -> UnseenGround | None:
        found = tuple(dict.fromkeys(g for tree in trees for g in ground_of(tree)))
        if found not in self._grounds:
            uneven = list(filter(self.sampler.is_uneven, found))
            ground = UnseenGround(self.sampler, found, uneven) if uneven else None
            self._grounds[found] = ground if ground and len(ground.cells) else None
        return self._grounds[found]

    @functools.cached_property
    def states(self) -> list[Array]:
        states = [np.nan_to_num(np.array(state, float)) for state in self._given_states]
        for i, species in enumerate(self.scenario.species):
            peak = max(np.abs(state[i]).max() for state in states)
            for state in () if species.signed else states:
                state[i] = state[i].clip(min=_TRACE * peak) * (self.sampler.volumes > 0)
        return states

    def leaf_values(self, state: Any, time: float) -> dict[Tree, Any]:
        return {("species", i): field for i, field in enumerate(state)} | {TIME: time}

    def rms(self, field: Any) -> float:
        volumes = self.sampler.volumes
        return math.sqrt((volumes * np.nan_to_num(field) ** 2).sum() / volumes.sum())

    def field(self, tree: Tree, state: Array, time: float, by: Tree | None = None) -> Array:
        """Return the value of a tree, or of its derivative, on the mean ground of every cell."""
        means: dict[Tree, Array] = {}

        def named(ground: Tree) -> Tree:
            name = ("ground", len(means))
            means[name] = self._means(ground)
            return name

        tree = replace_ground(self.local(tree), named)
        given = self.leaf_values(state, time) | means
        values = self.sampler.sample(derivative(tree, by) if by else tree, given)
        return np.nan_to_num(self.sampler.usable(values), posinf=0, neginf=0)

    @functools.cached_property
    def diffusivity(self) -> Array:
        """The species' own in each cell at the end, with that of any flux down its own slope."""
        linear = self.sampler.expanded(self.own.diffusion.get(self.species, ZERO))
        # It is the slow ground that takes time to mix.
        found = self.sampler.usable(1 / self.sampler.in_cells(("div", ONE, linear), roughly=True))
        for flux in (flux for flux in self.own.fluxes if flux.potential):
            end = self.states[-1], self.times[-1]
            slope = self.field(flux.potential or ZERO, *end, by=self.u)
            found = found + np.abs(self.field(flux.coefficient, *end) * slope)
        return found

    @functools.cached_property
    def memory(self) -> float:
        """The time over which a local disturbance spreads before the reactions undo it."""
        rates = self.field(self.own.reaction, self.states[-1], self.times[-1], by=self.u)
        return float(1 / (np.median(np.abs(rates[self.sampler.volumes > 0])) + 1 / self.duration))

    @functools.cached_property
    def block(self) -> list[int]:
        """The cells of a block along each axis."""
        length = math.sqrt(np.median(self.diffusivity[self.sampler.volumes > 0]) * self.memory)
        grid = self.sampler.grid
        return np.clip(2 * length / np.array(grid.spacing), 1, grid.cells).astype(int).tolist()

    def blocked(self, field: Any) -> Array:
        """Return a field with each cell set to the mean over its block's part of the habitat."""
        sums = np.array([self.sampler.volumes * field, self.sampler.volumes])
        for axis, step in enumerate(self.block):
            sums = np.add.reduceat(sums, np.arange(0, sums.shape[-1 - axis], step), -1 - axis)
        index = (self.sampler.indices(axis) // step for axis, step in enumerate(self.block))
        return np.nan_to_num(sums[0] / sums[1])[tuple(index)[::-1]]

    @functools.cached_property
    def rate(self) -> Tree:
        """The reaction, and what passes through the sides as a source in the cells along them."""
        rate, grid = self.local(self.own.reaction), self.sampler.grid
        for axis, end in itertools.product(range(len(grid.cells)), (0, 1)):
            if side := self.own.boundary.get(SIDES[axis][end]):
                flux = plus(side.flux, times(side.transfer or ZERO, minus(side.value, self.u)))
                wall = {("coordinate", axis): number(end * grid.size[axis])}
                flux = rewrite(self.local(flux), wall.get)
                if any(map(self.sampler.is_uneven, ground_of(flux))):
                    rate = plus(rate, times(("wall", axis, 2 * end - 1), flux))
        return rate

    def walls(self) -> dict[Tree, Any]:
        walls = (leaf for leaf in leaves(self.rate) if leaf[0] == "wall")
        return {w: self.sampler.at_wall(*w[1:]) / self.sampler.grid.spacing[w[1]] for w in walls}

    @functools.cached_property
    def rises(self) -> list[Array]:
        """For each axis, the last state's rise into each cell and out of it: [2, z, y, x]."""
        u = np.where(self.sampler.volumes > 0, self.states[-1][self.species], np.nan)
        found = []
        for axis in range(u.ndim):
            rises = [step * (np.roll(u, -step, -1 - axis) - u) for step in (-1, 1)]
            walls = [self.sampler.at_wall(axis, step) for step in (-1, 1)]
            found.append(np.where(walls, np.nan, rises))
        return found

    @functools.cached_property
    def slopes(self) -> list[Array]:
        """The lesser slope of the two, so that a jump counts for nothing."""
        pairs = zip(self.rises, self.sampler.grid.spacing, strict=True)
        return [np.nan_to_num(np.abs(rises).min(axis=0)) / h for rises, h in pairs]
