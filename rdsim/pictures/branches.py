"""Branches of steady states: solid where they are stable, with some of their states beside them."""

import itertools
from collections.abc import Callable

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rdsim.base.errors import InputError, suggest
from rdsim.pictures.colours import limits
from rdsim.pictures.figures import (
    PALETTE,
    assignments,
    label,
    legend_below,
    new_figure,
    one_panel,
    symbol,
)
from rdsim.studies.branches.records import Branch, State
from rdsim.studies.branches.result import Branches

_MARKERS = {"fold": ("fold", "o"), "branch": ("branch point", "D"), "hopf": ("Hopf point", "^")}
_WORDS = {"mean": "mean of", "min": "least", "max": "greatest", "rms": "r.m.s. of"}
_WORDS["std"] = "standard deviation of"
_COLOURS = (*PALETTE, "#882255", "#999933", "#332288", "#44AA99", "#AA4499", "#8C564B")
_THUMBNAILS = 8
_CROWD = 30  # special points, beyond which those between unstable states are drawn small


def branch_colour(branch: Branch) -> str:
    return _COLOURS[(branch.number - 1) % len(_COLOURS)] if branch.depth else "#000000"


def measure_label(measure: str, written: Callable[[str], str] = str) -> str:
    species, _, kind = measure.rpartition("_")
    return f"{_WORDS[kind]} {written(species)}"


