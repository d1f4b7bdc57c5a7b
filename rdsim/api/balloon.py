"""``balloon`` and its result."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from rdsim.api.notebook import with_progress
from rdsim.api.promotion import returning
from rdsim.base.files import PathLike, write_result
from rdsim.base.presenting import to_json
from rdsim.base.spreadsheets import write_csv
from rdsim.pictures.formats import DPI
from rdsim.studies.balloon import result, study

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Balloon(result.Balloon):
    __doc__ = result.Balloon.__doc__

    def plot(self, ax: "Axes | None" = None) -> "Figure":
        """Draw the balloon with its edges, over the linear band; in `ax` if that is given."""
        from rdsim.pictures.balloon import balloon_figure

        return balloon_figure(self, ax)

    def save(
        self, folder: PathLike, formats: str | Sequence[str] = "png", dpi: float = DPI
    ) -> list[Path]:
        """Write the data, and the figure in `formats` at `dpi`, to `folder`. Return the paths."""
        from rdsim.pictures.figures import save_as

        table, data = (Path(folder) / f"balloon.{e}" for e in ("csv", "json"))
        keys = ("wavelength", "phase", "speed")
        rows = [
            (
                number,
                curve["kind"],
                curve["side"],
                *point["parameters"].values(),
                *map(point.get, keys),
            )
            for number, curve in enumerate(self.curves)
            for point in curve["points"]
        ]
        write_csv(table, ("curve", "kind", "side", self.parameter, *keys), rows)
        write_result(data, to_json(self.to_dict()).encode())
        return [*save_as(self.plot, Path(folder) / "balloon", formats, dpi), table, data]


balloon = with_progress(returning(Balloon, study.balloon), "value")
