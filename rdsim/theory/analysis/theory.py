"""Everything that the equations predict, gathered for one scenario."""

import dataclasses
import functools
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from rdsim.base.presenting import Block, Presentable
from rdsim.model.scenario.loading import Source, load
from rdsim.model.scenario.model import Scenario
from rdsim.theory.analysis import report
from rdsim.theory.analysis.allee import AlleeEffect, allee_effect
from rdsim.theory.analysis.conservation import Conservation
from rdsim.theory.analysis.dispersion import Band
from rdsim.theory.analysis.equilibria import Continuum
from rdsim.theory.analysis.equilibrium import Equilibrium
from rdsim.theory.analysis.generations import Generations
from rdsim.theory.analysis.invasion import Invasion
from rdsim.theory.analysis.persistence import NotCovered
from rdsim.theory.analysis.states import States
from rdsim.theory.noise import NoiseSpectrum, why_no_spectrum
from rdsim.theory.noise_limits import limit_note

if TYPE_CHECKING:
    from rdsim.theory.analysis.equilibrium import Equilibrium


def left_out(scenario: Scenario) -> Iterator[str]:
    """Yield what no deterministic theory of the equations holds."""
    if noisy := [species.name for species in scenario.species if species.noise]:
        yield (
            f"The noise of {' and '.join(noisy)} is left out of the states and their growth "
            "rates: these apply to the equations without it."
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
    """Yield the parts of `analyze` that are for reaction and diffusion alone, or that
    met a limit.
    """
    dispersion, reason = state.dispersion, scenario.kind.why_not_reaction_diffusion
    if dispersion is None or reason is None:
        return
    parts = "the critical diffusivity and the amplitude equations"
    if len(scenario.species) == 2 and not state.turing_conditions:
        parts = f"the four Turing conditions, {parts}"
    yield (
        f"{parts[0].upper()}{parts[1:]} do not apply, because {reason}. "
        "'rdsim bifurcate' finds the onset in any parameter, with its amplitude equations."
    )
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


def analyze(source: Source) -> "Theory":
    """Return the equilibria of a scenario, their stability, and the waves that grow on them.

    Args:
        source: A scenario, a built-in's name, a TOML file or a dict. Only species and parameters
            are needed. `initial` fixes the conserved totals and the reference state, and
            `[domain]` the modes.
    """
    return Theory(load(source))


class Theory(Presentable):
    """Linear theory of a scenario. Each part is worked out when it is first asked for.

    Attributes:
        scenario: What was analysed.
    """

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario

    @functools.cached_property
    def equilibria(self) -> list[Equilibrium]:
        """The isolated uniform states in ascending order, with the run's totals if it keeps any.

        A point of a continuum comes last, if `equilibrium` names it or the run starts beside it.
        """
        return self._states.equilibria if self._states else []

    @functools.cached_property
    def continua(self) -> list[Continuum]:
        """The lines and regions that consist of equilibria, whatever their totals."""
        return self._states.of_kinetics.continua if self._states else []

    @functools.cached_property
    def reference(self) -> Equilibrium | None:
        """The state that `NAME_eq` means, and that a run is compared with."""
        return self._states.choice[0] if self._states else None

    @functools.cached_property
    def reference_note(self) -> str | None:
        """Why that state was taken, unless the choice was plain."""
        return self._states.choice[1] if self._states else None

    @property
    def starts_beside(self) -> bool:
        """Whether the initial state is near the reference over most of the habitat."""
        beside = self._states.beside if self._states else None
        return beside is not None and beside is self.reference

    @property
    def background(self) -> Equilibrium | None:
        """The state that fills most of the habitat at first, and that a front would run into."""
        return self._states.background if self._states else None

    @property
    def conservation(self) -> Conservation:
        """The totals that the kinetics and the boundary conditions keep; maybe none."""
        if self._states:
            return self._states.conservation
        names = self.scenario.species_names
        return Conservation(names, np.zeros((0, len(names))), None)

    @property
    def band(self) -> Band | None:
        """The edges k1² and k2² of the unstable band at the reference equilibrium."""
        return self.reference.band if self.reference else None

    @functools.cached_property
    def invasions(self) -> list[Invasion]:
        """How each absent species fares when rare, at each state that lacks one.

        Where events disperse the species, the states are those of whole generations.
        """
        if self.scenario.kind.has_kernel_events:
            return self._by_generations[0]
        residents, background = list(self.equilibria), self.background
        if background and background.invasions and background not in residents:
            # A release adds to the totals, but its front meets the state that was there before.
            invaders = [invasion.invader for invasion in background.invasions]
            others = (e for e in residents if [i.invader for i in e.invasions] != invaders)
            residents = [background, *others]
        return [invasion for resident in residents for invasion in resident.invasions]

    @functools.cached_property
    def noise(self) -> NoiseSpectrum | None:
        """The linear-noise spectrum at the reference equilibrium, where there is one."""
        scenario, state = self.scenario, self.reference
        applies = scenario.kind.has_noise and not why_no_spectrum(scenario, state)
        return NoiseSpectrum(scenario, state) if applies and state else None

    @functools.cached_property
    def allee_effects(self) -> dict[str, AlleeEffect]:
        """The Allee effect of each population, judged on the state that it invades."""
        if self._states is None or self.scenario.kind.has_kernel_events:
            return {}
        effects = {
            name: allee_effect(self._states.kinetics, i, self.equilibria)
            for i, name in enumerate(self.scenario.species_names)
        }
        return {name: effect for name, effect in effects.items() if effect}

    @functools.cached_property
    def notes(self) -> list[str]:
        """The region that was searched, and what could not be done."""
        notes = [*self._notes_on_kinetics, *of_waves(self.scenario)]
        if self.scenario.kind.why_not_reaction_diffusion:
            notes += of_state(self.scenario, self.reference) if self.reference else []
        if self.scenario.kind.has_kernel_events:
            notes.append(self._by_generations[1])
        if self.scenario.kind.has_noise and not self.noise:
            reason = why_no_spectrum(self.scenario, self.reference)
            notes.append(f"There is no linear-noise spectrum, because {reason}.")
        return [*notes, *filter(None, [limit_note(self.scenario)])]

    def to_dict(self) -> dict[str, Any]:
        """Return what `rdsim analyze --json` prints."""
        return {
            "scenario": self.scenario.name,
            "parameters": dict(self.scenario.parameters),
            "equilibria": [equilibrium.to_dict() for equilibrium in self.equilibria],
            "continua": [continuum.to_dict() for continuum in self.continua],
            "conservation": self.conservation.to_list(),
            "reference": _in_full(self.reference) if self.reference else None,
            "invasions": [dataclasses.asdict(invasion) for invasion in self.invasions],
            "allee_effects": {n: e.to_dict() for n, e in self.allee_effects.items()},
            "noise": self.noise.to_dict() if self.noise else None,
            "notes": [*self.notes, *filter(None, [self.reference_note])],
        }

    @property
    def _notes_on_kinetics(self) -> list[str]:
        notes = list(self._states.found.notes) if self._states else []
        if reason := self.scenario.kind.why_no_dispersion:
            notes.append(
                f"Linear theory does not apply: {reason}. "
                "Set what varies to a number to analyse one place and time."
            )
        return [*notes, *left_out(self.scenario)]

    @functools.cached_property
    def _by_generations(self) -> tuple[list[Invasion], str]:
        """The invasions of an integrodifference model, and a note on what they cover."""
        try:
            return Generations(self.scenario).invasions(), (
                "The invasions do count the events. Their rates and speeds are means over a whole "
                "period, and a resident is listed only if it is at rest between the events."
            )
        except NotCovered as reason:
            return [], f"Invasions are not worked out, because {reason}."

    @functools.cached_property
    def _states(self) -> States | None:
        return None if self.scenario.kind.why_no_equilibria else States(self.scenario)

    def _blocks(self) -> Iterable[Block]:
        if self._states and self.equilibria:
            yield report.conclusion(self.equilibria, self.reference) + "\n"
        yield repr(self.scenario)
        if self._states:
            yield from self._about_equilibria(self._states)
        yield from self.notes
        yield from report.allee_sentences(self.allee_effects)
        if self.invasions:
            yield from report.invasion_blocks(self.invasions)
        if self.reference_note:
            yield self.reference_note
        if self.reference:
            yield ""
            yield from self.reference._blocks()
        if self.noise:
            yield from self.noise._blocks()

    def _about_equilibria(self, states: States) -> Iterable[Block]:
        yield from report.conservation_sentences(states)
        continua = states.found.continua
        if self.equilibria:
            yield report.overview(self.scenario, self.equilibria)
            if self.scenario.kind.has_delay:
                yield "With the delay, the eigenvalues are the rightmost characteristic roots."
        elif not continua:
            yield "No equilibrium was found. Populations count only where they are nonnegative."
        for continuum in continua:
            yield f"A continuum of equilibria: {continuum.description}."
        if continua and not self.scenario.equilibrium:
            first = self.scenario.species_names[0]
            yield f"To analyse any one state of it, set equilibrium = {{ {first} = ... }}."


def _in_full(equilibrium: Equilibrium) -> dict[str, Any]:
    amplitudes = equilibrium.amplitude_equations
    return equilibrium.to_dict() | {
        "turing_conditions": [
            dataclasses.asdict(condition) | {"holds": condition.holds}
            for condition in equilibrium.turing_conditions
        ],
        "critical_size": equilibrium.critical_size,
        "critical_diffusivity": equilibrium.critical_diffusivity,
        "critical_ratio": equilibrium.critical_ratio,
        "amplitude_equations": amplitudes.to_dict() if amplitudes else None,
    }
