"""``branches``: check the request, grow the diagram, and write it down."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from rdsim.base.errors import InputError, RdsimError, collected_warnings, warn
from rdsim.base.files import PathLike
from rdsim.model.scenario.loading import Source, load
from rdsim.model.scenario.model import Scenario
from rdsim.model.scenario.solver import DEFAULT_ACCURACY
from rdsim.studies.branches import following
from rdsim.studies.branches.growing import Entry, Growth, Path
from rdsim.studies.branches.records import MEASURES, Branch, Point, State
from rdsim.studies.branches.result import Branches
from rdsim.studies.branches.special import AIM, HOPF
from rdsim.studies.branches.steps import MOST_UNSTABLE
from rdsim.studies.runs.run import Run
from rdsim.studies.steady.arcs import system_of
from rdsim.studies.steady.ladder import MOST_CELLS
from rdsim.studies.steady.setting import Axis, Setting, completed, refuse_unsteady
from rdsim.studies.steady.starts import INITIAL, RUN, UNIFORM, Start, Starter, as_run, is_run_folder

MOST_BRANCHES = (12, 6)  # at each depth, by the number of dimensions
MOST_STEPS = 1000


def branches(
    source: Source | Run,
    vary: Mapping[str, Sequence[float]],
    *,
    depth: int = 1,
    start: PathLike | Run | None = None,
    max_branches: int | None = None,
    max_steps: int | None = None,
    progress: Callable[[float, float], None] | None = None,
) -> Branches:
    """Follow steady states in one parameter, with their stability and their special points.

    Unless the scenario sets `domain.cells`, each branch's grid is refined until its states are
    known to `solver.accuracy`, by default 0.1%, and the special points to a tenth of that. After an
    interrupt the result holds what was found until then.

    Args:
        source: A built-in name, a path, a dict laid out like a file, or a scenario, in 1D or 2D.
            A run, or a run's folder, is also the `start`.
        vary: One parameter and its range, as in `{"s": (1.5, 4)}`. It may set anything: a rate, a
            diffusivity, a side's value, a conserved total or the size of the domain.
        depth: 0 follows the base branch alone, 1 also those that leave it, 2 theirs too.
        start: Of the base branch: "uniform", "initial" for Newton's method on the initial state,
            or a run or its folder for the last frame. By default "uniform", or else "initial".
        max_branches: The most branches at each depth; by default 12 in 1D and 6 in 2D. Those that
            leave the least unstable states come first.
        max_steps: The most steps along a branch in one direction; by default 1000.
        progress: Called as `progress(done, total)` with numbers of branches; the total may grow.
    """
    if start is None and (isinstance(source, Run) or is_run_folder(source)):
        start = source  # type: ignore[assignment]
    given = load(source.scenario if isinstance(source, Run) else source)
    axis = Axis.of(given, vary)
    dimensions = _dimensions(given)
    refuse_unsteady(given, "branches")
    most = MOST_BRANCHES[dimensions - 1] if max_branches is None else max_branches
    max_steps = MOST_STEPS if max_steps is None else max_steps
    for key, count, least in (
        ("depth", depth, 0),
        ("max_branches", most, 1),
        ("max_steps", max_steps, 1),
    ):
        if isinstance(count, bool) or not isinstance(count, int | np.integer) or count < least:
            raise InputError(f"{key}: got {count!r}. Give a whole number, at least {least}.")
    accuracy = given.solver.accuracy or DEFAULT_ACCURACY
    growth = Growth(accuracy, most, max_steps, progress or (lambda *_: None))
    setting, kinds, is_interrupted = Setting(completed(given), axis), [], False
    with collected_warnings() as warnings:
        try:
            for found in _starts(setting, start, growth):
                warnings += found.ladder[0].family.equation.warnings
                kinds.append(found.kind)
                growth.add_base(found)
            for level in range(1, depth + 1):
                if any(path.depth == level - 1 for path in growth.paths):
                    growth.deepen(level)
        except KeyboardInterrupt:
            if not growth.paths:
                raise
            is_interrupted = True
    for warning in dict.fromkeys(warnings):
        warn(warning)
    followed, points = _records(growth.paths, setting)
    limits = {"branches": most, "steps": max_steps, "cells": MOST_CELLS[dimensions - 1]}
    limits["unstable"] = MOST_UNSTABLE[dimensions - 1]
    notes = list(_notes(growth, followed, points, axis, limits, accuracy, setting))
    notes += ["Interrupted: these are the results so far."] if is_interrupted else []
    ends = (axis.low, axis.high)
    return Branches(
        axis.name, ends, kinds[0], followed, points, limits, is_interrupted, notes, setting.scenario
    )


def _dimensions(scenario: Scenario) -> int:
    if scenario.domain is None:
        raise InputError(
            "domain.size is missing. Add [domain] with size = [50], or follow the uniform states "
            "alone with 'rdsim bifurcate'."
        )
    if len(scenario.domain.size) > 2:
        raise InputError(
            "domain.size: branches are followed in 1D and 2D, since 3D needs too much memory. "
            "Give one or two lengths."
        )
    return len(scenario.domain.size)


def _starts(setting: Setting, start: Any, growth: Growth) -> Iterator[Start]:
    """A uniform state on which nothing happens is followed by the initial state's branch."""
    axis = setting.axis
    own = min(max(setting.scenario.parameters[axis.name], axis.low), axis.high)
    if start not in (None, UNIFORM, INITIAL):
        run = _run(start, setting)
        value = run.scenario.parameters.get(axis.name, own)
        if not axis.low <= value <= axis.high:
            raise InputError(
                f"vary: the run has {axis.name} = {value:g}, outside the range. Widen the range."
            )
        found = Starter(setting, run.frames).find(RUN, axis.share(value))
        if found is None:
            raise RdsimError(
                "Newton's method finds no steady state near the run's last frame. It may still be "
                "changing, or travel or oscillate for ever. Run it for longer."
            )
        yield found
        return
    starter, shares = Starter(setting), dict.fromkeys((axis.share(own), 0.0, 0.5, 1.0))
    for kind in (start,) if start else (UNIFORM, INITIAL):
        for found in filter(None, (starter.find(kind, share) for share in shares)):
            state = found.ladder[0].fields(found.node.y)
            spread = np.nanmax(
                np.nanstd(state.reshape(len(state), -1), axis=1) / found.ladder[0].gauge.sizes
            )
            if following.is_negative(found.node) or (growth.paths and spread < 1e-6):
                continue
            yield found
            break
        if any(entry.special for path in growth.paths for entry in path.entries):
            return
    if not growth.paths:
        what = "no uniform steady state" if start == UNIFORM else "no steady state near `initial`"
        raise RdsimError(
            f"There is {what} at {axis.name} = {', '.join(f'{axis.value(s):g}' for s in shares)}, "
            "or the steady states are not isolated. Give a better `initial`, or start from a run."
        )


