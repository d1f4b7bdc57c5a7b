"""Run one scenario until it is certain whether a species dies out or persists."""

import math
from dataclasses import dataclass

import numpy as np

from rdsim.base.errors import InputError, RdsimError
from rdsim.model.expressions.switches import switches
from rdsim.model.scenario.loading import load, with_settings
from rdsim.model.scenario.model import Scenario
from rdsim.model.scenario.rarity import grows_fastest_when_rare, life_stages
from rdsim.simulation.planning import make_plan
from rdsim.simulation.simulation import Simulation, UncheckedSimulation
from rdsim.studies.threshold.census import (
    LEAST_COUNTS,
    Array,
    Census,
    fields,
    has_seasons,
    planned_end,
)
from rdsim.studies.threshold.rarity import rate_when_rare

DIES = "dies"
PERSISTS = "persists"
UNDECIDED = "undecided"

_FIRST_CELLS = 2**12  # at most, where no run is needed; the search refines them
_SOLVER_NOISE = 1e-3  # of the greatest gain: a loss elsewhere that is no more than this is none
_APPROACHES = 16  # halvings of the time that is left before a blow-up
_LEAST_GAIN = 1e-3  # of the greatest density
_ROUND_OFF = 1e-12
_UNBOUNDED = 1e30  # times the density earlier in the run
_FALL = 0.8  # of the density between two windows, for a trend in the growth rate to be read
_ON_COURSE = 0.25  # the miss of an extrapolated growth rate, over the rate when rare
_KEPT_ALONE = 1.25  # the factor of time over which a lone species must keep that course
_KEPT_AMONG_OTHERS = 2.0  # the same among other species
_LEAST_STEP = 1e-6  # relative change between two counts, below which a turn is the solver's noise
_LEAST_TURNS = 6  # maxima and minima of a lasting cycle, in the later half of the run
_TROUGH_SLACK = 0.02  # of a cycle's range: troughs that sink by no more than this have stopped
_SLOWED = 0.01  # the change of a population at rest, as a part of all its change so far


@dataclass(frozen=True)
class Fate:
    """``scenario`` is complete. ``growth_when_rare`` is None where it was not measured."""

    outcome: str
    reason: str
    time: float
    growth_when_rare: float | None
    scenario: Scenario


def find_fate(scenario: Scenario, name: str) -> Fate:
    if scenario.time is not None and not has_seasons(scenario):
        # Steps land on the frames, however late it is.
        scenario = load(scenario, **{"time.frames": 1, "time.end": scenario.time.end})
    stages = life_stages(scenario, scenario.species_names.index(name))
    if stages and (fate := _by_rarity(scenario, stages)):
        return fate
    with UncheckedSimulation(scenario) as simulation:
        return _Watch(simulation, name, stages).until_certain()


def _by_rarity(scenario: Scenario, stages: tuple[int, ...]) -> Fate | None:
    """Return the fate without a run, if the population grows fastest when it is rare."""
    single = (event for event in scenario.events if not event.every)
    if any(event.changes.keys() & set(stages) for event in single) or _is_culled(scenario):
        return None
    if not grows_fastest_when_rare(scenario, stages):
        return None
    plan = make_plan(scenario, measured=False)
    cells = plan.problem.cells or plan.grid.coarsened(_FIRST_CELLS).cells
    if (plan.problem.initial_state(plan.choice.but(cells=cells))[list(stages)] < 0).any():
        return None
    complete = with_settings(plan.scenario, cells)
    rate = rate_when_rare(complete, stages)
    if rate is None:
        return None
    fate = (PERSISTS, "grows when rare") if rate > 0 else (DIES, "declines even when rare")
    return Fate(*fate, scenario.clock(0.0), rate, complete)


def _is_culled(scenario: Scenario) -> bool:
    """Return whether an event may strike only once a population is common."""
    changes = (tree for event in scenario.events for tree in event.changes.values())
    return any(switches(scenario.expand(tree), "species") for tree in changes)


