"""Decide what the cells of a table mean: titles, labels, coordinates and values."""

import dataclasses
import functools
import itertools
import math
import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.base.errors import InputError, suggest
from rdsim.model.georeference import WGS84, Georeference
from rdsim.model.inputs.loaded import NO_MARGINS, Content, Loaded, Margins, is_no_data
from rdsim.model.inputs.points import MAX_SCATTERED, Points, are_even
from rdsim.model.inputs.table_text import Cells, as_numbers, is_number, is_word, read_cells
from rdsim.model.scenario.model import DataFile

Array = NDArray[np.float64]

_UNIT = r"(?:[ _.]*[(\[].*[)\]]|[ _.]+(?:pos|coord\w*|[kcmuµ]?m|deg\w*|dd))?"  # as in "x (km)"
_COLUMN_NAMES = {
    role: re.compile(f"(?:{names}){_UNIT}", re.I)
    for role, names in {
        "x": "x",
        "y": "y",
        "z": "z",
        "easting": "easting|east",
        "northing": "northing|north",
        "longitude": "lon|long|lng|longitude|decimallongitude",
        "latitude": "lat|latitude|decimallatitude",
        "time": "time|t",
    }.items()
}
_COORDINATE_SETS = (("x", "y", "z"), ("easting", "northing"), ("longitude", "latitude"))
_ROW_LABELS = re.compile(r"|X|\.\.\.1|Unnamed: 0|(?i:id|row|index)")  # over a column of row names
_DEFAULT_NAME = re.compile(r"[VX]\d+")  # R's, of a matrix's columns
_DOUBTFUL_VALUE = re.compile(r"[<>≤≥~≈].*|[-–?.]|[-+]?[\d.,]+\W+|n\.?d\.?|b?dl|lo[dq]", re.I)
_MOST_TITLES = 100  # lines above a header
_KEPT = 8  # tables, since a scenario is loaded anew for every change to it
_SAME_TIME = 1e-9  # relative


@functools.lru_cache(_KEPT)
def read_table(file: DataFile, content: Content, suffix: str) -> Loaded:
    """Return a grid of values, or values at points if the table has coordinates."""
    cells = read_cells(content, suffix, file)
    found = None if file.option("header") is False else _long_form(cells, file)
    return dataclasses.replace(found or _grid(cells, file), copies={suffix: content})


def _long_form(cells: Cells, file: DataFile) -> Loaded | None:
    """Read a table whose header names coordinates, and which has a row for each point."""
    filled = cells[(cells.text != "").any(axis=1)]
    renamed = dict(file.option("columns", ()))
    for index in range(min(len(filled) - 1, _MOST_TITLES)):
        names = [renamed.get(name, name) for name in filled.text[index].tolist()]
        if filled.widths[index] == filled.widths[-1] - 1 and filled.text[-1, filled.widths[index]]:
            names = ["", *names[:-1]]  # R's write.table puts nothing over the row names
        roles, given = _roles(names), [name for name in names if name]
        kind = next((kind for kind in _COORDINATE_SETS if kind[0] in roles), ())
        axes = [name for name in kind if name in roles]
        is_matrix = len(given) > 2 and all(map(_DEFAULT_NAME.fullmatch, given[1:]))
        if not axes or len(given) < 2 or is_matrix or sum(map(is_number, given)) > len(given) - 2:
            continue
        body = filled[index + 1 :]
        if all(not cell or is_word(cell) for cell in body.text[0].tolist()):
            if "x" in _roles(body.text[0].tolist()) or len(body) == 1:
                continue  # that is the header, and this a title
            body = body[1:]  # the units
        if any(map(is_number, body.text[:_MOST_TITLES, roles[axes[0]]].tolist())):
            return _points_in(body, names, roles, axes, file)
    if renamed or file.option("rows") or file.option("time") is not None:
        raise InputError(
            f"{file.label} has no header that names a column x, easting or longitude, which "
            'time and columns need. Name it beside the file, as in columns = { distance = "x" }.'
        )
    return None


