"""What an ensemble shows: its statistics, in numbers, words and files."""

import functools
import math
import numbers
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from rdsim.base.errors import InputError, suggest
from rdsim.base.files import write_result, writing_result
from rdsim.base.presenting import Block, Presentable, Table, percent, to_json
from rdsim.base.spreadsheets import write_csv
from rdsim.model.frames import Checkpoint, MemoryFrames
from rdsim.model.grid import Grid
from rdsim.model.scenario.loading import with_settings
from rdsim.simulation.problem import simulated_parts
from rdsim.studies.ensembles.members import Array
from rdsim.studies.ensembles.planning import SLACK
from rdsim.studies.ensembles.sobol import sobol_indices
from rdsim.studies.ensembles.tally import Tally
from rdsim.studies.runs.exporting import export
from rdsim.studies.runs.summary import density_warnings
from rdsim.studies.runs.wording import species_in_words
from rdsim.studies.sweeps.statistics import proportion

if TYPE_CHECKING:
    import pandas
    import xarray

QUANTILES = (0.025, 0.05, 0.25, 0.5, 0.75, 0.95, 0.975)
ARRIVALS = {"early": 0.05, "median": 0.5, "late": 0.95}  # the shares of the runs that are mapped
FIGURE = "ensemble.png"
REPORT = "report.html"
_TABLES = ("ensemble.json", "runs.csv", "bands.csv")
_MAPS = ("presence.nc", "forecast.nc", "forecast.tif")
FILES = (*_TABLES, *_MAPS, FIGURE, REPORT)
_CAUSES_SHOWN = 3
_SOBOL = (
    "A first-order index is the share of the variance that a parameter causes alone, and a total "
    "index adds what it causes together with others. The 95% intervals are in brackets."
)


