"""A convergence study: refine the grid and the steps apart, and see how the last frame settles."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rdsim.base.errors import InputError, RdsimError, warn
from rdsim.base.presenting import Block, Presentable, Table, percent
from rdsim.base.refinement import Refinement, observed_order
from rdsim.model.scenario.loading import Source, load
from rdsim.model.scenario.well_mixed import refuse_well_mixed
from rdsim.simulation.assembly import check_memory
from rdsim.simulation.communicator import Communicator
from rdsim.simulation.comparison import UNLIKE, distance, hidden_error
from rdsim.simulation.grids import coarser, finer
from rdsim.simulation.planning import Plan, make_plan
from rdsim.simulation.problem import Choice, simulated_parts
from rdsim.simulation.transfer import carried
from rdsim.simulation.trials import TimeSpan, Trial
from rdsim.stepping.schemes import scheme_named

_LEVELS = range(3, 9)
_TIGHTER = 100  # the tolerance while the grid is refined, so that the steps' error does not show
_LEAST_TOLERANCE = 1e-13
_GREATEST_TOLERANCE = 0.1
_ROUND_OFF = {"float64": 1e-12, "float32": 1e-6}  # smaller differences give no order
_LEAST_GAIN = 1.5  # assumed beyond the finest run
_USUAL_GAIN = 4.0  # the same, where no order shows
_DISTINCT = 1.1  # nor do steps that differ by less than this factor


@dataclass(frozen=True)
class Level:
    """One run of a convergence study.

    Attributes:
        cells: Along x, y and z.
        h: The longest side of a cell.
        dt: The mean length of a step.
        tolerance: Of the steps, or None if they are fixed.
        error: Of the last frame, against the finest run and what is extrapolated beyond it.
        order: Observed from this run and the next two, or None.
    """

    cells: tuple[int, ...]
    h: float
    dt: float
    tolerance: float | None
    error: float
    order: float | None


@dataclass(frozen=True, repr=False)
class Convergence(Presentable):
    """The errors and observed orders in space and in time.

    An error is ‖u − u_ref‖ / ‖u_ref − mean‖, and the largest over the species.

    Attributes:
        name: Of the scenario.
        solver: The `cells`, `method`, `scheme` and so on that a run of it takes.
        space: The levels with ever more cells, and steps too short to matter.
        time: The levels with ever shorter steps, on the run's own grid.
        order_in_space: That which the method should have; None for the spectral method.
        order_in_time: That which the scheme should have.
        notes: What to bear in mind.
    """

    name: str
    solver: dict[str, Any]
    space: list[Level]
    time: list[Level]
    order_in_space: int | None
    order_in_time: int
    notes: list[str]

    def to_dict(self) -> dict[str, Any]:
        return dataclasses.asdict(self)

    def _blocks(self) -> Iterable[Block]:
        def figures(level: Level) -> list[str]:
            return [f"{level.error:.2e}", "" if level.order is None else f"{level.order:.2f}"]

        method = f"order {self.order_in_space}" if self.order_in_space else "the spectral method"
        for refined, levels in (("the grid is", self.space), ("the time steps are", self.time)):
            if levels:
                first, last = percent(levels[0].error), percent(levels[-1].error)
                yield f"As {refined} refined, the error goes from {first} to {last}."
        yield from self.notes
        yield f"A run of {self.name} takes {_spelled(self.solver['cells'])} cells.\n"
        yield f"In space, by {method}:"
        yield Table(
            ("cells", "cell size", "error", "observed order"),
            [[_spelled(level.cells), f"{level.h:.4g}", *figures(level)] for level in self.space],
        )
        yield f"In time, by {self.solver['scheme']}, of order {self.order_in_time}:"
        yield Table(
            ("tolerance", "mean step", "error", "observed order"),
            [
                [
                    f"{level.tolerance:g}" if level.tolerance else "fixed",
                    f"{level.dt:.4g}",
                    *figures(level),
                ]
                for level in self.time
            ],
        )
        yield (
            "Errors are relative to the variation in space. An order of 2 means that halving the "
            "cell size or the time step divides the error by 4."
        )


def converge(
    source: Source, *, levels: int = 4, progress: Callable[[float, float], None] | None = None
) -> Convergence:
    """Refine a scenario's grid and its time steps separately, and give the errors and their orders.

    Args:
        source: A built-in name, a path, a dict laid out like a scenario file, or a `Scenario`.
        levels: The runs in each series, from 3 to 8; by default 4. Up to two are coarser than the
            scenario's own run.
        progress: Called as `progress(done, total)` after each run.
    """
    if type(levels) is not int or levels not in _LEVELS:
        raise InputError(f"levels: got {levels!r}. Give {_LEVELS[0]} to {_LEVELS[-1]}.")
    scenario = load(source)
    refuse_well_mixed(scenario, "converge")
    if noisy := next((species.name for species in scenario.species if species.noise), None):
        raise InputError(
            f"species.{noisy}.noise: runs on two grids draw different random numbers, so they "
            f"cannot be compared point by point. Use --set species.{noisy}.noise=0 to study the "
            "rest, or read the bias of the statistics in a run's error_note."
        )
    notes = _what_is_set_aside(
        scenario.solver.device, simulated_parts(scenario)[1].stop_when_stationary
    )
    complete = make_plan(scenario)
    for warning in complete.warnings:
        warn(warning)
    # Frames would only cut the steps short.
    plan = make_plan(
        load(complete.scenario, **{"time.frames": 1, "time.end": complete.time.end}), measured=False
    )
    grids = _grids(plan.choice, levels)
    check_memory(plan.problem, grids[-1], 0, Communicator())
    span, done = _span(plan, grids[0], notes), itertools.count(1)

    def run(choice: Choice) -> Trial:
        trial = plan.trials.of(choice, span).go_on()
        if progress:
            progress(min(next(done), 2 * levels + 1), 2 * levels + 1)
        return trial

    own = run(plan.choice)
    if own.failure:
        raise RdsimError("The scenario's own run fails. 'rdsim run' says where and why.")
    steps = _steps(plan.choice, own.dt, levels)
    if plan.choice.tolerance and steps[0] != plan.choice:
        loosest = plan.trials.of(steps[0], span).go_on()
        if loosest.is_complete and own.steps < _DISTINCT * loosest.steps:
            notes.append(
                "The time steps are limited by something other than the tolerance, so fixed steps "
                "are halved instead."
            )
            steps = _steps(
                plan.choice.but(tolerance=None), plan.time.duration / own.steps / 2, levels
            )
    dt = own.dt / (max(grids[-1].cells) / max(plan.choice.cells)) ** 2
    tolerance = plan.choice.tolerance and max(plan.choice.tolerance / _TIGHTER, _LEAST_TOLERANCE)
    grids = [grid.but(tolerance=tolerance, dt=None if tolerance else dt) for grid in grids]
    space = _levels(plan, list(map(run, grids)), "h", notes)
    time = _levels(plan, list(map(run, steps)), "dt", notes)
    if any(series and series[-1].error > UNLIKE for series in (space, time)):
        notes.append(
            "Even the finest runs are far apart. Either they are all too coarse, or the dynamics "
            "are chaotic and only an earlier time.end can converge."
        )
    if plan.problem.has_mixed_order(plan.choice):
        notes.append("The order is that of the interior. It falls to 2 where edges set the error.")
    solver = {"cells": plan.choice.cells, **plan.choice.solver_keys}
    order = scheme_named(plan.choice.scheme).order
    return Convergence(scenario.name, solver, space, time, plan.choice.order, order, notes)


def _what_is_set_aside(device: str, stops: bool) -> list[str]:
    notes = ["The study runs on the CPU."] if device != "cpu" else []
    return notes + (["Every run continues to time.end, even if it has settled."] if stops else [])


def _grids(own: Choice, levels: int) -> list[Choice]:
    grids = [own]
    while len(grids) < min(3, levels - 1) and (below := coarser(grids[0])):
        grids.insert(0, below)
    while len(grids) < levels:
        grids.append(finer(grids[-1]))
    return grids


def _steps(own: Choice, dt: float, levels: int) -> list[Choice]:
    if not own.tolerance:  # longer ones might be unstable
        return [own.but(dt=dt / 2**level) for level in range(levels)]
    first = max(min(10 * own.tolerance, _GREATEST_TOLERANCE), _LEAST_TOLERANCE * 10**levels)
    return [own.but(tolerance=float(f"{first / 10**level:.3g}")) for level in range(levels)]


def _span(plan: Plan, coarsest: Choice, notes: list[str]) -> TimeSpan:
    if not plan.scenario.kind.starts_from_noise:
        return TimeSpan(plan.time.duration)
    notes.append("Every run starts from the coarsest grid's noise, interpolated.")
    sampler = plan.problem.sampler(coarsest.cells, coarsest.sampling)
    state, inside = sampler.initial_state(), sampler.inside
    fields = list(state if inside is None else np.where(inside, state, np.nan))
    start = functools.partial(carried, plan.problem, fields, coarsest)
    return TimeSpan(plan.time.duration, 0.0, start, coarsest)


def _levels(plan: Plan, trials: Sequence[Trial], size: str, notes: list[str]) -> list[Level]:
    notes += [
        f"The run on {_spelled(t.choice.cells)} cells failed, and is left out."
        for t in trials
        if t.failure
    ]
    trials = [trial for trial in trials if not trial.failure]
    if len(trials) < 2:
        return []
    sizes = [{"h": max(t.grid.spacing), "dt": plan.time.duration / t.steps} for t in trials]
    found: Refinement[Trial] = Refinement(distance)
    for level, (trial, own) in enumerate(zip(trials, sizes, strict=True)):
        # Steps that the tolerance does not set can be as long in one run as in the last.
        found.add(max(1 / own[size], found.resolutions[-1] * (1 + 1e-9) if level else 0), trial)
    gaps = found.gaps
    noise = _ROUND_OFF[plan.scenario.solver.precision]
    orders: list[float | None] = []
    for i, (gap, next_gap) in enumerate(itertools.pairwise(gaps)):
        a, b, c = counts = found.resolutions[i : i + 3]
        is_seen = min(gap, next_gap) > noise and min(b / a, c / b) > _DISTINCT
        if size == "h" and gap < (trials[i].choice.tolerance or 0):
            is_seen &= gap > _LEAST_GAIN * next_gap  # or else it is the steps' error that shows
        orders.append(observed_order(counts, gap / next_gap) if is_seen else None)
    last = orders[-1] if orders else None
    gain = found.ratio**last if last else _USUAL_GAIN
    rest = found.error(math.log(max(gain, _LEAST_GAIN), found.ratio))
    if size == "h":
        rest = math.hypot(rest, hidden_error(trials[-1]))
    errors = [distance(trials[-1], trial) + rest for trial in trials[:-1]] + [rest]
    return [
        Level(trial.choice.cells, own["h"], own["dt"], trial.choice.tolerance, error, order)
        for trial, own, error, order in zip(
            trials, sizes, errors, [*orders, None, None], strict=True
        )
    ]


def _spelled(cells: Sequence[int]) -> str:
    return " x ".join(map(str, cells))
