"""The summary of a run: its JSON, and the same in words."""

import functools
import importlib.metadata
from collections.abc import Iterator, Sequence
from typing import Any

from rdsim.base.presenting import Block
from rdsim.base.version import VERSION
from rdsim.model.frames import Frames
from rdsim.model.scenario import kernel_edges
from rdsim.model.scenario.model import FORMAT_VERSION, SHORE, SIDES, Scenario
from rdsim.studies.runs.assessment import comparison, measurements, prediction
from rdsim.studies.runs.errors import NO_ESTIMATE
from rdsim.theory.analysis.theory import Theory


def outline(
    frames: Frames, scenario: Scenario, status: str, notes: Sequence[str]
) -> dict[str, Any]:
    """A summary with every key, but nothing measured."""
    memory = frames.checkpoint.memory
    return {
        "format_version": FORMAT_VERSION,
        "name": scenario.name,
        "status": status,
        "error": None,
        "time": frames.times[-1] if frames.times else scenario.clock(0.0),
        "steps": memory.get("steps", 0),
        "parameters": dict(scenario.parameters),
        "cells": list(frames.grid.cells),
        "boundaries": boundaries(scenario),
        "solver": {
            **scenario.table.get("solver", {}),
            "seed": scenario.solver.seed,
            "last_dt": memory.get("dt", 0.0),
        },
        **NO_ESTIMATE,
        "prediction": None,
        "pattern": None,
        "noise": None,
        "verdict": None,
        "minimum": dict(zip(frames.names, frames.checkpoint.low, strict=False)),
        "notes": list(notes),
        "warnings": [],
        "versions": _versions(),
    }


def assessed(entries: dict[str, Any], frames: Frames, theory: Theory) -> dict[str, Any]:
    """An outline with the theory, the measurements and the verdict filled in."""
    notes = dict.fromkeys(filter(None, [theory.reference_note, *entries["notes"]]))
    found = {"prediction": prediction(theory), "notes": list(notes)}
    return entries | found | measurements(frames, theory, entries["status"])


def boundaries(scenario: Scenario) -> str:
    if scenario.domain is None:
        return "none, since the run is well mixed"
    periodic = scenario.domain.periodic
    parts = [
        f"{name} {side}: "
        + ", ".join(_condition(*item) for item in entry["boundary"][side].items())
        for species, (name, entry) in zip(
            scenario.species, scenario.table["species"].items(), strict=True
        )
        for side in species.boundary
    ]
    parts += [
        f"periodic {'-'.join(pair)}" for pair, wraps in zip(SIDES, periodic, strict=False) if wraps
    ]
    walls = len(set(scenario.domain.edges) - {SHORE}) * len(scenario.species)
    if walls > sum(len(species.boundary.keys() - {SHORE}) for species in scenario.species):
        parts.append("zero flux elsewhere" if parts else "zero flux on every side")
    held_in = [species.name for species in scenario.species if SHORE not in species.boundary]
    if scenario.domain.mask and held_in:
        whose = "" if len(held_in) == len(scenario.species) else f" of {', '.join(held_in)}"
        parts.append(f"zero flux{whose} at the mask's shore")
    if scenario.domain.radial_power:
        parts.append(f"{scenario.domain.geometry} symmetry about x = 0")
    return "; ".join([*parts, *kernel_edges.described(scenario)])


def _condition(key: str, value: Any) -> str:
    return key if value is True else f"{key} = {value}"


@functools.cache
def _versions() -> dict[str, str]:
    libraries = ("numpy", "scipy", "numba", "llvmlite", "sympy")
    return {"rdsim": VERSION} | {name: importlib.metadata.version(name) for name in libraries}


def blocks(summary: dict[str, Any]) -> Iterator[Block]:
    solver = summary["solver"]
    method = (
        "spectral"
        if solver["method"] == "spectral"
        else f"finite differences of order {solver['order']}"
    )
    pace = (
        f"tolerance {solver['tolerance']}"
        if "tolerance" in solver
        else f"dt = {solver['last_dt']:.4g}"
    )
    yield (
        f"{summary['name']}: {summary['status']} at t = {summary['time']:g} after "
        f"{summary['steps']} steps\n{' x '.join(map(str, summary['cells']))} cells, {method}, "
        f"{solver['scheme']}, {pace}\nBoundaries: {summary['boundaries']}"
    )
    yield from summary["notes"]
    if summary["status"] == "completed" and summary.get("error_note"):
        yield summary["error_note"]
    if summary["pattern"]:
        yield comparison(summary["prediction"] or {}, summary["pattern"])
        if summary.get("noise") and summary["noise"]["text"] not in summary["verdict"]["text"]:
            yield summary["noise"]["text"]
        yield summary["verdict"]["text"]
