"""What runs that differ only in their seeds have in common. All intervals have 95% confidence."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from rdsim.base.presenting import Block, Table
from rdsim.discretisation.terms.noise import is_demographic
from rdsim.model.scenario.model import Scenario
from rdsim.studies.runs.findings import Findings
from rdsim.studies.runs.run import Run

Entry = dict[str, Any]

_TAIL = 0.025
_OF_PATTERN = ("amplitude", "wavelength", "front_speed")


def has_died_out(findings: Findings, species: int, greatest: float) -> bool:
    """Demographic noise leaves nothing at all of a population. Other deaths take for ever, so
    there the verdict's rule holds: a millionth of its peak is left, and it is not recovering.
    """
    if is_demographic(findings.scenario, species):
        return bool(greatest <= 0)
    return bool(findings.has_vanished(species))


def final_state(run: Run) -> dict[str, Entry]:
    findings, found = Findings(run.frames, run.theory), {}
    for i, species in enumerate(run.scenario.species):
        entry: Entry = {
            key: float(run.series_table[f"{species.name}_{key}"][-1])
            for key in ("total", "mean", "max")
        }
        is_gone = None if species.signed else has_died_out(findings, i, entry["max"])
        found[species.name] = entry | {"extinct": is_gone}
    return found


def over_seeds(scenario: Scenario, parameters: Mapping[str, float], runs: Sequence[Entry]) -> Entry:
    """Sum up the seeds, without failed runs and those of releases that kept no totals."""
    finished = [run for run in runs if "final" in run]
    values = {
        f"{name}_{key}": [run["final"][name][key] for run in finished]
        for name in scenario.species_names
        for key in ("total", "mean")
    }
    values |= {
        f"{name}_last": [run["observables"][name] for run in finished]
        for name in scenario.observables
    }
    values |= {key: [run["pattern"].get(key) for run in finished] for key in _OF_PATTERN}
    return {
        "parameters": dict(parameters),
        "runs": len(finished),
        "left_out": len(runs) - len(finished),
        "extinction": {
            species.name: proportion([run["final"][species.name]["extinct"] for run in finished])
            for species in scenario.species
            if not species.signed
        },
        "means": {key: _mean([x for x in own if x is not None]) for key, own in values.items()},
    }


def proportion(outcomes: Sequence[bool]) -> Entry:
    """Estimate a probability with Clopper and Pearson's interval, which holds for few outcomes."""
    from scipy.special import betaincinv

    count, size = sum(outcomes), len(outcomes)
    low = betaincinv(count, size - count + 1, _TAIL) if count else 0.0
    high = betaincinv(count + 1, size - count, 1 - _TAIL) if count < size else 1.0
    probability = count / size if size else None
    return {"count": count, "probability": probability, "interval": [float(low), float(high)]}


def _mean(values: Sequence[float]) -> Entry:
    """Estimate a mean with Student's interval. ``spread`` is the runs' standard deviation."""
    from scipy.special import stdtrit

    size = len(values)
    mean = float(np.mean(values)) if size else None
    if mean is None or size < 2:
        return {"runs": size, "mean": mean, "spread": None, "interval": None}
    spread = float(np.std(values, ddof=1))
    half = float(stdtrit(size - 1, 1 - _TAIL)) * spread / math.sqrt(size)
    return {"runs": size, "mean": mean, "spread": spread, "interval": [mean - half, mean + half]}


def spreadsheet(points: Sequence[Entry]) -> tuple[list[str], list[list[Any]]]:
    """Return the header, and a row for each combination of parameters."""

    def columns(point: Entry) -> Iterator[tuple[str, Any]]:
        yield from point["parameters"].items()
        yield from ((key, point[key]) for key in ("runs", "left_out"))
        for name, entry in point["extinction"].items():
            titles = (f"{name}_extinction{ending}" for ending in ("", "_low", "_high"))
            yield from zip(titles, (entry["probability"], *entry["interval"]), strict=True)
        for key, entry in point["means"].items():
            titles = (f"{key}{ending}" for ending in ("", "_spread", "_low", "_high"))
            numbers = (entry["mean"], entry["spread"], *(entry["interval"] or (None, None)))
            yield from zip(titles, numbers, strict=True)

    return [key for key, _ in columns(points[0])], [[x for _, x in columns(p)] for p in points]


def blocks(points: Sequence[Entry]) -> Iterator[Block]:
    def place(point: Entry) -> list[str]:
        return [f"{value:.5g}" for value in point["parameters"].values()]

    def interval(entry: Entry) -> str:
        return "{:.4g} to {:.4g}".format(*entry["interval"]) if entry["interval"] else ""

    def number(value: float | None) -> str:
        return "" if value is None else f"{value:.4g}"

    varied = tuple(points[0]["parameters"])
    deaths = [
        [*place(p), name, f"{e['count']} of {p['runs']}", number(e["probability"]), interval(e)]
        for p in points
        for name, e in p["extinction"].items()
    ]
    if deaths:
        yield "Extinction by the end:"
        yield Table((*varied, "population", "died out in", "probability", "95% interval"), deaths)
    means = [
        [*place(p), key, str(e["runs"]), number(e["mean"]), number(e["spread"]), interval(e)]
        for p in points
        for key, e in p["means"].items()
        if e["runs"] and not key.endswith("_mean")
    ]
    if means:
        yield "At the end, over the seeds:"
        yield Table((*varied, "quantity", "runs", "mean", "spread", "95% interval"), means)
    if left_out := sum(point["left_out"] for point in points):
        yield f"{left_out} runs have no final state, and are left out of these statistics."
