"""What theory leaves out of a scenario, in words. No term may be dropped in silence."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from rdsim.model.scenario.model import Scenario
from rdsim.theory.analysis.wave_dispersion import WaveDispersion

if TYPE_CHECKING:
    from rdsim.theory.analysis.equilibrium import Equilibrium


def left_out(scenario: Scenario) -> Iterator[str]:
    """What no deterministic theory of the equations holds."""
    if noisy := [species.name for species in scenario.species if species.noise]:
        yield (
            f"The noise of {' and '.join(noisy)} is left out of the states and their growth rates: "
            "these are of the equations without it."
        )
    if scenario.kind.has_events:
        yield (
            "The events are left out: this is the theory of the time between them. Repeated "
            "events may well change what is stable."
        )


def of_waves(scenario: Scenario) -> Iterator[str]:
    if scenario.kind.has_nonlocal and scenario.kernels and scenario.domain is None:
        yield "Kernels are taken on a line, since there is no domain to give the dimension."


def of_state(scenario: Scenario, state: "Equilibrium") -> Iterator[str]:
    """The parts of `analyze` that are for reaction and diffusion alone, or that met a limit."""
    dispersion, reason = state.dispersion, scenario.kind.why_not_reaction_diffusion
    if dispersion is None or reason is None:
        return
    parts = "the critical diffusivity and the amplitude equations"
    if len(scenario.species) == 2 and not state.turing_conditions:
        parts = f"the four Turing conditions, {parts}"
    yield (
        f"{parts[0].upper()}{parts[1:]} do not apply, because {reason}. "
        "'rdsim bifurcate' finds the onset in any parameter."
    )
    if not isinstance(dispersion, WaveDispersion):
        return
    if scenario.domain and dispersion.waves.odd_axes and state.why_no_modes:
        yield (
            "The states and their waves are those of an unbounded habitat. In this one, the sides "
            "bend the profile, and a current may carry a growing wave out."
        )
    if dispersion.untold_from < np.inf:
        yield (
            f"From k² = {dispersion.untold_from:.4g} on, a kernel's bands and gaps are too many "
            "to list, and are given as one band."
        )
    k2 = np.linspace(0, 1, 17) ** 2 * dispersion.k2_of_interest
    if len(dispersion.waves.delays) and not dispersion.waves.resolves(dispersion.vectors(k2)):
        yield (
            "A delay spans so many oscillations that only the roots about one frequency are "
            "examined. Another may grow faster."
        )
