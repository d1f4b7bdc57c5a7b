"""``rdsim run``, ``resume``, ``render`` and ``export``."""

import contextlib
import gc
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import rdsim
from rdsim.base.errors import InputError, RdsimError
from rdsim.base.presenting import to_json
from rdsim.cli.common import (
    JsonOption,
    NoSetOption,
    OutOption,
    OverwriteOption,
    ScenarioArgument,
    SetOption,
    emit,
    load_scenario,
    output_folder,
    overrides,
    progress_bar,
)
from rdsim.pictures.renderer import parallel_renderer
from rdsim.simulation.communicator import Communicator, launched_communicator, speaks

if TYPE_CHECKING:
    from rdsim.studies.runs.run import Run

_NOT_BEGUN = "Interrupted before the first frame. Nothing has begun, so there is nothing to resume."

FolderArgument = Annotated[Path, typer.Argument(metavar="DIR", help="The folder of a run.")]
AnimationOption = Annotated[
    bool, typer.Option("--animation/--no-animation", help="Write an animation.")
]
FormatOption = Annotated[str, typer.Option("--format", help="The animation's format: gif or mp4.")]


def run(
    source: ScenarioArgument,
    assignments: SetOption = None,
    out: OutOption = None,
    as_json: JsonOption = False,
    animation: AnimationOption = True,
    kind: FormatOption = "gif",
    overwrite: OverwriteOption = False,
) -> None:
    """Simulate, animate, and compare the pattern with linear theory."""
    with _before_the_first_frame(lambda: _NOT_BEGUN):
        scenario = load_scenario(source, assignments)
    folder = output_folder(scenario, out)
    earlier = _identity(folder / "scenario.toml")

    def not_begun() -> str | None:
        if _identity(folder / "scenario.toml") == earlier:
            return _NOT_BEGUN + (f" The earlier run in {folder} is as it was." if earlier else "")
        return None if (folder / "fields.zarr" / "zarr.json").exists() else _NOT_BEGUN

    def simulate(**options: Any) -> "Run":
        options["announce"] = options["progress"].announce
        with _before_the_first_frame(not_begun):
            return rdsim.simulate(scenario, folder, overwrite=overwrite, **options)

    with _before_the_first_frame(not_begun):
        _carry_out(simulate, folder, kind if animation else None, as_json)


@contextlib.contextmanager
def _before_the_first_frame(message: Callable[[], str | None]) -> Iterator[None]:
    """Turn Ctrl-C into the message, if there is one, in place of the advice to resume."""
    try:
        yield
    except KeyboardInterrupt:
        if text := message():
            raise RdsimError(text) from None
        raise


def _identity(path: Path) -> tuple[int, int] | None:
    """Return what changes when a file is written anew."""
    return (path.stat().st_ino, path.stat().st_mtime_ns) if path.is_file() else None


def resume(
    folder: FolderArgument,
    assignments: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="time.end=T", help="Extend the run to a later time."),
    ] = None,
    out: Annotated[
        Path | None, typer.Option("--out", help="Continue a copy there, and leave DIR as it is.")
    ] = None,
    as_json: JsonOption = False,
    animation: AnimationOption = True,
    kind: FormatOption = "gif",
) -> None:
    """Continue a run that was cut short, or extend a finished one."""
    changes = overrides(assignments)
    end = changes.pop("time.end", None)
    if changes:
        raise InputError(
            f"{next(iter(changes))}: only time.end can change within a run. For a new run from "
            "this one's last frame, "
            f'set initial = {{ file = "{folder}" }}.'
        )
    if out is not None and out.resolve() != folder.resolve():
        from rdsim.simulation.folder import copy_run

        world = Communicator(launched_communicator())
        with world.together():
            if world.leads:
                copy_run(folder, out)
        folder = out
    _carry_out(
        lambda **options: rdsim.resume(folder, end, **options),
        folder,
        kind if animation else None,
        as_json,
    )


