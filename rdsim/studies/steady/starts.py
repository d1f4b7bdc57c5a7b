"""The first steady state of a study, and the first grid."""

import math
import os
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.base.errors import InputError
from rdsim.model.frames import Frames
from rdsim.model.scenario.loading import builtin_names
from rdsim.simulation.folder import FIELDS
from rdsim.simulation.problem import Problem
from rdsim.studies.runs.run import Run, open_run
from rdsim.studies.steady.family import Family
from rdsim.studies.steady.ladder import MOST_CELLS, Ladder, carried, first_family
from rdsim.studies.steady.setting import Setting
from rdsim.studies.steady.system import Gauge, SteadyStates, conserved
from rdsim.theory.dynamics.continuation import CurvePoint

Array = NDArray[np.float64]

UNIFORM = "uniform"
INITIAL = "initial"
RUN = "run"

_FEWEST = {2: (64, 32), 4: (32, 16), 8: (24, 12)}  # along the longest axis, by order and dimensions
_PHASE = {2: (0.15, 0.4), 4: (0.4, 0.6), 8: (0.8, 0.8)}  # of the shortest unstable wave, per cell
_PROBES = 7  # values of the parameter at which the unstable waves are looked up
_AT_REST = 1e-7  # of the terms of a rate
_RELAXATIONS = 400
_MOST_MODES = 200


def is_run_folder(source: Any) -> bool:
    is_path = isinstance(source, str | os.PathLike) and source not in builtin_names()
    return is_path and os.path.isdir(os.path.join(source, FIELDS))


def as_run(given: Any, key: str, others: str = "") -> Run:
    """Open a run. ``others`` names what else the option takes."""
    if isinstance(given, Run):
        return given
    if not isinstance(given, str | os.PathLike) or not os.path.isdir(os.path.join(given, FIELDS)):
        raise InputError(f"{key}: '{given}' is not a run. Give {others}the folder of a run.")
    return open_run(given)


@dataclass(frozen=True, eq=False)
class Start:
    """``keeps_grid`` says that the scenario, or one of its tables, insists on the first grid."""

    kind: str
    node: CurvePoint
    ladder: Ladder
    keeps_grid: bool


class Starter:
    def __init__(self, setting: Setting, frames: Frames | None = None) -> None:
        self._setting, self._frames = setting, frames
        fixed = setting.problem(0.5).cells
        self._keeps_grid = fixed is not None
        self.family = first_family(setting, fixed, lambda n: _first_cells(setting, n, frames))

    def find(self, kind: str, share: float) -> Start | None:
        problem, family = self._setting.with_initial(share), self.family
        initial = family.initial(problem, share)
        if kind == UNIFORM:
            theory = problem.typical
            states = sorted(theory.equilibria, key=lambda state: state is not theory.reference)
            guesses = [np.tile(list(e.state.values()), len(family.areas)) for e in states]
        elif kind == RUN:
            assert self._frames is not None
            frames, last = self._frames, len(self._frames.times) - 1
            fields = np.array([frames.read(last, i) for i in range(family.count)], float)
            guesses = [family.packed(carried(fields, frames.grid, family.grid, family.order > 2))]
        else:
            guesses = [initial]
        for guess in guesses:
            ladder = self._ladder(problem, guess, initial, kind == RUN)
            system = ladder[0]
            y = np.append(guess / system.units, share)
            if kind == UNIFORM and not _is_at_rest(system, y):
                continue
            node = settled(system, y)
            if node is not None and kind != UNIFORM:
                # The guess may have been far smaller or larger than the state.
                state = node.y[:-1] * system.units
                ladder = self._ladder(problem, state, initial, kind == RUN)
                node = ladder[0].at_share(np.append(state / ladder[0].units, share), share)
            if node is not None:
                return Start(kind, node, ladder, self._keeps_grid)
        return None

    def _ladder(self, problem: Problem, state: Array, initial: Array, own_totals: bool) -> Ladder:
        family = self.family
        sizes = _sizes(family, problem, state, initial)
        laws = conserved(family, state, sizes)
        if laws is None:
            raise InputError(
                f"vary: {family.setting.axis.name} changes the weights in a conserved total. "
                "Rescale the species so that it does not, or vary another parameter."
            )
        extra = laws @ family.means(state - initial) if own_totals else 0.0
        sampler = family.equation.sampler
        is_staircase = sampler.inside is not None and not sampler.cuts_cells
        return Ladder(family, Gauge(sizes, laws, problem, extra), doubling=is_staircase)


