"""Follow the Allee model's patterns as the Allee effect q strengthens: where they start, where
they overlap with the uniform state, and how long they outlast it."""

import math

import rdsim

FOLDER = "outputs/allee-branches"

well_mixed = rdsim.bifurcate("allee", {"q": (0.3, 0.8)})
well_mixed.print()
turing = next(point for point in well_mixed.points if point.kind == "turing")
critical = rdsim.analyze(rdsim.load("allee", **turing.parameters)).reference
wavelength = 2 * math.pi / math.sqrt(critical.k2_max)

# The least rectangle that holds both stripes and hexagons of the critical wavelength.
cell = rdsim.load("allee", **{"domain.size": [wavelength, wavelength / math.sqrt(3)]})
plane = rdsim.branches(cell, {"q": (0.32, 0.38)}, max_branches=3)
plane.print()
plane.save(f"{FOLDER}/plane")
fold = min(point.value for point in plane.points if point.kind == "fold")
print(f"Hysteresis: holes and the uniform state are both stable for q from {fold:.5f}", end=" ")
print(f"to {turing.parameters['q']:.5f}.")

line = rdsim.branches(rdsim.load("allee", **{"domain.size": [4 * math.pi]}), {"q": (0.3, 0.8)})
line.print()
line.save(f"{FOLDER}/line")

balloon = rdsim.balloon("allee", {"q": (0.3, 0.7)}, wavelengths=(2, 16))
balloon.print()
balloon.save(FOLDER)

# At q = 0.54 the well-mixed populations die out. Stripes stay.
stable = [state for state in line.states if state.stable]
stripes = line.scenario_at(min(stable, key=lambda state: abs(state.value - 0.54)), q=0.54)
mixed = rdsim.load(stripes, **{"species.u.initial": "1.01*u_eq", "species.v.initial": "v_eq"})
for name, scenario in (("stripes", stripes), ("a uniform start", rdsim.load(mixed, d1=1))):
    series = rdsim.simulate(scenario).series_table
    print(f"From {name}, the mean prey density ends at {series['u_mean'][-1]:.3g}.")
