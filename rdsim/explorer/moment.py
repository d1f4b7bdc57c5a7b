"""All that the explorer holds at one time, and the scenario that goes on from there."""

import dataclasses
import itertools
import math
import os
import shlex
import subprocess
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.base.errors import InputError
from rdsim.model.event_times import next_event_time
from rdsim.model.grid import Grid, quick_size
from rdsim.model.inputs.reading import Inputs
from rdsim.model.scenario.loading import load
from rdsim.model.scenario.model import Scenario
from rdsim.model.scenario.well_mixed import refuse_well_mixed
from rdsim.simulation.folder import write_scenario
from rdsim.simulation.planning import make_plan
from rdsim.simulation.problem import simulated_parts
from rdsim.simulation.restart import RestartState
from rdsim.stepping.state import Memory

Array = NDArray[np.float64]

HISTORY_IS_LOST = "A scenario holds no history, so its delays find this state at all earlier times."
MOST_CELLS = 512**2
MOST_VALUES = 2**20  # cells times species

# Order 2 keeps painted edges and empty ground free of ripples, and is the one that takes walls.
_NARROW_STENCIL = {
    "solver.method": "fd",
    "solver.scheme": None,
    "solver.order": 2,
    "solver.isotropic": False,
}
# By the number of dimensions: how much finer than a run's first guess the grid is, for that low
# order, and the number of cells up to which it is refined.
_REFINEMENT = (4, 2, 2)
_AMPLE_CELLS = (4096, 256**2, 48**3)


@dataclass(frozen=True, eq=False)
class Moment:
    """``model`` is the scenario as the user sees it, with the present parameters and equations.

    ``fields`` is indexed [species, z, y, x] and never changed. It is finite everywhere: a cell
    outside the ``habitat`` or under one of the ``walls`` keeps the value that it last had. The
    ``restart_state`` has what delays, events and noise go on from.
    """

    model: Scenario
    fields: Array
    habitat: NDArray[np.bool_]
    walls: NDArray[np.bool_]
    restart_state: RestartState
    time: float = 0.0
    is_painted: bool = False

    def __getstate__(self) -> dict[str, Any]:
        """A worker has no use for a history."""
        steps = self.restart_state.memory.steps if self.restart_state.memory else 0
        return vars(self) | {"restart_state": RestartState(None, self.time, Memory(steps))}

    def but(self, **changes: Any) -> "Moment":
        return dataclasses.replace(self, **changes)

    @property
    def grid(self) -> Grid:
        domain = simulated_parts(self.model)[0]
        return Grid(domain.size, self.walls.shape[::-1], domain.periodic)

    @property
    def inside(self) -> NDArray[np.bool_]:
        return self.habitat & ~self.walls

    def visible(self) -> Array:
        """Return the fields with NaN where nothing lives."""
        inside = self.inside
        return self.fields if inside.all() else np.where(inside, self.fields, np.nan)

    def continuation(self) -> Scenario:
        """Return the scenario whose start is this moment. It cannot hold a delay's history."""
        model, memory = _starting_at(self.model, self.time), self.restart_state.memory
        if model.kind.has_noise and memory and memory.steps:  # or it would draw the same again
            model = load(model, **{"solver.seed": model.solver.seed ^ memory.steps})
        return self.holding(model)

    def holding(self, model: Scenario) -> Scenario:
        """A model with this moment's grid, walls and method, and with its state as ``initial``."""
        changes = _method(self.model, self.is_painted) | {"domain.cells": self.grid.cells}
        for name, field in zip(self.model.species_names, self.fields, strict=True):
            changes[f"species.{name}.initial"] = field
        if self.walls.any():
            changes["domain.mask"] = self.inside
        return load(model, **changes)


