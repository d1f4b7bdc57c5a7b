"""What all figures share. They are made without pyplot, so they need no display."""

import contextlib
import functools
import io
import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.transforms import offset_copy

from rdsim.base.errors import InputError
from rdsim.base.files import check_replaceable, writing_result
from rdsim.model.expressions.names import tex_symbol
from rdsim.pictures.formats import DPI, checked_dpi, figure_formats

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

K2 = "$k^2$"
TIME = "$t$"

# Journals refuse matplotlib's usual Type 3 fonts. These keep text as text, in TrueType.
_TRUETYPE: Any = {"pdf.fonttype": 42, "ps.fonttype": 42, "svg.fonttype": "none"}
_OWN_LEGEND = "rdsim-legend"
_LEGEND: dict[str, Any] = {"frameon": False, "fontsize": "small", "columnspacing": 1.2}
_LEGEND |= {"handlelength": 1.7, "handletextpad": 0.6}


class NotebookFigure(Figure):
    """A figure that shows as a cell's last line, whether or not pyplot has been imported."""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        """Save as matplotlib does, but with TrueType fonts."""
        with matplotlib.rc_context(_TRUETYPE):
            super().savefig(*arguments, **options)

    def _repr_png_(self) -> bytes:
        content = io.BytesIO()
        save(self, content, format="png")
        return content.getvalue()


def new_figure(width: float, height: float, layout: Any = "constrained") -> Figure:
    """Return a figure of the given size in inches."""
    return NotebookFigure(figsize=(width, height), dpi=120, layout=layout)


def one_panel(ax: Axes | None, width: float, height: float) -> tuple[Figure, Axes]:
    """Return the user's axes and their figure or, for None, new ones of the given size
    in inches.
    """
    if ax is None:
        figure = new_figure(width, height)
        return figure, figure.add_subplot()
    if not isinstance(ax, Axes):
        raise InputError(
            f"ax: got {type(ax).__name__}. Give one matplotlib Axes, as from pyplot.subplots()."
        )
    return ax.figure.figure, ax  # the second step leads out of a subfigure


def some_panels(
    ax: Any, rows: int, columns: int, width: float, height: float, layout: str = "constrained"
) -> tuple[Figure, np.ndarray]:
    """Return the same for a grid of panels, which the user may give in any shape."""
    if ax is None:
        figure = new_figure(width, height, layout)
        return figure, figure.subplots(rows, columns, squeeze=False)
    if np.size(ax) != rows * columns:
        raise InputError(
            f"ax: got {np.size(ax)}, and this figure has {rows * columns} panels. Give as many "
            f"axes, as from pyplot.subplots({rows}, {columns})."
        )
    figures = [one_panel(axes, width, height)[0] for axes in np.ravel(ax)]
    return figures[0], np.reshape(ax, (rows, columns))


def draw_panels(
    panels: Sequence[Callable[[Axes], None]], ax: Any, columns: int, size: tuple[float, float]
) -> Figure:
    """Draw panels of one size in rows or, in the user's axes, as many of the first as there are."""
    if ax is None:
        rows = math.ceil(len(panels) / columns)
        figure = new_figure(size[0] * columns, size[1] * rows)
        ax = [figure.add_subplot(rows, columns, place + 1) for place in range(len(panels))]
    figure, (row,) = some_panels(ax, 1, min(np.size(ax), len(panels)) or 1, *size)
    for draw, axes in zip(panels, row, strict=False):
        draw(axes)
    return figure


def label(text: str) -> str:
    """Return a user's text, such that matplotlib draws it as it stands and never as mathtext."""
    printable = "".join(c if c.isprintable() else " " for c in text)
    return printable.replace("$", r"\$")


def symbol(name: str) -> str:
    """Return a species' or a parameter's name as a label: τ for tau, d₁ for d1, a word as it is."""
    tex = tex_symbol(name)
    return f"${tex}$" if tex else label(name)


def axis_label(text: str) -> str:
    """Return a label such as "x (km)", which starts with a name."""
    name, space, rest = text.partition(" ")
    return symbol(name) + space + label(rest)


