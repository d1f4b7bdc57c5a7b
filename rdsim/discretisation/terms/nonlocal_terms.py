"""``near``, ``mean`` and ``integral`` for finite differences, as auxiliary fields.

At a mask that reflects, the weight that falls outside the habitat stays at home:
near(e) = K∗(χ e) + (K∗1 - K∗χ) e. Like a reflection, that keeps a uniform field and the total of
any. So it does at the sides of a cylinder or a sphere. Where an edge absorbs, that weight is lost.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.discretisation.convolution import Convolution, keeping_tails
from rdsim.discretisation.habitat import Habitat
from rdsim.discretisation.kernel_weights import (
    cell_weights,
    exact_factors,
    factors_of,
    shell_weights,
    with_margins,
)
from rdsim.discretisation.lowering import Auxiliary, Fill, Lowering
from rdsim.discretisation.movement.shifting import size
from rdsim.discretisation.sampling import Sampler
from rdsim.model.expressions.derivatives import derivative
from rdsim.model.expressions.operators import OPERATORS, operands, operators_in
from rdsim.model.grid import Grid
from rdsim.model.radial_kernels import RadialKernel, radial_kernel
from rdsim.model.scenario.kernel_edges import absorbing_edges
from rdsim.model.scenario.model import SHORE, SIDES, Scenario
from rdsim_kernels.device import Device
from rdsim_kernels.numpy_device import NumpyDevice
from rdsim_kernels.terms import ZERO, Term, apply, total
from rdsim_kernels.trees import Tree

Array = NDArray[np.float64]


def kernel_named(scenario: Scenario, name: str) -> RadialKernel:
    assert scenario.domain is not None
    tree = scenario.kernels[name]
    return radial_kernel(name, tree, scenario.parameters, scenario.domain.dimensions)


class _Spreading:
    """One use of a kernel on a grid, with what happens at each edge."""

    def __init__(self, habitat: Habitat, use: Tree, is_sharpened: bool) -> None:
        self._habitat, self._grid, self._is_sharpened = habitat, habitat.grid, is_sharpened
        self._scenario = scenario = habitat.sampler.scenario
        self._kernel, self._is_delicate = (
            kernel_named(scenario, use[1]),
            _is_delicate(scenario, use),
        )
        self._absorbing = absorbing_edges(scenario, use)

    def convolution(self, device: Device) -> Callable[[Any], Any]:
        """A wide stencil gets the kernel's exact transform, unless its ripples could do harm."""
        grid, kernel = self._grid, self._kernel
        if self._habitat.is_radial:
            matrix = self._shells[0]
            return lambda values: device.xp.asarray(matrix @ device.to_host(values))
        absorbs = [[self._absorbs(axis, step) for step in (-1, 1)] for axis in self._habitat.axes]
        if not any(map(any, absorbs)):
            if self._is_sharpened and not self._is_delicate:
                return Convolution(device, grid, exact_factors(kernel, grid), in_layers=False)
            return self._by_weights(device, grid, cell_weights(kernel, grid, self._is_sharpened))
        wider, window, weights = with_margins(kernel, grid, absorbs, self._is_sharpened)
        convolve, field = self._by_weights(device, wider, weights), device.xp.zeros(wider.shape)

        def within_margins(values: Any) -> Any:
            field[window] = values
            return convolve(field)[window]

        return within_margins

    def home(self) -> Array | None:
        """Return the weight that stays in each cell because the edge that it would
        cross reflects.
        """
        if self._habitat.is_radial:
            beyond = dict(zip(SIDES[0], self._shells[1:], strict=True))
            kept = (beyond[side] for side in SIDES[0] if side not in self._absorbing)
            return sum(kept, np.zeros(self._grid.shape))
        if self._habitat.sampler.inside is None or SHORE in self._absorbing:
            return None
        home = np.array(self.convolution(NumpyDevice())(1 - self._habitat.capacities))
        return home if self._kernel.is_signed else home.clip(min=0)

    def _by_weights(self, device: Device, grid: Grid, weights: Array) -> Callable[[Any], Any]:
        if self._is_delicate:
            return keeping_tails(device, grid, weights, self._kernel.has_long_tail)
        return Convolution(device, grid, factors_of(weights, grid), in_layers=False)

    def _absorbs(self, axis: int, step: int) -> bool:
        """A side that the habitat does not reach lies beyond the shore, and acts as that does."""
        wall = self._habitat.at_wall(axis, step)
        is_reached = self._habitat.sampler.volumes[wall].any()
        edge = SIDES[axis][step > 0] if is_reached else SHORE
        return bool(wall.any()) and edge in self._absorbing

    @property
    def _shells(self) -> tuple[Any, Array, Array]:
        return shell_weights(self._kernel, self._grid, self._scenario.origin[0])


def weighted_mean(sampler: Sampler, use: Tree, device: Device) -> Callable[[Array], Array]:
    """Return one use of a kernel as a function of its argument's values on the whole grid, for
    events.
    """
    habitat = Habitat(sampler)
    spreading = _Spreading(habitat, use, is_sharpened=True)
    convolve, home = spreading.convolution(device), spreading.home()
    shares = np.ones(sampler.shape) if sampler.inside is None else habitat.capacities

    def mean(argument: Array) -> Array:
        values = np.where(shares > 0, argument, 0.0)
        spread = np.array(convolve(values * shares))
        return spread if home is None else spread + home * values

    return mean


