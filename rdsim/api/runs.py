"""``simulate``, ``resume`` and ``open_run``, and their result."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, overload

from rdsim.api.analysis import Theory
from rdsim.api.notebook import Animation, with_progress
from rdsim.api.promotion import Arguments, promote, returning
from rdsim.base.errors import InputError, out_of_memory, suggest
from rdsim.base.files import PathLike
from rdsim.studies.runs import run, simulating
from rdsim.studies.runs.run import RunFailed

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Run(run.Run):
    __doc__ = run.Run.__doc__

    @property  # type: ignore[override]
    def theory(self) -> Theory:
        """What the equations predict, as `rdsim.analyze` gives it."""
        if not isinstance(vars(self)["theory"], Theory):
            vars(self)["theory"] = promote(vars(self)["theory"], Theory)
        return vars(self)["theory"]

    @theory.setter
    def theory(self, theory: Theory) -> None:
        vars(self)["theory"] = theory

    def plot(self, species: str | None = None, cmap: str = "viridis") -> "Figure":
        """Draw the last frame (in 1D, space against time), and return the matplotlib figure.

        Beside it stand its spectrum and the dispersion relation or, where no band of waves is
        unstable, its course in time and each species' total.

        Args:
            species: The one to draw; by default the first.
            cmap: The name of a colour map of matplotlib.
        """
        from rdsim.pictures.panels import read_contents
        from rdsim.pictures.run import run_figure

        return run_figure(read_contents(self, self._index(species)), cmap)

    @overload
    def animate(self, path: PathLike, species: str | None = ..., cmap: str = ...) -> Path: ...
    @overload
    def animate(
        self, path: None = ..., species: str | None = ..., cmap: str = ...
    ) -> Animation: ...
    def animate(
        self, path: PathLike | None = None, species: str | None = None, cmap: str = "viridis"
    ) -> Path | Animation:
        """Animate one species, on one colour scale.

        Args:
            path: A `.gif` or `.mp4` file to write, of at most 400 frames. Without one, the result
                plays as the last line of a notebook's cell, with at most 101.
            species: The one to draw; by default the first.
            cmap: The name of a colour map of matplotlib.

        Returns:
            The path or, without one, an animation whose `gif` holds the bytes of a GIF file.
        """
        from rdsim.pictures.animation import (
            FRAMES_IN_FILE,
            FRAMES_IN_PAGE,
            Layout,
            gif_bytes,
            write_animation,
        )
        from rdsim.pictures.background import draw_background

        if self.frames.is_well_mixed:
            raise InputError("A run with no [domain] has no field to animate. Use plot() instead.")
        most_frames = FRAMES_IN_PAGE if path is None else FRAMES_IN_FILE
        layout = Layout(self, self._index(species), most_frames)
        background = draw_background(layout, self.scenario.name, cmap)
        if path is None:
            return Animation(gif_bytes(layout, background))
        write_animation(Path(path), layout, background)
        return Path(path)

    def render(
        self,
        out: PathLike | None = None,
        *,
        animation: str | None = "gif",
        species: str | None = None,
        cmap: str = "viridis",
    ) -> list[Path]:
        """Write `pattern.png`, `report.html` and the animation, and return their paths.

        Args:
            out: The folder; by default the run's own.
            animation: "gif", "mp4", or None for no animation.
            species: The one to draw; by default the first.
            cmap: The name of a colour map of matplotlib.
        """
        from rdsim.reports.run import render

        if out is None and self.folder is None:
            raise InputError("out: this run is in memory and has no folder. Name one.")
        return render(self, Path(out or self.folder or ""), animation, self._index(species), cmap)

    def _index(self, species: str | None) -> int:
        names = self.frames.names
        if species not in (None, *names):
            raise InputError(f"species: the run has no '{species}'. {suggest(str(species), names)}")
        return names.index(species) if species else 0


def _running(function: Callable[Arguments, run.Run]) -> Callable[Arguments, Run]:
    @functools.wraps(function)
    def call(*arguments: Arguments.args, **options: Arguments.kwargs) -> run.Run:
        try:
            return function(*arguments, **options)
        except RunFailed as failure:
            failure.run = failure.run and promote(failure.run, Run)
            raise
        except MemoryError as error:
            raise out_of_memory(error) from None

    return returning(Run, call)


simulate = with_progress(_running(simulating.simulate), "t =")
resume = with_progress(_running(simulating.resume), "t =")
open_run = returning(Run, run.open_run)
