"""Check what the user passes to ``phase`` and ``bifurcate``."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from rdsim.base.errors import InputError, suggest
from rdsim.model.expressions.tokens import spelled_out
from rdsim.model.scenario.model import Scenario
from rdsim.theory.dynamics.vector_field import Array


def finite(value: Any, key: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{key}: got {value!r}. Give a finite number.")
    return float(value)


def declared(name: Any, names: Sequence[str], key: str, what: str) -> str:
    """Return the name as the scenario spells it: α and alpha are the same."""
    for candidate in sorted(names, key=lambda candidate: candidate != name):
        if spelled_out(candidate) == spelled_out(str(name)):
            return candidate
    raise InputError(f"{key}: '{name}' is not {what}. {suggest(str(name), names)}")


def intervals(
    given: Any, names: Sequence[str], key: str, what: str
) -> dict[str, tuple[float, float]]:
    if not isinstance(given, Mapping):
        raise InputError(f"{key}: got {given!r}. Give a dict, as in {{'name': (0, 1)}}.")
    result = {}
    for written, pair in given.items():
        name = declared(written, names, key, what)
        if name in result:
            raise InputError(f"{key}: '{name}' is given twice. Give it once.")
        if not isinstance(pair, tuple | list | np.ndarray) or len(pair) != 2:
            raise InputError(f"{key} {name}: got {pair!r}. Give two numbers, (low, high).")
        low, high = (finite(value, f"{key} {name}") for value in pair)
        if not 1e-9 * max(abs(low), abs(high)) < high - low < math.inf:
            raise InputError(
                f"{key} {name}: the range from {low:g} to {high:g} is empty or too narrow. "
                "Give the lower end first, and ends that differ within nine digits."
            )
        result[name] = (low, high)
    return result


def check_uniform(scenario: Scenario) -> None:
    """Refuse a model whose kinetics are uniform, but whose other terms leave no state so."""
    reason = scenario.kind.why_no_equilibria
    if reason and all(scenario.depends_on(s.reaction) <= {"species"} for s in scenario.species):
        raise InputError(
            f"species: there are no uniform states to study, because {reason}. Set what varies to "
            "a number, or leave out the mask."
        )


def start_states(starts: Any, scenario: Scenario) -> list[Array]:
    names = scenario.species_names
    if isinstance(starts, Mapping):
        starts = [starts]
    if not isinstance(starts, tuple | list | np.ndarray):
        raise InputError(f"starts: got {starts!r}. Give a list of states.")
    states = []
    for start in starts:
        if isinstance(start, Mapping):
            by_name = {declared(k, names, "start", "a species"): v for k, v in start.items()}
            values = [by_name[name] for name in names if name in by_name]
        else:
            values = list(start) if isinstance(start, tuple | list | np.ndarray) else [start]
        if len(values) != len(names):
            raise InputError(
                f"start: got {start!r}. Give one number for each species: {', '.join(names)}."
            )
        state = [finite(value, f"start {name}") for name, value in zip(names, values, strict=True)]
        for species, value in zip(scenario.species, state, strict=True):
            if abs(value) > 1e100:
                raise InputError(f"start {species.name}: got {value:g}. Keep it below 1e100.")
            if value < 0 and not species.signed:
                raise InputError(
                    f"start {species.name}: got {value:g}, but a population cannot be negative. "
                    f"Give zero or more, or set species.{species.name}.signed = true."
                )
        states.append(np.array(state))
    return states
