"""Under a strong Allee effect a large colony invades, and a small one of the same density fails."""

import rdsim

for name, radius in (("invasion", 5), ("failed-invasion", 2)):
    changes = {
        "name": name,
        "species.N.initial": f"K/(1 + exp(2*(sqrt((x - 30)^2 + (y - 30)^2) - {radius})))",
        "domain.size": [60, 60],
        "time.end": 70,
    }
    scenario = rdsim.load("allee-multiplicative", **changes)
    run = rdsim.simulate(scenario, f"outputs/{name}", overwrite=True)
    run.print()
    run.render()

# Along a line, the front's speed can be read off: (1 - 2m)/√2 = 0.3536.
line = {"name": "front", "species.N.initial": "x < 15", "domain.size": [60], "domain.cells": None}
run = rdsim.simulate(rdsim.load("allee-multiplicative", **line), "outputs/front", overwrite=True)
run.print()
run.render()
