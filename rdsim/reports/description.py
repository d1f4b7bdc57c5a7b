"""A scenario in plain words, for the opening of a report."""

from collections.abc import Mapping
from pathlib import PurePath
from typing import Any

from rdsim.model.scenario.model import AXES, Scenario
from rdsim.studies.runs.summary import boundaries
from rdsim.studies.runs.wording import method_in_words, species_in_words
from rdsim_kernels.trees import leaves


def scenario_facts(scenario: Scenario, varied: Mapping[str, str] | None = None) -> dict[str, str]:
    """Return plain text by label: Species, Domain, Boundaries, Start, Time, Grid and Method.

    Lines that do not apply are left out, and a caller may replace or remove others. A grid or a
    method that the scenario leaves open is said to be chosen by rdsim; `run.scenario` has the
    choices written in.

    Args:
        scenario: What is described.
        varied: The parameters or keys that differ between the runs of a study. A size or a time
            that is varied itself is given in these words.
    """
    domain, time, varied = scenario.domain, scenario.time, varied or {}
    facts = {
        "Species": ", ".join(species_in_words(scenario, name) for name in scenario.species_names),
        "Domain": _domain(scenario, varied),
        "Boundaries": domain and _boundaries(scenario),
        "Start": _start(scenario),
        "Time": time and f"from t = {time.start:g} to {varied.get('time.end', f'{time.end:g}')}",
        "Grid": domain
        and (f"{product(domain.cells)} cells" if domain.cells else "chosen by rdsim"),
        "Method": method_in_words(scenario),
    }
    return {label: text for label, text in facts.items() if text}


def product(numbers: tuple[float, ...], digits: int = 7) -> str:
    return " × ".join(f"{number:.{digits}g}" for number in numbers)


def _domain(scenario: Scenario, varied: Mapping[str, str]) -> str:
    domain = scenario.domain
    if domain is None:
        return "none: the populations are well mixed, and change only in time"
    unit, size = f" {domain.unit}" if domain.unit else "", product(domain.size, 5)
    if varied:  # the size may be a formula of what is varied
        given = scenario.table["domain"].get("size")
        lengths = given if isinstance(given, list) else [given]
        if any(isinstance(length, str) for length in lengths):
            size = " × ".join(map(str, lengths))
    if domain.radial_power:
        extent = f"a shell {size}{unit} thick, with an inner radius of {domain.origin[0]:g}{unit}"
        extent = extent if domain.origin[0] else f"a radius of {size}{unit}"
        return f"{domain.geometry} symmetry, in which x is the radius; {extent}"
    shape = ("a line of length", "a rectangle of", "a box of")[len(domain.size) - 1]
    corner = ", ".join(f"{AXES[i]} = {domain.origin[i]:g}" for i in range(len(domain.size)))
    text = f"{shape} {size}{unit}" + f", beginning at {corner}" * any(domain.origin)
    if domain.mask is None:
        return text
    mask = scenario.table["domain"].get("mask")
    if mask is None:
        return f"{text}; the habitat is where the maps have data"
    source = "where" if isinstance(mask, str) else "read from"
    return f"{text}; the habitat is {source} {_given(mask)}"


def _boundaries(scenario: Scenario) -> str:
    text = boundaries(scenario)
    if "zero flux" in text:
        text += ". Zero flux means that nothing enters or leaves"
    if "periodic" in text:
        text += ". Periodic sides are joined, so what leaves by one enters by the other"
    return text


def _start(scenario: Scenario) -> str:
    starts = {s.name: s.initial for s in scenario.species if s.initial is not None}
    entries = scenario.table["species"]
    text = "; ".join(
        f"{name} {'from' if isinstance(given, dict) else '='} {_given(given)}"
        for name in starts
        for given in [entries[name].get("initial", 0)]
    )
    kinds = {leaf[0] for start in starts.values() for leaf in leaves(scenario.expand(start))}
    if "equilibrium" in kinds:
        text += ". The ending _eq marks a species' density at the uniform equilibrium"
    if "noise" in kinds:
        text += ". In each cell, noise is a random number between −1 and 1"
    return text


def _given(value: Any) -> str:
    """Return a formula as it was written, or the name of the file that stands in its place."""
    if not isinstance(value, dict):
        return str(value)
    file = value["file"]
    return f"the file {PurePath(file).name}" if isinstance(file, str | PurePath) else "an array"
