"""``simulate``, ``resume`` and ``open_run``, and their result."""

import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, overload

import numpy as np

from rdsim.api.analysis import Theory
from rdsim.api.notebook import Animation, with_progress
from rdsim.api.promotion import Arguments, promote, returning
from rdsim.base.errors import InputError, out_of_memory, suggest
from rdsim.base.files import PathLike
from rdsim.model.frames import Frames
from rdsim.studies.runs import run, simulating
from rdsim.studies.runs.run import RunFailed

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SNAPSHOTS = 4  # unless times are given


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

    def plot(
        self, species: str | None = None, cmap: str = "viridis", ax: "Axes | None" = None
    ) -> "Figure":
        """Draw the last frame (in 1D, space against time), and return the matplotlib figure.

        Beside it stand its spectrum and the dispersion relation or, where no band of waves is
        unstable, its course in time and each species' total.

        Args:
            species: The one to draw; by default the first.
            cmap: The name of a colour map of matplotlib.
            ax: Axes of your own, which take the field alone.
        """
        from rdsim.pictures.panels import read_contents
        from rdsim.pictures.run import run_figure

        index = self._index(species)
        if ax is None:
            return run_figure(read_contents(self, index), cmap)
        if self.frames.is_well_mixed:
            return self.plot_series(ax)
        if len(self.frames.grid.cells) == 1:
            return self.plot_space_time(species, ax=ax, cmap=cmap)
        times = self.frames.times[-1:]
        return self.plot_snapshots(times, self.frames.names[index], ax=ax, cmap=cmap)

    def plot_snapshots(
        self,
        times: Sequence[float] | None = None,
        species: str | Sequence[str] | None = None,
        *,
        ax: Any = None,
        cmap: str = "viridis",
        same_scale: bool = True,
    ) -> "Figure":
        """Draw a row for each species and a column for each time, and return the figure.

        In 1D a species' snapshots are curves in one panel. In 3D they are the middle slice in z.

        Args:
            times: Those of stored frames; by default four from the start to the end.
            species: One or several; by default all.
            ax: Axes of your own, one for each panel, as from `pyplot.subplots(rows, columns)`.
            cmap: The name of a colour map of matplotlib.
            same_scale: Whether a row has one colour scale, or each panel its own.
        """
        from rdsim.pictures.fields import snapshots_figure

        frames = self._with_space()
        spread = np.linspace(0, len(frames.times) - 1, _SNAPSHOTS).round().astype(int)
        names = [species] if isinstance(species, str) else species or frames.names
        indices = list(dict.fromkeys(map(self._index, names)))
        return snapshots_figure(self._selected(spread, times), indices, ax, cmap, same_scale)

    def plot_space_time(
        self,
        species: str | None = None,
        *,
        between: Sequence[float] | None = None,
        along: str | None = None,
        ax: "Axes | None" = None,
        cmap: str = "viridis",
    ) -> "Figure":
        """Draw one species in colours over space and time, and return the figure.

        Args:
            species: The one to draw; by default the first.
            between: The first and the last time; by default the whole run.
            along: In 2D and 3D, "x", "y" or "z". The line is that on which most happens.
            ax: Axes of your own.
            cmap: The name of a colour map of matplotlib.
        """
        from rdsim.pictures.fields import image_figure
        from rdsim.pictures.panels import read_space_time

        index = self._index(species)
        image = read_space_time(self._between(between), index, along)
        return image_figure(image, self.frames.names[index], ax, cmap)

    def plot_surface(
        self,
        species: str | None = None,
        *,
        between: Sequence[float] | None = None,
        time: float | None = None,
        ax: "Axes | None" = None,
        cmap: str = "viridis",
    ) -> "Figure":
        """Draw one species as heights: in 1D over x and t, else over x and y. Return the figure.

        Args:
            species: The one to draw; by default the first.
            between: In 1D, the first and the last time; by default the whole run.
            time: In 2D and 3D, that of a stored frame; by default the last.
            ax: 3D axes of your own, as from `add_subplot(projection="3d")`.
            cmap: The name of a colour map of matplotlib.
        """
        from rdsim.pictures.fields import surface_figure
        from rdsim.pictures.panels import last_frame, read_space_time

        index, is_line = self._index(species), len(self._with_space().grid.cells) == 1
        if (time if is_line else between) is not None:
            wrong, right = ("time", "between") if is_line else ("between", "time")
            raise InputError(f"{wrong}: it does not apply to this run's surface. Give {right}.")
        if isinstance(time, Sequence | np.ndarray) and len(time) != 1:
            raise InputError(f"time: got {time!r}. A surface is that of one time, so give one.")
        if is_line:
            image = read_space_time(self._between(between), index, None)
        else:
            image = last_frame(self._selected(-1, time), index)[0]
        return surface_figure(image, self.frames.names[index], ax, cmap)

    def plot_series(self, ax: Any = None) -> "Figure":
        """Draw each species' total against time, with the observables below, and return the figure.

        Args:
            ax: Axes of your own: one for the totals, or two.
        """
        from rdsim.pictures.panels import totals
        from rdsim.pictures.run import totals_figure

        return totals_figure(totals(self), ax)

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

    def _with_space(self) -> Frames:
        if self.frames.is_well_mixed:
            raise InputError("A run with no [domain] has no field to draw. Use plot_series().")
        return self.frames

    def _between(self, ends: Any) -> Frames:
        from rdsim.theory.dynamics.inputs import intervals

        frames = self._with_space()
        first, last = (
            (-np.inf, np.inf) if ends is None else intervals({"t": ends}, "t", "between", "")["t"]
        )
        indices = [i for i, time in enumerate(frames.times) if first <= time <= last]
        if len(indices) < 2:
            raise InputError(
                f"between: fewer than two frames are there. The run has {len(frames.times)}, from "
                f"{frames.times[0]:g} to {frames.times[-1]:g}. Widen it, or raise time.frames."
            )
        return self._selected(indices, None)

    def _selected(self, indices: Any, times: Any) -> Frames:
        from rdsim.studies.runs.exporting import selected

        return selected(self.frames, indices, times)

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
