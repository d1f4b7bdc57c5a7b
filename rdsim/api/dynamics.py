"""``phase`` and ``bifurcate``, and their results."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from rdsim.api.promotion import returning
from rdsim.base.errors import InputError
from rdsim.base.files import PathLike
from rdsim.pictures.formats import DPI, FORMATS
from rdsim.theory.dynamics import diagram, portrait
from rdsim.theory.dynamics.inputs import declared
from rdsim.theory.dynamics.records import Point

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Diagram(diagram.Diagram):
    __doc__ = diagram.Diagram.__doc__

    def plot(self, ax: "Axes | None" = None, *, species: str | None = None) -> "Figure":
        """Draw the diagram, and return its matplotlib figure.

        In one parameter, each of the first four species has a panel, and so has the cycles' period.

        Args:
            ax: Axes of your own. They take the plane of two parameters, or the panel of one
                species; with more species, choose one.
            species: The one species to show, in one parameter.
        """
        from rdsim.pictures.bifurcation import bifurcation_figure

        sizes = dict(zip(self.scenario.species_names, self._sizes.tolist(), strict=True))
        if species is not None:
            if len(self.ranges) > 1:
                raise InputError("species: the plane of two parameters shows none. Leave it out.")
            name = declared(species, list(sizes), "species", "a species")
            sizes = {name: sizes[name]}
        return bifurcation_figure(self, sizes, ax)

    def plot_normal_form(self, point: Point, ax: "Axes | None" = None) -> "Figure":
        """Draw what happens beside a point, and return the matplotlib figure.

        A Turing point in one parameter gives the amplitudes of stripes and of spots or holes. A
        point where two modes meet gives the sectors round it, with what is stable in each.

        Args:
            point: One of `points`, with `amplitude_equations` or `normal_form` in its details.
            ax: Axes of your own.
        """
        from rdsim.pictures.normal_forms import normal_form_figure

        if not any(point is known for known in self.points):
            raise InputError("point: give one of this diagram's points, as in diagram.points[0].")
        return normal_form_figure(point, self.ranges, ax)

    def save(
        self, folder: PathLike, formats: str | Sequence[str] = FORMATS, dpi: float = DPI
    ) -> list[Path]:
        """Write the figure and the data, named after the parameters, and return the paths.

        Args:
            folder: Where to write. It is made if need be.
            formats: Of the figure: any of `png`, `pdf` and `svg`; all three by default.
            dpi: Its dots per inch.
        """
        from rdsim.pictures.figures import save_as

        stem = Path(folder) / "-".join(["bifurcation", *self.ranges])
        return save_as(self.plot, stem, formats, dpi) + self._write_data(stem)


class Portrait(portrait.Portrait):
    __doc__ = portrait.Portrait.__doc__

    def plot(self, ax: "Axes | None" = None) -> "Figure":
        """Draw the portrait beside the time series, and return the matplotlib figure.

        Args:
            ax: Axes of your own, which take the portrait without the time series. With three or
                more species they have to be 3D.
        """
        from rdsim.pictures.portrait import portrait_figure

        return portrait_figure(self._drawing(), ax)

    def save(
        self, folder: PathLike, formats: str | Sequence[str] = FORMATS, dpi: float = DPI
    ) -> list[Path]:
        """Write the figure, the curves as CSV and the summary as JSON, and return the paths.

        Args:
            folder: Where to write. It is made if need be.
            formats: Of the figure: any of `png`, `pdf` and `svg`; all three by default.
            dpi: Its dots per inch.
        """
        from rdsim.pictures.figures import save_as

        stem = Path(folder) / "phase"
        return save_as(self.plot, stem, formats, dpi) + self._write_data(stem)


bifurcate = returning(Diagram, diagram.bifurcate)
phase = returning(Portrait, portrait.phase)
