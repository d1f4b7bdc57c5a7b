"""The method, scheme and stencil to start with, and the refusal of those that cannot serve.

What a scheme can do is in ``SCHEMES``, and what the terms need is in the scenario's ``kind``.
"""

import math
from typing import Any

from numpy.typing import NDArray

from rdsim.base.errors import InputError, warn
from rdsim.discretisation.movement.symbols import symbol
from rdsim.discretisation.spectral.terms import can_steepen, is_spread
from rdsim.discretisation.terms.noise import is_demographic
from rdsim.discretisation.terms.reaction import is_non_lipschitz
from rdsim.model.expressions.operators import (
    DERIVATIVES,
    all_nodes,
    derivative_order,
    operands,
    operators_in,
)
from rdsim.model.expressions.switches import switches
from rdsim.model.scenario.model import Scenario
from rdsim.model.scenario.solver import SCHEMES
from rdsim.simulation.problem import Choice, Problem
from rdsim.simulation.response import Response
from rdsim.simulation.scales import Scales
from rdsim.stepping.stepper import MOST_STEPS, USUAL_TOLERANCE
from rdsim_kernels.trees import leaves

_TOLERANCE_PER_ACCURACY = 0.1
HIGH_ORDER = 8
_OPEN_GROUND = (
    "a population starts absent in places, where the spectral method's ripples could grow"
)
_WIDE_HABITAT = 50.0  # radians of the ample wavenumber: twenty times a front's thickness
_LOOKED_AT = 4096  # cells
_WIDEST = 6  # the order of a flux
_WIDEST_NESTED = 4  # the same, where a derivative holds another
_MOST_FACTORISED = (2**22, 2**17, 2**13)  # unknowns, by the number of dimensions
# The run's length times the fastest decay, beyond which sparse factorisations cost
# less than the stages of RKC.
_BEYOND_STAGES = 1.5e8
_BARE = 1e-4  # of a population's greatest density: about an implicit step's error
_CARRIED = 0.25  # a current's rate over diffusion's, on a grid: there the cell's Péclet number is ½


def first_choice(
    problem: Problem, scales: Scales, cells: tuple[int, ...], ranks: int
) -> tuple[Choice, str | None]:
    """And why finite differences are used, if the spectral method had to give way."""
    scenario, solver, kind = problem.scenario, problem.scenario.solver, problem.scenario.kind
    obstacle = _check_ranks(scenario, ranks) or kind.why_no_spectral
    scheme = _scheme_for_noise(scenario) if kind.has_noise else solver.scheme
    method = solver.method or (SCHEMES[scheme].method if scheme else None)
    reason = None
    if method is None and (solver.order or solver.isotropic):
        method = "fd"
    elif method is None:
        reason = obstacle or _why_not_spectral(scenario, scales)
        reason = reason or _why_fluxes_need_cells(scenario, scales)
        method = "fd" if reason else "spectral"
    elif method == "spectral" and obstacle:
        raise InputError(
            f'solver.method: the spectral method cannot be used, because {obstacle}. Use "fd", or '
            "leave the method and the scheme out."
        )
    elif method == "spectral" and not solver.sampling and scales.has_open_ground:
        warn(f'Check this run against solver.method = "fd": {_OPEN_GROUND}.')
    if kind.has_transport:
        response = _response_at_start(problem, cells)
        response.check()
        if method == "fd":
            scheme = scheme or _scheme_for_transport(problem, cells, response, ranks)
    scheme = scheme or ("etdrk4" if method == "spectral" else _explicit_scheme(scenario, scales))
    if (ranks > 1 or solver.device == "gpu") and not SCHEMES[scheme].is_local:
        raise InputError(
            f"solver.scheme: '{scheme}' needs the whole grid on one CPU. Leave the scheme out."
        )
    order = None
    if method == "fd":
        order = solver.order or _order(problem, scales, scheme, min(cells))
        _check_stencil(order, scenario, min(cells))
    if solver.dt and problem.time.duration > MOST_STEPS * solver.dt:
        raise InputError(
            f"solver.dt: {solver.dt:g} means over {MOST_STEPS:g} steps. Take a larger one."
        )
    tolerance = None
    if SCHEMES[scheme].adaptive and not solver.dt:
        tolerance = solver.tolerance or rounded(_TOLERANCE_PER_ACCURACY * problem.accuracy)
    return Choice(cells, scheme, order, tolerance, solver.dt, solver.sampling or "means"), reason


def _why_not_spectral(scenario: Scenario, scales: Scales) -> str | None:
    """Its errors reach everywhere at once, and a measured error need not show what they seed."""
    if scales.has_open_ground:
        return _OPEN_GROUND
    if _can_die_out(scenario):
        return "a rate takes the root of a dying population, which ripples would make negative"
    if scenario.kind.starts_with_jumps:
        return "the initial state has jumps"
    if scenario.kind.why_not_smooth or not scales.saddle_levels:
        return scenario.kind.why_not_smooth
    return "a species starts uniform at a state where rounding errors could grow"


