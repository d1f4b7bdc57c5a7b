"""``plot`` and ``save_figure``."""

import inspect
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rdsim.base.errors import InputError, suggest
from rdsim.base.files import PathLike
from rdsim.pictures.formats import DPI, checked_dpi, figure_formats

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from rdsim.api.runs import Run

_METHODS = {
    "pattern": "plot",
    "snapshots": "plot_snapshots",
    "space-time": "plot_space_time",
    "surface": "plot_surface",
    "series": "plot_series",
}


def plot(run: "Run | PathLike", kind: str = "pattern", **options: Any) -> "Figure":
    """Draw one figure of a run, and return it.

    Args:
        run: A run, or its folder.
        kind: "pattern", "snapshots", "space-time", "surface" or "series".
        **options: Those of the run's `plot`, `plot_snapshots` and so on.
    """
    from rdsim.api.runs import Run, open_run

    if kind not in _METHODS:
        raise InputError(f"kind: {kind!r} is not known. {suggest(str(kind), _METHODS)}")
    method = getattr(run if isinstance(run, Run) else open_run(run), _METHODS[kind])
    known = inspect.signature(method).parameters
    for key in options:
        if key not in known:
            raise InputError(f"{key}: it does not apply to the figure '{kind}'. Leave it out.")
    return method(**options)


def save_figure(figure: "Figure", path: PathLike, dpi: float = DPI) -> Path:
    """Save any matplotlib figure with TrueType fonts, as journals ask, and return the path.

    Args:
        figure: One of rdsim's, or your own.
        path: A `.pdf`, `.svg` or `.png` file. One that rdsim did not write is not replaced.
        dpi: The dots per inch of a PNG file, and of the fields within the others.
    """
    from rdsim.pictures.figures import save

    figure_formats(Path(path).suffix.lower().removeprefix("."))
    save(figure, Path(path), dpi=checked_dpi(dpi))
    return Path(path)
