"""The result of ``balloon``."""

import dataclasses
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from rdsim.base.presenting import Block, Presentable, Table
from rdsim.model.scenario.model import Scenario

Entry = dict[str, Any]

_BEYOND = {
    "eckhaus": "gains or loses a stripe",
    "period doubling": "grows every second stripe at its neighbours' cost",
    "hopf": "oscillates",
    "drift": "starts to travel",
    "fold": "does not exist",
}


@dataclass(frozen=True, repr=False, eq=False)
class Balloon(Presentable):
    """The wavelengths at which periodic patterns on an endless line are stable.

    Attributes:
        parameter: The name of what was varied.
        range: Its lower and upper end.
        wavelengths: The shortest and longest that were searched.
        curves: The edge, in pieces of one `kind`: "eckhaus", "fold", "hopf", "period doubling"
            or "drift". Each has its `side`, "short" or "long", and its `points`, with
            `parameters`, `wavelength`, the Bloch wave's `phase` and the pattern's `speed`.
        regions: Each connected part, as rows of `parameters`, `shortest` and `longest`.
        band: The same rows for the waves that grow on the uniform state. `longest` may be infinite.
        runs: For each run that was given, its `name`, `parameters`, measured `wavelength` and
            whether that is `inside` the balloon.
        interrupted: Whether the study was stopped before its end.
        notes: Sentences on each limit that was reached, and on what else qualifies the result.
        scenario: As it was given.
    """

    parameter: str
    range: tuple[float, float]
    wavelengths: tuple[float, float] | None
    curves: list[Entry]
    regions: list[list[Entry]]
    band: list[list[Entry]]
    runs: list[Entry]
    interrupted: bool
    notes: list[str]
    scenario: Scenario

    def stable_wavelengths(self, value: float) -> list[tuple[float, float]]:
        """Return the shortest and longest of each stable stretch at this `value` of the
        parameter.
        """
        found = []
        for region in self.regions:
            values = [row["parameters"][self.parameter] for row in region]
            if values[0] <= value <= values[-1]:
                ends = ([row[end] for row in region] for end in ("shortest", "longest"))
                short, long = (float(np.exp(np.interp(value, values, np.log(e)))) for e in ends)
                found.append((short, long))
        return sorted(found)

    def to_dict(self) -> dict[str, Any]:
        """Return what `--json` prints: every attribute, with the scenario by its name."""
        entries = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return entries | {"scenario": self.scenario.name}

    def _blocks(self) -> Iterable[Block]:
        name, (low, high) = self.parameter, self.range

        def span(rows: list[Entry], key: str | None = None) -> str:
            ends = (row[key] if key else row["parameters"][name] for row in (rows[0], rows[-1]))
            return " to ".join(f"{end:.5g}" for end in ends)

        for region in self.regions:
            shortest, longest = (
                min(r["shortest"] for r in region),
                max(r["longest"] for r in region),
            )
            yield (
                f"Stable patterns exist for {name} from {span(region)}, with wavelengths from "
                f"{shortest:.5g} to {longest:.5g}."
            )
        if not self.regions:
            yield f"No stable periodic pattern was found for {name} from {low:g} to {high:g}."
        for run in self.runs:
            yield (
                f"The run {run['name']} at {name} = {run['parameters'][name]:g} has the wavelength "
                f"{run['wavelength']:.5g}, {'inside' if run['inside'] else 'outside'} the balloon."
            )
        yield from self.notes
        if self.curves:
            yield f"\nThe stripes of {self.scenario.name} lose their stability along these edges:"
            rows = [
                (c["kind"], c["side"], span(c["points"]), span(c["points"], "wavelength"))
                for c in self.curves
            ]
            yield Table(("edge", "side", name, "wavelength"), rows)
            for kind in dict.fromkeys(curve["kind"] for curve in self.curves):
                yield f"Beyond an edge marked '{kind}', the pattern {_BEYOND[kind]}."