def _roles(names: list[str]) -> dict[str, int]:
    """Return the columns of coordinates and time. R names row numbers X, so x goes before it."""
    roles = {}
    for role, pattern in _COLUMN_NAMES.items():
        found = [i for i, name in enumerate(names) if pattern.fullmatch(name)]
        if found:
            roles[role] = names.index(role) if role in names else found[0]
    return roles


def _points_in(
    body: Cells, names: list[str], roles: dict[str, int], axes: list[str], file: DataFile
) -> Loaded:
    is_graph = False
    if file.option("variable", file.name) in names:  # a species may be called z, or T
        column = names.index(file.option("variable", file.name))
    else:
        labels = {i for i, name in enumerate(names) if _ROW_LABELS.fullmatch(name)}
        labels |= {i for i, name in enumerate(names) if name in dict(file.option("rows", ()))}
        named = sorted(set(range(len(names))) - labels - set(roles.values()))
        others = [i for i in named if any(map(is_number, body.text[:, i]))]
        is_graph = not named and axes[-1] in "yz"  # of y against x, or of z against both
        others += [roles[axes[-1]]] * is_graph
        if len(others) != 1 or file.option("variable"):
            wanted = file.option("variable", file.name)
            raise InputError(
                f"{file.label} has no column '{wanted}'. Name the one with the values beside the "
                f'file, as in variable = "u". '
                + suggest(wanted, [names[i] for i in others or named])
            )
        column = others[0]
    roles = {role: i for role, i in roles.items() if i != column}
    axes = [name for name in axes if name in roles]
    if not axes or (axes[0] != "x" and len(axes) < 2):
        raise InputError(f"{file.label} lacks a coordinate. Give x, or both of a map's.")
    _check_widths(body, max(i for i, name in enumerate(names) if name) + 1, names, file)
    body = _at_one_time(_chosen_rows(body, names, file), roles.get("time"), file)
    numbers = as_numbers(body, [*(roles[name] for name in axes), column], file)
    for row, axis in np.argwhere(~np.isfinite(numbers[:, :-1]))[:1]:
        raise InputError(
            f"{file.label}, line {body.lines[row]}: there is no {names[roles[axes[axis]]]}. Give "
            "every row its coordinates, or delete the row."
        )
    found = _points(numbers[:, :-1], numbers[:, -1], body.lines, axes, file)
    return dataclasses.replace(found, data=dataclasses.replace(found.data, is_graph=is_graph))


def _check_widths(body: Cells, least: int, names: list[str], file: DataFile) -> None:
    """A cell too few or too many, as from a decimal comma, moves those after it."""
    has_more = (body.text[:, least:] != "").any(axis=1)
    for row in np.flatnonzero((body.widths < least) | has_more)[:1]:
        raise InputError(
            f"{file.label}, line {body.lines[row]}: {body.widths[row]} values where the header has "
            f"{least}. Give every row the same length, and delete notes below the table."
        )


def _chosen_rows(body: Cells, names: list[str], file: DataFile) -> Cells:
    """Keep the rows that have, in some columns, the values that the option ``rows`` gives."""
    for name, wanted in file.option("rows", ()):
        if str(name) not in names:
            raise InputError(f"{file.label} has no column '{name}'. {suggest(str(name), names)}")
        column = names.index(str(name))
        found = body.text[:, column] if isinstance(wanted, str) else as_numbers(body, column, file)
        if not (found == wanted).any():
            raise InputError(
                f"{file.label} has no row whose {name} is {wanted!r}. "
                + suggest(str(wanted), np.unique(body.text[:, column])[:20].tolist())
            )
        body = body[found == wanted]
    return body


