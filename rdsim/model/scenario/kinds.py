"""What kind of model a scenario is, and so which theory and which methods apply to it.

Each ``why_no_...`` is None where the thing applies, and else the reason, worded to follow
"because". No other module looks into a scenario to decide such a question.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from rdsim.model.expressions.operators import (
    DERIVATIVES,
    NONLOCAL,
    all_nodes,
    derivative_order,
    differentiated,
    operands,
    operators_in,
)
from rdsim.model.expressions.switches import switches
from rdsim.model.reflections import parity
from rdsim.model.scenario.kernel_edges import absorbing_edges, kernel_users
from rdsim_kernels.trees import Tree, is_leaf, leaves

if TYPE_CHECKING:
    from rdsim.model.scenario.model import Scenario

_MOST_CROSS_DIFFUSING = 6  # species, for the spectral method's matrices


@dataclass(frozen=True)
class ModelKind:
    scenario: "Scenario"

    @property
    def has_transport(self) -> bool:
        """Whether anything moves otherwise than by linear diffusion that is fixed in time."""
        return self._transport is not None

    @property
    def has_nonlocal(self) -> bool:
        return self._first_with(NONLOCAL) is not None

    @property
    def has_delay(self) -> bool:
        return self._first_with(("delay",)) is not None

    @property
    def has_noise(self) -> bool:
        return any(species.noise for species in self.scenario.species)

    @property
    def has_events(self) -> bool:
        return bool(self.scenario.events)

    @property
    def has_kernel_events(self) -> bool:
        """Whether an event disperses a species, as in an integrodifference model."""
        changes = (tree for event in self.scenario.events for tree in event.changes.values())
        return any(operators_in(tree, ("near",)) for tree in changes)

    def is_open(self, species: int) -> bool:
        """Return whether it can cross an edge of the habitat, by a condition or by a kernel."""
        scenario = self.scenario
        uses = (use for use, users in kernel_users(scenario).items() if species in users)
        is_absorbed = any(absorbing_edges(scenario, use) for use in uses)
        return is_absorbed or bool(scenario.species[species].boundary)

    @property
    def why_not_plain(self) -> str | None:
        """The first term that ``reaction`` and ``diffusion`` do not hold."""
        events = "the scenario has events" if self.has_events else None
        return self.why_not_reaction_diffusion or self.why_no_fate or events

    @property
    def why_not_reaction_diffusion(self) -> str | None:
        """The same, noise and events aside: amplitude equations know of no other terms."""
        for name, what in (
            (self._transport, "movement other than plain diffusion"),
            (self._first_with(NONLOCAL), "a nonlocal term"),
            (self._first_with(("delay",)), "a delay"),
        ):
            if name:
                return f"the equation of {name} has {what}"
        return None

    @property
    def why_no_orbits(self) -> str | None:
        """Phase portraits, cycles and Lyapunov functions need the state alone to fix its future."""
        name = self._first_with(("delay",))
        return f"the equation of {name} has a delay" if name else None

    @property
    def why_no_equilibria(self) -> str | None:
        """Uniform equilibria, orbits and bifurcations need kinetics of the species alone."""
        for species in self.scenario.species:
            kinds = self.scenario.depends_on(species.reaction) - {"species"}
            if kinds:
                where = "time" if kinds == {"time"} else "space"
                return f"the reaction of {species.name} varies in {where}"
            if any(self._is_spatial(tree) for tree in differentiated(species.rate)):
                return f"the current that carries {species.name} varies in space"
        domain, name = self.scenario.domain, self._first_with(("integral",))
        if name and domain and domain.mask is not None:
            return f"the integral in the equation of {name} depends on the area of a mask"
        return None

    @property
    def why_no_dispersion(self) -> str | None:
        """A dispersion relation needs constant coefficients."""
        return self.why_no_equilibria or self._varying_diffusivity or self._varying_rate

    @property
    def why_no_modes(self) -> str | None:
        """A habitat's modes count only if a uniform state solves its conditions."""
        return self.why_no_dispersion or self._open_boundary or self._radial_slope

    @property
    def why_no_verdict(self) -> str | None:
        """A run tests the dispersion relation only if its waves are left alone."""
        return self.why_no_modes or ("events change the state" if self.has_events else None)

    @property
    def why_no_fate(self) -> str | None:
        """One run tells whether a species persists only if every run would tell the same."""
        noisy = (f"the equation of {s.name} has noise" for s in self.scenario.species if s.noise)
        return next(noisy, None)

    @property
    def keeps_order(self) -> bool:
        """The comparison principle: of two states, the one that is nowhere less stays so."""
        (first, *others), is_remote = self.scenario.species, self.has_nonlocal or self.has_delay
        is_low = derivative_order(first.rate) <= 2
        return is_low and not (others or is_remote or self.has_noise or self.has_events)

    @property
    def why_no_box_modes(self) -> str | None:
        """Whether the Laplacian's modes are the cosines and sines of the whole box."""
        if self.scenario.domain is None:
            return "the scenario has no domain"
        if self.scenario.domain.mask is not None:
            return "the domain has a mask"
        if self.scenario.domain.radial_power:
            return f"the geometry is {self.scenario.domain.geometry}"
        return self._open_boundary

    @property
    def why_no_wide_stencil(self) -> str | None:
        """Beyond a plain box, stencils above order 2 are for each species' own diffusion alone."""
        domain, irregular = self.scenario.domain, self.why_mixed_order
        if not irregular:
            return self._unlike_modes or self._varying_flux
        if domain is None or domain.radial_power:
            return irregular
        for is_present, what in (
            (self.has_transport, "transport"),
            (self.has_cross_diffusion, "cross-diffusion"),
            (self.has_nonlocal or self.has_kernel_events, "a nonlocal term"),
            (self.has_noise, "noise"),
        ):
            if is_present:
                return f"{irregular} and the scenario has {what}"
        return None

    @property
    def why_mixed_order(self) -> str | None:
        """A wide stencil then falls to order 2 at the edges, and there is no isotropic one."""
        return self.why_no_box_modes or self._varying_diffusivity

    @property
    def why_no_spectral(self) -> str | None:
        many = self.has_cross_diffusion and len(self.scenario.species) > _MOST_CROSS_DIFFUSING
        too_many = f"over {_MOST_CROSS_DIFFUSING} species have cross-diffusion" if many else None
        dispersing = "an event has a kernel" if self.has_kernel_events else None
        return self.why_mixed_order or self._unlike_modes or too_many or dispersing

    @property
    def why_not_smooth(self) -> str | None:
        """A rate that jumps puts a kink into the solution, which no high order follows better."""
        for species in self.scenario.species:
            source = self.scenario.expand(species.source)
            parts = [source, *(p for n in all_nodes(source) if is_leaf(n) for p in operands(n))]
            if any(
                switches(part, kind)
                for part in parts
                for kind in ("species", "delay", "coordinate")
            ):
                return f"the reaction of {species.name} has a jump"
        return None

    def keeps_jumps(self, species: int) -> bool:
        """Return whether it can be discontinuous for good.

        It can if it has no diffusion and something jumps, or if it moves down a potential that
        jumps, as with a partition coefficient or a stepped attractant.
        """
        scenario = self.scenario
        if self._has_frozen_jumps(species):
            return True
        followed = differentiated(scenario.expand(scenario.species[species].rate))
        return any(
            switches(tree, "coordinate")
            or any(
                leaf[0] == "file" or (leaf[0] == "species" and self._has_frozen_jumps(leaf[1]))
                for leaf in leaves(tree)
            )
            for tree in followed
        )

    def _has_frozen_jumps(self, species: int) -> bool:
        scenario = self.scenario
        own = scenario.species[species]
        spreading = [*own.diffusion.values(), *(f.coefficient for f in own.fluxes if f.potential)]
        if any(scenario.constant(diffusivity) != 0 for diffusivity in spreading):
            return False
        return bool(self.why_not_smooth or self.starts_with_jumps)

    @property
    def starts_with_jumps(self) -> bool:
        """Whether the state has jumps at t = 0, or afresh at an event."""
        starts = [s.initial for s in self.scenario.species if s.initial]
        return self.has_jumps_at_events or self._makes_jumps(starts)

    @property
    def has_jumps_at_events(self) -> bool:
        events = self.scenario.events
        return self._makes_jumps({tree for event in events for tree in event.changes.values()})

    def _makes_jumps(self, trees: Iterable[Tree]) -> bool:
        kinds = ("coordinate", "noise", "species")
        return any(switches(self.scenario.expand(tree), kind) for tree in trees for kind in kinds)

    @property
    def is_forced(self) -> bool:
        """Whether the time enters the equations or the boundary conditions."""
        species = self.scenario.species
        sides = [side for s in species for side in s.boundary.values()]
        trees = [*(s.rate for s in species), *(t for c in sides for t in (c.value, c.flux))]
        return any("time" in self.scenario.depends_on(tree) for tree in trees)

    @property
    def starts_from_noise(self) -> bool:
        """Each grid then has a start of its own, and no two can be compared point by point."""
        starts = (species.initial for species in self.scenario.species)
        return any("noise" in self.scenario.depends_on(tree) for tree in starts if tree)

    @property
    def has_cross_diffusion(self) -> bool:
        return any(s.diffusion.keys() - {i} for i, s in enumerate(self.scenario.species))

    def _first_with(self, kinds: tuple[str, ...]) -> str | None:
        """Return the name of the first species with such an operator in its equation."""
        return next((s.name for s in self.scenario.species if operators_in(s.rate, kinds)), None)

    def _is_spatial(self, tree: Tree) -> bool:
        return bool(self.scenario.depends_on(tree) & {"coordinate", "file"})

    @property
    def _transport(self) -> str | None:
        for species in self.scenario.species:
            is_regulated = any(
                side.outflow or "species" in self.scenario.depends_on(side.flux)
                for side in species.boundary.values()
            )
            if species.fluxes or is_regulated or operators_in(species.source, DERIVATIVES):
                return species.name
        return None

    @property
    def _unlike_modes(self) -> str | None:
        """Cosines hold only terms that look the same in the mirror of a wall."""
        domain = self.scenario.domain
        walls = [axis for axis, wraps in enumerate(domain.periodic if domain else ()) if not wraps]
        for species in self.scenario.species:
            for axis in walls:
                if parity(species.rate, axis) != 0:
                    way = f"one way along {'xyz'[axis]}"
                    return f"a term of {species.name} points {way}, which is not periodic"
            parts = [species.source, *(flux.coefficient for flux in species.fluxes)]
            followed = [tree for part in parts for tree in differentiated(part)]
            followed += [flux.potential for flux in species.fluxes if flux.potential]
            if any(map(self._is_spatial, followed)):
                return f"{species.name} follows the gradient of something that varies in space"
        return None

    @property
    def _varying_diffusivity(self) -> str | None:
        for species in self.scenario.species:
            if any(self.scenario.constant(entry) is None for entry in species.diffusion.values()):
                return f"the diffusivity of {species.name} varies in space"
        return None

    @property
    def _varying_flux(self) -> str | None:
        for species in self.scenario.species:
            if any(self._is_spatial(flux.tree) for flux in species.fluxes):
                return f"a flux of {species.name} varies in space"
        return None

    @property
    def _varying_rate(self) -> str | None:
        for species in self.scenario.species:
            if kinds := self.scenario.depends_on(species.rate) & {"coordinate", "file", "time"}:
                where = "time" if kinds == {"time"} else "space"
                return f"the movement of {species.name} varies in {where}"
        return None

    @property
    def _open_boundary(self) -> str | None:
        for species in self.scenario.species:
            for side in species.boundary:
                place = side if side == "shore" else f"{side} side"
                return f"the {place} does not have zero flux of {species.name}"
        for use in kernel_users(self.scenario):
            if absorbing_edges(self.scenario, use):
                return f"the kernel {use[1]} loses weight at an edge"
        return None

    @property
    def _radial_slope(self) -> str | None:
        """The modes of a disc or a ball diagonalise the Laplacian and kernels, but no slope."""
        domain, name = self.scenario.domain, self._first_with(("slope",))
        is_radial = domain is not None and domain.radial_power > 0
        return f"a term of {name} points along the radius" if name and is_radial else None