class _Watch:
    def __init__(self, simulation: Simulation, name: str, stages: tuple[int, ...] | None) -> None:
        self._simulation, self._name, self._indices = simulation, name, stages or ()
        self._scenario = scenario = simulation.scenario
        self._census, self._forced = Census(scenario), has_seasons(scenario)
        self._stages = stages and [scenario.species_names[i] for i in stages]
        self._residents = [n for n in scenario.species_names if n not in (self._stages or [name])]
        self._signed = scenario.species[scenario.species_names.index(name)].signed
        self._rate: float | None = None
        self._last_off_course = 0.0

    def until_certain(self) -> Fate:
        outcome, reason = self._watch()
        return Fate(
            outcome,
            reason,
            self._scenario.clock(self._census.times[-1]),
            self._rate,
            self._scenario,
        )

    def _watch(self) -> tuple[str, str]:
        census, name, state = self._census, self._name, fields(self._simulation)
        census.count(0.0, state)
        if self._stages:
            self._rate = rate_when_rare(self._scenario, self._indices)
        # Among other species it may still bring about its own end, as an epidemic does.
        if (self._rate or 0.0) > 0 and not (self._residents or _is_culled(self._scenario)):
            return PERSISTS, "grows when rare"
        earliest = planned_end(self._scenario) if self._forced or self._scenario.delays else 0.0
        for time, due in census.schedule():
            before = state[name]
            try:
                self._simulation.advance_to(self._scenario.clock(time))
            except InputError:
                raise
            except RdsimError:
                if (
                    not self._signed
                    and self._stages is None
                    and self._is_negative_before(self._scenario.clock(time))
                ):
                    return DIES, "is driven below zero"
                raise
            state = fields(self._simulation)
            census.count(time, state)
            if not self._signed and self._stages is None and np.nanmean(state[name]) < 0:
                return DIES, "is driven below zero"
            if due and not self._extrapolates_to_rate():
                self._last_off_course = time
            if due and time >= earliest:
                if self._recovers():
                    return PERSISTS, "recovers when rare"
                if reason := self._why_it_dies():
                    return DIES, reason
                if reason := self._why_it_persists(before, state[name]):
                    return PERSISTS, reason
        return UNDECIDED, "ran out of time"

    def _is_negative_before(self, blow_up: float) -> bool:
        """A fixed harvest goes on below zero, where the equations soon lose their solution."""
        simulation = self._simulation
        for _ in range(_APPROACHES):
            middle = (simulation.time + blow_up) / 2
            try:
                simulation.advance_to(middle)
            except RdsimError:
                blow_up = middle
            field = fields(simulation)[self._name]
            if -np.nanmin(field) > np.nanmax(field):
                return True
        return False

    def _recovers(self) -> bool:
        """Return whether the seasons have made it rare among residents that let it grow again."""
        census, names = self._census, self._stages or []
        if not (self._forced and self._residents and (self._rate or 0.0) > 0):
            return False
        if not (all(map(census.is_rare, names)) and all(map(census.is_at_rest, self._residents))):
            return False
        state = np.array(list(fields(self._simulation).values()))
        rate = rate_when_rare(self._scenario, self._indices, state, census.times[-1])
        return (rate or 0.0) > 0 and not _is_culled(self._scenario)

    def _why_it_dies(self) -> str | None:
        census, name, rate = self._census, self._name, self._rate
        now = census.growth(census.log_means[name])
        is_rare = all(map(census.is_rare, self._stages or [name]))
        # Prey that has crashed comes back once its predators have starved.
        stays_hostile = all(map(census.is_at_rest, self._residents)) or (rate or 0.0) < 0
        if is_rare and now <= 0 and stays_hostile:
            return "has vanished"
        if (rate or 0.0) < 0 and self._keeps_course:
            return "declines to rarity"
        return None

    def _why_it_persists(self, before: Array, field: Array) -> str | None:
        census, name = self._census, self._name
        sizes = census.log_means[name]
        if not self._forced and self._scenario.kind.keeps_order and _rises(before, field):
            return "rises everywhere"
        if census.is_rare(name):
            return None
        if sizes[-1] - max(sizes[: len(sizes) // 2]) > math.log(_UNBOUNDED):
            return "grows without limit"
        recent, past = census.window(sizes)[1], census.window(sizes, earlier=True)[1]
        is_late = census.times[-1] >= planned_end(self._scenario)
        # Slow is not at rest: a run that has hardly begun has hardly changed either.
        has_slowed = np.ptp(recent) <= _SLOWED * np.ptp(sizes) and np.ptp(recent) <= np.ptp(past)
        everyone_rests = all(map(census.is_at_rest, self._scenario.species_names))
        if everyone_rests and (has_slowed or (is_late and np.ptp(sizes) < _ROUND_OFF)):
            return "has settled"
        steps = np.diff(recent)
        turns = np.count_nonzero(np.diff(np.sign(steps[np.abs(steps) > _LEAST_STEP])))
        troughs_hold = recent.min() >= past.min() - _TROUGH_SLACK * min(np.ptp(past), 1.0)
        if is_late and turns >= _LEAST_TURNS and troughs_hold and not self._invader_looms():
            return "fluctuates lastingly"
        if (self._rate or 0.0) > 0 and self._keeps_course:
            return "settles while sparse"
        return None

    def _invader_looms(self) -> bool:
        """Say whether another species has been rising all along, and may yet change everything."""
        windows = (self._census.window(self._census.log_means[n])[1] for n in self._residents)
        return any(sizes[-1] - sizes[0] > 1 and (np.diff(sizes) > 0).all() for sizes in windows)

    @property
    def _keeps_course(self) -> bool:
        """In a swing of predator and prey the growth rate meets that line too, but in passing."""
        first_look = self._census.times[LEAST_COUNTS]
        span = _KEPT_AMONG_OTHERS if len(self._scenario.species) > 1 else _KEPT_ALONE
        return self._census.times[-1] >= span * max(self._last_off_course, first_look)

    def _extrapolates_to_rate(self) -> bool:
        """Return whether the growth rate g at the falling density A lies on a line g = λ + cA.

        The population is then so sparse that the line holds down to zero, and the sign of λ
        decides. Near a critical patch size that saves a wait of 1/|λ|.
        """
        census, name, rate = self._census, self._name, self._rate
        now, earlier = (census.growth(census.log_means[name], e) for e in (False, True))
        level, higher = (census.level(census.log_peaks[name], e) for e in (False, True))
        if rate is None or not (level < _FALL * higher and now < 0):
            return False
        at_zero = now - level * (earlier - now) / (higher - level)
        return abs(at_zero - rate) < _ON_COURSE * min(abs(rate), abs(now))


def _rises(before: Array, after: Array) -> bool:
    """By the comparison principle, a lone species that has nowhere fallen never will."""
    gain = np.nanmax(after - before)
    nowhere_falls = np.nanmin(after - before) >= -_SOLVER_NOISE * gain
    is_positive = np.nanmin(before) >= -_SOLVER_NOISE * gain
    return bool(gain > _LEAST_GAIN * np.nanmax(after) and nowhere_falls and is_positive)
