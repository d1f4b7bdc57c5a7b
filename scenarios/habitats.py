"""The Allee model in a lake with an island, on ground that changes, and in three dimensions."""

import rdsim

SHORE = "((x - 31)/28)^2 + ((y - 31 - 7*sin(x/9))/19)^2 < 1 + 0.15*sin(x/3)*cos(y/4)"
ISLAND = "(x - 38)^2 + (y - 25)^2 < 20"
HABITATS = {
    "lake": {"domain.mask": f"({SHORE})*(1 - ({ISLAND}))"},
    "gradient": {"s": "1.7 + 1.6*(x/(40*pi))^1.5", "domain.size": ["40*pi", "10*pi"]},
    "cube": {"s": 3, "domain.size": [18, 18, 18], "time.end": 1500, "time.frames": 30},
}

for name, changes in HABITATS.items():
    scenario = rdsim.load("allee", name=name, **changes)
    run = rdsim.simulate(scenario, f"outputs/{name}", overwrite=True)
    run.print()
    run.render()
