"""Animate the holes, stripes and spots of the Allee model, and its worms under a strong effect."""

import rdsim

for name in ("allee-holes", "allee-stripes", "allee-spots", "allee-strong"):
    run = rdsim.simulate(name, f"outputs/{name}", overwrite=True)
    run.print()
    run.render()
