"""Read a table of observations, and share it out among the experiments."""

import dataclasses
import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.base.errors import InputError, suggest
from rdsim.model.georeference import WGS84, transformed
from rdsim.model.inputs.loaded import Content
from rdsim.model.inputs.reading import Inputs
from rdsim.model.inputs.table_text import are_missing, as_numbers, is_number, is_word, read_cells
from rdsim.model.inputs.tables import _MOST_TITLES, _check_widths, _roles
from rdsim.model.scenario.datafiles import data_files
from rdsim.model.scenario.loading import load
from rdsim.model.scenario.model import AXES, DataFile, Scenario
from rdsim_kernels.trees import leaves

Array = NDArray[np.float64]
Label = str | float | None

TRIALS = "trials"  # the column that gives the size of a binomial sample
SUMS = ("total", "mean")  # the columns of a run's series that may be observed
_ROUNDED = 1e-4  # relative: a start that is this close to the data was read from them
_EDGE = 1e-9  # of the domain's length, by which a place may lie outside it


@dataclass(frozen=True, eq=False)
class Observations:
    """An entry for each observed number. ``cite`` says where in the table one stands.

    ``places`` is indexed [entry, axis] in the scenario's coordinates. It has NaN along an axis that
    the table lacks, and for a quantity that has no place.
    """

    columns: NDArray[Any]
    times: Array
    places: Array
    values: Array
    trials: Array
    rows: NDArray[Any]  # lines of a file, or labels of a DataFrame
    headers: NDArray[Any]  # the columns' names in the table
    groups: NDArray[Any]
    source: str

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, chosen: Any) -> "Observations":
        arrays = {key: v[chosen] for key, v in vars(self).items() if key != "source"}
        return dataclasses.replace(self, **arrays)

    def cite(self, entry: int) -> str:
        return f"{self.source} {self.rows[entry]}, column '{self.headers[entry]}'"

    def refuse(self, is_bad: NDArray[np.bool_], what: str) -> None:
        """Raise an error for the first bad entry. In ``what``, {} stands for its value."""
        for entry in np.flatnonzero(is_bad)[:1]:
            others = f" {is_bad.sum() - 1} more are like it." * int(is_bad.sum() > 1)
            value = f"{self.values[entry]:g}"
            raise InputError(f"{self.cite(entry)}: {what.replace('{}', value)}{others}")


@dataclass(frozen=True)
class Experiment:
    """The scenario of one group, and the observations that belong to it."""

    label: Label
    scenario: Scenario
    entries: slice


@dataclass(frozen=True)
class _Table:
    """A file or a DataFrame. ``numbers`` reads some columns, and ``labels`` reads one as it is."""

    source: str
    headers: list[str]
    rows: NDArray[Any]
    numbers: Callable[[list[int]], Array]
    labels: Callable[[int], list[Label]]


def quantities(scenario: Scenario) -> list[str]:
    sums = [f"{name}_{kind}" for name in scenario.species_names for kind in SUMS]
    return [*scenario.species_names, *scenario.observables, *sums]


