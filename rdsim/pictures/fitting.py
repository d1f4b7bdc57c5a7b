"""The figure of a fit: data over model, residuals and profiles."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter

from rdsim.base.errors import RdsimError
from rdsim.model.scenario.model import AXES
from rdsim.pictures.figures import BLUE, GREY, RED, TIME, draw_panels, label, legend_under, symbol
from rdsim.studies.fitting.profiles import Z_95
from rdsim.studies.fitting.result import Fit

Panel = Callable[[Axes], None]

_ACROSS = 3  # panels in a row
_MOST_SERIES = 12  # of a quantity in an experiment, that are drawn
_MOST_CURVES = 6  # in one panel
_POINTS = 160  # along a curve
_MANY = 500  # points, beyond which they are drawn small
_BANDS = (("new_low", "new_high", 0.12), ("low", "high", 0.3))  # their columns and opacities
_HIGHEST_DEVIANCE = 9.0


def fit_figure(result: Fit, ax: Any = None) -> Figure:
    table = result.residuals
    table["group"] = table["group"] if result.group else ""
    if result.errors == "binomial":  # drawn as proportions
        table[["observed", "fitted"]] /= result.linearisation.errors.found.trials[:, None]
    series = list(table.groupby(["group", "column"], sort=False))[:_MOST_SERIES]
    panels = [panel for _, rows in series for panel in _data_panels(result, rows)]
    panels += [partial(_residuals, table, "time"), partial(_residuals, table, "fitted")]
    panels += [partial(_profile, result, name) for name in result.estimates]
    across = 2 if len(panels) == 4 else _ACROSS
    return draw_panels(panels, ax, across, (3.9, 3.2))


def _data_panels(result: Fit, rows: Any) -> Iterator[Panel]:
    """Draw against time if there are few places, along a transect, or else as a map."""
    axes = [axis for axis in AXES if axis in rows and rows[axis].notna().all()]
    varying = [axis for axis in axes if rows[axis].nunique() > 1]
    places = len(rows[axes].drop_duplicates()) if varying else 1
    if places <= _MOST_CURVES and places <= rows["time"].nunique():
        yield partial(_curves, result, rows, "time", varying, axes)
    elif len(varying) == 1:
        yield partial(_curves, result, rows, varying[0], ["time"], axes)
    else:
        yield partial(_against_model, result, rows)
        if axes == ["x", "y"]:
            yield partial(_map, result, rows[rows["time"] == rows["time"].max()])


def _title(result: Fit, rows: Any) -> str:
    column, group = rows["column"].iloc[0], rows["group"].iloc[0]
    shown = f"{group:g}" if isinstance(group, float) else group
    return label(f"{column}, {result.group} = {shown}" if result.group else column)


def _curves(result: Fit, rows: Any, along: str, by: list[str], axes: list[str], ax: Axes) -> None:
    parts = list(rows.groupby(by)) if by else [((), rows)]
    picked = np.unique(np.linspace(0, len(parts) - 1, _MOST_CURVES).round().astype(int))
    parts, low = [parts[i] for i in picked], rows[along].min()
    low = min(low, result.scenario.clock(0.0)) if along == "time" else low
    where = {
        name: np.concatenate(
            [
                np.linspace(low, rows[along].max(), _POINTS)
                if name == along
                else np.full(_POINTS, part[name].iloc[0])
                for _, part in parts
            ]
        )
        for name in ("time", *axes)
    }
    try:
        model = result.predict(where, rows["column"].iloc[0], _group(result, rows))
    except RdsimError:  # the transect leaves the habitat
        return _against_model(result, rows, ax)
    for index, (key, part) in enumerate(parts):
        colour = colormaps["viridis"](0.85 * index / (len(parts) - 1)) if len(parts) > 1 else BLUE
        own = model.iloc[index * _POINTS : (index + 1) * _POINTS]
        for low, high, alpha in _BANDS:
            ax.fill_between(own[along], own[low], own[high], color=colour, alpha=alpha, lw=0)
        name = ", ".join(
            f"{TIME if k == 'time' else symbol(k)} = {v:g}" for k, v in zip(by, key, strict=True)
        )
        ax.plot(own[along], own["value"], color=colour, lw=1.2, label=name)
        ax.plot(part[along], part["observed"], "o", color=colour, ms=_size(rows))
    values = np.concatenate([rows["observed"], model["value"]])
    margin = 0.35 * np.ptp(values) or 1.0  # a band may be far wider than the data
    bottom, top = ax.get_ylim()
    ax.set_ylim(max(bottom, values.min() - margin), min(top, values.max() + margin))
    ax.set(xlabel=TIME if along == "time" else symbol(along), title=_title(result, rows))
    if len(parts) > 1:
        legend_under(ax)


def _against_model(result: Fit, rows: Any, ax: Axes) -> None:
    where = rows[[name for name in ("time", *AXES) if name in rows]].dropna(axis=1)
    where = where.iloc[np.argsort(rows["fitted"].to_numpy())[:: math.ceil(len(rows) / _POINTS)]]
    model = result.predict(where, rows["column"].iloc[0], _group(result, rows))
    for low, high, alpha in _BANDS:
        ax.fill_between(model["value"], model[low], model[high], color=BLUE, alpha=alpha, lw=0)
    ax.plot(rows["fitted"], rows["observed"], "o", color=BLUE, ms=_size(rows), alpha=0.6)
    ends = [rows["fitted"].min(), rows["fitted"].max()]
    ax.plot(ends, ends, color=GREY, lw=1)
    ax.set(xlabel="model", ylabel="observed", title=_title(result, rows))


def _map(result: Fit, rows: Any, ax: Axes) -> None:
    """Draw the last survey as points, over the model at that time."""
    field = result.field(rows["time"].iloc[0], rows["column"].iloc[0], _group(result, rows))
    ends = [f([f(field), f(rows["observed"])]) for f in (np.nanmin, np.nanmax)]
    scale: dict[str, Any] = {"vmin": ends[0], "vmax": ends[1]}
    image = ax.pcolormesh(field["x"], field["y"], field, **scale)
    shown = rows.iloc[:: math.ceil(len(rows) / _MANY)]
    style: dict[str, Any] = {"s": 3 * _size(shown) ** 2, "edgecolors": "white", "linewidths": 0.4}
    ax.scatter(shown["x"], shown["y"], c=shown["observed"], **scale, **style)
    title = f"{_title(result, rows)} at t = {rows['time'].iloc[0]:g}: data over model"
    ax.set(xlabel="$x$", ylabel="$y$", title=title, aspect="equal")
    ax.figure.colorbar(image, ax=ax)


def _group(result: Fit, rows: Any) -> Any:
    return rows["group"].iloc[0] if result.group else None


def _residuals(table: Any, along: str, ax: Axes) -> None:
    ax.axhspan(-Z_95, Z_95, color=GREY, alpha=0.12, lw=0)
    ax.axhline(0, color=GREY, lw=0.8)
    for name, rows in table.groupby("column", sort=False):
        ax.plot(rows[along], rows["residual"], "o", ms=_size(table), alpha=0.7, label=symbol(name))
    xlabel = "model" if along == "fitted" else TIME
    ax.set(xlabel=xlabel, ylabel="standard deviations", title="residuals")
    ax.locator_params("x", nbins=5)
    if table["column"].nunique() > 1:
        legend_under(ax)


def _profile(result: Fit, name: str, ax: Axes) -> None:
    table, estimate = result.profiles, result.estimates[name]
    values, deviances = table[table["parameter"] == name][["value", "deviance"]].to_numpy().T
    is_wide = values[0] > 0 and values[-1] > 10 * values[0]
    along = np.log(values) if is_wide else values
    # The signed root is nearly straight, so it is what is interpolated.
    roots = np.sqrt(deviances) * np.sign(values - estimate.value)
    dense = np.union1d(np.linspace(along[0], along[-1], _POINTS), along)
    ax.plot(np.exp(dense) if is_wide else dense, np.interp(dense, along, roots) ** 2, color=BLUE)
    ax.plot(values, deviances, "o", color=BLUE, ms=3)
    ax.axhline(Z_95**2, color=RED, ls="--", lw=1)
    ax.set(xlabel=symbol(name), ylabel="rise in −2 log L", title=f"profile of {symbol(name)}")
    ax.set_ylim(-0.3, _HIGHEST_DEVIANCE)
    if is_wide:
        ax.set_xscale("log")
        ax.xaxis.set_minor_formatter(LogFormatter(minor_thresholds=(0, 0)))
    else:
        ax.locator_params("x", nbins=5)


def _size(rows: Any) -> float:
    return 1.5 if len(rows) > _MANY else 3.5
