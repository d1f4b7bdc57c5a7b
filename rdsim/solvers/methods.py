"""Choose the method, the scheme and the stencil that suit a problem."""

from dataclasses import dataclass

from rdsim.errors import InputError, warn
from rdsim.scenario.building import SCHEMES
from rdsim.scenario.model import Scenario
from rdsim.solvers.stepper import MOST_STEPS, Settings

_TOLERANCE = 1e-4
_HIGH_ORDER = 8
_MOST_CROSS_DIFFUSING = 6  # species, for the spectral method's matrices
_EMPTY = "a population starts absent in places, where the spectral method's ripples could grow"


@dataclass(frozen=True)
class Traits:
    """What a look at the initial state shows."""

    empty: bool  # a population is absent from a part of the domain
    jumps: bool
    stiff: bool


def choose_settings(
    scenario: Scenario, traits: Traits, fewest_cells: int, ranks: int
) -> tuple[Settings, str | None]:
    """The settings, and a sentence on why, if the default method had to give way."""
    solver, irregular = scenario.solver, _irregularity(scenario)
    obstacle = _check_ranks(scenario, ranks) or irregular or _too_many_cross_terms(scenario)
    rough = _EMPTY if traits.empty else "the initial state is not smooth" if traits.jumps else None
    method = solver.method or SCHEMES.get(solver.scheme or "")
    reason = None
    if method is None and (solver.order or solver.isotropic):
        method = "fd"
    elif method is None:
        reason = obstacle or rough or ("the kinetics are stiff" if traits.stiff else None)
        method = "fd" if reason else "spectral"
    elif method == "spectral" and obstacle:
        raise InputError(
            f"solver.method: the spectral method cannot serve, because {obstacle}. "
            'Use "fd", or leave the method and the scheme out.'
        )
    elif method == "spectral" and traits.empty:
        warn(f'Check this run against solver.method = "fd": {rough}.')
    scheme = solver.scheme or ("etdrk4" if method == "spectral" else "rkc")
    order = None
    if method == "fd":
        # A wide stencil undershoots beside a jump, and "euler" is meant to repeat what papers do.
        narrow = irregular or rough or solver.isotropic or scheme == "euler"
        order = solver.order or (2 if narrow else min(_HIGH_ORDER, 2 * fewest_cells))
        _check_stencil(order, solver.isotropic, irregular, fewest_cells)
    if solver.dt and scenario.time and scenario.time.end > MOST_STEPS * solver.dt:
        raise InputError(
            f"solver.dt: {solver.dt:g} means over {MOST_STEPS:g} steps. Take a larger one."
        )
    tolerance = None if solver.dt or scheme == "euler" else solver.tolerance or _TOLERANCE
    isotropic = solver.isotropic and method == "fd"
    settings = Settings(method, scheme, order, isotropic, tolerance, solver.dt, solver.precision)
    return settings, f"Finite differences are used, because {reason}." if reason else None


def _check_ranks(scenario: Scenario, ranks: int) -> str | None:
    if ranks == 1:
        return None
    if scenario.solver.device == "gpu":
        raise InputError('solver.device: a run cannot be split over GPUs. Use "cpu", or one rank.')
    if scenario.domain and len(scenario.domain.size) == 1:
        raise InputError("domain.size: a 1D grid is not split over MPI ranks. Use one rank.")
    return "the grid is split over MPI ranks"


def _irregularity(scenario: Scenario) -> str | None:
    """What makes the Laplacian more than that of a plain box."""
    if scenario.domain and scenario.domain.mask:
        return "the domain has a mask"
    for species in scenario.species:
        if species.boundary:
            return f"{species.name} has a boundary condition other than zero flux"
        if any(scenario.constant(entry) is None for entry in species.diffusion.values()):
            return f"the diffusivity of {species.name} varies in space"
    return None


def _too_many_cross_terms(scenario: Scenario) -> str | None:
    crossed = any(s.diffusion.keys() - {i} for i, s in enumerate(scenario.species))
    too_many = crossed and len(scenario.species) > _MOST_CROSS_DIFFUSING
    return f"over {_MOST_CROSS_DIFFUSING} species have cross-diffusion" if too_many else None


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
