"""The figures of ``verify``, ``converge`` and ``threshold``."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from rdsim.pictures.dispersion import draw_dispersion
from rdsim.pictures.figures import (
    BLUE,
    GREEN,
    GREY,
    K2,
    RED,
    TIME,
    assignments,
    label,
    legend_above,
    legend_below,
    legend_under,
    new_figure,
    some_panels,
    symbol,
)
from rdsim.studies.convergence import Convergence, Level
from rdsim.studies.threshold.fates import DIES, PERSISTS, UNDECIDED
from rdsim.studies.threshold.result import Threshold
from rdsim.theory.analysis.theory import Theory

if TYPE_CHECKING:
    from rdsim.studies.verification import Verification


_STYLES = {
    DIES: ("dies out", RED, "v"),
    PERSISTS: ("persists", BLUE, "^"),
    UNDECIDED: ("undecided", GREY, "o"),
}
_DECADES = 4  # of mean density that are shown, at most, below the start


def verification_figure(result: "Verification", theory: Theory, ax: Any = None) -> Figure:
    """Draw the rates and, unless the user gives just one axes, their errors."""
    if ax is None:
        figure = new_figure(7, 6)
        upper, *others = figure.subplots(2, sharex=True, height_ratios=(2.4, 1))
    else:
        figure, (upper, *others) = _first_or_all(ax, 2)
    k2, predicted, on_grid, measured = np.transpose(
        [(m.k2, m.predicted, m.on_grid, m.measured) for m in result.modes]
    )
    draw_dispersion(
        upper, theory.reference.dispersion if theory.reference else None, float(k2.max())
    )
    upper.plot(k2, measured, "o", color="black", markersize=4, fillstyle="none", label="measured")
    edges = [edge for edge in result.band_measured or () if 0 < edge < math.inf]
    if edges:
        upper.plot(
            edges,
            [0] * len(edges),
            "|",
            color=GREEN,
            markersize=16,
            markeredgewidth=2,
            label="measured edges",
        )
    verdict = f"{theory.scenario.name}: {'passed' if result.passed else 'failed'}"
    upper.set(xlabel="" if ax is None else K2, title=label(verdict))
    legend_below(figure, upper, 4)
    if not others:
        return figure
    (lower,) = others
    lower.axhline(
        result.tolerance * np.abs(predicted).max(), color=RED, linewidth=1, label="allowed"
    )
    lower.plot(k2, np.abs(measured - on_grid), ".", color="black", label="measured")
    if result.grid_error:
        lower.plot(
            k2, np.abs(on_grid - predicted), "x", color=GREY, markersize=4, label="the grid's own"
        )
    lower.set_yscale("log", nonpositive="mask")
    lower.set(xlabel=K2, ylabel="error in the rate")
    legend_above(lower)
    return figure


def _first_or_all(ax: Any, count: int) -> tuple[Figure, list[Axes]]:
    """Return the user's axes: one for the main panel, or one for each."""
    figure, panels = some_panels(ax, 1, 1 if np.size(ax) == 1 else count, 0, 0)
    return figure, list(panels[0])


def convergence_figure(study: Convergence, ax: Any = None) -> Figure:
    """Draw the errors in space and, unless the user gives just one axes, those in time."""
    if ax is None:
        figure = new_figure(9, 4.3)
        figure.suptitle(label(study.name))
    figure, (left, *others) = _first_or_all(figure.subplots(1, 2) if ax is None else ax, 2)
    left.set(title="In space", xlabel="cell size $h$", ylabel="error of the last frame")
    _draw(left, [level.h for level in study.space], study.space, study.order_in_space)
    for right in others:
        right.set(title=f"In time ({study.solver['scheme']})", xlabel="mean step")
        _draw(right, [level.dt for level in study.time], study.time, study.order_in_time)
    return figure


def _draw(axes: Axes, sizes: list[float], levels: list[Level], order: int | None) -> None:
    errors = np.array([level.error for level in levels])
    if not (errors > 0).any():
        axes.text(0.5, 0.5, "no error to show", ha="center", transform=axes.transAxes)
        return
    axes.loglog(sizes, errors, "o-", color=BLUE, label="measured")
    if order:
        slope = errors[0] / 2 * (np.array(sizes) / sizes[0]) ** order
        axes.loglog(sizes, slope, "--", color=GREY, label=f"order {order}")
    axes.set_xticks(sizes, [f"{size:.3g}" for size in sizes])
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.grid(alpha=0.3)
    legend_under(axes)


def threshold_figure(result: Threshold, ax: Any = None) -> Figure:
    """Draw the two fates, their means and the trials; in just one axes of the user's, the means."""
    if ax is None:
        figure = new_figure(9.5, 7.4)
        found = "no threshold in the range"
        if result.threshold is not None:
            found = f"threshold at {assignments({result.parameter: result.threshold})}"
        figure.suptitle(f"{label(result.scenario.name)}: {found}")
        ax = figure.subplots(2, 2, height_ratios=(1.25, 1))
    figure, panels = _first_or_all(ax, 4)
    if len(panels) > 1:
        _draw_courses(figure, panels[:2], result)
        _draw_trials(panels[3], result)
    _draw_means(panels[2 if len(panels) > 1 else 0], result)
    return figure


def _fate(result: Threshold, example: Any) -> str:
    return f"{assignments({result.parameter: example.value})}: {_STYLES[example.fate][0]}"


def _draw_courses(figure: Figure, courses: list[Axes], result: Threshold) -> None:
    greatest = max(float(np.nanmax(example.sections)) for example in result.examples)
    colours = colormaps["viridis"].with_extremes(bad="0.85")
    for axes, example in zip(courses, result.examples, strict=True):
        left, first, last = result.scenario.origin[0], example.times[0], example.times[-1]
        image = axes.imshow(
            example.sections,
            colours,
            vmin=0,
            vmax=greatest if greatest > 0 else 1,
            origin="lower",
            aspect="auto",
            interpolation="bilinear",
            extent=(left, left + example.length, first, last if last > first else first + 1),
        )
        across = "" if len(result.trials[0].cells) == 1 else ", through the population's centre"
        axes.set(title=_fate(result, example), xlabel=f"$x${across}", ylabel=TIME)
    figure.colorbar(image, ax=courses, label=symbol(result.species))


def _draw_means(means: Axes, result: Threshold) -> None:
    for example, dashes in zip(result.examples, ("--", "-"), strict=True):
        colour = _STYLES[example.fate][1]
        means.plot(example.times, example.means, dashes, color=colour, label=_fate(result, example))
    if any((example.means > 0).any() for example in result.examples):
        means.set_yscale("log", nonpositive="mask")
        start = max(example.means[0] for example in result.examples)
        means.set_ylim(bottom=max(means.get_ylim()[0], start / 10**_DECADES))
    means.set(xlabel=TIME, ylabel=f"mean of {symbol(result.species)}")
    legend_under(means)


def _draw_trials(axes: Axes, result: Threshold) -> None:
    for fate, (words, colour, marker) in _STYLES.items():
        points = [(t.value, i) for i, t in enumerate(result.trials, 1) if t.fate == fate]
        if points:
            axes.plot(*zip(*points, strict=True), marker, color=colour, markersize=5, label=words)
    if result.threshold is not None:
        axes.axvline(result.threshold, color="black", linewidth=0.8, zorder=0, label="threshold")
    axes.set(xlabel=symbol(result.parameter), ylabel="trial")
    axes.yaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    legend_under(axes)
