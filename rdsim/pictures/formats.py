"""The kinds of file that figures are saved as. Checking them needs no matplotlib."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

from rdsim.base.errors import InputError, suggest

FORMATS = ("png", "pdf", "svg")
DPI = 200  # dots per inch of a PNG file, and of the fields within a PDF or SVG file

_LEAST_DPI = 20  # below which no letter can be drawn
_MOST_DPI = 1200  # the most that journals ask for; a page then has 100 million pixels


def figure_formats(formats: str | Sequence[str]) -> list[str]:
    chosen = [formats] if isinstance(formats, str) else list(dict.fromkeys(formats))
    for name in chosen:
        if name not in FORMATS:
            raise InputError(f"format: {name!r} is not known. {suggest(str(name), FORMATS)}")
    return chosen


def checked_dpi(dpi: Any) -> float:
    if not (isinstance(dpi, Real) and _LEAST_DPI <= float(dpi) <= _MOST_DPI):
        raise InputError(f"dpi: got {dpi!r}. Give a number from {_LEAST_DPI} to {_MOST_DPI}.")
    return float(dpi)
