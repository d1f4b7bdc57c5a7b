"""Garvie's predator-prey spirals (2007) and Pearson's Gray-Scott pattern (1993)."""

import rdsim

for name in ("rosenzweig-macarthur", "gray-scott"):
    run = rdsim.simulate(name, f"outputs/{name}", overwrite=True)
    run.print()
    run.render()
