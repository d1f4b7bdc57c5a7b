"""Drive a stepper from frame to frame."""

import contextlib
import copy
import math
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.errors import InputError, warn
from rdsim.runs import folder
from rdsim.runs.findings import Findings
from rdsim.runs.frames import Checkpoint, Frames, MemoryFrames
from rdsim.runs.run import PathLike, Run, RunFailed
from rdsim.runs.store import StoredFrames, chunk_slabs
from rdsim.runs.summary import summarise
from rdsim.scenario.loading import Source, load
from rdsim.scenario.model import Scenario
from rdsim.solvers.assembly import check_memory, open_stepper
from rdsim.solvers.planning import Plan, make_plan, simulated_parts
from rdsim.solvers.stepper import Breakdown, Stepper

Progress = Callable[[float, float], None]

_STOPPED_EARLY = "The run stopped early, because it is stationary."


def simulate(
    source: Source,
    out: PathLike | None = None,
    *,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> Run:
    """Run a scenario, in memory or streaming its frames to the folder ``out``.

    ``progress(time, end)`` is called as it goes. A blow-up raises RunFailed.
    """
    scenario = load(source)
    if out is not None:
        folder.check_vacant(Path(out), overwrite)
    plan = make_plan(scenario)
    check_memory(plan, plan.time.frames + 1 if out is None else 0)
    layout = (scenario.species_names, plan.grid, plan.settings.precision)
    with contextlib.ExitStack() as stack:
        path = None if out is None else Path(out)
        if path is not None:
            stack.enter_context(folder.locked(path))
            folder.check_vacant(path, overwrite)
        with open_stepper(plan) as stepper:
            # Every refusal comes before an earlier run is cleared away.
            stepper.load((part, block.initial_state()) for part, block in plan.sampler.blocks())
            stepper.check_step()
            frames: Frames
            if path is None:
                frames = MemoryFrames(*layout, plan.time.frames + 1)
            else:
                frames = StoredFrames(path / folder.FIELDS, *layout, chunk_slabs(plan.grid))
                folder.clear(path)
                folder.write_scenario(path, plan.scenario, plan.sampler.inputs)
                frames.create()
            stop = _drive(plan, stepper, frames, path, progress)
        return _conclude(plan, frames, path, stop)


def resume(path: PathLike, end: float | None = None, *, progress: Progress | None = None) -> Run:
    """Continue the run in a folder, to a later ``end`` if given, with frames as far apart as before."""
    path = Path(path)
    notes = folder.read_summary(path).get("notes", [])
    folder.read_scenario(path)
    with folder.locked(path):
        scenario = folder.read_scenario(path)
        plan = make_plan(
            scenario if end is None else load(scenario, **_extension(scenario, end)), notes
        )
        check_memory(plan, 0)
        frames = _stored_frames(plan, path / folder.FIELDS)
        with open_stepper(plan) as stepper:
            stepper.load(_last_frame(plan, frames))
            stepper.memory = copy.deepcopy(frames.checkpoint.memory)
            if end is not None:
                folder.write_scenario(path, plan.scenario, plan.sampler.inputs)
            stop = _drive(plan, stepper, frames, path, progress)
        return _conclude(plan, frames, path, stop)


def _extension(scenario: Scenario, end: float) -> dict[str, Any]:
    _, time = simulated_parts(scenario)
    if not time.end <= end < math.inf:
        raise InputError(f"end: got {end:g}, but the run ends at {time.end:g}. Give a later time.")
    count = math.ceil(end / time.interval * (1 - 1e-12))
    if not math.isclose(count * time.interval, end, rel_tol=1e-12):
        end = count * time.interval
        warn(f"Frames are {time.interval:g} apart, so the run goes on to t = {end:g}.")
    return {"time.end": end, "time.frames": count, "time.stop_when_stationary": None}


def _stored_frames(plan: Plan, path: Path) -> StoredFrames:
    layout = (plan.scenario.species_names, plan.grid, plan.settings.precision)
    if not (path / "zarr.json").exists():  # ended before its first frame
        frames = StoredFrames(path, *layout, chunk_slabs(plan.grid))
        frames.create()
        return frames
    frames = StoredFrames.open(path)
    on_time = math.isclose(
        frames.times[-1], plan.time.interval * (len(frames.times) - 1), rel_tol=1e-9
    )
    if (frames.names, frames.grid, frames.dtype) != layout or not on_time:
        raise InputError(
            f"{path}: the frames do not fit the {folder.SCENARIO} beside them. Undo the changes to "
            "that file, or start a new run."
        )
    return frames


def _last_frame(plan: Plan, frames: Frames) -> Iterator[tuple[slice, NDArray[Any]]]:
    for part, block in plan.sampler.blocks():
        if not frames.times:
            yield part, block.initial_state()
            continue
        fields = [frames.read(-1, i, (block.slabs,)) for i in range(len(frames.names))]
        yield part, np.nan_to_num(fields)


def _drive(
    plan: Plan, stepper: Stepper, frames: Frames, path: Path | None, progress: Progress | None
) -> BaseException | None:
    """Store every frame that is missing. Returns what cut the run short, if anything did."""
    time = plan.time
    try:
        if path is not None:
            _check_space(plan, frames, path)
            # Should the process be killed, this is what remains.
            folder.write_summary(
                path, summarise(frames, plan.theory, "interrupted", plan.notes, measured=False)
            )
        if not frames.times:
            _store(plan, stepper, frames)
        for index in range(len(frames.times), time.frames + 1):
            if time.stop_when_stationary and Findings(frames, plan.theory).stationary:
                break
            for reached in stepper.advance(time.of_frame(index - 1), time.interval):
                if progress is not None:
                    progress(reached, time.end)
            _store(plan, stepper, frames)
    except (Breakdown, OSError, KeyboardInterrupt) as stop:
        return stop
    return None


def _check_space(plan: Plan, frames: Frames, path: Path) -> None:
    count = plan.time.frames + 1 - len(frames.times)
    needed = count * len(frames.names) * plan.grid.count * np.dtype(frames.dtype).itemsize
    free = shutil.disk_usage(path).free
    if needed > free:
        warn(
            f"The frames need {needed / 1e9:.3g} GB and {path} has {free / 1e9:.3g} GB free. The run will stop when the disk is full."
        )


def _store(plan: Plan, stepper: Stepper, frames: Frames) -> None:
    state, inside, before = stepper.state(), plan.sampler.inside, frames.checkpoint
    if inside is not None:
        state = np.where(inside, state, np.nan)
    space = tuple(range(1, state.ndim))
    low, high = np.fmin.reduce(state, axis=space), np.fmax.reduce(state, axis=space)
    if frames.times:
        low, high = np.minimum(low, before.low), np.maximum(high, before.high)
    checkpoint = Checkpoint(copy.deepcopy(stepper.memory), low.tolist(), high.tolist())
    frames.append(plan.time.of_frame(len(frames.times)), state, checkpoint)


def _conclude(plan: Plan, frames: Frames, path: Path | None, stop: BaseException | None) -> Run:
    if stop is not None and isinstance(frames, StoredFrames) and frames.times:
        frames = StoredFrames.open(frames.path)  # the last commit may have been cut off halfway
    status = (
        "completed"
        if stop is None
        else "interrupted"
        if isinstance(stop, KeyboardInterrupt)
        else "failed"
    )
    error = _explain(plan, frames, stop) if status == "failed" else None
    notes = [note for note in plan.notes if note != _STOPPED_EARLY]
    if stop is None and frames.times[-1] < plan.time.end:
        notes.append(_STOPPED_EARLY)
    entries = summarise(frames, plan.theory, status, notes, error)
    if path is not None:
        with contextlib.suppress(OSError if stop else ()):
            folder.write_summary(path, entries)
    for warning in entries["warnings"]:
        warn(warning)
    run = Run(frames, plan.theory, entries, path)
    if error:
        raise RunFailed(error, run)
    if stop is not None:
        raise stop
    return run


def _explain(plan: Plan, frames: Frames, stop: BaseException | None) -> str:
    kept = (
        f"The frames up to t = {frames.times[-1]:g} are kept."
        if frames.times
        else "No frame was stored."
    )
    if not isinstance(stop, Breakdown):
        return f"A frame could not be written ({stop}). {kept} Make room, then use 'rdsim resume'."
    name = frames.names[stop.species]
    if stop.stalled:
        return (
            f"The steps became too short to go on at t = {stop.time:.6g}, on account of {name}. {kept} "
            "If a rate jumps or is singular there, smooth it or give a fixed solver.dt."
        )
    remedy = (
        "Take a smaller solver.dt or leave it out; if that does not help, check"
        if plan.settings.dt
        else "Check"
    )
    return (
        f"{name} blew up by t = {stop.time:.6g}: it is infinite or undefined. {kept} "
        f"{remedy} the reactions for unbounded growth or a division by zero."
    )
