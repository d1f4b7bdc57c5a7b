"""The memory that convolutions, and the spectral method's derived fields, add to a scheme's."""

from rdsim.model.expressions.operators import OPERATORS, operators_in
from rdsim.model.scenario.model import Scenario

_PER_KERNEL = 10  # fields in float32: a convolution has five in float64


def operator_states(scenario: Scenario, is_spectral: bool) -> float:
    """About how many fields, each the size of one species."""
    kind, count = scenario.kind, len(scenario.species)
    if not (kind.has_nonlocal or (kind.has_transport and is_spectral)) or scenario.domain is None:
        return 0
    found = {leaf for s in scenario.species for leaf in operators_in(s.rate, OPERATORS[:-1])}
    if not is_spectral:
        kernels = sum(leaf[0] == "near" for leaf in found)
        return 2 * len(found) + kernels * _PER_KERNEL / (
            1 + (scenario.solver.precision == "float64")
        )
    fluxes = (flux for species in scenario.species for flux in species.fluxes)
    parts = 2 ** len({flux.axis for flux in fluxes if flux.potential is None})
    complex_copies = (parts - 1) * count * (2 + 5 * min(count, 3))
    return complex_copies + 2 * count + len(found) * len(scenario.domain.size)