def settled(system: SteadyStates, y: Array) -> CurvePoint | None:
    """Find a steady state by Newton's method or, if that fails, after implicit steps in time that
    grow ever longer.
    """
    share = float(y[-1])
    if node := system.at_share(y, share, 20):
        return node
    pace, before = None, math.inf
    with np.errstate(all="ignore"):
        for count in range(_RELAXATIONS):
            rates = system.rates(y)
            speed = system.norm(np.append(rates, 0.0))
            if not 0 < speed < math.inf:
                return None
            pace = 10 * speed if pace is None else pace * min(speed / before, 2.0) / 1.2
            try:
                step = np.append(-system.jacobian(y).factorised(pace)(rates), 0.0)
            except np.linalg.LinAlgError:
                return None
            if not system.norm(step) < 0.3 * max(1.0, system.norm(y)):
                pace, before = 4 * pace, speed
                continue
            y, before = y + step, speed
            if count % 10 == 9 and (node := system.at_share(y, share)):
                return node
    return None


def _is_at_rest(system: SteadyStates, y: Array) -> bool:
    """Return whether a uniform state meets the conditions on the sides, and suits the ground."""
    terms = abs(system.jacobian(y).sparse) @ np.ones(len(y) - 1)
    return bool((np.abs(system.rates(y)) <= _AT_REST * 1e-3 * terms.max() + _AT_REST * terms).all())


def _sizes(family: Family, problem: Problem, state: Array, initial: Array) -> Array:
    """Return the size of each species in the state or, if it is absent there, wherever else it has
    one.
    """
    own, at_first = (np.sqrt(family.means(vector**2)) for vector in (state, initial))
    peaks = np.abs(initial).reshape(-1, family.count).max(axis=0)
    if (own > 1e-3 * at_first).all() and own.min() > 1e-9 * own.max():
        is_signed = [species.signed for species in problem.scenario.species]
        if not any(is_signed):
            return own
    others = [list(equilibrium.state.values()) for equilibrium in problem.typical.equilibria]
    elsewhere = np.abs([peaks * (not others), *others]).max(axis=0)
    elsewhere = np.where(elsewhere > 0, elsewhere, np.maximum(peaks, elsewhere.max() or 1.0))
    return np.where(own > 0.1 * elsewhere, own, elsewhere)


def _first_cells(setting: Setting, order: int, frames: Frames | None) -> tuple[int, ...]:
    """Return enough cells for the waves on the uniform state, which shows no error of its own."""
    problems = [setting.problem(float(share)) for share in np.linspace(0, 1, _PROBES)]
    sizes = np.array([problem.domain.size for problem in problems])
    dimensions, kind = sizes.shape[1], min(key for key in _FEWEST if key >= min(order, 8))
    if dimensions > 1 and frames is None:
        _refuse_crowded(problems)
    waves = np.array([[_shortest_wave(problem)] for problem in problems])
    counts = (waves * sizes).max(axis=0) / _PHASE[kind][dimensions - 1]
    shares = (sizes / sizes.max(axis=1, keepdims=True)).max(axis=0)
    counts = np.maximum(counts, _FEWEST[kind][dimensions - 1] * shares)
    counts = np.maximum(counts, frames.grid.cells if frames else 0)
    counts *= min(1.0, (MOST_CELLS[dimensions - 1] / 4 / counts.prod()) ** (1 / dimensions))
    return tuple(max(order, 6, 2 * math.ceil(count / 2 - 1e-9)) for count in counts)


def _refuse_crowded(problems: list[Problem]) -> None:
    """Refuse so many modes that their branch points could not be told apart in hours."""
    boxes = (problem for problem in problems if not problem.scenario.kind.why_no_box_modes)
    states = (problem.typical.reference for problem in boxes)
    counts = [state.unstable_modes or 0 for state in states if state]
    if max(counts, default=0) > _MOST_MODES:
        raise InputError(
            f"domain.size: up to {max(counts)} modes are unstable on this domain, and each has a "
            "branch point. Take a domain of one or two wavelengths, or a line, or a narrower "
            "range; or start from a run. To go ahead all the same, set domain.cells."
        )


def _shortest_wave(problem: Problem) -> float:
    """Return the greatest wavenumber that grows on any uniform state, or 0."""
    bands = [band for state in problem.typical.equilibria[::-1] for band in state.bands]
    reference = problem.typical.reference
    if (
        reference is not None
        and reference.bands
        and not any(species.boundary for species in problem.scenario.species)
    ):
        bands = reference.bands
    return math.sqrt(max((k2 for band in bands for k2 in band if k2 < math.inf), default=0.0))
