"""Choose the test functions that suit a scenario's terms, and say what a diagram leaves out."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from rdsim.base.errors import InputError
from rdsim.model.expressions.numeric import compute
from rdsim.model.expressions.operators import operators_in
from rdsim.model.scenario.model import Scenario
from rdsim.theory.analysis import coverage
from rdsim.theory.analysis.linear_terms import linear_terms
from rdsim.theory.dynamics.level_set import fitted
from rdsim.theory.dynamics.mode_onsets import MODES, ModeOnsets
from rdsim.theory.dynamics.onsets import Onsets
from rdsim.theory.dynamics.records import DiagramBuilder
from rdsim.theory.dynamics.seeds import Ranges, Sample
from rdsim.theory.dynamics.vector_field import Array
from rdsim.theory.dynamics.wave_onsets import WaveOnsets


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
    for note in (*coverage.left_out(scenario), *coverage.of_waves(scenario)):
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
