"""``rdsim chaos``."""

from typing import Annotated, Any

import typer

from rdsim.base.errors import RdsimError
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


def chaos(
    source: ScenarioArgument,
    count: Annotated[int, typer.Option(help="How many Lyapunov exponents.")] = 1,
    vary: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=LOW:HIGH[:COUNT]", help="Draw an orbit diagram against this."),
    ] = None,
    species: Annotated[
        str | None, typer.Option(help="What the diagram shows; by default the first species.")
    ] = None,
    duration: Annotated[
        float | None, typer.Option(help="For how long to follow an orbit; by default as needed.")
    ] = None,
    kinetics: Annotated[bool, typer.Option("--kinetics", help="Leave out the domain.")] = False,
    formats: FormatOption = PNG,
    dpi: DpiOption = DPI,
    assignments: SetOption = None,
    out: OutOption = None,
    as_json: JsonOption = False,
) -> None:
    """Find the leading Lyapunov exponents, or draw an orbit diagram against a parameter."""
    scenario = load_scenario(source, assignments)
    ranges = parse_ranges(vary, counted=any(text.count(":") > 1 for text in vary or ()))
    folder = output_folder(scenario, out)
    result_paths(
        folder / ("orbits" if ranges else "chaos"), "json", *formats, *["csv"] * bool(ranges)
    )
    from rdsim.api.chaos import chaos as find

    options: dict[str, Any] = {"species": species, "duration": duration, "kinetics": kinetics}
    if ranges and ranges[0].count:
        options["values"] = ranges[0].count
    ends = {span.name: (span.low, span.high) for span in ranges}
    try:
        with progress_bar("orbit") as report:
            result = find(scenario, count, vary=ends, progress=report, **options)
    except KeyboardInterrupt:
        raise RdsimError("Interrupted. Nothing was written.") from None
    emit(result, as_json)
    say_written(result.save(folder, formats, dpi))
