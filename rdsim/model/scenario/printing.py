"""A scenario's equations as plain text, in the user's own words."""

import re
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from rdsim.model.scenario.terms import Event

if TYPE_CHECKING:
    from rdsim.model.scenario.model import Scenario, Species


def model_lines(scenario: "Scenario") -> Iterator[str]:
    table, edges = scenario.table, scenario.kernel_edges
    for species in scenario.species:
        yield f"d{species.name}/dt = {' + '.join(_terms(scenario, species))}"
    for name, entry in table.get("kernels", {}).items():
        weight = entry["weight"] if isinstance(entry, dict) else entry
        edge = f", with edges that {edges[name]}" if name in edges else ""
        yield f"{name}: the mean weighted by {weight}{edge}"
    for event in scenario.events:
        changes = table["events"][int(event.key.rpartition(".")[2])]["set"].items()
        assignments = ", ".join(f"{name} = {value}" for name, value in changes)
        yield f"{timing(event, scenario)}: {assignments}"
    if scenario.parameters:
        yield ", ".join(f"{name} = {value:g}" for name, value in scenario.parameters.items())
    for name, value in table.get("parameters", {}).items():
        if name not in scenario.parameters:
            yield f"{name} = {_written(value)}"


def timing(event: Event, scenario: "Scenario") -> str:
    first = f"t = {scenario.clock(event.at or 0.0):g}"
    if event.every is None:
        return f"at {first}"
    return f"every {event.every:g}" + ("" if event.at is None else f" from {first}")


def _terms(scenario: "Scenario", species: "Species") -> Iterator[str]:
    entry = scenario.table["species"][species.name]
    yield _written(entry.get("equation", entry.get("reaction")))
    row = entry.get("diffusion", {})
    if not isinstance(row, dict) or "file" in row:
        row = {species.name: row}
    varies = species.fluxes or None in map(scenario.constant, species.diffusion.values())
    for of, factor in zip(row, map(_factor, row.values()), strict=True):
        yield f"div({factor} grad {of})" if varies else f"{factor}*laplacian({of})"
    if species.noise:
        length = species.noise.length
        kind = f"noise of length {length:g}" if length else "white noise"
        yield f"{_factor(entry['noise'])}*({kind})"


def _factor(value: Any) -> str:
    text = _written(value)
    return text if re.fullmatch(r"[\w.]+", text) else f"({text})"


def _written(value: Any) -> str:
    return str(value["file"] if isinstance(value, dict) else value)
