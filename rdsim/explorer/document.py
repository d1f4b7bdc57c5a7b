"""The scenario as text, which keeps its user's comments and layout while the model changes."""

import json
import re
import tempfile
import tomllib
from collections.abc import Mapping, MutableMapping
from pathlib import Path
from typing import Any

import tomlkit

from rdsim.base.errors import InputError
from rdsim.model.scenario.model import toml_text
from rdsim.model.scenario.text import read_toml

_COMMENT = re.compile(r"""^(?:[^#"'\n]|"(?:\\.|[^"\\\n])*"|'[^'\n]*')*(#.*)""", re.MULTILINE)
_HEADER = re.compile(r"\s*\[(\[?)([^\]=]+)\]")
_ASSIGNMENT = re.compile(r"""([\w."' -]+)=""")


def table_of(text: str) -> dict[str, Any]:
    """Read a text by the reader of files, with its limits and its hints."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "scenario.toml"
        path.write_text(text, encoding="utf-8")
        try:
            return read_toml(path)
        except InputError as error:
            raise InputError(str(error).replace(str(path), "scenario")) from None


def rewritten(text: str, table: Mapping[str, Any]) -> str:
    """Return a text that says what the table does, and is otherwise as like ``text`` as can be.

    Where its layout cannot hold the table, its comments stand at the top of a new one.
    """
    plain = toml_text(table)
    if not text:
        return plain
    wanted = tomllib.loads(plain)
    try:
        document = tomlkit.parse(text)
        _update(document, document.unwrap(), wanted)
        result = tomlkit.dumps(document)
        found = tomllib.loads(result)
        if _same(found, wanted) and _species_order(found) == _species_order(wanted):
            return result
    except (tomlkit.exceptions.TOMLKitError, ValueError):
        pass
    return "\n".join([*_COMMENT.findall(text), plain])


def rebased(draft: str, base: str, present: str) -> str:
    """Return a draft that began as ``base``, with what has changed from that to ``present``.

    Where both have changed a key, the draft holds. One that extends a built-in stands alone.
    """
    own = table_of(draft)
    if base in ("", present) or "extends" in own:
        return draft
    return rewritten(draft, _merged(own, table_of(base), table_of(present)))


def line_of(key: str, text: str) -> int | None:
    """Return the number of the line that gives a dotted key, or the most of it."""
    wanted, table, counts = key.split("."), list[str](), dict[str, int]()
    best, best_depth = None, 0
    for number, line in enumerate(text.split("\n"), 1):
        if header := _HEADER.match(line):
            path = _parts(header[2])
            counts[path[0]] = counts.get(path[0], -1) + bool(header[1])
            if counts[path[0]] >= 0:  # in a list of tables, which a key numbers
                path.insert(1, str(counts[path[0]]))
            table = path
        elif assignment := _ASSIGNMENT.match(line):
            path = table + _parts(assignment[1])
        else:
            continue
        depth = min(len(path), len(wanted))
        if path[:depth] == wanted[:depth] and depth > best_depth:
            best, best_depth = number, depth
    return best


def _parts(key: str) -> list[str]:
    return [part.strip(" \t\"'") for part in key.split(".")]


def _species_order(table: Mapping[str, Any]) -> list[str]:
    species = table.get("species")
    return list(species) if isinstance(species, dict) else []


def _same(first: Any, second: Any) -> bool:
    """Compare as text, since NaN is not equal to itself."""
    return len({json.dumps(each, sort_keys=True, default=str) for each in (first, second)}) == 1


def _update(document: MutableMapping[str, Any], old: dict[str, Any], new: dict[str, Any]) -> None:
    for key in old.keys() - new.keys():
        del document[key]
    for key, value in new.items():
        if isinstance(value, dict) and isinstance(old.get(key), dict):
            _update(document[key], old[key], value)
        elif not _same(old.get(key), value):
            document[key] = value


def _merged(own: Any, base: Any, present: Any) -> Any:
    """Merge three ways. None, which TOML does not have, stands for a missing key."""
    if not (isinstance(own, dict) and isinstance(present, dict)):
        return present if _same(own, base) else own
    base = base if isinstance(base, dict) else {}
    values = {key: _merged(own.get(key), base.get(key), present.get(key)) for key in own | present}
    return {key: value for key, value in values.items() if value is not None}
