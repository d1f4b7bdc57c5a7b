"""Draw the phase portraits of the predator-prey models with an Allee effect."""

from pathlib import Path

import rdsim

PORTRAITS = {
    "allee": {
        "cycle": {"q": 0.45},
        "three-coexistence-states": {"q": 0.6, "c": 0.2},
    },
    "allee-holling": {
        "cycle": {"a": 0.7, "b": 0.4, "m": 0.23},
        "stable-focus": {"a": 0.7, "b": 0.4, "m": 0.22},
        "bistable": {"a": 0.5, "b": 0.7, "m": 0.71},
        "extinction": {"a": 0.5, "b": 0.6, "m": 0.61},
    },
    "gause-immigration": {
        "stable-node": {"C": 0.15, "M": 0.01, "E": 0.1},
        "cycle": {"C": 0.5, "M": 0.05, "E": 0.001},
        "slow-spiral": {"C": 0.5, "M": 0, "E": 0.001},
        "stable-focus": {"C": 0.39, "M": 0, "E": 0.2},
    },
    "leslie-gower-allee": {"unstable-cycle": {}},
}
FOLDER = Path("outputs/portraits")

for model, cases in PORTRAITS.items():
    for case, parameters in cases.items():
        name = f"{model}-{case}"
        portrait = rdsim.phase(rdsim.load(model, name=name, **parameters))
        portrait.print()
        portrait.save(FOLDER / name)

close_up = rdsim.phase("leslie-gower-allee", window={"u": (0.4, 0.58), "v": (0.5, 0.66)})
close_up.save(FOLDER / "leslie-gower-allee-close-up")
