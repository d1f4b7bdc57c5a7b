"""Run an ensemble, or go on with one, and check its grid."""

import concurrent.futures
import contextlib
import dataclasses
import hashlib
import math
import numbers
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from rdsim.base.errors import InputError, RdsimError, suggest, warn
from rdsim.base.files import PathLike
from rdsim.model.scenario.loading import Source, load
from rdsim.model.scenario.model import Scenario
from rdsim.simulation.assembly import working_bytes
from rdsim.simulation.folder import locked
from rdsim.simulation.machine import memory_limit
from rdsim.simulation.problem import Problem, simulated_parts
from rdsim.studies import workers
from rdsim.studies.ensembles.draws import Design, design_of
from rdsim.studies.ensembles.planning import largest_error, plan_ensemble, unserved
from rdsim.studies.ensembles.result import FILES, Ensemble
from rdsim.studies.ensembles.running import Failed, run_batch
from rdsim.studies.ensembles.tally import Tally
from rdsim.studies.sweeps.folder import Layout, claim

Progress = Callable[[float, float], None]

_LAYOUT = Layout("ensemble", "design.json", "members.rdsim", FILES)
_MOST_REFINEMENTS = 2
_WORTH_PROCESSES = 5.0  # seconds of work, since each takes a second or two to start
_COPIES_IN_A_WORKER = 4  # of a run's working memory, with its maps on their way back
_SAVE_EVERY = 10.0  # seconds
_SAVING_SHARE = 0.05  # of the time, at most


