"""Read the cells of a table as a spreadsheet or a script saved it, and the numbers in them."""

import csv
import io
import re
import zipfile
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.base.errors import InputError, suggest
from rdsim.model.inputs.loaded import Content
from rdsim.model.scenario.model import DataFile
from rdsim.model.scenario.text import decode

WORKBOOKS = (".xlsx", ".xlsm")
MAX_TABLE_BYTES = 2**28  # of text, or of a workbook unpacked
MAX_TABLE_CELLS = 2**24

_MISSING = ("", "na", "nan", "n/a", "#n/a", "null", "<na>")
_NUMBER = re.compile(r"[-+]?((?=[.,]?\d)[\d.,]+([eE][-+]?\d+)?|inf(inity)?)", re.I)
# What a spreadsheet shows for a failed formula, in any language. It looks like a comment.
_CELL_ERROR = re.compile(r"\s*#(N/A|NV\b|[^\s,;!?a-z]+[!?]|#{2,}([,;\t]|$))")
_GROUPED = r"[-+]?[1-9]\d{{0,2}}(?:\{0}\d{{3}})+"
_SPACED_THOUSANDS = re.compile(r"[\xa0\u202f\u2009'’](?<=\d.)(?=\d{3}(?!\d))")
# The names of the columns, as numpy.savetxt writes them.
_HEADER_IN_COMMENT = re.compile(r"^[#%] *(?=(?:time\W+)?x\W+[^\d\n]*\n *[-+.\d])", re.I | re.M)
_CELLS_AT_ONCE = 2**18  # of which pandas makes a Python string each
_ROWS_GLANCED_AT = 100  # of a sheet, to tell a table from notes
_TEXT = np.dtypes.StringDType()


@dataclass(frozen=True, eq=False)
class Cells:
    """The text in each cell, and for each row its line in the file and the cells that it has.

    A blank line is a row with no cells. Comments are left out.
    """

    text: NDArray[Any]
    lines: NDArray[np.int64]
    widths: NDArray[np.int64]
    delimiter: str | None = None

    def __getitem__(self, rows: Any) -> "Cells":
        return Cells(self.text[rows], self.lines[rows], self.widths[rows], self.delimiter)

    def __len__(self) -> int:
        return len(self.lines)


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


def is_word(cell: str) -> bool:
    """Say whether a cell could be a label: it is no number, no gap and no failed formula."""
    return not (is_number(cell) or cell.lower() in _MISSING or _CELL_ERROR.match(cell))


def are_missing(text: NDArray[Any]) -> NDArray[np.bool_]:
    found = text == ""
    short = (np.strings.str_len(text) <= max(map(len, _MISSING))) & ~found
    short[short] = ~np.strings.isdigit(np.strings.replace(text[short], ".", ""))
    found[short] = [cell.lower() in _MISSING for cell in text[short].tolist()]
    return found


