"""Draw the bifurcation diagrams of the built-in models, in one parameter and in two."""

from pathlib import Path

import rdsim

DIAGRAMS = [
    ("allee", {"q": (0.2, 0.7)}),
    ("allee", {"s": (1, 6)}),
    ("allee", {"q": (0.2, 0.7), "s": (1, 6)}),
    ("allee-holling", {"m": (0.1, 0.5)}),
    ("gause-immigration", {"C": (0.06, 1.2)}),
    ("leslie-gower-allee", {"S": (0.04, 0.06)}),
    ("leslie-gower-allee", {"Q": (0.25, 0.262)}),
    ("leslie-gower-allee", {"Q": (0.25, 0.262), "S": (0.01, 0.12)}),
    ("brusselator", {"a": (0.5, 4), "b": (1, 10)}),
    ("gray-scott", {"k": (0.02, 0.07), "F": (0.002, 0.12)}),
]

for model, ranges in DIAGRAMS:
    diagram = rdsim.bifurcate(model, ranges)
    diagram.print()
    diagram.save(Path("outputs/bifurcations") / model)
