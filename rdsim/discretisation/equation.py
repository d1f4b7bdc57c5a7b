"""The equation on a grid: all that a scheme, or anything else that solves it, needs to know."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType

import numpy as np
from numpy.typing import NDArray

from rdsim.base.errors import InputError
from rdsim.discretisation.formulas import Formulas, interned
from rdsim.discretisation.habitat import REACH
from rdsim.discretisation.lowering import Auxiliary, Lowering, Operator
from rdsim.discretisation.movement.pace import pace_terms
from rdsim.discretisation.sampling import Sampler
from rdsim.discretisation.spectral.terms import spectral_terms
from rdsim.discretisation.stencils import Stencil
from rdsim.discretisation.subcell import subcell_errors
from rdsim.discretisation.switching import Timetable
from rdsim.discretisation.terms import (
    Summand,
    delays,
    diffusion,
    nonlocal_terms,
    reaction,
    shore,
    sides,
    thresholds,
    transport,
)
from rdsim.discretisation.terms.noise import forcings
from rdsim.model.grid import Grid
from rdsim.model.scenario.model import AXES, Scenario
from rdsim.model.scenario.solver import ORDERS
from rdsim_kernels.fields import places
from rdsim_kernels.terms import ZERO
from rdsim_kernels.trees import leaves

Array = NDArray[np.float64]
Kind = Callable[[Lowering], list[Summand]]

_REACTION: list[Kind] = [reaction.summands]
_FLUX: list[Kind] = [diffusion.summands, thresholds.summands]  # all that reads other cells
_BOUNDARY: list[Kind] = [sides.summands, shore.summands]
# What lowers each kind of operator leaf. It is asked once for each distinct leaf.
_OPERATORS: dict[str, Operator] = {"delay": delays.lower}
_IN_CELLS: dict[str, Operator] = {
    **dict.fromkeys(("slope", "divergence"), transport.lower_derivative),
    **dict.fromkeys(("mean", "integral"), nonlocal_terms.lower_sum),
    "near": nonlocal_terms.lower_near,
}


@dataclass(frozen=True, eq=False)
class Equation:
    """du/dt = reaction + flux + boundary, in the cells of a sampler's window.

    ``formulas`` has the three kinds of term, and ``scalars`` and ``maps`` the values that they
    read. Without a ``stencil`` the method is spectral, and the flux is left to the modes.
    """

    sampler: Sampler
    stencil: Stencil | None
    formulas: Formulas
    scalars: tuple[float, ...]
    maps: tuple[Array, ...]
    stiffest_diffusion: Array  # k² D for the shortest wave, in the cell where each is greatest
    non_lipschitz: frozenset[int]  # populations that can die out in a finite time
    weights: Array | None  # of the cells in a total, where they differ in size
    timetable: Timetable
    warnings: tuple[str, ...]
    auxiliaries: tuple[Auxiliary, ...] = ()  # in the order in which they are worked out
    lags: tuple[delays.Lag, ...] = ()

    @property
    def scenario(self) -> Scenario:
        return self.sampler.scenario

    @property
    def grid(self) -> Grid:
        return self.sampler.grid

    @property
    def parameters(self) -> Mapping[str, float]:
        return MappingProxyType(self.scenario.parameters)

    @functools.cached_property
    def reaches(self) -> tuple[int, ...]:
        """The cells to each side that a kernel may read, along each axis."""
        formulas, least = self.formulas, self.stencil.reach if self.stencil else 0
        trees = [s.value for s in formulas.transport] + [a.argument for a in self.auxiliaries]
        used = (leaf for tree in (*trees, *formulas.pace) if tree for leaf in leaves(tree))
        offsets = [leaf[3] for leaf in used if leaf[0] == "cell"]
        return tuple(
            max([least, *(abs(offset[place]) for offset in offsets)])
            for place in places(len(self.grid.cells))
        )

    @property
    def reach(self) -> int:
        return max(self.reaches)

    @functools.cached_property
    def diffusion(self) -> Array:
        """D, where it is the same everywhere."""
        return self.scenario.diffusion_matrix()

    def subcell_errors(self, times: Sequence[float], states: Sequence[Array]) -> Array:
        """Return each species' r.m.s. error from what varies unseen within the cells.

        It is that of the last of some states of the whole grid, the first being the start.
        """
        return subcell_errors(self.sampler, times, states)


def discretise(sampler: Sampler, stencil: Stencil | None) -> Equation:
    wide, window = sampler.widened(REACH + (stencil.reach if stencil else 0))
    operators = _OPERATORS | (_IN_CELLS if stencil else {})
    lowering, scenario = Lowering(wide, stencil, operators), sampler.scenario

    def gathered(kinds: Sequence[Kind]) -> tuple[Summand, ...]:
        return tuple(summand for kind in kinds for summand in kind(lowering))

    inside, species = lowering.inside, list(enumerate(scenario.species))
    local, flux, boundary = map(gathered, (_REACTION, _FLUX if stencil else [], _BOUNDARY))
    moving, pace = gathered([transport.summands] if stencil else []), pace_terms(lowering)
    noise, spectral = forcings(lowering), spectral_terms(lowering)
    formulas = Formulas(
        lowering.count,
        local,
        flux,
        boundary,
        inside,
        frozenset(lowering.constants),
        len(lowering.scalars),
        frozenset(i for i, s in species if i in reaction.under_roots(scenario, s.reaction)),
        frozenset((i, j) for i, s in species for j, d in s.diffusion.items() if d != ZERO),
        scenario.solver.precision,
        moving,
        pace,
        noise=noise,
        spectral=spectral,
        far_couplings=nonlocal_terms.far_couplings(lowering),
    )
    stiffest = np.zeros((lowering.count,) * 2)
    for place, rates in lowering.stiffness.items():
        own = rates[window] if np.ndim(rates) else np.array(rates)
        stiffest[place] = own.flat[np.abs(own).argmax()]
    stiffest.setflags(write=False)
    equation = Equation(
        sampler,
        stencil,
        interned(formulas),
        tuple(lowering.scalars),
        tuple(values[window] for values in lowering.maps),
        stiffest,
        frozenset(i for i, _ in species if reaction.is_non_lipschitz(scenario, i)),
        lowering.habitat.capacities[window] if lowering.habitat.has_weights else None,
        Timetable(sampler, tuple(lowering.timed), tuple(lowering.switch_times)),
        tuple(lowering.warnings),
        tuple(lowering.auxiliaries),
        lags=tuple(lowering.shared.get("lags", ())),
    )
    if stencil and scenario.kind.has_transport:
        _check_reach(equation, stencil)
    return equation


def _check_reach(equation: Equation, stencil: Stencil) -> None:
    if stencil.isotropic:
        raise InputError(
            "solver.isotropic: this option is only for plain diffusion, and "
            f"{equation.scenario.kind.why_not_plain}. Leave solver.isotropic out."
        )
    if stencil.order > 2 and equation.reach > max(ORDERS) // 2:
        raise InputError(
            f"solver.order: at order {stencil.order} the nested derivatives would read "
            f"{equation.reach} cells to each side, and the most is {max(ORDERS) // 2}. Lower it."
        )
    for name, reach, cells in zip(AXES, equation.reaches, equation.grid.cells, strict=False):
        if reach > cells:
            raise InputError(
                f"domain.cells: the derivatives need {reach} cells along {name}, and it has "
                f"{cells}. Add cells, or leave that axis out."
            )
