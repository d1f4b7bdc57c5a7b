"""The Busse balloon, over the band of waves that grow on the uniform state."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, ScalarFormatter

from rdsim.pictures.figures import (
    BLUE,
    GREEN,
    ORANGE,
    PURPLE,
    RED,
    SKY,
    label,
    legend_below,
    one_panel,
    symbol,
)
from rdsim.studies.balloon.result import Balloon, Entry

_EDGES = {
    "eckhaus": ("Eckhaus", BLUE, "-"),
    "fold": ("fold", "black", "-"),
    "hopf": ("Hopf", RED, "--"),
    "period doubling": ("period doubling", GREEN, "-."),
    "drift": ("drift", PURPLE, ":"),
}


def balloon_figure(result: Balloon, ax: Axes | None) -> Figure:
    figure, axes = one_panel(ax, 8, 5.8)
    low, high = _shown(result)

    def values(rows: list[Entry]) -> list[float]:
        return [row["parameters"][result.parameter] for row in rows]

    for parts, colour, alpha, words in (
        (result.band, ORANGE, 0.25, "waves that grow on the uniform state"),
        (result.regions, SKY, 0.6, "stable patterns"),
    ):
        for rows in parts:
            ends = np.clip([[row["shortest"], row["longest"]] for row in rows], low / 2, 2 * high)
            axes.fill_between(values(rows), *ends.T, color=colour, alpha=alpha, lw=0, label=words)
    for curve in result.curves:
        words, colour, dashes = _EDGES[curve["kind"]]
        lengths = [point["wavelength"] for point in curve["points"]]
        style = dashes if len(lengths) > 1 else "."
        axes.plot(values(curve["points"]), lengths, style, color=colour, linewidth=2, label=words)
    if result.runs:
        lengths = [run["wavelength"] for run in result.runs]
        axes.plot(values(result.runs), lengths, "*", color="black", markersize=11, label="a run")
    if high > 4 * low:
        axes.set_yscale("log")
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 3, 5)))
        axes.yaxis.set_major_formatter(ScalarFormatter())
        axes.yaxis.set_minor_formatter(NullFormatter())
    title = f"{result.scenario.name}: {'' if result.regions else 'no '}stable patterns on a line"
    axes.set(xlim=result.range, ylim=(low, high), title=label(title))
    axes.set(xlabel=symbol(result.parameter), ylabel="wavelength")
    legend_below(figure, axes, 4)
    return figure


def _shown(result: Balloon) -> tuple[float, float]:
    """Return the wavelengths of all that is drawn, within those that were searched."""
    least, most = result.wavelengths or (1.0, 10.0)
    rows = [row for part in (*result.band, *result.regions) for row in part]
    lengths = [min(max(row[end], least), most) for row in rows for end in ("shortest", "longest")]
    lengths = [*(lengths or (least, most)), *(run["wavelength"] for run in result.runs)]
    margin = max((max(lengths) / min(lengths)) ** 0.05, 1.001)
    return min(lengths) / margin, max(lengths) * (margin if max(lengths) != most else 1)
