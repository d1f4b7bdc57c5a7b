"""Lyapunov exponents as they settle, and orbit diagrams."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rdsim.base.presenting import with_error
from rdsim.pictures.figures import GREY, PALETTE, TIME, legend_under, one_panel, some_panels, symbol
from rdsim.studies.chaos.result import Chaos, OrbitDiagram

_INK = 1500.0  # the area of a dot in square points, times the number of points to the power 0.8


def exponents_figure(result: Chaos, ax: Axes | None) -> Figure:
    """Draw a few exponents as their means settle, and many as a spectrum."""
    figure, axes = one_panel(ax, 6, 4.2)
    axes.axhline(0, color=GREY, linewidth=0.6)
    if len(result.exponents) > len(PALETTE):
        numbers = np.arange(len(result.exponents)) + 1
        axes.errorbar(
            numbers, result.exponents, result.errors, fmt="o", color=PALETTE[0], markersize=4
        )
        axes.set(xlabel="$i$", ylabel=r"Lyapunov exponent $\lambda_i$")
        axes.locator_params(axis="x", integer=True)
        return figure
    for i, (value, error) in enumerate(zip(result.exponents, result.errors, strict=True)):
        text = rf"$\lambda_{i + 1}$ = " + with_error(value, error).replace("-", "−")
        axes.plot(result.times, result.running[:, i], color=PALETTE[i], label=text)
    axes.set(xlabel=TIME, ylabel="Lyapunov exponent, as a mean so far", xlim=result.times[[0, -1]])
    legend_under(axes, 3)
    return figure


def orbit_figure(diagram: OrbitDiagram, is_mixed: bool, ax: Any) -> Figure:
    """Draw the points above the exponents or, in a single pair of the user's axes, alone."""
    figure, panels = some_panels(ax, 1 if isinstance(ax, Axes) else 2, 1, 6.5, 5.6)
    upper, *lower = panels[:, 0]
    counts = list(map(len, diagram.points))
    area = float(np.clip(_INK / max(sum(counts), 1) ** 0.8, 0.15, 4))
    places = np.repeat(diagram.values, counts)
    upper.scatter(
        places, np.concatenate(diagram.points), area, "black", linewidths=0, rasterized=True
    )
    name, _, kind = diagram.quantity.rpartition("_")
    is_species = kind in ("mean", "min", "max", "total")
    shown = (
        symbol(diagram.quantity)
        if not is_species
        else symbol(name)
        if is_mixed
        else f"{kind} {symbol(name)}"
    )
    upper.set_ylabel(f"{shown}, once a period" if diagram.is_stroboscopic else f"maxima of {shown}")
    for axes in lower:
        axes.axhline(0, color=GREY, linewidth=0.6)
        for i, colour in enumerate(PALETTE[: diagram.exponents.shape[1]]):
            values, errors = diagram.exponents[:, i], diagram.errors[:, i]
            axes.fill_between(
                diagram.values,
                values - errors,
                values + errors,
                color=colour,
                alpha=0.3,
                linewidth=0,
            )
            axes.plot(
                diagram.values, values, color=colour, linewidth=1, label=rf"$\lambda_{i + 1}$"
            )
        axes.set_ylabel("Lyapunov exponent")
    for axes in panels[:, 0]:
        axes.set_xmargin(0.01)
        axes.set_xlabel(symbol(diagram.parameter))
    if ax is None:
        upper.sharex(lower[0])
        upper.get_gridspec().set_height_ratios((2.3, 1))
        upper.label_outer()
        figure.align_ylabels()
    if lower and diagram.exponents.shape[1] > 1:
        legend_under(lower[0])
    return figure
