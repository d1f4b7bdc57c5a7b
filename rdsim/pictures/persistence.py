"""The shape in which a rare population grows."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rdsim.pictures.figures import PALETTE, new_figure, one_panel, symbol
from rdsim.studies.persistence.result import Persistence


def eigenfunction_figure(entries: Sequence[Persistence], ax: Axes | None) -> Figure:
    """Give each entry a panel, or draw the first in the user's axes."""
    if ax is None:
        columns = min(len(entries), 2)
        rows = -(-len(entries) // columns)
        figure = new_figure(5 * columns, 3.8 * rows)
        panels = [figure.add_subplot(rows, columns, i + 1) for i in range(len(entries))]
    else:
        figure, *panels = one_panel(ax, 0, 0)
    for axes, entry in zip(panels, entries, strict=False):
        _draw(figure, axes, entry)
    return figure


def _draw(figure: Figure, axes: Axes, entry: Persistence) -> None:
    field: Any = entry.eigenfunction[entry.invader]
    name = f"eigenfunction of {symbol(entry.invader)}"
    title = rf"$\lambda$ = {entry.growth:.5g}"
    if entry.R0 and np.isfinite(entry.R0):
        title += f", $R_0$ = {entry.R0:.5g}"
    if field.ndim == 3:
        field = field.isel({field.dims[0]: int(field.max(field.dims[1:]).argmax(field.dims[0]))})
        title += "".join(
            f", at ${k}$ = {float(v):.3g}" for k, v in field.coords.items() if not v.ndim
        )
    places = [field[dimension].values for dimension in field.dims[::-1]]
    if field.ndim == 1:
        axes.plot(places[0], field.values, color=PALETTE[0])
        axes.set(ylabel=name, ylim=(0, None), xmargin=0)
        axes.autoscale(axis="x")
    else:
        image = axes.pcolormesh(*places, field.values, vmin=0, rasterized=True)
        axes.set(ylabel=symbol(field.dims[0]), aspect="equal", facecolor="0.85")
        figure.colorbar(image, cax=axes.inset_axes((1.04, 0, 0.05, 1)), label=name)
    axes.set(xlabel=symbol(field.dims[-1]), title=title.replace("= -", "= −"))
