"""Fluxes and kernels that the spectral method can take, but that finite volumes take better."""

from rdsim.discretisation.spectral.terms import can_steepen, is_spread
from rdsim.model.expressions.operators import all_nodes
from rdsim.model.expressions.switches import switches
from rdsim.model.scenario.model import Scenario
from rdsim.simulation.start import Start


def why_fluxes_need_cells(scenario: Scenario, start: Start) -> str | None:
    """Modes suit what stays smooth. They keep neither a sharp edge nor empty ground empty."""
    if not (scenario.kind.has_transport or scenario.kind.has_nonlocal):
        return None
    for i, species in enumerate(scenario.species):
        fluxes = [scenario.expand(flux.tree) for flux in species.fluxes]
        if any(scenario.depends_on(tree) & {"coordinate", "file"} for tree in fluxes):
            return f"the movement of {species.name} varies in space"
        if any(switches(node, "species") for tree in fluxes for node in all_nodes(tree)):
            return f"a flux of {species.name} has a jump"
        if can_steepen(scenario, i) and not is_spread(scenario, i):
            return f"{species.name} has no diffusion to keep its fronts smooth"
    if start.is_absent.any():
        return "a population starts absent in places, where ripples would make it negative"
    return None
