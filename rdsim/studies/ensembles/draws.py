"""Where the members' parameters come from: ranges, distributions, a table or a fit."""

import math
import numbers
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from rdsim.base.errors import InputError, RdsimError, suggest, warn
from rdsim.model.inputs.loaded import Content
from rdsim.model.inputs.table_text import Cells, as_numbers, is_word, read_cells
from rdsim.model.scenario.model import DataFile, Scenario
from rdsim.studies.ensembles.members import Array, Members

USUAL_RUNS = 1000
MAX_RUNS = 1_000_000
SEED = "seed"  # the source of variation that noise is
_FIT_DRAWS = "draws.csv"
_LAW = re.compile(r"(uniform|normal|lognormal)\s*\(([^,]*),([^,]*)\)", re.I)
_FORMS = "Write LOW:HIGH, normal(mean, sd) or lognormal(median, sd of the log)."


@dataclass(frozen=True)
class Factor:
    """Parameters that are drawn together. ``quantiles`` maps shares to their values by name."""

    names: tuple[str, ...]
    words: str
    quantiles: Callable[[Array], Any]
    rows: int = 0  # of a table


@dataclass(frozen=True)
class Design:
    """The members, in blocks of ``runs``.

    For Sobol indices the first two blocks are independent. Each further one is the first, with
    one of the ``sources`` of variation taken from the second.
    """

    members: Members
    runs: int
    words: Mapping[str, str]  # how each parameter is drawn
    sources: tuple[str, ...] = ()

    @property
    def sample(self) -> slice:
        """The members that are independent draws."""
        return slice(self.runs * (2 if self.sources else 1))


def design_of(scenario: Scenario, draw: Any, table: Any, runs: int | None, sobol: bool) -> Design:
    if draw is not None and not isinstance(draw, Mapping) and table is None:
        draw, table = None, draw
    if not isinstance(draw or {}, Mapping):
        raise InputError('draw: give a distribution for each name, as in {"r": (0.4, 0.8)}.')
    factors = [_distribution(scenario, name, given) for name, given in (draw or {}).items()]
    if table is not None:
        factors.append(_from_table(scenario, table, tuple(draw or ())))
    runs = _checked_runs(runs, factors, sobol)
    shares = _shares(len(factors), runs, scenario.solver.seed, sobol)
    if len(factors) == 1 and factors[0].rows and not sobol:
        shares[0].sort()  # so that the runs follow the rows
    blocks = [_values(factors, block) for block in shares]
    scenario = _at_medians(scenario, blocks[0])
    is_random = scenario.kind.has_noise or scenario.kind.starts_from_noise
    if not (factors or is_random):
        raise InputError(
            "draw: nothing varies, since the scenario has no noise. Draw a parameter, as in "
            "--draw r=0.4:0.8, or name a fit's folder or a table with --from."
        )
    seeds = [scenario.solver.seed + is_random * (np.arange(runs) + k * runs) for k in range(2)]
    sources = [", ".join(factor.names) for factor in factors] * sobol + [SEED] * (sobol * is_random)
    if sobol:
        blocks += [blocks[0] | {name: blocks[1][name] for name in f.names} for f in factors]
        blocks += [blocks[0]] * is_random
        seeds += [seeds[0]] * len(factors) + [seeds[1]] * is_random
    values = {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}
    count = runs * len(blocks)
    members = Members(scenario, values, np.concatenate(seeds)[:count], np.arange(count))
    return Design(members, runs, {n: f.words for f in factors for n in f.names}, tuple(sources))


def _checked_runs(runs: Any, factors: list[Factor], sobol: bool) -> int:
    if sobol and len(factors) == 1 and len(factors[0].names) > 1:
        raise InputError(
            "sobol: the indices need parameters that vary independently, and a table's or a fit's "
            "are drawn together. Give each its own --draw, or leave --sobol out."
        )
    if runs is None:
        runs = (len(factors) == 1 and not sobol and factors[0].rows) or USUAL_RUNS
    most = MAX_RUNS // (len(factors) + 3 if sobol else 1)
    if not (isinstance(runs, numbers.Integral) and 2 <= int(runs) <= most):
        raise InputError(f"runs: got {runs!r}. Give a whole number from 2 to {most}.")
    return int(runs)


