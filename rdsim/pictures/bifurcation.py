"""Bifurcation diagrams in one parameter, and curves of bifurcations in two."""

import itertools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.spatial.distance import cdist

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
from rdsim.pictures.regions import mode_text, proper, shade_regions, without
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
    "hopf, degenerate": (RED, "-."),
    "hopf, of an unstable state": (RED, ":"),
    "turing": (GREEN, "-"),
    "turing, of an unstable state": (GREEN, ":"),
    "wave": (PURPLE, "-"),
    "wave, of an unstable state": (PURPLE, ":"),
}
_MAX_SPECIES = 4
_WIDTH = 7.2  # inches
_PLANE_HEIGHT = 5.8  # inches, of a diagram in two parameters
_PLACES = 200  # along a curve, at which its number may stand
_NUMBER = 0.015  # the half-width of that number, as a share of the axes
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
        _number_points(axes, diagram, shown)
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


def _number_points(axes: Axes, diagram: "Diagram", species: str) -> None:
    """Write the mode above each onset, unless that before it is too close."""
    ((name, (low, high)),) = diagram.ranges.items()
    last = -np.inf
    for point in diagram.points:
        if "mode" in point.details and point.parameters[name] > last + 3 * _NUMBER * (high - low):
            last, text = point.parameters[name], mode_text(point.details["mode"])
            style: dict[str, Any] = {"textcoords": "offset points", "ha": "center", "size": 8}
            axes.annotate(text, (last, point.state[species]), (0, 7), **style)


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
    curves = [np.array([b.parameters[across], b.parameters[up]]) for b in diagram.branches]
    for branch, (x, y) in zip(diagram.branches, curves, strict=True):
        _draw(axes, x, y, _regimes(branch), branch)
    for point in diagram.points:
        if point.details.get("stable", True):  # the crossings of modes on unstable states are many
            _mark(axes, point.parameters[across], point.parameters[up], point)
    axes.set(xlabel=symbol(across), ylabel=symbol(up), xlim=x_ends, ylim=y_ends)
    _number_modes(axes, diagram.branches, curves)
    if diagram.regions:
        shade_regions(axes, diagram.regions, curves, [not b.absent for b in diagram.branches])
    return figure, axes


def _number_modes(axes: Axes, branches: Sequence[Branch], curves: Sequence[np.ndarray]) -> None:
    """Write each curve's mode on it, as far from other curves, numbers and the frame as can be."""
    if not any(branch.mode for branch in branches):
        return
    low, size = np.array(axes.viewLim.min), np.array(axes.viewLim.size)

    def evenly(curve: np.ndarray) -> np.ndarray:
        shares = (curve.T - low) / size
        way = np.append(0, np.cumsum(np.hypot(*np.diff(shares, axis=0).T)))
        return np.transpose([np.interp(np.linspace(0, way[-1], _PLACES), way, s) for s in shares.T])

    places, numbers = list(map(evenly, curves)), [np.full(2, np.inf)]
    for i, branch in enumerate(branches):
        if not branch.mode:
            continue
        others = np.vstack([numbers[0], *places[:i], *places[i + 1 :]])
        own = places[i]
        to_curves, to_numbers = (cdist(own, points).min(axis=1) for points in (others, numbers))
        to_frame = np.minimum(own, 1 - own).min(axis=1)
        room = np.minimum(np.minimum(2 * to_curves, to_numbers / 2), to_frame)
        if np.minimum(to_numbers / 2, to_frame)[best := room.argmax()] > _NUMBER:
            numbers.append(own[best])
            circle = {"boxstyle": "round,pad=0.15,rounding_size=0.6", "fc": "white", "lw": 0.5}
            style: dict[str, Any] = {"ha": "center", "va": "center", "size": 7, "bbox": circle}
            x, y = low + size * own[best]
            axes.text(x, y, mode_text(branch.mode), zorder=6, **style)
    axes.plot([], [], "o", mfc="white", mec="black", mew=0.5, ms=9, label="number of the mode")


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
        words = values["criticality"]
        if any(branch.mode or ()) and "stable" in values:
            words = np.where(values["stable"], words, "of an unstable state")
        return [f"hopf, {word}" for word in words]
    if branch.kind in ("turing", "wave"):
        return np.where(
            values["stable"], branch.kind, f"{branch.kind}, of an unstable state"
        ).tolist()
    return [branch.kind] * len(next(iter(branch.parameters.values())))


def _draw(
    axes: Axes, x: np.ndarray, y: np.ndarray, regimes: Sequence[str], onsets: Branch | None = None
) -> None:
    """A curve of ``onsets`` says whose they are, and is thin if its state lacks a species."""
    first = 0
    for regime, run in itertools.groupby(regimes[:-1]):
        last = first + len(list(run))
        colour, dashes = _LINES[regime]
        look: dict[str, Any] = {"lw": 1.9, "zorder": 3} if dashes == "-" else {"lw": 1.1}
        part = slice(first, last + 1)
        text = proper(regime)
        if onsets and onsets.absent:
            text, look = f"{text}, of the state{without(onsets.absent)}", {"lw": 0.9, "alpha": 0.7}
        elif onsets and onsets.domain == "endless" and regime == onsets.kind:
            text += ", endless domain"
        axes.plot(x[part], y[part], color=colour, ls=dashes, label=text, **look)
        first = last


def _mark(axes: Axes, x: float, y: float, point: Point) -> None:
    kind = "hopf of a mode" if point.kind == "hopf" and point.details.get("k2") else point.kind
    marker, colour = _POINTS[kind]
    text, edge = (
        (proper(kind), "black") if point.confirmed else (f"{proper(kind)}, unconfirmed", GREY)
    )
    size = 12 if marker == "*" else 7
    axes.plot(x, y, ls="", marker=marker, ms=size, mfc=colour, mec=edge, zorder=5, label=text)
