"""A sweep's patterns over the regions that theory predicts, and its statistics over seeds."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch, Rectangle

from rdsim.pictures.colours import colour_map
from rdsim.pictures.figures import PALETTE, label, new_figure, one_panel
from rdsim.studies.sweeps.jobs import Design, Outcome

_REGIONS = {
    "none": ("stable", "#cfe3f3"),
    "turing": ("Turing", "#fbd98c"),
    "turing-hopf": ("Turing-Hopf", "#f3ad84"),
    "hopf": ("Hopf", "#e6bcd3"),
    "wave": ("wave", "#a9dfca"),
    "uniform": ("unstable without diffusion", "#cbbfae"),
    None: ("no prediction", "#eeeeee"),
}
_MOST_TILES = 32  # along an axis

Entry = dict[str, Any]


def atlas_figure(design: Design, outcomes: Sequence[Outcome], ax: Axes | None = None) -> Figure:
    """Two parameters make the axes, with the first seed. Else the seeds take the free axis."""
    scales: list[tuple[str, Sequence[float]]] = [
        *design.vary.items(),
        ("seed", design.seeds),
        ("", [0]),
    ]
    places = np.arange(len(outcomes)).reshape(len(scales[0][1]), len(scales[1][1]), -1)[..., 0]
    steps = [math.ceil(n / _MOST_TILES) for n in places.shape]
    places = places[:: steps[0], :: steps[1]]
    columns, rows = places.shape
    tile = min(1.5, 13 / columns, 12 / rows)
    figure, axes = one_panel(ax, max(tile * columns + 0.9, 5), tile * rows + 1.35)
    axes.set(xlim=(-0.5, columns - 0.5), ylim=(-0.5, rows - 0.5))
    shown = [outcomes[i] for i in places.ravel().tolist()]
    peak = max(
        (np.nanmax(np.abs(o.thumbnail)) for o in shown if o.thumbnail is not None), default=0.0
    )
    found = {
        _draw_tile(axes, outcomes[int(i)], x, y, peak, 7.5 * tile**0.7)
        for (x, y), i in np.ndenumerate(places)
    }
    for axis, (name, values), step in zip((axes.xaxis, axes.yaxis), scales, steps, strict=False):
        texts = [f"{value:.4g}" for value in values[::step]] if name else []
        axis.set_ticks(range(len(texts)), texts, fontsize="small")
        axis.set_label_text(label(name))
    title = f"{design.scenario.name}: {design.scenario.species_names[0]} at the end of each run"
    axes.set(
        xlim=(-0.5, columns - 0.5), ylim=(-0.5, rows - 0.5), aspect="equal", title=label(title)
    )
    handles = [
        Patch(color=colour, label=name) for key, (name, colour) in _REGIONS.items() if key in found
    ]
    style: dict[str, Any] = {"handles": handles, "ncols": 5, "frameon": False}
    if ax is None:
        figure.legend(loc="outside lower center", **style)
    else:
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.15), fontsize="small", **style)
    return figure


def _draw_tile(
    axes: Axes, outcome: Outcome, x: int, y: int, peak: float, font_size: float
) -> str | None:
    summary, field = outcome.summary, outcome.thumbnail
    instability: str | None = (summary["prediction"] or {}).get("instability")
    axes.add_patch(
        Rectangle((x - 0.5, y - 0.5), 1, 1, color=_REGIONS[instability][1], linewidth=0, zorder=0)
    )
    kind = "failed" if field is None else summary["pattern"]["kind"]
    if field is not None:
        # A pattern has the colours to itself; a flat field shows its level among all the runs.
        flat = kind in ("uniform", "extinct")
        low, high = (0, peak or 1) if flat else (float(np.nanmin(field)), float(np.nanmax(field)))
        extent = (x - 0.39, x + 0.39, y - 0.33, y + 0.45)
        axes.imshow(
            field,
            colour_map("viridis"),
            vmin=low,
            vmax=high,
            origin="lower",
            extent=extent,
            interpolation="bilinear",
        )
    axes.text(x, y - 0.42, kind, ha="center", va="center", size=font_size, in_layout=False)
    return instability


def statistics_figure(design: Design, runs: Sequence[Entry], points: Sequence[Entry]) -> Figure:
    """Draw the statistics against the first parameter, with a line for each value of the second; or
    else draw the distribution of each total.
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
        title = "".join(f"{key} = {point['parameters'][key]:.4g}" for key in rest)
        lines.setdefault(title, []).extend([point] if point["runs"] else [])
    for row, name in zip(panels, names, strict=True):
        for i, (title, line) in enumerate(lines.items()):
            x = [point["parameters"][first] for point in line]
            style = {"color": PALETTE[i % len(PALETTE)], "label": label(title)}
            totals = [point["means"][f"{name}_total"] for point in line]
            spreads = [[total["spread"] or 0.0 for total in totals]] * 2
            _draw_line(row[-1], x, [total["mean"] for total in totals], spreads, style)
            if name in mortal and line:
                deaths = [point["extinction"][name] for point in line]
                shares = np.array([death["probability"] for death in deaths])
                bars = np.abs(np.transpose([death["interval"] for death in deaths]) - shares)
                _draw_line(row[0], x, shares, bars, style)
        row[-1].set(xlabel=label(first), ylabel=label(f"total of {name}: mean and spread"))
        if name in mortal:
            row[0].set(xlabel=label(first), ylabel=label(f"probability that {name} dies out"))
            row[0].set_ylim(-0.03, 1.03)
        elif mortal:
            row[0].set_visible(False)
    if rest:
        panels[0, -1].legend(fontsize="small", frameon=False)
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
        axes.legend(fontsize="small", frameon=False)