def _carry_out(
    simulate: Callable[..., "Run"], folder: Path, animation: str | None, as_json: bool
) -> None:
    with parallel_renderer() if speaks() else contextlib.nullcontext() as renderer:
        gc.disable()  # these imports make very many objects, and none of them is garbage
        try:
            from rdsim.reports import run as reports
        finally:
            gc.freeze()
            gc.enable()
        reports.check_animation(animation)
        reports.check_pictures(folder, animation)
        try:
            with progress_bar("t =") as report:
                result = simulate(progress=report, comm=launched_communicator())
        except rdsim.RunFailed as failure:
            if failure.run is not None and speaks():
                emit(failure.run, as_json)
            raise
        except KeyboardInterrupt:
            with contextlib.suppress(InputError):
                emit(rdsim.open_run(folder), as_json)
            raise RdsimError(f"Interrupted. Continue with: rdsim resume {folder}") from None
        if speaks():
            emit(result, as_json)
            paths = reports.render(result, folder, animation, renderer=renderer)
            names = ", ".join(path.name for path in paths)
            print(f"Wrote {folder}: fields.zarr, {names}", file=sys.stderr)


def render(
    folder: FolderArgument,
    _: NoSetOption = None,
    out: OutOption = None,
    as_json: JsonOption = False,
    animation: AnimationOption = True,
    kind: FormatOption = "gif",
    species: Annotated[
        str | None, typer.Option(help="The species to draw; by default the first.")
    ] = None,
    cmap: Annotated[str, typer.Option(help="A colour map of matplotlib.")] = "viridis",
) -> None:
    """Redraw a run's figure, report and animation."""
    _list(
        rdsim.open_run(folder).render(
            out, animation=kind if animation else None, species=species, cmap=cmap
        ),
        as_json,
    )


def export(
    folder: FolderArgument,
    file: Annotated[
        Path,
        typer.Argument(
            metavar="FILE", help="Ends in .nc, .npz, .mat, .csv, .tif, .pvd, .vtu or .vtk."
        ),
    ],
    _: NoSetOption = None,
    out: Annotated[
        Path, typer.Option("--out", help="The folder that FILE is relative to.")
    ] = Path(),
    as_json: JsonOption = False,
    overwrite: OverwriteOption = False,
    frames: Annotated[
        str | None,
        typer.Option("--frames", "--frame", metavar="0,5,-1", help="The frames' indices, or all."),
    ] = None,
    times: Annotated[
        str | None, typer.Option("--times", "--time", metavar="1,2.5", help="The frames' times.")
    ] = None,
    arrival: Annotated[
        list[str] | None,
        typer.Option(metavar="u=0.1", help="Write the time at which each cell reaches this level."),
    ] = None,
) -> None:
    """Convert a run's frames to NetCDF, NumPy, MATLAB, CSV, GeoTIFF or VTK."""
    levels = {}
    for name, _equals, level in (entry.partition("=") for entry in arrival or ()):
        (levels[name.strip()],) = _numbers(level, float, "--arrival u=0.1", most=1)
    paths = rdsim.open_run(folder).export(
        out / file,
        overwrite=overwrite,
        frames=frames if frames in (None, "all") else _numbers(frames, int, "--frames 0,5,-1"),
        times=None if times is None else _numbers(times, float, "--times 1,2.5"),
        arrival=levels or None,
    )
    _list(paths, as_json)


def _numbers(text: Any, kind: type, example: str, most: int = -1) -> list[Any]:
    try:
        return [kind(entry) for entry in text.split(",", most - 1)]
    except ValueError:
        raise InputError(f"{example.split()[0]}: got {text!r}. Write it as in {example}.") from None


def _list(paths: list[Path], as_json: bool) -> None:
    names = [str(path) for path in paths]
    print(to_json({"files": names}) if as_json else "\n".join(names))