def _at_one_time(body: Cells, column: int | None, file: DataFile) -> Cells:
    wanted = file.option("time")
    if column is None:
        if wanted is not None:
            raise InputError(
                f"{file.key}.time: the table has no column time. Name it beside the file, as in "
                'columns = { year = "time" }.'
            )
        return body
    if wanted is None and (body.text[:, column] == body.text[0, column]).all():
        return body
    times = as_numbers(body, [column], file)[:, 0]
    for row in np.flatnonzero(np.isnan(times))[:1]:
        raise InputError(f"{file.label}, line {body.lines[row]}: there is no time. Give it one.")
    chosen = np.isclose(times, times[0] if wanted is None else wanted, _SAME_TIME, 0)
    if not (chosen.all() if wanted is None else chosen.any()):
        shown = [f"{time:.12g}" for time in np.unique(times)]
        raise InputError(
            f"{file.label} has rows at the times {', '.join(shown[:8])}{', ...' * (len(shown) > 8)}"
            f". Pick one beside the file, as in time = {shown[0]}."
        )
    return body[chosen]


def _points(places: Array, values: Array, lines: Any, axes: list[str], file: DataFile) -> Loaded:
    notes, gaps = [], is_no_data(values, file.option("nodata"))
    if gaps.all():
        raise InputError(f"{file.label} has no value in the column that is read. Choose another.")
    for row in np.flatnonzero(np.isinf(values))[:1]:
        raise InputError(f"{file.label}, line {lines[row]}: the value is infinite. Correct it.")
    if gaps.any() and not file.has_option("fill"):
        notes.append(
            f"{file.label}, line {lines[gaps][0]}: there is no value in {gaps.sum()} row(s), so "
            "the field there is interpolated from the others. Add fill beside the file to give one."
        )
        places, values, lines = places[~gaps], values[~gaps], lines[~gaps]
    else:
        values = np.where(gaps, np.nan, values)
    distinct, first, owner = np.unique(places, return_index=True, return_inverse=True, axis=0)
    means = np.bincount(owner, values) / np.bincount(owner)
    for row in np.flatnonzero(np.abs(values - values[first][owner]) > 0)[:1]:
        notes.append(
            f"{file.label}: lines {lines[first[owner[row]]]} and {lines[row]} are at the same "
            "place. Such rows count as replicates, and their mean is taken."
        )
    varies = np.ptp(distinct, axis=0) > 0
    is_placed = axes[0] != "x" or bool(file.option("crs"))
    spread = (distinct - distinct[0])[:, varies] / np.ptp(distinct, axis=0)[varies]
    if not varies.any() or np.linalg.matrix_rank(spread, 1e-9) < (2 if is_placed else varies.sum()):
        raise InputError(
            f"{file.label}: the points lie at one place or on a line, which leaves the rest of the "
            "domain unknown. Give more, or a profile with the distance along it as x."
        )
    along = tuple(i if is_placed else "xyz".index(n) for i, n in enumerate(axes) if varies[i])
    points = Points(distinct[:, varies], means, along)
    if len(means) > MAX_SCATTERED and len(means) != math.prod(map(len, points.axes)):
        raise InputError(
            f"{file.label} has {len(means):,} scattered points, and the limit is "
            f"{MAX_SCATTERED:,}. Make a raster of them."
        )
    if not is_placed:
        return Loaded("points", points, box=points.box, notes=tuple(notes))
    crs = file.option("crs", WGS84 * (axes[0] == "longitude"))
    place = Georeference.of(*points.box, crs)
    return Loaded("points", points, place=place, notes=tuple(notes))


