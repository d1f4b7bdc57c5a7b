"""The fates on either side of a threshold, and the trials that found it."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rdsim.pictures.figures import BLUE, GREY, RED, label, new_figure
from rdsim.studies.threshold.fates import DIES, PERSISTS, UNDECIDED
from rdsim.studies.threshold.result import Threshold

_STYLES = {
    DIES: ("dies out", RED, "v"),
    PERSISTS: ("persists", BLUE, "^"),
    UNDECIDED: ("undecided", GREY, "o"),
}
_DECADES = 4  # of mean density that are shown, at most, below the start


def threshold_figure(result: Threshold) -> Figure:
    figure = new_figure(9.5, 7)
    (*courses,), (means, trials) = figure.subplots(2, 2, height_ratios=(1.25, 1))
    found = "no threshold in the range"
    if result.threshold is not None:
        found = f"threshold at {result.parameter} = {result.threshold:.4g}"
    figure.suptitle(label(f"{result.scenario.name}: {found}"))
    greatest = max(float(np.nanmax(example.sections)) for example in result.examples)
    colours = colormaps["viridis"].with_extremes(bad="0.85")
    for axes, example, dashes in zip(courses, result.examples, ("--", "-"), strict=True):
        words, colour, _ = _STYLES[example.fate]
        title = label(f"{result.parameter} = {example.value:.4g}: {words}")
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
        axes.set(title=title, xlabel=f"x{across}", ylabel="time")
        means.plot(example.times, example.means, dashes, color=colour, label=title)
    figure.colorbar(image, ax=courses, label=label(result.species))
    if any((example.means > 0).any() for example in result.examples):
        means.set_yscale("log", nonpositive="mask")
        start = max(example.means[0] for example in result.examples)
        means.set_ylim(bottom=max(means.get_ylim()[0], start / 10**_DECADES))
    means.set(xlabel="time", ylabel=label(f"mean of {result.species}"))
    means.legend(fontsize="small")
    _draw_trials(trials, result)
    return figure


def _draw_trials(axes: Axes, result: Threshold) -> None:
    for fate, (words, colour, marker) in _STYLES.items():
        points = [(t.value, i) for i, t in enumerate(result.trials, 1) if t.fate == fate]
        if points:
            axes.plot(*zip(*points, strict=True), marker, color=colour, markersize=5, label=words)
    if result.threshold is not None:
        axes.axvline(result.threshold, color="black", linewidth=0.8, zorder=0, label="threshold")
    axes.set(xlabel=label(result.parameter), ylabel="trial")
    axes.yaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    axes.legend(fontsize="small")
