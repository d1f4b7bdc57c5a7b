"""Linear theory against k²: the growth and frequency of waves, and the spectrum of noise."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rdsim.model.scenario.model import AXES
from rdsim.pictures.figures import BLUE, GREY, ORANGE, PALETTE, RED, label, new_figure, one_panel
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

_VISIBLE = 0.15  # a relative difference


def dispersion_figure(theory: "Theory", ax: Axes | None = None) -> Figure:
    from rdsim.theory.analysis.writing import written  # it loads SymPy, which a run's figure spares

    dispersion = theory.reference.dispersion if theory.reference else None
    if ax is None and dispersion and not dispersion.is_plain:
        figure, axes = _with_further_panels(dispersion)
    else:
        figure, axes = one_panel(ax, 6.4, 4.2)
        draw_dispersion(axes, dispersion)
    place = f" at {written(theory.reference.state)}" if theory.reference else ""
    axes.set_title(label(theory.scenario.name + place), fontsize="medium", wrap=True)
    return figure


def draw_dispersion(
    axes: Axes, dispersion: Dispersion | None, k2_limit: float | None = None
) -> None:
    """Draw the growth rate up to ``k2_limit``, dashed where it oscillates, and the bands."""
    if dispersion is None:
        axes.text(0.5, 0.5, "no dispersion relation", ha="center", transform=axes.transAxes)
        axes.set(xlabel="k²", ylabel="growth rate", xticks=[], yticks=[])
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
        panels["frequency"].set(xlabel="k²", ylabel="angular frequency", xlim=(0, k2[-1]))
        panels["frequency"].set_ylim(0, 1.15 * np.abs(leading.imag).max())
        panels["growth"].set(xlabel="")
    if has_plane:
        panels["growth"].set(ylabel="growth rate, in the fastest direction")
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
    if dispersion.bands and rates.max() > 0 > rates.min():
        axes.contour(k, k, rates, [0], colors="black", linewidths=0.7)
    names = [f"k along {AXES[axis]}" for axis in shown]
    axes.set(xlabel=names[0], ylabel=names[1], aspect="equal")
    figure.colorbar(image, ax=axes, label="growth rate", location="bottom", extend="min")


def _draw_growth(axes: Axes, dispersion: Dispersion, k2: np.ndarray, leading: np.ndarray) -> None:
    limit, oscillates = float(k2[-1]), _oscillates(leading)
    axes.set(xlabel="k²", ylabel="growth rate")
    axes.axhline(0, color=GREY, linewidth=0.8)
    for part, style, name in ((~oscillates, "-", "stationary"), (oscillates, "--", "oscillating")):
        if part[1:].any():
            joined = part | np.append(part[1:], False)
            axes.plot(k2, np.where(joined, leading.real, np.nan), style, color=BLUE, label=name)
    bands = [(low, high) for low, high in dispersion.bands if low < limit and high > 0]
    for low, high in bands:
        name = f"unstable: {low:.4g} to {high:.4g}".replace("inf", "∞")
        if len(bands) > _NAMED_BANDS:
            name = "unstable bands" if (low, high) == bands[0] else ""
        shade_band(axes, (low, high), limit, name)
    uniform = float(dispersion.growth(0.0))
    if k2[0] > 0:
        axes.plot(0, uniform, "s", color=BLUE, clip_on=False, label="uniform mode")
    fastest, rate = dispersion.fastest
    if dispersion.bands and fastest <= limit:
        axes.plot(fastest, rate, "o", color=RED, clip_on=False, label=f"fastest: {fastest:.4g}")
    if dispersion.bands and 0 < rate < np.inf:
        lowest = max(min(leading.real.min(), 0) - 0.2 * rate, -_DEEPEST * rate)
        axes.set_ylim(min(lowest, uniform - 0.2 * rate) if k2[0] > 0 else lowest, 2 * rate)
    axes.set_xlim(0, limit)
    axes.legend(fontsize="small", framealpha=0.85, edgecolor="none")


def shade_band(axes: Axes, band: Band, k2_limit: float, name: str) -> None:
    axes.axvspan(band[0], min(band[1], k2_limit), color=ORANGE, alpha=0.2, linewidth=0, label=name)


def noise_figure(
    name: str, noise: "NoiseSpectrum", measured: dict[str, Any] | None = None
) -> Figure:
    """Draw the spectrum. ``measured`` is the entry ``noise`` of a run's summary."""
    figure, axes = one_panel(None, 7.2, 4.2)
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
        texts.append(label(f"{species}: linear noise"))
        if peak := noise.peaks[species]:
            axes.axvline(peak["k2"] or 0.0, color=colour, linestyle=":", linewidth=1)
        if measured and species in spectra:
            values, errors = (spectra[species][key] for key in ("measured", "error"))
            style: dict[str, Any] = {"color": colour, "markersize": 3.5, "elinewidth": 0.8}
            handles.append(axes.errorbar(measured["k2"], values, errors, fmt="o", **style))
            texts.append(label(f"{species}: measured"))
            in_box = spectra[species]["predicted"]
            if not np.allclose(np.interp(measured["k2"], k2, curve), in_box, _VISIBLE, 0):
                handles += axes.plot(measured["k2"], in_box, "--", color=colour, linewidth=1)
                texts.append(label(f"{species}: linear noise, in this box"))
    axes.set(xlabel="k²", ylabel="variance of a mode", xlim=(0, 1.02 * k2[-1]))
    axes.set_title(label(f"{name}: the spectrum of the fluctuations"), fontsize="medium")
    if handles:
        axes.set_yscale("log")
        axes.legend(handles, texts, fontsize="small", framealpha=0.85, edgecolor="none")
    else:
        axes.text(0.5, 0.5, "no wave decays", ha="center", color=GREY, transform=axes.transAxes)
    return figure