def _explicit_scheme(scenario: Scenario, scales: Scales) -> str:
    """RKC takes a fixed step of any length, and ends a population that dies in a finite time."""
    if _can_die_out(scenario) or scenario.solver.dt:
        return "rkc"
    # Round-off is no threat at zero, where numbers keep all their digits.
    return "rk4" if any(scales.saddle_levels) else "rock4"


def _can_die_out(scenario: Scenario) -> bool:
    return any(is_non_lipschitz(scenario, i) for i in range(len(scenario.species)))


def narrow(choice: Choice) -> Choice:
    """Return the most robust choice on the same grid."""
    scheme = choice.scheme if choice.order and choice.tolerance else "rkc"
    scheme = "heun" if SCHEMES[choice.scheme].takes_noise else scheme
    tolerance = choice.tolerance or USUAL_TOLERANCE
    return choice.but(scheme=scheme, order=2, tolerance=tolerance, dt=None)


def rounded(tolerance: float) -> float:
    return float(f"{tolerance:.2g}")


def _order(problem: Problem, scales: Scales, scheme: str, fewest_cells: int) -> int:
    scenario, kind = problem.scenario, problem.scenario.kind
    # "euler" is meant to repeat what papers do.
    if (
        kind.why_no_wide_stencil
        or (kind.why_mixed_order and not _has_wide_interior(problem, scales))
        or kind.why_not_smooth
        or _can_die_out(scenario)
        or scenario.solver.isotropic
        or not SCHEMES[scheme].adaptive
        or _prefers_narrow_stencil(scenario)
    ):
        return 2
    # These get no time to smooth before the wide stencil takes over.
    if (scales.is_from_files and scales.is_absent.any()) or (
        kind.has_cross_diffusion and scenario.kind.starts_with_jumps
    ):
        return 2
    widest = _widest_order(scenario, scales, fewest_cells) if kind.has_transport else HIGH_ORDER
    return min(widest, 2 * fewest_cells)


def _has_wide_interior(problem: Problem, scales: Scales) -> bool:
    """Say whether mixed order wins: fronts or waves far smaller than the habitat set the error."""
    size, wavenumber = problem.domain.size, scales.ample_wavenumber
    if problem.has_rough_ground or problem.scenario.solver.dt:  # which may suit order 2 alone
        return False
    if problem.cells and max(problem.grid(problem.cells).spacing) * wavenumber > math.pi:
        return False  # such cells do not hold a front, and it would have ripples
    return max(size) * wavenumber > _WIDE_HABITAT


def _check_ranks(scenario: Scenario, ranks: int) -> str | None:
    if ranks == 1:
        return None
    if scenario.solver.device == "gpu":
        raise InputError('solver.device: a run cannot be split over GPUs. Use "cpu", or one rank.')
    if scenario.domain and len(scenario.domain.size) == 1:
        raise InputError("domain.size: a 1D grid is not split over MPI ranks. Use one rank.")
    if scenario.kind.has_nonlocal or scenario.kind.has_kernel_events:
        raise InputError(
            "species: a kernel, mean or integral needs the whole grid at every step, so the run "
            "cannot be split over MPI ranks. Use one rank, and threads."
        )
    return "the grid is split over MPI ranks"


def _check_stencil(order: int, scenario: Scenario, fewest_cells: int) -> None:
    kind, isotropic = scenario.kind, scenario.solver.isotropic
    irregular = kind.why_no_wide_stencil or (kind.why_mixed_order if isotropic else None)
    if irregular and (order > 2 or isotropic):
        key = "order" if order > 2 else "isotropic"
        raise InputError(
            f"solver.{key}: only plain second-order differences can be used, because {irregular}. "
            f"Leave solver.{key} out."
        )
    if isotropic and order > 2:
        raise InputError(f"solver.isotropic: that stencil has order 2, not {order}. Keep one key.")
    if order > HIGH_ORDER and kind.why_mixed_order:  # it would reach across a fence
        raise InputError(
            f"solver.order: the most is {HIGH_ORDER}, because {kind.why_mixed_order}. Lower it."
        )
    if order > 2 * fewest_cells:
        raise InputError(
            f"solver.order: order {order} needs {order // 2} cells along every axis, and one has "
            f"{fewest_cells}. Lower the order or add cells."
        )


def _scheme_for_noise(scenario: Scenario) -> str:
    """Explicit Euler with noise is the Euler-Maruyama scheme."""
    solver = scenario.solver
    scheme = "maruyama" if solver.scheme == "euler" else solver.scheme or "heun"
    name = next(species.name for species in scenario.species if species.noise)
    if not SCHEMES[scheme].takes_noise or solver.method == "spectral":
        key, what = ("scheme", solver.scheme) if solver.scheme else ("method", solver.method)
        raise InputError(
            f"solver.{key}: '{what}' is for equations without noise, and that of {name} has some. "
            f'Leave solver.{key} out, or give solver.scheme = "heun" or "maruyama".'
        )
    for i, species in enumerate(scenario.species):
        if is_demographic(scenario, i) and (solver.order or 2) > 2:
            raise InputError(
                f"solver.order: the noise of {species.name} empties cells, beside which order "
                f"{solver.order} would make it negative. Leave solver.order out."
            )
    return scheme


