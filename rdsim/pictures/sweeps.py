"""A sweep's patterns over the regions that theory predicts, and its statistics over seeds."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Patch, Rectangle

from rdsim.model.scenario.loading import load
from rdsim.model.scenario.model import Domain
from rdsim.pictures.colours import colour_map, limits
from rdsim.pictures.figures import (
    PALETTE,
    assignments,
    label,
    legend_under,
    new_figure,
    one_panel,
    symbol,
)
from rdsim.studies.sweeps.jobs import Design, Outcome
from rdsim.studies.sweeps.wording import marked_kind

_REGIONS = {
    "none": ("predicted stable", "#cfe3f3"),
    "turing": ("Turing instability", "#fbd98c"),
    "turing-hopf": ("Turing-Hopf instability", "#f3ad84"),
    "hopf": ("Hopf instability", "#e6bcd3"),
    "wave": ("wave instability", "#a9dfca"),
    "uniform": ("unstable without diffusion", "#cbbfae"),
    None: ("no prediction", "#eeeeee"),
}
_MOST_TILES = 32  # along an axis
_FIELD = 0.82  # of a tile's width, that its picture takes
_CAPTION = 0.26  # the rest of its height, in widths
_TALLEST = 3.0  # times its width; a taller picture is drawn narrower
_VISIBLE = 0.1  # of the scale of colours, that a pattern must span
_FLAT = ("uniform", "extinct")

Entry = dict[str, Any]


def atlas_figure(design: Design, outcomes: Sequence[Outcome], ax: Axes | None = None) -> Figure:
    """Return the first parameter runs across, and the combinations of the others upwards.

    With two or more it shows the first seed. Otherwise the seeds take the free axis.
    """
    scales: list[tuple[str, Sequence[float]]] = [*design.vary.items(), ("seed", design.seeds)]
    has_seed_axis = not design.vary or (len(design.vary) == 1 and len(design.seeds) > 1)
    across, *upwards = scales if has_seed_axis else scales[:-1]
    heights = list(itertools.product(*(values for _, values in upwards)))
    places = np.arange(len(outcomes)).reshape(len(across[1]), len(heights), -1)[..., 0]
    steps = [math.ceil(n / _MOST_TILES) for n in places.shape]
    places = places[:: steps[0], :: steps[1]]
    columns, rows = places.shape
    shown = {place: outcomes[int(i)] for place, i in np.ndenumerate(places)}
    proportions = {place: _proportion(design, outcome) for place, outcome in shown.items()}
    height = _FIELD * min(max(proportions.values()), _TALLEST) + _CAPTION  # of a tile, in widths
    tile = min(1.9, 13 / columns, 12 / rows / height)
    figure, axes = one_panel(ax, max(tile * columns + 2, 5.5), tile * height * rows + 1.5)
    fields = {place: o.thumbnail for place, o in shown.items() if o.thumbnail is not None}
    ranges = {place: (np.nanmin(field), np.nanmax(field)) for place, field in fields.items()}
    scale = _common_scale(ranges, shown)
    for (x, y), outcome in shown.items():
        summary = outcome.summary
        colour = _REGIONS[(summary["prediction"] or {}).get("instability")][1]
        axes.add_patch(Rectangle((x - 0.5, y - 0.5), 1, 1, color=colour, linewidth=0, zorder=0))
        lines = [marked_kind(summary)]
        if (x, y) in fields:
            low, high = ranges[x, y]
            lines += [] if scale else [f"{low:.3g} to {high:.3g}"]
            own = (low - 1, high + 1) if summary["pattern"]["kind"] in _FLAT else (low, high)
            width = min(_FIELD, (height - _CAPTION) / proportions[x, y])
            up, middle = width * proportions[x, y] / height / 2, y + 0.3 * _CAPTION / height
            extent = (x - width / 2, x + width / 2, middle - up, middle + up)
            norm = Normalize(*(scale or own))
            style: dict[str, Any] = {"origin": "lower", "interpolation": "bilinear"}
            axes.imshow(fields[x, y], colour_map("viridis"), norm, extent=extent, **style)
        place, size = (x, y - 0.5 + 0.4 * _CAPTION / height), (7 if scale else 5) * tile**0.7
        axes.text(*place, "\n".join(lines), ha="center", va="center", size=size, in_layout=False)
    axes.set_xticks(range(columns), [f"{x:.4g}" for x in across[1][:: steps[0]]], fontsize="small")
    texts = [", ".join(f"{value:.4g}" for value in values) for values in heights[:: steps[1]]]
    axes.set_yticks(range(rows * bool(upwards)), texts * bool(upwards), fontsize="small")
    axes.set(xlim=(-0.5, columns - 0.5), ylim=(-0.5, rows - 0.5), aspect=height)
    names = [name if name == "seed" else symbol(name) for name, _ in (across, *upwards)]
    axes.set(xlabel=names[0], ylabel=", ".join(names[1:]))
    axes.set_title(label(f"{design.scenario.name}: {atlas_subject(design)}"), fontsize="medium")
    colours = ScalarMappable(Normalize(*(scale or (0, 1))), colour_map("viridis"))
    bar = figure.colorbar(
        colours, axes.inset_axes((1 + 0.1 / columns / tile, 0, 0.15 / columns / tile, 1))
    )
    bar.set_label(symbol(design.scenario.species_names[0]))
    if not scale:
        bar.set_ticks([0, 1], labels=["least in\nthe run", "greatest\nin the run"])
    _add_legend(axes, [outcome.summary for outcome in shown.values()])
    return figure


def atlas_subject(design: Design) -> str:
    name, domain = design.scenario.species_names[0], design.scenario.domain
    if domain is None:
        return f"{name} in each run, with time running upwards"
    return (
        f"{name} along the line, with time running upwards",
        f"{name} at the end of each run",
        f"{name} at the end of each run, half way up",
    )[len(domain.size) - 1]


def _proportion(design: Design, outcome: Outcome) -> float:
    """Return the height of a run's picture over its width, which is true to the domain."""
    scenario = design.scenario
    if scenario.domain is None or len(scenario.domain.size) < 2:
        return 1.0
    if outcome.thumbnail is None:
        return 0.0
    domain: Domain | None = scenario.domain
    if any(isinstance(length, str) for length in scenario.table.get("domain", {}).get("size", ())):
        own = outcome.summary["parameters"]
        domain = load(scenario, **{f"parameters.{name}": own[name] for name in design.vary}).domain
    assert domain is not None
    return domain.size[1] / domain.size[0]


