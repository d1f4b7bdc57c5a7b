"""Put a bifurcation analysis together: seeds, then branches, then cycles or curves."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from rdsim.base.errors import InputError
from rdsim.model.expressions.numeric import compute
from rdsim.model.expressions.operators import operators_in
from rdsim.model.scenario.model import Scenario
from rdsim.theory.analysis.linear_terms import linear_terms
from rdsim.theory.analysis.theory import left_out, of_waves
from rdsim.theory.dynamics.bifurcation_curves import BifurcationCurves
from rdsim.theory.dynamics.branches import EquilibriumBranches, Event
from rdsim.theory.dynamics.confirmation import add_bifurcation, add_branch
from rdsim.theory.dynamics.continuation import CurvePoint
from rdsim.theory.dynamics.continuum import add_continuum
from rdsim.theory.dynamics.criteria import growth_rates
from rdsim.theory.dynamics.cycle_branches import CycleBranches
from rdsim.theory.dynamics.cycle_search import CycleSearch
from rdsim.theory.dynamics.equilibrium_curves import with_events
from rdsim.theory.dynamics.level_set import fitted
from rdsim.theory.dynamics.mode_onsets import MODES, ModeOnsets
from rdsim.theory.dynamics.onsets import Onsets
from rdsim.theory.dynamics.orbits import Flow
from rdsim.theory.dynamics.records import DiagramBuilder
from rdsim.theory.dynamics.seeds import Ranges, Sample, find_seeds
from rdsim.theory.dynamics.vector_field import Array
from rdsim.theory.dynamics.wave_onsets import WaveOnsets

# Shares of a range. They are not round, because models tend to be degenerate at round values.
_LINE = (0.487, 0.0013, 0.9987, 0.163, 0.331, 0.659, 0.829)
_CYCLE_SEARCHES = 3  # the first so many of the above
_PLANE = (0.367, 0.683, 0.0113, 0.9887)
_WIDE = 10  # a range so many times the scenario's own value is also searched near that value
_BESIDE = 1.013  # factor on that value, which may itself be degenerate
_CLEARLY = 1e-8  # of the fastest rate: a state that decays more slowly is at a bifurcation itself


def check_delays(scenario: Scenario, ranges: Ranges) -> None:
    """No delay may be negative at a corner of the ranges."""
    for tau, ends in itertools.product(scenario.delays, itertools.product(*ranges.values())):
        varied = {("parameter", name): end for name, end in zip(ranges, ends, strict=True)}
        value = compute(scenario.expand(tau, list(ranges)), scenario.parameter_leaves | varied)
        if value < 0:
            where = ", ".join(f"{name} = {end:g}" for name, end in zip(ranges, ends, strict=True))
            raise InputError(
                f"vary: a delay is {value:g} at {where}. Give a range in which it is not negative."
            )


def onsets_for(builder: DiagramBuilder, samples: Sequence[Sample]) -> Onsets:
    field = builder.field
    kinetics = field.original.kinetics
    scenario, kind = kinetics.scenario, kinetics.scenario.kind
    domains = {sample.scenario.domain.size for sample in samples if sample.scenario.domain}
    if len(domains) > 1 and any(operators_in(s.rate, ("integral",)) for s in scenario.species):
        raise InputError(
            "vary: the size of the domain varies, and with it every integral(...). Write that as "
            "the area times mean(...)."
        )
    if not kind.why_not_reaction_diffusion or linear_terms(kinetics).is_diffusion:
        onsets = Onsets(field)
    elif kind.has_delay or linear_terms(kinetics).has_mean:
        onsets = ModeOnsets(field, _box(builder, samples))
    else:
        onsets = WaveOnsets(field)
    if onsets.obstacle:
        builder.note(f"Turing thresholds are left out: {onsets.obstacle}.")
    if reason := kind.why_no_orbits:
        builder.note(
            f"Cycles, the criticality of Hopf points and the points that need either are left "
            f"out, because {reason}."
        )
    for note in (*left_out(scenario), *of_waves(scenario)):
        builder.note(note)
    return onsets


def _box(builder: DiagramBuilder, samples: Sequence[Sample]) -> Callable[[Array], Array] | None:
    """The sides as a function of a point, if the Hopf points of the box's modes can be found."""
    kinetics = builder.field.original.kinetics
    scenario, terms = kinetics.scenario, linear_terms(kinetics)
    if not terms.is_spatial:
        return None
    reason = scenario.kind.why_no_box_modes or scenario.kind.why_no_modes
    if len(kinetics.free) > 1:
        reason = "two parameters vary"
    elif scenario.domain and not all(scenario.domain.periodic[a] for a in terms.odd_axes):
        reason = reason or "a current meets a wall"
    if not reason:
        sizes = np.array([s.scenario.domain.size for s in samples if s.scenario.domain])
        formulas = fitted(kinetics, np.array([sample.setting for sample in samples]), sizes)
        if formulas is not None:
            builder.note(
                f"Hopf points are those of the uniform mode and the box's next {MODES - 1}. "
                "Turing and wave points are those of an unbounded domain."
            )
            return kinetics.numeric(formulas)
        reason = "the domain's size is no simple function of what is varied"
    builder.note(f"Hopf points are those of the uniform mode alone, because {reason}.")
    return None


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
