"""An ensemble's bands over time, its maps of presence and arrival, and its Sobol indices."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

from rdsim.pictures.figures import (
    BLUE,
    ORANGE,
    TIME,
    axis_label,
    draw_panels,
    label,
    legend_under,
    symbol,
)
from rdsim.studies.ensembles.result import ARRIVALS, Ensemble

Panel = tuple[Callable[[Axes], None], str]  # how it is drawn, and its caption

PANEL_SIZE = (4.8, 3.6)  # inches
_MOST_COLUMNS_DRAWN = 6  # of the series
_OUTSIDE, _NOT_REACHED = "#ffffff", "#d9d9d9"


def ensemble_figure(result: Ensemble, species: str | None = None, ax: Any = None) -> Figure:
    mapped = [species] if species else list(result.levels)[:1]
    maps = [panel for name in mapped for panel in map_panels(result, name)]
    panels = [*maps, *band_panels(result), *sobol_panels(result)]
    columns = len(panels) if len(panels) < 4 else 2 if len(panels) == 4 else 3
    figure = figure_of(panels, columns, ax)
    if ax is None:
        figure.suptitle(label(f"{result.scenario.name}: {len(result.design.members)} runs"))
    return figure


def figure_of(panels: Sequence[Panel], columns: int = 1, ax: Any = None) -> Figure:
    return draw_panels([draw for draw, _ in panels], ax, columns, PANEL_SIZE)


def band_panels(result: Ensemble) -> list[Panel]:
    def draw(column: str, axes: Axes) -> None:
        band = result.bands[column]
        times, (lowest, _, low, median, high, _, highest) = band["time"].values, band.values
        style: dict[str, Any] = {"color": BLUE, "linewidth": 0}
        axes.fill_between(times, lowest, highest, alpha=0.2, label="95% of the runs", **style)
        axes.fill_between(times, low, high, alpha=0.4, label="half of the runs", **style)
        axes.plot(times, median, color=BLUE, label="median")
        axes.set(xlabel=TIME, title=label(result.headline_columns[column]), xlim=times[[0, -1]])
        legend_under(axes)

    return [
        (functools.partial(draw, column), f"The spread of {words} between the runs, over time.")
        for column, words in list(result.headline_columns.items())[:_MOST_COLUMNS_DRAWN]
    ]


def sobol_panels(result: Ensemble) -> list[Panel]:
    def draw(column: str, axes: Axes) -> None:
        entries = result.outputs[column]["sobol"]
        for key, shift, colour in (("first", -0.2, BLUE), ("total", 0.2, ORANGE)):
            places = np.arange(len(entries)) + shift
            words = "alone" if key == "first" else "with its interactions"
            axes.barh(places, [e[key] for e in entries.values()], 0.4, color=colour, label=words)
            ends = np.transpose([entry[f"{key}_interval"] for entry in entries.values()])
            axes.hlines(places, *ends, color="black", linewidth=1)
        axes.set_yticks(range(len(entries)), list(map(symbol, entries)))
        axes.set(xlabel="share of the variance", ylim=(len(entries) - 0.4, -0.6))
        axes.set_title(label(f"what {column} depends on"))
        legend_under(axes)

    return [
        (
            functools.partial(draw, column),
            f"The Sobol indices of {words} at the end. The black lines are 95% intervals.",
        )
        for column, words in list(result.headline_columns.items())[:_MOST_COLUMNS_DRAWN]
        if any(e["total"] is not None for e in result.outputs[column].get("sobol", {}).values())
    ]


def map_panels(result: Ensemble, name: str) -> list[Panel]:
    """On a line, presence is drawn over space and time. A box is cut half way up."""
    presence, domain = result.presence(name), result.scenario.domain
    assert domain is not None
    times, what = presence[presence.dims[0]].values, f"{name} ≥ {result.levels[name]:g}"
    arrivals = {word: result.arrival(name, share).values for word, share in ARRIVALS.items()}
    unit, shares = f" ({domain.unit})" if domain.unit else "", presence.values
    x, y = (
        np.linspace(low, low + length, count + 1)
        for low, length, count in zip(
            domain.origin, (*domain.size, 1)[:2], (*shares.shape[:0:-1], 1), strict=False
        )
    )
    chance = f"The probability that the density of {name} is at least {result.levels[name]:g}"

    def over_time(axes: Axes) -> None:
        edges = np.concatenate([times[:1], (times[1:] + times[:-1]) / 2, times[-1:]])
        image = axes.pcolormesh(x, edges, shares, vmin=0, vmax=1, rasterized=True)
        axes.figure.colorbar(image, label="probability")
        axes.set(xlabel=axis_label(f"x{unit}"), ylabel=TIME, title=label(f"probability of {what}"))

    def along_line(axes: Axes) -> None:
        centres, late = (x[1:] + x[:-1]) / 2, np.nan_to_num(arrivals["late"], nan=times[-1])
        style: dict[str, Any] = {"color": BLUE, "linewidth": 0, "alpha": 0.25}
        axes.fill_between(centres, arrivals["early"], late, label="90% of the runs", **style)
        axes.plot(centres, arrivals["median"], color=BLUE, label="median")
        axes.set(
            xlabel=axis_label(f"x{unit}"), ylabel=TIME, xlim=x[[0, -1]], ylim=(None, times[-1])
        )
        axes.set_title(label(f"when {what} is first reached"))
        legend_under(axes)

    def on_plane(values: Any, title: str, scale: Any, words: str, axes: Axes) -> None:
        habitat = np.isfinite(shares[-1])
        if values.ndim == 3:
            values, habitat = values[len(values) // 2], habitat[len(values) // 2]
            title += ", half way up"
        style: dict[str, Any] = {"origin": "lower", "extent": (x[0], x[-1], y[0], y[-1])}
        ground = np.where(habitat[..., None], *map(to_rgb, (_NOT_REACHED, _OUTSIDE)))
        axes.imshow(ground, **style)
        colours = "viridis" if words == "probability" else "plasma"
        image = axes.imshow(values, colours, vmin=scale[0], vmax=scale[1], **style)
        axes.figure.colorbar(image, label=words)
        axes.set(xlabel=axis_label(f"x{unit}"), ylabel=axis_label(f"y{unit}"), title=label(title))

    if len(domain.size) == 1:
        return [
            (over_time, f"{chance}, at each place and time."),
            (along_line, f"The time at which {name} arrives at each place."),
        ]
    title, span = (
        f"probability of {what} at t = {times[-1]:g}",
        (result.scenario.clock(0), times[-1]),
    )
    return [
        (
            functools.partial(on_plane, shares[-1], title, (0, 1), "probability"),
            f"{chance} at the end.",
        ),
        *(
            (
                functools.partial(
                    on_plane, arrivals[word], f"{word} arrival of {what}", span, TIME
                ),
                f"The time by which {name} has arrived in {share:.0%} of the runs. In grey places "
                "fewer runs than that arrive by the end.",
            )
            for word, share in ARRIVALS.items()
        ),
    ]
