"""The command line: a thin layer over the Python interface."""

import gc
import io
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated, Any

import typer

from rdsim.base.errors import InputError, RdsimError, RdsimWarning, out_of_memory
from rdsim.base.version import VERSION
from rdsim.cli import catalogue, chaos, figures, fitting, many_runs, running, studies, theory
from rdsim.simulation.communicator import speaks

app = typer.Typer(
    help="Analyse and simulate populations that grow, interact and move in space.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"rdsim {VERSION}")
        raise typer.Exit


@app.callback()
def _options(
    _: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    pass


app.command("run")(running.run)
app.command("analyze")(theory.analyze)
app.command("verify")(studies.verify)
app.command("converge")(studies.converge)
app.command("threshold")(studies.threshold)
app.command("explore")(catalogue.explore)
app.command("phase")(theory.phase)
app.command("bifurcate")(theory.bifurcate)
app.command("chaos")(chaos.chaos)
app.command("branches")(studies.branches)
app.command("balloon")(studies.balloon)
app.command("sweep")(many_runs.sweep)
app.command("fit")(fitting.fit)
app.command("ensemble")(many_runs.ensemble)
app.command("resume")(running.resume)
app.command("render")(running.render)
app.command("plot")(figures.plot)
app.command("export")(running.export)
app.command("list")(catalogue.list_builtins)
app.command("show")(catalogue.show)


def program() -> None:
    """Run the command line as the entry point of the process."""
    # Importing the libraries makes very many objects that live for good. Searching them for
    # garbage, as they are made and again at exit, would take a good part of a short command.
    gc.set_threshold(50_000)
    try:
        main()
    finally:
        gc.freeze()


def main(arguments: Sequence[str] | None = None) -> None:
    """Run one command and exit: 0 for success, 1 for a failed run or check, 2 for bad input."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")
    with warnings.catch_warnings():
        warnings.simplefilter("default", RdsimWarning)
        warnings.showwarning = _show_warning
        try:
            app(arguments, prog_name="rdsim")
        except (RdsimError, OSError, MemoryError) as caught:
            error = out_of_memory(caught) if isinstance(caught, MemoryError) else caught
            if speaks():
                print(f"error: {error}", file=sys.stderr)
            sys.exit(2 if isinstance(error, InputError) else 1)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    if speaks():
        print(f"warning: {message}", file=sys.stderr)
