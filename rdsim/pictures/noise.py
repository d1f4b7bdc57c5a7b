"""The linear-noise spectrum, and a run's measured one over it."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure

from rdsim.pictures.figures import GREY, PALETTE, label, one_panel

if TYPE_CHECKING:
    from rdsim.theory.noise import NoiseSpectrum

_VISIBLE = 0.15  # a relative difference


def noise_figure(
    name: str, noise: "NoiseSpectrum", measured: dict[str, Any] | None = None
) -> Figure:
    """``measured`` is the entry ``noise`` of a run's summary."""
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
