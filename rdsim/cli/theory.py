"""``rdsim analyze``, ``phase`` and ``bifurcate``."""

import sys
from typing import Annotated

import typer

from rdsim.base.errors import InputError
from rdsim.cli.common import (
    JsonOption,
    OutOption,
    ScenarioArgument,
    SetOption,
    emit,
    load_scenario,
    output_folder,
    parse_number,
    parse_ranges,
)

FormatOption = Annotated[
    list[str] | None,
    typer.Option("--format", metavar="png|pdf|svg", help="The figure's format; by default all."),
]


def analyze(
    source: ScenarioArgument,
    assignments: SetOption = None,
    out: OutOption = None,
    as_json: JsonOption = False,
) -> None:
    """Find the equilibria, their stability and the band of growing waves, and plot it."""
    from rdsim.api.analysis import Theory

    scenario = load_scenario(source, assignments)
    theory = Theory(scenario)
    emit(theory, as_json)
    if theory.reference and theory.reference.dispersion:
        from rdsim.pictures.figures import save

        path = output_folder(scenario, out) / "dispersion.png"
        save(theory.plot(), path)
        print(f"Wrote {path}", file=sys.stderr)
    if theory.noise:
        from rdsim.pictures.dispersion import noise_figure
        from rdsim.pictures.figures import save

        path = output_folder(scenario, out) / "noise.png"
        save(noise_figure(scenario.name, theory.noise), path)
        print(f"Wrote {path}", file=sys.stderr)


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
    formats: FormatOption = None,
    assignments: SetOption = None,
    out: OutOption = None,
    as_json: JsonOption = False,
) -> None:
    """Draw the phase portrait: equilibria, orbits, limit cycles and basins of attraction."""
    scenario = load_scenario(source, assignments)
    limits = {span.name: (span.low, span.high) for span in parse_ranges(window, "--window")}
    states = [_parse_start(text) for text in starts or ()]

    from rdsim.api import dynamics
    from rdsim.theory.dynamics import inputs

    chosen = inputs.figure_formats(formats or inputs.FORMATS)
    result = dynamics.phase(scenario, states, until=until, window=limits)
    paths = result.save(output_folder(scenario, out), chosen)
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
    formats: FormatOption = None,
    assignments: SetOption = None,
    out: OutOption = None,
    as_json: JsonOption = False,
) -> None:
    """Draw the bifurcation diagram in one parameter, or the curves of bifurcations in two."""
    scenario = load_scenario(source, assignments)
    ranges = {span.name: (span.low, span.high) for span in parse_ranges(vary)}

    from rdsim.api import dynamics
    from rdsim.theory.dynamics import inputs

    chosen = inputs.figure_formats(formats or inputs.FORMATS)
    result = dynamics.bifurcate(scenario, ranges, cycles=cycles)
    paths = result.save(output_folder(scenario, out), chosen)
    emit(result, as_json)
    print(f"Wrote {paths[0]} and {len(paths) - 1} files beside it.", file=sys.stderr)
