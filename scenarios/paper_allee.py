"""Make every formula, table and figure of a paper on Turing patterns in the Allee model."""

from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

import rdsim

OUT = Path("outputs/paper-allee")
plt.rcParams["font.size"] = 9


def panels(height, rows=1):
    """Return a figure as wide as a page, and its lettered axes, two in a row."""
    figure, axes = plt.subplots(rows, 2, figsize=(7.2, height), layout="constrained")
    for letter, panel in zip("abcd", axes.flat, strict=False):
        panel.set_title(f"({letter})", loc="left")
    return figure, axes.ravel()


def save(figure, name):
    rdsim.save_figure(figure, OUT / f"{name}.pdf", dpi=300)


def table(rows, name):
    pd.json_normalize(rows).to_csv(OUT / f"{name}.csv", index=False, float_format="%.7g")


# The formulas, as theory.tex: equilibria, Jacobian, Turing conditions, band and thresholds.
theory = rdsim.analyze("allee", symbolic=True)
theory.save(OUT, formats=[])

# The kinetics: a cycle under a weak Allee effect, and bistability under a strong one.
figure, axes = panels(4.8)
for panel, change in zip(axes, ({"q": 0.45}, {"q": 0.51, "c": 0.3}), strict=True):
    rdsim.phase(rdsim.load("allee", **change)).plot(panel)
save(figure, "figure-1-phase-portraits")

along_q = rdsim.bifurcate("allee", {"q": (0.25, 0.49)})
save(along_q.plot(), "figure-2-bifurcations")

# Where diffusion destabilises the state, and what is stable beside the Turing-Hopf point.
plane = rdsim.bifurcate("allee", {"q": (0.25, 0.49), "d2": (0.1, 1.5)})
(meeting,) = (point for point in plane.points if point.kind == "turing-hopf")
figure, axes = panels(4.2)
plane.plot(axes[0])
plane.plot_normal_form(meeting, axes[1])
save(figure, "figure-3-regions")

# The growth of waves, and the patterns that the amplitude equations select.
along_s = rdsim.bifurcate("allee", {"s": (1.2, 6)}, cycles=False)
along_d2 = rdsim.bifurcate(rdsim.load("allee", s=3), {"d2": (0.5, 0.7)}, cycles=False)
figure, axes = panels(3.3)
theory.plot(axes[0], vary={"s": [1.5, 1.75, 2, 3]})
along_d2.plot_normal_form(along_d2.points[0], axes[1])
save(figure, "figure-4-dispersion-and-amplitudes")

points = [*along_q.points, *along_s.points, *along_d2.points, *plane.points]
columns = ("kind", "parameters", "state", "k2", "period", "criticality")
table([{key: p.to_dict().get(key) for key in columns} for p in points], "table-1-bifurcations")
table([along_d2.points[0].details["amplitude_equations"]], "table-2-amplitude-equations")

# The simulations. Their error estimates and methods are in each run's report.html.
names = ["allee-holes", "allee-stripes", "allee-spots", "allee-strong"]
runs = [rdsim.simulate(rdsim.load(name, l=10), OUT / name, overwrite=True) for name in names]
figure, axes = panels(6.4, rows=2)
rows = []
for panel, run in zip(axes, runs, strict=True):
    run.plot(ax=panel)
    run.render(animation=None)
    state, pattern = run.theory.reference, run.summary["pattern"]
    rows.append(
        {key: run.scenario.parameters[key] for key in ("s", "q", "c")}
        | state.state
        | {"k1^2": state.band[0], "k2^2": state.band[1], "fastest k^2": state.k2_max}
        | {"pattern": pattern["kind"], "wavelength": pattern["wavelength"]}
    )
save(figure, "figure-5-patterns")
table(rows, "table-3-patterns")
save(runs[2].plot_snapshots([0, 150, 300, 3000]), "figure-6-snapshots")

# The solver's own growth rates, against the dispersion relation.
save(rdsim.verify("allee").plot(), "figure-7-verification")
