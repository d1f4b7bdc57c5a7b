"""``rdsim analyze``, ``phase`` and ``bifurcate``."""

import sys
from typing import Annotated

import typer

from rdsim.base.errors import InputError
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
    parse_number,
    parse_ranges,
    say_written,
)
from rdsim.pictures.formats import DPI, FORMATS, figure_formats

AllFormatsOption = Annotated[
    list[str] | None,
    typer.Option(
        "--format",
        metavar="png|pdf|svg",
        callback=lambda value: figure_formats(value or ()),
        help="The figure's format; by default all.",
    ),
]


def analyze(
    source: ScenarioArgument,
    symbolic: Annotated[
        bool, typer.Option("--symbolic", help="Also derive formulas, and write theory.tex.")
    ] = False,
    time_limit: Annotated[
        float | None, typer.Option(help="The seconds that this may take; by default 20.")
    ] = None,
    vary: Annotated[
        str | None,
        typer.Option(
            metavar="NAME=A,B,C", help="Draw a dispersion curve for each of these values."
        ),
    ] = None,
    formats: FormatOption = PNG,
    dpi: DpiOption = DPI,
    assignments: SetOption = None,
    out: OutOption = None,
    as_json: JsonOption = False,
) -> None:
    """Find the equilibria, their stability and the band of growing waves, and plot it."""
    scenario, curves = load_scenario(source, assignments), _parse_values(vary) if vary else None
    from rdsim.api import analysis

    limit = analysis.TIME_LIMIT if time_limit is None else time_limit
    theory = analysis.analyze(
        scenario, symbolic=symbolic or time_limit is not None, time_limit=limit
    )
    emit(theory, as_json)
    say_written(theory.save(output_folder(scenario, out), formats, dpi, vary=curves))


def _parse_values(text: str) -> dict[str, list[float]]:
    name, _, values = text.partition("=")
    if not values or ":" in values:
        raise InputError(f"--vary {text}: list the values, as in --vary {name}=1,1.5,2.")
    return {name.strip(): [parse_number(value, f"--vary {text}") for value in values.split(",")]}


def phase(
    source: ScenarioArgument,
    starts: Annotated[
        list[str] | None,
        typer.Option(
            "--start",
            metavar="u=0.5,v=1",
            help="Where an orbit starts. Repeat for more.",
        ),
    ] = None,
    until: Annotated[float | None, typer.Option(help="The time at which the orbits end.")] = None,
    window: Annotated[
        list[str] | None, typer.Option(metavar="u=LOW:HIGH", help="The range shown of a species.")
    ] = None,
    formats: AllFormatsOption = None,
    dpi: DpiOption = DPI,
    assignments: SetOption = None,
    out: OutOption = None,
    as_json: JsonOption = False,
) -> None:
    """Draw the phase portrait: equilibria, orbits, limit cycles and basins of attraction."""
    scenario = load_scenario(source, assignments)
    limits = {span.name: (span.low, span.high) for span in parse_ranges(window, "--window")}
    states = [_parse_start(text) for text in starts or ()]

    from rdsim.api import dynamics

    result = dynamics.phase(scenario, states, until=until, window=limits)
    paths = result.save(output_folder(scenario, out), formats or FORMATS, dpi)
    emit(result, as_json)
    print(f"Wrote {paths[0]} and {len(paths) - 1} files beside it.", file=sys.stderr)


def _parse_start(text: str) -> dict[str, float] | list[float]:
    """Return ``u=0.5,v=1``, or ``0.5,1`` in the order of the species."""
    key = f"--start {text}"
    parts = [part.rpartition("=") for part in text.split(",")]
    values = [parse_number(value, key) for _, _, value in parts]
    if "=" not in text:
        return values
    names = [name.strip() for name, _, _ in parts]
    if not all(names) or len(set(names)) < len(names):
        raise InputError(f"{key}: name each species once, as in --start u=0.5,v=1.")
    return dict(zip(names, values, strict=True))


def bifurcate(
    source: ScenarioArgument,
    vary: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=LOW:HIGH", help="A parameter and its range. Give one or two."),
    ] = None,
    cycles: Annotated[bool, typer.Option(help="Follow limit cycles, in one parameter.")] = True,
    modes: Annotated[
        int | None,
        typer.Option(metavar="N", help="Follow the habitat's N longest modes, not endless waves."),
    ] = None,
    formats: AllFormatsOption = None,
    dpi: DpiOption = DPI,
    assignments: SetOption = None,
    out: OutOption = None,
    as_json: JsonOption = False,
) -> None:
    """Draw the bifurcation diagram in one parameter, or the curves of bifurcations in two."""
    scenario = load_scenario(source, assignments)
    ranges = {span.name: (span.low, span.high) for span in parse_ranges(vary)}

    from rdsim.api import dynamics

    result = dynamics.bifurcate(scenario, ranges, cycles=cycles, modes=modes)
    paths = result.save(output_folder(scenario, out), formats or FORMATS, dpi)
    emit(result, as_json)
    print(f"Wrote {paths[0]} and {len(paths) - 1} files beside it.", file=sys.stderr)
