"""Lay one scenario's table over another's, and overrides over both."""

from collections.abc import Mapping
from typing import Any

from rdsim.base.errors import InputError, suggest
from rdsim.model.expressions.tokens import spelled_out
from rdsim.model.scenario.datafiles import OPTIONS
from rdsim.model.scenario.settings import still_in_force

Table = dict[str, Any]
Key = tuple[str, ...]

_SIDE_DEPTH = 4  # species.NAME.boundary.SIDE
_WHOLE_KEYS = ("name", "description", "equilibrium", "events", "domain", "observables")


def merge(base: Table, changes: Table, path: Key = ()) -> Table:
    """Return ``base`` with ``changes`` laid over it. A value of None removes its key."""
    merged = still_in_force(base, changes) if path == ("solver",) else dict(base)
    if len(path) == 2 and path[0] == "species":
        merged = _in_one_form(merged, changes)
    for name, value in changes.items():
        if isinstance(value, dict) and not _is_one_value(value, (*path, name)):
            old = _as_table(merged.get(name), (*path, name))
            value = merge(old if isinstance(old, dict) else {}, value, (*path, name))
        merged[name] = value
    return _without_none(merged)


def _as_table(value: Any, key: Key) -> Any:
    """A kernel that is given as a formula alone is short for a table with that weight."""
    is_formula = key[:-1] == ("kernels",) and isinstance(value, str)
    return {"weight": value} if is_formula else value


def _in_one_form(species: Table, changes: Table) -> Table:
    """An equation replaces an inherited reaction and diffusion, and the two together replace it."""
    given = {name for name, value in changes.items() if value is not None}
    apart = {"reaction", "diffusion"}
    replaced = apart if "equation" in given else {"equation"} if apart <= given else set()
    return {name: value for name, value in species.items() if name not in replaced}


def full_key(table: Table, key: str) -> Key:
    """Return the place in the table that an override means."""
    path = key.split(".")
    parameters = table.get("parameters")
    declared = list(parameters) if isinstance(parameters, dict) else []
    if len(path) == 1 and (key in declared or key not in _WHOLE_KEYS):
        path = ["parameters", key]
    if path[0] == "parameters" and path[1] not in declared:
        spellings = {spelled_out(name): name for name in declared}
        if spelled_out(path[1]) not in spellings:
            raise InputError(
                f"{key}: the scenario has no such parameter. {suggest(path[1], declared)} "
                "Other keys take their table's name, as in time.end."
            )
        path[1] = spellings[spelled_out(path[1])]
    return tuple(path)


def overridden(table: Table, overrides: Mapping[Key, Any]) -> Table:
    """Each key changes only itself, unless it contradicts an inherited one, as dt a tolerance."""
    solver = {key[1]: value for key, value in overrides.items() if key[:-1] == ("solver",)}
    result = merge(table, {"solver": solver}) if solver else table
    for key in overrides:
        if key[::2] == ("species", "reaction") and (*key[:2], "diffusion") in overrides:
            result = _assigned(result, (*key[:2], "equation"), None)
    for key, value in overrides.items():
        if key[0] == "events" and len(key) > 1:
            result = result | {"events": _with_event(result.get("events"), key, value)}
        elif key[:-1] != ("solver",):
            result = _assigned(result, key, value)
    for key, value in overrides.items():
        if value is not None and len(key) == _SIDE_DEPTH + 1 and key[2] == "boundary":
            result = _one_condition(result, key, overrides)
    return result


def _with_event(events: Any, key: Key, value: Any) -> list[Any]:
    """Override a key of one event: ``events.0.at`` is the time of the first."""
    count = len(events) if isinstance(events, list) else 0
    if key[1] not in map(str, range(count)):
        raise InputError(
            f"{'.'.join(key)}: the scenario has {count} event(s), which are numbered from 0. "
            "Name one, as in events.0.at, or set events to a whole list."
        )
    numbered = _assigned({str(i): event for i, event in enumerate(events)}, key[1:], value)
    return list(numbered.values())


def _assigned(table: Table, key: Key, value: Any, depth: int = 0) -> Table:
    name = key[depth]
    if depth == len(key) - 1:
        return merge(table, {name: value}, key[:-1])
    inner = _as_table(table.get(name), key[: depth + 1])
    if key[2 : depth + 1] == ("diffusion",) and _is_lone_diffusivity(inner, key[3]):
        inner = {key[1]: inner}
    return table | {
        name: _assigned(inner if isinstance(inner, dict) else {}, key, value, depth + 1)
    }


def _is_lone_diffusivity(value: Any, entry: str) -> bool:
    """Say whether ``entry`` names a column of a row that is given as the species' own
    entry alone.
    """
    if isinstance(value, dict):
        return "file" in value and entry not in ("file", *OPTIONS)
    return value is not None


def _one_condition(table: Table, key: Key, overrides: Mapping[Key, Any]) -> Table:
    """Without ``transfer`` a side has a value or a flux, so the new one replaces the other."""
    side: Any = table
    for name in key[:-1]:
        side = side.get(name) if isinstance(side, dict) else None
    other = (*key[:-1], "flux" if key[-1] == "value" else "value")
    if isinstance(side, dict) and side.keys() == {"value", "flux"} and other not in overrides:
        return _assigned(table, other, None)
    return table


def _is_one_value(value: Table, key: Key) -> bool:
    """A data file, its classes and a side's condition are single values, though tables."""
    return len(key) >= _SIDE_DEPTH or (len(key) > 1 and "file" in value) or key[2:] == ("classes",)


def _without_none(table: Table) -> Table:
    return {name: value for name, value in table.items() if value is not None}
