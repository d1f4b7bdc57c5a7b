"""Estimate the error that comes of averaging within cells, and that no two grids can show.

Grids that all average a feature away agree with each other. So the variation within each cell is
measured, less what a lone jump or a slope between its neighbours would explain, since a comparison
of grids does see those. Let ρ be the departure of a rate from its mean in the cell, and ℓ the
length over which it varies. The density then departs from its mean by

    δu = ρ τ,    1/τ = D/ℓ² + its own rate of relaxation,

which is an error itself, and it changes the mean rate by mean(f(u + δu) - f(u)). That change builds
up for as long as the dynamics remember it. All this is right to a small factor, and no better.
"""

import functools
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.discretisation.boxes import shapes_in
from rdsim.discretisation.mixtures import Mixture, ground_of, mixture_of, replace_ground
from rdsim.discretisation.sampling import Sampler
from rdsim.model.expressions.derivatives import derivative
from rdsim.model.expressions.linear import ONE, ZERO, minus, plus, times
from rdsim.model.expressions.numeric import compute
from rdsim.model.expressions.operators import differentiated, operands, operators_in, when_uniform
from rdsim.model.occasions import occasions
from rdsim.model.scenario.model import SIDES
from rdsim_kernels.trees import Tree, leaves, number, rewrite

Array = NDArray[np.float64]

_MOST_PIXELS = 2**22  # that are looked at; a larger raster is judged from evenly spread tiles
_MOST_OCCASIONS = 10**5  # of events that are counted between two states
_TRACE = 1e-12  # of a population's greatest density: empty ground is judged at this density
_UNSEEN = 1e-3  # of a cell's variance: less than this is the error of the quadrature
_MOMENTS = (0.236, 0.618, 1.0)  # of an interval, at which forcing is read; no period divides them
_TIME = ("time",)


@np.errstate(all="ignore")
def subcell_errors(sampler: Sampler, times: Sequence[float], states: Sequence[Any]) -> Array:
    """Return each species' r.m.s. error in the last of some states, the first being the start."""
    count = len(sampler.scenario.species)
    if not sampler.averages or times[-1] <= times[0]:
        return np.zeros(count)
    has_ground = _has_uneven_ground(sampler)
    if not (has_ground or sampler.cuts_cells):
        return np.zeros(count)
    return np.array([_Estimate(sampler, i, times, states).total(has_ground) for i in range(count)])


def _has_uneven_ground(sampler: Sampler) -> bool:
    """Whether anything that is given in space may vary within the cells, the mask aside."""
    scenario = sampler.scenario
    trees = [tree for event in scenario.events for tree in event.changes.values()]
    for species in scenario.species:
        trees += [species.rate, species.initial or ZERO]
        trees += [t for c in species.boundary.values() for t in (c.value, c.flux, c.transfer) if t]
    trees = list(map(scenario.expand, trees))
    trees += [inner for tree in trees for use in operators_in(tree) for inner in operands(use)]
    moves = any(_TIME in leaves(shape) for tree in trees for shape in shapes_in(tree))
    return moves or any(map(sampler.is_uneven, trees))


def _unseen_share(
    sampler: Sampler, means: Array, cells: Any, variances: Array, beyond_walls: float = math.nan
) -> Array:
    """Return the share of some cells' variance that their neighbours' means do not explain.

    Values between m and M with the mean μ have a variance of at most (M - μ)(μ - m), which is
    Bhatia and Davis's bound. A lone jump attains it.
    """
    index, own = np.unravel_index(cells, means.shape), means.flat[cells]
    low = high = own
    for steps in itertools.product((-1, 0, 1), repeat=means.ndim):
        moved = [i + step for i, step in zip(index, steps, strict=True)]
        values = means.flat[np.ravel_multi_index(moved, means.shape, mode="wrap")]
        for i, count, wraps in zip(moved, means.shape, sampler.grid.periodic[::-1], strict=True):
            values = np.where(wraps | (i == i % count), values, beyond_walls)
        low, high = np.fmin(low, values), np.fmax(high, values)
    share = np.nan_to_num(1 - (high - own) * (own - low) / variances)
    return np.where(share > _UNSEEN, share, 0.0)


