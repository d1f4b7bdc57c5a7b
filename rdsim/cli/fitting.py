"""The command ``fit``."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from rdsim.base.errors import InputError, RdsimError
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
    parse_number,
    parse_ranges,
    progress_bar,
)
from rdsim.pictures.formats import DPI


def fit(
    source: ScenarioArgument,
    data: Annotated[
        Path,
        typer.Argument(
            metavar="DATA", help="A table with time, any of x y z, and species or observables."
        ),
    ],
    estimate: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME[=LOW:HIGH]", help="A parameter to estimate, and its bounds."),
    ] = None,
    errors: Annotated[
        str, typer.Option(help="normal, lognormal, poisson, negative-binomial or binomial.")
    ] = "normal",
    sigma: Annotated[
        list[str] | None,
        typer.Option(metavar="[COLUMN=]VALUE", help="The errors' spread; by default estimated."),
    ] = None,
    column: Annotated[
        list[str] | None, typer.Option(metavar="OLD=NEW", help="Rename a column, as in t_h=time.")
    ] = None,
    group: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="The column that tells experiments apart.")
    ] = None,
    starts: Annotated[
        int | None, typer.Option(help="The number of searches; by default as many as are needed.")
    ] = None,
    decimal: Annotated[str | None, typer.Option(help="The table's decimal mark.")] = None,
    sheet: Annotated[str | None, typer.Option(help="The sheet of a workbook.")] = None,
    formats: FormatOption = PNG,
    dpi: DpiOption = DPI,
    assignments: SetOption = None,
    out: OutOption = None,
    as_json: JsonOption = False,
) -> None:
    """Estimate parameters from observations, with intervals and a report."""
    scenario = load_scenario(source, assignments)
    folder = out if out is not None else Path("outputs") / f"{scenario.name}-fit"
    bounded = parse_ranges((text for text in estimate or () if "=" in text), "--estimate")
    names = [text.partition("=")[0].strip() for text in estimate or ()]
    for name in (name for name in names if names.count(name) > 1):
        raise InputError(f"--estimate {name}: it is given twice. Give it once.")
    unknowns = dict.fromkeys(names) | {each.name: (each.low, each.high) for each in bounded}
    options = {
        "errors": errors,
        "sigma": _spreads(sigma),
        "columns": _pairs(column, "--column", "t_h=time"),
        "group": group,
        "starts": starts,
        "decimal": decimal,
        "sheet": sheet,
    }
    from rdsim.api import fitting as api

    try:
        with progress_bar("per cent") as report:
            result = api.fit(scenario, data, unknowns, **options, out=folder, progress=report)
    except KeyboardInterrupt:
        raise RdsimError("Interrupted. Give the same command again to go on from here.") from None
    emit(result, as_json)
    from rdsim.pictures.figures import save_as

    save_as(result.plot, folder / "fit", [e for e in formats if e != "png" or dpi != DPI], dpi)
    print(f"Wrote {folder}. Open fit.html for the report.", file=sys.stderr)


def _spreads(texts: list[str] | None) -> float | dict[str, float] | None:
    if texts and len(texts) == 1 and "=" not in texts[0]:
        return parse_number(texts[0], "--sigma")
    pairs = _pairs(texts, "--sigma", "u=0.1").items()
    return {name: parse_number(text, "--sigma") for name, text in pairs} or None


def _pairs(texts: list[str] | None, option: str, example: str) -> dict[str, str]:
    found = {}
    for text in texts or ():
        name, _, value = (part.strip() for part in text.rpartition("="))
        if not (name and value) or name in found:
            raise InputError(f"{option} {text}: name each column once, as in {option} {example}.")
        found[name] = value
    return found