def first_moment(model: Scenario, cells: tuple[int, ...] | None = None) -> Moment:
    """Return the scenario's own start, on its own grid or on one that is quick enough to watch."""
    refuse_well_mixed(model, "explore")
    cells = cells or simulated_parts(model)[0].cells or _live_cells(model)
    _check_size(cells, len(model.species))
    plan = make_plan(load(model, **_method(model), **{"domain.cells": cells}), measured=False)
    sampler = plan.problem.sampler(cells, plan.choice.sampling)
    habitat = np.broadcast_to(sampler.volumes > 0, cells[::-1])
    fields = np.nan_to_num(np.array(sampler.initial_state(), dtype=float))
    return Moment(
        model, fields, habitat, np.zeros(cells[::-1], bool), RestartState(sampler), model.clock(0.0)
    )


def _starting_at(model: Scenario, start: float) -> Scenario:
    """The model with a later start and the same duration, less the events up to that time."""
    time = simulated_parts(model)[1]
    elapsed, events = time.elapsed(start), []
    for index, entry in enumerate(model.table.get("events", ())):
        own = (event for event in model.events if event.key == f"events.{index}")
        coming = [time.clock(at) for e in own if (at := next_event_time([e], elapsed)) < math.inf]
        if coming:
            events.append(entry | {"at": coming if len(coming) > 1 else coming[0]})
    changes = {
        "time.start": start or None,
        "time.end": start + time.duration,
        "time.frames": time.frames,
    }
    return load(model, events=events or None, **changes)


def _method(model: Scenario, is_painted: bool = False) -> dict[str, Any]:
    """A method that the scenario names is obeyed for as long as it can serve."""
    solver = model.solver
    if is_painted:
        keeps_scheme = solver.method != "spectral" and solver.scheme != "etdrk4"
        return _NARROW_STENCIL | {"solver.scheme": solver.scheme if keeps_scheme else None}
    is_named = solver.method or solver.scheme or solver.order or solver.isotropic
    return {} if is_named else dict(_NARROW_STENCIL)


def _live_cells(model: Scenario) -> tuple[int, ...]:
    plan = make_plan(model, measured=False)
    guess, axes = plan.grid, len(plan.grid.cells)
    of_files = plan.problem.inputs.grid_for(model)
    if of_files and of_files.fixed:
        return of_files.cells
    most = min(MOST_CELLS, MOST_VALUES // len(model.species))
    if of_files:
        return guess.cells if guess.count <= most else guess.coarsened(most // 2).cells
    factor = min(_REFINEMENT[axes - 1], (_AMPLE_CELLS[axes - 1] / guess.count) ** (1 / axes))
    cells = tuple(quick_size(n * max(factor, 1)) if n > 1 else 1 for n in guess.cells)
    if math.prod(cells) > most:
        return guess.coarsened(int(most / 1.1)).cells
    return cells


def _check_size(cells: tuple[int, ...], species: int) -> None:
    most = min(MOST_CELLS, MOST_VALUES // species)
    if math.prod(cells) > most:
        raise InputError(
            f"domain.cells: {list(cells)} makes {math.prod(cells)} cells, and with {species} "
            f"species the explorer takes at most {most}. Give fewer, or use 'rdsim run'."
        )


def save(moment: Moment, folder: Path) -> Path:
    """Save into a new subfolder, whose name the page has no part in, and return the file. Returns
    the file.
    """
    scenario = moment.continuation()
    folder.mkdir(parents=True, exist_ok=True)
    for number in itertools.count(1):
        target = folder / f"saved-{number}"
        try:
            target.mkdir()
        except FileExistsError:
            continue
        break
    # Under the model's own name, its run would meet the folder of an earlier one.
    write_scenario(target, load(scenario, name=f"{scenario.name}-{target.name}"), Inputs())
    return target / "scenario.toml"


def continuing_command(path: Path) -> str:
    """Return the command as it would be typed in the folder in which the explorer was started."""
    near = path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path
    join = subprocess.list2cmdline if os.name == "nt" else shlex.join
    return join(["rdsim", "run", near.as_posix()])
