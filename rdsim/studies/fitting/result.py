"""The result of a fit, its predictions and its folder."""

import copy
import dataclasses
import functools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from rdsim.base.errors import InputError, collected_warnings, suggest
from rdsim.base.files import check_replaceable, portable_names, write_result
from rdsim.base.presenting import Block, Presentable, Table, to_json
from rdsim.base.spreadsheets import write_csv
from rdsim.model.inputs.loaded import COPIES
from rdsim.model.inputs.reading import Inputs
from rdsim.model.scenario.datafiles import data_entries, data_files
from rdsim.model.scenario.loading import load, with_settings
from rdsim.model.scenario.model import AXES, Scenario, toml_text
from rdsim.simulation.folder import SCENARIO, holds_run
from rdsim.simulation.problem import Choice, Problem
from rdsim.simulation.simulation import UncheckedSimulation
from rdsim.studies.fitting.forward import Forward
from rdsim.studies.fitting.likelihoods import Normal
from rdsim.studies.fitting.observations import (
    Label,
    Observations,
    check_within,
    quantities,
    read_observations,
)
from rdsim.studies.fitting.profiles import Z_95
from rdsim.studies.fitting.unknowns import Unknowns

if TYPE_CHECKING:
    import pandas
    import xarray

Array = NDArray[np.float64]

FILES = ("fit.json", SCENARIO, "draws.csv", "residuals.csv", "profiles.csv", "fit.png", "fit.html")
_MOST_CORRELATED = 8  # parameters whose correlations are printed


@dataclass(frozen=True)
class Estimate:
    """One parameter's estimate. Its entries may also be read as those of a dict.

    Attributes:
        value: That of the greatest likelihood.
        standard_error: From the curvature of the likelihood; None if it has none.
        interval: The 95% interval by profile likelihood, with None for an open end.
        identifiable: Whether the data confine the parameter to that interval.
        bound: "lower" or "upper" if the value is on that bound.
    """

    value: float
    standard_error: float | None
    interval: tuple[float | None, float | None]
    identifiable: bool
    bound: str | None

    def __getitem__(self, key: str) -> Any:
        return vars(self)[key]


