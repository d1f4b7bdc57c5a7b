"""Linear theory against k²: the growth and frequency of waves, and the spectrum of noise."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from rdsim.model.scenario.model import AXES
from rdsim.pictures.figures import (
    BLUE,
    GREY,
    K2,
    ORANGE,
    PALETTE,
    RED,
    assignments,
    label,
    legend_below,
    legend_under,
    new_figure,
    one_panel,
    symbol,
)
from rdsim.theory.analysis.dispersion import Band, Dispersion

if TYPE_CHECKING:
    from rdsim.theory.analysis.theory import Theory
    from rdsim.theory.noise import NoiseSpectrum


_REAL = 1e-7  # an eigenvalue whose imaginary part is a smaller share of it is real
_POINTS = 1200  # on the curve
_POINTS_WITH_DELAY = 300  # where each costs far more
_ACROSS = 161  # wave vectors along each axis of their plane
_ACROSS_WITH_DELAY = 41  # likewise
_NAMED_BANDS = 3
_DEEPEST = 8  # times the greatest growth rate: stronger damping would flatten what matters

_GROWTH = r"growth rate $\mathrm{Re}\,\lambda$"
_DRAWN = "_rdsim_dispersion"  # under which axes remember their relations and the artists of those

_VISIBLE = 0.15  # a relative difference


class Relation(NamedTuple):
    """A dispersion relation, with what tells it from others in a legend."""

    name: str
    parameters: Mapping[str, float]
    dispersion: Dispersion | None


def dispersion_figure(theories: Sequence["Theory"], ax: Axes | None = None) -> Figure:
    """Draw one relation in full, or compare several. Those already in the axes count too."""
    relations = [
        Relation(t.scenario.name, t.scenario.parameters, getattr(t.reference, "dispersion", None))
        for t in theories
    ]
    theory, dispersion = theories[0], relations[0].dispersion
    if ax is None and len(relations) == 1 and dispersion and not dispersion.is_plain:
        figure, axes = _with_further_panels(dispersion)
        legend_below(figure, axes, 5)
    else:
        figure, axes = one_panel(ax, 5.6, 4.2)
        earlier, artists = vars(axes).get(_DRAWN, ([], []))
        if artists := [artist for artist in artists if artist in axes.get_children()]:
            relations = earlier + relations
            axes.set_title("")
        for artist in artists:
            artist.remove()
        before = set(axes.get_children())
        if len(relations) == 1:
            draw_dispersion(axes, dispersion)
        else:
            _compare(axes, relations)
        vars(axes)[_DRAWN] = (relations, [a for a in axes.get_children() if a not in before])
        legend_under(axes)
    if len(relations) == 1:
        place = f" at {assignments(theory.reference.state)}" if theory.reference else ""
        axes.set_title(label(theory.scenario.name) + place, fontsize="medium", wrap=True)
    return figure


def _compare(axes: Axes, relations: Sequence[Relation]) -> None:
    """Give each a colour, and name it by the parameters in which they differ."""
    first, present = relations[0], [r.dispersion for r in relations if r.dispersion]
    differing = [
        name
        for name, value in first.parameters.items()
        if any(other.parameters.get(name, value) != value for other in relations)
    ]
    is_one_model = all(other.name == first.name for other in relations)
    banded = [dispersion for dispersion in present if dispersion.bands]
    limit = max((dispersion.k2_of_interest for dispersion in banded or present), default=1.0)
    colours = PALETTE if len(relations) <= len(PALETTE) else _shades(len(relations))
    lowest, oscillates = 0.0, False
    for number, (relation, colour) in enumerate(zip(relations, colours, strict=False), 1):
        values = {name: relation.parameters[name] for name in differing if is_one_model}
        name = assignments(values, 6) or label(relation.name) + f" ({number})" * is_one_model
        if relation.dispersion is None:
            axes.plot([], [], " ", label=f"{name}: no relation")
            continue
        k2, leading = _curve(relation.dispersion, limit)
        axes.plot([], [], color=colour, label=name)
        for line in _draw_curve(axes, relation.dispersion, k2, leading, colour):
            line.set_label("_unlisted")
        lowest = min(lowest, leading.real.min(), float(relation.dispersion.growth(0.0)))
        oscillates |= bool(_oscillates(leading)[1:].any())
    if oscillates:
        axes.plot([], [], "--", color=GREY, label="dashed: oscillating")
    rate = max((dispersion.fastest[1] for dispersion in banded), default=0.0)
    _frame(axes, limit, lowest, rate)
    if 0 < rate < np.inf:  # every curve's summit is shown, however far below the others
        summits = min(dispersion.fastest[1] for dispersion in present)
        axes.set_ylim(bottom=min(max(lowest - 0.2 * rate, -_DEEPEST / 2 * rate), 1.5 * summits))


def _shades(count: int) -> list[Any]:
    return list(colormaps["viridis"](np.linspace(0, 0.9, count)))


def draw_dispersion(
    axes: Axes, dispersion: Dispersion | None, k2_limit: float | None = None
) -> None:
    """Draw the growth rate up to ``k2_limit``, dashed where it oscillates, and the bands."""
    if dispersion is None:
        axes.text(0.5, 0.5, "no dispersion relation", ha="center", transform=axes.transAxes)
        axes.set(xlabel=K2, ylabel=_GROWTH, xticks=[], yticks=[])
        return
    limit = k2_limit or dispersion.k2_of_interest
    _draw_growth(axes, dispersion, *_curve(dispersion, limit))


def _curve(dispersion: Dispersion, limit: float) -> tuple[np.ndarray, np.ndarray]:
    """Return k², and the leading root. With a mean, k² = 0 is not on the curve."""
    waves = dispersion.waves
    k2 = limit * np.linspace(0, 1, _POINTS_WITH_DELAY if len(waves.delays) else _POINTS) ** 2
    k2 = k2[1:] if waves.has_mean else k2
    return k2, dispersion.eigenvalues(k2)[:, 0]


def _oscillates(roots: np.ndarray) -> np.ndarray:
    return np.asarray(np.abs(roots.imag) > _REAL * np.abs(roots))


def _with_further_panels(dispersion: Dispersion) -> tuple[Figure, Axes]:
    k2, leading = _curve(dispersion, dispersion.k2_of_interest)
    has_frequency = bool(_oscillates(leading).any())
    has_plane = bool(dispersion.waves.axes) and dispersion.waves.dimension > 1
    figure = new_figure(6.4 + 4.4 * has_plane, 4.2 + 1.2 * has_frequency)
    rows = [
        [name] + (["plane"] if has_plane else [])
        for name in ["growth"] + (["frequency"] if has_frequency else [])
    ]
    panels = figure.subplot_mosaic(
        rows,  # type: ignore[arg-type]
        height_ratios=[2.4, 1][: len(rows)],
        width_ratios=[1.6, 1][: len(rows[0])],
    )
    _draw_growth(panels["growth"], dispersion, k2, leading)
    if has_frequency:
        panels["frequency"].plot(k2, np.abs(leading.imag), ".", color=BLUE, markersize=2)
        panels["frequency"].set(
            xlabel=K2, ylabel=r"frequency $|\mathrm{Im}\,\lambda|$", xlim=(0, k2[-1])
        )
        panels["frequency"].set_ylim(0, 1.15 * np.abs(leading.imag).max())
        panels["growth"].set(xlabel="")
    if has_plane:
        panels["growth"].set(ylabel=f"{_GROWTH}, fastest direction")
        _draw_plane(figure, panels["plane"], dispersion)
    return figure, panels["growth"]


def _draw_plane(figure: Figure, axes: Axes, dispersion: Dispersion) -> None:
    """Draw the growth rate over the wave vectors of two axes, first those that have derivatives."""
    waves, reach = dispersion.waves, np.sqrt(dispersion.k2_of_interest)
    shown = sorted([*dict.fromkeys([*waves.axes, *range(waves.dimension)])][:2])
    k = np.linspace(-reach, reach, _ACROSS_WITH_DELAY if len(waves.delays) else _ACROSS)
    vectors = np.stack(np.meshgrid(k, k), axis=-1) @ np.eye(waves.dimension)[shown]
    rates = waves.leading(vectors).real
    size = rates.max() if dispersion.bands and rates.max() > 0 else np.abs(rates).max() or 1.0
    image = axes.pcolormesh(k, k, rates, cmap="RdBu_r", vmin=-size, vmax=size, shading="gouraud")
    image.set_rasterized(True)
    if dispersion.bands and rates.max() > 0 > rates.min():
        axes.contour(k, k, rates, [0], colors="black", linewidths=0.7)
    names = [symbol(f"k_{AXES[axis]}") for axis in shown]
    axes.set(xlabel=names[0], ylabel=names[1], aspect="equal")
    figure.colorbar(image, ax=axes, label=_GROWTH, location="bottom", extend="min")


def _draw_curve(
    axes: Axes, dispersion: Dispersion, k2: np.ndarray, leading: np.ndarray, colour: Any
) -> list[Line2D]:
    oscillates, lines = _oscillates(leading), []
    for part, style, name in ((~oscillates, "-", "stationary"), (oscillates, "--", "oscillating")):
        if part[1:].any():
            rates = np.where(part | np.append(part[1:], False), leading.real, np.nan)
            lines += axes.plot(k2, rates, style, color=colour, label=name)
    if k2[0] > 0:
        uniform = float(dispersion.growth(0.0))
        lines += axes.plot(0, uniform, "s", color=colour, clip_on=False, label="uniform mode")
    return lines


def _frame(axes: Axes, limit: float, lowest: float, rate: float) -> None:
    """Label the axes, and show the greatest growth ``rate`` and not too much of the damping."""
    axes.axhline(0, color=GREY, linewidth=0.8, zorder=1)
    axes.set(xlabel=K2, ylabel=_GROWTH, xlim=(0, limit))
    if 0 < rate < np.inf:
        axes.set_ylim(max(lowest - 0.2 * rate, -_DEEPEST * rate), 1.5 * rate)
    else:
        axes.autoscale(axis="y")


def _draw_growth(axes: Axes, dispersion: Dispersion, k2: np.ndarray, leading: np.ndarray) -> None:
    limit = float(k2[-1])
    _draw_curve(axes, dispersion, k2, leading, BLUE)
    bands = [(low, high) for low, high in dispersion.bands if low < limit and high > 0]
    for low, high in bands:
        name = f"unstable: {low:.4g} to {high:.4g}".replace("inf", "∞")
        if len(bands) > _NAMED_BANDS:
            name = "unstable bands" if (low, high) == bands[0] else ""
        shade_band(axes, (low, high), limit, name)
    fastest, rate = dispersion.fastest
    if dispersion.bands and fastest <= limit:
        axes.plot(fastest, rate, "o", color=RED, clip_on=False, label=f"fastest: {fastest:.4g}")
    _frame(axes, limit, min(leading.real.min(), 0), rate if dispersion.bands else 0.0)
    if k2[0] > 0 and dispersion.bands and 0 < rate < np.inf:
        axes.set_ylim(bottom=min(axes.get_ylim()[0], float(dispersion.growth(0.0)) - 0.2 * rate))


def shade_band(axes: Axes, band: Band, k2_limit: float, name: str) -> None:
    axes.axvspan(band[0], min(band[1], k2_limit), color=ORANGE, alpha=0.2, linewidth=0, label=name)


def noise_figure(
    name: str,
    noise: "NoiseSpectrum",
    measured: dict[str, Any] | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Draw the spectrum. ``measured`` is the entry ``noise`` of a run's summary."""
    figure, axes = one_panel(ax, 7.2, 4.2)
    spectra = measured["spectra"] if measured else {}
    k2 = noise.k2
    if measured and measured["k2"][-1] > k2[-1]:
        k2 = measured["k2"][-1] * np.linspace(0, 1, len(k2)) ** 2
    curves = (
        noise.spectrum.values()
        if k2 is noise.k2
        else np.einsum("kii->ik", noise.covariance(k2)).real
    )
    handles, texts = list[Any](), list[str]()
    for i, (species, curve) in enumerate(zip(noise.state, curves, strict=True)):
        colour = PALETTE[i % len(PALETTE)]
        if not (curve > 0).any():
            continue
        handles += axes.plot(k2, curve, color=colour)
        texts.append(f"{symbol(species)}: linear noise")
        if peak := noise.peaks[species]:
            axes.axvline(peak["k2"] or 0.0, color=colour, linestyle=":", linewidth=1)
        if measured and species in spectra:
            values, errors = (spectra[species][key] for key in ("measured", "error"))
            style: dict[str, Any] = {"color": colour, "markersize": 3.5, "elinewidth": 0.8}
            handles.append(axes.errorbar(measured["k2"], values, errors, fmt="o", **style))
            texts.append(f"{symbol(species)}: measured")
            in_box = spectra[species]["predicted"]
            if not np.allclose(np.interp(measured["k2"], k2, curve), in_box, _VISIBLE, 0):
                handles += axes.plot(measured["k2"], in_box, "--", color=colour, linewidth=1)
                texts.append(f"{symbol(species)}: linear noise, in this box")
    axes.set(xlabel=K2, ylabel="variance of a mode", xlim=(0, 1.02 * k2[-1]))
    axes.set_title(label(f"{name}: the spectrum of the fluctuations"), fontsize="medium")
    if handles:
        axes.set_yscale("log")
        legend_under(axes, entries=dict(zip(texts, handles, strict=True)))
    else:
        axes.text(0.5, 0.5, "no wave decays", ha="center", color=GREY, transform=axes.transAxes)
    return figure