def _shares(factors: int, runs: int, seed: int, sobol: bool) -> list[Array]:
    """Return blocks of numbers in (0, 1), indexed [factor, run], from a scrambled Sobol sequence.

    They cover the ranges more evenly than random numbers do.
    """
    from scipy.stats import qmc

    blocks = 1 + sobol
    sequence = qmc.Sobol(max(factors, 1) * blocks, bits=52, rng=seed)
    return np.split(sequence.random_base2(math.ceil(math.log2(runs)))[:runs].T, blocks)


def _values(factors: list[Factor], shares: Array) -> dict[str, Array]:
    found = {}
    for factor, own in zip(factors, shares, strict=False):
        with np.errstate(all="ignore"):
            columns = np.array(factor.quantiles(own), float).reshape(len(factor.names), -1)
        if not np.isfinite(columns).all():
            raise InputError(
                f"draw: {factor.names[0]} {factor.words} gives values that are not finite. Check "
                "the distribution's arguments."
            )
        found |= dict(zip(factor.names, columns, strict=True))
    return found


def _at_medians(scenario: Scenario, values: Mapping[str, Array]) -> Scenario:
    """A term that the given values switch off, such as noise of strength 0, is then present."""
    medians = {name: np.median(column, keepdims=True) for name, column in values.items()}
    try:
        return Members(scenario, medians, np.array([scenario.solver.seed]), np.arange(1)).loaded(0)
    except InputError:
        return scenario


def _distribution(scenario: Scenario, name: str, given: Any) -> Factor:
    from scipy.special import ndtri

    if name not in scenario.parameters:
        raise InputError(
            f"draw: '{name}' is no parameter with one value. {suggest(name, scenario.parameters)}"
        )
    if hasattr(given, "ppf") or hasattr(given, "icdf"):
        quantiles = getattr(given, "icdf", None) or given.ppf
        try:
            return Factor(
                (name,),
                f"drawn from a distribution with the median {float(quantiles(0.5)):.4g}",
                quantiles,
            )
        except TypeError:
            raise InputError(f"draw: give the distribution of {name} its arguments.") from None
    law, ends = "uniform", given
    if isinstance(given, str):
        found = _LAW.fullmatch(given.strip())
        law, ends = (found[1].lower(), found.groups()[1:]) if found else (law, given.split(":"))
    try:
        a, b = map(float, ends)
    except (TypeError, ValueError):
        raise InputError(f"draw: got {given!r} for {name}. {_FORMS}") from None
    is_valid, fix, words, quantiles = {
        "uniform": (
            a < b,
            "Give the lower end first, and a higher one after it",
            f"uniformly from {a:g} to {b:g}",
            lambda u: a + (b - a) * u,
        ),
        "normal": (
            b > 0,
            "Give an sd above zero",
            f"normally, with mean {a:g} and sd {b:g}",
            lambda u: a + b * ndtri(u),
        ),
        "lognormal": (
            a > 0 and b > 0,
            "Give a median and an sd of the logarithm that are above zero",
            f"lognormally, with median {a:g} and an sd of {b:g} in the logarithm",
            lambda u: a * np.exp(b * ndtri(u)),
        ),
    }[law]
    if not is_valid:
        raise InputError(f"draw: got {given!r} for {name}. {fix}.")
    return Factor((name,), f"drawn {words}", quantiles)


