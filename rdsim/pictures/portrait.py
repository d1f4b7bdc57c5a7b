"""The phase line, plane or space of a model, beside its time series."""

import itertools
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from rdsim.base.errors import InputError
from rdsim.pictures.figures import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    PALETTE,
    PURPLE,
    RED,
    SKY,
    TIME,
    YELLOW,
    label,
    legend_below,
    new_figure,
    one_panel,
    symbol,
)
from rdsim.theory.dynamics.basins import ESCAPES, UNDECIDED
from rdsim.theory.dynamics.drawing import BasinMap, PortraitDrawing

_MARKERS: dict[str, dict[str, Any]] = {
    "stable node": {"marker": "s", "mfc": "black"},
    "stable focus": {"marker": "o", "mfc": "black"},
    "unstable node": {"marker": "s", "mfc": "white"},
    "unstable focus": {"marker": "o", "mfc": "white"},
    "saddle": {"marker": "X", "mfc": "white", "ms": 9},
    "center": {"marker": "o", "mfc": "silver"},
    "non-hyperbolic": {"marker": "D", "mfc": "silver"},
    "non-smooth": {"marker": "^", "mfc": "silver"},
}
_SHADES = (SKY, YELLOW, PURPLE, GREEN, ORANGE, RED)
_CRIMSON = "#C00020"
_ORBITS = (BLUE, PURPLE, SKY, "#332288", "#8855BB", "#557788")
_MAX_SERIES = 6
_SIZE = (10.5, 5.8)  # inches
_ARROWS = 19  # across the window
_NULLCLINE_POINTS = 300  # across the window
_MARGIN = 0.015  # round the window, as a share of it
_SHORTEST = 0.05  # orbit that gets an arrowhead, as a share of the window
_TO_ARROWHEAD = 0.15  # its distance from the orbit's start, likewise


def portrait_figure(portrait: PortraitDrawing, ax: Axes | None = None) -> Figure:
    """Draw the portrait. In a user's axes, draw the phase line, plane or space alone."""
    count, window = len(portrait.species), portrait.window
    names = [symbol(name) for name in portrait.species]
    if ax is not None:
        figure, main = one_panel(ax, *_SIZE)
        if (main.name == "3d") != (count > 2):
            wanted = "3D axes, as from add_subplot(projection='3d')" if count > 2 else "2D axes"
            raise InputError(f"ax: the portrait of {count} species needs {wanted}.")
        _phase_space(main, portrait, names)
        legend_below(figure, main, columns=5)
        return figure
    figure, rows = new_figure(*_SIZE), min(count, _MAX_SERIES)
    grid = figure.add_gridspec(rows, 2, width_ratios=(1.25, 1))
    main = figure.add_subplot(grid[:, 0], projection="3d" if count > 2 else None)
    _phase_space(main, portrait, names)
    for i in range(rows):
        axes = figure.add_subplot(grid[i, 1])
        for orbit, colour in zip(portrait.orbits, itertools.cycle(_ORBITS)):
            axes.plot(orbit.times, orbit.states[i], color=colour, lw=1)
        low, high = axes.get_ylim()
        span = np.ptp(window[i])
        if high > window[i, 1] + 2 * span or low < window[i, 0] - 2 * span:
            axes.set_ylim(window[i])
        axes.margins(x=0)
        axes.set(ylabel=names[i], xlabel=TIME if i == rows - 1 else None)
        axes.tick_params(labelbottom=i == rows - 1)
    legend_below(figure, main, columns=5)
    figure.suptitle(label(portrait.title))
    return figure


def _phase_space(axes: Axes, portrait: PortraitDrawing, names: list[str]) -> None:
    if len(names) == 1:
        _phase_line(axes, portrait, portrait.window[0], names[0])
    else:
        if len(names) == 2:
            _plane(axes, portrait, portrait.window, names)
        _curves(axes, portrait)
        for axis, name, (low, high) in zip("xyz", names, portrait.window, strict=False):
            margin = _MARGIN * (high - low)
            axes.set(**{f"{axis}label": name, f"{axis}lim": (low - margin, high + margin)})
    _equilibria(axes, portrait)


def _phase_line(axes: Axes, portrait: PortraitDrawing, window: np.ndarray, name: str) -> None:
    """Draw the rate against the density, with the flow and the basins along the axis."""
    rate = portrait.rate
    u = np.linspace(window[0], window[1], 600)
    axes.plot(u, np.ma.masked_invalid(rate(u[None])[0]), color=PALETTE[0])
    axes.axhline(0, color="black", lw=0.8)
    rests = [next(iter(equilibrium.state.values())) for equilibrium in portrait.equilibria]
    for low, high in itertools.pairwise(np.unique(np.clip([*window, *rests], *window))):
        middle = (low + high) / 2
        sign = rate(np.array([middle]))[0]
        if not abs(sign) > 0:
            continue
        axes.plot(middle, 0, marker=">" if sign > 0 else "<", color="black")
        end = high if sign > 0 else low
        if end in rests:
            shade = _SHADES[rests.index(end) % len(_SHADES)]
            axes.axvspan(low, high, color=shade, alpha=0.2, lw=0, label=f"basin of {end:.3g}")
    axes.set(xlabel=name, ylabel=f"d{name}/d{TIME}")


