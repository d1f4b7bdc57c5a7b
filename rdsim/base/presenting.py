"""Show a result in a terminal, in a notebook and as JSON, from one description."""

import abc
import html
import io
import json
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from rich.console import Console

_LEAST_SHARE = 1e-6  # smaller errors are all negligible, and would print as a row of zeros


@dataclass(frozen=True)
class Table:
    header: Sequence[str]
    rows: Sequence[Sequence[str]]


Block = str | Table


class Presentable(abc.ABC):
    """A result. Its blocks are plain text: nothing in them is ever read as markup."""

    @abc.abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """Return the result as plain dicts and lists: what ``--json`` prints."""

    @abc.abstractmethod
    def _blocks(self) -> Iterable[Block]:
        """Return paragraphs and tables, in reading order."""

    def print(self) -> None:
        """Print the result in words and tables, as the command line does."""
        from rich.console import Console

        _write(self._blocks(), Console())

    def __repr__(self) -> str:
        from rich.console import Console

        text = io.StringIO()
        _write(
            self._blocks(), Console(file=text, width=100, force_jupyter=False, color_system=None)
        )
        return text.getvalue().rstrip()

    def _repr_html_(self) -> str:
        return to_html(self._blocks())


def percent(share: float) -> str:
    """Write a relative error as a percentage with two digits, and never as 0% or in powers."""
    if share < _LEAST_SHARE:
        return f"under {percent(_LEAST_SHARE)}"
    return np.format_float_positional(100 * share, 2, fractional=False, trim="-") + "%"


def to_html(blocks: Iterable[Block]) -> str:
    def row(cells: Sequence[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    def element(block: Block) -> str:
        if isinstance(block, str):
            return f'<p style="white-space: pre-wrap">{html.escape(block)}</p>'
        body = "".join(row(cells, "td") for cells in block.rows)
        return f"<table>{row(block.header, 'th')}{body}</table>"

    return "\n".join(map(element, blocks))


def to_json(value: Any) -> str:
    """Return strict JSON: NumPy's types become Python's, and NaN and infinities null."""

    def plain(entry: Any) -> Any:
        if isinstance(entry, np.generic | np.ndarray):
            entry = entry.tolist()
        if isinstance(entry, dict):
            return {key: plain(item) for key, item in entry.items()}
        if isinstance(entry, list | tuple):
            return [plain(item) for item in entry]
        return None if isinstance(entry, float) and not math.isfinite(entry) else entry

    return json.dumps(plain(value), indent=2)


def _write(blocks: Iterable[Block], console: "Console") -> None:
    import rich.box
    import rich.table
    from rich.text import Text

    def inert(text: str) -> Text:
        return Text("".join(c if c.isprintable() or c == "\n" else " " for c in text))

    for block in blocks:
        if isinstance(block, str):
            console.print(inert(block), soft_wrap=not console.is_terminal)
            continue
        table = rich.table.Table(box=rich.box.SIMPLE_HEAD, padding=(0, 0, 0, 1))
        for title in block.header:
            table.add_column(inert(title), overflow="fold")
        for cells in block.rows:
            table.add_row(*map(inert, cells))
        console.print(table)


def with_error(value: float, error: float) -> str:
    """Write a number to the second digit of its error, and the error."""
    if not (0 < error < math.inf and math.isfinite(value)):
        return f"{value:.7g}"
    digits = min(max(1 - math.floor(math.log10(error)), 0), 12)
    return f"{round(value, digits) + 0.0:.7g} ± {error:.1g}"