@dataclass(frozen=True, eq=False)
class Linearisation:
    """What a result keeps of the search. The covariance of its coordinates is spread spreadᵀ."""

    unknowns: Unknowns
    point: Array
    spread: Array
    errors: Normal
    variance: float
    predicted: Array
    choices: Mapping[Label, Choice]
    draws: Array
    profiles: list[Array]


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Presentable):
    """Parameters estimated from observations.

    Attributes:
        scenarios: The fitted scenario of each group. Without groups, its key is None.
        estimates: By name, each with `value`, `standard_error`, `interval` and `identifiable`.
        errors: The name of the error model.
        sigma: Its estimated spread, or None if that is given or fixed.
        rss: The residual sum of squares; with lognormal errors, that of the logarithms.
        log_likelihood: The greatest one.
        aic: Akaike's criterion, in which an estimated spread counts as a parameter.
        observations: Their number.
        optima: Where the searches ended: the `values`, the `deviance` above the best, and the
            number of `starts` that led there.
        gradients: "sensitivities" or "differences".
        discretisation: The finest that was used, with the `shift` in standard errors by which it
            moved an estimate.
        warnings: What the data leave open, and where they contradict the model.
        notes: Further remarks.
        linearisation: For rdsim's own use.
        group: The column that tells the experiments apart.
    """

    scenarios: Mapping[Label, Scenario]
    estimates: Mapping[str, Estimate]
    errors: str
    sigma: float | None
    rss: float
    log_likelihood: float
    aic: float
    observations: int
    optima: list[dict[str, Any]]
    gradients: str
    discretisation: Mapping[str, Any]
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    linearisation: Linearisation
    group: str | None = None

    @property
    def scenario(self) -> Scenario:
        """The scenario with the estimates written in; with groups, that of the first."""
        return next(iter(self.scenarios.values()))

    @property
    def draws(self) -> "pandas.DataFrame":
        """1000 seeded draws from the estimates' joint uncertainty, with a column for each."""
        return _frame(self.linearisation.draws, columns=list(self.estimates))

    @property
    def correlations(self) -> "pandas.DataFrame":
        """Those between the estimates."""
        return _frame(self._correlations, index=list(self.estimates), columns=list(self.estimates))

    @property
    def profiles(self) -> "pandas.DataFrame":
        """Each `parameter`'s profile: the rise in `deviance`, or -2 log L, at each `value`."""
        curves = zip(self.estimates, self.linearisation.profiles, strict=True)
        rows = [(name, *point) for name, curve in curves for point in curve.T.tolist()]
        return _frame(rows, columns=["parameter", "value", "deviance"])

    @property
    def residuals(self) -> "pandas.DataFrame":
        """A row for each observation: where and when, `observed`, `fitted` and `residual`.

        The residual is the observation less the model, in standard deviations of the errors.
        """
        own, errors = self.linearisation, self.linearisation.errors
        found, residuals = errors.found, errors.scatter(own.predicted).residuals
        axes = dict(zip(AXES, found.places.T, strict=False))
        return _frame(
            {"row": found.rows}
            | ({"group": found.groups} if self.group else {})
            | {"time": found.times, **{a: v for a, v in axes.items() if not np.isnan(v).all()}}
            | {"column": found.columns, "observed": found.values}
            | {"fitted": own.predicted * (found.trials if self.errors == "binomial" else 1)}
            | {"residual": -residuals / np.sqrt(own.variance)}
        )

    def predict(
        self, where: Any, column: str | None = None, group: Label = None
    ) -> "pandas.DataFrame":
        """Predict a species or an observable at any times and places, with 95% bands.

        The bands come from the linearised model. For a long forecast, use `ensemble`.

        Args:
            where: A DataFrame or a dict, with `time` and any of `x`, `y` and `z`.
            column: What to predict; by default the first thing that was observed.
            group: The experiment; by default the first.

        Returns:
            The table with the columns `value`; `low` and `high`, the band of the model itself; and
            `new_low` and `new_high`, that of a new observation.
        """
        own, label = self.linearisation, self._label(group)
        column = column or str(own.errors.found.columns[0])
        scenario, table = self.scenarios[label], _frame(where)
        if column not in quantities(scenario):
            raise InputError(f"column: got {column!r}. {suggest(column, quantities(scenario))}")
        asked = table.drop(columns=quantities(scenario), errors="ignore").assign(**{column: 0.0})
        asked = asked.reset_index(drop=not any(asked.index.names)).reset_index(drop=True)
        found, _ = read_observations(asked, scenario, {})
        check_within(scenario, found, not own.unknowns.move_frame)
        end = max(float(found.times.max()), scenario.time.end if scenario.time else 0)
        with collected_warnings():
            problem = Problem(load(scenario, **{"time.end": end, "solver.precision": "float64"}))
            forward = Forward(problem, own.choices[label], own.unknowns, found, own.point)
            try:
                predicted = forward(own.point)
            finally:
                forward.close()
        bands = self._bands(
            found, predicted[0], np.linalg.norm(own.spread.T @ predicted[1:], axis=0)
        )
        return table.assign(**{key: v[np.argsort(found.rows)] for key, v in bands.items()})

    def field(self, time: float, species: str, group: Label = None) -> "xarray.DataArray":
        """Return a `species` at one `time` on the fit's grid, in one `group` or else the first."""
        label = self._label(group)
        choice = self.linearisation.choices[label]
        fixed = with_settings(self.scenarios[label], choice.cells, **choice.solver_keys)
        with collected_warnings(), UncheckedSimulation(fixed) as simulation:
            simulation.advance_to(time)
            return simulation.state[species]

    def _label(self, group: Label) -> Label:
        if group is not None and group not in self.scenarios:
            raise InputError(f"group: got {group!r}. {suggest('', map(str, self.scenarios))}")
        return next(iter(self.scenarios)) if group is None else group

    def _bands(self, found: Observations, value: Array, deviation: Array) -> dict[str, Array]:
        own, errors = self.linearisation, self.linearisation.errors
        is_own = errors.found.columns == found.columns[0]
        sigma = errors.sigmas[is_own.argmax()] * np.sqrt(own.variance)
        quantile, trials = Z_95, np.median(errors.found.trials)
        if errors.is_continuous and errors.estimates_spread:
            quantile = special.stdtrit(self.observations - len(self.estimates), 0.975)
        mean = value.clip(min=1e-300)
        variances = {
            "normal": sigma**2,
            "lognormal": (sigma * mean) ** 2,
            "poisson": mean,
            "negative-binomial": mean + (sigma * mean) ** 2,
            "binomial": mean * (1 - mean).clip(min=0) / trials,
        }
        bands = {"value": value}
        for prefix, variance in (("", 0.0), ("new_", variances[self.errors])):
            half = quantile * np.sqrt(deviation**2 + variance)
            low, high = value - half, value + half
            if self.errors == "lognormal":
                low, high = (mean * np.exp((sign * half / mean).clip(max=50)) for sign in (-1, 1))
            elif not errors.is_continuous:
                low, high = (
                    low.clip(min=0),
                    high.clip(max=1 if self.errors == "binomial" else np.inf),
                )
            bands |= {f"{prefix}low": low, f"{prefix}high": high}
        return bands

    @functools.cached_property
    def _correlations(self) -> Array:
        spread = self.linearisation.spread
        scaled = spread / np.linalg.norm(spread, axis=1, keepdims=True)
        return np.asarray((scaled @ scaled.T).clip(-1, 1))

    def to_dict(self) -> dict[str, Any]:
        rows = zip(self.estimates, self._correlations.tolist(), strict=True)
        left_out = ("scenarios", "linearisation")
        entries = {f.name: getattr(self, f.name) for f in dataclasses.fields(self)}
        return (
            {"scenario": self.scenario.name}
            | {key: value for key, value in entries.items() if key not in left_out}
            | {
                "estimates": {
                    name: vars(each) | {"interval": list(each.interval)}
                    for name, each in self.estimates.items()
                },
                "correlations": {
                    name: dict(zip(self.estimates, row, strict=True)) for name, row in rows
                },
                "groups": list(self.scenarios) if self.group else None,
                "warnings": list(self.warnings),
                "notes": list(self.notes),
            }
        )

    def describe(self) -> str:
        """Say in a sentence what was fitted to what."""
        groups = f" in {len(self.scenarios)} experiments" * bool(self.group)
        return (
            f"{self.scenario.name} was fitted to {self.observations} observations{groups}, with "
            f"{self.errors} errors."
        )

    def table(self) -> Table:
        """Return the estimates as they are printed."""

        def shown(value: float | None, digits: int, otherwise: str) -> str:
            return otherwise if value is None else f"{value:.{digits}g}"

        rows = [
            [
                name,
                f"{each.value:.6g}",
                shown(each.standard_error, 3, "none"),
                " to ".join(shown(end, 5, "open") for end in each.interval),
                "yes" if each.identifiable else "no",
            ]
            for name, each in self.estimates.items()
        ]
        return Table(
            ["parameter", "estimate", "standard error", "95% interval", "determined"], rows
        )

    def checks(self) -> str:
        """Say how the search went, and what a finer discretisation changes."""
        cells, starts = self.discretisation["cells"], sum(end["starts"] for end in self.optima)
        shift = max(self.discretisation["shift"], 1e-3)
        finer = f"to {' × '.join(map(str, cells))} cells" if cells else "the time steps"
        return (
            f"{self.optima[0]['starts']} of {starts} searches ended at the best fit. Refining "
            f"{finer} moved no estimate by more than {shift:.2g} of its standard error."
        )

    def details(self) -> Iterator[Block]:
        """Yield the measures of the fit, and the correlations."""
        sigma = "" if self.sigma is None else f"sigma = {self.sigma:.4g}, "
        yield (
            f"{sigma}RSS = {self.rss:.6g}, log-likelihood = {self.log_likelihood:.6g}, "
            f"AIC = {self.aic:.6g}"
        )
        if 1 < len(self.estimates) <= _MOST_CORRELATED:
            rows = zip(self.estimates, self._correlations, strict=True)
            cells = [[name, *(f"{value:.3f}" for value in row)] for name, row in rows]
            yield Table(["correlation", *self.estimates], cells)

    def _blocks(self) -> Iterator[Block]:
        yield from (self.describe(), self.table(), *self.details(), self.checks(), *self.notes)
        yield from (f"Warning: {warning}" for warning in self.warnings)


