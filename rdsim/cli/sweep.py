"""``rdsim sweep``."""

import contextlib
import sys
from typing import Annotated, Any

import typer

from rdsim.base.errors import InputError, RdsimError
from rdsim.cli.common import (
    JsonOption,
    OutOption,
    OverwriteOption,
    ScenarioArgument,
    SetOption,
    emit,
    load_scenario,
    output_folder,
)
from rdsim.cli.progress import progress_bar
from rdsim.cli.ranges import parse_ranges
from rdsim.simulation.communicator import launched_communicator


def sweep(
    source: ScenarioArgument,
    vary: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=LOW:HIGH:COUNT", help="A parameter's values; once or twice."),
    ] = None,
    seeds: Annotated[int, typer.Option(help="How many seeds to run at each point.")] = 1,
    assignments: SetOption = None,
    out: OutOption = None,
    as_json: JsonOption = False,
    overwrite: OverwriteOption = False,
) -> None:
    """Make many runs and an atlas of their patterns. Repeat the command to finish a stopped one."""
    comm = launched_communicator()
    with contextlib.ExitStack() as stack:
        executor: Any = None
        if comm is not None:
            from mpi4py.futures import MPICommExecutor

            executor = stack.enter_context(MPICommExecutor(comm))
            if executor is None:  # this rank has been a worker, and the sweep is over
                return
        scenario = load_scenario(source, assignments)
        values = {entry.name: entry.values() for entry in parse_ranges(vary, counted=True)}
        if not values and seeds == 1:
            raise InputError("--vary: nothing to sweep. Add --vary s=1.6:3.5:12 or --seeds 8.")
        from rdsim.api import sweeps

        folder = out or output_folder(scenario, None) / "sweep"
        try:
            with progress_bar("run") as report:
                result = sweeps.sweep(
                    scenario,
                    values,
                    seeds=seeds,
                    out=folder,
                    executor=executor,
                    overwrite=overwrite,
                    progress=report,
                )
        except KeyboardInterrupt:
            raise RdsimError("Interrupted. The same command goes on from here.") from None
    emit(result, as_json)
    tables = "sweep.csv, statistics.csv" if seeds > 1 else "sweep.csv"
    print(f"Wrote {folder}: {tables}, atlas.png, report.html", file=sys.stderr)
    failed = sum(run["status"] != "completed" for run in result.runs)
    if failed:
        raise RdsimError(f"{failed} of {len(result.runs)} runs failed; sweep.csv gives the causes.")
