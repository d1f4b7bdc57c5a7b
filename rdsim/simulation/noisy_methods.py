"""The scheme and the stencil for an equation with noise. Schemes that ignore it are refused."""

from rdsim.base.errors import InputError
from rdsim.discretisation.terms.noise import is_demographic
from rdsim.model.scenario.model import Scenario
from rdsim.model.scenario.solver import SCHEMES
from rdsim_kernels.trees import leaves


def scheme_for_noise(scenario: Scenario) -> str:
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


def prefers_narrow_stencil(scenario: Scenario) -> bool:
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
