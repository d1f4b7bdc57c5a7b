"""The result of ``branches``."""

import dataclasses
import functools
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from rdsim.base.errors import InputError
from rdsim.base.files import remove_results, write_result, writing_result
from rdsim.base.presenting import Block, Presentable, to_json
from rdsim.base.spreadsheets import write_csv
from rdsim.model.grid import Grid
from rdsim.model.inputs.arrays import GivenArray
from rdsim.model.scenario.datafiles import data_entries
from rdsim.model.scenario.loading import load
from rdsim.model.scenario.model import AXES, Scenario, toml_text
from rdsim.studies.branches import wording
from rdsim.studies.branches.records import Branch, Point, State
from rdsim.studies.steady.ladder import carried

if TYPE_CHECKING:
    import xarray


STARTS = "branch-starts"


def write_data(result: "Branches", folder: Path) -> list[Path]:
    table = result.table
    write_csv(folder / "branches.csv", list(table), zip(*table.values(), strict=True))
    write_result(folder / "branches.json", to_json(result.to_dict()).encode())
    with writing_result(folder / "branches.nc") as partial:
        result.fields.to_netcdf(partial, engine="h5netcdf")
    written = [folder / f"branches.{ending}" for ending in ("csv", "json", "nc")]
    return written + ([_write_starts(result, folder / STARTS)] if has_starts(result) else [])


def has_starts(result: "Branches") -> bool:
    """Return whether starts can be written: a file cannot hold an array that Python gave."""
    entries = data_entries(dict(result.scenario.table))
    return not any(isinstance(entry["file"], GivenArray) for _, entry in entries)


def _write_starts(result: "Branches", folder: Path) -> Path:
    """Return a scenario file for each state, and one archive with the fields of each branch."""
    remove_results(folder.glob("*"))
    write_result(folder / "scenario.toml", result.scenario.to_toml().encode())
    for branch in result.branches:
        archive, arrays = f"branch-{branch.number}.npz", {}
        for state in branch.states:
            species = {}
            for index, (name, field) in enumerate(state.fields.items()):
                arrays[variable := f"state{state.number}_{index}"] = np.nan_to_num(field)
                species[name] = {"initial": {"file": archive, "variable": variable}}
            table = {
                "extends": "scenario.toml",
                "name": f"{result.scenario.name[:80]}-state-{state.number}",
                "parameters": state.parameters,
                "species": species,
                "domain": {"cells": list(state.cells)},
            }
            write_result(folder / f"{state.number}.toml", toml_text(table).encode())
        with writing_result(folder / archive) as partial:
            np.savez(partial, allow_pickle=False, **arrays)
    return folder


@dataclass(frozen=True, repr=False, eq=False)
class Branches(Presentable):
    """Branches of steady states against one parameter.

    Attributes:
        parameter: The name of what was varied.
        range: Its lower and upper end.
        start: What the base branch started from: "uniform", "initial" or "run".
        branches: The base branch first.
        points: The folds, branch points and Hopf points, each once.
        limits: The most `branches` at each depth, `steps` on a branch, `cells` of a grid, and
            `unstable` eigenvalues that are followed.
        interrupted: Whether the study was stopped before its end.
        notes: Sentences on each limit that was reached, and on what else qualifies the result.
        scenario: As it was given, with a time and an initial state if it had none.
    """

    parameter: str
    range: tuple[float, float]
    start: str
    branches: list[Branch]
    points: list[Point]
    limits: dict[str, int]
    interrupted: bool
    notes: list[str]
    scenario: Scenario

    @functools.cached_property
    def states(self) -> list[State]:
        """The states of all branches, by their numbers."""
        return [state for branch in self.branches for state in branch.states]

    @functools.cached_property
    def table(self) -> dict[str, list[Any]]:
        """The columns of `branches.csv`, with a row for each state."""
        states = self.states
        columns = {"state": [s.number for s in states], "branch": [s.branch for s in states]}
        columns["kind"] = [state.kind or "" for state in states]  # type: ignore[misc]
        for name in ("stable", "unstable", "growth", "frequency"):
            columns[name] = [getattr(state, name) for state in states]
        measures = {name: [s.measures[name] for s in states] for name in states[0].measures}
        taken = {self.parameter, *self.scenario.species_names, *measures}
        own = {_unused(name, taken): column for name, column in columns.items()}
        first = dict(list(own.items())[:2])
        name = _unused(self.parameter, set(measures))
        return first | {name: [state.value for state in states]} | own | measures

    @functools.cached_property
    def fields(self) -> "xarray.Dataset":
        """Each species over (state, y, x), on the finest grid in use, with `table` as coordinates.

        If the domain's size varies, x and y run from 0 to 1, and `size_x` and `size_y` have it.
        """
        import xarray

        states, names, domain = self.states, self.scenario.species_names, self.scenario.domain
        assert domain is not None
        finest = max(states, key=lambda state: state.cells)
        is_fixed = all(np.allclose(state.size, finest.size, rtol=1e-9, atol=0) for state in states)
        size = finest.size if is_fixed else (1.0,) * len(finest.size)
        grid = Grid(size, finest.cells, domain.periodic)
        values = np.empty((len(names), len(states), *grid.shape))
        for state in states:
            own = dataclasses.replace(grid, cells=state.cells)
            values[:, state.number] = carried(np.array([*state.fields.values()]), own, grid, False)
        values[..., np.isnan(finest.fields[names[0]])] = np.nan
        taken, along = {*names, *self.table}, next(iter(self.table))
        axes = [_unused(name, taken) for name in AXES[: len(size)]]
        coordinates: dict[str, Any] = {
            name: (along, np.array(column, float if None in column else None))
            for name, column in self.table.items()
        }
        for axis, name in enumerate(axes):
            coordinates[name] = grid.centres(axis) + (domain.origin[axis] if is_fixed else 0)
            if not is_fixed:
                sizes = [state.size[axis] for state in states]
                coordinates[_unused(f"size_{AXES[axis]}", taken)] = (along, sizes)
        variables = {name: ((along, *axes[::-1]), v) for name, v in zip(names, values, strict=True)}
        return xarray.Dataset(variables, coordinates)

    def scenario_at(self, state: int | State | Point, /, **overrides: Any) -> Scenario:
        """Return the scenario of a run that starts on a state, at its parameter and on its grid.

        Args:
            state: A state, its number, or a special point.
            **overrides: As for `load`, as in `**{"time.end": 500}`. Another value of the varied
                parameter shows what becomes of the state after a change.
        """
        number = state.state if isinstance(state, Point) else getattr(state, "number", state)
        if not isinstance(number, int | np.integer) or not 0 <= number < len(self.states):
            raise InputError(
                f"state: got {state!r}. Give a state's number, from 0 to {len(self.states) - 1}."
            )
        found = self.states[number]
        changes: dict[str, Any] = {f"parameters.{self.parameter}": found.value}
        changes["domain.cells"] = list(found.cells)
        for name, field in found.fields.items():
            changes[f"species.{name}.initial"] = np.nan_to_num(field)
        return load(load(self.scenario, **changes), **overrides)

    def to_dict(self) -> dict[str, Any]:
        """Return what `--json` prints: every attribute, with the scenario by its name and no
        fields.
        """
        entries = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return entries | {
            "branches": [branch.to_dict() for branch in self.branches],
            "points": [dataclasses.asdict(point) for point in self.points],
            "scenario": self.scenario.name,
        }

    def _blocks(self) -> Iterable[Block]:
        return wording.blocks(self)


def _unused(name: str, taken: set[str]) -> str:
    return _unused(f"{name}_", taken) if name in taken else name
