"""The summary of a run: its JSON, and the same in words."""

import dataclasses
import functools
import importlib.metadata
import math
from collections.abc import Iterator, Sequence
from typing import Any

import rdsim
from rdsim.analysis.theory import Theory
from rdsim.presenting import Block, Table
from rdsim.runs.frames import Frames
from rdsim.scenario.model import FORMAT_VERSION, SIDES, Scenario


def outline(frames: Frames, theory: Theory, status: str, notes: Sequence[str]) -> dict[str, Any]:
    """A summary with every key, but nothing measured."""
    scenario, memory = theory.scenario, frames.checkpoint.memory
    applies = theory.reference is not None and not scenario.why_not_uniform()
    return {
        "format_version": FORMAT_VERSION,
        "name": scenario.name,
        "status": status,
        "error": None,
        "time": frames.times[-1] if frames.times else 0.0,
        "steps": memory.steps,
        "parameters": dict(scenario.parameters),
        "cells": list(frames.grid.cells),
        "boundaries": boundaries(scenario),
        "solver": {
            **scenario.table.get("solver", {}),
            "seed": scenario.solver.seed,
            "last_dt": memory.dt,
        },
        "prediction": theory.reference.to_dict() if applies and theory.reference else None,
        "pattern": None,
        "verdict": None,
        "minimum": dict(zip(frames.names, frames.checkpoint.low, strict=False)),
        "notes": list(notes),
        "warnings": [],
        "versions": _versions(),
    }


def measurements(frames: Frames, theory: Theory, status: str) -> dict[str, Any]:
    # Imported here, since SciPy would delay the first step.
    from rdsim.runs.findings import Findings
    from rdsim.runs.verdict import Verdict, judge

    if not frames.times:
        return {}
    findings = Findings(frames, theory)
    verdict = (
        judge(findings)
        if status == "completed"
        else Verdict("unfinished", None, "No verdict: the run did not finish.")
    )
    warnings = [
        findings.resolution_warning() if status == "completed" else None,
        *_negative_warnings(frames, theory.scenario),
    ]
    return {
        "pattern": findings.to_dict(),
        "verdict": dataclasses.asdict(verdict),
        "warnings": [warning for warning in warnings if warning],
    }


def _negative_warnings(frames: Frames, scenario: Scenario) -> Iterator[str]:
    tolerance = scenario.solver.tolerance or 1e-4
    checkpoint = frames.checkpoint
    for species, low, high in zip(scenario.species, checkpoint.low, checkpoint.high, strict=True):
        if not species.signed and low < -tolerance * max(high, 0):
            yield (
                f"The population {species.name} fell to {low:.3g} (its greatest value is "
                f"{high:.3g}), and rdsim never clips. Check the initial state and that the "
                "reaction vanishes at zero; then try more cells or smaller steps. If it may be "
                "negative, set signed = true."
            )


def boundaries(scenario: Scenario) -> str:
    assert scenario.domain is not None
    periodic = scenario.domain.periodic
    parts = [
        f"{name} {side}: "
        + ", ".join(f"{key} = {value}" for key, value in entry["boundary"][side].items())
        for species, (name, entry) in zip(
            scenario.species, scenario.table["species"].items(), strict=True
        )
        for side in species.boundary
    ]
    parts += [
        f"periodic {'-'.join(pair)}" for pair, wraps in zip(SIDES, periodic, strict=False) if wraps
    ]
    walls = 2 * periodic.count(False) * len(scenario.species)
    if walls > sum(len(species.boundary) for species in scenario.species):
        parts.append("zero flux elsewhere" if parts else "zero flux on every side")
    return "; ".join(parts + ["zero flux at the mask's shore"] * bool(scenario.domain.mask))


@functools.cache
def _versions() -> dict[str, str]:
    libraries = ("numpy", "scipy", "numba", "llvmlite", "sympy")
    return {"rdsim": rdsim.__version__} | {
        name: importlib.metadata.version(name) for name in libraries
    }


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
    if summary["pattern"]:
        yield _comparison(summary["prediction"] or {}, summary["pattern"])
        yield summary["verdict"]["text"]


def _comparison(prediction: dict[str, Any], pattern: dict[str, Any]) -> Table:
    def number(value: float | None) -> str:
        return "" if value is None else f"{value:.4g}"

    band, fastest = prediction.get("band"), prediction.get("k2_max")
    round_ones = (
        f" ({pattern['count']} round)" if pattern["count"] and pattern["kind"] != "stripes" else ""
    )
    instability = {None: "", "none": "no instability"}.get(
        prediction.get("instability"), f"{prediction.get('instability')} instability"
    )
    rows = [
        ("pattern", instability, pattern["kind"] + round_ones),
        (
            "k²",
            f"{number(band[0])} to {number(band[1]) or 'inf'}, fastest {number(fastest)}"
            if band
            else "",
            number(pattern["k2_peak"]),
        ),
        (
            "wavelength",
            number(2 * math.pi / math.sqrt(fastest)) if band and fastest else "",
            number(pattern["wavelength"]),
        ),
        (
            "mean",
            number(next(iter(prediction.get("state", {}).values()), None)),
            number(pattern["mean"]),
        ),
        ("amplitude", "", number(pattern["amplitude"])),
        ("front speed", "", number(pattern["front_speed"])),
        ("at the end", "", "stationary" if pattern["stationary"] else "still changing"),
    ]
    return Table(("", "linear theory", "measured"), [row for row in rows if any(row[1:])])
