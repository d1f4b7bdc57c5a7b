"""``near``, ``mean`` and ``integral`` for finite differences, as auxiliary fields.

At a mask, the weight that falls outside the habitat stays at home:
near(e) = K∗(χ e) + (1 - K∗χ) e. Like a reflection, that keeps a uniform field and the total of any.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from rdsim.discretisation.convolution import Convolution, keeping_tails
from rdsim.discretisation.kernel_weights import cell_weights, exact_factors, factors_of
from rdsim.discretisation.lowering import Auxiliary, Fill, Lowering
from rdsim.discretisation.movement.shifting import size
from rdsim.model.expressions.derivatives import derivative
from rdsim.model.expressions.operators import OPERATORS, operands, operators_in
from rdsim.model.radial_kernels import RadialKernel, radial_kernel
from rdsim.model.scenario.model import Scenario
from rdsim_kernels.device import Device
from rdsim_kernels.numpy_device import NumpyDevice
from rdsim_kernels.terms import ZERO, Term, apply, total
from rdsim_kernels.trees import Tree


def kernel_named(scenario: Scenario, name: str) -> RadialKernel:
    assert scenario.domain is not None
    tree, dimension = scenario.kernels[name], len(scenario.domain.size)
    return radial_kernel(name, tree, scenario.parameters, dimension)


def lower_near(lowering: Lowering, leaf: Tree) -> Term:
    """A wide stencil gets the kernel's exact transform, unless its ripples could do harm."""
    _, name, inner = leaf
    if inner[0] == "slope" and lowering.inside is None:  # a wall reflects a slope with a new sign
        return lowering.lower(("slope", inner[1], ("near", name, inner[2])))
    assert lowering.stencil is not None
    scenario, grid, is_wide = lowering.scenario, lowering.grid, lowering.stencil.order > 2
    kernel, argument = kernel_named(scenario, name), lowering.lower(inner)
    is_delicate = _is_delicate(scenario, leaf)

    def convolution(device: Device) -> Callable[[Any], Any]:
        if is_delicate:
            return keeping_tails(device, grid, cell_weights(kernel, grid, is_wide))
        if is_wide:
            return Convolution(device, grid, exact_factors(kernel, grid), in_layers=False)
        factors = factors_of(cell_weights(kernel, grid, False), grid)
        return Convolution(device, grid, factors, in_layers=False)

    def prepare(device: Device) -> Fill:
        convolve = convolution(device)
        return lambda values, time: convolve(values)

    field = _auxiliary(
        lowering, Auxiliary(leaf, _in_habitat(lowering, argument), prepare), argument
    )
    if lowering.inside is None:
        return field
    home = 1 - convolution(NumpyDevice())(lowering.habitat.capacities)
    return field + lowering.add_map(home if kernel.is_signed else home.clip(min=0)) * argument


def lower_sum(lowering: Lowering, leaf: Tree) -> Term:
    """``mean`` or ``integral``."""
    cells = lowering.grid.count if lowering.inside is None else lowering.habitat.capacities.sum()
    share = math.prod(lowering.grid.spacing) if leaf[0] == "integral" else 1 / max(cells, 1)

    def fill(values: Any, time: float) -> Any:
        return values.sum(dtype=np.float64)

    argument = lowering.lower(leaf[1])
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
    return (
        not users
        or any(leaf in operators_in(tree) for tree in others)
        or any(leaf in _acting_from_afar(rate, ("species", i)) for i, rate in users)
    )


def _acting_from_afar(tree: Tree, species: Tree, is_idle: bool = False) -> set[Tree]:
    """The operators whose least error matters where a species is absent.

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
    """Whether it is zero wherever the species is."""
    if tree[0] in ("add", "sub", "mul"):
        return (any if tree[0] == "mul" else all)(_vanishes(part, species) for part in tree[1:])
    if tree[0] in ("neg", "div", "pow", "sqrt"):
        return _vanishes(tree[1], species)
    return tree == species