def branches_figure(result: Branches, measure: str | None, ax: Axes | None) -> Figure:
    known = list(result.states[0].measures)
    if measure is not None and measure not in known:
        raise InputError(f"measure: '{measure}' is not known. {suggest(str(measure), known)}")
    species = measure.rpartition("_")[0] if measure else result.scenario.species_names[0]
    if ax is not None:
        figure, axes = one_panel(ax, 0, 0)
        _draw_diagram(axes, result, measure or f"{species}_max")
        axes.set_xlabel(symbol(result.parameter))
        legend_below(figure, axes, 5)
        return figure
    figure = new_figure(11, 7.5)
    figure.suptitle(
        f"{label(result.scenario.name)}: steady states against {symbol(result.parameter)}"
    )
    halves = figure.add_gridspec(1, 2, width_ratios=(2.3, 1))
    left, right = halves[0], halves[1]
    second = "std" if len(result.branches) > 2 else "mean"  # patterns differ little in their means
    measures = [measure] if measure else [f"{species}_max", f"{species}_{second}"]
    panels = left.subgridspec(len(measures), 1).subplots(sharex=True, squeeze=False)[:, 0]
    shown = _examples(result)
    for axes, name in zip(panels, measures, strict=True):
        _draw_diagram(axes, result, name)
        for letter, state in zip("abcdefgh", shown, strict=False):
            colour = branch_colour(result.branches[state.branch])
            box = {"boxstyle": "circle,pad=0.15", "facecolor": "white", "edgecolor": colour}
            place = (state.value, state.measures[name])
            axes.annotate(letter, place, ha="center", va="center", fontsize=8, bbox=box, zorder=6)
    panels[-1].set_xlabel(symbol(result.parameter))
    columns = 1 if len(shown[0].cells) == 1 or len(shown) < 4 else 2
    cells = right.subgridspec(max(-(-len(shown) // columns), 3), columns)
    for index, (letter, state) in enumerate(zip("abcdefgh", shown, strict=False)):
        _draw_state(figure.add_subplot(cells[index]), result, state, species, letter)
    legend_below(figure, panels[0], 5)
    return figure


def _draw_diagram(axes: Axes, result: Branches, measure: str) -> None:
    axes.plot([], [], color="0.3", linewidth=2.2, label="stable")
    axes.plot([], [], "--", color="0.3", linewidth=0.9, label="unstable")
    for branch in result.branches:
        pairs = itertools.pairwise(branch.states)
        for is_unstable, group in itertools.groupby(pairs, lambda p: any(s.unstable for s in p)):
            steps = list(group)
            states = [steps[0][0], *(after for _, after in steps)]
            axes.plot(
                [state.value for state in states],
                [state.measures[measure] for state in states],
                "--" if is_unstable else "-",
                color=branch_colour(branch),
                linewidth=0.9 if is_unstable else 2.2,
                zorder=2 if is_unstable else 3,
            )
    for (kind, (words, marker)), is_minor in itertools.product(_MARKERS.items(), (True, False)):
        places = [
            (point.value, result.states[point.state].measures[measure])
            for point in result.points
            if point.kind == kind
            and is_minor == (len(result.points) > _CROWD and not point.changes_stability)
        ]
        if places:
            axes.plot(
                *zip(*places, strict=True),
                marker,
                markersize=2.5 if is_minor else 5,
                markeredgewidth=0.4 if is_minor else 1,
                color="black",
                markerfacecolor="white",
                zorder=4,
                label=words,
            )
    axes.set(xlim=result.range, ylabel=measure_label(measure, symbol))
    low, high = axes.get_ylim()
    axes.set_ylim(min(low, limits(low, high)[0]), max(high, limits(low, high)[1]))


def _examples(result: Branches) -> list[State]:
    """Return a state from each of the branches with the longest stable parts, or several if they
    are few.

    They are spread out, so that their letters do not cover one another.
    """

    def stable_length(branch: Branch) -> float:
        return sum(high - low for low, high in branch.stable_ranges)

    patterned = [branch for branch in result.branches if branch.depth] or result.branches
    by_depth = [
        sorted((branch for branch in patterned if branch.depth == depth), key=stable_length)[::-1]
        for depth in sorted({branch.depth for branch in patterned})
    ]
    mixed = [branch for tier in itertools.zip_longest(*by_depth) for branch in tier if branch]
    ranked = sorted(mixed, key=lambda branch: not stable_length(branch))[:_THUMBNAILS]
    name = result.scenario.species_names[0]
    places = np.array(
        [(s.value, s.measures[f"{name}_max"], s.measures[f"{name}_std"]) for s in result.states]
    )
    places /= np.maximum(np.ptp(places, axis=0), 1e-6 * np.abs(places).max(axis=0) + 1e-300)
    chosen: list[State] = []
    for turn, branch in itertools.product(range(max(1, 4 // len(ranked))), ranked):
        inner = [state for state in branch.states[1:-1] if not state.kind] or branch.states
        stable = [state for state in inner if state.stable and not turn]
        avoided = [s.number for s in (*chosen, branch.states[0], branch.states[-1])]
        chosen.append(
            max(
                stable or inner,
                key=lambda s: np.linalg.norm(places[avoided] - places[s.number], axis=1).min(),
            )
        )
    return sorted(set(chosen), key=lambda state: state.number)


def _draw_state(axes: Axes, result: Branches, state: State, species: str, letter: str) -> None:
    field, colour = state.fields[species], branch_colour(result.branches[state.branch])
    scale = limits(float(np.nanmin(field)), float(np.nanmax(field)))
    place = assignments({result.parameter: state.value})
    words = f"{letter}: {place}, {'un' * (not state.stable)}stable"
    if field.ndim == 1:
        x = (np.arange(len(field)) + 0.5) / len(field) * state.size[0]
        axes.plot(x, field, color=colour, linewidth=1)
        margin = 0.08 * (scale[1] - scale[0])
        axes.set(xlim=(0, state.size[0]), ylim=(scale[0] - margin, scale[1] + margin))
        axes.set_yticks(scale, [f"{end:.3g}" for end in scale], fontsize=7)
    else:
        axes.imshow(
            field,
            colormaps["viridis"].with_extremes(bad="0.85"),
            vmin=scale[0],
            vmax=scale[1],
            origin="lower",
            interpolation="bicubic",
            extent=(0, state.size[0], 0, state.size[1]),
        )
        axes.set_yticks([])
        axes.set_xlabel(f"{symbol(species)} from {scale[0]:.3g} to {scale[1]:.3g}", fontsize=7)
        for spine in axes.spines.values():
            spine.set(color=colour, linewidth=2)
    axes.set_xticks([])
    axes.set_title(words, fontsize=8, loc="left", pad=3)