class Ensemble(Presentable):
    """The statistics of many runs. Runs that failed are left out of them.

    Attributes:
        scenario: With the drawn parameters at their medians, and the grid and method of all runs.
        design: What was drawn: ``words`` has each parameter's distribution.
        runs: The number that was asked for; with Sobol indices, the base sample.
        levels: The density from which each mapped species counts as present.
        failures: The cause of each run that failed, by its number from 0.
        error: The largest ``estimate`` of the numerical error among the least smooth runs, and
            that ``run``'s number; or None.
    """

    def __init__(self, tally: Tally) -> None:
        self._tally, self.design, method = tally, tally.design, tally.plan.method
        keys = method.choice.solver_keys
        self.scenario = with_settings(self.design.members.scenario, method.choice.cells, **keys)
        self.runs, self.levels, self.error = self.design.runs, dict(method.levels), tally.error
        self.failures = {index: tally.failures[index].cause for index in sorted(tally.failures)}
        self._times = np.array(list(map(tally.time.clock_of_frame, range(tally.time.frames + 1))))
        self._sample = np.flatnonzero(tally.is_finished[self.design.sample])

    @functools.cached_property
    def outputs(self) -> dict[str, dict[str, Any]]:
        """For each column of the series at the end: its ``mean``, ``sd`` and ``quantiles``.

        With Sobol indices it also has ``sobol``: for each parameter ``first`` and ``total``, and
        their 95% intervals ``first_interval`` and ``total_interval``.
        """
        found = {}
        for name, values in zip(self._tally.columns, self._tally.series[:, -1].T, strict=True):
            sample = values[self._sample]
            with np.errstate(all="ignore"):  # an observable may have no value
                quantiles = np.quantile(sample, QUANTILES).tolist()
                found[name] = {
                    "mean": float(sample.mean()),
                    "sd": float(sample.std(ddof=1)) if len(sample) > 1 else math.nan,
                    "quantiles": dict(zip(map(str, QUANTILES), quantiles, strict=True)),
                }
            if sources := self.design.sources:
                found[name]["sobol"] = sobol_indices(values.reshape(-1, self.runs), sources)
        return found

    @functools.cached_property
    def extinction(self) -> dict[str, dict[str, Any]]:
        """For each population, the ``count`` of runs in which it has died out by the end, the
        ``probability`` and its 95% ``interval``.
        """
        outcomes = self._tally.extinct[self._sample].T.tolist()
        pairs = zip(self.scenario.species, outcomes, strict=True)
        return {species.name: proportion(own) for species, own in pairs if not species.signed}

    @functools.cached_property
    def absence(self) -> dict[str, dict[str, Any]]:
        """The same for the runs in which a species ends below its level everywhere."""
        last, columns = self._tally.series[self._sample, -1], self._tally.columns
        return {
            name: proportion((last[:, columns.index(f"{name}_max")] < level).tolist())
            for name, level in self.levels.items()
        }

    @property
    def draws(self) -> "pandas.DataFrame":
        """The values of the drawn parameters, with a row for each run."""
        import pandas

        members = self.design.members
        return pandas.DataFrame(members.values, index=pandas.Index(members.indices, name="run"))

    @property
    def series(self) -> "xarray.Dataset":
        """Each run's series, over ``run`` and ``time``. That of a failed run is NaN."""
        return self._over_time(self._tally.series, "run", self.design.members.indices)

    @property
    def bands(self) -> "xarray.Dataset":
        """The quantiles of each column of the series, over ``quantile`` and ``time``."""
        return self._over_time(self._bands, "quantile", list(QUANTILES))

    @functools.cached_property
    def _bands(self) -> Array:
        series = self._tally.series
        frames = (series[self._sample, frame] for frame in range(series.shape[1]))
        with np.errstate(all="ignore"):
            return np.stack([np.quantile(values, QUANTILES, axis=0) for values in frames], axis=1)

    def _over_time(self, values: Array, dimension: str, labels: Any) -> "xarray.Dataset":
        import xarray

        dimension += "_" * (dimension in self._tally.columns)
        columns = zip(self._tally.columns, values.transpose(2, 0, 1), strict=True)
        variables = {name: ((dimension, "time"), own) for name, own in columns}
        return xarray.Dataset(variables, {dimension: labels, "time": self._times})

    def presence(self, species: str | None = None) -> "xarray.DataArray":
        """Return the probability that a species is at or above its level, at each time and place.

        Args:
            species: Its name; by default the first that has a level.
        """
        name = self._mapped(species)
        return self._presence([name]).dataset()[name]

    def arrival(self, species: str | None = None, quantile: float = 0.5) -> "xarray.DataArray":
        """Return the time by which a species has reached its level at each place, in a share of the
        runs.

        It is NaN where fewer runs than that get there by the end.

        Args:
            species: Its name; by default the first that has a level.
            quantile: That share. 0.05 gives an early arrival, and 0.95 a late one.
        """
        if not (isinstance(quantile, numbers.Real) and 0 < quantile <= 1):
            raise InputError(f"quantile: got {quantile!r}. Give a share above 0, and at most 1.")
        name = self._mapped(species)
        times = self._tally.arrival(list(self.levels).index(name), quantile)
        frames = self._frames({f"{name}_arrival": times[None]}, self._times[-1:])
        return frames.dataset()[frames.names[0]].isel({frames.dimensions[0]: 0}, drop=True)

    def _mapped(self, species: str | None) -> str:
        name = species or next(iter(self.levels), "")
        if name not in self.levels:
            raise InputError(
                f"species: there is no map of '{name}'. Maps need one domain for all runs, and a "
                f"species with a level. {suggest(str(name), self.levels)}"
            )
        return name

    def _presence(self, names: Sequence[str]) -> MemoryFrames:
        tally, order = self._tally, list(self.levels)
        shares = {name: tally.presence[order.index(name)] / tally.counted for name in names}
        return self._frames(shares, self._times[tally.mapped])

    def _forecast(self) -> MemoryFrames:
        tally, fields = self._tally, {}
        for index, name in enumerate(self.levels):
            fields[f"{name}_presence"] = tally.presence[index, -1:] / tally.counted
            for word, share in ARRIVALS.items():
                fields[f"{name}_arrival_{word}"] = tally.arrival(index, share)[None]
        return self._frames(fields, self._times[-1:])

    def _frames(self, fields: Mapping[str, Array], times: Array) -> MemoryFrames:
        """Return maps, each indexed [time, z, y, x], in the place of the domain."""
        domain, cells = simulated_parts(self.scenario)[0], self._tally.plan.method.choice.cells
        grid = Grid(domain.size, cells, domain.periodic)
        frames = MemoryFrames(tuple(fields), grid, "float64", len(times))
        frames.georeference, frames.origin = domain.georeference, domain.origin
        for time, *maps in zip(times.tolist(), *fields.values(), strict=True):
            frames.write(np.where(self._tally.habitat, maps, np.nan), 0)
            frames.times.append(time)
        return frames

    @functools.cached_property
    def warnings(self) -> list[str]:
        """What needs a second look, in sentences."""
        found = [*self._tally.plan.warnings, *self._density_warnings()]
        if self.failures:
            found.append(
                f"{len(self.failures)} of {len(self.design.members)} runs failed and are left out, "
                "so the statistics describe only the draws with which the model can be run."
            )
        if self.error and not self.error["estimate"] <= SLACK * self.error["allowed"]:
            found.append(
                f"The numerical error of run {self.error['run']} is "
                f"{percent(self.error['estimate'])}, and the aim was "
                f"{percent(self.error['allowed'])}. Give more domain.cells or a smaller "
                "solver.tolerance."
            )
        undefined = np.isnan(self._tally.series[self._sample, -1]).sum(axis=0)
        return found + [
            f"{name} has no value at the end of {count} runs, so it has no statistics."
            for name, count in zip(self._tally.columns, undefined, strict=True)
            if count
        ]

    def _density_warnings(self) -> list[str]:
        """Return those of a run whose extremes are the ensemble's."""
        tally, names = self._tally, self.scenario.species_names
        frames = self._frames(dict.fromkeys(names, np.empty(0)), np.empty(0))
        frames.observables = tuple(self.scenario.observables)
        lows, highs = (f.reduce(tally.series, axis=0) for f in (np.fmin, np.fmax))
        row = np.pad(highs[:1], ((0, 0), (1, frames.trace.width - 1 - len(tally.columns))))
        frames.trace.append(row)
        frames.checkpoint = Checkpoint(
            {},
            [lows[:, tally.columns.index(f"{name}_min")].min() for name in names],
            [highs[:, tally.columns.index(f"{name}_max")].max() for name in names],
        )
        return density_warnings(frames, self.scenario)

    def to_dict(self) -> dict[str, Any]:
        """Return what ``--json`` prints."""
        method = self._tally.plan.method
        return {
            "name": self.scenario.name,
            "runs": self.runs,
            "members": len(self.design.members),
            "failed": len(self.failures),
            "draws": dict(self.design.words),
            "time": self._times[-1].item(),
            "outputs": self.outputs,
            "extinction": self.extinction,
            "levels": self.levels,
            "absence": self.absence,
            "cells": list(method.choice.cells) if self.scenario.domain else None,
            "solver": method.choice.solver_keys | {"stacked": method.is_stacked},
            "error": self.error,
            "common_step_error": float(self._tally.step_error.max()),
            "warnings": self.warnings,
        }

    @property
    def files(self) -> list[str]:
        """The names of the files that it has in a folder."""
        dimensions = len(self._tally.plan.method.choice.cells)
        return [*_TABLES, *_MAPS[: bool(self.levels) * (2 + (dimensions == 2))], FIGURE, REPORT]

    def write(self, path: Path) -> None:
        """Write the tables and the maps into the folder ``path``."""
        tally, members, names = self._tally, self.design.members, list(self.extinction)
        write_result(path / _TABLES[0], to_json(self.to_dict()).encode())
        populations = [self.scenario.species_names.index(name) for name in names]
        results = np.hstack([tally.series[:, -1].astype(object), tally.extinct[:, populations]])
        results[~tally.is_finished] = None
        given = zip(members.indices, *members.values.values(), members.seeds, strict=True)
        fates = [f"{name}_extinct" for name in names]
        write_csv(
            path / _TABLES[1],
            ["run", *members.values, "seed", *tally.columns, *fates, "failure"],
            ([*own, *results[i], self.failures.get(i)] for i, own in enumerate(given)),
        )
        write_csv(
            path / _TABLES[2],
            ["time", *(f"{name}_q{share}" for name in tally.columns for share in QUANTILES)],
            ([t, *self._bands[:, frame].T.ravel()] for frame, t in enumerate(self._times)),
        )
        for name in (name for name in _MAPS if name in self.files):
            frames = self._presence(list(self.levels)) if name == _MAPS[0] else self._forecast()
            with writing_result(path / name) as partial:
                export(frames, partial, overwrite=True)

    @property
    def headline_columns(self) -> dict[str, str]:
        """The columns that the text and the figure show, each with its meaning in words."""
        scenario, what = self.scenario, "the total of " * bool(self.scenario.domain)
        totals = {
            f"{n}_total": what + species_in_words(scenario, n) for n in scenario.species_names
        }
        return totals | {name: name for name in scenario.observables}

    def ran(self) -> str:
        """Say what was run."""
        design, kind = self.design, self.scenario.kind
        laws: dict[str, list[str]] = {}
        for name, words in design.words.items():
            laws.setdefault(words, []).append(name)
        parts = [f"{', '.join(names)} {words}" for words, names in laws.items()]
        parts += ["a new seed for the noise in each"] * (kind.has_noise or kind.starts_from_noise)
        base = f" (a base sample of {self.runs} for Sobol indices)" * bool(design.sources)
        return f"{len(design.members)} runs{base}, with {'; '.join(parts)}."

    def found(self) -> Iterator[str]:
        """Yield the conclusion, and then what else came out."""
        for place, (column, words) in enumerate(list(self.headline_columns.items())[:4]):
            low, *_, high = quantiles = list(self.outputs[column]["quantiles"].values())
            text = f"{words} has a median of {quantiles[3]:.4g}"
            text += f", and lies between {low:.4g} and {high:.4g} in 95% of the runs."
            totals = {k: v["total"] or 0 for k, v in self.outputs[column].get("sobol", {}).items()}
            if len(totals) > 1 and max(totals.values()):
                text += f" It depends most on {max(totals, key=totals.__getitem__)}."
            yield f"At t = {self._times[-1]:g}, {text}" if not place else f"Likewise, {text}"
        for name, entry in self.extinction.items():
            low, high = entry["interval"]
            text = (
                f"{name} has died out in {entry['count']} of {len(self._sample)} runs: a "
                f"probability of {entry['probability']:.3g} (95% interval {low:.2g} to {high:.2g})."
            )
            if name in self.absence and (count := self.absence[name]["count"]) > entry["count"]:
                text += f" In {count} runs it ends below {self.levels[name]:g} everywhere."
            yield text

    def judgement(self) -> tuple[Literal["good", "caution"], str]:
        """Return how far the result can be trusted, as a grade and as a sentence."""
        if self.warnings:
            return "caution", "Treat this result with caution: there is a warning."
        if self.error is None:
            return "caution", "The numerical error of these runs has not been estimated."
        if self.error.get("is_only_a_guide"):
            return "caution", "With this noise, the numerical error is known only roughly."
        return "good", "The numbers can be trusted, if the model and the draws are right."

    def trust(self) -> Iterator[str]:
        """Yield the reasons behind the judgement, apart from the warnings."""
        margin = 1.96 * 0.5 / math.sqrt(len(self._sample))
        yield (
            f"With {len(self._sample)} independent draws, a probability is known to within about "
            f"{min(margin, 1):.2g}. The ranges leave out any error in the equations themselves."
        )
        if (error := self.error) and "note" in error:
            yield f"Of the least smooth runs, run {error['run']} fares worst. {error['note']}"
        elif error:
            what = "local numerical error" if error["is_local"] else "numerical error"
            yield (
                f"Among the runs that are hardest to compute, the largest {what} is "
                f"{percent(error['estimate'])} of the variation."
            )
        if steps := self._tally.step_error.max():
            yield f"The most that sharing time steps adds to a run's error is {percent(steps)}."
        for index in list(self.failures)[:_CAUSES_SHOWN]:
            values = self.design.members.values.items()
            place = "".join(f", {name} = {column[index]:.4g}" for name, column in values)
            yield f"Run {index}{place}, failed: {self.failures[index]}"
        if self._tally.time.stop_when_stationary:
            yield "Every run went on to the end: time.stop_when_stationary is for single runs."

    def tables(self) -> Iterator[Block]:
        """Yield the statistics at the end, and the Sobol indices."""

        def index(entry: dict[str, Any], key: str) -> str:
            if entry[key] is None:
                return "no variance"
            return "{:z.3f} ({:z.3f} to {:z.3f})".format(entry[key], *entry[f"{key}_interval"])

        shown = self.outputs if self.scenario.domain else self.headline_columns
        rows = [
            [name, *(f"{x:.4g}" for x in (own["mean"], own["sd"], *quantiles[::3]))]
            for name, own in self.outputs.items()
            for quantiles in [list(own["quantiles"].values())]
            if name in shown
        ]
        yield Table(("at the end", "mean", "sd", "2.5%", "median", "97.5%"), rows)
        if self.design.sources:
            rows = [
                [name, source, index(entry, "first"), index(entry, "total")]
                for name in self.headline_columns
                for source, entry in self.outputs[name]["sobol"].items()
            ]
            yield Table(("Sobol indices of", "due to", "first order", "total"), rows)
            yield _SOBOL

    def _blocks(self) -> Iterator[Block]:
        yield "\n".join(self.found())
        yield "\n" + "\n".join([self.judgement()[1], *self.trust()])
        yield from self.tables()
        yield f"{self.scenario.name}: {self.ran()}"
