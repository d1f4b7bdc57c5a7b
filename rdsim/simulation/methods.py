"""The method, scheme and stencil to try first, and the refusal of those that cannot serve."""

from rdsim.base.errors import InputError, warn
from rdsim.discretisation.terms.reaction import is_non_lipschitz
from rdsim.model.scenario.model import Scenario
from rdsim.model.scenario.solver import SCHEMES
from rdsim.simulation.moving_methods import response_at_start, scheme_for_transport, widest_order
from rdsim.simulation.noisy_methods import prefers_narrow_stencil, scheme_for_noise
from rdsim.simulation.problem import Choice, Problem
from rdsim.simulation.sharp_fluxes import why_fluxes_need_cells
from rdsim.simulation.start import Start
from rdsim.stepping.stepper import MOST_STEPS, USUAL_TOLERANCE

_TOLERANCE_PER_ACCURACY = 0.1
HIGH_ORDER = 8
_OPEN_GROUND = (
    "a population starts absent in places, where the spectral method's ripples could grow"
)


def first_choice(
    problem: Problem, start: Start, cells: tuple[int, ...], ranks: int
) -> tuple[Choice, str | None]:
    """And why finite differences are used, if the spectral method had to give way."""
    scenario, solver, kind = problem.scenario, problem.scenario.solver, problem.scenario.kind
    obstacle = _check_ranks(scenario, ranks) or kind.why_no_spectral
    scheme = scheme_for_noise(scenario) if kind.has_noise else solver.scheme
    method = solver.method or (SCHEMES[scheme].method if scheme else None)
    reason = None
    if method is None and (solver.order or solver.isotropic):
        method = "fd"
    elif method is None:
        reason = obstacle or _why_not_spectral(scenario, start)
        reason = reason or why_fluxes_need_cells(scenario, start)
        method = "fd" if reason else "spectral"
    elif method == "spectral" and obstacle:
        raise InputError(
            f"solver.method: the spectral method cannot serve, because {obstacle}. "
            'Use "fd", or leave the method and the scheme out.'
        )
    elif method == "spectral" and not solver.sampling and start.has_open_ground:
        warn(f'Check this run against solver.method = "fd": {_OPEN_GROUND}.')
    if kind.has_transport:
        response = response_at_start(problem, cells)
        response.check()
        if method == "fd":
            scheme = scheme or scheme_for_transport(problem, cells, response, ranks)
    scheme = scheme or ("etdrk4" if method == "spectral" else _explicit_scheme(scenario, start))
    if (ranks > 1 or solver.device == "gpu") and not SCHEMES[scheme].is_local:
        raise InputError(
            f"solver.scheme: '{scheme}' needs the whole grid on one CPU. Leave the scheme out."
        )
    order = None
    if method == "fd":
        order = solver.order or _order(scenario, start, scheme, min(cells))
        _check_stencil(order, solver.isotropic, kind.why_no_wide_stencil, min(cells))
    if solver.dt and problem.time.duration > MOST_STEPS * solver.dt:
        raise InputError(
            f"solver.dt: {solver.dt:g} means over {MOST_STEPS:g} steps. Take a larger one."
        )
    tolerance = None
    if SCHEMES[scheme].adaptive and not solver.dt:
        tolerance = solver.tolerance or rounded(_TOLERANCE_PER_ACCURACY * problem.accuracy)
    return Choice(cells, scheme, order, tolerance, solver.dt, solver.sampling or "means"), reason


def _why_not_spectral(scenario: Scenario, start: Start) -> str | None:
    """Its errors reach everywhere at once, and a measured error need not show what they seed."""
    if start.has_open_ground:
        return _OPEN_GROUND
    if scenario.kind.starts_with_jumps:
        return "the initial state has jumps"
    if scenario.kind.why_not_smooth or not start.saddle_levels:
        return scenario.kind.why_not_smooth
    return "a species starts level at a state that can turn unstable, where round-off could grow"


def _explicit_scheme(scenario: Scenario, start: Start) -> str:
    """RKC takes a fixed step of any length, and ends a population that dies in a finite time."""
    can_die = any(is_non_lipschitz(scenario, i) for i in range(len(scenario.species)))
    if can_die or scenario.solver.dt:
        return "rkc"
    # Round-off is no threat at zero, where numbers keep all their digits.
    return "rk4" if any(start.saddle_levels) else "rock4"


def narrow(choice: Choice) -> Choice:
    """The most robust choice on the same grid."""
    scheme = choice.scheme if choice.order and choice.tolerance else "rkc"
    scheme = "heun" if SCHEMES[choice.scheme].takes_noise else scheme
    tolerance = choice.tolerance or USUAL_TOLERANCE
    return choice.but(scheme=scheme, order=2, tolerance=tolerance, dt=None)


def rounded(tolerance: float) -> float:
    return float(f"{tolerance:.2g}")


def _order(scenario: Scenario, start: Start, scheme: str, fewest_cells: int) -> int:
    kind = scenario.kind
    # "euler" is meant to repeat what papers do.
    if (
        kind.why_no_wide_stencil
        or kind.why_not_smooth
        or scenario.solver.isotropic
        or not SCHEMES[scheme].adaptive
        or prefers_narrow_stencil(scenario)
    ):
        return 2
    # These get no time to smooth before the wide stencil takes over.
    if (start.is_from_files and start.is_absent.any()) or (
        kind.has_cross_diffusion and scenario.kind.starts_with_jumps
    ):
        return 2
    widest = widest_order(scenario, start, fewest_cells) if kind.has_transport else HIGH_ORDER
    return min(widest, 2 * fewest_cells)


def _check_ranks(scenario: Scenario, ranks: int) -> str | None:
    if ranks == 1:
        return None
    if scenario.solver.device == "gpu":
        raise InputError('solver.device: a run cannot be split over GPUs. Use "cpu", or one rank.')
    if scenario.domain and len(scenario.domain.size) == 1:
        raise InputError("domain.size: a 1D grid is not split over MPI ranks. Use one rank.")
    if scenario.kind.has_nonlocal:
        raise InputError(
            "species: a kernel, mean or integral needs the whole grid at every step, so the run "
            "cannot be split over MPI ranks. Use one rank, and threads."
        )
    return "the grid is split over MPI ranks"


def _check_stencil(order: int, isotropic: bool, irregular: str | None, fewest_cells: int) -> None:
    if irregular and (order > 2 or isotropic):
        key = "order" if order > 2 else "isotropic"
        raise InputError(
            f"solver.{key}: only the plain second-order stencil can serve, because {irregular}. "
            f"Leave solver.{key} out."
        )
    if isotropic and order > 2:
        raise InputError(f"solver.isotropic: that stencil has order 2, not {order}. Keep one key.")
    if order > 2 * fewest_cells:
        raise InputError(
            f"solver.order: order {order} needs {order // 2} cells along every axis, and one has "
            f"{fewest_cells}. Lower the order or add cells."
        )
