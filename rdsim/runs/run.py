"""The result of a simulation."""

import functools
import os
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rdsim.analysis.theory import Theory
from rdsim.errors import InputError, RdsimError, suggest
from rdsim.presenting import Block, Presentable
from rdsim.runs import folder, summary
from rdsim.runs.frames import Frames
from rdsim.runs.store import StoredFrames

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure

PathLike = str | os.PathLike[str]


class Run(Presentable):
    """``scenario`` is complete, with every default written in. ``folder`` is None in memory."""

    def __init__(
        self, frames: Frames, theory: Theory, entries: dict[str, Any], path: Path | None
    ) -> None:
        self._frames, self._theory = frames, theory
        self.scenario, self.summary, self.folder = theory.scenario, entries, path

    @functools.cached_property
    def fields(self) -> "xarray.Dataset":
        """A variable for each species, with the dimensions (time, z, y, x)."""
        return self._frames.dataset()

    def plot(self, species: str | None = None, cmap: str = "viridis") -> "Figure":
        """The last frame, its spectrum over the unstable band, and the dispersion relation."""
        from rdsim.pictures.run import run_figure

        return run_figure(self._frames, self._theory, self._index(species), cmap)

    def animate(self, path: PathLike, species: str | None = None, cmap: str = "viridis") -> Path:
        """Write a .gif or .mp4 file."""
        from rdsim.pictures.animation import write_animation
        from rdsim.pictures.scenery import draw_scenery
        from rdsim.pictures.stage import Stage

        stage = Stage(self._frames, self._index(species))
        write_animation(Path(path), stage, draw_scenery(stage, self.scenario.name, cmap))
        return Path(path)

    def render(
        self,
        out: PathLike | None = None,
        *,
        animation: str | None = "gif",
        species: str | None = None,
        cmap: str = "viridis",
    ) -> list[Path]:
        """Write the figure, the report and the animation ("gif", "mp4" or None) to a folder."""
        from rdsim.runs.rendering import render

        if out is None and self.folder is None:
            raise InputError("out: this run is in memory and has no folder. Name one.")
        return render(self, Path(out or self.folder or ""), animation, self._index(species), cmap)

    def export(self, path: PathLike, *, overwrite: bool = False) -> list[Path]:
        """Write the frames as .nc, .npz, .mat, .csv or, for ParaView, .pvd, .vtu or .vtk."""
        from rdsim.runs.exporting import export

        return export(self._frames, Path(path), overwrite)

    def _index(self, species: str | None) -> int:
        names = self._frames.names
        if species not in (None, *names):
            raise InputError(f"species: the run has no '{species}'. {suggest(str(species), names)}")
        return names.index(species) if species else 0

    def to_dict(self) -> dict[str, Any]:
        return self.summary

    def _blocks(self) -> Iterable[Block]:
        return summary.blocks(self.summary)


class RunFailed(RdsimError):
    """A simulation broke down. ``run`` has the frames up to then."""

    def __init__(self, message: str, run: Run | None = None) -> None:
        super().__init__(message)
        self.run = run


def open_run(path: PathLike) -> Run:
    """The run in a folder, finished or not."""
    path = Path(path)
    entries = folder.read_summary(path)
    theory = Theory(folder.read_scenario(path))
    frames = StoredFrames.open(path / folder.FIELDS)
    if not entries.get("pattern") or entries.get("time") != frames.times[-1]:
        # The process was killed before it could sum up.
        entries = summary.outline(frames, theory, "interrupted", entries.get("notes", ()))
        entries |= summary.measurements(frames, theory, "interrupted")
    return Run(frames, theory, entries, path)
