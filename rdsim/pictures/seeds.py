"""The statistics of a sweep over seeds."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rdsim.pictures.figures import PALETTE, label, new_figure
from rdsim.studies.sweeps.jobs import Design

Entry = dict[str, Any]


def statistics_figure(design: Design, runs: Sequence[Entry], points: Sequence[Entry]) -> Figure:
    """Against the first parameter, with a line for each value of the second; or else the
    distribution of each total.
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
        lines.setdefault(title, []).extend([point] * bool(point["runs"]))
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
