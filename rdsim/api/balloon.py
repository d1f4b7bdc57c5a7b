"""``balloon`` and its result."""

from pathlib import Path
from typing import TYPE_CHECKING

from rdsim.api.notebook import with_progress
from rdsim.api.promotion import returning
from rdsim.base.files import PathLike, write_result
from rdsim.base.presenting import to_json
from rdsim.base.spreadsheets import write_csv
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

    def save(self, folder: PathLike) -> list[Path]:
        """Write what the command writes into `folder`, and return the paths."""
        from rdsim.pictures.figures import png_bytes

        picture, table, data = (Path(folder) / f"balloon.{e}" for e in ("png", "csv", "json"))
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
        write_result(picture, png_bytes(self.plot()))
        return [picture, table, data]


balloon = with_progress(returning(Balloon, study.balloon), "value")
