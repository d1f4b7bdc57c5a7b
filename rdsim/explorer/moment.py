"""All that the explorer holds at one time, and the scenario that goes on from there."""

import dataclasses
import functools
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
from rdsim.explorer.document import rewritten
from rdsim.model.event_times import next_event_time
from rdsim.model.grid import Grid, quick_size
from rdsim.model.inputs.reading import Inputs
from rdsim.model.scenario.datafiles import data_entries, data_files
from rdsim.model.scenario.ground import Ground
from rdsim.model.scenario.loading import load
from rdsim.model.scenario.model import SHORE, Scenario
from rdsim.simulation.folder import write_scenario
from rdsim.simulation.planning import make_plan
from rdsim.simulation.problem import simulated_parts
from rdsim.simulation.restart import RestartState
from rdsim.stepping.state import Memory

Array = NDArray[np.float64]

HISTORY_IS_LOST = "A scenario holds no history, so its delays find this state at all earlier times."
MOST_CELLS = 512**2
MOST_VALUES = 2**20  # cells times species
_WALL = -1  # in a saved mask, beside 1 for the habitat and 0 for the ground outside it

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
    outside the ``habitat`` keeps the value that it last had, and under the ``walls`` is zero. The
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
        return vars(self) | {"restart_state": RestartState(None, self.time, Memory(self.steps))}

    def but(self, **changes: Any) -> "Moment":
        return dataclasses.replace(self, **changes)

    @property
    def steps(self) -> int:
        return self.restart_state.memory.steps if self.restart_state.memory else 0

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

    def with_walls(self, walls: NDArray[np.bool_]) -> "Moment":
        """Clear the ground under new walls and old. A signed species takes its median there."""
        fields = self.fields.copy()
        for species, field in zip(self.model.species, fields, strict=True):
            field[walls != self.walls] = np.median(field[self.inside]) if species.signed else 0.0
        return self.but(fields=fields, walls=walls, is_painted=self.is_painted or bool(walls.any()))

    def continuation(self) -> Scenario:
        """Return the scenario whose start is this moment. It cannot hold a delay's history."""
        model = _starting_at(self.model, self.time)
        if model.kind.has_noise and self.steps:  # or it would draw the same numbers again
            model = load(model, **{"solver.seed": model.solver.seed ^ self.steps})
        return self.holding(model)

    def holding(self, model: Scenario) -> Scenario:
        """Return a model with this moment's grid, walls and method, and with its state as
        ``initial``.
        """
        changes = _method(self.model, self.is_painted) | _on_cells(model, self.grid.cells)
        for name, field in zip(self.model.species_names, self.fields, strict=True):
            changes[f"species.{name}.initial"] = field if model.domain else field.item()
        given, files = model.table.get("domain", {}), dict(data_entries(model.table))
        # The files that are replaced may be those that place the domain and outline the habitat.
        if files and model.domain:
            keys = Ground.of(model.table).as_keys("size" in given)
            changes |= {f"domain.{key}": keys[key] for key in keys if key not in given}
        is_outlined = "mask" not in given and changes.keys() & files and not self.habitat.all()
        if self.walls.any() or is_outlined:
            changes["domain.mask"] = np.where(self.walls & self.habitat, _WALL, self.habitat)
        return load(model, **changes)


def first_moment(model: Scenario, cells: tuple[int, ...] | None = None) -> Moment:
    """Return the scenario's own start, on its own grid or on one that is quick enough to watch."""
    cells = cells or simulated_parts(model)[0].cells or _live_cells(model)
    _check_size(cells, model)
    plan = make_plan(load(model, **_method(model), **_on_cells(model, cells)), measured=False)
    sampler = plan.problem.sampler(cells, plan.choice.sampling)
    habitat = np.broadcast_to(sampler.volumes > 0, cells[::-1])
    fields = np.nan_to_num(np.array(sampler.initial_state(), dtype=float))
    return Moment(
        model, fields, habitat, np.zeros(cells[::-1], bool), RestartState(sampler), model.clock(0.0)
    )


