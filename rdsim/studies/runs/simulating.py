"""Start a run, or take one up again."""

import contextlib
import math
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.base.errors import InputError, warn
from rdsim.base.files import PathLike
from rdsim.model.frames import Frames
from rdsim.model.scenario.loading import Source, load
from rdsim.model.scenario.model import Scenario
from rdsim.model.store import StoredFrames
from rdsim.simulation import folder
from rdsim.simulation.assembly import check_memory
from rdsim.simulation.budget import spelled
from rdsim.simulation.communicator import Communicator
from rdsim.simulation.planning import Plan, make_plan, plans
from rdsim.simulation.problem import simulated_parts
from rdsim.simulation.simulation import PlannedSimulation
from rdsim.simulation.transfer import extended
from rdsim.stepping.stepper import Stepper
from rdsim.studies.runs.driver import Driver, Progress, new_frames
from rdsim.studies.runs.run import Run


def simulate(
    source: Source,
    out: PathLike | None = None,
    *,
    overwrite: bool = False,
    progress: Progress | None = None,
    comm: Any = None,
    announce: Callable[[str], None] | None = None,
) -> Run:
    """Run a scenario to its end, and estimate its error.

    The theory, the pattern and the verdict are worked out when the run's `summary` is first read,
    or at once for a folder. If the scenario gives both the grid and the steps, so is the estimate.
    A blow-up raises `RunFailed`.

    Args:
        source: A built-in name, a path, a dict laid out like a scenario file, or a `Scenario`.
        out: A folder to stream the frames to. By default they are kept in memory.
        overwrite: Whether an earlier run in that folder may be replaced. By default not.
        progress: Called as `progress(time, end)` every so often, with both counted from the
            start. The time is 0 during trial runs, and starts again if a run misses the accuracy.
        comm: An mpi4py communicator. All its ranks must make the same call, and share the grid.
        announce: Called before the run with its grid and the forecast of its time, in words.
    """
    world, path = Communicator(comm), None if out is None else Path(out)
    with world.guard(), contextlib.ExitStack() as stack:
        with world.together():
            scenario = load(source)
            duration = simulated_parts(scenario)[1].duration
            if path is None and world.size > 1:
                raise InputError(
                    "out: no single process holds the whole grid, so a run under MPI needs a "
                    "folder. Name one."
                )

        def claim_folder() -> None:
            if path is not None and world.leads:
                stack.enter_context(folder.locked(path))
                folder.check_vacant(path, overwrite)

        heartbeat = progress and partial(progress, 0.0, duration)
        candidates = plans(
            scenario, world.size, (), heartbeat, True, claim_folder, may_be_single=True
        )
        driver, warned = None, set[str]()
        with world.together():
            plan = next(candidates, None)
        while plan:
            if announce and plan.seconds:
                cells = " x ".join(map(str, plan.choice.cells))
                announce(f"{cells} cells, about {spelled(plan.seconds)}")
            driver = None  # so that its frames are given back first
            plan.trials.forget_runs()
            driver = _driven(plan, path, world, progress, warned)
            plan = driver.better_plan(plan, candidates)
        assert driver is not None
        return driver.conclude()


def _driven(
    plan: Plan, path: Path | None, world: Communicator, progress: Progress | None, warned: set[str]
) -> Driver:
    """Make the run of a plan, in the place of any that the folder holds."""
    check_memory(plan.problem, plan.choice, plan.time.frames + 1 if path is None else 0, world)
    frames = new_frames(plan.scenario, plan.grid, path, world)
    with PlannedSimulation(plan, world, frames.thickness) as simulation:
        # Every refusal comes before an earlier run is cleared away.
        driver = Driver(plan, simulation, frames, path, world)
        with world.together():
            simulation.start()
        simulation.stepper.check_start()
        with world.together():
            if path is not None and world.leads:
                folder.clear(path)
                folder.write_scenario(path, plan.scenario, plan.problem.inputs)
        driver.drive(progress, warned)
    return driver


