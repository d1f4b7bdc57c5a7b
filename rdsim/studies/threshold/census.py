"""The sizes of a simulation's populations over time, and their trends."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from rdsim.model.scenario.model import Scenario
from rdsim.model.scenario.seasons import common_period
from rdsim.simulation.simulation import Simulation
from rdsim.studies.tangent_flow import windowed_mean

Array = NDArray[np.float64]

RARE = 1e-6  # of a species' greatest density so far
LONGEST = 4096  # times time.end: a trial that is still open then is given up

_FIRST_INTERVAL = 1 / 256  # of time.end
_INTERVAL = 1 / 24  # of the time so far
LEAST_COUNTS = 16  # before there is a trend to speak of
_AT_REST = 1e-4  # the relative change of a population at rest, while the time doubles
_STILL_FALLING = 1.0  # e-foldings while the time doubles, from season to season
_ROUNDS = 4  # of a repeated event or of a delay, before any trend is trusted
_TINY = 1e-300


def fields(simulation: Simulation) -> dict[str, Array]:
    """Return each species' density, with NaN outside the habitat."""
    state = simulation.state
    return {
        name: np.array(state[name], float, ndmin=1) for name in simulation.scenario.species_names
    }


def planned_end(scenario: Scenario) -> float:
    """Return the duration of the run, or longer if the events and the delays need that long to
    show.
    """
    assert scenario.time is not None
    events = ((event.at or 0.0) + _ROUNDS * (event.every or 0.0) for event in scenario.events)
    return max(
        [scenario.time.duration, *events, *(_ROUNDS * tau for tau in scenario.delays.values())]
    )


def has_seasons(scenario: Scenario) -> bool:
    """Return whether the calendar may yet turn a trend."""
    return scenario.kind.is_forced or scenario.kind.has_events


class Census:
    """Counts ever further apart in time. Trends compare the later half of the time so far, from
    t/2 to t, with the quarter before it.

    With seasons, all counts fall on the same day of the year, so that a winter is no trend. Other
    forcing is sampled as often as the frames are, however late it is.
    """

    def __init__(self, scenario: Scenario) -> None:
        assert scenario.time is not None
        period = common_period(scenario)
        self._end, self.period = planned_end(scenario), period if period < math.inf else 0.0
        self._longest = math.inf if period < math.inf else scenario.time.interval
        self.times: list[float] = []
        self.log_means: dict[str, list[float]] = {name: [] for name in scenario.species_names}
        self.log_peaks: dict[str, list[float]] = {name: [] for name in scenario.species_names}
        # Nearly a peak's height, but the same wherever a travelling peak lies between two centres.
        self._log_norms: dict[str, list[float]] = {name: [] for name in scenario.species_names}

    def count(self, time: float, state: Mapping[str, Array]) -> None:
        self.times.append(time)
        for name, field in state.items():
            size = np.abs(field)
            peak = np.nanmax(size) + _TINY
            norm = peak * np.nanmean(np.square(np.square(size / peak))) ** (1 / 4)
            self.log_means[name].append(math.log(np.nanmean(size) + _TINY))
            self.log_peaks[name].append(math.log(peak))
            self._log_norms[name].append(math.log(norm + _TINY))

    def schedule(self) -> Iterator[tuple[float, bool]]:
        """The time of each count to come, and whether the trends are then worth a new look."""
        time, looked = 0.0, 0.0
        while time < LONGEST * max(self._end, self.period):
            regular = max(_FIRST_INTERVAL * self._end, _INTERVAL * time)
            time += min(regular, self._longest)
            time = self.period * math.ceil(time / self.period) if self.period else time
            due = len(self.times) >= LEAST_COUNTS and time >= looked + regular
            looked = time if due else looked
            yield time, due

    def window(self, series: Sequence[float], earlier: bool = False) -> tuple[Array, Array]:
        """Return the times and values in the later half, or else in the quarter before."""
        last = self.times[-1] / (2 if earlier else 1)
        first, stop = np.searchsorted(self.times, [last / 2, last], side="right")
        return np.array(self.times[first - 1 : stop]), np.array(series[first - 1 : stop])

    def growth(self, series: Sequence[float], earlier: bool = False) -> float:
        """Return the mean of d ln(size)/dt."""
        times, sizes = self.window(series, earlier)
        return float(windowed_mean(times, np.diff(sizes) / np.diff(times)))

    def level(self, series: Sequence[float], earlier: bool = False) -> float:
        """Return the mean size."""
        times, sizes = self.window(series, earlier)
        return float(windowed_mean(times, np.exp((sizes[1:] + sizes[:-1]) / 2)))

    def is_rare(self, name: str) -> bool:
        """Return whether it is far below its peak. A winter that comes back as it was is not."""
        peaks = self.log_peaks[name]
        is_winter = self.period and self.window(peaks)[1][0] - peaks[-1] < _STILL_FALLING
        is_low = peaks[-1] <= math.log(RARE) + max(peaks) and not is_winter
        return is_low or peaks[-1] <= math.log(_TINY)

    def is_at_rest(self, name: str) -> bool:
        """Return whether a species has stopped changing, or is rare and not coming back."""
        if self.is_rare(name) and self.growth(self.log_means[name]) <= 0:
            return True
        both = (self.log_means[name], self._log_norms[name])
        return all(np.ptp(self.window(series)[1]) <= _AT_REST for series in both)