def read_observations(
    data: Any,
    scenario: Scenario,
    renamed: Mapping[str, str],
    group: str | None = None,
    options: Mapping[str, Any] | None = None,
) -> tuple[Observations, list[str]]:
    """Return the observations, sorted by group and time, and the columns that are not used."""
    known = quantities(scenario)
    table = read_rows(data, "data", known, renamed, options or {})
    where, headers = table.source.rpartition(",")[0], table.headers
    for old in renamed.keys() - set(headers):
        raise InputError(f"{where} has no column '{old}' to rename. {suggest(old, headers)}")
    names = [renamed.get(header, header) for header in headers]
    roles = _roles(["" if name in known else name for name in names])
    observed = [i for i, name in enumerate(names) if name in known]
    if "time" not in roles:
        raise InputError(
            f"{where} has no column time, only {', '.join(names)}. Say which it is, as in "
            f"--column {headers[0]}=time."
        )
    if not observed:
        others = [header for i, header in enumerate(headers) if header and i not in roles.values()]
        raise InputError(
            f"{where} has no column that is named like a species or an observable "
            f"({', '.join([*scenario.species_names, *scenario.observables])}). Say which it is, "
            f"as in --column {(others or ['count'])[-1]}={known[0]}."
        )
    if group is not None and group not in (*names, *headers):
        raise InputError(f"group: {where} has no column '{group}'. {suggest(group, names)}")
    grouping = [(names if group in names else headers).index(group)] if group else []
    axes = _axes(roles, scenario, where)
    given = [roles["time"], *(roles[axis] for axis in axes)]
    given += [names.index(TRIALS)] if TRIALS in names and TRIALS not in known else []
    numbers = table.numbers(given + observed)
    values, row_count = numbers[:, len(given) :], len(numbers)
    labels = np.array(table.labels(grouping[0]) if grouping else [None] * row_count, object)

    row, column = np.nonzero(~np.isnan(values))
    if not len(row):
        raise InputError(f"{where} has no observation: its cells are empty. Fill some in.")
    columns = np.array([names[i] for i in observed])[column]
    has_place = np.isin(columns, scenario.species_names)
    lacking = ~np.isfinite(numbers[row, : len(given)])
    lacking[~has_place, 1 : 1 + len(axes)] = False
    lacking = np.column_stack([lacking, [label is None for label in labels[row]]])
    for entry, i in np.argwhere(lacking[:, : len(given + grouping)])[:1]:
        raise InputError(
            f"{table.source} {table.rows[row[entry]]}, column '{headers[(given + grouping)[i]]}': "
            "the row has an observation, but this cell has no finite value. Fill it in, or delete "
            "the row."
        )
    places = _in_domain(dict(zip(axes, numbers[:, 1:].T, strict=False)), scenario, row_count)
    found = Observations(
        columns,
        numbers[row, 0],
        np.where(has_place[:, None], places[row], np.nan),
        values[row, column],
        numbers[row, len(given) - 1] if len(given) > 1 + len(axes) else np.ones(len(row)),
        table.rows[row],
        np.array([headers[i] for i in observed])[column],
        labels[row],
        table.source,
    )
    found.refuse(np.isinf(found.values), "the value is infinite. Correct it, or empty the cell.")
    order = {label: index for index, label in enumerate(dict.fromkeys(found.groups))}
    used = {*given, *observed, *grouping}
    unused = [header for i, header in enumerate(headers) if header and i not in used]
    return found[
        np.lexsort((found.times, np.array([order[label] for label in found.groups])))
    ], unused


def read_rows(
    data: Any, key: str, known: list[str], renamed: Mapping[str, str], options: Mapping[str, Any]
) -> _Table:
    """Read a file or a DataFrame whose header has some ``known`` names. Messages cite ``key``."""
    if not isinstance(data, str | os.PathLike):
        return _of_frame(data, key)
    path = Path(data)
    file = DataFile(key, path, tuple((k, v) for k, v in options.items() if v is not None))
    if not path.is_file():
        raise InputError(f"{file.label} is not a file. Give the path of a table.")
    try:
        cells = read_cells(Content.of(path), path.suffix.lower(), file)
    except InputError as error:
        raise _as_option(error) from None
    except Exception as error:  # each library has its own ways of meeting a damaged file
        raise InputError(f"{file.label} cannot be read as a table ({error}). Save it as CSV.")  # noqa: B904
    cells = cells[(cells.text != "").any(axis=1)]
    if len(cells) < 2:
        raise InputError(f"{file.label} has no rows below a header. Give a table.")

    def likeness(row: int) -> tuple[int, int]:
        """A header names what is needed. Failing that, it is the fullest row of words."""
        names = [renamed.get(cell, cell) for cell in cells.text[row].tolist()]
        needed = len(_roles(names)) + sum(name in known for name in names)
        return needed, sum(map(is_word, names))

    top = max(range(min(len(cells) - 1, _MOST_TITLES)), key=likeness)
    headers, body = cells.text[top].tolist(), cells[top + 1 :]
    if (body.widths == cells.widths[top] + 1).all() and cells.text[-1, cells.widths[top]]:
        headers = ["", *headers[:-1]]  # R's write.table puts nothing over the row names
    if len(body) > 1 and not any(map(is_number, body.text[0].tolist())):
        body = body[1:]  # the units
    _check_widths(body, max(i for i, name in enumerate(headers) if name) + 1, headers, file)

    def numbers(columns: list[int]) -> Array:
        try:
            return as_numbers(body, columns, file)
        except InputError as error:
            raise _as_option(_with_column(error, body, headers, columns)) from None

    def labels(column: int) -> list[Label]:
        text = body.text[:, column]
        gaps = are_missing(text)
        found = numbers([column])[:, 0] if all(map(is_number, text[~gaps].tolist())) else text
        return [None if gap else label for gap, label in zip(gaps, found.tolist(), strict=True)]

    return _Table(f"{file.label}, line", headers, body.lines, numbers, labels)


