"""Competition at a distance, delays, and a pattern that only noise keeps alive."""

import rdsim

NAMES = ("nonlocal-fisher", "allee-nonlocal", "hutchinson", "delayed-predator-prey", "allee-noise")

for name in NAMES:
    run = rdsim.simulate(name, f"outputs/{name}", overwrite=True)
    run.print()
    run.render()

# The delay at which the predator and its prey begin to cycle.
rdsim.bifurcate("delayed-predator-prey", {"tau": (0.2, 2.5)}).print()
