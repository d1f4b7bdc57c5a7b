"""The equilibria that concern one scenario, and which of them its run is about."""

import functools

import numpy as np
from numpy.typing import NDArray

from rdsim.model.scenario.model import Scenario
from rdsim.theory.analysis import reference
from rdsim.theory.analysis.conservation import Conservation, invariants, on_level_set
from rdsim.theory.analysis.equilibria import Equilibria, find_equilibria
from rdsim.theory.analysis.equilibrium import Equilibrium
from rdsim.theory.analysis.habitat import Habitat
from rdsim.theory.analysis.initial import InitialState, uses_equilibrium
from rdsim.theory.analysis.kinetics import Kinetics
from rdsim.theory.analysis.modes import Modes, modes_of
from rdsim.theory.analysis.residuals import at_rest

Array = NDArray[np.float64]


class States:
    """Each part is worked out when first asked for, since every run builds one of these."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario, self.habitat = scenario, Habitat(scenario)
        self.kinetics = Kinetics(scenario)
        # Then the reference defines the start, and not the start the reference.
        self._prescribed = bool(scenario.equilibrium) or uses_equilibrium(scenario)

    @functools.cached_property
    def of_kinetics(self) -> Equilibria:
        """The equilibria of the kinetics, whatever their totals."""
        return find_equilibria(self.kinetics)

    @functools.cached_property
    def found(self) -> Equilibria:
        """The equilibria with the run's totals, if it has any."""
        return (
            find_equilibria(self._level_set, self.kinetics) if self._level_set else self.of_kinetics
        )

    @functools.cached_property
    def equilibria(self) -> list[Equilibrium]:
        """The isolated states, then any point of a continuum that the scenario singles out."""
        states, continua = list(self.found.states), self.found.continua
        if continua and self.scenario.equilibrium:
            states.append(reference.named_point(self.kinetics, continua))
        elif continua and not self._prescribed and self.start:
            kinetics = self._level_set or self.kinetics
            point = reference.point_beside(kinetics, continua, self.start.typical)
            if not states or self.start.beside([*states, point], pooled=True) == len(states):
                states.append(point)
        return [self._equilibrium(state) for state in states]

    @functools.cached_property
    def choice(self) -> tuple[Equilibrium | None, str | None]:
        """The reference and, unless the choice was plain, a sentence about it."""
        if len(self.equilibria) < 2:
            return next(iter(self.equilibria), None), None
        if self.scenario.equilibrium:
            return reference.named_state(self.scenario, self.equilibria), None
        preferred, note = reference.preferred_state(
            self.scenario, self.equilibria, at_fixed_totals=self._level_set is not None
        )
        if self._prescribed or self.beside in (None, preferred):
            return preferred, note
        assert self.beside is not None
        return self.beside, reference.announcement("The run starts near it, so", self.beside)

    @functools.cached_property
    def start(self) -> InitialState | None:
        chosen = self.choice[0] if self._prescribed else None
        return InitialState.of(self.habitat, _values(chosen) if chosen else None)

    @functools.cached_property
    def beside(self) -> Equilibrium | None:
        """The equilibrium that the run starts beside. A release is beside no empty habitat."""
        if self.start is None or self._nearest is None:
            return None
        states = [*map(_values, self.equilibria)]
        return None if self.start.is_release(_values(self._nearest), states) else self._nearest

    @functools.cached_property
    def background(self) -> Equilibrium | None:
        """The state that fills most of the habitat at first. A release adds to its totals."""
        if self.start is None:
            return None
        typical = self.start.typical
        if self._level_set is None or not at_rest(self.scenario, typical):
            return self._nearest
        if self.start.beside([typical]) is None:
            return None
        same = (e for e in self.equilibria if np.allclose(_values(e), typical, rtol=1e-9, atol=0))
        return next(same, None) or self._equilibrium(typical)

    @functools.cached_property
    def conservation(self) -> Conservation:
        totals = None if self._prescribed else self.own_totals
        if self._prescribed and len(self._laws) and (chosen := self.choice[0]):
            totals = self._laws @ _values(chosen)
        return Conservation(self.scenario.species_names, self._laws, totals)

    @functools.cached_property
    def modes(self) -> Modes | None:
        return modes_of(self.habitat)

    def _equilibrium(self, state: Array) -> Equilibrium:
        return Equilibrium(self.kinetics, state, lambda: self.modes)

    @functools.cached_property
    def _nearest(self) -> Equilibrium | None:
        if self.start is None:
            return None
        states = [*map(_values, self.equilibria)]
        index = self.start.beside(states, pooled=len(states) > len(self.found.states))
        return None if index is None else self.equilibria[index]

    @functools.cached_property
    def _laws(self) -> Array:
        """The laws that the boundary conditions, the events and all other terms keep."""
        laws = self.kinetics.invariants
        is_open = any(species.boundary for species in self.scenario.species)
        may_break = is_open or self.scenario.kind.why_not_plain
        return invariants(self.scenario, closed=True) if len(laws) and may_break else laws

    @functools.cached_property
    def own_totals(self) -> Array | None:
        """The conserved totals of the initial state."""
        if not len(self._laws) or self.start is None:
            return None
        totals = self.start.totals(self._laws)
        return totals if np.isfinite(totals).all() else None

    @functools.cached_property
    def _level_set(self) -> Kinetics | None:
        if self._prescribed or self.own_totals is None:
            return None
        return Kinetics(on_level_set(self.scenario, self._laws, self.own_totals))


def _values(equilibrium: Equilibrium) -> Array:
    return np.array(list(equilibrium.state.values()))