def read_cells(content: Content, suffix: str, file: DataFile) -> Cells:
    if suffix in WORKBOOKS:
        return _of_workbook(content, file)
    _check_limit(content.version[0] if content.version else 0, MAX_TABLE_BYTES, "bytes", file)
    text = decode(content.read()).replace("−", "-").replace("\0", "\ufffd")
    text = _HEADER_IN_COMMENT.sub("", _SPACED_THOUSANDS.sub("", text))
    numbered = [
        (number, line)
        for number, line in enumerate(text.split("\n"), 1)
        if not line.lstrip().startswith(("#", "%", "sep=")) or _CELL_ERROR.match(line)
    ]
    del text
    lines = [line for _, line in numbered]
    delimiter = _delimiter(lines, file.option("decimal"))
    widths = np.array([_count(line, delimiter) for line in lines], int)
    _check_limit(len(lines) * widths.max(initial=0), MAX_TABLE_CELLS, "cells", file)
    cells = np.full((len(lines), max(widths.max(initial=0), 1)), "", _TEXT)
    filled = np.flatnonzero(widths)
    for rows in np.array_split(filled, 1 + cells.size // _CELLS_AT_ONCE):
        if len(rows):
            cells[rows] = _split([lines[row] for row in rows], delimiter, cells.shape[1])
    return Cells(cells, np.array([number for number, _ in numbered], int), widths, delimiter)


def _split(lines: list[str], delimiter: str | None, width: int) -> NDArray[Any]:
    import pandas

    frame = pandas.read_csv(
        io.StringIO("\n".join(line + '"' * (line.count('"') % 2) for line in lines)),
        sep=delimiter or r"\s+",
        names=range(width),
        index_col=False,
        dtype=object,
        na_filter=False,
        skip_blank_lines=False,
        skipinitialspace=True,
    )
    return np.strings.strip(frame.to_numpy().astype(_TEXT))


def _count(line: str, delimiter: str | None) -> int:
    """Return the number of cells in a line, which pandas does not tell."""
    if not line.strip():
        return 0
    if '"' not in line:
        return line.count(delimiter) + 1 if delimiter else len(line.split())
    plain = line if delimiter else " ".join(line.split())
    return len(next(csv.reader([plain], delimiter=delimiter or " ", skipinitialspace=True)))


def _delimiter(lines: list[str], decimal: str | None) -> str | None:
    """Judge by a line in the middle, since a title may hold anything. None is white space."""
    lines = [line for line in lines if re.search(r"\d", line)] or [""]
    line = re.sub(r'"[^"]*"', "0", lines[len(lines) // 2].strip(" "))
    for mark in ";\t|":
        if mark in line:
            return mark
    is_spaced = re.search(r"\d +[-+]?\d", line) and not re.search(r"[^\d\s,.eE+-]", line)
    return "," if "," in line and decimal != "," and not is_spaced else None


def _of_workbook(content: Content, file: DataFile) -> Cells:
    import pandas

    with content.open() as opened:
        unpacked = sum(member.file_size for member in zipfile.ZipFile(opened).infolist())
        _check_limit(unpacked, MAX_TABLE_BYTES, "bytes unpacked", file)
        with pandas.ExcelFile(opened, engine="openpyxl") as book:
            sizes = {
                sheet.title: (sheet.max_row or 2) * (sheet.max_column or 2)
                for sheet in book.book.worksheets
            }
            names = [sheet.title for sheet in book.book.worksheets if _has_numbers(sheet)] or [
                *sizes
            ]
            name = file.option("sheet", names[0] if len(names) == 1 else file.name)
            if name not in sizes:
                raise InputError(
                    f"{file.label} has no sheet '{name}'. Name one beside the file, as in "
                    f'sheet = "{names[0]}". {suggest(name, names)}'
                )
            _check_limit(sizes[name], MAX_TABLE_CELLS, "cells", file)
            frame = pandas.read_excel(book, name, header=None, dtype=object, na_filter=False)
    entries = frame.where(frame.notna(), "#VALUE!").to_numpy()  # pandas has NaN for an error
    # A number is written with an exponent, so that no one can take its point for a group's mark.
    text = [
        [f"{e:.17e}" if isinstance(e, float) else _SPACED_THOUSANDS.sub("", str(e)) for e in row]
        for row in entries
    ]
    cells = np.strings.strip(np.array(text or [[""]], _TEXT))
    return Cells(cells, np.arange(len(cells)) + 1, np.full(len(cells), cells.shape[1]), "sheet")


def _has_numbers(sheet: Any) -> bool:
    rows = sheet.iter_rows(max_row=_ROWS_GLANCED_AT, values_only=True)
    return any(is_number(str(entry)) for row in rows for entry in row)


def _check_limit(count: int, limit: int, what: str, file: DataFile) -> None:
    if count > limit:
        raise InputError(
            f"{file.label} has {count:,} {what}, and the limit for a table is {limit:,}. Save it "
            "as a GeoTIFF or a .npy file."
        )


def as_numbers(cells: Cells, columns: Any, file: DataFile) -> NDArray[np.float64]:
    """Return the numbers in some columns, with NaN for a gap. Any other cell is an error."""
    text = cells.text[:, columns].copy()
    text[are_missing(text)] = "nan"
    has_comma = np.strings.find(text, ",") >= 0
    if cells.delimiter != ";" and file.option("decimal") != "," and not has_comma.any():
        try:
            if not (np.strings.find(text, "_") >= 0).any():  # which Python allows among digits
                return text.astype(float)
        except ValueError:
            pass
    distinct = dict.fromkeys(text.ravel().tolist())

    def line_of(cell: str) -> str:
        return f"{file.label}, line {cells.lines[np.argwhere(text == cell)[0, 0]]}"

    marked = [cell for cell in distinct if ("," in cell or "." in cell) and is_number(cell)]
    if cells.delimiter == "sheet":  # only what was typed as text can have another mark
        marked = [cell for cell in marked if "e" not in cell]
    mark = file.option("decimal") or _decimal_mark(marked)
    for cell in marked if mark is None else ():
        if "," in cell or cells.delimiter == ";":
            raise InputError(
                f"{line_of(cell)}: in {cell} the mark could be a decimal mark or a thousands "
                'separator. Add decimal = "," or decimal = "." beside the file\'s name.'
            )
    for cell in distinct:
        own = "." if cells.delimiter == "sheet" and "e" in cell else mark or "."
        try:
            distinct[cell] = _value(cell, own)
        except ValueError:
            raise InputError(
                f"{line_of(cell)}: {cell[:40]!r} is not a number with '{own}' as its decimal "
                "mark. Keep only plain numbers in the table, without labels or units."
            ) from None
    return np.array([distinct[cell] for cell in text.ravel().tolist()], float).reshape(text.shape)


def _decimal_mark(marked: list[str]) -> str | None:
    """Return the mark of the first number that leaves no doubt, as 1,234 does."""
    for cell in marked:
        last = re.findall("[.,]", cell)[-1]
        if cell.count(last) > 1:
            return "." if last == "," else ","
        if not re.fullmatch(_GROUPED.format(last), cell):
            return last
    return None


def _value(cell: str, mark: str) -> float:
    group = "." if mark == "," else ","
    whole, point, fraction = cell.partition(mark)
    if group in whole and re.fullmatch(_GROUPED.format(group), whole):
        whole = whole.replace(group, "")
    if group in whole or not (cell == "nan" or is_number(cell)):
        raise ValueError(cell)
    return float(whole + "." * bool(point) + fraction)