def _run(start: Any, setting: Setting) -> Run:
    run = as_run(start, "start", '"uniform", "initial" or ')
    scenario = setting.scenario
    assert scenario.domain is not None
    if run.frames.names != scenario.species_names or len(run.frames.grid.cells) != len(
        scenario.domain.size
    ):
        raise InputError(
            f"start: the run has {', '.join(run.frames.names)} in {len(run.frames.grid.cells)}D, "
            "unlike the scenario. Give a run of this scenario."
        )
    return run


def _records(paths: list[Path], setting: Setting) -> tuple[list[Branch], list[Point]]:
    followed, points, states = [], [], {}
    count = 0
    for path in paths:
        own = []
        # A branch begins on its parent, with the stability that it has just beside it.
        first = path.entries[0]
        root = (
            [dataclasses.replace(path.origin, unstable=first.unstable, is_new=False)]
            if path.origin
            else []
        )
        for entry in [*root, *path.entries]:
            state = states[entry] = _state(entry, count, path.number, setting)
            own.append(state)
            count += 1
            if (special := entry.special) and entry.is_new:
                points.append(
                    Point(
                        special.kind,
                        {setting.axis.name: special.value},
                        path.number,
                        state.number,
                        special.error,
                        max(len(special.crossings), 1),
                        special.frequency if special.kind == HOPF else None,
                        not entry.unstable,
                    )
                )
        origin = states[path.origin].number if path.origin else None
        followed.append(Branch(path.number, path.depth, path.parent, origin, path.ends, own))
    return followed, points