def _grid(cells: Cells, file: DataFile) -> Loaded:
    """Read a table with a value for each cell of the domain."""
    first, last = _data_rows(cells, file)
    body = cells[first : last + 1]
    filled = np.flatnonzero((body.text != "").any(axis=0))
    left, right = int(filled[0]), int(filled[-1]) + 1
    header, notes = _header(cells, first, left, right, file)
    if header is not None and len(header) > right - left:  # it names a column that is empty
        right = left + len(header)
    if right - left == 1 and file.option("header") is not False:
        _check_column(cells, first, last, header is not None, file)
    body = body[body.widths > 0]
    for row in np.flatnonzero(body.widths < right)[:1]:
        raise InputError(
            f"{file.label}, line {body.lines[row]}: {body.widths[row]} values where other lines "
            f"have {right}. Give every row the same length, and delete notes below the table."
        )
    is_empty = ~(cells.text != "").any(axis=1) & ((cells.widths > 0) | (right - left == 1))
    above = len(list(itertools.takewhile(bool, is_empty[:first][::-1])))
    below = int(np.sum(cells.widths[last + 1 :] > 0))
    margins = ((above, below), (left, int(body.widths.min()) - right))
    body = dataclasses.replace(body, text=body.text[:, left:right])

    name = file.option("variable", file.name)
    if file.option("variable") or (header is not None and name in header):
        if name not in (header or ()):
            raise InputError(f"{file.label} has no column '{name}'. {suggest(name, header or ())}")
        columns: Any = [(header or []).index(name)]
        return Loaded("table", as_numbers(body, columns, file), lines=tuple(body.lines.tolist()))
    if header is None and (matrix := _with_coordinates(body, file)):
        return matrix
    has_header, has_names = _labels(body, header, file, notes)
    if has_header or has_names:
        body, margins = body[int(has_header) :], NO_MARGINS
    if header is not None:
        margins = (margins[0], (0, 0))
    values = as_numbers(body, slice(int(has_names), None), file)
    if file.option("header") is not False:
        _check_for_coordinates(values, body, file)
    values.flags.writeable = False
    lines = tuple(body.lines.tolist())
    return Loaded("table", values, margins=margins, lines=lines, notes=tuple(notes))


def _data_rows(cells: Cells, file: DataFile) -> tuple[int, int]:
    """Return the first row below the titles, and the last that holds anything."""

    def entries(row: int) -> list[str]:
        return [cell for cell in cells.text[row].tolist() if cell]

    with_numbers = (row for row in range(len(cells)) if any(map(is_number, entries(row))))
    first = next(with_numbers, None)
    if first is None:
        raise InputError(f"{file.label}: no numbers were found. Save the table as CSV or text.")
    last = int(np.flatnonzero((cells.text != "").any(axis=1))[-1])
    has_names = len(entries(last)) > 1 and is_word(entries(last)[0])

    def is_title(row: int) -> bool:
        found = entries(row)[has_names:] or entries(row)
        if len(found) > 2 and is_word(found[0]) and not any(map(is_word, found[1:])):
            return False
        return 2 * sum(map(is_word, found)) >= len(found)

    while first < last and is_title(first):
        first += 1
    while first and not is_title(first - 1):  # a row of NA belongs to the table
        first -= 1
    return first, last


def _header(
    cells: Cells, first: int, left: int, right: int, file: DataFile
) -> tuple[list[str] | None, list[str]]:
    """Return the names over the columns, if the last title has them, and any warnings."""
    titles = np.flatnonzero((cells.text[:first] != "").any(axis=1))
    if not len(titles) or file.option("header") is False:
        return None, []
    row = titles[-1]
    names, where = cells.text[row, left:].tolist(), f"{file.label}, line {cells.lines[row]}"
    if cells.widths[row] == right - 1 and all(names[: right - left - 1]):
        # R's write.table puts nothing over the row names, but a title may be as short by chance.
        names = ["", *names[:-1]] if _counts(cells.text[first : first + 3, left].tolist()) else []
    while len(names) > right - left and not names[-1]:
        names.pop()
    for column in range(1, min(len(names), right - left)) if right - left > 2 else ():
        is_unnamed = not names[column] and sum(map(bool, names)) == right - left - 1
        if is_unnamed and _counts(cells.text[first : first + 3, left + column].tolist()):
            raise InputError(
                f"{where}: column {left + column + 1} has no name, and counts the rows. Delete it, "
                "or name it if it holds values."
            )
    is_header = bool(names) and all(names[1:]) and len(names) <= max(cells.widths[first], right)
    if file.option("header"):
        return names if is_header else None, []
    if is_header and row == first - 1:
        for name in filter(_DOUBTFUL_VALUE.fullmatch, names):
            raise InputError(
                f"{where}: {name[:40]!r} is not a number. Write a plain one, or NA. If the line is "
                "a header, add header = true beside the file."
            )
    notes = []
    has_numbers = any(map(is_number, names)) and cells.widths[row] >= right
    is_second = right - left == 1 and row == first - 1 and row - 1 in titles
    if has_numbers or is_second:
        notes.append(
            f"{where} {'has both words and numbers' if has_numbers else f'holds {names[0]!r}'}, "
            "and is skipped as a title. If it is a row of the table, keep only numbers in it."
        )
    return names if is_header else None, notes