def _with_column(error: Exception, body: Any, headers: list[str], columns: list[int]) -> Exception:
    """Add the column to a message that cites a cell by its line and its text."""
    start, line, rest = re.split(r"(?<=, line )(\d+)", str(error), maxsplit=1)
    row = body.text[body.lines == int(line)][0]
    cited = (i for i in columns if repr(row[i][:40]) in rest or f"in {row[i]} the" in rest)
    return InputError(f"{start}{line}, column '{headers[next(cited, columns[0])]}'{rest}")


def _as_option(error: Exception) -> InputError:
    """The table reader's advice is about a scenario's files. Here the options are the command's."""
    text = re.sub(r" beside the file('s name)?", "", str(error))
    return InputError(re.sub(r'(decimal|sheet) = "', r'--\1 "', text))


def _of_frame(frame: Any, key: str) -> _Table:
    import pandas

    if isinstance(frame, Mapping):
        frame = pandas.DataFrame(frame)
    if not isinstance(frame, pandas.DataFrame):
        raise InputError(f"{key}: got {type(frame).__name__}. Give a path or a DataFrame.")
    rows = frame.index.to_numpy()
    if any(name is not None and name not in frame for name in frame.index.names):
        frame = frame.reset_index()
    headers, source = [str(name).strip() for name in frame.columns], f"{key}: the table, row"

    def column_of(index: int) -> Array:
        cells = frame.iloc[:, index]
        if cells.dtype.kind in "biuf":
            return np.asarray(cells.to_numpy(float, na_value=np.nan))
        text = cells.astype(object).where(cells.notna(), "").astype(str).str.strip()
        found = pandas.to_numeric(text, errors="coerce").to_numpy(float, na_value=np.nan)
        is_gap = are_missing(text.to_numpy(np.dtypes.StringDType()))
        for row in np.flatnonzero(np.isnan(found) & ~is_gap)[:1]:
            raise InputError(
                f"{source} {rows[row]}, column '{headers[index]}': {text.iloc[row][:40]!r} is not "
                "a number. Keep only plain numbers in the table, without dates, labels or units."
            )
        return np.asarray(found)

    def labels(index: int) -> list[Label]:
        cells = frame.iloc[:, index]
        kind = float if cells.dtype.kind in "iuf" else str
        return [None if pandas.isna(cell) else kind(cell) for cell in cells]

    return _Table(source, headers, rows, lambda c: np.column_stack(list(map(column_of, c))), labels)


def _axes(roles: Mapping[str, int], scenario: Scenario, where: str) -> list[str]:
    """Return the coordinates by which the table gives its places."""
    count = len(scenario.domain.size) if scenario.domain else 0
    is_map = bool(scenario.domain and scenario.domain.georeference)
    axes = [axis for axis in AXES if axis in roles]
    for pair in (["easting", "northing"], ["longitude", "latitude"]):
        if not axes and roles.keys() & set(pair):
            if not (is_map and roles.keys() >= set(pair)):
                raise InputError(
                    f"{where}: {' and '.join(pair)} need each other, and a domain that a map "
                    "places. Otherwise give x and y."
                )
            return pair
    for axis in axes:
        if AXES.index(axis) >= count:
            raise InputError(
                f"{where} has a column {axis}, but the scenario has {count} dimension(s). Give "
                f"[domain] that axis, or leave the column out with --column {axis}=unused."
            )
    return axes


