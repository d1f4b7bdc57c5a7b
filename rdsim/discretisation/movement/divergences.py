"""Take a species' movement apart into divergences, each with its factor, and what is left.

In ``ddx(E*ddx(c) - Q*c)/A`` the divergence has the factor 1/A. Finite volumes balance it as they do
a plain one, and a side's condition holds for the sum of all the fluxes, each times its factor.
"""

from typing import NamedTuple

from rdsim.discretisation.lowering import Lowering
from rdsim.discretisation.movement import ground
from rdsim.discretisation.movement.faces import at_centre, species_in
from rdsim.discretisation.terms.reaction import local_and_rest
from rdsim.model.expressions.linear import ONE, ZERO, multiples, plus, split_product, times
from rdsim.model.expressions.operators import DERIVATIVES, operators_in
from rdsim.model.scenario.splitting import fluxes_of
from rdsim.model.scenario.terms import Flux
from rdsim_kernels.terms import Term, term
from rdsim_kernels.trees import Tree


class Divergence(NamedTuple):
    """Fluxes whose divergence is multiplied by one factor.

    Attributes:
        fluxes: Those that finite volumes must balance.
        linear: The linear diffusion beside them, which has kernels of its own between the cells.
        factor: In units of the species' ``Movement.scale``.
        in_cell: The whole factor, as a term.
        is_flat: Whether it is a plain derivative along a radius, which ignores the shells' areas.
    """

    fluxes: tuple[Flux, ...]
    linear: tuple[Flux, ...]
    factor: Tree
    in_cell: Term
    is_flat: bool = False

    @property
    def is_main(self) -> bool:
        """Whether a side's supply can take the place of its flux as it is."""
        return self.factor == ONE and not self.is_flat


class Movement(NamedTuple):
    """All the terms of one species that have derivatives.

    Attributes:
        divergences: The first has the scale for its factor, and may have no fluxes.
        scale: The part of the factor of the species' own spreading that is fixed in space.
        source: The terms that are no multiple of a divergence.
    """

    divergences: tuple[Divergence, ...]
    scale: Tree
    source: Tree


def movement_of(lowering: Lowering, species: int) -> Movement:
    if ("movement", species) not in lowering.shared:
        lowering.shared["movement", species] = _movement(lowering, species)
    found: Movement = lowering.shared["movement", species]
    return found


def _movement(lowering: Lowering, species: int) -> Movement:
    own = lowering.scenario.species[species]
    linear = tuple(Flux(d, ("species", j)) for j, d in own.diffusion.items() if d != ZERO)
    groups, source = _grouped(lowering, species)
    spreading = (
        factor
        for (factor, _), fluxes in groups.items()
        if any(flux.potential and species in species_in(flux.potential) for flux in fluxes)
    )
    leading = ONE if linear else next(spreading, next(iter(groups), (ONE,))[0])
    scale = ground.split_given(leading)[0]
    in_cell = term(ONE) if scale == ONE else ground.reciprocal_mean(lowering, scale)
    groups.setdefault((scale, False), [])
    divergences = []
    for (factor, is_flat), fluxes in groups.items():
        given, rest = ground.split_given(factor)
        beside = linear if (factor, is_flat) == (ONE, False) else ()
        averaged = ground.with_mean_potentials(lowering, species, fluxes, beside)
        if given == scale:
            relative, whole = rest, in_cell * at_centre(lowering, rest)
        else:
            relative = factor if scale == ONE else ("div", factor, scale)
            whole = at_centre(lowering, factor)
        divergences.append(Divergence(averaged, beside, relative, whole, is_flat))
    return Movement(tuple(sorted(divergences, key=lambda d: not d.is_main)), scale, source)


def _grouped(lowering: Lowering, species: int) -> tuple[dict[tuple[Tree, bool], list[Flux]], Tree]:
    """Return the fluxes, by the varying part of their factor and by whether they are flat; and the
    rest.

    A second derivative always belongs to a flux. A first one does if it shares its factor with a
    second one, or if it is that of an expression in the species and its factor is not. So
    ``ddx(Q*c)/A`` is a flux, and ``c*ddx(u)`` with a c that varies is not. Nor is
    ``ddx(ddx(x*u))/x``, whose factor only undoes a change of variable.
    """
    scenario, is_radial = lowering.scenario, lowering.habitat.is_radial
    found, source = multiples(
        scenario.expand(local_and_rest(scenario, species)[1]),
        lambda leaf: leaf[0] in DERIVATIVES,
        lambda factor: not operators_in(factor, DERIVATIVES),
    )
    terms = []
    for factor, operator in found:
        uniform, varying = split_product(factor, lambda f: scenario.depends_on(f) <= {"time"})
        terms.append(((varying, is_radial and operator[0] == "slope"), uniform, operator))
    second = {key for key, _, operator in terms if any(f.potential for f in fluxes_of(operator))}
    fluxes = scenario.species[species].fluxes
    groups = {(ONE, False): list(fluxes)} if fluxes else {}
    for key, uniform, operator in terms:
        is_carried = operator[-1][0] != "species" and species_in(operator)
        weights = (ground.split_given(f.potential)[0] for f in fluxes_of(operator) if f.potential)
        is_substitution = any(key[0] == ("div", ONE, weight) for weight in weights)
        if not is_substitution and (key in second or (is_carried and not species_in(key[0]))):
            groups.setdefault(key, []).extend(
                Flux(times(uniform, flux.coefficient), flux.potential, flux.axis)
                for flux in fluxes_of(operator)
            )
        else:
            source = plus(source, times(times(uniform, key[0]), operator))
    return groups, source
