"""Check a ``{ file = ... }`` value and the options beside it."""

import math
import re
import reprlib
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from rdsim.base.errors import InputError, suggest
from rdsim.model.georeference import system
from rdsim.model.inputs.arrays import GivenArray
from rdsim.model.scenario.model import POLYGON_SUFFIXES, DataFile, Scenario, Site

_ARRAY_IN_PRINT = re.compile(r"<array [\dx]+ [\da-f]+>$")
_WHOLE = r"-?\d{1,15}"
_LARGEST = 1e308


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) < _LARGEST


def _is_nan(value: Any) -> bool:
    return isinstance(value, float) and math.isnan(value)


def _are_classes(value: Any) -> bool:
    return (
        isinstance(value, dict)
        and bool(value)
        and all(_is_number(entry) or _is_nan(entry) for entry in value.values())
    )


def _is_system(value: Any) -> bool:
    try:
        return isinstance(value, str) and bool(system(value))
    except RuntimeError:
        return False


_FLAG = (lambda v: isinstance(v, bool), "true or false")
_NAME = (lambda v: isinstance(v, str), "a name in quotes")
OPTIONS: dict[str, tuple[Callable[[Any], bool], str]] = {
    "variable": _NAME,
    "layer": _NAME,
    "sheet": _NAME,
    "columns": (
        lambda v: isinstance(v, dict) and all(isinstance(name, str) for name in v.values()),
        'a new name for each old one, as in { distance = "x" }',
    ),
    "rows": (
        lambda v: (
            isinstance(v, dict)
            and all(isinstance(entry, str) or _is_number(entry) for entry in v.values())
        ),
        'a value for each column that picks them, as in { site = "north" }',
    ),
    "crs": (_is_system, 'a coordinate system, as in "EPSG:32633"'),
    "time": (_is_number, "a number"),
    "frame": (lambda v: type(v) is int, "a whole number, or -1 for the last"),
    "band": (lambda v: type(v) is int and v > 0, "a whole number, counting from 1"),
    "decimal": (lambda v: v in (".", ","), '"." or ","'),
    "flip": _FLAG,
    "invert": _FLAG,
    "raw": _FLAG,
    "header": _FLAG,
    "row_names": _FLAG,
    "fill": (lambda v: _is_number(v) or _is_nan(v), "a number, or nan for outside the habitat"),
    "nodata": (lambda v: _is_number(v) or _is_nan(v), "a number, as in -9999"),
    "classes": (_are_classes, "a number for each class, as in { 1 = 0.5, 2 = 2 }"),
    "range": (
        lambda v: isinstance(v, list) and len(v) == 2 and all(map(_is_number, v)),
        "two numbers, as in [0.5, 2]",
    ),
}


def is_data(value: Any) -> bool:
    return isinstance(value, dict) and isinstance(value.get("file"), str | GivenArray)


def holds_fields(key: tuple[str, ...]) -> bool:
    """Say whether a key is at or below one whose value may vary in space."""
    return (
        key[:2] == ("domain", "mask")
        or (key[:1] == ("parameters",) and len(key) > 1)
        or (key[:1] == ("species",) and len(key) > 2)
    )


def data_entries(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield each ``{ file = ... }`` of a scenario's table, with its dotted key."""
    for name, value in table.items():
        if is_data(value) and holds_fields(tuple(f"{prefix}{name}".split("."))):
            yield prefix + name, value
        elif isinstance(value, dict):
            yield from data_entries(value, f"{prefix}{name}.")


def data_files(scenario: Scenario) -> list[DataFile]:
    """Return the files and arrays that a scenario reads, in the order of their keys."""
    site = scenario.domain.site if scenario.domain else None
    return [data_file(entry, key, site) for key, entry in sorted(data_entries(scenario.table))]


def data_file(table: dict[str, Any], key: str, site: Site | None = None) -> DataFile:
    options = dict(table)
    source = options.pop("file")
    for name, value in options.items():
        if name not in OPTIONS:
            raise InputError(f"{key}.{name}: unknown key. {suggest(name, ('file', *OPTIONS))}")
        is_valid, example = OPTIONS[name]
        if not is_valid(value):
            raise InputError(f"{key}.{name}: got {reprlib.repr(value)}. Write {example}.")
    frozen = tuple(sorted((name, _frozen(value)) for name, value in options.items()))
    words = [name for name in options.get("classes", ()) if not re.fullmatch(_WHOLE, name)]
    if words and Path(str(source)).suffix.lower() not in POLYGON_SUFFIXES:
        raise InputError(f"{key}.classes: {words[0]!r} is not a whole number. Write {{ 1 = 0.5 }}.")
    if isinstance(source, GivenArray):
        return DataFile(key, Path("array"), frozen, source, site or Site())
    if _ARRAY_IN_PRINT.search(source):
        raise InputError(
            f"{key}: this was an array in Python, which the text of a scenario does not hold. "
            "Save it with numpy.save and name that file, or use the scenario.toml of a run."
        )
    return DataFile(key, Path(source), frozen, None, site or Site())


def _frozen(value: Any) -> Any:
    """Fit to hash and compare: None stands for NaN, which is not equal to itself."""
    if isinstance(value, dict):
        are_numbers = all(re.fullmatch(_WHOLE, name) for name in value)
        names = {int(name) if are_numbers else name: name for name in value}
        return tuple((name, _frozen(value[names[name]])) for name in sorted(names))
    return tuple(value) if isinstance(value, list) else None if _is_nan(value) else value
