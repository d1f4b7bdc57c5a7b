"""Where the members' parameters come from: ranges, distributions, a table or a fit."""

import contextlib
import math
import numbers
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from rdsim.base.errors import InputError, suggest, warn
from rdsim.model.scenario.model import Scenario
from rdsim.studies.ensembles.members import Array, Members
from rdsim.studies.fitting.observations import read_rows
from rdsim.studies.fitting.result import Fit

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


def design_of(
    scenario: Scenario, draw: Any, table: Any, runs: int | None, sobol: bool, **options: Any
) -> Design:
    """The ``options`` are those for reading the table."""
    if draw is not None and not isinstance(draw, Mapping) and table is None:
        draw, table = None, draw
    if not isinstance(draw or {}, Mapping):
        raise InputError('draw: give a distribution for each name, as in {"r": (0.4, 0.8)}.')
    factors = [_distribution(scenario, name, given) for name, given in (draw or {}).items()]
    if table is not None:
        factors.append(_from_table(scenario, table, tuple(draw or ()), options))
    runs = _checked_runs(runs, factors, sobol)
    shares = _shares(len(factors), runs, scenario.solver.seed, sobol)
    if len(factors) == 1 and factors[0].rows and not sobol:
        shares[0].sort()  # so that the runs follow the rows
    blocks = [_values(factors, block) for block in shares]
    scenario = _typical(scenario, blocks[0])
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
    members = Members(scenario, values, np.concatenate(seeds[: len(blocks)]), np.arange(count))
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
    found: dict[str, Array] = {}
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


def _typical(scenario: Scenario, values: Mapping[str, Array]) -> Scenario:
    """Return the scenario at the medians or, if they switch noise off, at extremes that do not."""
    columns = {name: np.quantile(column, [0.5, 1, 0]) for name, column in values.items()}
    members, valid = Members(scenario, columns, np.full(3, scenario.solver.seed), np.arange(3)), []
    for member in range(3):
        with contextlib.suppress(InputError):
            valid.append(members.loaded(member))
    return max(valid or [scenario], key=lambda found: found.kind.has_noise)


def _distribution(scenario: Scenario, name: str, given: Any) -> Factor:
    from scipy.special import ndtri

    if name not in scenario.parameters:
        raise InputError(
            f"draw: '{name}' is not a parameter with a single value. "
            f"{suggest(name, scenario.parameters)}"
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


def _from_table(
    scenario: Scenario, given: Any, drawn: tuple[str, ...], options: Mapping[str, Any]
) -> Factor:
    """Rows are taken whole, which keeps the correlations. ``drawn`` columns are passed over."""
    given, words = (given.draws, "a fit") if isinstance(given, Fit) else (given, "a table")
    if isinstance(given, str | os.PathLike):
        path = Path(given).expanduser()
        given = path / _FIT_DRAWS if path.is_dir() else path
        words = f"{path.resolve().name}/{_FIT_DRAWS}" if path.is_dir() else path.name
    table = read_rows(given, "from", list(scenario.parameters), {}, options)
    where, headers = table.source.rpartition(",")[0], table.headers
    names = [name for name in headers if name in scenario.parameters and name not in drawn]
    if not names:
        raise InputError(
            f"{where} has no column that is named like a parameter which is not also drawn. Put "
            f"the names above the columns. {suggest('', scenario.parameters)}"
        )
    for name in (name for name in names if names.count(name) > 1):
        raise InputError(f"{where} has two columns '{name}'. Keep one.")
    if others := [name for name in headers if name and name not in scenario.parameters]:
        warn(f"{where}: these columns are not parameters, and are not used: {', '.join(others)}.")
    values = table.numbers(list(map(headers.index, names)))
    for row, column in np.argwhere(~np.isfinite(values))[:1]:
        raise InputError(
            f"{table.source} {table.rows[row]}, column '{names[column]}': there is no finite "
            "number. Give one, or delete the row."
        )
    if (count := len(values)) < 2:
        raise InputError(f"{where} has fewer than two rows. Give a row for each draw.")

    def by_rank(shares: Array) -> Array:
        """Take each row as often as any other, give or take one."""
        return values[(2 * shares.argsort().argsort() + 1) * count // (2 * len(shares))].T

    return Factor(tuple(names), f"drawn from the {count} rows of {words}", by_rank, count)
