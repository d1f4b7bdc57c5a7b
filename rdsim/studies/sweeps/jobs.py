"""The runs of a sweep: what they are, and how one is done in a worker."""

import contextlib
import itertools
import math
import tempfile
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.base.errors import InputError, RdsimError, collected_warnings, suggest
from rdsim.measurement.oscillation import pictured
from rdsim.model.scenario.loading import load
from rdsim.model.scenario.model import Scenario
from rdsim.simulation.assembly import state_bytes
from rdsim.simulation.communicator import Communicator
from rdsim.simulation.planning import Plan, make_plan
from rdsim.simulation.simulation import PlannedSimulation
from rdsim.studies.ensembles.members import Members
from rdsim.studies.ensembles.stacking import LEAST_STACK
from rdsim.studies.ensembles.whole_runs import extent, whole_runs
from rdsim.studies.runs.run import Run, RunFailed
from rdsim.studies.runs.simulating import simulate
from rdsim.studies.sweeps.statistics import final_state
from rdsim.theory.noise_limits import rough_species

MAX_RUNS = 100_000
_THUMBNAIL = 128
_SAMPLED_VALUES = 4  # of each of one or two parameters, for the grid; of more, only the two ends
_MOST_SAMPLED = 64  # combinations of those
_IN_MEMORY_BYTES = 2**28
_MARGIN = 8  # by which an open grid may come to have more cells than its local scales ask for
_MOST_STACKED = 64  # runs, so that the cores share the work and neighbours have like scales


@dataclass(frozen=True)
class Job:
    parameters: Mapping[str, float]
    seed: int
    choices: Mapping[str, Any] = field(default_factory=dict)  # of grid and method, made beforehand
    is_large: bool = False  # whether its frames go to a scratch folder

    def applied_to(self, scenario: Scenario) -> Scenario:
        changes = {f"parameters.{name}": value for name, value in self.parameters.items()}
        return load(
            scenario, **changes, **self.choices, **{"solver.seed": self.seed, "solver.threads": 1}
        )


@dataclass(frozen=True)
class Outcome:
    """``thumbnail`` is the first species' last frame or, in 1D, its history. A failure has none."""

    summary: dict[str, Any]
    thumbnail: NDArray[np.float32] | None = None


@dataclass(frozen=True)
class Design:
    scenario: Scenario
    vary: Mapping[str, list[float]]
    seeds: list[int]

    @classmethod
    def checked(
        cls, scenario: Scenario, vary: Mapping[str, Iterable[float]], seeds: int | Iterable[int]
    ) -> "Design":
        values = {}
        for name, given in vary.items():
            if name not in scenario.parameters:
                raise InputError(
                    f"vary: '{name}' is not a parameter with a single value. "
                    f"{suggest(name, scenario.parameters)}"
                )
            try:
                values[name] = list(dict.fromkeys(map(float, given)))
            except (TypeError, ValueError):
                values[name] = []
            if not values[name] or not all(map(math.isfinite, values[name])):
                raise InputError(f"vary: got {given!r} for {name}. Give a list of finite numbers.")
        first = scenario.solver.seed
        chosen = (
            range(first, first + seeds)
            if isinstance(seeds, int)
            else list(dict.fromkeys(map(int, seeds)))
        )
        count = len(chosen) * math.prod(map(len, values.values()))
        if not 1 <= count <= MAX_RUNS:
            raise InputError(f"vary, seeds: that makes {count} runs. Ask for 1 to {MAX_RUNS}.")
        return cls(scenario, values, list(chosen))

    @property
    def jobs(self) -> list[Job]:
        """The jobs, with the first parameter varying slowest and the seed fastest."""
        points = itertools.product(*self.vary.values())
        return [
            Job(dict(zip(self.vary, point, strict=True)), seed)
            for point in points
            for seed in self.seeds
        ]


def prepared(design: Design) -> tuple[Scenario, list[Plan]]:
    """Return the scenario with its kernels compiled, and the plans of a sample of the runs.

    If it starts from noise it has one grid for all, so that a seed means the same start in every
    run. So too where white noise makes the size of a cell a part of the model. The grid is the
    finest that a sample of the runs asks for, counting only those with an unstable band if there
    are any. The grid stays open for other runs, and for those whose domain varies in size.
    """
    along = _SAMPLED_VALUES if len(design.vary) < 3 else 2
    samples = (
        dict.fromkeys(values[round(i)] for i in np.linspace(0, len(values) - 1, along))
        for values in design.vary.values()
    )
    points = list(itertools.product(*samples))
    order = np.random.default_rng(0).permutation(len(points))[:_MOST_SAMPLED]
    plans, errors = [], []
    with collected_warnings():
        for point in (points[i] for i in sorted(order)):
            try:
                job = Job(dict(zip(design.vary, point, strict=True)), design.seeds[0])
                own = job.applied_to(design.scenario)
                is_open = not (own.domain and own.domain.cells)
                plans.append(make_plan(own, measured=is_open and bool(rough_species(own))))
            except InputError as error:
                errors.append(error)
    if not plans:
        raise errors[0]
    finest = max(plans, key=lambda plan: (plan.problem.theory.band is not None, plan.grid.count))
    with contextlib.suppress(Exception), PlannedSimulation(finest, Communicator(), 1) as simulation:
        simulation.start()
        next(simulation.stepper.advance(0.0, finest.time.of_frame(1)))  # a run reports any failure
    is_rough = any(rough_species(plan.problem.scenario) for plan in plans)
    is_shared = is_rough or design.scenario.kind.starts_from_noise
    if len({plan.grid.size for plan in plans}) > 1 or not (is_shared and design.scenario.domain):
        return design.scenario, plans
    return load(design.scenario, **{"domain.cells": finest.grid.cells}), plans