def resume(
    path: PathLike, end: float | None = None, *, progress: Progress | None = None, comm: Any = None
) -> Run:
    """Continue a run that was cut short, or extend a finished one.

    Args:
        path: The run's folder.
        end: A later time to go on to, with frames as far apart; if their times were listed
            unevenly, with one more frame. By default the run's own end.
        progress: Called as `progress(time, end)` every so often.
        comm: An mpi4py communicator, as for `simulate`.
    """
    world, path = Communicator(comm), Path(path)
    with world.guard(), contextlib.ExitStack() as stack:
        with world.together():
            notes = folder.read_summary(path).get("notes", [])
            scenario = folder.read_scenario(path)
            if world.leads:
                stack.enter_context(folder.locked(path))
            scenario = scenario if end is None else _extended(scenario, end)
            plan = make_plan(scenario, world.size, notes, measured=False)
            frames = _stored_frames(plan, path, world)
        check_memory(plan.problem, plan.choice, 0, world)
        with PlannedSimulation(plan, world, frames.thickness) as simulation:
            driver = Driver(plan, simulation, frames, path, world)
            with world.together():
                if frames.times:
                    blocks = _latest_state(simulation.stepper, frames)
                    simulation.restore(blocks, frames.checkpoint.memory, len(frames.times) - 1)
                else:
                    simulation.start()
                if end is not None and world.leads:
                    folder.write_scenario(path, plan.scenario, plan.problem.inputs)
            driver.drive(progress, set())
        return driver.conclude()


def _extended(scenario: Scenario, end: Any) -> Scenario:
    _, time = simulated_parts(scenario)
    _, wanted = simulated_parts(load(scenario, **{"time.end": end, "time.frames": 1}))
    end = wanted.end
    if end < time.end:
        raise InputError(
            f"time.end: got {end:g}, but the run ends at {time.end:g}. Give a later time."
        )
    frames: int | list[float] = list(time.listed)
    if time.listed:
        # Even frames at the end may be there to show a cycle, so they go on, up to as many again.
        gaps = np.diff([time.start, *time.listed])[-2:]
        if len(gaps) == 2 and math.isclose(*gaps, rel_tol=1e-6):
            count = math.ceil((end - time.end) / gaps[-1] * (1 - 1e-9))
            later = np.arange(max(1, count - time.frames), count)
            frames = [*time.listed, *(time.end + gaps[-1] * later).tolist()]
    else:
        frames = math.ceil(wanted.duration / time.interval * (1 - 1e-12))
        if not math.isclose(frames * time.interval, wanted.duration, rel_tol=1e-12):
            end = time.clock(frames * time.interval)
            warn(f"Frames are {time.interval:g} apart, so the run goes on to t = {end:g}.")
    return load(
        scenario, **{"time.end": end, "time.frames": frames, "time.stop_when_stationary": None}
    )


def _stored_frames(plan: Plan, path: Path, world: Communicator) -> Frames:
    expected = new_frames(plan.scenario, plan.grid, path, world)
    if not (path / folder.FIELDS / "zarr.json").exists():  # it ended before its first frame
        return expected
    frames = StoredFrames.open(path / folder.FIELDS)
    due = [plan.time.clock_of_frame(index) for index in range(len(frames.times))]
    on_time = np.allclose(frames.times, due, rtol=1e-12, atol=1e-9 * plan.time.duration)
    if not on_time or any(
        getattr(frames, a) != getattr(expected, a)
        for a in ("names", "grid", "origin", "dtype", "observables")
    ):
        raise InputError(
            f"{path}: the frames do not fit the {folder.SCENARIO} beside them. Undo the changes to "
            "that file, or start a new run."
        )
    return frames


def _latest_state(stepper: Stepper, frames: Frames) -> Iterator[tuple[slice, NDArray[Any]]]:
    for part, block in stepper.equation.sampler.blocks():
        fields = [frames.read(-1, i, (block.slabs,)) for i in range(len(frames.names))]
        # Up to release 0.2, a cell that was mostly beyond the shore of a map had no value.
        yield part, np.array(list(map(extended, fields)))