def _prefers_narrow_stencil(scenario: Scenario) -> bool:
    """It keeps a rough population positive. On a line it also has the better variance under white
    noise, since what it adds to the shortest waves makes up for those that no grid holds. And a
    given step is likelier to be stable with it.
    """
    is_line = scenario.domain is not None and len(scenario.domain.size) == 1
    return any(
        scenario.solver.dt
        or is_demographic(scenario, i)
        or (noise.length is None and (is_line or ("species", i) in leaves(noise.factor)))
        for i, noise in enumerate(species.noise for species in scenario.species)
        if noise
    )


def _why_fluxes_need_cells(scenario: Scenario, scales: Scales) -> str | None:
    """Modes suit what stays smooth. They keep neither a sharp edge nor empty ground empty."""
    if not (scenario.kind.has_transport or scenario.kind.has_nonlocal):
        return None
    for i, species in enumerate(scenario.species):
        fluxes = [scenario.expand(flux.tree) for flux in species.fluxes]
        if any(scenario.depends_on(tree) & {"coordinate", "file"} for tree in fluxes):
            return f"the movement of {species.name} varies in space"
        is_on_ground = scenario.depends_on(species.source) & {"coordinate", "file"}
        if is_on_ground and derivative_order(species.source) == 2:
            return f"the spreading of {species.name} has a factor that varies in space"
        if any(switches(node, "species") for tree in fluxes for node in all_nodes(tree)):
            return f"a flux of {species.name} has a jump"
        if can_steepen(scenario, i) and not is_spread(scenario, i):
            return f"{species.name} has no diffusion to keep its fronts smooth"
    if scales.is_absent.any():
        return "a population starts absent in places, where ripples would make it negative"
    return None


def _response_at_start(problem: Problem, cells: tuple[int, ...]) -> Response:
    sampler = problem.sampler(problem.grid(cells).coarsened(_LOOKED_AT).cells)
    return Response(sampler, sampler.initial_state())


def _highest_derivative(scenario: Scenario) -> int:
    return max(derivative_order(scenario.expand(species.rate)) for species in scenario.species)


def wants_factorising(problem: Problem, cells: tuple[int, ...]) -> bool:
    """Say whether derivatives of third or fourth order are best taken implicitly on this grid."""
    scenario, spacing = problem.scenario, problem.grid(cells).spacing
    count = len(scenario.species)
    if scenario.solver.device != "cpu" or _highest_derivative(scenario) < 3:
        return False
    if math.prod(cells) * count > _MOST_FACTORISED[len(cells) - 1]:
        return False
    if len(cells) == 1:
        return True
    response = _response_at_start(problem, cells)
    fastest = max(response.rate(i, 4, spacing) for i in range(count))
    return fastest * problem.time.duration > _BEYOND_STAGES


def _scheme_for_transport(
    problem: Problem, cells: tuple[int, ...], response: Response, ranks: int
) -> str | None:
    """Return a scheme's name, or None where those for diffusion serve."""
    scenario, spacing = problem.scenario, problem.grid(cells).spacing
    if ranks == 1 and wants_factorising(problem, cells):
        return "rosenbrock"
    if _highest_derivative(scenario) == 4:
        return "rkc"
    is_carried = any(
        _is_carried(scenario, i)
        and response.rate(i, 1, spacing) >= _CARRIED * response.rate(i, 2, spacing)
        for i in range(len(scenario.species))
    )
    return "ssprk" if is_carried and not (scenario.solver.dt or _can_die_out(scenario)) else None


def has_bare_ground(problem: Problem, choice: Choice, state: NDArray[Any]) -> bool:
    """Say whether a population with fluxes is absent in places.

    An implicit step's error reaches everywhere, and would make it negative there.
    """
    inside = problem.sampler(choice.cells, choice.sampling).volumes > 0
    return any(
        field[inside].min() < _BARE * field.max()
        for species, field in zip(problem.scenario.species, state, strict=True)
        if species.fluxes and not species.signed
    )


def _widest_order(scenario: Scenario, scales: Scales, fewest_cells: int) -> int:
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
        is_sharp = scales.is_absent[i].any() or scenario.kind.starts_with_jumps
        if species.fluxes and not species.signed and is_sharp:
            return 2
    if fewest_cells < _WIDEST:
        return 2
    return _WIDEST_NESTED if _is_nested(scenario) else _WIDEST


def _is_nested(scenario: Scenario) -> bool:
    operators = (o for s in scenario.species for o in operators_in(s.rate, DERIVATIVES))
    return any(operators_in(part, DERIVATIVES) for o in operators for part in operands(o))


def _is_carried(scenario: Scenario, species: int) -> bool:
    """Say whether its rate has its own first derivative."""
    rate = scenario.expand(scenario.species[species].rate)
    if not operators_in(rate, DERIVATIVES) or scenario.domain is None:
        return False
    entries = symbol(rate, len(scenario.domain.size))
    return any(j == species and sum(orders) == 1 for j, orders in entries)