def ensemble(
    source: Source,
    draw: Any = None,
    *,
    runs: int | None = None,
    sobol: bool = False,
    draws_from: Any = None,
    decimal: str | None = None,
    sheet: str | None = None,
    levels: Mapping[str, float] | None = None,
    out: PathLike | None = None,
    executor: concurrent.futures.Executor | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> Ensemble:
    """Run a scenario many times with uncertain parameters, and sum up the uncertainty.

    Args:
        source: A scenario, or anything that ``load`` takes. If it has noise, each run has a seed
            of its own. Its ``solver.seed`` also decides the draws.
        draw: For each parameter a pair for a uniform range, a text such as ``"normal(1, 0.2)"``
            or ``"lognormal(2, 0.3)"``, or a SciPy distribution. A fit or a table in this place
            stands for ``draws_from``.
        runs: By default 1000, or one for each row of a table. With ``sobol`` it is the base
            sample, and there are two more blocks of so many runs than there are parameters.
        sobol: Whether to find the share of each output's variance that each parameter causes.
        draws_from: A fit, its folder, or a table or DataFrame with a column for each parameter.
        decimal: That table's decimal mark, where its numbers leave it open.
        sheet: Its sheet, if it is in a workbook with several.
        levels: The density from which a species counts as present, as in ``{"u": 0.1}``. By
            default a tenth of each population's typical density.
        out: A folder for the tables, maps and report, in which the same ensemble goes on from
            where it stopped. By default nothing is written.
        executor: Where the runs are done; by default on all cores.
        overwrite: Whether to start anew in ``out``. Without it, another ensemble is refused.
        progress: Called as ``progress(done, total)`` after each batch of runs.

    Returns:
        The ensemble. A run that fails is counted in it, and spoils no other.
    """
    scenario, path = load(source), None if out is None else Path(out)
    simulated_parts(scenario)
    levels = _checked_levels(scenario, levels or {})
    design = design_of(scenario, draw, draws_from, runs, bool(sobol), decimal=decimal, sheet=sheet)
    members, kept = design.members, path and path / _LAYOUT.runs / "0.npz"
    # In a stack a member's noise depends on its place, and Sobol's blocks must share theirs.
    may_stack = not (design.sources and members.scenario.kind.has_noise)
    with locked(path) if path else contextlib.nullcontext():
        # The folder is claimed only once the ensemble is known to run.
        is_new = overwrite or not (kept and kept.exists())
        plan = plan_ensemble(members, levels, may_stack) if is_new else None
        if path:
            claim(path, _LAYOUT, scenario, _asked(design, levels), overwrite)
        tally = Tally.recalled(design, kept) if kept else None
        tally = tally or Tally(design, plan or plan_ensemble(members, levels, may_stack))
        also: list[int] = []
        for refinement in range(_MOST_REFINEMENTS + 1):
            _run_all(tally, kept, executor, progress)
            if tally.is_checked:
                break
            choice = tally.plan.method.choice
            broken = sorted(i for i, failure in tally.failures.items() if failure.broke_down)
            tally.error = largest_error(members, tally.roughness, choice)
            found = unserved(members, choice, tally.error, broken)
            also += found
            if not found or refinement == _MOST_REFINEMENTS:
                break
            plan = plan_ensemble(members, levels, may_stack, also)
            if plan.method.choice == choice:
                break
            tally = Tally(design, plan)
        tally.is_checked = bool(tally.is_done.all())
        if kept:
            tally.save(kept)
        if not tally.counted:
            raise RdsimError(f"Every run failed. {next(iter(tally.failures.values())).cause}")
        result = Ensemble(tally)
        if path:
            result.write(path)
    for warning in result.warnings:
        warn(warning)
    return result


def _checked_levels(scenario: Scenario, levels: Any) -> dict[str, float]:
    if not isinstance(levels, Mapping):
        raise InputError('level: give a density for each species, as in {"u": 0.1}.')
    for name, level in levels.items():
        if name not in scenario.species_names:
            raise InputError(
                f"level: there is no species '{name}'. {suggest(str(name), scenario.species_names)}"
            )
        if not (isinstance(level, numbers.Real) and 0 < float(level) < math.inf):
            raise InputError(f"level: got {level!r} for {name}. Give a density above zero.")
    return {name: float(level) for name, level in levels.items()}


def _asked(design: Design, levels: dict[str, float]) -> dict[str, Any]:
    values = np.array(list(design.members.values.values()))
    return {
        "draws": dict(design.words),
        "values": hashlib.sha256(values.tobytes()).hexdigest(),
        "runs": len(design.members),
        "levels": levels,
    }


def _run_all(
    tally: Tally,
    kept: Path | None,
    executor: concurrent.futures.Executor | None,
    progress: Progress | None,
) -> None:
    """Run the batches that are not done, and save the tally now and then, and when stopped."""
    members, method = tally.design.members, tally.plan.method
    pending = np.flatnonzero(~tally.is_done).tolist()
    processes = 0 if executor else _processes(tally, len(pending))
    if executor or processes:
        alone = load(members.scenario, **{"solver.threads": 1})
        members = dataclasses.replace(members, scenario=alone)
    tasks = {index: (members[tally.batches[index]], method) for index in pending}
    done = len(members) - sum(len(batch) for batch, _ in tasks.values())
    due, is_whole = time.monotonic() + _SAVE_EVERY, True
    try:
        if progress:
            progress(done, len(members))
        with contextlib.closing(workers.carried_out(run_batch, tasks, executor, processes)) as each:
            for index, outcomes in each:
                is_whole, indices = False, tasks[index][0].indices.tolist()
                if isinstance(outcomes, Exception):
                    tally.add(Failed(i, f"The worker failed: {outcomes!r}", False) for i in indices)
                else:
                    for i in indices:
                        tally.failures.pop(i, None)
                    tally.add(outcomes)
                    tally.is_done[index] = True
                is_whole, done = True, done + len(indices)
                if kept and (now := time.monotonic()) > due:
                    tally.save(kept)
                    due = now + max(_SAVE_EVERY, (time.monotonic() - now) / _SAVING_SHARE)
                if progress:
                    progress(done, len(members))
    except BaseException:
        if kept and is_whole:  # a batch that is half counted must not be saved
            tally.save(kept)
        raise


def _processes(tally: Tally, batches: int) -> int:
    """Return how many are worth starting. With none, this process's threads share each run."""
    plan, scenario = tally.plan, tally.design.members.scenario
    if scenario.solver.device == "gpu":
        return 0
    if plan.seconds * plan.method.batch * batches < _WORTH_PROCESSES:
        return 0
    problem = Problem(scenario, under_way=True)
    needed = _COPIES_IN_A_WORKER * working_bytes(problem, plan.method.choice)
    count = min(scenario.solver.threads or workers.cores(), batches, int(memory_limit() // needed))
    return count if count > 1 else 0
