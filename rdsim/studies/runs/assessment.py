"""The part of a run's summary that sets its frames beside the theory."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

from rdsim.base.presenting import Table
from rdsim.model.frames import Frames
from rdsim.model.scenario.model import Scenario
from rdsim.model.scenario.solver import DEFAULT_ACCURACY
from rdsim.studies.runs.outcome import Verdict
from rdsim.theory.analysis.theory import Theory

_UNDERSHOOT = 0.1  # of the accuracy, times a population's greatest value: ripples, not a fault


def prediction(theory: Theory) -> dict[str, Any] | None:
    if theory.reference is None or theory.scenario.kind.why_no_dispersion:
        return None
    return theory.reference.to_dict()


def measurements(frames: Frames, theory: Theory, status: str) -> dict[str, Any]:
    # Imported here, since SciPy would delay the first step.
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
        "noise": findings.noise,
        "verdict": dataclasses.asdict(verdict),
        "warnings": list(_negative_warnings(frames, theory.scenario)),
    }


def _negative_warnings(frames: Frames, scenario: Scenario) -> Iterator[str]:
    tolerance = _UNDERSHOOT * (scenario.solver.accuracy or DEFAULT_ACCURACY)
    checkpoint = frames.checkpoint
    for species, low, high in zip(scenario.species, checkpoint.low, checkpoint.high, strict=True):
        if not species.signed and low < -tolerance * max(high, 0):
            yield (
                f"The population {species.name} fell to {low:.3g} (its greatest value is "
                f"{high:.3g}), and rdsim never clips. Check the initial state and that the "
                "reaction vanishes at zero; then try more cells or smaller steps. If it may be "
                "negative, set signed = true."
            )


def comparison(predicted: dict[str, Any], pattern: dict[str, Any]) -> Table:
    def number(value: float | None) -> str:
        return "" if value is None else f"{value:.4g}"

    band, fastest = predicted.get("band"), predicted.get("k2_max")
    round_ones = (
        f" ({pattern['count']} round)" if pattern["count"] and pattern["kind"] != "stripes" else ""
    )
    instability = {None: "", "none": "no instability"}.get(
        predicted.get("instability"), f"{predicted.get('instability')} instability"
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
            number(next(iter(predicted.get("state", {}).values()), None)),
            number(pattern["mean"]),
        ),
        ("amplitude", "", number(pattern["amplitude"])),
        ("front speed", "", number(pattern["front_speed"])),
        ("at the end", "", "stationary" if pattern["stationary"] else "still changing"),
    ]
    return Table(("", "linear theory", "measured"), [row for row in rows if any(row[1:])])
