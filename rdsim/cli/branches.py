"""``rdsim branches`` and ``rdsim balloon``."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from rdsim.base.errors import InputError, RdsimError
from rdsim.cli.common import (
    JsonOption,
    OutOption,
    ScenarioArgument,
    SetOption,
    emit,
    load_scenario,
    output_folder,
)
from rdsim.cli.progress import progress_bar
from rdsim.cli.ranges import parse_ranges

VaryOption = Annotated[
    list[str] | None, typer.Option(metavar="NAME=LOW:HIGH", help="The parameter, and its range.")
]


def branches(
    source: ScenarioArgument,
    vary: VaryOption = None,
    depth: Annotated[
        int, typer.Option(help="1 follows the branches that leave the base state, 2 theirs too.")
    ] = 1,
    start: Annotated[
        str | None,
        typer.Option(
            metavar="uniform|initial|RUN",
            help="The base state: the uniform one, that near `initial`, or a run's last frame.",
        ),
    ] = None,
    max_branches: Annotated[
        int | None, typer.Option(help="At each depth; by default 12 in 1D and 6 in 2D.")
    ] = None,
    max_steps: Annotated[
        int | None, typer.Option(help="Along a branch in one direction; by default 1000.")
    ] = None,
    assignments: SetOption = None,
    out: OutOption = None,
    as_json: JsonOption = False,
) -> None:
    """Follow patterned steady states in a parameter: their stability, folds and branches."""
    scenario, ends = load_scenario(source, assignments), _one_range(vary)
    from rdsim.api import branches as api
    from rdsim.studies.steady.runs import is_run_folder

    start = start or (source if is_run_folder(source) else None)
    options = {"depth": depth, "start": start, "max_branches": max_branches, "max_steps": max_steps}
    _study(
        lambda report: api.branches(scenario, ends, **options, progress=report),  # type: ignore[arg-type]
        "branch",
        output_folder(scenario, out),
        as_json,
    )


def balloon(
    source: ScenarioArgument,
    vary: VaryOption = None,
    run: Annotated[
        list[Path] | None,
        typer.Option(help="A run's folder, whose measured wavelength is drawn. May be repeated."),
    ] = None,
    wavelengths: Annotated[
        str | None,
        typer.Option(
            metavar="LOW:HIGH", help="By default 1/4 to 6 times that which grows fastest."
        ),
    ] = None,
    assignments: SetOption = None,
    out: OutOption = None,
    as_json: JsonOption = False,
) -> None:
    """Draw the Busse balloon: the wavelengths at which periodic patterns on a line are stable."""
    scenario, ends, lengths = load_scenario(source, assignments), _one_range(vary), None
    if wavelengths is not None:
        (given,) = parse_ranges([f"wavelength={wavelengths}"], "--wavelengths")
        lengths = (given.low, given.high)
    from rdsim.api import balloon as api
    from rdsim.studies.steady.runs import is_run_folder

    runs = run or [Path(source)] * is_run_folder(source)
    _study(
        lambda report: api.balloon(scenario, ends, run=runs, wavelengths=lengths, progress=report),
        "value",
        output_folder(scenario, out),
        as_json,
    )


def _one_range(vary: list[str] | None) -> dict[str, tuple[float, float]]:
    ranges = parse_ranges(vary)
    if len(ranges) != 1:
        raise InputError(f"--vary: got {len(ranges)} ranges. Give one, as in --vary s=1.5:4.")
    return {entry.name: (entry.low, entry.high) for entry in ranges}


def _study(perform: Callable[[Any], Any], unit: str, folder: Path, as_json: bool) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"--out: {folder} is a file. Name a folder.")
    try:
        with progress_bar(unit) as report:
            result = perform(report)
    except KeyboardInterrupt:
        raise RdsimError("Interrupted before anything was found. Nothing was written.") from None
    emit(result, as_json)
    names = ", ".join(path.name for path in result.save(folder))
    print(f"Wrote {folder}: {names}", file=sys.stderr)
    if result.interrupted:
        raise RdsimError("Interrupted. What had been found is written.")
