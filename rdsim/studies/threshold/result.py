"""``threshold`` and its result."""

import dataclasses
import functools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from rdsim.base.errors import InputError, collected_warnings, suggest, warn
from rdsim.base.presenting import Block, Presentable, Table
from rdsim.model.scenario.loading import Source, load
from rdsim.model.scenario.model import Scenario
from rdsim.model.scenario.solver import DEFAULT_ACCURACY
from rdsim.studies.threshold.examples import Example, record, time_to_fade
from rdsim.studies.threshold.fates import DIES, PERSISTS, UNDECIDED
from rdsim.studies.threshold.search import Progress, Search, Trial, crossing

_EXAMPLE_ACCURACY = 0.01
_EXAMPLE_DISTANCE = 0.1  # of the threshold: nearer to it, the two fates take long to part
_EXAMPLE_MARGIN = 1.5  # times the time in which the dying example fades
_DIGITS = 3  # of the threshold, beyond the first of its bracket's width
_WORDS = {DIES: "dies out", PERSISTS: "persists", UNDECIDED: "has no certain fate"}


@dataclass(frozen=True, repr=False)
class Threshold(Presentable):
    """Where a species' fate turns between dying out and persisting.

    Attributes:
        parameter: The name of what was varied.
        species: The name of the species whose fate was followed.
        threshold: The critical value; None unless the ends of the range have opposite fates.
        bracket: `(low, high)`: the nearest trials of opposite fate, each moved out by
            `grid_error`; None without a threshold.
        below: The fate at the lower end of the range: "dies", "persists" or "undecided".
        above: The fate at its upper end.
        grid_error: The estimated error of the threshold from grid and steps; None if the scenario
            fixes `domain.cells`.
        trials: Every run, in the order in which they were made. The first two are the ends.
        notes: Sentences on what limits the result.
        scenario: As it was given.
    """

    parameter: str
    species: str
    threshold: float | None
    bracket: tuple[float, float] | None
    below: str
    above: str
    grid_error: float | None
    trials: list[Trial]
    notes: list[str]
    scenario: Scenario = dataclasses.field(compare=False)

    @functools.cached_property
    def examples(self) -> tuple[Example, Example]:
        """A run a tenth below the threshold and one a tenth above, or else at the range's ends.

        They are simulated when first asked for.
        """
        low, high = (trial.value for trial in self.trials[:2])
        if self.threshold is not None and self.bracket is not None:
            distance = _EXAMPLE_DISTANCE * max(
                abs(self.threshold), _EXAMPLE_DISTANCE * (high - low) * (low <= 0)
            )
            low = max(low, min(self.threshold - distance, self.bracket[0]))
            high = min(high, max(self.threshold + distance, self.bracket[1]))
        sides = [(low, self.below), (high, self.above)]
        with collected_warnings():  # the search has given them
            scenarios = [
                load(self.scenario, **{self.parameter: value, "solver.accuracy": _EXAMPLE_ACCURACY})
                for value, _ in sides
            ]
            fading = [
                _EXAMPLE_MARGIN * time_to_fade(scenario, self.species)
                for scenario, (_, fate) in zip(scenarios, sides, strict=True)
                if fate == DIES
            ]
            assert self.scenario.time is not None
            duration = max(fading, default=self.scenario.time.duration)
            lower, upper = (
                record(scenario, self.species, duration, *side)
                for scenario, side in zip(scenarios, sides, strict=True)
            )
        return lower, upper

    def to_dict(self) -> dict[str, Any]:
        """Return what `--json` prints: every attribute, with the scenario by its name."""
        entries = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        trials = [dataclasses.asdict(trial) for trial in self.trials]
        return entries | {"trials": trials, "scenario": self.scenario.name}

    def _blocks(self) -> Iterable[Block]:
        rows = [
            (
                f"{trial.value:.6g}",
                " x ".join(map(str, trial.cells)),
                trial.fate,
                f"{trial.time:.3g}",
                "" if trial.growth_when_rare is None else f"{trial.growth_when_rare:.3g}",
                trial.reason,
            )
            for trial in self.trials
        ]
        yield self._conclusion()
        yield from self.notes
        header = (self.parameter, "cells", "fate", "by t", "rate when rare", "because it")
        yield Table(header, rows)

    def _conclusion(self) -> str:
        name, below, above = self.parameter, _WORDS[self.below], _WORDS[self.above]
        if self.threshold is not None and self.bracket is not None:
            return (
                f"Threshold: {name} = {self.threshold:.5g}, between {self.bracket[0]:.5g} and "
                f"{self.bracket[1]:.5g}. {self.species} {below} below it and {above} above."
            )
        low, high = (f"{name} = {trial.value:g}" for trial in self.trials[:2])
        if {self.below, self.above} == {DIES, PERSISTS}:
            return f"No threshold was confirmed between {low} and {high}."
        if UNDECIDED in (self.below, self.above):
            return (
                f"No threshold was found: {self.species} {below} at {low} and {above} at {high}. "
                "Move that end, or set a later time.end, which allows longer runs."
            )
        return (
            f"No threshold was found: the outcome is the same at both ends. {self.species} "
            f"{below} at {low} and at {high}. Widen the range or, if the outcome may change "
            "twice, move one end inwards."
        )


