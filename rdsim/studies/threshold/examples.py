"""A run on each side of the threshold, to show the two fates."""

from dataclasses import dataclass

import numpy as np

from rdsim.base.errors import RdsimError
from rdsim.model.scenario.model import Scenario
from rdsim.simulation.problem import simulated_parts
from rdsim.simulation.simulation import UncheckedSimulation
from rdsim.studies.threshold.census import Array, Census, fields, planned_end

_FADED = 0.01  # of the greatest density: a population below this has been seen to die
_LONGEST = 64  # times time.end
_COUNTS = 100
_PER_SEASON = 32  # counts
_MOST_COUNTS = 2000


@dataclass(frozen=True, eq=False)
class Example:
    """One species' course at one value of the parameter.

    Attributes:
        value: Of the varied parameter.
        fate: "dies", "persists" or "undecided".
        times: Evenly spaced, shape (time,).
        means: The mean density over the habitat, shape (time,).
        sections: The density along x through the centre of the population, shape (time, x).
        length: Of the domain along x.
    """

    value: float
    fate: str
    times: Array
    means: Array
    sections: Array
    length: float


def time_to_fade(scenario: Scenario, name: str) -> float:
    """Return how long a population takes to all but vanish."""
    census, time, greatest = Census(scenario), 0.0, 0.0
    with UncheckedSimulation(scenario) as simulation:
        for time, _ in census.schedule():
            try:
                simulation.advance_to(scenario.clock(time))
            except RdsimError:
                break
            peak = float(np.nanmax(fields(simulation)[name]))
            greatest = max(greatest, peak)
            if peak <= _FADED * greatest or time > _LONGEST * planned_end(scenario):
                break
    return time


def record(scenario: Scenario, name: str, duration: float, value: float, fate: str) -> Example:
    """Record a run up to ``duration``, or to a blow-up before it."""
    seasons = duration / (Census(scenario).period or np.inf)
    counts = int(np.clip(_PER_SEASON * seasons, _COUNTS, _MOST_COUNTS))
    times, means, sections = (
        np.linspace(scenario.clock(0), scenario.clock(duration), counts + 1),
        [],
        [],
    )
    with UncheckedSimulation(scenario) as simulation:
        row = _central_row(fields(simulation)[name])
        for time in times:
            try:
                simulation.advance_to(time)
            except RdsimError:
                break
            field = fields(simulation)[name]
            means.append(np.nanmean(field))
            sections.append(field[row].copy())
    kept = times[: len(means)]
    length = simulated_parts(scenario)[0].size[0]
    return Example(value, fate, kept, np.array(means), np.array(sections), length)


def _central_row(field: Array) -> tuple[int, ...]:
    """Return the indices in z and y of the row along x that holds most of the population."""
    totals = np.nansum(np.abs(field), axis=-1)
    fullest = np.argwhere(totals >= totals.max())
    return tuple(fullest[len(fullest) // 2])