def assignments(values: Mapping[str, float], digits: int = 4) -> str:
    """Return a label such as "τ = 1.5, d₁ = 0.02"."""
    return ", ".join(
        f"{symbol(name)} = " + f"{value:.{digits}g}".replace("-", "−")
        for name, value in values.items()
    )


def legend_below(figure: Figure, axes: Axes, columns: int) -> None:
    """List each label of the axes once, below all panels or, in a user's figure, the axes."""
    if not isinstance(figure, NotebookFigure):
        legend_under(axes, columns)
    elif entries := _entries(axes):
        place = functools.partial(figure.legend, loc="outside lower center")
        _fitted(place, entries, columns, figure.bbox.width)


def legend_under(axes: Axes, columns: int = 6, entries: Mapping[str, Any] | None = None) -> None:
    """Put the legend under the axes and their labels, where it covers nothing. Set those first.

    Where no layout engine makes room for it, the axes give up that room themselves.
    """
    figure, earlier = axes.figure.figure, axes.get_legend()
    taken = (
        earlier.get_window_extent().height if earlier and earlier.get_gid() == _OWN_LEGEND else 0
    )
    if not (entries := entries or _entries(axes)):
        return
    with quiet_about_glyphs():
        labelled: Any = axes.get_tightbbox(bbox_extra_artists=[])
    drop = (axes.bbox.y0 - labelled.y0) / figure.dpi
    anchor: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "borderaxespad": 0}
    anchor["bbox_transform"] = offset_copy(axes.transAxes, figure, y=-drop)
    legend = _fitted(functools.partial(axes.legend, **anchor), entries, columns, axes.bbox.width)
    legend.set_gid(_OWN_LEGEND)
    if figure.get_layout_engine() is None:
        left, bottom, width, height = axes.get_position(original=True).bounds
        room = min(
            (legend.get_window_extent().height - taken) / axes.figure.bbox.height, height / 2
        )
        axes.set_position((left, bottom + room, width, height - room))
        axes.set_in_layout(True)


def legend_above(axes: Axes, entries: Mapping[str, Any] | None = None) -> None:
    """Put the legend in a row above a panel that has no title."""
    if entries := entries or _entries(axes):
        style = _LEGEND | {"handlelength": 1.3, "handletextpad": 0.4, "columnspacing": 0.8}
        style |= {"borderaxespad": 0, "borderpad": 0.1, "ncols": 6, "fontsize": 8}
        axes.legend(entries.values(), entries, loc="lower right", bbox_to_anchor=(1, 1), **style)


def _entries(axes: Axes) -> dict[str, Any]:
    handles, texts = axes.get_legend_handles_labels()
    return dict(zip(texts, handles, strict=True))


def _fitted(
    place: Callable[..., Legend], entries: Mapping[str, Any], most: int, width: float
) -> Legend:
    """Make the legend with the fewest rows at which it is no wider than so many pixels."""
    for columns in range(min(most, len(entries)), 0, -1):
        even = math.ceil(len(entries) / math.ceil(len(entries) / columns))
        legend = place(entries.values(), entries, ncols=even, **_LEGEND)
        with quiet_about_glyphs():
            if columns == 1 or legend.get_window_extent().width <= width:
                break
        legend.remove()
    return legend


def save(figure: Figure, target: Path | IO[bytes], **options: Any) -> None:
    """Save a figure to a stream, or as a result where there is no file of the user's."""
    destination: Any = (
        writing_result(target) if isinstance(target, Path) else contextlib.nullcontext(target)
    )
    with destination as opened, quiet_about_glyphs(), matplotlib.rc_context(_TRUETYPE):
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


def save_as(
    draw: Callable[[], Figure], stem: Path, formats: str | Sequence[str], dpi: float = DPI
) -> list[Path]:
    """Draw a figure once and save it in each format, unless a file of the user's is in the way."""
    paths, dpi = [Path(f"{stem}.{suffix}") for suffix in figure_formats(formats)], checked_dpi(dpi)
    check_replaceable(paths)
    if paths:
        figure = draw()
        for path in paths:
            save(figure, path, dpi=dpi)
            # Finding the layout costs as much as drawing, and is the same every time.
            figure.set_layout_engine(None)
    return paths
