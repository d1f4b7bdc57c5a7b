"""The result of a simulation."""

import functools
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from rdsim.base.errors import InputError, RdsimError
from rdsim.base.files import PathLike
from rdsim.base.presenting import Block, Presentable
from rdsim.discretisation.habitat import Habitat
from rdsim.discretisation.observing import Observer
from rdsim.model.frames import Frames
from rdsim.model.scenario.model import Scenario
from rdsim.model.store import StoredFrames
from rdsim.model.trace import Trace
from rdsim.simulation import folder
from rdsim.simulation.problem import Problem
from rdsim.studies.runs import summary, wording
from rdsim.theory.analysis.theory import Theory
from rdsim_kernels.device import combine

if TYPE_CHECKING:
    import xarray


class Run(Presentable):
    """The result of a simulation.

    Attributes:
        scenario: Complete, with every choice of grid and method written in.
        folder: Where the run is kept, or None if it is in memory.
        theory: What `analyze` gives for the scenario.
        frames: The stored states as pictures and reports read them. Scripts should use `fields`.
    """

    def __init__(
        self,
        frames: Frames,
        theory: Theory,
        entries: dict[str, Any],
        path: Path | None,
        estimate: Callable[[], tuple[dict[str, Any], list[str]]] | None = None,
    ) -> None:
        self.frames, self.theory, self.scenario, self.folder = frames, theory, theory.scenario, path
        self._entries, self._estimate = entries, estimate
        frames.unit = self.scenario.domain.unit if self.scenario.domain else None

    @property
    def summary(self) -> dict[str, Any]:
        """What `summary.json` holds, as a dict. In memory it is worked out when first read."""
        if self._with_errors()["pattern"] is None and self.frames.times:
            self._entries = summary.assessed(self._entries, self.frames, self.theory)
        return self._entries

    @property
    def error_estimate(self) -> float | None:
        """That of the `summary`, without the work for the pattern and the verdict."""
        found: float | None = self._with_errors()["error_estimate"]
        return found

    def _with_errors(self) -> dict[str, Any]:
        if self._estimate is not None:
            found, self._estimate = self._estimate(), None
            self._entries = summary.with_errors(self._entries, *found)
        return self._entries

    @functools.cached_property
    def series_table(self) -> dict[str, NDArray[np.float64]]:
        """The columns of `series.csv`: `time`, `u_total`, `u_mean`, `u_min`, `u_max` and so on."""
        return ensure_trace(self.frames, self.scenario).table(self.frames.times)

    @functools.cached_property
    def series(self) -> "xarray.Dataset":
        """The same over the dimension `time`. A total is the integral over the habitat."""
        return _over_time(self.series_table)

    @functools.cached_property
    def trace(self) -> "xarray.Dataset":
        """The same columns at times taken from the steps, close enough to show every oscillation.

        The time of an event appears twice: with the values before it, and with those after it.
        """
        return _over_time(ensure_trace(self.frames, self.scenario).table())

    @functools.cached_property
    def fields(self) -> "xarray.Dataset":
        """A variable for each species, with the dimensions (time, z, y, x)."""
        return self.frames.dataset()

    def arrival(self, species: str, level: float) -> "xarray.DataArray":
        """Return the time at which each cell first reaches a density, or NaN if it never does.

        Args:
            species: Its name.
            level: The density. The time is interpolated between the frames, so a cell that rises
                above it and falls back between two of them is missed.
        """
        from rdsim.studies.runs.invasion import arrival_frame

        frame = arrival_frame(self.frames, {species: level})
        return frame.dataset()[frame.names[0]].isel({frame.dimensions[0]: 0}, drop=True)

    def occupied(self, species: str, level: float) -> "xarray.DataArray":
        """Return the area in which a species is at or above a density, at the time of each frame.

        On a line it is a length, and in 3D a volume.

        Args:
            species: Its name.
            level: The density.
        """
        from rdsim.studies.runs.invasion import occupied_areas

        areas = occupied_areas(self.frames, self.scenario, species, level)
        return _over_time({"time": np.array(self.frames.times), "occupied": areas})["occupied"]

    def export(
        self,
        path: PathLike,
        *,
        overwrite: bool = False,
        frames: Sequence[int] | int | str | None = None,
        times: Sequence[float] | float | None = None,
        arrival: dict[str, float] | None = None,
    ) -> list[Path]:
        """Convert the frames, and return the files written.

        Args:
            path: Ends in .nc, .npz, .mat or .csv; for ParaView, in .pvd, .vtu or .vtk; or in .tif,
                for a GeoTIFF with a band for each frame and species.
            overwrite: Whether a file that is there may be replaced. By default not.
            frames: The indices of the frames, or "all". By default .tif, .vtu and .vtk take the
                last, and the other formats all.
            times: The frames' times, in place of their indices.
            arrival: A level for each of some species, as in `{"u": 0.1}`. Their times of
                `arrival` are then written in place of the frames, as `u_arrival`.
        """
        from rdsim.studies.runs.exporting import export, selected
        from rdsim.studies.runs.invasion import arrival_frame

        if sum(choice is not None for choice in (frames, times, arrival)) > 1:
            raise InputError("frames, times and arrival each say what to export. Give one of them.")
        if arrival is not None:
            return export(arrival_frame(self.frames, arrival), Path(path), overwrite)
        if frames is None and times is None:
            return export(self.frames, Path(path), overwrite)
        return export(selected(self.frames, frames, times), Path(path), overwrite, every_frame=True)

    def to_dict(self) -> dict[str, Any]:
        return self.summary

    def _blocks(self) -> Iterable[Block]:
        return wording.blocks(self.summary, self.scenario)


