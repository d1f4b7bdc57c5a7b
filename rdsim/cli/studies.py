"""``rdsim verify``, ``converge``, ``threshold``, ``branches`` and ``balloon``."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

import rdsim
from rdsim.base.errors import InputError, RdsimError
from rdsim.base.files import write_result
from rdsim.base.presenting import to_json
from rdsim.base.spreadsheets import write_csv
from rdsim.cli.common import (
    PNG,
    DpiOption,
    FormatOption,
    JsonOption,
    OutOption,
    ScenarioArgument,
    SetOption,
    emit,
    load_scenario,
    output_folder,
    parse_ranges,
    progress_bar,
    result_paths,
    say_written,
)
from rdsim.pictures.formats import DPI

VaryOption = Annotated[
    list[str] | None, typer.Option(metavar="NAME=LOW:HIGH", help="The parameter, and its range.")
]


def verify(
    source: ScenarioArgument,
    formats: FormatOption = PNG,
    dpi: DpiOption = DPI,
    assignments: SetOption = None,
    out: OutOption = None,
    as_json: JsonOption = False,
) -> None:
    """Check the solver: measure how fast small waves grow, and compare with theory."""
    scenario = load_scenario(source, assignments)
    from rdsim.api import checks
    from rdsim.pictures.figures import save_as

    stem = output_folder(scenario, out) / "verify"
    result_paths(stem, *formats)
    result = checks.verify(scenario)
    emit(result, as_json)
    say_written(save_as(result.plot, stem, formats, dpi))
    if not result.passed:
        raise typer.Exit(1)


def converge(
    source: ScenarioArgument,
    formats: FormatOption = PNG,
    dpi: DpiOption = DPI,
    assignments: SetOption = None,
    out: OutOption = None,
    as_json: JsonOption = False,
    levels: Annotated[int, typer.Option(help="The number of grids and of step sizes.")] = 4,
) -> None:
    """Refine the grid and the time steps separately, and show how the error falls."""
    from rdsim.pictures.figures import save_as

    scenario = load_scenario(source, assignments)
    folder = output_folder(scenario, out)
    paths = result_paths(folder / "convergence", *formats, "csv")
    with progress_bar("run") as report:
        study = rdsim.converge(scenario, levels=levels, progress=report)
    emit(study, as_json)
    save_as(study.plot, folder / "convergence", formats, dpi)
    write_csv(
        folder / "convergence.csv",
        ("refined", "cells", "h", "dt", "tolerance", "error", "order"),
        (
            (
                name,
                " x ".join(map(str, row.cells)),
                row.h,
                row.dt,
                row.tolerance,
                row.error,
                row.order,
            )
            for name, series in (("space", study.space), ("time", study.time))
            for row in series
        ),
    )
    say_written(paths)


def threshold(
    source: ScenarioArgument,
    vary: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=LOW:HIGH", help="The parameter, and the range to search."),
    ] = None,
    species: Annotated[
        str | None, typer.Option(help="The species that should persist; by default the first.")
    ] = None,
    formats: FormatOption = PNG,
    dpi: DpiOption = DPI,
    assignments: SetOption = None,
    out: OutOption = None,
    as_json: JsonOption = False,
) -> None:
    """Find the release size, habitat size or other value at which a population persists."""
    scenario = load_scenario(source, assignments)
    ranges = parse_ranges(vary)
    if len(ranges) != 1:
        raise InputError(f"--vary: got {len(ranges)} ranges. Give one, as in --vary a=0.5:8.")
    from rdsim.api import checks
    from rdsim.pictures.figures import save_as

    ends = {entry.name: (entry.low, entry.high) for entry in ranges}
    folder = output_folder(scenario, out)
    paths = result_paths(folder / "threshold", *formats, "json")
    try:
        with progress_bar("run") as report:
            result = checks.threshold(scenario, ends, species=species, progress=report)
    except KeyboardInterrupt:
        raise RdsimError("Interrupted. Nothing was written.") from None
    emit(result, as_json)
    save_as(result.plot, folder / "threshold", formats, dpi)
    write_result(folder / "threshold.json", to_json(result.to_dict()).encode())
    say_written(paths)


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
        int | None,
        typer.Option(help="The limit at each depth; by default 12 in 1D, 6 in 2D."),
    ] = None,
    max_steps: Annotated[
        int | None,
        typer.Option(help="The limit along a branch, each way; by default 1000."),
    ] = None,
    formats: FormatOption = PNG,
    dpi: DpiOption = DPI,
    assignments: SetOption = None,
    out: OutOption = None,
    as_json: JsonOption = False,
) -> None:
    """Follow steady patterns as a parameter changes, and find where they are stable."""
    scenario, ends = load_scenario(source, assignments), _one_range(vary)
    from rdsim.api import branches as api
    from rdsim.studies.steady.starts import is_run_folder

    start = start or (source if is_run_folder(source) else None)
    options = {"depth": depth, "start": start, "max_branches": max_branches, "max_steps": max_steps}
    _study(
        lambda report: api.branches(scenario, ends, **options, progress=report),  # type: ignore[arg-type]
        "branch",
        result_paths(
            output_folder(scenario, out) / "branches", *formats, "html", "csv", "json", "nc"
        ),
        (formats, dpi),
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
            metavar="LOW:HIGH",
            help="By default 1/4 to 6 times the fastest-growing one.",
        ),
    ] = None,
    formats: FormatOption = PNG,
    dpi: DpiOption = DPI,
    assignments: SetOption = None,
    out: OutOption = None,
    as_json: JsonOption = False,
) -> None:
    """Find the wavelengths at which stripes on a line are stable (the Busse balloon)."""
    scenario, ends, lengths = load_scenario(source, assignments), _one_range(vary), None
    if wavelengths is not None:
        (given,) = parse_ranges([f"wavelength={wavelengths}"], "--wavelengths")
        lengths = (given.low, given.high)
    from rdsim.api import balloon as api
    from rdsim.studies.steady.starts import is_run_folder

    runs = run or ([Path(source)] if is_run_folder(source) else [])
    _study(
        lambda report: api.balloon(scenario, ends, run=runs, wavelengths=lengths, progress=report),
        "value",
        result_paths(output_folder(scenario, out) / "balloon", *formats, "csv", "json"),
        (formats, dpi),
        as_json,
    )


def _one_range(vary: list[str] | None) -> dict[str, tuple[float, float]]:
    ranges = parse_ranges(vary)
    if len(ranges) != 1:
        raise InputError(f"--vary: got {len(ranges)} ranges. Give one, as in --vary s=1.5:4.")
    return {entry.name: (entry.low, entry.high) for entry in ranges}


def _study(
    perform: Callable[[Any], Any],
    unit: str,
    paths: list[Path],
    figure: tuple[list[str], float],
    as_json: bool,
) -> None:
    folder = paths[0].parent
    if folder.exists() and not folder.is_dir():
        raise InputError(f"--out: {folder} is a file. Name a folder.")
    try:
        with progress_bar(unit) as report:
            result = perform(report)
    except KeyboardInterrupt:
        raise RdsimError("Interrupted before anything was found. Nothing was written.") from None
    emit(result, as_json)
    say_written(result.save(folder, *figure))
    if result.interrupted:
        raise RdsimError("Interrupted. The results so far have been written.")
