"""The local scales of a problem: what the equations and the start suggest before any run."""

import functools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.base.errors import warn
from rdsim.discretisation.averages import Means
from rdsim.discretisation.boxes import is_formula
from rdsim.discretisation.sampling import Sampler
from rdsim.model.expressions.derivatives import derivative
from rdsim.model.expressions.operators import rewrite_within, when_uniform
from rdsim.model.grid import quick_size
from rdsim.model.scenario.model import Scenario
from rdsim.model.scenario.terms import Event
from rdsim.simulation import grids
from rdsim.simulation.comparison import second_differences
from rdsim.simulation.problem import Problem
from rdsim.simulation.transfer import variation
from rdsim_kernels.trees import Tree, leaves, number

Array = NDArray[np.float64]

PER_BAND_EDGE = 4.0  # π/h over the largest unstable wavenumber, for a Turing pattern
_MOST_CELLS = 4096  # on which the start is looked at
_MOST_EVENTS = 8  # entries of [[events]] that are looked at
_ROUGH = 0.1  # a start's second differences over its variation, beyond which it is not resolved
_EMPTY = 1e-6  # of a population's greatest density
_PLATEAU = 0.01  # of the cells
_HARMLESS_GROWTH = 3.0  # rate times the run's length, by which ripples may grow
_GOLDEN = (5**0.5 - 1) / 2  # whose multiples scatter evenly, in step with no wave
_PER_FRONT = 2.5  # π/h over √(rate/diffusivity), which is about one over a front's thickness


