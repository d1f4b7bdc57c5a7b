"""The one figure of a run: the field, and two panels that explain it."""

import itertools
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from rdsim.pictures.colours import colour_map, enlarged
from rdsim.pictures.contents import (
    Array,
    Contents,
    FieldImage,
    Occupation,
    Profiles,
    Spectrum,
    Title,
    Totals,
)
from rdsim.pictures.dispersion import draw_dispersion, shade_band
from rdsim.pictures.figures import (
    BLUE,
    K2,
    PALETTE,
    RED,
    TIME,
    assignments,
    axis_label,
    label,
    legend_above,
    legend_under,
    new_figure,
    some_panels,
    symbol,
)

_HEIGHT = 5.2  # inches, like all sizes here. An automatic layout would take longer than the run
_BOTTOM = 0.55  # margin
_MARGIN = 0.7  # to the left of each field
_TITLE = 4.9  # the height of the title's baseline
_FIELD = 4.2  # the side of a field's panel
_SLICE = 3.2  # the width of each of three slices
_BAR_GAP = 0.12  # between the field and the colour bar
_BAR = 0.16  # the width of that bar
_PLOT_GAP = 1.8  # between the field and the two plots
_PLOT_WIDTH = 4.1  # of each plot
_PLOT_HEIGHT = 1.72  # of each plot
_RIGHT = 0.2  # margin

_PIXELS = 512  # along each side of an enlarged field, at least

_MOST_NAMED = 12  # species in the legend
_DWARFED = 20  # a total that is always this much smaller than another would not be seen beside it


def run_figure(contents: Contents, cmap: str) -> Figure:
    if contents.occupation:
        return invasion_figure(contents.occupation, contents, cmap)
    if contents.upper is None and isinstance(contents.lower, Totals):
        return totals_figure(contents.lower)
    count = len(contents.images)
    side = _FIELD if count == 1 else _SLICE
    left = count * (side + _MARGIN)
    width = left + _PLOT_GAP + _PLOT_WIDTH + _RIGHT
    figure = new_figure(width, _HEIGHT, layout=None)

    def place(x: float, y: float, w: float, h: float) -> Axes:
        return figure.add_axes((x / width, y / _HEIGHT, w / width, h / _HEIGHT))

    for i, image in enumerate(contents.images):
        axes = place(_MARGIN + i * (side + _MARGIN), _BOTTOM, side, _FIELD)
        drawn = draw_image(axes, image, cmap)
    # No taller than the field, or it would cover the last number on the axis.
    bar = min(side * (image.proportion or 1), _FIELD)
    figure.colorbar(drawn, place(left + _BAR_GAP, _BOTTOM + (_FIELD - bar) / 2, _BAR, bar))
    middle = (left + _MARGIN) / 2 / width
    figure.text(middle, _TITLE / _HEIGHT, _title(contents.title), ha="center", size="large")
    upper, lower = (
        place(left + _PLOT_GAP, y, _PLOT_WIDTH, _PLOT_HEIGHT)
        for y in (_BOTTOM + _FIELD - _PLOT_HEIGHT, _BOTTOM)
    )
    for axes in (upper, lower):
        axes.locator_params("x", nbins=6)
    k2_limit = None
    match contents.upper:
        case Spectrum() as spectrum:
            _draw_spectrum(upper, spectrum)
            k2_limit = spectrum.k2_limit
        case Profiles() as profiles:
            draw_profiles(upper, profiles)
            legend_above(upper)
        case FieldImage() as image:
            draw_image(upper, image, cmap)
            low, high = image.scale
            upper.set_title(f"along {image.title}; colours from {low:.3g} to {high:.3g}", size=10)
    if isinstance(contents.lower, Totals):
        _draw_columns(lower, contents.lower.times, contents.lower.by_species, contents.lower.label)
    else:
        draw_dispersion(lower, contents.lower, k2_limit)
    legend_above(lower)
    return figure


def _title(title: Title) -> str:
    when = "" if title.time is None else f" at {assignments({'t': title.time}, 6)}"
    return f"{label(title.scenario)}: {symbol(title.species)}{when}"


def invasion_figure(occupation: Occupation, contents: Contents | None, cmap: str) -> Figure:
    """Draw the time of arrival and the area occupied, beside the last frame and the totals."""
    arrival, columns = occupation.arrival, 2 if contents else 1
    if arrival is None:
        figure = new_figure(9, 2.8)
        _draw_area(figure.subplots(), occupation)
        return figure
    map_height = min(max(_FIELD * (arrival.proportion or 1), 1.2), _FIELD) + 1
    figure = new_figure(5.8 * columns, map_height + 2.5)
    maps, plots = figure.subplots(2, columns, squeeze=False, height_ratios=(map_height, 2.3))

    def add_bar(axes: Axes, image: AxesImage) -> None:
        bar = figure.colorbar(image, axes.inset_axes((1.03, 0, 0.04, 1)))
        bar.ax.ticklabel_format(useOffset=False)
        axes.locator_params(nbins=6)

    # Habitat that was never reached is white, and what is no habitat has its usual grey.
    axes, colours = maps[-1], matplotlib.colormaps["plasma"].with_extremes(over="white")
    low, high = arrival.scale
    is_ahead = np.isnan(arrival.values) & occupation.habitat
    values = np.where(is_ahead, 2 * high - low, arrival.values)
    axes.set(
        **{key: axis_label(text) for key, text in arrival.labels.items()},
        box_aspect=arrival.proportion,
        title=label(arrival.title) + (" (white: not yet)" if is_ahead.any() else ""),
    )
    colours = colours.with_extremes(bad=tuple(colour_map(cmap).get_bad()))
    style: dict[str, Any] = {"origin": "lower", "extent": arrival.extent, "aspect": "auto"}
    add_bar(
        axes, axes.imshow(values, colours, vmin=low, vmax=high, interpolation="nearest", **style)
    )
    _draw_area(plots[-1], occupation)
    if contents and isinstance(contents.lower, Totals):
        add_bar(maps[0], draw_image(maps[0], contents.images[0], cmap))
        maps[0].set_title(_title(contents.title))
        totals = contents.lower
        _draw_columns(plots[0], totals.times, totals.by_species, totals.label)
        legend_above(plots[0])
    return figure