class _Ground:
    """The uneven ground of some trees, in the cells where a part of its variation is unseen.

    ``mixture`` has each kind of ground drawn towards the mean, until only that part is left.
    """

    def __init__(self, sampler: Sampler, trees: Sequence[Tree], uneven: Sequence[Tree]) -> None:
        self._sampler, self._uneven = sampler, list(uneven)
        self._names = {g: ("ground", k) for k, g in enumerate(dict.fromkeys(trees))}
        self._means = {name: sampler.in_cells(g) for g, name in self._names.items()}
        rule = sampler.quadrature(uneven)
        self.every = math.ceil(rule.pixel_count / _MOST_PIXELS) | 1
        is_inside = sampler.volumes > 0
        means = [np.where(is_inside, self._means[self._names[g]], np.nan) for g in uneven]

        def unseen_in(cells: Any, variances: Array) -> Array:
            pairs = zip(means, variances, strict=True)
            return np.array([_unseen_share(sampler, m, cells, v) for m, v in pairs])

        found = mixture_of(rule, sampler.region.holds, self.every, lambda *a: unseen_in(*a).any(0))
        found = found.of_cells(is_inside.flat[found.cells])
        unseen = unseen_in(found.cells, found.variances)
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


class _Estimate:
    """The error of one species. Fields are gathered in blocks as wide as diffusion spreads them."""

    def __init__(
        self, sampler: Sampler, species: int, times: Sequence[float], states: Sequence[Any]
    ) -> None:
        self._sampler, self._index = sampler.of_species(species), species
        self._scenario, self._own = sampler.scenario, sampler.scenario.species[species]
        self._times, self._given_states = times, states
        self._u, self._duration = ("species", species), times[-1] - times[0]
        self._grounds: dict[tuple[Tree, ...], _Ground | None] = {}
        self._means = functools.cache(self._sampler.in_cells)

    def total(self, has_ground: bool) -> float:
        parts = list(self._of_habitat())
        if has_ground:
            parts += [*self._of_rates(), *self._of_conductors(), *self._of_potentials()]
        return math.hypot(*np.nan_to_num(parts), 0.0)

    def _local(self, tree: Tree, time: float | None = None) -> Tree:
        """Return a tree without operators or noise and, if it is given, at one time."""
        domain = self._scenario.domain
        assert domain is not None
        tree = when_uniform(self._scenario.expand(tree), number(domain.volume))
        fixed = {("noise",): ZERO} | ({} if time is None else {_TIME: number(time)})
        return rewrite(tree, fixed.get)

    def _ground(self, *trees: Tree) -> _Ground | None:
        found = tuple(dict.fromkeys(g for tree in trees for g in ground_of(tree)))
        if found not in self._grounds:
            uneven = list(filter(self._sampler.is_uneven, found))
            ground = _Ground(self._sampler, found, uneven) if uneven else None
            self._grounds[found] = ground if ground and len(ground.cells) else None
        return self._grounds[found]

    @functools.cached_property
    def _states(self) -> list[Array]:
        states = [np.nan_to_num(np.array(state, float)) for state in self._given_states]
        for i, species in enumerate(self._scenario.species):
            peak = max(np.abs(state[i]).max() for state in states)
            for state in () if species.signed else states:
                state[i] = state[i].clip(min=_TRACE * peak) * (self._sampler.volumes > 0)
        return states

    def _leaves(self, state: Any, time: float) -> dict[Tree, Any]:
        return {("species", i): field for i, field in enumerate(state)} | {_TIME: time}

    def _rms(self, field: Any) -> float:
        volumes = self._sampler.volumes
        return math.sqrt((volumes * np.nan_to_num(field) ** 2).sum() / volumes.sum())

    def _field(self, tree: Tree, state: Array, time: float, by: Tree | None = None) -> Array:
        """Return the value of a tree, or of its derivative, on the mean ground of every cell."""
        means: dict[Tree, Array] = {}

        def named(ground: Tree) -> Tree:
            name = ("ground", len(means))
            means[name] = self._means(ground)
            return name

        tree = replace_ground(self._local(tree), named)
        given = self._leaves(state, time) | means
        values = self._sampler.sample(derivative(tree, by) if by else tree, given)
        return np.nan_to_num(self._sampler.usable(values), posinf=0, neginf=0)

    @functools.cached_property
    def _diffusivity(self) -> Array:
        """The species' own in each cell at the end, with that of any flux down its own slope."""
        linear = self._scenario.expand(self._own.diffusion.get(self._index, ZERO))
        # It is the slow ground that takes time to mix.
        found = self._sampler.usable(1 / self._means(("div", ONE, linear)))
        for flux in (flux for flux in self._own.fluxes if flux.potential):
            end = self._states[-1], self._times[-1]
            slope = self._field(flux.potential or ZERO, *end, by=self._u)
            found = found + np.abs(self._field(flux.coefficient, *end) * slope)
        return found

    @functools.cached_property
    def _memory(self) -> float:
        """The time over which a local disturbance spreads before the reactions undo it."""
        rates = self._field(self._own.reaction, self._states[-1], self._times[-1], by=self._u)
        return float(1 / (np.median(np.abs(rates[self._sampler.volumes > 0])) + 1 / self._duration))

    @functools.cached_property
    def _block(self) -> list[int]:
        """The cells of a block along each axis."""
        length = math.sqrt(np.median(self._diffusivity[self._sampler.volumes > 0]) * self._memory)
        grid = self._sampler.grid
        return np.clip(2 * length / np.array(grid.spacing), 1, grid.cells).astype(int).tolist()

    def _blocked(self, field: Any) -> Array:
        """Return a field with each cell set to the mean over its block's part of the habitat."""
        sums = np.array([self._sampler.volumes * field, self._sampler.volumes])
        for axis, step in enumerate(self._block):
            sums = np.add.reduceat(sums, np.arange(0, sums.shape[-1 - axis], step), -1 - axis)
        index = (self._sampler.indices(axis) // step for axis, step in enumerate(self._block))
        return np.nan_to_num(sums[0] / sums[1])[tuple(index)[::-1]]

    @functools.cached_property
    def _rate(self) -> Tree:
        """The reaction, and what passes through the sides as a source in the cells along them."""
        rate, grid = self._local(self._own.reaction), self._sampler.grid
        for axis, end in itertools.product(range(len(grid.cells)), (0, 1)):
            if side := self._own.boundary.get(SIDES[axis][end]):
                flux = plus(side.flux, times(side.transfer or ZERO, minus(side.value, self._u)))
                wall = {("coordinate", axis): number(end * grid.size[axis])}
                flux = rewrite(self._local(flux), wall.get)
                if any(map(self._sampler.is_uneven, ground_of(flux))):
                    rate = plus(rate, times(("wall", axis, 2 * end - 1), flux))
        return rate

    def _walls(self) -> dict[Tree, Any]:
        walls = (leaf for leaf in leaves(self._rate) if leaf[0] == "wall")
        return {w: self._sampler.at_wall(*w[1:]) / self._sampler.grid.spacing[w[1]] for w in walls}

    def _rate_at(self, time: float) -> tuple[Tree, bool]:
        """Return the rate, and whether its ground moves and is therefore read at the centres."""
        if _TIME not in leaves(self._rate) or self._ground(self._rate):
            return self._rate, False
        return self._local(self._rate, time), True

    def _impulses(self, interval: int) -> Iterator[tuple[Mapping[int, Tree], bool, float, int]]:
        """Yield the start and each event: its changes, whether an event, its last time, count."""
        start, end = self._times[interval : interval + 2]
        if not interval:
            starts = enumerate(s.initial or ZERO for s in self._scenario.species)
            yield {i: self._local(tree, start) for i, tree in starts}, False, start, 1
        found: dict[int, list[float]] = {}
        events = self._scenario.events
        for time, group in itertools.islice(occasions(events, start, end), _MOST_OCCASIONS):
            for event in group:
                found.setdefault(id(event), []).append(time)
        for event in (event for event in events if id(event) in found):
            moments = found[id(event)]
            changes = {i: self._local(tree, moments[-1]) for i, tree in event.changes.items()}
            yield changes, True, moments[-1], len(moments)

    def _of_rates(self) -> Iterator[float]:
        """Yield the errors that come of the reaction, the sides, the start and the events."""
        plans = []
        for k, (start, end) in enumerate(itertools.pairwise(self._times)):
            moments = _MOMENTS if _TIME in leaves(self._rate) else _MOMENTS[-1:]
            rates = [(t, *self._rate_at(t)) for t in (start + m * (end - start) for m in moments)]
            impulses = [i for i in self._impulses(k) if self._ground(*i[0].values())]
            plans.append(([r for r in rates if self._ground(r[1])], impulses))
        if not any(rates or impulses for rates, impulses in plans):
            return
        relative: Any = 0.0
        local: list[float] = []
        for k, (rates, impulses) in enumerate(plans):
            before, after = self._states[k : k + 2]
            carried, memory = self._sensitivity(k)
            size = np.sqrt(self._blocked(after[self._index] ** 2))
            relative, (start, end) = relative * carried, self._times[k : k + 2]
            for changes, is_event, time, count in impulses:
                # The state just before an event is not known, but lies between these two.
                states = [before, after] if is_event else [before]
                found = [self._of_impulse(changes, s, is_event, time) for s in states]
                shift, errors = max(found, key=lambda pair: np.max(pair[0]) + pair[1])
                repeats = np.clip(count * memory / (end - start), 1, count)
                relative = relative + shift * repeats * carried ** ((end - time) / (end - start))
                yield errors
            drifts, local = [np.zeros(())], [0.0]
            for time, rate, moves in rates:
                drift, errors = self._of_rate(rate, moves, after, time)
                drifts.append(np.nan_to_num(np.abs(self._blocked(drift)) / size))
                local.append(errors)
            relative = relative + functools.reduce(np.maximum, drifts) * memory
        peak = max(np.abs(state[self._index]).max() for state in self._states)
        yield max(local)
        yield self._rms(np.minimum(size * np.expm1(np.minimum(relative, 100)), peak))

    def _sensitivity(self, interval: int) -> tuple[Array, Array]:
        """Return the share of a relative error that outlasts an interval, and the time for which
        an error in the rate per head builds up.

        Density dependence forgets an error. A front does not, since it keeps the lead that it has.
        """
        before, after = self._states[interval : interval + 2]
        start, end = self._times[interval : interval + 2]
        rate, u, span = self._own.reaction, after[self._index], end - start
        squares = self._blocked(u**2)
        per_head, slope, kept = (
            np.nan_to_num(self._blocked(values) / squares)
            for values in (
                u * self._field(rate, after, end),
                u**2 * self._field(rate, after, end, by=self._u),
                before[self._index] ** 2,
            )
        )
        decline = np.minimum(-np.log(kept) / 2 / span, 0)
        forgetting = (np.maximum(per_head, decline) - slope).clip(min=1e-9 / span)
        growing = np.nan_to_num(per_head.clip(min=0) / (per_head.clip(min=0) + forgetting))
        invading = growing * (1 - np.sqrt(kept)).clip(min=0)
        memory = -np.expm1(-forgetting * span) / forgetting
        return np.maximum(np.exp(-forgetting * span), invading), np.maximum(memory, invading * span)

    def _of_rate(self, rate: Tree, moves: bool, state: Array, time: float) -> tuple[Array, float]:
        """Return the change in the mean rate, and the errors that stay near their cause."""
        ground = self._ground(rate)
        assert ground is not None
        mixture, tree = ground.mixture, ground.named(rate)
        everywhere = self._leaves(state, time) | self._walls()
        given = {leaf: ground.at(values) for leaf, values in everywhere.items()}
        rates = ground.in_kinds(tree, given)
        gaps = rates - mixture.mean_of(rates)
        slope = mixture.mean_of(ground.in_kinds(derivative(tree, self._u), given))
        mixing = ground.at(self._diffusivity) / mixture.squared_length
        excess = gaps / (mixing + np.abs(slope) + 1 / self._duration)
        drift = self._drift(ground, tree, given, {self._u: excess})
        level = ground.in_kinds(tree, given, mixture.means)[0]
        for k in range(len(mixture.values)):  # the part of the mean that four kinds do not hold
            one = [*mixture.means[:k], mixture.values[k], *mixture.means[k + 1 :]]
            curvature = mixture.mean_of(ground.in_kinds(tree, given, one)) - level
            drift = drift + np.copysign(curvature * ground.lacking, drift)
        missed = ground.in_kinds(tree, given, mixture.means + mixture.beyond_barrier)[0] - level
        if moves:
            missed += (level - ground.at(self._sampler.sample(rate, everywhere))) * ground.unseen
        source = self._blocked(ground.spread(missed))
        dipoles = [ground.spread(mixture.mean_of(gaps * along)) for along in mixture.places]
        errors = math.hypot(
            self._rms(ground.spread(np.sqrt(mixture.variance_of(excess)))),
            self._rms(source) * self._memory,
            *(self._rms(self._divergence(d, a)) * self._memory for a, d in enumerate(dipoles)),
        )
        return ground.spread(drift) * math.sqrt(ground.every), errors * math.sqrt(ground.every)

    def _drift(
        self, ground: _Ground, tree: Tree, given: Mapping[Tree, Any], excess: Mapping[Tree, Array]
    ) -> Array:
        """Return how far the mean rate moves if the densities depart from their means."""
        moved = {leaf: given[leaf] + gaps for leaf, gaps in excess.items()}
        for leaf in (leaf for leaf in moved if not self._scenario.species[leaf[1]].signed):
            moved[leaf] = moved[leaf].clip(min=0)
        change = ground.in_kinds(tree, {**given, **moved}) - ground.in_kinds(tree, given)
        return ground.mixture.mean_of(change)

    def _divergence(self, dipoles: Array, axis: int) -> Array:
        """Return the sources that stand for sources misplaced within their cells along an axis."""
        means, step = self._blocked(dipoles), self._block[axis]
        is_beyond = (self._sampler.indices(axis) < step) & (not self._sampler.grid.periodic[axis])
        before = np.where(is_beyond, 0.0, np.roll(means, step, -1 - axis))
        return np.asarray((means - before) / (step * self._sampler.grid.spacing[axis]))

    def _of_impulse(
        self, changes: Mapping[int, Tree], state: Array, is_event: bool, time: float
    ) -> tuple[Any, float]:
        """Return the relative error that a start or an event leaves once it has been mixed, and
        the errors that stay near their cause.
        """
        ground = self._ground(*changes.values(), self._rate)
        if ground is None:
            return 0.0, 0.0
        mixture, everywhere = ground.mixture, self._leaves(state, time) | self._walls()
        given = {leaf: ground.at(values) for leaf, values in everywhere.items()}
        news = {("species", i): ground.in_kinds(ground.named(t), given) for i, t in changes.items()}
        means = {leaf: mixture.mean_of(values) for leaf, values in news.items()}
        excess = {leaf: news[leaf] - means[leaf] for leaf in news}
        tree = ground.named(self._rate)
        mixing = ground.at(self._diffusivity) / mixture.squared_length
        drift = self._drift(ground, tree, given | means, excess) / (2 * mixing + 1 / self._memory)
        u, last = state[self._index].copy(), self._states[-1][self._index]
        u.flat[ground.cells] = means.get(self._u, given[self._u])
        change = ground.spread(drift) * ground.every
        shift = np.nan_to_num(np.abs(self._blocked(change)) / self._blocked(np.abs(u)))
        shift = np.maximum(shift, np.nan_to_num(abs(change.sum()) / np.abs(u).sum()))
        if self._u not in news:
            return shift, 0.0
        gaps, own = excess[self._u], ground.named(changes[self._index])
        left = np.sqrt(mixture.variance_of(gaps)) * np.exp(-mixing * (self._times[-1] - time))
        fading = min(1.0, self._rms(last) / (self._rms(u) or math.inf))
        missed = ground.in_kinds(own, given, mixture.means + mixture.beyond_barrier)[0]
        missed = missed - ground.in_kinds(own, given, mixture.means)[0]
        errors = [self._rms(ground.spread(left)) * fading]
        errors.append(self._rms(self._blocked(ground.spread(missed))))
        if is_event or not self._sampler.starts_by_splines(self._index):
            # A release that is off the centre of its cell moves all that comes of it.
            amount = np.abs(u - np.median(u)).sum()
            for axis, along in enumerate(mixture.places):
                moment = np.abs(self._blocked(ground.spread(mixture.mean_of(gaps * along)))).sum()
                errors.append(self._rms(self._slopes[axis]) * moment / (amount or math.inf))
        return shift, math.hypot(*np.nan_to_num(errors)) * math.sqrt(ground.every)

    @functools.cached_property
    def _rises(self) -> list[Array]:
        """For each axis, the last state's rise into each cell and out of it: [2, z, y, x]."""
        u = np.where(self._sampler.volumes > 0, self._states[-1][self._index], np.nan)
        found = []
        for axis in range(u.ndim):
            rises = [step * (np.roll(u, -step, -1 - axis) - u) for step in (-1, 1)]
            walls = [self._sampler.at_wall(axis, step) for step in (-1, 1)]
            found.append(np.where(walls, np.nan, rises))
        return found

    @functools.cached_property
    def _slopes(self) -> list[Array]:
        """The lesser slope of the two, so that a jump counts for nothing."""
        pairs = zip(self._rises, self._sampler.grid.spacing, strict=True)
        return [np.nan_to_num(np.fmin(*np.abs(rises))) / h for rises, h in pairs]

    def _of_conductors(self) -> Iterator[float]:
        """Yield the errors that come of the diffusivities and the factors of fluxes."""
        trees = [*self._own.diffusion.values(), *(flux.coefficient for flux in self._own.fluxes)]
        for tree in dict.fromkeys(g for t in trees for g in ground_of(self._local(t))):
            if ground := self._ground(tree):
                yield self._of_conductor(ground.mixture, ground.unseen, tree, ground.every)

    def _of_habitat(self) -> Iterator[float]:
        """Yield the errors that come of the mask and of barriers."""
        sampler = self._sampler
        if sampler.cuts_cells:
            parts = sampler.volumes
            cells = np.flatnonzero((parts > 0) & (parts < 1))
            unseen = np.zeros(sampler.shape)
            variances = parts.flat[cells] * (1 - parts.flat[cells])
            unseen.flat[cells] = _unseen_share(sampler, parts, cells, variances, beyond_walls=0)
            if unseen.any():
                rule = sampler.in_whole_cells(sampler.shore.tree)
                every = math.ceil(rule.pixel_count / _MOST_PIXELS) | 1
                found = mixture_of(rule, every=every)
                yield self._of_conductor(found, unseen.flat[found.cells], sampler.shore.tree, every)
        if np.any(sampler.region.is_severed):
            yield self._rms(sampler.region.is_severed * np.abs(self._states[-1][self._index]).max())

    def _of_conductor(self, mixture: Mixture, unseen: Array, tree: Tree, every: int) -> float:
        sampler, cells, u = self._sampler, mixture.cells, self._states[-1][self._index]
        contrast = (mixture.variances[0] / mixture.means[0] ** 2).clip(max=1)
        squares = sampler.volumes * sum(slope**2 for slope in self._slopes)
        affected = np.nan_to_num(unseen * contrast) * squares.flat[cells]
        # The density ripples within the cell, as it rises faster through slow ground.
        ripples = (affected * mixture.squared_length).sum()
        errors = [math.sqrt(every * ripples / sampler.volumes.sum())]
        kinds = [leaf[0] for leaf in leaves(tree) if leaf[0] != "parameter"]
        if u.ndim > 1 and kinds != ["coordinate"]:
            # Only for layers is the conductivity of a mixture known from its means.
            share = affected.sum() / squares.sum()
            errors.append(every * share / 2 * self._rms(u - np.average(u, weights=sampler.volumes)))
        # A thin barrier acts at a face, so the ground between them has the wrong side's density.
        slowest = np.where(mixture.shares > 0, mixture.values[0], np.inf).argmin(axis=0)
        misplaced = np.zeros(sampler.shape)
        for axis, (rises, h) in enumerate(zip(self._rises, sampler.grid.spacing, strict=True)):
            place = mixture.places[axis, slowest, np.arange(len(cells))] / h
            behind, ahead = (rise.flat[cells] for rise in rises)
            way = 0.5 - np.where(np.abs(ahead) > np.abs(behind), place, -place)
            misplaced.flat[cells] += np.nan_to_num(unseen * (ahead - behind) * way)
        errors.append(self._rms(self._blocked(misplaced)) * math.sqrt(every))
        return math.hypot(*np.nan_to_num(errors))

    def _of_potentials(self) -> Iterator[float]:
        """Yield the errors of what a density follows the slope of, and so takes the shape of."""
        state, time = self._states[-1], self._times[-1]
        pairs: list[tuple[Tree | None, Tree]]
        pairs = [(f.coefficient, f.potential) for f in self._own.fluxes if f.potential]
        pairs += [(None, tree) for tree in differentiated(self._own.source)]
        for coefficient, potential in pairs:
            potential = self._local(potential, time)
            if ground := self._ground(potential):
                given = {leaf: ground.at(v) for leaf, v in self._leaves(state, time).items()}
                values = ground.in_kinds(ground.named(potential), given)
                spread, size = np.sqrt(ground.mixture.variance_of(values)), np.abs(given[self._u])
                if coefficient is None:
                    excess = size * spread / np.abs(ground.mixture.mean_of(values))
                else:
                    pull = self._field(coefficient, state, time) / self._diffusivity
                    excess = spread * np.abs(ground.at(pull))
                yield self._rms(ground.spread(np.fmin(excess, size))) * math.sqrt(ground.every)
