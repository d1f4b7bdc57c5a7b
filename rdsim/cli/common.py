"""What the commands share: their options, the reading of those, and the progress bar."""

import contextlib
import math
import signal
import sys
import threading
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

from rdsim.base.errors import InputError
from rdsim.base.files import check_replaceable
from rdsim.base.presenting import Presentable, to_json
from rdsim.model.scenario.loading import load, parse_assignment
from rdsim.model.scenario.model import Scenario
from rdsim.pictures.formats import checked_dpi, figure_formats
from rdsim.simulation.communicator import speaks

MAX_COUNT = 10_000


def _refuse(assignments: list[str] | None) -> None:
    if assignments:
        raise InputError(
            f"--set {assignments[0]}: this command computes nothing from a scenario, so there is "
            "nothing to set. Leave it out, or give it to 'rdsim run'."
        )


ScenarioArgument = Annotated[
    str, typer.Argument(metavar="SCENARIO", help="A built-in name or a scenario file.")
]
SetOption = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="KEY=VALUE", help="Set a parameter (s=2.5) or any key (time.end=500)."
    ),
]
NoSetOption = Annotated[list[str] | None, typer.Option("--set", hidden=True, callback=_refuse)]
OutOption = Annotated[Path | None, typer.Option("--out", help="Where to write the results.")]
OverwriteOption = Annotated[bool, typer.Option("--overwrite", help="Replace earlier results.")]
JsonOption = Annotated[bool, typer.Option("--json", help="Print the result alone, as JSON.")]
FormatOption = Annotated[
    list[str],
    typer.Option(
        "--format",
        metavar="png|pdf|svg",
        callback=lambda value: figure_formats(value),
        help="The figures' format. Repeat for more.",
    ),
]
DpiOption = Annotated[
    float,
    typer.Option(
        "--dpi", callback=lambda value: checked_dpi(value), help="The figures' dots per inch."
    ),
]
PNG: Any = ("png",)  # the default of a FormatOption


def overrides(assignments: list[str] | None) -> dict[str, Any]:
    return dict(map(parse_assignment, assignments or ()))


def load_scenario(source: str, assignments: list[str] | None) -> Scenario:
    return load(source, **overrides(assignments))


def output_folder(scenario: Scenario, out: Path | None) -> Path:
    return out if out is not None else Path("outputs") / scenario.name


def result_paths(stem: Path, *endings: str) -> list[Path]:
    """Return the paths with these endings, unless a file of the user's is in the way of one."""
    paths = [Path(f"{stem}.{ending}") for ending in endings]
    check_replaceable(paths)
    return paths


def say_written(paths: Sequence[Path]) -> None:
    if paths:
        names = ", ".join(path.name for path in paths)
        print(
            f"Wrote {paths[0].parent}: {names}" if paths[1:] else f"Wrote {paths[0]}",
            file=sys.stderr,
        )


def emit(result: Presentable, as_json: bool) -> None:
    if as_json:
        print(to_json(result.to_dict()))
    else:
        result.print()


@dataclass(frozen=True)
class Range:
    name: str
    low: float
    high: float
    count: int | None = None

    def values(self) -> list[float]:
        """``count`` evenly spaced values with both ends, free of digits that are round-off."""
        steps = (self.count or 2) - 1
        inner = (((steps - i) * self.low + i * self.high) / steps for i in range(1, steps))
        digits = 13 - math.floor(math.log10(max(abs(self.low), abs(self.high))))
        return [self.low, *(round(value, digits) + 0.0 for value in inner), self.high]


def parse_ranges(
    texts: Iterable[str] | None, option: str = "--vary", *, counted: bool = False
) -> list[Range]:
    """Return one range a text, each with a count if ``counted`` and else without."""
    ranges: list[Range] = []
    for text in texts or ():
        new = _parse(text, option, counted)
        if any(new.name == earlier.name for earlier in ranges):
            raise InputError(f"{option} {text}: '{new.name}' is given twice. Give it once.")
        ranges.append(new)
    return ranges


def parse_number(text: str, key: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(f"{key}: '{text}' is not a finite number. Write one, as in 0.25 or 1e-3.")
    return value


def _parse(text: str, option: str, counted: bool) -> Range:
    key = f"{option} {text}"
    name, _, rest = (part.strip() for part in text.partition("="))
    parts = rest.split(":")
    if not name or len(parts) != 2 + counted:
        form, example = ("low:high:count", "1:2:11") if counted else ("low:high", "1:2")
        raise InputError(f"{key}: write name={form}, as in {option} {name or 's'}={example}.")
    low, high = (parse_number(part, key) for part in parts[:2])
    if not low < high:
        raise InputError(f"{key}: {low:g} is not below {high:g}. Give the lower end first.")
    if not counted:
        return Range(name, low, high)
    count = parse_number(parts[2], key)
    if not (count.is_integer() and 2 <= count <= MAX_COUNT):
        raise InputError(f"{key}: the count is {count:g}. Give a whole number, 2 to {MAX_COUNT}.")
    return Range(name, low, high, int(count))


class Report:
    """Is called as ``report(done, total)``, and shows that on a bar."""

    def __init__(self, bar: Any) -> None:
        self._bar, self._task = bar, bar.add_task("", total=1, visible=False)

    def __call__(self, done: float, total: float) -> None:
        if not self._bar.disable:
            self._bar.update(self._task, completed=done, total=total, visible=True)

    def announce(self, forecast: str) -> None:
        """Start the bar afresh, with these words beside it."""
        self._bar.reset(self._task, description=forecast)


@contextlib.contextmanager
def progress_bar(unit: str) -> Iterator[Report]:
    """The bar shows in a terminal only, and leaves no trace."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeRemainingColumn

    console = Console(stderr=True)
    columns = (
        TextColumn(unit + " {task.completed:.6g} of {task.total:.6g}"),
        BarColumn(),
        TimeRemainingColumn(),
        TextColumn("{task.description}"),
    )
    bar = Progress(
        *columns,
        console=console,
        transient=True,
        disable=not (console.is_terminal and speaks()),
        refresh_per_second=5,
    )
    with bar, _terminate_as_interrupt():
        yield Report(bar)


@contextlib.contextmanager
def _terminate_as_interrupt() -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)
