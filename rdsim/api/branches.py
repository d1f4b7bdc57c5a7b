"""``branches`` and its result."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from rdsim.api.notebook import with_progress
from rdsim.api.promotion import returning
from rdsim.base.files import PathLike, write_result
from rdsim.pictures.formats import DPI
from rdsim.studies.branches import result, study
from rdsim.studies.branches.result import write_data

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Branches(result.Branches):
    __doc__ = result.Branches.__doc__

    def plot(self, measure: str | None = None, ax: "Axes | None" = None) -> "Figure":
        """Draw the branches, solid where they are stable, with some of their states beside them.

        Args:
            measure: Such as "u_rms" or "v_mean"; by default two of the first species.
            ax: Axes to draw the diagram alone in.
        """
        from rdsim.pictures.branches import branches_figure

        return branches_figure(self, measure, ax)

    def save(
        self, folder: PathLike, formats: str | Sequence[str] = "png", dpi: float = DPI
    ) -> list[Path]:
        """Write the data, and the figure in `formats` at `dpi`, to `folder`. Return the paths."""
        from rdsim.pictures.figures import save_as
        from rdsim.reports.branches import branches_page

        page = Path(folder) / "branches.html"
        data = write_data(self, Path(folder))
        pictures = save_as(self.plot, Path(folder) / "branches", formats, dpi)
        write_result(page, branches_page(self).encode())
        return [*pictures, page, *data]


branches = with_progress(returning(Branches, study.branches), "branch")
