"""The summary of a run, as `summary.json` holds it."""

import dataclasses
import functools
import importlib.metadata
from collections.abc import Sequence
from typing import Any

from rdsim.base.errors import warn
from rdsim.base.version import VERSION
from rdsim.measurement.oscillation import LEAST_FRAMES_PER_CYCLE
from rdsim.model.frames import Frames
from rdsim.model.scenario import kernel_edges
from rdsim.model.scenario.model import AXES, FORMAT_VERSION, SHORE, SIDES, Scenario
from rdsim.model.scenario.solver import DEFAULT_ACCURACY
from rdsim.studies.runs.errors import NO_ESTIMATE
from rdsim.theory.analysis.theory import Theory

_UNDERSHOOT = 0.1  # of the accuracy, times a population's greatest value: ripples, not a fault
_WELL_MIXED = "none, since the run is well mixed"


def outline(
    frames: Frames, scenario: Scenario, status: str, notes: Sequence[str]
) -> dict[str, Any]:
    """Return a summary with every key, but nothing measured."""
    memory, trace = frames.checkpoint.memory, frames.trace
    last = trace.table(frames.times[-1:]) if frames.observables and len(trace) else {}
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
        "invasion": None,
        "noise": None,
        "verdict": None,
        "minimum": dict(zip(frames.names, frames.checkpoint.low, strict=False)),
        "observables": {name: float(last[name][0]) for name in frames.observables if last},
        "notes": list(notes),
        "warnings": [],
        "versions": {"rdsim": VERSION},
    }


def with_errors(
    entries: dict[str, Any], errors: dict[str, Any], warnings: list[str]
) -> dict[str, Any]:
    """Add the error estimate to a summary, and give its warnings."""
    for warning in warnings:
        warn(warning)
    return entries | errors | {"warnings": [*entries["warnings"], *warnings]}


def assessed(entries: dict[str, Any], frames: Frames, theory: Theory) -> dict[str, Any]:
    """Add the theory, the measurements and the verdict to a summary."""
    applies = theory.reference and not theory.scenario.kind.why_no_dispersion
    if applies and theory.reference and theory.scenario.kind.why_no_modes:
        # Where a total can leak away, the start singles out no state of a continuum.
        applies = not (theory.continua and theory.reference.stability == "neutral")
    entries = entries | measurements(frames, theory, entries["status"])
    notes = [theory.reference_note, *entries["notes"], _aliasing_note(frames, entries["pattern"])]
    return entries | {
        "prediction": theory.reference.to_dict() if theory.reference and applies else None,
        "notes": list(dict.fromkeys(filter(None, notes))),
        "versions": _versions(),
    }


def measurements(frames: Frames, theory: Theory, status: str) -> dict[str, Any]:
    """Return the summary's ``pattern``, ``invasion``, ``noise`` and ``verdict``."""
    # Imported here, since SciPy would delay the first step.
    from rdsim.studies.runs.case import Verdict
    from rdsim.studies.runs.findings import Findings
    from rdsim.studies.runs.verdict import judge

    if not frames.times:
        return {}
    findings = Findings(frames, theory)
    verdict = (
        judge(findings)
        if status == "completed"
        else Verdict("unfinished", None, "No verdict: the run did not finish.")
    )
    return {
        "pattern": findings.to_dict(),
        "invasion": findings.invasion and findings.invasion._asdict(),
        "noise": findings.noise,
        "verdict": dataclasses.asdict(verdict),
    }


def _aliasing_note(frames: Frames, pattern: dict[str, Any] | None) -> str | None:
    period = pattern and pattern["period"]
    if not period or period >= (LEAST_FRAMES_PER_CYCLE - 1) * (frames.times[-1] - frames.times[-2]):
        return None
    return (
        f"The frames are too far apart for the period of {period:.4g}, so pictures of the field "
        "in time show a false cycle. The time series in trace.csv has the true one. Leave "
        "time.frames out, or give more frames."
    )


def density_warnings(frames: Frames, scenario: Scenario) -> list[str]:
    """Warn of each start that is zero everywhere, and each population clearly below zero."""
    tolerance = _UNDERSHOOT * (scenario.solver.accuracy or DEFAULT_ACCURACY)
    extremes = zip(scenario.species, frames.checkpoint.low, frames.checkpoint.high, strict=False)
    return _empty_start_warnings(frames, scenario) + [
        f"The population {species.name} fell to {low:.3g} (its greatest value is {high:.3g}), and "
        "rdsim does not cut off negative values. Check the initial state and that the reaction "
        "vanishes at zero; then try more cells or smaller steps. If it may be negative, set "
        "signed = true."
        for species, low, high in extremes
        if not species.signed and low < -tolerance * max(high, 0)
    ]


def _empty_start_warnings(frames: Frames, scenario: Scenario) -> list[str]:
    """Name each species whose start varies in space as written, and yet is zero in every cell."""
    if not len(frames.trace) or scenario.domain is None:
        return []
    table, sides = frames.trace.table(), map(frames.extent, range(len(frames.grid.cells)))
    ranges = ", and ".join(
        f"{x} from {a:.6g} to {b:.6g}" for x, (a, b) in zip(AXES, sides, strict=False)
    )
    hint = " For a place on the map, write easting and northing, or longitude and latitude."
    return [
        f"The start of {species.name} is zero everywhere in the habitat. The domain has {ranges}."
        + hint * bool(frames.georeference)
        for species in scenario.species
        if species.initial
        and scenario.depends_on(species.initial) & {"coordinate", "file"}
        and table[f"{species.name}_min"][0] == table[f"{species.name}_max"][0] == 0
    ]


def boundaries(scenario: Scenario) -> str:
    if scenario.domain is None:
        return _WELL_MIXED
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
