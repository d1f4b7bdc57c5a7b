"""What a manager asks of an invasion: when it arrives, and how much of the habitat it occupies."""

import math
import numbers
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rdsim.base.errors import InputError, suggest
from rdsim.discretisation.habitat import Habitat
from rdsim.measurement.arrival import arrival_times
from rdsim.model.frames import Frames, MemoryFrames
from rdsim.model.scenario.model import Scenario
from rdsim.simulation.problem import Problem

Array = NDArray[np.float64]

_GLANCE = 2**16  # cells that suffice to tell an invasion
_FRAMES_GLANCED_AT = 20
_PRESENT = 0.01  # of the greatest density: cells that have held less do not set the level
_LEVEL = 0.1  # of the typical density behind the front
_MOST_AT_FIRST = 0.5  # of the habitat, for a species to count as invading the rest
_LEAST_GAIN = 1.5  # the factor by which both its range and its numbers must grow


class Invasion(NamedTuple):
    """A species that spread from a part of the habitat.

    Attributes:
        species: Its name.
        level: The density from which a cell counts as occupied, to one digit.
        reached: The part of the habitat's cells that it has occupied at some time.
    """

    species: str
    level: float
    reached: float


def find_invasion(frames: Frames, scenario: Scenario) -> Invasion | None:
    """Return the first species whose range and numbers both grew from a local start."""
    for index, species in enumerate(scenario.species):
        start = frames.thinned(0, index, _GLANCE)
        known = np.isfinite(start)
        if species.signed or not known.any() or np.median(start[known]) > _LEVEL * np.nanmax(start):
            continue
        fields = np.array(
            [frames.thinned(i, index, _GLANCE)[known] for i in frames.picks(_FRAMES_GLANCED_AT)]
        )
        peaks = fields.max(axis=0)
        if not 0 < peaks.max() < math.inf:
            continue
        level = occupied_level(peaks)
        at_first, reached = np.mean(start[known] >= level), np.mean(peaks >= level)
        has_grown = fields.sum(axis=1).max() > _LEAST_GAIN * start[known].sum() > 0
        if has_grown and at_first < _MOST_AT_FIRST and reached > _LEAST_GAIN * at_first:
            return Invasion(species.name, level, float(reached))
    return None


def occupied_level(peaks: Array) -> float:
    """Return a tenth of the typical density, to one digit, given each cell's greatest."""
    return float(f"{_LEVEL * np.median(peaks[peaks > _PRESENT * np.nanmax(peaks)]):.0e}")


def is_on_landscape(scenario: Scenario) -> bool:
    """Say whether a scenario is on a map, or on a plane whose habitat or rates vary."""
    domain = scenario.domain
    if domain is None or len(domain.size) != 2:
        return False
    varies = any(scenario.depends_on(s.rate) & {"coordinate", "file"} for s in scenario.species)
    return bool(varies or domain.mask or domain.georeference)


def checked_index(frames: Frames, species: str, level: float) -> int:
    """Return the index of a species, once it and the level are known to be valid."""
    if species not in frames.names:
        raise InputError(
            f"species: the run has no '{species}'. {suggest(str(species), frames.names)}"
        )
    if not (isinstance(level, numbers.Real) and math.isfinite(level)):
        raise InputError(f"level: got {level!r}. Give a density, as in 0.1.")
    return frames.names.index(species)


def arrival_frame(frames: Frames, levels: dict[str, float]) -> Frames:
    """Return one frame in the run's place, whose field NAME_arrival has each species' times."""
    if not isinstance(levels, dict) or not levels:
        raise InputError('arrival: give a level for each species, as in {"u": 0.1}.')
    fields = []
    for name, level in levels.items():
        index = checked_index(frames, name, level)
        fields.append(arrival_times(frames.times, partial(frames.read, species=index), level))
    frame = MemoryFrames(tuple(f"{name}_arrival" for name in levels), frames.grid, "float64", 1)
    frame.georeference, frame.origin = frames.georeference, frames.origin
    frame.is_well_mixed = frames.is_well_mixed
    frame.write(np.array(fields), 0)
    frame.times.append(frames.times[-1])
    return frame


def occupied_areas(frames: Frames, scenario: Scenario, species: str, level: float) -> Array:
    """Return for each frame the area of the cells that are at the level or above."""
    index = checked_index(frames, species, level)
    problem = Problem(scenario, under_way=True)
    habitat = Habitat(problem.sampler(frames.grid.cells, scenario.solver.sampling or "means"))
    areas = math.prod(frames.grid.spacing) * (habitat.capacities if habitat.has_weights else 1.0)
    fields = (frames.read(i, index) for i in range(len(frames.times)))
    return np.array([np.sum(areas * (field >= level)) for field in fields])
