"""Prepare an ESRI or GRASS ASCII grid for GDAL.

GDAL reads a word as 0, fills a short grid with zeros and moves a grid with a misspelt corner to
the origin, all in silence. So the text is checked first, and rid of what spreadsheets add to it.
"""

import io
import itertools
import json
import re
from collections.abc import Iterator
from typing import IO

from rdsim.base.errors import InputError
from rdsim.model.inputs.loaded import Content
from rdsim.model.scenario.text import decode

HEADER_BYTES = 4096

_DEFAULT_NO_DATA = "-9999"  # by ESRI's specification
_SYNONYMS = {
    **dict.fromkeys(("xdim", "xcellsize"), "dx"),
    **dict.fromkeys(("ydim", "ycellsize"), "dy"),
    **dict.fromkeys(("nodata", "null"), "nodata_value"),
    **{f"{axis}llcentre": f"{axis}llcenter" for axis in "xy"},
}
_ESRI = ("ncols", "nrows", "xllcorner", "yllcorner", "xllcenter", "yllcenter", "cellsize")
_GRASS = ("north", "south", "east", "west", "rows", "cols")
_WORDS = (*_ESRI, *_GRASS, "dx", "dy", "nodata_value", "multiplier", "type", *_SYNONYMS)
_HEADER_LINE = re.compile(rf'^[ \t",;]*({"|".join(_WORDS)})"?([ \t:=,;]+)(.*)$', re.I | re.M)
_NOT_A_NUMBER = re.compile(r"(?<!\S)(\*|NA|null|-?1\.#(QNAN|IND)0*|-?nan(\(ind\))?)(?!\S)", re.I)
_NUMBERS = re.compile(r"\s*+(?:(?:[-+]?(?:\d++\.?\d*+|\.\d++)(?:[eE][-+]?\d++)?|nan)(?:\s++|$))*+")


def is_grid(start: bytes) -> bool:
    """Say whether a file that begins so has the header of a grid, if only a damaged one."""
    words = {line[1].lower() for line in _HEADER_LINE.finditer(decode(start))}
    return len(words & {*_ESRI, "nodata_value"}) > 1 or words >= {*_GRASS}


def read_header(content: Content, where: str) -> dict[str, float]:
    with content.open() as file:
        text = _plain(decode(file.read(HEADER_BYTES)))
    lines, header = list(_HEADER_LINE.finditer(text)), {"nodata_value": float(_DEFAULT_NO_DATA)}
    for line in (line for line in lines if line[1].lower() != "type"):
        entry = _NOT_A_NUMBER.sub("nan", line[3].strip(" \t,")).replace(",", ".")
        if len(entry.split()) != 1 or not _NUMBERS.fullmatch(entry):
            raise InputError(
                f"{where}: the header's {line[1]} is {line[3][:40]!r}. Write a plain number."
            )
        header[_SYNONYMS.get(line[1].lower(), line[1].lower())] = float(entry)
    for stray in _HEADER_LINE.sub("", text[lines[0].start() : lines[-1].end()]).split("\n"):
        if stray.strip(" \t,") and not stray.startswith("#"):
            raise InputError(
                f"{where}: {stray[:40]!r} does not belong in a grid's header. Correct it."
            )
    if not all(count >= 1 and count.is_integer() for count in shape_in(header)):
        raise InputError(
            f"{where}: the header needs ncols and nrows, whole and above zero. Add them."
        )
    if not any(header.keys() >= {*words} for words in (["cellsize"], ["dx", "dy"], _GRASS)):
        raise InputError(f"{where}: the header gives no cellsize. Add it, as in cellsize 30.")
    if ("xllcenter" in header) != ("yllcenter" in header):
        raise InputError(f"{where}: the header mixes a corner and a centre. Give both as corners.")
    return header


def shape_in(header: dict[str, float]) -> tuple[float, float]:
    return header.get("nrows", header.get("rows", 0)), header.get("ncols", header.get("cols", 0))


def write_tidily(content: Content, header: dict[str, float], target: IO[str], where: str) -> None:
    """Write the grid as GDAL expects it, with "nan" for any word that means no data."""
    rows, columns = map(int, shape_in(header))
    if "north" in header:
        target.writelines(f"{word}: {header[word]:.17g}\n" for word in _GRASS)
    else:
        corner = {} if "xllcenter" in header else {"xllcorner": 0.0, "yllcorner": 0.0}
        entries = {"ncols": columns, "nrows": rows, **corner, **header}
        target.writelines(f"{w} {entries[w]:.17g}\n" for w in (*_ESRI, "dx", "dy") if w in entries)
    count = 0
    for number, line in _body(content):
        if not _NUMBERS.fullmatch(line):
            line = _NOT_A_NUMBER.sub("nan", line)
            for word in itertools.filterfalse(_NUMBERS.fullmatch, line.split()):
                raise InputError(
                    f"{where}, line {number}: {word[:40]!r} is not a number. Keep only plain "
                    "numbers below the header, with spaces between them."
                )
        count += len(line.split())
        target.write(line.strip() + "\n")
    if count != rows * columns:
        raise InputError(
            f"{where}: the header promises {rows} rows of {columns} values, but {count} values "
            "follow. Export the map again."
        )


def _body(content: Content) -> Iterator[tuple[int, str]]:
    """Yield the lines below the header. Unless it has commas, they are decimal marks."""
    with content.open() as file:
        start = file.read(HEADER_BYTES)
        file.seek(0)
        header = list(_HEADER_LINE.finditer(_plain(decode(start))))
        comma = " " if "," in header[0][2] else "."
        lines = enumerate(io.TextIOWrapper(file, json.detect_encoding(start), "replace"), 1)
        left = len(header)
        for number, line in lines:
            if left:
                left -= bool(_HEADER_LINE.match(_plain(line).lstrip("\ufeff")))
            else:
                yield number, re.sub(r",(?!\d)", " ", _plain(line)).replace(",", comma)


def _plain(text: str) -> str:
    for mark in '\xa0\x1a";':
        text = text.replace(mark, " ")
    return text.replace("−", "-")
