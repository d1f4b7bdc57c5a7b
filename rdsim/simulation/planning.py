"""Make every choice that a scenario leaves open, and refuse what cannot be computed."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from rdsim.base.errors import InputError, collected_warnings
from rdsim.discretisation.habitat import STIFFEST_CUT
from rdsim.discretisation.stencils import Stencil
from rdsim.model.grid import Grid
from rdsim.model.scenario.loading import load
from rdsim.model.scenario.model import Scenario, Time
from rdsim.model.scenario.solver import Solver
from rdsim.simulation import resolution
from rdsim.simulation.assembly import check_memory
from rdsim.simulation.communicator import Communicator
from rdsim.simulation.estimation import LOCAL_FROM_NOISE, Estimator
from rdsim.simulation.methods import first_choice, rounded
from rdsim.simulation.problem import Choice, Problem
from rdsim.simulation.search import Search
from rdsim.simulation.start import Start
from rdsim.simulation.trials import Frame, Trials
from rdsim.simulation.weak_search import WeakSearch
from rdsim.stepping.controller import compile_ahead

_EULER_SPAN = 1.9  # dt times the fastest decay by diffusion, with some room for the reactions
_MOST_FOR_A_MASK = 2**18  # cells, on which a habitat is looked for


@dataclass(frozen=True)
class Plan:
    """``rehearsed`` are the run's first frames, if planning has computed them already, and
    ``errors`` has what it worked out about its last trial.
    """

    trials: Trials
    choice: Choice
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    rehearsed: list[Frame]
    errors: Estimator | None = None

    @property
    def problem(self) -> Problem:
        return self.trials.problem

    @property
    def time(self) -> Time:
        return self.problem.time

    @property
    def grid(self) -> Grid:
        return self.problem.grid(self.choice.cells)

    @property
    def settings(self) -> Solver:
        return self.scenario.solver

    @functools.cached_property
    def scenario(self) -> Scenario:
        """Complete: it leaves nothing to choose."""
        given = self.problem.scenario
        keys = self.choice.solver_keys | {
            "isotropic": given.solver.isotropic and bool(self.choice.order),
            "precision": given.solver.precision,
            "accuracy": self.problem.accuracy,
        }
        changes = {f"solver.{key}": value for key, value in keys.items()}
        if not self.problem.is_well_mixed:
            changes["domain.cells"] = self.choice.cells
        return load(given, **changes)


def make_plan(
    scenario: Scenario,
    ranks: int = 1,
    earlier_notes: Sequence[str] = (),
    heartbeat: Callable[[], None] | None = None,
    measured: bool = True,
    before_trials: Callable[[], None] | None = None,
) -> Plan:
    """By trial runs, during which ``heartbeat`` is called; or else by what the start suggests."""
    compile_ahead()
    with collected_warnings() as warnings:
        problem = Problem(scenario)
        start, trials = Start(problem), Trials(problem, heartbeat)
        choice, reason = first_choice(problem, start, _first_cells(problem, start, measured), ranks)
        if ranks == 1:
            check_memory(problem, choice, 0, Communicator())
        choice = _with_habitat(problem, _with_tolerance(problem, choice))
        searching = WeakSearch if problem.scenario.kind.has_noise else Search
        search = searching(trials, _with_sampling(problem, choice), ranks)
        if before_trials:
            before_trials()
        if measured:
            search.run()
    trials.heartbeat = None
    rehearsed = search.trial.frames if search.trial else []
    is_own = ranks == 1 and scenario.solver.device == "cpu"
    notes = [*earlier_notes, *problem.notes, *search.notes]
    notes += [f"Finite differences are used, because {reason}."] if reason else []
    errors = search.errors if isinstance(search, Search) else None
    notes = list(dict.fromkeys(notes))
    return Plan(trials, search.choice, tuple(notes), tuple(warnings), rehearsed * is_own, errors)


def _first_cells(problem: Problem, start: Start, measured: bool) -> tuple[int, ...]:
    if problem.cells:
        if start.band_edge:
            resolution.check_cells(problem.domain, problem.cells, start.band_edge)
        return problem.cells
    if problem.scenario.kind.starts_from_noise or not measured:
        return resolution.first_cells(problem.domain, start.ample_wavenumber, 2)
    return resolution.first_cells(problem.domain, 4 / 3 * start.least_wavenumber, 1)


def _with_tolerance(problem: Problem, choice: Choice) -> Choice:
    """Noise on a grid of rdsim's choosing is one start of many, and is allowed more error."""
    scenario = problem.scenario
    if problem.cells or scenario.solver.tolerance or not scenario.kind.starts_from_noise:
        return choice
    return choice.but(tolerance=choice.tolerance and rounded(LOCAL_FROM_NOISE * choice.tolerance))


def _with_habitat(problem: Problem, choice: Choice) -> Choice:
    """On a grid that has a cell of the habitat."""
    while problem.domain.mask is not None:
        sampler = problem.sampler(choice.cells, choice.sampling)
        if any(block.volumes.any() for _, block in sampler.blocks()):
            break
        if problem.cells or sampler.grid.count > _MOST_FOR_A_MASK:
            raise InputError(
                "domain.mask: no cell is inside it. The habitat is where it is above zero; if it "
                "is tiny, give more domain.cells."
            )
        choice = resolution.finer(resolution.finer(choice))
    return choice


def _with_sampling(problem: Problem, choice: Choice) -> Choice:
    """A fixed step that is stable behind a staircase is obeyed, though cut cells need less."""
    sampler = problem.sampler(choice.cells, choice.sampling)
    if (
        choice.scheme != "euler"
        or not choice.dt
        or problem.scenario.solver.sampling
        or not sampler.cuts_cells
    ):
        return choice
    small = problem.sampler(sampler.grid.coarsened(_MOST_FOR_A_MASK).cells, "centres")
    rows = (species.diffusion.values() for species in problem.scenario.species)
    diffusivity = max(sum(np.abs(small.usable(small.sample(d))).max() for d in row) for row in rows)
    fastest = STIFFEST_CUT * Stencil(sampler.grid.spacing).largest_k2 * diffusivity
    if choice.dt * fastest <= _EULER_SPAN:
        return choice
    problem.notes.append(
        "The shore is a staircase, since cut cells would need a shorter solver.dt."
    )
    return choice.but(sampling="centres")