def lower_near(lowering: Lowering, leaf: Tree) -> Term:
    _, name, inner = leaf
    assert lowering.stencil is not None
    is_mirrored = not (lowering.inside or lowering.habitat.is_radial)
    if inner[0] == "slope" and is_mirrored and not absorbing_edges(lowering.scenario, leaf):
        # A wall reflects a slope with a new sign.
        return lowering.lower(("slope", inner[1], ("near", name, inner[2])))
    spreading = _Spreading(lowering.habitat, leaf, lowering.stencil.order > 2)

    def prepare(device: Device) -> Fill:
        convolve = spreading.convolution(device)
        return lambda values, time: convolve(values)

    argument, home = lowering.lower(inner), spreading.home()
    field = _auxiliary(
        lowering, Auxiliary(leaf, _in_habitat(lowering, argument), prepare), argument
    )
    return field if home is None else field + lowering.add_map(home) * argument


def lower_sum(lowering: Lowering, leaf: Tree) -> Term:
    """``mean`` or ``integral``."""
    habitat = lowering.habitat
    is_uniform = lowering.inside is None and not habitat.is_radial
    cells = lowering.grid.count if is_uniform else habitat.capacities.sum()
    share = math.prod(lowering.grid.spacing) if leaf[0] == "integral" else 1 / (cells or 1)

    def fill(values: Any, time: float) -> Any:
        return values.sum(dtype=np.float64)

    argument = lowering.lower(leaf[1])
    if habitat.is_radial:
        part = argument * lowering.add_map(share * habitat.capacities)
    else:
        part = _in_habitat(lowering, argument * lowering.add_scalar(float(share)))
    whole = argument * lowering.add_scalar(float(share * cells))
    return _auxiliary(lowering, Auxiliary(leaf, part, lambda device: fill), whole)


def far_couplings(lowering: Lowering) -> tuple[tuple[Term, ...], ...]:
    """About how fast species j changes the source of species i through these terms, by [i][j].

    A Jacobian holds the auxiliary fields fixed, so the bounds on a step need this besides.
    """
    fields: dict[Term, Term] = lowering.shared.get("if uniform", {})

    def through_fields(tree: Tree, species: Term) -> Term:
        pairs = ((size(derivative(tree, field)), fields[field]) for field in fields)
        return total(
            slope * (size(derivative(value, species)) + through_fields(value, species))
            for slope, value in pairs
            if slope != ZERO
        )

    sources = lowering.shared["reaction"] if fields else ()
    return tuple(tuple(through_fields(s.value, u) for u in lowering.state) for s in sources)


def _auxiliary(lowering: Lowering, auxiliary: Auxiliary, if_uniform: Term) -> Term:
    """``if_uniform`` is what the field would be if all cells were like this one."""
    field = lowering.add_auxiliary(auxiliary)
    lowering.shared.setdefault("if uniform", {})[field] = if_uniform
    return field


def _in_habitat(lowering: Lowering, value: Term) -> Term:
    """Times the cell's share of a total. ``inside`` is one over that."""
    inside = lowering.inside
    return value if inside is None else apply("where", inside, value / inside, 0)


def _is_delicate(scenario: Scenario, leaf: Tree) -> bool:
    rates = [scenario.expand(species.rate) for species in scenario.species]
    others = [scenario.expand(s.noise.factor) for s in scenario.species if s.noise]
    users = [(i, rate) for i, rate in enumerate(rates) if leaf in operators_in(rate)]
    others += [scenario.expand(t) for event in scenario.events for t in event.changes.values()]
    return (
        not users
        or any(leaf in operators_in(tree) for tree in others)
        or any(leaf in _acting_from_afar(rate, ("species", i)) for i, rate in users)
    )


def _acting_from_afar(tree: Tree, species: Tree, is_idle: bool = False) -> set[Tree]:
    """Return the operators whose least error matters where a species is absent.

    They are all but those that it multiplies, as in competition. Under a root or in a denominator
    they matter even so.
    """
    found = functools.partial(_acting_from_afar, species=species)
    if tree[0] in ("mul", "divergence"):
        pairs = tree[1] if tree[0] == "divergence" else [tree[1:]]
        return {
            operator
            for a, b in pairs
            for one, other in ((a, b), (b, a))
            for operator in found(one, is_idle=is_idle or _vanishes(other, species))
        }
    if tree[0] == "div":
        return found(tree[1], is_idle=is_idle) | found(tree[2], is_idle=False)
    is_idle &= tree[0] in ("add", "sub", "neg", "exp", "tanh", *OPERATORS)
    own = {tree} if tree[0] in OPERATORS and not is_idle else set()
    return own.union(*(found(operand, is_idle=is_idle) for operand in operands(tree)))


def _vanishes(tree: Tree, species: Tree) -> bool:
    """Say whether it is zero wherever the species is."""
    if tree[0] in ("add", "sub", "mul"):
        return (any if tree[0] == "mul" else all)(_vanishes(part, species) for part in tree[1:])
    if tree[0] in ("neg", "div", "pow", "sqrt"):
        return _vanishes(tree[1], species)
    return tree == species
