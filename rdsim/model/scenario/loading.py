"""Find a scenario, follow its ``extends`` chain and apply overrides."""

import dataclasses
import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from rdsim.base.errors import InputError, suggest
from rdsim.model.inputs.arrays import GivenArray, is_array
from rdsim.model.scenario.building import build
from rdsim.model.scenario.datafiles import data_entries, holds_fields
from rdsim.model.scenario.ground import Ground
from rdsim.model.scenario.merging import Key, Table, full_key, merge, overridden
from rdsim.model.scenario.migrations import migrated
from rdsim.model.scenario.model import FORMAT_VERSION, Scenario, check_format
from rdsim.model.scenario.text import read_toml

Source = str | os.PathLike[str] | Mapping[str, Any] | Scenario

MAX_EXTENDS = 16
_MAX_TABLE_NESTING = 8
_BUILTIN_FOLDER = Path(__file__).parent.parent / "builtin"


def load(source: Source, /, **overrides: Any) -> Scenario:
    """Read and check a scenario.

    Args:
        source: A built-in name, the path of a scenario file or of a run's folder, a dict laid
            out like a file, or a scenario.
        **overrides: A keyword sets a parameter, as in ``s=2.5``. A dotted one sets any key and
            leaves its neighbours as they are, as in ``**{"time.end": 500}``. None removes a key.

    Wherever a file has ``{ file = ... }``, a dict or an override may have a NumPy array indexed
    [z, y, x] with row 0 at the least y, or a DataArray with the dimensions x, y, z in any order.
    It is copied. Paths in a dict or an override are relative to the working folder.

    Returns:
        The scenario, which never changes: load it again with overrides for a variant.

    Raises:
        InputError: With the key, the cause and the fix.
    """
    if isinstance(source, Scenario):
        if not overrides:
            return source
        table = dict(source.table)
    else:
        table = _resolve(source, Path.cwd(), ())
    keyed = {full_key(table, key): value for key, value in overrides.items()}
    changes = {key: _plain(value, Path.cwd(), key) for key, value in keyed.items()}
    return build(_keeping_size(overridden(merge(table, {}), changes), table))


def with_settings(scenario: Scenario, cells: tuple[int, ...], **solver: Any) -> Scenario:
    """Write valid ``cells`` and ``solver`` keys into a scenario, without reading it all again.

    A value of None removes its key. A scenario with no domain keeps none.
    """
    given = {**scenario.table.get("solver", {}), **solver}
    table = {**scenario.table, "solver": {k: v for k, v in given.items() if v is not None}}
    domain = scenario.domain and dataclasses.replace(scenario.domain, cells=cells)
    if domain:
        table["domain"] = {**table.get("domain", {}), "cells": list(cells)}
    settings = dataclasses.replace(scenario.solver, **solver)
    return dataclasses.replace(scenario, domain=domain, solver=settings, table=table)


def without_noise(scenario: Scenario) -> Scenario:
    """Return the scenario without the noise in its equations, and the steps that were for that."""
    if not scenario.kind.has_noise:
        return scenario
    keys = [
        f"species.{n}.{key}" for n in scenario.species_names for key in ("noise", "noise_length")
    ]
    return load(scenario, **dict.fromkeys([*keys, "solver.scheme", "solver.dt"]))


def _keeping_size(table: Table, before: Table) -> Table:
    """An override that takes away the last map leaves the domain as and where that made it."""
    domain = table.get("domain", {})
    lost = dict(data_entries(before)).keys() - dict(data_entries(table)).keys()
    if not lost or not isinstance(domain, dict):
        return table
    kept = Ground.of(before).as_keys(has_size="size" in domain)
    return table if Ground.gives_size(table) or not kept else table | {"domain": kept | domain}


def builtin_names() -> list[str]:
    return sorted(path.stem for path in _BUILTIN_FOLDER.glob("*.toml"))


def parse_assignment(text: str) -> tuple[str, Any]:
    """Return ``key=value`` from the command line: a TOML value, or else plain text."""
    key, equals, value = (part.strip() for part in text.partition("="))
    if not (key and equals and value):
        raise InputError(f"--set {text}: write key=value, as in --set s=2.5 or --set time.end=500.")
    try:
        return key, tomllib.loads(f"value = {value}")["value"]
    except (ValueError, RecursionError):
        return key, value


def _resolve(source: Any, folder: Path, chain: tuple[Path, ...]) -> Table:
    if isinstance(source, Mapping):
        table, name = _plain(source, folder), "scenario"
    else:
        path = _locate(source, folder, chain)
        if path in chain:
            circle = " -> ".join(link.name for link in (*chain, path))
            raise InputError(
                f"extends: the files extend each other in a circle ({circle}). Remove one link."
            )
        if len(chain) > MAX_EXTENDS:
            raise InputError(f"extends: more than {MAX_EXTENDS} files in a chain. Merge some.")
        folder, chain = path.parent, (*chain, path)
        table, name = _plain(migrated(read_toml(path), path), folder), path.stem
    check_format(table.pop("format_version", FORMAT_VERSION), name)
    table = {"name": name, **table}
    if "extends" not in table:
        return table
    return merge(_resolve(table.pop("extends"), folder, chain), table)


def _locate(source: Any, folder: Path, chain: tuple[Path, ...]) -> Path:
    label = "extends" if chain else "scenario"
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"{label}: got {source!r}. Give a built-in name or a path, as text.")
    if source in builtin_names():
        return _BUILTIN_FOLDER / f"{source}.toml"
    path = folder / os.path.expanduser(source)
    for candidate in (path, path / "scenario.toml"):
        if os.path.isfile(candidate):
            return candidate.resolve()
    raise InputError(
        f"{label}: '{source}' is neither a file nor a built-in name. "
        + suggest(str(source), builtin_names())
    )


def _plain(value: Any, folder: Path, key: Key = ()) -> Any:
    """Return a copy in TOML's own types, with absolute paths and with each field array as a
    ``file``.
    """
    if len(key) > _MAX_TABLE_NESTING:
        raise InputError("scenario: tables or lists are nested too deeply. Flatten them.")
    is_file = key[-1:] == ("file",) and holds_fields(key[:-1])
    if isinstance(value, Mapping):
        return {str(k): _plain(entry, folder, (*key, str(k))) for k, entry in value.items()}
    if is_array(value) and value.ndim and holds_fields(key) and key[2:][-1:] != ("range",):
        array = GivenArray.of(value, ".".join(key[:-1] if is_file else key))
        return array if is_file else {"file": array}
    if is_array(value) or isinstance(value, np.generic):
        value = np.asarray(value).tolist()
    if isinstance(value, list | tuple):
        return [_plain(entry, folder, (*key, str(i))) for i, entry in enumerate(value)]
    if is_file and isinstance(value, str | os.PathLike):
        return os.path.abspath(folder / os.path.expanduser(value))
    return os.fspath(value) if isinstance(value, os.PathLike) else value
