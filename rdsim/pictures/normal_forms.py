"""What a normal form predicts beside an onset: amplitudes, or the sectors of two modes."""

import dataclasses
import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rdsim.base.errors import InputError
from rdsim.pictures.figures import BLUE, GREY, RED, legend_under, one_panel, symbol
from rdsim.pictures.regions import mode_text
from rdsim.theory.analysis.amplitude import AmplitudeEquations
from rdsim.theory.dynamics.records import Point

_POINTS = 600  # along a branch
_NEIGHBOURHOOD = 0.05  # of a parameter's range, to either side of the point
_BEYOND = 1.4  # times the furthest threshold, which is shown
_LEAST_NUMBERED = 0.12  # radians, of a sector that has room for its number


def normal_form_figure(
    point: Point, ranges: Mapping[str, tuple[float, float]], ax: Axes | None
) -> Figure:
    reach = _NEIGHBOURHOOD * np.ptp([*ranges.values()], axis=1)
    equations, form = (point.details.get(key) for key in ("amplitude_equations", "normal_form"))
    if not (equations or form):
        raise InputError(
            f"point: this {point.kind} point has no normal form to draw. Give one whose details "
            "have `amplitude_equations` or `normal_form`."
        )
    figure, axes = one_panel(ax, 5.6, 4.8)
    if equations:
        _draw_amplitudes(axes, point, equations, float(reach[0]))
    elif form:
        _draw_sectors(axes, point, form["regions"], reach)
    axes.locator_params(nbins=5)
    legend_under(axes, 3)
    return figure


def _draw_amplitudes(axes: Axes, point: Point, found: dict[str, Any], reach: float) -> None:
    """Draw every steady branch thin and dashed, and its stable part over that."""
    ((name, onset),) = point.parameters.items()
    slope, g1 = found["slope"], found["g1"]
    h, g2, g2r = (found.get(key, 0.0) for key in ("h", "g2", "g2r"))
    model = AmplitudeEquations("", 0.0, 0.0, h, g1, g2, g2r, 0.0, 2 if "h" in found else 1)
    furthest = _BEYOND * max(map(abs, model.thresholds.values()), default=0.0)
    last = min(furthest or math.inf, 2 * reach * abs(slope))
    first = min([-last / 4, *(_BEYOND * mu for mu in model.thresholds.values())])
    growth = np.linspace(-last if g1 < 0 else max(first, -last), last, _POINTS)
    stable = [dataclasses.replace(model, mu=mu).patterns or {} for mu in growth]
    branches = {"uniform": ("black", 0.0, 0.0), "stripes": (BLUE, g1, 0.0)}
    if h:
        branches["spots" if h > 0 else "holes"] = (RED, g1 + 2 * (g2 + g2r), abs(h))
    top = 1.15 * max([math.sqrt(last / abs(g1)), *(a for at in stable for a in at.values())])
    sizes = np.linspace(0, top, _POINTS)
    for pattern, (colour, cubic, quadratic) in branches.items():
        mu, size = (cubic * sizes**2 - quadratic * sizes, sizes) if cubic else (growth, 0 * growth)
        axes.plot(onset + mu / slope, size, "--", color=colour, lw=1)
        heights = [at.get(pattern, math.nan) for at in stable]
        axes.plot(onset + growth / slope, heights, color=colour, lw=2.2, label=pattern)
    axes.plot([], [], "--", color=GREY, lw=1, label="unstable")
    axes.set(xlim=sorted(onset + growth[[0, -1]] / slope), ylim=(-0.04 * top, top))
    axes.set(xlabel=symbol(name), ylabel=f"amplitude $|A|$ of {symbol(found['species'])}")


def _draw_sectors(axes: Axes, point: Point, sectors: list[dict[str, Any]], reach: Any) -> None:
    centre, colours = np.array([*point.parameters.values()]), colormaps["Pastel1"](range(9))

    modes = (f"mode {mode_text(mode)}" for mode in point.details.get("mode", ()))
    names = dict(zip(("first", "second"), modes, strict=False))

    def place(angle: Any, distance: float) -> np.ndarray:
        return (centre + distance * reach * np.transpose([np.cos(angle), np.sin(angle)])).T

    for number, (sector, colour) in enumerate(zip(sectors, itertools.cycle(colours)), 1):
        first, last = (math.atan2(*(sector[end] / reach)[::-1]) for end in ("from", "to"))
        width = (last - first) % math.tau
        outline = np.column_stack([centre, place(first + np.linspace(0, width, 9), 3)])
        stable, unstable = (
            ", ".join(names.get(state, state) for state in sector[key] if state not in known)
            for key, known in (("stable", ()), ("unstable", ("uniform",)))
        )
        text = f"{number}: {stable or 'nothing'} stable" + f"; {unstable} not" * bool(unstable)
        axes.fill(*outline, facecolor=colour, edgecolor="black", lw=0.7, label=text)
        if width > _LEAST_NUMBERED:
            x, y = place(first + width / 2, 0.8)
            axes.text(x, y, str(number), ha="center", va="center")
    axes.plot(*centre, "o", color="black", ms=5)
    for axis, name, middle, half in zip("xy", point.parameters, centre, reach, strict=True):
        axes.set(**{f"{axis}label": symbol(name), f"{axis}lim": (middle - half, middle + half)})
