"""Put a bifurcation analysis together: seeds, then branches, then cycles or curves."""

import itertools

import numpy as np

from rdsim.model.scenario.model import Scenario
from rdsim.theory.dynamics.bifurcation_curves import BifurcationCurves
from rdsim.theory.dynamics.branches import EquilibriumBranches, Event
from rdsim.theory.dynamics.confirmation import add_bifurcation, add_branch
from rdsim.theory.dynamics.continuation import CurvePoint
from rdsim.theory.dynamics.continuum import add_continuum
from rdsim.theory.dynamics.criteria import growth_rates
from rdsim.theory.dynamics.cycle_branches import CycleBranches
from rdsim.theory.dynamics.cycle_search import CycleSearch
from rdsim.theory.dynamics.equilibrium_curves import with_events
from rdsim.theory.dynamics.onsets import Onsets
from rdsim.theory.dynamics.orbits import Flow
from rdsim.theory.dynamics.records import DiagramBuilder
from rdsim.theory.dynamics.seeds import Ranges, find_seeds
from rdsim.theory.dynamics.spatial_terms import onsets_for

# Shares of a range. They are not round, because models tend to be degenerate at round values.
_LINE = (0.487, 0.0013, 0.9987, 0.163, 0.331, 0.659, 0.829)
_CYCLE_SEARCHES = 3  # the first so many of the above
_PLANE = (0.367, 0.683, 0.0113, 0.9887)
_WIDE, _BESIDE = 10, 1.013  # a range so many times the scenario's own value is searched there too
_CLEARLY = 1e-8  # of the fastest rate: a state that decays more slowly is at a bifurcation itself


def in_one_parameter(scenario: Scenario, ranges: Ranges, cycles: bool) -> DiagramBuilder:
    own = _own_share(scenario, ranges)
    builder, seeds, samples = find_seeds(scenario, ranges, [(share,) for share in (*_LINE, *own)])
    field, onsets = builder.field, onsets_for(builder, samples)
    branches = EquilibriumBranches(builder, onsets, seeds, field.n)
    for path, events in zip(branches.paths, branches.events, strict=True):
        _record(builder, onsets, path, events)
    add_continuum(builder, samples)
    if cycles and not onsets.is_delayed and field.n - len(samples[0].conservation.matrix) > 1:
        families = CycleBranches(builder)
        isolated = field.conserved == len(samples[0].conservation.matrix)
        for share in (*_LINE[:_CYCLE_SEARCHES], *own) if isolated else ():
            states = [z[:-1] for z in seeds if z[-1] == share]
            for cycle in CycleSearch(Flow(field, [share]), states).cycles:
                families.include(cycle)
    return builder


def in_two_parameters(scenario: Scenario, ranges: Ranges) -> DiagramBuilder:
    """Curves start from the bifurcations on a few lines across the plane, both ways."""
    shares = list(itertools.product(_PLANE, repeat=2))
    builder, seeds, samples = find_seeds(scenario, ranges, shares)
    field, onsets = builder.field, onsets_for(builder, samples)
    curves = BifurcationCurves(builder, onsets)
    for share, (varied, fixed) in itertools.product(_PLANE, [(0, 1), (1, 0)]):
        on_line = [z for z in seeds if z[field.n + fixed] == share]
        branches = EquilibriumBranches(builder, onsets, on_line, field.n + varied)
        for kind, _, node in itertools.chain(*branches.events):
            curves.include(kind, node.y)
    return builder


def _own_share(scenario: Scenario, ranges: Ranges) -> list[float]:
    ((name, (low, high)),) = ranges.items()
    value = _BESIDE * scenario.parameters[name]
    wide = value and low < value < high and high - low > _WIDE * abs(value)
    return [(value - low) / (high - low)] if wide else []


def _record(
    builder: DiagramBuilder, onsets: Onsets, path: list[CurvePoint], events: list[Event]
) -> None:
    field = builder.field
    # A state that is unstable already has no threshold to cross.
    events = [
        event
        for event in events
        if event.kind not in ("turing", "wave") or onsets.is_stable(event.node.y, _CLEARLY)
    ]
    for event in events:
        add_bifurcation(builder, onsets, event.kind, event.node.y)
    points, ahead = with_events(path, [event[1:] for event in events])
    for z in ahead.T:
        if np.isnan(growth_rates(field, z)[0]):
            builder.note(
                f"There is no Jacobian at {field.place(z)}, so that branch counts as unstable, "
                "though it may attract."
            )
            break
    rows = [(z, onsets.is_stable(z)) for z in ahead.T]
    values = {
        "stable": np.array([stable for _, stable in rows]),
        "turing": np.array([stable and onsets.turing_test(z) < 0 for z, stable in rows]),
        "wave": np.array([stable and onsets.wave_growth(z) > 0 for z, stable in rows]),
    }
    add_branch(builder, "equilibrium", points, values)