def _draw_area(axes: Axes, occupation: Occupation) -> None:
    axes.plot(occupation.times, occupation.areas, color=BLUE)
    axes.margins(x=0)
    axes.ticklabel_format(useOffset=False)
    axes.set(xlabel=TIME, ylabel=label(occupation.label), ylim=(0, None))


def draw_image(axes: Axes, image: FieldImage, cmap: str) -> AxesImage:
    rows, columns = image.values.shape
    if image.times:
        axes.set_ylim(image.times)  # the first and the last row reach beyond them
    labels = {key: axis_label(text) for key, text in image.labels.items()}
    axes.set(**labels, box_aspect=image.proportion, title=axis_label(image.title))
    return axes.imshow(
        enlarged(image.values, (max(columns, _PIXELS), max(rows, _PIXELS))),
        colour_map(cmap),
        vmin=image.scale[0],
        vmax=image.scale[1],
        origin="lower",
        extent=image.extent,
        aspect="auto",
        interpolation="bilinear",
        interpolation_stage="data",
    )


def draw_profiles(axes: Axes, profiles: Profiles) -> None:
    blues = matplotlib.colormaps["Blues"](np.linspace(1, 0.4, len(profiles.by_time)))[::-1]
    for (time, values), colour in zip(profiles.by_time.items(), blues, strict=True):
        axes.plot(profiles.x, values, color=colour, label=assignments({"t": time}))
    axes.margins(x=0.01)  # The frame would hide a layer on a wall.
    axes.set(xlabel=axis_label(profiles.label), ylabel=symbol(profiles.name))


def _draw_spectrum(axes: Axes, spectrum: Spectrum) -> None:
    axes.set_ylabel("share of variance")
    if spectrum.peak is None or spectrum.k2_limit is None:
        axes.text(0.5, 0.5, "uniform: no spectrum", ha="center", transform=axes.transAxes)
        axes.set(xticks=[], yticks=[])
        return
    axes.plot(spectrum.k2, spectrum.share, color=BLUE)
    axes.axvline(spectrum.peak, color=RED, ls=":", label=f"measured peak: {spectrum.peak:.4g}")
    if spectrum.band:
        shade_band(axes, spectrum.band, spectrum.k2_limit, "predicted band")
    axes.set(xlabel=K2, xlim=(0, spectrum.k2_limit), ylim=(0, None))
    legend_above(axes)


def totals_figure(totals: Totals, ax: Any = None) -> Figure:
    """Return the totals against time and, below them, the observables, unless the user gives one
    axes.
    """
    panels = [(totals.by_species, totals.label), (totals.observables, "observable")]
    panels = [panel for panel in panels if panel[0]]
    if ax is not None:
        figure, grid = some_panels(ax, min(np.size(ax), len(panels)), 1, 0, 0)
        for (axes,), (columns, name) in zip(grid, panels, strict=False):
            _draw_columns(axes, totals.times, columns, name)
            legend_under(axes)
        return figure
    figure = new_figure(9, 2.8 * len(panels), layout=None)
    for row, (columns, name) in enumerate(reversed(panels)):
        axes = figure.add_axes((0.1, (row + 0.18) / len(panels), 0.88, 0.74 / len(panels)))
        _draw_columns(axes, totals.times, columns, name)
        legend_above(axes)
    return figure


def _draw_columns(axes: Axes, times: Array, columns: dict[str, Array], title: str) -> None:
    """A column that others dwarf is magnified by a power of ten, which the legend gives."""
    sizes = {name: np.abs(np.nan_to_num(values)).max() for name, values in columns.items()}
    largest = max(sizes.values())
    styles = itertools.cycle(itertools.product(("-", "--", ":"), PALETTE))
    for (name, values), (style, colour) in zip(columns.items(), styles, strict=False):
        dwarfed = 0 < _DWARFED * sizes[name] < largest < np.inf
        factor = 10 ** np.floor(np.log10(largest / sizes[name])) if dwarfed else 1
        # A label that starts with an underscore would be left out of the legend.
        text = " " * name.startswith("_") + symbol(name) + (f" × {factor:g}" if dwarfed else "")
        is_named = name in list(columns)[:_MOST_NAMED]
        axes.plot(times, factor * values, style, color=colour, lw=1.2, label=text * is_named)
    axes.update_datalim([(times[0], 0)])  # or round-off in a conserved total would fill it
    axes.margins(x=0)
    axes.set(xlabel=TIME, ylabel=title)
