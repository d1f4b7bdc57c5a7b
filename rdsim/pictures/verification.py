"""Measured growth rates over the dispersion curve."""

import math
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

from rdsim.pictures.dispersion import draw_dispersion
from rdsim.pictures.figures import GREEN, GREY, RED, label, new_figure
from rdsim.theory.analysis.theory import Theory

if TYPE_CHECKING:
    from rdsim.studies.verified import Verification


def verification_figure(result: "Verification", theory: Theory) -> Figure:
    figure = new_figure(7, 6)
    upper, lower = figure.subplots(2, sharex=True, height_ratios=(2.4, 1))
    k2, predicted, on_grid, measured = np.transpose(
        [(m.k2, m.predicted, m.on_grid, m.measured) for m in result.modes]
    )
    draw_dispersion(
        upper, theory.reference.dispersion if theory.reference else None, float(k2.max())
    )
    upper.plot(k2, measured, "o", color="black", markersize=4, fillstyle="none", label="measured")
    edges = [edge for edge in result.band_measured or () if 0 < edge < math.inf]
    if edges:
        upper.plot(
            edges,
            [0] * len(edges),
            "|",
            color=GREEN,
            markersize=16,
            markeredgewidth=2,
            label="measured edges",
        )
    upper.legend(fontsize="small", loc="best")
    upper.set(
        xlabel="", title=label(f"{theory.scenario.name}: {'passed' if result.passed else 'failed'}")
    )
    lower.axhline(
        result.tolerance * np.abs(predicted).max(), color=RED, linewidth=1, label="allowed"
    )
    lower.plot(k2, np.abs(measured - on_grid), ".", color="black", label="measured")
    if result.grid_error:
        lower.plot(
            k2, np.abs(on_grid - predicted), "x", color=GREY, markersize=4, label="the grid's own"
        )
    lower.set_yscale("log", nonpositive="mask")
    lower.set(xlabel="k²", ylabel="error in the rate")
    lower.legend(
        fontsize="small", ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False
    )
    return figure
