"""The scheme and the stencil for finite volumes, where species move by more than diffusion."""

import math
from typing import Any

from numpy.typing import NDArray

from rdsim.discretisation.movement.symbols import symbol
from rdsim.discretisation.terms.reaction import is_non_lipschitz
from rdsim.model.expressions.operators import DERIVATIVES, derivative_order, operands, operators_in
from rdsim.model.expressions.switches import switches
from rdsim.model.scenario.model import Scenario
from rdsim.simulation.problem import Choice, Problem
from rdsim.simulation.response import Response
from rdsim.simulation.start import Start

_LOOKED_AT = 4096  # cells
_WIDEST, _WIDEST_NESTED = 6, 4
_MOST_FACTORISED = (2**22, 2**17, 2**13)  # unknowns, by the number of dimensions
# The run's length times the fastest decay, beyond which sparse factorisations cost
# less than the stages of RKC.
_BEYOND_STAGES = 1.5e8
_BARE = 1e-4  # of a population's greatest density: about an implicit step's error
_CARRIED = 0.25  # a current's rate over diffusion's, on a grid: there the cell's Péclet number is ½


def response_at_start(problem: Problem, cells: tuple[int, ...]) -> Response:
    sampler = problem.sampler(problem.grid(cells).coarsened(_LOOKED_AT).cells)
    return Response(sampler, sampler.initial_state())


def highest_derivative(scenario: Scenario) -> int:
    return max(derivative_order(scenario.expand(species.rate)) for species in scenario.species)


def wants_factorising(problem: Problem, cells: tuple[int, ...]) -> bool:
    """Whether derivatives of third or fourth order are best taken implicitly on this grid."""
    scenario, spacing = problem.scenario, problem.grid(cells).spacing
    count = len(scenario.species)
    if scenario.solver.device != "cpu" or highest_derivative(scenario) < 3:
        return False
    if math.prod(cells) * count > _MOST_FACTORISED[len(cells) - 1]:
        return False
    if len(cells) == 1:
        return True
    response = response_at_start(problem, cells)
    fastest = max(response.rate(i, 4, spacing) for i in range(count))
    return fastest * problem.time.duration > _BEYOND_STAGES


def scheme_for_transport(
    problem: Problem, cells: tuple[int, ...], response: Response, ranks: int
) -> str | None:
    """None where those for diffusion serve."""
    scenario, spacing = problem.scenario, problem.grid(cells).spacing
    if ranks == 1 and wants_factorising(problem, cells):
        return "rosenbrock"
    if highest_derivative(scenario) == 4:
        return "rkc"
    is_carried = any(
        _is_carried(scenario, i)
        and response.rate(i, 1, spacing) >= _CARRIED * response.rate(i, 2, spacing)
        for i in range(len(scenario.species))
    )
    can_die = any(is_non_lipschitz(scenario, i) for i in range(len(scenario.species)))
    return "ssprk" if is_carried and not (scenario.solver.dt or can_die) else None


def has_bare_ground(problem: Problem, choice: Choice, state: NDArray[Any]) -> bool:
    """Whether a population with fluxes is absent in places. An implicit step's error reaches
    everywhere, and would make it negative there.
    """
    inside = problem.sampler(choice.cells, choice.sampling).volumes > 0
    return any(
        field[inside].min() < _BARE * field.max()
        for species, field in zip(problem.scenario.species, state, strict=True)
        if species.fluxes and not species.signed
    )


def widest_order(scenario: Scenario, start: Start, fewest_cells: int) -> int:
    """Only second order is limited, and keeps an empty place empty."""
    for i, species in enumerate(scenario.species):
        parts = [
            scenario.expand(t) for f in species.fluxes for t in (f.coefficient, f.potential) if t
        ]
        if any(switches(part, kind) for part in parts for kind in ("species", "coordinate")):
            return 2
        is_smoothed = species.signed and derivative_order(species.rate) > 2
        if _is_carried(scenario, i) and not is_smoothed:
            return 2
        is_sharp = start.is_absent[i].any() or scenario.kind.starts_with_jumps
        if species.fluxes and not species.signed and is_sharp:
            return 2
    if fewest_cells < _WIDEST:
        return 2
    return _WIDEST_NESTED if _is_nested(scenario) else _WIDEST


def _is_nested(scenario: Scenario) -> bool:
    operators = (o for s in scenario.species for o in operators_in(s.rate, DERIVATIVES))
    return any(operators_in(part, DERIVATIVES) for o in operators for part in operands(o))


def _is_carried(scenario: Scenario, species: int) -> bool:
    """Whether its rate has its own first derivative."""
    rate = scenario.expand(scenario.species[species].rate)
    if not operators_in(rate, DERIVATIVES) or scenario.domain is None:
        return False
    entries = symbol(rate, len(scenario.domain.size))
    return any(j == species and sum(orders) == 1 for j, orders in entries)