def _common_scale(
    ranges: Mapping[Any, Any], shown: Mapping[Any, Outcome]
) -> tuple[float, float] | None:
    """Return one scale of colours for all runs, unless it would hide some run's pattern."""
    low, high = limits(*(np.percentile(list(ranges.values()) or [0], [0, 100])))
    patterned = (p for p in ranges if shown[p].summary["pattern"]["kind"] not in _FLAT)
    is_faint = any(np.ptp(ranges[place]) < _VISIBLE * (high - low) for place in patterned)
    return None if is_faint else (low, high)


def _add_legend(axes: Axes, runs: Sequence[Entry]) -> None:
    found = {(run["prediction"] or {}).get("instability") for run in runs}
    entries = {
        name: Patch(color=colour) for key, (name, colour) in _REGIONS.items() if key in found
    }
    if any(marked_kind(run).endswith("*") for run in runs):
        entries["* not yet settled"] = Patch(visible=False)
    legend_under(axes, 4, entries)


def statistics_figure(design: Design, runs: Sequence[Entry], points: Sequence[Entry]) -> Figure:
    """Draw the statistics against the first parameter, with a line for each combination of the
    others; or else draw the distribution of each total.
    """
    names = design.scenario.species_names
    if len(points) == 1:
        figure = new_figure(min(4.6 * len(names), 13), 3.4)
        for axes, name in zip(figure.subplots(1, len(names), squeeze=False)[0], names, strict=True):
            _draw_totals(axes, name, [run["final"][name] for run in runs if "final" in run])
        return figure
    mortal = list(points[0]["extinction"])
    figure = new_figure(5 * (1 + bool(mortal)), 0.6 + 2.8 * len(names))
    panels = figure.subplots(len(names), 1 + bool(mortal), squeeze=False)
    first, *rest = sorted(design.vary, key=lambda key: len(design.vary[key]) == 1)
    lines: dict[str, list[Entry]] = {}
    for point in sorted(points, key=lambda p: p["parameters"][first]):
        title = assignments({key: point["parameters"][key] for key in rest})
        lines.setdefault(title, []).extend([point] if point["runs"] else [])
    for row, name in zip(panels, names, strict=True):
        for i, (title, line) in enumerate(lines.items()):
            x = [point["parameters"][first] for point in line]
            style = {"color": PALETTE[i % len(PALETTE)], "label": title}
            totals = [point["means"][f"{name}_total"] for point in line]
            spreads = [[total["spread"] or 0.0 for total in totals]] * 2
            _draw_line(row[-1], x, [total["mean"] for total in totals], spreads, style)
            if name in mortal and line:
                deaths = [point["extinction"][name] for point in line]
                shares = np.array([death["probability"] for death in deaths])
                bars = np.abs(np.transpose([death["interval"] for death in deaths]) - shares)
                _draw_line(row[0], x, shares, bars, style)
        row[-1].set(xlabel=symbol(first), ylabel=label(f"total of {name}: mean and spread"))
        if name in mortal:
            row[0].set(xlabel=symbol(first), ylabel=label(f"probability that {name} dies out"))
            row[0].set_ylim(-0.03, 1.03)
        elif mortal:
            row[0].set_visible(False)
    if rest and len(lines) <= len(PALETTE):
        legend_under(panels[0, -1])
    return figure


def _draw_line(axes: Axes, x: Any, y: Any, bars: Any, style: dict[str, Any]) -> None:
    axes.errorbar(x, y, bars, fmt="o-", markersize=4, capsize=2, elinewidth=0.8, **style)


def _draw_totals(axes: Axes, name: str, ends: Sequence[Entry]) -> None:
    dead, alive = (
        [e["total"] for e in ends if bool(e["extinct"]) == gone] for gone in (True, False)
    )
    totals = np.array([*dead, *alive])
    is_even = np.ptp(totals) <= 1e-9 * np.abs(totals).max()
    axes.hist(
        [dead, alive],
        bins=1 if is_even else min(30, 2 + len(ends) // 3),
        stacked=True,
        color=[PALETTE[1], PALETTE[0]],
        label=[f"died out: {len(dead)}", f"left: {len(alive)}"],
    )
    axes.set(xlabel=label(f"total of {name} at the end"), ylabel="runs")
    if ends[0]["extinct"] is not None:
        legend_under(axes)