class RunFailed(RdsimError):
    """A simulation broke down. ``run`` has the frames up to then."""

    def __init__(self, message: str, run: Run | None = None) -> None:
        super().__init__(message)
        self.run = run


def open_run(path: PathLike) -> Run:
    """Return the run in the folder `path`, finished or not."""
    path = Path(path)
    entries = folder.read_summary(path)
    theory = Theory(folder.read_scenario(path))
    frames = StoredFrames.open(path / folder.FIELDS)
    if not entries.get("pattern") or entries.get("time") != frames.times[-1]:
        # The process was killed before it could sum up.
        entries = summary.outline(frames, theory.scenario, "interrupted", entries.get("notes", ()))
        entries["warnings"] = summary.density_warnings(frames, theory.scenario)
        return Run(frames, theory, entries, path)
    # Folders of earlier releases lack these keys.
    entries = dict.fromkeys(("error_estimate", "error_parts", "error_note", "invasion")) | entries
    entries["pattern"] |= {
        key: entries["pattern"].get(key) for key in ("regime", "period", "ranges")
    }
    return Run(frames, theory, entries, path)


def ensure_trace(frames: Frames, scenario: Scenario) -> Trace:
    """Return the frames' trace. If they were stored without one, it has a row for each frame."""
    if frames.times and not len(frames.trace):
        problem = Problem(scenario, under_way=True)
        sampler = problem.sampler(frames.grid.cells, scenario.solver.sampling or "means")
        habitat, species = Habitat(sampler), range(len(frames.names))
        weights = habitat.capacities if habitat.has_weights else None
        observer = Observer(sampler, weights, scenario.solver.order != 2)
        for index, time in enumerate(frames.elapsed):
            slabs = observer.slab_samples(np.array([frames.read(index, i) for i in species]), time)
            row = observer.rows(np.append(time, combine(observer.kernel, slabs))[None])
            row[0, 0] = frames.times[index]
            frames.trace.append(row)
    return frames.trace


def _over_time(table: dict[str, NDArray[np.float64]]) -> "xarray.Dataset":
    import xarray

    return xarray.Dataset({name: ("time", values) for name, values in table.items()})