def threshold(
    source: Source,
    vary: Mapping[str, Sequence[float]],
    *,
    species: str | None = None,
    progress: Progress | None = None,
) -> Threshold:
    """Find the value of a parameter at which a species turns from dying out to persisting.

    Each run ends as soon as its fate is certain, and goes on past `time.end` until it is. Unless
    the scenario sets `domain.cells`, the grid is refined until the threshold is known to
    `solver.accuracy`, by default 0.1%.

    Args:
        source: A built-in name, a path, a dict laid out like a file, or a scenario.
        vary: One parameter and its range, as in `{"a": (0.5, 8)}`. It may set anything: the
            release, a rate, the size of the domain or the mask.
        species: Whose fate is followed; by default the first species'.
        progress: Called as `progress(done, total)` with numbers of runs; the total is an estimate.
    """
    scenario = load(source)
    parameter, ends = _checked_range(vary)
    names = scenario.species_names
    if species not in (None, *names):
        raise InputError(
            f"species: the scenario has no '{species}'. {suggest(str(species), names)}"
        )
    for end in ends:  # an unknown name is refused before any run
        if reason := load(scenario, **{parameter: end}).kind.why_no_fate:
            raise InputError(
                f"species.noise: a fate is a matter of chance, because {reason}. Sweep over "
                "solver.seed for the probability of extinction, or set the noise to 0."
            )
    accuracy = scenario.solver.accuracy or DEFAULT_ACCURACY
    search = Search(scenario, parameter, ends, species or names[0], accuracy, progress)
    value = bracket = error = None
    with collected_warnings() as warnings:
        lower, upper = search.ends()
        at_the_ends = dict.fromkeys(warnings)
        if {lower.fate, upper.fate} == {DIES, PERSISTS}:
            last, error = search.close_in((lower, upper))
            if last is not None:
                digits = _DIGITS - math.floor(math.log10(last[1].value - last[0].value))
                value = round(crossing(last), digits) + 0.0
                bracket = (last[0].value - (error or 0.0), last[1].value + (error or 0.0))
    for warning in at_the_ends:  # those about the search's own grids are not the user's concern
        warn(warning)
    notes = list(dict.fromkeys(search.notes))
    return Threshold(
        parameter,
        species or names[0],
        value,
        bracket,
        lower.fate,
        upper.fate,
        error,
        search.trials,
        notes,
        scenario,
    )


def _checked_range(vary: Any) -> tuple[str, tuple[float, float]]:
    try:
        ((name, ends),) = vary.items()
        low, high = map(float, ends)
        if (
            isinstance(name, str)
            and not isinstance(ends, str)
            and -math.inf < low < high < math.inf
        ):
            return name, (low, high)
    except (AttributeError, TypeError, ValueError):
        pass
    raise InputError(
        f"vary: got {vary!r}. Give one parameter with its lower and upper end, as in "
        '{"a": (0.5, 8)}.'
    )
