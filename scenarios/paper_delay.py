"""Make every formula, table and figure of a paper on consumers that move by memory.

The consumers v climb the gradient of the resource u as it was a time tau ago.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

import rdsim

OUT = Path("outputs/paper-delay")
plt.rcParams["font.size"] = 9

MODEL = {
    "name": "memory",
    "species": {
        "u": {
            "equation": "d11*Δu + u*(1 - u/a) - b*u*v/(1 + u)",
            "initial": "u_eq + 0.02*cos(x/2) + 0.02*cos(x)",
        },
        "v": {
            "equation": "d22*Δv - d21*div(v*grad(delay(u, tau))) - c*v + b*u*v/(1 + u)",
            "initial": "v_eq",
        },
    },
    "parameters": {"a": 1, "b": 0.3, "c": 0.1, "d11": 0.6, "d22": 0.8, "d21": 3.6, "tau": 8},
    "domain": {"size": ["2*pi"]},
    "time": {"end": 600, "frames": 600},
}


def panels(count, height, **options):
    """Return a figure as wide as a page, and a row of lettered axes."""
    figure, axes = plt.subplots(1, count, figsize=(7.2, height), layout="constrained", **options)
    for letter, panel in zip("abcd", axes, strict=False):
        panel.set_title(f"({letter})", loc="left")
    return figure, axes


def save(figure, name):
    rdsim.save_figure(figure, OUT / f"{name}.pdf", dpi=300)


def table(rows, name):
    pd.json_normalize(rows).to_csv(OUT / f"{name}.csv", index=False, float_format="%.7g")


# The formulas, as theory.tex: equilibria, characteristic equation and critical delay.
theory = rdsim.analyze(MODEL, symbolic=True)
theory.save(OUT, formats=[])

# The delay at which each mode starts to oscillate, and in which direction it bifurcates.
along_tau = rdsim.bifurcate(MODEL, {"tau": (0, 12)}, modes=4)
plane = rdsim.bifurcate(MODEL, {"d21": (2, 7), "tau": (0, 12)}, modes=4)
(meeting,) = (point for point in plane.points if "normal_form" in point.details)
columns = ("kind", "parameters", "mode", "period", "criticality", "lyapunov", "frequencies")
points = [*along_tau.points, meeting]
table([{key: p.to_dict().get(key) for key in columns} for p in points], "table-1-bifurcations")

figure, axes = panels(2, 3.3)
theory.plot(axes[0], vary={"tau": [3, 5, 8]})
for mode in (1, 2):  # the habitat's own waves
    axes[0].axvline((mode / 2) ** 2, color="grey", linewidth=0.6, linestyle=":")
along_tau.plot(axes[1], species="u")
save(figure, "figure-1-dispersion-and-onsets")

figure, axes = panels(2, 4.2)
plane.plot(axes[0])
plane.plot_normal_form(meeting, axes[1])
save(figure, "figure-2-regions")

# A stable state, and oscillations of the first and the second mode.
cases = [{"d21": 3.6, "tau": 3}, {"d21": 3.6, "tau": 8}, {"d21": 6, "tau": 2.3}]
runs = [
    rdsim.simulate(rdsim.load(MODEL, **case), OUT / f"run-{number}", overwrite=True)
    for number, case in enumerate(cases, 1)
]
figure, axes = panels(3, 2.4)
for panel, run, first in zip(axes, runs, (0, 520, 520), strict=True):
    run.plot_space_time("u", between=(first, first + 80), ax=panel)
save(figure, "figure-3-space-time")

figure, axes = panels(2, 3, subplot_kw={"projection": "3d"})
for panel, run in zip(axes, runs[1:], strict=True):
    run.plot_surface("v", between=(550, 600), ax=panel)
save(figure, "figure-4-surfaces")
save(runs[1].plot_snapshots([576, 582, 588, 594]), "figure-5-profiles")

rows = [
    case
    | {"predicted": plane.regions.at(**case), "growth rate": run.theory.reference.habitat_growth}
    | {key: run.summary["pattern"][key] for key in ("regime", "period")}
    for case, run in zip(cases, runs, strict=True)
]
table(rows, "table-2-runs")
