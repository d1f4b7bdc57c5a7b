"""The growth rate of a rare population, measured in the solver.

A population far below every density that matters obeys a linear equation, and in the end grows as
exp(λt), where λ is that equation's principal eigenvalue or Floquet exponent. Thinning it back after
each count keeps it rare for as long as λ takes to show: this is the power method.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from rdsim.model.expressions.linear import ONE
from rdsim.model.expressions.numeric import compute
from rdsim.model.expressions.operators import when_uniform
from rdsim.model.scenario.loading import load
from rdsim.model.scenario.model import Scenario
from rdsim.simulation.simulation import Simulation, UncheckedSimulation
from rdsim.studies.threshold.census import Array, Census, fields, has_seasons, planned_end
from rdsim_kernels.trees import leaves

_THINNED = 1e-9  # of the density at the start
_GREATEST_GAIN = 1e4  # between two counts; a population that gains more may not have stayed rare
_UNTHINNED = 1e6
_SETTLED = 0.02  # the relative difference between the estimates of a rate that has shown
_LONGEST = 256  # times time.end
_MOST_STAGES = 6  # species that are tried as one population
_TRIAL_POINTS = 64


def life_stages(scenario: Scenario, name: str) -> tuple[str, ...] | None:
    """The fewest species, with this one, that stay absent once all of them are: the exposed with
    the infectious, the young with the adults. None if it always comes back, as by immigration."""
    others = [other for other in scenario.species_names if other != name]
    sizes = range(min(len(others) + 1, _MOST_STAGES))
    groups = ((name, *rest) for n in sizes for rest in itertools.combinations(others, n))
    return next((group for group in groups if _stay_absent(scenario, group)), None)


def _stay_absent(scenario: Scenario, group: Sequence[str]) -> bool:
    random, names = np.random.default_rng(0), scenario.species_names
    absent = {("species", names.index(name)): 0.0 for name in group}
    formulas = [species.reaction for species in scenario.species if species.name in group]
    formulas += [e for ev in scenario.events for i, e in ev.changes.items() if names[i] in group]
    for formula in formulas:
        tree = scenario.expand(when_uniform(formula, ONE))
        anywhere = {
            leaf: random.lognormal(0, 3, _TRIAL_POINTS) for leaf in sorted(leaves(tree), key=str)
        }
        rates = compute(tree, anywhere | scenario.parameter_leaves | absent)
        if np.nan_to_num(rates).any():
            return False
    return True


def rate_when_rare(scenario: Scenario, stages: Sequence[str]) -> float | None:
    """λ of these species, among the others as those settle without them. None if it does not show.

    The scenario is complete, so that the rate is that of a trial's own grid.
    """
    residents = [name for name in scenario.species_names if name not in stages]
    end, forced = planned_end(scenario), has_seasons(scenario)
    # A delay's past cannot be thinned, so there the population starts rarer and is left alone.
    leeway, least = (_UNTHINNED, _UNTHINNED**-2) if scenario.delays else (1.0, 0.0)
    with UncheckedSimulation(scenario) as unseeded:
        start = fields(unseeded)
    density = _THINNED * _peak(start, stages) / leeway
    seeded = density * _within_reach(scenario, start, stages).astype(float)
    with _seeded(scenario, stages, seeded) as simulation:
        census, removed = Census(scenario), 0.0
        census.count(0.0, fields(simulation), {})
        for time, due in census.schedule():
            simulation.advance_to(scenario.clock(time))
            state = fields(simulation)
            gain = _peak(state, stages) / density
            if not least < gain < _GREATEST_GAIN * leeway or time > _LONGEST * end:
                break
            census.count(time, state, dict.fromkeys(stages, removed))
            if abs(math.log10(gain)) > 1 and not scenario.delays:
                simulation.set_state(**{name: state[name] / gain for name in stages})
                removed += math.log(gain)
            if due and (time >= end or (not forced and all(map(census.is_at_rest, residents)))):
                rate = _settled_rate(census, stages[0])
                if rate is not None:
                    return rate
    return None


def _seeded(scenario: Scenario, stages: Sequence[str], field: Array) -> Simulation:
    if scenario.delays:
        initial = field if scenario.domain else field.item()
        return UncheckedSimulation(
            load(scenario, **{f"species.{name}.initial": initial for name in stages})
        )
    simulation = UncheckedSimulation(scenario)
    simulation.set_state(**dict.fromkeys(stages, field))
    return simulation


def _peak(state: dict[str, Array], stages: Sequence[str]) -> float:
    return max(float(np.nanmax(np.abs(state[name]))) for name in stages)


def _settled_rate(census: Census, name: str) -> float | None:
    """The peak grows like the mean only once the population has taken its final shape."""
    rate = census.growth(census.log_means[name])
    others = (census.growth(census.log_peaks[name]), census.growth(census.log_means[name], True))
    return rate if all(abs(other - rate) < _SETTLED * abs(rate) for other in others) else None


def _within_reach(
    scenario: Scenario, start: dict[str, Array], stages: Sequence[str]
) -> NDArray[np.bool_]:
    """Return the islands on which the population starts; its own cells if it does not diffuse.

    Seeded all over these, a distant refuge counts at once, however long the way to it is.
    """
    from scipy import ndimage

    present = np.any([np.abs(start[name]) > 0 for name in stages], axis=0)
    own = (species for species in scenario.species if species.name in stages)
    if all(scenario.constant(d) == 0 for species in own for d in species.diffusion.values()):
        return present
    islands, _ = ndimage.label(np.isfinite(start[stages[0]]))
    return np.isin(islands, islands[present])
