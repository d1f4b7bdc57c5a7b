"""Invasion in an integrodifference model, whose species grow and disperse at repeated events.

Over one period T, a rare profile exp(−s e·x) is multiplied by a matrix M(s). It is the product of
the events' Jacobians, in which each kernel stands for its moment generating function, and of the
exponentials of the linearised equations between them. With ρ the spectral radius, the growth rate
is log ρ(M(0))/T, and the spreading speed is the least of log ρ(M(s))/(sT) (Weinberger, 1982).
"""

import functools
import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from rdsim.model.expressions.derivatives import derivative
from rdsim.model.expressions.numeric import compute
from rdsim.model.expressions.operators import NONLOCAL, when_uniform
from rdsim.model.radial_kernels import radial_kernel
from rdsim.model.scenario.model import Scenario
from rdsim.model.scenario.terms import Event
from rdsim.theory.analysis.habitat import Habitat
from rdsim.theory.analysis.initial import InitialState
from rdsim.theory.analysis.invasion import FAT_TAIL, Invasion, coupled, heading_of
from rdsim.theory.analysis.kinetics import Kinetics
from rdsim.theory.analysis.linear_terms import linear_terms
from rdsim.theory.analysis.persistence import NotCovered
from rdsim.theory.analysis.spreading import is_cooperative, likely_directions
from rdsim.theory.analysis.wavenumbers import summits
from rdsim_kernels.trees import Tree, leaves, number

Array = NDArray[np.float64]

_MOST_GENERATIONS = 2000  # within which the residents must come to rest
_AT_REST = 1e-12  # the relative change in one generation
_DIED_OUT = 1e-30  # of the density at the start
_STEEPNESSES = np.geomspace(1e-4, 1e4, 65)  # that are tried, over the widest kernel's reach
_BEYOND = 1.01  # times the best steepness, where a kernel must still have a finite moment


