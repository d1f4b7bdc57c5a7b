"""Take a simulation from frame to frame, and sum up however the run ends."""

import concurrent.futures
import contextlib
import functools
import math
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.base.errors import InputError, warn
from rdsim.discretisation.observing import Observer
from rdsim.measurement import oscillation
from rdsim.model.event_times import event_times
from rdsim.model.frames import Checkpoint, Frames, MemoryFrames
from rdsim.model.grid import Grid
from rdsim.model.scenario.loading import load
from rdsim.model.scenario.model import Scenario, Time
from rdsim.model.store import StoredFrames, chunk_slabs
from rdsim.model.trace import MOST_ROWS, thinned
from rdsim.simulation import folder
from rdsim.simulation.archive import Archive
from rdsim.simulation.assembly import Gpu, gigabytes, out_of_memory, state_bytes
from rdsim.simulation.communicator import Communicator
from rdsim.simulation.failures import explanation
from rdsim.simulation.planning import Plan, make_plan
from rdsim.simulation.problem import simulated_parts
from rdsim.simulation.simulation import PlannedSimulation
from rdsim.simulation.trials import Solution, TimeSpan
from rdsim.stepping.state import Breakdown, Refusal
from rdsim.studies.runs import summary
from rdsim.studies.runs.errors import MOST_ON_ONE_RANK, error_entries
from rdsim.studies.runs.run import Run, RunFailed, ensure_trace

Progress = Callable[[float, float], None]

# Where `time.frames` is left out, the trace is searched for cycles after so many frames.
_REVIEWS = (3, 6, 12, 25, 50, 75, 90)
_LATEST_RESTART = 25  # up to this frame, the run starts again so that its frames are all even
_MOST_FRAMES = 1000
_MOST_FURTHER_BYTES = 2**28  # of the frames beyond the usual number
_LEAST_FURTHER_FRAMES = 3 * oscillation.FRAMES_PER_CYCLE  # however large they are
_SUBDIVISIONS = np.outer(10 ** np.arange(9), [1, 2, 4, 5, 8]).ravel()  # which keep times round

_STOPPED_EARLY = "The run stopped early, because it is stationary."


def new_frames(scenario: Scenario, grid: Grid, path: Path | None, world: Communicator) -> Frames:
    domain, time = simulated_parts(scenario)
    layout = (scenario.species_names, grid, scenario.solver.storage or scenario.solver.precision)
    frames = (
        MemoryFrames(*layout, time.frames + 1)
        if path is None
        else StoredFrames(path / folder.FIELDS, *layout, chunk_slabs(grid, world.size))
    )
    frames.georeference, frames.origin = domain.georeference, domain.origin
    frames.is_well_mixed, frames.observables = scenario.domain is None, tuple(scenario.observables)
    return frames


def missed_cycle(frames: Frames, scenario: Scenario, time: Time) -> float | None:
    """Return the length of a cycle in the trace that is too short for the frames to show."""
    turns = oscillation.visible_turns(frames.trace, scenario.kind.has_noise)
    cycle = oscillation.cycle_time(turns) if len(turns) else math.inf
    return cycle if 0 < cycle < (oscillation.LEAST_FRAMES_PER_CYCLE + 1) * time.interval else None


