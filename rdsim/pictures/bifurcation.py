"""Bifurcation diagrams in one parameter, and curves of bifurcations in two."""

import itertools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rdsim.base.errors import InputError
from rdsim.pictures.figures import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    PURPLE,
    RED,
    SKY,
    YELLOW,
    label,
    legend_below,
    new_figure,
    one_panel,
    symbol,
)
from rdsim.theory.dynamics.records import Branch, Point

if TYPE_CHECKING:
    from rdsim.theory.dynamics.diagram import Diagram

_POINTS = {
    "fold": ("o", "white"),
    "transcritical": ("s", "white"),
    "pitchfork": ("D", "white"),
    "hopf": ("o", RED),
    "hopf of a mode": ("d", ORANGE),
    "turing": ("^", GREEN),
    "wave": ("^", PURPLE),
    "homoclinic": ("*", YELLOW),
    "heteroclinic": ("*", PURPLE),
    "cycle-fold": ("o", SKY),
    "cycle-branch": ("s", SKY),
    "period-doubling": ("v", ORANGE),
    "torus": ("P", ORANGE),
    "cusp": ("v", "white"),
    "bogdanov-takens": ("s", YELLOW),
    "bautin": ("D", SKY),
    "turing-hopf": ("o", PURPLE),
    "double-hopf": ("s", RED),
    "turing-turing": ("s", GREEN),
    "fold-hopf": ("P", ORANGE),
}
_LINES = {
    "stable": ("black", "-"),
    "unstable": ("black", "--"),
    "stable without diffusion only": (GREEN, "-"),
    "unstable to waves": (PURPLE, "-"),
    "on a continuum, neutral": (GREY, "-"),
    "on a continuum, unstable": (GREY, "--"),
    "stable cycle": (BLUE, "-"),
    "unstable cycle": (RED, "--"),
    "fold": ("black", "-"),
    "transcritical": (GREY, "-."),
    "pitchfork": (GREY, ":"),
    "hopf": (RED, "-"),
    "hopf, supercritical": (RED, "-"),
    "hopf, subcritical": (RED, "--"),
    "hopf, degenerate": (RED, ":"),
    "turing": (GREEN, "-"),
    "turing, of an unstable state": (GREEN, ":"),
    "wave": (PURPLE, "-"),
    "wave, of an unstable state": (PURPLE, ":"),
}
_MAX_SPECIES = 4
_WIDTH = 7.2  # inches
_PLANE_HEIGHT = 5.8  # inches, of a diagram in two parameters
_POLE = 30  # typical sizes, beyond which a branch runs to infinity
_SHOWN = 5  # typical sizes, at which such a branch is cut
_LOGARITHMIC = 30  # the ratio of the periods beyond which their axis is logarithmic
_CONSTANT = 1e-3  # their relative range, below which they are drawn as constant


def bifurcation_figure(
    diagram: "Diagram", sizes: Mapping[str, float], ax: Axes | None = None
) -> Figure:
    """Draw the diagram. ``sizes`` has the species to show, each with its typical size."""
    one = len(diagram.ranges) == 1
    figure, axes = _line_figure(diagram, sizes, ax) if one else _plane_figure(diagram, ax)
    legend_below(figure, axes, columns=4)
    if ax is None:
        figure.suptitle(label(diagram.scenario.name))
    return figure


