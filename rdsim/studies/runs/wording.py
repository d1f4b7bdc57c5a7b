"""A run's summary in plain words: what came out, and how far to trust it."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, Literal

from rdsim.base.presenting import Block, Table
from rdsim.model.scenario.model import Scenario
from rdsim.model.trace import QUANTITIES

_KINDS = {
    "extinct": "extinction",
    "uniform": "a uniform state",
    "holes": "holes in a dense background",
    "spots-stripes": "a mixture of spots and stripes",
    "holes-stripes": "a mixture of holes and stripes",
    "squares": "a square lattice",
    "front": "a front",
    "profile": "a smooth profile",
    "spirals": "spiral waves",
    "irregular": "an irregular pattern",
    "pulse": "a travelling pulse",
    "waves": "travelling or standing waves",
}
_WITHOUT_WAVELENGTH = ("front", "pulse", "profile", "patches")  # theirs is only the habitat's size
_WAVENUMBERS = (
    "A pattern's wavenumber k is 2π divided by its wavelength. The unstable band is the range of "
    "k² in which linear theory predicts that small disturbances of the uniform equilibrium grow."
)


def species_in_words(scenario: Scenario, name: str) -> str:
    return f"{name} ({scenario.meanings[name]})" if name in scenario.meanings else name


def method_in_words(scenario: Scenario) -> str:
    solver = scenario.solver
    order = f" of order {solver.order}" if solver.order else ""
    space = {"spectral": "spectral", "fd": f"finite differences{order}"}.get(solver.method or "")
    steps = f"time steps of {solver.dt:.4g}" if solver.dt else "adaptive time steps"
    parts = [
        space if scenario.domain else None,
        f"{steps} ({solver.scheme})" if solver.scheme else steps if solver.dt else None,
    ]
    return ", with ".join(filter(None, parts)) or "chosen by rdsim"


def has_settled(pattern: Mapping[str, Any]) -> bool:
    """Return whether a run has reached its long-term behaviour, whether at rest or not."""
    return bool(pattern["stationary"]) or pattern.get("regime") in ("periodic", "irregular")


def course_in_words(pattern: Mapping[str, Any]) -> str:
    """Say how a summary's `pattern` behaves in time."""
    if not has_settled(pattern):
        return "not yet settled"
    if pattern["stationary"]:
        return "settled"
    period = pattern.get("period")
    return f"oscillating with period {period:.4g}" if period else "changing irregularly in time"


def kind_in_words(pattern: Mapping[str, Any]) -> str:
    """Name the kind of a summary's `pattern`, and beside it say so if it is not at rest."""
    kind = _KINDS.get(pattern["kind"], str(pattern["kind"]))
    return kind if pattern["stationary"] else f"{kind} ({course_in_words(pattern)})"


def outcome(summary: dict[str, Any], scenario: Scenario) -> Iterator[str]:
    """Yield the conclusion, and then what else was found."""
    pattern, time = summary["pattern"], f"t = {summary['time']:g}"
    if not pattern:
        yield "The run stored no state, so there is no result."
        return
    who = species_in_words(scenario, scenario.species_names[0])
    unit = f" {scenario.domain.unit}" if scenario.domain and scenario.domain.unit else ""
    if pattern["kind"] == "extinct":
        found = "has died out" + ("" if pattern["stationary"] else f" ({course_in_words(pattern)})")
    elif scenario.domain is None:
        found = f"is {pattern['mean']:.4g} ({course_in_words(pattern)})"
    else:
        found = f"shows {kind_in_words(pattern)}"
        if pattern["front_speed"] is not None:
            found += f". The front's speed was measured as {pattern['front_speed']:.4g}"
        elif pattern["kind"] == "uniform":
            found += f", at {pattern['mean']:.4g}"
        elif pattern["wavelength"] and pattern["kind"] not in _WITHOUT_WAVELENGTH:
            found += f", with a wavelength of {pattern['wavelength']:.4g}{unit}"
    stop = {"completed": "At", "failed": "The run failed. At its last stored time,"}
    yield f"{stop.get(summary['status'], 'The run was interrupted. At')} {time}, {who} {found}."
    if invasion := summary.get("invasion"):
        yield (
            f"{invasion['species']} has reached a density of {invasion['level']:g} in "
            f"{invasion['reached']:.0%} of the habitat."
        )
    if observables := summary.get("observables"):
        values = (f"{k} = {math.nan if v is None else v:.6g}" for k, v in observables.items())
        yield f"At the end: {', '.join(values)}."
    yield summary["verdict"]["text"]
    if summary.get("noise") and summary["noise"]["text"] not in summary["verdict"]["text"]:
        yield summary["noise"]["text"]


