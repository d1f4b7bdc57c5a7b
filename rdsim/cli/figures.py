"""``rdsim plot``."""

from pathlib import Path
from typing import Annotated

import typer

import rdsim
from rdsim.base.presenting import to_json
from rdsim.cli.common import (
    PNG,
    DpiOption,
    FormatOption,
    JsonOption,
    NoSetOption,
    OutOption,
    parse_number,
    parse_ranges,
)
from rdsim.pictures.formats import DPI


def plot(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder of a run.")],
    kind: Annotated[
        str, typer.Argument(help="pattern, snapshots, space-time, surface or series.")
    ] = "pattern",
    species: Annotated[
        list[str] | None, typer.Option(help="The one to draw. Repeat it for more snapshots.")
    ] = None,
    times: Annotated[
        str | None,
        typer.Option("--times", "--time", metavar="0,50,100", help="Of snapshots, or a surface."),
    ] = None,
    between: Annotated[
        str | None, typer.Option(metavar="FIRST:LAST", help="The times in a space-time plot.")
    ] = None,
    along: Annotated[str | None, typer.Option(help="Its axis, in 2D or 3D.")] = None,
    own_scales: Annotated[
        bool, typer.Option("--own-scales", help="Give each snapshot a colour scale of its own.")
    ] = False,
    cmap: Annotated[str | None, typer.Option(help="A colour map of matplotlib.")] = None,
    formats: FormatOption = PNG,
    dpi: DpiOption = DPI,
    _: NoSetOption = None,
    out: OutOption = None,
    as_json: JsonOption = False,
) -> None:
    """Draw one figure of a run for print: snapshots, a space-time plot, a surface or the totals."""
    moments = times and [parse_number(text, "--times") for text in times.split(",")]
    (span,) = parse_ranges([f"t={between}"], "--between") if between else (None,)
    options = {
        "species": species[0] if species and len(species) == 1 else species,
        "time" if kind == "surface" else "times": moments,
        "between": span and (span.low, span.high),
        "along": along,
        "same_scale": False if own_scales else None,
        "cmap": cmap,
    }
    given = {key: value for key, value in options.items() if value is not None}
    from rdsim.pictures.figures import save_as

    paths = save_as(lambda: rdsim.plot(folder, kind, **given), (out or folder) / kind, formats, dpi)
    names = [str(path) for path in paths]
    print(to_json({"files": names}) if as_json else "\n".join(names))