def frames_for_cycle(time: Time, done: int, cycle: float, frame_bytes: int) -> int | list[float]:
    """Return the ``time.frames`` that show a cycle of this length, once so many frames are stored.

    That is a number if the run is to start again, and else a list that keeps the stored frames.
    Where the bound on storage allows no more, only a late stretch gets further frames.
    """
    needed = oscillation.FRAMES_PER_CYCLE * time.interval / cycle
    parts = int(_SUBDIVISIONS[:-1][np.searchsorted(_SUBDIVISIONS[:-2], 0.9 * needed)])
    further = max(_MOST_FURTHER_BYTES // frame_bytes, _LEAST_FURTHER_FRAMES)
    further, total = min(further, _MOST_FRAMES - time.frames), parts * time.frames
    if done <= _LATEST_RESTART and total <= time.frames + further:
        return total
    dense = range(max(total - further, parts * done) + 1, total)
    early = map(time.clock_of_frame, range(1, dense.start // parts + 1))
    return [*early, *(time.clock(time.duration * i / total) for i in dense)]


class Driver:
    """It is made before the simulation starts, so that the trace has the start too."""

    def __init__(
        self,
        plan: Plan,
        simulation: PlannedSimulation,
        frames: Frames,
        path: Path | None,
        world: Communicator,
    ) -> None:
        self._plan, self._simulation = plan, simulation
        self._frames, self._path, self._world, self._time = frames, path, world, plan.time
        # The complete scenario differs in nothing that the theory depends on.
        self._theory = plan.problem.theory
        self._theory.scenario = plan.scenario
        self._notes = [note for note in plan.notes if note != _STOPPED_EARLY]
        given = plan.problem.scenario.solver
        has_steps = bool(given.dt or given.tolerance or given.scheme == "euler")
        self._estimates_late = has_steps and plan.problem.cells is not None
        self._stop: BaseException | None = None
        self._archive: Archive | None = None
        # The index of a frame that another thread is storing, and that thread's result.
        self._storing: tuple[int, concurrent.futures.Future[None]] | None = None
        self._observe()
        # For each frame that the trace and the checkpoint have yet to take in, its samples.
        self._samples: list[NDArray[np.float64]] = []
        self._memory: dict[str, Any] = {}

    def _observe(self) -> None:
        self._stepper = self._simulation.stepper
        equation = self._stepper.equation
        self._sampler, self._own = equation.sampler, self._stepper.space.device.own
        self._observer = Observer(equation.sampler, equation.weights, self._plan.choice.order != 2)
        self._stepper.observe(self._observer.kernel, self._observer.maps, self._observer.scalars)

    def drive(self, progress: Progress | None, warned: set[str]) -> None:
        """Store every frame that is missing, or as many as can be.

        ``warned`` has the warnings that earlier attempts at the run have given.
        """
        self._open_archive()
        try:
            with self._world.together():
                self._prepare(warned)
            try:
                self._make_frames(progress)
            finally:
                self._finish_storing()
        except (Breakdown, OSError, MemoryError, KeyboardInterrupt) as stop:
            if not (isinstance(stop, Breakdown) or self._world.is_shared(stop)):
                raise  # the ranks may be at different steps
            self._stop = stop
        if self._path is None and not isinstance(self._stop, KeyboardInterrupt):
            self._catch_up()

    def better_plan(self, plan: Plan, candidates: Iterator[Plan]) -> Plan | None:
        """Have the search judge this run of its plan, and return the next if it will not do."""
        stop, world = self._stop, self._world
        is_divided = world.size > 1 and plan.grid.count > MOST_ON_ONE_RANK
        if is_divided or not (stop is None or isinstance(stop, Breakdown)):
            return None
        try:
            with world.together():
                run = Solution(plan.problem, plan.choice, TimeSpan(plan.time.duration))
                if stop is None:
                    run = Solution.of_run(plan.problem, plan.choice, self._frames)
                else:
                    run.failure, run.time, run.is_over = stop, stop.time, True
                plan.trials.add(run)
                return next(candidates, None)
        except KeyboardInterrupt as interrupt:
            if world.size > 1:
                raise
            self._stop = interrupt
            return None

    def _make_frames(self, progress: Progress | None) -> None:
        while (index := self._next_index) <= self._time.frames:
            if index - 1 in _REVIEWS and self._review_frames():
                continue
            if self._time.stop_when_stationary and index and self._is_stationary():
                self._notes.append(_STOPPED_EARLY)
                break
            if index:
                self._advance(index, progress)
            self._store(index)

    @property
    def _next_index(self) -> int:
        return self._storing[0] + 1 if self._storing else len(self._frames.times)

    def _advance(self, index: int, progress: Progress | None) -> None:
        time = self._time
        for reached in self._stepper.advance(
            time.of_frame(index - 1), time.between(index - 1, index)
        ):
            if progress is not None:
                progress(reached, time.duration)

    def _open_archive(self) -> None:
        """A delay's history is stored with the frames of a folder."""
        frames, stepper = self._frames, self._stepper
        if not (stepper.past and stepper.past.recorder.lags and isinstance(frames, StoredFrames)):
            return
        firsts = self._world.gather(int(self._sampler.slabs[self._own][0]))
        self._archive = Archive(frames, stepper.space, [*firsts, frames.grid.cells[-1]])
        if frames.times and "history" not in frames.checkpoint.memory:
            self._start_again()  # release 0.2 stored a quick run's history with its last frame only
        elif frames.times:
            with self._world.together():
                stepper.memory.history = self._archive.read()

    def _prepare(self, warned: set[str]) -> None:
        plan, frames = self._plan, self._frames
        ensure_trace(frames, plan.scenario)
        if not self._world.leads:
            return
        for warning in self._simulation.warnings:
            if warning not in warned:
                warned.add(warning)
                warn(warning)
        if self._path is None:
            return
        needed = (plan.time.frames + 1 - len(frames.times)) * state_bytes(plan.problem, plan.grid)
        free = shutil.disk_usage(self._path).free
        if needed > free:
            warn(
                f"The frames need {gigabytes(needed)} and {self._path} has {gigabytes(free)} free. "
                "The run will stop when the disk is full."
            )
        # Should the process be killed, this is what remains.
        entries = summary.outline(frames, plan.scenario, "interrupted", self._notes)
        folder.write_summary(self._path, entries)

    def _review_frames(self) -> bool:
        """Choose more frames if the usual ones would miss a cycle, and return whether it did."""
        scenario, time, done = self._plan.scenario, self._time, self._next_index - 1
        if "frames" in scenario.table["time"]:
            return False
        self._finish_storing()
        self._catch_up()
        if not (cycle := missed_cycle(self._frames, scenario, time)):
            return False
        chosen = frames_for_cycle(
            time, done, cycle, state_bytes(self._plan.problem, self._plan.grid)
        )
        with self._world.together():
            scenario = load(scenario, **{"time.frames": chosen})
            self._plan = make_plan(scenario, self._world.size, measured=False)
        self._theory.scenario, self._time = self._plan.scenario, self._plan.time
        if isinstance(chosen, int):
            self._start_again()
        elif isinstance(self._frames, MemoryFrames):
            self._frames.make_room(self._time.frames + 1)
        with self._world.together():
            if self._path is not None and self._world.leads:
                folder.write_scenario(self._path, self._plan.scenario, self._plan.problem.inputs)
        return True

    def _start_again(self) -> None:
        with self._world.together():
            if self._path is not None and self._world.leads:
                folder.clear(self._path, [folder.FIELDS])
        self._frames = new_frames(self._plan.scenario, self._plan.grid, self._path, self._world)
        self._simulation.reopen(self._plan)
        self._observe()
        self._open_archive()
        self._simulation.start()

    def _is_stationary(self) -> bool:
        from rdsim.studies.runs.findings import Findings

        self._finish_storing()
        now = self._time.of_frame(len(self._frames.times) - 1)
        if any(event_times(self._plan.scenario.events, now, self._time.duration)):
            return False
        self._catch_up()
        with self._world.together():
            found = self._world.leads and Findings(self._frames, self._theory).stationary
        return any(self._world.gather(found))

    def _store(self, index: int) -> None:
        """A GPU's frame is copied and written by another thread, while the next is computed."""
        self._finish_storing()
        space, samples = self._stepper.space, self._stepper.take_samples()
        self._memory = self._stepper.memory.to_dict()
        if isinstance(space.device, Gpu) and not self._archive:  # a history changes in place
            fetched = space.device.fetch(space.state.values)
            thread = concurrent.futures.ThreadPoolExecutor(1)
            self._storing = index, thread.submit(lambda: self._write(index, fetched(), samples))
            thread.shutdown(wait=False)
        else:
            self._write(index, space.read()[:, self._own], samples)

    def _finish_storing(self) -> None:
        if self._storing:
            concurrent.futures.wait([self._storing[1]])  # after Ctrl-C it is waited for again
            (_, stored), self._storing = self._storing, None
            stored.result()

    def _write(self, index: int, state: NDArray[Any], samples: NDArray[np.float64]) -> None:
        frames, world, time, memory = self._frames, self._world, self._time, self._stepper.memory
        inside = self._sampler.inside
        with world.together():
            if state.dtype != frames.dtype:
                state = state.astype(frames.dtype) if index else self._unrounded_start(state)
            state = state if inside is None else np.where(inside[self._own], state, np.nan)
            frames.write(state, int(self._sampler.slabs[self._own][0]))
            if self._archive and memory.history:
                self._memory["history"] = self._archive.write(memory.history)
        # The last interval may have to show the period on its own.
        share = time.between(index - 1, index) / time.duration if index else 1.0
        most = MOST_ROWS * (max(share, 0.25) if index == time.frames else share)
        self._samples.append(thinned(samples, most) if len(samples) > most else samples)
        frames.times.append(time.clock_of_frame(index))
        if self._path is not None:
            self._catch_up()
            with world.together():  # no rank may write its next file meanwhile
                if world.leads:
                    frames.publish()
                    if self._archive:
                        self._archive.tidy()

    def _unrounded_start(self, state: NDArray[Any]) -> NDArray[np.float64]:
        """Return the start in full precision, wherever no event has changed it."""
        blocks = [block.initial_state() for _, block in self._sampler.blocks()]
        start = np.concatenate(blocks, axis=1)[:, self._own]
        return np.where(start.astype(state.dtype) == state, start, state)

    def _catch_up(self) -> None:
        """Bring the trace and the checkpoint up to the last frame. In memory that can wait."""
        if not self._samples:
            return
        frames, counts = self._frames, list(map(len, self._samples))
        rows, times = (
            self._observer.rows(np.concatenate(self._samples)),
            frames.times[-len(counts) :],
        )
        ends = np.cumsum(counts) - 1
        rows[:, 0] = np.minimum(rows[:, 0], np.repeat(times, counts))  # against round-off
        rows[ends, 0] = times
        low, high = (frames.trace.of(extreme, rows[ends]) for extreme in ("min", "max"))
        if len(frames.times) > len(counts):
            low, high = (
                np.vstack([low, frames.checkpoint.low]),
                np.vstack([high, frames.checkpoint.high]),
            )
        frames.trace.append(rows)
        frames.checkpoint = Checkpoint(
            self._memory, low.min(axis=0).tolist(), high.max(axis=0).tolist()
        )
        self._samples = []

    def conclude(self) -> Run:
        stop, entries = self._stop, {}
        if self._path is None and isinstance(stop, KeyboardInterrupt):
            raise stop
        if self._path is None and stop is None:
            return self._unassessed_run()
        with self._world.together():
            if stop is not None and self._path is not None:
                self._frames = self._published_frames(self._path)
            if self._world.leads:
                entries = self._summarise()
        run = Run(self._frames, self._theory, self._world.gather(entries)[0], self._path)
        if run.summary["error"]:
            raise RunFailed(run.summary["error"], run)
        if stop is not None:
            raise stop
        return run

    def _published_frames(self, path: Path) -> Frames:
        """A stop may have come between counting a frame and publishing it."""
        try:
            frames: Frames = StoredFrames.open(path / folder.FIELDS)
        except InputError:
            return new_frames(self._plan.scenario, self._plan.grid, path, self._world)
        ensure_trace(frames, self._plan.scenario)
        return frames

    def _outline(self, status: str) -> dict[str, Any]:
        entries = summary.outline(self._frames, self._plan.scenario, status, self._notes)
        own = summary.density_warnings(self._frames, self._plan.scenario)
        for warning in own:
            warn(warning)
        return entries | {"warnings": [*self._simulation.warnings, *own]}

    def _unassessed_run(self) -> Run:
        """Return a run in memory, whose summary is completed when it is first read."""
        estimate = functools.partial(error_entries, self._plan, self._frames, 1)
        entries = self._outline("completed")
        if self._estimates_late:
            return Run(self._frames, self._theory, entries, None, estimate)
        return Run(self._frames, self._theory, summary.with_errors(entries, *estimate()), None)

    def _summarise(self) -> dict[str, Any]:
        stop, frames, path = self._stop, self._frames, self._path
        is_interrupted = isinstance(stop, KeyboardInterrupt)
        status = "completed" if stop is None else "interrupted" if is_interrupted else "failed"
        # After a failure, that is the one to report.
        unless_stopped = contextlib.suppress(OSError) if stop else contextlib.nullcontext()
        if path is not None and frames.times:
            with unless_stopped:
                frames.finish()
                folder.write_tables(path, frames)
        entries = summary.assessed(self._outline(status), frames, self._theory)
        if status == "completed":
            found = error_entries(self._plan, frames, self._world.size)
            entries = summary.with_errors(entries, *found)
        entries["error"] = self._explain() if status == "failed" else None
        if path is not None:
            with unless_stopped:
                folder.write_summary(path, entries)
        return entries

    def _explain(self) -> str:
        stop, times = self._stop, self._frames.times
        kept = f"The frames up to t = {times[-1]:g} are kept." if times else "No frame was stored."
        if isinstance(stop, Refusal):
            return f"{stop.cause} {kept}"
        if isinstance(stop, Breakdown):
            return explanation(self._plan, stop, kept)
        if isinstance(stop, MemoryError):
            return f"{out_of_memory(self._plan.problem, self._plan.choice, stop)} {kept}"
        return f"A frame could not be written ({stop}). {kept} Fix that, then use 'rdsim resume'."