def _plane(axes: Axes, portrait: PortraitDrawing, window: np.ndarray, names: list[str]) -> None:
    span = np.ptp(window, axis=1)
    if portrait.basins:
        _basins(axes, portrait.basins, window)

    def mesh(count: int) -> np.ndarray:
        shares = (np.arange(count) + 0.5) / count
        return np.array(np.meshgrid(*(window[:, :1] + span[:, None] * shares)))

    points = mesh(_ARROWS)
    with np.errstate(all="ignore"):
        flow = portrait.rate(points) / span[:, None, None]
        arrows = np.ma.masked_invalid(flow / np.hypot(*flow)) * span[:, None, None] / 36
    style: dict[str, Any] = {
        "angles": "xy",
        "scale_units": "xy",
        "scale": 1,
        "pivot": "mid",
        "width": 0.0022,
    }
    axes.quiver(*points, *arrows, color="#a0a0a0", headwidth=4.5, **style)
    points = mesh(_NULLCLINE_POINTS)
    rates = np.ma.masked_invalid(portrait.rate(points))
    for i, colour in enumerate((ORANGE, GREEN)):
        if rates[i].min() < 0 < rates[i].max():
            axes.contour(*points, rates[i], [0.0], colors=colour, linewidths=1.5)
        if portrait.stays_zero[i]:
            line = window.copy()
            line[i] = 0.0
            axes.plot(*line, color=colour, lw=1.5)
        axes.plot([], [], color=colour, lw=1.5, label=f"d{names[i]}/d{TIME} = 0")
    for kind, orbit in portrait.separatrices:
        look: dict[str, Any] = (
            {"color": _CRIMSON} if kind == "stable" else {"color": GREY, "ls": "--"}
        )
        axes.plot(*orbit.states, lw=1.1, label=f"{kind} manifold", **look)
    for continuum in portrait.continua:
        axes.plot(*continuum.T, ".", color="black", ms=4, label="equilibria, not isolated")
    for orbit, colour in zip(portrait.orbits, itertools.cycle(_ORBITS)):
        travelled = np.cumsum(np.hypot(*np.diff(orbit.states) / span[:, None]))
        if travelled.size and travelled[-1] > _SHORTEST:
            i = int(np.searchsorted(travelled, min(_TO_ARROWHEAD, travelled[-1] / 2)))
            head = {"arrowstyle": "-|>", "color": colour, "shrinkA": 0, "shrinkB": 0}
            tail, tip = orbit.states[:, i : i + 2].T.tolist()
            arrow = axes.annotate("", tip, tail, arrowprops=head)
            arrow.set_in_layout(False)


def _basins(axes: Axes, basins: BasinMap, window: np.ndarray) -> None:
    fates = basins.pixels
    image = np.full((*fates.shape, 3), 255, dtype=np.uint8)
    shades = itertools.cycle(_SHADES)
    for fate in np.unique(fates[fates != UNDECIDED]):
        escapes = fate == ESCAPES
        colour = 0.8 + 0.2 * np.array(to_rgba(GREY if escapes else next(shades))[:3])
        image[fates == fate] = 255 * colour
        text = "unbounded" if escapes else f"basin of {basins.attractors[fate]}"
        text += "" if basins.exact else ", roughly"
        axes.add_artist(Rectangle((0, 0), 0, 0, color=tuple(colour), lw=0, label=text))
    extent = tuple(window.ravel())
    axes.imshow(image, extent=extent, origin="lower", aspect="auto", interpolation="none")


def _curves(axes: Axes, portrait: PortraitDrawing) -> None:
    for orbit, colour in zip(portrait.orbits, itertools.cycle(_ORBITS)):
        axes.plot(*orbit.states[:3], color=colour, lw=0.8, marker="o", ms=3.5, markevery=[0])
    for cycle in portrait.cycles:
        text = f"{'stable' if cycle.stable else 'unstable'} cycle, period {cycle.period:.5g}"
        dashes = "-" if cycle.stable else (0, (2.5, 1.5))
        axes.plot(*cycle.states[:3], color="black", lw=2, ls=dashes, label=text)


def _equilibria(axes: Axes, portrait: PortraitDrawing) -> None:
    for equilibrium in portrait.equilibria:
        place = [[value] for value in equilibrium.state.values()][:3]
        axes.plot(
            *(place if len(place) > 1 else [*place, [0.0]]),
            ls="",
            label=equilibrium.type,
            zorder=5,
            **{"mec": "black", "ms": 7, **_MARKERS[equilibrium.type]},
        )