def opened(model: Scenario) -> Moment:
    """Return the scenario's start. The walls in a saved mask become walls again, to be erased."""
    masks = [Inputs().load(file) for file in data_files(model) if file.is_mask and not file.options]
    values = np.asarray(masks[0].data) if masks and masks[0].kind == "table" else np.empty(0)
    if not ((values == _WALL).any() and np.isin(values, (_WALL, 0, 1)).all()):
        return first_moment(model)
    cells = first_moment(model).grid.cells
    has_shore = not values.all() or any(SHORE in species.boundary for species in model.species)
    start = first_moment(load(model, **{"domain.mask": values != 0 if has_shore else None}), cells)
    return start.with_walls((values == _WALL).reshape(start.walls.shape))


def started_again(now: Moment, model: Scenario) -> Moment:
    """Return a model's start, with the present walls if its domain can take them."""
    domain = model.domain
    if not now.walls.any() or not domain or domain.radial_power:
        return first_moment(model)
    if len(domain.size) != now.walls.ndim:
        return first_moment(model)
    start = first_moment(model, domain.cells or now.grid.cells)
    # A cell is walled if any old cell that it meets was, so that no thin wall gets a leak.
    walls = now.walls
    for axis, count in enumerate(start.walls.shape):
        walls = np.logical_or.reduceat(walls, np.arange(count) * walls.shape[axis] // count, axis)
    return start.with_walls(walls)


def with_species(now: Moment, model: Scenario) -> Moment:
    """Go on with other species. Those that are new begin from their initial state."""
    start = first_moment(model, now.grid.cells).with_walls(now.walls)
    known = dict(zip(now.model.species_names, now.fields, strict=True))
    fields = np.array(list(map(known.get, model.species_names, start.fields)))
    old = now.restart_state
    restart_state = RestartState(start.restart_state.origin, old.time, Memory(now.steps))
    return start.but(fields=fields, restart_state=restart_state, is_painted=now.is_painted)


def most_cells(model: Scenario) -> int:
    return min(MOST_CELLS, MOST_VALUES // len(model.species))


def _on_cells(model: Scenario, cells: tuple[int, ...]) -> dict[str, Any]:
    return {"domain.cells": cells} if model.domain else {}


def _starting_at(model: Scenario, start: float) -> Scenario:
    """Return the model with a later start and the same duration, less the events up to
    that time.
    """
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
    most = most_cells(model)
    if of_files:
        return guess.cells if guess.count <= most else guess.coarsened(most // 2).cells
    factor = min(_REFINEMENT[axes - 1], (_AMPLE_CELLS[axes - 1] / guess.count) ** (1 / axes))
    cells = tuple(quick_size(n * max(factor, 1)) if n > 1 else 1 for n in guess.cells)
    if math.prod(cells) > most:
        return guess.coarsened(int(most / 1.1)).cells
    return cells


def _check_size(cells: tuple[int, ...], model: Scenario) -> None:
    most, species = most_cells(model), len(model.species)
    if math.prod(cells) > most:
        raise InputError(
            f"domain.cells: {list(cells)} makes {math.prod(cells)} cells, and with {species} "
            f"species the explorer takes at most {most}. Give fewer, or use 'rdsim run'."
        )


def save(moment: Moment, text: str, folder: Path) -> Path:
    """Save, with the comments of ``text``, into a new subfolder that the page cannot name."""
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
    named = load(scenario, name=f"{scenario.name}-{target.name}")
    write_scenario(target, named, Inputs(), functools.partial(rewritten, text))
    return target / "scenario.toml"


def continuing_command(path: Path) -> str:
    """Return the command as it would be typed in the folder in which the explorer was started."""
    near = path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path
    join = subprocess.list2cmdline if os.name == "nt" else shlex.join
    return join(["rdsim", "run", near.as_posix()])