def _check_column(cells: Cells, first: int, last: int, has_header: bool, file: DataFile) -> None:
    """In a single column, an empty cell looks like a blank line, and would move those below it."""
    is_blank = cells.widths[first : last + 1] == 0
    if last > first + 2 and is_blank[1::2].all() and not is_blank[::2].any():
        return  # the text is double-spaced
    blanks = [first - 1] * (has_header and not (cells.text[first - 1] != "").any())
    for row in (*blanks, *(first + np.flatnonzero(is_blank))):
        raise InputError(
            f"{file.label}, line {cells.lines[row]} is empty, which in a single column may be a "
            "missing value. Give the value, write NA, or delete the line."
        )


def _counts(entries: list[str]) -> bool:
    """Say whether they are 0, 1, 2, ... or 1, 2, 3, ..., written as whole numbers."""
    return any(entries == [str(i + start) for i in range(len(entries))] for start in (0, 1))


def _labels(
    body: Cells, header: list[str] | None, file: DataFile, notes: list[str]
) -> tuple[bool, bool]:
    """Return whether the first row and the first column are labels, and no values."""
    top, side = body.text[0].tolist(), body.text[:, 0].tolist()
    has_header = header is None and file.option("header")
    has_names = file.option("row_names")
    are_words = len(top) > 1 and all(map(is_word, side[1:] or side))
    if header is not None and has_names is None and len(top) > 1:
        is_marked = bool(_ROW_LABELS.fullmatch(header[0]))
        has_names = are_words or (is_marked and (_counts(side) or not header[0])) or None
        if has_names and not (are_words or _counts(side)):
            notes.append(
                f"{file.label}: the first column has no name, and is taken for row names. If it "
                "holds coordinates, name it x; if values, add row_names = false beside the file."
            )
    elif header is None and has_header is None and has_names is not False and len(top) > 1:
        is_corner = not top[0] or is_word(top[0])
        if is_corner and len(side) > 1 and _counts(top[1:]) and (are_words or _counts(side[1:])):
            has_header = has_names = True
    if has_names is None and are_words:
        has_names = True
    text = body.text[int(bool(has_header)) :, int(bool(has_names)) :]
    if has_header is None and header is None:
        _doubt_counting(text, f"line {body.lines[0]}: the first row", "header", file, notes)
    if has_names is None:
        _doubt_counting(text.T, "the first column", "row_names", file, notes)
    return bool(has_header), bool(has_names)


def _doubt_counting(text: Any, what: str, option: str, file: DataFile, notes: list[str]) -> None:
    """A row that counts may be labels, unless the next one counts on. From 0, pandas wrote it."""
    if len(text) < 2 or text.shape[1] < 3 or not _counts(text[0].tolist()):
        return
    second = [int(cell) if cell.isdecimal() else math.nan for cell in text[1].tolist()]
    if np.ptp(np.diff(second)) == 0 and second[1] != second[0]:
        return
    message = (
        f"{file.label}, {what} counts {text[0, 0]}, {text[0, 1]}, ... Beside the file, add "
        f"{option} = true if these are labels, or {option} = false if they are values."
    )
    if text[0, 0] == "0":
        raise InputError(message)
    notes.append(f"{message} They are read as values.")