def _from_table(scenario: Scenario, table: Any, drawn: tuple[str, ...]) -> Factor:
    """Rows are taken whole, which keeps the correlations. ``drawn`` columns are passed over."""
    table = getattr(table, "draws", table)
    if isinstance(table, str | os.PathLike):
        path = Path(table).expanduser()
        words = f"the fit in {path.resolve().name}" if path.is_dir() else path.name
        file = DataFile("from", path / _FIT_DRAWS if path.is_dir() else path)
        cells = _cells_of_file(file)
    else:
        words, file, cells = "a table", DataFile("from", Path("the table")), _cells_of_frame(table)
    columns, body = _columns(cells, scenario, file)
    columns = {name: column for name, column in columns.items() if name not in drawn}
    if not columns:
        raise InputError(f"{file.label}: all its parameters are also drawn. Leave one source out.")
    values = _numbers(body, columns, file)
    count = len(values)

    def by_rank(shares: Array) -> Array:
        """Take each row as often as any other, give or take one."""
        ranks = shares.argsort().argsort()
        return values[(2 * ranks + 1) * count // (2 * len(shares))].T

    return Factor(tuple(columns), f"drawn from the {count} rows of {words}", by_rank, count)


def _cells_of_file(file: DataFile) -> Cells:
    if not file.path.is_file():
        raise InputError(f"{file.label} does not exist. Name a table, or the folder of a fit.")
    try:
        return read_cells(Content.of(file.path), file.path.suffix.lower(), file)
    except (RdsimError, MemoryError):
        raise
    except Exception as error:  # each library has its own ways of meeting a damaged file
        raise InputError(f"{file.label} cannot be read ({error}). Save it as CSV.") from None


def _cells_of_frame(table: Any) -> Cells:
    """Its rows are numbered from 1."""
    import pandas

    try:
        frame = pandas.DataFrame(table)
    except (TypeError, ValueError) as error:
        raise InputError(f"from: this is no table ({error}). Give a path or a DataFrame.") from None
    rows = [list(map(str, row)) for row in (frame.columns, *frame.to_numpy(object))]
    text = np.array(rows, np.dtypes.StringDType())
    return Cells(text, np.arange(len(rows)), np.full(len(rows), text.shape[1]))


def _columns(cells: Cells, scenario: Scenario, file: DataFile) -> tuple[dict[str, int], Cells]:
    """Return the column of each parameter, and the rows below the header."""
    cells = cells[(cells.text != "").any(axis=1)]
    named = np.array([len(scenario.parameters.keys() & row) for row in cells.text.tolist()])
    if not named.any():
        raise InputError(
            f"{file.label} has no header that names a parameter. Put the names above the columns. "
            + suggest("", scenario.parameters)
        )
    header = int(np.flatnonzero(named == named.max())[-1])
    names, body = cells.text[header, : cells.widths[header]].tolist(), cells[header + 1 :]
    is_numbered = body.text[:, 0].tolist() == [str(row + 1) for row in range(len(body))]
    if is_numbered and (body.widths == len(names) + 1).all() and len(body) > 1:
        names = ["", *names]  # R's write.table puts nothing over the row numbers
    columns = {name: i for i, name in enumerate(names) if name in scenario.parameters}
    for name in (name for name in columns if names.count(name) > 1):
        raise InputError(f"{file.label} has two columns '{name}'. Keep one.")
    if others := [name for name in names if name and name not in columns]:
        warn(
            f"{file.label}: no parameter is called {', '.join(others)}, so only "
            f"{', '.join(columns)} are taken from the table."
        )
    if len(body) and all(map(is_word, body.text[0, list(columns.values())].tolist())):
        body = body[1:]  # the units
    if not len(body):
        raise InputError(f"{file.label} has no rows below its header. Give a row for each draw.")
    width = max(i for i, name in enumerate(names) if name) + 1
    for row in np.flatnonzero((body.text[:, width:] != "").any(axis=1))[:1]:
        raise InputError(
            f"{file.label}, line {body.lines[row]}: {body.widths[row]} values where the header has "
            f"{width}. Give every row the same length, and delete notes beside the table."
        )
    return columns, body


def _numbers(body: Cells, columns: dict[str, int], file: DataFile) -> Array:
    try:
        values = as_numbers(body, list(columns.values()), file)
    except InputError as error:
        place, _, cause = str(error).removeprefix(file.label).partition(": ")
        row = body.text[body.lines == int(place.split()[-1])][0]
        name = next((n for n, i in columns.items() if row[i] and row[i][:40] in cause), "")
        cause = re.sub("Add decimal.*", "Write it with one more decimal place.", cause)
        raise InputError(f"{file.label}{place}, column {name}: {cause}") from None
    for row, column in np.argwhere(~np.isfinite(values))[:1]:
        raise InputError(
            f"{file.label}, line {body.lines[row]}, column {list(columns)[column]}: there is no "
            "finite number. Give one, or delete the row."
        )
    return values
