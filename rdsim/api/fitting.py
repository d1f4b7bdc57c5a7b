"""``fit`` and its result."""

import base64
import functools
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rdsim.api.notebook import with_progress
from rdsim.api.promotion import promote
from rdsim.base.files import PathLike, write_result
from rdsim.studies.fitting import result, study

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Fit(result.Fit):
    __doc__ = result.Fit.__doc__

    def plot(self, ax: Any = None) -> "Figure":
        """Draw the data over the model with its bands, the residuals and the profiles.

        Args:
            ax: Axes of your own, one or several, which take the first panels.
        """
        from rdsim.pictures.fitting import fit_figure

        return fit_figure(self, ax)

    def save(self, folder: PathLike) -> list[Path]:
        """Write what the command writes into `folder`, and return the paths."""
        from rdsim.pictures.figures import png_bytes
        from rdsim.reports.fitting import fit_page

        picture, page = Path(folder) / "fit.png", Path(folder) / "fit.html"
        data, png = result.write_data(self, Path(folder)), png_bytes(self.plot())
        write_result(picture, png)
        write_result(page, fit_page(self, png).encode())
        return [page, picture, *data]

    def _repr_html_(self) -> str:
        from rdsim.pictures.figures import png_bytes

        content = base64.b64encode(png_bytes(self.plot())).decode()
        return f'{super()._repr_html_()}\n<img alt="The fit" src="data:image/png;base64,{content}">'


@functools.wraps(study.fit)
def _fit(*arguments: Any, **options: Any) -> Fit:
    found = promote(study.fit(*arguments, **options), Fit)
    if options.get("out") is not None:
        found.save(options["out"])
    return found


_fit.__module__ = __name__  # where pickle will look for it
fit = with_progress(_fit, "per cent")
