"""Check the ``[[events]]`` of a scenario."""

from fractions import Fraction
from typing import Any

from rdsim.base.errors import InputError
from rdsim.model.event_times import SAME_TIME
from rdsim.model.scenario.model import Time
from rdsim.model.scenario.terms import Event
from rdsim.model.scenario.values import STATE, Vocabulary, as_table

MAX_EVENTS = 1000
MAX_REPEATS = 1_000_000
_EXAMPLE = 'as in [[events]] with at = 50 and set = { u = "0.5*u" }'


def read_events(
    value: Any, names: list[str], time: Time | None, words: Vocabulary
) -> tuple[Event, ...]:
    if not isinstance(value, list):
        raise InputError(f"events: this must be a list of tables. Use double brackets, {_EXAMPLE}.")
    events = [
        event
        for index, entry in enumerate(value[: MAX_EVENTS + 1])
        for event in _events(entry, f"events.{index}", names, time, words)
    ]
    if len(events) > MAX_EVENTS:
        raise InputError(f"events: over {MAX_EVENTS} times are given. Repeat one with 'every'.")
    return tuple(events)


def _events(
    entry: Any, key: str, names: list[str], time: Time | None, words: Vocabulary
) -> list[Event]:
    as_table(entry, key, ("at", "every", "set"))
    given = as_table(entry.get("set", {}), f"{key}.set", names)
    starts = entry.get("at", [])
    starts = starts if isinstance(starts, list) else [starts]
    if not given or not (starts or "every" in entry):
        missing = "'at' or 'every'" if given else "'set'"
        raise InputError(f"{key}: {missing} is missing. Say when and what, {_EXAMPLE}.")
    changes = {}
    for name, formula in given.items():
        if isinstance(formula, dict):
            raise InputError(
                f"{key}.set.{name}: got a table. Name the map in [parameters], and use that name."
            )
        uses = (*STATE, "equilibrium", "near", "mean", "integral")
        changes[names.index(name)] = words.tree(formula, f"{key}.set.{name}", uses)
    every = words.positive(entry["every"], f"{key}.every") if "every" in entry else None
    if every and time and time.duration > MAX_REPEATS * every:
        raise InputError(
            f"{key}.every: {every:g} means over {MAX_REPEATS:,} events before time.end. "
            "Take a longer interval, or write the change as a rate in the reaction."
        )
    times = [words.real(start, f"{key}.at") for start in starts[: MAX_EVENTS + 1]]
    start = time.start if time else 0.0
    if min(times, default=start) < start:
        least = f"time.start = {start:g} or later" if start else "zero or more"
        raise InputError(f"{key}.at: got {min(times):g}, before the start. Give {least}.")
    if times:
        return [Event(time.elapsed(at) if time else at, every, changes, key) for at in times]
    # Alone, `every` means its multiples on the clock, whether or not the start is one of them.
    wait = float(-Fraction(repr(start)) % Fraction(repr(every)))
    is_multiple = min(wait, (every or 0.0) - wait) <= SAME_TIME * (every or 0.0)
    return [Event(None if is_multiple else wait, every, changes, key)]
