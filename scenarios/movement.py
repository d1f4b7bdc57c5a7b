"""Animals that move with purpose: taxis, crowding, currents, and a term of fourth order."""

import rdsim

NAMES = (
    "keller-segel",
    "allee-taxis",
    "skt",
    "klausmeier",
    "drift-paradox",
    "porous-fisher",
    "swift-hohenberg",
)

for name in NAMES:
    run = rdsim.simulate(name, f"outputs/{name}", overwrite=True)
    run.print()
    run.render()

# The shortest reach that holds a population against the current.
rdsim.threshold("drift-paradox", {"l": (0.5, 4)}).print()
