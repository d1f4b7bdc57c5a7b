"""``sweep`` and its result."""

import functools
import importlib
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, cast

from rdsim.api.notebook import Result, with_progress
from rdsim.api.promotion import Arguments, returning
from rdsim.base.files import PathLike
from rdsim.studies.sweeps import sweeping

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Sweep(sweeping.Sweep):
    __doc__ = sweeping.Sweep.__doc__

    def plot(self, ax: "Axes | None" = None) -> "Figure":
        """Draw the atlas: each run's last frame, on the colour of its predicted instability.

        Args:
            ax: The matplotlib axes to draw in; by default a new figure's.
        """
        from rdsim.pictures.sweeps import atlas_figure

        return atlas_figure(self.design, self.outcomes, ax)


def reporting(function: Callable[Arguments, Result], report: str) -> Callable[Arguments, Result]:
    """Return the function, which then has ``rdsim.reports.REPORT`` render into its
    folder ``out``.
    """

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        result = function(*arguments, **options)
        if options.get("out") is not None:
            render = importlib.import_module(f"rdsim.reports.{report}").render
            render(result, Path(cast(PathLike, options["out"])))
        return result

    return call


sweep = with_progress(returning(Sweep, reporting(sweeping.sweep, "sweep")), "run")
