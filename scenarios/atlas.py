"""The patterns of the Allee model over the predator's gain s and the size q of the effect."""

import numpy as np

import rdsim

scenario = rdsim.load("allee", l=8, **{"time.frames": 30})
values = {"s": [1.5, 1.75, 1.9, 2, 2.5, 3, 4, 5, 6], "q": np.linspace(0.3, 0.5, 5)}
rdsim.sweep(scenario, values, out="outputs/atlas", overwrite=True).print()
