"""Write one figure in several formats."""

from collections.abc import Callable, Sequence
from pathlib import Path

from matplotlib.figure import Figure

from rdsim.pictures.figures import save


def save_as(draw: Callable[[], Figure], stem: Path, formats: Sequence[str]) -> list[Path]:
    paths = [Path(f"{stem}.{suffix}") for suffix in formats]
    if paths:
        figure = draw()
        for path in paths:
            save(figure, path, dpi=200)
            # Finding the layout costs as much as drawing, and is the same every time.
            figure.set_layout_engine(None)
    return paths
