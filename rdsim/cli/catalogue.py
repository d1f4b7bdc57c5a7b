"""``rdsim list``, ``show`` and ``explore``."""

import contextlib
import io
import json
import signal
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any

import typer

from rdsim.base.errors import InputError
from rdsim.base.presenting import Block, Presentable, Table, to_json
from rdsim.cli.common import (
    JsonOption,
    NoSetOption,
    OutOption,
    ScenarioArgument,
    SetOption,
    emit,
    load_scenario,
)
from rdsim.model.scenario.loading import builtin_names, load


class _Catalogue(Presentable):
    def __init__(self) -> None:
        self.entries = [(name, load(name).description) for name in builtin_names()]

    def to_dict(self) -> dict[str, Any]:
        return {"scenarios": [{"name": name, "description": text} for name, text in self.entries]}

    def _blocks(self) -> Iterable[Block]:
        yield Table(("name", "description"), self.entries)


def list_builtins(
    _: NoSetOption = None, out: OutOption = None, as_json: JsonOption = False
) -> None:
    """List the built-in models and presets."""
    catalogue = _Catalogue()
    if out is not None:
        _write_new(out, to_json(catalogue.to_dict()) if as_json else repr(catalogue))
    emit(catalogue, as_json)


def show(
    source: ScenarioArgument,
    assignments: SetOption = None,
    out: OutOption = None,
    as_json: JsonOption = False,
) -> None:
    """Print a complete scenario file to edit, or write it to the file given by --out."""
    scenario = load_scenario(source, assignments)
    # Without a name of its own, an edited copy takes its file's and gets its own run folder.
    text = scenario.to_toml(without=("name",))
    if out is not None:
        _write_new(out / f"{scenario.name}.toml" if out.is_dir() else out, text)
    if as_json:
        print(to_json(dict(scenario.table)))
    elif out is None:
        if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
            sys.stdout.reconfigure(encoding="utf-8")  # as a TOML file must be
        print(text, end="")


def _write_new(path: Path, text: str) -> None:
    if path.exists() or path.is_symlink():
        raise InputError(f"--out: {path} exists already. Choose another name or remove it.")
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding="utf-8")


def explore(
    source: ScenarioArgument,
    assignments: SetOption = None,
    out: OutOption = None,
    as_json: JsonOption = False,
    no_browser: Annotated[
        bool, typer.Option("--no-browser", help="Only print the page's address.")
    ] = False,
) -> None:
    """Open a live page: paint, move sliders, and see theory and pattern move together."""
    from rdsim.explorer import launching

    scenario = load_scenario(source, assignments)
    # A shell starts a job in the background with Ctrl-C ignored, and nothing else would stop this.
    for stop in (signal.SIGINT, signal.SIGTERM):
        signal.signal(stop, signal.default_int_handler)
    with (
        contextlib.suppress(KeyboardInterrupt),
        launching.explore(scenario, out, browser=not no_browser) as explorer,
    ):
        said = f"Exploring {scenario.name} at {explorer.url}\nPress Ctrl-C to stop."
        print(json.dumps({"url": explorer.url}) if as_json else said, flush=True)
        explorer.wait()
