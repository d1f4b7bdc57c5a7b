"""Take a simulation from frame to frame, and sum up however the run ends."""

import collections
import contextlib
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.base.errors import InputError, warn
from rdsim.model.frames import Checkpoint, Frames
from rdsim.model.occasions import occasions
from rdsim.model.store import StoredFrames
from rdsim.simulation import folder
from rdsim.simulation.archive import Archive
from rdsim.simulation.assembly import gigabytes, state_bytes
from rdsim.simulation.communicator import Communicator
from rdsim.simulation.failures import explanation
from rdsim.simulation.planning import Plan
from rdsim.simulation.simulation import PlannedSimulation
from rdsim.stepping.delays.history import History
from rdsim.stepping.state import Breakdown, Refusal
from rdsim.studies.runs import series
from rdsim.studies.runs.errors import error_entries
from rdsim.studies.runs.run import Run, RunFailed
from rdsim.studies.runs.summary import assessed, outline

Progress = Callable[[float, float], None]

_STOPPED_EARLY = "The run stopped early, because it is stationary."


class Driver:
    def __init__(self, plan: Plan, frames: Frames, path: Path | None, world: Communicator) -> None:
        self._plan, self._frames, self._path, self._world = plan, frames, path, world
        # The complete scenario differs in nothing that the theory depends on.
        self._theory = plan.problem.theory
        self._theory.scenario = plan.scenario
        self._notes = [note for note in plan.notes if note != _STOPPED_EARLY]
        self._rows: list[list[float]] = []
        self._stop: BaseException | None = None
        self._archive: Archive | None = None

    def drive(self, simulation: PlannedSimulation, progress: Progress | None) -> None:
        """Store every frame that is missing, or as many as can be."""
        time, frames, stepper = self._plan.time, self._frames, simulation.stepper
        self._warnings, self._sampler = simulation.warnings, stepper.equation.sampler
        self._own, self._weights = stepper.space.device.own, stepper.equation.weights
        rehearsed = self._plan.rehearsed
        self._take_up_history(simulation)
        try:
            with self._world.together():
                if self._world.leads:
                    self._prepare()
            for index in range(len(frames.times), time.frames + 1):
                if time.stop_when_stationary and index and self._is_stationary():
                    self._notes.append(_STOPPED_EARLY)
                    break
                if index < len(rehearsed):
                    frame = rehearsed[index]
                    if index and progress is not None:
                        progress(time.of_frame(index), time.duration)
                    self._store(frame.state, frame.memory, frame.history)
                    if index == len(rehearsed) - 1 < time.frames:
                        simulation.restore([(slice(None), frame.state)], frame.memory, index)
                    continue
                for reached in simulation.to_frame(index) if index else ():
                    if progress is not None:
                        progress(reached, time.duration)
                self._store(stepper.space.read(), stepper.memory.to_dict(), stepper.memory.history)
        except (Breakdown, OSError, KeyboardInterrupt) as stop:
            if not (isinstance(stop, Breakdown) or self._world.is_shared(stop)):
                raise  # the ranks may be at different steps
            self._stop = stop
        self._plan.trials.keep_frames_of(None)
        rehearsed.clear()

    def _take_up_history(self, simulation: PlannedSimulation) -> None:
        frames, stepper, rehearsed = self._frames, simulation.stepper, self._plan.rehearsed
        if not (stepper.past and stepper.past.recorder.lags):
            return
        if isinstance(frames, StoredFrames):
            firsts = self._world.gather(int(self._sampler.slabs[self._own][0]))
            self._archive = Archive(frames, stepper.space, [*firsts, frames.grid.cells[-1]])
            if frames.times and "history" not in frames.checkpoint.memory:
                self._replay(simulation)
            elif frames.times:
                with self._world.together():
                    stepper.memory.history = self._archive.read()
        # Of a trial's frames only the run's last has its history, to go on from.
        if rehearsed and rehearsed[-1].history is None:
            rehearsed.clear()
            simulation.start()

    def _replay(self, simulation: PlannedSimulation) -> None:
        """The run was ended while it stored a trial's frames. A trial is quick to repeat."""
        simulation.start()
        for index in range(1, len(self._frames.times)):
            collections.deque(simulation.to_frame(index), maxlen=0)
        if simulation.stepper.memory.steps != self._frames.checkpoint.memory["steps"]:
            raise InputError(
                f"{self._path}: the run was ended before it stored the history of its delay, and "
                "its steps cannot be repeated here. Run it again."
            )

    def _prepare(self) -> None:
        plan, frames = self._plan, self._frames
        for warning in self._warnings:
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
        self._rows = series.rows_of(frames, plan.scenario, self._path)
        # Should the process be killed, this is what remains.
        folder.write_summary(self._path, outline(frames, plan.scenario, "interrupted", self._notes))

    def _is_stationary(self) -> bool:
        from rdsim.studies.runs.findings import Findings

        scenario, now = self._plan.scenario, self._plan.time.of_frame(len(self._frames.times) - 1)
        if any(occasions(scenario.events, now, self._plan.time.duration)):
            return False
        with self._world.together():
            found = self._world.leads and Findings(self._frames, self._theory).stationary
        return any(self._world.gather(found))

    def _store(
        self, state: NDArray[Any], memory: dict[str, Any], history: History | None = None
    ) -> None:
        frames, world, own, inside = self._frames, self._world, self._own, self._sampler.inside
        state = state[:, own] if inside is None else np.where(inside[own], state[:, own], np.nan)
        with world.together():
            frames.write(state, int(self._sampler.slabs[own][0]))
            if self._archive and history:
                memory = memory | {"history": self._archive.write(history)}
        weights = None if self._weights is None else self._weights[own]
        parts = world.gather(series.slab_sums(state, weights, inside is not None))
        time = self._plan.time.clock_of_frame(len(frames.times))
        row = series.row_of(frames, time, parts)
        _, _, lows, highs = np.reshape(row[1:], (-1, len(series.QUANTITIES))).T
        if frames.times:
            lows, highs = (
                np.fmin(lows, frames.checkpoint.low),
                np.fmax(highs, frames.checkpoint.high),
            )
        checkpoint = Checkpoint(memory, lows.tolist(), highs.tolist())
        with world.together():
            if world.leads:
                frames.publish(time, checkpoint)
        frames.times.append(time)
        frames.checkpoint = checkpoint
        self._rows.append(row)
        if self._archive:
            with world.together():  # no rank may write its next file meanwhile
                if world.leads:
                    self._archive.tidy()

    def conclude(self) -> Run:
        stop, entries = self._stop, {}
        with self._world.together():
            if stop is not None and isinstance(self._frames, StoredFrames) and self._frames.times:
                # The stop may have come between publishing a frame and counting it.
                self._frames = StoredFrames.open(self._frames.path)
            if self._world.leads:
                entries = self._summarise()
        entries = self._world.gather(entries)[0]
        run = Run(self._frames, self._theory, entries, self._path, self._rows)
        if entries["error"]:
            raise RunFailed(entries["error"], run)
        if stop is not None:
            raise stop
        return run

    def _summarise(self) -> dict[str, Any]:
        plan, stop = self._plan, self._stop
        status = (
            "completed"
            if stop is None
            else "interrupted"
            if isinstance(stop, KeyboardInterrupt)
            else "failed"
        )
        self._keep_what_is_there()
        entries = outline(self._frames, plan.scenario, status, self._notes)
        entries = assessed(entries, self._frames, self._theory)
        if status == "completed":
            errors, warnings = error_entries(plan, self._frames, self._world.size)
            entries |= errors | {"warnings": [*warnings, *entries["warnings"]]}
        for warning in entries["warnings"]:
            warn(warning)
        entries["warnings"] = [*self._warnings, *entries["warnings"]]
        entries["error"] = self._explain() if status == "failed" else None
        with self._unless_stopped():
            if self._path is not None:
                folder.write_summary(self._path, entries)
        return entries

    def _keep_what_is_there(self) -> None:
        if self._path is None or not self._frames.times:
            return
        with self._unless_stopped():
            self._frames.finish()
            try:
                series.write(self._path, self._frames, self._rows)
            except PermissionError:
                warn(f"{folder.SERIES} is open in another program, and was left as it is.")

    def _unless_stopped(self) -> contextlib.AbstractContextManager[None]:
        """After a failure, that is the one to report."""
        return contextlib.suppress(*[OSError] * (self._stop is not None))

    def _explain(self) -> str:
        stop, times = self._stop, self._frames.times
        kept = f"The frames up to t = {times[-1]:g} are kept." if times else "No frame was stored."
        if isinstance(stop, Refusal):
            return f"{stop.cause} {kept}"
        if isinstance(stop, Breakdown):
            return explanation(self._plan, stop, kept)
        return f"A frame could not be written ({stop}). {kept} Mend that, then use 'rdsim resume'."
