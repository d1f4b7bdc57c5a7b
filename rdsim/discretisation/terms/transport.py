"""Fluxes that depend on the state, currents, and derivatives wherever they stand."""

from rdsim.base.errors import InputError
from rdsim.discretisation.lowering import HELD, Lowering
from rdsim.discretisation.movement import wide
from rdsim.discretisation.movement.boundaries import fixed_on_shore, gains_on_shore
from rdsim.discretisation.movement.divergences import movement_of
from rdsim.discretisation.movement.faces import species_in, template
from rdsim.discretisation.movement.shifting import greatest, mean, size, substituted
from rdsim.discretisation.movement.symbols import symbol
from rdsim.discretisation.movement.volumes import volumes_of
from rdsim.discretisation.terms import Summand
from rdsim.discretisation.terms.reaction import local_and_rest
from rdsim.model.expressions.derivatives import derivative
from rdsim.model.scenario.splitting import fluxes_of
from rdsim.model.scenario.terms import Flux
from rdsim_kernels.terms import ZERO, Term, total
from rdsim_kernels.trees import Tree, leaves


def summands(lowering: Lowering) -> list[Summand]:
    """Return the transport terms with the sides of the box, whose conditions hold for the whole
    flux.
    """
    if not lowering.scenario.kind.has_transport:
        return []
    found, on_shore = [], gains_on_shore(lowering)
    for i in range(lowering.count):
        _check_third_order(lowering, i)
        rate = _to_high_order(lowering, i) if _is_wide(lowering) else _by_volumes(lowering, i)
        if i in on_shore:
            rate += on_shore[i]
            lowering.shared["uptake", i] = size(derivative(on_shore[i], lowering.state[i]))
        if rate != ZERO:
            found.append(Summand(i, substituted(rate, lambda _: None)))
    return found


def _to_high_order(lowering: Lowering, species: int) -> Term:
    return _source(lowering, species, local_and_rest(lowering.scenario, species)[1]) + total(
        wide.divergence(lowering, flux, axis)
        for axis in _axes(lowering)
        for flux in lowering.scenario.species[species].fluxes
        if flux.axis in (None, axis)
    )


def _by_volumes(lowering: Lowering, species: int) -> Term:
    movement = movement_of(lowering, species)
    parts = [_source(lowering, species, movement.source)]
    for divergence in movement.divergences:
        volumes = (volumes_of(lowering, species, a, divergence.is_flat) for a in _axes(lowering))
        gains, speeds = zip(*(along.balance(divergence) for along in volumes), strict=True)
        parts.append(divergence.in_cell * total(gains))
        lowering.upwinded[species] += size(divergence.in_cell) * total(speeds)
    parts += [volumes_of(lowering, species, axis, False).supplied() for axis in _axes(lowering)]
    return total(parts)


def lower_derivative(lowering: Lowering, operator: Tree) -> Term:
    """Return a slope or a divergence at the centres of the cells."""
    return total(
        _along(lowering, flux, axis)
        for flux in fluxes_of(operator)
        for axis in _axes(lowering)
        if flux.axis in (None, axis)
    )


def _check_third_order(lowering: Lowering, species: int) -> None:
    """It needs one condition at one end and two at the other, which a scenario cannot state."""
    scenario = lowering.scenario
    own, dimensions = scenario.species[species], len(lowering.grid.cells)
    orders = [o for j, o in symbol(scenario.expand(own.rate), dimensions) if j == species]
    if max(map(sum, orders), default=0) != 3:
        return
    axes = {axis for o in orders if sum(o) == 3 for axis, n in enumerate(o) if n}
    walled = [axis for axis in sorted(axes) if not lowering.grid.periodic[axis]]
    if walled or lowering.inside is not None:
        raise InputError(
            f"domain.{'boundary' if walled else 'mask'}: the highest derivative of {own.name} is "
            "the third, which needs more conditions than a side or a shore can give. Make the "
            'domain periodic, by boundary = "periodic" with no mask, or add a fourth derivative.'
        )


def _axes(lowering: Lowering) -> range:
    return range(len(lowering.grid.cells))


def _is_wide(lowering: Lowering) -> bool:
    return lowering.stencil is not None and lowering.stencil.order > 2


def _along(lowering: Lowering, flux: Flux, axis: int) -> Term:
    if _is_wide(lowering):
        return wide.divergence(lowering, flux, axis)
    species = species_in(flux.potential or flux.coefficient)
    fixed = fixed_on_shore(lowering.scenario)
    is_flat = lowering.habitat.is_radial and flux.axis is not None
    volumes = volumes_of(lowering, min(species or [0], key=lambda i: i not in fixed), axis, is_flat)
    return (
        volumes.divergence([flux]) if flux.potential else volumes.slope(flux.coefficient, species)
    )


def _source(lowering: Lowering, species: int, tree: Tree) -> Term:
    """Terms that are no divergence. A species' own slope, as in c(x) u_x, comes from upstream."""
    source = template(lowering, tree)
    own = {(HELD, ("slope", axis, ("species", species))): axis for axis in _axes(lowering)}
    axes = {leaf: axis for leaf, axis in own.items() if leaf in leaves(source)}
    slopes = {
        leaf: volumes_of(lowering, species, axis, lowering.habitat.is_radial).one_sided_slopes()
        for leaf, axis in axes.items()
        if not _is_wide(lowering)
    }

    def at(value: Term, given: dict[Tree, Term]) -> Term:
        return substituted(
            value, lambda n: (given.get(n) or lowering.lower(n[1])) if n[0] == HELD else None
        )

    rate = at(source, {leaf: mean(*pair) for leaf, pair in slopes.items()})
    for leaf, (behind, ahead) in slopes.items():
        velocity = derivative(source, leaf)
        ways = ({leaf: pair[way] for leaf, pair in slopes.items()} for way in (0, 1))
        speed = greatest(*(size(at(velocity, way)) for way in ways))
        rate += speed * (ahead - behind) * 0.5
        lowering.upwinded[species] += speed * lowering.inverse_spacing[axes[leaf]]
    return rate
