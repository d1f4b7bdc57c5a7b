"""``branches`` and its result."""

from pathlib import Path
from typing import TYPE_CHECKING

from rdsim.api.notebook import with_progress
from rdsim.api.promotion import returning
from rdsim.base.files import PathLike, write_result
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

    def save(self, folder: PathLike) -> list[Path]:
        """Write what the command writes into `folder`, and return the paths."""
        from rdsim.pictures.figures import png_bytes
        from rdsim.reports.branches import branches_page

        picture, page = Path(folder) / "branches.png", Path(folder) / "branches.html"
        data = write_data(self, Path(folder))
        write_result(picture, png_bytes(self.plot()))
        write_result(page, branches_page(self).encode())
        return [picture, page, *data]


branches = with_progress(returning(Branches, study.branches), "branch")
