"""Put a bifurcation analysis together: seeds, then branches, then cycles or curves."""

import itertools
from collections.abc import Sequence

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
from rdsim.theory.dynamics.equilibrium_curves import columns, with_events
from rdsim.theory.dynamics.onsets import Growth, Onsets
from rdsim.theory.dynamics.orbits import Flow
from rdsim.theory.dynamics.own_modes import MOST_MODES, NoModes, own_modes
from rdsim.theory.dynamics.records import DiagramBuilder
from rdsim.theory.dynamics.regions import Lattice
from rdsim.theory.dynamics.seeds import Ranges, Sample, find_seeds
from rdsim.theory.dynamics.vector_field import Array

# Shares of a range. They are not round, because models tend to be degenerate at round values.
_LINE = (0.487, 0.0013, 0.9987, 0.163, 0.331, 0.659, 0.829)
_CYCLE_SEARCHES = 3  # the first so many of the above
_PLANE = (0.367, 0.683, 0.0113, 0.9887)
_WIDE = 10  # a range so many times the scenario's own value is also searched near that value
_BESIDE = 1.013  # factor on that value, which may itself be degenerate
_DEFAULT_MODES = 11  # besides the uniform one, where a delay or a mean makes modes matter
_FURTHER_LINES = 4  # that are searched where the regions have a border and no curve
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


def onsets_for(builder: DiagramBuilder, samples: Sequence[Sample], modes: int | None) -> Onsets:
    field = builder.field
    kinetics = field.original.kinetics
    scenario, kind = kinetics.scenario, kinetics.scenario.kind
    domains = {sample.scenario.domain.size for sample in samples if sample.scenario.domain}
    if len(domains) > 1 and any(operators_in(s.rate, ("integral",)) for s in scenario.species):
        raise InputError(
            "vary: the size of the domain varies, and with it every integral(...). Write that as "
            "the area times mean(...)."
        )
    if reason := kind.why_no_dispersion:
        builder.note(f"Turing thresholds are left out: {reason}.")
    if reason := kind.why_no_orbits:
        builder.note(
            f"Cycles, Bogdanov-Takens and fold-Hopf points are left out, because {reason}."
        )
    for note in (*left_out(scenario), *of_waves(scenario)):
        builder.note(note)
    terms, is_line = linear_terms(kinetics), len(kinetics.free) == 1
    by_default = terms.is_spatial and (terms.has_mean or (kind.has_delay and is_line))
    try:
        if modes:
            return Onsets(field, own_modes(field, samples, modes), in_habitat=True)
        # A mean is over the habitat, so its plane of two parameters is the habitat's too.
        if by_default and not (is_line and kind.why_no_box_modes):
            return Onsets(field, own_modes(field, samples, _DEFAULT_MODES), in_habitat=not is_line)
        reason = kind.why_no_box_modes if by_default else None
    except NoModes as error:
        if modes:
            raise InputError(
                f"modes: the habitat's own modes cannot be followed, because {error}. Leave it out "
                "for the onsets of an endless domain."
            ) from None
        reason = str(error)
    if reason:
        builder.note(f"Hopf points are those of the uniform mode alone, because {reason}.")
    return Onsets(field)


def in_one_parameter(
    scenario: Scenario, ranges: Ranges, cycles: bool, modes: int | None
) -> DiagramBuilder:
    own = _own_share(scenario, ranges)
    builder, seeds, samples = find_seeds(scenario, ranges, [(share,) for share in (*_LINE, *own)])
    field, onsets = builder.field, onsets_for(builder, samples, modes)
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


def in_two_parameters(scenario: Scenario, ranges: Ranges, modes: int | None) -> DiagramBuilder:
    """Curves start from the bifurcations on a few lines across the plane, both ways, and on
    further lines where the regions show that one is missing.
    """
    shares = list(itertools.product(_PLANE, repeat=2))
    builder, seeds, samples = find_seeds(scenario, ranges, shares)
    field, onsets = builder.field, onsets_for(builder, samples, modes)
    curves = BifurcationCurves(builder, onsets)
    states = list(seeds)

    def search(starts: list[Array], varied: int) -> None:
        branches = EquilibriumBranches(builder, onsets, starts, varied, curves.crossed)
        states.extend(node.y for path in branches.paths for node in path)
        for event in itertools.chain(*branches.events):
            curves.include(event.kind, event.node.y, event.onset)

    for share, (varied, fixed) in itertools.product(_PLANE, [(0, 1), (1, 0)]):
        search([z for z in seeds if z[field.n + fixed] == share], field.n + varied)
    if states:
        lattice, tried = Lattice(builder, onsets, np.transpose(states)), set()
        for _ in range(_FURTHER_LINES):
            for z, varied in lattice.unexplained(curves.points):
                line = (varied, *np.delete(z, varied)[field.n :])
                if line not in tried:
                    tried.add(line)
                    search([z], varied)
                    break
        builder.regions = lattice.regions()
        _note_unfollowed(builder, lattice.growth, lattice.points)
    curves.finish()
    return builder


def _note_unfollowed(builder: DiagramBuilder, growth: Growth, points: Array) -> None:
    if growth.unfollowed.any():
        mode = int(growth.unfollowed.max())
        place = builder.field.place(points[:, growth.unfollowed.argmax()])
        advice = f"Give --modes {mode}" if mode <= MOST_MODES else "Leave out --modes"
        builder.note(
            f"Shorter modes than those followed turn unstable first, as at {place}. Stability "
            f"counts them. {advice} to see their onsets."
        )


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
        if not event.onset
        or event.onset.mode is not None
        or onsets.is_stable(event.node.y[:, None], _CLEARLY)[0]
    ]
    for kind, _, node, onset in events:
        add_bifurcation(builder, onsets, kind, node.y, [onset] if onset else [])
    nodes, ahead = with_events(path, [(event.after, event.node) for event in events])
    for z in ahead.T:
        if np.isnan(growth_rates(field, z)[0]):
            builder.note(
                f"There is no Jacobian at {field.place(z)}, so that branch counts as unstable, "
                "though it may attract."
            )
            break
    stable, growth = onsets.is_stable(ahead), onsets.growth(ahead)
    values = {"stable": stable, "turing": stable & growth.turing, "wave": stable & growth.wave}
    domain = onsets.domain if (values["turing"] | values["wave"]).any() else None
    add_branch(builder, "equilibrium", columns(nodes), values, domain=domain)
    _note_unfollowed(builder, growth, ahead)