class Scales:
    """Looks at the start on a small grid. It only ever picks the first thing to try.

    A release by an event is a start too, and is looked at as the state ``released``.
    """

    def __init__(self, problem: Problem, released: list[Tree] | None = None) -> None:
        self._problem, self._scenario = problem, problem.scenario
        cells = problem.cells or grids.holding(problem.domain, 0)
        self._sampler = problem.sampler(problem.grid(cells).coarsened(_MOST_CELLS).cells)
        self._initial = [self._scenario.expand(s.initial or ()) for s in self._scenario.species]
        self._initial, self._is_release = released or self._initial, bool(released)
        later = [] if released else released_states(self._scenario)
        self._releases = [Scales(problem, state) for state in later]

    @property
    def is_from_files(self) -> bool:
        return any(leaf[0] == "file" for tree in self._initial for leaf in leaves(tree))

    @functools.cached_property
    def is_absent(self) -> NDArray[np.bool_]:
        """Of the populations that are present somewhere, indexed [species, cell]."""
        state = self._state.reshape(len(self._state), -1)
        peaks = np.array([max(found.greatest, 0) for found in self._ranges])[:, None]
        signed = np.array([species.signed for species in self._scenario.species])[:, None]
        inside = self._sampler.volumes.ravel() > 0
        return np.asarray((np.abs(state) < _EMPTY * peaks) & ~signed & inside)

    @functools.cached_property
    def has_open_ground(self) -> bool:
        """Whether a population could grow where it is absent, so that any ripple would seed it."""
        if any(release.has_open_ground for release in self._releases):
            return True
        absent = self.is_absent.T
        if not absent.any():
            return False
        # Those that are absent everywhere may take part, as the exposed do in an epidemic.
        rare = absent | ~self._state.reshape(len(self._state), -1).any(axis=1)
        blocks = (
            reaction_jacobians(self._sampler, self._state) * rare[:, None] * rare[:, :, None]
        )[absent.any(axis=1)]
        growth = np.linalg.eigvals(blocks[:: 1 + len(blocks) // 64]).real.max()
        return bool(growth * self._problem.time.duration > _HARMLESS_GROWTH)

    @functools.cached_property
    def saddle_levels(self) -> list[float]:
        """The extremes at which a species starts level, and which it shares with an equilibrium
        that it would grow away from. The others may lead there, and round-off then sets its fate.
        """
        levels = []
        for i, (field, found) in enumerate(zip(self._state, self._ranges, strict=True)):
            near = _EMPTY * (found.greatest - found.least)
            for level in (found.least, found.greatest):
                if np.mean(np.abs(field - level) < near) < _PLATEAU:
                    continue
                for state in self._problem.typical.equilibria:
                    value, slopes = list(state.state.values())[i], state.jacobian
                    if slopes is not None and abs(value - level) < near:
                        is_alone = np.abs(np.delete(slopes[i], i)).sum() <= _EMPTY * slopes[i, i]
                        if (
                            is_alone
                            and slopes[i, i] * self._problem.time.duration > _HARMLESS_GROWTH
                        ):
                            levels.append(value * (abs(value) > near))
        return levels

    @functools.cached_property
    def band_edge(self) -> float | None:
        """The largest unstable wavenumber, where a pattern of finite wavelength is expected."""
        is_plain = not self._scenario.kind.why_not_reaction_diffusion
        if is_plain and sum(bool(species.diffusion) for species in self._scenario.species) < 2:
            return None
        typical = self._problem.typical
        if typical.reference is None or typical.band is None:
            return None
        edge = typical.reference.bands[-1][1]
        return math.sqrt(edge) if edge < math.inf else None

    @property
    def ample_wavenumber(self) -> float:
        """Of a grid that is likely to be fine enough."""
        if self.band_edge:
            return PER_BAND_EDGE * self.band_edge
        return _PER_FRONT * max(start.front_wavenumber for start in (self, *self._releases))

    @property
    def least_wavenumber(self) -> float:
        """Of a grid that could not agree with a coarser one merely by missing the same thing.

        It holds the unstable waves. Where the start is too fine for the box's own grid, it holds
        the fronts too: on wider cells a release is diluted, and a wave can fail to spread.
        """
        is_diluted = any(
            np.ptp(f.values) < (f.greatest - f.least) / 2 for f in self._ranges if f.values.size
        )
        is_fine = is_diluted or any(
            second_differences(u) > _ROUGH * variation(u) for u in self._state
        )
        own = max(2.5 * (self.band_edge or 0), 4 / 3 * self.front_wavenumber if is_fine else 0)
        return max([own, *(release.least_wavenumber for release in self._releases)])

    @property
    def may_be_stiff(self) -> bool:
        """Whether explicit steps might be many more than a pattern's growth calls for."""
        is_plain = self.band_edge and not self._scenario.kind.has_transport
        return (
            not is_plain
            or np.abs(reaction_jacobians(self._sampler, self._state)).max()
            * self._problem.time.duration
            > 2000
        )

    def check_cells(self, cells: tuple[int, ...]) -> None:
        """Warn of a grid too coarse for the unstable waves, where a run could stay flat."""
        half_waves = [(self.band_edge or 0) * size / math.pi for size in self._problem.domain.size]
        if any(1 < n < 1.5 * needed for n, needed in zip(cells, half_waves, strict=True)):
            enough = [quick_size(min(PER_BAND_EDGE * needed, 1e6)) for needed in half_waves]
            remedy = f"Use {'tables that fit ' * self._problem.has_tables}{enough}."
            warn(f"domain.cells = {list(cells)} is too coarse for the unstable waves. {remedy}")

    @functools.cached_property
    def front_wavenumber(self) -> float:
        """From the fastest growth on the way between each species' least and greatest value."""
        ramp = np.linspace(0, 1, self._sampler.grid.count).reshape(self._sampler.shape)
        states = [self._state]
        for i, found in enumerate(self._ranges):
            states.append(self._state.copy())
            states[-1][i] = found.least + (found.greatest - found.least) * ramp
        jacobians = np.concatenate([reaction_jacobians(self._sampler, state) for state in states])
        growth = np.linalg.eigvals(jacobians[:: 1 + len(jacobians) // 256 * 2]).real.max()
        entries = (tree for s in self._scenario.species for tree in s.diffusion.values())
        sizes = [np.abs(self._sampler.usable(self._sampler.sample(tree))).max() for tree in entries]
        return math.sqrt(max(growth, 0) / max(sizes)) if sizes and max(sizes) > 0 else 0.0

    @functools.cached_property
    def _state(self) -> Array:
        if not self._is_release:
            waves = self._short_waves
            return np.array(
                [
                    waves[i] if i in waves else self._sampler.initial(i)
                    for i in range(len(self._initial))
                ]
            )
        fields = [self._sampler.in_cells(tree, {("noise",): 0.0}) for tree in self._initial]
        return np.nan_to_num([self._sampler.usable(f) for f in fields], posinf=0, neginf=0)

    @functools.cached_property
    def _short_waves(self) -> dict[int, Array]:
        """The starts that are waves too short for the small grid, at one point in each cell.

        Waves have no detail that scattered points would miss, and their means are dear.
        """
        sampler, found = self._sampler, {}
        points: dict[Tree, Any] = {
            ("coordinate", axis): h * (n + n * (n + axis + 1) * _GOLDEN % 1)
            for axis, h in enumerate(sampler.grid.spacing)
            for n in [sampler.indices(axis)]
        }
        for i, tree in enumerate(() if self._is_release else self._initial):
            is_wavy = is_formula(tree) and np.isfinite(sampler.wavenumbers(tree)).all()
            if is_wavy and not sampler.holds_waves(tree):
                found[i] = sampler.usable(sampler.sample(tree, points))
        return found

    @functools.cached_property
    def _ranges(self) -> list[Means]:
        return [
            (i not in self._short_waves and self._sampler.unresolved(tree)) or Means.given(field)
            for i, (tree, field) in enumerate(zip(self._initial, self._state, strict=True))
        ]


def reaction_jacobians(sampler: Sampler, state: Array) -> Array:
    """Return the slopes of the reactions in a state, indexed [cell, i, j]."""
    given = {("species", i): field for i, field in enumerate(state)}
    entries = [
        sampler.sample(derivative(sampler.expanded(species.reaction), leaf), given)
        for species in sampler.scenario.species
        for leaf in given
    ]
    found = np.reshape(entries, (len(state), len(state), -1)).transpose(2, 0, 1)
    return np.nan_to_num(found, posinf=0, neginf=0).clip(-1e100, 1e100)


def released_states(scenario: Scenario) -> list[list[Tree]]:
    """Return every species' expanded tree after each event that differs from place to place."""
    uneven = {
        event.key: event
        for event in reversed(scenario.events)
        if any(scenario.depends_on(t) & {"coordinate", "file"} for t in event.changes.values())
    }
    return [_released(scenario, event) for event in list(uneven.values())[-_MOST_EVENTS:]]


def _released(scenario: Scenario, event: Event) -> list[Tree]:
    initial = [scenario.expand(species.initial or ()) for species in scenario.species]
    time = number(event.at if event.at is not None else event.every or 0.0)

    def known(node: Tree) -> Tree | None:
        if node[0] in ("mean", "integral"):
            # Only its size matters here, and that of a given shape is not known without a grid.
            inner = rewrite_within(when_uniform(node, number(1)), known)
            return number(1) if any(leaf[0] != "parameter" for leaf in leaves(inner)) else inner
        return initial[node[1]] if node[0] == "species" else time if node[0] == "time" else None

    return [
        rewrite_within(scenario.expand(event.changes[i]), known) if i in event.changes else tree
        for i, tree in enumerate(initial)
    ]
