"""``chaos`` and its result."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rdsim.api.notebook import with_progress
from rdsim.api.promotion import returning
from rdsim.base.files import PathLike, check_replaceable, write_result
from rdsim.base.presenting import to_json
from rdsim.base.spreadsheets import write_csv
from rdsim.pictures.formats import DPI
from rdsim.studies.chaos import result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Chaos(result.Chaos):
    __doc__ = result.Chaos.__doc__

    def plot(self, ax: Any = None) -> "Figure":
        """Draw the orbit diagram if there is one, and else the exponents. Return the figure.

        Args:
            ax: Axes of your own. For an orbit diagram, a second pair takes its exponents.
        """
        from rdsim.pictures.chaos import orbit_figure

        if self.diagram is None:
            return self.plot_exponents(ax)
        return orbit_figure(self.diagram, self.cells is None, ax)

    def plot_exponents(self, ax: "Axes | None" = None) -> "Figure":
        """Draw the exponents as their means settle, in `ax` if given, and return the figure."""
        from rdsim.pictures.chaos import exponents_figure

        return exponents_figure(self, ax)

    def save(
        self, folder: PathLike, formats: str | Sequence[str] = "png", dpi: float = DPI
    ) -> list[Path]:
        """Write the figure, the result as JSON and a diagram's points as CSV. Return the paths.

        Args:
            folder: Where to write. It is made if need be.
            formats: Of the figure: any of `png`, `pdf` and `svg`.
            dpi: Its dots per inch.
        """
        from rdsim.pictures.figures import save_as

        diagram = self.diagram
        stem = Path(folder) / ("orbits" if diagram else "chaos")
        data = [
            stem.with_suffix(ending) for ending in ((".json", ".csv") if diagram else (".json",))
        ]
        check_replaceable(data)
        paths = save_as(self.plot, stem, formats, dpi)
        write_result(data[0], to_json(self.to_dict()).encode())
        if diagram:
            pairs = zip(diagram.values.tolist(), diagram.points, strict=True)
            rows = ((value, point) for value, points in pairs for point in points.tolist())
            write_csv(data[1], (diagram.parameter, diagram.quantity), rows)
        return paths + data


chaos = with_progress(returning(Chaos, result.chaos), "orbit")
