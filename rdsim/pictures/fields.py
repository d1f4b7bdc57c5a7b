"""A run's fields for print: rows of snapshots, space-time plots and surfaces."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from rdsim.base.errors import InputError
from rdsim.measurement.views import views
from rdsim.model.frames import Frames
from rdsim.pictures.colours import colour_map, enlarged, limits
from rdsim.pictures.contents import FieldImage
from rdsim.pictures.figures import (
    assignments,
    axis_label,
    legend_under,
    new_figure,
    one_panel,
    some_panels,
    symbol,
)
from rdsim.pictures.panels import MOST_ACROSS, read_profiles
from rdsim.pictures.run import draw_image, draw_profiles

_PAGE = 7.0  # inches across two columns of a journal
_LARGEST = 2.6  # inches across a snapshot
_SMALLEST = 1.2  # likewise; more snapshots make the figure wider than the page
_MOST_SNAPSHOTS = 120
_FACETS = 200  # along each side of a surface
_BAR = 0.05  # the width of a colour bar, as a share of its panel's


def snapshots_figure(
    frames: Frames, species: Sequence[int], ax: Any, cmap: str, same_scale: bool
) -> Figure:
    """Draw a row for each species, and a column for each of the frames."""
    rows, columns = len(species), len(frames.times)
    if rows * columns > _MOST_SNAPSHOTS:
        raise InputError(
            f"times: these make {rows * columns} snapshots, and the limit is {_MOST_SNAPSHOTS}. "
            "Give fewer times or species."
        )
    if len(frames.grid.cells) == 1:
        return _profiles_figure(frames, species, ax)
    view = views(frames)[0]
    bars = 0.55 * (1 if same_scale else columns)
    side = min(max((_PAGE - 0.6 - bars) / columns, _SMALLEST), _LARGEST)
    size = (0.6 + side * columns + bars, 0.75 + rows * (0.1 + (side - 0.1) * view.proportion))
    figure, panels = some_panels(ax, rows, columns, *size, layout="compressed")
    for row, index in zip(panels, species, strict=True):
        fields = [view.read(frames, i, index, MOST_ACROSS) for i in range(columns)]
        for axes, field, time in zip(row, fields, frames.times, strict=True):
            shown = fields if same_scale else field
            scale = limits(np.nanmin(shown), np.nanmax(shown))
            title = assignments({"t": time}, 6) if index == species[0] else ""
            image = FieldImage(field, view.extent, scale, view.labels, "", view.proportion)
            drawn = draw_image(axes, image, cmap)
            axes.set_title(title, fontsize="medium")
            if axes is not row[0]:
                axes.set_ylabel("")
            if index != species[-1]:
                axes.set_xlabel("")
            axes.tick_params(labelleft=axes is row[0], labelbottom=index == species[-1])
            if axes is row[-1] or not same_scale:
                _add_bar(
                    list(row) if same_scale else [axes],
                    drawn,
                    frames.names[index] if axes is row[-1] else "",
                )
    if view.title and ax is None:
        figure.suptitle(f"the slice {view.title}", fontsize="medium")
    return figure


def _profiles_figure(frames: Frames, species: Sequence[int], ax: Any) -> Figure:
    """On a line the snapshots are curves, in one panel unless the user gives one for each."""
    count = len(frames.times)
    columns = count if np.size(ax) == len(species) * count and ax is not None else 1
    figure, panels = some_panels(ax, len(species), columns, 0.7 * _PAGE, 0.8 + 1.9 * len(species))
    for row, index in zip(panels, species, strict=True):
        for axes, picks in zip(row, np.array_split(np.arange(count), columns), strict=True):
            draw_profiles(axes, read_profiles(frames, index, picks.tolist()))
            if columns > 1:
                axes.set_title(assignments({"t": frames.times[picks[0]]}, 6), fontsize="medium")
    if columns == 1:
        legend_under(panels[-1, 0])
    return figure


def image_figure(image: FieldImage, name: str, ax: Axes | None, cmap: str) -> Figure:
    """Draw one field or space-time plot of the species with this name, with its colour bar."""
    figure, axes = one_panel(ax, 4.6, 3.6)
    _add_bar([axes], draw_image(axes, image, cmap), name)
    return figure


def surface_figure(image: FieldImage, name: str, ax: Any, cmap: str) -> Figure:
    """Draw the values of an image as heights."""
    if ax is None:
        figure = new_figure(5.2, 4.2)
        ax = figure.add_subplot(projection="3d")
    figure, axes = one_panel(ax, 0, 0)
    if axes.name != "3d":
        raise InputError("ax: a surface needs 3D axes, as from add_subplot(projection='3d').")
    left, right, bottom, top = image.extent
    shares = (np.arange(_FACETS) + 0.5) / _FACETS
    ax.plot_surface(
        *np.meshgrid(left + (right - left) * shares, bottom + (top - bottom) * shares),
        enlarged(image.values, (_FACETS, _FACETS)),
        cmap=colour_map(cmap),
        vmin=image.scale[0],
        vmax=image.scale[1],
        rcount=_FACETS,
        ccount=_FACETS,
        linewidth=0,
        antialiased=False,
        rasterized=True,  # as vectors, its facets would take megabytes
    )
    ax.set(**{key: axis_label(text) for key, text in image.labels.items()})
    ax.set(xlim=(left, right), ylim=image.times or (bottom, top), zlim=image.scale)
    ax.set_title(axis_label(image.title), fontsize="medium")
    ax.zaxis.set_rotate_label(len(name) > 2)
    ax.set_zlabel(symbol(name))
    ax.locator_params(nbins=4)
    ax.locator_params("y", prune="lower")  # it would meet the last number of x
    ax.tick_params(pad=0)
    ax.yaxis.labelpad, ax.zaxis.labelpad = 8, 2
    ax.view_init(elev=35, azim=-50)
    depth = min(max(image.proportion or 1.2, 0.5), 2)
    ax.set_box_aspect((1, depth, 0.55), zoom=0.88)  # or the labels would be cut off
    return figure


def _add_bar(panels: list[Axes], image: AxesImage, name: str) -> None:
    """Put a bar beside the last panel. A short name stands above it, since a turned u is an n."""
    figure = panels[-1].figure
    if figure.figure.get_layout_engine() is None:  # the panels must then give up the room
        bar = figure.colorbar(image, ax=panels if panels[1:] else panels[0])
    else:
        bar = figure.colorbar(image, panels[-1].inset_axes((1 + _BAR, 0, _BAR, 1)))
    bar.ax.ticklabel_format(useOffset=False)
    if len(name) <= 2:
        bar.ax.set_title(symbol(name), fontsize="medium", pad=4)
    else:
        bar.set_label(symbol(name))