def judgement(
    summary: dict[str, Any], scenario: Scenario
) -> tuple[Literal["good", "caution", "bad"], str]:
    """Return how far a run can be trusted, as a grade and as a sentence."""
    if summary["status"] != "completed" or not summary["pattern"]:
        return "bad", "Do not rely on this result: the run did not finish."
    if summary["verdict"]["agrees"] is False:
        return "bad", "Do not rely on this result yet: it contradicts linear theory."
    if summary["warnings"]:
        return "caution", "Treat this result with caution: the run gave a warning."
    is_local = "local" in (summary.get("error_parts") or {})
    if scenario.kind.has_noise:
        return "caution", "This is one outcome of a random process, and another seed gives another."
    if summary.get("error_estimate") is None and not is_local:
        return "caution", "The accuracy of this result has not been confirmed."
    what = "The overall picture can be trusted, but not the value at each place"
    what = what if is_local else "The numbers can be trusted"
    if has_settled(summary["pattern"]):
        return "good", f"{what}."
    if summary["pattern"]["kind"] in ("front", "pulse"):
        return "caution", f"{what}. The population is still on the move, so this is a snapshot."
    return "caution", (
        f"{what}. However, the state is still changing, so it may not be the final one. Raise "
        "time.end to see what it becomes."
    )


def trust(summary: dict[str, Any], scenario: Scenario) -> Iterator[str]:
    """Yield the judgement, and then the error estimate and the notes behind it."""
    yield judgement(summary, scenario)[1]
    if summary["status"] == "completed" and summary.get("error_note"):
        yield summary["error_note"]
    yield from summary["notes"]


def blocks(summary: dict[str, Any], scenario: Scenario) -> Iterator[Block]:
    """Yield what the command line prints. It has shown errors and warnings as they arose."""
    yield "\n".join(outcome(summary, scenario))
    yield "\n" + "\n".join(trust(summary, scenario))
    yield from measurements(summary, scenario)
    grid = f"{' x '.join(map(str, summary['cells']))} cells" if scenario.domain else "well mixed"
    yield (
        f"{summary['name']}: {summary['status']} at t = {summary['time']:g} after "
        f"{summary['steps']} steps; {grid}; {method_in_words(scenario)}."
        + f"\nBoundaries: {summary['boundaries']}."
        * bool(scenario.domain)
    )


def measurements(summary: dict[str, Any], scenario: Scenario) -> Iterator[Block]:
    """Yield the table of predictions and measurements, and the meaning of its terms."""
    predicted, pattern = summary["prediction"] or {}, summary["pattern"]
    if not pattern:
        return

    def number(value: float | None) -> str:
        return "" if value is None else f"{value:.4g}"

    band, fastest = predicted.get("band"), predicted.get("k2_max")
    fastest = fastest if band else None
    count = pattern["count"] if pattern["kind"] != "stripes" else None
    name = predicted.get("instability")
    instability = "" if name is None else f"{'no' if name == 'none' else name.title()} instability"
    # Open sides draw the mean away from that of any uniform state.
    is_open = scenario.domain is not None and scenario.kind.why_no_modes is not None
    rows = [
        ("pattern", instability, pattern["kind"]),
        (f"number of {pattern['kind'].partition('-')[0]}", "", str(count or "")),
        (
            "wavelength",
            number(2 * math.pi / math.sqrt(fastest)) if fastest else "",
            number(pattern["wavelength"]),
        ),
        ("dominant k²", number(fastest), number(pattern["k2_peak"])),
        ("unstable band of k²", band and f"{number(band[0])} to {number(band[1]) or '∞'}", ""),
        (
            "mean",
            number(None if is_open else next(iter(predicted.get("state", {}).values()), None)),
            number(pattern["mean"]),
        ),
        ("amplitude (half the range)", "", number(pattern["amplitude"])),
    ]
    if pattern["kind"] in _WITHOUT_WAVELENGTH and not band:
        rows = [row for row in rows if row[0] not in ("wavelength", "dominant k²")]
    if scenario.domain is None:
        rows = [("value", row[1], row[2]) for row in rows if row[0] == "mean"]
    speeds = ((summary["verdict"] or {}).get("predicted_speed"), pattern["front_speed"])
    rows.append(("front speed", number(speeds[0]), number(speeds[1])))
    rows.append(("in time", "", course_in_words(pattern)))
    ranges = pattern["ranges"] or {}
    span = "in a cycle" if pattern["period"] else "in the later half"
    for column, (low, high) in ranges.items():
        species, _, quantity = column.rpartition("_")
        is_total = quantity == "total" and ranges[column] != ranges.get(species)
        if is_total or not (species in ranges and quantity in QUANTITIES):
            rows.append((f"{column} {span}", "", f"{low:.4g} to {high:.4g}"))
    shown = [[cell or "" for cell in row] for row in rows if any(row[1:])]
    yield Table((scenario.species_names[0], "linear theory", "measured"), shown)
    if any("k²" in row[0] for row in shown):
        yield _WAVENUMBERS