def _line_figure(
    diagram: "Diagram", sizes: Mapping[str, float], ax: Axes | None
) -> tuple[Figure, Axes]:
    """Draw a panel for each species, with the extremes of the cycles, and one for their period."""
    ((name, ends),) = diagram.ranges.items()
    species = list(sizes)[:_MAX_SPECIES]
    cycles = [branch for branch in diagram.branches if branch.kind == "cycle" and ax is None]
    heights = [2.5 if len(species) > 1 else 3.6] * len(species) + ([1.5] if cycles else [])
    if len(heights) == 1:
        figure, *panels = one_panel(ax, _WIDTH, 1.2 + heights[0])
    elif ax is None:
        figure = new_figure(_WIDTH, 1.2 + sum(heights))
        panels = list(figure.subplots(len(heights), sharex=True, height_ratios=heights))
    else:
        raise InputError(
            f"ax: this diagram has a panel for each of {', '.join(species)}. "
            f"Choose one, as in plot(ax, species={species[0]!r}), or leave out ax."
        )
    for axes, shown in zip(panels, species, strict=False):
        for branch in diagram.branches:
            for states in (branch.states, branch.minima):
                if states is not None:
                    _draw(axes, branch.parameters[name], states[shown], _regimes(branch))
        for point in diagram.points:
            _mark(axes, point.parameters[name], point.state[shown], point)
        _leave_out_poles(axes, diagram, shown, sizes[shown])
        axes.set_ylabel(symbol(shown))
    for branch in cycles:
        _draw(panels[-1], branch.parameters[name], branch.values["period"], _regimes(branch))
    if cycles:
        periods = np.concatenate([branch.values["period"] for branch in cycles])
        panels[-1].set_ylabel("period")
        if periods.max() > _LOGARITHMIC * periods.min():
            panels[-1].set_yscale("log")
            panels[-1].yaxis.set_major_formatter("{x:g}")
        elif np.ptp(periods) < _CONSTANT * periods.max():
            panels[-1].set_ylim(0, 2 * periods.max())
    panels[-1].set(xlabel=symbol(name), xlim=ends)
    return figure, panels[0]


def _leave_out_poles(axes: Axes, diagram: "Diagram", species: str, size: float) -> None:
    """A branch that runs off to infinity must not flatten all the others."""
    values = np.concatenate([[0.0], *(branch.states[species] for branch in diagram.branches)])
    if np.abs(values).max() > _POLE * size:
        reach = 1.2 * max([_SHOWN * size, *(abs(point.state[species]) for point in diagram.points)])
        low, high = np.clip([values.min(), values.max()], -reach, reach)
        axes.set_ylim(low - 0.04 * (high - low), high + 0.04 * (high - low))


def _plane_figure(diagram: "Diagram", ax: Axes | None) -> tuple[Figure, Axes]:
    (across, x_ends), (up, y_ends) = diagram.ranges.items()
    figure, axes = one_panel(ax, _WIDTH, _PLANE_HEIGHT)
    for branch in diagram.branches:
        _draw(axes, branch.parameters[across], branch.parameters[up], _regimes(branch))
    for point in diagram.points:
        _mark(axes, point.parameters[across], point.parameters[up], point)
    axes.set(xlabel=symbol(across), ylabel=symbol(up), xlim=x_ends, ylim=y_ends)
    return figure, axes


def _regimes(branch: Branch) -> list[str]:
    """Return the key in ``_LINES`` from each point to the next."""
    values = branch.values
    if branch.kind == "equilibrium":
        plain = np.where(values["stable"], "stable", "unstable")
        waves = np.where(values["wave"], "unstable to waves", plain)
        return np.where(values["turing"], "stable without diffusion only", waves).tolist()
    if branch.kind == "continuum":
        return [f"on a continuum, {'unstable' if x else 'neutral'}" for x in values["repels"]]
    if branch.kind == "cycle":
        return np.where(values["stable"], "stable cycle", "unstable cycle").tolist()
    if branch.kind == "hopf" and "criticality" in values:
        return [f"hopf, {word}" for word in values["criticality"]]
    if branch.kind in ("turing", "wave"):
        return np.where(
            values["stable"], branch.kind, f"{branch.kind}, of an unstable state"
        ).tolist()
    return [branch.kind] * len(next(iter(branch.parameters.values())))


def _draw(axes: Axes, x: np.ndarray, y: np.ndarray, regimes: Sequence[str]) -> None:
    first = 0
    for regime, run in itertools.groupby(regimes[:-1]):
        last = first + len(list(run))
        colour, dashes = _LINES[regime]
        look: dict[str, Any] = {"lw": 1.9, "zorder": 3} if dashes == "-" else {"lw": 1.1}
        part = slice(first, last + 1)
        axes.plot(x[part], y[part], color=colour, ls=dashes, label=regime, **look)
        first = last


def _mark(axes: Axes, x: float, y: float, point: Point) -> None:
    kind = "hopf of a mode" if point.kind == "hopf" and point.details.get("k2") else point.kind
    marker, colour = _POINTS[kind]
    text, edge = (kind, "black") if point.confirmed else (f"{kind}, unconfirmed", GREY)
    size = 12 if marker == "*" else 7
    axes.plot(x, y, ls="", marker=marker, ms=size, mfc=colour, mec=edge, zorder=5, label=text)