def _with_coordinates(body: Cells, file: DataFile) -> Loaded | None:
    """Read a matrix with x along its top and y down its side, as a pivot table has."""
    top, side, corner = body.text[0, 1:].tolist(), body.text[1:, 0].tolist(), body.text[0, 0]
    is_plain = file.has_option("header") or file.has_option("row_names")
    if is_plain or min(len(top), len(side)) < 2 or (corner and not is_word(corner)):
        return None
    if not all(map(is_number, top + side)) or (_counts(top) and _counts(side) and corner != "y"):
        return None
    text = body.text.copy()
    text[0, 0] = ""
    numbers = as_numbers(dataclasses.replace(body, text=text), slice(None), file)
    x, y, values = numbers[0, 1:], numbers[1:, 0], numbers[1:, 1:]
    down = next(iter(_roles(re.split(r"\s*[\\/]\s*", corner)[:1])), None)
    if down:
        fits = all(abs(np.sign(np.diff(along)).sum()) == len(along) - 1 for along in (x, y))
    else:  # it could be a gap in a table of values, whose next row would then be like the first
        fits = are_even(x) and are_even(y) and min(len(x), len(y)) > 2
        fits = fits and not (are_even(values[0]) and are_even(values[:, 0]))
    if not fits:
        return None
    places = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
    axes = next((list(kind[:2]) for kind in _COORDINATE_SETS if down in kind[:2]), ["x", "y"])
    places = places[:, ::-1] if down == axes[0] else places
    found = _points(places, values.ravel(), body.lines[1:].repeat(len(x)), axes, file)
    note = (
        f"{file.label}, line {body.lines[0]}: the first row is read as x and the first column as "
        "y. Write y in the corner to say so, or add header = false if they are values."
    )
    return dataclasses.replace(found, notes=found.notes + (note,) * (not down))


def _check_for_coordinates(values: Array, body: Cells, file: DataFile) -> None:
    """Refuse a list of points that does not name its columns, which would pass for a grid."""
    if values.shape[1] < 3 or len(values) < 2 * values.shape[1]:
        return
    counts = [len(np.unique(values[:, column])) for column in (0, 1)]
    is_lattice = min(counts) > 1 and counts[0] * counts[1] == len(values)
    if is_lattice and len(np.unique(values[:, :2], axis=0)) == len(values):
        raise InputError(
            f"{file.label}, line {body.lines[0]}: the first two columns look like coordinates. If "
            "they are, name them x and y in a header. If not, add header = false beside the file."
        )


def possible_shapes(
    shape: tuple[int, ...], margins: Margins, dimensions: int
) -> list[tuple[int, ...]]:
    """Return the shapes that a table has with some of its margins, the narrowest first."""
    shapes = [shape]
    if margins != NO_MARGINS:
        counts = (
            [n + sum(pad) for pad in _paddings(*m)] for n, m in zip(shape, margins, strict=True)
        )
        shapes = sorted(itertools.product(*counts), key=sum)
    if len(shape) != dimensions:
        shapes = [tuple(n for n in each if n > 1) for each in shapes]
    return [each for each in shapes if len(each) == dimensions]


def widened(table: NDArray[Any], margins: Margins, shape: tuple[int, ...]) -> NDArray[Any]:
    """Add as much of its margins as the grid needs, where that leaves no doubt which."""
    if margins == NO_MARGINS or len(shape) > table.ndim:
        return table
    if len(shape) == 1:
        shape = (1, shape[0]) if len(table) == 1 else (shape[0], 1)
    padding = [
        next((pad for pad in _paddings(*margin) if has + sum(pad) == needs), (0, 0))
        for has, needs, margin in zip(table.shape, shape, margins, strict=True)
    ]
    return np.pad(table, padding, constant_values=np.nan)


def _paddings(before: int, after: int) -> list[tuple[int, int]]:
    """Return the possible paddings: none, or all that comes before and any of what follows, as a
    line may end in a delimiter.
    """
    return [(0, 0), *((before, count) for count in range(after + 1))]
