"""What all figures share. They are made without pyplot, so they need no display."""

import contextlib
import io
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rdsim.base.errors import InputError
from rdsim.base.files import check_replaceable, writing_result
from rdsim.model.expressions.names import tex_symbol

# The Okabe-Ito colours, which stay distinct under colour blindness.
BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
RED = "#D55E00"
PURPLE = "#CC79A7"
SKY = "#56B4E9"
YELLOW = "#F0E442"
GREY = "#666666"
PALETTE = (BLUE, RED, GREEN, ORANGE, PURPLE, SKY)


class NotebookFigure(Figure):
    """A figure that shows as a cell's last line, whether or not pyplot has been imported."""

    def _repr_png_(self) -> bytes:
        content = io.BytesIO()
        save(self, content, format="png")
        return content.getvalue()


def new_figure(width: float, height: float, layout: Any = "constrained") -> Figure:
    """Return a figure of the given size in inches."""
    return NotebookFigure(figsize=(width, height), dpi=120, layout=layout)


def one_panel(ax: Axes | None, width: float, height: float) -> tuple[Figure, Axes]:
    """The user's axes and their figure or, for None, new ones of the given size in inches."""
    if ax is None:
        figure = new_figure(width, height)
        return figure, figure.add_subplot()
    if not isinstance(ax, Axes):
        raise InputError(
            f"ax: got {type(ax).__name__}. Give one matplotlib Axes, as from pyplot.subplots()."
        )
    return ax.figure.figure, ax  # the second step leads out of a subfigure


def label(text: str) -> str:
    """Return a user's text, such that matplotlib draws it as it stands and never as mathtext."""
    printable = "".join(c if c.isprintable() else " " for c in text)
    return printable.replace("$", r"\$")


def symbol(name: str) -> str:
    """Return a species' or a parameter's name as a label: τ for tau, d₁ for d1, a word as it is."""
    tex = tex_symbol(name)
    return f"${tex}$" if tex else label(name)


def assignments(values: Mapping[str, float], digits: int = 4) -> str:
    """Return a label such as "τ = 1.5, d₁ = 0.02"."""
    return ", ".join(
        f"{symbol(name)} = " + f"{value:.{digits}g}".replace("-", "−")
        for name, value in values.items()
    )


def legend_below(figure: Figure, axes: Axes, columns: int) -> None:
    """List each label of the axes once. In a user's own figure the legend stays within the axes."""
    handles, texts = axes.get_legend_handles_labels()
    entries = dict(zip(texts, handles, strict=True))
    if entries and not isinstance(figure, NotebookFigure):
        axes.legend(entries.values(), entries, fontsize="x-small")
    elif entries:
        style: dict[str, Any] = {"loc": "outside lower center", "frameon": False, "fontsize": 9}
        figure.legend(entries.values(), entries, ncols=columns, **style)


def save(figure: Figure, target: Path | IO[bytes], **options: Any) -> None:
    """Save a figure to a stream, or as a result where there is no file of the user's."""
    destination: Any = (
        writing_result(target) if isinstance(target, Path) else contextlib.nullcontext(target)
    )
    with destination as opened, quiet_about_glyphs():
        figure.savefig(opened, **options)


@contextlib.contextmanager
def quiet_about_glyphs() -> Iterator[None]:
    """A letter that the font lacks shows as a box, which says enough."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        yield


def png_bytes(figure: Figure) -> bytes:
    content = io.BytesIO()
    save(figure, content, format="png", pil_kwargs={"compress_level": 1})
    return content.getvalue()


def save_as(draw: Callable[[], Figure], stem: Path, formats: Sequence[str]) -> list[Path]:
    paths = [Path(f"{stem}.{suffix}") for suffix in formats]
    check_replaceable(paths)
    if paths:
        figure = draw()
        for path in paths:
            save(figure, path, dpi=200)
            # Finding the layout costs as much as drawing, and is the same every time.
            figure.set_layout_engine(None)
    return paths