def is_large(plan: Plan) -> bool:
    """Say whether the frames may come to be too many for a worker's memory."""
    margin = 1 if plan.problem.cells else _MARGIN
    return margin * state_bytes(plan.problem, plan.grid) * plan.time.frames > _IN_MEMORY_BYTES


def planned(scenario: Scenario, jobs: Mapping[int, Job]) -> dict[int, Job]:
    """With noise in the equations alone every seed gets the same plan, so it is made once."""
    found = dict(jobs)
    for _, group in itertools.groupby(jobs, lambda index: jobs[index].parameters):
        first, *others = group
        # A run will report any failure or warning.
        with contextlib.suppress(RdsimError), collected_warnings():
            own = jobs[first].applied_to(scenario)
            if len(others) > 1 and own.kind.has_noise and not own.kind.starts_from_noise:
                choice = make_plan(own).choice
                keys = {f"solver.{key}": value for key, value in choice.solver_keys.items()}
                keys |= {"domain.cells": choice.cells} if own.domain else {}
                found |= {i: replace(jobs[i], choices=keys) for i in (first, *others)}
    return found


def failure(scenario: Scenario, job: Job, message: str) -> Outcome:
    return Outcome(
        {
            "status": "failed",
            "error": message,
            "time": 0.0,
            "steps": 0,
            "parameters": {**scenario.parameters, **job.parameters},
            "solver": {"seed": job.seed},
            **dict.fromkeys(("prediction", "pattern", "verdict")),
            "warnings": [],
        }
    )


def stacks(scenario: Scenario, jobs: Mapping[int, Job]) -> list[list[int]]:
    """Return the jobs in batches that may be stacked: neighbours with the same box and times."""
    if len(jobs) < LEAST_STACK:
        return []
    base = next(iter(jobs.values()))

    def box(name: str, value: float) -> Any:
        with contextlib.suppress(InputError), collected_warnings():
            changed = replace(base, parameters={**base.parameters, name: value})
            return extent(changed.applied_to(scenario))

    apart = []
    for name in base.parameters:
        values = sorted({job.parameters[name] for job in jobs.values()})
        boxes = {box(name, value) for value in (values[0], values[len(values) // 2], values[-1])}
        apart += [name] * (len(boxes - {None}) > 1)
    alike: dict[tuple[float, ...], list[int]] = {}
    for index, job in jobs.items():
        alike.setdefault(tuple(job.parameters[name] for name in apart), []).append(index)
    return [
        batch.tolist()
        for indices in alike.values()
        if len(indices) >= LEAST_STACK
        for batch in np.array_split(indices, math.ceil(len(indices) / _MOST_STACKED))
    ]


def carry_out_stack(scenario: Scenario, jobs: Mapping[int, Job]) -> dict[int, Outcome]:
    """Return the outcomes of those jobs that a stack serves as well as their own runs would."""
    each = list(jobs.values())
    values = {name: np.array([job.parameters[name] for job in each]) for name in each[0].parameters}
    seeds, indices = np.array([job.seed for job in each]), np.array(list(jobs))
    with collected_warnings():  # they are in the summaries
        members = Members(load(scenario, **{"solver.threads": 1}), values, seeds, indices)
        return {index: _outcome(run) for index, run in whole_runs(members)}


def carry_out(scenario: Scenario, job: Job) -> Outcome:
    with collected_warnings(), tempfile.TemporaryDirectory() as scratch:
        try:
            return _outcome(simulate(job.applied_to(scenario), scratch if job.is_large else None))
        except RunFailed as error:
            return Outcome(error.run.summary) if error.run else failure(scenario, job, str(error))
        except RdsimError as error:
            return failure(scenario, job, str(error))


def _outcome(run: Run) -> Outcome:
    frames = run.frames
    if len(frames.grid.cells) == 1:
        picture = np.array([frames.thinned(i, 0, _THUMBNAIL) for i in pictured(frames, _THUMBNAIL)])
    else:
        from rdsim.measurement.views import views

        picture = views(frames)[0].read(frames, -1, 0, _THUMBNAIL)
    return Outcome(run.summary | {"final": final_state(run)}, picture.astype(np.float32))
