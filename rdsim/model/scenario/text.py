"""Read text and TOML as editors on any system save them."""

import json
import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from rdsim.base.errors import InputError, warn

MAX_SCENARIO_BYTES = 1_000_000

_HINTS = (
    (r"^\s*```", "Delete the lines with ```, which came with the copied text."),
    (r"[“”„‘’«»]", 'Replace the curly quotes by straight ones: "...".'),
    (r"=\s*[-+]?\d+,\d", "Write a decimal point, not a comma: 0.5."),
    (r"[=\[,]\s*[-+]?\.\d", "Write a digit before the point: 0.5, not .5."),
    (r"\d\.(\s|,|\]|$|[eE])", "Write a digit after the point: 5.0, not 5."),
    (r"=\s*[−–]", "Write the minus sign as a plain hyphen: -1."),
    (r'"[^"]*\\', "Write a path with / or in 'single quotes', where \\ is an ordinary character."),
    (r"^\s*(\[\w+\.)?\w*[^\x00-\x7f]", 'Put a name with such letters in quotes: "α" = 1.'),
    (r"=\s*(True|False|TRUE|FALSE)\b", "Write true and false in lower case."),
    (r"=\s*[^\s\"'\[{]*[A-Za-z*/^(]", 'Put text and expressions in quotes: "2*pi".'),
)
_UNDECODED = "\ufffd"
_SEARCHED = 500  # characters of a faulty line in which a known slip is sought
_SHOWN = 100  # characters of a faulty line in the message


def decode(data: bytes) -> str:
    """Return Unicode text with plain line ends. Bytes that are no Unicode become U+FFFD."""
    text = data.decode(json.detect_encoding(data), errors="replace")
    return re.sub(r"\r+\n|\r", "\n", text).strip("\ufeff\x1a")


def read_toml(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_SCENARIO_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None
    if len(data) > MAX_SCENARIO_BYTES:
        raise InputError(f"{path}: over 1 MB, too large for a scenario file. Check the path.")
    text = decode(data).replace("\xa0", " ")
    lines = text.split("\n")
    try:
        table = tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path}: tables or lists are nested too deeply. Flatten them.") from None
    except ValueError as error:
        raise InputError(_explain(path, lines, str(error))) from None
    if _UNDECODED in repr(table):
        _check_undecoded(table, path, lines)
    return table


def _check_undecoded(table: dict[str, Any], path: Path, lines: list[str]) -> None:
    """Refuse a lost letter wherever it could change the model. In prose it gets a warning."""
    for key in _undecoded_keys(table):
        broken = [n for n, s in enumerate(lines, 1) if _UNDECODED in s.split("#")[0]]
        assignment = re.compile(rf"\b{re.escape(key[-1])}\W*=")
        line = next((n for n in broken if assignment.search(lines[n - 1])), (*broken, 1)[0])
        message = (
            f"{path}, line {line}: {'.'.join(key)} is not UTF-8 text. Open the file in an editor, "
            "and save it as UTF-8."
        )
        if key[0] not in ("name", "description", "meanings") or _UNDECODED in key[-1]:
            raise InputError(message)
        warn(message)


def _undecoded_keys(table: dict[str, Any]) -> Iterator[tuple[str, ...]]:
    for name, value in table.items():
        if isinstance(value, dict) and _UNDECODED not in name:
            yield from ((name, *key) for key in _undecoded_keys(value))
        elif _UNDECODED in name + repr(value):
            yield (name,)


def _explain(path: Path, lines: list[str], message: str) -> str:
    place = re.search(r" \(at (?:line (\d+), column \d+|end of document)\)", message)
    line = int(place[1]) if place and place[1] else len(lines)
    cause = message[: place.start()] if place else message
    text = lines[line - 1]
    hints = [hint for pattern, hint in _HINTS if re.search(pattern, text.split("#")[0][:_SEARCHED])]
    if _UNDECODED in text.split("#")[0]:
        hints = ["Open the file in an editor, and save it as UTF-8."]
    elif "overwrite" in cause or "twice" in cause:
        hints = ["This is given twice: keep one."]
    elif "'\\n'" in cause and text.count('"') % 2:
        hints = ['Close the quotes. Text of several lines goes between """ and """.']
    shown = "".join(c if c.isprintable() else " " for c in text[:_SHOWN])
    return f"{path}, line {line}: {cause}. {hints[0] if hints else 'Use TOML syntax.'}\n    {shown}"
