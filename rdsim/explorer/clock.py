"""Rewrite a scenario so that its t = 0 is a later time of the original."""

from typing import Any

from rdsim.model.expressions.tokens import tokenize
from rdsim.model.occasions import next_occasion
from rdsim.model.scenario.loading import load
from rdsim.model.scenario.model import Scenario


def starting_at(model: Scenario, time: float) -> Scenario:
    """The events up to that time are left out, and t becomes t + t_start wherever it is used."""
    given = {key: model.table.get(key, {}) for key in ("species", "parameters")}
    if model.events:
        given["events"] = _events_after(model, time)
    declared, offset = {*model.definitions, *model.species_names}, "t_start"
    while offset in declared:
        offset += "_"
    moved = _shifted(given, offset) if time and "t" not in declared else given
    if moved != given:
        moved["parameters"][offset] = time
    elif not model.events:
        return model
    table = {**model.table, **moved}
    return load({key: value for key, value in table.items() if key != "events" or value})


def _events_after(model: Scenario, time: float) -> list[dict[str, Any]]:
    found = []
    for index, entry in enumerate(model.table["events"]):
        own = (event for event in model.events if event.key == f"events.{index}")
        waits = [next_occasion([event], time) - time for event in own]
        if waits := [wait for wait in waits if wait < float("inf")]:
            found.append(entry | {"at": waits if len(waits) > 1 else waits[0]})
    return found


def _shifted(value: Any, offset: str) -> Any:
    if isinstance(value, dict):
        return {k: v if k == "file" else _shifted(v, offset) for k, v in value.items()}
    if isinstance(value, list):
        return [_shifted(entry, offset) for entry in value]
    if isinstance(value, str):
        for token in reversed(tokenize(value)):
            if token.kind == "name" and token.text == "t":
                value = f"{value[: token.start]}(t + {offset}){value[token.stop :]}"
    return value