def _frame(data: Any, **labels: Any) -> "pandas.DataFrame":
    import pandas

    return pandas.DataFrame(data, **labels, copy=True)


def check_folder(folder: Path) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"out: {folder} is a file. Name a folder.")
    if holds_run(folder):
        raise InputError(
            f"out: {folder} holds a run, whose scenario would be lost. Choose another."
        )
    check_replaceable(folder / name for name in FILES)


def write_data(result: Fit, folder: Path) -> list[Path]:
    """Write all but the picture and the page. Each further group's scenario is numbered."""
    check_folder(folder)
    paths = [folder / name for name in FILES[:5]]
    write_result(paths[0], to_json(result.to_dict()).encode())
    for path, table in zip(
        paths[2:], (result.draws, result.residuals, result.profiles), strict=True
    ):
        write_csv(
            path, list(table), table.astype(object).where(table.notna(), "").to_numpy().tolist()
        )
    for index, scenario in enumerate(result.scenarios.values(), 1):
        paths += [folder / f"scenario-{index}.toml"] * (index > 1)
        write_result(paths[-1 if index > 1 else 1], _scenario_text(scenario, folder).encode())
    return paths


def _scenario_text(scenario: Scenario, folder: Path) -> str:
    """Files keep their full paths, and arrays are written beside the scenario."""
    table: dict[str, Any] = copy.deepcopy(dict(scenario.table))
    arrays = {file.key: Inputs().load(file) for file in data_files(scenario) if file.array}
    entries = dict(data_entries(table))
    for (key, loaded), name in zip(arrays.items(), portable_names(arrays), strict=True):
        entries[key]["file"] = f"{COPIES}/{name}{next(iter(loaded.copies))}"
        for ending, content in loaded.copies.items():
            write_result(folder / COPIES / f"{name}{ending}", content.path or content.data)
    return toml_text(table)