class Generations:
    """The map from one generation to the next, about uniform states.

    Raises:
        NotCovered: If there is no such map, or it varies in space or time.
    """

    def __init__(self, scenario: Scenario) -> None:
        events = [event for event in scenario.events if event.every]
        periods = {event.every or 0.0 for event in events}
        if len(periods) != 1:
            raise NotCovered("the events do not repeat with one period")
        trees = [tree for event in events for tree in event.changes.values()]
        if any(scenario.depends_on(tree) - {"species", *NONLOCAL} for tree in trees):
            raise NotCovered("an event depends on more than the species")
        if reason := scenario.kind.why_no_dispersion or scenario.kind.why_no_orbits:
            raise NotCovered(reason)
        self._scenario, self._kinetics, self._period = scenario, Kinetics(scenario), periods.pop()
        self._events = sorted(events, key=self._phase)
        phases = [self._phase(event) for event in self._events]
        self._waits = np.diff([*phases, phases[0] + self._period])  # after each event
        self._volume = scenario.domain.volume if scenario.domain else 1.0
        dimensions = scenario.domain.dimensions if scenario.domain else 1
        self._kernels = {
            name: radial_kernel(name, weight, scenario.parameters, dimensions)
            for name, weight in scenario.kernels.items()
        }
        self._reach = max(kernel.reach() for kernel in self._kernels.values())

    def invasions(self) -> list[Invasion]:
        """Into empty ground, and into each state at which the others rest without one species."""
        names = self._scenario.species_names
        return [
            invasion
            for state in self._residents()
            for i in np.flatnonzero(state == 0)
            if (
                invasion := self._invasion(
                    state, int(i), dict(zip(names, state.tolist(), strict=True))
                )
            )
        ]

    def _phase(self, event: Event) -> float:
        return round((event.at or 0.0) / self._period, 9) % 1 * self._period

    def _residents(self) -> Iterator[Array]:
        count = len(self._scenario.species)
        found: list[Array] = []
        initial = InitialState.of(Habitat(self._scenario), None)
        levels = initial.samples.max(axis=1) if initial else np.zeros(count)
        for is_present in (np.zeros(count), *(1 - np.eye(count))):
            state = self._at_rest(np.where(levels > 0, levels, 1.0) * is_present)
            if state is not None and not any(np.allclose(state, s, atol=0) for s in found):
                found.append(state)
                yield state

    def _at_rest(self, start: Array) -> Array | None:
        """Return where the events lead, if that is a fixed state which the equations
        leave alone.
        """
        state = start
        for _ in range(_MOST_GENERATIONS):
            *stages, last = self._stages(state)
            last = np.where(np.abs(last) < _DIED_OUT * start, 0.0, last)
            if np.allclose(last, state, rtol=_AT_REST, atol=0):
                return None if self._kinetics.rate(np.transpose(stages)).any() else last
            state = last
        return None

    def _stages(self, state: Array) -> list[Array]:
        """Return a uniform state before the first event, and after each."""
        stages = [state]
        for event in self._events:
            after = stages[-1].copy()
            for i, tree in event.changes.items():
                after[i] = self._value(tree, stages[-1])
            stages.append(after)
        return stages

    def _value(self, tree: Tree, state: Array) -> float:
        levels = {("species", i): level for i, level in enumerate(state)}
        uniform = when_uniform(self._scenario.expand(tree), number(self._volume))
        return float(compute(uniform, self._scenario.parameter_leaves | levels))

    def _response(self, tree: Tree, state: Array, steepness: float) -> Array:
        """Return the change of a formula for a unit of each species in the profile exp(−steepness
        x).
        """
        row, tree = np.zeros(len(state)), self._scenario.expand(tree)
        for leaf in sorted(leaves(tree), key=repr):
            slope = self._value(derivative(tree, leaf), state) if leaf[0] != "parameter" else 0
            if slope and leaf[0] == "species":
                row[leaf[1]] += slope
            elif slope:
                inner = self._response(leaf[-1], state, steepness)
                row += np.where(inner, slope * self._gain(leaf, steepness) * inner, 0.0)
        return row

    def _gain(self, operator: Tree, steepness: float) -> float:
        if operator[0] == "near":
            return (
                float(self._kernels[operator[1]].moment_generating(steepness)) if steepness else 1
            )
        return math.inf if steepness else self._volume if operator[0] == "integral" else 1.0

    def _invasion(self, state: Array, species: int, resident: dict[str, float]) -> Invasion | None:
        from scipy.linalg import expm

        stages, terms = self._stages(state), linear_terms(self._kinetics)
        flows = [terms.at(stage, self._kinetics.jacobian(stage)) for stage in stages[1:]]

        @np.errstate(all="ignore")
        def multiplier(steepness: float, direction: Array, among: NDArray[np.bool_]) -> Array:
            """M(s) of some of the absent species. NaN where a kernel's tail is too fat."""
            block, product = np.ix_(among, among), np.eye(among.sum())
            for event, before, flow, wait in zip(
                self._events, stages, flows, self._waits, strict=False
            ):
                jump = np.eye(len(state))
                for i, tree in event.changes.items():
                    jump[i] = self._response(tree, before, steepness)
                rates = flow.matrix(1j * steepness * direction).real[block]
                if not np.isfinite(jump[block] + rates).all():
                    return product * np.nan
                product = expm(wait * rates) @ jump[block] @ product
            return product

        @np.errstate(all="ignore")
        def growth(steepness: float, direction: Array) -> float:
            matrix = multiplier(steepness, direction, group)
            if not np.isfinite(matrix).all():
                return math.inf
            return float(np.log(np.abs(np.linalg.eigvals(matrix)).max())) / self._period

        def speed(direction: Array) -> float | None:
            speeds = np.vectorize(lambda s: growth(s, direction) / s)
            trials = _STEEPNESSES / self._reach
            best = int(speeds(trials).argmin())
            ends = trials[[max(best - 1, 0)]], trials[[min(best + 1, len(trials) - 1)]]
            steepness, least = summits(lambda s: -speeds(s), *ends)
            return -float(least[0]) if speeds(_BEYOND * steepness[0]) < math.inf else None

        absent, along_x = np.all(np.equal(stages, 0), axis=0), np.eye(flows[0].dimension)[0]
        uniform = multiplier(0.0, along_x, absent)
        if not (absent[species] and is_cooperative(uniform)):
            return None
        group = absent.copy()
        group[absent] = coupled(uniform != 0, int(absent[:species].sum()))
        entry = functools.partial(Invasion, resident, self._scenario.species_names[species])
        if (rate := growth(0.0, along_x)) <= 0:
            return entry(rate, None)
        directions = likely_directions(flows[0]) if flows[0].axes else [along_x]
        speeds = [found for found in map(speed, directions) if found is not None]
        if len(speeds) < len(directions):
            return entry(rate, None, note=FAT_TAIL)
        if not flows[0].axes:
            return entry(rate, speeds[0])
        best = directions[int(np.argmax(speeds))]
        return entry(rate, max(speeds), speed(-best), heading_of(best))
