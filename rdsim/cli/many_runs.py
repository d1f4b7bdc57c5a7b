"""``rdsim sweep`` and ``rdsim ensemble``."""

import contextlib
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

import rdsim
from rdsim.base.errors import InputError, RdsimError
from rdsim.cli.common import (
    PNG,
    DpiOption,
    FormatOption,
    JsonOption,
    OutOption,
    OverwriteOption,
    ScenarioArgument,
    SetOption,
    emit,
    load_scenario,
    output_folder,
    parse_number,
    parse_ranges,
    progress_bar,
    say_written,
)
from rdsim.pictures.formats import DPI
from rdsim.simulation.communicator import launched_communicator


def sweep(
    source: ScenarioArgument,
    vary: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=LOW:HIGH:COUNT", help="A parameter's values. May be repeated."),
    ] = None,
    seeds: Annotated[int, typer.Option(help="How many seeds to run at each point.")] = 1,
    assignments: SetOption = None,
    out: OutOption = None,
    as_json: JsonOption = False,
    overwrite: OverwriteOption = False,
    formats: FormatOption = PNG,
    dpi: DpiOption = DPI,
) -> None:
    """Make many runs and an atlas of their patterns. Repeat the command to finish a stopped one."""

    def perform(**options: Any) -> None:
        scenario = load_scenario(source, assignments)
        values = {entry.name: entry.values() for entry in parse_ranges(vary, counted=True)}
        if not values and seeds == 1:
            raise InputError("--vary: nothing to sweep. Add --vary s=1.6:3.5:12 or --seeds 8.")
        folder = out or output_folder(scenario, None) / "sweep"
        with progress_bar("run") as report:
            result = rdsim.sweep(
                scenario, values, seeds=seeds, out=folder, progress=report, **options
            )
        emit(result, as_json)
        names = ["sweep.csv", *["statistics.csv"] * (seeds > 1), "atlas.png", "report.html"]
        _finish(result, folder / "atlas", names, formats, dpi)
        if failed := sum(run["status"] != "completed" for run in result.runs):
            raise RdsimError(
                f"{failed} of {len(result.runs)} runs failed; sweep.csv gives the causes."
            )

    _on_all_ranks(perform, overwrite)


def ensemble(
    source: ScenarioArgument,
    draw: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=LAW",
            help="A parameter, and LOW:HIGH, normal(mean, sd) or lognormal(median, sd of the log).",
        ),
    ] = None,
    table: Annotated[
        Path | None,
        typer.Option("--from", help="A fit's folder, or a table with a column for each parameter."),
    ] = None,
    runs: Annotated[
        int | None, typer.Option(help="By default 1000, or one for each row of the table.")
    ] = None,
    sobol: Annotated[
        bool, typer.Option("--sobol", help="Find which parameters matter. It takes more runs.")
    ] = False,
    level: Annotated[
        list[str] | None,
        typer.Option(metavar="SPECIES=DENSITY", help="From which a species counts as present."),
    ] = None,
    decimal: Annotated[str | None, typer.Option(help="The table's decimal mark.")] = None,
    sheet: Annotated[str | None, typer.Option(help="The sheet of a workbook.")] = None,
    assignments: SetOption = None,
    out: OutOption = None,
    as_json: JsonOption = False,
    overwrite: OverwriteOption = False,
    formats: FormatOption = PNG,
    dpi: DpiOption = DPI,
) -> None:
    """Forecast with uncertain parameters. Repeat the command to finish a stopped ensemble."""

    def perform(**options: Any) -> None:
        scenario = load_scenario(source, assignments)
        draws, levels = _named(draw, "--draw", "r=0.4:0.8"), _named(level, "--level", "u=0.1")
        folder = out or output_folder(scenario, None) / "ensemble"
        options |= {"runs": runs, "sobol": sobol, "draws_from": table, "out": folder}
        options |= {"decimal": decimal, "sheet": sheet}
        options["levels"] = {name: parse_number(text, "--level") for name, text in levels.items()}
        with progress_bar("run") as report:
            result = rdsim.ensemble(scenario, draws, progress=report, **options)
        emit(result, as_json)
        _finish(result, folder / "ensemble", result.files, formats, dpi)
        if result.failures:
            raise RdsimError(f"{len(result.failures)} runs failed; runs.csv gives the causes.")

    _on_all_ranks(perform, overwrite)


def _finish(result: Any, figure: Path, names: list[str], formats: list[str], dpi: float) -> None:
    """Save the figure in any form besides the one that the folder has, and name all the files."""
    from rdsim.pictures.figures import save_as

    further = [ending for ending in formats if ending != "png" or dpi != DPI]
    paths = [*(figure.parent / name for name in names), *save_as(result.plot, figure, further, dpi)]
    say_written(list(dict.fromkeys(paths)))


def _named(texts: list[str] | None, option: str, example: str) -> dict[str, str]:
    found: dict[str, str] = {}
    for text in texts or ():
        name, _, value = (part.strip() for part in text.partition("="))
        if not (name and value):
            raise InputError(f"{option} {text}: write name=value, as in {option} {example}.")
        if name in found:
            raise InputError(f"{option} {text}: '{name}' is given twice. Give it once.")
        found[name] = value
    return found


def _on_all_ranks(perform: Callable[..., None], overwrite: bool) -> None:
    """Under MPI the first rank performs the command, and the others do its runs."""
    comm, executor = launched_communicator(), None
    with contextlib.ExitStack() as stack:
        if comm is not None:
            from mpi4py.futures import MPICommExecutor

            executor = stack.enter_context(MPICommExecutor(comm))
            if executor is None:  # this rank has been a worker, and the work is over
                return
        try:
            perform(executor=executor, overwrite=overwrite)
        except KeyboardInterrupt:
            raise RdsimError("Interrupted. Repeat the command to continue.") from None