def _in_domain(given: Mapping[str, Array], scenario: Scenario, rows: int) -> Array:
    """On a map, x and y are the map's own if none of them lies in the domain's."""
    domain = scenario.domain
    if domain is None:
        return np.empty((rows, 0))
    size, origin = np.array(domain.size), np.array(domain.origin[: len(domain.size)])
    places = np.column_stack([given.get(a, np.full(rows, np.nan)) for a in AXES[: len(size)]])
    site, is_own = domain.site, (np.abs(places - origin - size / 2) <= size / 2).all(axis=1).any()
    if site.extent is None or len(given) != 2 or is_own:
        return places
    crs = WGS84 if "longitude" in given else site.usual_crs if site.reprojects else site.extent.crs
    east, north = given.values()
    on_map = np.column_stack(transformed(east, north, crs, site.extent.crs))
    return np.asarray(origin + (on_map - site.extent.corner) * size / site.extent.size)


def experiments(
    scenario: Scenario, found: Observations, group_names: Sequence[str]
) -> tuple[list[Experiment], Observations]:
    """Return each group's scenario, and the observations less those that a start was read from.

    ``group_names`` are the names that the grouping column may have in the scenario's own tables.
    """
    made, kept, count = [], [], 0
    picked = {file.key: _column_among(file, group_names) for file in data_files(scenario)}
    for label in dict.fromkeys(found.groups):
        chosen = np.flatnonzero(found.groups == label)
        changes: dict[str, Any] = {
            f"{file.key}.rows": {**dict(file.option("rows", ())), picked[file.key]: label}
            for file in data_files(scenario)
            if picked[file.key]
        }
        changes |= {f"parameters.{n}": label for n in group_names if n in scenario.parameters}
        own = load(scenario, **changes)
        chosen = chosen[~_is_start(own, found[chosen])]
        if len(chosen):
            made.append(Experiment(label, own, slice(count, count := count + len(chosen))))
            kept.append(chosen)
    if not made:
        raise InputError("data: all its rows are those of the start. Give rows at later times.")
    return made, found[np.concatenate(kept)]


def _column_among(file: DataFile, names: Sequence[str]) -> str | None:
    """Return the one of some names that a column of a scenario's table has, if any."""
    loaded = Inputs().load(file) if names else None
    if loaded is None or loaded.kind != "points":
        return None
    ((suffix, content),) = loaded.copies.items()
    renamed = dict(file.option("columns", ()))
    top = read_cells(content, suffix, file).text[:_MOST_TITLES].ravel().tolist()
    return next((renamed.get(c, c) for c in top if c in names or renamed.get(c) in names), None)


def _is_start(scenario: Scenario, found: Observations) -> NDArray[np.bool_]:
    """Mark a species' rows at the start time, if a file in its ``initial`` holds their means."""
    is_start, inputs = np.zeros(len(found), bool), Inputs()
    for species in scenario.species:
        own = (found.times == scenario.clock(0.0)) & (found.columns == species.name)
        used = leaves(scenario.expand(species.initial)) if species.initial and own.any() else ()
        for file in (leaf[1] for leaf in used if leaf[0] == "file"):
            places = np.nan_to_num(found.places[own] - scenario.origin[: found.places.shape[1]])
            places, owner = np.unique(places, axis=0, return_inverse=True)
            means = np.bincount(owner, found.values[own]) / np.bincount(owner)
            misfit = np.abs(inputs.at(file, list(places.T)) - means)
            is_start[own] |= np.all(misfit <= _ROUNDED * np.abs(means).max())
    return is_start


def check_within(scenario: Scenario, found: Observations, start_is_fixed: bool) -> None:
    start = scenario.clock(0.0)
    for entry in np.flatnonzero((found.times < start) & start_is_fixed)[:1]:
        raise InputError(
            f"{found.cite(entry)}: its time, {found.times[entry]:g}, is before the start, which is "
            f"at {start:g}. Give an earlier time.start, or delete the row."
        )
    for axis, length in enumerate(scenario.domain.size if scenario.domain else ()):
        low, along = scenario.origin[axis], found.places[:, axis]
        for entry in np.flatnonzero(np.abs(along - low - length / 2) > length * (0.5 + _EDGE))[:1]:
            raise InputError(
                f"{found.cite(entry)}: {AXES[axis]} = {along[entry]:g} is outside the domain, "
                f"which runs from {low:g} to {low + length:g}. Check the unit, or change "
                "domain.origin and domain.size."
            )
