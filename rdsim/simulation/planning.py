"""Make every choice that a scenario leaves open, and refuse what cannot be computed."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from rdsim.base.errors import InputError, collected_warnings
from rdsim.discretisation.habitat import STIFFEST_CUT
from rdsim.discretisation.stencils import Stencil
from rdsim.discretisation.subcell import subcell_errors
from rdsim.model.grid import Grid
from rdsim.model.scenario.loading import with_settings
from rdsim.model.scenario.model import Scenario, Time
from rdsim.model.scenario.solver import Solver
from rdsim.simulation import grids
from rdsim.simulation.assembly import check_memory
from rdsim.simulation.budget import PATIENCE, fits_in_memory, spelled
from rdsim.simulation.communicator import Communicator
from rdsim.simulation.comparison import UNLIKE
from rdsim.simulation.estimation import LOCAL_FROM_NOISE
from rdsim.simulation.noise_bias import NoisySearch
from rdsim.simulation.precision import suits_single
from rdsim.simulation.problem import Choice, Problem
from rdsim.simulation.scales import Scales
from rdsim.simulation.search import Search
from rdsim.simulation.selection import first_choice, rounded
from rdsim.simulation.trials import Trials
from rdsim.stepping.controller import compile_ahead

_EULER_SPAN = 1.9  # dt times the fastest decay by diffusion, with some room for the reactions
_MOST_GUESSED = (2**14, 1024**2, 160**3)  # cells without a trial, by the number of dimensions
_MOST_FOR_A_MASK = 2**18  # cells, on which a habitat is looked for


@dataclass(frozen=True)
class Plan:
    """A choice to run. It takes about ``seconds`` on two cores, where that is known."""

    trials: Trials
    choice: Choice
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    seconds: float = 0.0
    precision: str | None = None  # of the run, if that is not the trials'

    @property
    def problem(self) -> Problem:
        return (self.trials.in_precision(self.precision) if self.precision else self.trials).problem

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
            "storage": given.solver.storage,
            "accuracy": self.problem.accuracy,
        }
        return with_settings(self.problem.given, self.choice.cells, **keys)


def make_plan(
    scenario: Scenario, ranks: int = 1, earlier_notes: Sequence[str] = (), measured: bool = True
) -> Plan:
    """Plan by trial runs, or if not ``measured`` by the local scales alone."""
    *_, last = plans(scenario, ranks, earlier_notes, None, measured)
    return last


def plans(
    scenario: Scenario,
    ranks: int = 1,
    earlier_notes: Sequence[str] = (),
    heartbeat: Callable[[], None] | None = None,
    measured: bool = True,
    before_trials: Callable[[], None] | None = None,
    may_be_single: bool = False,
) -> Iterator[Plan]:
    """Yield a plan to run, and a better one whenever that run turns out not to be good enough.

    Whoever makes the run adds it to the plan's trials. ``heartbeat`` is called during trial runs.
    A plan ``may_be_single`` in precision only if it is for this very scenario, and no variant.
    """
    compile_ahead()
    with collected_warnings() as warnings:
        problem = Problem(scenario)
        scales, trials = Scales(problem), Trials(problem, heartbeat)
        choice, reason = first_choice(
            problem, scales, _first_cells(problem, scales, measured), ranks
        )
        if problem.has_mixed_order(choice):  # its dear cells are to be as nearly square as can be
            choice = choice.but(cells=_first_cells(problem, scales, measured, choice.order))
        while (
            not problem.cells
            and not fits_in_memory(problem, choice)
            and (fewer := grids.coarser(choice))
        ):
            choice = fewer
        if ranks == 1:
            check_memory(problem, choice, 0, Communicator())
        choice = _with_sampling(problem, _with_habitat(problem, _with_tolerance(problem, choice)))
        if problem.scenario.kind.has_noise:
            choice = _showing_the_ground(problem, choice)
        searching = NoisySearch if problem.scenario.kind.has_noise else Search
        search = searching(trials, choice, scales, ranks)
    if before_trials:
        before_trials()
    reasons = [f"Finite differences are used, because {reason}."] if reason else []
    candidates = search.candidates() if measured else iter([search.first])
    while True:
        with collected_warnings() as further:
            found = next(candidates, None)
            is_single = bool(found and may_be_single and suits_single(trials, found, scales))
        trials.abandon_unfinished()
        if found is None:
            trials.heartbeat = None
            return
        warnings += further
        seconds = search.budget.seconds(found) if search.budget.trial else 0.0
        wait = [f"This run will take about {spelled(seconds)} on two cores."] * (seconds > PATIENCE)
        notes = dict.fromkeys([*earlier_notes, *problem.notes, *search.notes, *reasons])
        texts = tuple(notes), tuple(dict.fromkeys(warnings + wait))
        yield Plan(trials, found, *texts, seconds, "float32" if is_single else None)


def _first_cells(
    problem: Problem, scales: Scales, measured: bool, order: int | None = None
) -> tuple[int, ...]:
    if problem.cells:
        scales.check_cells(problem.cells)
        return problem.cells
    if not measured:
        ample = grids.holding(problem.domain, scales.ample_wavenumber, 2, order)
        return problem.grid(ample).coarsened(_MOST_GUESSED[len(ample) - 1]).cells
    if problem.scenario.kind.starts_from_noise:
        return grids.holding(problem.domain, scales.ample_wavenumber, 2, order)
    return grids.holding(problem.domain, scales.least_wavenumber, 1, order)


def _with_tolerance(problem: Problem, choice: Choice) -> Choice:
    """Noise on a grid of rdsim's choosing is one start of many, and is allowed more error."""
    scenario = problem.scenario
    if problem.cells or scenario.solver.tolerance or not scenario.kind.starts_from_noise:
        return choice
    return choice.but(tolerance=choice.tolerance and rounded(LOCAL_FROM_NOISE * choice.tolerance))


def _with_habitat(problem: Problem, choice: Choice) -> Choice:
    """Return the choice on a grid that has a cell of the habitat."""
    while problem.domain.mask is not None:
        sampler = problem.sampler(choice.cells, choice.sampling)
        if any(block.volumes.any() for _, block in sampler.blocks()):
            break
        if problem.cells or sampler.grid.count > _MOST_FOR_A_MASK:
            raise InputError(
                "domain.mask: no cell is inside it. The habitat is where it is above zero; if it "
                "is tiny, give more domain.cells."
            )
        choice = grids.finer(grids.finer(choice))
    return choice


def _showing_the_ground(problem: Problem, choice: Choice) -> Choice:
    """Refine while the start forecasts that the cells average away ground that matters.

    This serves where no pointwise error is estimated, which would show it.
    """
    most, duration = _MOST_GUESSED[len(choice.cells) - 1], problem.time.duration
    while not problem.cells and math.prod(grids.finer(choice).cells) <= most:
        sampler = problem.sampler(choice.cells, choice.sampling)
        state = sampler.initial_state()
        if (
            subcell_errors(sampler, [0, duration], [state] * 2).max()
            <= UNLIKE * np.abs(state).max()
        ):
            break
        choice = grids.finer(choice)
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
        "The habitat's edge follows whole cells, since partial cells would need a shorter "
        "solver.dt."
    )
    return choice.but(sampling="centres")