def _state(entry: Entry, number: int, branch: int, setting: Setting) -> State:
    system, axis, y = system_of(entry.node), setting.axis, entry.node.y
    names, family = setting.scenario.species_names, system.family
    cells = (y[:-1] * system.units).reshape(-1, family.count)
    means = family.areas @ cells
    spreads = (np.sqrt(family.areas @ part**2) for part in (cells, cells - means))
    columns = (means, cells.min(axis=0), cells.max(axis=0), *spreads)
    measures = {
        f"{name}_{measure}": float(column[i])
        for i, name in enumerate(names)
        for measure, column in zip(MEASURES, columns, strict=True)
    }
    values = np.zeros(0, complex) if entry.eigenvalues is None else entry.eigenvalues
    counted = np.cumsum(1 + (values.imag > 0)) - 1 - (values.imag > 0) <= entry.unstable
    return State(
        number,
        branch,
        {axis.name: entry.special.value if entry.special else axis.value(y[-1])},
        entry.special.kind if entry.special else None,
        entry.unstable,
        entry.is_complete,
        values[counted],
        measures,
        setting.size(float(y[-1])),
        dict(zip(names, system.fields(y), strict=True)),
    )


def _notes(
    growth: Growth,
    followed: list[Branch],
    points: list[Point],
    axis: Axis,
    limits: dict[str, int],
    accuracy: float,
    setting: Setting,
) -> Iterator[str]:
    def listed(numbers: Sequence[Any]) -> str:
        return ", ".join(f"{n:.6g}" for n in numbers[:8]) + (", ..." if len(numbers) > 8 else "")

    def places(entries: list[Entry]) -> str:
        return f"{axis.name} = {listed([e.special.value for e in entries if e.special])}"

    if growth.skipped:
        yield (
            f"The limit of {limits['branches']} branches at each depth was reached, and "
            f"{len(growth.skipped)} branch points were not followed, at {places(growth.skipped)}. "
            "Raise --max-branches, or narrow the range."
        )
    if growth.failed:
        yield (
            f"No steady branch could be started at {places(growth.failed)}. The pattern that "
            "begins there may travel, or the point may be degenerate."
        )
    for end, words in (
        (following.STEPS, f"reached the limit of {limits['steps']} steps. Raise --max-steps"),
        (
            following.GRID,
            f"reached the limit of {limits['cells']} cells. Set a larger solver.accuracy",
        ),
        (following.STALLED, "stalled, because no further steady state could be found"),
    ):
        if numbers := [branch.number for branch in followed if end in branch.ends]:
            yield f"Branch {listed(numbers)} {words}."
    if numbers := [b.number for b in followed if not all(state.is_counted for state in b.states)]:
        yield (
            f"On parts of branch {listed(numbers)} the limit of {limits['unstable']} unstable "
            "eigenvalues was reached, or they lie too close to be told apart. Only folds are "
            "located there. A smaller domain has fewer."
        )
    if lost := [point.value for point in points if point.error is None]:
        yield (
            f"A finer grid did not confirm the points at {axis.name} = {listed(lost)}. Treat them "
            "as uncertain, or set a smaller solver.accuracy."
        )
    worst = max((p.error / axis.size(p.value) for p in points if p.error), default=0.0)
    if setting.problem(0.5).cells:
        yield (
            "These are the states and points on the scenario's own grid"
            + (f", which is off by up to {100 * worst:.2g}% in the points" if worst else "")
            + ". Leave domain.cells out to have the grid chosen by solver.accuracy."
        )
    elif worst > AIM * accuracy:
        yield f"The finest grids leave an error of up to {100 * worst:.2g}% in the points."
