"""The parts of a run's pictures that need matplotlib. Arguments and results can be pickled."""

from rdsim.pictures.background import draw_background as background
from rdsim.pictures.contents import Contents, Totals
from rdsim.pictures.figures import K2, new_figure, png_bytes
from rdsim.pictures.run import run_figure, totals_figure

__all__ = ["background", "figures", "warm_up"]


def figures(contents: Contents, totals: Totals, cmap: str) -> tuple[bytes, bytes]:
    """Return the run's figure and its totals, as PNG files."""
    return png_bytes(run_figure(contents, cmap)), png_bytes(totals_figure(totals))


def warm_up() -> None:
    """Load the fonts, the parser of mathematics and the PNG writer."""
    blank = new_figure(1, 1, layout=None)
    blank.text(0, 0, K2)
    png_bytes(blank)
